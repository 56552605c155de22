"""Bounded maximum likelihood by the BHHH method, and model selection by BIC.

A model gives the log-likelihood of each row, conditional on the earlier rows. The gradients of
these terms (the scores s) are uncorrelated, so their outer product approximates the information
matrix, and a step is (Σ s sᵀ)⁻¹ Σ s (the method of Berndt, Hall, Hall and Hausman). One round of
finite differences thus gives both gradient and curvature. A model is evaluated at many sets of
parameters in one call, so that it can vectorise over them.

The Bayesian information criterion (BIC) accepts k further parameters if they raise the
log-likelihood of n rows by more than k ln(n) / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base import FloatArray, IntArray

_FINITE_DIFFERENCE = 1e-6  # the increment of a scaled parameter, for derivatives
_MAX_ITERATIONS = 60
_TOLERANCE = 0.01  # log-likelihood left to gain, which is a seventh of a standard error
_COARSE_TOLERANCE = 0.3  # the same, for a fit that serves only to choose a model
_STEP_FACTORS = 2.0 ** np.arange(-1, 3)  # multiples of a step that the line search tries at once
_MAX_SEARCH_EXTENSIONS = 3  # times that it moves on to longer or shorter steps
_PATIENCE = 15  # iterations over which the latest gain is extrapolated before giving up

BatchFunction = Callable[[FloatArray], FloatArray]  # (n_sets, n_parameters) to (n_sets, n)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Box constraints on parameters, which are scaled so that 1 is a large change.

    Attributes
    ----------
    low, high : (n_parameters,) float
        Equal bounds fix a parameter.
    """

    low: FloatArray
    high: FloatArray

    @property
    def free(self) -> IntArray:
        """(n_free,) the indices of the parameters that are not fixed."""
        return np.flatnonzero(self.low < self.high)

    def clip(self, parameters: FloatArray) -> FloatArray:
        """Move (..., n_parameters) values to the nearest point within the bounds."""
        return np.clip(parameters, self.low, self.high)

    def fix(self, which: IntArray | slice) -> "Bounds":
        """A copy in which these parameters are fixed at their lower bounds."""
        high = self.high.copy()
        high[which] = self.low[which]
        return replace(self, high=high)

    def jacobian(
        self, function: BatchFunction, parameters: FloatArray, values: FloatArray
    ) -> FloatArray:
        """The Jacobian of `function`, by one-sided differences that stay within the bounds.

        Parameters
        ----------
        function : callable
            From (n_sets, n_parameters) to (n_sets, n_values).
        parameters : (n_parameters,) float
        values : (n_values,) float
            The function's values at `parameters`.

        Returns
        -------
        (n_free, n_values) float
        """
        increments = np.where(
            parameters + _FINITE_DIFFERENCE <= self.high, _FINITE_DIFFERENCE, -_FINITE_DIFFERENCE
        )
        slopes = function(parameters + np.diag(increments)[self.free])
        slopes -= values
        slopes *= 1 / increments[self.free, None]
        return slopes


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """The result of `maximize`.

    Attributes
    ----------
    parameters : (n_parameters,) float
    bounds : Bounds
    log_likelihood : float
        The log-likelihood at `parameters`.
    scores : (n_free, n_rows) float
        The derivatives of each row's log-likelihood.
    """

    parameters: FloatArray
    bounds: Bounds
    log_likelihood: float
    scores: FloatArray

    @cached_property
    def gradient(self) -> FloatArray:
        """(n_free,) the derivatives of the total log-likelihood."""
        return self.scores.sum(axis=1)


