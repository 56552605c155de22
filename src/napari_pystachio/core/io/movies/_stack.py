"""The form common to all movie formats, and the validation of a file's calibration.

A reader reduces a file to numbered 2D planes and a function that reads them. Stated pixel sizes and
frame times are often placeholders or nominal values, so they are checked before use.
"""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...base import IN_MICRONS, IN_SECONDS, FloatArray, InputError, IntArray, Note, PixelArray
from .._text import reading
from .._units import round_calibration

MISSING_PLANE = -1  # in place of the number of a plane that cannot be read

# Gives (n,) acquisition times in s (NaN where unknown) from (n,) plane numbers and their (n, 3)
# channel, z and time indices. Each format indexes its time stamps by one or the other.
TimestampReader = Callable[[IntArray, IntArray], FloatArray]

_PIXEL_SIZE_RANGE = (1e-4, 30.0)  # µm; these are the limits of the settings too
_FRAME_TIME_RANGE = (1e-7, 86_400.0)  # s
# Software time stamps come late and in bursts, so intervals are averaged over blocks of frames.
_N_TIME_BLOCKS = 16
_MAX_BLOCK_DEVIATION = 0.2  # relative, of a block's mean interval from the median block's
_ROUNDING_RTOL = 0.01  # two values this close differ only by rounding
_MIN_EVEN_FRACTION = 0.75  # of blocks; above it, the uneven ones are dropped as outliers
_MAX_GRID_RESIDUAL = 0.35  # camera periods; at 0.5 a time stamp fits either neighbour
_MAX_OFF_GRID_FRACTION = 0.02  # of time stamps; above it they are not the camera's own
_MIN_CLOCK_SKIPS = 4  # fewer dropped frames than this may well be evenly spaced by chance


@dataclass(frozen=True)
class StackMetadata:
    """What a file states about one stage position, before validation.

    Attributes
    ----------
    pixel_width, pixel_height : float or None
        In µm.
    interval : float or None
        The nominal time between frames, in s.
    read_timestamps : TimestampReader or None
        Reads the recorded acquisition times.
    unitless_scale : bool
        The file has a spatial scale, but in no unit of length.
    """

    name: str = ""
    channel_names: tuple[str, ...] = ()
    pixel_width: float | None = None
    pixel_height: float | None = None
    interval: float | None = None
    read_timestamps: TimestampReader | None = None
    unitless_scale: bool = False


@dataclass(frozen=True, eq=False)
class PlaneStack:
    """The planes of one stage position of a file.

    Attributes
    ----------
    planes : (n_channels, n_z, n_times, n_colour_samples) int
        The plane numbers that `read` takes, or `MISSING_PLANE`.
    read : callable
        Maps (n,) plane numbers to (n, height, width) pixels. It is picklable and thread-safe.
    frame_shape : tuple of int
        (height, width) in pixels.
    open_ended : bool
        The file is truncated, and its intended length is unknown.
    files : tuple of Path
        The files that hold this position, first to last, in a format that can have several.
    """

    planes: IntArray
    read: Callable[[IntArray], PixelArray]
    frame_shape: tuple[int, int]
    dtype: np.dtype[Any]
    metadata: StackMetadata = field(default_factory=StackMetadata)
    notes: tuple[Note, ...] = ()
    open_ended: bool = False
    files: tuple[Path, ...] = ()


def as_number(value: Any) -> float:
    """A value of a file's metadata as a number; NaN if it is none."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def positive_scaled(value: Any, factor: float | None) -> float | None:
    """`value` times `factor`, or None unless that is positive and finite."""
    product = as_number(value) * (factor or math.nan)
    return product if 0 < product < math.inf else None


def arrange_axes(planes: IntArray, axes: str) -> IntArray:
    """Order `planes` as (position, channel, z, time, sample), from tifffile's letters for axes.

    Of the axes that mean none of these, the first is time and the next the channel, where those
    are free. The rest count as positions, so that the user has to choose among them.
    """
    letters = [letter for letter, size in zip(axes, planes.shape, strict=True) if size > 1]
    planes = planes.squeeze()
    free = [letter for letter in "TC" if letter not in letters]
    for index, letter in enumerate(letters):
        if letter not in "RMPCZTS":
            letters[index] = free.pop(0) if free else "P"
        elif letter in "RM":
            letters[index] = "P"
    groups = [[i for i, letter in enumerate(letters) if letter == role] for role in "PCZTS"]
    shape = [math.prod(planes.shape[i] for i in group) for group in groups]
    return planes.transpose([i for group in groups for i in group]).reshape(shape)


_inside_reader = ContextVar("inside_reader", default=False)
# tifffile logs the damage that is reported here as one error. Other callers keep its log.
logging.getLogger("tifffile").addFilter(lambda _: not _inside_reader.get())


@contextlib.contextmanager
def decoding(path: Path, part: str = "") -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into `InputError`."""
    token = _inside_reader.set(True)
    try:
        with reading(path):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {part}{path}: it is damaged, cut off or not in the format that its name "
            f"says ({str(error)[:200] or type(error).__name__}). Copy or export it again."
        ) from error
    finally:
        _inside_reader.reset(token)


