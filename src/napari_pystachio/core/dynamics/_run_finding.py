"""Finding the directed runs in trajectories.

For n steps of pure diffusion in two dimensions, the straightness

    s = |Σ Δr|² / (n Σ |Δr|²)

exceeds a given value with the probability (1 − s)^(n − 1), whatever D is. Minus its logarithm is
the score of a stretch of steps. Consecutive steps with the correlation ρ inflate the variance of
their sum by 1 + 2ρ, and the score is divided by that. Motion blur makes ρ positive, and
localization error makes it negative, so it is learnt from the steps outside any possible run.

Dynamic programming finds the stretches with the greatest total score, less a penalty for each.
They are chained into runs, whose ends are then placed where the speed falls to half.
See docs/methods/transport.md.
"""

from dataclasses import dataclass

import numpy as np

from ..base import BoolArray, FloatArray, IntArray, run_offsets
from ..native import kernel
from ..stats import median
from ..tracking import ComplexArray

_MAX_INFLATION = 1.5  # that of diffusion blurred over the whole frame
_MIN_INFLATION = 0.6  # a still spot's is 0, but two steps must not make a run
_INFLATION_MARGIN = 0.5  # added, as some molecules diffuse more than the average
_STRETCH_PENALTY = 8.0  # in score: diffusion exceeds it once in some thousands of steps
_MAX_STRAIGHTNESS = 0.98  # so that two steps cannot exceed the penalty by chance
_MIN_SQUARE = 1e-12  # px², for spots that never move
_MAX_STRETCH_STEPS = 100  # limits the search; a run may chain many stretches
_MAX_SHIFT = 4  # steps by which noise may misplace the end of a stretch
_HEADING_STEPS = 10  # at each end of a stretch, which give its velocity there
_PAUSE_Z_SCORE = 2.0  # by which progress must fall short of half speed to be a pause


