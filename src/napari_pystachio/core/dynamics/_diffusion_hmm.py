"""The hidden Markov model (HMM) of diffusion: its parameters, likelihood and posterior.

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
An optimizer sees a flat parameter vector; `sets` is an (n_sets, n_parameters) stack of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, TypeVar

import numpy as np

from ..base import FloatArray, Progress, map_brief_tasks
from ..native import SIMD_WIDTH
from ..stats import Bounds, forward_backward, rate_matrix, transition_matrix
from ._kalman_filter import WRONG_LINK, kalman_filter
from ._step_series import SPAN, StepSeries

# Rates and probabilities are per unit of time, and are fitted as logarithms within these bounds.
_MIN_RATE = 1e-9  # stands for zero
_MAX_RATE = 2.0  # faster events cannot be resolved
_MIN_WRONG_LINK = 1e-60  # stands for zero
_MAX_WRONG_LINK = 0.95
_MIN_RELATIVE_VARIANCE = 1e-6  # of the mean squared step: a floor for spots that never move
_MAX_VARIANCE_EXPONENT = 3.0  # see `DiffusionParameters.variance_exponent`
_MAX_INITIAL_LOG_RATIO = 12.0  # between two components' initial probabilities

_GUESS_RATE = 0.03  # per unit of time
_GUESS_WRONG_LINK = 0.003
_GUESS_WINDOW = 4  # steps in the running mean of squared steps
_GUESS_QUANTILES = (0.1, 0.95)  # of that mean, which the components first span

# Trial populations of a few mobile molecules among immobile ones.
_TRIAL_RELATIVE_D = np.geomspace(0.2, 2000, 8)  # D over the immobile step variance
_TRIAL_INITIAL_SHARES = (0.02, 0.4)  # of the tracks' first spots
_TRIAL_RATES = (1e-3, 0.05)  # of starting and of stopping, per unit of time

_Summary = TypeVar("_Summary")


@dataclass(frozen=True, eq=False)
class DiffusionParameters:
    """The physical parameters of the HMM. For several sets, each has a further first axis.

    Attributes
    ----------
    diffusion_coefficient : (n_components,) float
        D, in µm² per unit of time.
    effective_variance : (n_components,) float
        v = σ² − 2RD in µm², for a spot of average precision.
    variance_exponent : () float
        A spot's true localization variance is proportional to this power of its reported one.
    step_variance : (n_components,) float
        2D + 2v in µm²: the variance of a unit step along one axis.
    initial : (n_components,) float
        The probabilities of the components at a track's first spot.
    rates : (n_components, n_components) float
        The rate matrix per unit of time, from the row's component to the column's.
    survival : (n_components, n_components) float
        The probability that a track continues through such a transition.
    wrong_link_probability : () float
        The share of the links that join different molecules.
    """

    diffusion_coefficient: FloatArray
    effective_variance: FloatArray
    variance_exponent: FloatArray
    step_variance: FloatArray
    initial: FloatArray
    rates: FloatArray
    survival: FloatArray
    wrong_link_probability: FloatArray


@dataclass(frozen=True, eq=False)
class DiffusionParameterization:
    """The map from an optimizer's flat vector to `DiffusionParameters`, with bounds and guesses.

    The vector's parts, for k components, are:

    ==================  ========  ============================================================
    step_variance       k         logarithms
    motion_fraction     k         D over the step variance; unused if the error is known
    initial             k − 1     log ratios to the first component
    rates               k(k − 1)  logarithms, row by row
    variance_exponent   1
    bleaching           1         the logarithm of the rate of loss that all components share
    defocus             1         the further rate of loss, per relative RMS step
    wrong_link          1         the logarithm of the probability
    ==================  ========  ============================================================

    Attributes
    ----------
    steps : StepSeries
        The data.
    n_components : int
    blur : float
        The coefficient R, for the unit of time of `steps`.
    known_variance : float or None
        σ² in µm², if the user gave the localization error.
    """

    steps: StepSeries
    n_components: int
    blur: float
    known_variance: float | None

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each named part lies in the parameter vector."""
        k = self.n_components
        sizes = {"step_variance": k, "motion_fraction": k, "initial": k - 1, "rates": k * (k - 1)}
        sizes |= {"variance_exponent": 1, "bleaching": 1, "defocus": 1, "wrong_link": 1}
        ends = np.cumsum(list(sizes.values()))
        return {
            name: slice(end - size, end)
            for (name, size), end in zip(sizes.items(), ends, strict=True)
        }

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds of the vector. Parts on which the data have no bearing are held fixed."""
        steps, known = self.steps, self.known_variance
        low = max(self._min_step_variance, 2 * (known or 0))
        # Steps that would fill the linking radius evenly say nothing of their D.
        high = max(min(steps.radius**2 / 2, steps.max_step**2), low * np.exp(1))
        ends = steps.lost.any()
        bounds: dict[str, Any] = {
            "step_variance": np.log([low, high]),
            "motion_fraction": (0, known is None),
            "variance_exponent": (0, _MAX_VARIANCE_EXPONENT * (np.ptp(steps.log_variance) > 0)),
            "initial": (-_MAX_INITIAL_LOG_RATIO, _MAX_INITIAL_LOG_RATIO),
            "rates": np.log([_MIN_RATE, _MAX_RATE]),
            "bleaching": np.log([_MIN_RATE, _MAX_RATE if ends else _MIN_RATE]),
            "defocus": (0, _MAX_RATE * (ends and self.n_components > 1)),
            "wrong_link": np.log([_MIN_WRONG_LINK, _MAX_WRONG_LINK]),
        }
        return Bounds(*(self._join({n: b[side] for n, b in bounds.items()}) for side in (0, 1)))

    def first_guess(self) -> FloatArray:
        """A starting vector whose components span the range of the observed step variances."""
        squares = self.steps.squares
        running_mean = np.convolve(squares, np.ones(_GUESS_WINDOW) / _GUESS_WINDOW, "same")
        spread = np.quantile(
            running_mean, _GUESS_QUANTILES if self.n_components > 1 else (1 / 2, 1 / 2)
        )
        spread = np.log(np.maximum(spread, self._min_step_variance))
        log_variances = np.linspace(spread[0], spread[1], self.n_components)
        return self._join(
            {
                "step_variance": log_variances,
                "motion_fraction": (1 - np.exp(log_variances[0] - log_variances) / 2) / 2,
                "variance_exponent": 1,
                "initial": 0,
                "rates": np.log(_GUESS_RATE),
                "bleaching": np.log(max(self.steps.lost.mean(), _MIN_RATE)),
                "defocus": 0,
                "wrong_link": np.log(_GUESS_WRONG_LINK),
            }
        )

    def trial_populations(
        self, immobile: FloatArray, one: "DiffusionParameterization", *, moving: bool
    ) -> FloatArray:
        """(n_trials, n_parameters) two-component sets that add a population with longer steps.

        `immobile` is the vector that was fitted with the one-component model `one`. Unless the
        population is `moving`, its steps are longer only by localization error.
        """
        given = {name: immobile[where] for name, where in one.slices.items()}
        step_variance, sets = np.exp(given["step_variance"][0]), []
        for d, share in product(step_variance * _TRIAL_RELATIVE_D, _TRIAL_INITIAL_SHARES):
            trial = {
                "step_variance": np.log([step_variance, step_variance + 2 * d]),
                "motion_fraction": np.append(
                    given["motion_fraction"], moving * d / (step_variance + 2 * d)
                ),
                "initial": np.log(share / (1 - share)),
                "rates": np.log(_TRIAL_RATES),
            }
            sets.append(self.bounds.clip(self._join(given | trial)))
        return np.array(sets)

    def unpack(self, parameters: FloatArray) -> DiffusionParameters:
        """The physical parameters of one vector, or of an (n_sets, n_parameters) stack."""
        part = {name: parameters[..., where] for name, where in self.slices.items()}
        step_variance = np.exp(part["step_variance"])
        if self.known_variance is None:
            # The fraction is free up to 1, more than any blur gives, so D does not depend on R.
            diffusion_coefficient = step_variance * part["motion_fraction"]
        else:
            diffusion_coefficient = np.maximum(step_variance / 2 - self.known_variance, 0) / (
                1 - 2 * self.blur
            )
        initial = np.ones(step_variance.shape)
        initial[..., 1:] = np.exp(part["initial"])
        # Bleaching is the same for all components; defocusing grows with their RMS step.
        share = step_variance / step_variance.max(axis=-1, keepdims=True)
        length = np.sqrt((share[..., None] + share[..., None, :]) / 2)
        length -= length.min(axis=(-2, -1), keepdims=True)
        hazard = np.exp(part["bleaching"][..., None]) + part["defocus"][..., None] * length
        return DiffusionParameters(
            diffusion_coefficient=diffusion_coefficient,
            effective_variance=step_variance / 2 - diffusion_coefficient,
            variance_exponent=part["variance_exponent"][..., 0],
            step_variance=step_variance,
            initial=initial / initial.sum(axis=-1, keepdims=True),
            rates=rate_matrix(np.exp(part["rates"]), self.n_components),
            survival=np.exp(-hazard),
            wrong_link_probability=np.exp(part["wrong_link"][..., 0]),
        )

    @property
    def _min_step_variance(self) -> float:
        return _MIN_RELATIVE_VARIANCE * (self.steps.squares.mean() or self.steps.max_step**2)

    def _join(self, parts: dict[str, FloatArray | float]) -> FloatArray:
        joined = np.empty(self.slices["wrong_link"].stop)
        for name, where in self.slices.items():
            joined[where] = parts[name]
        return joined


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
    return np.maximum(1 - transitions[:, 0].sum(axis=-1), _MIN_RATE)
