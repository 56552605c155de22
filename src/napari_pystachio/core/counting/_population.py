"""The hierarchical model that links the foci of a movie, fitted by expectation-maximization.

The mean brightness m of a focus's n fluorophores is log-normal, with::

    E[m] = i_single × illumination,    Var[m] / E[m]² = scatter² + spread² / n

`spread` is the variation among the fluorophores of one focus, and `scatter` that among foci. The
prior on n is log-normal with a log-uniform tail. Two outlier classes make the fit robust: foci
whose fluorophores have another brightness, and foci whose steps mislead.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base import FloatArray, IntArray, Ragged, map_brief_tasks
from ..native import inner_kernel, kernel
from ._bleaching_likelihood import LOG_BRIGHTNESS_RANGE, MAX_FLUOROPHORES, N_BRANCHES
from ._gaussian_states import MAX_CHI_SQUARED

_OUTLIER_BRIGHTNESS = 0.02  # the share of foci whose fluorophores are unlike the others'
_OUTLIER_STEPS = 1e-3  # the fraction of foci whose steps mislead, so that only intensity counts
_TAIL_WEIGHT = 0.2  # of the log-uniform part of the prior on counts
_MAX_BY_STEPS = 12  # fluorophores that steps alone can count
_MIN_SCATTER, _MAX_SCATTER = 0.002, 0.8
_INITIAL_SCATTER = 0.05
_MIN_WIDTH = 0.1  # of the logarithm of the counts
_SMALL_SAMPLE_WIDTH = 0.7  # its square over the number of foci is added to the prior's variance
_MAX_ITERATIONS, _TOLERANCE = 60, 0.01  # of EM, and the gain in log-likelihood at which it stops
_SCREENING_ITERATIONS = 6  # of EM, enough to rank the starting points
# The search starts from small, median and large steps, and from dim and median foci.
_STEP_QUANTILES, _INTENSITY_QUANTILES = (0.15, 0.5, 0.85), (0.1, 0.5)

_COUNTS = np.arange(1, MAX_FLUOROPHORES + 1)
_LOG_COUNTS = np.log(_COUNTS)
_LOG_UNIFORM_PRIOR = 1 / _COUNTS / np.sum(1 / _COUNTS)

_INLIER, _OUTLIER, _RESIDUAL, _VARIANCE = range(4)  # the rows of a kernel's `posterior`


@dataclass(frozen=True, eq=False)
class CountLikelihoods(Ragged):
    """The likelihood of each focus's trace, with a row for each initial state that it allows.

    Attributes
    ----------
    traces : (n_foci,) int
        The index of each focus's trace. Traces that begin dark are left out.
    offsets : (n_foci + 1,) int
        Focus i has the rows from ``offsets[i]`` up to ``offsets[i + 1]``.
    state : (n_rows,) int
        The index of the initial state in `bleaching_likelihood`.
    likelihood : (n_rows,) float
        Relative to the focus's highest.
    brightness : (n_rows,) float
        The initial mean brightness per fluorophore, in counts.
    relative_error : (n_rows,) float
        The standard error of `brightness`, over `brightness`.
    spread : float
        The value of `Photophysics.spread` that was used.
    """

    traces: IntArray
    offsets: IntArray
    state: IntArray
    likelihood: FloatArray
    brightness: FloatArray
    relative_error: FloatArray
    spread: float

    def __len__(self) -> int:
        return self.n_series

    @cached_property
    def count(self) -> IntArray:
        """(n_rows,) the initial number of fluorophores."""
        return self.state // N_BRANCHES

    @cached_property
    def log_brightness(self) -> FloatArray:
        """(n_rows,) the natural logarithm of `brightness`."""
        return np.log(self.brightness)

    @cached_property
    def outlier_likelihood(self) -> FloatArray:
        """(n_rows,) likelihood × prior if the brightness is arbitrary, and so the count small."""
        few = (self.count <= _MAX_BY_STEPS) / (self.count * (self.count + 1))
        return np.asarray(self.likelihood * few / LOG_BRIGHTNESS_RANGE)


@dataclass(frozen=True, eq=False)
class FluorophorePopulation:
    """The parameters of the hierarchical model.

    Attributes
    ----------
    i_single : float
        The mean brightness of one fluorophore where the illumination is 1, in counts.
    scatter : float
        The coefficient of variation of brightness among foci.
    illumination : (n_foci,) float
        The relative illumination at each focus.
    count_prior : (MAX_FLUOROPHORES,) float
        The fraction of foci with 1, 2 ... fluorophores.
    log_likelihood : float
        As of the last E-step; minus infinity before the first.
    outlier_brightness : float
        The prior probability that a focus's fluorophores are unlike the others.
    """

    i_single: float
    scatter: float
    illumination: FloatArray
    count_prior: FloatArray
    log_likelihood: float = -np.inf
    outlier_brightness: float = _OUTLIER_BRIGHTNESS

    @classmethod
    def uninformative(cls, i_single: float, illumination: FloatArray) -> "FluorophorePopulation":
        """A starting point, with a log-uniform prior on the count."""
        return cls(i_single, _INITIAL_SCATTER, illumination, _LOG_UNIFORM_PRIOR)


@dataclass(frozen=True, eq=False)
class CountPosterior:
    """The posterior over the rows of a `CountLikelihoods`.

    Attributes
    ----------
    inlier : (n_rows,) float
        The probability that the row is right and its brightness follows the population.
    outlier_brightness : (n_rows,) float
        The probability that the row is right and its brightness does not.
    outlier_steps : (n_foci,) float
        The probability that no row of the focus is right.
    residual, variance : (n_rows,) float
        The log brightness less its expectation, and the variance of that.
    """

    inlier: FloatArray
    outlier_brightness: FloatArray
    outlier_steps: FloatArray
    residual: FloatArray
    variance: FloatArray

    def most_probable(self, likelihoods: CountLikelihoods) -> IntArray:
        """(n_foci,) the row with the highest posterior probability in each focus."""
        is_best, starts = np.ones(len(self.inlier), bool), likelihoods.offsets[:-1]
        for key in self.inlier + self.outlier_brightness, likelihoods.likelihood:
            values = np.where(is_best, key, -1)
            is_best = values == likelihoods.repeat(np.maximum.reduceat(values, starts))
        return np.maximum.reduceat(np.arange(len(is_best)) * is_best, starts)

    def score_and_information(self, likelihoods: CountLikelihoods) -> tuple[FloatArray, FloatArray]:
        """The score and the observed information for log `i_single`, each (n_foci,)."""
        score = self.residual / self.variance
        slope = likelihoods.sum(self.inlier * score)
        return slope, likelihoods.sum(self.inlier * (1 / self.variance - score**2)) + slope**2


def e_step(likelihoods: CountLikelihoods, population: FluorophorePopulation) -> CountPosterior:
    """Compute the posterior of each focus's initial state, given the population."""
    return _expect_and_maximize(likelihoods, population, 1)[0]


