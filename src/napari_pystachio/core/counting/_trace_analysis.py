"""Analyse a movie's traces before Isingle is chosen: noise, plateaus, model and illumination."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base import BoolArray, FloatArray, IntArray, Note, Progress
from ..imaging import Source
from ..settings import StoichiometrySettings
from ._baseline import Baselines, subtract_baselines
from ._bleaching_fit import BleachingFit, fit_bleaching_model
from ._count_runs import find_runs, sharp_steps
from ._illumination import (
    MIN_FOCI,
    FlatField,
    IlluminationGrid,
    fitted_illumination,
    illumination_notes,
)
from ._isingle_evidence import IsingleEvidence, assess_isingle
from ._plateaus import Plateaus
from ._trace_noise import TraceNoise
from ._trace_series import TraceSeries
from .foci._foci import Foci
from .foci._traces import Traces, trace_blocks

FROM_STEPS, FROM_IMAGE = "steps", "flat_field"


@dataclass(frozen=True, eq=False, kw_only=True)
class TraceAnalysis:
    """Everything that is learnt from a movie's traces alone.

    Attributes
    ----------
    series : TraceSeries
        A row for each row of the foci's traces.
    baselines : Baselines
        What was subtracted from each imported trace.
    noise, plateaus, fit, evidence
        The results of the stages. `fit` is None if no trace begins lit.
    fitted_rows : (n_rows,) bool
        The located frames, less those of saturated foci, whose steps clipping shrinks.
    followed : (n_foci,) bool
        The focus was measured only in frames where it was detected.
    illumination : (n_foci,) float
        Relative to the median focus.
    illumination_map, illumination_origin, illumination_notes
        The map on a grid, where it came from, and what to tell the user.
    illumination_error : float or None
        The relative standard error; None where no steps could check the illumination.
    """

    series: TraceSeries
    baselines: Baselines
    noise: TraceNoise
    plateaus: Plateaus
    fit: BleachingFit | None
    evidence: IsingleEvidence
    fitted_rows: BoolArray
    followed: BoolArray
    illumination: FloatArray
    illumination_map: pd.DataFrame
    illumination_origin: str | None
    illumination_error: float | None
    illumination_notes: tuple[Note, ...]

    def plateau_levels(self) -> FloatArray:
        """(n_rows,) the level of each frame's plateau, in counts."""
        return np.repeat(
            self.plateaus.level.astype(self.series.intensity.dtype), self.plateaus.length
        )

    def staircase(self) -> FloatArray:
        """(n_rows,) the model's level in the frames that it fitted, else the plateau's."""
        fit, located = self.fit, self.fitted_rows
        if fit is None or self.evidence.isingle is None:
            return self.plateau_levels()
        # A fluorophore that dims for good makes a step in the light, though not in the count.
        frames = np.add.reduceat(located, self.plateaus.start, dtype=np.int32)
        steps = np.abs(np.diff(self.plateaus.level[frames > 0])) > self.evidence.isingle / 2
        cuts = frames[frames > 0].cumsum()[:-1][steps]
        runs = find_runs(fit, cuts if isinstance(fit.rows, slice) else fit.rows[cuts])
        level = np.where(runs.n_emitting < 0, np.nan, runs.level).astype(fit.series.intensity.dtype)
        read, fitted = runs.per_frame(level, fit.series.intensity)[fit.rows], self.plateau_levels()
        for _, rows in trace_blocks(self.series.offsets):
            positions = rows.start + np.flatnonzero(located[rows])
            own, read = np.split(read, [len(positions)])
            fitted[positions] = np.where(np.isnan(own), fitted[positions], own)
        return fitted

    def lit_steps(self) -> tuple[IntArray, IntArray, IntArray]:
        """The clear steps between lit levels: the focus, exposure and sign (-1: a fall)."""
        if (fit := self.fit) is None:
            return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.int64)
        runs = find_runs(fit)
        run, fall = sharp_steps(fit, runs)
        lit = runs.n_emitting[run] * runs.n_emitting[run + 1] > 0
        time = fit.stride * fit.series.time[runs.start[run[lit] + 1]].astype(np.int64)
        return runs.owner[run[lit]], time, -np.sign(fall[lit]).astype(np.int64)

    def late_evidence(
        self, late: BoolArray, scale_error: float, progress: Progress
    ) -> tuple[BleachingFit | None, IsingleEvidence]:
        """Refit and assess only the rows of an (n_rows,) mask, for `isingle_fraction`."""
        series = self.series.select(late & self.fitted_rows)
        fit = _fit(series, self.noise, None, progress, self.illumination, [])
        return assess_isingle(fit, scale_error, _followed_fraction(self.followed, fit), 1.0)


