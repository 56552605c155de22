"""A table that is read in blocks, strips and samples gives what it gives when read whole."""

import numpy as np
import pandas as pd
import pytest

from napari_pystachio import core
from napari_pystachio.core.base import _ragged
from napari_pystachio.core.dynamics import _sightings
from napari_pystachio.core.workflow._inputs import Inputs
from napari_pystachio.core.workflow._running import run_steps
from napari_pystachio.core.workflow._table_inputs import from_table

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")


def walks(step, count=300, frames=60, heading=0):
    rng = np.random.default_rng(0)
    trajectory, age = np.indices((count, frames)).reshape(2, -1)
    moves = rng.normal(heading, np.resize(step, (count, 1, 1)), (count, frames, 2))
    places = rng.uniform(0, 200, (count, 1, 2)) + moves.cumsum(axis=1)
    x, y = rng.normal(places, 0.15).reshape(-1, 2).T
    frame = age + rng.integers(0, 500, count)[trajectory]
    table = pd.DataFrame({"trajectory": trajectory, "frame": frame, "x": x, "y": y, "widthx": 1.3})
    return table[(age < rng.geometric(2 / frames, count)[trajectory]) & (age % 17 != 9)]


def whole_and_in_parts(monkeypatch, table, step, **keys):
    settings = core.Settings(pixel_size=0.1, frame_time=1, **keys)
    start = from_table(core.Analysis(settings), "", table)
    whole = run_steps([step], Inputs(), settings, core.Progress(), start)
    monkeypatch.setattr(_ragged, "BLOCK_ROWS", 1000)
    monkeypatch.setattr(_ragged, "SAMPLE_ROWS", 4000)
    monkeypatch.setattr(_sightings, "_SPOTS_IN_A_STRIP", 1000)
    return whole, run_steps([step], Inputs(), settings, core.Progress(), start)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "classic"])
def test_diffusion(monkeypatch, method):
    whole, parts = whole_and_in_parts(monkeypatch, walks([0.1, 1]), "diffusion", method=method)
    pd.testing.assert_frame_equal(whole.tables["msd"], parts.tables["msd"])
    same = ["trajectory", "diffusion coefficient", "length", "D_msd"]
    pd.testing.assert_frame_equal(
        *(each.tables["diff_coeff_data"][same] for each in (whole, parts))
    )
    for name in "diffusion_coefficient", "diffusion_coefficient_interval":
        tolerance = 0.15 if method == "auto" else 1e-9
        assert parts.results[name] == pytest.approx(whole.results[name], rel=tolerance)
    if method == "auto":
        labels = whole.tables["state_path"] == parts.tables["state_path"]
        assert labels["frame"].all() and labels["state"].mean() > 0.995


@pytest.mark.slow
def test_a_few_long_trajectories_are_segmented_among_many_short_ones(monkeypatch):
    monkeypatch.setattr(_ragged, "SAMPLE_ROWS", 60)
    table = pd.concat([walks(1, frames=6), walks(1, 1, 300)[:25].assign(trajectory=300)])
    settings = core.Settings(segment=True, pixel_size=0.1, frame_time=1)
    assert core.analyse(settings=settings, tracks=table).tables["segments"]["length"].sum() == 25


def test_runs(monkeypatch):
    whole, parts = whole_and_in_parts(monkeypatch, walks(0.1, heading=1), "transport")
    pd.testing.assert_frame_equal(whole.tables["runs"], parts.tables["runs"])
    assert parts.results["directed_share"] == whole.results["directed_share"]


def test_visits(monkeypatch):
    whole, parts = whole_and_in_parts(monkeypatch, walks(0), "residence")
    pd.testing.assert_frame_equal(whole.tables["visits"], parts.tables["visits"])
    assert parts.results["residence_time_s"] == pytest.approx(whole.results["residence_time_s"])


def test_long_trajectories_are_sampled_in_runs_from_all_over():
    edges = np.arange(0, 3_000_001, 100_000)
    starts, stops = _ragged.sampled_runs(edges[:-1], edges[1:])
    assert (stops - starts).sum() == _ragged.SAMPLE_ROWS
    assert (starts // 100_000 == (stops - 1) // 100_000).all()
    assert len(set(starts // 100_000)) > 25
