"""Images that are zero outside a box, and their sums and dot products with whole frames.

They are the columns of the unmixing's design matrix. These kernels are several times faster than
SciPy's sparse matrices, and other kernels can call them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import Float32Array, FloatArray, IntArray
from ..native import (
    SIMD_WIDTH,
    arange_from,
    broadcast,
    horizontal_sum,
    inner_kernel,
    kernel,
    load,
    padded_zeros,
    store,
)

Box = tuple[slice, slice]


def whole_vectors(length: int) -> int:
    """Round a length up to a multiple of `SIMD_WIDTH`."""
    return -(-length // SIMD_WIDTH) * SIMD_WIDTH


def padded_images(count: int, shape: tuple[int, ...]) -> Float32Array:
    """(count, y, x) zeros, with padding before and after them into which the kernels may read."""
    return padded_zeros(count * shape[0] + 1, shape[1])[1:].reshape(count, *shape)


class Patches(NamedTuple):
    """Images that each fill a box of the frame. Their rows are padded to whole vectors with 0."""

    boxes: IntArray  # (n_images, 4): the top, the left, the height and the padded width, in px
    starts: IntArray  # (n_images,) offsets into the values
    values: Float32Array  # flat

    @classmethod
    def of(cls, images: Sequence[tuple[Box, FloatArray]]) -> "Patches":
        """Pack pairs of a box and its (y, x) image."""
        boxes = np.array(
            [
                (rows.start, columns.start, len(image), whole_vectors(image.shape[1]))
                for (rows, columns), image in images
            ],
            np.int64,
        )
        ends = np.cumsum(np.append(0, boxes[:, 2] * boxes[:, 3]))
        values = np.zeros(ends[-1] + SIMD_WIDTH, np.float32)
        for (_, image), start, end in zip(images, ends, ends[1:], strict=False):
            if image.size:
                values[start:end].reshape(len(image), -1)[:, : image.shape[1]] = image
        return cls(boxes, ends[:-1], values)

    def concatenate(self, other: "Patches") -> "Patches":
        """These images followed by those of `other`."""
        return Patches(
            np.concatenate([self.boxes, other.boxes]),
            np.concatenate([self.starts, other.starts + len(self.values)]),
            np.concatenate([self.values, other.values]),
        )

    def dot_products(self, count: int) -> tuple[FloatArray, IntArray, IntArray]:
        """The dot products of the first `count` images with all, and the two indices of each.

        Each pair whose boxes overlap is given once.
        """
        top, left, height, width = self.boxes.T
        order = np.argsort(top)
        counts = np.searchsorted(top[order], (top + height)[order]) - np.arange(len(top))
        ranks = np.repeat(np.arange(len(top)), counts.clip(0))
        first = order[ranks]
        second = order[ranks + np.arange(len(ranks)) - np.searchsorted(ranks, ranks)]
        overlap = (left[first] < (left + width)[second]) & (left[second] < (left + width)[first])
        wanted = overlap & (np.minimum(first, second) < count)
        first, second = first[wanted], second[wanted]
        _dot_pairs(self, first, second, products := np.zeros(len(first)))
        return products, first, second


@kernel
def _dot_pairs(patches: Patches, first: IntArray, second: IntArray, out: FloatArray) -> None:
    boxes = patches.boxes
    for pair in range(len(out)):
        a, b = first[pair], second[pair]
        left = max(boxes[a, 1], boxes[b, 1])
        right = min(boxes[a, 1] + boxes[a, 3], boxes[b, 1] + boxes[b, 3])
        for i in range(boxes[b, 0], min(boxes[a, 0] + boxes[a, 2], boxes[b, 0] + boxes[b, 2])):
            at_a = patches.starts[a] + (i - boxes[a, 0]) * boxes[a, 3] - boxes[a, 1]
            at_b = patches.starts[b] + (i - boxes[b, 0]) * boxes[b, 3] - boxes[b, 1]
            row = broadcast(0)
            for j in range(left, right, SIMD_WIDTH):
                inside = arange_from(j) < right
                row += load(patches.values, at_a + j) * load(patches.values, at_b + j) * inside
            out[pair] += horizontal_sum(row)


@inner_kernel
def project(patches: Patches, image: Float32Array, out: FloatArray) -> None:
    """Write the dot product of each patch with a padded (y, x) `image` to `out` (n_images,)."""
    boxes = patches.boxes
    for k in range(len(boxes)):
        at, left, width, total = patches.starts[k], boxes[k, 1], boxes[k, 3], broadcast(0)
        for i in range(boxes[k, 0], boxes[k, 0] + boxes[k, 2]):
            row = broadcast(0)
            for j in range(0, width, SIMD_WIDTH):
                row += load(patches.values, at + j) * load(image, i, left + j)
            at, total = at + width, total + row
        out[k] = horizontal_sum(total)


@kernel
def add_weighted(patches: Patches, weights: FloatArray, sign: float, image: Float32Array) -> None:
    """Add the patches, times `sign` and `weights` (n_images,), to a padded (y, x) `image`."""
    boxes = patches.boxes
    for k in range(len(boxes)):
        at, left, width = patches.starts[k], boxes[k, 1], boxes[k, 3]
        weight = broadcast(sign * weights[k])
        for i in range(boxes[k, 0], boxes[k, 0] + boxes[k, 2]):
            for j in range(0, width, SIMD_WIDTH):
                added = weight * load(patches.values, at + j)
                store(load(image, i, left + j) + added, image, i, left + j)
            at += width
