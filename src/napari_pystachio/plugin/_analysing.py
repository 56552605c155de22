"""Running the pipeline on a dataset, and showing what comes back."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from napari.layers import Labels

from ..core import io
from ..core.base import Progress, checksum
from ..core.counting import Copies
from ..core.imaging import FrameStatus
from ..core.localization import Spots
from ..core.multicolour import Fret, Pairs
from ..core.settings import Settings
from ..core.steps import Analysis
from ..core.tracking import Tracks
from ..core.workflow import (
    Inputs,
    outdated_by,
    run_steps,
    steps_for,
    two_colour_steps,
    with_named_files,
)
from ._dataset import Dataset, tag_in
from ._decisions import (
    applied_in,
    decisions_of,
    merged,
    refitted_steps,
    roots_of,
    take_in,
    unapplied,
    with_decisions,
)
from ._intake import take_layers
from ._layers.building import LayerData, result_layers
from ._layers.features import cell_features
from ._layers.images import contrast_of
from ._layers.showing import go_to_laser_on, prebuilt, realign
from ._session import Session

_UNBLEACHED_FRAMES = 20  # the first lit ones, which set the contrast


@dataclass(frozen=True)
class _Outcome:
    draft: Dataset
    layers: list[LayerData]
    contrast: dict[str, tuple[float, float]]  # by channel, on a first run
    fresh: list[tuple[str, str]]  # the (channel, step) results that this run computed


def analyse(
    session: Session,
    dataset: Dataset,
    steps: Collection[str],
    channel: str | None,
    *,
    keep_edits: bool = False,
    is_refit: bool = False,
    then: Callable[[], None] = lambda: None,
) -> None:
    """Run `steps` in a worker on one channel (None: all), show the results, and call `then`.

    With `keep_edits`, detection and linking are skipped where they would overwrite edits. A refit
    follows the user's decisions, and leaves the selection as it is. Every run first takes up all
    the decisions, saved ones included.
    """
    take_layers(session, dataset)
    settings = dataset.settings(session.keys.settings)
    steps = {*steps, *_built_on(dataset, steps, channel)}
    draft, decided = replace(dataset, analysis=to_build_on(dataset)), dict(decisions_of(dataset))
    earlier = {recording: dict(each) for recording, each in dataset.decisions.items()}
    runs = _runs_around_edits(dataset, steps, channel) if keep_edits else [(steps, channel)]
    images = dataset.channel_movies
    shown = {(tag.role, tag.channel) for tag in session.tags if tag.dataset is dataset}
    dataset.changes_in_run.clear()

    def work(progress: Progress) -> _Outcome:
        inputs = complete_inputs(draft, settings)
        movie_checksum = checksum(inputs.movie) if inputs.movie else draft.analysis.movie_checksum
        recording = io.Recording.of(movie_checksum, settings)
        saved = io.read_decisions(recording, *roots_of(draft))
        new = unapplied(draft.analysis, merged(decided, earlier.get(recording, {}), saved))
        draft.analysis = with_decisions(draft.analysis, new)
        before = draft.analysis.steps
        for names, only in runs:
            if names:
                draft.analysis = run_steps(names, inputs, settings, progress, draft.analysis, only)
        progress.update("Drawing")
        if Pairs.STEP in steps and (pairs := draft.analysis.get(Pairs)):
            draft.transform = pairs.transform
        fresh = [
            key for key, result in draft.analysis.steps.items() if result is not before.get(key)
        ]
        contrast = {}
        for name, movie in images.items():
            frame_status, made = draft.analysis.get(FrameStatus, name), (name, Spots.STEP)
            if frame_status and made in fresh and made not in before:
                lit = frame_status.lit_part(range(len(movie)))
                contrast[name] = contrast_of(movie, lit[:_UNBLEACHED_FRAMES])
        redrawn = draft.analysis.channels if Tracks.STEP in draft.due else new
        changed = [*fresh, *((name, Tracks.STEP) for name in redrawn)]
        due = draft.due | (refitted_steps() if new else set())
        left = {step for name, step in draft.analysis.steps if (name, step) not in fresh}
        draft.due = set() if is_refit else (due - {Tracks.STEP}) & left
        layers = list(map(prebuilt, result_layers(draft, changed, shown)))
        return _Outcome(draft, layers, contrast, fresh)

    def finish(outcome: _Outcome) -> None:
        dataset.n_runs += not is_refit
        for role in ("preview", "filtered tracks", *(() if is_refit else ("selection",))):
            session.discard(dataset, role)
        _show(session, dataset, outcome, keep_selection=is_refit)
        then()

    session.start(dataset, work, finish)


def to_build_on(dataset: Dataset) -> Analysis:
    """The analysis to resume from, in which preparatory steps with changed input will rerun."""
    stale = {key for key in dataset.changed_input if key[1] in steps_for([None])}
    made_with = {key: keys for key, keys in dataset.analysis.made_with.items() if key not in stale}
    return replace(dataset.analysis, made_with=made_with)


def _runs_around_edits(
    dataset: Dataset, steps: set[str], channel: str | None
) -> list[tuple[set[str], str | None]]:
    """Split a run into (steps, channel) parts that leave edited spots and tracks untouched."""
    skipped: dict[str, set[str]] = {}
    for name in dataset.analysis.channels if channel is None else [channel]:
        skipped[name] = {Spots.STEP} if dataset.is_edited(Spots.STEP, name) else set()
        skipped[name] |= (
            {Spots.STEP, Tracks.STEP} if dataset.is_edited(Tracks.STEP, name) else set()
        )
    if not any(skipped.values()):
        return [(steps, channel)]
    together = steps.intersection(two_colour_steps())
    apart = [(steps - together - own, name) for name, own in skipped.items()]
    return [*apart, *([(together, None)] if together else [])]


def possible_steps(dataset: Dataset, steps: Collection[str]) -> set[str]:
    """`steps` without those that need a movie or cells that the dataset lacks."""
    has_cells = dataset.inputs.mask is not None and not dataset.mask_is_region
    gone = {Copies.STEP, Fret.STEP} if dataset.inputs.movie is None else set()
    return set(steps) - gone - (set() if has_cells else {Copies.STEP})


def complete_inputs(dataset: Dataset, settings: Settings) -> Inputs:
    """The dataset's inputs plus the files that `settings` name. It reads them: use a worker."""
    return with_named_files(dataset.inputs, settings, root_of(dataset))


