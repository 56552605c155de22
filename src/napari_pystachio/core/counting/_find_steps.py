"""Turn a fitted photobleaching model into counts of fluorophores.

`estimate_counts` summarizes each focus's posterior and flags unusual traces. `find_steps` is the
public function that fits and counts a single trace.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy

from ..base import (
    FloatArray,
    InputError,
    IntArray,
    Progress,
    run_offsets,
)
from ._baseline import subtract_baselines
from ._bleaching_fit import BleachingFit, fit_bleaching_model
from ._count_runs import CountRuns, find_runs
from ._plateaus import MIN_PLATEAU_FRAMES
from ._population import CountLikelihoods, FluorophorePopulation, e_step
from ._trace_series import TraceSeries

DISAGREES, VANISHES = "steps and brightness disagree", "vanishes at once"
BRIGHTENS = "brightens later"

_TRIM_WIDTH = 0.25  # of the median count
_MIN_ABRUPT_LOSS = 4  # fluorophores
_MAX_BLEACHING_PROBABILITY = 1e-6  # below which so many going dark together was no bleaching


@dataclass(frozen=True, eq=False)
class CountEstimates:
    """The posterior summary of each focus of a fit. Every attribute is (n_foci,).

    Attributes
    ----------
    count, variance : float
        The trimmed posterior mean of the initial number of fluorophores, and its variance.
    mode : float
        The most probable whole number.
    probability : float
        The probability that the whole number nearest to `count` is right.
    initial_intensity, initial_intensity_variance : float
        The intensity at the start of the trace in counts, and its variance.
    abrupt_loss : int
        The number that went dark together, where bleaching cannot explain it; otherwise 0.
    flag : str
        What is unusual about the trace, or "".
    """

    count: FloatArray
    variance: FloatArray
    mode: IntArray
    probability: FloatArray
    initial_intensity: FloatArray
    initial_intensity_variance: FloatArray
    abrupt_loss: IntArray
    flag: npt.NDArray[Any]


def estimate_counts(fit: BleachingFit, population: FluorophorePopulation) -> CountEstimates:
    """Count each focus by its steps, or by its intensity where the steps probably mislead."""
    likelihoods = fit.likelihoods
    posterior, i_single = (
        e_step(likelihoods, population),
        population.i_single * population.illumination,
    )
    # Where no state fits the population, the likelihood alone still gives the initial intensity.
    weight = (
        posterior.inlier
        + posterior.outlier_brightness
        + np.finfo(float).eps * likelihoods.likelihood
    )
    weight /= likelihoods.sum(weight)[likelihoods.series_index]

    intensities = likelihoods.count * likelihoods.brightness
    initial_intensity = likelihoods.sum(weight * intensities)
    squares = (intensities - initial_intensity[likelihoods.series_index]) ** 2 + (
        intensities * likelihoods.relative_error
    ) ** 2
    initial_intensity_variance = likelihoods.sum(weight * squares)
    by_steps = _trimmed_mean(likelihoods, weight)
    steps_variance = likelihoods.sum(
        weight * (likelihoods.count - by_steps[likelihoods.series_index]) ** 2
    )
    by_intensity = initial_intensity / i_single
    intensity_variance = (
        initial_intensity_variance / i_single**2 + by_intensity * likelihoods.spread**2
    )
    intensity_variance += (by_intensity * population.scatter) ** 2

    outlier, gap = posterior.outlier_steps, by_intensity - by_steps
    count = np.where(outlier > 1 / 2, by_intensity, by_steps)
    variance = (
        (1 - outlier) * steps_variance
        + outlier * intensity_variance
        + np.minimum(outlier, 1 - outlier) * gap**2
    )
    whole = np.rint(count)
    probability = (1 - outlier) * likelihoods.sum(
        weight * (likelihoods.count == whole[likelihoods.series_index])
    )
    probability += outlier * rounding_probability(by_intensity, intensity_variance, whole)
    mode = np.where(outlier > 1 / 2, whole, likelihoods.count[posterior.most_probable(likelihoods)])

    runs = find_runs(fit)
    abrupt_loss, flag = (
        abrupt_losses(fit, runs)[fit.trace_ids],
        np.full(len(likelihoods), "", object),
    )
    flag[
        max_lasting_count(runs)[fit.trace_ids] > np.ceil(count + 2 * np.sqrt(variance) - 1 / 2)
    ] = BRIGHTENS
    outlier_brightness = likelihoods.sum(posterior.outlier_brightness)
    flag[outlier + outlier_brightness > 1 / 2] = DISAGREES
    # Fluorophores of outlying brightness are no guide to what bleached within the first frame.
    initial_intensity = np.where(
        outlier_brightness > 1 / 2,
        fit.binned.intensity[fit.binned.offsets[likelihoods.traces]],
        initial_intensity,
    )
    return CountEstimates(
        count,
        variance,
        mode,
        probability,
        initial_intensity,
        initial_intensity_variance,
        abrupt_loss,
        flag,
    )


def _trimmed_mean(likelihoods: CountLikelihoods, weight: FloatArray) -> FloatArray:
    """The posterior mean of the counts near the median, which a long tail cannot shift."""
    below = likelihoods.sum(np.cumsum(weight) - likelihoods.series_index < 1 / 2).astype(np.int64)
    median = likelihoods.count[likelihoods.offsets[:-1] + below][likelihoods.series_index]
    near = weight * (np.abs(likelihoods.count - median) <= 1 + _TRIM_WIDTH * median)
    return likelihoods.sum(near * likelihoods.count) / likelihoods.sum(near)


def rounding_probability(mean: FloatArray, variance: FloatArray, whole: FloatArray) -> FloatArray:
    """The probability that a normal variable rounds to `whole`, element by element."""
    width = np.sqrt(variance) + np.finfo(float).eps
    high, low = (scipy.special.ndtr((whole + half - mean) / width) for half in (1 / 2, -1 / 2))
    return high - low


def max_lasting_count(runs: CountRuns) -> IntArray:
    """For each trace id, the highest count that lasts long enough to be more than a flash."""
    most = np.zeros(runs.owner.max() + 1, np.int64)
    np.maximum.at(most, runs.owner, runs.n_emitting * (runs.length >= MIN_PLATEAU_FRAMES))
    return most


def abrupt_losses(fit: BleachingFit, runs: CountRuns) -> IntArray:
    """For each trace id, how many go dark together where bleaching cannot explain it; else 0."""
    dark = np.flatnonzero((runs.n_emitting == 0) & (np.diff(runs.owner, prepend=-1) == 0))
    # A fall may straddle two frames.
    straddles = (
        (runs.length[dark - 1] == 1) & (runs.owner[dark - 2] == runs.owner[dark]) & (dark > 1)
    )
    fallen = np.maximum(runs.n_emitting[dark - 1], runs.n_emitting[dark - 2] * straddles)
    bin_index = fit.frame_bins.bin_index[fit.frame_bins.at(runs.start[dark] - 1)]
    each = -np.expm1(-2 * fit.binned.hazard[bin_index] / fit.binned.frames[bin_index])
    outlier = (fallen >= _MIN_ABRUPT_LOSS) & (
        each ** np.maximum(fallen, 0) < _MAX_BLEACHING_PROBABILITY
    )
    most = np.zeros(runs.owner.max() + 1, np.int64)
    np.maximum.at(
        most, runs.owner[dark], fallen * outlier * (runs.length[dark] >= MIN_PLATEAU_FRAMES)
    )
    return most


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
        count, n_emitting = _whole_numbers(
            fit, plateaus.fitted / i_single, is_self_calibrated=isingle is None
        )

    runs = run_offsets(n_emitting)
    levels = np.add.reduceat(series.intensity, runs[:-1]) / np.diff(runs) + baseline.levels[0]
    starts = np.concatenate([[0], present[runs[1:-1]]])
    fitted = np.repeat(levels, np.diff(starts, append=len(whole)))
    return BleachingSteps(count, float(i_single), starts, levels, n_emitting[runs[:-1]], fitted)


def _whole_numbers(
    fit: BleachingFit, level: FloatArray, *, is_self_calibrated: bool
) -> tuple[int, IntArray]:
    """The most that emit at once, and the number in each frame. `level` is in fluorophores."""
    found = estimate_counts(fit, fit.population)
    first, level_of = int(found.mode[0]), np.empty(len(fit.n_emitting))
    level_of[fit.rows] = level
    unread = (fit.n_emitting < 0) | (fit.n_emitting[0] != first)
    n_emitting = np.where(unread, np.rint(np.maximum(level_of, 0)).astype(np.int64), fit.n_emitting)
    n_emitting[0] = first
    if found.abrupt_loss[0] and is_self_calibrated:
        n_emitting = np.where(
            n_emitting > 0, np.maximum(n_emitting - found.abrupt_loss[0] + 1, 1), 0
        )
    runs = find_runs(replace(fit, n_emitting=n_emitting))
    most = max(n_emitting[0], max_lasting_count(runs)[0])
    return int(most), runs.per_frame(runs.n_emitting, fit.series.intensity)[fit.rows]
