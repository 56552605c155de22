import numpy as np
import pandas as pd
import pytest
from study_data import pooled_alone

from napari_pystachio import core
from napari_pystachio.core.base._calibration import Calibration
from napari_pystachio.core.dynamics._diffusion import measure_diffusion
from napari_pystachio.core.dynamics._diffusion_recovery import (
    _covariance_estimate,
    level_shares,
)
from napari_pystachio.core.imaging._source import Source
from napari_pystachio.core.workflow.study._diffusion import DiffusionAssay

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")

KEYS = {"experiment": "tracking", "pixel_size": 0.1, "frame_time": 0.01, "num_procs": 1}
SIDE, SIGMA, INSTANTS = 128, 1.1, 10


def record(diffusion_coefficient, photons, exposure=1.0, frames=500, seed=0):
    """A movie of 8 molecules at a time, each seen for 10 frames of 10 ms. D is in µm²/s."""
    rng, pixels, movie = np.random.default_rng(seed), np.arange(SIDE), []
    ticks = np.diff((np.arange(10)[:, None] + exposure * np.arange(INSTANTS) / INSTANTS).ravel())
    spread = np.sqrt(2 * diffusion_coefficient * np.append(0, ticks))  # px, as 0.1² = 0.01
    for _ in range(frames // 10):
        paths = (spread[:, None, None] * rng.normal(size=(len(spread), 8, 2))).cumsum(axis=0)
        paths = (paths + rng.uniform(0, SIDE, (8, 2))).reshape(10, -1, 2, 1)
        profiles = np.exp(-((pixels - paths) ** 2) / (2 * SIGMA**2)) / (SIGMA * np.sqrt(2 * np.pi))
        flux = np.tile(photons * rng.lognormal(0, 0.3, 8), INSTANTS)[:, None] / INSTANTS
        movie.extend((profiles[:, :, 1] * flux).transpose(0, 2, 1) @ profiles[:, :, 0])
    return (100 + rng.poisson(10 + np.array(movie))).astype(np.uint16)


def recovery(analysis):
    checks = analysis.tables["checks"]
    return checks[checks["check"] == "fast_steps_lost"]


def test_d_is_corrected_for_the_smears_that_are_missed():
    movie, settings = record(6, 130), core.Settings(**KEYS, exposure_time=0.01)
    analysis = core.analyse(movie, settings)
    found = analysis.results
    low, high = found["diffusion_coefficient_interval"]
    assert low < 6 < high
    assert found["diffusion_coefficient"] == pytest.approx(6, rel=0.1)
    assert recovery(analysis)["statistic"].iloc[0] < -0.1
    uncorrected = core.analyse(settings=settings, tracks=analysis.tables["trajectories"])
    assert uncorrected.results["diffusion_coefficient"] < 0.87 * 6
    unchecked = core.analyse(movie, core.Settings(**KEYS, exposure_time=0.01, checks=False))
    assert unchecked.results["diffusion_coefficient"] == found["diffusion_coefficient"]
    in_a_study = pooled_alone(DiffusionAssay(core.Progress()), unchecked)["diffusion_coefficient"]
    assert in_a_study.value == pytest.approx(found["diffusion_coefficient"], rel=0.005)


def test_bright_smears_need_little_correction():
    analysis = core.analyse(record(2, 600), core.Settings(**KEYS, exposure_time=0.01))
    assert analysis.results["diffusion_coefficient"] == pytest.approx(2, rel=0.06)
    assert abs(recovery(analysis)["statistic"].iloc[0]) < 0.06
    assert not analysis.flags.get("diffusion_coefficient")


def test_molecules_are_added_only_where_the_mask_lets_them_be_found():
    mask = np.zeros((SIDE, SIDE), np.uint8)
    mask[:, : SIDE // 2] = 1
    settings = core.Settings(**KEYS, exposure_time=0.01)
    found = core.analyse(record(2, 600), settings, mask=mask).results
    assert found["smear_recovery"] == pytest.approx(1, abs=0.08)
    assert found["diffusion_coefficient"] == pytest.approx(2, rel=0.1)


def test_a_large_loss_is_flagged():
    analysis = core.analyse(record(14, 150), core.Settings(**KEYS, exposure_time=0.01))
    assert "fast_steps_lost" in analysis.flags["diffusion_coefficient"]


def test_nothing_is_added_where_a_flash_leaves_no_smear():
    movie = record(2, 300, exposure=0.1, frames=200)
    assert recovery(core.analyse(movie, core.Settings(**KEYS, exposure_time=0.001))).empty


def test_the_mixture_of_levels_is_found():
    rng, level = np.random.default_rng(0), np.arange(6000) % 3
    real = rng.choice(3, 6000, p=[0.2, 0.3, 0.5])
    shares = level_shares(level, rng.normal(3 * level), rng.normal(3 * real))
    assert shares == pytest.approx([0.2, 0.3, 0.5], abs=0.03)


def test_the_covariance_estimate_has_the_error_that_it_states():
    rng, molecule = np.random.default_rng(0), np.repeat(np.arange(200), 8)
    arguments = np.arange(1600), molecule, np.diff(molecule) == 0, np.ones(200, bool)
    scores = []
    for _ in range(200):
        xy = rng.normal(0, 2, (1600, 2)).cumsum(axis=0) + rng.normal(size=(1600, 2))
        estimate, influence = _covariance_estimate(xy, *arguments)
        scores.append((estimate - 2) / np.linalg.norm(influence))
    assert abs(np.mean(scores)) < 0.25
    assert np.std(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("n_rings", [0, 120])
def test_the_bound_fraction_allows_for_faint_spots_that_seem_to_move(n_rings):
    rng = np.random.default_rng(0)
    kind = np.repeat([0, 1, 2], [300, 300, n_rings])  # bound, free, and bound but seen as a ring
    xy = rng.normal(size=(len(kind), 10, 2)).cumsum(axis=1) * 2 * (kind > 0)[:, None, None]
    xy += rng.normal(0, 0.2, xy.shape) + rng.uniform(0, 2000, (len(kind), 1, 2))
    track, frame = np.indices(xy.shape[:2]).reshape(2, -1)
    tracks = pd.DataFrame({"trajectory": track, "frame": frame + rng.permutation(len(kind))[track]})
    tracks[["x", "y"]] = xy.reshape(-1, 2)
    tracks["significance"] = np.where(kind[track] == 2, 5, rng.uniform(10, 30, len(track)))
    source = Source(calibration=Calibration(0.1, 0.01))
    result = measure_diffusion(tracks, core.Settings().diffusion, source, linked_here=True)
    low, high = result.bound_fraction.interval
    assert low < 0.5 < high < 0.56
    assert result.state_shares_interval[0] == pytest.approx([low, high])
    assert ("faint_spots_change_shares" in [note.code for note in result.notes]) == bool(n_rings)
