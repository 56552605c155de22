"""Detect when the laser comes on, and when it goes off again.

Laser-on is an abrupt, lasting rise in brightness from frames that show no spots.

Molecules bleach and blink one by one, but a laser takes the light from everywhere at once.
If a molecule goes dark by itself with probability c, a fall in n regions is an outage where
c**n < 1e-5. So is a series of falls too regular for blinking. See docs/methods/light.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
import scipy

from ..base import COUNTS, BoolArray, FloatArray, IntArray, Movie, Note, Progress, evenly_spaced
from ..stats import median, quantile, robust_sd
from ._frame_statistics import (
    BIN,
    FrameStatistics,
    binned,
    brightened_everywhere,
    count_dimmed_spots,
    dimmed_tiles,
    is_spotless,
    peak_contrast,
    read_frame,
)

LOOK_AHEAD = 8  # frames after a rise, which show whether it lasts and where it peaks

# Laser-on
_MIN_RISE_SD = 8.0  # of the dark frames' mean
_MIN_PARTLY_LIT_SD = 4.0  # likewise, for a frame to count as not dark
_MIN_LASTING_FRACTION = 0.25  # of the rise, which must remain after it
_MAX_EARLIER_CHANGE = 0.5  # of the rise, which may come before it
_FULL_TOLERANCE = 0.03  # of the rise, by which a fully lit frame may fall short
_SAME_CONTRAST = 0.85  # of the lit frames' contrast: above it, the spots did not brighten
_NOISE_SAMPLE = 20_000  # px
_MIN_SPOT_SD = 6.0  # of a binned frame
_SPARSE_FRAMES = 500  # searched for a rise in peakiness
_FLOAT32_RESOLUTION = 1e-6  # relative to the counts
_QUARTILE_OF_DIFFERENCE = 0.45  # the lower one of |a - b|, in standard deviations of a and b
_MEDIAN_OF_SECOND_DIFFERENCE = 1.65  # of |a - 2b + c|, likewise

# Outages
_MIN_FALL_SD = 8.0  # of a dark frame's level
_MAX_DARK_SD = 5.0  # likewise, above the darkest frames
_DARK_FRACTION = 0.15  # of the signal before the outage: below it, a frame is dark
_RECOVERED_FRACTION = 0.5  # above it, the outage has ended
_FULL_FRACTION = 0.85  # above it, a frame is fully lit
_MAX_SHUTTER_FRAMES = 3  # partly lit, as the shutter closes or opens
_LAGS = (1, 2, 3)  # at one of these, frames are alike even under a strobe
_NEIGHBOURS = 8  # lit frames on each side, which show how fast the light changes by itself
_FALSE_ALARM_PROBABILITY = 1e-5  # per fall; a long movie of blinking molecules has thousands
_MIN_EQUAL_CYCLES = 9  # blinking repeats a cycle with a probability of 1/4 at most
_MAX_TURNOVER = 0.5  # if so much would go dark by itself, a fall is no evidence
_SAMPLE_FRAMES = 8  # searched for spots
_STROBE_CYCLES = 3  # that establish a strobe


@dataclass(frozen=True)
class LaserOnset:
    """The first fully lit frame, and the dark frames before it."""

    frame: int
    dark: range = range(0)
    notes: tuple[Note, ...] = ()


def find_laser_onset(movie: Movie, statistics: FrameStatistics) -> LaserOnset:
    """Find the first abrupt, significant rise in brightness from frames with no spots."""
    first = read_frame(movie, statistics.frame[0])
    pixel_noise = median(np.abs(np.diff(first.ravel()[:_NOISE_SAMPLE], append=0)))
    rise = _scan(statistics.mean, pixel_noise / np.sqrt(first.size))
    if rise is None and min(first.shape) >= 4 * BIN:
        # A few spots on no background hardly move the mean, but they do stand out.
        sums = binned(first)
        if sums.max() - median(sums) < _MIN_SPOT_SD * robust_sd(sums):
            rise = _scan(
                statistics.peakiness[:_SPARSE_FRAMES], robust_sd(sums) / np.sqrt(sums.size)
            )
            rise = rise and (rise[0], rise[0])  # too coarse a measure to tell a partly lit frame
    return (
        LaserOnset(int(statistics.frame[0]))
        if rise is None
        else _confirm_onset(movie, statistics.frame, *rise)
    )


def _noise_of(levels: FloatArray, lag: int = 1) -> float:
    """The noise of a series, from the lower quartile of its absolute differences at `lag`."""
    changes = np.abs(levels[lag:] - levels[:-lag])
    quartile = quantile(changes, 1 / 4) if len(changes) >= 4 else 0
    return float(
        max(quartile / _QUARTILE_OF_DIFFERENCE, _FLOAT32_RESOLUTION * np.abs(levels).max())
    )


def _scan(levels: FloatArray, noise: float) -> tuple[int, int] | None:
    """The first rise, judged on ever longer beginnings so that late events cannot hide it."""
    searched = 0
    while searched < len(levels):
        searched = 2 * searched + 4 * LOOK_AHEAD
        if rise := _first_rise(levels[:searched], noise, complete=searched >= len(levels)):
            return rise
    return None


def _first_rise(levels: FloatArray, noise: float, *, complete: bool) -> tuple[int, int] | None:
    """Where light first shows and where it is full, as positions in `levels`."""
    jitter = max(_noise_of(levels), noise)
    floor = np.cumsum(levels) / np.arange(1, len(levels) + 1)
    for first in np.flatnonzero(levels[1:] - floor[:-1] > _MIN_RISE_SD * jitter)[:LOOK_AHEAD] + 1:
        if not complete and first + LOOK_AHEAD > len(levels):
            return None
        signal = levels[first : first + LOOK_AHEAD] - floor[first - 1]
        lasting = len(signal) < 3 or np.median(signal[:3]) > _MIN_LASTING_FRACTION * signal.max()
        abrupt = np.ptp(levels[:first]) < max(_MAX_EARLIER_CHANGE * signal.max(), 0) or first == 1
        if lasting and abrupt:
            tolerance = max(
                _FULL_TOLERANCE * signal.max(), _MIN_PARTLY_LIT_SD * _lit_noise(signal, jitter)
            )
            full = first + int(np.argmax(signal >= signal.max() - tolerance))
            while first > 1 and levels[first - 1] - floor[first - 2] > _MIN_PARTLY_LIT_SD * jitter:
                first -= 1
            return int(first), int(full)
    return None


def _lit_noise(signal: FloatArray, dark_noise: float) -> float:
    """The noise of lit frames' means, which bleaching's steady fall does not raise."""
    if len(signal) < 6:
        return dark_noise
    return float(np.median(np.abs(np.diff(signal[2:], 2))) / _MEDIAN_OF_SECOND_DIFFERENCE)


def _confirm_onset(movie: Movie, frames: IntArray, first: int, full: int) -> LaserOnset:
    """Accept a rise unless the frames before it already show spots."""
    start, last_dark, lit = frames[[0, first - 1, full]].tolist()
    earlier, later = read_frame(movie, last_dark), read_frame(movie, lit)
    (before, noise), (after, _) = peak_contrast(earlier), peak_contrast(later)
    if is_spotless(before, noise, after):
        unbroken = np.sum(last_dark - frames[:first] == np.arange(first)[::-1])
        return LaserOnset(lit, range(last_dark + 1 - unbroken, last_dark + 1))
    if before > _SAME_CONTRAST * after:  # only the background rose
        return LaserOnset(start)
    if first == 1:  # the movie began as the shutter opened
        return LaserOnset(
            lit, notes=(Note("partly_lit_frame", f"Frame {start} is only partly lit."),)
        )
    if not brightened_everywhere(earlier, later):  # more molecules lit up, under the same light
        return LaserOnset(start)
    text = (
        f"The movie brightens at frame {lit}, but earlier frames already show spots, so all are "
        f"analysed. If the laser came on there, set laser_on_frame={lit}."
    )
    return LaserOnset(start, notes=(Note("brightens_later", text, warning=True, bears_on=COUNTS),))


@dataclass(frozen=True, eq=False)
class _Brightness:
    """One measure of each frame's brightness, above that of the darkest frames, and its noise."""

    signal: FloatArray
    noise: float

    @classmethod
    def of(cls, values: FloatArray) -> "_Brightness":
        noise = min(_noise_of(values, lag) for lag in _LAGS if lag == 1 or len(values) > 4 + lag)
        floor = np.median(values[values <= values.min() + _MAX_DARK_SD * noise])
        return cls(values - floor, noise)

    def dark_threshold(self, lit: FloatArray | float) -> FloatArray:
        """The highest signal that counts as dark, given the signal when `lit`."""
        return np.maximum(_DARK_FRACTION * lit, _MAX_DARK_SD * self.noise)


