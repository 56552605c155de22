import numpy as np
import pytest
from scipy.spatial.distance import cdist

from napari_pystachio.core.dynamics._nearest_spots import NearestSpots


@pytest.mark.parametrize("field", [(30, 10), (0, 40), (0, 0)])
def test_the_nearest_other_spot_of_the_frame_is_found_within_reach(field):
    rng = np.random.default_rng(0)
    frames, xy = rng.integers(-3, 3, 200), rng.random((200, 2)) * field - 5
    xy[7] = np.nan
    # The spots themselves, and points that may lie far outside their field.
    at, when = np.vstack([xy, rng.uniform(-60, 60, (300, 2))]), np.tile(frames, 3)[:500]
    own = np.append(np.arange(200), np.full(300, -1))
    rows, distances = NearestSpots(frames, xy, 4).nearest(when, at, own)
    every = cdist(at, xy)
    every[~(every < 4) | (when[:, None] != frames) | (own[:, None] == np.arange(200))] = np.inf
    np.testing.assert_allclose(distances, every.min(axis=1))
    np.testing.assert_allclose(every[rows >= 0, rows[rows >= 0]], distances[rows >= 0])
