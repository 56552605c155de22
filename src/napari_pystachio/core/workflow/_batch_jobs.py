"""Analysing one movie of a batch, unless its results are up to date, and keeping its edits."""

import hashlib
import json
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path

from ... import __version__
from .. import io
from ..base import Cancelled, InputError, Progress
from ..settings import Settings
from ..tracking import Tracks
from ._batch_members import MovieStatus, named_files
from ._jobs import AfterStep, Render, process
from ._output import has_edits, output_root, share_places

_KEYS_WITHOUT_EFFECT = (
    "num_procs",
    "verbose",
    "display_figures",
    "output_dir",
    "resume",
    "scheduler",
)
_EVERY_TASK = ("track", "postprocess")


def run_member(
    path: Path,
    tasks: Collection[str] | None,
    settings: Settings,
    render: Render,
    progress: Progress | None = None,
    *,
    in_folder: bool = False,
    after_step: AfterStep | None = None,
    isingle: Mapping[str, float] | None = None,
) -> MovieStatus:
    """Analyse one movie or table. Any error but cancellation is returned as its status.

    With `tasks` None, it is tracked unless it is a table of tracks or traces, and postprocessed.
    `isingle` holds the settings with which a movie that is up to date is only counted again.
    With `in_folder`, new results go to the movie's results folder even with no `experiment`, and
    results beside the movie serve for as long as they are up to date.
    """
    progress = progress or Progress()
    try:
        out = output_root(path, settings, in_folder=in_folder)
        fingerprint = _fingerprint(path, out, tasks, settings)
        with io.claim(io.summary_path(out)):
            io.roll_back(io.summary_path(io.other_place(out)))
            current = io.current_root(out)
            may_skip = isingle is None and settings.batch.resume and (in_folder or current == out)
            if may_skip and _is_up_to_date(current, fingerprint):
                return MovieStatus("skipped")
            if isingle is not None:
                settings = settings.replace(**isingle, calculate_isingle=None)
            start, due = _what_to_run(path, out, tasks, recount=isingle is not None)
            run = partial(process, start, fingerprint=fingerprint, after_step=after_step, out=out)
            try:
                run(due, settings, progress, render)
            except InputError as error:
                if tasks is not None or str(error) != Tracks.LACKING:
                    raise
                run(_EVERY_TASK, settings, progress, render)
    except Cancelled:
        raise
    except InputError as error:
        return MovieStatus("failed", str(error))
    except Exception as error:
        return MovieStatus("failed", f"{path.name} could not be analysed: {error!r}")
    return MovieStatus("analysed")


def _what_to_run(
    path: Path, out: Path, tasks: Collection[str] | None, *, recount: bool
) -> tuple[Path, list[str]]:
    """The file to start from and the tasks: no tracking where that would replace edits."""
    is_table, own = io.is_table_name(path), io.find_results(path)
    if not share_places(own, out) and has_edits(own) and _modified(own) > _modified(out):
        io.save_analysis(io.load_analysis(own), out, sources=io.sources_of(own))
    due = list(tasks or (["postprocess"] if is_table else _EVERY_TASK))
    if not has_edits(current := io.current_root(out)):
        is_tracked = recount and not is_table
        return path, [task for task in due if task != "track" or not is_tracked]
    # A table would be read anew, so start from its results.
    return io.summary_path(current) if is_table else path, [task for task in due if task != "track"]


def _modified(root: Path) -> int:
    """When the summary was written, in ns; 0 if there is none."""
    summary = io.summary_path(root)
    return summary.stat().st_mtime_ns if summary.exists() else 0


def _fingerprint(path: Path, out: Path, tasks: Collection[str] | None, settings: Settings) -> str:
    """A hash of the version, tasks, settings, and the sizes and times of the input files."""
    files = [path]
    if not io.is_table_name(path):
        reading = settings.reading
        files = sorted(path.iterdir()) if path.is_dir() else [*io.recording_files(path, reading)]
    files += named_files(path, settings)
    root, tasks = io.root_of(path), tasks or _EVERY_TASK
    if "compare" in tasks:
        files.append(io.beside(root, "simulated.tsv"))
    if not share_places(root, out):  # the viewer saves a review and edits with the movie
        for place in io.places_of(root):
            files += io.channel_files(place, "decisions.tsv")
        files += [io.summary_path(own)] if has_edits(own := io.current_root(root)) else []
    # The inode's change time also catches a file replaced with its date kept. On Windows it
    # is the time of creation, which serves too.
    stats = [
        (s.st_size, s.st_mtime_ns, s.st_ctime_ns)
        for s in map(Path.stat, filter(Path.exists, files))
    ]
    keys = {
        key: value
        for key, value in io.portable(settings).items()
        if key not in _KEYS_WITHOUT_EFFECT
    }
    description = json.dumps([__version__, sorted(tasks), keys, stats], sort_keys=True)
    return hashlib.sha256(description.encode()).hexdigest()


def _is_up_to_date(out: Path, fingerprint: str) -> bool:
    """Whether the summary has this fingerprint and all decisions, and no file has changed."""
    try:
        summary = io.read_summary(out)
        finished = io.summary_path(out).stat().st_mtime_ns
        times = (io.beside(out, ending).stat().st_mtime_ns for ending in summary["files"])
        return (
            summary["fingerprint"] == fingerprint
            and all(time <= finished for time in times)
            and not io.trajectories_changed(out, summary)
            and not io.unapplied_decisions(out, summary)
        )
    except (InputError, OSError, KeyError):
        return False
