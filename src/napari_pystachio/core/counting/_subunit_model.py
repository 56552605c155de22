"""The Bayesian model of a histogram of counts, for complexes whose subunits are partly labelled.

A complex of n subunits, each fluorescent with probability p, shows k ≥ 1 fluorophores with the
zero-truncated binomial probability::

    P(k) = C(n, k) p^k (1 - p)^(n - k) / (1 - (1 - p)^n)

Complexes that were not found, chance overlaps, aggregates and miscounts are added to that, and
their rates are marginalized. Many pairs of n and p give nearly the same histogram (Hines 2013), so
the whole posterior is computed on a grid.
"""

from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy

from ..base import FloatArray, IntArray
from ..stats import LOWER_QUANTILE, UPPER_QUANTILE

MAX_SUBUNITS = 16
MAX_COUNT = 2 * MAX_SUBUNITS  # of two complexes in one focus; larger counts are taken as this

_FRACTION_STEPS = 100
_MIXED_FRACTION_STEPS = 50  # coarser, as there are many more mixtures
_MAX_MIXED_SUBUNITS = 10
_MIXED_SHARES = (0.05, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5)  # of the rarer size
_MIN_SIZE_RATIO = 1.5  # of the two sizes in a mixture
_STRAY_SHARE = 0.01  # of foci are dirt, so that no one count decides the fit
_MAX_AGGREGATE = 8  # complexes in one aggregate

# The share of the foci that are aggregates, with its prior. A larger share is a second size.
_AGGREGATE_SHARES = {0.0: 0.5, 0.03: 0.3, 0.08: 0.2}
# The probability that a lone fluorophore is not found, being dim, brief or crowded, with its prior.
_UNSEEN_SHARES = {0.0: 0.75, 0.2: 0.25}

# The expected rates of miscounts and overlaps may each be this many times off, with these weights.
_RATE_FACTORS = {0.1: 0.1, 0.5: 0.25, 1.0: 0.35, 1.6: 0.22, 2.5: 0.08}
_DOUBLED_SHARES = (0.2, 0.5, 0.8)  # of the miscounts; the rest are misses
_MAX_RATE = 0.5  # of either; the model of one error at a time ends there
_MAX_FOCI = 1000  # more weigh as this many: the model's own errors then exceed those of sampling
_MAX_SHORTLIST = 400  # hypotheses: the best at the expected rates are fitted in full


@dataclass(frozen=True, eq=False)
class Compositions:
    """A grid of hypotheses about the sample. Every attribute is (n_hypotheses,).

    Attributes
    ----------
    subunits, other_subunits : int
        The sizes of the main complex and of the rarer one; equal if there is only one.
    other_share : float
        The fraction of the visible complexes that have the rarer size.
    fraction : float
        The labelled fraction p.
    prior : float
        The prior probability.
    """

    subunits: IntArray
    other_subunits: IntArray
    other_share: FloatArray
    fraction: FloatArray
    prior: FloatArray

    def __getitem__(self, chosen: npt.NDArray[Any]) -> "Compositions":
        return Compositions(*(values[chosen] for values in vars(self).values()))

    def count_pmf(self) -> FloatArray:
        """(n_hypotheses, MAX_COUNT + 1) the probability of k fluorophores in a visible complex."""
        fractions, which = np.unique(self.fraction, return_inverse=True)
        size, lit = np.ogrid[1 : MAX_SUBUNITS + 1, : MAX_COUNT + 1]
        labelled = fractions[:, None, None]
        probabilities = scipy.special.comb(size, lit) * (lit > 0) * labelled**lit
        probabilities *= (1 - labelled) ** np.maximum(size - lit, 0)
        probabilities /= probabilities.sum(axis=2, keepdims=True)
        main, other = (
            probabilities[which, sizes - 1] for sizes in (self.subunits, self.other_subunits)
        )
        return main + self.other_share[:, None] * (other - main)

    def aggregate_pmf(self) -> FloatArray:
        """The same in an aggregate: log-uniform, from above one complex to `_MAX_AGGREGATE`."""
        size = np.arange(1, MAX_SUBUNITS + 1)[:, None]
        edges = np.r_[np.arange(MAX_COUNT + 1), np.inf] - 1 / 2
        below = np.log(edges.clip(size + 1 / 2, _MAX_AGGREGATE * size + 1 / 2))
        by_size = np.diff(below) / (below[:, -1:] - below[:, :1])
        return np.asarray(by_size[np.maximum(self.subunits, self.other_subunits) - 1])


def single_size_grid() -> Compositions:
    """Every combination of one size of complex and a labelled fraction."""
    sizes = [(size, size, 0.0) for size in range(1, MAX_SUBUNITS + 1)]
    return _at_each_fraction(sizes, _FRACTION_STEPS)


