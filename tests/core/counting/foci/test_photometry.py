from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import map_coordinates, uniform_filter

from napari_pystachio.core.base._movie import Movie, as_movie
from napari_pystachio.core.counting.foci._drift import random_walk_log_likelihoods, rts_smooth
from napari_pystachio.core.counting.foci._frame_reader import ValidFrameReader
from napari_pystachio.core.counting.foci._least_squares import (
    FLUX,
    INFORMATION,
    SCORES,
    VARIANCE,
    PixelNoise,
)
from napari_pystachio.core.counting.foci._psf_photometry import measure
from napari_pystachio.core.counting.foci._tabulated_psf import OVERSAMPLING, TabulatedPsf
from napari_pystachio.core.counting.foci._traces import traces_along_paths, traces_from_tracks
from napari_pystachio.core.imaging import box_mean
from napari_pystachio.core.imaging._aperture_photometry import INTENSITY, measure_apertures


def measured(film, photometer, widths=None):
    reader = ValidFrameReader(as_movie(film.movie), np.arange(len(film.movie)))
    traces = measure(
        reader, photometer, traces_along_paths(film.paths, np.arange(film.light.shape[1])), widths
    ).traces
    return (each.reshape(film.light.T.shape).T for each in (traces.intensity, traces.variance))


@pytest.mark.parametrize("shape", [(30, 41), (3, 5)])
def test_spots_are_drawn_as_by_bilinear_interpolation_in_the_table(shape):
    v, u = np.mgrid[-64:65, -64:65] / OVERSAMPLING
    radius = np.hypot(u + v / 2, v)  # a slanted PSF with rings needs many products
    psf = TabulatedPsf((np.exp(-(radius**2) / 6) * np.cos(radius) ** 2).astype(np.float32))
    assert psf.profiles.shape[1] > 1
    rng, (y, x) = np.random.default_rng(0), np.indices(shape)
    for spot in rng.uniform([-6, -6, 0.6], [shape[1] + 5, shape[0] + 5, 1], (30, 3)):
        at = np.array([y - spot[1], x - spot[0]]) * OVERSAMPLING / spot[2] + 64
        expected = map_coordinates(psf.table, at, order=1) / spot[2] ** 2
        assert np.abs(psf.render(shape, spot[None], np.ones(1)) - expected).max() < 1e-3
    assert not psf.render(shape, np.array([[2, 2, 1], [np.nan, 2, 1]]), [np.nan, 1]).any()


