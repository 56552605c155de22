"""The significance of a fitted spot, and the thresholds that it must pass.

A spot's z-score is that of its matched filter, corrected for skewed noise and a poor fit, and
lowered if it lies on an edge or a line. Thresholds follow from the expected number of peaks of a
smooth Gaussian random field above z in an area A (Worsley 1995, Adv. Appl. Probab. 27, 943),

    N(z) = A z exp(-z² / 2) / (2 σ² (2π)^(3/2)),

with σ the filter's width, plus terms for the boundary and for depth.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import BoolArray, Columns, Float32Array, FloatArray, IntArray, SpotIndex
from ..imaging import FLUX, SIGMA_X, SIGMA_Y, PixelBox, Psf, X, Y, max_z
from ..native import SIMD_WIDTH, arange_from, broadcast, horizontal_sum, inner_kernel, load
from ._matched_filter import filter_widths
from ._spot_fit import FitWorkspace
from ._spot_model import (
    DIRECTIONS,
    SATURATED,
    FrameImages,
    SpotModel,
    add_spot_jacobian,
    gaussian_equivalent_z,
    variance_at,
)

_MIN_SEPARATION = 1.3  # widths: a closer pair is not distinguishable from one moving spot
_MAX_EQUAL_FLUX_RATIO = 1.25  # by which either of two equal spots may seem the brighter
# A halo is under 6 (σ / r)⁴ of its spot's peak, just above an Airy pattern's first rings, and
# nowhere over a fifth, which is what a lobe of an aberrated PSF may reach.
_HALO, _MAX_HALO = 6, 0.2
_RESIDUAL_HALO = 0.25  # fraction of that bound which applies with a bead calibration
_OVERDISPERSION_RAMP = (2.5, 5.0)  # SDs of χ² over which the correction phases in
_LINE_STEP = 2.2  # widths, where a spot has fallen to a tenth; twice as far is tried too
_LINE_HEIGHT = 0.4  # of the peak: a row of spots that tiles a line stays above it
_FLANK = 3.2  # widths, where a spot has fallen below 1 % and leaves the background to be seen
_PATCH = 0.8  # widths: the half-side of the squares in which that is measured
_RIDGE_RAMP = (2.3, 3.8)  # standard deviations: the best of six lines reaches the first by chance
_RIDGE_HEIGHT = 1.5  # a ridge's height over its mean in those squares, which straddle it

_SUPPORT_RADIUS = 4  # px, or 2 PSF widths if more: most steps are shorter
_SCORES = np.linspace(12, 2, 201)  # the formula for the number of peaks holds above 2
_MIN_SUPPORTED_Z = 2.8  # below this score, the fit no longer finds the place to within a width
# Fractions of `false_spots` allowed for noise peaks that repeat by chance, at each end of a real
# track, and in each of its gaps.
_PAIR_BUDGET, _END_BUDGET, _GAP_BUDGET = 0.2, 0.1, 0.4
_RIVAL_RADII = 1.5  # a stronger spot this near may be the molecule that the next frame shows
_BLOCK_SPOTS = 200_000  # which bounds the memory


@inner_kernel
def is_part_of(spot: FloatArray, other: FloatArray, spot_model: SpotModel) -> bool:
    """Whether `spot` is unresolved from the brighter `other`, or is its motion smear or halo."""
    if spot[FLUX] > _MAX_EQUAL_FLUX_RATIO * other[FLUX]:
        return False
    area, other_area = spot[SIGMA_X] * spot[SIGMA_Y], other[SIGMA_X] * other[SIGMA_Y]
    distance, priors = math.hypot(spot[X] - other[X], spot[Y] - other[Y]), spot_model.priors
    if distance < _MIN_SEPARATION * math.sqrt((area + other_area) / 2):
        return True
    if distance < priors.smear_length and spot[FLUX] + other[FLUX] < priors.smear_flux:
        return True
    nearness = other_area / (distance * distance)
    halo = min(_HALO * nearness * nearness, _MAX_HALO)
    halo *= _RESIDUAL_HALO if max_z(spot_model.psf) else 1
    return bool(spot[FLUX] / area < halo * other[FLUX] / other_area)


@inner_kernel
def overdispersion(deviance: float, box: PixelBox) -> float:
    """The deviance per pixel where it is clearly above 1, and otherwise 1."""
    pixels = box[2] * box[3]
    ratio = deviance / max(pixels - 6, 1)
    return 1 + (ratio - 1) * _ramp((ratio - 1) / math.sqrt(2 / pixels), _OVERDISPERSION_RAMP)


@inner_kernel
def _ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - ends[0]) / (ends[1] - ends[0]), 0), 1)


@inner_kernel
def match_spot(
    images: FrameImages,
    box: PixelBox,
    spot: FloatArray,
    spot_model: SpotModel,
    workspace: FitWorkspace,
) -> tuple[float, float, float, float, float]:
    """Apply the matched filter of `spot` to the residual of the last fit within `box`.

    Returns
    -------
    flux : float
        The flux left in the residual.
    norm, power : float
        The PSF's sum of squares, with and without projecting out a free background.
    level, variance : float
        The mean and variance of the pixels under the spot, without the spot itself.
    """
    top, left, height, width = box
    frame, rendered, extra_variance = images
    plane, shapes = workspace.plane, workspace.jacobian
    add_spot_jacobian(shapes, 0, 0, spot_model, spot, box, workspace.scratch)
    flux_sum = squares = found = left_over = under = added = broadcast(0)
    for j in range(0, width, SIMD_WIDTH):
        inside, tilt = arange_from(j) < width, plane[1] * arange_from(j - (width - 1) / 2)
        for i in range(height):
            known = (
                tilt
                + (plane[0] + plane[2] * (i - (height - 1) / 2))
                + load(rendered, top + i, left + j)
            )
            shape = inside * load(shapes, FLUX, i * width + j)
            residual, square = inside * (load(frame, top + i, left + j) - known), shape * shape
            flux_sum, squares, left_over = flux_sum + shape, squares + square, left_over + residual
            found += shape * residual
            under += square * (known - spot[FLUX] * shape)
            if len(extra_variance):
                added += square * load(extra_variance, top + i, left + j)
    power, whole = float(horizontal_sum(squares)), float(horizontal_sum(flux_sum))
    mean = whole / (height * width) if math.isnan(spot_model.priors.background) else 0.0
    norm, level = power - mean * whole, horizontal_sum(under) / power
    variance = variance_at(level, spot_model.noise) + horizontal_sum(added) / power
    return (
        (horizontal_sum(found) - mean * horizontal_sum(left_over)) / norm,
        norm,
        power,
        level,
        variance,
    )


@inner_kernel
def significance(
    images: FrameImages,
    box: PixelBox,
    spot: FloatArray,
    deviance: float,
    spot_model: SpotModel,
    workspace: FitWorkspace,
) -> float:
    """Return the z-score of a spot that was just fitted in `box` and rendered; 0 for an artefact.

    This also sets the spot's SATURATED field.
    """
    top, left, height, width = box
    frame, plane = images.frame, workspace.plane
    residual_flux, norm, squares, under, variance = match_spot(
        images, box, spot, spot_model, workspace
    )
    if not norm > 0:
        return 0.0
    brightest, row, column = -math.inf, int(spot[Y] + 1 / 2), int(spot[X] + 1 / 2)
    for i in range(max(row - 1, top), min(row + 2, top + height)):
        for j in range(max(column - 1, left), min(column + 2, left + width)):
            brightest = max(brightest, frame[i, j])
    spot[SATURATED] = brightest >= spot_model.noise.saturation
    # The matched filter's estimate, whose variance under pure noise is known.
    flux = spot[FLUX] + (0.0 if spot[SATURATED] else residual_flux)
    if brightest - under > flux * math.sqrt(squares):
        return 0.0  # one pixel explains more than the PSF does

    background = plane[0] + plane[1] * (spot[X] - left - (width - 1) / 2)
    background += plane[2] * (spot[Y] - top - (height - 1) / 2)
    area = 2 * math.pi * spot[SIGMA_X] * spot[SIGMA_Y]
    if _on_a_line(frame, spot, background + _LINE_HEIGHT * flux / area):
        return 0.0
    flux -= area * _ridge_height(
        images, spot, background, flux / area, variance_at(under, spot_model.noise)
    )
    scatter = max(spot_model.noise.excess, overdispersion(deviance, box))
    score = flux * math.sqrt(norm / (variance * scatter))
    return gaussian_equivalent_z(score, spot_model.noise, variance, math.sqrt(area / (2 * math.pi)))


@inner_kernel
def _on_a_line(frame: Float32Array, spot: FloatArray, threshold: float) -> bool:
    """Whether the frame exceeds `threshold` along a line through the spot, as on an edge or rod.

    `_ridge_height` misses this once a row of false spots has absorbed the line's intensity.
    """
    for k in range(len(DIRECTIONS)):
        dx = _LINE_STEP * spot[SIGMA_X] * DIRECTIONS[k, 0]
        dy, above = _LINE_STEP * spot[SIGMA_Y] * DIRECTIONS[k, 1], True
        for step in (-2, 2, -1, 1):
            above = above and _patch_mean(frame, spot, step * dx, step * dy, 1) > threshold
        if above:
            return True
    return False


@inner_kernel
def _ridge_height(
    images: FrameImages, spot: FloatArray, background: float, peak: float, variance: float
) -> float:
    """How much of a spot's `peak` belongs to an edge or a line that runs through it.

    Such a structure also lifts the background on two opposite sides of the spot.
    """
    frame, rendered, _ = images
    radius = max(int(_PATCH * (spot[SIGMA_X] + spot[SIGMA_Y]) / 2 + 1 / 3), 1)
    pair = -math.inf
    for k in range(len(DIRECTIONS)):
        both = 0.0
        for side in (-_FLANK, _FLANK):
            dx, dy = (
                side * spot[SIGMA_X] * DIRECTIONS[k, 0],
                side * spot[SIGMA_Y] * DIRECTIONS[k, 1],
            )
            lift = (
                _patch_mean(frame, spot, dx, dy, radius)
                - _patch_mean(rendered, spot, dx, dy, radius)
                - background
            )
            if lift > peak:  # a shoulder of something brighter, such as the corner of a lit field
                return peak
            both += lift / 2
        pair = max(pair, both)
    error = math.sqrt(variance / 2) / (2 * radius + 1)
    return _RIDGE_HEIGHT * pair * _ramp(pair / error, _RIDGE_RAMP)


@inner_kernel
def _patch_mean(image: Float32Array, spot: FloatArray, dx: float, dy: float, radius: int) -> float:
    """The mean of a square `dx`, `dy` from a spot. Beyond the image, its edge goes on."""
    (height, width), side = image.shape, 2 * radius + 1
    top, left = int(spot[Y] + dy + 1 / 2) - radius, int(spot[X] + dx + 1 / 2) - radius
    start, stop = min(max(left, 0), width - 1), max(min(left + side, width), 1)
    before = min(max(-left, 0), side - 1)
    after, sums = side - before - (stop - start), broadcast(0)
    for j in range(start, stop, SIMD_WIDTH):
        place = arange_from(j)
        weights = (place < stop) * (
            1 + before * (place < start + 1) + after * (1 - (place < stop - 1))
        )
        for i in range(top, top + side):
            sums += weights * load(image, min(max(i, 0), height - 1), j)
    return float(horizontal_sum(sums)) / (side * side)


class Thresholds(NamedTuple):
    """The z-scores that a spot needs, which are lower if adjacent frames support it.

    Attributes
    ----------
    alone : float
        With no support.
    paired : float
        Near a spot in an adjacent frame that also reaches `paired`.
    continuing : float
        Near one that reaches `alone`.
    bridging : float
        Between spots in both adjacent frames that reach `paired`.
    radius : float
        The distance in px that counts as near.
    """

    alone: float
    paired: float
    continuing: float
    bridging: float
    radius: float


def z_threshold(false_spots: float, area: float, psf: Psf) -> float:
    """Return the z-score that noise peaks exceed `false_spots` times, on average, in `area` px².

    Their number is the expected Euler characteristic of the field above that level. Depth is a
    third dimension, whose length is the angle through which the unit-norm filter turns.
    """
    roughness, widths = 1 / (2 * filter_widths(psf)[0].prod()), psf.widths_along_z()
    turns = np.hypot(*np.diff(np.log(widths), axis=0).T) / math.sqrt(2)
    length = turns @ (psf.width**2 / widths[1:].prod(axis=1))
    inside = area * roughness * _SCORES / math.sqrt(2 * math.pi) ** 3
    rim = math.sqrt(area * roughness) / math.pi
    peaks = (inside + rim) * (1 + length * _SCORES / math.sqrt(2 * math.pi))
    return float(np.interp(math.log(false_spots), np.log(peaks) - _SCORES**2 / 2, _SCORES))


def detection_thresholds(
    false_spots: float, area: float, psf: Psf, *, has_faint_spots: bool
) -> Thresholds:
    """Return thresholds at which pure noise gives `false_spots` per frame of `area` px².

    All equal `alone` unless the movie `has_faint_spots`.
    """
    radius = max(_SUPPORT_RADIUS, 2 * psf.width)
    disc = math.pi * radius**2
    alone = z_threshold((1 - _PAIR_BUDGET) * false_spots, area, psf)
    lower = (
        z_threshold(math.sqrt(_PAIR_BUDGET * false_spots * area / (2 * disc)), area, psf),
        z_threshold(_END_BUDGET * false_spots, disc, psf),
        z_threshold(_GAP_BUDGET * false_spots, disc, psf),
    )
    paired, continuing, bridging = (
        min(max(threshold, _MIN_SUPPORTED_Z), alone) if has_faint_spots else alone
        for threshold in lower
    )
    return Thresholds(alone, paired, continuing, bridging, radius)


def keep_significant(searched: IntArray, spots: Columns, thresholds: Thresholds) -> BoolArray:
    """Select the spots that pass a threshold, alone or supported by adjacent frames.

    Parameters
    ----------
    searched : (n_frames,) int
        The sorted numbers of the frames searched. Consecutive entries count as adjacent.
    spots : Columns
        frame, x, y and significance, sorted by frame.

    Returns
    -------
    (n_spots,) bool
    """
    frames, keep = spots["frame"], spots["significance"] >= thresholds.alone
    for start in range(0, len(keep), _BLOCK_SPOTS):
        own = slice(start, min(start + _BLOCK_SPOTS, len(keep)))
        if keep[own].all():
            continue
        first, last = np.searchsorted(searched, frames[[own.start, own.stop - 1]])
        around = searched[max(first - 1, 0) : last + 2].astype(frames.dtype)
        low, high = np.searchsorted(frames, around[0]), np.searchsorted(frames, around[-1], "right")
        some = {name: spots[name][low:high] for name in ("frame", "x", "y", "significance")}
        frame_indices, xy = (
            np.searchsorted(searched, some["frame"]),
            np.column_stack([some["x"], some["y"]]),
        )
        keep[own] = _supported(frame_indices, xy, some["significance"], thresholds)[
            own.start - low : own.stop - low
        ]
    return keep


def _supported(
    frames: IntArray, xy: FloatArray, scores: FloatArray, thresholds: Thresholds
) -> BoolArray:
    """Apply the thresholds to one block of spots.

    A spot below `paired` loses its support to any stronger spot nearby in its own frame.
    """
    keep = scores >= thresholds.alone
    weak, index = np.flatnonzero(~keep), SpotIndex(frames, xy)

    def best_near(step: int, radius: float) -> FloatArray:
        others, queries = index.near(frames[weak] + step, xy[weak], radius)
        np.maximum.at(best := np.zeros(len(weak)), queries, scores[others])
        return best

    own, before, after = (
        scores[weak],
        best_near(-1, thresholds.radius),
        best_near(1, thresholds.radius),
    )
    either, both = np.maximum(before, after), np.minimum(before, after)
    supported = (own >= thresholds.paired) & (either >= thresholds.paired)
    supported |= (own >= thresholds.continuing) & (either >= thresholds.alone)
    supported |= (own >= thresholds.bridging) & (both >= thresholds.paired)
    unrivalled = own >= best_near(0, _RIVAL_RADII * thresholds.radius)
    keep[weak] = supported & ((own >= thresholds.paired) | unrivalled)
    return keep
