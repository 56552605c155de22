"""Reading movies, tables, cell masks and units from any napari layer."""

import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy
from napari.layers import Image, Labels, Layer, Shapes, Tracks

from ...core import io
from ...core.base import (
    COPY_NUMBERS,
    FloatArray,
    FrameCache,
    InputError,
    IntArray,
    Movie,
    Note,
    PixelArray,
    as_movie,
)
from ...core.settings import Settings
from .geometry import Geometry
from .images import LazyPixels

_TIME_LABELS = ("t", "time", "frame", "frames")
_SQUARE_WITHIN = 0.01  # the sides of a pixel may differ by this share, as rounding makes them
_WHOLE_WITHIN = 1e-3  # frames: the rounding of a layer's transform
_OPEN_SHAPES = ("line", "path")
_DECIMALS = 6  # of a pixel: less is rounding, and no move


def movie_of(layer: Image, world_point: tuple[float, ...]) -> tuple[Movie, Geometry]:
    """`layer` as a movie. Axes other than time, y and x are held where their sliders stand."""
    data = layer.data[0] if layer.multiscale else layer.data
    data = data.movie if isinstance(data, LazyPixels) else data
    if isinstance(data, Movie):
        return data, Geometry.of(layer)
    if layer.ndim <= 3 and not layer.rgb:
        return _with_file(as_movie(data), layer), Geometry.of(layer)
    leading = tuple(data.shape[: layer.ndim - 2])
    time = _time_axis(layer, leading)
    point = np.round(layer.world_to_data(world_point)[: len(leading)]).astype(int)
    index: list[Any] = np.clip(point, 0, np.subtract(leading, 1)).astype(int).tolist()

    def read(start: int, stop: int) -> PixelArray:
        key = (*index[:time], slice(start, stop), *index[time + 1 :]) if leading else ()
        frames = np.asarray(data[key]) if leading else np.asarray(data)[np.newaxis]
        return _grey(frames, layer.name) if layer.rgb else frames

    held = [
        f"{layer.axis_labels[axis]} = {index[axis]}"
        for axis, size in enumerate(leading)
        if axis != time and size > 1
    ]
    notes: tuple[Note, ...] = ()
    if held:
        text = f"Axis {layer.axis_labels[time]} was taken as time, at {', '.join(held)}."
        notes = (Note("time_axis_assumed", text),)
    height, width = data.shape[len(leading) : len(leading) + 2]
    shape = (leading[time] if leading else 1, height, width)
    reader = read if isinstance(data, np.ndarray) else FrameCache(read)
    movie = Movie(reader, shape, np.dtype(data.dtype), notes=notes)
    return _with_file(movie, layer), Geometry.of(layer, tuple(index[time + 1 :]))


def _time_axis(layer: Image, leading: tuple[int, ...]) -> int:
    for axis, label in enumerate(layer.axis_labels[: len(leading)]):
        if label.lower() in _TIME_LABELS and leading[axis] > 1:
            return axis
    return int(np.argmax(leading)) if leading else 0


def _grey(frames: PixelArray, name: str) -> PixelArray:
    if np.any(frames[..., 1:3] != frames[..., :1]):
        raise InputError(
            f"{name} is a colour image. Right-click the layer, choose Split RGB, and use one part."
        )
    return frames[..., 0]


def _with_file(movie: Movie, layer: Image) -> Movie:
    """`movie` with the path, calibration and notes of the file that another reader opened."""
    if not layer.source.path:
        return movie
    chosen: dict[str, int] = {}
    while True:
        try:
            on_disk = io.open_movie(Path(layer.source.path), Settings(**chosen).reading)
            break
        except io.ChoiceNeeded as choice:  # the movies of one file share their calibration
            chosen[choice.key] = 0
        except InputError:
            return movie
    if on_disk.shape != movie.shape:
        return movie
    notes = (*movie.notes, *on_disk.notes)
    movie = replace(
        movie, pixel_size=on_disk.pixel_size, frame_time=on_disk.frame_time, notes=notes
    )
    return movie if chosen else replace(movie, path=on_disk.path, times=on_disk.times)


def units_of(geometry: Geometry, name: str) -> tuple[float | None, float | None]:
    """The pixel size in µm and the frame time in s, where the layer has such units."""
    height, width = (_convert(geometry, axis, "micrometer") for axis in (-2, -1))
    if height and width and not np.isclose(height, width, rtol=_SQUARE_WITHIN):
        raise InputError(
            f"{name} has pixels of {width:g} × {height:g} µm, and only square ones can be "
            "analysed. Correct the layer's scale."
        )
    return width, _convert(geometry, 0, "second")


def _convert(geometry: Geometry, axis: int, unit: str) -> float | None:
    own = geometry.units[axis]
    if isinstance(own, str) or not own.is_compatible_with(unit):
        return None
    return float(f"{abs((geometry.scale[axis] * own).m_as(unit)):.12g}")