@pytest.mark.parametrize("shape", [(30, 41), (2, 5)])
@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_the_box_filter_agrees_with_scipy(shape, mode):
    image = np.random.default_rng(0).random(shape, np.float32)
    filtered = box_mean(image, 15, reflected=mode == "reflect")
    assert filtered == pytest.approx(uniform_filter(image, 15, mode=mode), abs=1e-5)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_foci_that_meet_each_read_the_light_of_all(film, photometer, count):
    """They close in from 12 px to 0.1 px, beside a focus that is too far to be fitted with them."""
    angles, radius = 2 * np.pi * np.arange(count) / count, np.linspace(12, -30, 64).clip(0.1)
    paths = 40 + radius[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    paths = np.concatenate([paths, np.broadcast_to([45, 46], (64, 1, 2))], axis=1)
    intensity, _ = measured(film(paths, np.full((64, count + 1), 3000)), photometer())
    np.testing.assert_allclose(intensity[22:, :count], count * 3000, rtol=0.08)
    assert intensity[22:, count].mean() == pytest.approx(3000, rel=0.02)


def test_frames_far_from_any_sample_are_not_read(photometer):
    read = []

    def frames(start, stop):
        read.extend(range(start, stop))
        return np.full((stop - start, 20, 20), 100.0)

    reader = ValidFrameReader(Movie(frames, (200, 20, 20), np.dtype(float)), np.arange(200))
    tracks = pd.DataFrame({"trajectory": [0, 1], "frame": [3, 199], "x": 9.0, "y": 9.0})
    intensity = measure(reader, photometer(), traces_from_tracks(tracks)).traces.intensity
    assert intensity == pytest.approx([0, 0], abs=1e-3)
    assert read == [*range(32), *range(192, 200)]


def test_fit_agrees_with_least_squares(photometer):
    rng = np.random.default_rng(0)
    frame, cell_background = rng.normal(100, 10, (2, 30, 30)).astype(np.float32)
    extra_variance = np.zeros_like(frame)
    extra_variance[14, 4], extra_variance[13, 3] = np.inf, 300
    white = replace(
        photometer(),
        noise=PixelNoise(100.0, 100.0, 0.0, 100.0),
        cell_background=cell_background,
        extra_variance=extra_variance,
    )
    spots = np.array([[6.0, 11.2, 1], [3.3, 14.4, 1], [8.1, 17.0, 1.3]])
    shapes = [white.psf.render(frame.shape, spot[None], np.ones(1)) for spot in spots]
    root = (100 + extra_variance[6:23, :12].ravel()) ** -0.5
    columns = np.array([*shapes, cell_background, np.ones_like(frame), frame], float)
    *design, data = columns[:, 6:23, :12].reshape(6, -1) * root
    design = np.transpose(design)
    fitted = white.fit(frame, spots)[1]
    assert fitted[FLUX] == pytest.approx(np.linalg.lstsq(design, data)[0][1], abs=0.1)
    assert fitted[VARIANCE] == pytest.approx(np.linalg.inv(design.T @ design)[1, 1], rel=1e-3)


def test_slopes_point_to_the_true_place_and_width(photometer, film):
    image = film([[20.3, 19.9]], [[1e7]], side=40, sigma=1.26).movie[0]
    fitted = photometer().fit(image, np.array([[20.2, 20.0, 1]]), with_scores=True)[0]
    change = fitted[SCORES] / fitted[INFORMATION] / fitted[FLUX]
    assert change == pytest.approx([0.1, -0.1, 0.05, 0, 0], abs=0.012)


def test_a_dark_focus_beside_a_bright_one_reads_zero_with_the_stated_noise(photometer, film):
    pair = film([[20.0, 20.0], [22.6, 21.0]], np.tile([0, 5000], (1500, 1)), side=40)
    intensity, variance = measured(pair, photometer())
    assert abs(intensity[:, 0].mean()) < 3 * intensity[:, 0].std() / 1500**0.5
    assert intensity[:, 0].std() == pytest.approx(variance[:, 0].mean() ** 0.5, rel=0.12)
    assert intensity[:, 1].mean() == pytest.approx(5000, rel=0.005)


def test_noise_is_near_the_bound(photometer, film):
    lone = film([[20.0, 20.0]], np.full((1500, 1), 5000), side=40)
    shape = photometer().psf.render((40, 40), np.array([[20.0, 20, 1]]), np.ones(1))
    bound = np.sum(shape**2 / (100 + 5000 * shape)) ** -0.5  # with the background known
    assert next(measured(lone, photometer())).std() < 1.08 * bound


def test_the_scale_is_the_apertures_though_the_psf_has_unknown_wings(photometer, film):
    places, light = np.tile([[20.2, 19.7]], (2, 1)), np.tile([2400, 600], (200, 1))
    winged = film(places, light, side=40, sigma=[1.2, 3.0])
    winged.paths, winged.light = winged.paths[:, :1], light[:, :1]
    read = [measure_apertures(f, *places[:1].T.copy(), 5, 8)[0, INTENSITY] for f in winged.movie]
    assert next(measured(winged, photometer())).mean() == pytest.approx(np.mean(read), rel=0.005)


def test_a_drifting_focal_plane_does_not_dim_the_foci(photometer, film):
    places = 12 + 18.0 * np.indices((3, 3)).reshape(2, -1).T
    blurring = film(places, np.full((60, 9), 3000), side=60, sigma=np.linspace([1.2], [1.55], 60))
    intensity, _ = measured(blurring, photometer())
    assert intensity.reshape(4, -1).mean(axis=1) == pytest.approx(3000, rel=0.025)


def test_a_wide_focus_of_unknown_shape_keeps_the_aperture(photometer, film):
    places = [[12.0, 12], [12, 36], [36, 12], [36, 36]]
    four = film(places, np.full((30, 4), 5000), side=48, sigma=[1.2, 1.2, 1.2, 1.7])
    intensity, _ = measured(four, photometer(), np.full(4, np.nan))
    assert intensity.mean(axis=0) == pytest.approx([5000, 5000, 5000, 4900], rel=0.02)


def test_a_wide_focus_with_a_bump_keeps_all_its_light(film, trace):
    both = film([[24.0, 24], [26, 25]], np.tile([30_000, 1200], (20, 1)), side=48, sigma=[2.6, 1.2])
    foci = trace(both, both.tracks.query("trajectory == 0"))
    read = measure_apertures(both.movie.mean(axis=0), *np.full((2, 1), 24.0), 5, 8)[0, INTENSITY]
    assert foci.traces.intensity.mean() == pytest.approx(read, rel=0.03)


def test_walks_agree_with_a_gaussian_process():
    rng = np.random.default_rng(0)
    times, rates = np.array([0, 1, 2.5, 5.5, 9.5, 13.5]), np.array([0.01, 0.05])
    seen, variance = rng.normal(0, 0.2, (6, 1, 2)), rng.uniform(0.02, 0.1, (6, 1))
    variance[3] = np.inf
    lit, exact = np.isfinite(variance[:, 0]), []
    for rate in rates:
        prior = 1e4 + rate * np.minimum.outer(times, times)
        total = prior[np.ix_(lit, lit)] + np.diag(variance[lit, 0])
        solved = np.linalg.solve(total, seen[lit, 0])
        exact.append(-np.linalg.slogdet(total)[1] - np.sum(seen[lit, 0] * solved) / 2)
    assert random_walk_log_likelihoods(seen, variance, times, rates)[0] == pytest.approx(
        exact, abs=1e-3
    )
    path = rts_smooth(seen, variance, times, rates[1:])[:, 0]
    assert path == pytest.approx(prior[:, lit] @ solved, abs=1e-4)
