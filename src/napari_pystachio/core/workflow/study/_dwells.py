"""Pooling visits and runs: residence times, time-lapse series, waits, speeds and run lengths."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...base import Estimate
from ...dynamics import (
    Residence,
    ResidenceOfTraces,
    Runs,
    fit_time_lapse,
    pool_runs,
    pool_visits,
)
from ...multicolour import ResidenceAtSites
from ...steps import Analysis
from ._samples import (
    Assay,
    JointFit,
    MovieSample,
    ResultKey,
    StudyMovie,
    estimates_of,
    thinned,
    warnings_of,
    weighted_estimate,
)

_MIN_TIME_LAPSE_RATIO = 2.0  # of the longest frame interval to the shortest
_SAME_INTERVAL = 0.01  # relative
_WAITING = ResultKey("waiting_time_s")


class ResidenceAssay(Assay):
    """Residence times. Frame intervals that differ make a time-lapse series."""

    NAME = "residence"
    STEPS = (Residence.STEP, ResidenceOfTraces.STEP, ResidenceAtSites.STEP)
    TABLES = ("visits",)
    RESULTS = (
        *("residence_time_s", "residence_times_s", "residence_shares", "bleaching_per_frame"),
        "waiting_time_s",
    )
    MIN_ROWS = 200  # visits, which can show a second component
    CURED = (
        *("no_residence_time", "residence_lower_bound", "residence_hidden_by_bleaching"),
        *("dwells_too_long", "visits_too_brief"),
    )

    def sample(
        self, movie: StudyMovie, analysis: Analysis, channel: str, max_rows: int
    ) -> MovieSample | None:
        result = next((r for r in analysis.of(channel).values() if isinstance(r, Residence)), None)
        if result is None or result.visits is None or not len(result.visits):
            return None
        visits = thinned(result.visits, None, max_rows)
        return MovieSample(movie, channel, visits, len(visits), result.waiting_time_s)

    def fit(self, samples: Sequence[MovieSample], whole: JointFit | None) -> JointFit:
        visits, intervals = [each.table for each in samples], _intervals(samples)
        checks = whole is None and samples[0].movie.settings.general.checks
        bleaching = [each.movie.settings.residence.bleaching_time for each in samples]
        span = min(intervals), max(intervals)
        is_series = (
            None in bleaching and span[1] >= _MIN_TIME_LAPSE_RATIO * span[0] and _lit_alike(samples)
        )
        series = whole.model if whole else span if is_series else None
        if not series:
            result = pool_visits(visits, bleaching, checks=checks)
        elif not np.allclose(span, series, _SAME_INTERVAL):
            return JointFit()  # movies at one interval are no replicates of those at another
        else:
            result = fit_time_lapse(visits, intervals, checks=checks)
        estimates = estimates_of(result.values, self.RESULTS)
        if len(result.residence_shares or ()) == 1:
            repeated = "residence_times_s", "residence_shares"
            estimates = {key: each for key, each in estimates.items() if key.name not in repeated}
        if waiting := _waiting_time(samples):
            estimates[_WAITING] = waiting
        return JointFit(estimates, warnings_of(result), _curve(result.survival), series)

    def is_comparable(self, key: ResultKey, whole: JointFit) -> bool:
        return key == _WAITING or not whole.model  # one movie of a series has bleaching left in


def _intervals(samples: Sequence[MovieSample]) -> list[float]:
    """The time from one exposure to the next in each movie, in s."""
    return [
        each.movie.calibration.frame_time * (2 if each.movie.settings.channels.ALEX else 1)
        for each in samples
    ]


def _lit_alike(samples: Sequence[MovieSample]) -> bool:
    """Whether a dye may bleach as much in each frame of every movie, for all that the user said."""
    movies = [each.movie for each in samples]
    return len({(m.member.setup, m.settings.diffusion.exposure_time) for m in movies}) == 1


def _waiting_time(samples: Sequence[MovieSample]) -> Estimate | None:
    """The mean of the movies' own waiting times, as a site belongs to one movie."""
    known = [each for each in samples if each.detail]
    if not known:
        return None
    weights = np.array([each.n_molecules for each in known])
    mean = weighted_estimate([each.detail for each in known], list(weights))
    shrinkage = np.linalg.norm(weights) / weights.sum()  # their errors are independent
    ends = mean.interval and mean.value + shrinkage * np.subtract(mean.interval, mean.value)
    return Estimate.of(mean.value, ends)


class RunAssay(Assay):
    """Speeds and run lengths."""

    NAME = "runs"
    STEPS = (Runs.STEP,)
    TABLES = ("runs",)
    RESULTS = ("speed_um_s", "run_length_um")
    MIN_ROWS = 100  # runs, which give a run length to about a tenth
    CURED = ("dwells_too_long", "visits_too_brief")

    def sample(
        self, movie: StudyMovie, analysis: Analysis, channel: str, max_rows: int
    ) -> MovieSample | None:
        result = analysis.get(Runs, channel)
        if result is None or result.runs is None or not len(result.runs):
            return None
        runs = thinned(result.runs, "trajectory", max_rows)
        return MovieSample(movie, channel, runs, len(runs))

    def fit(self, samples: Sequence[MovieSample], whole: JointFit | None) -> JointFit:
        checks = whole is None and samples[0].movie.settings.general.checks
        result = pool_runs([each.table for each in samples], checks=checks)
        estimates = estimates_of(result.values, self.RESULTS)
        return JointFit(estimates, warnings_of(result), _curve(result.run_survival))


def _curve(survival: pd.DataFrame | None) -> pd.DataFrame | None:
    names = {"time_s": "x", "survival": "observed", "fit": "fit", "frame_interval_s": "series"}
    return None if survival is None else survival.filter(items=list(names)).rename(columns=names)
