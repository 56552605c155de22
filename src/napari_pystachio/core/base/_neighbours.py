"""Fixed-radius neighbour search among the spots of each frame."""

import numpy as np
import scipy

from ._arrays import FloatArray, IntArray

# px between frames along the third axis: so far that one tree never pairs two frames.
_FRAME_SPACING = 1e6


class SpotIndex:
    """A k-d tree of spots over (frame, x, y), built once for many searches.

    Parameters
    ----------
    frames : (n_spots,) int
    xy : (n_spots, 2) float
        Positions in px. Spots with a NaN or infinite position are never found.
    """

    def __init__(self, frames: IntArray | FloatArray, xy: FloatArray) -> None:
        self._x = xy[:, 0]
        self._rows = np.flatnonzero(np.isfinite(xy).all(axis=1))
        points = np.column_stack([_FRAME_SPACING * frames, xy])[self._rows]
        self._tree = scipy.spatial.KDTree(points, balanced_tree=False)

    def pairs(self, radius: float) -> IntArray:
        """(2, n_pairs) the rows of the spots within `radius` px of each other in one frame."""
        return self._rows[self._tree.query_pairs(radius, output_type="ndarray").T]

    def near(
        self, frames: IntArray | FloatArray, xy: FloatArray, radius: float
    ) -> tuple[IntArray, IntArray]:
        """Find all pairs of an indexed spot and a query point that are close in the same frame.

        Parameters
        ----------
        frames : (n_queries,) int
        xy : (n_queries, 2) float
            Positions in px.
        radius : float
            The greatest distance, in px.

        Returns
        -------
        indexed, queried : (n_pairs,) int
            The rows of both members, sorted by query and then by the indexed spot's x.
        """
        other, radius = SpotIndex(frames, xy), min(radius, _FRAME_SPACING / 2)
        pairs = self._tree.sparse_distance_matrix(other._tree, radius, output_type="ndarray")
        indexed, queried = self._rows[pairs["i"]], other._rows[pairs["j"]]
        order = np.lexsort((indexed, self._x[indexed], queried))
        return indexed[order], queried[order]
