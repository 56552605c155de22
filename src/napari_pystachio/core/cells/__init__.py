"""Cell masks, cell shapes and the background that each cell's free molecules give."""

from ._cell_background import CellBackground, FittedCells, fit_cell_background, fit_cells
from ._filters import dilated, eroded
from ._masks import Outlines, as_labels, outline_cells, without_holes
from ._segmentation import segment_cells

__all__ = [
    "CellBackground",
    "FittedCells",
    "Outlines",
    "as_labels",
    "dilated",
    "eroded",
    "fit_cell_background",
    "fit_cells",
    "outline_cells",
    "segment_cells",
    "without_holes",
]
