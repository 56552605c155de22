import numpy as np
import pandas as pd
import pytest

from napari_pystachio import core
from napari_pystachio.core.base._calibration import Calibration
from napari_pystachio.core.base._neighbours import SpotIndex
from napari_pystachio.core.dynamics._visits import Visits, measure_lifetimes
from napari_pystachio.core.imaging._source import Source
from napari_pystachio.core.multicolour._colocalization import colocalize
from napari_pystachio.core.multicolour._pairing import ChannelTracks
from napari_pystachio.core.steps import Curation, places_of
from napari_pystachio.core.tracking import Timeline
from napari_pystachio.core.workflow import with_curation
from napari_pystachio.core.workflow._inputs import Inputs
from napari_pystachio.core.workflow._running import run_steps
from napari_pystachio.core.workflow._table_inputs import from_table

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")


def landings(dwell, count=800, frames=300, bleaching=np.inf, blink=0.03, seed=0, start=None):
    """Spots of molecules that stay for `dwell` frames on average; a blink lasts two."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(-frames, frames, count) if start is None else start
    stay = rng.exponential(1 / (1 / np.asarray(dwell) + 1 / bleaching), count)
    xy, lit, rows = rng.uniform(0, 500, (count, 2)), np.ones(count, bool), []
    for frame in range(frames):
        lit = rng.random(count) < np.where(lit, 1 - blink, 0.5)
        here = np.flatnonzero(lit & (start <= frame) & (frame < start + stay))
        rows.append(np.c_[np.full(len(here), frame), here, rng.normal(xy[here], 0.15)])
    spots = pd.DataFrame(np.concatenate(rows), columns=["frame", "molecule", "x", "y"])
    return spots.astype({"frame": int, "molecule": int})


def analyse(spots, **keys):
    settings = core.Settings(pixel_size=0.1, frame_time=1, **keys)
    start = from_table(core.Analysis(settings), "", spots)
    found = run_steps(["linking", "residence"], Inputs(), settings, core.Progress(), start)
    return found, {note.code for note in found.notes}


@pytest.mark.parametrize("dwell", [4, 20, 80])
def test_blinks_bleaching_and_the_ends_of_the_movie_are_allowed_for(dwell):
    found, codes = analyse(landings(dwell, 2400, bleaching=150), bleaching_time=150)
    assert found.results["residence_time_s"] == pytest.approx(dwell, rel=0.12)
    assert found.results["residence_shares"] == [1]
    assert not {code for code in codes if "residence" in code}


def test_with_no_key_it_is_a_lower_bound_and_each_molecule_is_one_visit():
    spots = landings(20, bleaching=20)
    found, codes = analyse(spots)
    assert found.results["residence_time_s"] == pytest.approx(10, rel=0.15)
    assert found.results["residence_is_lower_bound"]
    assert "residence_lower_bound" in codes
    spans = spots.groupby("molecule")["frame"].agg(np.ptp) + 1
    assert len(found.tables["visits"]) == pytest.approx((spans >= 3).sum(), rel=0.02)


def test_rejected_molecules_make_no_visit_and_a_range_of_frames_shortens_none():
    found, _ = analyse(landings(20, count=300))
    tracks, visits = found.tables["trajectories"], len(found.tables["visits"])
    left = tracks["trajectory"][tracks["x"] < 250].unique()

    def after(verdict, **options):
        curation = Curation().with_decision(places_of(left, tracks), verdict, "", **options)
        start = with_curation(found, "", curation)
        return run_steps(["residence"], Inputs(), found.settings, core.Progress(), start)

    remaining = after("rejected").tables["visits"]
    assert len(remaining) == pytest.approx(visits / 2, rel=0.25)
    assert (remaining["x"] < 249).sum() <= 2  # single spots between blinks are no trajectory
    shortened = after("accepted", frames=(0, 100)).results["residence_time_s"]
    assert shortened == found.results["residence_time_s"]


def test_two_components():
    found, _ = analyse(landings(np.tile([4, 4, 4, 40], 1000), 4000))
    assert found.results["residence_times_s"] == pytest.approx([4, 40], rel=0.2)
    assert found.results["residence_shares"] == pytest.approx([0.75, 0.25], abs=0.06)
    assert found.results["residence_time_s"] == pytest.approx(13, rel=0.15)


def test_sites_that_are_visited_again_and_again():
    rng = np.random.default_rng(0)
    cycles = rng.exponential([60, 10], (150, 20, 2)).reshape(150, -1).cumsum(axis=1) - 100
    bound = np.array([np.searchsorted(site, np.arange(500)) % 2 for site in cycles])
    site, frame = np.nonzero(bound)
    x, y = rng.normal([10 * (site % 15), 10 * (site // 15)], 0.15)
    found, _ = analyse(pd.DataFrame({"frame": frame, "x": x, "y": y}))
    assert found.results["residence_time_s"] == pytest.approx(10, rel=0.1)


def test_neighbours_that_merge_and_split_do_not_shorten_visits():
    spots, rng = landings(60, 2500, frames=400), np.random.default_rng(1)
    spots[["x", "y"]] *= 0.35
    near, other = SpotIndex(
        *(place := (spots["frame"].to_numpy(), spots[["x", "y"]].to_numpy()))
    ).near(*place, 4)
    merged = (near < other) & (rng.random(len(near)) < 0.5)
    spots.loc[near[merged], ["x", "y"]] = (place[1][near[merged]] + place[1][other[merged]]) / 2
    found, _ = analyse(spots.drop(index=np.unique(other[merged])))
    assert found.results["residence_time_s"] == pytest.approx(60, rel=0.1)


def test_no_number_where_bleaching_explains_every_departure():
    found, codes = analyse(landings(np.inf, bleaching=15), bleaching_time=15)
    assert found.results["residence_time_s"] is None
    assert found.results["apparent_residence_time_s"] == pytest.approx(15, rel=0.15)
    assert "residence_hidden_by_bleaching" in codes


@pytest.mark.parametrize("kind", ["bleaching", "moving", "few"])
def test_other_movies_get_nothing_unless_they_ask(kind):
    spots = landings(
        30, 20 if kind == "few" else 300, start=np.zeros(1) if kind == "bleaching" else None
    )
    if kind == "moving":
        steps = np.random.default_rng(0).normal(0, 1.5, (len(spots), 2))
        spots[["x", "y"]] += pd.DataFrame(steps).groupby(spots["molecule"]).cumsum().to_numpy()
    found, codes = analyse(spots)
    assert found.results["residence_time_s"] is None
    assert "visits" not in found.tables
    assert not {code for code in codes if "residence" in code}
    assert "no_residence_time" in analyse(spots, bleaching_time=100)[1]


def test_slow_diffusion_is_timed_only_on_request():
    spots = landings(15, 1500)
    steps = np.random.default_rng(0).normal(0, 0.3, (len(spots), 2))
    spots[["x", "y"]] += pd.DataFrame(steps).groupby(spots["molecule"]).cumsum().to_numpy()
    assert analyse(spots)[0].results["residence_time_s"] is None
    assert analyse(spots, bleaching_time=1e6)[0].results["residence_time_s"] == pytest.approx(
        15, rel=0.15
    )


def test_molecules_at_the_limit_of_detection_are_not_taken_to_come_and_go():
    rng = np.random.default_rng(0)
    frame, molecule = np.nonzero(rng.random((200, 150)) < rng.uniform(0.05, 0.6, 150) ** 2)
    spots = pd.DataFrame({"frame": frame, "x": 10.0 * molecule, "y": 0.0})
    assert analyse(spots)[0].results["residence_time_s"] is None


def test_under_a_strobe_time_is_kept_in_ticks():
    spots = landings(12, 2400)
    ends = spots.groupby("molecule")["frame"].agg(["min", "max"]).to_numpy().T
    timeline = Timeline(4 * np.arange(300), 4 * np.arange(300))
    everyone = np.ones(ends.shape[1], bool)
    visits = Visits.of(timeline, ends, np.full(len(everyone), -1), everyone)
    assert measure_lifetimes(visits, everyone, 3, 0.5, 0).mean.value == pytest.approx(24, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("bleaching_time", [None, 120])
def test_pairs_dwell_with_one_partner_after_another(bleaching_time):
    """Partners land in turn on tethered molecules. Their blinks break their trajectories."""
    rng, (sites, frames) = np.random.default_rng(0), (100, 500)
    cycles = rng.exponential([100, 15], (sites, 20, 2)).reshape(sites, -1).cumsum(axis=1)
    bound = np.array([np.searchsorted(site, np.arange(frames)) % 2 for site in cycles]) > 0
    sides = []
    for shown in np.ones_like(bound), bound & (rng.random(bound.shape) > 0.03):
        site, frame = np.nonzero(shown)
        number = np.cumsum(np.diff(frame, prepend=-2) != 1)
        table = pd.DataFrame({"trajectory": number, "frame": frame, "x": 30.0 * site, "y": 0.0})
        sides.append(ChannelTracks(Source(calibration=Calibration(frame_time=1)), table))
    settings = core.Settings(registration="None").colocalization
    pairs = colocalize(*sides, settings, bleaching_time=bleaching_time)
    assert pairs.pair_dwell_time_s.value == pytest.approx(20 if bleaching_time else 15, rel=0.15)
    assert pairs.pair_dwell_is_lower_bound == (bleaching_time is None)


def test_a_spectrum_of_rates_that_reaches_the_frame_time_is_flagged():
    dwells = np.repeat([0.2, 0.8, 5, 33, 200], [11000, 5200, 2400, 1000, 400]) / 2
    found, _ = analyse(landings(dwells, len(dwells), 500, blink=0), bleaching_time=1e6)
    assert "visits_too_brief" in found.flags["residence_time_s"]


def test_a_mean_beyond_the_length_of_the_movie_is_flagged():
    found, _ = analyse(landings(150, 600, 100, start=np.linspace(5, 95, 600)), bleaching_time=1e6)
    assert found.results["residence_range_s"][1] < 100
    assert found.flags["residence_time_s"] == ["dwells_too_long"]
