"""The paper's Isingle: the peak of a Gaussian kernel density estimate."""

import numpy as np
import pandas as pd
import scipy

from .._result import Array

_BANDWIDTH = 0.1  # standard deviations
_POINTS_PER_BANDWIDTH = 8
_MOST_POINTS = 4000


def kernel_density(values: Array, bandwidth: float) -> tuple[Array, Array]:
    """A grid over `values`, and on it their number per unit, smoothed by a Gaussian."""
    low, high = values.min() - 4 * bandwidth, values.max() + 4 * bandwidth
    points = int(min((high - low) / bandwidth * _POINTS_PER_BANDWIDTH, _MOST_POINTS))
    grid, spacing = np.linspace(low, high, points, retstep=True)
    # Each value is shared between its two nearest points, which keeps a peak where it is.
    cell, share = np.divmod((values - low) / spacing, 1)
    cell = np.minimum(cell.astype(np.int64), points - 2)
    counts = np.bincount(cell, 1 - share, points) + np.bincount(cell + 1, share, points)
    smooth = scipy.ndimage.gaussian_filter1d(counts, bandwidth / spacing, mode="constant")
    return grid, smooth / spacing


def kde_table(intensities: Array) -> pd.DataFrame:
    """The density of spots, per count, against intensity."""
    values = intensities[np.isfinite(intensities)]
    grid = density = np.empty(0)
    if len(values):
        spread = max(values.std(), 1e-3 * np.abs(values).max()) or 1.0
        grid, density = kernel_density(values, _BANDWIDTH * spread)
    return pd.DataFrame({"intensity": grid, "density": density})


def kde_peak(kde: pd.DataFrame) -> tuple[float | None, float | None]:
    """The highest peak at a positive intensity, and its full width at half maximum."""
    grid, density = kde[["intensity", "density"]].to_numpy(float).T
    if not (density[grid > 0] > 0).any():
        return None, None
    top = int(np.argmax(density * (grid > 0)))
    peak = grid[top]
    if 0 < top < len(grid) - 1:
        left, middle, right = density[top - 1 : top + 2]
        if middle > max(left, right):
            peak += (grid[top + 1] - peak) * (right - left) / (2 * (2 * middle - left - right))

    def half_way(side: slice) -> float:
        falling = np.minimum.accumulate(density[side])
        return float(np.interp(-density[top] / 2, -falling, grid[side]))

    return float(peak), half_way(slice(top, None)) - half_way(slice(top, None, -1))
