"""Separable filters of images, in single precision. Beyond the image are zeros."""

import numpy as np

from ...base import Float32Array, FloatArray
from ...native import SIMD_WIDTH, broadcast, kernel, load, padded_zeros, store

_BLUR_TRUNCATION = 3.0  # standard deviations


def blur(image: FloatArray, sigma: float) -> FloatArray:
    """Convolve a (y, x) image with a Gaussian of `sigma` px."""
    reach = int(_BLUR_TRUNCATION * sigma + 1 / 2)
    return _separable_filter(image, np.exp(-((np.arange(-reach, reach + 1) / sigma) ** 2) / 2))


def box_mean(image: FloatArray, side: int, *, reflected: bool = False) -> FloatArray:
    """The mean of a (y, x) image in a square of odd `side` (px) about each pixel."""
    return _separable_filter(image, np.ones(side), reflected=reflected)


def _separable_filter(
    image: FloatArray, taps: FloatArray, *, reflected: bool = False
) -> FloatArray:
    """The mean weighted by `taps` along both axes, optionally with the image `reflected`."""
    (height, width), reach = image.shape, len(taps) // 2
    taps, stride = (taps / taps.sum()).astype(np.float32), width + 2 * reach
    padded = padded_zeros(height + 2 * reach, stride)
    down = padded_zeros(height * stride + 2 * reach)
    padded[reach : reach + height, reach : reach + width] = image
    for lines, length in ((padded, height), (padded.T, width)) if reflected else ():
        margin = np.r_[-reach:0, length : length + reach]
        folded = margin % (2 * length)
        lines[reach + margin] = lines[reach + np.minimum(folded, 2 * length - 1 - folded)]
    _convolve(padded.ravel(), taps, stride, down[: height * stride])
    _convolve(down, taps, 1, padded[:height].ravel())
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