@dataclass(frozen=True, eq=False)
class _Paths:
    """Cumulative sums of all the steps, so that any stretch of them is a difference.

    Attributes
    ----------
    position : (n_steps + 1,) complex
    time, square : (n_steps + 1,) float
        The sums of the durations, and of |step|² / duration.
    first, stop : (n_steps,) int
        The range of the steps of each step's trajectory.
    """

    position: ComplexArray
    time: FloatArray
    square: FloatArray
    first: IntArray
    stop: IntArray

    def velocity(self, starts: IntArray, stops: IntArray) -> ComplexArray:
        moved = self.position[stops] - self.position[starts]
        return moved / (self.time[stops] - self.time[starts])

    def end_velocities(
        self, starts: IntArray, stops: IntArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """At the beginning and at the end of each stretch."""
        n = np.minimum(stops - starts, _HEADING_STEPS)
        return self.velocity(starts, starts + n), self.velocity(stops - n, stops)

    def lead(self, starts: IntArray, stops: IntArray, velocity: ComplexArray) -> FloatArray:
        """How far the steps get ahead of something at half the `velocity`, in px along it."""
        moved = self.position[stops] - self.position[starts]
        along = (moved * np.exp(-1j * np.angle(velocity))).real
        return along - abs(velocity) / 2 * (self.time[stops] - self.time[starts])

    def straight_stretches(self, inflation: float) -> tuple[IntArray, IntArray]:
        """The (n_stretches,) first steps and stops that the dynamic programme chooses."""
        best, begun = np.zeros(len(self.time)), np.full(len(self.time), -1)
        x, y = self.position.real.copy(), self.position.imag.copy()
        _find_stretches(x, y, self.time, self.square, self.first, best, begun, inflation)
        latest_stop = np.maximum.accumulate(np.arange(len(begun)) * (begun >= 0))
        stop, found = latest_stop[-1], []
        while stop:
            found.append(stop)
            stop = latest_stop[begun[stop]]
        stops = np.array(found[::-1], int)
        return begun[stops], stops


def label_runs(steps: ComplexArray, spans: FloatArray, owners: IntArray) -> tuple[IntArray, int]:
    """Find the runs: chains of straight stretches, which end at a pause or a turn of 90° or more.

    Parameters
    ----------
    steps : (n_steps,) complex
        x + iy in px, sorted by track and time.
    spans : (n_steps,) float
        Their durations, in frames.
    owners : (n_steps,) int
        Their tracks.

    Returns
    -------
    runs : (n_steps,) int
        Each step's run, counted from 0, or -1.
    min_steps : int
        The steps that a run of typical straightness needs in order to be detected.
    """
    position, time, square = (
        np.append(0.0, values.cumsum()) for values in (steps, spans, abs(steps) ** 2 / spans)
    )
    offsets = run_offsets(owners)
    first, stop = (ends.repeat(np.diff(offsets)) for ends in (offsets[:-1], offsets[1:]))
    paths, inflation = _Paths(position, time, square, first, stop), _MIN_INFLATION
    starts, stops = paths.straight_stretches(inflation)
    if len(starts):
        inflation = _inflation(steps, owners, _labels(starts, stops, len(steps)) < 0)
    if inflation > _MIN_INFLATION:
        starts, stops = paths.straight_stretches(inflation)
    if not len(starts):
        return np.full(len(steps), -1), _min_steps(_MAX_STRAIGHTNESS, inflation)

    mean_square = (square[stops] - square[starts]) / (time[stops] - time[starts])
    directed = abs(paths.velocity(starts, stops)) ** 2
    step_error = np.sqrt(max(median(mean_square - directed), 0) / 2)
    # A still spot's errors can line up for a few steps, but do not take it far.
    distance = abs(position[stops] - position[starts])
    goes_far = distance >= min(np.sqrt(2 * _STRETCH_PENALTY) * step_error, distance.max())
    starts, stops = starts[goes_far], stops[goes_far]
    starts, stops = _with_exact_ends(paths, *_chained(paths, starts, stops, step_error))
    straightness = min(median(directed / mean_square), _MAX_STRAIGHTNESS)
    return _labels(starts, stops, len(steps)), _min_steps(straightness, inflation)


def _min_steps(straightness: float, inflation: float) -> int:
    return int(np.ceil(1 - _STRETCH_PENALTY * inflation / np.log1p(-straightness)))


def _labels(starts: IntArray, stops: IntArray, n_steps: int) -> IntArray:
    """(n_steps,) the sorted stretch that holds each step, or -1."""
    latest = np.searchsorted(starts, np.arange(n_steps), "right") - 1
    return np.where(np.arange(n_steps) < stops[latest], latest, -1)


def _inflation(steps: ComplexArray, owners: IntArray, outside: BoolArray) -> float:
    """1 + 2ρ of the steps `outside` the runs. The largest steps, which matter most, weigh most."""
    pairs = np.flatnonzero(outside[1:] & outside[:-1] & (owners[1:] == owners[:-1]))
    earlier, later = steps[pairs], steps[pairs + 1]
    squares = (abs(earlier) ** 2 + abs(later) ** 2).sum()
    if not squares:
        return _MAX_INFLATION
    correlation = 2 * (earlier * later.conj()).real.sum() / squares
    return float(np.clip(1 + 2 * correlation + _INFLATION_MARGIN, _MIN_INFLATION, _MAX_INFLATION))


def _chained(
    paths: _Paths, starts: IntArray, stops: IntArray, step_error: float
) -> tuple[IntArray, IntArray]:
    """Join consecutive stretches, unless the cargo turns or measurably pauses between them."""
    velocity = paths.velocity(starts, stops)
    gaps, across = (stops[:-1], starts[1:]), (velocity[1:] + velocity[:-1]) / 2
    goes_on = (starts[1:] < paths.stop[starts[:-1]]) & (starts[1:] - stops[:-1] <= _MAX_SHIFT)
    goes_on &= (velocity[1:] * velocity[:-1].conj()).real > 0
    goes_on &= paths.lead(*gaps, across) >= -_PAUSE_Z_SCORE * step_error
    return starts[np.append(True, ~goes_on)], stops[np.append(~goes_on, True)]


def _with_exact_ends(paths: _Paths, starts: IntArray, stops: IntArray) -> tuple[IntArray, IntArray]:
    """Move each end to the likeliest change between rest and the run's velocity.

    The score of straightness hardly changes if a slow run takes in a few steps of a pause.
    """
    shifts = np.arange(-_MAX_SHIFT, _MAX_SHIFT + 1)[:, None]
    opening, closing = paths.end_velocities(starts, stops)
    middle, runs = (starts + stops) // 2, np.arange(len(starts))
    earliest = np.maximum(paths.first[starts], np.append(0, stops[:-1]))
    options = np.clip(starts + shifts, earliest, middle - 1)
    starts = options[paths.lead(options, middle, opening).argmax(axis=0), runs]
    latest = np.minimum(paths.stop[starts], np.append(starts[1:], len(paths.stop)))
    options = np.clip(stops + shifts, middle + 1, latest)
    return starts, options[paths.lead(middle, options, closing).argmax(axis=0), runs]


@kernel
def _find_stretches(
    x: FloatArray,
    y: FloatArray,
    times: FloatArray,
    squares: FloatArray,
    firsts: IntArray,
    best: FloatArray,
    begun: IntArray,
    inflation: float,
) -> None:
    """The dynamic programme, on cumulative sums of the steps.

    `best[k]` becomes the greatest total score of the first k steps, and `begun[k]` the start of
    the stretch that ends there, if one does.
    """
    for stop in range(1, len(best)):
        best[stop] = best[stop - 1]
        # The logarithm lies below its tangent at the last u = 1 / (1 - s) for which it was taken.
        # That bound spares most logarithms.
        slope, intercept = 1.0, -1.0
        for start in range(max(firsts[stop - 1], stop - _MAX_STRETCH_STEPS, 0), stop - 1):
            dx, dy, weight = x[stop] - x[start], y[stop] - y[start], stop - start - 1
            max_square = (times[stop] - times[start]) * (squares[stop] - squares[start])
            max_square += _MIN_SQUARE
            rest = max(max_square - dx * dx - dy * dy, (1 - _MAX_STRAIGHTNESS) * max_square)
            needed = (best[stop] - best[start] + _STRETCH_PENALTY) * inflation
            if weight * slope * max_square > (needed - weight * intercept) * rest:
                slope = rest / max_square
                intercept = -np.log(slope) - 1
                gain = weight * (intercept + 1) - needed
                if gain > 0:
                    best[stop], begun[stop] = best[stop] + gain / inflation, start
