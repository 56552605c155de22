"""Counts for foci that are first seen after laser-on, corrected for the bleaching before that.

A focus shows n fluorophores when a share S of all fluorophores is still lit. It then had

    N = n / S,    var(N) = (var(n) + n (1 - S)) / S² + (N × error(S) / S)²

at laser-on, where n (1 - S) is the binomial variance of bleaching. S is measured on the cells' own
light if there are cells, and otherwise comes from the decay of the foci.
"""

import numpy as np
import pandas as pd

from ..base import BoolArray, FloatArray, IntArray
from ..imaging import Source
from ._bleaching_rate import BleachingDecay
from ._cell_bleaching import relative_cell_light
from ._photophysics import DEFAULT_SPREAD
from ._trace_series import TraceSeries

LATE_COLUMNS = ("first_frame", "unbleached_share", "late_stoichiometry", "late_stoichiometry_error")

_N_FRAMES = 3  # the first detections, which are averaged
_MIN_SURVIVAL = 0.1  # below it, most foci of a few molecules are dark, and those seen are atypical
_MAX_FRAMES_READ = 24  # between which the cells' light is interpolated
# The standard error of log S, as a share of it: a focus need not bleach as the whole sample does.
_SURVIVAL_ERROR = 0.2


def count_late_foci(
    source: Source,
    series: TraceSeries,
    detected: BoolArray,
    frames: IntArray,
    i_single: FloatArray,
    bleaching: BleachingDecay,
    labelled_fraction: float,
) -> pd.DataFrame:
    """Estimate how many molecules some foci had at laser-on.

    Parameters
    ----------
    source : Source
    series : TraceSeries
    detected : (n_rows,) bool
        The rows of `series` in which one of these foci was detected.
    frames : (n_exposures,) int
        The frame number of each exposure.
    i_single : (n_foci,) float
        Isingle at each focus, in counts.
    bleaching : BleachingDecay
    labelled_fraction : float

    Returns
    -------
    pandas.DataFrame
        The `LATE_COLUMNS`, indexed by focus. A count is NaN where the bleaching is unknown or has
        gone too far.
    """
    rows = np.flatnonzero(detected)
    focus = np.searchsorted(series.offsets, rows, "right") - 1
    first = np.arange(len(rows)) - np.searchsorted(focus, focus) < _N_FRAMES
    rows, focus = rows[first], focus[first]
    spots = pd.DataFrame({"n": series.intensity[rows] / i_single[focus], "time": series.time[rows]})
    groups = spots.groupby(focus)
    seen = groups["n"].mean().where(lambda n: n > 0)
    survival, log_error = _survival(source, groups["time"].mean().to_numpy(), frames, bleaching)

    count = (seen / np.where(survival >= _MIN_SURVIVAL, survival, np.nan)).astype(float)
    # The scatter of three frames is a poor estimate, so that of all these foci is its floor.
    scatter = groups["n"].var()
    noise = np.fmax(scatter, scatter.mean()).fillna(seen) / groups.size()
    variance = (count / seen) ** 2 * (noise + seen * (1 - survival + DEFAULT_SPREAD**2))
    variance += (count * log_error) ** 2 + count * (1 - labelled_fraction)
    columns = (
        frames[groups["time"].min().to_numpy(np.int64)],
        survival,
        count / labelled_fraction,
        np.sqrt(variance) / labelled_fraction,
    )
    return pd.DataFrame(dict(zip(LATE_COLUMNS, columns, strict=True)), seen.index)


def _survival(
    source: Source, time: FloatArray, frames: IntArray, bleaching: BleachingDecay
) -> tuple[FloatArray, FloatArray]:
    """The share of fluorophores still lit after `time` exposures, and the error of its log."""
    survival: FloatArray
    log_error: FloatArray
    unknown = np.full(len(time), np.nan)
    if not len(time):
        return unknown, unknown
    read = np.unique(np.rint(np.geomspace(1, np.ceil(time.max()) + 1, _MAX_FRAMES_READ)) - 1)
    if (found := relative_cell_light(source, frames[read.astype(np.int64)])) is not None:
        survival, noise = (np.interp(time, read, each) for each in found)
        survival = survival.clip(0, 1)
        log_error = noise / np.maximum(survival, _MIN_SURVIVAL)
    elif bleaching.rate and bleaching.is_exponential:
        survival, log_error = np.exp(-bleaching.rate * time), bleaching.error * time
    else:
        return unknown, unknown
    return survival, np.hypot(log_error, _SURVIVAL_ERROR * np.log(survival.clip(_MIN_SURVIVAL)))
