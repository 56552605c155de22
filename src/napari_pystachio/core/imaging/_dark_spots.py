"""Recognise dark particles on a bright field, and invert such a movie.

At a spot the smoothed image curves the same way in every direction, so the weaker of the Hessian's
two eigenvalues measures spots and ignores edges and lines, such as the gap in a split view.
"""

from dataclasses import replace

import numpy as np

from ..base import Float32Array, FloatArray, IntArray, Movie, read_counts
from ..stats import robust_sd
from ._filters import gaussian_blur, median_filter_3x3

_SMOOTHING = 1.5  # px, about a spot's width
_MAX_SIDE = 384  # px of the frame's centre that are examined
_MIN_CURVATURE = 4.0  # robust SDs of the mean curvature; the weaker one of noise stays below it
_MIN_DOMINANCE = 4.0  # of one kind of spot's weight over the other's
_MIN_DARK_FRAMES = 0.75  # fraction of the frames examined


def has_dark_spots(movie: Movie, frames: IntArray) -> bool:
    """Whether dark spots dominate most of (n,) `frames`, and bright ones dominate none."""
    n_other = 0
    for frame in frames.tolist():
        bright, dark = spot_weights(read_counts(movie, range(frame, frame + 1))[0])
        n_other += dark <= _MIN_DOMINANCE * bright
        if bright > dark or n_other > (1 - _MIN_DARK_FRAMES) * len(frames):
            return False
    return True


def spot_weights(image: FloatArray) -> tuple[float, float]:
    """The summed squares of significant curvature at a (y, x) image's bright and dark spots."""
    top, left = (max(side - _MAX_SIDE, 0) // 2 for side in image.shape)
    image = image[top : top + _MAX_SIDE, left : left + _MAX_SIDE]
    if min(image.shape) < 8 * _SMOOTHING:
        return 0.0, 0.0
    # The median removes hot and dead pixels.
    smooth = gaussian_blur(median_filter_3x3(image), _SMOOTHING)
    yy, xx = np.diff(smooth, 2, axis=0)[:, 1:-1], np.diff(smooth, 2, axis=1)[1:-1]
    mean = (xx + yy) / 2
    threshold = _MIN_CURVATURE * robust_sd(mean)
    i, j = np.unravel_index(np.flatnonzero(np.abs(mean) > threshold), mean.shape)
    xy = (smooth[i + 2, j + 2] + smooth[i, j] - smooth[i + 2, j] - smooth[i, j + 2]) / 4
    mean = mean[i, j].astype(float)
    weaker = np.abs(mean) - np.hypot((xx[i, j] - yy[i, j]) / 2, xy)
    weight = np.where(weaker > threshold, weaker**2, 0)
    return float(weight[mean < 0].sum()), float(weight[mean > 0].sum())


def inverted(movie: Movie, frame: int) -> Movie:
    """A lazy movie mirrored about the median of `frame`, so that the background keeps its level."""
    level = np.median(read_counts(movie, range(frame, frame + 1)))

    def read(start: int, stop: int) -> Float32Array:
        return 2 * level - np.asarray(movie.read(start, stop), np.float32)

    return replace(movie, read=read, dtype=np.dtype(np.float32))
