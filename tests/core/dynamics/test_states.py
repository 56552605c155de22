import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from napari_pystachio import core
from napari_pystachio.core.base._calibration import Calibration
from napari_pystachio.core.dynamics._diffusion import measure_diffusion
from napari_pystachio.core.dynamics._diffusion_hmm import DiffusionHMM
from napari_pystachio.core.dynamics._diffusion_hmm_fit import _pair_by_exchange
from napari_pystachio.core.dynamics._step_series import StepSeries
from napari_pystachio.core.dynamics._trajectories import TrajectoryTable
from napari_pystachio.core.imaging._source import Source
from napari_pystachio.figures._diffusion import PLOTS
from napari_pystachio.figures._drawing import draw_figure

PARTS = 6  # of a frame


def switching(
    diffusion_coefficients=(0.02, 2), rates=(0, 0), count=200, length=15, error=0.15, seed=0
):
    """Blurred tracks in three dimensions, in units of 1 µm and 1 s, 60 % in the first state."""
    rng = np.random.default_rng(seed)
    state, states = (rng.random(count) > 0.6).astype(int), []
    for _ in range(length * PARTS):
        states.append(state := state ^ (rng.random(count) < np.take(rates, state) / PARTS))
    states = np.transpose(states)
    spread = np.sqrt(2 * np.take(diffusion_coefficients, states) / PARTS)[..., None]
    path = (spread * rng.normal(size=(*states.shape, 3))).cumsum(axis=1)
    x, y, z = rng.normal(path.reshape(-1, PARTS, 3).mean(axis=1), error).T
    track, frame = np.divmod(np.arange(len(x)), length)
    true = 1 + states.reshape(-1, PARTS).mean(axis=1).round()
    return pd.DataFrame({"trajectory": track, "frame": frame}).assign(x=x, y=y, depth=z, true=true)


def measure(tracks, units=(1, 1), options=None, **keys):
    source = Source(calibration=Calibration(*units))
    return measure_diffusion(tracks, core.Settings(**keys).diffusion, source, **options or {})


def codes(result):
    return {note.code for note in result.notes}


def holds(intervals, truth):
    low, high = np.moveaxis(np.array(intervals), -1, 0)
    return ((low <= truth) & (truth <= high)).all()


@pytest.mark.parametrize(("n_components", "tolerance"), [(1, 1e-6), (2, 0.05)])
def test_the_filter_equals_the_sum_over_all_paths_of_exact_gaussians(n_components, tolerance):
    tracks = switching((0.3, 0.3), count=1, length=8).drop(index=[3, 4])
    variances = np.array([1, 2, 0.5, 1, 3, 1])
    steps = StepSeries.of(
        TrajectoryTable.of(tracks, Source(calibration=Calibration(1, 1))).sample, variances, None
    )
    model = DiffusionHMM(steps, n_components, 1 / 6, None, core.Progress())
    parameters = model.bounds.fix(model.slices["wrong_link"]).clip(model.first_guess())
    params, spans = model.unpack(parameters), np.diff(tracks["frame"])
    change = np.eye(n_components) + params.rates / 1e6
    total = 0
    for path in map(np.array, itertools.product(range(n_components), repeat=6)):
        effective_variance = params.effective_variance[path] + model.scaled_variance(params)[
            path
        ] * (variances / variances.mean() - 1)
        own = (
            spans
            * (params.diffusion_coefficient[path[1:]] + params.diffusion_coefficient[path[:-1]])
            + effective_variance[1:]
            + effective_variance[:-1]
        )
        covariance = (
            np.diag(own)
            - np.diag(effective_variance[1:-1], 1)
            - np.diag(effective_variance[1:-1], -1)
        )
        probability = params.initial[path[0]]
        for span, i, j in zip(spans, path, path[1:], strict=False):
            probability *= np.linalg.matrix_power(change, span * 10**6)[i, j]
        moves = np.diff(tracks[["x", "y"]], axis=0).T
        total += probability * multivariate_normal(cov=covariance).pdf(moves).prod()
    assert model.log_likelihoods(parameters[None]).sum() == pytest.approx(
        np.log(total), abs=tolerance
    )


def test_blocks_of_tracks_give_the_likelihood_of_one_pass_on_any_number_of_threads(monkeypatch):
    table = TrajectoryTable.of(switching(count=40), Source(calibration=Calibration(1, 1)))

    def terms(threads):
        steps = StepSeries.of(table.sample, np.ones(40 * 15), None)
        model = DiffusionHMM(steps, 2, 1 / 6, None, core.Progress(), threads)
        return model.log_likelihoods(model.first_guess()[None])

    whole = terms(1)
    monkeypatch.setattr("napari_pystachio.core.dynamics._step_series._BLOCK_ROWS", 7)
    np.testing.assert_allclose(terms(1), whole, atol=1e-12)
    np.testing.assert_array_equal(terms(3), terms(1))


