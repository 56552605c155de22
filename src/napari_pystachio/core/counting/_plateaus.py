"""Segment intensity traces into plateaus, without a model of bleaching.

Plateaus minimize χ² + (2 ln n + 4) × steps for a trace of n frames, exactly, by optimal
partitioning with functional pruning (Maidstone et al. 2017).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..base import BoolArray, FloatArray, IntArray, Progress, map_brief_tasks
from ..native import inner_kernel, kernel
from ._trace_noise import TraceNoise
from .foci._traces import trace_blocks

MIN_PLATEAU_FRAMES = 3  # frames in a level: the outer two may hold part of a step

_MIN_PENALTY = 4  # χ² for a step, beyond Schwarz's 2 ln n: brief traces need it
_FRAMES_PER_TASK = 8000  # a few milliseconds of work, which repays handing it to a thread

# The columns of a candidate start of the last plateau. Its level must lie from _LOW to
# _HIGH to beat later starts, and outside _BEATEN_LOW to _BEATEN_HIGH to beat an earlier one.
_START, _COST, _WEIGHT, _MEAN, _LOW, _HIGH, _BEATEN_LOW, _BEATEN_HIGH = range(8)


@dataclass(frozen=True, eq=False)
class Plateaus:
    """Stretches of constant intensity, in the order of the rows.

    Attributes
    ----------
    start, length : (n_plateaus,) int
        The first row and the number of rows.
    level, variance : (n_plateaus,) float
        The mean intensity in counts, and the variance of that mean.
    """

    start: IntArray
    length: IntArray
    level: FloatArray
    variance: FloatArray

    @property
    def fitted(self) -> FloatArray:
        """(n_rows,) the level of each frame."""
        return np.repeat(self.level, self.length)

    def within(self, rows: slice) -> "Plateaus":
        """The plateaus in `rows`, which are whole traces, with starts counted from the first."""
        own = slice(*np.searchsorted(self.start, [rows.start, rows.stop]))
        start = self.start[own] - rows.start
        return Plateaus(start, self.length[own], self.level[own], self.variance[own])


def find_plateaus(
    intensity: FloatArray,
    offsets: IntArray,
    noise: TraceNoise,
    progress: Progress,
    located: BoolArray | None = None,
    background_ratio: FloatArray | float = 1.0,
    threads: int = 1,
) -> Plateaus:
    """Segment each trace into plateaus by penalized weighted least squares.

    Parameters
    ----------
    intensity : (n_rows,) float
        Traces laid end to end, in counts.
    offsets : (n_traces + 1,) int
        The first row of each trace, and lastly `n_rows`.
    noise : TraceNoise
    located : (n_rows,) bool, optional
        The frames in which the focus's position is known, which are preferred for the levels.
    background_ratio : (n_rows,) float or float
        The background's variance, relative to its median.
    threads : int
        The results do not depend on it.
    """
    background_ratio = np.broadcast_to(background_ratio, intensity.shape)
    parts = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))]
    for some, rows in trace_blocks(offsets):
        progress.update("Fitting steps", rows.start, len(intensity))
        values = intensity[rows].astype(float)
        weights = 1 / noise.variance(values, background_ratio[rows].astype(float))
        edges = offsets[some.start : some.stop + 1].astype(np.int64) - rows.start
        starts = _plateau_starts(values, weights, edges, threads)
        inner = _interior_frames(starts, None if located is None else located[rows])
        start = np.flatnonzero(starts)
        count = np.add.reduceat(inner, start, dtype=float)
        parts.append((rows.start + start, np.add.reduceat(values * inner, start) / count, count))
    start, level, count = map(np.concatenate, zip(*parts, strict=True))
    length = np.diff(start, append=len(intensity))
    return Plateaus(start, length, level, noise.variance(level) / count)


def _plateau_starts(
    values: FloatArray, weights: FloatArray, offsets: IntArray, threads: int
) -> BoolArray:
    """(n_rows,) whether each frame begins a plateau."""
    starts, longest = np.zeros(len(values), bool), np.diff(offsets).max()

    def segment(traces: slice) -> None:
        scratch = np.empty((longest, _BEATEN_HIGH + 1)), np.empty(longest, np.int64)
        _partition_each(values, weights, offsets[traces.start : traces.stop + 1], *scratch, starts)

    map_brief_tasks(segment, [some for some, _ in trace_blocks(offsets, _FRAMES_PER_TASK)], threads)
    return starts


def _interior_frames(starts: BoolArray, located: BoolArray | None) -> BoolArray:
    """Mark the frames that are averaged for their plateau's level."""
    start = np.flatnonzero(starts)
    length = np.diff(start, append=len(starts))
    # A fluorophore bleaches part of the way through a frame, on one side of the step or the other.
    inner = ~(starts | np.roll(starts, -1)) | np.repeat(length < MIN_PLATEAU_FRAMES, length)
    if located is not None:
        inner &= located | np.repeat(~np.logical_or.reduceat(inner & located, start), length)
    return np.asarray(inner)


