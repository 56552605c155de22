from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import cKDTree
from scipy.special import erf, j1

from napari_pystachio import core

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")


def render(xy, flux=6000.0, sigma=1.3, size=64):
    edges = np.arange(size + 1) - 0.5
    xy = np.reshape(xy, (-1, 2))
    across, down = (np.diff(erf((edges - xy[:, [axis]]) / (sigma * 2**0.5))) / 2 for axis in (0, 1))
    return (down * np.reshape(flux, (-1, 1))).T @ across


def record(light, frames=1, seed=0):
    rng = np.random.default_rng(seed)
    shape = (frames, *light.shape[-2:])
    return (rng.poisson(light + 20, shape) + rng.normal(100, 5, shape)).round()


def lattice(size, pitch, seed=0):
    line = np.arange(pitch // 2, size - pitch // 3, pitch)
    xy = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    return xy + np.random.default_rng(seed).uniform(-0.5, 0.5, xy.shape)


def errors(spots, xy):
    return spots[["x", "y"]].to_numpy() - xy[cKDTree(xy).query(spots[["x", "y"]])[1]]


@pytest.mark.parametrize("sigma", [0.8, 1.3, 2.2, 3.5])
def test_learns_the_psf_and_knows_its_own_precision(sigma):
    xy = lattice(240, 30)
    spots = core.detect(record(render(xy, 1500 * sigma, sigma, 240), frames=12))
    assert spots.attrs["psf_width_px"] == pytest.approx(sigma, rel=0.04)
    assert spots.attrs["noise"] == pytest.approx(45**0.5, rel=0.06)
    assert len(spots) == pytest.approx(12 * len(xy), abs=3)
    error = errors(spots, xy)
    error = error[np.hypot(*error.T) < 2]
    assert error.std() * 120 == pytest.approx(spots["precision_x"].median(), rel=0.12)
    assert spots["fitted_intensity"].median() == pytest.approx(1500 * sigma, rel=0.03)


def test_reaches_the_cramer_rao_bound_with_no_pull_to_pixel_centres():
    xy = lattice(200, 20)
    spots = core.detect(record(render(xy, 2000, 0.9, 200), frames=15))
    place = np.array([32.25, 32.25])
    slope = (render(place + np.array([0.01, 0]), 2000, 0.9) - render(place, 2000, 0.9)) / 0.01
    bound = (slope**2 / (render(place, 2000, 0.9) + 45)).sum() ** -0.5
    error = errors(spots, xy)[:, 0]
    assert np.quantile(abs(error), 0.6827) == pytest.approx(bound, rel=0.1)
    phase = (spots["x"] - error + 0.5) % 1 - 0.5
    assert abs(np.polyfit(phase, error, 1)[0]) < 0.01


@pytest.mark.parametrize(("gain", "offset"), [(0.001, 0), (37, 5000), (1, -300)])
def test_gain_and_offset_change_nothing(gain, offset):
    movie = record(render(lattice(64, 16), 900), frames=4)
    expected, found = (
        core.detect(pixels)[["frame", "x", "y"]] for pixels in (movie, gain * movie + offset)
    )
    pd.testing.assert_frame_equal(found, expected, atol=0.01)


@pytest.mark.parametrize("allowed", [0.1, 2])
def test_noise_gives_about_the_false_spots_allowed(allowed):
    movie = np.random.default_rng(1).normal(size=(400, 100, 100))
    rate = len(core.detect(movie, core.Settings(false_spots=allowed))) / 400
    assert 0.3 * allowed < rate < 1.6 * allowed


def test_close_pairs_edges_and_a_dim_spot_beside_a_bright_one():
    xy = np.array(
        [[20, 20], [23.2, 20], [0.3, 40], [50, 62.8], [45, 20], [52, 24], [20, 45], [36, 46]]
    )
    flux = [6000, 6000, 6000, 6000, 600_000, 6000, 6000, 6000]
    spots = core.detect(record(render(xy, flux)))
    assert len(spots) == len(xy)
    assert np.abs(errors(spots, xy)).max() < 0.3


def test_an_airy_pattern_is_one_spot():
    y, x = np.indices((128, 128))
    xy = lattice(128, 32)
    phases = (np.hypot(x - a, y - b) for a, b in xy)
    light = sum(4000 * (2 * j1(phase) / phase) ** 2 for phase in phases)
    assert len(core.detect(record(light))) == len(xy)


def test_a_spot_smeared_by_motion_is_one_spot():
    xy = lattice(96, 16)
    smear = sum(
        render(xy[:4] + np.array([step, 0]), 6000 / 9, size=96)
        for step in np.linspace(-2.5, 2.5, 9)
    )
    assert len(core.detect(record(render(xy[4:], size=96) + smear))) == len(xy)


def test_hot_pixels_and_a_field_edge_are_not_spots_and_saturation_is_flagged():
    light = render([[20, 20], [20, 45]], [6000, 400_000]) + 400 * (np.arange(64) > 45)
    movie = record(light, frames=3)
    movie[:, 10, 33] += 3000
    with pytest.warns(core.AnalysisWarning, match="saturate"):
        spots = core.detect(np.minimum(movie, 4095).astype(np.uint16))
    assert spots.sort_values(["frame", "y"])["saturated"].tolist() == [0, 1] * 3


@pytest.mark.slow
def test_a_glow_that_passes_for_spots_is_warned_of():
    keys = {"preset": "bacteria", "pool_molecules": 60, "num_frames": 12, "seed": 2}
    movie = core.simulate(core.Settings(**keys)).movie
    # A given background leaves the cells' glow in.
    with pytest.warns(core.AnalysisWarning, match="spots_blurred"):
        core.detect(movie, core.Settings(background_level=float(np.median(movie[-1]))))


def test_mask_snr_and_overrides():
    movie = record(render([[20, 20], [45, 20], [20, 45]], [6000, 1000, 6000]))
    mask = np.zeros((64, 64), int)
    mask[:32, :32], mask[:32, 32:] = 3, 7
    assert sorted(core.detect(movie, mask=mask)["cell"]) == [3, 7]
    assert len(core.detect(movie, core.Settings(snr=5))) == 2
    given = core.Settings(psf_width=0.18, noise_level=9, background_level=120)
    learnt = core.detect(movie, given).attrs
    assert [learnt[name] for name in ("psf_width_px", "noise", "background")] == pytest.approx(
        [1.5, 9, 120]
    )


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (3, 5, 5), (40, 3), (2, 17, 300)])
def test_tiny_and_flat_images(shape):
    assert core.detect(np.zeros(shape)).empty
    assert len(core.detect(np.random.default_rng(0).normal(size=shape))) <= 1