def analyse_traces(
    source: Source, foci: Foci, frames: IntArray, settings: StoichiometrySettings, flat: FlatField
) -> TraceAnalysis:
    """Fit the photobleaching model and the illumination to the traces of all foci.

    `frames` is (n_exposures,): the numbers of the frames in which the foci were illuminated.
    """
    traces, progress, located = foci.traces, source.progress, foci.traces.located
    series, median_variance = _series_of(traces, frames)
    baselines = Baselines(np.zeros(len(foci.table)))
    if source.traces is not None and len(traces):
        series, baselines = subtract_baselines(series, progress)
    noise = series.select(located).noise(median_variance)
    plateaus = series.plateaus(noise, progress, located, source.threads)

    shape = None if source.movie is None else source.movie.shape[1:]
    grid = IlluminationGrid(foci.table[["x", "y"]].to_numpy(float), shape)
    illumination, learns = grid.flat(flat.image), settings.learns_illumination
    basis = grid.basis(foci.background) if learns else []
    fitted = located & ~traces.repeat(foci.table["saturated"].to_numpy(bool))
    followed = ~foci.rests & (source.traces is None)

    def fit_and_assess(basis: list[FloatArray]) -> tuple[BleachingFit | None, IsingleEvidence]:
        same = plateaus if fitted.all() else None
        fit = _fit(
            series.select(fitted), noise, same, progress, illumination, basis, source.threads
        )
        return assess_isingle(fit, foci.scale_error, _followed_fraction(followed, fit))

    fit, evidence = fit_and_assess(basis)
    learnt = False
    if fit is not None and fit.beam.weights.any():
        # Foci that never step may be brighter in one place because they are larger there.
        learnt = evidence.has_steps
        if learnt:
            illumination = illumination * fitted_illumination(fit, basis)
        else:
            fit, evidence = fit_and_assess([])
    illumination = illumination / (
        np.median(illumination[fit.trace_ids]) if fit else np.median(illumination)
    )

    given, at_foci = flat.image is not None, illumination[: grid.foci]
    could_learn = bool(evidence.has_steps and fit and len(fit.likelihoods) >= MIN_FOCI and basis)
    at_fitted_foci = at_foci[fit.trace_ids] if fit else at_foci
    notes = illumination_notes(
        at_fitted_foci, given=given, learnt=learnt, could_learn=could_learn or not learns
    )
    origin = FROM_IMAGE if given else FROM_STEPS if learnt else None
    return TraceAnalysis(
        series=series,
        baselines=baselines,
        noise=noise,
        plateaus=plateaus,
        fit=fit,
        evidence=evidence,
        fitted_rows=fitted,
        followed=followed,
        illumination=at_foci,
        illumination_map=grid.table(illumination),
        illumination_origin=origin,
        illumination_error=(fit.beam.illumination_error or None) if fit and could_learn else None,
        illumination_notes=notes if grid.is_known else (),
    )


def _series_of(traces: Traces, frames: IntArray) -> tuple[TraceSeries, float | None]:
    """Convert to a series with compact types, and give the median background variance if known."""
    known = traces.variance > 0
    median_variance = (
        float(np.median(traces.variance[known], overwrite_input=True)) if known.any() else None
    )
    time = np.empty(len(traces), np.promote_types(np.int16, np.min_scalar_type(-len(frames))))
    background_ratio = np.ones(len(traces), np.float16)
    for _, rows in trace_blocks(traces.offsets):
        time[rows] = np.searchsorted(frames[:-1], traces.frame[rows])
        if median_variance:
            ratio = np.where(known[rows], traces.variance[rows] / median_variance, 1)
            background_ratio[rows] = ratio.clip(
                np.finfo(background_ratio.dtype).tiny, np.finfo(background_ratio.dtype).max
            )
    trace_ids = np.arange(len(traces.offsets) - 1)
    return TraceSeries(
        trace_ids, traces.offsets, time, traces.intensity, background_ratio
    ), median_variance


def _fit(
    series: TraceSeries,
    noise: TraceNoise,
    plateaus: Plateaus | None,
    progress: Progress,
    illumination: FloatArray,
    basis: list[FloatArray],
    threads: int = 1,
) -> BleachingFit | None:
    if not len(series.time):
        return None
    plateaus = plateaus or series.plateaus(noise, progress, threads=threads)
    return fit_bleaching_model(
        series, noise, plateaus, progress, illumination=illumination, basis=basis, threads=threads
    )


def _followed_fraction(followed: BoolArray, fit: BleachingFit | None) -> float:
    return 0.0 if fit is None else float(followed[fit.trace_ids].mean())
