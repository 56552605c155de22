"""Checks of copy numbers: against the cells' surroundings, the next frames and the field.

Each compares values in molecules per cell, so that it can widen the interval of their mean.
"""

import numpy as np
import pandas as pd

from ..base import COPY_NUMBERS, BoolArray, Check, CheckSpec, FloatArray
from ..imaging import CorrectedMovie
from ..stats import Z_95, check_curve, check_stability, t_quantile
from ._cell_bleaching import relative_cell_light
from ._cell_photometry import CellIntensities
from ._cell_territories import sigma_clipped

GROWTH = CheckSpec(
    code="copies_depend_on_outline",
    bears_on=COPY_NUMBERS,
    tolerance=0.1,
    advice="Copy numbers change when more of each cell's surroundings is summed, so the outlines "
    "miss light or the background is uneven: draw the outlines wider, and check cell_background.",
    title="Copy number in wider outlines",
    x_label="Width added to each cell's sum (px)",
    y_label="Molecules per cell",
)
FIRST_FRAME = CheckSpec(
    code="copies_depend_on_frame",
    bears_on=COPY_NUMBERS,
    tolerance=0.1,
    advice="The cells' light in the first frame does not follow from the next frames, so that "
    "frame was only partly lit or something bleaches within it: check laser_on_frame, or record "
    "with less light.",
    title="Copy number from the first and the next frames",
    x_label="Frames",
    y_label="Molecules per cell",
)
POSITION = CheckSpec(
    code="copies_depend_on_position",
    bears_on=COPY_NUMBERS,
    tolerance=0.25,
    advice="Cells of the same size have different copy numbers in different parts of the image, "
    "probably because the illumination is uneven: give a flat_field.",
    title="Copy number across the image",
    x_label="Part of the image",
    y_label="Molecules per mean area",
)

_RING_WIDTH, _N_RINGS = 3, 3  # px; the last ring serves only as a background
_MIN_RING_AREA = 50  # px
_NEXT_FRAMES = 4  # few enough for any bleaching curve to be nearly exponential
_MIN_CELLS = 10  # for two in each part of the image
_PARTS = ("centre", "left", "right", "top", "bottom")


def check_growth(
    image: FloatArray, measured: CellIntensities, valid: BoolArray | None, mean: float
) -> Check | None:
    """The curve of growth: a sum that holds all of a cell's light does not grow with its area.

    Rings are added to every territory, and each time the next ring is taken as the background.
    `mean` is the mean copy number, which sets the scale.
    """
    territories, total = measured.territories, measured.intensity.sum()
    if territories.nearest is None or territories.beyond is None or not total > 0:
        return None
    own = (territories.nearest <= territories.cells) & (True if valid is None else valid)
    ring = np.ceil(territories.beyond[own] / _RING_WIDTH)
    residual = image[own] - measured.background[territories.nearest[own] - 1]
    area, gained, variance, points = np.count_nonzero(ring <= 0), 0.0, 0.0, []
    for index in range(_N_RINGS):
        values = residual[ring == index + 1]
        if len(values) < _MIN_RING_AREA:
            break
        level, level_variance = sigma_clipped(values)
        if index:
            error = np.sqrt(variance + area**2 * level_variance)
            points.append((index * _RING_WIDTH, gained - area * level, error))
        area, gained = area + len(values), gained + len(values) * level
        variance += len(values) ** 2 * level_variance
    width, change, error = np.reshape(points, (-1, 3)).T
    return check_curve(GROWTH, width, mean * (1 + change / total), mean * error / total, mean)


def check_first_frame(corrected: CorrectedMovie, mean: float, n_cells: int) -> Check | None:
    """Compare the first frame with an exponential through the next ones, taken back to it."""
    frames = corrected.valid_frames[: 1 + _NEXT_FRAMES]
    found = relative_cell_light(corrected, frames) if len(frames) > _NEXT_FRAMES else None
    if found is None or found[0].min() <= 0:
        return None
    light, noise = found
    # Rows of weights that give the line's slope and its value at the first frame.
    weights = np.linalg.pinv(np.vander(np.arange(1.0, len(frames)), 2))
    slope, extrapolated = weights @ np.log(light[1:])
    # Molecules bleach one by one, at random; one more allows for a slope that shows none.
    molecules = mean * n_cells
    shot_noise = np.sqrt(abs(slope) * molecules + 1) / molecules
    error = np.hypot(np.linalg.norm(weights[1] * noise[1:] / light[1:]), np.sqrt(2) * shot_noise)
    values = mean * np.exp([0, extrapolated])
    parts = "first", f"next {_NEXT_FRAMES}, extrapolated"
    return check_stability(FIRST_FRAME, parts, values, values * [noise[0], error])


def check_position(cells: pd.DataFrame) -> Check | None:
    """Compare the copies per area at the centre of the field with those on each side of it."""
    if len(cells) < _MIN_CELLS:
        return None
    x, y = (cells[axis].to_numpy() - cells[axis].mean() for axis in "xy")
    part = np.where(np.abs(x) > np.abs(y), 1 + (x > 0), 3 + (y > 0))
    part[np.argsort(np.hypot(x, y))[: len(cells) // len(_PARTS)]] = 0
    copies = cells["Copy number"] * cells["area_px"].mean() / cells["area_px"]
    groups = copies.groupby(part)
    # The cells' own scatter is that about a paraboloid, which takes up any beam.
    design = np.column_stack([np.ones(len(x)), x, y, x**2 + y**2])
    residuals = copies - design @ np.linalg.lstsq(design, copies)[0]
    degrees = len(cells) - design.shape[1]
    scatter = np.linalg.norm(residuals) / np.sqrt(degrees)
    scatter *= t_quantile(degrees + 1) / Z_95  # since it is itself an estimate
    means = groups.mean()
    names = [_PARTS[index] for index in means.index]
    return check_stability(POSITION, names, means, scatter / np.sqrt(groups.size()))
