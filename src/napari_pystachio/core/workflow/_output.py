"""Where a job writes its results, where it finds earlier ones, and which belong to its question."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from .. import io
from ..base import InputError
from ..localization import Spots
from ..settings import EXPERIMENTS, Settings
from ..steps import Analysis
from ..tracking import Tracks
from ._curation import EDITED
from ._pipeline import steps_for

EDIT_CODES = frozenset([EDITED.code, "table_edited"])  # of the notes that mark edited tables


def output_root(path: Path, settings: Settings, *, in_folder: bool = False) -> Path:
    """The ROOT under which the results of the movie or table at `path` are written.

    It is in `output_dir` if that is set; else in the movie's results folder, with an `experiment`
    or with `in_folder`; and else beside the movie.
    """
    root, general = io.root_of(path), settings.general
    if general.output_dir is not None:
        return general.output_dir / root.name
    return io.places_of(root)[1] if in_folder or general.experiment else root


def saved_root(path: Path, out: Path) -> Path:
    """The ROOT of the results that a job on `path` builds on, given that it writes under `out`.

    They are those in `output_dir` if it has any, and else the movie's own.
    """
    is_apart = not share_places(out, io.root_of(path))
    return out if is_apart and io.has_results(out) else io.find_results(path)


def share_places(root: Path, other: Path) -> bool:
    """Whether both are beside one movie or in its results folder."""
    return io.places_of(root)[1].resolve() == io.places_of(other)[1].resolve()


def has_edits(root: Path) -> bool:
    """Whether the saved spots or trajectories were edited, in the viewer or in their file."""
    with suppress(InputError, KeyError):
        summary = io.read_summary(root)
        records = [each for each in summary["steps"] if each["step"] in (Spots.STEP, Tracks.STEP)]
        codes = {note.get("code") for record in records for note in record["notes"]}
        return bool(codes & EDIT_CODES) or io.trajectories_changed(root, summary)
    return False


def other_experiments_steps(settings: Settings) -> set[str]:
    """The steps that answer only questions which `settings` do not ask."""
    if settings.general.experiment is None:
        return set()
    answering = {step for experiment in EXPERIMENTS.values() for step in experiment.steps}
    return answering.difference(steps_for(["postprocess"], settings))


def for_experiment(analysis: Analysis, settings: Settings) -> Analysis:
    """`analysis` as the answer to the experiment of `settings` alone, if it holds that answer."""
    experiment, others = settings.general.experiment, other_experiments_steps(settings)
    done = {step for _, step in analysis.steps}
    if experiment is None or not done.issuperset(EXPERIMENTS[experiment].steps):
        return analysis
    return replace(
        analysis,
        settings=analysis.settings.replace(experiment=experiment),
        steps={key: result for key, result in analysis.steps.items() if key[1] not in others},
        made_with={key: keys for key, keys in analysis.made_with.items() if key[1] not in others},
    )
