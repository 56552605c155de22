"""Fields so crowded that a focus has dozens of others in its square."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from napari_pystachio import core
from napari_pystachio.core.base._movie import as_movie
from napari_pystachio.core.counting.foci._field_psf import refit_psf, without_static_noise
from napari_pystachio.core.counting.foci._frame_reader import ValidFrameReader
from napari_pystachio.core.counting.foci._least_squares import FLUX, SCORES
from napari_pystachio.core.counting.foci._mean_images import MeanImage
from napari_pystachio.core.counting.foci._photometer import independent_spots
from napari_pystachio.core.counting.foci._recovery import RestingField, check_photometry

SIDE, FLUX_OF_ONE = 80, 1500
WANDERING_FIELD = {
    "frame_size": 192,
    "num_frames": 150,
    "num_spots": 220,
    "max_spot_molecules": 5,
    "p_bleach_per_frame": 0.02,
    "diffusion_coeff": 0.05,
}


def crowded_film(film, seed):
    """180 molecules, half of which have another within two PSF widths."""
    rng = np.random.default_rng(seed)
    places, lives = rng.uniform(0, SIDE - 1, (180, 2)), rng.exponential(35, 180)
    return film(places, FLUX_OF_ONE * (lives > np.arange(128)[:, None]), side=SIDE)


@pytest.fixture(scope="module")
def crowded(film):
    return crowded_film(film, 0)


@pytest.mark.slow
def test_few_foci_of_crowded_fields_hold_several_molecules(film, trace):
    shares = []
    for seed in range(6):
        field = crowded_film(film, seed)
        foci = trace(field, field.tracks.query("frame > 50")).table
        distance, nearest = KDTree(foci[["x", "y"]]).query(field.paths[0])
        shares.append(np.mean(np.bincount(nearest[distance < 1.5], minlength=len(foci)) > 1))
    assert np.mean(shares) < 0.15


@pytest.mark.slow
def test_a_crowded_field_is_found_from_its_survivors(crowded, trace):
    foci = trace(crowded, crowded.tracks.query("frame > 50"))
    distance, nearest = KDTree(foci.table[["x", "y"]]).query(crowded.paths[0])
    assert np.mean(distance < 1.5) > 0.95
    held = np.bincount(nearest[distance < 1.5], minlength=len(foci.table))
    assert np.mean(held == 0) < 0.02
    assert np.mean(held > 1) < 0.2  # 0.10 ± 0.03 over random fields
    first = foci.traces.intensity[foci.traces.offsets[:-1]]
    assert np.median(first[held == 1]) == pytest.approx(FLUX_OF_ONE, rel=0.03)
    assert np.mean(np.rint(first / FLUX_OF_ONE) == held) > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")
@pytest.mark.parametrize(
    "keys",
    [{"preset": "bacteria"}, WANDERING_FIELD],
    ids=["pairs in cells", "a field"],
)
def test_slow_foci_that_meet_keep_their_isingle(keys):
    made = core.simulate(core.Settings(**keys, I_single=10_000, seed=1))
    found = core.analyse(made.movie, core.Settings(experiment="subunits"), mask=made.mask)
    assert found.results["isingle"] == pytest.approx(10_000, rel=0.03)
    assert not found.flags.get("isingle")


def test_passes_converge_to_the_joint_fit_of_all_foci(photometer):
    grid = np.random.default_rng(0).permutation(3.4 * np.indices((12, 12)).reshape(2, -1).T)[:70]
    spots, plain = np.insert(grid + 1, 2, 1, axis=1), photometer()
    fluxes = np.random.default_rng(0).uniform(500, 1500, len(spots))
    image = 100 + plain.psf.render((40, 40), spots, fluxes)
    found = plain.fit(image, spots)[:, FLUX]
    assert np.min(found / fluxes) < 0.9  # the far neighbours have entered the background
    targets = independent_spots(spots)._replace(slots=np.arange(70), estimates=found.copy())
    fitted = np.full((70, SCORES.start), np.nan)
    for _ in range(20):
        plain.fit_images(image[None], np.array([0, 70]), targets, fitted)
    assert fitted[:, FLUX] == pytest.approx(fluxes, rel=0.02)


def test_the_wings_of_the_psf_are_learnt_from_the_field(film, crowded, photometer):
    places = crowded.paths[0]
    light, sigma = np.repeat([[4000, 1000]], 180, axis=1), np.repeat([1.2, 3.0], 180)
    image = film(np.tile(places, (2, 1)), light, side=SIDE, sigma=sigma).movie[0]
    images = [(image, 1, np.insert(places, 2, 1, axis=1), np.full(180, 4500.0))]
    refitted = refit_psf(photometer(), images, 1.0)
    alone = film([[8, 8]] * 2, [[0.8e9, 0.2e9]], side=17, sigma=[1.2, 3.0]).movie[0] / 1e9
    drawn = refitted.psf.render((17, 17), np.array([[8.0, 8, 1]]), np.ones(1))
    assert np.abs(drawn - alone).sum() < 0.05  # the Gaussian alone is 0.24 off


def test_still_molecules_are_not_noise(crowded, photometer):
    reader = ValidFrameReader(as_movie(crowded.movie), np.arange(128))
    assert without_static_noise(photometer(excess=3.0), reader).excess < 1.2


@pytest.mark.parametrize(("hidden", "passes"), [(0, True), (900, False)])
def test_added_molecules_show_a_background_of_unfound_ones(film, photometer, hidden, passes):
    places = np.random.default_rng(1).uniform(0, 127, (40 + hidden, 2))
    light = np.tile(np.r_[np.full(40, 600), np.full(hidden, 300)], (16, 1))
    mean = MeanImage(film(places, light, side=128).movie.mean(axis=0), 16, np.zeros((0, 4)), [0, 0])
    field = RestingField(mean, np.insert(places[:40], 2, 1, axis=1), photometer())
    single, typical = check_photometry(field, 200, np.full(40, 3.0), None)
    assert single.passed == passes
    assert not passes or abs(single.statistic) + abs(typical.statistic) < 0.06


@pytest.mark.slow
def test_added_foci_show_merging(film, photometer):
    places = np.random.default_rng(1).uniform(0, SIDE - 1, (450, 2))
    image = film(places, np.full((16, 450), 3000), side=SIDE).movie.mean(axis=0)
    mean = MeanImage(image, 16, np.zeros((0, 4)), [0, 0])
    field = RestingField(mean, np.insert(places, 2, 1, axis=1), photometer())
    assert not check_photometry(field, 1000, np.full(450, 3.0), None)[1].passed


def test_a_faint_field_is_found_though_its_few_trajectories_seem_to_move(film, trace):
    places = 10 + 12.0 * np.indices((7, 7)).reshape(2, -1).T
    faint = film(places, np.full((40, 49), 110), seen=100)
    tracks = faint.tracks.query("trajectory < 3 and frame < 4")
    foci = trace(faint, tracks.assign(x=tracks["x"] + 1.2 * (tracks["frame"] - 1.5)))
    assert foci.table["motion"].eq("still").sum() >= 47
