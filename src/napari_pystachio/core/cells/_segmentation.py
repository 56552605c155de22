"""Segment cells, as a draft for the user to correct.

Fluorescence: subtract the field background, remove foci by a grey opening, threshold each
bright region at a fraction of its own brightness, and split it at its waists by watershed.

Bright field and phase contrast: find ridges from the Hessian's eigenvalues at the cells'
scale, and grow them by watershed.
"""

import numpy as np
import scipy
import skimage

from ..base import (
    BoolArray,
    Float32Array,
    FloatArray,
    IntArray,
    Progress,
    mean_frame,
    relabel_sequential,
)
from ..imaging import Source, gaussian_blur, pixel_noise
from ..settings import CellSettings
from ..stats import MAD_TO_SD, robust_sd
from ._filters import doubling_distances, pairwise_filter

STAGE = "Finding cells"
_FRAMES_AVERAGED = 10
_MIN_Z_SCORE = 5.0  # above the background's noise

# Fluorescence
_OPENING_RADIUS = 2  # px, of a square that no focus fills
_FIELD_BLOCKS = 24  # along the longer side, to which the field background is fitted
_FIELD_CLIP_SD = 2.5  # blocks further from that fit are left out
_EDGE_FRACTION = 0.4  # of a cell's typical brightness: about that of a blurred rod at its wall
_MIN_AREA = 40  # px; a single molecule's image is smaller
_MIN_NECK_DEPTH = 0.25  # of a cell's radius: a waist this deep separates two cells
_MAX_NECK_DEPTH = 0.9  # of a cell's radius, so that the smallest keeps a seed
_BACKGROUND_SAMPLE = 20_000  # px
_FLOAT32_RESOLUTION = 1e-6  # relative to the values' range

# Bright field and phase contrast
_RIDGE_SCALES = np.geomspace(1.2, 14, 15)  # px
_WIDTHS_PER_SCALE = 4.0  # a cell's width over its ridge scale
_MAX_RIM = 2.5  # px from a cell's core to its outline
_MAX_RIM_SCALES = 1.5  # the same, in ridge scales
_MIN_SCALE = 0.8  # px, below which a Gaussian's derivatives are poorly sampled
_MIN_RIDGE_FRACTION = 0.2  # of the curvature at the quantile below; less is a halo
_RIDGE_QUANTILE = 0.9  # of the ridges' pixels
_MAX_WAIST_CURVATURE = 0.2  # along a ridge, over that across it; with more, two cells meet


def without_foci(image: FloatArray) -> FloatArray:
    """Remove foci from a (y, x) image, by a binomial blur of 1 px and a grey opening."""
    square = doubling_distances(_OPENING_RADIUS)
    stages = (np.add, (1, 1, 1, 1)), (np.minimum, square), (np.maximum, square)
    return pairwise_filter(image.astype(np.float32, copy=False), *stages) / 2**8


def diffuse_light(image: FloatArray, valid: BoolArray) -> tuple[FloatArray, BoolArray]:
    """Subtract the field background and the foci from a (y, x) image.

    Returns
    -------
    light : (y, x) float32
        In counts.
    bright : (y, x) bool
        The pixels of `valid` where that light is significant.
    """
    light = without_foci(image - _field_background(image, valid))
    level, spread = _background_level(light[valid])
    light -= level
    return light, valid & (light > _MIN_Z_SCORE * spread)


