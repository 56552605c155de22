"""Cell labels as a table of horizontal runs, so that results hold their mask like any table."""

import numpy as np
import pandas as pd

from ._result import Array, Result


def mask_as_result(mask: Array) -> Result:
    padded = np.pad(mask, ((0, 0), (1, 1)))
    rows, edges = np.nonzero(np.diff(padded, axis=1))
    labels = padded[rows, edges + 1]
    starts = np.flatnonzero(labels)
    runs = pd.DataFrame(
        {
            "Cell": labels[starts],
            "y": rows[starts],
            "x_first": edges[starts],
            "x_last": edges[starts + 1] - 1,
        }
    )
    values = {"n_cells": runs["Cell"].nunique(), "mask_shape": mask.shape}
    return Result(values, {"cell_pixels": runs})


def mask_of(result: Result) -> Array | None:
    """The labels that `mask_as_result` stored, if any."""
    if "cell_pixels" not in result.tables:
        return None
    mask = np.zeros(result.values["mask_shape"], np.int32)
    for cell, y, first, last in result.tables["cell_pixels"].iloc[:, :4].to_numpy(np.int64):
        mask[y, first : last + 1] = cell
    return mask


def with_cells(table: pd.DataFrame, mask: Array | None) -> pd.DataFrame:
    """`table` with the cell under each row's position; 0 outside every cell."""
    if mask is None:
        return table
    return table.assign(cell=cells_at(mask, *table[["x", "y"]].to_numpy(float).T))


def cells_at(mask: Array, x: Array, y: Array) -> Array:
    """The label of the pixel nearest to each position; 0 outside the mask's frame."""
    height, width = mask.shape
    inside = (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)
    rows = np.minimum((y[inside] + 0.5).astype(np.intp), height - 1)
    columns = np.minimum((x[inside] + 0.5).astype(np.intp), width - 1)
    cells = np.zeros(len(x), np.int64)
    cells[inside] = mask[rows, columns]
    return cells


def renumbered(labels: Array) -> Array:
    """`labels` with its cells numbered from 1, in order."""
    return np.searchsorted(np.union1d(labels, 0), labels).astype(np.int32)
