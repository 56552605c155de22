"""The time axis of linking and of dwell times.

Gaps are counted in valid frames (those that hold data), and time in camera ticks, so dark, blank
or repeated frames do not end a trajectory.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..base import BoolArray, FloatArray, IntArray
from ..imaging import CorrectedMovie, FrameStatus


@dataclass(frozen=True, eq=False)
class Timeline:
    """The valid frames of a movie, and their times. There is always at least one.

    Attributes
    ----------
    frames : (n_valid,) int
        Frame numbers in the file, sorted. A position in this array is a valid frame index.
    ticks : (n_valid,) int
        The time of each since the first, in camera frame intervals.
    """

    frames: IntArray
    ticks: IntArray

    @classmethod
    def covering(cls, frames: IntArray, frame_status: FrameStatus | None = None) -> "Timeline":
        """Build the timeline from the first of these frame numbers to the last."""
        frames = np.asarray(frames, np.int64)
        return cls._of(
            frames,
            np.arange(frames.min(), frames.max() + 1) if len(frames) else frames,
            frame_status,
        )

    @classmethod
    def of_movie(cls, frames: IntArray, corrected: CorrectedMovie) -> "Timeline":
        """Build the timeline of the whole movie, or that covering `frames` if there is no movie."""
        if corrected.movie is None:
            return cls.covering(frames, corrected.frame_status)
        return cls._of(np.asarray(frames, np.int64), corrected.valid_frames, corrected.frame_status)

    @classmethod
    def _of(
        cls, frames: IntArray, others: IntArray, frame_status: FrameStatus | None
    ) -> "Timeline":
        """Join `frames` with the valid `others`. Imported spots make any frame count as valid."""
        every = np.union1d(
            pd.unique(frames), others[frame_status.holds_data(others)] if frame_status else others
        )
        durations = np.maximum(np.diff(frame_status.clock(every) if frame_status else every), 1)
        return cls(every if len(every) else np.arange(1), np.append(0, durations.cumsum()))

    @cached_property
    def interval(self) -> int:
        """The median number of ticks between consecutive valid frames."""
        durations = np.sort(np.diff(self.ticks))
        return int(durations[(len(durations) - 1) // 2]) if len(durations) else 1

    def valid_frame_indices(self, frames: IntArray | FloatArray) -> IntArray:
        """Convert (n,) frame numbers to valid frame indices."""
        return np.searchsorted(self.frames, frames)


def is_excluded_frame(frames: IntArray, frame_status: FrameStatus | None) -> BoolArray:
    """Flag which of the (n,) frame numbers follow laser-on but are dark, blank or repeated."""
    if frame_status is None or not frame_status.frames_left_out:
        return np.zeros(len(frames), bool)
    return ~frame_status.holds_data(frames) & (frames >= (frame_status.laser_on_frame or 0))
