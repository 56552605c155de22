"""The FRET model's states and rates, and their checks. Frames are a second apart."""

import numpy as np
import pytest
import scipy
from fret_traces import analyse_traces, camera_traces, efficiencies, photon_traces

from napari_pystachio import core
from napari_pystachio.core.multicolour._fret_noise import FretNoise
from napari_pystachio.core.multicolour._fret_observations import FretObservations
from napari_pystachio.core.multicolour._fret_scheme import KineticScheme
from napari_pystachio.core.workflow import Inputs
from napari_pystachio.figures import render_files

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")

LEVELS, RATES = [0.3, 0.8], np.array([[0, 0.03], [0.05, 0]])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def bleached(efficiency, rng, level=0.0):
    lasts = rng.exponential(efficiency.shape[1], (len(efficiency), 1))
    return np.where(np.arange(efficiency.shape[1]) < lasts, efficiency, level)


def test_the_likelihood_ratio_of_few_photons_is_near_the_binomial_one():
    acceptor, means = np.arange(6.0), np.array([[0.25, 0.7]])
    frames = FretObservations(np.array([0, 6]), acceptor == 0, acceptor / 5, np.ones(6), 1.0)
    noise = FretNoise(np.array([0, 0, 1 / 5, 0]), 1.0, np.ones(1), 0.0)
    found = np.diff(np.log(noise.densities(frames, means)[:, :2]))
    exact = np.diff(scipy.stats.binom.logpmf(acceptor[:, None], 5, means))
    assert found == pytest.approx(exact, rel=0.2, abs=0.05)


def test_the_weights_add_up_to_the_transition_probabilities():
    rates = np.array([[0, 0.1, 0.3], [0.05, 0, 0], [0.6, 0, 0]])
    weights = KineticScheme(np.array([0, 1, 1]), rates, np.full(3, 1 / 3), 1.0).weights
    assert weights.sum(axis=2) == pytest.approx(scipy.linalg.expm(rates - np.diag(rates.sum(1))))
    # A frame is free of blur only if its state was never left.
    assert weights[..., :2].sum(axis=2) == pytest.approx(np.diag(np.exp(-rates.sum(1))), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "photons"), [([0.26, 0.71], 4.5), ([0.1, 0.9], 1.5)])
def test_shot_noise_does_not_become_states(tmp_path, rng, levels, photons):
    efficiency = efficiencies(levels, [[0, 0.006], [0.008, 0]], 15, 2000, rng, parts=1)
    analysis = analyse_traces(photon_traces(efficiency, rng, photons), tmp_path)
    assert analysis.results["fret_states"] == pytest.approx(levels, abs=0.015)
    changes = (np.diff(efficiency) > 0).sum()
    realised = [changes / (efficiency == level).sum() for level in levels]
    assert analysis.results["fret_dwell_rates"] == pytest.approx(realised, rel=0.12)
    assert not analysis.flags


@pytest.mark.slow
def test_hidden_states_give_the_decay_rates_of_the_dwell_times(tmp_path, rng):
    # The two upper states exchange directly, which the fitted scheme does not have.
    rates = np.array([[0, 0.05, 0], [0.15, 0, 0.04], [0, 0.015, 0]])
    efficiency = efficiencies([0.2, 0.7, 0.7], rates, 80, 400, rng)
    analysis = analyse_traces(camera_traces(efficiency, rng), tmp_path)
    found, leaving = analysis.results, np.diag(rates.sum(1)) - rates
    true = np.append(0.05, np.sort(np.linalg.eigvals(leaving[1:, 1:])))
    assert found["fret_states"] == pytest.approx([0.2, 0.7, 0.7], abs=0.01)
    assert found["fret_dwell_rates"] == pytest.approx(true, rel=0.2)
    assert np.sum(found["fret_rates"], axis=1) == pytest.approx(found["fret_dwell_rates"])
    assert any("equally well" in note.text for note in analysis.notes) and not analysis.flags
    dwells = analysis.tables["fret_dwells"].groupby("state")
    assert dwells["level"].first().tolist() == [1, 2, 2]
    assert dwells["dwell_s"].mean()[2] > 5 * dwells["dwell_s"].mean()[3]

    core.save_analysis(analysis, tmp_path / "a")
    files = render_files(core.load_analysis(tmp_path / "a"), Inputs(), "a", core.Progress())
    assert {f"fret_{name}.png" for name in ("dwells", "scheme", "over_time", "aligned")} <= set(
        files
    )
    assert "FRET dwell rate of state 3" in files["report.html"].decode()


@pytest.mark.slow
@pytest.mark.parametrize("bleaches", [False, True])
def test_a_low_state_is_not_taken_for_a_dark_acceptor(tmp_path, rng, bleaches):
    efficiency = efficiencies([0.12, 0.85], RATES, 50, 300, rng) + rng.normal(0, 0.03, (50, 1))
    efficiency = bleached(efficiency, rng) if bleaches else efficiency
    analysis = analyse_traces(camera_traces(efficiency, rng), tmp_path)
    assert analysis.results["fret_states"] == pytest.approx([0.12, 0.85], abs=0.02)
    assert analysis.results["fret_dwell_rates"] == pytest.approx([0.03, 0.05], rel=0.2)
    assert analysis.results["fret_molecule_sd"] == pytest.approx(0.03, rel=0.3)
    is_on = analysis.tables["fret_traces"]["acceptor_on"] == 1
    assert (is_on == (efficiency.ravel() != 0)).mean() > 0.98 and not analysis.flags


