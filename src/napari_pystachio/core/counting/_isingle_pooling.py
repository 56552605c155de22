"""Estimate one Isingle from all the movies of a batch.

A batch keeps only each movie's intensity levels. Noise-free traces are rebuilt from them, and the
photobleaching model is fitted to all of these together.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..base import COUNTS, FloatArray, Note, Progress, concatenated_ranges
from ..stats import Z_95, t_quantile
from ._bleaching_fit import fit_bleaching_model
from ._classic import kde_table
from ._counts import Counts
from ._isingle import (
    PROVISIONAL,
    ChosenIsingle,
    MeasuredIsingle,
    describe_isingle,
    isingle_from_evidence,
    isingle_from_kde,
    or_provisional,
)
from ._isingle_evidence import NO_FOCI, IsingleEvidence, assess_isingle
from ._trace_noise import TraceNoise
from ._trace_series import TraceSeries

_SUPPLIED_ORIGINS = {"given", "default", "calibration movie"}
_KDE_POINTS = 2000
_MAX_RATIO = 1.4  # between movies' Isingle: beyond what a day's drift in power explains
_RANGE = 0.05, 0.95  # quantiles of it: the extremes of a few movies, but not of hundreds
_MIN_MOVIES = 3  # to tell their spread
_MAX_LEVELS = 5000  # more would add time and no precision
_DARK_FRAMES = 10  # that stand for the dark after a last level


def pool_isingle(results: Sequence[Counts]) -> MeasuredIsingle:
    """Pool the evidence of all movies, which may give an Isingle where no single movie does."""
    kde = _summed_kde([per_movie.kde_curve for per_movie in results if len(per_movie.kde_curve)])
    levels = [
        per_movie.intensity_levels for per_movie in results if len(per_movie.intensity_levels)
    ]
    evidence = _evidence_from_levels(levels) if levels else IsingleEvidence(reason=NO_FOCI)

    firm = [result for result in results if result.isingle_origin != PROVISIONAL]
    answered = [result.isingle for result in firm if result.isingle]
    origins = {result.isingle_origin for result in firm if result.isingle}
    per_movie = np.array([estimate.value for estimate in answered], float)
    if answered and origins <= _SUPPLIED_ORIGINS and np.ptp(per_movie) == 0:
        origin = next(result.isingle_origin for result in firm if result.isingle)
        isingle = ChosenIsingle(answered[0].value, origin, answered[0].interval)
    elif origins == {"KDE"}:
        isingle = isingle_from_kde(kde, evidence)
    else:
        isingle = _widen_between_movies(isingle_from_evidence(evidence, "these movies"), per_movie)
    if len(firm) < len(results):
        isingle = or_provisional(isingle, kde)
    notes = list(isingle.notes)
    low, high = np.quantile(per_movie, _RANGE, method="nearest") if len(per_movie) else (1, 1)
    if high > _MAX_RATIO * low:
        text = (
            f"The movies' own Isingle runs from {low:,.5g} to {high:,.5g}. Pool only movies that "
            "were recorded with the same laser power, exposure and gain: a column setup in the "
            "sample sheet keeps others apart."
        )
        notes.append(Note("isingle_varies", text, warning=True, bears_on=COUNTS))
    return replace(describe_isingle(isingle, evidence, kde), notes=tuple(notes))


def _evidence_from_levels(movies: list[pd.DataFrame]) -> IsingleEvidence:
    """Fit the model to traces rebuilt from each movie's `intensity_levels`, and assess the fit."""
    levels = pd.concat(movies, keys=range(len(movies)), names=["movie", "row"])
    # Results of the first release have neither of these columns.
    extra = levels.reindex(columns=["illumination", "followed"]).fillna(1)
    levels = levels.assign(
        **extra,
        focus=levels.groupby(["movie", "trajectory"]).ngroup(),
        time=levels["frame"] - levels.groupby("movie")["frame"].transform("min"),
    )
    levels = levels[levels["focus"] % -(-len(levels) // _MAX_LEVELS) == 0]
    focus, time, length = levels[["focus", "time", "n_frames"]].to_numpy(np.int64).T
    level, noise = (
        levels[["intensity", "noise"]].to_numpy(float).T / levels["illumination"].to_numpy()
    )

    gap = np.where(np.diff(focus, append=-1) == 0, np.diff(time, append=0) - length, _DARK_FRAMES)
    goes_dark = (levels["then_dark"].eq(1) & levels["followed"].eq(0)).to_numpy()
    frames = length + goes_dark * np.clip(gap, 0, _DARK_FRAMES)
    row = np.repeat(np.arange(len(levels)), frames)
    since = concatenated_ranges(0, frames)
    intensity, dark = level[row] * (since < length[row]), noise[row] ** 2 / np.mean(noise**2)
    series = TraceSeries.of(intensity, time[row] + since, focus[row], dark)

    constant_noise, progress = TraceNoise(float(np.mean(noise**2))), Progress()
    fit = fit_bleaching_model(
        series, constant_noise, series.plateaus(constant_noise, progress), progress
    )
    # Each movie's error of scale is its own.
    scale_error = levels["scale_error"].mean() / np.sqrt(len(movies))
    steps = levels.reindex(columns=["then_step"])["then_step"].to_numpy(float)
    lit_steps = None if np.isnan(steps).any() else steps  # earlier releases did not record them
    return assess_isingle(fit, scale_error, levels["followed"].mean(), None, lit_steps)[1]


def _widen_between_movies(isingle: ChosenIsingle, per_movie: FloatArray) -> ChosenIsingle:
    """Widen the interval where movies differ by more than their foci explain."""
    if isingle.value is None or isingle.interval is None or len(per_movie) < _MIN_MOVIES:
        return isingle
    between = t_quantile(len(per_movie)) * np.log(per_movie).std(ddof=1)
    factor = np.exp(max(between / np.sqrt(len(per_movie)), Z_95 * isingle.relative_error))
    interval = isingle.value / factor, isingle.value * factor
    return ChosenIsingle(isingle.value, isingle.origin, interval, isingle.notes)


def _summed_kde(curves: list[pd.DataFrame]) -> pd.DataFrame:
    if not curves:
        return kde_table(np.empty(0))
    every = np.concatenate([curve["intensity"] for curve in curves])
    grid = np.linspace(every.min(), every.max(), _KDE_POINTS)
    density = sum(np.interp(grid, curve["intensity"], curve["density"], 0, 0) for curve in curves)
    return pd.DataFrame({"intensity": grid, "density": density})
