import numpy as np
import pytest
from scipy import ndimage
from scipy.special import erf

from napari_pystachio import core
from napari_pystachio.core.base._movie import as_movie, read_counts
from napari_pystachio.core.imaging._bad_pixels import interpolation_taps
from napari_pystachio.core.imaging._camera import learn_camera
from napari_pystachio.core.imaging._frame_status import FrameStatus
from napari_pystachio.core.imaging._noise import pixel_noise
from napari_pystachio.core.imaging._noise_correlation import measure_noise_correlation
from napari_pystachio.core.imaging._source import Source

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")

SIDE, NOISE = 80, 10.0
SETTINGS = core.Settings(pixel_size=0.12, frame_time=0.005, I_single=3000)


def spots(sigma=1.3, light=3000, seed=0):
    """Nine still molecules on a grid, so that they share rows and columns."""
    places = 16 + 24 * np.indices((3, 3)).reshape(2, -1)
    places = places + np.random.default_rng(seed).uniform(-0.5, 0.5, places.shape)
    y, x = np.diff(erf((np.arange(SIDE + 1) - 0.5 - places[..., None]) / sigma / 2**0.5)) / 2
    return light * y.T @ x


def film(frames=40, seed=0, **shape):
    rng = np.random.default_rng(seed)
    shots = rng.poisson(spots(seed=seed, **shape), (frames, SIDE, SIDE))
    return shots + rng.normal(500, NOISE, shots.shape)


def camera_of(movie, dark=0, **keys):
    source = Source(as_movie(movie), range(len(movie)))
    light = FrameStatus(laser_on_frame=dark, dark_frames=[0, dark])
    return learn_camera(source, light, core.Settings(**keys).detection)


@pytest.mark.parametrize("sigma", [0.6, 1.3, 2.5])
@pytest.mark.parametrize("light", [100, 3000, 100_000])
def test_still_molecules_are_not_taken_for_the_camera(sigma, light):
    camera = camera_of(film(100, seed=light, sigma=sigma, light=light))
    assert (camera.valid, camera.pixels) == (None, None)
    assert (camera.frames_averaged, camera.spatial_correlation) == (1, 1)


def test_offsets_of_pixels_rows_and_columns_are_taken_out():
    clean = film()
    offsets = np.zeros((SIDE, SIDE))
    offsets[:, 41] += 200
    offsets[7] -= 40
    offsets[28, 30], offsets[55, 3] = 900, -100
    camera = camera_of(clean + offsets)
    left = camera.corrected(as_movie(clean + offsets))[:] - clean
    assert np.abs(left).max() < 0.6 * NOISE
    assert camera.pixels.hot[28, 30] and camera.pixels.hot[:, 41].mean() > 0.5


def test_dark_frames_give_every_pixel_its_offset():
    rng = np.random.default_rng(1)
    clean = np.concatenate([rng.normal(500, NOISE, (60, SIDE, SIDE)), film()])
    offsets = rng.normal(0, 5, (SIDE, SIDE))
    assert np.std(camera_of(clean + offsets, dark=60).pixels.offset - offsets) < 1.7


def test_noisy_and_stuck_pixels_are_replaced():
    clean = film(80)
    movie = clean.copy()
    movie[:, 17, 17] += np.random.default_rng(2).choice([-150, 0, 0, 150], len(movie))
    movie[:, 50, 28] = 4095
    movie[:, :, 70] = 0
    camera = camera_of(movie)
    assert np.array_equal(camera.pixels.unusable, (movie != clean).any(axis=0))
    assert camera.extra_variance[17, 17] == pytest.approx(150**2 / 2, rel=0.3)
    assert np.abs((camera.corrected(as_movie(movie))[:] - clean).mean(axis=0)).max() < 2 * NOISE


def test_a_cosmic_ray_makes_no_bad_pixel():
    movie = film()
    movie[11, 30, 30] += 20_000
    assert camera_of(movie).pixels is None


