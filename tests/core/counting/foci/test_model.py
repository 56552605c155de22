"""The foci as a run hands them to counting, from detection on."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from napari_pystachio import core
from napari_pystachio.core.base._movie import as_movie
from napari_pystachio.core.counting.foci._foci import find_foci
from napari_pystachio.core.tracking._linking import Tracks
from napari_pystachio.core.workflow._inputs import Inputs, make_sources
from napari_pystachio.core.workflow._running import Supply, run_steps

GRID = 12.3 + 18.0 * np.indices((3, 3)).reshape(2, -1).T
LIGHT = np.tile([2000] * 8 + [110], (40, 1))


def foci_of(movie=None, edit=None, traces=None, **keys):
    inputs = Inputs(movie=None if movie is None else as_movie(movie), traces=traces)
    settings, progress = core.Settings(**keys), core.Progress()
    steps = [] if movie is None else ["detection", "linking"]
    analysis = run_steps(steps, inputs, settings, progress)
    [(channel, source)] = make_sources(inputs, settings, progress, analysis.channels).items()
    if edit:
        tracks = analysis.get(Tracks, channel)
        edited = replace(tracks, trajectories=edit(tracks.trajectories))
        analysis = replace(analysis, steps={**analysis.steps, (channel, Tracks.STEP): edited})
    return Supply(source, settings, analysis.of(channel)).call(find_foci)


@pytest.fixture(scope="module")
def movie(film):
    return film(GRID, LIGHT, side=60).movie


def test_a_focus_with_no_trajectory_gets_a_new_id_and_a_note(movie):
    foci = foci_of(movie)
    assert foci.table["trajectory"].tolist() == list(range(9))
    assert foci.tracks["trajectory"].max() == 7
    assert [note.code for note in foci.notes] == ["foci_untracked"]
    assert foci.traces.intensity.reshape(9, -1).mean(axis=1) == pytest.approx(LIGHT[0], abs=40)


def test_edited_tracks_choose_the_foci(movie):
    foci = foci_of(movie, edit=lambda tracks: tracks.query("trajectory != 2"))
    assert foci.table["trajectory"].tolist() == [0, 1, 3, 4, 5, 6, 7]
    assert [note.code for note in foci.notes] == ["foci_not_chosen"]


def test_foci_are_found_though_nothing_is_tracked(film):
    foci = foci_of(film(GRID, np.full((60, 9), 60), side=60).movie)
    assert foci.tracks.empty
    assert len(foci.table) == 9


def test_frames_without_data_are_skipped(movie):
    movie = movie.copy()
    movie[17] = 0
    traces = foci_of(movie).traces
    assert traces.frame.tolist() == [frame for frame in range(40) if frame != 17] * 9


def test_classic_keeps_the_apertures_of_its_trajectories(movie):
    foci = foci_of(movie, method="classic")
    assert set(foci.table["trajectory"]) == set(foci.tracks["trajectory"])
    read = pd.DataFrame({n: getattr(foci.traces, n) for n in ("trajectory", "frame", "intensity")})
    both = foci.tracks.merge(read)
    assert len(both) == len(foci.tracks) > 0
    assert both["intensity"].to_numpy() == pytest.approx(both["spot_intensity"].to_numpy())


def test_a_saturated_focus_is_one_row_and_flagged(film):
    light = np.tile([2000] * 8 + [200_000], (12, 1))
    table = foci_of(film(GRID, light, side=60).movie.clip(0, 4095).astype(np.uint16)).table
    assert len(table) == 9
    assert table.loc[table["saturated"], ["x", "y"]].to_numpy() == pytest.approx(GRID[8:], abs=0.3)


def test_a_movie_without_noise(photometer):
    frame = 100 + photometer().psf.render((60, 60), np.c_[GRID, np.ones(9)], LIGHT[0])
    fading = 100 + (frame - 100) * np.linspace(1, 0.9, 6, dtype=np.float32)[:, None, None]
    traces = foci_of(fading).traces
    assert sorted(traces.intensity[traces.frame == 0]) == pytest.approx(sorted(LIGHT[0]), rel=0.01)


@pytest.mark.slow
def test_traces_with_no_movie_are_passed_on():
    given = pd.DataFrame({"trajectory": [4, 4, 9], "frame": [0, 1, 0], "intensity": [5.0, 3, 8]})
    foci = foci_of(traces=given)
    assert foci.traces.intensity.tolist() == [5, 3, 8]
    assert foci.table["trajectory"].tolist() == [4, 9]
    assert foci.table[["x", "y"]].isna().all(axis=None)
