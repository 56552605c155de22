"""Preprocessing of a frame: Gaussian filtering, background estimation and spike removal.

`standardise` converts counts to noise units and replaces hot pixels and cosmic rays. The
background is the mean over square tiles, clipped where a tile holds a spot, smoothed, and
interpolated bilinearly. Images must come from `padded_zeros`, as SIMD loads and stores run past
their ends.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base import Float32Array, FloatArray
from ..imaging import MIN_SIGMA, Psf
from ..native import (
    PADDING,
    SIMD_WIDTH,
    arange_from,
    broadcast,
    float32x8,
    greater_mask,
    inner_kernel,
    load,
    load_broadcast,
    maximum,
    minimum,
    padded_zeros,
    sqrt,
    store,
)
from ._spot_model import ScaledNoise, SpotModel, variance_at

_TRUNCATE_SIGMAS = 2.4  # a filter cut off there loses under 0.1 % of a spot's score
_LINE_PADDING = 512  # px: over two tiles of the coarsest background grid, plus SIMD padding

# The rows of a filter: its radius and taps along each axis, and the inverse norm of those that lie
# within the image.
_X_TAPS, _Y_TAPS, _COLUMN_NORMS, _ROW_NORMS = range(4)

# Tile size in PSF widths, and blur in tiles. Together they smooth over about four PSF widths, which
# costs a tenth of a spot's z-score.
_TILE_SIGMAS, _BLUR_TILES = 2.7, 1.5
_MIN_TILE_SIZE = 3  # px
_CLIP_Z = 2.5  # a tile this far above the smoothed level holds a spot, and is clipped

_MIN_SPIKE_Z = 5  # standard deviations above the neighbours: noise does that to 1 pixel in 250,000
_SKEW_CORRECTION = 4  # times the skew: (z² - 1) / 6 at z = 5, the shift of that quantile
_MAX_SPIKE_SIGMA = 0.55  # px: anything sharper than a Gaussian of this width is a spike
_MAX_SPIKE_SIGMA_RATIO = 0.7  # of the PSF width: lowers that limit for a very sharp PSF
_MIN_FRAME_SIDE = 5  # px, to hold a pixel with two more on either side


@lru_cache(32)
def gaussian_filter(
    sigma_x: float, sigma_y: float, power: int, shape: tuple[int, ...]
) -> Float32Array:
    """Build a separable Gaussian filter for `blur`, normalised over the taps inside the image.

    Parameters
    ----------
    sigma_x, sigma_y : float
        Standard deviations in px.
    power : int
        1 preserves the mean, and 2 the variance of white noise.
    shape : (height, width)

    Returns
    -------
    (4, line_length(shape)) float32
        The radius and taps along x, the same along y, and the column and row normalisations.
        It is cached, and must not be changed.
    """
    rows = padded_zeros(4, line_length(shape))
    for axis, (sigma, length) in enumerate(zip((sigma_x, sigma_y), shape[::-1], strict=True)):
        taps, norms = _taps(sigma, length, power)
        rows[_X_TAPS + axis, : len(taps) + 1] = len(taps) // 2, *taps
        rows[_COLUMN_NORMS + axis, :length] = norms
    return rows


def line_length(shape: tuple[int, ...]) -> int:
    """Return the row length of filters and scratch lines for images of this `shape`."""
    return 3 * -(-max(shape) // PADDING) * PADDING + _LINE_PADDING


def _taps(sigma: float, length: int, power: int) -> tuple[FloatArray, FloatArray]:
    radius = min(2 * max(round(_TRUNCATE_SIGMAS * sigma / 2 + 1 / 5), 1), length - 1)
    taps = np.exp(-(np.arange(-radius, radius + 1) ** 2) / (2 * sigma**2))
    within = np.convolve(np.ones(length), taps**power)[radius : radius + length]
    return taps, within ** (-1 / power)


@inner_kernel
def blur(
    image: Float32Array, weights: Float32Array, lines: Float32Array, out: Float32Array
) -> None:
    """Convolve `image` with the `gaussian_filter` `weights` into `out`, overwriting `lines`."""
    height, width = image.shape
    radius_x, radius_y = int(weights[_X_TAPS, 0]), int(weights[_Y_TAPS, 0])
    for j in range(0, radius_x, SIMD_WIDTH):
        store(broadcast(0), lines, j)
    for i in range(height):
        top, bottom = max(i - radius_y, 0), min(i + radius_y + 1, height)
        for j in range(0, width, PADDING):
            sums = _weighted_sums(
                image, top * width + j, width, weights, _Y_TAPS, top - i + radius_y, bottom - top
            )
            for k in range(4):
                store(
                    sums[k] * load_broadcast(weights, _ROW_NORMS, i),
                    lines,
                    radius_x + j + k * SIMD_WIDTH,
                )
        for j in range(0, radius_x, SIMD_WIDTH):
            store(broadcast(0), lines, radius_x + width + j)
        for j in range(0, width, PADDING):
            sums = _weighted_sums(lines, j, 1, weights, _X_TAPS, 0, 2 * radius_x + 1)
            for k in range(4):
                at = j + k * SIMD_WIDTH
                store(sums[k] * load(weights, _COLUMN_NORMS, at), out, i, at)


@inner_kernel
def _weighted_sums(
    values: Float32Array,
    at: int,
    step: int,
    weights: Float32Array,
    axis: int,
    first: int,
    count: int,
) -> tuple[float32x8, float32x8, float32x8, float32x8]:
    """Sum `count` runs of `values`, `step` apart, weighted by the taps from `first` on.

    Four independent accumulators hide the latency of the additions.
    """
    a = b = c = d = broadcast(0)
    for k in range(count):
        tap, position = load_broadcast(weights, axis, 1 + first + k), at + k * step
        a += tap * load(values, position)
        b += tap * load(values, position + SIMD_WIDTH)
        c += tap * load(values, position + 2 * SIMD_WIDTH)
        d += tap * load(values, position + 3 * SIMD_WIDTH)
    return a, b, c, d


class BackgroundGrid(NamedTuple):
    """A frame's smooth background, sampled on square tiles.

    Attributes
    ----------
    levels, means : (tile rows, tile columns) float32
        The smoothed and the unsmoothed tile means, in noise units.
    """

    tile_size: int  # px
    levels: Float32Array
    means: Float32Array
    weights: Float32Array  # of the blur

    @classmethod
    def for_spots(cls, width: float, shape: tuple[int, ...]) -> "BackgroundGrid":
        """Allocate a grid for spots of standard deviation `width` px, in frames of this `shape`."""
        tile_size = max(round(_TILE_SIGMAS * width), _MIN_TILE_SIZE)
        grid = tuple(-(-side // tile_size) for side in shape)
        weights = gaussian_filter(_BLUR_TILES, _BLUR_TILES, 1, grid)
        return cls(tile_size, padded_zeros(*grid), padded_zeros(*grid), weights)

    def slopes(self) -> Float32Array:
        """Return the absolute slopes between adjacent tiles, in noise units per px."""
        rises = [np.diff(self.levels, axis=axis).ravel() for axis in (0, 1)]
        return abs(np.concatenate(rises)) / self.tile_size


@inner_kernel
def estimate_background(
    frame: Float32Array, spot_model: SpotModel, background: BackgroundGrid, lines: Float32Array
) -> None:
    """Fill `background.levels` from `frame`, or with the level that the user gave."""
    tile_size, levels, means, weights = background
    noise = spot_model.noise
    if not math.isnan(spot_model.priors.background):
        for at in range(0, levels.size, SIMD_WIDTH):
            store(broadcast(spot_model.priors.background), levels, at)
        return
    tile_means(frame, tile_size, lines, means)
    for clipped in range(2):
        blur(means, weights, lines, levels)
        for at in range(0, 0 if clipped else levels.size, SIMD_WIDTH):
            level = load(levels, at)
            noise_sd = sqrt(maximum(1 + noise.gain * level, noise.min_variance))
            store(minimum(load(means, at), level + _CLIP_Z / tile_size * noise_sd), means, at)


@inner_kernel
def tile_means(
    frame: Float32Array, tile_size: int, lines: Float32Array, means: Float32Array
) -> None:
    """Write the mean of each square of `tile_size` px into `means`; edge tiles may be smaller."""
    height, width = frame.shape
    for row in range(len(means)):
        top, bottom = row * tile_size, min(row * tile_size + tile_size, height)
        for j in range(0, width, SIMD_WIDTH):
            column_sum = broadcast(0)
            for i in range(top, bottom):
                column_sum += load(frame, i, j)
            store(column_sum * (1 / (tile_size * (bottom - top))), lines, 0, j)
        for j in range(0, tile_size, SIMD_WIDTH):
            store(broadcast(0), lines, 0, width + j)
        for j in range(0, width, SIMD_WIDTH):
            square = broadcast(0)
            for k in range(tile_size):
                square += load(lines, 0, j + k)
            store(square, lines, 1, j)
        for column in range(means.shape[1]):
            means[row, column] = lines[1, np.uint32(column * tile_size)]
        means[row, -1] *= tile_size / (width - (means.shape[1] - 1) * tile_size)


@inner_kernel
def subtract_background(
    frame: Float32Array, background: BackgroundGrid, lines: Float32Array, out: Float32Array
) -> None:
    """Write `frame` minus the bilinear interpolation of the background into `out`."""
    tile_size, levels, loaded = background.tile_size, background.levels, -1
    for i in range(frame.shape[0]):
        position = min(max((i + 1 / 2) / tile_size - 1 / 2, 0.0), len(levels) - 1.0)
        row = int(position)
        while loaded <= row:
            loaded += 1
            _interpolate_row(levels[min(loaded, len(levels) - 1)], tile_size, lines[loaded % 2])
        for j in range(0, frame.shape[1], SIMD_WIDTH):
            upper, lower = load(lines, row % 2, j), load(lines, 1 - row % 2, j)
            store(load(frame, i, j) - upper - (position - row) * (lower - upper), out, i, j)


@inner_kernel
def _interpolate_row(levels: Float32Array, tile_size: int, line: Float32Array) -> None:
    """Interpolate linearly between tile centres into `line`, with constant ends."""
    for j in range(0, tile_size // 2, SIMD_WIDTH):
        store(broadcast(levels[0]), line, j)
    fractions = (arange_from(tile_size // 2 + 1 / 2) - tile_size / 2) * (1 / tile_size)
    for k in range(len(levels)):
        rise = levels[min(k + 1, len(levels) - 1)] - levels[k]
        for j in range(0, tile_size, SIMD_WIDTH):
            store(
                levels[k] + rise * (fractions + j * (1 / tile_size)),
                line,
                k * tile_size + tile_size // 2 + j,
            )


def spike_sharpness_limit(psf: Psf) -> float:
    """Return the greatest sharpness that a real spot can have.

    Sharpness is (centre - neighbours at 1 px) / (neighbours at 1 px - neighbours at 2 px).
    """
    sigma = max(
        min(_MAX_SPIKE_SIGMA_RATIO * float(psf.widths_along_z().min()), _MAX_SPIKE_SIGMA), MIN_SIGMA
    )
    inner, outer = (math.erf(edge / (2 * math.sqrt(2) * sigma)) for edge in (1, 3))
    return 2 * inner / (outer - inner) - 1


@inner_kernel
def standardise(
    counts: Float32Array,
    level: float,
    noise_sd: float,
    noise: ScaledNoise,
    max_sharpness: float,
    out: Float32Array,
) -> None:
    """Convert a frame to noise units, and replace spikes by the mean of their neighbours.

    Parameters
    ----------
    counts, out : (height, width) float32
        The frame in counts, and its destination.
    level, noise_sd : float
        The typical background and its standard deviation, in counts.
    noise : ScaledNoise
    max_sharpness : float
        From `spike_sharpness_limit`.
    """
    height, width = counts.shape
    offset, scale = np.float32(level), np.float32(1 / noise_sd)
    for i in range(height + 2):  # despike two rows behind, while that row is still in the cache
        for j in range(width if i < height else 0):
            out[i, j] = (counts[i, j] - offset) * scale
        if i >= 2 and min(height, width) >= _MIN_FRAME_SIDE:
            _remove_spikes(out, i - 2, noise, max_sharpness)


@inner_kernel
def _remove_spikes(frame: Float32Array, i: int, noise: ScaledNoise, max_sharpness: float) -> None:
    """Despike row `i`, testing in full only its ends and pixels far above their neighbours."""
    height, width = frame.shape
    above, below, tail = (
        _mirror(i - 1, height),
        _mirror(i + 1, height),
        _SKEW_CORRECTION * noise.skew,
    )
    _replace_if_spike(frame, i, 0, noise, max_sharpness)
    for start in range(1, width - 1, SIMD_WIDTH):
        around = load(frame, i, start - 1) + load(frame, i, start + 1)
        around = (around + load(frame, above, start) + load(frame, below, start)) * (1 / 4)
        rise = maximum(load(frame, i, start) - around - tail, 0)
        variance = maximum(1 + noise.gain * around, noise.min_variance)
        bits = greater_mask(rise * rise, _MIN_SPIKE_Z * _MIN_SPIKE_Z * variance)
        if bits:
            for j in range(start, min(start + SIMD_WIDTH, width - 1)):
                if bits >> (j - start) & 1:
                    _replace_if_spike(frame, i, j, noise, max_sharpness)
    _replace_if_spike(frame, i, width - 1, noise, max_sharpness)


@inner_kernel
def _replace_if_spike(
    frame: Float32Array, i: int, j: int, noise: ScaledNoise, max_sharpness: float
) -> None:
    near = _cross_mean(frame, i, j, 1)
    rise = (
        frame[i, j]
        - near
        - _MIN_SPIKE_Z * math.sqrt(variance_at(near, noise))
        - _SKEW_CORRECTION * noise.skew
    )
    if rise > 0 and rise > max_sharpness * (near - _cross_mean(frame, i, j, 2)):
        frame[i, j] = near


@inner_kernel
def _mirror(index: int, length: int) -> int:
    return length - 1 - abs(length - 1 - abs(index))


@inner_kernel
def _cross_mean(image: Float32Array, i: int, j: int, step: int) -> float:
    """The mean of the four pixels `step` away."""
    height, width = image.shape
    radius_y = image[_mirror(i - step, height), j] + image[_mirror(i + step, height), j]
    return (radius_y + image[i, _mirror(j - step, width)] + image[i, _mirror(j + step, width)]) / 4
