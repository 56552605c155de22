"""The likelihood of steps under fractional Brownian motion (FBM), on a grid of D and α.

Along one axis the MSD is 2D t^α, with t in frames. With motion blur and a localization error, the
steps are a stationary Gaussian process. Its likelihood is built by predicting each step from a
few earlier ones (the Levinson-Durbin recursion). One point of the grid is called a *motion*.

Lengths are scaled as in `ScaledSteps`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..base import BoolArray, Float32Array, FloatArray, IntArray, Progress
from ._step_series import DX, DY, SPAN, StepSeries, count_since

EXPONENTS = np.append(np.linspace(0.1, 1.9, 13), 1.98)  # α; at 2, a step would fix the next
MAX_ORDER = 16  # earlier steps from which a step is predicted
_D_GRID_RATIO = 1.3  # from one D of the grid to the next, unless that makes too many
_MAX_D_VALUES = 36  # time and memory grow in proportion
_MIN_BLURRING_EXPOSURE = 0.01  # frames: the blur of less is below the formula's rounding error

# Fitting the grid to a recording.
_MAX_FIT_STEPS = 5000  # from which the localization error and the blur are estimated
_FIT_ORDER = 8  # earlier steps per prediction, which is enough for that
_LONG_WINDOW = 20  # steps within which motion seldom changes
_SHORT_WINDOW = 3  # steps in the shortest segment
_SLOW_QUANTILE = 0.02  # of the long windows' mean squared steps: the grid's slow end
_FAST_QUANTILE = 0.999  # of the short windows': its fast end
_MIN_RELATIVE_VARIANCE = 1e-6  # of a typical step's, for spots that never move
_VARIANCE_RANGE = (0.01, 1.2)  # of the localization variance, over the slow end's variance
_MIN_RELATIVE_D = 0.05  # the least D above 0, likewise
_EM_ITERATIONS = 30  # for the mixture's weights
_LOG_VARIANCE_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class FBMGrid:
    """Every pair of a D and one of `EXPONENTS`, flattened with α varying fastest.

    Attributes
    ----------
    diffusion_coefficients : (n_d,) float
        In rising order, from 0.
    variance : float
        The localization variance.
    exposure : float
        In frames.
    """

    diffusion_coefficients: FloatArray
    variance: float
    exposure: float

    @classmethod
    def between(cls, low: float, high: float, variance: float, exposure: float) -> "FBMGrid":
        """The grid with D = 0 and a geometric series from `low` to `high`."""
        count = min(int(np.log(high / low) / np.log(_D_GRID_RATIO)) + 2, _MAX_D_VALUES)
        return cls(np.append(0, np.geomspace(low, high, count)), variance, exposure)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.diffusion_coefficients), len(EXPONENTS)

    def covariances(self) -> FloatArray:
        """(MAX_ORDER + 1, n_motions) the autocovariance of the steps along one axis, by lag."""
        lags = abs(np.arange(-1.0, MAX_ORDER + 2))[:, None]
        curve, e, power = lags**EXPONENTS, self.exposure, EXPONENTS + 2
        if e > _MIN_BLURRING_EXPOSURE:  # the mean of |t|^α over two exposures
            curve = (lags + e) ** power + abs(lags - e) ** power - 2 * lags**power
            curve /= e**2 * power * (power - 1)
        motion = np.diff(curve, 2, axis=0)[:, None, :] * self.diffusion_coefficients[:, None]
        covariances = motion.reshape(MAX_ORDER + 1, -1)
        covariances[:2] += np.array([[2], [-1]]) * self.variance
        return covariances

    def log_densities(self, moves: FloatArray, orders: IntArray) -> Float32Array:
        """(n_steps, n_motions) conditional log-densities, without the constant −log 2π.

        `moves` is (n_steps, 2), and step i is conditioned on the `orders[i]` steps before it.
        """
        filters, variances = self._predictors
        moves, densities = (
            moves.astype(np.float32),
            np.empty((len(moves), filters.shape[2]), np.float32),
        )
        for order in np.unique(orders):
            rows = np.flatnonzero(orders == order)
            recent = rows[:, None] - np.arange(order + 1)
            x, y = (moves[recent, axis] @ filters[order, : order + 1] for axis in (0, 1))
            x *= x
            x += np.square(y, out=y)
            densities[rows] = np.subtract(-np.log(variances[order]), x, out=x)
        return densities

    def segment_log_likelihoods(
        self, moves: FloatArray, history: IntArray, starts: IntArray, max_order: int
    ) -> FloatArray:
        """(n_segments, n_motions) the log-likelihoods of the segments that begin at `starts`.

        `moves` and `history` are the `xy` and `history` of `ScaledSteps`. A prediction uses at
        most `max_order` earlier steps, all from the same segment.
        """
        segment = np.searchsorted(starts, np.arange(len(moves)), "right") - 1
        order = np.minimum(history, np.minimum(np.arange(len(moves)) - starts[segment], max_order))
        # A product sums the rows of each segment several times as fast as np.add.reduceat.
        segments = scipy.sparse.csr_array((np.ones(len(moves)), (segment, np.arange(len(moves)))))
        return segments @ self.log_densities(moves, order)

    @cached_property
    def _predictors(self) -> tuple[Float32Array, Float32Array]:
        """The linear prediction filters of every order, by the Levinson-Durbin recursion.

        The weights, (order, steps back, motion), give the prediction error over √2 times its
        standard deviation. The variances of that error are (order, motion).
        """
        covariances = self.covariances()
        weights, variances = np.zeros((MAX_ORDER + 1, *covariances.shape)), covariances.copy()
        weights[:, 0] = 1
        for order in range(1, MAX_ORDER + 1):
            before = weights[order - 1, : order + 1]
            reflection = (before * covariances[order::-1]).sum(axis=0) / variances[order - 1]
            weights[order, : order + 1] = before - reflection * before[::-1]
            variances[order] = variances[order - 1] * (1 - reflection**2)
        weights /= np.sqrt(2 * variances[:, None])
        return weights.astype(np.float32), variances.astype(np.float32)


@dataclass(frozen=True, eq=False)
class ScaledSteps:
    """The steps of tracks, scaled to a mean variance of 1 along each axis.

    Attributes
    ----------
    xy : (n_steps, 2) float
        A step across a gap is also divided by the square root of its span.
    first : (n_steps,) bool
        Whether it is the first of its track.
    history : (n_steps,) int
        The consecutive gap-free steps before it, from which it can be predicted.
    row : (n_steps,) int
        The row in the `StepSeries` of the spot that it starts from.
    """

    xy: FloatArray
    first: BoolArray
    history: IntArray
    row: IntArray

    @classmethod
    def of(cls, steps: StepSeries, scale: float) -> "ScaledSteps":
        """Scale `steps` by the variance `scale`, in µm²."""
        row = np.flatnonzero(steps.age > 0)
        span, first = steps.values[row, SPAN], steps.age[row] == 1
        fresh = first | (span > 1) | np.roll(span > 1, 1)
        xy = steps.values[row][:, [DX, DY]] / np.sqrt(span * scale)[:, None]
        return cls(xy, first, count_since(fresh), row - 1)


def fit_fbm_grid(
    moves: ScaledSteps, exposures: Sequence[float], known_variance: float | None, progress: Progress
) -> FBMGrid:
    """The grid whose range of D spans the steps, with the likeliest error and exposure.

    Windows of steps are treated as a mixture over the grid. The exposure is one of `exposures`,
    in frames. The localization variance is fitted unless `known_variance` is given.
    """
    squares = (moves.xy**2).mean(axis=1)
    long_means, short_means = (
        scipy.ndimage.uniform_filter1d(squares, size) for size in (_LONG_WINDOW, _SHORT_WINDOW)
    )
    slow = max(np.quantile(long_means, _SLOW_QUANTILE), _MIN_RELATIVE_VARIANCE)
    fast = max(np.quantile(short_means, _FAST_QUANTILE), 1)
    xy, history = moves.xy[:_MAX_FIT_STEPS], moves.history[:_MAX_FIT_STEPS]

    def make_grid(log_variance: float, exposure: float) -> FBMGrid:
        return FBMGrid.between(_MIN_RELATIVE_D * slow, fast, np.exp(log_variance), exposure)

    def cost(log_variance: float, exposure: float) -> float:
        progress.update("Learning how motion changes")
        starts = np.flatnonzero(history % _LONG_WINDOW == 0)
        return -_mixture_log_likelihood(
            make_grid(log_variance, exposure).segment_log_likelihoods(
                xy, history, starts, _FIT_ORDER
            )
        )

    def best(exposure: float) -> tuple[float, float, float]:
        low, high = slow * np.array(_VARIANCE_RANGE)
        if known_variance is not None:
            held = np.log(max(known_variance, low))
            return cost(held, exposure), held, exposure
        found = scipy.optimize.minimize_scalar(
            cost,
            bounds=np.log([low, high]),
            args=(exposure,),
            options={"xatol": _LOG_VARIANCE_TOLERANCE},
        )
        return found.fun, found.x, exposure

    return make_grid(*min(map(best, exposures))[1:])


def _mixture_log_likelihood(log_likelihoods: FloatArray) -> float:
    """Fit a mixture's weights by EM to (n_windows, n_motions) values; give its log-likelihood."""
    tops = log_likelihoods.max(axis=1)
    probabilities = np.exp(log_likelihoods - tops[:, None])
    shares = np.full(log_likelihoods.shape[1], 1 / log_likelihoods.shape[1])
    for _ in range(_EM_ITERATIONS):
        shares *= (1 / (probabilities @ shares)) @ probabilities / len(probabilities)
    return float((tops + np.log(probabilities @ shares)).sum())
