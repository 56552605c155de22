"""Cell masks, and the number of fluorophores in each cell."""

from ._copies import count_copies
from ._labels import as_labels
from ._segmentation import segment_cells

__all__ = ["as_labels", "count_copies", "segment_cells"]
