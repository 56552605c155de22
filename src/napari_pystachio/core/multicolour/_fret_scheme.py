"""The kinetic scheme of the FRET model, and the maximum-likelihood fit of its rates.

States switch in continuous time, and several may share a level. Many such schemes give exactly the
same traces, so the one that is fitted has no direct transitions within a level. Each state's total
rate of leaving is then a decay rate of its level's dwell times, on which all those schemes agree.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
import numpy.typing as npt
import scipy

from ..base import BoolArray, FloatArray, IntArray, Progress, map_on_threads, stop_if_cancelled
from ..stats import MixturePosterior, mixture_forward_backward, t_quantile, transition_matrix
from ._fret_observations import FretObservations

_STAGE = "Fitting FRET rates"
MAX_RATE = 3.0  # per frame; the frames hold no memory of anything faster
_MAX_STATES = 8  # hidden ones included
_MAX_STATES_PER_LEVEL = 3  # more exponentials cannot be resolved within a trace's length
_MIN_TRANSITIONS_TO_SPLIT = 30  # out of a state, for two rates to be tried
_MIN_RATE_RATIO = 2.0  # between states at one level; closer rates are one rate with scatter
_MAX_HIDDEN_RATE = 1.0  # per frame; a briefer hidden state would be made of outliers
_SPLIT_FACTOR = 3.0  # the initial rates of a split state, to either side of its own

_MIN_BLUR = 0.05  # for traces whose states change only between frames
_MIN_ROOT = 0.03  # the square root of the expected count of a transition that does not occur
_FINITE_DIFFERENCE = 1e-3  # in the scaled parameters, whose standard errors are about 1/2
_GRADIENT_TOLERANCE = 0.05  # which leaves about a fortieth of a standard error
_COARSE_TOLERANCE = 0.3  # for a fit that serves only to choose a model
_MAX_ITERATIONS = 80
_MIN_INFORMATION = 0.01  # bounds the variance of a parameter that the data do not determine
MIN_T_SAMPLE_SIZE = 10  # molecules: with fewer, the model's own error bounds the interval
_TINY = 1e-14  # the least weight of a term

Densities = npt.NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class KineticScheme:
    """States, their levels and the rates between them. Leading axes hold several schemes.

    Attributes
    ----------
    level : (n_states,) int
        The level of each state, from 0.
    rates : (..., n_states, n_states) float
        Per frame, from the row's state to the column's; 0 within a level.
    start : (..., n_states) float
        The probability of each state as a segment begins. It need not be the equilibrium.
    blur : float or (...) float
        The probability that a transition falls within the exposure.
    """

    level: IntArray
    rates: FloatArray
    start: FloatArray
    blur: FloatArray | float

    @property
    def members(self) -> BoolArray:
        """(n_states, n_levels) whether each state is at each level."""
        return self.level[:, None] == np.arange(self.level.max() + 1)

    @property
    def changes_level(self) -> BoolArray:
        """(n_states, n_states) whether two states are at different levels."""
        return self.level[:, None] != self.level

    @cached_property
    def weights(self) -> FloatArray:
        """(..., n_states, n_states, n_components) the weights of `mixture_forward_backward`.

        The components are those of `FretNoise.densities`. A frame is blurred if its level changes,
        or if it leaves for another and returns. The second allows for visits shorter than a frame.
        """
        members, identity = self.members, np.eye(len(self.level))
        leaving = self.rates.sum(axis=-1)[..., None]
        ends = transition_matrix(self.rates - identity * leaving, np.ones(1))[..., 0, :, :]
        moved = np.maximum(ends - identity * np.exp(-leaving), 0)
        blurred = np.asarray(self.blur)[..., None, None] * moved
        returning = np.swapaxes(self.rates @ ~self.changes_level, -1, -2)
        via = ((self.rates * returning) @ members + _TINY**2) * ~members
        via /= via.sum(axis=-1, keepdims=True) + _TINY**3

        pure, towards = _components(tuple(self.level))
        mixed = np.where(
            self.changes_level[..., None],
            towards[:, self.level],
            np.einsum("...il,ilc->...ic", via, towards)[..., None, :],
        )
        weights = (ends - blurred)[..., None] * pure + blurred[..., None] * mixed
        return weights + _TINY * (pure + (mixed > 0))

    def posterior(self, observations: FretObservations, densities: Densities) -> MixturePosterior:
        """Run the forward-backward algorithm, with `densities` from `FretNoise`."""
        first, offsets = observations.starts_segment, observations.offsets
        return mixture_forward_backward(self.start, self.weights, densities, first, offsets)

    def with_states(self, states: IntArray) -> Self:
        """The scheme of these states alone, in this order. A state may be repeated."""
        rates = self.rates[np.ix_(states, states)]
        return replace(self, level=self.level[states], rates=rates, start=self.start[states])

    def split(self, state: int) -> Self:
        """A first guess at the scheme in which `state` is two, a slow one and a fast one."""
        both = [state, state + 1]
        larger = self.with_states(np.sort(np.append(np.arange(len(self.level)), state)))
        larger.rates[both] *= np.array([[1 / _SPLIT_FACTOR], [_SPLIT_FACTOR]])
        larger.rates[:, both] /= 2
        larger.start[both] /= 2
        return larger


@cache
def _components(level: tuple[int, ...]) -> tuple[FloatArray, FloatArray]:
    """Which component of `FretNoise.densities` a frame has, for states at these levels.

    Returns
    -------
    pure : (n_states, n_components) float
        1 for that of a frame which stays in the state.
    towards : (n_states, n_levels, n_components) float
        1 for that of a frame which is blurred between the state and the level.
    """
    n_levels = max(level) + 1
    component, upper = np.diag(np.arange(n_levels)), np.triu_indices(n_levels, 1)
    component[upper] = component[upper[::-1]] = n_levels + np.arange(len(upper[0]))
    columns = np.eye(component.max() + 1)
    return columns[list(level)], columns[component[list(level)]]


class _Likelihood:
    """The log-likelihood of schemes with the states of `scheme`, as a function of a vector.

    The vector holds the square roots of the expected numbers of transitions and of starts, and the
    blur, scaled likewise. The root of a Poisson count has an error of about 1/2, even near 0.
    """

    def __init__(
        self, scheme: KineticScheme, observations: FretObservations, densities: Densities
    ) -> None:
        self.scheme, self.observations, self.densities = scheme, observations, densities
        transitions = scheme.posterior(observations, densities).transitions
        self.free, self.frames = scheme.changes_level, transitions.sum(axis=1, keepdims=True) + 1
        self.blur_scale = np.sqrt(transitions[self.free].sum() + 1) / 2
        self.n_rates, n_segments = self.free.sum(), observations.starts_segment.sum()

        def vector(rates: FloatArray | float, start: FloatArray, blur: float) -> FloatArray:
            counts = np.broadcast_to(rates * self.frames, self.free.shape)[self.free]
            roots = np.sqrt(np.append(counts, start * n_segments)).clip(_MIN_ROOT)
            return np.append(roots, blur * self.blur_scale)

        self.low = vector(0, 0 * scheme.start, min(_MIN_BLUR, observations.exposure))
        self.high = vector(MAX_RATE, 0 * scheme.start + np.inf, observations.exposure)
        self.initial = vector(scheme.rates, scheme.start, float(scheme.blur))

    def scheme_of(self, vector: FloatArray) -> KineticScheme:
        """The schemes that (..., n_parameters) vectors stand for."""
        counts = np.zeros((*vector.shape[:-1], *self.free.shape))
        counts[..., self.free] = vector[..., : self.n_rates] ** 2
        start = vector[..., self.n_rates : -1] ** 2
        start, blur = start / start.sum(axis=-1, keepdims=True), vector[..., -1] / self.blur_scale
        return KineticScheme(self.scheme.level, counts / self.frames, start, blur)

    def scores(self, vector: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood, and each molecule's (n_molecules, n_parameters) gradient.

        By Fisher's identity that is the expected count of each term times its log-derivative.
        """
        shifts = _FINITE_DIFFERENCE * np.eye(len(vector))
        scheme = self.scheme_of(vector)
        nearby = self.scheme_of(np.array([vector + shifts, vector - shifts]))
        posterior = scheme.posterior(self.observations, self.densities)
        i, j, component = posterior.terms
        weights = np.concatenate([nearby.weights[..., i, j, component], nearby.start], axis=-1)
        slopes = (weights[0] - weights[1]) / (2 * _FINITE_DIFFERENCE)
        slopes /= np.append(scheme.weights[posterior.terms], scheme.start)
        return posterior.log_likelihood, np.hstack([posterior.counts, posterior.starts]) @ slopes.T

    def maximize(self, tolerance: float, progress: Progress) -> tuple[KineticScheme, float]:
        """The best scheme and its log-likelihood."""

        def cost(vector: FloatArray) -> tuple[float, FloatArray]:
            stop_if_cancelled(progress)
            log_likelihood, scores = self.scores(vector)
            return -log_likelihood, -scores.sum(axis=0)

        found = scipy.optimize.minimize(
            cost,
            self.initial.clip(self.low, self.high),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(self.low, self.high),
            options={"gtol": tolerance, "ftol": 0, "maxfun": _MAX_ITERATIONS, "maxcor": 30},
        )
        return self.scheme_of(found.x), -float(found.fun)


