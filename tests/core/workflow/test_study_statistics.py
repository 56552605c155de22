"""Intervals, tests and flags of conditions, on results that need no movie."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from study_data import MeanAssay, compared, null_study, sample_of

from napari_pystachio.core.base import Estimate, Note, Progress
from napari_pystachio.core.workflow.study._counts import CopyAssay, IsingleChoice, SharedIsingle
from napari_pystachio.core.workflow.study._states import match_states
from napari_pystachio.core.workflow.study._two_colours import PairAssay


@pytest.mark.slow
@pytest.mark.parametrize(("paired", "min_rows"), [(True, 1), (False, 10**6)])
def test_studies_with_no_effect(paired, min_rows):
    """Treating molecules as independent would give about half of these p < 0.05."""
    rng = np.random.default_rng(0)
    studies = [compared(null_study(rng, paired=paired), min_rows=min_rows) for _ in range(100)]
    p = np.array([study.comparisons["p"].item() for study in studies])
    low, high = np.hstack([study.conditions[["low", "high"]].to_numpy().T for study in studies])
    assert np.mean(p < 0.05) <= 0.1
    assert 0.3 < np.median(p) < 0.7
    assert 0.9 <= np.mean((low < 1) & (high > 1)) <= 0.99


def days(condition, means, sizes=(50, 50, 50)):
    spread = [np.linspace(-0.01, 0.01, size) for size in sizes]
    return [
        sample_of(condition, f"day{k}", f"{condition}{k}", mean + spread[k])
        for k, mean in enumerate(means)
    ]


def test_each_day_counts_once_and_conditions_are_allowed_for():
    a, b, c = [1.0, 2.0, 3.0], [1.2, 2.3, 3.2], [1.1, 1.9, 3.1]
    study = compared([*days("a", a, (1000, 50, 50)), *days("b", b), *days("c", c)])
    assert study.conditions["value"][0] == pytest.approx(2)
    assert study.conditions["pooled"][0] == pytest.approx(1250 / 1100)
    raw = [stats.ttest_rel(each, a).pvalue for each in (b, c)]
    assert study.comparisons["p"].tolist() == pytest.approx([2 * raw[0], raw[1]])


def test_replicates_whose_own_fits_are_biased_give_way_to_the_jackknife():
    class Biased(MeanAssay):
        def fit(self, samples, whole):
            if len(samples) == 1:
                samples = [replace(samples[0], detail=samples[0].detail + 1)]
            return super().fit(samples, whole)

    found = compared(days("a", [1.0, 1.1, 1.2]), kind=Biased).conditions.iloc[0]
    assert (found["basis"], found["value"]) == ("jackknife", pytest.approx(1.1))


def test_two_days_that_agree_do_not_hide_the_scatter_of_their_cells():
    cells = [0.5, 1.0, 1.5] * 2
    samples = [
        sample_of("a", f"day{k // 3}", str(k), np.full(9000, v)) for k, v in enumerate(cells)
    ]
    low, high = compared(samples).conditions.loc[0, ["low", "high"]]
    assert high - low >= 2 * stats.t.ppf(0.975, 5) * stats.sem(cells)


def test_one_replicate_describes_only_its_sample():
    cells = [sample_of("a", "day0", str(k), np.array([k + 1.0, k + 1.1])) for k in range(4)]
    study = compared([*cells, *days("b", [5.0, 6.0, 7.0])])
    assert study.conditions["flags"].tolist() == ["single_replicate", ""]
    assert study.comparisons[["low", "high", "p"]].isna().all(axis=None)
    assert "describes only that sample" in study.notes[0].text


def test_a_flag_of_most_movies_is_the_condition_s():
    notes = [Note(code, "Too dense.", warning=True) for code in ("crowded", "rare")]
    flags = ["crowded", "rare"], ["crowded"], []
    samples = [sample_of("a", str(k), str(k), np.ones(5) + k, flags[k], notes) for k in range(3)]
    assert compared(samples).conditions["flags"].item() == "crowded"


def test_one_movie_in_the_wrong_unit_flags_its_condition():
    notes = [Note("not_calibrated", "Set frame_time.", warning=True)]
    flags = ["not_calibrated"], [], []
    samples = [sample_of("a", str(k), str(k), np.ones(5) + k, flags[k], notes) for k in range(3)]
    assert compared(samples).conditions["flags"].item() == "not_calibrated"


def test_states_keep_their_numbers_across_conditions():
    numbers = match_states({"a": [0.0, 3.0], "b": [2.7], "c": [0.2, 1.5, 3.6], "d": [3.1, 6.0]})
    assert numbers == {"a": [1, 3], "b": [3], "c": [1, 2, 3], "d": [3, 4]}


def fitted(assay, tables, detail=None, **stored):
    empty = sample_of("a", "day", "movie", np.ones(1))
    empty.movie.stored_results.update(stored)
    fit = assay.fit([replace(empty, table=pd.DataFrame(t), detail=detail) for t in tables], None)
    return {str(key): estimate for key, estimate in fit.estimates.items()}, fit.notes


@pytest.mark.parametrize(("chance", "codes"), [(1.0, []), (7.0, ["pairs_by_chance"])])
def test_colocalized_shares_are_all_pairs_over_all_trajectories(chance, codes):
    movies = [[{"pairs": n, "chance": chance, "left": 4 * n + 10, "right": 20}] for n in (5, 10)]
    found, notes = fitted(PairAssay(Progress()), movies)
    assert found["colocalized_share_left"].value == 15 / 80
    assert found["colocalized_share_right"].interval == pytest.approx((0.242, 0.530), abs=0.001)
    assert [note.code for note in notes] == codes


@pytest.mark.parametrize("wings", [0, 0.08])
def test_the_errors_of_isingle_and_the_psf_do_not_average_out_over_cells(wings):
    isingle = IsingleChoice(Estimate(1000, (900, 1100)))
    cells = [{"Copy number": [value] * 500} for value in (199.0, 201.0)]
    found, _ = fitted(CopyAssay(Progress(), SharedIsingle()), cells, isingle, unseen_wings=wings)
    expected = 200 / 1.1 * (1 - wings), 200 / 0.9
    assert found["copy_number_mean"].interval == pytest.approx(expected, abs=0.1)