def test_an_image_with_no_noise():
    xy = lattice(64, 20)
    spots = core.detect(render(xy))
    assert len(spots) == len(xy) and np.abs(errors(spots, xy)).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "jaccard", "rmse", "links"),
    [
        ("paper", 0.97, 0.2, 0.96),
        ("snr4", 0.985, 0.29, 0.975),
        ("snr2", 0.95, 0.56, 0.9),
        ("dense", 0.94, 0.42, 0.86),
        ("cell", 0.92, 0.41, 0.9),
    ],
)
def test_the_yardstick_in_short(scenes, score, name, jaccard, rmse, links):
    movie, truth = scenes.make(
        replace(scenes.SCENES[name], frames=10 if name == "dense" else 40), 11
    )
    spots = core.detect(movie)
    scores = score(spots, truth)
    assert scores["jaccard"] >= jaccard and scores["rmse_px"] <= rmse
    assert score(core.link(spots), truth)["link_jaccard"] >= links


@pytest.mark.slow
def test_an_emccd_with_no_molecules(scenes):
    assert len(core.detect(scenes.make(scenes.SCENES["blank"], 11)[0])) <= 20


def test_tubulin(data, score):
    truth = pd.read_csv(data / "tubulin/tubulin_truth.tsv", sep="\t")
    assert (
        score(core.detect(core.open_movie(data / "tubulin/tubulin.tif")), truth)["jaccard"] >= 0.9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"max_spot_molecules": 5}, {"diffusion_coeff": 10, "I_single": 60_000}]
)
def test_a_bright_molecule_smeared_by_its_motion_is_one_spot(keys):
    movie = {"num_spots": 30, "frame_size": 192, "num_frames": 20, "exposure_time": 0.005}
    made = core.simulate(core.Settings(**{"diffusion_coeff": 5} | keys, **movie, seed=2))
    scores = core.compare(core.detect(made.movie), made.truth)
    assert scores["precision"] > 0.96
    assert scores["recall"] > 0.95


