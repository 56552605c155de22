"""`find_steps`, the public function that fits and counts a single photobleaching trace."""

from dataclasses import dataclass, field, replace

import numpy as np
import numpy.typing as npt

from ..base import FloatArray, InputError, IntArray, Progress, run_offsets
from ._baseline import subtract_baselines
from ._bleaching_fit import BleachingFit, fit_bleaching_model
from ._count_estimates import estimate_counts, max_lasting_count
from ._count_runs import find_runs
from ._trace_series import TraceSeries


@dataclass(frozen=True, eq=False)
class BleachingSteps:
    """A staircase fitted to a trace. Made by `find_steps`.

    Attributes
    ----------
    count : int
        The most fluorophores that shone at once, including any that never bleached.
    step_size : float
        The intensity of one fluorophore; NaN if the trace is dark throughout.
    starts : numpy.ndarray
        The index at which each level begins.
    levels : numpy.ndarray
        The intensity of each level.
    fluorophores : numpy.ndarray
        How many shine in each level.
    fitted : numpy.ndarray
        The level at each point of the trace.
    """

    count: int
    step_size: float
    starts: IntArray = field(repr=False)
    levels: FloatArray = field(repr=False)
    fluorophores: IntArray = field(repr=False)
    fitted: FloatArray = field(repr=False)


def find_steps(trace: npt.ArrayLike, *, isingle: float | None = None) -> BleachingSteps:
    """Count the fluorophores in a photobleaching trace.

    Blinks are not counted twice, a step of twice the size counts as two, fluorophores may differ
    and flicker, and the noise may grow with the signal.

    Parameters
    ----------
    trace : array-like
        One intensity for each frame. NaN marks a missing frame. A constant background is fitted
        if the trace bleaches and then rests on it for long enough.
    isingle : float, optional
        The intensity of one fluorophore. By default it is taken from the trace's own steps, and a
        lit trace with none counts as one fluorophore.

    Returns
    -------
    BleachingSteps

    Examples
    --------
    >>> find_steps([3.0] * 20 + [1.0] * 20 + [0.0] * 20).count
    3
    """
    try:
        whole = np.asarray(trace, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The trace must hold numbers only: {error}.") from error
    if whole.ndim != 1:
        raise InputError(f"The trace has shape {whole.shape}. Give one trace at a time, as 1D.")
    if isingle is not None and not 0 < isingle < np.inf:
        raise InputError(f"isingle={isingle} is no intensity. Give a positive number, or none.")
    present = np.flatnonzero(np.isfinite(whole))
    if not len(present):
        none = np.empty(0, np.int64)
        return BleachingSteps(
            0, isingle or np.nan, none, np.empty(0), none, np.full(len(whole), np.nan)
        )
    series, progress = TraceSeries.of(whole[present], present - present[0]), Progress()
    series, baseline = subtract_baselines(series, progress, isingle)
    noise = series.noise()
    plateaus = series.plateaus(noise, progress)
    fit = fit_bleaching_model(series, noise, plateaus, progress, i_single=isingle)

    count, i_single = 0, isingle or np.nan
    n_emitting: IntArray = np.zeros(len(present), np.int64)
    if fit is not None:
        i_single = fit.population.i_single
        count, n_emitting = _whole_numbers(fit, plateaus.fitted / i_single)

    runs = run_offsets(n_emitting)
    levels = np.add.reduceat(series.intensity, runs[:-1]) / np.diff(runs) + baseline.levels[0]
    starts = np.concatenate([[0], present[runs[1:-1]]])
    fitted = np.repeat(levels, np.diff(starts, append=len(whole)))
    return BleachingSteps(count, float(i_single), starts, levels, n_emitting[runs[:-1]], fitted)


def _whole_numbers(fit: BleachingFit, level: FloatArray) -> tuple[int, IntArray]:
    """The most that emit at once, and the number in each frame. `level` is in fluorophores."""
    found = estimate_counts(fit, fit.population)
    first, level_of = int(found.mode[0]), np.empty(len(fit.n_emitting))
    level_of[fit.rows] = level
    unread = (fit.n_emitting < 0) | (fit.n_emitting[0] != first)
    n_emitting = np.where(unread, np.rint(np.maximum(level_of, 0)).astype(np.int64), fit.n_emitting)
    n_emitting[0] = first
    runs = find_runs(replace(fit, n_emitting=n_emitting))
    most = max(n_emitting[0], max_lasting_count(runs)[0])
    return int(most), runs.per_frame(runs.n_emitting, fit.series.intensity)[fit.rows]
