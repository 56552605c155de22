"""Per-pixel offset and variance maps from the movie itself, and bad-pixel interpolation.

A pixel is a defect only if its behaviour cannot be light. Light is blurred by the optics, so it
shows in the neighbours too. It persists from frame to frame, unlike the camera's noise. It comes
and goes with the molecules and the laser, whereas a defect is the same throughout the movie and in
the dark. Clipped light is light too. See docs/methods/camera.md.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ..base import BoolArray, Float32Array, FloatArray, IntArray, map_brief_tasks
from ..native import kernel
from ..stats import MAD_TO_SD, median, quantile, robust_sd
from ._pixel_moments import PixelMoments

MIN_FRAMES = 8  # to estimate the maps

_MIN_Z_SCORE = 6.0  # among 4 million pixels, chance gives no such defect
_MAX_SPOT_SHARPNESS = 6.0  # peak rise over the curvature beside it, for a PSF of 0.42 px
_NOISY_RATIO = 2.0  # times the neighbours' variance: above it, interpolation is more accurate
_STUCK_RATIO = 0.05  # times the neighbours' variance: below it, a pixel is stuck
_MIN_RELIABILITY = 0.3  # the fraction of a map's variance that must be signal
_VISIBLE_SD = 3.0  # standard deviations, above which a feature shows in an image
_LINE_WINDOW = 9  # px: lines are compared with the median of this many
_SMOOTH_PX = 15  # the scale beyond which a dark frame's shading passes for background
_BACKGROUND_QUANTILE = 0.1  # of the mean image, taken as no light
_DIFFERENCE_ERROR = 1.15  # the error of a value less the median of four, over that of one

# A cubic through two pixels on either side keeps a spot's peak, which their mean would flatten.
_CUBIC_OFFSETS = np.array([-2, -1, 1, 2])  # px
_CUBIC_WEIGHTS = np.array([-1, 4, 4, -1]) / 6
_N_NEAREST = 4  # good pixels averaged, where neither axis has four


@dataclass(frozen=True, eq=False)
class PixelMaps:
    """The camera's fixed pattern.

    Attributes
    ----------
    offset : (y, x) float32
        Counts above the neighbours.
    extra_variance : (y, x) float32
        Variance above the neighbours', in counts².
    hot : (y, x) bool
        Hot or cold enough to show in one frame. Subtracting `offset` corrects these.
    unusable : (y, x) bool
        Noisy or stuck. These are interpolated from their neighbours.
    """

    offset: Float32Array
    extra_variance: Float32Array
    hot: BoolArray
    unusable: BoolArray


def estimate_pixel_maps(
    lit: PixelMoments, dark: PixelMoments | None, valid: BoolArray | None, threads: int
) -> PixelMaps | None:
    """Estimate the maps from lit and dark frames; None if no pixel differs significantly.

    `valid` (y, x) marks the pixels that hold data, or is None for all.
    """
    variance, mean = ((halves[0] + halves[1]) / 2 for halves in (lit.variance, lit.mean))
    median_variance = median(variance[::3, ::3])
    if median_variance <= 0:
        return None
    usable = ~_near_clipped_light(lit.peak)
    usable &= usable if valid is None else valid
    error = math.sqrt(median_variance / (2 * lit.frames))
    columns, rows = map_brief_tasks(
        lambda images: _line_offsets(*images, error), [(mean, usable), (mean.T, usable.T)], threads
    )
    offset: FloatArray = columns + rows[:, None]
    near_variance = _neighbour_median(variance, 1)
    local_variance = np.maximum(near_variance, median_variance / _NOISY_RATIO)
    noise = np.sqrt(local_variance)
    parts = [(lit.mean[0], lit.frames), (lit.last_quarter, lit.frames / 2)]
    parts += [(dark.mean.mean(axis=0), 2 * dark.frames)] if dark else []
    spikes = _hot_pixel_offsets((mean, 2 * lit.frames), parts, offset, noise)
    spikes *= usable
    offset += spikes
    if dark is not None:
        offset += _dark_frame_offsets(dark.mean - offset) * usable
    extra, unusable = _extra_variance(lit, mean - spikes, variance, near_variance, local_variance)
    extra *= usable
    if not (offset.any() or extra.any()):
        return None
    hot = np.abs(offset) > _VISIBLE_SD * noise
    return PixelMaps(np.asarray(offset, np.float32), extra, hot, unusable & usable)


@kernel
def _neighbour_median(image: FloatArray, distance: int) -> FloatArray:
    """The median of the four pixels `distance` away, in a float32 image mirrored at its edges."""
    height, width = image.shape
    medians, line = (
        np.empty((height, width), np.float32),
        np.empty(width + 2 * distance, np.float32),
    )
    for i in range(height):
        above, below = image[abs(i - distance)], image[height - 1 - abs(height - 1 - i - distance)]
        middle, ahead = line[distance:], line[2 * distance :]
        for j in range(width):
            middle[j] = image[i, j]
        for j in range(distance):
            line[j], middle[width + j] = image[i, distance - j], image[i, width - 2 - j]
        for j in range(width):
            low = max(min(above[j], below[j]), min(line[j], ahead[j]))
            high = min(max(above[j], below[j]), max(line[j], ahead[j]))
            medians[i, j] = (low + high) * np.float32(1 / 2)
    return medians


def _line_offsets(mean: FloatArray, valid: BoolArray, error: float) -> FloatArray:
    """(x,) the offset of each column, from pixels with no structure along it."""
    # The slope down the columns of the 3 × 3 mean, up to a factor.
    padded = np.pad(mean, ((2, 1), (1, 1)), "edge")
    rise = padded[3:] - padded[:-3]
    slope = np.abs(rise[:, :-2] + rise[:, 1:-1] + rise[:, 2:])
    slope[0] = 0
    structured = slope > _VISIBLE_SD * MAD_TO_SD * median(slope[::3, ::3])
    flat = valid & ~_dilate_vertically(structured)
    pairs = (flat[:, 1:] & flat[:, :-1]).astype(np.float32)
    count = np.maximum(pairs.sum(axis=0), 1).astype(float)
    steps = np.diff(mean, axis=1) * pairs
    profile = np.append(0, np.cumsum(steps.sum(axis=0) / count))
    offsets = profile - scipy.ndimage.median_filter(profile, _LINE_WINDOW, mode="nearest")
    variance = np.einsum("ij,ij->j", steps, steps) / count - np.diff(profile) ** 2
    scatter = np.sqrt(variance.clip(0) + error**2)
    errors = scipy.ndimage.maximum_filter1d(np.append(0, scatter / np.sqrt(count)), 3)
    reliability = 1 - 1 / max(median((MAD_TO_SD * offsets / errors) ** 2), 1)
    weight = np.where(abs(offsets) > _MIN_Z_SCORE * errors, 1, reliability)
    return (offsets * weight * (weight > _MIN_RELIABILITY)).astype(np.float32)


def _dilate_vertically(where: BoolArray) -> BoolArray:
    """Dilate by two pixels up and down, which covers the flat top of a spot."""
    dilated = where.copy(order="K")
    for shift in 1, 2:
        dilated[shift:] |= where[:-shift]
        dilated[:-shift] |= where[shift:]
    return dilated


def _near_clipped_light(peak: FloatArray) -> BoolArray:
    """(y, x) the pixels in and around spots that reach the camera's ceiling.

    Their moments say nothing of the camera. Unlike a pixel that is stuck at the ceiling, a clipped
    one has bright neighbours.
    """
    signal = peak - quantile(peak[::3, ::3], _BACKGROUND_QUANTILE)
    is_light = signal <= _MAX_SPOT_SHARPNESS * _neighbour_median(signal, 1)
    clipped = is_light & (peak == np.where(is_light, peak, -np.inf).max())
    if np.count_nonzero(clipped) < 2:  # one pixel is always the brightest
        return np.zeros(peak.shape, bool)
    return scipy.ndimage.maximum_filter(clipped, 3)


def _hot_pixel_offsets(
    whole: tuple[FloatArray, float],
    parts: list[tuple[FloatArray, float]],
    line_offsets: FloatArray,
    noise: FloatArray,
) -> FloatArray:
    """The offsets of pixels that stand out more sharply than any spot could, and at all times.

    `whole` is the (y, x) mean image in counts, with its number of frames. `parts` are the same for
    stretches of time, in each of which a pixel must keep at least half of its offset, as far as the
    `noise` of one frame lets us tell.
    """
    mean, chance = whole[0] - line_offsets, noise * (_MIN_Z_SCORE / math.sqrt(whole[1]))
    near = _neighbour_median(mean, 1)
    rise = mean - near
    suspects, offsets = np.flatnonzero(np.abs(rise) > chance), np.zeros_like(mean)
    if not len(suspects):
        return offsets
    curvature = np.abs(near - _neighbour_median(mean, 2))
    # Between two spots the light is level along the axes, yet curved a pixel further on.
    curvature = np.maximum(curvature.take(suspects), _neighbour_median(curvature, 1).take(suspects))
    rise = rise.take(suspects)
    is_hot = np.abs(rise) > chance.take(suspects) + _MAX_SPOT_SHARPNESS * curvature
    for part, frames in parts if is_hot.any() else ():
        image = part - line_offsets
        kept = (image.take(suspects) - _neighbour_median(image, 1).take(suspects)) * np.sign(rise)
        is_hot &= kept > np.abs(rise) / 2 - noise.take(suspects) / math.sqrt(frames)
    offsets.put(suspects, rise * is_hot)
    return offsets


def _dark_frame_offsets(halves: FloatArray) -> FloatArray:
    """The remaining offsets in the dark frames, shrunk by their split-half reliability."""
    pattern = halves - scipy.ndimage.uniform_filter(halves, _SMOOTH_PX, axes=(1, 2))
    for axis in 1, 2:  # row and column offsets come from the lit frames
        pattern -= pattern.mean(axis=axis, keepdims=True)
    return pattern.mean(axis=0) * _reliability(*pattern)


def _reliability(first: FloatArray, second: FloatArray) -> float:
    """Split-half reliability: the fraction of variance that the halves share, or 0 if slight."""
    first, second = first[::2, ::2], second[::2, ::2]
    total, noise = robust_sd(first + second), robust_sd(first - second)
    share = 1 - (noise / total) ** 2 if total else 0.0
    return float(share) if share > _MIN_RELIABILITY + _MIN_Z_SCORE / np.sqrt(first.size) else 0.0


def _extra_variance(
    lit: PixelMoments,
    mean: FloatArray,
    variance: FloatArray,
    near_variance: FloatArray,
    local_variance: FloatArray,
) -> tuple[FloatArray, BoolArray]:
    """Each pixel's variance beyond its neighbours' and shot noise, and which are unusable.

    `near_variance` is the median of the four neighbours', and `local_variance` that with a floor.
    """
    signal = np.maximum(mean - quantile(mean[::3, ::3], _BACKGROUND_QUANTILE), 0)
    # Shot noise grows with the light at the most in proportion, however sharp a spot is.
    near = _neighbour_median(signal, 1)
    expected = local_variance * np.maximum(signal / np.maximum(near, np.sqrt(local_variance)), 1)
    # The halves give the sampling error of a variance, which on an EMCCD exceeds the Gaussian one.
    first, second = np.log(lit.variance[:, ::3, ::3] + _STUCK_RATIO * local_variance[::3, ::3])
    chance_ratio = np.exp(_MIN_Z_SCORE * _DIFFERENCE_ERROR * np.std(first - second) / 2)
    noisy = (variance > chance_ratio * expected) & (
        np.minimum(*lit.variance) > _NOISY_RATIO * expected
    )
    stuck = variance < min(_STUCK_RATIO, chance_ratio**-2) * near_variance
    share = _reliability(*(half - _neighbour_median(half, 1) for half in lit.variance))
    extra = np.maximum(variance - expected, 0)
    extra *= np.maximum(noisy, np.float32(share))
    extra[stuck] = local_variance[stuck] / _STUCK_RATIO
    return extra, noisy | stuck


def interpolation_taps(bad: BoolArray) -> tuple[IntArray, Float32Array]:
    """The (n_bad, 8) flat indices and weights of the pixels that interpolate the `bad` (y, x)."""
    (rows, columns), width = np.nonzero(bad), bad.shape[1]
    rows, columns, zero = rows[:, None], columns[:, None], 0 * _CUBIC_OFFSETS
    padded = np.pad(bad, 2, constant_values=True)
    down, across = (
        rows + np.array([[_CUBIC_OFFSETS], [zero]]),
        columns + np.array([[zero], [_CUBIC_OFFSETS]]),
    )
    clear = ~padded[down + 2, across + 2].any(axis=2, keepdims=True)  # (axis, pixel, 1)
    weights = np.hstack(clear * _CUBIC_WEIGHTS / np.maximum(clear.sum(axis=0), 1))
    taps = np.hstack(clear * (down * width + across))
    if len(enclosed := np.flatnonzero(~clear.any(axis=0))):
        good = np.argwhere(scipy.ndimage.binary_dilation(bad, iterations=2) & ~bad)
        near = scipy.spatial.KDTree(good).query(np.hstack([rows, columns])[enclosed], _N_NEAREST)[1]
        taps[enclosed, :_N_NEAREST], weights[enclosed, :_N_NEAREST] = (
            good[near] @ [width, 1],
            1 / _N_NEAREST,
        )
    return np.ascontiguousarray(taps, np.int64), np.ascontiguousarray(weights, np.float32)
