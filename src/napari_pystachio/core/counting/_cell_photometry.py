"""The integrated intensity of each cell in one frame.

`total_cell_intensity` sums over a cell's territory, which is its outline and the halo of its blur,
and subtracts the local background. Light that neighbours shed on each other is returned by
`_cell_crosstalk`.

`classic_cell_intensity` is the plain sum inside the outline, as in Shepherd et al. (2021).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ..base import COPY_NUMBERS, BoolArray, FloatArray, IntArray, Note, Progress
from ..cells import without_holes
from ..imaging import pixel_noise
from ._cell_crosstalk import crosstalk_correction
from ._cell_territories import Territories, find_territories, local_backgrounds

_CROSSTALK_RELATIVE_ERROR = 0.2  # of the correction, as a standard error

_ONLY_DARK = Note(
    "background_from_dark_frames",
    "No pixel is clear of cells, so the background is the dark frames' level, and any background "
    "light is counted as molecules. Set cell_background if there is some.",
    warning=True,
    bears_on=COPY_NUMBERS,
)
_NO_BACKGROUND = Note(
    "no_background",
    "Cells cannot be measured: no pixel is clear of them and there are no dark frames, so the "
    "background is unknown. Set cell_background.",
    warning=True,
    bears_on=COPY_NUMBERS,
)


@dataclass(frozen=True, eq=False)
class CellIntensities:
    """The photometry of the cells.

    Attributes
    ----------
    intensity, variance : (n_cells,) float
        The background-subtracted sum in counts, and its variance.
    background : (n_cells,) float
        The level that was subtracted, in counts per pixel.
    territories : Territories
        The pixels that were summed.
    """

    intensity: FloatArray
    variance: FloatArray
    background: FloatArray
    territories: Territories
    notes: tuple[Note, ...]


def total_cell_intensity(
    image: FloatArray,
    labels: IntArray,
    walls: IntArray,
    given: float | None,
    read_dark: Callable[[], FloatArray | None],
    valid: BoolArray | None,
    progress: Progress,
) -> CellIntensities:
    """Measure all the light that each cell emits, wherever it falls.

    Parameters
    ----------
    image : (height, width) float
        One frame, in counts.
    labels : (height, width) int
        The cells, numbered consecutively from 1.
    walls : (height, width) int
        The same cells within their fitted walls, if they have any.
    given : float or None
        The user's background in counts per pixel, which replaces the local estimate.
    read_dark : callable
        Gives the (height, width) mean of any dark frames. Called if no pixel is clear of cells.
    valid : (height, width) bool or None
        The pixels that hold data.
    """
    territories = find_territories(image, labels, progress)
    grown = territories.grown
    notes: tuple[Note, ...] = ()
    if given is None and (local := local_backgrounds(image, territories, valid, progress)):
        level, level_variance = local
    else:
        dark = read_dark() if given is None else None
        level, level_variance, notes = _stated_background(grown, given, dark)
        notes += (_ONLY_DARK,) if dark is not None else ()
    intensity, variance = _sum_over(image, grown, level, level_variance)
    if np.isfinite(level).all():
        signal = image - np.r_[0, level][grown]
        crosstalk = crosstalk_correction(signal, territories, without_holes(walls), progress)
        intensity += crosstalk
        variance += (_CROSSTALK_RELATIVE_ERROR * crosstalk) ** 2
    own = slice(territories.cells)
    return CellIntensities(intensity[own], variance[own], level[own], territories, notes)


def classic_cell_intensity(
    image: FloatArray, labels: IntArray, given: float | None, dark: FloatArray | None
) -> CellIntensities:
    """Sum inside each outline, less the dark level or else the mean outside the cells.

    The arguments are those of `total_cell_intensity`, with the mean of the `dark` frames.
    """
    outside = image[labels == 0]
    notes: tuple[Note, ...] = ()
    if given is None and dark is None and len(outside):
        level = np.full(labels.max(), outside.mean())
        level_variance = np.full(labels.max(), outside.var() / len(outside))
    else:
        level, level_variance, notes = _stated_background(labels, given, dark)
    text = "method=classic sums inside each outline, and misses the light outside it."
    return CellIntensities(
        *_sum_over(image, labels, level, level_variance),
        level,
        Territories(labels, labels, int(labels.max())),
        (*notes, Note("classic_cell_light", text)),
    )


def sum_by_label(image: npt.NDArray[Any], labels: IntArray) -> FloatArray:
    """Sum a (height, width) image over each label from 1, which gives (n_labels,)."""
    return np.bincount(labels.ravel(), image.ravel())[1:].astype(float, copy=False)


def _stated_background(
    labels: IntArray, given: float | None, dark: FloatArray | None
) -> tuple[FloatArray, FloatArray, tuple[Note, ...]]:
    """The user's level, or else the dark frames', with its variance."""
    areas = np.bincount(labels.ravel())[1:]
    if given is not None:
        return np.full(len(areas), given), np.zeros(len(areas)), ()
    if dark is None:
        return np.full(len(areas), np.nan), np.zeros(len(areas)), (_NO_BACKGROUND,)
    variance = sum_by_label(pixel_noise(dark) ** 2, labels) / areas**2
    return sum_by_label(dark, labels) / areas, variance, ()


def _sum_over(
    image: FloatArray, labels: IntArray, level: FloatArray, level_variance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    areas = np.bincount(labels.ravel())[1:]
    variance = sum_by_label(pixel_noise(image) ** 2, labels) + areas**2 * level_variance
    return sum_by_label(image, labels) - areas * level, variance
