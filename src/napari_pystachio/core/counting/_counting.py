"""The counting step: run the stages from foci to stoichiometries, and check the result."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..base import COPY_NUMBERS, COUNTS, FOCUS_COUNTS, IntArray, Note
from ..imaging import CorrectedMovie, Source
from ..localization import find_spots
from ..settings import DetectionSettings, Settings, StoichiometrySettings
from ..stats import widened
from ..steps import APERTURE, FRAMES, step
from ._bleaching_rate import fit_bleaching_decay
from ._classic import kde_peak
from ._count_tables import (
    kde_of_spots,
    kde_of_traces,
    lasting_levels,
    stoichiometry_table,
    trace_table,
)
from ._counts import Counts, IsingleMovie
from ._illumination import FlatField
from ._isingle import (
    MeasuredIsingle,
    choose_isingle,
    describe_isingle,
    faint_spot_notes,
    or_provisional,
)
from ._isingle_checks import IsingleChecks, check_isingle, check_stoichiometry
from ._stoichiometry import (
    CountingCalibration,
    count_foci,
    counting_method,
    exclusion_reasons,
    late_counts,
    left_out_table,
    stoichiometry_notes,
)
from ._trace_analysis import analyse_traces
from ._trace_series import TraceSeries
from .foci._foci import CountedFoci, Foci, trace_point
from .foci._recovery import check_photometry

_MAX_PAUSES = 3  # the longest gaps between exposures, which are not counted as a strobe's


def _classic_kde(source: Source, first_frame: float, otherwise: pd.DataFrame) -> pd.DataFrame:
    """The KDE of the spots that the paper's detection finds, if there is a movie to search.

    Our own detection leaves out the faint spots on a cell's background that the estimate rests on.
    """
    if not isinstance(source, CorrectedMovie) or source.movie is None:
        return otherwise
    radius, half_width = source.aperture
    detection = DetectionSettings(
        method="classic", inner_mask_radius=radius, subarray_halfwidth=half_width
    )
    kde = kde_of_spots(find_spots(source, detection).spots, first_frame)
    return otherwise if kde is None else kde


@step("postprocess", keys=("fret", "fret_donor", "frame_time", "checks", *FRAMES, *APERTURE))
def count_step(
    corrected: CorrectedMovie,
    fluorophores: CountedFoci,
    calibration: IsingleMovie,
    flat: FlatField,
    settings: StoichiometrySettings,
    all_settings: Settings,
) -> Counts:
    """The pipeline's step: `count_molecules`, with notes on the frame that the counts refer to."""
    foci = fluorophores.foci
    counts = count_molecules(
        corrected, foci, settings, calibration.counts, flat, checks=all_settings.general.checks
    )
    notes = list(counts.notes)
    start = foci.frames.start
    laser_on = corrected.frame_status.laser_on_frame
    if laser_on is None and len(foci.tracks) and "spot_intensity" in foci.tracks:
        text = (
            f"With no movie, the first frame with a trajectory, {start}, is taken as laser-on. "
            "Set laser_on_frame if that is wrong."
        )
        notes.append(Note("laser_on_assumed", text))
    elif laser_on is not None and laser_on < start:
        text = (
            f"The laser was on from frame {laser_on}, but counts refer to frame {start}, where "
            "start_frame begins: molecules that bleached in between are missing from them."
        )
        notes.append(
            Note(
                "counted_after_laser_on",
                text,
                warning=True,
                bears_on=(*FOCUS_COUNTS, *COPY_NUMBERS),
            )
        )
    return replace(counts, notes=tuple(notes))


