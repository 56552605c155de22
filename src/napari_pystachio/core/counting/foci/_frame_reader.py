"""Read the images, and look up the rows and spots, of the frames that hold data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ...base import (
    Float32Array,
    FloatArray,
    IntArray,
    Movie,
    Progress,
    blocks,
    concatenated_ranges,
    map_on_threads,
    read_counts,
)

_Output = TypeVar("_Output")
_ROWS_AT_ONCE = 1 << 17  # sorted at once, which bounds the memory


@dataclass(frozen=True, eq=False)
class ValidFrameReader:
    """Reads the frames of a movie that hold data, addressed by valid frame index.

    Attributes
    ----------
    movie : Movie
    frames : (n_valid_frames,) int
        The movie's frame at each valid frame index, rising.
    threads : int
    progress : Progress
    """

    movie: Movie
    frames: IntArray
    threads: int = 1
    progress: Progress = field(default_factory=Progress)

    def __len__(self) -> int:
        return len(self.frames)

    def blocks(self, valid_frame_indices: range) -> Iterator[tuple[range, Float32Array]]:
        """Yield a few of these indices at a time, with their (n, y, x) images in counts."""
        for block in blocks(self.movie, valid_frame_indices):
            frames = self.frames[block.start : block.stop]
            gaps = np.flatnonzero(np.diff(frames) != 1) + 1
            runs = np.split(frames, gaps) if len(gaps) else [frames]
            images = [read_counts(self.movie, range(run[0], run[-1] + 1)) for run in runs]
            yield block, images[0] if len(images) == 1 else np.concatenate(images)

    def images(self, valid_frame_indices: range) -> Iterator[Float32Array]:
        """Yield the (y, x) image at each of these indices, in counts."""
        for _, images in self.blocks(valid_frame_indices):
            yield from images

    def map(
        self, function: Callable[[range], _Output], stage: str, parts: Sequence[range]
    ) -> Iterator[_Output]:
        """Apply `function` on threads to ranges of indices, and yield the results in order."""
        return map_on_threads(
            function, parts, stage=stage, threads=self.threads, progress=self.progress
        )


class RowsByFrame:
    """An index of the rows of a table by their (n_rows,) valid frame index."""

    def __init__(self, valid_frame_indices: IntArray) -> None:
        counts = np.zeros(int(valid_frame_indices.max(initial=0)) + 1, np.int64)
        np.add.at(counts, valid_frame_indices, 1)
        self._edges = np.append(0, counts.cumsum())
        is_sorted = np.all(valid_frame_indices[1:] >= valid_frame_indices[:-1])
        self._order = None if is_sorted else _counting_sort(valid_frame_indices, self._edges)

    def offsets(self, start: int, stop: int) -> IntArray:
        """Where each frame from `start` to `stop`, inclusive, begins in ``rows(start, stop)``."""
        edges = self._edges[np.minimum(np.arange(start, stop + 1), len(self._edges) - 1)]
        return np.asarray(edges - edges[0])

    def rows(self, start: int, stop: int) -> IntArray:
        """The rows of the frames from `start` up to `stop`, in order of frame."""
        last = len(self._edges) - 1
        first, end = self._edges[min(start, last)], self._edges[min(stop, last)]
        return np.arange(first, end) if self._order is None else self._order[first:end]


def _counting_sort(valid_frame_indices: IntArray, edges: IntArray) -> IntArray:
    """A stable `argsort` in a third of its memory. `edges` are where each frame's rows begin."""
    order, filled = np.empty(len(valid_frame_indices), np.int32), edges[:-1].copy()
    size = max(_ROWS_AT_ONCE, len(filled))
    for first in range(0, len(valid_frame_indices), size):
        # Small integers get a radix sort.
        part = valid_frame_indices[first : first + size].astype(np.min_scalar_type(len(filled)))
        counts = np.bincount(part, minlength=len(filled))
        filled += counts
        targets = concatenated_ranges(filled - counts, filled)
        order[targets] = first + np.argsort(part, kind="stable")
    return order


class SpotsByFrame:
    """Spot positions (px), looked up by valid frame index."""

    def __init__(self, valid_frame_indices: IntArray, x: FloatArray, y: FloatArray) -> None:
        self._schedule, self._x, self._y = RowsByFrame(valid_frame_indices), x, y

    def within(self, frames: range) -> tuple[FloatArray, IntArray]:
        """The (n, 3) spots of some frames, with a width of 1, and their (n_frames + 1,) offsets."""
        rows = self._schedule.rows(frames.start, frames.stop)
        spots = np.ones((len(rows), 3))
        spots[:, 0], spots[:, 1] = self._x[rows], self._y[rows]
        return spots, self._schedule.offsets(frames.start, frames.stop)
