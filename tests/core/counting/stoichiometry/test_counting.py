from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import erf

from napari_pystachio import core
from napari_pystachio.core.base._errors import InputError
from napari_pystachio.core.counting._counting import trace_at
from napari_pystachio.core.imaging._source import Source
from napari_pystachio.core.settings._counting import StoichiometrySettings


def counts(result):
    return result.tables["stoichiometry_data"].set_index("trajectory")["stoichiometry"]


def reasons(result):
    return result.tables["stoichiometry_left_out"].set_index("trajectory")["reason"].to_dict()


@pytest.mark.parametrize(("method", "least"), [("Auto", 0.9), ("Steps", 0.8), ("Linear", 0.7)])
def test_counts_and_their_errors(clusters, method, least, count_clusters):
    foci = count_clusters(stoic_method=method).tables["stoichiometry_data"]
    miss = np.abs(foci["stoichiometry"] - clusters.molecules[foci["trajectory"]])
    assert np.sum(miss < 0.5) >= least * len(clusters.molecules)
    assert np.mean(miss < 1.96 * foci["stoichiometry_error"]) >= 0.85
    assert foci["stoichiometry_error"].median() < 0.6


@pytest.mark.slow
def test_large_diffusing_foci_and_the_bleaching_time(film, count):
    result = count(film([100] * 9, frames=30, step=0.5, bleach=0.05), I_single=10_000)
    assert counts(result).to_numpy() == pytest.approx(100, rel=0.05)
    assert counts(result).mean() == pytest.approx(100, rel=0.01)
    low, high = result.values["bleaching_time_s_interval"]
    assert 0.08 < low < 0.005 / 0.05 < high < 0.125


def test_no_bleaching_time_without_bleaching(film, count):
    assert count(film([2] * 4, bleach=0)).values["bleaching_time_s"] is None


@pytest.mark.parametrize(("method", "expected"), [("Linear", 12), ("Mean", 9), ("Initial", 10)])
def test_the_papers_estimators_from_a_table_alone(clusters, count, method, expected):
    tracks = pd.DataFrame({"trajectory": 7, "frame": range(5, 9), "x": 1.0, "y": 1.0})
    tracks["spot_intensity"] = [100, 90, 80, 20]
    result = count(clusters, tracks, Source(), I_single=10, stoic_method=method)
    assert counts(result).to_dict() == {7: pytest.approx(expected)}


def test_labelled_fraction(count_clusters):
    whole, half = (count_clusters(labelled_fraction=share) for share in (1, 0.5))
    assert counts(half).to_numpy() == pytest.approx(2 * counts(whole).to_numpy())
    errors = half.tables["stoichiometry_data"]["stoichiometry_error"].to_numpy()
    assert (errors**2 >= counts(half).to_numpy()).all()  # binomial: N (1 - f) / f


def test_each_trajectory_gets_a_number_or_a_reason(clusters, count):
    tracks = clusters.tracks.assign(saturated=lambda table: table["trajectory"] == 9)
    tracks.loc[(tracks["trajectory"] == 11) & (tracks["frame"] > 5), "trajectory"] = 100
    tracks.loc[(tracks["trajectory"] == 10) & (tracks["frame"] > 9), "trajectory"] = 101
    odd = pd.DataFrame({"trajectory": [102, 103], "frame": [0, 3], "x": [9, -50], "y": 9})
    tracks = pd.concat([tracks, odd]).sample(frac=1, random_state=0)
    untouched = tracks.copy()
    result = count(clusters, tracks)
    assert reasons(result) == {
        9: "saturates the camera",
        10: "continues an earlier trajectory",
        11: "continues an earlier trajectory",
        102: "outside the lit frames",
        103: "no intensity",
    }
    assert {*counts(result).index, *reasons(result)} == set(tracks["trajectory"])
    pd.testing.assert_frame_equal(tracks, untouched)


