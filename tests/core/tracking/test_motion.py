import itertools

import numpy as np
import pandas as pd
import pytest

from napari_pystachio import core
from napari_pystachio.core.base._progress import Progress
from napari_pystachio.core.imaging._frame_status import FrameStatus
from napari_pystachio.core.tracking import _gap_closing
from napari_pystachio.core.tracking._candidate_links import CandidateLinks
from napari_pystachio.core.tracking._link_posterior import LinkPosterior, propagate_beliefs
from napari_pystachio.core.tracking._linking import link_spots

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")


def movers(speeds, step, side, frames=30, seed=0):
    """One for each of `speeds`, which turns slowly and also diffuses by `step`."""
    rng, shape = np.random.default_rng(seed), (frames, len(speeds))
    heading = rng.uniform(0, 7, len(speeds)) + rng.normal(0, 0.1, shape).cumsum(axis=0)
    moves = speeds * np.exp(1j * heading) + step * (rng.normal(size=(*shape, 2)) @ [1, 1j])
    path = rng.uniform(0, side, (len(speeds), 2)) @ [1, 1j] + moves.cumsum(axis=0)
    frame, mover = np.indices(shape).reshape(2, -1)
    x, y = path.real.ravel() % side, path.imag.ravel() % side
    return pd.DataFrame({"frame": frame, "x": x, "y": y, "mover": mover})


def wrong_share(tracks):
    moves = tracks[["trajectory", "mover"]].diff()
    return (moves.loc[moves["trajectory"] == 0, "mover"] != 0).mean()


def test_beliefs_are_exact_where_links_form_no_loop():
    pairs = [(0, 2), (1, 2), (2, 3), (2, 4), (4, 5)]
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(5, 2)) @ [1, 1j]
    step_density, persistence, transitions = rng.random((5, 2)), rng.random(5), rng.random((3, 3))
    scatter = np.array([0.7, 1.6])
    posterior = LinkPosterior.of(
        CandidateLinks(*np.transpose(pairs), steps, np.ones(5)), np.arange(6), 2
    )
    propagate_beliefs(
        posterior, step_density.T.copy(), persistence, transitions, scatter, np.ones(6, bool), 3
    )

    expected, total = np.zeros((5, 3)), 0
    for states in itertools.product(range(3), repeat=5):  # 2 is no link
        weight = 1
        for spot in range(6):
            ins, outs = (
                [k for k in range(5) if pairs[k][end] == spot and states[k] < 2] for end in (1, 0)
            )
            before, after = (states[side[0]] if side else 2 for side in (ins, outs))
            own = transitions[before, after] * (step_density[outs[0], after] if outs else 1)
            if before == after == 1:
                miss = (steps[outs[0]] - steps[ins[0]]) * np.exp(-1j * np.angle(steps[ins[0]]))
                own += persistence[outs[0]] * np.exp(
                    -([miss.real**2, miss.imag**2] / scatter).sum() / 2
                )
            weight *= own * (len(ins) < 2) * (len(outs) < 2)
        expected[range(5), states] += weight
        total += weight
    np.testing.assert_allclose(posterior.probabilities().T, expected[:, :2] / total)


@pytest.mark.parametrize("speed", [3, 12])
def test_cargo_is_noticed_and_followed(speed):
    spots = movers(speed * np.linspace(0.7, 1.3, 150), 0.2, 60 * speed)
    tracks = core.link(spots)
    assert tracks.attrs["motion"] == "directed"
    assert len(tracks) > 0.98 * len(spots)
    assert (
        wrong_share(tracks)
        < 0.01
        < wrong_share(core.link(spots, core.Settings(motion="diffusive")))
    )


def test_cargo_among_diffusing_molecules():
    cargo = np.arange(200) < 40
    tracks = core.link(movers(7.0 * cargo, np.where(cargo, 0.2, 1), 300))
    whole = tracks.groupby("trajectory")["mover"].agg(["first", "size"])
    assert wrong_share(tracks) < 0.025
    assert whole.loc[whole["first"] < 40, "size"].mean() > 15  # the edges cut each about once


