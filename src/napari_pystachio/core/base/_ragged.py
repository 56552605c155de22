"""Ragged arrays: tracks or traces of unequal length, stored end to end with offsets.

The functions split a table that is sorted by trajectory into blocks, or subsample it, so that
working memory does not grow with its length.
"""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import numpy.typing as npt
import pandas as pd

from ._arrays import BoolArray, FloatArray, IntArray

BLOCK_ROWS = 250_000  # rows processed at once, for working arrays of some tens of MB
SAMPLE_ROWS = 400_000  # rows in a subsample, enough to estimate a mean step to well under 1 %
MAX_RUN_ROWS = 2000  # consecutive rows of one trajectory that are sampled together


class Ragged:
    """Tracks or traces of unequal length, laid end to end in flat columns.

    This is the base of every such container. A subclass is a dataclass with a field for each
    column, named in `COLUMNS`. It gives `offsets` as a field, or as a cached property made by
    `run_offsets` from a column of labels.

    Attributes
    ----------
    offsets : (n_series + 1,) int
        Series i is the rows from ``offsets[i]`` up to ``offsets[i + 1]``.
    """

    COLUMNS: ClassVar[tuple[str, ...]] = ()
    offsets: IntArray

    @property
    def n_series(self) -> int:
        """The number of tracks or traces."""
        return len(self.offsets) - 1

    @property
    def lengths(self) -> IntArray:
        """(n_series,) the number of rows in each series."""
        return np.diff(self.offsets)

    @cached_property
    def series_index(self) -> IntArray:
        """(n_rows,) int32, the series to which each row belongs, counted from 0."""
        return self.repeat(np.arange(self.n_series, dtype=np.int32))

    @cached_property
    def is_first(self) -> BoolArray:
        """(n_rows,) whether each row is the first of its series."""
        first = np.zeros(self.offsets[-1], bool)
        first[self.offsets[:-1][self.lengths > 0]] = True
        return first

    def rows(self, series: int) -> slice:
        """The rows of one series."""
        return slice(self.offsets[series], self.offsets[series + 1])

    def repeat(self, per_series: npt.ArrayLike) -> npt.NDArray[Any]:
        """Expand (n_series, ...) values to (n_rows, ...)."""
        return np.repeat(per_series, self.lengths, axis=0)

    def sum(self, per_row: npt.ArrayLike) -> FloatArray:
        """Sum (n_rows,) values within each series, which gives (n_series,)."""
        sums, filled = np.zeros(self.n_series), self.lengths > 0
        sums[filled] = np.add.reduceat(np.asarray(per_row), self.offsets[:-1][filled], dtype=float)
        return sums

    def take(self, rows: IntArray | BoolArray | slice, **other_fields: Any) -> Self:
        """Keep these rows of every column. Where `offsets` is a field, give the new ones."""
        columns = {name: getattr(self, name)[rows] for name in self.COLUMNS}
        return replace(self, **columns | other_fields)  # type: ignore[type-var]


def run_offsets(labels: npt.NDArray[Any]) -> IntArray:
    """Find the runs of equal values in (n_rows,) `labels`.

    Returns
    -------
    (n_runs + 1,) int
        The first row of each run, followed by the number of rows.
    """
    changes = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    return np.concatenate([[0], changes, [len(labels)]]) if len(labels) else np.zeros(1, np.int64)


def track_blocks(offsets: IntArray, size: int | None = None) -> list[slice]:
    """Split rows into blocks of whole trajectories.

    Parameters
    ----------
    offsets : (n_tracks + 1,) int
        As from `run_offsets`.
    size : int, optional
        The approximate number of rows in a block; `BLOCK_ROWS` by default.

    Returns
    -------
    list of slice
        The rows of each block. An empty table gives one empty block.
    """
    firsts = np.unique(offsets[:-1] // (size or BLOCK_ROWS), return_index=True)[1]
    return [slice(*ends) for ends in pairwise([0, *offsets[firsts[1:]], offsets[-1]])]


def sampled_runs(starts: IntArray, stops: IntArray) -> tuple[IntArray, IntArray]:
    """Subsample ranges of rows to at most `SAMPLE_ROWS` rows, with a fixed seed.

    Ranges that hold more in total are cut into runs of at most `MAX_RUN_ROWS`, which are drawn
    at random without replacement. Otherwise they are returned unchanged.

    Parameters
    ----------
    starts, stops : (n_ranges,) int

    Returns
    -------
    starts, stops : (n_runs,) int
        In their original order.
    """
    lengths = stops - starts
    if lengths.sum() <= SAMPLE_ROWS:
        return starts, stops
    runs = -(-lengths // MAX_RUN_ROWS)
    track = np.repeat(np.arange(len(runs)), runs)
    number = np.arange(len(track)) - (runs.cumsum() - runs)[track]
    starts, stops = (
        starts[track] + n * lengths[track] // runs[track] for n in (number, number + 1)
    )
    order = np.random.default_rng(0).permutation(len(starts))
    drawn = np.sort(order[(stops - starts)[order].cumsum() <= SAMPLE_ROWS])
    return starts[drawn], stops[drawn]


def concatenated_ranges(starts: IntArray | int, stops: IntArray) -> IntArray:
    """Concatenate ``arange(start, stop)`` over (n_ranges,) `starts` and `stops`."""
    sizes: IntArray = stops - starts
    return np.arange(sizes.sum()) + np.repeat(stops - sizes.cumsum(), sizes)


def subsample_tracks(tracks: pd.DataFrame) -> pd.DataFrame:
    """Subsample a table sorted by trajectory with `sampled_runs`. A short one is kept whole."""
    if len(tracks) <= SAMPLE_ROWS:
        return tracks
    offsets = run_offsets(tracks["trajectory"].to_numpy())
    return tracks.iloc[concatenated_ranges(*sampled_runs(offsets[:-1], offsets[1:]))]
