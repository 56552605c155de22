"""Dilation and erosion by squares, as SciPy gives them, at several times its speed.

They use only NumPy, since every movie is searched for cells and should not wait for a compiler.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt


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
