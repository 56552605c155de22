"""Spots of two channels that are near each other in one frame."""

import numpy as np

from .._compiled import kernel
from .._result import Array


class SpotIndex:
    """One channel's spots, sorted once for many searches."""

    def __init__(self, frames: Array, xy: Array) -> None:
        self._order = np.lexsort((xy[:, 0], frames))
        self._frames = np.array(frames[self._order], np.int64)
        self._xy = np.array(xy[self._order], np.float64, order="C")

    def near(self, frames: Array, xy: Array, radius: float) -> tuple[Array, Array]:
        """Rows (of the index, of the arguments) of all pairs within `radius` in the same frame."""
        frames, xy = np.array(frames, np.int64), np.array(xy, np.float64, order="C")
        room = 2 * len(frames)
        while True:
            found = np.empty((2, room), np.int64)
            count = _search(self._frames, self._xy, frames, xy, float(radius), found)
            if count <= room:
                return self._order[found[0, :count]], found[1, :count]
            room = count


@kernel
def _search(
    own_frames: Array, own_xy: Array, frames: Array, xy: Array, radius: float, found: Array
) -> int:
    """Count the pairs, and write as many as fit into `found`."""
    count = 0
    for row in range(len(frames)):
        frame, x, y = frames[row], xy[row, 0], xy[row, 1]
        low, high = 0, len(own_frames)
        while low < high:
            middle = (low + high) // 2
            if own_frames[middle] < frame or (
                own_frames[middle] == frame and own_xy[middle, 0] < x - radius
            ):
                low = middle + 1
            else:
                high = middle
        for own in range(low, len(own_frames)):
            if own_frames[own] != frame or not own_xy[own, 0] <= x + radius:
                break
            if (own_xy[own, 0] - x) ** 2 + (own_xy[own, 1] - y) ** 2 <= radius**2:
                if count < found.shape[1]:
                    found[0, count], found[1, count] = own, row
                count += 1
    return count
