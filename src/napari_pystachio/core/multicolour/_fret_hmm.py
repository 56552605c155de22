"""One hidden Markov model of the two intensities of all molecules, with its levels fitted by EM.

At level k, molecule m has the efficiency

    E = level[k] + deviation[m, k],    deviation[m, k] ~ Normal(0, molecule_sd²)

`_fret_noise` gives the likelihood of a frame from E, and `_fret_scheme` the transitions. In a frame
that holds a transition, E is uniform between the two levels. Without that blur and those random
effects, the BIC would choose states that are not there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..base import BoolArray, FloatArray, IntArray, Progress
from ..stats import MixturePosterior, rates_from_transitions, sample_chain
from ._fret_noise import FretNoise, LevelSums
from ._fret_observations import TINY, FretObservations
from ._fret_scheme import MAX_RATE, Densities, KineticScheme, fit_rates, with_hidden_states

_STAGE = "Fitting FRET states"
_MAX_LEVELS = 5  # more do not fit between 0 and 1 with room for noise
_MOLECULE_SD_LIMITS = (0.01, 0.07)  # of the efficiency of one level, among molecules
_MAX_DARK_SD = 0.03  # the same for a dark acceptor, whose level has no conformation to vary with
_MIN_LEVEL_GAP = 0.1  # in efficiency: nearer levels are not distinguishable from that scatter
_MIN_GAP_IN_SD = 3.0  # in units of that scatter; nearer levels overlap from molecule to molecule
_MIN_LEVEL_SHARE = 0.02  # of the frames

_MAX_ITERATIONS = 40
_INITIAL_ITERATIONS = 6  # enough to see where the levels go
_TOLERANCE = 2e-5  # change in log-likelihood per frame
_INITIAL_RATE = 0.05  # of leaving a level, per frame of the smoothed efficiency


@dataclass(frozen=True, eq=False)
class FretHmm:
    """The model's parameters.

    Attributes
    ----------
    levels : (n_levels,) float
        The efficiencies.
    deviations : (n_molecules, n_levels) float
        Of each molecule's efficiencies from `levels`.
    noise : FretNoise
    scheme : KineticScheme
    has_dark_level : bool
        Whether the last level is that of a dark acceptor.
    molecule_sd : float
        The standard deviation of the deviations.
    level_errors : (n_levels,) float
        The standard errors of `levels`.
    transition_counts : (n_states, n_states) float
        The expected number of frames that lead from each state to each.
    log_likelihood : float
        With the deviations integrated out by Laplace's approximation.
    """

    levels: FloatArray
    deviations: FloatArray
    noise: FretNoise
    scheme: KineticScheme
    has_dark_level: bool
    molecule_sd: float
    level_errors: FloatArray
    transition_counts: FloatArray
    log_likelihood: float = -np.inf

    @classmethod
    def initial(
        cls,
        observations: FretObservations,
        levels: FloatArray,
        scheme: KineticScheme,
        *,
        has_dark_level: bool = False,
    ) -> Self:
        """A start for `fit_by_em`, in which all molecules are alike."""
        deviations = np.zeros((observations.n_series, len(levels)))
        noise, molecule_sd = FretNoise.initial(observations), float(np.mean(_MOLECULE_SD_LIMITS))
        unknown = np.full(len(levels), np.nan), np.zeros_like(scheme.rates)
        return cls(levels, deviations, noise, scheme, has_dark_level, molecule_sd, *unknown)

    @property
    def n_fret_levels(self) -> int:
        """The number of levels, less that of a dark acceptor."""
        return len(self.levels) - self.has_dark_level

    @property
    def is_distinct(self) -> bool:
        """Whether the FRET levels are well separated and sufficiently occupied."""
        n = self.n_fret_levels
        frames = self.transition_counts[:n, :n].sum(axis=1) + TINY
        is_apart = (np.diff(np.sort(self.levels[:n])) > _MIN_LEVEL_GAP).all()
        return bool(is_apart and frames.min() > _MIN_LEVEL_SHARE * frames.sum())

    def for_molecules(self, observations: FretObservations) -> Self:
        """The same model for other molecules, of which nothing is known yet."""
        deviations = np.zeros((observations.n_series, len(self.levels)))
        noise = replace(self.noise, factors=np.ones(observations.n_series))
        return replace(self, deviations=deviations, noise=noise)

    def densities(self, observations: FretObservations) -> Densities:
        """The likelihood of each frame, as `FretNoise.densities` gives it."""
        return self.noise.densities(observations, self.levels + self.deviations)

    def decode(self, observations: FretObservations) -> tuple[IntArray, MixturePosterior]:
        """The (n_frames,) most probable level of each frame, and the posterior.

        A frame that holds a transition counts towards the level that it looks more like.
        """
        densities, n_levels = self.densities(observations), len(self.levels)
        posterior = self.scheme.posterior(observations, densities)
        probability = posterior.components[:, :n_levels].copy()
        for column, (i, j) in enumerate(np.transpose(np.triu_indices(n_levels, 1)), n_levels):
            middle = (self.levels[i] + self.levels[j]) / 2 * observations.total_emission
            like_j = (observations.transferred > middle) == (self.levels[j] > self.levels[i])
            probability[:, i] += posterior.components[:, column] * ~like_j
            probability[:, j] += posterior.components[:, column] * like_j
        return probability.argmax(axis=1), posterior

    def simulate(
        self, observations: FretObservations, rng: np.random.Generator
    ) -> FretObservations:
        """Draw new traces for the same molecules, with the same frames and total emission."""
        weights = self.scheme.weights
        source, target, component = terms = np.nonzero(weights)
        # A chain over the terms: each may be followed by those that leave from its target.
        following = (target[:, None] == source) * weights[terms]
        start = self.scheme.start[source] * weights[terms]
        drawn = component[sample_chain(start, following, observations.starts_segment, rng)]
        own = np.arange(len(self.levels))
        one, other = (
            (self.levels + self.deviations)[observations.series_index, np.append(own, ends)[drawn]]
            for ends in np.triu_indices(len(own), 1)
        )
        return self.noise.draw(observations, one + rng.random(len(one)) * (other - one), rng)


Constraint = Callable[[FretHmm], FretHmm]


def fit_states(
    observations: FretObservations, n_states: int | None, threads: int, progress: Progress
) -> FretHmm:
    """Fit `n_states` states, each at a level of its own, or with None as many as the BIC prefers.

    Levels are in rising order, and states are as `fit_rates` leaves them.
    """
    sample = observations.subsample

    def fit(n_levels: int, *, trial: bool = False) -> FretHmm:
        start = FretHmm.initial(sample, *initial_levels(sample, n_levels))
        return fit_by_em(sample, start, progress, stop_if_indistinct=trial)

    hmm = fit(n_states) if n_states else choose_levels(sample, lambda n: fit(n, trial=n > 1))
    order = np.argsort(hmm.levels)
    scheme = replace(hmm.scheme.with_states(order), level=np.arange(len(order)))
    hmm = replace(
        hmm,
        levels=hmm.levels[order],
        level_errors=hmm.level_errors[order],
        deviations=hmm.deviations[:, order],
        scheme=scheme,
    )
    if len(order) > 1 and n_states is None:
        scheme = with_hidden_states(scheme, sample, hmm.densities(sample), threads, progress)
    if sample is not observations:
        hmm = fit_by_em(observations, hmm.for_molecules(observations), progress)
    densities = hmm.densities(observations)
    if len(order) > 1:
        scheme = fit_rates(scheme, observations, densities, progress)
    counts = scheme.posterior(observations, densities).transitions
    return replace(hmm, scheme=scheme, transition_counts=counts)


def choose_levels(observations: FretObservations, fit: Callable[[int], FretHmm]) -> FretHmm:
    """Add levels by ``fit(n_levels)`` while the BIC improves, and keep the last distinct fit.

    Too few levels are each pulled about by the molecules' deviations, so the search goes on past a
    fit whose levels overlap for that reason.
    """
    best = previous = fit(1)
    for n_levels in range(2, _MAX_LEVELS + 1):
        trial = fit(n_levels)
        if not (trial.is_distinct and is_preferred(observations, trial, previous, 2 * n_levels)):
            break
        gaps = np.diff(np.sort(trial.levels[:n_levels]))
        if gaps.min() > _MIN_GAP_IN_SD * trial.molecule_sd:
            best = trial
        previous = trial
    return best


def is_preferred(
    observations: FretObservations, larger: FretHmm, smaller: FretHmm, n_parameters: int
) -> bool:
    """Whether the BIC favours the `larger` model, which has `n_parameters` more."""
    bic_penalty = n_parameters * np.log(observations.offsets[-1]) / 2
    return bool(larger.log_likelihood > smaller.log_likelihood + bic_penalty)


def initial_levels(
    observations: FretObservations, n_levels: int, rows: BoolArray | slice = slice(None)
) -> tuple[FloatArray, KineticScheme]:
    """Levels by one-dimensional k-means on these rows, and a scheme with a state for each."""
    smooth, window = observations.smoothed_efficiency
    low, high = np.quantile(smooth[rows], [_MIN_LEVEL_SHARE, 1 - _MIN_LEVEL_SHARE])
    smooth = np.sort(smooth[rows].clip(low, high))
    cumulative = np.append(0, np.cumsum(smooth))
    levels = low + (high - low) * (np.arange(n_levels) + 1 / 2) / n_levels
    for _ in range(2 * _INITIAL_ITERATIONS):
        middles = np.searchsorted(smooth, (levels[1:] + levels[:-1]) / 2, "right")
        edges = np.concatenate([[0], middles, [len(smooth)]])
        levels = (np.diff(cumulative[edges]) + levels) / (np.diff(edges) + 1)
    rates = (1 - np.eye(n_levels)) * _INITIAL_RATE / window / max(n_levels - 1, 1)
    start = np.full(n_levels, 1 / n_levels)
    return levels, KineticScheme(np.arange(n_levels), rates, start, observations.exposure)


def fit_by_em(
    observations: FretObservations,
    hmm: FretHmm,
    progress: Progress,
    constraint: Constraint = lambda hmm: hmm,
    *,
    stop_if_indistinct: bool = False,
) -> FretHmm:
    """Iterate expectation-maximization from `hmm`, applying `constraint` after each step."""
    hmm = replace(hmm, log_likelihood=-np.inf)
    for done in range(_MAX_ITERATIONS):
        progress.update(_STAGE, done, _MAX_ITERATIONS)
        before, hmm = hmm.log_likelihood, constraint(_em_step(observations, hmm))
        # The noise is estimated by moments, so the first steps need not raise the likelihood.
        gain = (hmm.log_likelihood - before) / observations.offsets[-1]
        is_stalled = gain < 0 or (stop_if_indistinct and not hmm.is_distinct)
        if abs(gain) < _TOLERANCE or (is_stalled and done > _INITIAL_ITERATIONS):
            break
    return hmm


def _em_step(observations: FretObservations, hmm: FretHmm) -> FretHmm:
    """One iteration of the Baum-Welch algorithm."""
    means, densities = hmm.levels + hmm.deviations, hmm.densities(observations)
    posterior = hmm.scheme.posterior(observations, densities)
    noise, sums = hmm.noise.refitted(observations, means, densities, posterior.components)
    counts = posterior.transitions
    transitions = counts + np.eye(len(counts))  # a state may be empty
    transitions /= transitions.sum(axis=1, keepdims=True)
    rates = rates_from_transitions(transitions, 1)
    rates = np.where(np.isfinite(rates), rates, MAX_RATE * transitions).clip(TINY, MAX_RATE)
    starts = posterior.starts.sum(axis=0) + TINY
    scheme = replace(
        hmm.scheme, rates=rates * hmm.scheme.changes_level, start=starts / starts.sum()
    )
    hmm = replace(hmm, noise=noise, scheme=scheme, transition_counts=counts)
    return _with_random_effects(hmm, sums, posterior.log_likelihood)


def _with_random_effects(hmm: FretHmm, sums: LevelSums, log_likelihood: float) -> FretHmm:
    """Update the levels and the molecules' deviations, as in a random-effects meta-analysis."""
    n = hmm.n_fret_levels
    sd = np.full(len(hmm.levels), hmm.molecule_sd)
    sd[n:] = min(hmm.molecule_sd, _MAX_DARK_SD)
    seen = sums.total_emission > TINY
    # A ratio of sums, since the mean of noisy ratios is biased.
    own = np.where(seen, sums.transferred / np.where(seen, sums.total_emission, 1), hmm.levels)
    information = sums.information * seen + TINY
    precision = 1 / (1 / information + sd**2)
    total = precision.sum(axis=0)
    levels = (precision * own).sum(axis=0) / total
    scatter = ((precision * (own - levels)) ** 2).sum(axis=0)
    reliability = precision * sd**2  # 1 minus the shrinkage of each deviation
    deviations = (own - levels) * reliability
    molecule_sd = np.sqrt((deviations[:, :n] ** 2).sum() / max(reliability[:, :n].sum() - n, 1))
    prior = (hmm.deviations / sd) ** 2 + np.log1p(information * sd**2)
    return replace(
        hmm,
        levels=levels,
        deviations=deviations,
        molecule_sd=float(np.clip(molecule_sd, *_MOLECULE_SD_LIMITS)),
        level_errors=np.sqrt(np.maximum(total, scatter)) / total,
        log_likelihood=log_likelihood - float(prior.sum()) / 2,
    )
