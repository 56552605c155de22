"""Filters of single images, and their peaks. The filters are SciPy's, in a fraction of its time."""

import numpy as np
import scipy

from ..base import BoolArray, Float32Array, FloatArray
from ..native import SIMD_WIDTH, broadcast, kernel, load, padded_zeros, store

_TRUNCATE_SIGMAS = 4  # as in SciPy; each derivative needs one more
_SHORT_TRUNCATE_SIGMAS = 3  # enough for a matched filter


def gaussian_blur(image: FloatArray, sigma: float, order: tuple[int, int] = (0, 0)) -> Float32Array:
    """`scipy.ndimage.gaussian_filter` of a (y, x) image, with `sigma` in px, in float32.

    `order` gives the derivative along each axis, up to the second.
    """
    radius = int((_TRUNCATE_SIGMAS + max(order)) * sigma + 1 / 2)
    z = np.arange(-radius, radius + 1) / sigma
    gaussian = np.exp(-(z**2) / 2)
    taps = np.array([gaussian, gaussian * z / sigma, gaussian * (z**2 - 1) / sigma**2])[list(order)]
    return np.ascontiguousarray(_separable_filter(image, taps / gaussian.sum(), reflected=True))


def zero_padded_blur(image: FloatArray, sigma: float) -> FloatArray:
    """Convolve a (y, x) image with a Gaussian of `sigma` px. Beyond the image are zeros."""
    reach = int(_SHORT_TRUNCATE_SIGMAS * sigma + 1 / 2)
    taps = np.exp(-((np.arange(-reach, reach + 1) / sigma) ** 2) / 2)
    return _separable_filter(image, np.array([taps, taps]) / taps.sum(), reflected=False)


def box_mean(image: FloatArray, side: int, *, reflected: bool = False) -> FloatArray:
    """The mean of a (y, x) image in a square of odd `side` (px) about each pixel.

    Beyond the image are zeros, unless it is `reflected`.
    """
    return _separable_filter(image, np.full((2, side), 1 / side), reflected=reflected)


def _separable_filter(image: FloatArray, taps: FloatArray, *, reflected: bool) -> Float32Array:
    """Correlate each axis of a (y, x) image with its row of `taps` (2, n), for odd n."""
    (height, width), reach = image.shape, taps.shape[1] // 2
    taps, stride = taps.astype(np.float32), width + 2 * reach
    padded = padded_zeros(height + 2 * reach, stride)
    down = padded_zeros(height * stride + 2 * reach)
    padded[reach : reach + height, reach : reach + width] = image
    for lines, length in ((padded, height), (padded.T, width)) if reflected else ():
        margin = np.r_[-reach:0, length : length + reach]
        folded = margin % (2 * length)
        lines[reach + margin] = lines[reach + np.minimum(folded, 2 * length - 1 - folded)]
    _convolve(padded.ravel(), taps[0], stride, down[: height * stride])
    _convolve(down, taps[1], 1, padded[:height].ravel())
    return padded[:height, :width]


@kernel
def _convolve(values: Float32Array, taps: Float32Array, stride: int, out: Float32Array) -> None:
    """Set ``out[i] = Σ taps[k] × values[i + k × stride]``. Both flat arrays need SIMD padding."""
    for at in range(0, len(out), 4 * SIMD_WIDTH):
        first = second = third = fourth = broadcast(0)
        for tap in range(len(taps)):
            source = at + tap * stride
            first += taps[tap] * load(values, source)
            second += taps[tap] * load(values, source + SIMD_WIDTH)
            third += taps[tap] * load(values, source + 2 * SIMD_WIDTH)
            fourth += taps[tap] * load(values, source + 3 * SIMD_WIDTH)
        store(first, out, at)
        store(second, out, at + SIMD_WIDTH)
        store(third, out, at + 2 * SIMD_WIDTH)
        store(fourth, out, at + 3 * SIMD_WIDTH)


def median_filter_3x3(image: FloatArray) -> FloatArray:
    """`scipy.ndimage.median_filter` of a (y, x) image, over 3 × 3 px."""
    padded = np.pad(image, 1, "edge")
    columns = _sort_three(padded[:-2], padded[1:-1], padded[2:])
    lows, middles, highs = ((each[:, :-2], each[:, 1:-1], each[:, 2:]) for each in columns)
    low = np.maximum(np.maximum(lows[0], lows[1]), lows[2])
    high = np.minimum(np.minimum(highs[0], highs[1]), highs[2])
    return _middle(low, _middle(*middles), high)


def _sort_three(
    a: FloatArray, b: FloatArray, c: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    low, high = np.minimum(a, b), np.maximum(a, b)
    return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)


def _middle(a: FloatArray, b: FloatArray, c: FloatArray) -> FloatArray:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def local_maxima(
    image: FloatArray, threshold: float, size: int, mode: str = "reflect"
) -> BoolArray:
    """Mark the pixels above a threshold that are the maximum of their neighbourhood.

    Parameters
    ----------
    image : (y, x) float
    threshold : float
        In the image's unit.
    size : int
        The side of the square neighbourhood, in px.
    mode : str
        How the image is extended at its edges, as in `scipy.ndimage.maximum_filter`.

    Returns
    -------
    (y, x) bool
        All pixels of a tied maximum are marked.
    """
    return (image > threshold) & (image == scipy.ndimage.maximum_filter(image, size, mode=mode))
