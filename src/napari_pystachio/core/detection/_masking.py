"""The cell that a spot lies in."""

import numpy as np

from .._result import Array


def cells_at(mask: Array, x: Array, y: Array) -> Array:
    """The label of the pixel nearest to each position."""
    rows = np.floor(y + 0.5).astype(np.intp).clip(0, mask.shape[0] - 1)
    columns = np.floor(x + 0.5).astype(np.intp).clip(0, mask.shape[1] - 1)
    return mask[rows, columns].astype(np.int64)