def two_size_grid(largest: int) -> Compositions:
    """Every mixture of two sizes up to `largest`, with a common labelled fraction."""
    sizes = range(1, min(max(largest, 2), _MAX_MIXED_SUBUNITS) + 1)
    pairs = [pair for pair in permutations(sizes, 2) if _are_distinct(*sorted(pair))]
    mixtures = [(*pair, share) for pair in pairs for share in _MIXED_SHARES]
    return _at_each_fraction(mixtures, _MIXED_FRACTION_STEPS)


def _are_distinct(small: int, large: int) -> bool:
    """Whether two sizes are further apart than the miscounts of one size could make them seem."""
    return large >= _MIN_SIZE_RATIO * small and (large > small + 1 or small == 1)


def _at_each_fraction(kinds: list[tuple[int, int, float]], steps: int) -> Compositions:
    main, other, share = np.repeat(kinds, steps, axis=0).T
    fraction = np.tile(np.arange(1, steps + 1) / steps, len(kinds))
    # Any size mimics monomers if it is hardly labelled: small sizes and good labels are likelier.
    prior = fraction**2 / np.maximum(main, other)
    return Compositions(main.astype(int), other.astype(int), share, fraction, prior / prior.sum())


def overlap_pmf(count_pmf: FloatArray, crowding: float) -> FloatArray:
    """Convert each row of `Compositions.count_pmf` from one complex to one focus.

    A focus holds a zero-truncated Poisson number of complexes, whose parameter `crowding` is the
    mean number in the area that cannot be resolved. If a complex's count has the generating
    function g, that of a focus is (exp(crowding × g) - 1) / (exp(crowding) - 1).
    """
    largest = int(np.flatnonzero(count_pmf.any(axis=0))[-1])
    terms = np.ascontiguousarray(count_pmf[:, largest:0:-1].T)
    terms *= crowding * np.arange(largest, 0, -1)[:, None]
    series = np.ones((MAX_COUNT + 1, len(count_pmf)))
    for k in range(1, MAX_COUNT):  # Panjer's recursion for the coefficients of the exponential
        series[k] = np.einsum("jh,jh->h", terms[-k:], series[max(k - largest, 0) : k]) / k
    series /= np.expm1(crowding)
    series[0] = 0
    series[-1] = np.maximum(1 - series[:-1].sum(axis=0), 0)
    return series.T


def _of_those_found(count_pmf: FloatArray, unseen: float) -> FloatArray:
    """Condition on detection, where a complex is missed only if each of its fluorophores is."""
    found = count_pmf * (1 - unseen ** np.arange(MAX_COUNT + 1))
    return np.asarray(found / found.sum(axis=1, keepdims=True))


def miscount_matrix(missed: float, doubled: float) -> FloatArray:
    """The probability of each count (column), given the true number of fluorophores (row).

    Each fluorophore is missed with probability `missed`, or counted twice with probability
    `doubled`. A focus that was detected counts at least 1.
    """
    counts = np.zeros((MAX_COUNT + 1, 2 * MAX_COUNT + 1))
    counts[0, 0], each = 1, np.array([missed, 1 - missed - doubled, doubled])
    for number in range(MAX_COUNT):
        counts[number + 1] = np.convolve(counts[number, :-2], each)
    probabilities = np.zeros((MAX_COUNT + 1, MAX_COUNT + 1))
    probabilities[1:, 1:] = np.add.reduceat(counts[1:], np.r_[0, 2 : MAX_COUNT + 1], axis=1)
    stray = np.r_[0, 1 / np.arange(1, MAX_COUNT + 1)]
    return (1 - _STRAY_SHARE) * probabilities + _STRAY_SHARE * stray / stray.sum()


