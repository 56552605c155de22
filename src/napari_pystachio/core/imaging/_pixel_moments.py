"""The mean and the variance of each pixel over time, from which `_bad_pixels` finds defects."""

from dataclasses import dataclass

import numpy as np

from ..base import (
    Float32Array,
    FloatArray,
    IntArray,
    Movie,
    Progress,
    map_on_threads,
    read_counts,
    stop_if_cancelled,
)
from ..native import kernel
from ._borders import STAGE

_BATCH_PIXELS = 1 << 18  # read at a time, so that they stay in the processor's cache
_TINY = np.finfo(np.float32).tiny

# The images that `_accumulate` keeps. With v the change of a pixel since the previous frame, and n
# the sum of its four neighbours' changes, the last three are the sums of v², vn and n².
_FIRST, _PREVIOUS, _PEAK, _TOTAL, _VV, _VN, _NN = range(7)


@dataclass(frozen=True, eq=False)
class PixelMoments:
    """The temporal moments of each pixel, in the earlier and the later half of the frames.

    Attributes
    ----------
    mean : (2, y, x) float32
        In counts.
    variance : (2, y, x) float32
        In counts²: half the mean squared difference between successive frames, after regression
        on that of the sum of the four neighbours. Bleaching steps add almost nothing to it.
    last_quarter : (y, x) float32
        The mean of the last quarter of the frames, in counts.
    peak : (y, x) float32
        The highest count.
    frames : int
        The number in each half.
    """

    mean: FloatArray
    variance: FloatArray
    last_quarter: FloatArray
    peak: FloatArray
    frames: int

    @classmethod
    def of(cls, movie: Movie, frames: IntArray, threads: int, progress: Progress) -> "PixelMoments":
        """Accumulate the moments over `frames` (n,) of `movie`."""
        count, shape = len(frames) // 2, movie.shape[1:]
        n_last, batch = -(-count // 2), max(_BATCH_PIXELS // (shape[0] * shape[1]), 1)
        mean, variance = np.empty((2, 2, *shape), np.float32)

        def of_half(half: int) -> tuple[FloatArray, FloatArray]:
            own = frames[half * count :][:count]
            images = np.zeros((_NN + 1, *shape), np.float32)
            images[:_TOTAL] = read_counts(movie, own[:1])
            changes = np.zeros((4, shape[1] + 2), np.float32)
            for part in np.split(own[1:], [max(count - n_last - 1, 0)]):
                before = images[_TOTAL].copy()
                for start in range(0, len(part), batch):
                    stop_if_cancelled(progress)
                    _accumulate(read_counts(movie, part[start : start + batch]), images, changes)
            first, _, peak, total, vv, vn, nn = images
            mean[half] = first + total / count
            vv -= vn**2 / np.maximum(nn, _TINY)
            variance[half] = np.maximum(vv, 0) / (2 * max(count - 2, 1))
            return first + (total - before) / n_last, peak

        halves = map_on_threads(of_half, (0, 1), stage=STAGE, threads=threads, progress=progress)
        ends, peaks = zip(*halves, strict=True)
        return cls(mean, variance, ends[1], np.maximum(*peaks), count)


@kernel
def _accumulate(frames: Float32Array, images: Float32Array, changes: Float32Array) -> None:
    """Add (n, y, x) `frames` to the (7, y, x) `images`, mirroring the frames at their edges.

    `changes` is (4, x + 2) scratch space: the last three rows' v, and one row's n. Each loop writes
    one array, or it would not be vectorised.
    """
    count, height, width = frames.shape
    around = changes[3]
    for k in range(count):
        for i in range(height + 1):
            if i < height:
                line, change = frames[k, i], changes[i % 3]
                previous, peak = images[_PREVIOUS, i], images[_PEAK, i]
                first, total = images[_FIRST, i], images[_TOTAL, i]
                for j in range(width):
                    change[j + 1] = line[j] - previous[j]
                for j in range(width):
                    previous[j] = line[j]
                change[0], change[width + 1] = change[2], change[width - 1]
                for j in range(width):
                    total[j] += line[j] - first[j]  # so float32 is exact enough, on any offset
                for j in range(width):
                    peak[j] = max(peak[j], line[j])
            if i:
                middle, above = changes[(i - 1) % 3], changes[abs(i - 2) % 3]
                below = changes[(i if i < height else i - 2) % 3]
                vv, vn, nn = images[_VV, i - 1], images[_VN, i - 1], images[_NN, i - 1]
                for j in range(width):
                    around[j] = (middle[j] + middle[j + 2]) + (above[j + 1] + below[j + 1])
                for j in range(width):
                    vv[j] += middle[j + 1] * middle[j + 1]
                for j in range(width):
                    vn[j] += middle[j + 1] * around[j]
                for j in range(width):
                    nn[j] += around[j] * around[j]
