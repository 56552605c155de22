"""Bringing a dataset up to date with the layers that the user chose or edited."""

from dataclasses import replace

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes, Tracks

from ..core import tracking
from ..core.base import InputError, Note
from ..core.settings import Settings
from ..core.steps import UNITS, WHOLE, Analysis
from ..core.workflow import EDITED, Inputs, combine_channels, edited_table, from_table, given_to
from ._dataset import Dataset, Tag, tag_of, untag
from ._keys import CHANNEL_KEYS, omit
from ._layers.geometry import Geometry
from ._layers.images import channel_layers
from ._layers.maps import MAPS
from ._layers.reading import cells_of, held_axes, movie_of, table_of, units_of
from ._layers.showing import realign
from ._session import Session

_TABLE_ROLES = ("spots", "tracks")
_PARTS = (
    "channel",
    "spots",
    "tracks",
    "matches",
    "colocalized spots",
    "colocalized tracks",
    "foci",
    "fitted cells",
    "preview",
    "selection",
    "filtered tracks",
    *MAPS,
)


def adopt(session: Session, layer: Layer) -> Tag:
    """Return the tag of an Image, Points or Tracks layer, starting a dataset if it has none."""
    tag = tag_of(layer)
    if tag is not None and tag.role in ("movie", "channel", *_TABLE_ROLES):
        return tag
    if isinstance(layer, Image):
        movie, geometry = movie_of(layer, session.viewer.dims.point)
        tag = Tag(Dataset(layer.name, Inputs(movie), geometry), WHOLE, "movie", foreign=True)
    else:
        dataset = Dataset(layer.name, geometry=Geometry.of(layer, held_axes(layer)))
        if tag is not None:  # a simulation's truth: analysed apart from what was tracked
            known = tag.dataset.inputs.calibration(Settings()).from_metadata
            dataset.inputs = Inputs(metadata=known if not tag.channel else (known[0], None))
            dataset.typed = omit(tag.dataset.typed, CHANNEL_KEYS)
        role = "tracks" if isinstance(layer, Tracks) else "spots"
        tag = Tag(dataset, WHOLE, role, foreign=True, unread=True)
    layer.metadata.update(tag.metadata)
    session.hand_over(tag.dataset)
    return tag


def take_units(dataset: Dataset) -> None:
    """Use the units of the dataset's layers, where they have any. A change outdates results."""
    stated, known = units_of(dataset.geometry, dataset.name), dataset.inputs.metadata
    for key, new, old in zip(UNITS, stated, known, strict=True):
        if new not in (None, old) and key not in dataset.typed:
            given = Settings(**{key: 1})
            steps = {step for _, step in dataset.analysis.made_with if given_to(step, given)}
            dataset.mark_outdated(steps, None, "The layer's scale changed")
    dataset.inputs = replace(
        dataset.inputs, metadata=(stated[0] or known[0], stated[1] or known[1])
    )


def take_movie(session: Session, dataset: Dataset, *, follow_sliders: bool = True) -> None:
    """Read the movie's layer again if its data was replaced, or its other sliders have moved.

    Another channel or plane is another movie, so following the sliders discards the results.
    """
    layer = session.find(dataset, "movie")
    tag = tag_of(layer)
    if (
        layer is not None
        and tag is not None
        and (tag.unread or (follow_sliders and layer.ndim > 3))
    ):
        movie, dataset.geometry = movie_of(layer, session.viewer.dims.point)
        before = dataset.inputs.movie
        if before is None or (movie.shape, movie.notes) != (before.shape, before.notes):
            dataset.forget_results()
        dataset.inputs, tag.unread = replace(dataset.inputs, movie=movie), False
    take_units(dataset)


def take_layout(session: Session, dataset: Dataset) -> None:
    """Split the movie as its forms say, and show its channels."""
    if (layout := dataset.typed_layout) != dataset.layout:
        list(channel_layers(replace(dataset, layout=layout)))  # may refuse the layout
        dataset.forget_results()
        dataset.layout, dataset.transform = layout, None
        for role in _PARTS:
            session.discard(dataset, role)
    whole = session.find(dataset, "movie")
    if whole is not None and session.find(dataset, "channel") is None:
        session.show(channel_layers(dataset))
        whole.visible = session.find(dataset, "channel") is None