def count_molecules(
    source: Source,
    foci: Foci,
    settings: StoichiometrySettings,
    calibration_movie: MeasuredIsingle | None = None,
    flat: FlatField | None = None,
    *,
    checks: bool = True,
) -> Counts:
    """Estimate Isingle, the illumination, the bleaching time and each focus's stoichiometry.

    `calibration_movie` is the result of the movie that `isingle_movie` names. With `checks`, the
    results are checked against the traces.
    """
    foci, frames = _exposed_frames(source, foci)
    traces = foci.traces
    first_frame = foci.frames.stop - np.ceil(len(foci.frames) * settings.isingle_fraction / 100)
    kde = kde_of_spots(foci.spots, first_frame)
    source.progress.update("Fitting steps")
    analysis = analyse_traces(source, foci, frames, settings, flat or FlatField())
    traces = replace(traces, intensity=analysis.series.intensity)

    source.progress.update("Measuring Isingle")
    fit, evidence = analysis.fit, analysis.evidence
    if first_frame > foci.frames.start:
        late = traces.frame >= first_frame
        fit, evidence = analysis.late_evidence(late, foci.scale_error, source.progress)
    kde = kde_of_traces(traces, analysis, first_frame) if kde is None else kde
    isingle = choose_isingle(settings, source.side, evidence, kde, calibration_movie)
    if isingle.value is None and source.mask is not None and calibration_movie is None:
        kde = _classic_kde(source, first_frame, kde)
        isingle = or_provisional(isingle, kde)
    bleaching = fit_bleaching_decay(
        analysis.series, traces.within, frames, isingle.value or kde_peak(kde)[0]
    )

    calibration = CountingCalibration(
        isingle, analysis.illumination, analysis.evidence, analysis.noise, bleaching
    )
    is_stationary = foci.still | (source.traces is not None)
    rows = count_foci(
        analysis.series,
        traces.within & traces.located,
        analysis.fit,
        calibration,
        is_stationary,
        settings,
    )
    reason = exclusion_reasons(
        foci, rows, analysis.series.time[traces.offsets[:-1]], bool(isingle.value), settings
    )
    counted = stoichiometry_table(source, foci, rows, reason == "")
    late_foci = late_counts(source, foci, analysis.series, frames, reason, calibration, settings)

    is_classic = settings.method == "classic"
    decay = bleaching if is_classic else bleaching.if_exponential()
    notes = (
        *isingle.notes,
        *faint_spot_notes(isingle, evidence, bleaching.rate > 0),
        *(analysis.illumination_notes if len(counted) else ()),
        *stoichiometry_notes(reason, counted["flag"], late_foci, settings),
        *analysis.baselines.notes,
        *decay.notes,
        *foci.notes,
    )
    notes = notes if len(traces) else (_nothing_to_count(source, foci.lit_ids),)
    levels = lasting_levels(foci, traces, analysis, frames, first_frame)
    steps = analysis.plateau_levels() if is_classic else analysis.staircase()
    measured, found = describe_isingle(isingle, evidence, kde), IsingleChecks()
    if checks and fit and isingle.value and isingle.is_from_model:
        positions = foci.table[["x", "y"]].to_numpy(float)
        found = check_isingle(fit, isingle.value, positions, source.progress, source.threads)
    measured = replace(
        measured,
        isingle=widened(measured.isingle, found.over_time, found.over_crowding),
        notes=notes,
    ).with_checks(*vars(found).values())
    if checks and not is_classic:
        is_still = bool(
            is_stationary.any() and is_stationary.mean() > 1 / 2 and source.mask is None
        )
        measured = measured.with_checks(
            *check_stoichiometry(counted, settings.labelled_fraction, is_still=is_still)
        )
    if checks and foci.resting_field and isingle.value and len(counted):
        fluorophores = counted["stoichiometry"].to_numpy() * settings.labelled_fraction
        measured = measured.with_checks(
            *check_photometry(foci.resting_field, isingle.value, fluorophores, source.mask)
        )
    return Counts(
        **vars(measured),
        bleaching_time_s=decay.time(_exposure_interval(source, frames)),
        stoichiometry_method=counting_method(settings),
        n_foci_counted=len(counted),
        mean_stoichiometry=counted["stoichiometry"].mean(),
        median_stoichiometry=counted["stoichiometry"].median(),
        stoichiometry_data=counted,
        stoichiometry_left_out=left_out_table(foci, reason, late_foci),
        traces=trace_table(traces, steps, settings),
        intensity_levels=levels,
        bleaching_curve=decay.curve,
        illumination_origin=analysis.illumination_origin,
        illumination_error=analysis.illumination_error,
        illumination=analysis.illumination_map if len(analysis.illumination_map) else None,
    )


def trace_at(source: Source, x: float, y: float, settings: StoichiometrySettings) -> pd.DataFrame:
    """Measure, filter and fit the trace at one position, given in px.

    Returns the columns `frame`, `intensity`, `filtered` and `steps`, the last three in counts.
    """
    trace = trace_point(source, x, y)
    series = TraceSeries.of(trace.intensity, trace.frame)
    plateaus = series.plateaus(series.noise(), source.progress)
    return trace_table(trace, plateaus.fitted, settings).drop(columns="trajectory")


def _exposed_frames(source: Source, foci: Foci) -> tuple[Foci, IntArray]:
    """Restrict the foci to the frames in which they were illuminated, and return those frames."""
    frames = np.arange(foci.frames.start, foci.frames.stop)
    holds = source.frame_status.holds_data(frames) if isinstance(source, CorrectedMovie) else None
    if holds is None or holds.all() or not holds.any():
        return foci, frames
    kept = np.isin(foci.traces.frame, frames[holds])
    kept[foci.traces.offsets[:-1]] = True
    return replace(foci, traces=foci.traces.take(kept)), frames[holds]


def _exposure_interval(source: Source, frames: IntArray) -> float:
    """The mean time between exposures, in s. A strobe's gaps count, but not a few pauses."""
    gaps = np.sort(np.diff(source.clock(frames) if isinstance(source, CorrectedMovie) else frames))
    ticks = gaps[gaps <= gaps[-min(_MAX_PAUSES + 1, len(gaps))]].mean() if len(gaps) else 1
    return source.calibration.frame_time * ticks


def _nothing_to_count(source: Source, lit_ids: IntArray) -> Note:
    if not len(lit_ids):
        return Note(
            "nothing_to_count",
            "There are no trajectories in the lit frames, so no molecules were counted.",
        )
    if source.movie is None:
        return Note(
            "no_intensities",
            "The tracks have no spot_intensity. Open their movie to count molecules.",
        )
    text = "The tracks lie outside the image, so no molecules were counted. Check their units."
    return Note("tracks_outside_image", text, warning=True, bears_on=COUNTS)
