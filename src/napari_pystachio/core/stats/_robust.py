"""Quantiles, and a robust standard deviation from the median absolute deviation (MAD)."""

import numpy as np

from ..base import PixelArray

MAD_TO_SD = 1.4826  # a normal distribution's standard deviation over its median absolute deviation


def quantile(values: PixelArray, q: float) -> float:
    """`numpy.quantile` of all `values`, in a tenth of its time; NaN if there are none.

    NumPy selects one rank with SIMD instructions, but its own quantiles ask for several at once.
    """
    if not values.size:
        return np.nan
    position = q * (values.size - 1)
    rank = int(position)
    ordered = np.partition(values, rank, axis=None)
    low = float(ordered[rank])
    high = float(ordered[min(rank + 1, values.size - 1) :].min())
    if np.isnan(high):  # NaN sorts last
        return high
    return low if high == low or position == rank else low + (high - low) * (position - rank)


def median(values: PixelArray) -> float:
    """The median of all `values`, as `quantile` gives it."""
    return quantile(values, 1 / 2)


def robust_sd(values: PixelArray) -> float:
    """The MAD of all `values`, scaled to a normal standard deviation, in their own unit."""
    values = np.asarray(values)
    return MAD_TO_SD * median(np.abs(values - median(values)))