def fit_rates(
    scheme: KineticScheme, observations: FretObservations, densities: Densities, progress: Progress
) -> KineticScheme:
    """Maximise the likelihood from `scheme`. States are put in order of level, slowest first."""
    progress.update(_STAGE)
    fitted, _ = _Likelihood(scheme, observations, densities).maximize(_GRADIENT_TOLERANCE, progress)
    return fitted.with_states(np.lexsort((fitted.rates.sum(axis=1), fitted.level)))


def with_hidden_states(
    scheme: KineticScheme,
    observations: FretObservations,
    densities: Densities,
    threads: int,
    progress: Progress,
) -> KineticScheme:
    """Split one state at a time for as long as the BIC improves, with transitions as its sample."""

    def fit(start: KineticScheme) -> tuple[KineticScheme, float]:
        return _Likelihood(start, observations, densities).maximize(_COARSE_TOLERANCE, progress)

    best, log_likelihood = fit(scheme)
    while len(best.level) < _MAX_STATES:
        exits = (best.posterior(observations, densities).transitions * best.changes_level).sum(1)
        at_level = np.bincount(best.level)[best.level]
        states = np.flatnonzero(
            (exits >= _MIN_TRANSITIONS_TO_SPLIT) & (at_level < _MAX_STATES_PER_LEVEL)
        ).tolist()
        starts, trials = [best.split(state) for state in states], []
        fits = map_on_threads(fit, starts, stage=_STAGE, threads=threads, progress=progress)
        for state, (trial, value) in zip(states, fits, strict=True):
            n_parameters = 2 * (len(best.level) - at_level[state]) + 1
            gain = value - log_likelihood - n_parameters * np.log(exits.sum()) / 2
            if gain > 0 and _is_resolved(trial, best.level[state]):
                trials.append((gain, trial, value))
        if not trials:
            break
        _, best, log_likelihood = max(trials, key=lambda each: each[0])
    return best


