"""Prepare traces for the photobleaching model: rough estimates, and adaptive binning in time.

The plateaus give a rough step size and a bleaching rate. The traces are then
averaged in bins, which are single frames near a step and double in length away from it. Only
a trace's first frames and last steps are kept; the frames between them are skipped.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy

from ..base import BoolArray, FloatArray, IntArray, Ragged, concatenated_ranges
from ._plateaus import MIN_PLATEAU_FRAMES, Plateaus
from ._trace_noise import TraceNoise
from ._trace_series import TraceSeries

_FIRST_WINDOW = 8  # frames; the bleaching rate is constant in windows that double from this
_PRIOR_STEPS = 5.0  # the weight of the overall rate in each window's, in rough steps
_CHANCE_FALL = 0.01  # of a level: noise and passing spots leave such falls in a steady trace
# A trace's weight is limited to this multiple of this quantile of all traces' weights. So up to a
# tenth of the traces may be bright aggregates that float away, and not set the rough step.
_MAX_WEIGHT_RATIO, _HEAVY_QUANTILE = 5.0, 0.9
_MAX_SMALL_RISE = 0.15  # of a level: a larger rise may be one of a few fluorophores coming back
_MIN_REGAINED_FRACTION = 0.5  # of the light that lit traces lose: bleaching gives none back
_MIN_RISES = 5  # fewer may be chance

_INITIAL_FRAMES = 16  # always fitted; later frames say little about the initial intensity
_FINAL_STEPS = 8  # rough steps fitted at a trace's end; above them, flicker hides the steps
# Rough steps per frame; below it, a trace's last steps come one at a time.
_MAX_RESOLVED_RATE = 0.05
_MAX_IN_LAST_STEP = 2.6  # fluorophores in a resolved last step; smaller changes are flicker
_MAX_IN_ANY_STEP = 8  # likewise, where the steps may have run together
_MAX_STEP_RATIO = 8  # the most by which a focus's steps may be smaller than the median
_DARK_DRIFT = 0.04  # rough steps; how far the dark level strays with time
_MAX_NOISE_Z = 4.0  # standard deviations, beyond which a change is an event and not noise
_POOLED_FRAMES = 20  # the weight of the pooled noise in each trace's own, in frames


def isotonic_levels(plateaus: Plateaus, offsets: IntArray) -> tuple[FloatArray, IntArray]:
    """Fit each trace's plateaus with a staircase that never rises, by isotonic regression.

    Returns the (n_plateaus,) levels in counts, and the (n_traces + 1,) offsets of the traces in
    them.
    """
    edges, length = np.searchsorted(plateaus.start, offsets), plateaus.length
    # A brief plateau between two lasting ones is the middle of a step.
    brief = length < MIN_PLATEAU_FRAMES
    midway = brief & ~np.roll(brief, 1) & ~np.roll(brief, -1)
    midway[edges[:-1]] = midway[edges[1:] - 1] = False
    level = np.where(midway, np.roll(plateaus.level, -1), plateaus.level)
    owner = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    for trace in np.unique(owner[_losses(level, edges) < 0]):
        own = slice(edges[trace], edges[trace + 1])
        level[own] = scipy.optimize.isotonic_regression(
            level[own], weights=length[own], increasing=False
        ).x
    return level, edges


def rough_steps(trend: FloatArray, offsets: IntArray) -> tuple[float, FloatArray]:
    """Estimate the step size, in counts, from the last falls of non-negative `isotonic_levels`.

    A fall is weighted by its size and by the square of the fraction of the intensity that it
    removes, so flicker on a high level hardly counts. The level at which a trace ends counts as a
    last step of little weight, which decides where nothing bleaches. The weight of each trace is
    limited, so that a few very bright ones cannot decide.

    Returns the weighted median of all traces, and the (n_traces,) weighted mean of each.
    """
    falls, levels = _losses(trend, offsets), trend[offsets[:-1]]
    at = np.flatnonzero(falls > 0)
    sizes: FloatArray = falls[at]
    weights: FloatArray = falls[at] * (falls[at] / trend[at]) ** 2
    owner = np.searchsorted(offsets, at, "right") - 1
    total, moment = (np.bincount(owner, each, len(levels)) for each in (weights, weights * sizes))
    own = np.divide(moment, total, out=levels.copy(), where=total > 0)
    if len(at):
        most = _MAX_WEIGHT_RATIO * np.quantile(total[total > 0], _HEAVY_QUANTILE, method="higher")
        weights *= np.minimum(most / total[owner], 1)
    ends = trend[offsets[1:] - 1]
    sizes, weights = np.append(sizes, ends), np.append(weights, ends * _CHANCE_FALL**2)
    if not sizes.any():
        return 0.0, own
    return float(np.quantile(sizes, 1 / 2, weights=weights, method="inverted_cdf")), own


def fluctuates(plateaus: Plateaus, offsets: IntArray) -> bool:
    """Whether lit traces regain in small rises much of what they lose, as with changing depth."""
    before, after = plateaus.level[:-1], plateaus.level[1:]
    lit = (2 * after > before) & (before > 0) & ~np.isin(plateaus.start[1:], offsets)
    change = (after - before)[lit]
    rises = change[(change > 0) & (change < _MAX_SMALL_RISE * before[lit])]
    return bool(
        len(rises) >= _MIN_RISES
        and rises.sum() > -_MIN_REGAINED_FRACTION * change.clip(None, 0).sum()
    )


def bleaching_rates(series: TraceSeries, plateaus: Plateaus, step: float) -> FloatArray:
    """(n_exposures,) the fraction of the intensity that is lost per frame, from laser-on.

    It may change with time, since the fluorophores that bleach fastest go first. Each window's
    rate is shrunk toward the overall rate. `step` is the rough step, in counts.
    """
    window_of = np.log2(np.arange(int(series.time.max()) + 1) / _FIRST_WINDOW + 1).astype(np.int64)
    lost, exposure = np.zeros((2, window_of[-1] + 1))
    for _, _, part, levels in series.blocks(plateaus):
        intensity, window = np.maximum(levels.fitted, 0), window_of[part.time]
        loss, elapsed = _losses(intensity, part.offsets), -_losses(part.time, part.offsets)
        lost += np.bincount(window, loss, len(lost))
        exposure += np.bincount(window, (intensity - loss / 2) * elapsed, len(lost))
    lost = np.maximum(lost, 0)
    # Where nothing bleached, the rate is taken to be half a loss in all that was seen.
    overall = max(lost.sum() / (exposure.sum() or 1), 1 / (2 * len(series.time)))
    prior_loss = _PRIOR_STEPS * step
    return ((lost + prior_loss) / (exposure + prior_loss / overall))[window_of]


def _losses(values: npt.NDArray[Any], offsets: IntArray) -> npt.NDArray[Any]:
    """The fall from each element to the next of the same trace."""
    losses = -np.diff(values, append=0)
    losses[offsets[1:] - 1] = 0
    return losses


@dataclass(frozen=True, eq=False)
class BinnedTraces(Ragged):
    """Traces averaged in bins of frames, laid end to end.

    Attributes
    ----------
    offsets : (n_traces + 1,) int
        Trace i has the bins from ``offsets[i]`` up to ``offsets[i + 1]``.
    intensity, variance : (n_bins,) float
        The mean in counts, and its variance, which is infinite for a bin of missing frames.
    frames : (n_bins,) float
        The number of frames.
    hazard : (n_bins,) float
        The bleaching rate integrated over the bin.
    level : (n_bins,) float
        The plateau's level, in rough steps.
    precedes_skip : (n_bins,) bool
        Skipped frames come next.
    step : float
        The rough step in counts, which sets the scale of flicker and blinks.
    min_brightness : (n_traces,) float
        The dimmest that a fluorophore may be, in counts.
    light_left : (n_exposures,) float
        The share of the light at laser-on that bleaching has left.
    """

    COLUMNS = ("intensity", "variance", "frames", "hazard", "level", "precedes_skip")

    offsets: IntArray
    intensity: FloatArray
    variance: FloatArray
    frames: FloatArray
    hazard: FloatArray
    level: FloatArray
    precedes_skip: BoolArray
    step: float
    min_brightness: FloatArray
    light_left: FloatArray

    def __len__(self) -> int:
        return self.n_series

    def select(self, traces: IntArray) -> "BinnedTraces":
        """Keep the traces with these indices."""
        starts, stops = self.offsets[traces], self.offsets[traces + 1]
        offsets = np.append(0, np.cumsum(stops - starts))
        return self.take(
            concatenated_ranges(starts, stops),
            offsets=offsets,
            min_brightness=self.min_brightness[traces],
        )


@dataclass(frozen=True, eq=False)
class FrameBins:
    """The runs of a series' frames that were averaged into one bin, or skipped.

    Attributes
    ----------
    offsets : (n_runs + 1,) int
        The first row of each run in the series, and lastly the number of rows.
    bin_index : (n_runs,) int
        The run's bin in `BinnedTraces`, or -1 if it was skipped.
    variance : (n_runs,) float
        The mean variance of one of its frames, in counts².
    """

    offsets: IntArray
    bin_index: IntArray
    variance: FloatArray

    def at(self, frames: IntArray) -> IntArray:
        """The run that holds each of these rows of the series."""
        return np.searchsorted(self.offsets, frames, "right") - 1


def bin_traces(
    series: TraceSeries, noise: TraceNoise, plateaus: Plateaus, i_single: float | None = None
) -> tuple[BinnedTraces, FrameBins]:
    """Bin the traces adaptively. A known `i_single`, in counts, replaces the rough step."""
    trend, edges = isotonic_levels(plateaus, series.offsets)
    trend = np.maximum(trend, 0)
    step, own = rough_steps(trend, edges)
    step = i_single or step or float(np.sqrt(noise.constant))
    rates = bleaching_rates(series, plateaus, step)
    begins, ends = trend[edges[:-1]], trend[edges[1:] - 1]
    final_rate = rates[series.time[series.offsets[1:] - 1]]
    apart = (final_rate * ends < _MAX_RESOLVED_RATE * step) & (begins > ends)
    scale = np.clip(own, step / _MAX_STEP_RATIO, step)
    min_brightness = scale / np.where(apart, _MAX_IN_LAST_STEP, _MAX_IN_ANY_STEP)
    low = trend < np.repeat(ends + _FINAL_STEPS * np.clip(own, step, 2 * step), np.diff(edges))

    parts, cuts, count = [], [], 0
    for some, rows, part, levels in series.blocks(plateaus):
        last_steps = np.repeat(low[edges[some.start] : edges[some.stop]], levels.length)
        kept = _frames_to_fit(last_steps, part.offsets)
        columns, cut = _bin_means(part, _frame_variance(part, noise, levels), levels, kept)
        parts.append(columns)
        bin_index = np.where(cut.bin_index < 0, -1, count + cut.bin_index)
        cuts.append((rows.start + cut.offsets[:-1], bin_index, cut.variance))
        count += columns.shape[1]
    mean, noise_variance, frames, start, level, precedes_skip = np.concatenate(parts, axis=1)
    first, bin_index, variance = map(np.concatenate, zip(*cuts, strict=True))
    frame_bins = FrameBins(np.append(first, len(series.time)), bin_index, variance)

    cumulative = np.append(0, np.cumsum(rates))
    hazard = cumulative[(start + frames).astype(np.int64)] - cumulative[start.astype(np.int64)]
    offsets = np.append(bin_index[frame_bins.at(series.offsets[:-1])], count)
    scale = np.repeat(scale, np.diff(offsets))
    noise_variance += (level < scale / 2) * (_DARK_DRIFT * scale) ** 2
    level /= step
    binned = BinnedTraces(
        offsets,
        mean,
        noise_variance,
        frames,
        hazard,
        level,
        precedes_skip > 0,
        step,
        min_brightness,
        np.exp(-cumulative[:-1]),
    )
    return binned, frame_bins


def _bin_means(
    series: TraceSeries, variance: FloatArray, plateaus: Plateaus, kept: BoolArray
) -> tuple[FloatArray, FrameBins]:
    """Average the `kept` frames into (6, n_bins) columns, and map all frames to their bins."""
    intensity, time, offsets = series.intensity, series.time, series.offsets
    fitted = np.maximum(plateaus.fitted, 0)
    missed = np.diff(time, prepend=0) - 1
    missed[offsets[:-1]] = 0
    begins = _bin_starts(plateaus) | (missed > 0) | (kept != np.roll(kept, 1))
    edges = np.flatnonzero(begins)
    used = kept[edges]
    first, frames = edges[used], np.diff(edges, append=len(intensity))[used]

    gaps = (missed[first] > 0) & kept[first - 1]
    place = np.arange(len(first)) + np.cumsum(gaps)
    mean, noise, length, start, level, precedes_skip = columns = np.zeros(
        (6, len(first) + gaps.sum())
    )
    mean[place] = np.add.reduceat(intensity, edges)[used] / frames
    ends = np.append(edges, len(intensity))
    frame_bins = FrameBins(
        ends, np.full(len(edges), -1), np.add.reduceat(variance, edges) / np.diff(ends)
    )
    noise[place], frame_bins.bin_index[used] = frame_bins.variance[used] / frames, place
    length[place], start[place], level[place] = frames, time[first], fitted[first]
    precedes_skip[place] = ~np.roll(used, -1)[used]
    empty = place[gaps] - 1
    noise[empty], length[empty], level[empty] = np.inf, missed[first][gaps], fitted[first][gaps]
    start[empty] = time[first][gaps] - length[empty]
    return columns, frame_bins


def _frame_variance(series: TraceSeries, noise: TraceNoise, plateaus: Plateaus) -> FloatArray:
    """Each frame's variance: the pooled noise, inflated in a trace whose plateaus are noisier."""
    level, first = plateaus.fitted, series.offsets[:-1]
    variance = noise.variance(level, series.background_ratio)
    ratio = np.diff(series.intensity, prepend=0) ** 2 / (2 * variance)
    informative = (level**2 > variance) & (ratio < _MAX_NOISE_Z**2)
    informative[plateaus.start] = False
    total, frames = (
        np.add.reduceat(each, first, dtype=float) for each in (ratio * informative, informative)
    )
    excess = np.maximum((total + _POOLED_FRAMES) / (frames + _POOLED_FRAMES), 1)
    return variance * series.repeat(excess)


def _frames_to_fit(last_steps: BoolArray, offsets: IntArray) -> BoolArray:
    """Mark the first frames, which give the intensity, and the last steps, which give its unit."""
    kept = last_steps.copy()
    for _ in range(MIN_PLATEAU_FRAMES + 1):  # include the frames just before the fall
        kept[:-1] |= kept[1:]
    kept[np.minimum(offsets[:-1, None] + np.arange(_INITIAL_FRAMES), offsets[1:, None] - 1)] = True
    return kept


def _bin_starts(plateaus: Plateaus) -> BoolArray:
    """Cut each plateau into bins that double in length from either end to its middle."""
    since = np.arange(plateaus.length.sum()) - np.repeat(plateaus.start, plateaus.length)
    depth = np.minimum(since, np.repeat(plateaus.length, plateaus.length) - since)
    return (depth & (depth - 1) == 0) | (depth <= MIN_PLATEAU_FRAMES)
