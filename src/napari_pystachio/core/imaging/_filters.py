"""Filters of single images, and their peaks. The filters are SciPy's, in a fraction of its time."""

import numpy as np
import scipy

from ..base import BoolArray, Float32Array, FloatArray
from ..native import kernel

_TRUNCATE_SIGMAS = 4  # as in SciPy; each derivative needs one more


def gaussian_blur(image: FloatArray, sigma: float, order: tuple[int, int] = (0, 0)) -> Float32Array:
    """`scipy.ndimage.gaussian_filter` of a (y, x) image, with `sigma` in px, in float32.

    `order` gives the derivative along each axis, up to the second.
    """
    radius = int((_TRUNCATE_SIGMAS + max(order)) * sigma + 1 / 2)
    z = np.arange(-radius, radius + 1) / sigma
    gaussian = np.exp(-(z**2) / 2)
    taps = np.array([gaussian, gaussian * z / sigma, gaussian * (z**2 - 1) / sigma**2])[list(order)]
    padded = np.pad(np.ascontiguousarray(image, np.float32), radius, "symmetric")
    out, line = np.empty(image.shape, np.float32), np.empty(padded.shape[1], np.float32)
    _convolve(padded, (taps / gaussian.sum()).astype(np.float32), line, out)
    return out


@kernel
def _convolve(
    padded: Float32Array, taps: Float32Array, line: Float32Array, out: Float32Array
) -> None:
    """Correlate each axis with its row of `taps` (2, n), into `out`, which is n - 1 smaller."""
    for i in range(len(out)):
        for j in range(len(line)):
            line[j] = 0
        for k in range(taps.shape[1]):
            tap, source = taps[0, k], padded[i + k]
            for j in range(len(line)):
                line[j] += tap * source[j]
        row = out[i]
        for j in range(len(row)):
            row[j] = 0
        for k in range(taps.shape[1]):
            tap, source = taps[1, k], line[k:]
            for j in range(len(row)):
                row[j] += tap * source[j]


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