def _is_resolved(scheme: KineticScheme, level: int) -> bool:
    leaving = np.sort(scheme.rates.sum(axis=1)[scheme.level == level])
    apart = (leaving[1:] >= _MIN_RATE_RATIO * leaving[:-1]).all()
    return bool(apart and leaving[-1] <= _MAX_HIDDEN_RATE)


def rate_intervals(
    scheme: KineticScheme, observations: FretObservations, densities: Densities
) -> tuple[FloatArray, FloatArray]:
    """The 95 % intervals of a fitted scheme's rates, per frame.

    Each is from the likelihood's curvature or, if that is wider, from the sandwich estimate over
    molecules, which stays valid where they differ more than the model allows.

    Returns
    -------
    between : (n_states, n_states, 2) float
    leaving : (n_states, 2) float
        Of each state's total rate.
    """
    likelihood = _Likelihood(scheme, observations, densities)
    vector, n_rates, frames = likelihood.initial, likelihood.n_rates, likelihood.frames
    scores, step = likelihood.scores(vector)[1], 10 * _FINITE_DIFFERENCE
    # Only the ratios of the starts matter, so one is held fixed; so is a blur at its limit.
    is_free = np.arange(len(vector)) != n_rates + scheme.start.argmax()
    is_free[-1] = likelihood.low[-1] + step < vector[-1] < likelihood.high[-1] - step
    shifted = vector + step * np.eye(len(vector))[is_free]
    slopes = np.array([likelihood.scores(each)[1].sum(axis=0) for each in shifted])
    curvature = (scores.sum(axis=0) - slopes)[:, is_free] / step
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    covariance = (vectors / np.maximum(np.abs(values), _MIN_INFORMATION)) @ vectors.T
    influence = ((scores - scores.mean(axis=0))[:, is_free] @ covariance)[:, :n_rates]

    # The root of each count, and of each state's total, with their derivatives.
    source = np.nonzero(likelihood.free)[0] == np.arange(len(frames))[:, None]
    totals = np.sqrt(source @ vector[:n_rates] ** 2)
    jacobian = np.vstack([np.eye(n_rates), source * vector[:n_rates] / totals[:, None]])
    by_model = np.einsum("vp,pq,vq->v", jacobian, covariance[:n_rates, :n_rates], jacobian)
    by_molecules = ((influence @ jacobian.T) ** 2).sum(axis=0)
    errors = np.sqrt(np.maximum(np.maximum(by_model, by_molecules), 1 / 4))
    margins = t_quantile(max(len(scores), MIN_T_SAMPLE_SIZE)) * errors
    roots = np.append(vector[:n_rates], totals)
    counts = (roots[:, None] + np.outer(margins, [-1, 1])).clip(0) ** 2
    between = np.zeros((*likelihood.free.shape, 2))
    between[likelihood.free] = counts[:n_rates]
    return between / frames[..., None], counts[n_rates:] / frames
