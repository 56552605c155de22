"""The distribution of step lengths, fitted before any link is made.

The squared distances r² from a spot to those of the next frame are the chance distances to other
molecules, seen within one frame too, plus its own step. That excess is a mixture of two-dimensional
Gaussian steps,

    p(r²) = Σₖ wₖ exp(-r² / mₖ) / mₖ.
"""

from dataclasses import dataclass

import numpy as np

from ..base import FloatArray
from ..native import kernel
from ._candidate_links import TINY, count_pairs
from ._linkable_spots import LinkableSpots

MAX_RADIUS = 40.0  # px: the longest step that is looked for
MIN_RADIUS = 2.0  # px: a fitted position can jump this far when a neighbour blinks
_BINS = 90
_FIRST_EDGE = 0.02**2
_RATIO = (MAX_RADIUS**2 / _FIRST_EDGE) ** (1 / (_BINS - 1))
_EDGES = np.append(0, _FIRST_EDGE * _RATIO ** np.arange(_BINS))  # px²
_AREAS = np.pi * np.diff(_EDGES)
_EVEN_SHARES = _AREAS / (np.pi * _EDGES[-1])
_SAMPLE_SPOTS = 4000
_RESOLVED_PX = 4.0  # nearer spots of one frame are often seen as one
_RING_PX = 10.0  # outer radius of the annulus in which the spot density is measured
_MAX_LOST_FRACTION = 2e-4  # of the steps: one in a track of 5,000
_RADII = np.linspace(MIN_RADIUS, MAX_RADIUS, 381)  # a tenth of a pixel apart
_INITIAL_MEAN_SQUARES = (0.05, 3.0, 60.0)  # px²: a new component starts still, slow or fast
_INITIAL_WEIGHT = 0.1  # of a new component, in steps per spot
_EM_ITERATIONS = 80
_MAX_COMPONENTS = 3
_MIN_TURNOVER = 0.02  # probability per frame that a trajectory ends
_NEGLIGIBLE_EXPONENT = 60.0  # exp(-60) of the steps is far less than TINY


@dataclass(frozen=True)
class StepLengthMixture:
    """A mixture of Gaussian steps. It has no components if no step stands out from chance.

    Attributes
    ----------
    weights : (n_components,) float
        Steps per spot. They sum to at most 1, as trajectories end.
    mean_squares : (n_components,) float
        Mean squared step lengths in px², in rising order.
    density : float
        Other spots per px² around a spot.
    """

    weights: FloatArray
    mean_squares: FloatArray
    density: float

    def fraction_beyond(self, radius: float) -> float:
        """Return the fraction of steps that are longer than `radius` px."""
        beyond = self.weights @ np.exp(-(radius**2) / self.mean_squares)
        return float(beyond / self.weights.sum()) if len(self.weights) else 0.0

    def best_radius(self) -> float:
        """Return the radius in px that holds nearly every step.

        It is smaller if, before that, an ending and a new spot become more probable than a step.
        """
        tails = np.exp(-(_RADII[:, None] ** 2) / self.mean_squares) * self.weights
        turnover = max(1 - self.weights.sum(), _MIN_TURNOVER)
        enough = tails.sum(axis=1) < _MAX_LOST_FRACTION * self.weights.sum()
        enough |= (tails / (np.pi * self.mean_squares)).sum(axis=1) < turnover**2 * self.density
        enough[-1] = True
        return round(float(_RADII[np.argmax(enough)]), 1)


def fit_step_lengths(spots: LinkableSpots) -> StepLengthMixture:
    """Fit the mixture to the distances between consecutive frames, adding components by BIC.

    There must be spots in at least two frames.
    """
    n_starts = spots.valid_frame_index.searchsorted(spots.valid_frame_index[-1])
    sample = np.linspace(0, n_starts - 1, min(n_starts, _SAMPLE_SPOTS)).astype(np.int64)
    same, following = (count_pairs(spots, sample, lag, _EDGES) for lag in (0, 1))
    ring = (_EDGES[:-1] >= _RESOLVED_PX**2) & (_EDGES[1:] <= _RING_PX**2)
    density = same[ring].sum() / _AREAS[ring].sum()
    chance = np.where(_EDGES[:-1] < _RESOLVED_PX**2, np.maximum(same, density * _AREAS), same)
    chance[1:-1] = (2 * chance[1:-1] + chance[:-2] * _RATIO + chance[2:] / _RATIO) / 4

    counts, mean_squares = np.empty(0), np.empty(0)
    best = _fit_pair_histogram(following, chance, counts, mean_squares)
    # Twice the BIC penalty, as the chance level is itself a noisy count.
    penalty = 2 * np.log(len(sample) + 2)
    for _ in range(_MAX_COMPONENTS):
        trials = [
            (np.append(counts, _INITIAL_WEIGHT * len(sample) + 1), np.append(mean_squares, start))
            for start in _INITIAL_MEAN_SQUARES
        ]
        scores = [_fit_pair_histogram(following, chance, *trial) for trial in trials]
        if max(scores) < best + penalty:
            break
        best, (counts, mean_squares) = max(scores), trials[int(np.argmax(scores))]
    # A spot makes at most one step. Any further excess reflects clustering in the sample.
    order = np.argsort(mean_squares)
    weights = np.diff(np.minimum(np.cumsum(counts[order]) / len(sample), 1), prepend=0)
    real = 2 * weights > counts[order] / len(sample)
    return StepLengthMixture(weights[real], mean_squares[order][real], density / len(sample))


@kernel
def _fit_pair_histogram(
    observed: FloatArray, chance: FloatArray, counts: FloatArray, mean_squares: FloatArray
) -> float:
    """Improve `counts` and `mean_squares` in place by EM; return the Poisson log-likelihood."""
    parts, expected = np.empty((len(counts), _BINS)), np.empty(_BINS)
    even, scale, all_chance = 1.0, 1.0, TINY  # pairs spread evenly; the weight of `chance`
    for b in range(_BINS):
        all_chance += chance[b]
    for _ in range(_EM_ITERATIONS):
        for b in range(_BINS):
            expected[b] = even * _EVEN_SHARES[b] + scale * chance[b] + TINY
        for k in range(len(counts)):
            inner, rate = 1.0, 1 / mean_squares[k]
            for b in range(_BINS):
                exponent = _EDGES[b + 1] * rate
                outer = np.exp(-exponent) if exponent < _NEGLIGIBLE_EXPONENT else 0.0
                parts[k, b], inner = counts[k] * (inner - outer), outer
                expected[b] += parts[k, b]
        even_seen = chance_seen = 0.0
        for b in range(_BINS):
            ratio = observed[b] / expected[b]
            even_seen += _EVEN_SHARES[b] * ratio
            chance_seen += chance[b] * ratio
            for k in range(len(counts)):
                parts[k, b] *= ratio
        even, scale = even * even_seen, scale * chance_seen / all_chance
        for k in range(len(counts)):
            total = sum_of_squares = 0.0
            for b in range(_BINS):
                total += parts[k, b]
                sum_of_squares += parts[k, b] * (_EDGES[b] + _EDGES[b + 1]) / 2
            counts[k] = total
            mean_squares[k] = min(
                max(sum_of_squares / (total + TINY), _FIRST_EDGE / 4), _EDGES[-1] / 4
            )
    likelihood = 0.0
    for b in range(_BINS):
        likelihood += observed[b] * np.log(expected[b]) - expected[b]
    return likelihood
