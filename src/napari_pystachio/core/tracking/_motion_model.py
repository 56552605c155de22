"""The Markov model of motion that scores candidate links.

In diffusive state k, a step of duration t has the variance t vₖ + s₁² + s₂² along each axis, with s
the localization errors of its two spots. A directed step may repeat the velocity before it.
Brightness and z add likelihood ratios.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base import BoolArray, FloatArray
from ._candidate_links import RADIUS_IN_SIGMAS, TINY, CandidateLinks
from ._link_features import LinkFeature
from ._link_posterior import LinkPosterior, propagate_beliefs
from ._linkable_spots import LinkableSpots
from ._step_lengths import MIN_RADIUS

_UNINFORMATIVE_SHARES = np.linspace(0, 1, 11)  # that are tried for each state
_MIN_VARIANCE = 0.05**2  # px²: no localization is more precise than this
_PRIOR_COUNT = 0.5  # pseudocount, so that no transition becomes impossible
_OUTLIER_FRACTION = 2e-3  # of the steps, distributed uniformly within the radius
_MIN_STATE_WEIGHT = 0.03  # of the links: a rarer state only absorbs misfit directed steps
_MIN_DIRECTED_WEIGHT = 0.01  # of the links
_MIN_PERSISTENCE = 0.5  # so that the usual run has more than two steps
_MAX_GAMMA_SHAPE = 100.0  # speeds differ by at least 5 %


@dataclass(frozen=True, eq=False)
class LinkEvidence:
    """What the model reads of candidate links, which stays the same while it is fitted.

    Attributes
    ----------
    duration : (n_links,) float
        In units of `Timeline.interval`.
    squared_lengths, error_variances : (n_links,) float
        In px²; the latter is s₁² + s₂².
    feature_odds : (n_links,) float
        The product of the features' likelihood ratios.
    """

    duration: FloatArray
    squared_lengths: FloatArray
    error_variances: FloatArray
    feature_odds: FloatArray

    @classmethod
    def of(
        cls, spots: LinkableSpots, links: CandidateLinks, features: tuple[LinkFeature, ...]
    ) -> "LinkEvidence":
        """Gather the evidence on `links`."""
        odds = np.ones(len(links.duration))
        for feature in features:
            odds *= feature.likelihood_ratio(links)
        errors = spots.variance[links.earlier] + spots.variance[links.later]
        return cls(links.duration, links.squared_lengths, errors.astype(float), odds)

    @cached_property
    def log_feature_odds(self) -> FloatArray:
        """(n_shares, n_links) the log odds, if each of `_UNINFORMATIVE_SHARES` is uninformative."""
        shares = _UNINFORMATIVE_SHARES[:, None]
        return np.log(shares + (1 - shares) * self.feature_odds)


@dataclass(frozen=True)
class DirectedMotion:
    """The directed state, with velocities in px per frame and gamma-distributed squared speeds.

    Attributes
    ----------
    mean_square, gamma_shape : float
        The mean and the shape parameter of that distribution.
    scatter : (float, float)
        The variance of the next velocity, along and across the present one.
    persistence : float
        The probability that the next step repeats this velocity, within that scatter.
    """

    mean_square: float
    gamma_shape: float
    scatter: tuple[float, float]
    persistence: float

    @property
    def max_speed(self) -> float:
        """A speed that almost no step exceeds, by the Wilson-Hilferty approximation."""
        spread = 1 / (3 * math.sqrt(self.gamma_shape))
        return math.sqrt(self.mean_square * (1 - spread**2 + RADIUS_IN_SIGMAS * spread) ** 3)

    def pdf(self, squared_lengths: FloatArray) -> FloatArray:
        """Return the density of velocities with these squared speeds, whatever the step before."""
        shape, scaled = (
            self.gamma_shape,
            self.gamma_shape * squared_lengths / self.mean_square + TINY,
        )
        gamma = np.exp((shape - 1) * np.log(scaled) - scaled - math.lgamma(shape))
        return gamma * shape / (np.pi * self.mean_square)


@dataclass(frozen=True, eq=False)
class MotionMixture:
    """A Markov model over diffusive states, with an optional directed state last.

    Attributes
    ----------
    variances : (n_diffusive,) float
        Of a step along one axis without localization error, in px² per frame (2 D Δt).
    directed : DirectedMotion or None
    transitions : (n_states + 1, n_states + 1) float
        Probabilities from the row's state to the column's, with "no link" last. The last row,
        for trajectories that start, is in fractions of all spots.
    density : float
        Spots per px².
    radius : float
        The linking radius, in px.
    features : tuple of LinkFeature
    weights : (n_states,) float
        The fraction of links in each state.
    uninformative : (n_diffusive,) float, or 0
        The share of each diffusive state's links on which the features have no bearing. A bound
        molecule keeps its brightness, but a fast one smears and changes depth, most of all in its
        longest steps. Judged by the former, those steps would be refused.
    """

    variances: FloatArray
    directed: DirectedMotion | None
    transitions: FloatArray
    density: float
    radius: float
    features: tuple[LinkFeature, ...]
    weights: FloatArray
    uninformative: FloatArray | float = 0.0

    @property
    def has_directed_motion(self) -> bool:
        """Whether the directed state is common and persistent, as chance alignments are not."""
        return bool(
            self.directed
            and self.directed.persistence > _MIN_PERSISTENCE
            and self.weights[-1] > _MIN_DIRECTED_WEIGHT
        )

    def diffusive_radius(self, spots: LinkableSpots, sigmas: float = RADIUS_IN_SIGMAS) -> float:
        """So many standard deviations of the fastest common diffusive state's step, in px."""
        common = self.variances[self.weights[: len(self.variances)] > _MIN_STATE_WEIGHT]
        variance = common.max(initial=0) + 2 * spots.median_variance
        return max(sigmas * math.sqrt(variance), MIN_RADIUS)

    def e_step(
        self, links: LinkEvidence, posterior: LinkPosterior, is_counted: BoolArray, sweeps: int = 1
    ) -> tuple[FloatArray, FloatArray]:
        """Update `posterior` in place, and return the expectations of `propagate_beliefs`."""
        precisions = 1 / self._step_variances(links)
        step_density = np.exp(-links.squared_lengths / 2 * precisions) * precisions / (2 * np.pi)
        persistence, scatter = links.feature_odds, np.zeros(2)
        if self.directed:
            scatter, stretch = np.array(self.directed.scatter), links.duration**2
            directed_density = self.directed.pdf(links.squared_lengths / stretch) / stretch
            step_density = np.vstack([step_density, directed_density])
            peak = self.directed.persistence / (2 * np.pi * np.sqrt(scatter.prod()))
            persistence = links.feature_odds * peak / stretch
        uninformative = np.zeros((len(self.weights), 1))
        uninformative[: len(self.variances), 0] = self.uninformative
        step_density += _OUTLIER_FRACTION / (np.pi * self.radius**2)
        step_density *= uninformative + (1 - uninformative) * links.feature_odds
        transitions = self.transitions.copy()
        transitions[-1] *= self.density
        return propagate_beliefs(
            posterior, step_density, persistence, transitions, scatter, is_counted, sweeps
        )

    def em_step(
        self, links: LinkEvidence, posterior: LinkPosterior, is_counted: BoolArray
    ) -> "MotionMixture":
        """Return the model after one iteration of expectation-maximisation."""
        counts, repeat_statistics = self.e_step(links, posterior, is_counted)
        probabilities, counts = posterior.probabilities(), counts + _PRIOR_COUNT
        diffusive = probabilities[: len(self.variances)]
        totals = counts.sum(axis=1)
        totals[-2] += repeat_statistics[0]
        transitions = counts / np.append(totals[:-1], totals.sum())[:, None]

        # One Fisher-scoring step for the variances: links count by their inverse variance squared.
        variances = self._step_variances(links)
        weights = diffusive * links.duration / variances**2
        score = np.vecdot(weights, links.squared_lengths / 2 - variances)
        variances = self.variances + score / (weights @ links.duration + TINY)
        directed = self.directed
        if directed and repeat_statistics[0] > 1:
            squared_lengths = links.squared_lengths / links.duration**2
            mean = np.average(squared_lengths, weights=probabilities[-1])
            spread = np.average((squared_lengths / mean - 1) ** 2, weights=probabilities[-1])
            along, across = np.maximum(repeat_statistics[1:] / repeat_statistics[0], _MIN_VARIANCE)
            gamma_shape = 1 / np.clip(spread, 1 / _MAX_GAMMA_SHAPE, 1)
            directed = DirectedMotion(
                mean, gamma_shape, (along, across), repeat_statistics[0] / totals[-2]
            )
        likeliest_shares = (links.log_feature_odds @ diffusive.T).argmax(axis=0)
        return replace(
            self,
            variances=np.maximum(variances, _MIN_VARIANCE),
            directed=directed,
            transitions=transitions,
            weights=totals[:-1] / totals[:-1].sum(),
            uninformative=_UNINFORMATIVE_SHARES[likeliest_shares],
        )

    def _step_variances(self, links: LinkEvidence) -> FloatArray:
        """(n_diffusive, n_links) along one axis, in px²."""
        return self.variances[:, None] * links.duration + links.error_variances
