"""Kernels that filter for, draw and fit foci as round Gaussians.

These foci are nuisance terms, which keep their light out of the cell background; they are
never reported. They are point-sampled Gaussians of free width, and not `imaging.Psf`,
because the PSF is fitted only after the cell background has been subtracted.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import BoolArray, Float32Array, FloatArray, IntArray
from ..native import (
    SIMD_WIDTH,
    arange_from,
    broadcast,
    horizontal_sum,
    inner_kernel,
    kernel,
    load,
    load_broadcast,
    store,
)
from ._patches import whole_vectors

MAX_SIGMA = 2.5  # px, of the PSF; anything wider is drawn with several foci
_RENDERED_SIGMAS = 3.5  # the radius within which a focus is drawn
_FILTER_SIGMAS = 3.0  # the filter's radius; its mean is zero, so it ignores a slope
_MIN_WIDTH = 0.75  # times the PSF's width
_MAX_WIDTH = 1.6  # likewise; defocus and motion widen a focus
_MAX_MOVE = 0.5  # in one step, in sigmas
_MAX_GROWTH = 0.2  # the relative change of width in one step

X, Y, PEAK, SIGMA = range(4)  # a focus's parameters, in px and counts


def line_scratch() -> Float32Array:
    """Two lines in which the kernels here hold a focus's profiles, or the filter's sums."""
    span = math.ceil(2 * _RENDERED_SIGMAS * _MAX_WIDTH * MAX_SIGMA) + 1
    return np.empty((2, whole_vectors(span)), np.float32)


class PixelRuns(NamedTuple):
    """A region of the frame, as runs of `SIMD_WIDTH` pixels."""

    rows: IntArray  # (n_runs,)
    columns: IntArray  # (n_runs,) of each run's first pixel
    inside: Float32Array  # (n_runs, SIMD_WIDTH): 1 for the pixels of the region, and 0 for others

    @classmethod
    def of(cls, region: BoolArray) -> "PixelRuns":
        """Convert a (y, x) mask."""
        runs = np.pad(region, ((0, 0), (0, -region.shape[1] % SIMD_WIDTH))).reshape(-1, SIMD_WIDTH)
        used = np.flatnonzero(runs.any(axis=1))
        rows, columns = np.divmod(used * SIMD_WIDTH, whole_vectors(region.shape[1]))
        return cls(rows, columns, runs[used].astype(np.float32))


class FocusFilter(NamedTuple):
    """A zero-mean Gaussian matched filter, which gives a focus's peak height on any flat level.

    Its weights are ``(outer(profile, profile) - mean) / power``.
    """

    sigma: float  # the width of a focus, in px
    profile: Float32Array
    mean: float
    power: float  # a pixel's variance over the output's

    @property
    def noise(self) -> float:
        """The output's standard deviation over a pixel's."""
        return 1 / math.sqrt(self.power)

    @classmethod
    def of(cls, sigma: float) -> "FocusFilter":
        """Build the filter for foci of width `sigma`, in px, which is at most `MAX_SIGMA`."""
        radius = math.ceil(_FILTER_SIGMAS * sigma)
        profile = np.exp(-(np.arange(-radius, radius + 1) ** 2) / (2 * sigma**2))
        spot = np.outer(profile, profile)
        power = float(spot.size * spot.var())
        return cls(sigma, profile.astype(np.float32), float(spot.mean()), power)


@kernel
def filter_runs(
    image: Float32Array,
    region: PixelRuns,
    matched: FocusFilter,
    scratch: Float32Array,
    out: Float32Array,
) -> None:
    """Filter a padded (y, x) `image` into `out`, within `region`. Beyond the image lies 0."""
    (height, width), radius = image.shape, len(matched.profile) // 2
    for run in range(len(region.rows)):
        row, column = region.rows[run], region.columns[run]
        for j in range(0, SIMD_WIDTH + 2 * radius, SIMD_WIDTH):
            weighted, plain, left = broadcast(0), broadcast(0), column - radius + j
            for i in range(max(row - radius, 0), min(row + radius + 1, height)):
                pixels = load(image, i * width + left)
                weighted += load_broadcast(matched.profile, i - row + radius) * pixels
                plain += pixels
            in_frame = (arange_from(left) < width) - (arange_from(left) < 0)
            store(weighted * in_frame, scratch, 0, j)
            store(plain * in_frame, scratch, 1, j)
        weighted, plain = broadcast(0), broadcast(0)
        for j in range(2 * radius + 1):
            weighted += load_broadcast(matched.profile, j) * load(scratch, 0, j)
            plain += load(scratch, 1, j)
        heights = (weighted - matched.mean * plain) / matched.power
        inside = load(region.inside, run, 0)
        store(heights * inside + load(out, row, column) * (1 - inside), out, row, column)


@inner_kernel
def _profile(centre: float, sigma: float, length: int, out: Float32Array) -> tuple[int, int]:
    """Write a focus's Gaussian along one axis, followed by zeros, and return its range."""
    first = max(int(centre - _RENDERED_SIGMAS * sigma + 1), 0)
    last = min(int(centre + _RENDERED_SIGMAS * sigma + 1), length)
    for j in range(first, last, SIMD_WIDTH):
        # exp(-z² / 2) as a series for exp(z² / 32) to the power of -16, which is within 1e-5.
        z = arange_from(j - centre) / sigma
        t = z * z / 32
        power = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24))))
        for _ in range(4):
            power *= power
        store((arange_from(j) < last) / power, out, j - first)
    return first, last


