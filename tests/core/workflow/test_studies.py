"""Whole studies, from tables with known answers."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fret_traces import FACTORS, simulate_traces
from study_data import bleaching_traces, pooled_alone, run_study, tracks, visits, write_table

from napari_pystachio import core
from napari_pystachio.core import workflow
from napari_pystachio.core.imaging import FrameStatus
from napari_pystachio.core.steps import ACCEPTED, REJECTED, WHOLE, Curation, places_of
from napari_pystachio.core.tracking import Tracks
from napari_pystachio.core.workflow._running import run_steps, with_result
from napari_pystachio.core.workflow.study._two_colours import FretAssay
from napari_pystachio.figures import render_files
from napari_pystachio.studies import analyse_study

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning"),
]

TRACKING = {"experiment": "tracking", "pixel_size": 0.1, "frame_time": 0.01, "checks": False}
BOUND = {"<b>wt$": (0.5, 0.6, 0.7), "drug": (0.3, 0.35, 0.5)}


def no_figures(*_):
    return {}


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    folder, rng, rows = tmp_path_factory.mktemp("study"), np.random.default_rng(0), []
    for name, (condition, shares) in zip("ab", BOUND.items(), strict=True):
        for day, share in enumerate(shares):
            file = write_table(folder / f"{name}{day}.csv", tracks(rng, share, count=100))
            rows.append((file.name, condition, day + 1, ""))
    rows.append(("lost.csv", "drug", 1, "out of <focus>"))
    sheet = pd.DataFrame(rows, columns=["file", "condition", "replicate", "exclude"])
    return run_study(write_table(folder / "sheet.csv", sheet), **TRACKING)


def test_bound_fractions_are_compared_day_by_day(analysed):
    conditions, comparisons, outcome = analysed
    bound = conditions.loc["bound_fraction"]
    assert bound["value"].tolist() == pytest.approx([0.6, 0.383], abs=0.02)
    assert (
        bound[["n_replicates", "n_movies", "n_molecules"]].to_numpy().tolist() == [[3, 3, 300]] * 2
    )
    assert conditions.loc["state_diffusion_coefficients_2", "value"].tolist() == pytest.approx(
        [2, 2], rel=0.12
    )
    found = comparisons.loc["bound_fraction", "drug"]
    assert found["low"] < -0.217 < found["high"] < 0
    assert found["p"] < 0.02  # unpaired, it would be 0.07
    assert "state_shares_2" in workflow.StudyResults.of(outcome).movies


@pytest.mark.slow
def test_a_saved_study_reopens_with_its_report_and_figures(analysed, blank_pictures):
    opened = workflow.open_study(analysed[2].source)
    files = render_files(opened.pooled, workflow.Inputs(), "study", core.Progress())
    report = files["report.html"].decode()
    assert report.index("Bound fraction, &lt;b&gt;wt$") < report.index("Pixel size")
    assert "<b>wt" not in report
    assert "drug had 3 replicates, 3 movies, 300 trajectories" in report
    assert "left out: lost.csv (out of &lt;focus&gt;)" in report
    assert b'width="252pt"' in files["bound_fraction_by_condition.svg"]  # 89 mm
    assert {"jumps_with_fits.svg", "jumps_with_fits.tsv"} < set(files)
    movies = workflow.movies_of(opened)
    assert movies["status"].tolist() == ["done"] * 6 + ["excluded"]
    assert movies["value"][:3].tolist() == pytest.approx(BOUND["<b>wt$"], abs=0.03)
    assert movies["path"][0].samefile(opened.source / "a0.csv")


def test_a_changed_sheet_and_reference_are_pooled_with_no_movie_analysed(analysed, tmp_path):
    folder = shutil.copytree(analysed[2].source, tmp_path / "moved")
    run_study(folder / "sheet.csv", **TRACKING)  # copied files count as changed
    sheet = pd.read_csv(folder / "sheet.csv").fillna({"exclude": ""})
    sheet.loc[0, "exclude"] = "bleached"
    write_table(folder / "sheet.csv", sheet)
    before = (folder / "a1_results/a1_summary.json").stat().st_mtime_ns
    settings = workflow.open_study(folder).pooled.settings.replace(reference="drug")
    outcome = workflow.run_batch(folder, None, settings, core.Progress(), no_figures)
    first = workflow.StudyResults.of(outcome).comparisons.iloc[0]
    assert (first["reference"], first["test"]) == ("drug", "paired, 2 pairs")
    assert (folder / "a1_results/a1_summary.json").stat().st_mtime_ns == before


@pytest.mark.slow
@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_split_and_a_rejection_are_kept_and_redo_only_their_movie(tmp_path, elsewhere):
    rng, keys = np.random.default_rng(0), TRACKING | {"diffusion_states": 1}
    for name in "abc":
        write_table(tmp_path / f"data/{name}.csv", tracks(rng, 0, count=10))
    run_study(tmp_path / "data", **keys)
    keys |= {"output_dir": tmp_path / "out"} if elsewhere else {}

    def redone():
        done = []
        conditions, *_ = run_study(tmp_path / "data", lambda *each: done.append(each), **keys)
        n_molecules = conditions.loc["diffusion_coefficient", "n_molecules"].item()
        return [name for name, status in done if status.kind == "analysed"], n_molecules

    redone()
    saved = core.load_analysis(tmp_path / "data/a")
    table = saved.get(Tracks).trajectories
    split = workflow.split_track(saved.get(Tracks), 0, table["frame"][5])
    core.save_analysis(with_result(saved, WHOLE, split), tmp_path / "data/a")
    assert redone() == (["a.csv"], 31)

    saved = core.load_analysis(tmp_path / "data/b")
    places = places_of([1, 2], saved.get(Tracks).trajectories)
    decided = workflow.with_curation(saved, WHOLE, Curation().with_decision(places, REJECTED, "x"))
    core.save_analysis(decided, tmp_path / "data/b")
    assert redone() == (["b.csv"], 29)
    write_table(tmp_path / "data/d.csv", tracks(rng, 0, count=10))
    assert redone() == (["d.csv"], 39)
    keys["resume"] = False
    assert redone()[1] == 39


def test_a_state_that_one_condition_lacks_has_no_share(tmp_path):
    rng = np.random.default_rng(0)
    for name, bound in ("a/1", 0.5), ("b/1", 0):
        write_table(tmp_path / f"{name}.csv", tracks(rng, bound))
    conditions, *_ = run_study(tmp_path, **TRACKING)
    assert conditions.loc["state_shares_2", "value"].tolist() == pytest.approx([0.5, 1], abs=0.03)
    assert "state_not_found" in conditions.loc[("state_shares_1", "b"), "flags"]
    assert np.isnan(conditions.loc[("state_diffusion_coefficients_1", "b"), "value"])


@pytest.mark.slow
def test_small_fields_give_subunits_together_and_share_isingle(tmp_path):
    rng = np.random.default_rng(0)
    for name, size in ("dimer", 2), ("tetramer", 4):
        for k in range(3):
            lit = rng.binomial(size, 0.85, 25)
            write_table(tmp_path / f"{name}/{k}.csv", bleaching_traces(rng, lit[lit > 0]))
    # These never bleach, so that alone they cannot show their size.
    steady = bleaching_traces(rng, [0] * 8).eval("intensity = intensity + 4000")
    write_table(tmp_path / "tetramer/steady.csv", steady)
    keys = {"experiment": "subunits", "frame_time": 0.1, "checks": False}
    conditions, comparisons, outcome = run_study(tmp_path, **keys)
    assert core.load_analysis(tmp_path / "dimer/0").results["subunits"] is None
    assert conditions.loc["subunits", "value"].tolist() == [2, 4]
    assert comparisons.loc[("subunits", "tetramer"), "difference"] == 2
    assert outcome.statuses["tetramer/steady.csv"].kind == "recounted"
    foci = outcome.pooled.tables["stoichiometry_data"].query("movie == 'tetramer/steady.csv'")
    assert foci["stoichiometry"].tolist() == pytest.approx([4] * 8, abs=0.25)
    again, _, outcome = run_study(tmp_path, **keys)
    assert {status.kind for status in outcome.statuses.values()} == {"skipped"}
    pd.testing.assert_frame_equal(again, conditions)


@pytest.mark.slow
def test_a_time_lapse_series_needs_no_bleaching_time(tmp_path):
    rng, intervals = np.random.default_rng(0), [0.1, 0.5, 2.0]
    files = [write_table(tmp_path / f"{t}.csv", visits(rng, t, count=900)).name for t in intervals]
    sheet = pd.DataFrame({"file": files, "condition": "wt", "frame_time": intervals})
    keys = {"experiment": "binding", "pixel_size": 0.1, "checks": False}
    conditions, *_ = run_study(write_table(tmp_path / "sheet.csv", sheet), **keys)
    found = conditions.loc["residence_time_s", "wt"]
    assert found["value"] == pytest.approx(4, rel=0.12)
    assert found["low"] < 4 < found["high"]
    assert "residence_lower_bound" not in found["flags"]
    assert conditions.loc[("bleaching_per_frame", "wt"), "value"] == pytest.approx(0.1, rel=0.15)


def test_movies_with_different_exposures_are_no_time_lapse_series(tmp_path):
    rng, intervals = np.random.default_rng(0), [0.1, 0.5]
    files = [write_table(tmp_path / f"{t}.csv", visits(rng, t, count=80)).name for t in intervals]
    sheet = pd.DataFrame({"file": files, "frame_time": intervals, "exposure_time": intervals})
    keys = {"experiment": "binding", "pixel_size": 0.1, "checks": False}
    conditions, *_ = run_study(write_table(tmp_path / "s.csv", sheet.assign(condition="a")), **keys)
    assert "residence_lower_bound" in conditions.loc[("residence_time_s", "a"), "flags"]


@pytest.mark.slow
def test_fields_with_too_few_visits_answer_together(tmp_path):
    rng = np.random.default_rng(0)
    for k in range(8):
        write_table(tmp_path / f"wt/{k}.csv", visits(rng, 0.5, bleaching_per_frame=0.01, count=18))
    conditions, *_ = run_study(
        tmp_path, bleaching_time=50, **TRACKING | {"experiment": "binding", "frame_time": 0.5}
    )
    assert core.load_analysis(tmp_path / "wt/0").results["residence_time_s"] is None
    found = conditions.loc["residence_time_s", "wt"]
    assert 2.5 < found["low"] < 4 < found["high"] < 6.5
    assert (found["basis"], found["flags"]) == ("jackknife", "")


def test_fret_conditions_share_their_factors(tmp_path):
    for seed, (name, rates) in enumerate([("a", [[0, 1], [1, 0]]), ("b", [[0, 1.5], [0.5, 0]])]):
        table, dyes = simulate_traces([0.25, 0.7], rates, seed=seed, count=30)
        if name == "b":  # alone, it could give neither the leakage nor the direct excitation
            table = table[dyes[table["molecule"]] == "both"]
        write_table(tmp_path / f"{name}/traces.csv", table)
    conditions, *_ = run_study(tmp_path, fret_correct=True, checks=False)
    value = conditions["value"]
    assert value["fret_leakage"].tolist() == pytest.approx([FACTORS["fret_leakage"]] * 2, abs=0.015)
    assert value["fret_states_1"].tolist() == pytest.approx([0.25] * 2, abs=0.025)
    assert value["fret_state_shares_2"].tolist() == pytest.approx([0.5, 0.75], abs=0.08)
    assert value["fret_rates_1_2"].tolist() == pytest.approx([1, 1.5], rel=0.35)


def test_a_study_keeps_the_frames_chosen_for_fret_and_the_errors_of_its_factors():
    table, _ = simulate_traces([0.25, 0.7], [[0, 1], [1, 0]], count=20, frames=80)
    frame = (table.pop("time") * 10).round().astype(int)
    traces = table.rename(columns={"molecule": "trajectory"}).assign(frame=frame)
    numbers = pd.DataFrame({"trajectory": range(20)})
    early = Curation().with_decision(numbers, ACCEPTED, "x", frames=(np.nan, 24))
    settings = core.Settings(frame_time=0.1, fret_correct=True, fret_num_states=2, checks=False)
    reviewed = workflow.with_curation(core.Analysis(), WHOLE, early)
    analysis = run_steps([], workflow.Inputs(traces=traces), settings, core.Progress(), reviewed)
    pooled, own = pooled_alone(FretAssay(core.Progress()), analysis), analysis.results
    assert pooled["fret_rates_1_2"].value == pytest.approx(own["fret_rates"][0][1], rel=1e-3)
    assert pooled["fret_states_2"].interval == pytest.approx(
        own["fret_states_interval"][1], abs=1e-4
    )

    # With every other frame dropped, the same changes of state take twice as long.
    status = FrameStatus(laser_on_frame=0, clock_shifts=[[k, k] for k in range(1, 80)])
    gappy = replace(analysis, steps={**analysis.steps, ("L", status.STEP): status})
    slower = pooled_alone(FretAssay(core.Progress()), gappy)["fret_rates_1_2"].value
    assert slower == pytest.approx(pooled["fret_rates_1_2"].value / 2, rel=0.15)


@pytest.mark.slow
def test_the_public_call_writes_the_report(tmp_path, blank_pictures):
    write_table(tmp_path / "wt/a.csv", tracks(np.random.default_rng(0), 0, count=10))
    with pytest.warns(core.AnalysisWarning, match="single_replicate"):
        study = analyse_study(tmp_path, core.Settings(**TRACKING, figure_format="pdf"))
    assert "Diffusion coefficient, wt" in study.report.read_text(encoding="utf-8")
    assert (tmp_path / "pystachio_batch_diffusion_by_condition.pdf").read_bytes()[:4] == b"%PDF"
    columns = "condition result value low high n_replicates n_movies n_molecules flags"
    assert list(study.conditions)[:9] == columns.split()
    assert (
        " ".join(list(study.comparisons)[:7]) == "condition reference result difference low high p"
    )
    with pytest.raises(core.InputError, match="reference=ko is not a condition"):
        analyse_study(tmp_path, core.Settings(reference="ko"))