def run_em(
    likelihoods: CountLikelihoods,
    population: FluorophorePopulation,
    max_iterations: int = _MAX_ITERATIONS,
) -> FluorophorePopulation:
    """Climb to the nearest maximum of the likelihood by expectation-maximization."""
    return _expect_and_maximize(likelihoods, population, max_iterations)[1]


class _Rows(NamedTuple):
    """`CountLikelihoods` as a kernel takes it."""

    offsets: IntArray
    n: IntArray
    likelihood: FloatArray
    as_outlier: FloatArray  # likelihood × prior, if the brightness is unlike the others'
    log_brightness: FloatArray  # under an illumination of 1
    relative_error: FloatArray


def _expect_and_maximize(
    likelihoods: CountLikelihoods, population: FluorophorePopulation, max_iterations: int
) -> tuple[CountPosterior, FluorophorePopulation]:
    """The posterior from the last E-step, and the population after the last M-step."""
    log_illumination = likelihoods.repeat(np.log(population.illumination))
    rows = _Rows(
        likelihoods.offsets,
        likelihoods.count,
        likelihoods.likelihood,
        likelihoods.outlier_likelihood * population.outlier_brightness,
        likelihoods.log_brightness - log_illumination,
        likelihoods.relative_error,
    )
    start = population.i_single, population.scatter, population.log_likelihood, likelihoods.spread
    prior, posterior = population.count_prior.copy(), np.empty((4, len(likelihoods.count)))
    outlier_steps, by_count = np.empty(len(likelihoods)), np.empty(likelihoods.count.max() + 1)
    i_single, scatter, log_likelihood = _iterate(
        rows, np.array(start, float), prior, max_iterations, posterior, outlier_steps, by_count
    )
    inlier, outlier_brightness, residual, variance = posterior
    fitted = FluorophorePopulation(
        i_single,
        scatter,
        population.illumination,
        prior,
        log_likelihood,
        population.outlier_brightness,
    )
    return CountPosterior(inlier, outlier_brightness, outlier_steps, residual, variance), fitted


