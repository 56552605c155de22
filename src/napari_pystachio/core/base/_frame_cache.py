"""Keeping a lazy movie's frames during one run, so that each is read only once."""

import contextlib
import itertools
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import IO, Any, ClassVar

import numpy as np

from ._arrays import PixelArray

# For all movies of a process together. It holds 2,000 frames of 512 × 512 16-bit pixels.
MAX_KEPT_BYTES = 1 << 30
# Of a movie's frames. Fewer would save little, and so large a movie needs the memory for its spots.
_MIN_KEPT_SHARE = 0.25
# Bytes per second, about the pace of the analysis. Reading that is slower sets the time of a run.
_SLOW_READING = 2e8
_MIN_READING_TIME = 0.5  # s before that pace is judged, since the first reads also open the file
_MAX_DISK_SHARE = 0.5  # of the free space in the temporary folder


class _FrameFile:
    """Frames in a temporary file, which vanishes with this object or with the process."""

    def __init__(self, total_bytes: int) -> None:
        self.offsets: dict[int, int] = {}
        self._total_bytes, self._lock = total_bytes, threading.Lock()
        self._file: IO[bytes] | None = None
        self._has_room = True

    def add(self, frame: int, pixels: PixelArray) -> None:
        """Store a (height, width) frame, unless the disk has no room."""
        with self._lock:
            if not self._has_room or frame in self.offsets:
                return
            try:
                file = self._file = self._file or self._create()
                offset = file.seek(0, os.SEEK_END)
                self._has_room = file.write(pixels.tobytes()) == pixels.nbytes
            except OSError:
                self._has_room = False
            if self._has_room:
                self._frame_type = np.dtype((pixels.dtype, pixels.shape))
                self.offsets[frame] = offset

    def __getitem__(self, frame: int) -> PixelArray:
        with self._lock:
            assert self._file is not None
            self._file.seek(self.offsets[frame])
            stored = self._file.read(self._frame_type.itemsize)
        pixels: PixelArray = np.frombuffer(stored, self._frame_type)[0]
        return pixels

    def _create(self) -> IO[bytes]:
        if self._total_bytes > _MAX_DISK_SHARE * shutil.disk_usage(tempfile.gettempdir()).free:
            raise OSError("The temporary folder has too little room.")
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        # Another thread may still be reading when the run ends, so the last user closes it.
        weakref.finalize(self, file.close)
        return file


class _KeptFrames:
    """The frames `wanted` by a run: those `in_memory`, and the rest on disk if reading is slow."""

    def __init__(self, wanted: range, in_memory: range, frame_bytes: int) -> None:
        self._wanted, self._in_memory = wanted, in_memory
        self._arrays: dict[int, PixelArray] = {}
        self._file = _FrameFile((len(wanted) - len(in_memory)) * frame_bytes)
        self._bytes_read, self._seconds, self._timed_until = 0, 0.0, 0.0

    def __contains__(self, frame: int) -> bool:
        return frame in self._arrays or frame in self._file.offsets

    def __getitem__(self, frame: int) -> PixelArray:
        return self._arrays[frame] if frame in self._arrays else self._file[frame]

    def offer(self, first: int, block: PixelArray, began: float) -> None:
        """Keep copies of the (n_frames, height, width) `block`, whose reading `began` then."""
        self._bytes_read += block.nbytes
        # Threads read side by side, and the time that they share counts once.
        began, self._timed_until = max(began, self._timed_until), perf_counter()
        self._seconds += self._timed_until - began
        is_slow = self._seconds > max(_MIN_READING_TIME, self._bytes_read / _SLOW_READING)
        for frame, pixels in enumerate(block, first):
            if frame in self._in_memory:
                self._arrays[frame] = pixels.copy()
            elif is_slow and frame in self._wanted:
                self._file.add(frame, pixels)


class FrameCache:
    """A movie's `read` that remembers frames, but only within `keeping`.

    Parameters
    ----------
    read : callable
        Reads the frames from `start` to `stop` from their file, or computes them.
    """

    _lock: ClassVar[threading.Lock] = threading.Lock()
    _reserved: ClassVar[dict["FrameCache", int]] = {}  # bytes

    def __init__(self, read: Callable[[int, int], PixelArray]) -> None:
        self._read = read
        self._kept: _KeptFrames | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FrameCache, (self._read,)

    def __call__(self, start: int, stop: int) -> PixelArray:
        if (kept := self._kept) is None or start >= stop:
            return self._read(start, stop)
        parts = []
        for is_kept, run in itertools.groupby(range(start, stop), kept.__contains__):
            frames, began = list(run), perf_counter()
            if is_kept:
                parts.append(np.array([kept[frame] for frame in frames]))
            else:
                parts.append(self._read(frames[0], frames[-1] + 1))
                kept.offer(frames[0], parts[-1], began)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @contextlib.contextmanager
    def keeping(self, frames: range, frame_bytes: int) -> Iterator[None]:
        """Keep `frames` as they are read: in memory as many of the first as the bound allows."""
        with self._lock:
            if begins := self not in self._reserved:
                fitting = frames[: (MAX_KEPT_BYTES - sum(self._reserved.values())) // frame_bytes]
                fitting = fitting if len(fitting) > _MIN_KEPT_SHARE * len(frames) else range(0)
                self._reserved[self] = len(fitting) * frame_bytes
                self._kept = _KeptFrames(frames, fitting, frame_bytes)
        try:
            yield
        finally:
            if begins:
                with self._lock:
                    self._kept = None
                    del self._reserved[self]
