"""The container of traces, and the choice of where and when to sample them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import pandas as pd

from ...base import BoolArray, FloatArray, IntArray, Ragged, concatenated_ranges, run_offsets

TAIL_FRAMES = 10  # measured past a trajectory's end, and at most in each of its gaps

_REST_WINDOW_FRAMES = 9  # at a trajectory's end, from which it is judged to be at rest
_MIN_REST_FRAMES = 3  # fewer positions give no scatter
_MAX_REST_SCATTER = 0.45  # px about their centre: an aperture's sum hardly changes within it
_BLOCK_SAMPLES = 1 << 17  # processed at once, so that temporary arrays stay in the cache


@dataclass(frozen=True, eq=False)
class Traces(Ragged):
    """Intensity traces, with a row for each sample, sorted by trajectory and frame.

    There may be ten million samples, so traces measured in a movie are kept in 32 bits.

    Attributes
    ----------
    trajectory, frame : (n_samples,) int
    x, y : (n_samples,) float
        Where the sample is measured, px.
    intensity : (n_samples,) float
        Counts above background, on the aperture's scale. NaN until measured.
    variance : (n_samples,) float
        The variance that the intensity would have if the focus were dark, counts². NaN if unknown.
    within : (n_samples,) bool
        Whether the sample lies between the trajectory's first and last frame.
    located : (n_samples,) bool
        Whether the position is known, because the focus was detected or does not move.
    """

    COLUMNS = ("trajectory", "frame", "x", "y", "intensity", "variance", "within", "located")

    trajectory: IntArray
    frame: IntArray
    x: FloatArray
    y: FloatArray
    intensity: FloatArray
    variance: FloatArray
    within: BoolArray
    located: BoolArray

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def offsets(self) -> IntArray:  # type: ignore[override]
        """(n_traces + 1,) the first row of each trace, and lastly the number of rows."""
        return run_offsets(self.trajectory)

    @property
    def ids(self) -> IntArray:
        """(n_traces,) the `trajectory` of each trace."""
        return self.trajectory[self.offsets[:-1]].astype(np.int64)

    def series_of(self, rows: IntArray) -> IntArray:
        """``series_index[rows]``, without allocating `series_index` for every sample."""
        return np.searchsorted(self.offsets, rows, "right") - 1

    def take(self, rows: IntArray | BoolArray | slice, **other_fields: Any) -> Self:
        """Keep these rows. A mask that keeps them all copies nothing."""
        keeps_all = isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all()
        return self if keeps_all and not other_fields else super().take(rows, **other_fields)

    def take_in_place(self, kept: BoolArray) -> Self:
        """As `take`, but reusing the memory of these traces, which must not be read again."""
        count, columns = np.count_nonzero(kept), {}
        for name in self.COLUMNS:
            columns[name] = getattr(self, name)[:count]
            columns[name][:] = getattr(self, name)[kept]
        return replace(self, **columns)


def _int32_if_possible(integers: IntArray) -> IntArray:
    """Convert to int32 if every value fits."""
    limits = np.iinfo(np.int32)
    fits = limits.min <= integers.min(initial=0) and integers.max(initial=0) <= limits.max
    return integers.astype(np.int32, copy=False) if fits else integers


def trace_blocks(offsets: IntArray, size: int | None = None) -> Iterator[tuple[slice, slice]]:
    """Split traces into blocks of about `size` samples, without cutting any trace.

    Parameters
    ----------
    offsets : (n_traces + 1,) int
        As in `Ragged`.
    size : int, optional
        By default `_BLOCK_SAMPLES`.

    Yields
    ------
    traces, rows : slice
        The traces of one block, and their rows.
    """
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], size or _BLOCK_SAMPLES))
    for first, stop in pairwise(np.union1d(cuts, len(offsets) - 1).tolist()):
        yield slice(first, stop), slice(int(offsets[first]), int(offsets[stop]))


def values_of(column: pd.Series, wide: type) -> npt.NDArray[Any]:
    """A column as an array of type `wide`. One that is already its 32-bit form is not copied."""
    is_narrow = column.dtype == np.dtype(f"{np.dtype(wide).kind}4")
    return column.to_numpy() if is_narrow else column.to_numpy(wide)


def traces_from_tracks(tracks: pd.DataFrame) -> Traces:
    """Traces with one sample for each row of sorted `tracks`, and the table's own intensities."""
    all_true = np.ones(len(tracks), bool)
    unknown = np.broadcast_to(np.nan, len(tracks))
    x, y, intensity = (
        values_of(tracks[name], float) if name in tracks else unknown
        for name in ("x", "y", "spot_intensity")
    )
    ids, frames = (values_of(tracks[name], np.int64) for name in ("trajectory", "frame"))
    return Traces(ids, frames, x, y, intensity, unknown, all_true, all_true)