@pytest.mark.slow
@pytest.mark.parametrize("dark", [0.0, 0.17])
def test_a_blinking_and_bleaching_acceptor_adds_no_state(tmp_path, rng, dark):
    is_on = efficiencies([1, 0], [[0, 0.003], [0.1, 0]], 40, 300, rng, parts=1) > 0
    efficiency = np.where(is_on, efficiencies([0.4, 0.8], RATES, 40, 300, rng), dark)
    found = analyse_traces(camera_traces(bleached(efficiency, rng, dark), rng), tmp_path).results
    assert found["fret_states"] == pytest.approx([0.4, 0.8], abs=0.01)


def test_skewed_noise_does_not_become_a_brief_hidden_state(tmp_path, rng):
    efficiency = efficiencies([0.38, 0.78], [[0, 0.02], [0.02, 0]], 40, 400, rng, parts=1)
    table = camera_traces(efficiency - rng.exponential(0.08, efficiency.shape), rng)
    results = analyse_traces(table.assign(Iaa=1000.0), tmp_path, checks=False).results
    assert results["fret_states"] == pytest.approx([0.3, 0.7], abs=0.03)


def test_lone_donors_have_no_states(tmp_path, rng):
    found = analyse_traces(camera_traces(np.full((20, 100), 0.09), rng), tmp_path).results
    assert found["n_fret_molecules"] == 0 and found["fret_states"] is None


def peaked(rng):
    rates = np.roll(np.diag([0.1, 0.1, 0.1, 0.05]), 1, axis=1)
    return efficiencies([0.3, 0.3, 0.3, 0.8], rates, 40, 400, rng), 1000


def speeding_up(rng):
    return np.hstack([efficiencies(LEVELS, k * RATES, 40, 150, rng) for k in (1, 2.5)]), 1000


def driven_by_light(rng):
    efficiency = np.vstack([efficiencies(LEVELS, k * RATES, 20, 300, rng) for k in (1, 2.5)])
    return efficiency, np.repeat([800, 1200], 20)[:, None]


def drifting(rng):
    return efficiencies(LEVELS, RATES, 30, 300, rng) + np.linspace(-0.075, 0.075, 300), 1000


def shifted_if_dim(rng):
    shift = np.repeat([0.08, 0], 15)[:, None]
    return efficiencies(LEVELS, RATES, 30, 300, rng) + shift, 1200 - 5000 * shift


def too_fast(rng):
    return efficiencies(LEVELS, [[0, 2], [2, 0]], 20, 100, rng, parts=16), 1000


def three_levels(rng):
    return efficiencies([0.2, 0.5, 0.8], 0.03 * (1 - np.eye(3)), 20, 200, rng), 1000


def without_fret(rng):
    return bleached(efficiencies([0.02, 0.8], RATES, 30, 300, rng), rng, 0.02), 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "n_states", "result", "code"),
    [
        (peaked, None, "fret_rates", "fret_dwell_misfit"),
        (speeding_up, None, "fret_rates", "fret_rates_drift"),
        (driven_by_light, None, "fret_rates", "fret_rates_by_brightness"),
        (drifting, 2, "fret_states", "fret_states_drift"),
        (shifted_if_dim, None, "fret_states", "fret_states_by_brightness"),
        (too_fast, None, "fret_states", "fret_level_wanders"),
        (three_levels, 2, "fret_states", "fret_efficiency_misfit"),
        (without_fret, None, "fret_states", "fret_dark_or_low"),
    ],
)
def test_what_the_model_cannot_describe_is_flagged(tmp_path, rng, make, n_states, result, code):
    efficiency, brightness = make(rng)
    table = camera_traces(efficiency, rng, brightness)
    analysis = analyse_traces(table, tmp_path, fret_num_states=n_states)
    assert code in analysis.flags[result]
    assert any("peaked" in warning for warning in analysis.warnings) == (make is peaked)


@pytest.mark.slow
def test_checks_can_be_turned_off(tmp_path, rng):
    assert not analyse_traces(camera_traces(peaked(rng)[0], rng), tmp_path, checks=False).flags


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rates", "tolerance"),
    [
        ("kinsoft_level3", [0.056, 0.345, 0.032, 0.68], 0.2),
        ("actr_10ms_first6s", [2.92, 3.60], 0.05),
    ],
)
def test_the_dwell_rates_of_outside_data(data, name, rates, tolerance):
    analysis = analyse_traces(data / f"kinetics/{name}.csv")
    assert analysis.results["fret_dwell_rates"] == pytest.approx(rates, rel=tolerance)
    assert "fret_rates" not in analysis.flags
