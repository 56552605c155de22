"""The tasks track, postprocess and compare on one movie, from its files to its result files."""

import contextlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from .. import io
from ..base import InputError, Progress, checksum
from ..imaging import Source
from ..localization import Spots
from ..settings import ReadingSettings, Settings
from ..steps import Analysis
from ._curation import with_curation
from ._inputs import Inputs, reading_once
from ._job_inputs import JobStart, exported_files, find_start
from ._output import output_root
from ._pipeline import steps_for
from ._running import run_steps

# Makes the figures and the report, by their endings. Passed in, because core draws nothing.
Render = Callable[[Analysis, Inputs, str, Progress], Mapping[str, io.Content]]
# Is given the analysis so far, and the source of each channel.
AfterStep = Callable[[Analysis, Mapping[str, Source]], None]


def _with_saved_decisions(start: JobStart, *roots: Path) -> Analysis | None:
    """The earlier results, with all the decisions on this movie that are saved under `roots`."""
    movie, earlier = start.inputs.movie, start.earlier
    recording = io.Recording.of(None if movie is None else checksum(movie), start.settings)
    for channel, saved in io.read_decisions(recording, *roots).items():
        earlier = with_curation(earlier or Analysis(), channel, saved)
    return earlier


def process(
    path: Path,
    tasks: Collection[str],
    settings: Settings,
    progress: Progress,
    render: Render,
    fingerprint: str | None = None,
    after_step: AfterStep | None = None,
    out: Path | None = None,
) -> tuple[Analysis, list[Path]]:
    """Run `tasks` on one movie or table, and write the results atomically.

    Parameters
    ----------
    path : Path
        The movie, table or ROOT.
    tasks : collection of str
        Any of "track", "postprocess" and "compare".
    settings : Settings
    progress : Progress
    render : Render
        Draws the figures and the report. Tracking alone has them only with `display_figures`.
    fingerprint : str, optional
        Stored in the summary, so that a resumed batch can skip this movie.
    after_step : callable, optional
        Called after each step with the analysis so far and each channel's source.
    out : Path, optional
        The ROOT to write under; by default that of `output_root`.

    Returns
    -------
    analysis : Analysis
    written : list of Path
    """
    out, root = out or output_root(path, settings), io.places_of(io.root_of(path))[0]
    if not path.parent.is_dir() and path.parent in out.parents[:2]:  # `claim` would make it
        raise InputError(f"There is no folder {path.parent}. Check its name.")
    # Held from the start, as another run could replace the trajectories that this one builds on.
    with io.claim(io.summary_path(out)), contextlib.ExitStack() as held:
        start = find_start(path, out, tasks, settings)
        inputs, settings = start.inputs, start.settings
        held.enter_context(reading_once(inputs, settings))  # for the figures too
        if inputs.traces is not None:
            tasks = ["postprocess"]
        steps = steps_for(tasks, settings)
        if "track" in tasks and start.earlier is not None:  # a table of spots
            steps.remove(Spots.STEP)
        if "compare" in tasks:
            inputs = replace(inputs, truth=_read_truth(root, start))
        earlier = _with_saved_decisions(start, out, root)
        analysis = run_steps(steps, inputs, settings, progress, earlier, after_step=after_step)

        extras = exported_files(analysis, settings.general.export, out, inputs)
        if set(tasks) != {"track"} or settings.general.display_figures:
            extras |= render(analysis, inputs, out.name, progress)
        progress.update("Writing")
        written = io.save_analysis(
            analysis,
            out,
            extras,
            on_disk=start.on_disk,
            sources=start.sources,
            fingerprint=fingerprint,
        )
    return analysis, written


def _read_truth(root: Path, start: JobStart) -> pd.DataFrame:
    named = start.settings.scoring.truth_file
    path = io.beside(root, "simulated.tsv") if named is None else io.for_root(named, root)
    if named is None and not path.exists():
        raise InputError(f"compare found no {path}. Name the true positions with truth_file.")
    calibration = start.inputs.calibration(start.settings)
    # The reading keys describe the table under test, not the truth.
    return io.read_table(
        path, ReadingSettings(), calibration.pixel_size, calibration.frame_time
    ).table