def root_of(dataset: Dataset) -> Path | None:
    """The ROOT of the dataset's output files, or None if its movie has no file."""
    movie = dataset.inputs.movie
    path = dataset.analysis.movie_path if movie is None else movie.path
    return path and io.root_of(path)


def due_steps(session: Session, dataset: Dataset, wanted: Collection[str]) -> set[str]:
    """Those of the one-colour steps `wanted` that are missing or out of date."""
    outdated = {step for _, step in dataset.outdated(session.keys.settings)}
    due = {step for step in wanted if step in outdated or not dataset.has(step)}
    if dataset.inputs.movie is None or (dataset.has(Tracks.STEP) and Spots.STEP not in outdated):
        due -= set(steps_for(["track"])) - {Tracks.STEP}
    return outdated_by(due).intersection(wanted)


def _built_on(dataset: Dataset, steps: Collection[str], channel: str | None) -> set[str]:
    """Finished steps that `steps` would outdate, and that are quick to bring along."""
    if set(steps_for(["track"])).intersection(steps):
        return set()
    done = {
        step
        for name, step in dataset.analysis.steps
        if channel in (None, name) or step in two_colour_steps()
    }
    return possible_steps(dataset, outdated_by(steps) & done)


def _show(session: Session, dataset: Dataset, outcome: _Outcome, *, keep_selection: bool) -> None:
    dataset.analysis, dataset.transform = outcome.draft.analysis, outcome.draft.transform
    dataset.due = outcome.draft.due
    take_in(dataset, applied_in(dataset.analysis))
    for key in {*outcome.fresh, *dataset.changed_input.keys() - dataset.analysis.steps.keys()}:
        dataset.changed_input.pop(key, None)
    for change in dataset.changes_in_run[:]:  # the user went on drawing meanwhile
        dataset.mark_outdated(*change)
    tags = [tag for _, options, _ in outcome.layers if (tag := tag_in(options["metadata"]))]
    for tag in tags:
        tag.dataset = dataset
    session.show(outcome.layers, keep_selection=keep_selection)
    realign(session.layers, dataset)
    if any(tag.role == "cells" for tag in tags):
        dataset.cells_taken = session.cells_now(dataset)
    if isinstance(cells := session.find(dataset, "cells"), Labels):
        cells.features = cell_features(dataset.analysis)
    for channel, limits in outcome.contrast.items():
        layer = session.find(dataset, "channel", channel) or session.find(dataset, "movie")
        if layer is not None:
            layer.contrast_limits = limits
        go_to_laser_on(session.viewer, dataset, channel)


def current_frame(session: Session, dataset: Dataset, channel: str) -> int:
    """The frame of `channel` that the viewer is showing."""
    return round(dataset.geometry_of(channel).from_world(np.array(session.viewer.dims.point))[0, 0])