def traces_along_paths(paths: FloatArray, ids: IntArray) -> Traces:
    """Unmeasured traces with a sample in every frame.

    Parameters
    ----------
    paths : (n_frames, n_traces, 2) float
        x and y, px.
    ids : (n_traces,) int
        The `trajectory` of each.
    """
    order = np.argsort(ids)
    x, y = (each[order].ravel().astype(np.float32, copy=False) for each in paths.T)
    frame = np.tile(np.arange(len(paths), dtype=np.int32), len(ids))
    all_true = np.ones(len(x), bool)
    unknown = np.broadcast_to(np.nan, len(x))
    trajectory = np.repeat(_int32_if_possible(ids[order]), len(paths))
    return Traces(trajectory, frame, x, y, unknown, unknown, all_true, all_true)


def merge_traces(first: Traces, second: Traces) -> Traces:
    """Merge two sets of unmeasured traces that share no trajectory, in the dtypes of `first`."""
    ids = np.append(first.ids, second.ids)
    order = np.argsort(ids)
    lengths = np.append(first.lengths, second.lengths)[order]
    is_first = np.repeat(order < first.n_series, lengths)

    def merged(name: str) -> npt.NDArray[Any]:
        values = np.empty(len(is_first), getattr(first, name).dtype)
        values[is_first], values[~is_first] = getattr(first, name), getattr(second, name)
        return values

    frame, x, y, within, located = map(merged, ("frame", "x", "y", "within", "located"))
    trajectory = np.repeat(_int32_if_possible(ids[order]), lengths)
    unknown = np.broadcast_to(np.nan, len(x))
    return Traces(trajectory, frame, x, y, unknown, unknown, within, located)


def with_gaps_and_tails(tracked: Traces, stop: int) -> Traces:
    """Make unmeasured traces that also sample each gap, and `TAIL_FRAMES` past each end.

    Positions in a gap are interpolated linearly. No sample lies at or after frame `stop`.
    """
    last = tracked.offsets[1:] - 1
    following = np.roll(tracked.frame, -1)
    following[last] = stop
    repeats = np.minimum(following - tracked.frame, TAIL_FRAMES + 1)
    row = np.repeat(np.arange(len(tracked)), repeats)
    frames_since = concatenated_ranges(0, repeats)

    xy = np.column_stack([tracked.x, tracked.y])
    velocity = (np.roll(xy, -1, axis=0) - xy) / (following - tracked.frame)[:, None]
    positions = xy[row] + velocity[row] * frames_since[:, None]
    still, final_position = _final_positions(xy, tracked.offsets)
    series_index = tracked.series_index[row]
    in_tail = (row == last[series_index]) & (frames_since > 0)
    positions[in_tail] = final_position[series_index[in_tail]]
    x, y = positions.T
    frame, located = tracked.frame[row] + frames_since, (frames_since == 0) | still[series_index]
    unknown = np.full(len(x), np.nan)
    return Traces(tracked.trajectory[row], frame, x, y, unknown, unknown, ~in_tail, located)


def trim_to_first_detection(traces: Traces, kept: BoolArray) -> BoolArray:
    """Clear the (n_samples,) mask `kept` before each trace's first kept, located sample."""
    kept = kept.copy()
    for _, rows in trace_blocks(traces.offsets):
        part = traces.take(rows)
        n_detected = np.cumsum(kept[rows] & part.located & part.within)
        kept[rows] &= n_detected > part.repeat(np.append(0, n_detected)[part.offsets[:-1]])
    return kept


def _final_positions(xy: FloatArray, offsets: IntArray) -> tuple[BoolArray, FloatArray]:
    """Whether each trajectory ends at rest, and its (n_traces, 2) final position in px."""
    rows = offsets[1:, None] - 1 - np.arange(_REST_WINDOW_FRAMES)
    ends = np.where((rows >= offsets[:-1, None])[..., None], xy[np.maximum(rows, 0)], np.nan)
    # Medians, since the last spot is often lit for part of its frame and poorly placed.
    centre = np.nanmedian(ends, axis=1)
    scatter = np.nanmedian(np.linalg.norm(ends - centre[:, None], axis=2), axis=1)
    length = np.minimum(np.diff(offsets), _REST_WINDOW_FRAMES)
    still = scatter < _MAX_REST_SCATTER * (length - 1) / (_REST_WINDOW_FRAMES - 1)
    still &= length >= _MIN_REST_FRAMES
    return still, np.where(still[:, None], centre, ends[:, 0])