def fit_population(
    likelihoods: CountLikelihoods,
    illumination: FloatArray,
    threads: int,
    max_iterations: int = _MAX_ITERATIONS,
) -> FluorophorePopulation:
    """Run EM from several starts, suggested by the steps and the dimmest foci, and keep the best.

    `illumination` is (n_foci,) and relative.
    """
    weight = likelihoods.likelihood / likelihoods.count
    weight /= likelihoods.sum(weight)[likelihoods.series_index]
    brightness = likelihoods.brightness / illumination[likelihoods.series_index]
    # Squaring the weights favours the foci whose count is certain.
    by_steps = np.quantile(brightness, _STEP_QUANTILES, weights=weight**2, method="inverted_cdf")
    dim, median = np.quantile(
        likelihoods.sum(weight * brightness * likelihoods.count), _INTENSITY_QUANTILES
    )
    guesses = np.array([*by_steps, dim, median])
    distinct = np.unique(np.round(np.log(guesses) / _INITIAL_SCATTER), return_index=True)[1]
    starts = [FluorophorePopulation.uninformative(each, illumination) for each in guesses[distinct]]
    found = map_brief_tasks(
        lambda start: run_em(likelihoods, start, _SCREENING_ITERATIONS), starts, threads
    )
    # Of two values that fit equally well, prefer the larger, which needs fewer fluorophores.
    best = max(found, key=lambda each: each.log_likelihood + np.log(each.i_single))
    return run_em(likelihoods, replace(best, log_likelihood=-np.inf), max_iterations)


def log_marginal_likelihood(likelihoods: CountLikelihoods, threads: int) -> float:
    """The log-likelihood with `i_single` integrated out, by Laplace's approximation.

    Maximizing over it instead would let a lone trace fit any count at no cost.
    """
    if not len(likelihoods):
        return 0.0
    population = fit_population(
        likelihoods, np.ones(len(likelihoods)), threads, _SCREENING_ITERATIONS
    )
    posterior = e_step(likelihoods, population)
    return (
        population.log_likelihood
        - float(np.log1p(np.sum(posterior.inlier / posterior.variance))) / 2
    )


def normal_pdf(deviation: FloatArray, variance: FloatArray | float) -> FloatArray:
    """The density of a normal distribution with mean 0."""
    return np.exp(-0.5 * deviation**2 / variance) / np.sqrt(2 * np.pi * variance)


