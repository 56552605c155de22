"""Each focus's stoichiometry by the chosen method, and the reasons for which some get none.

A count n is divided by the labelled fraction f, and its variance v becomes (v + n (1 - f)) / f².
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
import scipy

from ..base import FOCUS_COUNTS, BoolArray, FloatArray, IntArray, Note
from ..imaging import Source
from ..settings import StoichiometrySettings
from ._bleaching_fit import BleachingFit
from ._bleaching_rate import BleachingDecay
from ._classic import FIRST_FRAME_WEIGHTS, from_first_frames
from ._count_estimates import DISAGREES, VANISHES, estimate_counts, rounding_probability
from ._isingle import ChosenIsingle
from ._isingle_evidence import AGREEMENT_TOLERANCE, IsingleEvidence
from ._late_foci import count_late_foci
from ._photophysics import DEFAULT_SPREAD
from ._population import FluorophorePopulation
from ._trace_noise import TraceNoise
from ._trace_series import TraceSeries
from .foci._foci import Foci
from .foci._traces import Traces

_MAX_LOG_CORRECTION = 20.0  # e-folds of correction for a late start, which keeps it finite

_NO_ISINGLE, _DARK = "no Isingle", "no light above background"
_UNLIT, _UNMEASURED = "outside the lit frames", "no intensity"
_LATE, _REPEAT = "starts too long after laser-on", "continues an earlier trajectory"
_SATURATED, _TOO_DIM = "saturates the camera", "much dimmer than one fluorophore"

_SAME_PLACE = 2.0  # px: nearer spots are not resolved
_MIN_BRIGHTNESS = 0.25  # of Isingle; a dimmer focus whose steps disagree is background
_MAX_FLAGGED_FRACTION = 0.25  # the share of flagged foci that earns a warning


@dataclass(frozen=True, eq=False)
class CountingCalibration:
    """What is needed to turn a movie's intensities into counts.

    `illumination` is (n_foci,) and relative to the median focus. `evidence` is that of the whole
    traces, even where Isingle was taken from their last frames.
    """

    isingle: ChosenIsingle
    illumination: FloatArray
    evidence: IsingleEvidence
    noise: TraceNoise
    bleaching: BleachingDecay


def counting_method(settings: StoichiometrySettings) -> str:
    """The setting `stoic_method`, or its default for the chosen `method`."""
    return settings.stoic_method or ("Linear" if settings.method == "classic" else "Auto")


def count_foci(
    series: TraceSeries,
    detected: BoolArray,
    fit: BleachingFit | None,
    calibration: CountingCalibration,
    is_stationary: BoolArray,
    settings: StoichiometrySettings,
) -> pd.DataFrame:
    """Estimate the stoichiometry of every focus.

    Parameters
    ----------
    detected : (n_rows,) bool
        The rows of `series` in which the focus was detected.
    is_stationary : (n_foci,) bool
        The foci that do not move.

    Returns
    -------
    pandas.DataFrame
        A row for each focus, with `stoichiometry`, `stoichiometry_error`, `illumination`,
        `brightness`, `doubt` and `flag`. Foci with no count have NaN.
    """
    method, isingle = counting_method(settings), calibration.isingle.value
    foci = pd.DataFrame(
        np.nan, range(len(calibration.illumination)), ["count", "variance", "brightness", "chance"]
    ).assign(flag="")
    if isingle is not None and method in FIRST_FRAME_WEIGHTS:
        found = _by_first_frames(
            series.select(detected), calibration, isingle, method, settings.num_stoic_frames
        )
        foci.loc[found.index, found.columns] = found
    elif isingle is not None and fit is not None:
        found = _by_model(fit, calibration, isingle, is_stationary, whole=method == "Steps")
        foci.loc[found.index, found.columns] = found

    count, labelled = foci["count"].to_numpy(), settings.labelled_fraction
    lit = np.maximum(count, 0)
    variance = foci["variance"].to_numpy() + (lit * calibration.isingle.relative_error) ** 2
    probability = foci["chance"].fillna(
        pd.Series(rounding_probability(count, variance, np.rint(count)))
    )
    return pd.DataFrame(
        {
            "stoichiometry": count / labelled,
            "stoichiometry_error": np.sqrt(variance + lit * (1 - labelled)) / labelled,
            "illumination": calibration.illumination,
            "brightness": foci["brightness"],
            "doubt": np.clip(1 - probability, 0, 1),
            "flag": foci["flag"].astype(str),
        }
    )


def _by_first_frames(
    detected: TraceSeries,
    calibration: CountingCalibration,
    isingle: float,
    method: str,
    frames: int,
) -> pd.DataFrame:
    """Count by one of the paper's estimators, from the first `frames` frames of each trace."""
    first, spread = detected.offsets[:-1], calibration.evidence.spread or DEFAULT_SPREAD
    rows = [slice(a, min(a + frames, b)) for a, b in zip(first, detected.offsets[1:], strict=True)]
    local_i_singles = isingle * calibration.illumination[detected.trace_ids]
    rate = calibration.bleaching.rate
    found = [
        from_first_frames(
            method,
            detected.intensity[r],
            detected.time[r].astype(float),
            local_i_single,
            calibration.noise,
            rate,
        )
        for r, local_i_single in zip(rows, local_i_singles, strict=True)
    ]
    count, variance = np.reshape(found, (-1, 2)).T
    variance = variance + np.maximum(count, 0) * spread**2
    columns = {"count": count, "variance": variance, "brightness": count}
    return pd.DataFrame(columns, detected.trace_ids)


