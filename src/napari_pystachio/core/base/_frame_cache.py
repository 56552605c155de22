"""Keeping a lazy movie's frames in memory during one run, so that each is read only once."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from ._arrays import PixelArray

# For all movies of a process together. It holds 2,000 frames of 512 × 512 16-bit pixels.
MAX_KEPT_BYTES = 1 << 30
# Of a movie's frames. Fewer would save little, and so large a movie needs the memory for its spots.
_MIN_KEPT_SHARE = 0.25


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
        self._kept: tuple[range, dict[int, PixelArray]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FrameCache, (self._read,)

    def __call__(self, start: int, stop: int) -> PixelArray:
        wanted, kept = self._kept or (range(0), {})
        if not (start < stop and start in wanted and stop - 1 in wanted):
            return self._read(start, stop)
        first = start
        for frame in range(start, stop + 1):
            if frame == stop or frame in kept:  # this ends a run of missing frames
                if first < frame:
                    kept.update(enumerate(self._read(first, frame), first))
                first = frame + 1
        return np.array([kept[frame] for frame in range(start, stop)])

    @contextlib.contextmanager
    def keeping(self, frames: range, frame_bytes: int) -> Iterator[None]:
        """Keep `frames` as they are read, or as many of the first as the bound still allows."""
        with self._lock:
            kept = frames[: (MAX_KEPT_BYTES - sum(self._reserved.values())) // frame_bytes]
            if begins := len(kept) > _MIN_KEPT_SHARE * len(frames) and self not in self._reserved:
                self._reserved[self], self._kept = len(kept) * frame_bytes, (kept, {})
        try:
            yield
        finally:
            if begins:
                with self._lock:
                    self._kept = None
                    del self._reserved[self]