def pixel_size_of(metadata: StackMetadata, name: str) -> tuple[float | None, list[Note]]:
    """The pixel size in µm, or None if absent or implausible, with notes on the file `name`."""
    width, height = metadata.pixel_width, metadata.pixel_height
    if metadata.unitless_scale:
        return None, [
            Note(
                "scale_without_unit",
                f"{name} has a scale, but in no unit of length, so it is not used.",
            )
        ]
    if width is None or not _PIXEL_SIZE_RANGE[0] <= width <= _PIXEL_SIZE_RANGE[1]:
        return None, []
    if round_calibration(width) == 1:
        text = (
            f"{name} states a pixel size of exactly 1 µm, which programs write when they have no "
            "calibration, so it is not used."
        )
        return None, [Note("placeholder_pixel_size", text)]
    if height and abs(height / width - 1) > _ROUNDING_RTOL:
        text = (
            f"{name} states pixels {width:.4g} µm wide and {height:.4g} µm high, but the analysis "
            "takes them as square, so distances along y may be wrong. Check the calibration."
        )
        return round_calibration(width), [
            Note("pixels_not_square", text, warning=True, bears_on=IN_MICRONS)
        ]
    return round_calibration(width), []


def timestamps_of(
    metadata: StackMetadata, planes: IntArray, coordinates: IntArray
) -> FloatArray | None:
    """Read the acquisition times of a movie's frames.

    Parameters
    ----------
    metadata : StackMetadata
    planes : (n_frames,) int
        The plane number of each frame.
    coordinates : (n_frames, 3) int
        Its channel, z and time indices.

    Returns
    -------
    (n_frames,) float or None
        Seconds since the first time stamp, NaN where a frame has none. None if they do not advance.
    """
    if metadata.read_timestamps is None or len(planes) < 2:
        return None
    times = np.asarray(metadata.read_timestamps(planes, coordinates), float)
    known = times[np.isfinite(times)]
    return times - known[0] if len(known) > 1 and known[-1] > known[0] else None


def frame_time_of(
    interval: float | None, times: FloatArray | None, name: str
) -> tuple[float | None, list[Note]]:
    """Estimate the frame time, preferring time stamps to the nominal interval.

    The estimate is the camera's period if the time stamps lie on a grid, and otherwise the mean
    interval over blocks of frames. The nominal interval is kept if the two agree within rounding.

    Parameters
    ----------
    interval : float or None
        The nominal interval, in s.
    times : (n_frames,) float or None
        Time stamps, in s.
    name : str
        The file's name, for the notes.

    Returns
    -------
    frame_time : float or None
        In s.
    notes : list of Note
        On uneven time stamps, or their disagreement with `interval`.
    """
    stated = round_calibration(interval) if interval and _is_frame_time(interval) else None
    if times is None:
        return stated, []
    # The first frame is often out of step, while the shutter opens.
    times = times[int(len(times) > 3) :]
    length = max(len(times) // _N_TIME_BLOCKS, 1)
    steps = np.diff(times[::length]) / length
    steps = steps[np.isfinite(steps)]
    typical = np.sort(steps)[(len(steps) - 1) // 2] if len(steps) else 0.0
    if not _is_frame_time(typical):
        return stated, []
    even = np.abs(steps / typical - 1) <= _MAX_BLOCK_DEVIATION
    measured = (
        _camera_period(times) or (steps[even] if even.mean() > _MIN_EVEN_FRACTION else steps).mean()
    )
    measured = float(f"{measured:.6g}")
    if measured <= 0:
        return stated, []
    notes = []
    if not even.all():
        text = (
            f"The time stamps of {name} are uneven, from {steps.min():.3g} to {steps.max():.3g} s "
            "a frame over stretches of the movie. Check the frame time, and leave out any pause "
            "or change of rate with start_frame and end_frame."
        )
        notes.append(Note("uneven_time_stamps", text, warning=True, bears_on=IN_SECONDS))
    if stated is not None and abs(measured / stated - 1) <= _ROUNDING_RTOL:
        return stated, notes
    if stated is not None:
        text = (
            f"{name} was set to {stated:g} s a frame, but its time stamps show {measured:g} s, "
            "which is taken as the file's frame time."
        )
        notes.append(Note("frame_time_from_stamps", text))
    return measured, notes


def _is_frame_time(seconds: float) -> bool:
    return _FRAME_TIME_RANGE[0] <= seconds <= _FRAME_TIME_RANGE[1]


def _camera_period(times: FloatArray) -> float | None:
    """The period in s of time stamps that lie on a regular grid, or None if they do not.

    Dropped frames leave the grid intact, and so do not bias the period. Software time stamps, which
    come late or in bursts, lie on no grid. A coarse clock, such as the 15.6 ms one of Windows, has
    a grid of its own, but skips its ticks so evenly that the stamps keep to a straight line.
    """
    steps = np.diff(times)
    steps = steps[np.isfinite(steps)]
    median_step = np.median(steps) if len(steps) else 0.0
    if median_step <= 0:
        return None
    periods = np.round(steps / median_step)
    off_grid = (np.abs(steps / median_step - periods) > _MAX_GRID_RESIDUAL) | (periods < 1)
    single = steps[(periods == 1) & ~off_grid]
    if off_grid.mean() > _MAX_OFF_GRID_FRACTION or len(single) < len(steps) / 2:
        return None
    if len(steps) - len(single) >= _MIN_CLOCK_SKIPS:
        ticks, frames = periods.cumsum(), np.arange(len(steps))
        if np.ptp(ticks - np.polyfit(frames, ticks, 1)[0] * frames) < 1 + _MAX_GRID_RESIDUAL:
            return None
    return float(single.mean())