def take_cells(session: Session, dataset: Dataset) -> None:
    """Read the dataset's cell mask from its Labels or Shapes layer."""
    session.check_cells(dataset)
    layer, movie, mask = session.find(dataset, "cells"), dataset.inputs.movie, None
    notes: tuple[Note, ...] = ()
    if layer is not None and movie is None:  # results whose movie is gone: their own cells
        mask = np.asarray(layer.data) if isinstance(layer, Labels) else None
    elif layer is not None and movie is not None:
        shapes = [each.shape[1:] for each in (*dataset.channel_movies.values(), movie)]
        mask, notes = cells_of(layer, dataset.geometry, shapes)
    kept = (note for note in dataset.inputs.notes if note.code != "mask_varies")
    dataset.inputs = replace(dataset.inputs, mask=mask, notes=(*kept, *notes))


def take_layers(session: Session, dataset: Dataset) -> None:
    """Take in the movie, the cells, and any spots or tracks that are new or edited."""
    take_movie(session, dataset, follow_sliders=not dataset.analysis.steps)
    take_cells(session, dataset)
    for layer in session.layers:
        tag = tag_of(layer)
        if tag and tag.dataset is dataset and tag.unread and tag.role in _TABLE_ROLES:
            if tag.foreign:
                table = table_of(layer, dataset.geometry_of(tag.channel))
            else:  # its data are in the dataset's pixels, wherever the user has put it
                table = table_of(layer, Geometry.of(layer, held_axes(layer)))
                own = dataset.spots if tag.role == "spots" else dataset.tracks
                table = edited_table(table, own(tag.channel))
            calibration = dataset.inputs.calibration(dataset.settings(session.keys.settings))
            analysis = (
                dataset.analysis if dataset.analysis.steps else Analysis(calibration=calibration)
            )
            notes = () if tag.foreign else (EDITED,)
            dataset.analysis, tag.unread = from_table(analysis, tag.channel, table, notes), False


def attach_movie(session: Session, tag: Tag, image: Tag) -> None:
    """Give imported tracks the movie of `image`, so that their intensities can be measured."""
    dataset = tag.dataset
    if dataset.inputs.movie is image.dataset.inputs.movie and tag.channel == image.channel:
        return
    stated = dataset.inputs.metadata
    dataset.inputs = replace(image.dataset.inputs, metadata=stated)
    dataset.geometry, dataset.layout = image.dataset.geometry, image.dataset.layout
    dataset.transform = image.dataset.transform
    dataset.typed.update(image.dataset.typed | omit(dataset.typed, CHANNEL_KEYS))
    dataset.analysis = combine_channels({image.channel: (dataset.analysis, tag.channel)})
    for each in session.tags:
        if each.dataset is dataset and each.role != "cells":
            each.channel, each.unread = image.channel, each.unread or each.foreign
    realign(session.layers, dataset)


def set_cells(session: Session, dataset: Dataset, layer: Labels | Shapes | None) -> None:
    """Make `layer` the dataset's cells."""
    current = session.find(dataset, "cells")
    if layer is current:
        return
    if current is not None:
        untag(current)
    if layer is not None:
        layer.metadata.update(Tag(dataset, WHOLE, "cells", foreign=True).metadata)
    session.check_cells(dataset)
    session.touch()


def pair_up(session: Session, left: Tag, right: Tag, pair: Dataset | None) -> Dataset:
    """Return a two-channel dataset: the layers' own if they share one, else `pair` or a new one."""
    if left.dataset is right.dataset and left.channel != right.channel:
        return left.dataset
    if left.dataset is right.dataset or left.dataset.layout or right.dataset.layout:
        raise InputError(
            "Choose both channels of one movie, or two layers that hold one colour each."
        )
    for tag in left, right:
        take_layers(session, tag.dataset)
    movie, second = left.dataset.inputs.movie, right.dataset.inputs.movie
    if movie is None or second is None:
        movie = second = None
    pair = pair or _new_pair(left.dataset, right.dataset)
    pair.inputs = replace(left.dataset.inputs, movie=movie, second=second)
    pair.geometry, pair.opened_with = left.dataset.geometry, left.dataset.opened_with
    # Named so that saved results find both movies again.
    pair.split_by({"right_movie": str(second.path)} if second is not None and second.path else {})
    if all(tag.dataset.has(tracking.Tracks.STEP) for tag in (left, right)):
        sides = {"L": (left.dataset.analysis, WHOLE), "R": (right.dataset.analysis, WHOLE)}
        pair.analysis = combine_channels(sides)
    return pair


def _new_pair(left: Dataset, right: Dataset) -> Dataset:
    """A dataset with the first colour's settings, in which each colour keeps its own Isingle."""
    typed = omit(left.typed, [*CHANNEL_KEYS, "I_single"])
    for key, side in ("L_isingle", left), ("R_isingle", right):
        if "I_single" in side.typed:
            typed[key] = side.typed["I_single"]
    return Dataset(f"{left.name} + {right.name}", typed=typed, is_new=False)