def within_edges(light: FloatArray, bright: BoolArray, width: float | None) -> BoolArray:
    """Threshold each region of `diffuse_light` at its own edge. `width` is a cell's in px.

    The edge is at a share of the median within it, which the halo around a cell does not move.
    """
    at = np.flatnonzero(bright)
    values, regions = light.take(at), scipy.ndimage.label(bright)[0].take(at) - 1
    areas = np.bincount(regions)
    # One sort by region and then by light serves all regions, since 0 < light < 2 * its maximum.
    offsets = 2.0 * values.max(initial=0) * np.arange(len(areas))
    keys = values + offsets[regions]
    ranked, ends = np.sort(keys), areas.cumsum()
    starts = ends - areas
    while True:
        edges = offsets + _EDGE_FRACTION * (ranked[(starts + ends) // 2] - offsets)
        if not (edges > ranked[starts]).any():
            break
        starts = np.searchsorted(ranked, edges)
    inside = np.zeros(light.shape, bool)
    inside.ravel()[at] = (keys >= ranked[starts][regions]) & (areas >= _min_area(width))[regions]
    return inside


def label_cells(inside: BoolArray, width: float | None, progress: Progress) -> IntArray:
    """(y, x) labels for the cells of a mask, split at waists. `width` is a cell's, in px."""
    blobs = _remove_small(scipy.ndimage.label(inside)[0], _min_area(width))
    labels, used = np.zeros_like(blobs), 0
    boxes = scipy.ndimage.find_objects(blobs)
    for blob, box in enumerate(boxes, 1):
        progress.update(STAGE, blob, len(boxes))
        if box is not None:
            parts = _split_at_necks(scipy.ndimage.binary_fill_holes(blobs[box] == blob), width)
            labels[box] = np.where(parts > 0, parts + used, labels[box])
            used += parts.max()
    return _remove_small(labels, _min_area(width))


def _remove_small(labels: IntArray, min_area: float) -> IntArray:
    return np.where(np.bincount(labels.ravel())[labels] >= min_area, labels, 0)


def _min_area(width: float | None) -> float:
    return np.pi * width**2 / 8 if width else _MIN_AREA


def _field_background(image: FloatArray, valid: BoolArray) -> Float32Array:
    """Fit a paraboloid, as a beam gives, to the darker blocks by sigma clipping."""
    side = -(-max(image.shape) // _FIELD_BLOCKS)
    starts = [np.arange(0, length, side) for length in image.shape]
    by_row, by_column = (
        (np.arange(length) // side == np.arange(len(at))[:, None]).astype(np.float32)
        for length, at in zip(image.shape, starts, strict=True)
    )
    total, count = (by_row @ each @ by_column.T for each in (image * valid, valid))
    y, x = (np.polynomial.legendre.legvander(np.linspace(-1, 1, n), 2) for n in image.shape)
    middles = [
        each[np.minimum(at + side // 2, len(each) - 1)]
        for each, at in zip((y, x), starts, strict=True)
    ]
    wanted = np.add.outer(range(3), range(3)) <= 2
    design = np.kron(*middles)[np.ix_(count.ravel() > 0, wanted.ravel())]
    levels = total[count > 0].astype(float) / count[count > 0]
    terms, residual = np.zeros((3, 3)), levels - _background_level(levels)[0]
    for _ in range(4):
        spread = _background_level(residual)[1]
        dark = np.abs(residual) <= max(_FIELD_CLIP_SD * spread, np.abs(residual).min())
        terms[wanted] = np.linalg.lstsq(design[dark], levels[dark])[0]
        residual = levels - design @ terms[wanted]
    return (y @ terms).astype(np.float32) @ x.T.astype(np.float32)


def _background_level(values: FloatArray) -> tuple[float, float]:
    """The background's mode and standard deviation. It need not be most of the values."""
    values = np.sort(values[:: len(values) // _BACKGROUND_SAMPLE + 1])
    floor = _FLOAT32_RESOLUTION * (values[-1] - values[0])
    quarter = len(values) // 4
    densest = np.argmin(values[quarter:] - values[: len(values) - quarter])
    level = values[densest + quarter // 2]
    below = values[np.searchsorted(values, level, "right") // 2]  # the median of those below it
    return float(level), float(max(MAD_TO_SD * (level - below), floor))


def _split_at_necks(inside: BoolArray, width: float | None) -> IntArray:
    """Watershed of the distance transform, seeded at its h-maxima."""
    inside = np.pad(inside, 1)
    distance = (
        scipy.ndimage.gaussian_filter(scipy.ndimage.distance_transform_edt(inside), 1) * inside
    )
    radius = distance.max()
    waist = min(
        max(_MIN_NECK_DEPTH * (width / 2 if width else radius), 1), _MAX_NECK_DEPTH * radius
    )
    crests = scipy.ndimage.label(distance > radius - waist)[0]
    if (crests[inside & (distance == scipy.ndimage.maximum_filter(distance, 3))] == 1).all():
        return inside[1:-1, 1:-1].astype(np.int32)  # one crest holds every maximum
    flattened = skimage.morphology.reconstruction(distance - waist, distance)
    seeds = scipy.ndimage.label(skimage.morphology.local_maxima(flattened), np.ones((3, 3)))[0]
    return skimage.segmentation.watershed(-distance, seeds, mask=inside)[1:-1, 1:-1]


def segment_cells(source: Source, settings: CellSettings, laser_on_frame: int) -> IntArray:
    """Segment the mean of the first frames from `laser_on_frame`.

    Returns
    -------
    (y, x) int
        Cell labels from 1, and 0 outside the cells.
    """
    assert source.movie is not None
    last = source.frames.stop or len(source.movie)
    image = mean_frame(
        source.movie, range(laser_on_frame, last)[:_FRAMES_AVERAGED], STAGE, source.progress
    )
    width = settings.cell_width and settings.cell_width / source.calibration.pixel_size
    if settings.cell_image == "fluorescence":
        inside = within_edges(*diffuse_light(image, np.ones(image.shape, bool)), width)
        labels = label_cells(inside, width, source.progress)
    else:
        sign = -1 if settings.cell_image == "phase" else 1
        labels = _ridge_cells(sign * (image - np.median(image)), width, source.progress)
    return relabel_sequential(labels)


def _ridge_cells(image: FloatArray, width: float | None, progress: Progress) -> IntArray:
    """Label cells as ridges or domes of brightness, separated by valleys."""
    scale = max(width / _WIDTHS_PER_SCALE, _MIN_SCALE) if width else _ridge_scale(image, progress)
    progress.update(STAGE)
    yy, xy, xx = (gaussian_blur(image, scale, order) for order in [(2, 0), (1, 1), (0, 2)])
    mean, half_difference = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    along, across = mean + half_difference, mean - half_difference  # the Hessian's eigenvalues
    progress.update(STAGE)
    # The noise of a Gaussian's second derivative.
    noise = robust_sd(pixel_noise(image)) * np.sqrt(3 / np.pi) / 4 / scale**3
    ridge = -across > _MIN_Z_SCORE * noise
    if not ridge.any():
        return ridge.astype(np.int32)
    ridge &= -across > _MIN_RIDGE_FRACTION * np.quantile(-across[ridge], _RIDGE_QUANTILE)
    cores = scipy.ndimage.label(ridge & (along < -_MAX_WAIST_CURVATURE * across))[0]
    cores = _remove_small(cores, 3 * scale**2)
    progress.update(STAGE)
    near = scipy.ndimage.distance_transform_edt(cores == 0) <= min(
        _MAX_RIM_SCALES * scale, _MAX_RIM
    )
    return skimage.segmentation.watershed(along + across, cores, mask=near & cores.any())


def _ridge_scale(image: FloatArray, progress: Progress) -> float:
    """The scale (px) with the strongest normalised Laplacian of Gaussian, less the noise's."""
    variance = robust_sd(pixel_noise(image)) ** 2
    strengths = []
    for done, scale in enumerate(_RIDGE_SCALES):
        progress.update(STAGE, done, len(_RIDGE_SCALES))
        curvature = gaussian_blur(image, scale, (2, 0)) + gaussian_blur(image, scale, (0, 2))
        strengths.append(scale**3 * (np.mean(curvature**2) - variance / (2 * np.pi * scale**6)))
    return float(_RIDGE_SCALES[np.argmax(strengths)])
