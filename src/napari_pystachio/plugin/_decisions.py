"""A dataset's decisions, which are written to their file at once and reach the results later."""

from collections.abc import Mapping
from pathlib import Path

from napari.utils.notifications import show_warning

from ..core import io
from ..core.base import InputError
from ..core.counting import Counts
from ..core.localization import Recovery
from ..core.steps import Analysis, Curation
from ..core.workflow import built_on, steps_for, with_curation
from ._dataset import Dataset
from ._text import as_plain

Decisions = dict[str, Curation]  # by channel

_NO_FILE = "This movie has no file, so the decisions are not saved until you save the results."


def refitted_steps() -> set[str]:
    """The steps whose results follow the decisions. Counts do so with no new fit."""
    later = built_on([Curation.STEP]).intersection(steps_for(["postprocess"]))
    return later - {Counts.STEP, Recovery.STEP}


def roots_of(dataset: Dataset) -> list[Path]:
    """Where the dataset's decisions go: its movie's results folder, or failing that its results.

    Those in the other place of each ROOT, such as beside the movie, are read too.
    """
    movie = dataset.inputs.movie
    path = dataset.analysis.movie_path if movie is None else movie.path
    source = io.root_of(path) if path and path.exists() else dataset.saved_as
    roots = source and io.places_of(source)[1], dataset.saved_as
    return [root.resolve() for root in roots if root is not None]


def recording_of(analysis: Analysis) -> io.Recording:
    """The movie and split that the decisions on `analysis` belong to."""
    return io.Recording.of(analysis.movie_checksum, analysis.settings)


def merged(*parts: Mapping[str, Curation]) -> Decisions:
    """All the decisions of `parts`. One that adds nothing leaves the earlier object in place."""
    whole: Decisions = {}
    for part in parts:
        for channel, more in part.items():
            known = whole.setdefault(channel, more)
            if known.fingerprint != more.fingerprint:
                both = known.merged(more.decisions)
                whole[channel] = known if both.fingerprint == known.fingerprint else both
    return whole


def applied_in(analysis: Analysis) -> Decisions:
    """The decisions that `analysis` has taken up."""
    return {name: each for (name, _), each in analysis.steps.items() if isinstance(each, Curation)}


def decisions_of(dataset: Dataset) -> Decisions:
    """All the decisions on the dataset, those in its files included."""
    recording = recording_of(dataset.analysis)
    if recording not in dataset.decisions:
        dataset.decisions[recording] = applied_in(dataset.analysis)
        try:
            take_in(dataset, io.read_decisions(recording, *roots_of(dataset)))
        except InputError as error:
            dataset.unsaved = str(error)
    return dataset.decisions[recording]


def take_in(dataset: Dataset, more: Mapping[str, Curation]) -> None:
    """Add decisions to those that the dataset holds."""
    dataset.decisions[recording_of(dataset.analysis)] = merged(decisions_of(dataset), more)


def record(dataset: Dataset, channel: str, curation: Curation) -> None:
    """Make `curation` the channel's decisions, and save them or say in `unsaved` why not."""
    decisions_of(dataset)[channel] = curation
    told, dataset.unsaved = dataset.unsaved, _NO_FILE
    for root in roots_of(dataset):
        try:
            io.add_decisions(root, channel, recording_of(dataset.analysis), curation)
        except InputError as error:
            dataset.unsaved = f"The decisions are not saved until you save the results. {error}"
        else:
            dataset.unsaved = ""
            return
    if dataset.unsaved not in (_NO_FILE, told):
        show_warning(as_plain(dataset.unsaved))


def unapplied(analysis: Analysis, decisions: Mapping[str, Curation]) -> Decisions:
    """Those channels' decisions that `analysis` has yet to take up."""
    applied = {name: each.fingerprint for name, each in applied_in(analysis).items()}
    return {name: each for name, each in decisions.items() if applied.get(name) != each.fingerprint}


def with_decisions(analysis: Analysis, decisions: Mapping[str, Curation]) -> Analysis:
    """`analysis` with these decisions, and with its counts brought into line."""
    for channel, curation in unapplied(analysis, decisions).items():
        analysis = with_curation(analysis, channel, curation)
    return analysis


def lags(dataset: Dataset) -> bool:
    """Whether the dataset's results have yet to follow a decision or an edit."""
    if not dataset.analysis.steps:
        return False
    return bool(dataset.due or unapplied(dataset.analysis, decisions_of(dataset)))
