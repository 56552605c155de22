"""The camera: its noise, its hot pixels and where it saturates."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiled import inner_kernel, kernel
from .._result import Array
from ._optics import Optics, variance_at

_TILE = 8
_MOST_TILES = 12_000
_SPIKE = 5.0  # standard deviations above the neighbours
_SHARPEST = 2.5  # a PSF of 0.6 px drops this many times more to its neighbours than beyond them
_PLATEAU = 5  # pixels at a frame's maximum; a symmetric spot gives up to four
_LEAST_NOISE = 1e-4  # of the brightest contrast, for images that have no noise


@dataclass(frozen=True)
class Noise:
    """Variance in counts² as a line through the typical background, and the noise's skew."""

    level: float
    variance: float
    gain: float = 0.0  # the line's slope
    least_variance: float = 0.0
    skew: float = 0.0  # third cumulant over variance, in counts


def measure_noise(tiles: Array, contrast: float) -> Noise:
    """Fit the line to rows of `tile_moments`, discounting tiles that structure has raised."""
    floor = (_LEAST_NOISE * contrast) ** 2 or 1.0
    varied = tiles[tiles[:, 1] > 0]  # padding and saturation have no noise
    if len(varied) <= 0.1 * len(tiles):
        return Noise(_quantile(tiles[:, 0], 0.5) if len(tiles) else 0.0, floor, 0.0, floor)
    levels, variances, thirds = np.ascontiguousarray(varied[:: len(varied) // _MOST_TILES + 1].T)
    level, darkest = _quantile(levels, 0.5), _quantile(levels, 0.005)
    light = levels - level
    variance, gain = max(_quantile(variances, 0.5), floor), 0.0
    expected = np.full(len(light), variance)
    for limit in (10.0, 4.0, 3.5, 3.5, 3.5):
        # Capping in place of dropping lets the line climb to bright tiles.
        capped, weights = np.minimum(variances, limit * expected), expected**-2.0
        weights *= (variances < 3 * limit * expected) | (light > 2 * math.sqrt(variance))
        weights /= max(weights.sum(), 1e-300)
        centre = weights @ light
        spread = weights @ (light - centre) ** 2 + variance / len(light)
        gain = max(weights @ ((light - centre) * capped) / spread, 0.0)
        variance = max(weights @ capped - gain * centre, 0.2 * variance, floor)
        least = max(variance + gain * (darkest - level), 0.03 * variance)
        expected = np.maximum(variance + gain * light, least)
    quiet = (variances < 5 * expected) & (light <= _quantile(light, 0.9))
    skew = np.sum(thirds[quiet] / expected[quiet] ** 2) / max(np.sum(1 / expected[quiet]), 1e-300)
    return Noise(level, float(variance), float(gain), float(least), max(float(skew), 0.0))


def _quantile(values: Array, share: float) -> float:
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


@kernel
def tile_moments(frame: Array, light: Array) -> Array:
    """A row for each small tile: the mean of `frame`, and the noise's 2nd and 3rd cumulants.

    The noise is `frame - light` after a second difference along both axes (Immerkær 1996), which
    leaves next to nothing of a background, an edge along an axis or a spot.
    """
    height, width = frame.shape[0] - 2, frame.shape[1] - 2
    if height < 1 or width < 1:
        return np.zeros((0, 3))
    tall, wide = min(_TILE, height), min(_TILE, width)
    columns = width // wide
    tiles = np.zeros((height // tall * columns, 3))
    bend, sums = np.zeros(width + 2), np.zeros((3, width))
    for i in range(height // tall * tall):
        for j in range(width + 2):
            bend[j] = np.float64(frame[i, j] - light[i, j]) + (frame[i + 2, j] - light[i + 2, j])
            bend[j] -= 2 * (frame[i + 1, j] - light[i + 1, j])
        for j in range(width):
            rough = bend[j] + bend[j + 2] - 2 * bend[j + 1]
            sums[0, j] += frame[i + 1, j + 1]
            sums[1, j] += rough * rough / 36  # the weights' squares and cubes both sum to 36
            sums[2, j] += rough * rough * rough / 36
        if i % tall == tall - 1:
            for k in range(3):
                for column in range(columns):
                    for j in range(column * wide, column * wide + wide):
                        tiles[i // tall * columns + column, k] += sums[k, j] / (tall * wide)
                for j in range(width):
                    sums[k, j] = 0
    return tiles


@kernel
def standardise(counts: Array, level: float, noise: float, optics: Optics, out: Array) -> None:
    """Write a frame in noise units, with hot pixels and cosmic rays set to their neighbours."""
    height, width = counts.shape
    offset, scale = np.float32(level), np.float32(1 / noise)
    tail = np.float32(4 * optics.skew)
    for i in range(height):
        _rescale(out[i], counts[i], offset, scale)
    if height < 5 or width < 5:
        return
    flags = np.ones(width, np.uint8)
    for i in range(height):
        line, above, below = out[i], out[_mirror(i - 1, height)], out[_mirror(i + 1, height)]
        suspects = _flag_spikes(line, above, below, tail, optics, flags)
        for j in range(0, width, 1 if suspects else width - 1):
            if flags[j]:
                near, far = _cross(out, i, j, np.int64(1)), _cross(out, i, j, np.int64(2))
                allowed = _SPIKE * math.sqrt(variance_at(near, optics)) + tail
                if line[j] - near > allowed + _SHARPEST * max(near - far, 0.0):
                    line[j] = near


@inner_kernel
def _rescale(target: Array, line: Array, offset: float, scale: float) -> None:
    for j in range(len(target)):
        target[j] = (line[j] - offset) * scale


@inner_kernel
def _flag_spikes(
    line: Array, above: Array, below: Array, tail: float, optics: Optics, flags: Array
) -> int:
    """Flag the pixels far above their four neighbours, and say whether there is any."""
    gain, floor = np.float32(optics.gain), np.float32(optics.least_variance)
    one, quarter, found = np.float32(1), np.float32(0.25), np.uint8(0)
    for j in range(len(line) - 2):
        around = quarter * (line[j] + line[j + 2] + above[j + 1] + below[j + 1])
        rise = max(line[j + 1] - around - tail, np.float32(0))
        flag = np.uint8(rise * rise > np.float32(_SPIKE**2) * max(one + gain * around, floor))
        flags[j + 1] = flag
        found |= flag
    return int(found)


@inner_kernel
def _mirror(index: int, length: int) -> int:
    return length - 1 - abs(length - 1 - abs(index))


@inner_kernel
def _cross(image: Array, i: int, j: int, step: int) -> float:
    """The mean of the four pixels `step` away."""
    height, width = image.shape
    down = image[_mirror(i - step, height), j] + image[_mirror(i + step, height), j]
    return (down + image[i, _mirror(j - step, width)] + image[i, _mirror(j + step, width)]) / 4


def saturation_level(counts: Array, dtype: np.dtype[Any], noise: Noise) -> float:
    """The frame's maximum if the camera seems to have clipped it, and otherwise infinity."""
    top = float(counts.max())
    if dtype.kind in "iu" and top == np.iinfo(dtype).max:
        return top
    if top - noise.level < 20 * math.sqrt(noise.variance):
        return math.inf
    clipped = counts == top
    count = np.count_nonzero(clipped)
    full_scale = top in (2**12 - 1, 2**14 - 1, 2**16 - 1) and count > 1  # one may be chance
    side_by_side = count >= _PLATEAU and (clipped[1:] & clipped[:-1]).any()
    return top if full_scale or side_by_side else math.inf