@inner_kernel
def draw_focus(
    residual: Float32Array,
    foci_image: Float32Array,
    focus: FloatArray,
    sign: float,
    scratch: Float32Array,
) -> None:
    """Add a `focus` (4,), times `sign`, to `foci_image`, and subtract it from `residual`."""
    left, right = _profile(focus[X], focus[SIGMA], residual.shape[1], scratch[0])
    top, bottom = _profile(focus[Y], focus[SIGMA], residual.shape[0], scratch[1])
    for j in range(left, right, SIMD_WIDTH):
        line = load(scratch, 0, j - left) * (sign * focus[PEAK])
        for i in range(top, bottom):
            light = line * load_broadcast(scratch, 1, i - top)
            store(load(residual, i, j) - light, residual, i, j)
            store(load(foci_image, i, j) + light, foci_image, i, j)


@inner_kernel
def refit_focus(
    residual: Float32Array,
    foci_image: Float32Array,
    focus: FloatArray,
    sigma: float,
    scratch: Float32Array,
) -> None:
    """Take a Gauss-Newton step in a drawn `focus` (4,), and draw it again.

    Gaussian-weighted moments of the residual decouple its four parameters.
    """
    width = focus[SIGMA]
    left, right = _profile(focus[X], width, residual.shape[1], scratch[0])
    top, bottom = _profile(focus[Y], width, residual.shape[0], scratch[1])
    total = by_x = by_y = by_square = broadcast(0)
    for j in range(left, right, SIMD_WIDTH):
        line, dx = load(scratch, 0, j - left), arange_from(j - focus[X])
        for i in range(top, bottom):
            dy = broadcast(i - focus[Y])
            value = line * load_broadcast(scratch, 1, i - top) * load(residual, i, j)
            total, by_x, by_y = total + value, by_x + dx * value, by_y + dy * value
            by_square += (dx * dx + dy * dy) * value
    area = math.pi * width * width
    level, spread = horizontal_sum(total) / area, horizontal_sum(by_square) / (area * width * width)
    draw_focus(residual, foci_image, focus, -1.0, scratch)
    peak = max(focus[PEAK] + level, 0.0)
    if peak > 0:
        limit = _MAX_MOVE * width
        focus[X] += min(max(2 * horizontal_sum(by_x) / (area * peak), -limit), limit)
        focus[Y] += min(max(2 * horizontal_sum(by_y) / (area * peak), -limit), limit)
        growth = min(max((spread - level) / peak, -_MAX_GROWTH), _MAX_GROWTH)
        focus[SIGMA] = min(max(width * (1 + growth), _MIN_WIDTH * sigma), _MAX_WIDTH * sigma)
    focus[PEAK] = peak * width / focus[SIGMA]
    draw_focus(residual, foci_image, focus, 1.0, scratch)
