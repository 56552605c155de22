"""The noise of intensity traces, estimated without a model of bleaching.

The variance of a frame of intensity I is a + b I + c I², fitted to the rises between frames. It is
empirical rather than the camera's, since traces may come with no movie and fluorophores flicker.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ..base import FloatArray
from ..stats import MAD_TO_SD

_MEDIAN_RISE = np.sqrt(2) / MAD_TO_SD  # of white noise with a standard deviation of 1
_MIN_RISES = 4  # to measure noise by
_SMALL_FALL = 0.25  # quantile: with no rises, the smaller falls are taken for noise
_RISES_PER_BIN = 20  # give its variance to a third
_MAX_BINS = 12
_BINS_FOR_FLICKER = 6  # fewer cannot tell it from shot noise
_MAX_BIN_WEIGHT = 200  # rises in a bin: with more, the formula's own error prevails
_MIN_CONSTANT = 0.25  # of the quietest bin's variance, so that dark frames keep some noise
_MAX_RISE_Z = 3.3  # standard deviations of a rise, which noise passes once in 1,000
_MIN_SMOOTHED_RATIO = 1.7  # variance at lag 2 over that at lag 1; any running mean gives 2
_MAX_SMOOTHED = 12  # frames
_MIN_RISES_FOR_SMOOTHING = 100  # to detect a running mean
# A fraction of the mean intensity, so that a trace without noise still has a scale.
_MIN_RELATIVE_NOISE = 1e-3


@dataclass(frozen=True)
class TraceNoise:
    """The variance of one frame of a trace, as a polynomial in its intensity.

    Attributes
    ----------
    constant, linear, quadratic : float
        The terms for background (counts²), shot noise (counts) and flicker (no unit).
    smoothing_window : int
        The frames in a running mean that the traces went through. The variance is then that of
        independent frames that would give a long mean the same precision.
    """

    constant: float
    linear: float = 0.0
    quadratic: float = 0.0
    smoothing_window: int = 1

    def scaled(self, factor: float, smoothing_window: int) -> "TraceNoise":
        """Multiply the variance by `factor`, and set the smoothing window."""
        constant, linear = factor * self.constant, factor * self.linear
        return TraceNoise(constant, linear, factor * self.quadratic, smoothing_window)

    def variance(
        self, intensity: FloatArray | float, background_ratio: FloatArray | float = 1.0
    ) -> FloatArray:
        """The variance in counts². `background_ratio` scales the constant term of each frame."""
        signal = np.maximum(intensity, 0.0)
        return self.constant * background_ratio + signal * (self.linear + signal * self.quadratic)


def estimate_noise(
    before: FloatArray,
    after: FloatArray,
    background_ratio: FloatArray | None = None,
    background: float | None = None,
) -> TraceNoise:
    """Fit the noise model to the rises between frames, by non-negative least squares.

    Bleaching only ever lowers a trace, so its rises are noise however often it steps.

    Parameters
    ----------
    before, after : (n_pairs,) float
        The intensities of consecutive frames, in counts.
    background_ratio : (n_pairs,) float, optional
        The background's variance, relative to its median.
    background : float, optional
        The background's variance in counts², which is used if there are too few rises.
    """
    change, level = after - before, (after + before) / 2
    if not len(change):
        return TraceNoise(1.0)
    scale = float(np.mean(np.abs(level))) or 1.0
    floor = (_MIN_RELATIVE_NOISE * scale) ** 2
    rising = change >= 0
    if rising.sum() < _MIN_RISES:
        by_falls = float(np.quantile(np.abs(change), _SMALL_FALL) / _MEDIAN_RISE) ** 2
        return TraceNoise(max(background or by_falls, floor))
    order = np.argsort(level[rising], kind="stable")
    rise, level = change[rising][order], level[rising][order]
    bins = np.array_split(np.arange(len(rise)), np.clip(len(rise) // _RISES_PER_BIN, 1, _MAX_BINS))
    # The brightest are few, yet they are the ones that are counted.
    while len(bins) > 1 and len(bins[-1]) >= 4 * _RISES_PER_BIN:
        bins += np.array_split(bins.pop(), 2)
    variance = np.array([_rise_variance(rise[rows]) for rows in bins]) + floor
    signal = np.array([max(np.median(level[rows]), 0) for rows in bins]) / scale
    if len(bins) == 1:
        return TraceNoise(float(variance[0]))
    powers = signal[:, None] ** np.arange(3 if len(bins) >= _BINS_FOR_FLICKER else 2)
    if background_ratio is not None:
        background_ratio = background_ratio[rising][order]
        powers[:, 0] = [background_ratio[rows].mean() for rows in bins]
    bin_weights = np.sqrt(np.minimum([len(rows) for rows in bins], _MAX_BIN_WEIGHT))
    terms, _ = scipy.optimize.nnls(powers * (bin_weights / variance)[:, None], bin_weights)
    constant, *rest = terms / scale ** np.arange(len(terms))
    return TraceNoise(max(constant, _MIN_CONSTANT * variance.min()), *rest)


def running_mean_length(changes: Callable[[int], FloatArray]) -> int:
    """The length of the running mean that traces went through, from their `changes` over a lag.

    The variance of a change grows in proportion to the lag, up to that length.
    """

    def variance(lag: int) -> float:
        change = changes(lag)
        rises = change[change > 0]
        return float(np.median(rises)) ** 2 if len(rises) >= _MIN_RISES_FOR_SMOOTHING else np.nan

    one = variance(1)
    if not variance(2) > _MIN_SMOOTHED_RATIO * one:
        return 1
    return round(np.clip(np.nan_to_num(variance(_MAX_SMOOTHED) / one), 2, _MAX_SMOOTHED))


def _rise_variance(rises: FloatArray) -> float:
    """The variance of one frame from the mean square of its rises, with blinks clipped."""
    limit = _MAX_RISE_Z * np.sqrt(2) * np.median(rises) / _MEDIAN_RISE
    return float(np.mean(rises[rises <= limit] ** 2) / 2)
