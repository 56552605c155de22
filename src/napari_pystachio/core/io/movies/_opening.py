"""Opening movies lazily, and reading single images such as cell masks.

Each format's reader gives a `PlaneStack` for each stage position. This module selects the position,
channel and z plane that the settings ask for, and wraps those planes as a `Movie`.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...base import FrameCache, InputError, IntArray, Movie, Note, PixelArray
from ...settings import ReadingSettings
from ._formats import open_stacks
from ._stack import (
    MISSING_PLANE,
    PlaneStack,
    decoding,
    frame_time_of,
    pixel_size_of,
    timestamps_of,
)
from ._suffixes import TIFF_SUFFIXES
from ._tiff import is_tiff, may_have_parts, tiff_stacks

_COLOURS = ("red", "green", "blue")
_MAX_CHANNELS = 7  # ImageJ's limit; with no time axis, more channels are taken as frames
_MAX_LISTED_CHOICES = 12  # in an error message


class ChoiceNeeded(InputError):
    """A file holds several movies. The setting `key` takes the index of one of `options`."""

    def __init__(self, message: str, key: str = "", options: Sequence[str] = ()) -> None:
        super().__init__(message)  # pickling passes this alone, and restores the rest
        self.key, self.options = key, tuple(options)


def open_movie(path: Path, settings: ReadingSettings, *, needed_frames: int | None = None) -> Movie:
    """Open a movie without loading its pixels.

    Parameters
    ----------
    path : Path
        A movie file, or a folder with a file for each frame.
    settings : ReadingSettings
        The position, channel and z plane, where the file has several.
    needed_frames : int, optional
        A truncated file is an error unless at least this many frames at its start are readable.

    Returns
    -------
    Movie
        Of shape (n_frames, height, width), with the pixel size (µm) and frame time (s) that the
        file states.

    Raises
    ------
    ChoiceNeeded
        If the file holds several movies and `settings` select none.
    """
    single = settings.model_copy(update={"right_channel": None})
    return open_channels(path, single, needed_frames=needed_frames)[0]


def open_channels(
    path: Path,
    settings: ReadingSettings,
    *,
    two_colours: bool = False,
    needed_frames: int | None = None,
) -> tuple[Movie, Movie | None]:
    """Open one or two channels of a file, as `open_movie` does.

    Parameters
    ----------
    two_colours : bool
        Open both channels of a file that has exactly two, unless `settings` select one.

    Returns
    -------
    left : Movie
    right : Movie or None
        The movie of `right_channel`, or the second of two colours.
    """
    with decoding(path):
        stack = _choose_position(path, open_stacks(path), settings.position)
        stack, time_axis = _resolve_time_axis(path, _resolve_colours(stack), settings)
        depth = stack.planes.shape[1]
        try:
            channels = _choose_channels(path, stack, settings, two_colours)
        except InputError as error:
            if depth > 1 and settings.plane is None:
                error.args = (f"{error} Also set plane, from 0 to {depth - 1}.",)
            raise
        plane = _choose(path, "plane", "Z planes", [""] * depth, settings.plane)
        planes = stack.planes[channels, plane]
        count, notes = _readable_frames(path, planes, stack.open_ended, needed_frames)
        movies = []
        for channel, frames in zip(channels, planes, strict=True):
            coordinates = np.tile([channel, plane, 0], (count, 1))
            coordinates[:, time_axis] = np.arange(count)
            movies.append(_make_movie(path, stack, frames[:count], coordinates, notes))
    return movies[0], movies[1] if len(movies) == 2 else None


def recording_files(path: Path, settings: ReadingSettings) -> tuple[Path, ...]:
    """The files that hold the movie which `path` opens, first to last, as resolved paths.

    Every part of one recording gives the same answer. A file that cannot be read stands alone.
    """
    with contextlib.suppress(InputError), decoding(path):
        if path.is_file() and is_tiff(path) and may_have_parts(path):
            stacks = tiff_stacks(path.absolute())
            chosen = _held_by(path, stacks)
            if settings.position is not None and settings.position < len(stacks):
                chosen = [stacks[settings.position]]
            if files := [file.resolve() for stack in chosen for file in stack.files]:
                return tuple(dict.fromkeys(files))
    return (path.resolve(),)


def _choose(path: Path, key: str, plural: str, names: Sequence[str], chosen: int | None) -> int:
    """Validate the index `chosen` for the setting `key`. It may be None if there is one option."""
    if chosen is None and len(names) == 1:
        return 0
    if chosen is not None and chosen < len(names):
        return chosen
    if len(names) == 1:
        raise InputError(f"{key}={chosen} cannot be used: {path} has no other {plural}. Unset it.")
    choices = [f"{key}={i}" + (name and f" ({name})") for i, name in enumerate(names)]
    if len(choices) > _MAX_LISTED_CHOICES:
        choices[_MAX_LISTED_CHOICES - 2 : -1] = ["..."]
    text = f"{path} has {len(names)} {plural}. Choose one: {', '.join(choices)}."
    if chosen is not None:
        raise InputError(f"{key}={chosen} cannot be used: {text}")
    labels = [f"{key.capitalize()} {i}" + (name and f": {name}") for i, name in enumerate(names)]
    raise ChoiceNeeded(text, key, labels)


def _held_by(path: Path, stacks: list[PlaneStack]) -> list[PlaneStack]:
    """The positions that are not stored wholly in other files of the same acquisition."""
    own = path.resolve()
    return [one for one in stacks if not one.files or own in map(Path.resolve, one.files)]


def _choose_position(path: Path, stacks: list[PlaneStack], position: int | None) -> PlaneStack:
    here = _held_by(path, stacks)
    if position is None and len(here) == 1:
        return here[0]
    names = [
        stack.metadata.name
        or "{} frames of {} × {}".format(max(stack.planes.shape[1:3]), *stack.frame_shape[::-1])
        for stack in stacks
    ]
    return stacks[_choose(path, "position", "positions", names, position)]


def _resolve_colours(stack: PlaneStack) -> PlaneStack:
    """Keep the samples of grey saved as RGB together, and make channels of any others."""
    channels, depth, length, samples = stack.planes.shape
    if samples == 1:
        return stack
    pixels = stack.planes.reshape(-1, samples)
    pixels = pixels[(pixels != MISSING_PLANE).all(axis=1), :3]
    probes = pixels[:: max(len(pixels) // 4, 1)]
    if samples in (3, 4) and all(_is_grey(stack.read(probe)[np.newaxis]) for probe in probes):
        return replace(stack, planes=stack.planes[..., :3])
    planes = np.moveaxis(stack.planes, 3, 1).reshape(channels * samples, depth, length, 1)
    names = _COLOURS if channels == 1 and samples in (3, 4) else ()
    return replace(stack, planes=planes, metadata=replace(stack.metadata, channel_names=names))


def _is_grey(frames: PixelArray) -> bool:
    return all(np.array_equal(frames[:, 0], frames[:, i], equal_nan=True) for i in (1, 2))


def _resolve_time_axis(
    path: Path, stack: PlaneStack, settings: ReadingSettings
) -> tuple[PlaneStack, int]:
    """Use z or the channels as time where a file has no time axis. Also return the axis used."""
    channels, depth, length, _ = stack.planes.shape
    if length == 1 and depth > 1 and settings.plane is None:
        axis, label = 1, "Z planes"
    elif length == 1 and channels > _MAX_CHANNELS and settings.channel is None:
        axis, label = 0, "channels"
    else:
        return stack, 2
    planes = stack.planes.swapaxes(axis, 2)
    note = Note(
        "no_time_axis",
        f"{path.name} has no time axis, so its {planes.shape[2]} {label} are the frames.",
    )
    return replace(stack, planes=planes, notes=(*stack.notes, note)), axis


def _choose_channels(
    path: Path, stack: PlaneStack, settings: ReadingSettings, two_colours: bool
) -> list[int]:
    count = len(stack.planes)
    names = (*stack.metadata.channel_names, *[""] * count)[:count]
    left, right = settings.channel, settings.right_channel
    if right is None:
        if two_colours and count == 2 and left is None:
            return [0, 1]
        return [_choose(path, "channel", "channels", names, left)]
    if count == 1:
        raise InputError(
            f"right_channel={right} cannot be used: {path} has one channel. Unset it; for two "
            "colours side by side, set channel_split."
        )
    right = _choose(path, "right_channel", "channels", names, right)
    if left == right:
        raise InputError(f"channel and right_channel are both {left}. Choose two different ones.")
    if left is None and count == 2:
        left = 1 - right
    return [_choose(path, "channel", "channels", names, left), right]


def _readable_frames(
    path: Path, planes: IntArray, open_ended: bool, needed: int | None
) -> tuple[int, list[Note]]:
    """The number of leading frames of (channel, time, sample) `planes` that can be read."""
    readable = (planes != MISSING_PLANE).all(axis=(0, 2))
    if readable.all() and not open_ended:
        return len(readable), []
    count = len(readable) if readable.all() else int(readable.argmin())
    damage = f"is cut off after {count} {'frame' if count == 1 else 'frames'}"
    if not open_ended:
        damage = f"is cut off or incomplete: {count} of its {len(readable)} frames can be read"
    if needed and needed <= count:
        return count, [Note("damaged_movie", f"{path.name} {damage}.")]
    advice = f", or set end_frame={count} to use what is there" if count else ""
    raise InputError(
        f"{path} {damage}. Saving or copying it was probably interrupted. Copy it again{advice}."
    )


@dataclass(frozen=True, eq=False)
class _FrameReader:
    """Reads frames `start` to `stop` as (n_frames, height, width), for a `Movie`."""

    path: Path
    read_planes: Callable[[IntArray], PixelArray]
    planes: IntArray  # (time, sample)
    signature: tuple[int, int] | None

    def __call__(self, start: int, stop: int) -> PixelArray:
        planes = self.planes[start:stop]
        part = f"frame {start} of " if len(planes) == 1 else f"frames {start} to {stop - 1} of "
        with decoding(self.path, part):
            if _file_signature(self.path) != self.signature:
                raise InputError(f"{self.path} has changed since it was opened. Open it again.")
            pixels = self.read_planes(planes.ravel())
        if planes.shape[1] == 1:
            return pixels
        pixels = pixels.reshape(*planes.shape, *pixels.shape[1:])
        if not _is_grey(pixels):
            raise InputError(
                f"There is colour in {part}{self.path}, which is grey elsewhere. Use the camera's "
                "own file, without labels or overlays."
            )
        return pixels[:, 0].copy()


def _file_signature(path: Path) -> tuple[int, int] | None:
    """Size and modification time. Stored offsets are invalid once a file has been rewritten."""
    status = path.stat()
    return None if path.is_dir() else (status.st_size, status.st_mtime_ns)


def _make_movie(
    path: Path, stack: PlaneStack, planes: IntArray, coordinates: IntArray, notes: list[Note]
) -> Movie:
    pixel_size, size_notes = pixel_size_of(stack.metadata, path.name)
    times = timestamps_of(stack.metadata, planes[:, 0], coordinates)
    frame_time, time_notes = frame_time_of(stack.metadata.interval, times, path.name)
    return Movie(
        FrameCache(_FrameReader(path.absolute(), stack.read, planes, _file_signature(path))),
        (len(planes), *stack.frame_shape),
        stack.dtype,
        pixel_size,
        frame_time,
        path,
        (*stack.notes, *notes, *size_notes, *time_notes),
        times=times,
    )


def read_image(path: Path) -> PixelArray:
    """Read a single TIFF, PNG, BMP or GIF image, such as a mask.

    Returns
    -------
    (height, width) array
        A grey image as stored. In a colour image each colour becomes a label from 1, and black or
        transparent pixels become 0.
    """
    with decoding(path):
        tiff = is_tiff(path) or path.suffix.lower() in TIFF_SUFFIXES
        samples = _tiff_samples(path) if tiff else _picture_samples(path)
    if len(samples) in (2, 4):
        samples = np.where(samples[-1] == 0, 0, samples[:-1])  # what is transparent is outside
    if len(samples) == 1 or (samples == samples[0]).all():
        return samples[0]
    black = np.zeros((len(samples), 1), samples.dtype)
    colours = np.hstack([black, samples.reshape(len(samples), -1)])
    return np.unique(colours, axis=1, return_inverse=True)[1].ravel()[1:].reshape(samples.shape[1:])


def _tiff_samples(path: Path) -> PixelArray:
    stack, *others = tiff_stacks(path)
    images = stack.planes.reshape(-1, stack.planes.shape[-1])
    if MISSING_PLANE in images:
        raise EOFError("pixels are missing")
    first = stack.read(images[0])
    if others or not all(np.array_equal(stack.read(image), first) for image in images[1:]):
        raise InputError(f"{path} holds several different images. Save the one that you mean.")
    return first


def _picture_samples(path: Path) -> PixelArray:
    from PIL import Image

    with Image.open(path, formats=("PNG", "BMP", "GIF", "JPEG")) as image:
        if image.format == "JPEG":
            raise InputError(f"{path} is a JPEG, which blurs labels. Save it as TIFF or PNG.")
        return np.moveaxis(np.atleast_3d(np.array(image)), 2, 0)
