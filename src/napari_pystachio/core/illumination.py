"""When the laser comes on."""

import numpy as np
import scipy

from ._movie import Movie, blocks, read_counts
from ._progress import map_on_threads
from ._result import Array, Note, Result
from ._source import Source

_LOOK_AHEAD = 8  # frames after a rise, which show whether it lasts and where it tops out
_CLEAR_RISE = 8.0  # in standard deviations of the dark frames' mean
_SPOT_IN_THE_DARK = 0.3  # of the lit frames' contrast
_AS_BRIGHT = 0.85  # likewise


def find_laser_on(source: Source, given: int | None = None) -> Result:
    """The first fully lit frame, unless it is `given`, and the dark frames before it.

    The laser comes on where the frames' mean rises clearly and abruptly, from frames that show
    no spots. It may have come on before the frames that the user chose.
    """
    found = _search(source, source.frames)
    if source.frames.start > 0 and found.values["laser_on_frame"] == source.frames.start:
        found = _search(source, range(source.frames[:_LOOK_AHEAD].stop))
    if given is None:
        return found
    start, stop = found.values["dark_frames"]
    return _lit_from(given, range(min(start, given), min(stop, given)))


def _search(source: Source, frames: range) -> Result:
    """Read only as far as the first rise."""
    movie = source.movie
    assert movie is not None

    def mean_counts(block: range) -> Array:
        pixels = movie.read(block.start, block.stop)
        # Column sums in float32 are fast, and exact enough for any camera's counts.
        return pixels.sum(axis=1, dtype=np.float32).mean(axis=1, dtype=np.float64) / movie.shape[1]

    first_frame = read_counts(movie, frames[:1])[0]
    noise_of_mean = np.median(np.abs(np.diff(first_frame.ravel(), append=0))) / np.sqrt(
        first_frame.size
    )
    means: list[float] = []
    searched = 0
    for part in map_on_threads(
        mean_counts,
        blocks(movie, frames),
        stage="Finding the first lit frame",
        threads=source.threads,
        progress=source.progress,
    ):
        means.extend(part)
        if len(means) < min(2 * searched + 4 * _LOOK_AHEAD, len(frames)):
            continue
        searched = len(means)
        rise = _first_rise(np.array(means), noise_of_mean, complete=searched == len(frames))
        if rise is not None:
            return _judge(movie, frames, *rise)
    return _lit_from(frames.start)


def _lit_from(frame: int, dark: range = range(0), notes: tuple[Note, ...] = ()) -> Result:
    values = {"laser_on_frame": frame, "dark_frames": [dark.start, dark.stop]}
    return Result(values, notes=notes)


def _first_rise(means: Array, noise_of_mean: float, *, complete: bool) -> tuple[int, int] | None:
    """Where light first shows and where it is full, as positions in `means`."""
    if len(means) < 2 or not np.isfinite(means).all():
        return None
    # The lower quartile of |a - b| is 0.45 σ, and is not raised by a noisier lit part.
    flicker = np.quantile(np.abs(np.diff(means)), 0.25) / 0.45 if len(means) >= 5 else 0
    jitter = max(flicker, noise_of_mean, 1e-6 * np.abs(means).max())
    floor = np.cumsum(means) / np.arange(1, len(means) + 1)
    rises = np.flatnonzero(means[1:] - floor[:-1] > _CLEAR_RISE * jitter) + 1
    # A rise that is small beside the later signal is a flicker of the camera's offset.
    rises = rises[means[rises] - floor[rises - 1] > 0.1 * (means.max() - floor[rises - 1])]
    for first in rises[:_LOOK_AHEAD]:
        if not complete and first + _LOOK_AHEAD > len(means):
            return None
        light = means[first : first + _LOOK_AHEAD] - floor[first - 1]
        lasting = len(light) < 3 or np.median(light[:3]) > 0.25 * light.max()
        abrupt = np.ptp(means[:first]) < max(0.5 * light.max(), 0) or first == 1
        if lasting and abrupt:
            short = max(0.03 * light.max(), 4 * _scatter(light, jitter))
            full = first + int(np.argmax(light >= light.max() - short))
            while first > 1 and means[first - 1] - floor[first - 2] > 4 * jitter:
                first -= 1
            return int(first), int(full)
    return None


def _scatter(light: Array, least: float) -> float:
    """The noise of lit frames' means, which bleaching's steady fall does not raise."""
    if len(light) < 6:
        return min(least, 0.02 * light.max())
    return float(np.median(np.abs(np.diff(light[2:], 2))) / 1.65)


def _judge(movie: Movie, frames: range, first: int, full: int) -> Result:
    """Accept a rise unless the frames before it already show spots."""
    lit = frames[full]
    before, noise = _contrast(read_counts(movie, frames[first - 1 : first])[0])
    after, _ = _contrast(read_counts(movie, frames[full : full + 1])[0])
    if before <= max(7 * noise, _SPOT_IN_THE_DARK * after):
        return _lit_from(lit, frames[:first])
    if before > _AS_BRIGHT * after:  # only the background rose
        return _lit_from(frames.start)
    if first == 1:  # the movie began as the shutter opened
        return _lit_from(lit, notes=(Note(f"Frame {frames[0]} is only partly lit."),))
    text = (
        f"The movie brightens at frame {lit}, but earlier frames already show spots, so all are "
        f"analysed. If the laser came on there, set laser_on_frame={lit}."
    )
    return _lit_from(frames.start, notes=(Note(text, warning=True),))


def _contrast(frame: Array) -> tuple[float, float]:
    """The height of the best spot-sized peak, and the noise; hot pixels are filtered out first."""
    smooth = scipy.ndimage.gaussian_filter(scipy.ndimage.median_filter(frame, 3), 1)
    peaks = smooth - scipy.ndimage.uniform_filter(smooth, 11)
    return float(peaks.max()), float(1.48 * np.median(np.abs(peaks)))
