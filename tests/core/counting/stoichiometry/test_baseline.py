"""Imported traces that still hold a background, against their known counts."""

import numpy as np
import pytest

from napari_pystachio.core.base._progress import Progress
from napari_pystachio.core.counting._baseline import subtract_baselines
from napari_pystachio.core.counting._find_steps import find_steps
from napari_pystachio.core.counting._trace_series import TraceSeries

STEP = 40.0


def light(molecules, frames=200, life=35, seed=0):
    rng = np.random.default_rng(seed)
    lives = rng.exponential(life, (len(molecules), max(molecules)))
    lives *= np.arange(max(molecules)) < np.c_[molecules]
    return rng.normal(STEP * (lives[..., None] > np.arange(frames)).sum(1), 4)


def baselines_of(traces):
    owner, time = np.indices(traces.shape).reshape(2, -1)
    return subtract_baselines(TraceSeries.of(traces.ravel(), time, owner), Progress())[1]


@pytest.mark.parametrize(
    ("offset", "scatter", "frames"),
    [(500, 3, 200), (500, 3, 70), (500, 100, 300), (STEP, 1, 200), (20, 0, 200), (-300, 3, 200)],
)
def test_the_baseline_is_found_under_any_survivors(offset, scatter, frames):
    true = np.random.default_rng(1).normal(offset, scatter, 40)
    found = baselines_of(light(np.arange(40) % 4 + 1, frames) + true[:, None])
    assert np.mean(np.abs(found.levels - true) < STEP / 4) >= 0.95
    assert [note.warning for note in found.notes] == [False]


@pytest.mark.parametrize(
    ("molecules", "life"), [(4, 35), (4, 400), (12, 400), (30, 3000), (1, 300)]
)
def test_fluorophores_that_outlast_the_movie_are_no_baseline(molecules, life):
    found = [baselines_of(light([molecules] * 30, life=life, seed=seed)) for seed in range(20)]
    assert np.mean([each.levels != 0 for each in found]) < 0.01
    assert np.mean([each.is_uncertain for each in found]) <= 0.15


def test_one_trace_with_an_offset():
    molecules = np.arange(20) % 4 + 1
    counts = [find_steps(trace + 500).count for trace in light(molecules, frames=300)]
    assert np.mean(counts == molecules) >= 0.85


def test_a_baseline_that_is_only_likely_is_a_warning():
    found = baselines_of(
        np.random.default_rng(0).normal(np.repeat([[240, 200, 160, 160]], 40, 1), 4)
    )
    assert not found.levels.any()
    assert [note.code for note in found.notes] == ["trace_background_uncertain"]
