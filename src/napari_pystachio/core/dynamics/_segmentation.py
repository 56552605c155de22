"""Change-point segmentation: cutting long trajectories where their motion changes.

Each segment is fractional Brownian motion with one (D, α) of an `FBMGrid`, called its *motion*.
A hidden Markov model gives the probability of a change at each step. Its hidden state is the motion
and the segment's *age*: the steps since it began, up to `_MAX_AGE`. Neighbouring motions form
*families*, which share their transition probabilities. Those are learnt from the recording by
expectation-maximization (EM). See docs/methods/segments.md.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from ..base import BoolArray, Float32Array, FloatArray, IntArray, Progress
from ..native import kernel
from ..stats import UPPER_QUANTILE
from ._diffusion_data import DiffusionData
from ._fractional_brownian import EXPONENTS, MAX_ORDER, FBMGrid, ScaledSteps, fit_fbm_grid

MOTION_TYPES = ("still", "confined", "free", "directed")
MIN_SEGMENTED_SPOTS = 20  # a shorter trajectory shows neither a change nor an exponent
_COLUMNS = [
    "trajectory",
    "segment",
    "first_frame",
    "last_frame",
    "length",
    "diffusion coefficient",
    "anomalous_exponent",
    "kind",
]

_MAX_AGE = 4  # steps since a change that are told apart: more say little of where it is
_FAMILY_SHAPE = (4, 5)  # neighbouring values of D and of α
_EM_ITERATIONS = 20
_PRIOR_SEGMENT_STEPS = 100  # the mean length of a segment, before any data
_PRIOR_SEGMENTS = 1.0  # the weight of the prior, as a pseudocount
_SMOOTHING_SD = 0.45  # grid points, of the counts of segments
_MIN_DENSITY = 1e-25  # relative to a step's largest; avoids underflow in float32
_MAX_TRAINING_SPOTS = 12_000  # enough to learn which motions are common
_BLOCK_SPOTS = 4000  # each takes 10 kB

_MIN_PROBABILITY = 0.5  # of a change, or of being still: more likely than not
_MIN_BAYES_FACTOR = 3.0  # for the two sides of a change point to differ
_CHANGE_TOLERANCE = 3  # steps by which a change point may be misplaced
_STILL_STEPS = 10  # a still molecule moves less than its localization error in so many
_MAX_CONFINED_EXPONENT = 0.7
_MIN_DIRECTED_EXPONENT = 1.3

# Rows of the kernel's `by_motion`: a motion's share of the segments, its share within its family,
# and its probability of continuing for another step.
_SHARE, _WITHIN, _STAY = range(3)
# Planes of `by_family`, each (step, family): the filtered probability; the expected segments that
# begin; the likelihood of all later steps if one does; and the probability that enters by a change.
_FILTERED, _BEGINNING, _ARRIVING, _FLOW = range(4)


@dataclass(frozen=True, eq=False)
class SegmentPrior:
    """Which motions are common in a recording, and how they follow each other.

    Attributes
    ----------
    family : (n_motions,) int
        The family of each motion.
    shares : (n_motions,) float
        The share of the segments that have each motion.
    changes : (n_families, n_families) float
        The probability per step that a segment of the row's family gives way to the column's.
    """

    family: IntArray
    shares: FloatArray
    changes: FloatArray

    @classmethod
    def fit(
        cls,
        grid: FBMGrid,
        moves: FloatArray,
        history: IntArray,
        first: BoolArray,
        progress: Progress,
    ) -> "SegmentPrior":
        """Fit by EM. The arrays are the `xy`, `history` and `first` of `ScaledSteps`."""
        rows, columns = np.indices(grid.shape).reshape(2, -1)
        family = np.unique(
            rows // _FAMILY_SHAPE[0] * len(rows) + columns // _FAMILY_SHAPE[1], return_inverse=True
        )[1]
        uniform = np.full(len(family), 1 / len(family))
        families = np.bincount(family, uniform)
        prior = cls(family, uniform, np.tile(families / _PRIOR_SEGMENT_STEPS, (len(families), 1)))
        densities = _step_densities(grid, moves, history)
        for done in range(_EM_ITERATIONS):
            progress.update("Learning how motion changes", done, _EM_ITERATIONS)
            _, begun, changed, steps = prior.e_step(densities, first)
            begun = scipy.ndimage.gaussian_filter(begun.reshape(grid.shape), _SMOOTHING_SD).ravel()
            shares = (begun + _PRIOR_SEGMENTS * uniform) / (begun.sum() + _PRIOR_SEGMENTS)
            usual = (changed.sum() + _PRIOR_SEGMENTS) / (
                steps.sum() + _PRIOR_SEGMENTS * _PRIOR_SEGMENT_STEPS
            )
            changed = changed + _PRIOR_SEGMENTS * np.bincount(family, shares)
            prior = cls(family, shares, changed / (steps + _PRIOR_SEGMENTS / usual)[:, None])
        return prior

    def e_step(
        self, densities: Float32Array, first: BoolArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """The posterior expectations, given `_step_densities` and the `first` steps of tracks.

        Returns
        -------
        (n_steps,) float
            The probability of a change just before each step.
        (n_motions,) float
            The expected number of segments with each motion.
        (n_families, n_families) float
            The expected number of changes between families.
        (n_families,) float
            The expected number of steps in each family.
        """
        (n_steps, n_ages, n_motions), families = densities.shape, len(self.changes)
        within = self.shares / np.bincount(self.family, self.shares)[self.family]
        stay = 1 - self.changes.sum(axis=1)[self.family]
        by_family = np.zeros((4, n_steps, families))
        scale = np.zeros(n_steps)
        begun = np.zeros(n_motions)
        by_motion = np.array([self.shares, within, stay])
        message = np.zeros((n_ages + 1, n_motions))
        _forward_backward(
            densities, first, self.family, by_motion, self.changes, message, by_family, scale, begun
        )
        filtered, beginning, arriving = by_family[:3]
        filtered *= scale[:, None]
        before = np.roll(filtered, 1, axis=0) * ~first[:, None]
        ending = before * (arriving @ self.changes.T)
        # A segment's steps are the time of its end less that of its beginning.
        times, last = np.arange(n_steps), np.roll(first, -1)
        spent = times @ (ending - beginning) + (times[last] + 1) @ filtered[last]
        return ending.sum(axis=1), begun, self.changes * (before.T @ arriving), spent


def _step_densities(grid: FBMGrid, moves: FloatArray, history: IntArray) -> Float32Array:
    """(n_steps, n_ages, n_motions) the density of each step, scaled to a maximum of 1."""
    densities = np.empty((len(moves), _MAX_AGE + 1, np.prod(grid.shape)), np.float32)
    for age in range(_MAX_AGE + 1):
        densities[:, age] = grid.log_densities(moves, np.minimum(history, age))
    densities -= densities.max(axis=(1, 2), keepdims=True)
    return np.exp(np.maximum(densities, np.log(_MIN_DENSITY), out=densities), out=densities)


@kernel
def _forward_backward(
    densities: Float32Array,
    first: BoolArray,
    family: IntArray,
    by_motion: FloatArray,
    changes: FloatArray,
    message: FloatArray,
    by_family: FloatArray,
    scale: FloatArray,
    begun: FloatArray,
) -> None:
    """The forward-backward recursion, which fills `by_family`, `scale` and `begun`.

    `message` is (n_ages + 1, n_motions) scratch space, with a spare last row.
    """
    n_steps, n_ages, n_motions = densities.shape
    for t in range(n_steps):
        carry, total = 0.0 if first[t] else scale[t - 1], 0.0
        for f in range(len(changes)):
            for g in range(len(changes)):
                by_family[_FLOW, t, g] += carry * by_family[_FILTERED, t - 1, f] * changes[f, g]
        for m in range(n_motions):
            message[n_ages - 2, m] += message[n_ages - 1, m]
            message[n_ages, m] = 0.0
        for age in range(n_ages - 1, 0, -1):
            for m in range(n_motions):
                own = carry * message[age - 1, m] * by_motion[_STAY, m] * densities[t, age, m]
                message[age, m] = own
                message[n_ages, m] += own
        for m in range(n_motions):
            entering = by_family[_FLOW, t, family[m]] * by_motion[_WITHIN, m]
            message[0, m] = (by_motion[_SHARE, m] if first[t] else entering) * densities[t, 0, m]
            by_family[_FILTERED, t, family[m]] += message[n_ages, m] + message[0, m]
            total += message[n_ages, m] + message[0, m]
        scale[t] = 1 / total

    # `message` turns into the likelihood of a step and all later ones, and the flow into that of
    # leaving a family after a step.
    for t in range(n_steps - 1, -1, -1):
        last = t == n_steps - 1 or first[t + 1]
        carry, factor = 0.0 if last else 1.0, scale[t]
        for m in range(n_motions):
            message[n_ages, m] = 1.0 if last else by_family[_FLOW, t + 1, family[m]]
        for age in range(n_ages):
            older = age + (age < n_ages - 1)
            for m in range(n_motions):
                later = carry * by_motion[_STAY, m] * message[older, m] + message[n_ages, m]
                message[age, m] = later * densities[t, age, m] * factor
        for m in range(n_motions):
            entering = by_family[_FLOW, t, family[m]] * by_motion[_WITHIN, m]
            begin = (by_motion[_SHARE, m] if first[t] else entering) * message[0, m]
            begun[m] += begin
            by_family[_BEGINNING, t, family[m]] += begin
            by_family[_ARRIVING, t, family[m]] += by_motion[_WITHIN, m] * message[0, m]
        for f in range(len(changes)):
            leaving = 0.0
            for g in range(len(changes)):
                leaving += changes[f, g] * by_family[_ARRIVING, t, g]
            by_family[_FLOW, t, f] = leaving


def segment_table(data: DiffusionData) -> pd.DataFrame:
    """A row per segment of each long trajectory, with D in µm²/s, α and the type of motion."""
    trajectories = data.trajectories
    sample = trajectories.sample_of_longer(MIN_SEGMENTED_SPOTS)
    if not len(sample.track):
        return pd.DataFrame(columns=_COLUMNS)
    steps, progress = data.steps(sample, None), trajectories.source.progress
    scale = float(steps.squares.mean()) or 1.0
    moves, measurement = ScaledSteps.of(steps.sample(_MAX_TRAINING_SPOTS), scale), data.measurement
    known = measurement.given_variance and measurement.given_variance / scale
    grid = fit_fbm_grid(
        moves, [each / steps.frames_per_step for each in measurement.exposures], known, progress
    )
    prior = SegmentPrior.fit(grid, moves.xy, moves.history, moves.first, progress)
    parts = []
    for block in trajectories.blocks("Cutting into segments", _BLOCK_SPOTS):
        if len((positions := block.at_least(MIN_SEGMENTED_SPOTS)).table_rows):
            moves = ScaledSteps.of(data.steps(positions, None).with_units_of(steps), scale)
            first, segments = _segment(moves, grid, prior)
            last = np.append(first[1:], len(positions.table_rows)) - 1
            parts.append(
                segments.assign(first=positions.table_rows[first], last=positions.table_rows[last])
            )
    table, spots = pd.concat(parts, ignore_index=True), trajectories.table
    table = table.assign(
        trajectory=spots["trajectory"].iloc[table["first"]].to_numpy(),
        first_frame=spots["frame"].iloc[table["first"]].to_numpy(),
        last_frame=spots["frame"].iloc[table["last"]].to_numpy(),
        length=table["last"] - table["first"] + 1,
    )
    table["diffusion coefficient"] = (
        table["scaled_d"] * scale / (steps.frames_per_step * data.frame_time)
    )
    table["segment"] = table.groupby("trajectory").cumcount()
    return table[_COLUMNS]


def _segment(
    moves: ScaledSteps, grid: FBMGrid, prior: SegmentPrior
) -> tuple[IntArray, pd.DataFrame]:
    """The first row of each segment, and its description."""
    xy, history, first = moves.xy, moves.history, moves.first
    starts = _change_points(prior.e_step(_step_densities(grid, xy, history), first)[0], first)
    log_likelihoods = grid.segment_log_likelihoods(xy, history, starts, MAX_ORDER)
    log_prior = np.log(prior.shares)
    kept = _merge_similar(log_likelihoods, log_prior, first[starts])
    probabilities = scipy.special.softmax(
        np.add.reduceat(log_likelihoods, kept) + log_prior, axis=1
    )
    return moves.row[starts[kept]], _describe(grid, probabilities)


def _change_points(changing: FloatArray, first: BoolArray) -> IntArray:
    """The steps that begin a segment: tracks' first steps, and likely changes, chosen greedily."""
    starts = list(np.flatnonzero(first))
    offsets = np.array(sorted(range(-_CHANGE_TOLERANCE, _CHANGE_TOLERANCE + 1), key=abs))
    for begin, end in itertools.pairwise([*starts, len(first)]):
        left = np.pad(changing[begin:end], _CHANGE_TOLERANCE)
        while left.sum() > _MIN_PROBABILITY:
            near = np.convolve(left, np.ones(len(offsets)), "same")
            peaks = left * (near > _MIN_PROBABILITY)
            if peaks.max() <= 0:
                break
            # One change accounts for a chance of 1, taken from the nearest steps.
            around = np.argmax(peaks) + offsets
            left[around] -= np.diff(np.minimum(left[around].cumsum(), 1), prepend=0)
            left[around[0]] = 0
            starts.append(begin + around[0] - _CHANGE_TOLERANCE)
    return np.sort(starts)


