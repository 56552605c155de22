"""Writing a dataset's results, as the command would."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from qtpy.QtWidgets import QWidget

from ..core import io
from ..core.base import InputError, Progress
from ..core.workflow import exported_files, for_experiment
from ..figures import render_files
from ._dataset import Dataset
from ._decisions import lags
from ._intake import take_layers
from ._parts.basics import ask_to_save, may_replace
from ._session import Session


def why_not_saved(session: Session, dataset: Dataset | None) -> str:
    """The reason that the dataset's results cannot be saved, or "" if they can."""
    if dataset is None or not dataset.analysis.steps:
        return "Analyse first."
    if lags(dataset):
        return "The results are being updated with your decisions. Wait a moment."
    reason = next(iter(dataset.outdated(session.keys.settings).values()), "")
    return reason and f"The results are out of date: {reason}. Run it again before you save them."


def ask_for_root(parent: QWidget, source: Path | None, fallback: Path) -> Path | None:
    """Ask under which ROOT to save the results of the movie or table `source`; None if cancelled.

    The dialog offers its results folder, or `fallback` if it has no file. Any other name gets a
    results folder too, unless it is that of a summary which the user has agreed to replace.
    """
    title = "Save the results"
    offered = io.summary_path(io.places_of(source)[1]) if source else fallback
    with io.results_folder(offered.parent):  # a dialog can show only a folder that exists
        path = ask_to_save(parent, title, offered, {"_summary.json": "Results"})
    if path is None or path.exists():
        return path and io.root_of(path)
    root = io.places_of(io.root_of(path))[1]
    return root if may_replace(parent, title, io.summary_path(root)) else None


def save_results(
    session: Session,
    dataset: Dataset | None,
    root: Path,
    tell: Callable[[str], None],
    *,
    only_experiment: bool,
) -> None:
    """Write the tables, figures and report in a worker, and pass a confirmation to `tell`.

    With `only_experiment`, the results that answer other experiments are left out.
    """
    if dataset is not None:
        session.check_cells(dataset)
    if (reason := why_not_saved(session, dataset)) or dataset is None:
        raise InputError(reason)
    take_layers(session, dataset)
    draft, export = replace(dataset), session.keys.settings.general.export
    if only_experiment:
        draft.analysis = for_experiment(draft.analysis, dataset.settings(session.keys.settings))

    def work(progress: Progress) -> list[Path]:
        extras = exported_files(draft.analysis, export, root, draft.inputs)
        extras |= render_files(draft.analysis, draft.inputs, root.name, progress)
        return io.save_analysis(draft.analysis, root, extras)

    def finish(paths: list[Path]) -> None:
        dataset.saved_as, dataset.unsaved = root, ""
        tell(f"Saved {len(paths)} files in {root.absolute().parent}")

    session.start(None, work, finish)