def maximize(
    terms: BatchFunction, start: FloatArray, bounds: Bounds, *, needed: float | None = None
) -> LikelihoodFit:
    """Maximise a log-likelihood by BHHH steps with a line search.

    Parameters
    ----------
    terms : callable
        From (n_sets, n_parameters) to the (n_sets, n_rows) log-likelihoods of the rows.
    start : (n_parameters,) float
    bounds : Bounds
    needed : float, optional
        A log-likelihood to beat, for model selection. The fit then uses a coarse tolerance, and
        stops early if that value is out of reach.
    """
    tolerance, needed = (_TOLERANCE, -np.inf) if needed is None else (_COARSE_TOLERANCE, needed)
    parameters, free = bounds.clip(start), bounds.free
    values, gain = terms(parameters[None])[0], np.inf
    for iterations_left in range(_MAX_ITERATIONS, -1, -1):
        fit = LikelihoodFit(
            parameters, bounds, float(values.sum()), bounds.jacobian(terms, parameters, values)
        )
        step = np.zeros(len(parameters))
        step[free] = _bhhh_step(fit)
        predicted_gain = float(step[free] @ fit.gradient) / 2
        unreachable = fit.log_likelihood + _PATIENCE * max(gain, predicted_gain) < needed
        if max(predicted_gain, gain) < tolerance or unreachable or not iterations_left:
            break
        parameters, values = _line_search(terms, fit, step, values)
        gain = values.sum() - fit.log_likelihood
        if gain <= 0:
            break
    return fit


def _bhhh_step(fit: LikelihoodFit) -> FloatArray:
    """The (n_free,) damped BHHH step. Parameters that meet a bound are fixed there in turn."""
    free = fit.bounds.free
    current, low, high = fit.parameters[free], fit.bounds.low[free], fit.bounds.high[free]
    gradient = fit.gradient
    information = fit.scores @ fit.scores.T - np.outer(gradient, gradient) / fit.scores.shape[1]
    # Damping by the gradient limits the step to about 1 along poorly determined directions.
    curvature = information + np.diag(abs(gradient) + _FINITE_DIFFERENCE)
    step, moving = np.zeros(len(free)), np.ones(len(free), bool)
    while moving.any():
        reduced_gradient = gradient[moving] - curvature[np.ix_(moving, ~moving)] @ step[~moving]
        step[moving] = np.linalg.lstsq(curvature[np.ix_(moving, moving)], reduced_gradient)[0]
        inside = np.clip(step, low - current, high - current)
        blocked = moving & (inside != step)
        if not blocked.any():
            break
        first = np.flatnonzero(blocked)[np.argmin(inside[blocked] / step[blocked])]
        step[first], moving[first] = inside[first], False
    return step


def _line_search(
    terms: BatchFunction, fit: LikelihoodFit, step: FloatArray, values: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The best parameters along `step`, to a factor of two, and their rows' log-likelihoods."""
    best, factors, longer = fit.parameters, _STEP_FACTORS, None
    for _ in range(1 + _MAX_SEARCH_EXTENSIONS):
        trials = fit.bounds.clip(fit.parameters + factors[:, None] * step)
        trial_terms = terms(trials)
        totals = np.fmax(trial_terms.sum(axis=1), -np.inf)  # NaN becomes the worst
        best_trial = int(totals.argmax())
        improved = totals[best_trial] > values.sum()
        if improved:
            best, values = trials[best_trial], trial_terms[best_trial]
        longer = improved and best_trial > 0 if longer is None else longer
        at_range_end = improved and best_trial == (len(factors) - 1 if longer else 0)
        if best is not fit.parameters and not at_range_end:
            break
        factors = factors * 2.0 ** (len(factors) if longer else -len(factors))
    return best, values


def bic_penalty(fit: LikelihoodFit, parameters: int) -> float:
    """The gain in log-likelihood that BIC requires of this many further `parameters`."""
    return float(parameters * np.log(fit.scores.shape[1]) / 2)


def select_by_bic(
    first: LikelihoodFit,
    fit: Callable[[int, float], LikelihoodFit],
    parameters: Callable[[int], int],
    max_states: int,
) -> list[LikelihoodFit]:
    """Add states one at a time, for as long as BIC improves.

    Parameters
    ----------
    first : LikelihoodFit
        The fit of one state.
    fit : callable
        ``fit(n_states, needed)``, which may stop early as `maximize` does.
    parameters : callable
        ``parameters(n_states)`` counts the free parameters.
    max_states : int

    Returns
    -------
    list of LikelihoodFit
        The accepted fits of 1, 2, … states. The last is the best.
    """
    fits = [first]
    for states in range(2, max_states + 1):
        needed = fits[-1].log_likelihood + bic_penalty(
            fits[-1], parameters(states) - parameters(states - 1)
        )
        trial = fit(states, needed)
        if trial.log_likelihood <= needed:
            break
        fits.append(trial)
    return fits
