"""The nearest spot in the same frame, by a sweep along one axis.

Unlike a search for all spots within a radius, it stays quick where spots are very dense, as in a
table of relative positions.
"""

import numpy as np

from ..base import FloatArray, IntArray
from ..native import kernel


class NearestSpots:
    """Spots that are sorted for many searches.

    Parameters
    ----------
    frames : (n_spots,) int
    xy : (n_spots, 2) float
        In any unit. A spot with no finite position is never found.
    reach : float
        The greatest distance that is searched, in that unit.
    """

    def __init__(self, frames: IntArray, xy: FloatArray, reach: float) -> None:
        rows = np.flatnonzero(np.isfinite(xy[:, 0] + xy[:, 1]))
        extents = [np.ptp(column[rows]) if len(rows) else 0.0 for column in xy.T]
        # The frames are laid end to end along the longer axis, too far apart to be confused.
        self._axis, self._pitch = int(np.argmax(extents)), max(extents) + 3 * reach
        self._first_frame, self._reach = frames.min() if len(frames) else 0, float(reach)
        self._low = xy[rows, self._axis].min() - reach if len(rows) else 0.0
        along, across = self._unrolled(frames, xy)
        self._rows = rows[np.argsort(along[rows])]
        self._along, self._across = along[self._rows], across[self._rows]

    def nearest(
        self, frames: IntArray, xy: FloatArray, own_rows: IntArray | None = None
    ) -> tuple[IntArray, FloatArray]:
        """Find the nearest spot to each of n points, other than that in its (n,) `own_rows`.

        Returns
        -------
        rows : (n,) int
            -1 where none is within reach.
        distances : (n,) float
            Infinite there.
        """
        along, across = self._unrolled(frames, xy)
        rows = np.full(len(along), -1) if own_rows is None else np.array(own_rows, np.int64)
        squares = np.full(len(along), self._reach**2)
        spots = self._along, self._across, self._rows
        _sweep(*spots, along, across, np.argsort(along), rows, squares)
        return rows, np.where(rows < 0, np.inf, np.sqrt(squares))

    def _unrolled(self, frames: IntArray, xy: FloatArray) -> tuple[FloatArray, FloatArray]:
        along = np.asarray(xy[:, self._axis], float) - self._low
        along[(along < 0) | (along > self._pitch - self._reach)] = np.nan
        along += (frames - self._first_frame) * self._pitch
        return along, np.array(xy[:, 1 - self._axis], float)


@kernel
def _sweep(
    spot_along: FloatArray,
    spot_across: FloatArray,
    spot_rows: IntArray,
    along: FloatArray,
    across: FloatArray,
    order: IntArray,
    rows: IntArray,
    squares: FloatArray,
) -> None:
    """Replace each point's own row with that of the nearest spot, and lower its `squares`."""
    middle = 0
    for point in order:
        while middle < len(spot_rows) and spot_along[middle] < along[point]:
            middle += 1
        own, nearest, least = rows[point], -1, squares[point]
        for direction in range(-1, 2, 2):
            spot = middle - (direction < 0)
            while 0 <= spot < len(spot_rows) and (spot_along[spot] - along[point]) ** 2 < least:
                square = (spot_along[spot] - along[point]) ** 2
                square += (spot_across[spot] - across[point]) ** 2
                if square < least and spot_rows[spot] != own:
                    nearest, least = spot_rows[spot], square
                spot += direction
        rows[point], squares[point] = nearest, least
