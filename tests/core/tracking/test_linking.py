import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from napari_pystachio import core
from napari_pystachio.core.tracking import LinkableSpots, Timeline, solve_assignment
from napari_pystachio.core.tracking._candidate_links import count_pairs, find_candidate_links

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")


def table(*rows):
    return pd.DataFrame(rows, columns=["frame", "x", "y"])


def walkers(steps, frames=60, side=400, seed=0, drift=0.0):
    """One walker for each standard deviation in `steps`."""
    rng = np.random.default_rng(seed)
    moves = rng.normal(size=(frames, len(steps), 2)) * np.reshape(steps, (-1, 1)) + drift
    xy = (rng.uniform(0, side, (len(steps), 2)) + moves.cumsum(axis=0)).reshape(-1, 2)
    frame, walker = np.divmod(np.arange(len(xy)), len(steps))
    return pd.DataFrame({"frame": frame, "x": xy[:, 0], "y": xy[:, 1], "walker": walker})


def links(tracks):
    moves = tracks.diff()
    return moves[moves["trajectory"] == 0]


@pytest.mark.parametrize("seed", range(40))
def test_the_assignment_is_optimal(seed):
    rng = np.random.default_rng(seed)
    first, second = (rng.uniform(0, 20, (rng.integers(1, 45), 2)) for _ in range(2))
    spots = table(*[(frame, *xy) for frame, points in enumerate([first, second]) for xy in points])
    made = links(core.link(spots, core.Settings(max_displacement=4, min_traj_len=1)))
    costs = np.minimum(cdist(first, second, "sqeuclidean"), 16) - 16
    assert (made["x"] ** 2 + made["y"] ** 2 - 16).sum() == pytest.approx(
        costs[linear_sum_assignment(costs)].sum()
    )


@pytest.mark.parametrize("scale", [1e-3, 1, 1e9])
@pytest.mark.parametrize("seed", range(10))
def test_the_solver_takes_unsorted_and_tied_links_of_any_scale(seed, scale):
    rng = np.random.default_rng(seed)
    gains = scale * rng.integers(-20, 8, (40, 30)) / 7
    source, target = np.divmod(rng.permutation(gains.size), 30)
    chosen = solve_assignment(source, target, gains[source, target])
    assert len(set(source[chosen])) == len(set(target[chosen])) == len(chosen)
    best = gains.clip(0)[linear_sum_assignment(gains.clip(0), maximize=True)].sum()
    assert gains[source[chosen], target[chosen]].sum() == pytest.approx(best)


@pytest.mark.parametrize("radius", [0.5, 4, 16, 50])
def test_neighbours_and_pair_counts_match_all_distances(radius):
    table = walkers([1] * 80, frames=2, side=100).eval("y = y - 50")
    spots, _ = LinkableSpots.of(table, Timeline.covering(table["frame"]), 0.1)
    first, second = np.arange(80), np.arange(80, 160)
    squares = abs(spots.position[first, None] - spots.position[second]) ** 2
    edges = radius**2 * np.append(0, 2.0 ** np.arange(-8, 1))
    expected = np.histogram(squares, edges)[0]
    np.testing.assert_array_equal(count_pairs(spots, first, 1, edges), expected)
    found = find_candidate_links(spots, first, second, 1, radius)
    is_near = (squares <= radius**2) & (squares.argsort().argsort() < 24)
    pairs = sorted(zip(found.earlier, found.later - 80, strict=True))
    assert pairs == list(map(tuple, np.argwhere(is_near)))


def test_classic_ends_both_trajectories_that_collide():
    spots = table((0, 0, 0), (0, 8, 0), (1, 0, 0), (1, 8, 0), (2, 4, 0), (3, 4, 0))
    tracks = core.link(spots, core.Settings(method="classic", min_traj_len=1))
    assert tracks.groupby("trajectory")["frame"].agg(list).tolist() == [[0, 1], [0, 1], [2, 3]]


@pytest.mark.parametrize(("gap", "lengths"), [(0, [2, 2, 1]), (1, [4, 1]), (2, [5])])
def test_gaps_count_by_frame_number(gap, lengths):
    spots = table(*[(frame, 5, 5) for frame in (0, 1, 3, 4, 7)])
    tracks = core.link(spots, core.Settings(max_gap=gap, min_traj_len=1))
    assert tracks.groupby("trajectory").size().tolist() == lengths


@pytest.mark.parametrize("steps", [[0.1] * 50, [1.0] * 50, [4.0] * 20, [0.1] * 45 + [3.0] * 5])
def test_the_radius_holds_the_steps(steps):
    spots = walkers(steps)
    tracks = core.link(spots)
    assert 3 * max(steps) < tracks.attrs["max_displacement_px"] <= max(5.5 * max(steps), 2)
    assert (links(tracks)["walker"] == 0).sum() > 0.98 * 59 * len(steps)


def test_warns_of_a_radius_that_cuts_steps_off():
    with pytest.warns(core.AnalysisWarning, match="cuts off about 1[2-5]%"):  # exp(-2)
        core.link(walkers([1.0] * 50), core.Settings(max_displacement=2))


def test_warns_where_nothing_persists():
    with pytest.warns(core.AnalysisWarning, match="chance"):
        core.link(walkers([0] * 3000, frames=1, side=150).assign(frame=np.arange(3000) % 60))


def test_the_order_of_rows_does_not_matter_and_the_input_is_untouched():
    spots = walkers([1.0] * 300, frames=10, side=150)
    shuffled = spots.sample(frac=1, random_state=0).assign(trajectory=7)
    pd.testing.assert_frame_equal(core.link(shuffled), core.link(spots))
    assert (shuffled["trajectory"] == 7).all()


def test_no_link_crosses_cells():
    spots = table((0, 0, 0), (1, 1, 0), (2, 2, 0)).assign(cell=[1, 1, 2])
    assert core.link(spots, core.Settings(min_traj_len=1))["trajectory"].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("spots", "words"),
    [
        (table((0.5, 1, 1)), "whole numbers"),
        (table((0, np.nan, 1)), "no number"),
        (pd.DataFrame({"x": [1]}), "frame, y"),
    ],
)
def test_bad_tables(spots, words):
    with pytest.raises(core.InputError, match=words):
        core.link(spots)


def test_no_spots():
    assert list(core.link(table())) == ["trajectory", "frame", "x", "y"]


@pytest.mark.parametrize(
    ("source", "steps"), [("tracks", [0.5] * 200), ("fiducials", [0.01] * 3 + [1.0] * 30)]
)
def test_drift_is_found_and_taken_out_of_d(source, steps):
    spots = walkers(steps, side=900, drift=np.array([0.6, -0.3]))
    results = core.analyse(
        tracks=spots, settings=core.Settings(drift=source, pixel_size=1, frame_time=1)
    )
    assert results.tables["drift"].iloc[-1][["x", "y"]].tolist() == pytest.approx(
        [35.4, -17.7], abs=0.8
    )
    assert results.results["diffusion_coefficient"] == pytest.approx(
        np.mean(np.square(steps)) / 2, rel=0.1
    )
