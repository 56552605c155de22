"""95 % confidence intervals: Student's t, percentile, binomial, sandwich and bootstrap.

Steps of one molecule are correlated, so the sandwich estimator and the bootstrap work on
independent groups of rows, usually tracks. Groups of sizes n count as (Σn)² / Σn² effective ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy

from ..base import Estimate, FloatArray, IntArray
from ._maximum_likelihood import LikelihoodFit

CONFIDENCE = 0.95  # the level of every interval that is reported
LOWER_QUANTILE, UPPER_QUANTILE = 0.025, 0.975  # the ends of such an interval
Z_95 = 1.96  # the standard normal's UPPER_QUANTILE
_PRIOR_INFORMATION = 0.01  # what bounds alone imply: a standard deviation of 10 in scaled units

_BOOTSTRAP_DRAWS = 1000
MAX_GROUPS = 1000  # further tracks share groups, which bounds the memory
_MIN_GROUPS = 3  # to estimate a variance between groups
_MIN_TRACKS = 8  # effective tracks; with fewer, blocks of rows are resampled instead
_TARGET_BLOCKS = 24  # the number of such blocks
_MIN_BLOCK_ROWS = 8  # shorter blocks are too correlated with their neighbours


def t_quantile(count: float) -> float:
    """The 97.5 % quantile of Student's t for `count` independent values (count − 1 d.o.f.)."""
    return float(scipy.special.stdtrit(count - 1, UPPER_QUANTILE))


def percentile_interval(draws: FloatArray) -> FloatArray:
    """The 95 % interval of (n_draws, ...) bootstrap or posterior draws, as (2, ...)."""
    return np.quantile(draws, [LOWER_QUANTILE, UPPER_QUANTILE], axis=0)


def binomial_share(n_successes: int, n_trials: int) -> Estimate:
    """The share k / n of successes in at least one trial, with Wilson's 95 % interval.

    Its ends are (k + z²/2 ± z √(k (n − k) / n + z²/4)) / (n + z²). scipy.stats gives the same, but
    takes a quarter of a second to import.
    """
    z = float(scipy.special.ndtri(UPPER_QUANTILE))
    n_failures = n_trials - n_successes
    spread = z * float(np.sqrt(n_successes * n_failures / n_trials + z**2 / 4))
    low, high = ((n_successes + z**2 / 2 + s) / (n_trials + z**2) for s in (-spread, spread))
    interval = float(low) if n_successes else 0.0, float(high) if n_failures else 1.0
    return Estimate(float(n_successes / n_trials), interval)


def parameter_covariance(fit: LikelihoodFit) -> FloatArray:
    """The model-based covariance of a fit: the inverse outer product of its scores.

    Returns
    -------
    (n_free, n_free) float
        A weak prior keeps it finite for parameters that the data do not determine.
    """
    information = fit.scores @ fit.scores.T + _PRIOR_INFORMATION * np.eye(len(fit.scores))
    scale = np.outer(*2 * [np.diag(information) ** -0.5])
    return np.linalg.pinv(information * scale, hermitian=True) * scale


@dataclass(frozen=True, eq=False)
class SandwichCovariance:
    """The model-based and cluster-robust (sandwich) covariances of a fit's free parameters.

    The sandwich estimate stays valid where molecules differ more than the model allows. The
    model-based one is more reliable with few groups or events. Intervals use the larger.

    Attributes
    ----------
    covariance : (n_free, n_free) float
        The model-based covariance.
    influence : (n_free, n_groups) float
        The first-order effect of each group on each parameter.
    critical_value : float
        Student's t for the effective number of groups.
    """

    covariance: FloatArray
    influence: FloatArray
    critical_value: float

    @classmethod
    def of(cls, fit: LikelihoodFit, groups: IntArray) -> "SandwichCovariance":
        """Estimate it from a fit and the (n_rows,) group of each row, numbered from 0."""
        inverse = parameter_covariance(fit)
        sizes = np.bincount(groups)
        scores = np.array([np.bincount(groups, row) for row in fit.scores])
        scores -= np.outer(
            scores.sum(axis=1), sizes / sizes.sum()
        )  # centre: the sum is not 0 at a bound
        effective_groups = max(sizes.sum() ** 2 / (sizes**2).sum(), 2)
        return cls(inverse, inverse @ scores, t_quantile(effective_groups))

    def margins(
        self, jacobian: FloatArray, direct_influence: FloatArray | float = 0.0
    ) -> FloatArray:
        """The half-widths of the 95 % intervals of derived values, by the delta method.

        Parameters
        ----------
        jacobian : (n_free, n_values) float
            The derivatives of the values with respect to the free parameters.
        direct_influence : (n_values, n_groups) float, optional
            The effect of each group on each value at fixed parameters.

        Returns
        -------
        (n_values,) float
        """
        model_variance = np.einsum("pv,pq,qv->v", jacobian, self.covariance, jacobian)
        sandwich_variance = ((jacobian.T @ self.influence + direct_influence) ** 2).sum(axis=1)
        return self.critical_value * np.sqrt(np.maximum(model_variance, sandwich_variance))


def resampling_groups(lengths: IntArray, track: IntArray, row: IntArray) -> IntArray:
    """Assign rows to nearly independent groups: tracks, or blocks of rows if tracks are few.

    Parameters
    ----------
    lengths : (n_tracks,) int
        The number of rows in every track of the table.
    track, row : (n,) int
        The track and the row number in the table of each row to assign.

    Returns
    -------
    (n,) int
        Labels below `MAX_GROUPS`.
    """
    if lengths.sum() ** 2 >= _MIN_TRACKS * (lengths @ lengths):
        return track % MAX_GROUPS
    return row // max(lengths.sum() // _TARGET_BLOCKS, _MIN_BLOCK_ROWS)


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """A cluster bootstrap, which resamples whole groups with replacement, with a fixed seed.

    An interval is the estimate ± a multiple, from Student's t, of the bootstrap standard error.

    Attributes
    ----------
    steps : (n_groups,)
        The number of steps in each group. Empty groups are never drawn.
    """

    steps: npt.NDArray[Any]

    @cached_property
    def draws(self) -> FloatArray:
        """(n_draws, n_groups) how often each group is drawn; all 1 with too few groups."""
        used, draws = np.flatnonzero(self.steps), np.zeros((_BOOTSTRAP_DRAWS, len(self.steps)))
        if len(used) < _MIN_GROUPS:
            return draws + 1
        probabilities = np.full(len(used), 1 / len(used))
        draws[:, used] = np.random.default_rng(0).multinomial(
            len(used), probabilities, _BOOTSTRAP_DRAWS
        )
        return draws

    @cached_property
    def critical_value(self) -> float:
        """The half-width of a 95 % interval in standard errors; NaN with too few groups."""
        if np.count_nonzero(self.steps) < _MIN_GROUPS:
            return np.nan
        # Student's t, because few groups understate their own spread.
        effective_groups = max(self.steps.sum() ** 2 / (self.steps**2).sum(), 2)
        return t_quantile(effective_groups) * np.sqrt(effective_groups / (effective_groups - 1))

    def margin(self, estimates: FloatArray) -> float:
        """The half-width of the 95 % interval, from the (n_draws,) estimates of the draws."""
        finite = estimates[np.isfinite(estimates)]
        return float(self.critical_value * finite.std()) if len(finite) > 1 else np.nan