@pytest.mark.parametrize("frames", [1, 6])
@pytest.mark.parametrize(("paired", "apart"), [(24, 2.8), (49, 2.8), (49, 4.0)])
def test_pairs_at_any_angle_are_split_though_most_spots_are_pairs(frames, paired, apart):
    rng = np.random.default_rng(0)
    centres = np.stack(np.meshgrid(*[np.arange(14, 160, 22)] * 2), -1).reshape(-1, 2)
    angles = rng.uniform(0, np.pi, len(centres))
    half = apart / 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    xy = np.concatenate([centres + half, (centres - half)[:paired]])
    movie = rng.normal(500 + render(xy, 12_000, 1.33, 160), 120, (frames, 160, 160))
    spots = core.detect(movie)
    assert spots.attrs["psf_width_px"] == pytest.approx(1.33, rel=0.1)
    assert len(spots) == pytest.approx(frames * len(xy), rel=0.03)


def test_a_peak_that_happens_to_be_4095_is_not_saturation():
    movie = record(render([(30.2, 31.4)], 40_000)).astype(np.uint16)
    movie[movie == movie.max()] = 4095
    assert movie.max() == 4095
    assert core.detect(movie)["saturated"].max() == 0


@pytest.mark.slow
def test_the_real_nucleus_is_not_lost_between_the_spots_that_tile_it(data):
    settings = core.Settings(channel_split="Vertical", use_channel="Left")
    spots = core.detect(core.open_movie(data / "mig1/mig1.tif"), settings)
    nuclear = spots[np.hypot(spots["x"] - 35, spots["y"] - 61) < 5]
    assert set(range(28, 70)) <= set(nuclear["frame"])


def test_a_bright_spot_slanted_by_astigmatism_is_one_spot():
    rng = np.random.default_rng(0)
    xy = np.stack(np.meshgrid(*[np.arange(14, 140, 22)] * 2), -1).reshape(-1, 2)
    xy = xy + rng.uniform(-1, 1, xy.shape)
    y, x = np.indices((140, 140))[..., None] - xy.T[::-1, None, None]
    light = np.exp(-((x + y) ** 2 / 1.6**2 + (x - y) ** 2 / 1.1**2) / 4) @ np.full(len(xy), 5000)
    spots = core.detect(record(light, frames=6))
    assert len(spots) == pytest.approx(6 * len(xy), abs=2)
    assert np.median(cKDTree(xy).query(spots[["x", "y"]])[0]) < 0.05


@pytest.mark.parametrize(
    ("file", "keys"),
    [
        ("vin3/vin3.ome.tif", {}),
        ("mig1/mig1.tif", {"channel_split": "Vertical", "use_channel": "Right"}),
    ],
)
def test_a_real_nucleus_is_not_taken_for_a_wide_psf(data, file, keys):
    spots = core.detect(core.open_movie(data / file), core.Settings(**keys))
    assert spots.attrs["psf_width_px"] is None


def test_detect_warns_that_it_inverted_dark_spots():
    movie = core.simulate(core.Settings(num_frames=4, seed=0)).movie
    with pytest.warns(core.AnalysisWarning, match="dark_spots"):
        core.detect(20_000.0 - movie)
