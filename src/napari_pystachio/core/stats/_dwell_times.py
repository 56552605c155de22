"""Censored and truncated dwell times, and the distributions that describe them.

A dwell is known to have ended between two frames (interval censoring) or to have outlasted the
observation (right censoring), and is recorded only if it lasted long enough (left truncation). It
may also be ended by a competing loss, such as bleaching, at a rate b. Its likelihood is

    (G(lower_bound) − G(upper_bound)) / G(truncation),    G(t) = S(t) exp(−b t)

The survival function is a mixture of gamma distributions, S(t) = Σ aₖ Q(nₖ, rₖ t), where Q is the
regularized upper incomplete gamma function. A shape n of 1 is an exponential. A larger one is a
peaked distribution: that of n steps in sequence, each at the rate r.

Times may be in any unit, and rates are per that unit. `_dwell_fit` chooses and fits a
distribution, and `_dwell_checks` tests it against the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy

from ..base import BoolArray, FloatArray, IntArray

MIN_AT_RISK = 5  # dwells still under observation, for the survival at that time to be known
_TINY = 1e-300  # stands for a probability that underflows


@dataclass(frozen=True, eq=False)
class DwellDistribution:
    """A mixture of exponential and gamma components. Leading axes hold random draws.

    Attributes
    ----------
    rates : (..., n_components) float
        Corrected for the loss. An exponential's is zero or less if the loss alone explains it.
    shares : (..., n_components) float
        Of all dwells that begin, including those too short to be recorded.
    shapes : (..., n_components) float
        1 for an exponential.
    loss_factor : float or (...) float
        Multiplies the dwells' `loss_rate`. It is 1 unless it was fitted.
    """

    rates: FloatArray
    shares: FloatArray
    shapes: FloatArray
    loss_factor: FloatArray | float = 1.0

    @property
    def times(self) -> FloatArray:
        """(..., n_components) each component's mean; infinite if its rate is not positive."""
        with np.errstate(divide="ignore"):
            return self.shapes / np.maximum(self.rates, 0)

    @property
    def mean(self) -> FloatArray:
        """(...) the mean of all dwells that begin, had nothing been lost."""
        return (np.maximum(self.shares, _TINY) * self.times).sum(axis=-1)

    @property
    def is_peaked(self) -> bool:
        """Whether any component is not an exponential."""
        return bool((self.shapes != 1).any())

    def mean_with_loss(self, loss_rate: float) -> FloatArray:
        """(...) the mean time until either the end or a loss, ∫ S(t) exp(−b t) dt."""
        if not loss_rate:
            return self.mean
        outlived = (self.rates / (self.rates + loss_rate)) ** self.shapes
        return (self.shares * (1 - outlived)).sum(axis=-1) / loss_rate

    def log_survival(self, times: FloatArray) -> FloatArray:
        """(..., n_times) log S at the finite (n_times,) `times`, without the loss."""
        terms = -self.rates[..., None] * times
        for k in range(terms.shape[-2]):
            if (self.shapes[..., k] != 1).any():
                survival = scipy.special.gammaincc(self.shapes[..., k, None], -terms[..., k, :])
                terms[..., k, :] = np.log(np.maximum(survival, _TINY))
        if terms.shape[-2] == 1:
            return terms[..., 0, :]
        largest = terms.max(axis=-2)  # taken out, so that long dwells do not underflow
        terms = self.shares[..., None] * np.exp(terms - largest[..., None, :])
        return largest + np.log(np.maximum(terms.sum(axis=-2), _TINY))

    def survival(self, times: FloatArray) -> FloatArray:
        """(..., n_times) the share of dwells that would last so long, without the loss."""
        return np.exp(np.minimum(self.log_survival(times), -np.log(_TINY)))  # a rate may be < 0


