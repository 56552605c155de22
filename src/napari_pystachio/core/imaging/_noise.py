"""The one camera noise model: variance as a linear function of the signal.

    var(counts) = max(variance + gain * (counts - level), min_variance)

This is shot noise plus read noise, in which `gain` includes an EMCCD's excess noise. It is
fitted to the movie itself, from second differences along both axes (Immerkær 1996), so it
needs no calibration. Steps that need the camera's noise take `NoiseModel` or `pixel_noise`
from here.

The module also finds the saturated pixels, at which the model fails.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..base import Float32Array, FloatArray
from ..native import kernel
from ..stats import median, quantile

MIN_NOISE_SD = 1e-4  # of the brightest contrast: the floor for noiseless images
MIN_SATURATED_PIXELS = 5  # at the maximum; a symmetric spot gives up to four

# The noise model
_MOMENT_TILE = 8  # px
_MAX_TILES = 12_000  # more are subsampled
_MIN_NOISY_FRACTION = 0.1  # of the tiles; with fewer, the image is noiseless
_DARKEST_QUANTILE = 0.005  # of the tiles' means: the variance is constant below it
_BACKGROUND_QUANTILE = 0.9  # of the tiles' means: brighter tiles may hold a spot
# In each iteration, a tile's variance is capped at this multiple of the model's; chance gives 2.5.
_VARIANCE_CAPS = (10.0, 4.0, 3.5, 3.5, 3.5)
_EDGE_FACTOR = 3  # times the cap: a dim tile with more variance holds an edge, and is dropped
_MIN_VARIANCE_KEPT = 0.2  # the fraction that one iteration must leave
_MIN_VARIANCE_FRACTION = 0.03  # the line may reach 0 in the dark, but read noise stays
_MAX_VARIANCE_FOR_SKEW = 5  # times the model's variance; noisier tiles hold structure
MASK_NORM = 6  # of Immerkær's mask, whose squares and cubes both sum to 36
_TINY = np.finfo(float).tiny

# Saturation
_MIN_SATURATION_SD = 20  # no camera clips nearer to its background
_FULL_SCALES = (2**12 - 1, 2**14 - 1, 2**16 - 1)  # counts, of 12, 14 and 16 bit cameras


@dataclass(frozen=True)
class NoiseModel:
    """The variance of a pixel as a line in its expected counts.

    Attributes
    ----------
    level : float
        The typical background, in counts.
    variance : float
        The variance at that level, in counts².
    gain : float
        The slope of variance against signal, in counts.
    min_variance : float
        The floor of the variance, in counts².
    skew : float
        The third cumulant over the variance, in counts.
    """

    level: float
    variance: float
    gain: float = 0.0  # the line's slope
    min_variance: float = 0.0
    skew: float = 0.0  # third cumulant over variance, in counts


def fit_noise_model(tiles: FloatArray, contrast: float) -> NoiseModel:
    """Fit the noise model by iteratively reweighted least squares.

    Variances far above the line are capped, since they come from structure in the image.

    Parameters
    ----------
    tiles : (n_tiles, 3) float
        Rows from `tile_moments`.
    contrast : float
        The brightest signal above background, in counts. It sets the floor of the variance.

    Returns
    -------
    NoiseModel
    """
    floor = (MIN_NOISE_SD * contrast) ** 2 or 1.0
    noisy = tiles[tiles[:, 1] > 0]  # padding and saturation have no noise
    if len(noisy) <= _MIN_NOISY_FRACTION * len(tiles):
        return NoiseModel(median(tiles[:, 0]) if len(tiles) else 0.0, floor, 0.0, floor)
    levels, variances, third_cumulants = np.ascontiguousarray(
        noisy[:: len(noisy) // _MAX_TILES + 1].T
    )
    level, darkest = median(levels), quantile(levels, _DARKEST_QUANTILE)
    signal = levels - level
    variance, gain = max(median(variances), floor), 0.0
    expected = np.full(len(signal), variance)
    for limit in _VARIANCE_CAPS:
        # Capping in place of dropping lets the line climb to bright tiles.
        capped, weights = np.minimum(variances, limit * expected), expected**-2.0
        weights *= (variances < _EDGE_FACTOR * limit * expected) | (
            signal > 2 * math.sqrt(variance)
        )
        weights /= max(weights.sum(), _TINY)
        centre = weights @ signal
        spread = weights @ (signal - centre) ** 2 + variance / len(signal)
        gain = max(weights @ ((signal - centre) * capped) / spread, 0.0)
        variance = max(weights @ capped - gain * centre, _MIN_VARIANCE_KEPT * variance, floor)
        min_variance = max(variance + gain * (darkest - level), _MIN_VARIANCE_FRACTION * variance)
        expected = np.maximum(variance + gain * signal, min_variance)
    quiet = (variances < _MAX_VARIANCE_FOR_SKEW * expected) & (
        signal <= quantile(signal, _BACKGROUND_QUANTILE)
    )
    skew = np.sum(third_cumulants[quiet] / expected[quiet] ** 2) / max(
        np.sum(1 / expected[quiet]), _TINY
    )
    return NoiseModel(
        level, float(variance), float(gain), float(min_variance), max(float(skew), 0.0)
    )


def pixel_noise(images: FloatArray) -> FloatArray:
    """Estimate the noise at each pixel with Immerkær's (1996) second-difference mask.

    Parameters
    ----------
    images : (..., y, x) float
        In counts.

    Returns
    -------
    (..., y, x) float
        In counts. Smooth structure is removed, and white noise keeps its variance.
    """
    for axis in (-2, -1):
        images = scipy.ndimage.correlate1d(images, [1, -2, 1], axis, mode="mirror")
    return images / MASK_NORM


@kernel
def tile_moments(frame: Float32Array, model: Float32Array) -> FloatArray:
    """Measure the signal and the noise in tiles of 8 × 8 px.

    The noise is `frame - model` under the mask of `pixel_noise`, which leaves next to nothing
    of a background, an edge along an axis or a spot.

    Parameters
    ----------
    frame, model : (y, x) float32
        The data, and the signal that is already explained, in counts.

    Returns
    -------
    (n_tiles, 3) float
        The mean of `frame` (counts), and the noise's second and third cumulants.
    """
    height, width = frame.shape[0] - 2, frame.shape[1] - 2
    if height < 1 or width < 1:
        return np.zeros((0, 3))
    tall, wide = min(_MOMENT_TILE, height), min(_MOMENT_TILE, width)
    columns = width // wide
    tiles = np.zeros((height // tall * columns, 3))
    second_difference, sums = np.zeros(width + 2), np.zeros((3, width))
    for i in range(height // tall * tall):
        for j in range(width + 2):
            second_difference[j] = np.float64(frame[i, j] - model[i, j]) + (
                frame[i + 2, j] - model[i + 2, j]
            )
            second_difference[j] -= 2 * (frame[i + 1, j] - model[i + 1, j])
        for j in range(width):
            noise = second_difference[j] + second_difference[j + 2] - 2 * second_difference[j + 1]
            sums[0, j] += frame[i + 1, j + 1]
            sums[1, j] += noise * noise * (1 / MASK_NORM**2)
            sums[2, j] += noise * noise * noise * (1 / MASK_NORM**2)
        if i % tall == tall - 1:
            for k in range(3):
                for column in range(columns):
                    for j in range(column * wide, column * wide + wide):
                        tiles[i // tall * columns + column, k] += sums[k, j] / (tall * wide)
                for j in range(width):
                    sums[k, j] = 0
    return tiles


def saturation_levels(counts: FloatArray, dtype: np.dtype[Any], noise: NoiseModel) -> FloatArray:
    """Find the level at which the camera clipped each frame.

    A frame is clipped if its maximum is the top of its type or of a camera's range, or is a
    plateau.

    Parameters
    ----------
    counts : (n_frames, y, x) float
    dtype : numpy.dtype
        The type in which the movie is stored.
    noise : NoiseModel

    Returns
    -------
    (n_frames,) float
        In counts; infinity for a frame that is not clipped.
    """
    maxima = counts.max(axis=(1, 2))
    is_clipped = maxima == (np.iinfo(dtype).max if dtype.kind in "iu" else np.inf)
    for k in np.flatnonzero(
        ~is_clipped & (maxima >= noise.level + _MIN_SATURATION_SD * math.sqrt(noise.variance))
    ):
        count = np.count_nonzero(clipped := counts[k] == maxima[k])
        full_scale = count > 1 and maxima[k] in _FULL_SCALES  # one may be chance
        is_clipped[k] = full_scale or (
            count >= MIN_SATURATED_PIXELS and (clipped[1:] & clipped[:-1]).any()
        )
    return np.where(is_clipped, maxima, np.inf).astype(float)