def held_axes(layer: Layer) -> tuple[int, ...]:
    """The constant coordinates that a Points or Tracks layer has between time and y."""
    between = _positions(layer)[:, 1:-2]
    if len(between) and np.ptp(between, axis=0).any():
        raise InputError(
            f"{layer.name} spreads over more axes than time, y and x. Keep one plane or channel."
        )
    return tuple(between[0].tolist()) if len(between) else (0,) * between.shape[1]


def table_of(layer: Layer, geometry: Geometry) -> pd.DataFrame:
    """A Points or Tracks layer's rows, in the frames and pixels of `geometry`."""
    positions = _positions(layer)
    if layer.ndim == 2:
        positions = np.pad(positions, ((0, 0), (1, 0)))
    own = Geometry.of(layer, held_axes(layer))
    if not own.shares_pixels_with(geometry):
        positions = geometry.from_world(own.to_world(positions))
    ids = layer.data[:, 0] if isinstance(layer, Tracks) else None
    return rows_of(positions, ids, layer.features, layer.name)


def rows_of(
    positions: FloatArray, ids: FloatArray | None, features: Any, name: str
) -> pd.DataFrame:
    """Positions, track ids if any, and features as one table."""
    frames = positions[:, 0] if positions.shape[1] > 2 else np.zeros(len(positions))
    is_whole = np.allclose(frames, frames.round(), rtol=0, atol=_WHOLE_WITHIN)
    if not (is_whole and np.isfinite(positions).all()):
        raise InputError(
            f"The first coordinate of {name} must count whole frames, and none may be NaN. Put "
            "seconds in the layer's scale, not in its data."
        )
    columns: dict[str, Any] = {} if ids is None else {"trajectory": ids.astype(np.int64)}
    columns |= {
        "frame": frames.round().astype(np.int64),
        "x": positions[:, -1],
        "y": positions[:, -2],
    }
    rest = pd.DataFrame(features).reset_index(drop=True)
    rest = rest.drop(columns=["trajectory", "track_id", *columns], errors="ignore")
    return pd.concat([pd.DataFrame(columns), rest], axis="columns")


def _positions(layer: Layer) -> FloatArray:
    return np.array(layer.data[:, 1:] if isinstance(layer, Tracks) else layer.data, float)


def cells_of(
    layer: Labels | Shapes, movie: Geometry, shapes: list[tuple[int, int]]
) -> tuple[IntArray, tuple[Note, ...]]:
    """The (y, x) cell labels of a layer, resampled to the movie's pixels, and any notes.

    `shapes` holds the frame shape of each channel and, last, that of the whole movie.
    """
    to_layer = np.linalg.inv(Geometry.of(layer).in_plane) @ movie.in_plane
    if isinstance(layer, Shapes):
        labels, notes = _filled(layer, np.linalg.inv(to_layer), shapes[-1]), ()
    else:
        labels, notes = _flattened(layer)
        if not np.allclose(to_layer, np.eye(3)):
            shape = labels.shape if labels.shape in shapes else shapes[-1]
            labels = scipy.ndimage.affine_transform(
                labels, to_layer, output_shape=shape, order=0, mode="grid-constant"
            )
    if not labels.any():
        raise InputError(
            f"{layer.name} has no cells on the movie yet. Draw some, or set Cells to none."
        )
    return labels, notes


def _flattened(layer: Labels) -> tuple[IntArray, Any]:
    data = _pixels(layer)
    planes = data.reshape(-1, *data.shape[-2:])
    labels = planes.max(axis=0)
    # Cells that were painted on different frames, each whole, are no change in time.
    if all(np.array_equal(plane > 0, np.isin(labels, plane[plane > 0])) for plane in planes):
        return labels, ()
    text = (
        f"{layer.name} changes from frame to frame, but cells are assumed to be still: each is "
        "given every pixel that it ever covers. If they move or grow, analyse fewer frames at a "
        "time."
    )
    return labels, (Note("mask_varies", text, warning=True, bears_on=COPY_NUMBERS),)


def _filled(layer: Shapes, to_movie: FloatArray, shape: tuple[int, int]) -> IntArray:
    closed = [
        (corners[:, -2:] @ to_movie[:2, :2].T + to_movie[:2, 2], kind)
        for corners, kind in zip(layer.data, layer.shape_type, strict=True)
        if kind not in _OPEN_SHAPES
    ]
    return Shapes(closed, ndim=2).to_labels(shape) if closed else np.zeros(shape, int)


def fingerprint(layer: Layer | None, movie: Geometry) -> object:
    """A checksum of a layer's cells and placement, which changes whenever `cells_of` might."""
    if layer is None:
        return None
    parts = layer.data if isinstance(layer, Shapes) else [_pixels(layer)]
    place = np.linalg.inv(movie.in_plane) @ Geometry.of(layer).in_plane
    return [zlib.crc32(np.ascontiguousarray(part).data) for part in parts], place.round(
        _DECIMALS
    ).tolist()


def _pixels(layer: Labels) -> IntArray:
    return np.asarray(layer.data[0] if layer.multiscale else layer.data)