def test_molecules_that_switch_blink_and_leave_the_focus():
    tracks = switching(rates=(0.04, 0.06), count=700, length=40)
    start = np.random.default_rng(1).uniform(0, 24, 700)[tracks["trajectory"]]
    seen = tracks[(tracks["depth"] + start) % 24 < 10]
    seen = seen.assign(trajectory=(seen["frame"].diff() != 1).cumsum()).sample(
        frac=0.95, random_state=0
    )
    seen = seen[seen.groupby("trajectory")["x"].transform("size") >= 3]
    result = measure(seen, exposure_time=1, focal_depth=10)
    assert result.state_diffusion_coefficients == pytest.approx([0.02, 2], rel=0.08)
    assert result.state_shares == pytest.approx([0.6, 0.4], abs=0.04)
    np.testing.assert_allclose(result.state_rates, [[0, 0.04], [0.06, 0]], rtol=0.15)
    assert holds(result.state_rates_interval, [[0, 0.04], [0.06, 0]])
    assert result.localization_error_nm.value == pytest.approx(150, rel=0.05)
    path = result.state_path.merge(seen)
    right = (path["state"] == path["true"]).mean()
    assert len(path) == len(seen) and right > 0.95
    assert path["probability"].mean() == pytest.approx(right, abs=0.01)
    expected = result.jump_lengths.filter(like="state_").sum(axis=1)
    assert ((result.jump_lengths["jumps"] - expected) ** 2 / (expected + 1)).mean() < 2
    diagram = draw_figure(next(plot for plot in PLOTS if plot.name == "state_diagram"), result)
    assert f"{result.state_rates[0][1]:.3g} /s" in [
        text.get_text() for text in diagram.axes[0].texts
    ]


@pytest.mark.parametrize("seed", range(2))
def test_a_mixture_that_does_not_switch_gets_no_rates(seed):
    result = measure(switching(seed=seed))
    assert result.n_states == 2 and result.state_rates is None
    assert result.blur_coefficient == 1 / 6  # as the states' errors then agree
    assert result.localization_error_nm.value == pytest.approx(150, rel=0.06)


def test_too_few_steps_are_named_as_the_reason_for_no_states():
    few = measure(switching(count=5))
    (note,) = (each for each in few.notes if each.code == "too_few_steps_for_states")
    assert few.bound_fraction is None and "bound_fraction" in note.bears_on
    assert "70 usable steps" in note.text
    assert note.code not in codes(measure(switching()))


def test_a_given_number_of_states_is_fitted():
    result = measure(switching(), diffusion_states=2)
    assert result.state_diffusion_coefficients == pytest.approx([0.02, 2], rel=0.15)
    assert result.state_shares == pytest.approx([0.6, 0.4], abs=0.06)
    assert measure(switching(), diffusion_states=3).n_states == 3


@pytest.mark.slow
def test_a_population_of_two_per_cent_is_no_state():
    few = switching((40, 40), count=12, seed=1).eval("trajectory = trajectory + 600")
    result = measure(pd.concat([switching(count=600), few]))
    assert result.n_states == 2
    assert result.state_shares[0] == pytest.approx(0.6, abs=0.05)


def test_wrong_links_are_neither_a_state_nor_switching():
    tracks = switching(count=300, length=20)
    other = (tracks["frame"] >= 10) & (tracks["trajectory"] < 120)
    tracks.loc[other, "trajectory"] = (tracks.loc[other, "trajectory"] + 1) % 120
    result = measure(tracks)
    assert result.state_diffusion_coefficients == pytest.approx([0.02, 2], rel=0.15)
    assert result.state_rates is None
    assert 0.01 < result.wrong_link_share < 0.025


def test_wrong_links_gain_nothing_from_a_minimum_track_length():
    tracks = switching((0.03, 0.03), count=120, length=9)
    tracks = tracks[(tracks["frame"] < 8) | (tracks["trajectory"] == 0)]
    result = measure(tracks.assign(frame=tracks["frame"] + tracks["trajectory"]))
    assert result.wrong_link_share < 0.01
    assert result.diffusion_coefficient.value == pytest.approx(0.03, rel=0.2)


def test_a_brief_state_of_uncertain_d_joins_the_one_that_it_turns_into():
    rates = np.array([[0, 0.01, 0], [0.04, 0, 0.9], [0, 0.3, 0]])
    assert _pair_by_exchange(0, rates) == 1 and _pair_by_exchange(1, rates) == 1
    assert _pair_by_exchange(0, rates / 100) == 0


