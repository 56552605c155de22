"""Trajectories for the diffusion step: the checked table, its arrays in µm, and sums over steps.

A large table is never converted whole. It is read in blocks, or as a random sample.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import pandas as pd

from ..base import (
    BoolArray,
    FloatArray,
    InputError,
    IntArray,
    Ragged,
    concatenated_ranges,
    position_columns,
    run_offsets,
    sampled_runs,
    track_blocks,
)
from ..imaging import Source
from ..native import kernel
from ..stats import resampling_groups
from ..tracking import numeric_column
from ._nearest_spots import NearestSpots

# The columns of `step_sums`.
STEPS, FRAMES, SQUARES, PAIRS, PRODUCTS = range(5)
_INCOMPLETE = "Some rows of the trajectories lack a number, a whole frame, x or y. Remove them."


@dataclass(frozen=True, eq=False)
class TrackPositions(Ragged):
    """Some rows of a trajectory table as arrays, sorted by track and frame.

    Attributes
    ----------
    track : (n_spots,) int
        A non-negative label, in rising order.
    frame : (n_spots,) int
        By the camera's clock, so that differences are times.
    xy : (n_spots, n_axes) float
        In µm.
    table_rows : (n_spots,) int
        Each spot's position in the table.
    group : (n_spots,) int
        Bootstrap groups, whose steps are (nearly) independent of each other.
    last_frame : int
        That of the whole table.
    """

    COLUMNS = ("track", "frame", "xy", "table_rows", "group")

    track: IntArray
    frame: IntArray
    xy: FloatArray
    table_rows: IntArray
    group: IntArray
    last_frame: int

    @cached_property
    def offsets(self) -> IntArray:  # type: ignore[override]
        return run_offsets(self.track)

    def at_least(self, min_spots: int) -> "TrackPositions":
        """Keep the tracks that have at least `min_spots`."""
        enough = self.repeat(self.lengths >= min_spots)
        return self if enough.all() else self.take(enough)

    def interleaved(self, period: int) -> "TrackPositions":
        """Split each track into `period` tracks, whose spots are `period` frames apart."""
        if period == 1:
            return self
        track = self.track * period + self.frame % period
        return replace(self, track=track).take(np.argsort(track, kind="stable"))

    @cached_property
    def squares(self) -> FloatArray:
        """(n_spots − 1,) the squared distance in µm² to the next row, even in another track."""
        moves = np.diff(self.xy, axis=0)
        return np.einsum("ij,ij->i", moves, moves)


def step_sums(positions: TrackPositions, label: IntArray) -> FloatArray:
    """The sufficient statistics of the covariance estimator, summed by label.

    Parameters
    ----------
    positions : TrackPositions
    label : (n_spots,) int
        The track or group to which each spot's step is added.

    Returns
    -------
    (n_labels, 5) float
        The number of STEPS, the FRAMES that they span, their SQUARES, the number of PAIRS of
        consecutive steps, and those pairs' PRODUCTS. Squares and products are in µm² per axis.
    """
    joined = np.diff(positions.track, append=-1) == 0
    moves = np.diff(positions.xy, axis=0, append=positions.xy[-1:])
    of_steps, of_pairs = joined.astype(float), (joined & np.roll(joined, -1)).astype(float)
    columns = (
        of_steps,
        of_steps * np.diff(positions.frame, append=0),
        of_steps * np.einsum("ij,ij->i", moves, moves) / moves.shape[1],
        of_pairs,
        of_pairs * np.einsum("ij,ij->i", moves, np.roll(moves, -1, axis=0)) / moves.shape[1],
    )
    return np.column_stack([np.bincount(label, column) for column in columns]).astype(float)


def lag_sums(
    positions: TrackPositions, label: IntArray, shape: tuple[int, int]
) -> tuple[FloatArray, FloatArray]:
    """The number of pairs of spots at each lag, and the sum of their squared distances in µm².

    Both have the `shape` (n_labels, n_lags), with lags from 1 frame. `label` is (n_spots,).
    """
    pairs, squares = np.zeros((2, *shape))
    _add_lags(positions.track, positions.frame, positions.xy, label, pairs, squares)
    return pairs, squares


@kernel
def _add_lags(
    track: IntArray,
    frame: IntArray,
    xy: FloatArray,
    label: IntArray,
    pairs: FloatArray,
    squares: FloatArray,
) -> None:
    for t in range(len(track)):
        for later in range(t + 1, len(track)):
            lag = frame[later] - frame[t] - 1
            if track[later] != track[t] or lag >= pairs.shape[1]:
                break
            dx, dy = xy[later, 0] - xy[t, 0], xy[later, 1] - xy[t, 1]
            pairs[label[t], lag] += 1
            squares[label[t], lag] += dx * dx + dy * dy


@dataclass(frozen=True, eq=False)
class TrajectoryTable(Ragged):
    """A table of trajectories, from which `TrackPositions` are read and checked on demand.

    Attributes
    ----------
    table : DataFrame
        Sorted by trajectory and frame, with positions in px.
    offsets : (n_tracks + 1,) int
        The first row of each trajectory, followed by the number of rows.
    source : Source
        Gives the calibration, and receives progress.
    clock : callable
        From frame numbers to the camera's time in frames.
    """

    table: pd.DataFrame
    offsets: IntArray
    source: Source
    clock: Callable[[IntArray], IntArray]

    @classmethod
    def of(
        cls, table: pd.DataFrame, source: Source, clock: Callable[[IntArray], IntArray] = np.asarray
    ) -> Self:
        """Wrap a table. It is copied only if it has to be sorted."""
        if table["trajectory"].isna().any():
            raise InputError(_INCOMPLETE)
        ids, frames = table["trajectory"], numeric_column(table, "frame")
        offsets = run_offsets(ids.to_numpy())
        backward = np.flatnonzero(frames[1:] < frames[:-1]) + 1
        if not (ids.is_monotonic_increasing and np.isin(backward, offsets).all()):
            table = table.iloc[np.lexsort((frames, pd.factorize(ids, sort=True)[0]))]
            offsets = run_offsets(table["trajectory"].to_numpy())
        return cls(table, offsets, source, clock)

    def first_values(self, column: str) -> npt.NDArray[Any]:
        """(n_tracks,) the value of `column` at each trajectory's first spot."""
        return self.table[column].iloc[self.offsets[:-1]].to_numpy()

    def blocks(self, stage: str, size: int | None = None) -> Iterator[TrackPositions]:
        """Whole trajectories, about `size` rows at a time, with progress reported as `stage`."""
        blocks = track_blocks(self.offsets, size)
        for done, block in enumerate(blocks):
            self.source.progress.update(stage, done, len(blocks))
            if len(blocks) == 1 and len(self.sample.track) == len(self.table):
                yield self.sample
            else:
                first, stop = np.searchsorted(self.offsets, [block.start, block.stop])
                yield self._positions(self.offsets[first:stop], self.offsets[first + 1 : stop + 1])

    @cached_property
    def sample(self) -> TrackPositions:
        """All rows, or a random sample of a large table, for the pooled estimates."""
        return self.sample_of_longer(1)

    def sample_of_longer(self, min_spots: int) -> TrackPositions:
        """Like `sample`, of the trajectories that have at least `min_spots`."""
        long = np.flatnonzero(self.lengths >= min_spots)
        return self._positions(*sampled_runs(self.offsets[long], self.offsets[long + 1]))

    def has_neighbour(self, positions: TrackPositions, radius: float) -> BoolArray:
        """(n_spots,) whether another spot of the table is within `radius` µm in the same frame."""
        return np.isfinite(self.neighbour_distances(positions, radius))

    def neighbour_distances(self, positions: TrackPositions, radius: float) -> FloatArray:
        """(n_spots,) the distance in µm to the nearest such spot, or infinity if there is none."""
        nearest = np.full(len(positions.frame), np.inf)
        for block in self.blocks("Measuring diffusion"):
            own_rows = positions.table_rows - block.table_rows[:1].sum()
            spots = NearestSpots(block.frame, block.xy, radius)
            nearest = np.minimum(nearest, spots.nearest(positions.frame, positions.xy, own_rows)[1])
        return nearest

    def _positions(self, starts: IntArray, stops: IntArray) -> TrackPositions:
        """Read and check these ranges of rows, each as one track."""
        track = np.repeat(np.arange(len(starts)), stops - starts)
        rows = concatenated_ranges(starts, stops)
        names = "frame", *position_columns(self.table)
        number, x, y = (numeric_column(self.table, name, rows) for name in names)
        if not np.isfinite(number + x + y).all() or (number != np.rint(number)).any():
            raise InputError(_INCOMPLETE)
        frame = self.clock(number.astype(np.int64))
        if (repeated := (np.diff(track) == 0) & (np.diff(frame) <= 0)).any():
            twice = repeated.argmax()
            raise InputError(
                f"Trajectory {self.table['trajectory'].iloc[rows[twice]]} has two spots in frame "
                f"{number[twice]:.0f}. Give each branch, movie or channel its own trajectory "
                "numbers."
            )
        owner = np.searchsorted(self.offsets, starts, "right")[track] - 1
        xy = np.column_stack([x, y]) * self.source.calibration.pixel_size
        return TrackPositions(
            track, frame, xy, rows, resampling_groups(self.lengths, owner, rows), self._last_frame
        )

    @cached_property
    def _last_frame(self) -> int:
        lasts = np.nan_to_num(numeric_column(self.table, "frame", self.offsets[1:] - 1))
        return int(self.clock(lasts.astype(np.int64)).max()) if len(lasts) else 0
