import numpy as np
import pytest

from napari_pystachio.core.base._movie import as_movie
from napari_pystachio.core.imaging._frame_status import classify_frames
from napari_pystachio.core.imaging._source import Source


def movie_with(light, seed=0, background=40.0):
    """Five spots on a glow, all as bright as `light` says for each frame."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((48, 48))
    scene = background + sum(
        900 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 3.5) for a, b in rng.uniform(5, 43, (5, 2))
    )
    return rng.normal(100, 8, (len(light), 48, 48)) + rng.poisson(np.multiply.outer(light, scene))


def laser_on(movie, frames=None, given=None):
    frames = frames or range(len(movie))
    return classify_frames.function(Source(as_movie(movie), frames, given_laser_on=given))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dark", [0, 1, 2, 7, 90])
@pytest.mark.parametrize("partial", [[], [0.5], [0.2, 0.8]])
def test_finds_the_first_fully_lit_frame(dark, partial, seed):
    light = [*[0] * dark, *(partial if dark else []), *0.97 ** np.arange(30)]
    values = laser_on(movie_with(light, seed)).values
    assert values["laser_on_frame"] == len(light) - 30
    assert values["dark_frames"] == [0, dark]


def test_a_first_frame_that_is_partly_lit_is_skipped():
    assert laser_on(movie_with([0.5, *[1] * 20])).values["laser_on_frame"] == 1


@pytest.mark.parametrize("light", [[1], [1, 1], [1] * 3, [0] * 40, np.linspace(1, 2, 60)])
def test_no_step_means_the_first_frame(light):
    for seed in range(10):
        assert laser_on(movie_with(light, seed)).values["laser_on_frame"] == 0


def test_frames_that_show_spots_are_never_called_dark():
    result = laser_on(movie_with([*[0.5] * 10, *[1] * 10]))
    assert result.values["laser_on_frame"] == 0
    assert "laser_on_frame=10" in result.notes[0].text


def test_looks_before_the_chosen_frames_and_obeys_the_user():
    movie = movie_with([*[0] * 6, *[1] * 30])
    assert laser_on(movie, range(20, 36)).values["laser_on_frame"] == 6
    assert laser_on(movie, given=4).values == {"laser_on_frame": 4, "dark_frames": [0, 4]}


def test_the_result_ignores_gain_and_offset():
    movie = movie_with([*[0] * 6, 0.4, *[1] * 30])
    assert laser_on(movie * 1e-3 - 7).values == laser_on(movie).values


@pytest.mark.parametrize("seed", range(5))
def test_one_dim_spot_in_a_large_dark_field(seed):
    movie = np.random.default_rng(seed).normal(500, 120, (30, 200, 200))
    y, x = np.indices((200, 200))
    movie[4:] += 1500 * np.exp(-((x - 50 - seed) ** 2 + (y - 90) ** 2) / 3.5)
    assert laser_on(movie).values["laser_on_frame"] == 4
