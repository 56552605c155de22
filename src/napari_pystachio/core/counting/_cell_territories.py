"""The pixels over which each cell's light is summed, and the background around them."""

from dataclasses import dataclass

import numpy as np
import scipy
import skimage

from ..base import BoolArray, FloatArray, IntArray, Progress
from ..cells import dilated, eroded, without_holes
from ..imaging import gaussian_blur, pixel_noise
from ..stats import MAD_TO_SD

STAGE = "Measuring cells"

_MIN_HALO = 6.0  # px: holds all but a percent of a thin cell's blur
_SMOOTHING = 2.0  # px: less than a cell's radius
_OBJECT_EDGE_LEVEL = 0.3  # of its peak: about the light at a cell's wall
_FIRST_MARGIN = 4  # px about a territory, widened until it holds enough background
_MIN_OBJECT_SNR = 8.0  # peak height over the noise of the smoothed image
_MIN_OBJECT_DISTANCE = 2.5  # px; a peak nearer to an outline is that cell's own
_MIN_BACKGROUND = 200  # px: about a bacterium's own
_MAX_BACKGROUND = 40_000  # px looked at for one cell
_CLIP, _CLIP_ITERATIONS = 4.0, 3  # standard deviations


@dataclass(frozen=True, eq=False)
class Territories:
    """The pixels that are attributed to each object.

    Attributes
    ----------
    outlines : (height, width) int
        The label of each pixel; 0 is background.
    grown : (height, width) int
        Each outline, with the part of its halo that is nearer to it than to any other.
    cells : int
        Labels up to this are the outlined cells; higher ones are bright objects with no outline.
    nearest, beyond : (height, width) int and float, or None
        The label of the nearest outline, and the distance past the end of its halo in px. They are
        None where only the outlines are summed.
    """

    outlines: IntArray
    grown: IntArray
    cells: int
    nearest: IntArray | None = None
    beyond: FloatArray | None = None


def _depths_and_radii(labels: IntArray) -> tuple[FloatArray, FloatArray]:
    """Each pixel's distance from the outside of its cell, and each label's greatest, in px."""
    beside = np.pad(labels, 1, "edge")
    interior = labels > 0
    for neighbour in beside[:-2, 1:-1], beside[2:, 1:-1], beside[1:-1, :-2], beside[1:-1, 2:]:
        interior &= neighbour == labels
    depths = scipy.ndimage.distance_transform_edt(np.pad(interior, 1))[1:-1, 1:-1] + 1
    radii = np.zeros(labels.max() + 1)
    np.maximum.at(radii, labels, depths)
    return depths, radii


def half_thickness(labels: IntArray) -> FloatArray:
    """Half the thickness, in px, of bodies that have these outlines and are round in section."""
    depths, radii = _depths_and_radii(labels)
    return np.sqrt((depths - 1 / 2) * (2 * radii[labels] - depths - 1 / 2)) * (labels > 0)


def find_territories(image: FloatArray, labels: IntArray, progress: Progress) -> Territories:
    """Grow each cell by its halo. `labels` must be numbered consecutively from 1."""
    cells, labels = int(labels.max()), without_holes(labels)
    radii = _depths_and_radii(labels)[1]
    progress.update(STAGE)
    distance, nearest = scipy.ndimage.distance_transform_edt(labels == 0, return_indices=True)
    apart = distance > _MIN_OBJECT_DISTANCE
    unoutlined = _unoutlined_objects(image, labels, apart, float(np.median(radii[1:])), progress)
    outlines = np.where(unoutlined > 0, unoutlined + cells, labels)
    # A thick cell reaches farther out of focus, and its light spreads with it.
    halos = np.maximum(np.r_[radii / 2, np.zeros(unoutlined.max())], _MIN_HALO)
    progress.update(STAGE)
    if unoutlined.any():
        distance, nearest = scipy.ndimage.distance_transform_edt(outlines == 0, return_indices=True)
    owners = outlines[tuple(nearest)]
    beyond = (distance - halos[owners]).astype(np.float32)
    return Territories(outlines, np.where(beyond <= 0, owners, 0), cells, owners, beyond)


def local_backgrounds(
    image: FloatArray, territories: Territories, valid: BoolArray | None, progress: Progress
) -> tuple[FloatArray, FloatArray] | None:
    """For each label, the mean of the nearest free pixels and its variance; None if too few."""
    free = (territories.grown == 0) & (True if valid is None else valid)
    if free.sum() < _MIN_BACKGROUND:
        return None
    boxes = scipy.ndimage.find_objects(territories.grown)
    areas = np.bincount(territories.grown.ravel())[1:]
    measured = np.empty((len(boxes), 2))
    for index, (box, area) in enumerate(zip(boxes, areas, strict=True)):
        progress.update(STAGE, index, len(boxes))
        margin = _FIRST_MARGIN
        while True:
            window = tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)
            step = max(int(np.sqrt(free[window].size / max(_MAX_BACKGROUND, 8 * area))), 1)
            values = image[window][::step, ::step][free[window][::step, ::step]]
            if len(values) >= max(2 * area, _MIN_BACKGROUND) or margin >= max(image.shape):
                break
            margin += margin // 2
        measured[index] = sigma_clipped(values if len(values) >= _MIN_BACKGROUND else image[free])
    return measured[:, 0], measured[:, 1]


def sigma_clipped(values: FloatArray) -> tuple[float, float]:
    """The sigma-clipped mean and its variance. A median would be biased by skewed camera noise."""
    for _ in range(_CLIP_ITERATIONS):
        squares = (values - values.mean()) ** 2
        if squares.max() <= (limit := _CLIP**2 * squares.mean()):
            break
        values = values[squares <= limit]
    return float(values.mean()), float(values.var() / len(values))


def _unoutlined_objects(
    image: FloatArray, labels: IntArray, apart: BoolArray, radius: float, progress: Progress
) -> IntArray:
    """Label the bright objects outside every outline, such as cells not drawn, by watershed.

    Their peaks lie in the pixels that are `apart` from the outlines. `radius` is a cell's, in px.
    """
    if not apart.any():
        return np.zeros_like(labels)
    smooth, reach = gaussian_blur(image, _SMOOTHING), int(3 * radius + _MIN_HALO)
    height = smooth - dilated(eroded(smooth, reach), reach)
    progress.update(STAGE)
    noise = MAD_TO_SD * np.median(np.abs(pixel_noise(image)[labels == 0]))
    bright = height > _MIN_OBJECT_SNR * noise / (2 * np.sqrt(np.pi) * _SMOOTHING)
    seeds, count = scipy.ndimage.label(bright & apart & (smooth == dilated(smooth, 1)))
    if count == 0:
        return seeds
    progress.update(STAGE)
    seeds[labels > 0] = count + 1
    basins = skimage.segmentation.watershed(-smooth, seeds, mask=bright | (labels > 0))
    basins[basins > count] = 0
    tops = np.zeros(count + 1)
    np.maximum.at(tops, basins, height)
    return np.where(height >= _OBJECT_EDGE_LEVEL * tops[basins], basins, 0)