@kernel
def _iterate(
    rows: _Rows,
    start: FloatArray,
    prior: FloatArray,
    max_iterations: int,
    posterior: FloatArray,
    outlier_steps: FloatArray,
    by_count: FloatArray,
) -> tuple[float, float, float]:
    """Run EM, updating `prior` in place. Returns `i_single`, `scatter` and the log-likelihood."""
    i_single, scatter, log_likelihood, spread = start[0], start[1], start[2], start[3]
    for _ in range(max_iterations):
        for n in range(1, len(by_count)):
            by_count[n] = math.log1p(scatter**2 + spread**2 / n)
        before = log_likelihood
        log_likelihood = _expect(
            rows, math.log(i_single), by_count, prior, posterior, outlier_steps
        )
        # Moments of the residuals, weighted by their precision and by its square.
        total = first = total_2 = first_2 = second_2 = 0.0
        for row in range(posterior.shape[1]):
            if posterior[_INLIER, row] > 0:
                residual, variance = posterior[_RESIDUAL, row], posterior[_VARIANCE, row]
                weight = posterior[_INLIER, row] / variance
                total, first = total + weight, first + weight * residual
                weight /= variance
                total_2, first_2 = total_2 + weight, first_2 + weight * residual
                second_2 += weight * (residual**2 - variance)
        if abs(log_likelihood - before) < _TOLERANCE or total < _TOLERANCE:
            break
        shift = first / total
        squared = scatter**2 + (second_2 - 2 * shift * first_2) / total_2 + shift**2
        scatter = math.sqrt(min(max(squared, _MIN_SCATTER**2), _MAX_SCATTER**2))
        i_single *= math.exp(shift)
        _fit_count_prior(rows.n, posterior, prior)
    return i_single, scatter, log_likelihood


@inner_kernel
def _expect(
    rows: _Rows,
    log_i_single: float,
    by_count: FloatArray,
    prior: FloatArray,
    posterior: FloatArray,
    outlier_steps: FloatArray,
) -> float:
    """The E-step, given the variance of log brightness `by_count`. Returns the log-likelihood."""
    offsets, count, likelihood, as_outlier, log_brightness, error = rows
    log_likelihood, misleading = 0.0, _OUTLIER_STEPS / LOG_BRIGHTNESS_RANGE
    for focus in range(len(offsets) - 1):
        total = misleading
        for row in range(offsets[focus], offsets[focus + 1]):
            residual = log_brightness[row] - log_i_single + by_count[count[row]] / 2
            variance, inlier = by_count[count[row]] + error[row] ** 2, 0.0
            if residual**2 < MAX_CHI_SQUARED * variance:
                inlier = likelihood[row] * prior[count[row] - 1] * (1 - _OUTLIER_BRIGHTNESS)
                inlier *= math.exp(-0.5 * residual**2 / variance) / math.sqrt(
                    2 * math.pi * variance
                )
            posterior[_RESIDUAL, row], posterior[_VARIANCE, row] = residual, variance
            posterior[_INLIER, row] = inlier
            total += inlier + as_outlier[row]
        share = 1 / total
        for row in range(offsets[focus], offsets[focus + 1]):
            posterior[_INLIER, row] *= share
            posterior[_OUTLIER, row] = as_outlier[row] * share
        outlier_steps[focus], log_likelihood = misleading * share, log_likelihood + math.log(total)
    return log_likelihood


@inner_kernel
def _fit_count_prior(count: IntArray, posterior: FloatArray, prior: FloatArray) -> None:
    """The M-step for the prior on counts: a moment-matched log-normal, with a log-uniform tail."""
    total = first = second = 0.0
    for row in range(len(count)):
        weight = posterior[_INLIER, row] + posterior[_OUTLIER, row]
        log = _LOG_COUNTS[count[row] - 1]
        total, first, second = total + weight, first + weight * log, second + weight * log**2
    centre = first / total
    width = second / total - centre**2 + _MIN_WIDTH**2 + _SMALL_SAMPLE_WIDTH**2 / max(total, 1.0)
    total = 0.0
    for k in range(len(prior)):
        squares = (_LOG_COUNTS[k] - centre) ** 2 / width
        prior[k] = math.exp(-0.5 * squares) / (k + 1) if squares < MAX_CHI_SQUARED else 0.0
        total += prior[k]
    for k in range(len(prior)):
        prior[k] = (1 - _TAIL_WEIGHT) / total * prior[k] + _TAIL_WEIGHT * _LOG_UNIFORM_PRIOR[k]