def _by_model(
    fit: BleachingFit,
    calibration: CountingCalibration,
    isingle: float,
    is_stationary: BoolArray,
    *,
    whole: bool,
) -> pd.DataFrame:
    """Count by steps and intensity together if the steps can be trusted, and else by intensity.

    `whole` selects the posterior mode. Otherwise a trace that starts after laser-on is corrected
    by exp(rate × delay).
    """
    evidence, illumination = calibration.evidence, calibration.illumination[fit.trace_ids]
    ratio = (evidence.isingle or np.inf) / isingle
    if (
        evidence.interval
        and not fit.has_false_steps
        and (evidence.is_confirmed or abs(ratio - 1) <= AGREEMENT_TOLERANCE)
    ):
        allowed = evidence.interval[0] <= isingle <= evidence.interval[1]
        i_single = fit.population.i_single / (ratio if allowed else 1)
        found = estimate_counts(fit, replace(fit.population, i_single=i_single))
        # A still focus that goes dark at once may be one bright impurity, so that counts as one.
        ambiguous = np.maximum(found.abrupt_loss - 1, 0) * is_stationary[fit.trace_ids]
        count = np.maximum((found.mode if whole else found.count) - ambiguous, 1)
        variance = found.variance + (ambiguous / 2) ** 2 + whole * (found.mode - found.count) ** 2
        probability = np.where(ambiguous, found.probability / 2, found.probability)
        flag = np.where(found.abrupt_loss, VANISHES, found.flag)
        # An Isingle that the steps rule out still sets the scale, as it does for every method.
        if not allowed:
            count, variance = count * ratio, variance * ratio**2
            probability = probability * (np.rint(count) == np.rint(count / ratio))
    else:
        population = replace(
            FluorophorePopulation.uninformative(isingle, illumination), outlier_brightness=0.0
        )
        found = estimate_counts(fit, population)
        count = found.initial_intensity / (isingle * illumination)
        variance = (
            found.initial_intensity_variance / (isingle * illumination) ** 2
            + count * DEFAULT_SPREAD**2
        )
        probability, flag = np.full(len(count), np.nan), np.full(len(count), "")

    delay = fit.stride * fit.series.time[fit.series.offsets[fit.likelihoods.traces]].astype(
        np.int64
    )
    bleaching = calibration.bleaching
    correction = np.exp(np.minimum(bleaching.rate * delay, _MAX_LOG_CORRECTION))
    variance = (
        variance * correction**2
        + count * correction * (correction - 1)
        + (count * correction * delay * bleaching.error) ** 2
    )
    columns = {
        "count": np.rint(count) if whole else count * correction,
        "variance": variance + whole * (count * correction - np.rint(count)) ** 2,
        "brightness": found.initial_intensity * correction / (isingle * illumination),
        "chance": probability * correction**-count,
        "flag": flag,
    }
    return pd.DataFrame(columns, fit.trace_ids)


def exclusion_reasons(
    foci: Foci,
    counts: pd.DataFrame,
    delay: IntArray,
    has_isingle: bool,
    settings: StoichiometrySettings,
) -> npt.NDArray[Any]:
    """(n_foci,) the reason why each focus gets no stoichiometry, or "".

    `delay` is (n_foci,): the exposures between laser-on and the start of each trace.
    """
    reason = np.where(delay.astype(np.int64) >= settings.stoic_start_frames, _LATE, "").astype(
        object
    )
    reason[_continuations(foci.traces, np.flatnonzero(reason == ""))] = _REPEAT
    reason[(reason == "") & foci.table["saturated"].to_numpy(bool)] = _SATURATED
    reason[(reason == "") & ~(counts["stoichiometry"] > 0)] = _DARK if has_isingle else _NO_ISINGLE
    reason[
        (reason == "") & counts["flag"].eq(DISAGREES) & (counts["brightness"] < _MIN_BRIGHTNESS)
    ] = _TOO_DIM
    return reason