def test_traces_fill_gaps_and_run_past_the_end(clusters, count):
    tracks = clusters.tracks.query("trajectory == 5 and frame < 30 and frame != 8")
    trace = count(clusters, tracks).tables["traces"]
    assert trace["frame"].tolist() == list(range(3, 73))
    assert trace["intensity"].to_numpy() == pytest.approx(clusters.light[:, 5], abs=4000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "classic"])
@pytest.mark.parametrize("rows", [0, 1, 50])
@pytest.mark.parametrize("with_movie", [True, False])
def test_next_to_nothing_keeps_the_same_tables(
    clusters, count, method, rows, with_movie, count_clusters
):
    source = clusters.source if with_movie else Source()
    result, full = count(clusters, clusters.tracks[:rows], source, method=method), count_clusters()
    assert result.values.keys() == full.values.keys()
    for name, table in full.tables.items():
        assert list(result.tables[name]) == list(table)
    assert result.notes


def test_threads_and_cells(clusters, count):
    mask = np.zeros(clusters.source.movie.shape[1:], int)
    mask[:22] = 4
    one, many = (
        count(clusters, source=replace(clusters.source, mask=mask)),
        count(clusters, source=replace(clusters.source, threads=3, mask=mask)),
    )
    pd.testing.assert_series_equal(counts(one), counts(many), check_exact=True)
    assert many.tables["stoichiometry_data"]["cell"].tolist() == [4] * 6 + [0] * 30


def test_trace_at_a_point(clusters):
    x, y = clusters.tracks.query("trajectory == 3").iloc[0][["x", "y"]]
    source = replace(clusters.source, frames=range(3, 60))
    trace = trace_at(source, x, y, StoichiometrySettings(chung_kennedy=False))
    assert trace["frame"].tolist() == list(range(3, 60))
    assert np.median(np.abs(trace["steps"] - clusters.light[:57, 3])) < 700
    assert trace["filtered"].isna().all()
    with pytest.raises(InputError, match="outside the image"):
        trace_at(source, -3, y, StoichiometrySettings())


def test_the_size_of_the_blocks_does_not_matter(clusters, count, count_clusters, monkeypatch):
    whole = count_clusters()
    monkeypatch.setattr("napari_pystachio.core.counting.foci._traces._BLOCK_SAMPLES", 200)
    monkeypatch.setattr("napari_pystachio.core.counting.foci._frame_reader._ROWS_AT_ONCE", 200)
    monkeypatch.setattr("napari_pystachio.core.counting._photophysics._BINS_AT_ONCE", 200)
    for name, table in count(clusters).tables.items():
        pd.testing.assert_frame_equal(table, whole.tables[name])


def test_ids_beyond_32_bits_are_kept(film, count):
    made = film([2] * 4, frames=12)
    tracks = made.tracks.assign(trajectory=made.tracks["trajectory"] + 2**40)
    assert counts(count(made, tracks, I_single=10_000)).index.tolist() == [
        2**40 + n for n in range(4)
    ]


@pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")
def test_foci_that_clip_the_camera_do_not_lower_isingle():
    rng, edges = np.random.default_rng(1), np.arange(101) - 0.5
    places = 14 + 18 * np.indices((5, 5)).reshape(2, -1) + rng.uniform(-1, 1, (2, 25))
    y, x = np.diff(erf((edges - places[..., None]) / 1.3 / 2**0.5)) / 2
    labelled = np.arange(12) < np.where(np.arange(25) % 3, 12, 3)[:, None]
    lives = rng.exponential(50, (25, 12)) * labelled
    light = [(y.T * 10_000 * (lives > frame).sum(axis=1)) @ x + 50 for frame in range(80)]
    movie = rng.normal(rng.poisson(light) + 500, 30).round().clip(0, 4095).astype(np.uint16)
    results = core.analyse(movie, core.Settings(experiment="subunits")).results
    assert results["n_foci_counted"] == 9
    assert results["isingle"] == pytest.approx(10_000, rel=0.03)
