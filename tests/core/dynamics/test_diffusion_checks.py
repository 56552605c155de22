import numpy as np
import pandas as pd
import pytest

from napari_pystachio import core
from napari_pystachio.core.base._calibration import Calibration
from napari_pystachio.core.dynamics._diffusion import measure_diffusion
from napari_pystachio.core.dynamics._diffusion_hmm import DiffusionHMM
from napari_pystachio.core.imaging._source import Source
from napari_pystachio.figures._diffusion import _rows

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")
FRAME_TIME, ERROR = 0.01, 0.02


def walk(coefficients, length=8, unbinding=0.0, seed=0):
    """A track in µm for each D in µm²/s, one after another. Some change to 2 µm²/s and back."""
    rng, count = np.random.default_rng(seed), len(coefficients)
    changed = (rng.random((count, length)) < unbinding * FRAME_TIME).cumsum(axis=1) % 2 == 1
    own = np.array(coefficients, float)[:, None]
    spread = np.sqrt(2 * FRAME_TIME * np.where(changed, np.where(own < 2, 2, 0.01), own))
    path = (spread[..., None] * rng.normal(size=(count, length, 3))).cumsum(axis=1)
    path[..., :2] += rng.uniform(0, 50, (count, 1, 2))
    x, y, z = rng.normal(path, ERROR).reshape(-1, 3).T
    track, age = np.divmod(np.arange(len(x)), length)
    return pd.DataFrame({"trajectory": track, "frame": track + age, "x": x, "y": y, "depth": z})


def measure(tracks, checks=True, **keys):
    source = Source(calibration=Calibration(1, FRAME_TIME))
    return measure_diffusion(tracks, core.Settings(**keys).diffusion, source, checks=checks)


def failed(result):
    return {check.spec.code for check in result.checks if not check.passed}


def notes(result):
    return {note.code: note for note in result.notes}


def test_sound_data_pass_every_check():
    tracks = walk([0.01, 2, 2] * 200)
    result = measure(tracks)
    assert len(result.checks) == 4 and not failed(result)
    assert not any(note.warning for note in result.notes)
    low, high = result.bound_fraction.interval
    assert 0.25 < low < 1 / 3 < high < 0.42
    assert not measure(tracks, checks=False).checks


def test_too_few_states_fail_the_jump_lengths():
    assert "jump_lengths_misfit" in failed(measure(walk([0.01, 2] * 200), diffusion_states=1))


def test_a_d_that_changes_fails_and_widens_its_interval():
    result = measure(walk([1] * 300 + [1.6] * 300), diffusion_states=1)
    assert failed(result) == {"diffusion_changes_with_time"}
    (check,) = (check for check in result.checks if not check.passed)
    assert check.observed == pytest.approx([1, 1.6], rel=0.12)
    low, high = result.free_diffusion_coefficient.interval
    assert low < 1 and high > 1.6


def test_a_bound_fraction_that_changes_fails():
    result = measure(walk([0.01, 0.01, 2] * 100 + [0.01, 2, 2] * 100))
    assert failed(result) == {"bound_fraction_changes_with_time"}
    (check,) = (check for check in result.checks if not check.passed)
    assert check.observed == pytest.approx([2 / 3, 1 / 3], abs=0.04)


def test_a_d_that_is_lower_near_neighbours_fails():
    alone, crowded = walk([2] * 400), walk([1.2] * 400, seed=1)
    crowded[["x", "y"]] -= crowded.groupby("trajectory")[["x", "y"]].transform("first")
    tracks = pd.concat([alone, crowded.eval("trajectory = trajectory + 400")])
    assert failed(measure(tracks, diffusion_states=1)) == {"diffusion_depends_on_crowding"}


@pytest.mark.slow
def test_the_radius_grows_until_d_does_not_depend_on_it(data):
    movie = core.open_movie(data / "nucleus/dense_tracking.tif")
    keys = {"pixel_size": 0.16, "frame_time": 0.01175, "experiment": "tracking"}
    own, wide, tight = (
        core.analyse(movie, core.Settings(**keys, max_displacement=radius))
        for radius in (None, 10, 3)
    )
    name = "state_diffusion_coefficients"
    # The correction for smear is simulated anew for each radius, and has an error of its own.
    fitted = [each.results[name][-1] * each.results["smear_recovery"] for each in (own, wide)]
    assert fitted[0] == pytest.approx(fitted[1], rel=0.02)
    low, high = own.results[f"{name}_interval"][-1]
    assert low < wide.results[name][-1] < high
    assert name not in own.flags and "diffusion_depends_on_radius" in tight.flags[name]


def test_a_state_near_the_line_between_bound_and_free_is_allowed_for():
    result = measure(walk([0.002, 0.17, 4] * 150, length=20))
    low, high = result.bound_fraction.interval
    assert low < 1 / 3 and high > 2 / 3 and notes(result)["state_neither_bound_nor_free"].warning


@pytest.mark.parametrize(("coefficient", "fraction"), [(0, None), (0.05, None), (2, 0)])
def test_the_bound_fraction_of_one_state(coefficient, fraction):
    values = measure(walk([coefficient] * 100)).values
    assert values["bound_fraction"] == fraction
    assert (values["free_diffusion_coefficient"] is None) == (fraction != 0)


def test_a_time_bound_needs_tracks_that_last_as_long():
    long, short = (
        measure(walk([0.01, 2] * (3000 // length), length, unbinding=3)) for length in (60, 10)
    )
    low, high = long.bound_time_s.interval
    assert low < 1 / 3 < high and "binding_outlasts_tracks" not in notes(long)
    assert short.bound_time_s is None and 0.15 < short.min_bound_time_s < 1 / 3
    assert "state_rates" in notes(short)["binding_outlasts_tracks"].bears_on
    assert short.diffusion_states["dwell_time_s"].isna().all()
    rows = {label: text for label, text, *_ in _rows(short)}
    assert rows["Time bound"].startswith("at least") and rows["Rate 1 → 2"].startswith("at most")


@pytest.mark.parametrize(("bound", "edge"), [(0, 0), (1, 0.1)])
def test_d_along_z_allows_for_the_focal_layer(bound, edge):
    rng, tracks = np.random.default_rng(1), walk(([0] * bound + [4] * 4) * 1000)
    z = tracks["depth"] + rng.uniform(-1.5, 1.5, 5000)[tracks["trajectory"]]
    seen = tracks.assign(z_um=z)[abs(z + edge * rng.normal(size=len(z))) < 0.4]
    seen["trajectory"] = ((seen["frame"].diff() != 1) | (seen["trajectory"].diff() != 0)).cumsum()
    result = measure(seen)
    lateral, (low, high) = (
        result.diffusion_coefficient.value,
        result.diffusion_coefficient_z.interval,
    )
    assert 0.65 * lateral < low < lateral < high < 1.35 * lateral


def test_fixed_spots_with_stray_positions_are_fitted_with_one_component(monkeypatch):
    tracks, sizes, original = walk([0] * 100, length=60), set(), DiffusionHMM.first_guess
    stray = np.random.default_rng(0).random(len(tracks)) < 0.1
    tracks.loc[stray, ["x", "y"]] += np.random.default_rng(1).normal(0, 4 * ERROR, (stray.sum(), 2))

    def spy(model):
        sizes.add(model.n_components)
        return original(model)

    monkeypatch.setattr(DiffusionHMM, "first_guess", spy)
    assert measure(tracks).n_states == 1 and sizes == {1}