@dataclass(frozen=True, eq=False)
class DwellTimes:
    """Censored and truncated durations, each measured from the start of its dwell.

    Attributes
    ----------
    truncation : (n_dwells,) float
        How long it had to last in order to be recorded.
    lower_bound : (n_dwells,) float
        How long it is known to have lasted; at least `truncation`.
    upper_bound : (n_dwells,) float
        When it is known to have been over, after `lower_bound`; infinite if it is right-censored.
    loss_rate : float or (n_dwells,) float
        The rate of a competing loss that cannot be told from a real end, such as bleaching.
    """

    truncation: FloatArray
    lower_bound: FloatArray
    upper_bound: FloatArray
    loss_rate: FloatArray | float = 0.0

    @classmethod
    def pooled(cls, parts: Sequence["DwellTimes"]) -> Self:
        """All the dwells of `parts`, each with its own truncation and loss."""
        return cls(*np.hstack([part._columns for part in parts]))

    def __len__(self) -> int:
        return len(self.lower_bound)

    def with_loss_factor(self, factor: FloatArray | float) -> Self:
        """The same dwells, with their rate of loss multiplied by a fitted factor."""
        return replace(self, loss_rate=self.loss_rate * factor)

    @property
    def ended(self) -> BoolArray:
        """(n_dwells,) whether each was seen to end."""
        return np.isfinite(self.upper_bound)

    @property
    def n_events(self) -> int:
        """The number of dwells that were seen to end."""
        return int(self.ended.sum())

    @property
    def durations(self) -> FloatArray:
        """(n_dwells,) the middle of each end's interval, or the time of censoring."""
        return np.where(self.ended, (self.lower_bound + self.upper_bound) / 2, self.lower_bound)

    @property
    def resolved_range(self) -> tuple[float, float]:
        """The times between which the survival is observed. Outside them a fit extrapolates.

        They are the shortest truncation, and the time that MIN_AT_RISK dwells still reach.
        """
        longest = np.sort(self.durations)[-min(MIN_AT_RISK, len(self))]
        return float(self.truncation.min()), float(longest)

    def survival(self) -> tuple[FloatArray, FloatArray]:
        """The Kaplan-Meier estimate: (n_times,) times, and the share of dwells that reach each."""
        times = np.unique(self.lower_bound)
        ended = np.bincount(np.searchsorted(times, self.lower_bound), self.ended)
        at_risk = np.searchsorted(np.sort(self.truncation), times, "right")
        at_risk -= np.searchsorted(np.sort(self.lower_bound), times)
        return times, np.append(1, np.cumprod(1 - ended / at_risk)[:-1])

    def observed_mean(self) -> float:
        """The mean of the recorded dwells, with the loss left in, and with no model.

        It is the area under the Kaplan-Meier curve, up to the longest dwell.
        """
        times, reaching = self.survival()
        width = np.median((self.upper_bound - self.lower_bound)[self.ended])
        return float(times[0] + reaching[1:] @ np.diff(times) + width / 2)

    def log_likelihood(self, distribution: DwellDistribution) -> FloatArray:
        """(...) the total log-likelihood under each of the distribution's draws."""
        times, index, ended, losses, counts = self._distinct
        log_survival = distribution.log_survival(times)[..., index]
        log_survival -= np.asarray(distribution.loss_factor)[..., None, None] * losses
        entered, reached, passed = (log_survival[..., bound, :] for bound in range(3))
        ending = np.log(-np.expm1(np.minimum(passed - reached, -_TINY)))
        return (reached - entered + ended * ending) @ counts

    @cached_property
    def _columns(self) -> FloatArray:
        fields = self.truncation, self.lower_bound, self.upper_bound, self.loss_rate
        return np.array(np.broadcast_arrays(*fields), float)

    @cached_property
    def _distinct(self) -> tuple[FloatArray, IntArray, BoolArray, FloatArray, FloatArray]:
        """Dwells are whole frames, so few differ.

        Returns the distinct times; each distinct dwell's three bounds, as indices of those; whether
        it ended; its rate of loss times each bound; and how often it occurs.
        """
        kind = np.zeros(len(self), np.int64)
        for column in self._columns:
            kind = pd.factorize(kind * len(self) + pd.factorize(column)[0])[0]
        counts = np.bincount(kind).astype(float)
        rows = np.empty((len(self._columns), len(counts)))
        rows[:, kind] = self._columns
        ended = np.isfinite(rows[2])
        rows[2, ~ended] = rows[1, ~ended]
        times, index = np.unique(rows[:3], return_inverse=True)
        return times, index.reshape(3, -1), ended, rows[3] * rows[:3], counts
