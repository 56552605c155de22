"""The regions from which cells, their nuclei and their neighbours start in the fit."""

import numpy as np
import scipy

from ..base import BoolArray, FloatArray, IntArray, Progress, relabel_sequential
from ..stats import median, quantile
from ._cell_shape import Body
from ._filters import dilated
from ._segmentation import diffuse_light, label_cells, within_edges, without_foci

_MIN_AREA = 100  # px; a focus or two fill a smaller region
_MAX_AREA = 10_000  # px; a larger region is plain background
_MIN_EXTENT = 0.05  # the fraction of its bounding box that a cell fills
_MIN_SIDE = 4  # px
_MIN_CONTRAST = 0.5  # of a cell over its surroundings, in units of a pixel's noise
_CELL_QUANTILE = 0.75  # of a cell's pixels, for that contrast
_SURROUND_QUANTILE = 0.2  # of its box's pixels, likewise
_MIN_CELL_SIZED_FRACTION = 0.75  # of the bright area; in a field of spots, most regions are small
_MAX_NUCLEUS_FRACTION = 1 / 3  # of the area; the brighter part of a uniform cell is half
_NUCLEUS_QUANTILES = (0.25, 0.98)  # of a cell's light: its cytoplasm's, and its nucleus's
_CLEARANCE = 3  # px from an outline, within which light is that cell's own
_NEIGHBOURHOOD = 12  # px from an outline, within which a neighbour's light disturbs its fit

CellPixels = dict[int, tuple[IntArray, IntArray]]  # the rows and columns of each label


def cell_pixels(labels: IntArray) -> CellPixels:
    """The rows and columns of each region of (y, x) `labels` with a cell's size and extent."""
    at = np.flatnonzero(labels != 0)
    at = at[np.argsort(labels.take(at), kind="stable")]
    numbers, starts, areas = np.unique(labels.take(at), return_index=True, return_counts=True)
    cells = {}
    for k in np.flatnonzero((areas >= _MIN_AREA) & (areas <= _MAX_AREA)):
        rows, columns = np.divmod(at[starts[k] : starts[k] + areas[k]], labels.shape[1])
        height, width = np.ptp(rows) + 1, np.ptp(columns) + 1
        if areas[k] >= _MIN_EXTENT * height * width and min(height, width) >= _MIN_SIDE:
            cells[int(numbers[k])] = rows, columns
    return cells


def has_cell_contrast(cells: CellPixels, image: FloatArray, frames: int) -> bool:
    """Whether a quarter of `cells` are brighter than their surroundings in a mean of `frames`."""
    bright = 0
    for rows, columns in cells.values():
        top, left = max(rows.min() - _CLEARANCE, 0), max(columns.min() - _CLEARANCE, 0)
        box = image[top : rows.max() + _CLEARANCE, left : columns.max() + _CLEARANCE]
        noise = median(np.abs(np.diff(box))) * frames**0.5
        smooth = scipy.ndimage.uniform_filter(box, 3)
        level = quantile(smooth[rows - top, columns - left], _CELL_QUANTILE)
        bright += level - quantile(smooth, _SURROUND_QUANTILE) > _MIN_CONTRAST * noise
        if 4 * bright >= len(cells):
            return True
    return False


def find_bright_cells(image: FloatArray, valid: BoolArray, progress: Progress) -> CellPixels:
    """Segment cells in a (y, x) image; none if its bright regions are more like spots."""
    inside = within_edges(*diffuse_light(image, valid), None)
    areas = np.bincount(scipy.ndimage.label(inside)[0][inside])
    in_cells = areas[(areas >= _MIN_AREA) & (areas <= _MAX_AREA)].sum()
    if in_cells <= _MIN_CELL_SIZED_FRACTION * areas.sum():
        return {}
    return cell_pixels(relabel_sequential(label_cells(inside, None, progress)))


def holds_the_light(cells: CellPixels, image: FloatArray, valid: BoolArray) -> bool:
    """Whether most diffuse light of a long mean `image` (y, x) is in patches that touch `cells`.

    In a few frames, a molecule out of focus looks like a small cell. But other such molecules then
    appear elsewhere, whereas the light of cells stays in them.
    """
    light, bright = diffuse_light(image, valid)
    patches = scipy.ndimage.label(bright)[0]
    sums = np.bincount(patches[bright], light[bright], minlength=1)
    touched = np.unique(np.concatenate([patches[pixels] for pixels in cells.values()]))
    return bool(2 * sums[touched].sum() >= sums.sum())


def find_neighbours(
    mask: IntArray, image: FloatArray, valid: BoolArray, progress: Progress
) -> CellPixels:
    """Find bright cells with no outline beside those of `mask`, and give them negative labels."""
    inside = within_edges(*diffuse_light(image, valid), None)
    inside &= ~dilated(mask > 0, _CLEARANCE - 1)
    if np.count_nonzero(inside) < _MIN_AREA:
        return {}
    inside = scipy.ndimage.binary_opening(inside, iterations=2)  # not the rims of outlined cells
    near = dilated(mask > 0, _NEIGHBOURHOOD)
    found = cell_pixels(label_cells(inside, None, progress))
    return {-label: pixels for label, pixels in found.items() if near[pixels].any()}


def find_nucleus(cell: Body, image: FloatArray, sigma: float) -> Body | None:
    """Find a bright part of `cell` that is larger than a focus and under a third of its area."""
    if _MAX_NUCLEUS_FRACTION * cell.area < 2 * _MIN_AREA:
        return None
    light = without_foci(image[cell.box])
    bright = cell.outline & (light > np.quantile(light[cell.outline], _NUCLEUS_QUANTILES).mean())
    parts = scipy.ndimage.label(bright)[0]
    areas = np.bincount(parts[bright], minlength=1)
    if areas.max() < _MIN_AREA or areas.sum() > _MAX_NUCLEUS_FRACTION * cell.area:
        return None
    rows, columns = np.nonzero(parts == areas.argmax())
    return Body(0, rows + cell.box[0].start, columns + cell.box[1].start, image.shape, sigma)