@kernel
def _partition_each(
    values: FloatArray,
    weights: FloatArray,
    offsets: IntArray,
    candidates: FloatArray,
    last_start: IntArray,
    starts: BoolArray,
) -> None:
    for trace in range(len(offsets) - 1):
        rows = slice(offsets[trace], offsets[trace + 1])
        _optimal_partition(values[rows], weights[rows], candidates, last_start, starts[rows])


@inner_kernel
def _optimal_partition(
    values: FloatArray,
    weights: FloatArray,
    candidates: FloatArray,
    last_start: IntArray,
    starts: BoolArray,
) -> None:
    """Mark in `starts` the partition with least weighted squared error plus a penalty per step.

    A start is dropped once it is the best for no level (Maidstone et al. 2017), which leaves a
    handful of `candidates` however long the plateau.
    """
    length = len(values)
    penalty = 2 * math.log(length) + _MIN_PENALTY
    count, ceiling, beaten_low, beaten_high = 0, 0.0, np.inf, -np.inf
    for now in range(length):
        value, weight = values[now], weights[now]
        candidates[count, _START], candidates[count, _COST] = now, ceiling
        candidates[count, _WEIGHT], candidates[count, _MEAN] = 0.0, value
        candidates[count, _LOW], candidates[count, _HIGH] = -np.inf, np.inf
        candidates[count, _BEATEN_LOW], candidates[count, _BEATEN_HIGH] = beaten_low, beaten_high
        best = 0
        for each in range(count + 1):
            residual = value - candidates[each, _MEAN]
            candidates[each, _WEIGHT] += weight
            candidates[each, _MEAN] += residual * weight / candidates[each, _WEIGHT]
            candidates[each, _COST] += weight * residual * (value - candidates[each, _MEAN])
            best = each if candidates[each, _COST] < candidates[best, _COST] else best
        last_start[now], ceiling = candidates[best, _START], candidates[best, _COST] + penalty
        kept = 0
        for each in range(count + 1):
            reach = math.sqrt(
                max(ceiling - candidates[each, _COST], 0.0) / candidates[each, _WEIGHT]
            )
            low = candidates[each, _LOW] = max(
                candidates[each, _LOW], candidates[each, _MEAN] - reach
            )
            high = candidates[each, _HIGH] = min(
                candidates[each, _HIGH], candidates[each, _MEAN] + reach
            )
            beaten = candidates[each, _BEATEN_LOW] <= low and high <= candidates[each, _BEATEN_HIGH]
            if each == best:
                beaten_low = candidates[each, _MEAN] - reach
                beaten_high = candidates[each, _MEAN] + reach
            elif low >= high or beaten:
                continue
            if kept < each:
                for column in range(_BEATEN_HIGH + 1):
                    candidates[kept, column] = candidates[each, column]
            kept += 1
        count = kept
    while length > 0:
        length = last_start[length - 1]
        starts[length] = True