@pytest.mark.parametrize("seed", range(3))
def test_blurred_diffusion_is_not_taken_for_cargo(seed):
    fine = movers(np.zeros(100), 0.7, 10_000, frames=320, seed=seed)
    spots = fine.assign(frame=fine["frame"] // 8).groupby(["frame", "mover"], as_index=False).mean()
    assert core.link(spots).attrs["motion"] == "diffusive"


def test_a_grid_of_still_spots_is_not_taken_for_cargo():
    spots = (
        movers(np.zeros(144), 0.02, 1)
        .eval("x = x + mover % 12 * 9")
        .eval("y = y + mover // 12 * 9")
    )
    assert core.link(spots.sample(frac=0.7, random_state=0)).attrs["motion"] == "diffusive"


def test_cargo_is_found_again_after_a_gap():
    spots = movers(np.linspace(5, 8, 100), 0.2, 350).sample(frac=0.9, random_state=0)
    tracks = core.link(spots, core.Settings(max_gap=2))
    moves = tracks.diff().query("trajectory == 0 and frame > 1")
    assert len(moves) > 200
    assert (moves["mover"] == 0).mean() > 0.95


def test_blocks_do_not_show(monkeypatch):
    spots = movers(np.linspace(3, 6, 60), 0.2, 300)
    whole = core.link(spots)
    monkeypatch.setattr(_gap_closing, "_MAX_BLOCK_SPOTS", 200)
    pd.testing.assert_frame_equal(core.link(spots), whole)


@pytest.mark.parametrize("column", ["spot_intensity", "z_um"])
def test_brightness_and_depth_tell_neighbours_apart(column):
    spots, rng = movers(np.zeros(150), 1, 100), np.random.default_rng(1)
    own = rng.normal(0, 0.5, 150)[spots["mover"]] + rng.normal(0, 0.03, len(spots))
    own[rng.random(len(own)) < 0.05] = np.nan
    told = spots.assign(**{column: own if column == "z_um" else np.exp(own)})
    assert wrong_share(core.link(told)) < wrong_share(core.link(spots)) / 2


def test_depth_decides_among_a_few_spots_and_may_be_missing():
    rows = [(0, 0, -0.3), (0, 1, 0.3), (1, 0.9, -0.3), (1, 0.1, 0.3), (2, 0.9, np.nan), (2, 0, 0.3)]
    spots = pd.DataFrame(rows, columns=["frame", "x", "z_um"]).assign(y=0, precision_z=20)
    tracks = core.link(spots, core.Settings(max_displacement=5))
    assert tracks.groupby("trajectory")["x"].agg(list).tolist() == [[0, 0.9, 0.9], [1, 0.1, 0]]


@pytest.mark.parametrize(("precision", "count"), [(20, 2), (400, 1)])
def test_a_leap_in_depth_ends_a_trajectory_unless_z_is_unsure(precision, count):
    spots = pd.DataFrame({"frame": range(6), "x": 0, "y": 0, "z_um": np.repeat([-0.4, 0.4], 3)})
    tracks = core.link(spots.assign(precision_z=precision), core.Settings(max_displacement=2))
    assert tracks["trajectory"].nunique() == count


@pytest.mark.parametrize("missing", [slice(None, None, 3), slice(None)])
def test_spots_of_unknown_precision_are_linked(missing):
    rng, frame = np.random.default_rng(0), np.repeat(np.arange(20), 10)
    x, y = rng.normal(20.0 * np.tile(np.arange(10), 20), 0.2), rng.normal(5, 0.2, 200)
    precision = np.full(200, 20.0)
    precision[missing] = np.nan
    spots = pd.DataFrame({"frame": frame, "x": x, "y": y})
    tracks = core.link(spots.assign(precision_x=precision, precision_y=precision))
    assert tracks.groupby("trajectory").size().tolist() == [20] * 10


@pytest.mark.parametrize(("speed", "step"), [(0, 1), (4, 0.1)])
def test_frames_that_are_not_data_break_nothing(speed, step):
    lit = np.setdiff1d(np.arange(0, 80, 2), [20, 22, 24, 50])
    spots = movers(np.full(30, speed), step, 100_000, frames=80)
    frame_status = FrameStatus(
        laser_on_frame=0, frames_left_out=[[k, k + 1] for k in range(80) if k not in lit]
    )
    linked = link_spots(spots, core.Settings(drift="tracks").linking, Progress(), frame_status)
    assert "1,320 spots lie in dark" in linked.notes[0].text
    assert linked.trajectories.groupby("trajectory").size().tolist() == [len(lit)] * 30
    assert linked.drift["frame"].tolist() == list(range(79))


def test_link_learns_of_blank_and_repeated_frames_from_detect():
    made = core.simulate(
        core.Settings(num_spots=4, frame_size=64, num_frames=20, bg_light=300, seed=0)
    )
    lit = np.asarray(made.movie)
    expected = core.link(core.detect(lit)).groupby("trajectory").size().tolist()
    for between in lit, 0 * lit:
        tracks = core.link(core.detect(np.stack([lit, between], axis=1).reshape(-1, 64, 64)))
        assert tracks.groupby("trajectory").size().tolist() == expected


def test_drift_is_taken_out_of_imported_trajectories():
    tracks = movers(np.zeros(60), 1, 100_000).rename(columns={"mover": "trajectory"})
    settings = core.Settings(drift="tracks", pixel_size=1, frame_time=1)
    found = core.analyse(tracks=tracks.eval("x = x + 2 * frame"), settings=settings)
    assert found.results["drift_px"] == pytest.approx(58, abs=2)
    assert found.results["diffusion_coefficient"] == pytest.approx(0.5, rel=0.1)


def test_long_steps_are_linked_though_only_bound_molecules_keep_their_brightness():
    rng, count, length = np.random.default_rng(0), 900, 6
    is_free = (np.arange(count) % 3 == 0)[:, None]
    moves = rng.normal(size=(count, length, 2)) * np.where(is_free, 2.5, 0.15)[..., None]
    xy = rng.uniform(0, 128, (count, 1, 2)) + moves.cumsum(axis=1)
    steady = rng.normal(size=(count, 1)) + rng.normal(0, 0.05, (count, length))
    brightness = np.exp(np.where(is_free, rng.normal(size=(count, length)), steady))
    molecule, age = np.divmod(np.arange(count * length), length)
    x, y = xy.reshape(-1, 2).T
    spots = pd.DataFrame({"frame": molecule // 2 + age, "x": x, "y": y, "molecule": molecule})
    tracks = core.link(spots.assign(spot_intensity=brightness.ravel()))
    steps = tracks.diff()[tracks["molecule"] % 3 == 0].query("trajectory == 0 and molecule == 0")
    assert len(steps) > 0.95 * count / 3 * (length - 1)
    assert (steps["x"] ** 2 + steps["y"] ** 2).mean() == pytest.approx(2 * 2.5**2, rel=0.06)
