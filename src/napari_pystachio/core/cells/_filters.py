"""Image filters that match SciPy's, with its reflection at the edges, at several times the speed.

They use only NumPy, since every movie is searched for cells and should not wait for a compiler.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy

from ..base import Float32Array, FloatArray, IntArray

_BLOCK = 32  # px that one matrix product filters
_GAUSSIAN_SIGMAS = 4.0  # the radius of a Gaussian, as in SciPy; each derivative adds one


def gaussian_filter(
    image: FloatArray, sigma: float, order: tuple[int, int] = (0, 0)
) -> Float32Array:
    """Filter a (y, x) image with a Gaussian of width `sigma` (px), or with its derivative."""
    image = image.astype(np.float32, copy=False)
    for derivative in order:
        matrix, out = _gaussian_matrix(sigma, derivative), np.empty(image.shape[::-1], np.float32)
        radius = (len(matrix) - _BLOCK) // 2
        source = image[_reflected(len(image), radius)]
        for start in range(0, len(image), _BLOCK):
            part, size = source[start : start + len(matrix)], min(_BLOCK, len(image) - start)
            np.matmul(part.T, matrix[: len(part), :size], out=out[:, start : start + size])
        image = out
    return image


@lru_cache(8)
def _gaussian_matrix(sigma: float, derivative: int) -> Float32Array:
    """The Toeplitz matrix that filters one block, from its pixels and a radius on each side."""
    radius = int((_GAUSSIAN_SIGMAS + derivative) * sigma + 0.5)
    impulse = np.eye(1, 2 * radius + 1, radius, np.float32)[0]
    weights = scipy.ndimage.gaussian_filter1d(
        impulse, sigma, order=derivative, mode="constant", radius=radius
    )
    return scipy.linalg.convolution_matrix(weights[::-1], _BLOCK)


def _reflected(length: int, radius: int) -> IntArray:
    """The indices that extend an axis by `radius` at each end."""
    at = np.arange(-radius, length + radius) % (2 * length)
    return np.minimum(at, 2 * length - 1 - at)


def pairwise_filter(
    image: npt.NDArray[Any], *stages: tuple[np.ufunc, Sequence[int]]
) -> npt.NDArray[Any]:
    """Filter a (y, x) image by combining pairs of pixels again and again, along each axis.

    Each stage is an operation and the distances of its pairs, in px. All distances together must
    make an even number. Thus ``(np.add, (1, 1))`` is the binomial filter 1, 2, 1.
    """
    radius = sum(sum(distances) for _, distances in stages) // 2
    padded = np.ascontiguousarray(np.pad(image, radius, "symmetric"))
    width, flat = padded.shape[1], padded.ravel()
    for operation, distances in stages:
        for shift in (*distances, *(each * width for each in distances)):
            flat = operation(flat[shift:], flat[:-shift])
    padded.ravel()[: len(flat)] = flat
    return padded[: len(image), : image.shape[1]]


def doubling_distances(radius: int) -> list[int]:
    """The fewest distances at which the extremes of pairs span 2 `radius` + 1 px."""
    distances: list[int] = []
    while step := min(sum(distances) + 1, 2 * radius - sum(distances)):
        distances.append(step)
    return distances


def dilated(image: npt.NDArray[Any], radius: int) -> npt.NDArray[Any]:
    """The local maximum of a (y, x) image or mask, within `radius` px along each axis."""
    return pairwise_filter(image, (np.maximum, doubling_distances(radius)))


def eroded(image: npt.NDArray[Any], radius: int) -> npt.NDArray[Any]:
    """The local minimum, likewise."""
    return pairwise_filter(image, (np.minimum, doubling_distances(radius)))


def quantile(values: FloatArray, fraction: float) -> float:
    """The order statistic that is nearest to a quantile."""
    rank = round(fraction * (values.size - 1))
    return float(np.partition(values, rank, axis=None)[rank])