def _merge_similar(
    log_likelihoods: FloatArray, log_prior: FloatArray, first: BoolArray
) -> IntArray:
    """The indices of the segments left after merging neighbours that a Bayes factor finds alike."""
    kept = np.arange(len(log_likelihoods))
    while True:
        own = np.add.reduceat(log_likelihoods, kept)
        alone = scipy.special.logsumexp(own + log_prior, axis=1)
        joined = scipy.special.logsumexp(own + np.roll(own, 1, axis=0) + log_prior, axis=1)
        log_odds = np.where(first[kept], np.inf, alone + np.roll(alone, 1) - joined)
        weakest = (log_odds <= np.roll(log_odds, 1)) & (log_odds <= np.roll(log_odds, -1))
        alike = weakest & (log_odds < np.log(_MIN_BAYES_FACTOR))
        if not alike.any():
            return kept
        kept = kept[~alike]


def _describe(grid: FBMGrid, probabilities: FloatArray) -> pd.DataFrame:
    """Summarize (n_segments, n_motions) posteriors: D by its geometric mean, α by its median."""
    probabilities = probabilities.reshape(-1, *grid.shape)
    still = grid.diffusion_coefficients[:, None] * _STILL_STEPS**EXPONENTS < grid.variance
    is_still = (probabilities * still).sum(axis=(1, 2)) > _MIN_PROBABILITY
    floor = grid.diffusion_coefficients[1]
    d = np.exp(probabilities.sum(axis=2) @ np.log(grid.diffusion_coefficients + floor)) - floor
    edges = np.concatenate([[0], (EXPONENTS[1:] + EXPONENTS[:-1]) / 2, [2]])
    below = np.pad(probabilities.sum(axis=1).cumsum(axis=1), ((0, 0), (1, 0)))
    exponent = np.where(is_still, 0, [np.interp(1 / 2, curve, edges) for curve in below])
    free = np.searchsorted(edges, 1)
    confined = (exponent < _MAX_CONFINED_EXPONENT) & (below[:, free - 1] > UPPER_QUANTILE)
    directed = (exponent > _MIN_DIRECTED_EXPONENT) & (1 - below[:, free] > UPPER_QUANTILE)
    kind = np.select([is_still, confined, ~directed], MOTION_TYPES[:-1], MOTION_TYPES[-1])
    return pd.DataFrame(
        {"scaled_d": np.maximum(d, 0), "anomalous_exponent": exponent, "kind": kind}
    )
