"""A lazy stack of frames, with functions to crop it, read it in blocks and identify it."""

import contextlib
import operator
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ._arrays import Float32Array, FloatArray, IntArray, PixelArray
from ._errors import MAX_FRAME_SIDE, MAX_FRAMES, InputError
from ._frame_cache import FrameCache
from ._notes import Note
from ._progress import Progress

# A block is one thread's work between two checks for cancellation.
_MAX_BLOCK_PIXELS = 1 << 20
_MAX_BLOCK_FRAMES = 32
_UINT16_RANGE = 1 << 16  # counts that a pixel loses when it overflows a signed 16-bit type
_CHECKSUM_FRAMES = 8  # several, as correcting drift or bleaching leaves the first unchanged


@dataclass(frozen=True, eq=False)
class Movie:
    """Frames that are read only when indexed. Made by `open_movie`; indexes like an array.

    Attributes
    ----------
    shape : tuple of int
        (frames, y, x).
    dtype : numpy.dtype
    pixel_size, frame_time : float or None
        In µm and seconds, where the file states them.
    path : pathlib.Path or None
    """

    read: Callable[[int, int], PixelArray] = field(repr=False)  # (start, stop); safe on any thread
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    pixel_size: float | None = None
    frame_time: float | None = None
    path: Path | None = None
    notes: tuple[Note, ...] = field(default=(), repr=False)
    times: FloatArray | None = field(default=None, repr=False)  # s; NaN where a frame has no stamp

    ndim = 3

    def __post_init__(self) -> None:
        frames, height, width = self.shape
        if self.dtype.kind not in "buif":
            raise InputError(f"{self.name} holds {self.dtype} values. Give it camera counts.")
        if min(self.shape) == 0:
            raise InputError(f"{self.name} is empty, with shape {self.shape}. Choose another.")
        if max(height, width) > MAX_FRAME_SIDE:
            raise InputError(
                f"{self.name} has frames of {width} × {height} pixels, and the limit is "
                f"{MAX_FRAME_SIDE:,} a side. Crop it."
            )
        if frames > MAX_FRAMES:
            raise InputError(
                f"{self.name} has {frames:,} frames, and the limit is {MAX_FRAMES:,}. Split it."
            )

    @property
    def name(self) -> str:
        """How messages refer to this movie."""
        return self.path.name if self.path else "The image"

    @property
    def size(self) -> int:
        """The number of pixels in all frames."""
        return self.shape[0] * self.shape[1] * self.shape[2]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[PixelArray]:
        return (self[frame] for frame in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> PixelArray:
        return np.array(self.read(0, len(self)), dtype=dtype, copy=copy)

    def __getitem__(self, key: Any) -> PixelArray:
        first, *rest = (key or (...,)) if isinstance(key, tuple) else (key,)
        if first is Ellipsis or first is None:
            return np.asarray(self)[key]
        if isinstance(first, slice):
            return self._gather(range(len(self))[first])[:, *rest]
        if np.ndim(first) == 0:
            frame = range(len(self))[operator.index(first)]
            return self.read(frame, frame + 1)[0, *rest]
        frames, positions = np.unique(np.arange(len(self))[first], return_inverse=True)
        return self._gather(frames.tolist())[positions, *rest]

    def _gather(self, frames: range | list[int]) -> PixelArray:
        if not frames:
            return np.empty((0, *self.shape[1:]), self.dtype)
        if isinstance(frames, range) and frames.step == 1:
            return self.read(frames.start, frames.stop)
        return np.concatenate([self.read(frame, frame + 1) for frame in frames])


def as_movie(data: Any) -> Movie:
    """Wrap a 2D or 3D array-like (NumPy, dask, zarr, a list of frames) without reading it."""
    if isinstance(data, Movie):
        return data
    if not (hasattr(data, "shape") and isinstance(getattr(data, "dtype", None), np.dtype)):
        if isinstance(data, str | Path):
            raise InputError(f"{data} is a path, not pixels. Open it with open_movie first.")
        data = np.asarray(data)
    if len(data.shape) == 2:
        data = np.asarray(data)[np.newaxis]
    if len(data.shape) != 3:
        raise InputError(
            f"The image has shape {tuple(data.shape)}, but a movie is (frames, y, x) or a single "
            "(y, x) image. Pick one position, channel or plane first."
        )
    frames, height, width = map(int, data.shape)

    def read(start: int, stop: int) -> PixelArray:
        return np.asarray(data[start:stop])

    in_memory = isinstance(data, np.ndarray)
    return Movie(read if in_memory else FrameCache(read), (frames, height, width), data.dtype)


def keeping_frames(movie: Movie, frames: range) -> contextlib.AbstractContextManager[None]:
    """A context in which each of `frames` is read from a lazy movie once, where that pays."""
    if not isinstance(movie.read, FrameCache):
        return contextlib.nullcontext()
    return movie.read.keeping(frames, movie.size // len(movie) * movie.dtype.itemsize)


def crop_movie(movie: Movie, frames: range, rows: slice, columns: slice) -> Movie:
    """A lazy movie of some frames and a rectangle of `movie`, indexed from 0."""

    def read(start: int, stop: int) -> PixelArray:
        wanted = frames[start:stop]
        return movie[wanted.start : wanted.stop : wanted.step, rows, columns]

    height, width = len(range(movie.shape[1])[rows]), len(range(movie.shape[2])[columns])
    times = None if movie.times is None else movie.times[frames.start : frames.stop : frames.step]
    return replace(movie, read=read, shape=(len(frames), height, width), times=times)


def blocks(movie: Movie, frames: range) -> list[range]:
    """Split consecutive `frames` into blocks, whose size is independent of the thread count."""
    length = min(max(_MAX_BLOCK_PIXELS // (movie.shape[1] * movie.shape[2]), 1), _MAX_BLOCK_FRAMES)
    return [frames[start : start + length] for start in range(0, len(frames), length)]


def evenly_spaced(frames: IntArray, max_count: int) -> IntArray:
    """At most `max_count` evenly spaced entries of (n,) `frames`, starting with the first."""
    return frames[np.linspace(0, len(frames) - 1, min(max_count, len(frames))).round().astype(int)]


def read_counts(movie: Movie, frames: range | IntArray) -> Float32Array:
    """Read a range of consecutive frames, or any (n_frames,), in the form that kernels take.

    Counts that overflowed a signed 16-bit type are restored. NaN and infinite pixels, which the
    camera's map of valid pixels excludes, are set to their frame's median.

    Returns
    -------
    (n_frames, height, width) float32
        Camera counts, in a new C-ordered array.
    """
    if isinstance(frames, range):
        counts = np.array(movie.read(frames.start, frames.stop), dtype=np.float32, order="C")
    else:
        counts = np.empty((len(frames), *movie.shape[1:]), np.float32)
        for index, number in enumerate(frames.tolist()):
            counts[index] = movie.read(number, number + 1)[0]
    if movie.dtype.kind not in "if" or (
        counts.min(initial=0) >= 0 and counts.max(initial=0) < np.inf
    ):
        return counts
    for frame in counts:
        if not (finite := np.isfinite(frame)).all():
            frame[~finite] = np.median(frame[finite]) if finite.any() else 0
        if is_wrapped(frame):
            frame[frame < 0] += _UINT16_RANGE
    return counts


def is_wrapped(frame: PixelArray) -> bool:
    """Whether the negative pixels of a (height, width) frame overflowed a signed 16-bit type.

    Restoring overflowed pixels lowers the image's total variation. Doing the same to pixels that
    are negative from background subtraction raises it.
    """
    low, high = float(frame.min()), float(frame.max())
    if not (
        -_UINT16_RANGE / 2 <= low < 0 < high < _UINT16_RANGE / 2 and high - low > _UINT16_RANGE / 2
    ):
        return False
    stored = frame.astype(np.float32)
    restored = np.where(stored < 0, stored + _UINT16_RANGE, stored)
    total_variation = [
        sum(np.abs(np.diff(each, axis=axis)).sum() for axis in (0, 1))
        for each in (restored, stored)
    ]
    return bool(total_variation[0] < total_variation[1] and not (stored % 1).any())


def mean_frame(movie: Movie, frames: range, stage: str, progress: Progress) -> FloatArray:
    """The (height, width) mean of consecutive `frames` in counts, reported as `stage`."""
    total = np.zeros(movie.shape[1:])
    for block in blocks(movie, frames):
        progress.update(stage)
        total += read_counts(movie, block).sum(axis=0, dtype=np.float64)
    return total / len(frames)


def checksum(movie: Movie) -> int:
    """A CRC-32 of the length and a few frames, which identifies a movie in any file format."""
    value = len(movie)
    for frame in np.unique(np.linspace(0, len(movie) - 1, _CHECKSUM_FRAMES).astype(int)):
        with contextlib.suppress(InputError):  # damage may lie beyond the frames that are analysed
            value = _frame_crc(movie, frame, value)
    return value


def has_checksum(movie: Movie, stored: int | None) -> bool:
    """Whether `movie` matches a stored checksum. None matches every movie.

    The first release stored the checksum of the first frame alone, which is accepted too.
    """
    return stored is None or stored == _frame_crc(movie, 0, 0) or stored == checksum(movie)


def _frame_crc(movie: Movie, frame: int, start: int) -> int:
    return zlib.crc32(np.ascontiguousarray(movie[frame], np.float32).data, start)