def test_interpolation_is_exact_for_a_cubic():
    y, x = np.indices((9, 9))
    image, bad = (x**3 - 2 * y**2 + x * y).astype(float), (x == 4) | ((x == 6) & (y == 4))
    bad[:, 4] &= np.arange(9) != 4
    taps, weights = interpolation_taps(bad)
    np.testing.assert_allclose((weights * image.take(taps)).sum(axis=1), image[bad], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("fill", [0, 500, 65535, np.nan, "nearest"])
def test_a_border_that_drift_correction_widens_changes_no_result(fill):
    clean = film(30).round()
    movie = clean.copy()
    for index, frame in enumerate(movie):
        top, right = index // 6, SIDE - 1 - index // 10
        frame[:top] = frame[top] if fill == "nearest" else fill
        frame[:, right:] = frame[:, right - 1 : right] if fill == "nearest" else fill
    expected = np.zeros((SIDE, SIDE), bool)
    expected[5:, : SIDE - 4] = True
    np.testing.assert_array_equal(camera_of(movie).valid, expected)
    found, right = (core.analyse(each, SETTINGS).results for each in (movie, clean))
    assert found["n_trajectories"] == right["n_trajectories"] == 9
    assert found["n_spots"] == pytest.approx(270, abs=3)
    assert found["mean_stoichiometry"] == pytest.approx(right["mean_stoichiometry"], rel=0.01)


def test_the_corners_of_a_turned_movie_are_a_border():
    movie = ndimage.rotate(film(10), 12, (1, 2), reshape=False, order=0)
    valid = camera_of(movie).valid
    assert movie[0][valid].all()
    assert valid.sum() > 0.9 * np.count_nonzero(movie[0])


@pytest.mark.parametrize(
    "movie",
    [
        np.tile(spots().round(), (10, 1, 1)),
        np.maximum(film(10) - 505, 0).round(),
        np.random.default_rng(0).poisson(spots() + 0.02, (10, SIDE, SIDE)),
    ],
    ids=["no noise", "clipped at zero", "counted photons"],
)
def test_plain_areas_that_are_data_are_no_border(movie):
    assert camera_of(movie).valid is None


def test_a_movie_of_nan_is_refused():
    movie = film(10)
    movie[:, 2:] = np.nan
    with pytest.raises(core.InputError, match="Hardly any pixel"):
        core.detect(movie)


@pytest.mark.parametrize("stored", [np.int16, np.float32])
@pytest.mark.parametrize("light", [400_000, 650_000])
def test_counts_that_wrapped_are_restored(stored, light):
    counts = film(3, light=light).astype(np.uint16)
    wrapped = counts.view(np.int16).astype(stored)
    assert wrapped.min() < 0
    np.testing.assert_array_equal(read_counts(as_movie(wrapped), range(3)), counts)


@pytest.mark.parametrize("level", [500, 32_768])
def test_truly_negative_counts_stay(level):
    counts = (film(3, light=350_000) - level).clip(max=32_767).astype(np.int16)
    np.testing.assert_array_equal(read_counts(as_movie(counts), range(3)), counts)


@pytest.mark.parametrize(("side", "frames"), [(2, 1), (3, 1), (1, 2), (1, 5), (3, 3)])
def test_means_in_space_and_time_are_measured(side, frames):
    movie = ndimage.uniform_filter(film(light=0), (frames, side, side))
    camera = camera_of(movie)
    seen = pixel_noise(movie[5:-5])[:, 2:-2, 2:-2].var()
    assert seen * camera.hidden_variance == pytest.approx(NOISE**2 / frames, rel=0.2)
    assert camera.spatial_correlation == pytest.approx(side**2, rel=0.15)
    assert camera.frames_averaged == frames


def test_smoothing_is_measured_where_the_finest_noise_is_rounding():
    noise = np.random.default_rng(0).normal(0, 3, (40, SIDE, SIDE))
    movie = np.rint(100 + ndimage.gaussian_filter(noise, (0, 1, 1))).astype(np.uint8)
    seen = pixel_noise(movie.astype(float))[:, 2:-2, 2:-2].var()
    # Smoothing leaves the variance of a sum over many pixels as it was.
    assert seen * camera_of(movie).hidden_variance == pytest.approx(3**2, rel=0.25)


def test_faint_raw_noise_and_sparse_photons_are_not_taken_for_smoothing():
    rng = np.random.default_rng(0)
    faint = np.rint(rng.normal(100, 0.3, (40, SIDE, SIDE)))
    patches = ndimage.gaussian_filter(rng.normal(size=faint.shape), (0, 2, 2)) > 0.2
    for movie in faint, rng.poisson(patches):
        assert measure_noise_correlation(as_movie(movie), np.arange(len(movie)), None) == (1, 1, 1)


def test_bright_molecules_that_move_are_not_taken_for_smoothing(data):
    keys = {"frame_size": 96, "num_spots": 16, "num_frames": 12, "I_single": 100_000, "seed": 0}
    for movie in (
        core.simulate(core.Settings(**keys)).movie,
        core.open_movie(data / "pmhc/pmhc.tif"),
    ):
        assert camera_of(movie).hidden_variance == 1


def test_processing_is_warned_of():
    warnings = core.analyse(ndimage.uniform_filter(film(), 3), SETTINGS).notes
    assert {"smoothed_movie", "averaged_in_time"} <= {
        note.code for note in warnings if note.warning
    }


def crowded_narrow_molecules(frames=200, count=500, sigma=0.55):
    """Molecules that bleach or arrive among neighbours, on a background that fades."""
    rng = np.random.default_rng(5)
    places = rng.uniform(0, SIDE - 1, (2, count))
    y, x = np.diff(erf((np.arange(SIDE + 1) - 0.5 - places[..., None]) / sigma / 2**0.5)) / 2
    start = np.where(rng.random(count) < 0.2, rng.uniform(0, frames, count), 0)
    stop, flux = start + rng.exponential(frames / 3, count), rng.lognormal(4.5, 0.4, count)
    light = [
        (y.T * flux * (start <= k) * (k < stop)) @ x + 8 + 10 * np.exp(-k / 40)
        for k in range(frames)
    ]
    return rng.gamma(rng.poisson(light), 20) + rng.normal(500, NOISE, (frames, SIDE, SIDE))


def test_narrow_molecules_that_bleach_are_no_defects_but_a_hot_pixel_among_them_is():
    movie = crowded_narrow_molecules()
    movie[:, 40, 40] += 3000
    pixels = camera_of(movie).pixels
    assert np.argwhere(pixels.hot | pixels.unusable).tolist() == [[40, 40]]
    assert np.mean(pixels.extra_variance > 0) < 0.01


def test_a_pixel_that_is_normal_in_the_dark_is_not_hot():
    movie = np.concatenate([np.random.default_rng(1).normal(500, NOISE, (6, SIDE, SIDE)), film()])
    movie[:, 28, 30] += 300
    movie[6:, 52, 30] += 300
    assert np.argwhere(camera_of(movie, dark=6).pixels.hot).tolist() == [[28, 30]]


def test_clipped_still_foci_are_marked_as_saturated_and_not_corrected():
    movie = film(40, light=120_000).clip(max=4095).round()
    movie[:, 28, 30] += 900  # so that the movie is corrected at all
    found = core.analyse(movie.astype(np.uint16), SETTINGS)
    assert found.results["n_bad_pixels"] == 1
    assert found.tables["spots"]["saturated"].mean() > 0.95


def test_the_correction_can_be_turned_off():
    movie = film()
    movie[:, 28, 30] += 900
    assert camera_of(movie).pixels.hot[28, 30]
    assert camera_of(movie, correct_pixels=False).pixels is None


def test_real_crowded_molecules_are_no_defects(data):
    pixels = camera_of(core.open_movie(data / "egfp/egfp.tif")).pixels
    assert pixels is None or np.sum(pixels.hot | pixels.unusable) <= 10