@dataclass(frozen=True, eq=False)
class SubunitFit:
    """The posterior over a grid of compositions.

    Attributes
    ----------
    compositions : Compositions
        The hypotheses that were evaluated in full.
    posterior : (n_hypotheses,) float
        Their posterior probabilities.
    log_evidence : float
        The log marginal likelihood of the grid.
    expected : (MAX_COUNT + 1,) float
        The number of foci with each count, under the most probable hypothesis and error rates.
    part_posteriors : (n_parts, n_hypotheses) float
        The posterior from each part of the foci alone.
    """

    compositions: Compositions
    posterior: FloatArray
    log_evidence: float
    expected: FloatArray
    part_posteriors: FloatArray

    def size_posterior(self) -> FloatArray:
        """The marginal posterior of the main size, indexed by the number of subunits."""
        return np.bincount(self.compositions.subunits, self.posterior).astype(float, copy=False)

    def size_interval(self) -> tuple[int, int]:
        """The 95 % credible interval of the number of subunits."""
        low, high = np.searchsorted(
            self.size_posterior().cumsum(), [LOWER_QUANTILE, UPPER_QUANTILE]
        )
        return int(low), int(high)

    def sizes_of_parts(self) -> tuple[FloatArray, FloatArray]:
        """The posterior mean and standard deviation of the main size, each (n_parts,)."""
        sizes = self.compositions.subunits
        mean = self.part_posteriors @ sizes
        return mean, np.sqrt(np.sum(self.part_posteriors * (sizes - mean[:, None]) ** 2, axis=1))

    def most_probable_pair(self) -> tuple[int, int, float]:
        """A mixture's smaller size, its larger, and the share of the foci that have the smaller."""
        main = self.compositions.subunits
        other = self.compositions.other_subunits
        share = self.compositions.other_share
        pairs = np.minimum(main, other) * MAX_COUNT + np.maximum(main, other)
        best = int(np.bincount(pairs, self.posterior).argmax())
        smaller = np.where(other < main, share, 1 - share)
        mean = np.average(smaller, weights=self.posterior * (pairs == best))
        return best // MAX_COUNT, best % MAX_COUNT, float(mean)

    def fraction(self, subunits: int) -> tuple[float, float, float]:
        """The mean labelled fraction at this size, and its 95 % limits over all sizes."""
        own = self.posterior * (self.compositions.subunits == subunits)
        value = float(np.average(self.compositions.fraction, weights=own))
        grid, which = np.unique(self.compositions.fraction, return_inverse=True)
        half_step = np.diff(grid).min() / 2
        edges = np.r_[grid[0] - half_step, grid + half_step]
        below = np.r_[0, np.bincount(which, self.posterior).cumsum()]
        low, high = np.interp([LOWER_QUANTILE, UPPER_QUANTILE], below, edges)
        return value, min(low, value), min(max(high, value), 1.0)


def fit_histogram(
    parts: IntArray, compositions: Compositions, miscount_rate: float, crowding: float
) -> SubunitFit:
    """Compute the posterior over compositions, with the error rates marginalized.

    Parameters
    ----------
    parts : (n_parts, MAX_COUNT + 1) int
        The number of foci with each count, in each part of the sample. Their sum is fitted.
    compositions : Compositions
    miscount_rate : float
        The expected probability that a fluorophore is missed or counted twice.
    crowding : float
        The expected parameter of `overlap_pmf`.
    """
    foci = parts.sum(axis=0)
    occupied = np.flatnonzero(foci)
    weighted = (np.vstack([foci, parts]) * min(_MAX_FOCI / foci.sum(), 1))[:, occupied]

    share, rate = float(np.mean(list(_AGGREGATE_SHARES))), min(miscount_rate, _MAX_RATE) / 2
    errors = miscount_matrix(rate, rate)[:, occupied]
    rough = overlap_pmf(compositions.count_pmf(), crowding) @ ((1 - share) * errors)
    rough += compositions.aggregate_pmf() @ (share * errors)
    score = np.log(rough) @ weighted[0] + np.log(compositions.prior)
    compositions = compositions[np.argsort(-score, kind="stable")[:_MAX_SHORTLIST]]

    single, aggregate = compositions.count_pmf(), compositions.aggregate_pmf()
    samples = list(product(_UNSEEN_SHARES, _RATE_FACTORS))
    true = np.array(
        [overlap_pmf(_of_those_found(single, unseen), k * crowding) for unseen, k in samples]
    )
    by_count, n_foci = true.reshape(-1, MAX_COUNT + 1).T, weighted.sum(axis=1)
    prior = np.outer([_UNSEEN_SHARES[u] * _RATE_FACTORS[k] for u, k in samples], compositions.prior)
    log_prior = np.log(prior / len(_DOUBLED_SHARES))
    total = np.full((len(weighted), len(single)), -np.inf)
    best, probabilities = -np.inf, single[0]
    for (factor, weight), doubled in product(_RATE_FACTORS.items(), _DOUBLED_SHARES):
        rate = min(factor * miscount_rate, _MAX_RATE)
        errors = miscount_matrix(rate * (1 - doubled), rate * doubled)
        alone = (errors[:, occupied].T @ by_count).reshape(len(occupied), *prior.shape)
        aggregated = (aggregate @ errors[:, occupied]).T[:, None]
        for share, share_weight in _AGGREGATE_SHARES.items():
            logs = alone + share / (1 - share) * aggregated
            np.log(logs, out=logs)
            scores = np.tensordot(weighted, logs, 1) + log_prior
            scores += (np.log(weight * share_weight) + np.log1p(-share) * n_foci)[:, None, None]
            peak = scores.max(axis=1)
            total = np.logaddexp(total, peak + np.log(np.exp(scores - peak[:, None]).sum(axis=1)))
            if peak[0].max() > best:
                best, top = peak[0].max(), np.unravel_index(scores[0].argmax(), prior.shape)
                probabilities = ((1 - share) * true[top] + share * aggregate[top[1]]) @ errors
    evidence = np.logaddexp.reduce(total, axis=1)
    posterior = np.exp(total - evidence[:, None])
    return SubunitFit(
        compositions, posterior[0], float(evidence[0]), probabilities * foci.sum(), posterior[1:]
    )