@dataclass(frozen=True)
class _Outage:
    """Indices of the last fully lit frame, the dark ones, and the next fully lit one."""

    before: int
    dark: slice
    after: int


def find_outages(
    movie: Movie, statistics: FrameStatistics, progress: Progress
) -> tuple[BoolArray, BoolArray]:
    """Find the frames after laser-on in which the laser is off.

    Returns
    -------
    unlit : (n,) bool
        The frames of `statistics` that are dark or partly lit.
    dark : (n,) bool
        Those that are dark.
    """
    unlit, dark = np.zeros((2, len(statistics)), bool)
    levels = _Brightness.of(statistics.mean), _Brightness.of(statistics.peakiness)
    for level in levels:
        outages = list(_candidate_outages(level))
        lit = _lit_indices(outages, level.signal)
        for done, (outage, regular) in enumerate(zip(outages, _is_periodic(outages), strict=True)):
            progress.update("Checking dark frames", done, len(outages))
            if dark[outage.dark].any() or not _ends_dark(outage, levels[0]):
                continue
            frames = statistics.frame[[outage.before, outage.dark.start]]
            if regular or _dimmed_together(
                movie, frames, _min_regions(outage, level, lit), levels[0].noise
            ):
                unlit[outage.before + 1 : outage.after] = dark[outage.dark] = True
    if not dark.any() or not _spots_vanish(movie, statistics.frame[dark], statistics.frame[~unlit]):
        return np.zeros_like(unlit), np.zeros_like(dark)
    faint = [each.signal <= each.dark_threshold(each.signal[~unlit].max()) for each in levels]
    strobed = _extend_strobe(statistics.frame, dark) & faint[0] & faint[1]
    return unlit | strobed, dark | strobed


