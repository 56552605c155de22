"""Choosing and fitting a distribution of dwell times by maximum likelihood.

The candidates are one exponential, a mixture of several, a gamma distribution (a peak), and a peak
beside an exponential. The Bayesian information criterion chooses among them. Intervals come from
draws of the parameters under the Laplace approximation. See docs/methods/residence.md.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import numpy.typing as npt
import scipy

from ..base import Estimate, FloatArray
from ._dwell_times import DwellDistribution, DwellTimes
from ._intervals import LOWER_QUANTILE, UPPER_QUANTILE

_MAX_COMPONENTS = 5  # exponentials; each needs most of a decade of times to itself
_MIN_RELATIVE_RATE = 1e-3  # in units of one over the longest dwell
_MAX_SHAPE = 1000.0  # a peak whose width is 3 % of its mean
_MAX_LOG_ODDS = 12.0  # of one component over another
_RIVAL_BIC = 4.0  # a distribution within this of the best has odds of at least 1 to 7
_SPLIT_FACTOR = 2.5  # a component is split into rates this much faster and slower, as a guess
_TOLERANCE = 1e-9  # of the optimizer, in log-likelihood per event
_GRADIENT_STEP = 1e-7  # of the finite differences, in each log parameter
_HESSIAN_STEP = 2e-3
_N_DRAWS = 4000  # of the parameters, for intervals


@dataclass(frozen=True)
class _Family:
    """Maps a vector of unconstrained parameters to a distribution.

    The vector holds each component's log rate, the log odds of each against the last, the log
    shape of the last if it is `peaked`, and the log of the loss factor if `fit_loss`. The rate of
    a peak is one over its mean. That of an exponential includes `offset`, a known rate of loss, so
    that the corrected rate can be zero within its error.
    """

    n_components: int
    offset: float = 0.0
    peaked: bool = False
    fit_loss: bool = False

    def __call__(self, parameters: FloatArray) -> DwellDistribution:
        n, values = self.n_components, np.exp(parameters)
        rates, shapes = values[..., :n] - self.offset, np.ones_like(values[..., :n])
        odds = np.concatenate([values[..., n : 2 * n - 1], shapes[..., :1]], axis=-1)
        if self.peaked:
            shapes[..., -1] = values[..., 2 * n - 1]
            rates[..., -1] = values[..., n - 1] * shapes[..., -1]
        loss_factor = values[..., -1] if self.fit_loss else 1.0
        return DwellDistribution(rates, odds / odds.sum(-1, keepdims=True), shapes, loss_factor)


@dataclass(frozen=True, eq=False)
class DwellFit:
    """A distribution fitted to `dwells`, with what it observes and what it extrapolates."""

    dwells: DwellTimes
    _family: _Family
    _parameters: FloatArray
    _rivals: tuple["DwellFit", ...] = ()  # other distributions that fit nearly as well

    @cached_property
    def best(self) -> DwellDistribution:
        """The maximum-likelihood distribution: exponentials fastest first, and then any peak."""
        return self._family(self._parameters)

    @cached_property
    def draws(self) -> DwellDistribution:
        """Seeded draws from the Laplace approximation, with (n_draws, n_components) arrays."""
        shifts = _HESSIAN_STEP * np.eye(self.n_parameters)
        a, b = shifts[:, None], shifts[None]
        corners = self._parameters + np.array([a - b, b - a, a + b, -a - b])
        scores = self.dwells.log_likelihood(self._family(corners))
        hessian = (scores[:2].sum(axis=0) - scores[2:].sum(axis=0)) / (2 * _HESSIAN_STEP) ** 2
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        sds = np.maximum(eigenvalues, _MAX_LOG_ODDS**-2) ** -0.5  # wide, where the data say nothing
        normal = np.random.default_rng(0).standard_normal((_N_DRAWS, self.n_parameters))
        return self._family(self._parameters + (normal * sds) @ eigenvectors.T)

    @property
    def n_parameters(self) -> int:
        """The number that were fitted."""
        return len(self._parameters)

    @cached_property
    def bic(self) -> float:
        """The Bayesian information criterion, with the events as its sample size."""
        penalty = self.n_parameters * np.log(self.dwells.n_events)
        return float(penalty - 2 * self.dwells.log_likelihood(self.best))

    @property
    def model(self) -> str:
        """The name of the distribution, such as "2 exponentials" or "gamma"."""
        n = self._family.n_components
        if self._family.peaked:
            return "gamma" if n == 1 else "gamma and exponential"
        return "exponential" if n == 1 else f"{n} exponentials"

    def estimate(self, quantity: Callable[[DwellDistribution], npt.ArrayLike]) -> Estimate | None:
        """A function of the distribution with its 95 % interval, or None if that is unbounded."""
        # Draws may be infinite, so the nearest is taken where a percentile would interpolate.
        ends = LOWER_QUANTILE, UPPER_QUANTILE
        interval = np.quantile(np.asarray(quantity(self.draws), float), ends, method="nearest")
        return Estimate.of(quantity(self.best), interval) if np.isfinite(interval).all() else None

    def estimate_of(
        self, quantity: Callable[[DwellDistribution], FloatArray], component: int
    ) -> Estimate | None:
        """As `estimate`, for one component of a (..., n_components) quantity."""
        return self.estimate(lambda distribution: quantity(distribution)[..., component])

    def estimate_among_rivals(
        self, quantity: Callable[[DwellDistribution], npt.ArrayLike]
    ) -> Estimate | None:
        """As `estimate`, with an interval that spans those of the other plausible distributions.

        Distributions that fit about equally well may extrapolate differently.
        """
        own, *others = (fit.estimate(quantity) for fit in (self, *self._rivals))
        ends = np.array([each.interval for each in (own, *others) if each])
        return own and Estimate.of(own.value, (ends.min(), ends.max()))

    @property
    def mean(self) -> Estimate | None:
        """The mean of all dwells that begin. None if the loss could explain the longest."""
        return self.estimate_among_rivals(lambda distribution: distribution.mean)

    @property
    def recorded_share(self) -> float:
        """The share of all dwells that last long enough to be recorded. The rest are inferred."""
        dwells = self.dwells
        loss = self.best.loss_factor * dwells.loss_rate * dwells.truncation
        return float(1 / np.exp(loss - self.best.log_survival(dwells.truncation)).mean())

    @property
    def extrapolated_share(self) -> float:
        """The share of the mean that lies beyond the resolved range, ∫ S(t) dt from there on."""
        best, longest = self.best, self.dwells.resolved_range[1]
        if not np.isfinite(best.mean):
            return 1.0
        beyond = best.times * scipy.special.gammaincc(best.shapes + 1, best.rates * longest)
        beyond -= longest * scipy.special.gammaincc(best.shapes, best.rates * longest)
        return float(best.shares @ beyond / best.mean)


def fit_dwell_times(dwells: DwellTimes, max_rate: float, *, fit_loss: bool = False) -> DwellFit:
    """Fit the distribution that the Bayesian information criterion favours.

    Parameters
    ----------
    dwells : DwellTimes
        At least one must be seen to end.
    max_rate : float
        The fastest rate that a component of a mixture may have, usually one per frame. A faster
        one would turn a few brief dwells into any number of unseen ones.
    fit_loss : bool
        Whether the dwells' `loss_rate` is known only up to a common factor, which is then fitted.
        That needs dwells with different rates of loss.
    """
    fits = [fit_exponential(dwells, fit_loss=fit_loss)]
    slowest = _MIN_RELATIVE_RATE / dwells.durations.max()
    limits = min(slowest, max_rate), max_rate
    for _ in range(_MAX_COMPONENTS - 1):
        fits.append(_with_another_exponential(fits[-1], limits))
        if fits[-1].bic >= fits[-2].bic:
            break
    fits += _peaked_fits(fits[0], limits)
    best, *others = sorted(fits, key=lambda fit: fit.bic)
    return replace(best, _rivals=tuple(fit for fit in others if fit.bic < best.bic + _RIVAL_BIC))


def fit_exponential(dwells: DwellTimes, *, fit_loss: bool = False) -> DwellFit:
    """Fit a single rate. At least one dwell must be seen to end. See `fit_dwell_times`."""
    rate = dwells.n_events / (dwells.durations - dwells.truncation).sum()
    family = _Family(1, 0.0 if fit_loss else float(np.min(dwells.loss_rate)), fit_loss=fit_loss)
    guess = [rate / 2, rate / 2 / np.mean(dwells.loss_rate)] if fit_loss else [rate]
    return _maximize(dwells, family, [np.log(guess)], [rate * np.exp([-_MAX_LOG_ODDS, 4])])


def fit_biexponential(
    dwells: DwellTimes, fast: tuple[float, float], slow: tuple[float, float]
) -> DwellFit:
    """Fit two components, with their rates within the (low, high) bounds `fast` and `slow`."""
    rate = fit_exponential(dwells).best.rates[0]
    guesses = [np.log([rate * k, rate / k, 1]) for k in (_SPLIT_FACTOR, _SPLIT_FACTOR**2)]
    return _maximize(dwells, _Family(2), guesses, [fast, slow])


def _with_another_exponential(fit: DwellFit, limits: tuple[float, float]) -> DwellFit:
    """The best fit with one more component, starting from a split of each in turn."""
    n = fit._family.n_components
    rates, shares, loss = np.exp(fit._parameters[:n]), fit.best.shares, fit._parameters[2 * n - 1 :]

    def packed(rates: FloatArray, shares: FloatArray, loss: FloatArray) -> FloatArray:
        order = np.argsort(-rates)
        return np.r_[np.log(rates[order]), np.log(shares[order][:-1] / shares[order][-1]), loss]

    guesses = []
    for split in np.eye(n):
        for factor in _SPLIT_FACTOR, _SPLIT_FACTOR**2:
            more_rates = np.append(rates * factor**split, rates @ split / factor)
            guesses.append(packed(more_rates, np.append(shares, shares @ split), loss))
    family = replace(fit._family, n_components=n + 1)
    larger = _maximize(fit.dwells, family, guesses, [limits] * (n + 1))
    found = larger._parameters
    ordered = packed(np.exp(found[: n + 1]), larger.best.shares, found[2 * n + 1 :])
    return replace(larger, _parameters=ordered)


def _peaked_fits(single: DwellFit, limits: tuple[float, float]) -> Iterator[DwellFit]:
    """A gamma distribution, and the same beside an exponential."""
    dwells, loss = single.dwells, single._parameters[1:]
    family, rate = replace(single._family, peaked=True), 1 / dwells.durations.mean()
    peak_limits = limits[0], max(limits[1], rate)
    yield _maximize(dwells, family, [np.r_[np.log([rate, 2]), loss]], [peak_limits])
    # The exponential may be the briefer part, the longer, or a background under a sharp peak.
    starts = (4, 0.7, 1, 4), (0.5, 1.5, 0.3, 4), (1, 0.7, 1, 20)
    guesses = [np.r_[np.log([a * rate, b * rate, *rest]), loss] for a, b, *rest in starts]
    yield _maximize(dwells, replace(family, n_components=2), guesses, [limits, peak_limits])


def _maximize(
    dwells: DwellTimes,
    family: _Family,
    guesses: Sequence[FloatArray],
    rate_limits: Sequence[npt.ArrayLike],
) -> DwellFit:
    """The best of the optima that are reached from `guesses`."""
    bounds = [*np.log(np.array(rate_limits))]
    bounds += [(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)] * (family.n_components - 1)
    bounds += [(0, np.log(_MAX_SHAPE))] * family.peaked
    bounds += [guesses[0][-1] + np.array([-_MAX_LOG_ODDS, _MAX_LOG_ODDS])] * family.fit_loss
    n, n_events = len(bounds), dwells.n_events
    shifts = _GRADIENT_STEP * np.vstack([np.zeros(n), np.eye(n)])

    def cost(parameters: FloatArray) -> tuple[float, FloatArray]:
        costs = -dwells.log_likelihood(family(parameters + shifts)) / n_events
        return costs[0], (costs[1:] - costs[0]) / _GRADIENT_STEP

    optima = [
        scipy.optimize.minimize(
            cost, start, method="L-BFGS-B", jac=True, bounds=bounds, tol=_TOLERANCE
        )
        for start in np.clip(guesses, *np.transpose(bounds))
    ]
    return DwellFit(dwells, family, min(optima, key=lambda optimum: optimum.fun).x)