def late_counts(
    source: Source,
    foci: Foci,
    series: TraceSeries,
    frames: IntArray,
    reason: npt.NDArray[Any],
    calibration: CountingCalibration,
    settings: StoichiometrySettings,
) -> pd.DataFrame:
    """`count_late_foci` for the foci that start too late for a stoichiometry, and for no others."""
    traces, isingle = foci.traces, calibration.isingle.value
    late = (reason == _LATE) & ~foci.table["saturated"].to_numpy(bool) & bool(isingle)
    return count_late_foci(
        source,
        series,
        traces.repeat(late) & traces.within & traces.located,
        frames,
        (isingle or np.nan) * calibration.illumination,
        calibration.bleaching,
        settings.labelled_fraction,
    )


def left_out_table(foci: Foci, reason: npt.NDArray[Any], late: pd.DataFrame) -> pd.DataFrame:
    """Build `stoichiometry_left_out`: every trajectory with no stoichiometry, and the reason.

    `late` is from `late_counts`, and supplies the further columns.
    """
    traced = foci.table["trajectory"].to_numpy(np.int64)
    missing = np.setdiff1d(foci.tracks["trajectory"].unique().astype(np.int64), traced)
    why = np.select(
        [np.isin(missing, ids) for ids in (foci.fragments["trajectory"], foci.lit_ids)],
        [_REPEAT, _UNMEASURED],
        _UNLIT,
    )
    columns = {
        "trajectory": np.append(traced[reason != ""], missing),
        "reason": np.append(reason[reason != ""], why).astype(str),
    }
    table = pd.DataFrame(columns).join(late.set_axis(traced[late.index]), on="trajectory")
    return table.sort_values("trajectory", ignore_index=True)


def stoichiometry_notes(
    reason: npt.NDArray[Any],
    flags: pd.Series,
    late_foci: pd.DataFrame,
    settings: StoichiometrySettings,
) -> tuple[Note, ...]:
    """Tell the user how many foci were late, saturated or flagged."""
    notes = []
    if late := int(np.sum(reason == _LATE)):
        text = (
            f"{late:,} of {len(reason):,} foci are first seen after the first "
            f"{settings.stoic_start_frames} lit frames. They may have bleached by then, and are "
            "left out of the stoichiometry."
        )
        if len(corrected := late_foci["late_stoichiometry"].dropna()):
            text += (
                f" Corrected for bleaching, {len(corrected):,} of them had a median of "
                f"{corrected.median():.3g} molecules: see late_stoichiometry in the table "
                "stoichiometry_left_out."
            )
        if late == len(reason):
            text += " If foci should be visible from the start, check laser_on_frame."
        notes.append(
            Note("late_trajectories", text, warning=late == len(reason), bears_on=FOCUS_COUNTS)
        )
    if clipped := int(np.sum(reason == _SATURATED)):
        text = (
            f"{clipped:,} foci saturate the camera and get no stoichiometry, so the largest are "
            "missing from the histogram. Record with less light or gain."
        )
        notes.append(Note("foci_saturated", text, warning=True, bears_on=FOCUS_COUNTS))
    if flagged := int(flags.isin([DISAGREES, VANISHES]).sum()):
        text = (
            f"{flagged:,} of {len(flags):,} traces fit neither whole steps nor the brightness of "
            "the other foci. The column flag marks them: look at them before trusting their "
            "counts."
        )
        notes.append(
            Note(
                "traces_flagged",
                text,
                warning=flagged > _MAX_FLAGGED_FRACTION * len(flags),
                bears_on=(),
            )
        )
    return tuple(notes)


def _continuations(traces: Traces, early: IntArray) -> IntArray:
    """Those of the `early` traces that start where another of them has just ended."""
    xy = np.column_stack([traces.x[traces.offsets[:-1]], traces.y[traces.offsets[:-1]]])
    early = early[np.isfinite(xy[early]).all(axis=1)]
    if not len(early):
        return early
    first = traces.offsets[early]
    last = first + np.add.reduceat(traces.within, traces.offsets[:-1], dtype=np.int32)[early] - 1
    ends = np.nan_to_num(np.column_stack([traces.x[last], traces.y[last]]))
    near = scipy.spatial.KDTree(xy[early]).sparse_distance_matrix(
        scipy.spatial.KDTree(ends), _SAME_PLACE, output_type="ndarray"
    )
    return early[near["i"][traces.frame[first[near["i"]]] > traces.frame[last[near["j"]]]]]
