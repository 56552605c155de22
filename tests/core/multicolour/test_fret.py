import numpy as np
import pytest
from fret_traces import FACTORS, INTERVAL, analyse_traces, simulate_traces
from scipy.spatial import cKDTree

from napari_pystachio import core
from napari_pystachio.core.base import _ragged

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")

TWO = [0.25, 0.65], [[0, 0.6], [0.9, 0]]
THREE = [0.2, 0.5, 0.8], [[0, 0.5, 0.2], [0.6, 0, 0.4], [0.3, 0.7, 0]]


@pytest.mark.parametrize(("levels", "rates"), [TWO, THREE])
def test_factors_states_and_rates_come_from_the_data(tmp_path, levels, rates):
    table, dyes = simulate_traces(levels, rates, count=100)
    analysis = analyse_traces(table, tmp_path, fret_correct=True)
    found = analysis.results
    for key, true in FACTORS.items():
        assert found[key] == pytest.approx(true, rel=0.05)
    assert found["fret_states"] == pytest.approx(levels, abs=0.02)
    low, high = np.moveaxis(found["fret_rates_interval"], -1, 0)
    assert ((low > rates) | (high < rates)).sum() <= 1 and (high - low).max() < 0.4
    assert (analysis.tables["fret"]["kind"] == dyes).mean() > 0.97
    assert analysis.warnings == []


def test_one_state_is_not_split_and_gamma_is_not_guessed(tmp_path):
    table, _ = simulate_traces([0.5], [[0]])
    found = analyse_traces(table.query("time < 1"), tmp_path, fret_correct=True)
    assert len(found.results["fret_states"]) == 1
    assert found.results.get("fret_gamma") is None and found.results.get("fret_rates") is None
    assert "fret_gamma" in found.warnings[0] and "fret_leakage" not in found.warnings[0]


def test_without_alex_gamma_comes_from_bleaching_acceptors(tmp_path):
    table, _ = simulate_traces([0.6], [[0]], alex=False)
    found = analyse_traces(table, tmp_path, fret_correct=True).results
    assert found["fret_gamma"] == pytest.approx(FACTORS["fret_gamma"], rel=0.05)
    assert found["fret_states"] == pytest.approx([0.6], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("alex", [True, False])
def test_a_model_that_is_chosen_on_a_sample_is_fitted_to_all_frames(tmp_path, monkeypatch, alex):
    monkeypatch.setattr(_ragged, "SAMPLE_ROWS", 3000)
    table, _ = simulate_traces(*TWO, count=200, alex=alex)
    factors = {key: FACTORS[key] for key in (FACTORS if alex else ["fret_leakage", "fret_gamma"])}
    analysis = analyse_traces(table, tmp_path, fret_correct=True, **factors)
    assert analysis.tables["fret_dwells"]["n_frames"].sum() > 2 * 3000
    assert analysis.results["fret_states"] == pytest.approx(TWO[0], abs=0.02)
    np.testing.assert_allclose(analysis.results["fret_rates"], TWO[1], rtol=0.15)


def test_a_given_factor_and_number_of_states_win(tmp_path):
    table, _ = simulate_traces(*THREE)
    found = analyse_traces(table, tmp_path, fret_correct=True, fret_gamma=1, fret_num_states=2)
    assert found.results["fret_gamma"] == 1 and len(found.results["fret_states"]) == 2


def test_dwells_tile_the_frames_that_have_a_state(tmp_path):
    tables = analyse_traces(simulate_traces(*TWO)[0], tmp_path).tables
    traces, dwells = tables["fret_traces"].dropna(subset="state"), tables["fret_dwells"]
    assert dwells["dwell_s"].sum() == pytest.approx(len(traces) * INTERVAL)
    assert (traces[["donor_on", "acceptor_on"]] == 1).all(axis=None)
    assert (dwells["state"] != dwells["next_state"]).all()


def test_two_donors_make_an_aggregate(tmp_path):
    table, _ = simulate_traces([0.5], [[0]])
    table.loc[(table["molecule"] == 0) & (table["time"] < 0.8), ["Idd", "Ida"]] *= 2
    first = analyse_traces(table, tmp_path).tables["fret"].iloc[0]
    assert (first["kind"], first["n_donors"]) == ("aggregate", 2) and "steps" in first["reason"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "rates", "limit"),
    [(1, [0.15, 0.22], 0.05), (2, [0.30, 0.38, 0.05, 0.37, 0.45, 0.10], 0.14)],
)
def test_the_kinsoft_challenge(data, level, rates, limit):
    found = np.array(
        analyse_traces(data / f"kinetics/kinsoft_level{level}.csv").results["fret_rates"]
    )
    assert len(found) == level + 1
    assert np.abs(found[~np.eye(level + 1, dtype=bool)] / rates - 1).mean() < limit


def test_one_mispaired_molecule_does_not_tilt_gamma(tmp_path):
    table, _ = simulate_traces(*TWO, count=40)
    odd = table["molecule"] == 0
    table.loc[odd, ["Idd", "Ida", "Iaa"]] = np.random.default_rng(0).normal(
        [100, 560, 1040], 60, (odd.sum(), 3)
    )
    found = analyse_traces(table, tmp_path, fret_correct=True).results
    assert found["fret_gamma"] == pytest.approx(FACTORS["fret_gamma"], rel=0.04)


@pytest.mark.slow
def test_a_laboratory_movie_gives_each_molecule_once(lab):
    made = lab.fret(5, efficiencies=(0.25, 0.6), rates=(1.0, 1.5), gamma=0.9)
    corner = made.movie[:300, :110]
    keys = {"ALEX": True, "fret": True, "fret_correct": True, "frame_time": made.frame_time}
    analysis = core.analyse(corner, core.Settings(**keys))
    true = made.truth.query("dyes == 'both' and y < 105")
    off, nearest = cKDTree(true[["x", "y"]]).query(
        analysis.tables["fret"].query("kind == 'both' and y < 105")[["x", "y"]]
    )
    assert len(set(nearest[off < 2])) == (off < 2).sum() > 0.75 * len(true)
    assert analysis.results["fret_states"] == pytest.approx([0.25, 0.6], abs=0.02)
    assert analysis.results["fret_gamma"] == pytest.approx(0.9, rel=0.1)
    donors = analysis.tables["Lchannel_stoichiometry_data"]["stoichiometry"]
    assert donors.mean() == pytest.approx(1, abs=0.1)