def test_failed_fits_written_as_zero_do_not_raise_d():
    tracks = switching((1, 1), count=40, length=30)
    tracks[["x", "y"]] += 150
    tracks.loc[::97, ["x", "y"]] = 0
    result = measure(tracks)
    assert result.n_states == 1
    assert result.diffusion_coefficient.value == pytest.approx(1, rel=0.12)


@pytest.mark.parametrize("method", ["auto", "classic"])
def test_an_impossible_d_warns(method):
    tracks = switching((1, 1), count=10)
    assert "impossible_diffusion" in codes(measure(tracks, (16, 0.005), method=method))
    assert "impossible_diffusion" not in codes(measure(tracks, (0.5, 0.005), method=method))


@pytest.mark.parametrize("keys", [{"exposure_time": 1}, {}])
def test_an_error_that_motion_swamps_is_withheld(keys):
    result = measure(switching((2, 2), error=0.1), **keys)
    assert result.localization_error_nm is None
    assert "localization_error_withheld" in codes(result)


def test_time_is_the_clocks():
    tracks = switching((0.5, 0.5), length=30)
    kept = np.flatnonzero(np.arange(30) % 5 < 3)
    dropped = tracks[tracks["frame"].isin(kept)]
    dropped = dropped.assign(frame=np.searchsorted(kept, dropped["frame"]))
    result = measure(dropped, options={"clock": kept.take})
    assert result.diffusion_coefficient.value == pytest.approx(0.5, rel=0.06)
    assert result.state_path["frame"].max() == len(kept) - 1


def test_a_strobe_leaves_no_step_of_one_frame():
    tracks = switching((0.002, 1), (0.02, 0.03), length=60).query("frame % 3 == 0")
    result = measure(tracks, exposure_time=1)
    assert result.state_diffusion_coefficients[1] == pytest.approx(1, rel=0.1)
    np.testing.assert_allclose(result.state_rates, [[0, 0.02], [0.03, 0]], rtol=0.25)
    assert result.localization_error_nm.value == pytest.approx(150, rel=0.06)


def test_a_running_mean_is_allowed_for_and_its_effect_is_told_truly():
    tracks = switching((1, 1), length=44)
    tracks[["x", "y"]] = tracks[["x", "y"]].rolling(5).mean()
    result = measure(tracks.query("frame >= 4"), options={"frames_averaged": 5})
    assert result.diffusion_coefficient.value == pytest.approx(1, rel=0.1)
    assert result.diff_coeff_data["D_covariance"].mean() == pytest.approx(0.51, abs=0.03)
    assert any("49% too low" in note.text for note in result.notes if note.warning)


def test_d_along_z_is_apart_and_skips_spots_with_no_z():
    tracks = switching((1, 1), length=30)
    z = (tracks["depth"] / 2).where(np.random.default_rng(0).random(len(tracks)) > 0.2)
    result = measure(tracks.assign(z_um=z), (3, 1))
    assert result.diffusion_coefficient.value == pytest.approx(9, rel=0.06)
    assert result.diffusion_coefficient_z.value == pytest.approx(0.25, rel=0.08)
    for none in np.nan, 0:
        assert measure(tracks[:60].assign(z_um=none)).diffusion_coefficient_z is None


@pytest.mark.parametrize("known", [None, 0, 30])
@pytest.mark.parametrize(("count", "length"), [(1, 1), (1, 3), (8, 30)])
def test_spots_that_never_move(count, length, known):
    tracks = switching((0, 0), count=count, length=length, error=0)
    found = measure(tracks, localization_error=known, segment=True).diffusion_coefficient
    assert found is None if length == 1 else found.value == pytest.approx(0, abs=1e-9)


def test_extracks_two_states(data):
    tracks = pd.read_csv(data / "kinetics/two_states.csv")
    result = measure(tracks.drop(columns="state"), (1, 0.02))
    assert result.state_diffusion_coefficients == pytest.approx([0.02, 1], rel=0.12)
    assert result.localization_error_nm.value == pytest.approx(25, rel=0.05)
    np.testing.assert_allclose(result.state_rates, [[0, 5], [5, 0]], rtol=0.15)
    assert (result.state_path["state"] - 1 == tracks["state"]).mean() > 0.935


def test_halotag_agrees_with_saspt(data):
    tracks = core.read_tracks(data / "tables/halotag_nls.csv")
    result = measure(tracks, (0.16, 0.00748), focal_depth=0.7)
    assert result.state_shares[0] == pytest.approx(0.25, abs=0.05)
    assert 25 < result.localization_error_nm.value < 65


def test_tracks_of_mostly_chance_links_warn(data):
    result = measure(core.read_tracks(data / "tables/mosaic.csv"), (0.12, 0.005))
    assert result.diffusion_coefficient.value < result.state_diffusion_coefficients[-1]
    assert "wrong_links" in codes(result)
