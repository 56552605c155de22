"""Summarize each focus's posterior as a count of fluorophores, and flag unusual traces."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy

from ..base import FloatArray, IntArray
from ._bleaching_fit import BleachingFit
from ._count_runs import CountRuns, find_runs
from ._plateaus import MIN_PLATEAU_FRAMES
from ._population import CountLikelihoods, FluorophorePopulation, e_step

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
    posterior = e_step(likelihoods, population)
    i_single = population.i_single * population.illumination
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
    abrupt_loss = abrupt_losses(fit, runs)[fit.trace_ids]
    flag = np.full(len(likelihoods), "", object)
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