def _candidate_outages(level: _Brightness) -> Iterator[_Outage]:
    """Yield each significant fall to the dark level."""
    signal, window = level.signal, _MAX_SHUTTER_FRAMES + 1
    recent = scipy.ndimage.maximum_filter1d(signal, window + 1, mode="nearest", origin=window // 2)
    fallen = (recent > _MIN_FALL_SD * level.noise) & (signal <= level.dark_threshold(recent))
    after = 0
    for start in (np.flatnonzero(fallen[1:] & ~fallen[:-1]) + 1).tolist():
        before = _full_frame(signal, start - 1, -1)
        if start <= after or signal[before] - signal[start] < _MIN_FALL_SD * level.noise:
            continue
        dark_threshold = level.dark_threshold(signal[before])
        stop = _next_above(signal, start, max(_RECOVERED_FRACTION * signal[before], dark_threshold))
        after = _full_frame(signal, stop, 1)
        while stop > start + 1 and signal[stop - 1] > dark_threshold:
            stop -= 1
        yield _Outage(before, slice(start, stop), after)


def _full_frame(signal: FloatArray, frame: int, step: int) -> int:
    """From the edge of a dark stretch, past the frames in which the shutter moved."""
    for _ in range(_MAX_SHUTTER_FRAMES):
        if not (
            0 <= frame + step < len(signal)
            and signal[frame] < _FULL_FRACTION * signal[frame + step]
        ):
            break
        frame += step
    return frame


def _next_above(signal: FloatArray, start: int, level: float) -> int:
    """The next index above `level`, searched in doubling windows to keep short runs cheap."""
    length = 1
    while start < len(signal):
        if len(found := np.flatnonzero(signal[start : start + length] > level)):
            return start + int(found[0])
        start, length = start + length, 2 * length
    return len(signal)


def _lit_indices(outages: list[_Outage], signal: FloatArray) -> IntArray:
    """The indices outside all `outages`, from when the light first came on."""
    lit = np.ones(len(signal), bool)
    for outage in outages:
        lit[outage.before + 1 : outage.after] = False
    if outages:
        lit[: np.argmax(signal >= _FULL_FRACTION * signal[outages[0].before])] = False
    return np.flatnonzero(lit)


def _ends_dark(outage: _Outage, level: _Brightness) -> bool:
    signal = level.signal[outage.dark]
    return bool(
        len(signal) and np.median(signal) <= level.dark_threshold(level.signal[outage.before])
    )


def _min_regions(outage: _Outage, level: _Brightness, lit: IntArray) -> float:
    """How many regions must dim together to rule out bleaching and blinking at the local rate."""
    index = int(np.searchsorted(lit, outage.before)) + 1
    signal = level.signal[lit[max(index - _NEIGHBOURS, 0) : index + _NEIGHBOURS]]
    signal = np.maximum(signal, level.noise)
    changes = [1 - min(pair) / max(pair) for pair in pairwise(signal) if max(pair) > level.noise]
    if not changes:
        return np.inf
    # A few frames may be alike by luck.
    turnover = max(np.sqrt(np.mean(np.square(changes))), _MAX_TURNOVER / len(changes))
    chance = 1 - (1 - turnover) ** (outage.dark.start - outage.before)
    return (
        float(np.log(_FALSE_ALARM_PROBABILITY) / np.log(chance))
        if chance < _MAX_TURNOVER
        else np.inf
    )


def _dimmed_together(movie: Movie, frames: IntArray, min_regions: float, jitter: float) -> bool:
    """Whether `min_regions` background tiles dimmed, or as many spots with none remaining."""
    if np.isinf(min_regions):
        return False
    lit, dark = (read_frame(movie, frame) for frame in frames)
    if dimmed_tiles(lit - dark, _MAX_DARK_SD * jitter).sum() >= min_regions:
        return True
    return count_dimmed_spots(lit - dark) >= min_regions and is_spotless(
        *peak_contrast(dark), peak_contrast(lit)[0]
    )


def _is_periodic(outages: list[_Outage]) -> BoolArray:
    """Which outages belong to a series too regular for blinking."""
    steps = np.diff([(outage.dark.start, outage.dark.stop) for outage in outages], axis=0)
    regular = np.zeros(len(outages), bool)
    first = 0
    for _, series in groupby(steps.tolist()):
        count = len(list(series))
        regular[first : first + count + 1] |= count >= _MIN_EQUAL_CYCLES
        first += count
    return regular


def _spots_vanish(movie: Movie, dark: IntArray, lit: IntArray) -> bool:
    """False where only the background fell, as after a flash or a jump of the camera's offset."""
    height = max(
        peak_contrast(read_frame(movie, frame))[0] for frame in evenly_spaced(lit, _SAMPLE_FRAMES)
    )
    images = [read_frame(movie, frame) for frame in evenly_spaced(dark, _SAMPLE_FRAMES)]
    singles = sorted(peak_contrast(image) for image in images)
    typical = singles[len(singles) * 2 // 3]  # not the highest, which may be a cosmic ray
    still = peak_contrast(np.mean(images, axis=0))  # shows molecules too faint for one frame
    return is_spotless(*typical, height) and is_spotless(*still, height)


def _extend_strobe(frames: IntArray, dark: BoolArray) -> BoolArray:
    """Extend a periodic pattern of dark frames to where too little signal is left to see it."""
    starts = frames[1:][dark[1:] & ~dark[:-1]]
    if len(starts) <= _STROBE_CYCLES:
        return dark
    period = int(np.median(np.diff(starts)))
    phase, seen = frames % period, (frames >= starts[0]) & (frames < starts[_STROBE_CYCLES])
    shares = np.bincount(phase[seen], dark[seen], period) / _STROBE_CYCLES
    return (shares >= 1)[phase] & (frames >= starts[0])
