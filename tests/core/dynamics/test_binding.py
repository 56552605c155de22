"""Sites and waits, on/off traces, sites in a second colour, and faint molecules."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from napari_pystachio import core
from napari_pystachio.core.workflow._inputs import Inputs
from napari_pystachio.core.workflow._running import run_steps
from napari_pystachio.core.workflow._table_inputs import from_table
from napari_pystachio.figures._catalogue import plots_for, sections_for

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")

FRAMES = 700


def occupancy(rng, waits, stay=8):
    """(n_sites, FRAMES) for sites that start free, with these mean waits."""
    means = np.stack(np.broadcast_arrays(waits, stay), axis=-1)[:, None]
    cycles = rng.exponential(means, (len(waits), 60, 2)).reshape(len(waits), -1).cumsum(axis=1)
    return np.array([np.searchsorted(site, np.arange(FRAMES)) % 2 for site in cycles]) > 0


def spots_at(rng, places, bound):
    site, frame = np.nonzero(bound)
    x, y = rng.normal(places[site], 0.15).T
    return pd.DataFrame({"frame": frame, "x": x, "y": y})


def strays(rng, count, side):
    """Molecules that land anywhere, once."""
    start, times = rng.uniform(0, FRAMES, (count, 1)), np.arange(FRAMES)
    bound = (start < times) & (times < start + rng.exponential(8, (count, 1)))
    return spots_at(rng, rng.uniform(0, side, (count, 2)), bound)


def grid(n, spacing=20.0):
    return spacing * np.indices((n, n)).reshape(2, -1).T


def analyse(tables, steps=("linking", "residence"), **keys):
    settings = core.Settings(pixel_size=0.1, frame_time=1, experiment="binding", **keys)
    start = core.Analysis(settings)
    for channel, table in tables.items():
        start = from_table(start, channel, table.reset_index(drop=True))
    return run_steps(steps, Inputs(), settings, core.Progress(), start)


def test_sites_are_found_among_stray_landings_and_give_the_on_rate():
    rng = np.random.default_rng(0)
    spots = pd.concat([spots_at(rng, grid(9), occupancy(rng, [70] * 81)), strays(rng, 200, 160)])
    found = analyse({"": spots}, concentration=5, bleaching_time=1e6)
    assert found.results["n_sites"] == pytest.approx(81, abs=3)
    assert found.results["waiting_time_s"] == pytest.approx(70, rel=0.12)
    assert found.results["first_binding_time_s"] == pytest.approx(70, rel=0.3)
    assert found.results["on_rate_per_molar_s"] == pytest.approx(1 / (70 * 5e-9), rel=0.12)
    assert not found.flags

    results = list(found.steps.values())
    rows = [row for part, result in sections_for(results) for row in part.rows(result)]
    assert {"Waiting time", "On-rate", "Times resolved"} <= {row[0] for row in rows}
    ((plot, result),) = (each for each in plots_for(results) if each[0].name == "rastergram")
    plot.draw(figure := Figure(), result)
    assert len(figure.axes[0].collections[0].get_segments()) == (result.visits["site"] >= 0).sum()


@pytest.mark.parametrize("side", [50, 200])
def test_molecules_that_land_at_random_have_no_waiting_time(side):
    found = analyse({"": strays(np.random.default_rng(0), 600, side)})
    assert found.results["residence_time_s"] == pytest.approx(8, rel=0.15)
    assert found.results["waiting_time_s"] is None
    assert "no_waiting_time" in {note.code for note in found.notes}


def test_sites_of_two_kinds_fail_the_check_of_one_rate():
    rng = np.random.default_rng(0)
    found = analyse({"": spots_at(rng, grid(10), occupancy(rng, [25, 200, 200, 200] * 25))})
    assert "waiting_fit" in found.flags["waiting_time_s"]


def test_sites_that_wear_out_fail_the_check_of_stability():
    rng = np.random.default_rng(0)
    early, late = occupancy(rng, [40] * 64, 5), occupancy(rng, [90] * 64, 12)
    found = analyse({"": spots_at(rng, grid(8), np.where(np.arange(FRAMES) < 300, early, late))})
    assert "waiting_stability" in found.flags["waiting_time_s"]
    assert "residence_stability" in found.flags["residence_time_s"]


@pytest.mark.slow
def test_a_second_colour_marks_the_sites_and_control_places_give_the_background():
    rng, places = np.random.default_rng(0), grid(14)
    waits = np.where(np.arange(len(places)) % 4, 120, 1e9)  # a quarter cannot bind
    markers = spots_at(rng, places, np.ones((len(places), 10), bool))
    binders = pd.concat([spots_at(rng, places, occupancy(rng, waits)), strays(rng, 1500, 260)])
    steps, keys = ["linking", "residence at sites"], {"site_channel": "R", "registration": "None"}
    results = analyse({"L": binders, "R": markers}, steps, **keys).results
    assert results["n_sites"] == len(places)
    landings = 1500 * np.pi * 2.5**2 / 260**2 / FRAMES
    assert results["nonspecific_rate_per_s"] == pytest.approx(landings, rel=0.2)
    assert results["waiting_time_s"] == pytest.approx(120, rel=0.15)
    assert results["first_binding_time_s"] == pytest.approx(120, rel=0.25)
    assert results["active_site_share"] == pytest.approx(0.75, abs=0.07)
    assert results["residence_time_s"] == pytest.approx(8, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("sides", ["LR", "RL"])
def test_marked_sites_are_carried_into_the_other_channel(sides):
    rng = np.random.default_rng(0)
    places = grid(10) + rng.uniform(10, 20, (100, 2))
    markers = spots_at(rng, places + np.array([3, -2]), np.ones((100, FRAMES), bool))
    tables = dict(
        zip(sides, [markers, spots_at(rng, places, occupancy(rng, [60] * 100))], strict=True)
    )
    steps = ["linking", "registration", "residence at sites"]
    results = analyse(dict(sorted(tables.items())), steps, site_channel=sides[0]).results
    assert results["n_sites"] == 100
    assert results["waiting_time_s"] == pytest.approx(60, rel=0.12)


def test_on_off_traces_with_their_own_levels(tmp_path):
    rng = np.random.default_rng(0)
    bound = occupancy(rng, [60] * 50 + [1e9] * 10, 10)
    offset, height = rng.uniform(-200, 200, (60, 1)), rng.uniform(500, 3000, (60, 1))
    trajectory, frame = np.indices(bound.shape).reshape(2, -1)
    intensity = rng.normal(offset + height * bound, 100 + 0.05 * height * bound).ravel()
    table = pd.DataFrame({"trajectory": trajectory, "frame": frame, "intensity": intensity})
    table.to_csv(tmp_path / "traces.csv", index=False)
    settings = core.Settings(experiment="binding", frame_time=0.5)
    found = core.analyse(traces=tmp_path / "traces.csv", settings=settings)
    assert (found.tables["binding_traces"]["bound"] == bound.ravel()).mean() > 0.998
    assert found.results["residence_time_s"] == pytest.approx(5, rel=0.12)
    assert found.results["waiting_time_s"] == pytest.approx(30, rel=0.12)
    assert found.results["active_site_share"] == pytest.approx(5 / 6, abs=0.03)


def test_faint_molecules_are_followed_through_the_frames_in_which_they_are_missed():
    rng, count, side, frames = np.random.default_rng(0), 350, 96, 400
    start, times = rng.uniform(0, frames, count), np.arange(frames)[:, None]
    lit = (np.minimum(start + rng.gamma(4, 5, count), times + 1) - np.maximum(start, times)).clip(0)
    x, y = np.exp(-((np.arange(side) - rng.uniform(3, side - 4, (2, count, 1))) ** 2) / 2)
    peaks = lit * rng.uniform(10, 15, count)  # 3 to 4.5 standard errors
    movie = rng.poisson(30 + np.array([(y.T * each) @ x for each in peaks])).astype(np.uint16)
    keys = {"pixel_size": 0.1, "frame_time": 1, "num_procs": 1, "bleaching_time": 1e6}
    found = core.analyse(movie, core.Settings(experiment="binding", **keys))
    assert len(found.tables["spots"]) < 0.6 * lit.sum()
    assert found.results["residence_time_s"] == pytest.approx(20, rel=0.1)
    assert found.results["residence_model"] == "gamma"


def test_sites_that_are_destroyed_do_not_lengthen_the_waits_of_the_others():
    rng = np.random.default_rng(0)
    bound = occupancy(rng, [50] * 144)
    visit = (np.diff(bound.astype(int), prepend=0) > 0).cumsum(axis=1)
    found = analyse({"": spots_at(rng, grid(12), bound & (visit <= rng.geometric(0.15, (144, 1))))})
    assert found.results["waiting_time_s"] == pytest.approx(50, rel=0.12)
    assert "waiting_time_s" not in found.flags
    assert "sites_lost" in {note.code for note in found.notes}
