"""Opening movies, tables, saved analyses and studies in napari."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from napari.utils.notifications import show_info, show_warning
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QInputDialog

from ..core import io
from ..core.base import InputError, has_checksum
from ..core.settings import Settings
from ..core.tracking import Tracks
from ..core.workflow import with_curation
from ._dataset import Dataset, tag_in
from ._decisions import applied_in, refitted_steps
from ._keys import VIEWER_KEYS, omit
from ._layers.building import LayerData
from ._layers.opening import layers_of_movie, layers_of_summary, layers_of_table
from ._session import session_of
from ._studying import is_study
from ._text import as_plain, notify

_SUMMARY = "_summary.json"
_NO_LAYERS: list[Any] = [(None,)]  # as napari has it


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """napari's reader hook: a reader if every path can be opened, else None."""
    paths = [path] if isinstance(path, str) else path
    return (
        _read if all(is_study(each) or io.is_openable(each) for each in map(Path, paths)) else None
    )


def _read(path: str | list[str]) -> list[LayerData]:
    paths = [path] if isinstance(path, str) else path
    return [layer for each in paths for layer in _read_one(Path(each))]


def _read_one(path: Path) -> list[LayerData]:
    viewer = napari.current_viewer()
    settings = Settings() if viewer is None else session_of(viewer).keys.settings
    if viewer is not None and is_study(path):
        session_of(viewer).open_widget("Study").open(path.absolute())
        return _NO_LAYERS
    if io.is_results_folder(path):
        root = io.root_of(path)
        if io.summary_path(root).is_file():
            return _read_summary(io.summary_path(root))
        path = io.find_movie(io.other_place(root))  # the folder holds only its review
    if path.name.lower().endswith(_SUMMARY):
        return _read_summary(path)
    if path.is_dir() or path.suffix.lower() in io.MOVIE_SUFFIXES:
        layers = _read_movie(path, settings)
        return _saved_layers(path, _dataset_of(layers), settings) or layers
    if viewer is not None and not io.table_kind(path):
        session_of(viewer).open_widget("Stoichiometry").open_traces(path)
        return _NO_LAYERS
    datasets = [] if viewer is None else session_of(viewer).datasets
    layers, notes = layers_of_table(path, settings, next(iter(datasets), None))
    _dataset_of(layers).saved_as = io.root_of(path)
    notify(notes)
    return layers


def _read_summary(path: Path) -> list[LayerData]:
    layers = open_summary(path)
    if (viewer := napari.current_viewer()) is not None:
        QTimer.singleShot(0, lambda: viewer.layers and session_of(viewer).open_widget())
    return layers


def _saved_layers(path: Path, opened: Dataset, settings: Settings) -> list[LayerData]:
    """The layers of the current results of the movie that was opened from `path`, if it has any.

    There are none if settings were typed for this movie, since saved results bring their own.
    """
    root, movie = io.find_results(path), opened.inputs.movie
    summary = io.summary_path(root)
    if movie is None or not summary.is_file():
        return []
    try:
        sources = io.sources_of(root)
        is_its_own = sources.movie == path.resolve() and has_checksum(movie, sources.movie_checksum)
        if not is_its_own:
            return []
        if omit(settings.given, [*VIEWER_KEYS, *opened.opened_with]):
            show_info(as_plain(f"This movie has saved results. To see them, open {summary}."))
            return []
        layers = _read_summary(summary)
    except InputError as error:
        show_warning(as_plain(f"The movie is shown without its saved results. {error}"))
        return []
    show_info(as_plain(f"Opened {path.name} with its results, saved {io.describe_place(root)}."))
    return layers


def open_summary(path: Path) -> list[LayerData]:
    """The layers of a saved analysis, which is refitted if decisions were made after it."""
    layers, notes = layers_of_summary(path)
    dataset, root = _dataset_of(layers), io.root_of(path)
    dataset.saved_as, analysis = root, dataset.analysis
    if io.unapplied_decisions(root, io.read_summary(root)):
        for channel, curation in applied_in(analysis).items():
            dataset.analysis = with_curation(dataset.analysis, channel, curation)
        dataset.due = {Tracks.STEP} | (refitted_steps() & {step for _, step in analysis.steps})
    notify([*notes, *io.superseded_notes(root)])
    return layers


def _dataset_of(layers: list[LayerData]) -> Dataset:
    tag = tag_in(layers[0][1]["metadata"])
    assert tag is not None
    return tag.dataset


def _read_movie(path: Path, settings: Settings) -> list[LayerData]:
    try:
        return layers_of_movie(path, settings)
    except io.ChoiceNeeded as choice:
        return _read_movie(path, settings.replace(**{choice.key: _ask(path, choice)}))
    except InputError as error:
        if not re.search(r"\b(position|channel|plane|end_frame)=", str(error)):
            raise
        where = "In napari, that is under More settings in Analyse; then open the file again."
        raise InputError(f"{error} {where}") from None


def _ask(path: Path, choice: io.ChoiceNeeded) -> int:
    if napari.current_viewer() is not None:
        options = [f"{index}: {option}" for index, option in enumerate(choice.options)]
        question = as_plain(f"Which {choice.key} of {path.name}?")
        answer, given = QInputDialog.getItem(
            QApplication.activeWindow(), "PySTACHIO", question, options, editable=False
        )
        if given:
            return options.index(answer)
    raise choice
