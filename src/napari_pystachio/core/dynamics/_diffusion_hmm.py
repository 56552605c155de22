"""The hidden Markov model (HMM) of diffusion: its likelihood and posterior.

The model is of the family of ExTrack and of vbSPTu (Lindén and Elf 2018). At each spot a molecule
is in one of a few hidden *components*, and it switches between them at constant rates.
`_diffusion_hmm_fit` later groups the components into the *states* that are reported. Along one
axis, a step over g units of time from component i to j is Gaussian, with

    ⟨Δx²⟩ = g (Dᵢ + Dⱼ) + vᵢ + vⱼ        ⟨Δxₙ Δxₙ₊₁⟩ = −v        v = σ² − 2RD

for a localization error σ and a motion blur coefficient R. v is called the *effective variance*,
and is negative where blur dominates. Since consecutive steps are correlated, the likelihood needs a
Kalman filter (`_kalman_filter`). It also allows for:

- unequal spots: v follows a power of the variance that each spot's own fit reports;
- loss: tracks end by bleaching and by defocusing, and the shortest ones were discarded;
- the linking radius, which truncates the distribution of steps;
- wrong links, which land uniformly within that radius, on another molecule.

Lengths are in µm, and the unit of time is the shortest step (`StepSeries.frames_per_step`).
`sets` is an (n_sets, n_parameters) stack of the flat vectors of `_diffusion_parameters`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ..base import FloatArray, Progress, map_brief_tasks
from ..native import SIMD_WIDTH
from ..stats import forward_backward, transition_matrix
from ._diffusion_parameters import MIN_RATE, DiffusionParameterization, DiffusionParameters
from ._kalman_filter import WRONG_LINK, kalman_filter
from ._step_series import SPAN

_Summary = TypeVar("_Summary")


@dataclass(frozen=True, eq=False)
class DiffusionPosterior:
    """The smoothed posterior of the hidden variables. A row is a spot and the step that ends on it.

    Attributes
    ----------
    pairs : (n_rows, n_components, n_components) float
        The joint probability of the component at the previous spot and at this one.
    wrong_link : (n_rows,) float
        The probability that the link to this spot is wrong.
    probabilities : (n_rows, n_components) float
        The probability of each component at this spot.
    step_weights : (n_rows, n_components) float
        The step's expected count in each component: half for each end, if observed and correct.
    """

    pairs: FloatArray
    wrong_link: FloatArray
    probabilities: FloatArray
    step_weights: FloatArray


@dataclass(frozen=True, eq=False)
class DiffusionHMM(DiffusionParameterization):
    """The HMM with a given number of components, bound to the steps that it is to explain.

    The module's docstring states the model. `log_likelihoods` is what `fit_diffusion_hmm`
    maximizes, and `posterior` labels the spots. Each run of the filter reports to `progress`.
    """

    progress: Progress
    threads: int = 1
    _excesses: dict[float, FloatArray] = field(default_factory=dict, init=False)

    def log_likelihoods(self, sets: FloatArray) -> FloatArray:
        """The log-likelihood of each row given the earlier rows, and that its track was kept.

        Parameters
        ----------
        sets : (n_sets, n_parameters) float

        Returns
        -------
        (n_sets, n_rows) float
            A set's sum over the rows is its total log-likelihood.
        """
        params = self.unpack(sets)
        return self._filter(params, self._transitions(params), with_pairs=False)

    def posterior(self, parameters: FloatArray) -> DiffusionPosterior:
        """The posterior of every row under one (n_parameters,) vector."""
        return self.map_posteriors(lambda _, posterior: posterior, parameters[None])[0]

    def map_posteriors(
        self, summarize: Callable[[FloatArray, DiffusionPosterior], _Summary], sets: FloatArray
    ) -> list[_Summary]:
        """``summarize(parameters, posterior)`` for each of `sets`, to keep few in memory."""

        def of_set(job: tuple[FloatArray, FloatArray, FloatArray, FloatArray]) -> _Summary:
            return summarize(job[0], self._smooth(*job[1:]))

        summaries = []
        for first in range(0, len(sets), SIMD_WIDTH):
            batch = sets[first : first + SIMD_WIDTH]
            transitions = self._transitions(params := self.unpack(batch))
            pairs = self._filter(params, transitions, with_pairs=True)
            ends = _end_probability(transitions)
            jobs = list(zip(batch, pairs, transitions[:, WRONG_LINK], ends, strict=True))
            summaries += map_brief_tasks(of_set, jobs, self.threads)
        return summaries

    def _smooth(
        self, pair_likelihoods: FloatArray, wrong_density: FloatArray, ends: FloatArray
    ) -> DiffusionPosterior:
        """Run forward-backward on the filter's likelihoods, which are overwritten."""
        steps, smoothed = self.steps, forward_backward(pair_likelihoods)
        pair_likelihoods += np.finfo(float).tiny
        odds = np.divide(smoothed.pairs, pair_likelihoods, out=pair_likelihoods)
        odds = odds.reshape(len(odds), -1)
        wrong_link = np.where(
            steps.lost, odds @ (wrong_density * ends).ravel(), odds @ wrong_density.ravel()
        )
        # Above 1, rounding would leave negative weights.
        wrong_link = np.minimum(wrong_link * steps.observed / steps.values[:, SPAN], 1)
        probabilities, halves = smoothed.states, (steps.observed - wrong_link)[:, None] / 2
        step_weights = (probabilities + np.roll(probabilities, 1, axis=0)) * halves
        return DiffusionPosterior(smoothed.pairs, wrong_link, probabilities, step_weights)

    def scaled_variance(self, params: DiffusionParameters) -> FloatArray:
        """(..., n_components) the part of σ², in µm², that scales with a spot's reported variance.

        It is at most the first component's σ². The rest comes from smearing, which no fit reports.
        """
        variance = np.maximum(
            params.effective_variance + 2 * self.blur * params.diffusion_coefficient, 0
        )
        return np.minimum(variance, variance[..., :1])

    def variance_excess(self, variance_exponent: FloatArray | float) -> FloatArray:
        """(n_rows,) each spot's localization variance over the mean, minus 1. Cached."""
        if (excess := self._excesses.get(power := float(variance_exponent))) is None:
            if len(self._excesses) > SIMD_WIDTH:
                self._excesses.clear()
            variance = np.exp(power * self.steps.log_variance)
            excess = self._excesses[power] = variance / variance.mean() - 1
        return excess

    def _transitions(self, params: DiffusionParameters) -> FloatArray:
        """(n_sets, n_spans + 2, n_components, n_components) probabilities to survive and switch.

        There is one matrix for each span that occurs, then the entries WRONG_LINK and FIRST.
        """
        spans = (
            transition_matrix(params.rates, self.steps.unique_spans[0]) * params.survival[:, None]
        )
        first = np.broadcast_to(params.initial[:, None], params.survival.shape)
        density = params.wrong_link_probability[:, None, None] / (np.pi * self.steps.max_step**2)
        wrong_density = density * spans[:, 0].sum(axis=-1, keepdims=True) * first
        return np.concatenate([spans, wrong_density[:, None], first[:, None]], axis=1)

    def _filter(
        self, params: DiffusionParameters, transitions: FloatArray, *, with_pairs: bool
    ) -> FloatArray:
        self.progress.update("Fitting diffusion states")
        components = np.broadcast_arrays(
            params.diffusion_coefficient,
            params.effective_variance,
            self.scaled_variance(params),
            _end_probability(transitions),
            1 - params.wrong_link_probability[:, None],
        )
        powers, which = np.unique(params.variance_exponent, return_inverse=True)
        return kalman_filter(
            self.steps,
            np.array(components),
            transitions,
            (np.array([self.variance_excess(power) for power in powers]), which),
            self._retention(params, transitions),
            with_pairs=with_pairs,
            threads=self.threads,
        )

    def _retention(self, params: DiffusionParameters, transitions: FloatArray) -> FloatArray:
        """(n_sets, min_steps + 1) the probability of surviving each of the first steps.

        Tracks that ended there were discarded as too short, so the likelihood is conditioned on it.
        """
        # A track continues by a correct link or by a wrong one, which draws its component anew.
        onward = (1 - params.wrong_link_probability[:, None, None]) * transitions[:, 0]
        onward += transitions[:, WRONG_LINK] * (np.pi * self.steps.max_step**2)
        weights = np.repeat(onward[:, None], self.steps.min_steps + 1, axis=1)
        weights[:, 0] = params.initial[:, None]
        terms = forward_backward(weights.reshape(-1, *weights.shape[2:])).log_likelihoods
        return np.exp(terms).reshape(len(onward), -1)


def _end_probability(transitions: FloatArray) -> FloatArray:
    """(n_sets, n_components) the probability that a track ends after a spot."""
    return np.maximum(1 - transitions[:, 0].sum(axis=-1), MIN_RATE)
