"""A table of spots as the sorted arrays that linking reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt
import pandas as pd

from ..base import FloatArray, IntArray
from ..stats import median
from ._timeline import Timeline

ComplexArray = npt.NDArray[np.complex128]  # vectors in the image plane, as x + iy

_DEFAULT_Z_PRECISION_NM = 50.0  # where a table gives z and not its precision


@dataclass(frozen=True, eq=False)
class LinkableSpots:
    """The columns that linking uses, sorted by frame, x and y.

    Attributes
    ----------
    valid_frame_index : (n_spots,) int
        See `Timeline`.
    position : (n_spots,) complex
        x + iy, in px.
    cell : (n_spots,) int32
        Links never join different cells.
    variance : (n_spots,) float
        The localization variance along one lateral axis in px², or 0 if unknown.
    z, z_variance : (n_spots,) float, or None
        In px and px². z is NaN for a spot that has none, and both are None without the column.
    brightness : (n_spots,) float, or None
        In counts; NaN for a spot that has none.
    times : (n_valid,) float
        The time of each valid frame, in units of `Timeline.interval`.
    """

    valid_frame_index: IntArray
    position: ComplexArray
    cell: IntArray
    variance: FloatArray
    z: FloatArray | None
    z_variance: FloatArray | None
    brightness: FloatArray | None
    times: FloatArray

    @classmethod
    def of(
        cls, table: pd.DataFrame, timeline: Timeline, pixel_size: float
    ) -> tuple["LinkableSpots", IntArray]:
        """Convert a table of spots, given the `pixel_size` in µm.

        Also returns each spot's row in the table. The order does not depend on the table's.
        """
        valid_frame_index = timeline.valid_frame_indices(numeric_column(table, "frame"))
        position = np.empty(len(table), complex)
        position.real, position.imag = (numeric_column(table, name) for name in "xy")
        order = _sort_order(valid_frame_index, position.real, position.imag)
        valid_frame_index, position = valid_frame_index[order], position[order]

        def column(name: str, scale: float = 1) -> FloatArray:
            """In single precision, as there may be many millions of spots."""
            return (numeric_column(table, name) * scale).astype(np.float32)[order]

        def variance(name: str, unknown: float) -> FloatArray:
            if name not in table:
                return np.broadcast_to(np.float32(unknown / (1000 * pixel_size)) ** 2, len(table))
            pixels = column(name, 1 / (1000 * pixel_size))
            if (missing := np.isnan(pixels)).any():
                usual = unknown / (1000 * pixel_size) if missing.all() else np.nanmedian(pixels)
                pixels[missing] = usual
            return pixels**2

        cell = np.zeros(len(table), np.int32)
        if "cell" in table:
            cell[:] = pd.factorize(table["cell"].array)[0][order]
        brightness = "fitted_intensity" if "fitted_intensity" in table else "spot_intensity"
        has_z = "z_um" in table
        spots = cls(
            valid_frame_index=valid_frame_index,
            position=position,
            cell=cell,
            variance=(variance("precision_x", 0) + variance("precision_y", 0)) / 2,
            z=column("z_um", 1 / pixel_size) if has_z else None,
            z_variance=variance("precision_z", _DEFAULT_Z_PRECISION_NM) if has_z else None,
            brightness=column(brightness) if brightness in table else None,
            times=(timeline.ticks - timeline.ticks[0]) / timeline.interval,
        )
        return spots, order

    @property
    def size(self) -> int:
        """The number of spots."""
        return len(self.valid_frame_index)

    @cached_property
    def median_variance(self) -> float:
        """The typical localization variance along one axis, in px²."""
        return median(self.variance)

    def rows_of(self, first: int, stop: int) -> IntArray:
        """Return the rows whose valid frame index is in ``range(first, stop)``."""
        return np.arange(*self.valid_frame_index.searchsorted((first, stop)))


def numeric_column(
    table: pd.DataFrame, name: str, rows: IntArray | slice = slice(None)
) -> FloatArray:
    """Return a column's `rows` as floats, with NaN for missing, infinite or non-numeric values."""
    if name not in table:
        return np.full(len(table), np.nan)[rows]
    column = table[name]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        values = np.asarray(column.to_numpy()[rows], float)
    else:
        values = pd.to_numeric(column.iloc[rows], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values


def _sort_order(valid_frame_index: IntArray, x: FloatArray, y: FloatArray) -> IntArray:
    """Sort by frame, x and y. One combined key is several times faster, and rarely has ties."""
    keys = valid_frame_index * (np.ptp(x) * 2 + 1) + (x - x.min()) if len(x) else x
    order = np.argsort(keys)
    if len(ties := np.flatnonzero(np.diff(keys[order]) == 0)):
        places = np.union1d(ties, ties + 1)
        tied = order[places]
        order[places] = tied[np.lexsort((tied, y[tied], x[tied], valid_frame_index[tied]))]
    return order
