from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import erf

from napari_pystachio.core.base._movie import as_movie
from napari_pystachio.core.counting.foci._frame_reader import ValidFrameReader
from napari_pystachio.core.counting.foci._least_squares import PixelNoise
from napari_pystachio.core.counting.foci._photometer import Photometer
from napari_pystachio.core.counting.foci._tabulated_psf import tabulate_psf
from napari_pystachio.core.counting.foci._tracing import trace_movie

SIGMA, LEVEL = 1.2, 100.0


def profiles(centres, length, sigma=SIGMA):
    edges = np.arange(length + 1) - 0.5
    return np.diff(erf((edges - np.asarray(centres)[..., None]) / (sigma * 2**0.5))) / 2


def stamps(dx, dy, reach):
    rows, columns = (profiles(each + reach, 2 * reach + 1) for each in (dy, dx))
    return rows[:, :, None] * columns[:, None]


def _photometer(**keys):
    """For photon counts on a background of LEVEL, where a focus's dark noise is about 45."""
    noise = PixelNoise(LEVEL, LEVEL, 1.0, LEVEL / 2)
    return Photometer(tabulate_psf(stamps, 8), (SIGMA**2 + 1 / 12) ** 0.5, noise, skew=1.0, **keys)


def _film(paths, light, *, side=96, background=LEVEL, sigma=SIGMA, seen=400, seed=0):
    """`light` is (frame, focus) and `paths` (frame, focus, xy). Brighter than `seen` is tracked."""
    rng, light = np.random.default_rng(seed), np.asarray(light, float)
    paths = np.broadcast_to(paths, (*light.shape, 2))
    sigma = np.asarray(sigma)[..., None]
    columns, rows = (profiles(paths[..., axis], side, sigma) for axis in (0, 1))
    movie = rng.poisson((rows * light[..., None]).transpose(0, 2, 1) @ columns + background)
    focus, frame = np.nonzero(seen < light.T)
    x, y = rng.normal(paths[frame, focus], 0.1).T
    tracks = pd.DataFrame({"trajectory": focus, "frame": frame, "x": x, "y": y})
    tracks = tracks.assign(precision_x=10.0, precision_y=10.0, saturated=0)
    return SimpleNamespace(movie=movie.astype(np.float32), tracks=tracks, paths=paths, light=light)


def _trace(
    film, tracks=None, photometer=None, frames=None, threads=1, mask=None, first_free_id=1000
):
    tracks = film.tracks if tracks is None else tracks
    tracks = tracks.sort_values(["trajectory", "frame"], ignore_index=True)
    frames = np.arange(len(film.movie)) if frames is None else frames
    reader = ValidFrameReader(as_movie(film.movie), frames, threads)
    return trace_movie(
        reader, photometer or _photometer(), tracks, None, mask, first_free_id, pixel_nm=100
    )


@pytest.fixture(scope="session")
def photometer():
    return _photometer


@pytest.fixture(scope="session")
def film():
    return _film


@pytest.fixture(scope="session")
def trace():
    return _trace
