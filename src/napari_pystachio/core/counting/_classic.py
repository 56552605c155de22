"""The estimators of the PySTACHIO paper (Shepherd et al. 2021).

These are the stoichiometry from a trace's first frames, the Chung-Kennedy filter, and Isingle as
the peak of a Gaussian kernel density estimate (KDE).
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..base import FloatArray, IntArray
from ._trace_noise import TraceNoise
from .foci._traces import trace_blocks

_VARIANCE_EXPONENT = 2  # of the variances that weigh the two sides

_BANDWIDTH = 0.1  # standard deviations
_POINTS_PER_BANDWIDTH = 8
_MAX_POINTS = 4000
_MARGIN = 4  # bandwidths
_MIN_SPREAD = 1e-3  # of the greatest value, so that equal values still make a peak
_VALUES_AT_ONCE = 1 << 20


def _linear(time: FloatArray) -> FloatArray:
    """The weights that give the intercept at time 0 of a least-squares line."""
    centred_time = time - time.mean()
    return 1 / len(time) - time.mean() * centred_time / (centred_time @ centred_time or 1)


FIRST_FRAME_WEIGHTS: dict[str, Callable[[FloatArray], FloatArray]] = {
    "Linear": _linear,
    "Mean": lambda time: np.full(len(time), 1 / len(time)),
    "Initial": lambda time: np.eye(len(time))[0],
}


def from_first_frames(
    method: str,
    intensity: FloatArray,
    time: FloatArray,
    isingle: float,
    noise: TraceNoise,
    rate: float,
) -> tuple[float, float]:
    """Count fluorophores as a weighted sum of a trace's first intensities, over Isingle.

    Parameters
    ----------
    method : str
        A key of `FIRST_FRAME_WEIGHTS`.
    intensity, time : (n_frames,) float
        In counts, and in exposures since laser-on.
    isingle : float
        The local brightness of one fluorophore, in counts.
    noise : TraceNoise
    rate : float
        The bleaching rate per frame.

    Returns
    -------
    count, variance : float
        The variance includes noise, random bleaching, and the squared bias from bleaching.
    """
    weights = FIRST_FRAME_WEIGHTS[method](time)
    count = float(weights @ intensity / isingle)
    survival = np.exp(-rate * (time + 1 / 2))
    covariance = max(count, 0) * (
        np.minimum.outer(survival, survival) - np.outer(survival, survival)
    )
    shortfall = count * (1 - weights @ survival)
    variance = weights**2 @ noise.variance(intensity) / isingle**2 + weights @ covariance @ weights
    return count, float(variance + shortfall**2)


def chung_kennedy(intensity: FloatArray, offsets: IntArray, window: int) -> FloatArray:
    """Smooth traces with the edge-preserving Chung-Kennedy filter.

    The output is (v₊² m₋ + v₋² m₊) / (v₊² + v₋²), from the mean m and variance v of the windows
    that end (-) and start (+) at each point. Each trace is reflected at its own ends.

    Parameters
    ----------
    intensity : (n_rows,) float
        Traces laid end to end.
    offsets : (n_traces + 1,) int
        The first row of each trace, and lastly `n_rows`.
    window : int
        The length of each window, in frames.

    Returns
    -------
    (n_rows,) float
    """
    filtered = np.empty_like(intensity)
    for some, rows in trace_blocks(offsets):
        edges = offsets[some.start : some.stop + 1] - rows.start
        filtered[rows] = _filtered(intensity[rows].astype(float), edges, window)
    return filtered


def _filtered(intensity: FloatArray, offsets: IntArray, window: int) -> FloatArray:
    lengths, reach = np.diff(offsets)[:, None], window - 1
    # Each trace is laid out with `reach` reflected frames at either end.
    starts = offsets[:-1, None] + reach * (2 * np.arange(len(lengths))[:, None] + 1)
    own = np.arange(len(intensity)) + np.repeat(starts[:, 0] - offsets[:-1], lengths[:, 0])
    lags, span = np.arange(1, window), np.maximum(lengths - 1, 1)
    margin = np.hstack([-lags + 0 * lengths, lengths - 1 + lags])
    reflected = np.minimum(span - np.abs(margin % (2 * span) - span), lengths - 1)
    padded = np.empty(len(intensity) + margin.size)
    padded[own], padded[starts + margin] = intensity, intensity[offsets[:-1, None] + reflected]

    def side(direction: int) -> tuple[FloatArray, FloatArray]:
        total, squares = np.zeros((2, len(intensity)))
        for lag in lags:
            change = padded[own + direction * lag] - intensity
            total += change
            squares += change**2
        mean = total / window
        return mean, np.maximum(squares / window - mean**2, 0) ** _VARIANCE_EXPONENT

    (mean_before, variance_before), (mean_after, variance_after) = side(-1), side(1)
    total_weight = variance_before + variance_after
    blend = variance_after * mean_before + variance_before * mean_after
    return intensity + np.divide(
        blend, total_weight, out=np.zeros_like(blend), where=total_weight > 0
    )


def kernel_density(values: FloatArray, bandwidth: float) -> tuple[FloatArray, FloatArray]:
    """Compute a Gaussian KDE by linear binning.

    Parameters
    ----------
    values : (n_values,) float
    bandwidth : float
        The kernel's standard deviation, in the unit of `values`.

    Returns
    -------
    grid, density : (n_points,) float
        The density integrates to `n_values`.
    """
    low, high = float(values.min()) - _MARGIN * bandwidth, float(values.max()) + _MARGIN * bandwidth
    points = int(min((high - low) / bandwidth * _POINTS_PER_BANDWIDTH, _MAX_POINTS))
    grid, spacing = np.linspace(low, high, points, retstep=True)
    # Each value is shared between its two nearest points, which keeps a peak where it is.
    counts = np.zeros(points)
    for first in range(0, len(values), _VALUES_AT_ONCE):
        position = (values[first : first + _VALUES_AT_ONCE].astype(float) - low) / spacing
        cell = np.minimum(position.astype(np.int64), points - 2)
        share = position - cell
        counts += np.bincount(cell, 1 - share, points) + np.bincount(cell + 1, share, points)
    reach = int(_MARGIN * bandwidth / spacing + 1 / 2)
    taps = np.exp(-((np.arange(-reach, reach + 1) * spacing / bandwidth) ** 2) / 2)
    return grid, np.convolve(counts, taps / taps.sum())[reach : reach + points] / spacing


def kde_table(intensities: FloatArray) -> pd.DataFrame:
    """The KDE of spot intensities: the columns `intensity` and `density`, in spots per count."""
    values = intensities[np.isfinite(intensities)]
    grid: FloatArray = np.empty(0)
    density = grid
    if len(values):
        spread = max(values.std(dtype=float), _MIN_SPREAD * max(values.max(), -values.min())) or 1.0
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
