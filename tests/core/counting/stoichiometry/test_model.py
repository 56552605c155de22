"""The model of a trace, against closed forms and against traces with known counts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import uniform_filter1d

from napari_pystachio.core.counting import _bleaching_likelihood as model
from napari_pystachio.core.counting._counting import count_molecules
from napari_pystachio.core.counting._counts import Counts
from napari_pystachio.core.counting._find_steps import find_steps
from napari_pystachio.core.counting._illumination import FlatField
from napari_pystachio.core.counting._trace_binning import rough_steps
from napari_pystachio.core.counting.foci._foci import trace_foci
from napari_pystachio.core.imaging._source import Source
from napari_pystachio.core.settings._counting import StoichiometrySettings
from napari_pystachio.core.settings._settings import Settings

UNIT, SIDE = 500.0, 100


def gaussian_beam(x, y):
    return np.exp(-((x - 45) ** 2 + (y - 55) ** 2) / (2 * 40**2))


def bleaching(molecules, light=1.0, *, frames=250, life=50, spread=0.15, flicker=0.0, seed=0):
    """Traces of unequal fluorophores that blink, and may dip for a few frames."""
    rng, shape = np.random.default_rng(seed), (len(molecules), max(molecules))
    lives = rng.exponential(life, shape) * (np.arange(shape[1]) < np.c_[molecules])
    lit = np.clip(lives - np.arange(frames)[:, None, None], 0, 1)
    lit[1:] *= rng.random(lit[1:].shape) > 0.003
    lit *= 1 - flicker * np.repeat(rng.random(lit.shape) < 0.2, 4, axis=0)[:frames]
    flux = (lit * rng.lognormal(-(spread**2) / 2, spread, shape)).sum(2).T * np.c_[light * UNIT]
    return rng.normal(flux, np.sqrt(400 + (0.3 if flicker else 2) * flux))


def counted(traces, places=None, flat=None, background=None, **keys):
    trajectory, frame = np.indices(traces.shape).reshape(2, -1)
    x, y = np.full((2, len(traces)), np.nan) if places is None else places
    rows = {"trajectory": trajectory, "frame": frame, "x": x[trajectory], "y": y[trajectory]}
    table = pd.DataFrame(rows | {"spot_intensity": traces.ravel()})
    source = Source(traces=table)
    foci = replace(trace_foci(source, table, 0), background=background)
    return count_molecules(source, foci, StoichiometrySettings(**keys), flat=FlatField(flat))


def codes(result, warning=False):
    return {note.code for note in result.notes if note.warning or not warning}


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(0)
    return rng.integers(1, 6, 80), rng.uniform(0, SIDE - 1, (2, 80))


def first_light(seen, noise, dose):
    samples = np.zeros((len(seen), model.OUTLIER_DENSITY + 1))
    samples[:, [model.INTENSITY, model.NOISE_VARIANCE]] = np.c_[seen, noise]
    samples[:, [model.FRAMES, model.HAZARD]] = 1, dose
    offsets = np.array([0, len(seen)])
    states = model.bleaching_likelihood(samples, offsets, np.array([0.4]), 0.005, 0).states
    return np.arange(len(states)) // model.N_BRANCHES, *states[:, : model.VARIANCE + 1].T


def test_traces_that_are_filtered_together_do_not_affect_one_another():
    traces = [3, 2, 2, 1, 0], [1, 0], [9], [5, 5, 4, 0]
    bins = np.zeros((sum(map(len, traces)), model.OUTLIER_DENSITY + 1))
    bins[:, model.INTENSITY] = np.concatenate(traces)
    bins[:, [model.NOISE_VARIANCE, model.FRAMES, model.HAZARD]] = 0.01, 1, 0.1
    offsets, dimmest = np.cumsum([0, *map(len, traces)]), np.array([0.4, 0.2, 0.5, 0.3])
    together = model.bleaching_likelihood(bins, offsets, dimmest, 0.1, 0)
    alone = [
        model.bleaching_likelihood(own, np.array([0, len(own)]), dimmest[[k]], 0.1, 0)
        for k, own in enumerate(np.split(bins, offsets[1:-1]))
    ]
    for name in "states", "n_states", "log_scale", "n_paths":
        apart = np.concatenate([getattr(each, name) for each in alone])
        np.testing.assert_array_equal(getattr(together, name), apart)
    counts, initial = np.empty(len(bins), np.int16), model.N_BRANCHES * np.array([3, 1, 9, 5]) + 1
    initial[2:] -= 1  # these two are unchanged in their first bin
    model.follow_paths(together.paths, together.n_paths, offsets, initial, counts)
    assert counts[offsets[:-1]].tolist() == [3, 1, 9, 5]
    assert counts[offsets[1:] - 1].tolist() == [0, 0, 9, 0]


def test_without_bleaching_every_count_has_the_mean_and_its_variance():
    count, weight, mean, variance = first_light(
        [3.3, 3.1, 0, 3.25, 3.15], [0.01, 0.01, np.inf, 0.01, 0.01], 0
    )
    alive = (weight > 1e-3) & (count > 0)
    assert count[alive].tolist() == list(range(1, 8))
    assert (count * mean)[alive] == pytest.approx(3.2, abs=1e-3)
    assert (count**2 * variance)[alive] == pytest.approx(0.01 / 4, rel=0.01)
    assert np.ptp((weight * count)[alive]) < 1e-3  # no count is favoured


def test_a_step_within_the_first_frame_is_restored():
    count, weight, mean, _ = first_light([9.3, 9.0, 9.0, 8.5, 8.0, 8.0], [0.002] * 6, 0.03)
    best = np.argmax(weight * (np.abs(mean - 1) < 0.02))
    assert count[best] == 10


def test_the_beam_is_learnt_from_the_steps(field):
    molecules, places = field
    light = gaussian_beam(*places)
    result = counted(bleaching(molecules, light), places)
    foci = result.stoichiometry_data
    miss = np.abs(foci["stoichiometry"] - molecules)
    assert np.mean(miss < 0.5) >= 0.9
    assert np.mean(miss < 1.96 * foci["stoichiometry_error"]) >= 0.9
    assert foci["doubt"].mean() == pytest.approx(np.mean(miss > 0.5), abs=0.05)
    assert foci["illumination"].to_numpy() == pytest.approx(light / np.median(light), rel=0.12)
    assert result.isingle.value == pytest.approx(UNIT * np.median(light), rel=0.04)
    missed = np.std(np.log(foci["illumination"] / light))
    assert missed / 2 < result.illumination_error < 2 * missed
    assert not codes(result, warning=True)
    restored = Counts.restored(Counts.STEP, result)
    assert restored.illumination_at(*places) == pytest.approx(foci["illumination"], rel=0.01)


def test_neither_background_nor_larger_foci_pass_for_a_beam(field):
    _, places = field
    molecules = 1 + (places[0] // 20).astype(int)
    ramp = np.indices((SIDE, SIDE))[1] + 100.0
    result = counted(bleaching(molecules), places, background=ramp)
    assert result.illumination is None
    assert result.illumination_at([3], [4]).tolist() == [1]
    assert np.mean(np.rint(result.stoichiometry_data["stoichiometry"]) == molecules) >= 0.9


@pytest.mark.slow
def test_a_flat_field_corrects_counts_from_intensity(field):
    molecules, places = field
    light = gaussian_beam(*places)
    traces = bleaching(molecules, light, life=1e9, frames=20, spread=0)
    given = {"I_single": UNIT * np.median(light), "stoic_method": "Mean"}
    result = counted(
        traces, places, flat=7 * gaussian_beam(*np.indices((SIDE, SIDE))[::-1]), **given
    )
    assert np.rint(result.stoichiometry_data["stoichiometry"]).tolist() == molecules.tolist()
    assert "illumination_unknown" in codes(counted(traces, places, **given))


def test_a_flat_field_that_the_steps_contradict(field):
    molecules, places = field
    flat = gaussian_beam(*np.indices((SIDE, SIDE)))
    result = counted(bleaching(molecules), places, flat=flat)
    assert "flat_field_contradicted" in codes(result, warning=True)
    assert result.stoichiometry_data["illumination"].std() < 0.06


def test_no_correction_where_it_is_turned_off(field):
    molecules, places = field
    traces = bleaching(molecules, gaussian_beam(*places))
    off = Settings(flat_field="None").stoichiometry.flat_field
    for keys in {"flat_field": off}, {"method": "classic"}:
        assert set(
            counted(traces[:30], places[:, :30], **keys).stoichiometry_data["illumination"]
        ) == {1}


def test_chance_falls_of_steady_traces_are_not_the_rough_step():
    steady, offsets = np.tile([320.0, 320.0], 100), np.arange(0, 201, 2)
    steady[[1, 3, 5]] -= 2, 4, 9
    assert rough_steps(steady, offsets)[0] == pytest.approx(320)
    steady[7] = 160
    assert rough_steps(steady, offsets)[0] == pytest.approx(160)


@pytest.mark.parametrize("molecules", [300, 3000])
def test_an_aggregate_that_floats_away_does_not_set_the_unit(field, molecules):
    traces = bleaching(field[0])
    traces[0, :60] += UNIT * molecules * np.random.default_rng(0).normal(1, 0.01, 60)
    assert counted(traces).isingle.value == pytest.approx(UNIT, rel=0.05)


@pytest.mark.slow
def test_flicker_is_not_taken_for_the_unit():
    traces = bleaching([5] * 8, frames=600, life=120, spread=0.1, flicker=0.25, seed=1)
    assert np.mean([find_steps(trace).count == 5 for trace in traces]) >= 0.75
    assert counted(traces).isingle.value == pytest.approx(0.95 * UNIT, rel=0.07)


def test_large_foci_take_their_unit_from_their_last_steps():
    result = counted(bleaching([120] * 8, frames=900, life=120) + 20 * UNIT)
    assert result.mean_stoichiometry == pytest.approx(120, rel=0.07)
    assert "trace_background" in codes(result)


def test_one_step_is_one_molecule_however_bright():
    light = np.random.default_rng(0).lognormal(0, 0.5, 40)
    result = counted(bleaching([1] * 40, light))
    assert np.mean(np.rint(result.stoichiometry_data["stoichiometry"]) == 1) >= 0.95
    assert "isingle_uneven" in codes(result, warning=True)


def test_a_trace_that_fits_neither_is_flagged():
    traces = bleaching([3] * 30)
    traces[0] += 7 * UNIT * (np.arange(250) < 220)
    traces[1] *= 2.6
    flags = counted(traces).stoichiometry_data["flag"]
    assert flags[:2].all()
    assert (flags[2:] == "").all()


def test_a_wrong_isingle_scales_the_counts():
    result = counted(bleaching([3] * 30), I_single=2 * UNIT)
    assert result.median_stoichiometry == pytest.approx(1.5, rel=0.05)
    assert "isingle_contradicted" in codes(result, warning=True)


@pytest.mark.parametrize("frames", [2, 5])
def test_a_running_mean_does_not_split_the_steps(frames):
    traces = uniform_filter1d(bleaching([3] * 30, frames=400, life=100), frames, mode="nearest")
    result = counted(traces)
    assert result.isingle.value == pytest.approx(UNIT, rel=0.06)
    assert np.mean(np.rint(result.stoichiometry_data["stoichiometry"]) == 3) >= 0.85
    assert len(find_steps(traces[0]).fitted) == 400


def test_missing_frames_hide_no_molecules():
    trace = bleaching([4], life=70, spread=0, seed=1)[0]
    trace[np.arange(250) % 50 > 40] = np.nan
    assert find_steps(trace).count == 4


@pytest.mark.slow
def test_real_origami_with_nine_sites(data):
    table = pd.read_csv(data / "traces/origami_9_sites.csv")
    traces = table.pivot(index="trajectory", columns="frame", values="intensity")
    by_quickpbsa = pd.Series({1: 6, 3: 5, 5: 5, 7: 8, 13: 7, 16: 2, 18: 9})
    together = counted(traces.to_numpy()).stoichiometry_data["stoichiometry"].round()
    for counts in [find_steps(trace).count for trace in traces.to_numpy()], together:
        found = pd.Series(list(counts), traces.index)
        assert found.max() <= 10
        assert ((found - by_quickpbsa).abs() <= 1).sum() >= 5


def test_three_real_traces_together(data):
    foci = counted(np.loadtxt(data / "traces/three_traces.txt")).stoichiometry_data
    assert foci["stoichiometry"].round().tolist() == [4, 3, 3]


def test_a_few_mishaps_do_not_make_monomers_into_dimers():
    traces = np.random.default_rng(0).normal(UNIT, 25, (40, 100))
    traces[:2, 60:] -= UNIT / 2
    traces[2:4, :40] -= UNIT / 2
    result = counted(traces)
    assert result.isingle.value == pytest.approx(UNIT, rel=0.02)
    assert result.isingle_origin == "assumed single"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_single_molecules_whose_light_wavers_keep_their_isingle(seed):
    rng = np.random.default_rng(seed)
    depth = rng.normal(0, 0.2, (25, 100)).cumsum(axis=1)
    result = counted(rng.normal(4000 - 450 * np.sin(depth) ** 2, 120))
    assert result.isingle.value == pytest.approx(3800, rel=0.04)
    assert result.mean_stoichiometry == pytest.approx(1, abs=0.06)


def test_a_beam_too_faint_to_prove_is_in_the_error_of_the_light(field):
    molecules, places = field[0][:20], field[1][:, :20]
    light = gaussian_beam(*places) ** 0.2
    result = counted(bleaching(molecules, light, spread=0.2), places)
    assert result.illumination is None
    assert result.illumination_error > np.log(light).std() / 2


@pytest.mark.parametrize(("before", "after", "warned"), [(2, 1, False), (1, 0.5, True)])
def test_only_a_fall_below_one_molecule_questions_isingle(before, after, warned):
    light = np.ones((20, 100))
    light[0] = np.repeat([before, after], 50)
    result = counted(np.random.default_rng(0).normal(UNIT * light, 25))
    assert result.isingle_origin == "assumed single"
    assert ("isingle_may_be_oligomer" in codes(result)) == warned


def test_a_bump_in_the_background_is_no_molecule():
    traces = bleaching([3] * 30)
    traces[0] = np.random.default_rng(0).normal(0.1 * UNIT * (np.arange(250) < 150), 20)
    left_out = counted(traces).stoichiometry_left_out
    assert left_out.to_numpy()[:, :2].tolist() == [[0, "much dimmer than one fluorophore"]]


def test_molecules_that_come_and_go_have_no_bleaching_time():
    rng, lit = np.random.default_rng(0), np.ones((150, 200), bool)
    for frame in range(1, 200):
        lit[:, frame] = rng.random(150) < np.where(lit[:, frame - 1], 0.8, 0.03)
    lit &= rng.exponential(150, (150, 1)) > np.arange(200)
    result = counted(rng.normal(UNIT * lit, 25), I_single=UNIT)
    assert result.bleaching_time_s is None
    assert "bleaching_not_exponential" in codes(result)


def failed(result):
    return {check.spec.code for check in result.checks if not check.passed}


@pytest.fixture(scope="module")
def sample():
    """Sound traces of 120 foci. Every second focus has a close neighbour."""
    x = np.arange(120) * 20.0 - 17 * (np.arange(120) % 4 == 1)
    return bleaching(np.arange(120) // 4 % 3 + 1), np.array([x, np.zeros(120)])


def test_sound_traces_pass_every_check(sample):
    result = counted(*sample, flat_field="None")
    assert len(result.checks) == 6
    assert not failed(result)


def test_a_loss_of_light_in_time_fails_and_widens_the_interval():
    traces = bleaching([1] * 150, spread=0.1, life=80)
    result = counted(traces * np.interp(np.arange(250), [0, 100], [1, 0.55]))
    assert "isingle_changes_with_time" in failed(result)
    assert np.ptp(result.isingle.interval) > 0.3 * result.isingle.value


@pytest.mark.slow
def test_light_that_depends_on_crowding_fails(sample):
    traces, places = sample
    crowded = np.c_[np.arange(120) % 4 < 2]
    assert "isingle_changes_with_crowding" in failed(
        counted(traces * np.where(crowded, 1.6, 1), places, flat_field="None")
    )
    doubled = traces + crowded * np.roll(traces, 1, axis=0)
    assert failed(counted(doubled, places, flat_field="None")) == {
        "stoichiometry_changes_with_crowding"
    }


def test_an_uneven_background_fails(sample):
    offsets = np.c_[np.resize([0, -0.35, 0.35], 120)] * UNIT
    assert "isingle_dark_misfit" in failed(counted(sample[0] + offsets))


def test_dyes_of_two_kinds_fail():
    result = counted(bleaching([1] * 120, np.resize([1, 2.5], 120), spread=0.05))
    assert "isingle_steps_misfit" in failed(result)


def test_bright_dirt_that_counts_as_one_fails(sample):
    traces = sample[0].copy()
    traces[::8] = bleaching([1] * 15, 8.0, seed=1)
    assert "stoichiometry_misfit" in failed(counted(traces))


def test_brighter_dyes_that_bleach_sooner_set_isingle_at_laser_on():
    rng = np.random.default_rng(0)
    dyes = rng.lognormal(-(0.4**2) / 2, 0.4, (120, 5, 1))
    lit = np.clip(rng.exponential(45 / dyes) - np.arange(260), 0, 1)
    result = counted(rng.normal(UNIT * (dyes * lit).sum(1), 0.08 * UNIT))
    assert result.isingle.value == pytest.approx(UNIT * dyes.mean(), rel=0.07)
    assert result.isingle.interval[0] < UNIT * dyes.mean() < result.isingle.interval[1]
    assert not failed(result)


def test_a_dip_in_the_first_frames_does_not_collapse_a_large_focus():
    traces = bleaching([120] * 4, frames=900, life=120)
    traces[0, :16] *= 1 - 0.3 * np.sin(np.linspace(0, np.pi, 16))
    assert counted(traces).stoichiometry_data["stoichiometry"][0] == pytest.approx(120, rel=0.2)


@pytest.mark.slow
def test_real_origami_with_140_sites(data):
    traces = pd.read_csv(data / "traces/origami_140_sites_more.csv", header=None).dropna(axis=1)
    foci = counted(traces.to_numpy()).stoichiometry_data
    assert (foci["stoichiometry"] > 70).all()
    assert (foci["stoichiometry"] < 140 + 1.96 * foci["stoichiometry_error"]).all()
