"""Check Isingle and the mean stoichiometry against the traces.

Isingle should not depend on when a fluorophore bleaches or on how near its neighbours are. The
steps and the dark levels should have the sizes that the model predicts. The counts should not
depend on crowding, and should rise in proportion to the intensity at laser-on.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy

from ..base import COUNTS, BoolArray, Check, CheckSpec, FloatArray, IntArray, Progress
from ..stats import check_curve, check_histogram, check_stability, robust_sd
from ._beam_profile import fit_beam
from ._bleaching_fit import BleachingFit
from ._bleaching_likelihood import DARK_OFFSET, MAX_FLUOROPHORES
from ._count_runs import CountRuns, find_runs, run_illumination, sharp_steps
from ._photophysics import evaluate_traces
from ._plateaus import MIN_PLATEAU_FRAMES
from ._population import e_step, run_em

_CURE = "set I_single or isingle_movie from a sparser sample."
_ISINGLE_AXIS = "Isingle (counts)"

# Two halves that differ by 30 % each lie 15 % from their mean, which miscounts a tetramer.
OVER_TIME = CheckSpec(
    code="isingle_changes_with_time",
    bears_on=COUNTS,
    tolerance=0.3,
    advice="Early and late frames give different Isingles, as when foci overlap, the "
    f"focus drifts or the dyes are of two kinds: {_CURE}",
    title="Isingle from early and late frames",
    x_label="Frames",
    y_label=_ISINGLE_AXIS,
)
OVER_CROWDING = CheckSpec(
    code="isingle_changes_with_crowding",
    bears_on=COUNTS,
    tolerance=0.3,
    advice="Isolated and crowded foci give different Isingles, so neighbours share their light: "
    f"dilute the sample, or {_CURE}",
    title="Isingle from isolated and crowded foci",
    x_label="Foci",
    y_label=_ISINGLE_AXIS,
)
DARK_LEVELS = CheckSpec(
    code="isingle_dark_misfit",
    bears_on=COUNTS,
    tolerance=0.2,
    advice="Many bleached foci do not come to rest at zero, so the background is wrong, as when "
    f"it holds molecules that were not found: {_CURE}",
    title="Levels of the foci when dark",
    x_label="Level (Isingles)",
    y_label="Share of dark periods",
)
STEP_SIZES = CheckSpec(
    code="isingle_steps_misfit",
    bears_on=COUNTS,
    tolerance=0.25,
    advice="The bleaching steps do not form one peak at Isingle, as when several fluorophores "
    f"are taken for one or the dyes are of two kinds: {_CURE}",
    title="Sizes of the bleaching steps",
    x_label="Step (Isingles)",
    y_label="Steps",
    log_x=True,
)
COUNT_OVER_CROWDING = CheckSpec(
    code="stoichiometry_changes_with_crowding",
    bears_on=("mean_stoichiometry",),
    tolerance=0.3,
    advice="Isolated and crowded foci have different mean counts, so neighbours probably share "
    "their light: dilute the sample.",
    title="Stoichiometry of isolated and crowded foci",
    x_label="Foci",
    y_label="Mean stoichiometry",
)
COUNT_AND_INTENSITY = CheckSpec(
    code="stoichiometry_misfit",
    bears_on=("mean_stoichiometry",),
    tolerance=0.2,
    advice="The counts do not account for the light of the foci at laser-on, as when some foci "
    "are dirt or their steps are missed: look at the flagged traces in Review.",
    title="Intensity at laser-on against count",
    x_label="Mean count",
    y_label="Intensity (Isingles)",
)

_MIN_FOCI = 8  # in a part, for their scatter to give a standard error
_MIN_STEP_SD = 0.12  # of log size: one bin, so that the bins do not resolve a trivial shift
_STEP_EDGES = np.arange(-12.5, 13) * _MIN_STEP_SD  # of log size over Isingle
_DARK_EDGES = np.arange(-3.5, 4) * 0.4  # Isingles: a level within 0.2 of zero miscounts nothing
_LATE_LIGHT = 0.3  # of that at laser-on: the late frames begin here, or else half way through
_MAX_REFITTED = 1000  # traces, which bounds the time
_MAX_COUNT_GROUPS = 4
_BY_CROWDING = "isolated", "crowded"


@dataclass(frozen=True)
class IsingleChecks:
    """The checks of one Isingle. Each is None where the data are too few to make it."""

    over_time: Check | None = None
    over_crowding: Check | None = None
    step_sizes: Check | None = None
    dark_levels: Check | None = None


def check_isingle(
    fit: BleachingFit, isingle: float, positions: FloatArray, progress: Progress, threads: int = 1
) -> IsingleChecks:
    """Check the Isingle that a fit gave.

    Parameters
    ----------
    fit : BleachingFit
    isingle : float
        In counts, at the median focus.
    positions : (n_ids, 2) float
        The x and y of every focus in px, by trace id; NaN if unknown.
    """
    runs = find_runs(fit)
    return IsingleChecks(
        _check_time(fit, isingle, progress, threads),
        _check_crowding(fit, isingle, positions),
        _check_step_sizes(fit, runs),
        _check_dark_levels(fit, runs),
    )


def _check_time(
    fit: BleachingFit, isingle: float, progress: Progress, threads: int
) -> Check | None:
    """Fit Isingle again to the late frames alone, in which few molecules are left to overlap.

    If each fluorophore bleaches in proportion to its brightness, and brightness has a gamma
    distribution of relative variance v, the survivors are dimmer by F^(v / (1 + v)) when a share F
    of the light is left. That much dimming is no fault, so the late value is corrected for it.
    """
    series, likelihoods = fit.series, fit.likelihoods
    bins = fit.frame_bins.bin_index
    time = np.zeros(len(fit.binned.intensity), np.int64)
    time[bins[bins >= 0]] = series.time[fit.frame_bins.offsets[:-1]][bins >= 0]
    left = fit.binned.light_left
    start = min(int(np.searchsorted(-left, -_LATE_LIGHT)), len(left) // 2)
    is_late = time >= max(start, 1)
    is_late[1:] |= is_late[:-1] & np.isinf(fit.binned.variance[1:])  # gaps have no row to date them
    chosen = np.zeros(len(fit.binned), bool)
    chosen[likelihoods.traces[:: -(-len(likelihoods) // _MAX_REFITTED)]] = True
    is_late &= fit.binned.repeat(chosen)
    lengths = np.add.reduceat(is_late, fit.binned.offsets[:-1], dtype=np.int64)
    if len(traces := np.flatnonzero(lengths)) < _MIN_FOCI:
        return None
    binned = fit.binned.take(
        is_late,
        offsets=np.append(0, lengths[traces].cumsum()),
        min_brightness=fit.binned.min_brightness[traces],
    )
    late = evaluate_traces(binned, fit.photophysics, progress, threads).likelihoods
    if len(late) < _MIN_FOCI:
        return None
    light = fit.population.illumination[np.searchsorted(likelihoods.traces, traces[late.traces])]
    population = replace(fit.population, illumination=light, log_likelihood=-np.inf)
    population, beam = fit_beam(late, run_em(late, population), [])

    ratio = population.i_single / fit.population.i_single
    variance = fit.population.scatter**2 + likelihoods.spread**2
    ratio /= np.clip(ratio, left[start] ** (variance / (1 + variance)), 1)
    values = isingle * np.array([1, ratio])
    errors = values * [fit.beam.i_single_error, beam.i_single_error]
    return check_stability(OVER_TIME, ("from laser-on", "late"), values, errors)


def _mean_and_error(values: FloatArray) -> tuple[float, float]:
    """The mean of independent values, and its standard error; NaN if they are too few."""
    if len(values) < _MIN_FOCI:
        return np.nan, np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _check_dark_levels(fit: BleachingFit, runs: CountRuns) -> Check | None:
    """Compare the levels of the dark periods with the zero, plus noise, that the model expects."""
    dark = (runs.n_emitting == 0) & (runs.length > MIN_PLATEAU_FRAMES)
    if dark.sum() < 2 * _MIN_FOCI:
        return None
    i_single = fit.population.i_single * run_illumination(fit, runs)[dark]
    noise = fit.frame_bins.variance[fit.frame_bins.at(runs.start[dark] + 1)]
    sd = np.sqrt(noise / (runs.length[dark] - 1) / i_single**2 + DARK_OFFSET**2)
    level = (runs.level[dark] / i_single).clip(_DARK_EDGES[0], _DARK_EDGES[-1])
    below = scipy.special.ndtr(_DARK_EDGES[1:-1, None] / sd).mean(axis=1)
    observed = np.histogram(level, _DARK_EDGES)[0] / len(level)
    # As shares, since a histogram's test would pool all the bins that should be empty.
    error = np.sqrt((observed * (1 - observed) + 1 / len(level)) / len(level))
    centres = (_DARK_EDGES[1:] + _DARK_EDGES[:-1]) / 2
    return check_curve(
        DARK_LEVELS, centres, observed, error, np.diff(below, prepend=0, append=1), 1
    )


def _check_step_sizes(fit: BleachingFit, runs: CountRuns) -> Check | None:
    """Compare the clear falls, in local Isingles, with a log-normal of mean 1 and their width."""
    run, fall = sharp_steps(fit, runs)
    run, fall = run[fall > 0], fall[fall > 0]
    # A dye that blinks repeats its step, so each level of a focus counts once.
    levels = runs.owner[run] * (MAX_FLUOROPHORES + 1) + runs.n_emitting[run]
    first = np.unique(levels, return_index=True)[1]
    if len(first) < 2 * _MIN_FOCI:
        return None
    size = (fall / (fit.population.i_single * run_illumination(fit, runs)[run]))[first]
    log_size = np.log(size).clip(_STEP_EDGES[0], _STEP_EDGES[-1])
    # A few odd steps would widen the plain SD, until a sharp peak seemed not to fit.
    sd = max(robust_sd(log_size), _MIN_STEP_SD / 2)
    below = scipy.special.ndtr(_STEP_EDGES[1:-1] / sd + sd / 2)
    return check_histogram(
        STEP_SIZES,
        np.exp((_STEP_EDGES[1:] + _STEP_EDGES[:-1]) / 2),
        np.histogram(log_size, _STEP_EDGES)[0],
        np.diff(below, prepend=0, append=1),
        n_fitted=2,
    )


def _check_crowding(fit: BleachingFit, isingle: float, positions: FloatArray) -> Check | None:
    """Estimate Isingle from the isolated and from the crowded half of the foci."""
    likelihoods = fit.likelihoods
    if (crowded := _is_crowded(positions, fit.trace_ids)) is None:
        return None
    best = e_step(likelihoods, fit.population).most_probable(likelihoods)
    size = likelihoods.brightness[best] / (fit.population.i_single * fit.population.illumination)
    means, errors = np.transpose([_mean_and_error(np.log(size[p])) for p in (~crowded, crowded)])
    values = isingle * np.exp(means - np.log(size).mean())
    return check_stability(OVER_CROWDING, _BY_CROWDING, values, values * errors)


def _is_crowded(positions: FloatArray, chosen: IntArray) -> BoolArray | None:
    """Whether each `chosen` focus has a nearer neighbour than the median one; None if unknown."""
    if len(chosen) < 2 * _MIN_FOCI or not np.isfinite(positions).all():
        return None
    distance = scipy.spatial.KDTree(positions).query(positions[chosen], [2])[0][:, 0]
    return np.asarray(distance < np.median(distance))


def check_stoichiometry(
    counted: pd.DataFrame, labelled_fraction: float, *, is_still: bool
) -> tuple[Check | None, ...]:
    """Check the mean of the table `stoichiometry_data`.

    Crowding is checked only in a sample that `is_still`, since in a live cell the size of a focus
    may well depend on where it is.
    """
    if len(counted) < 2 * _MIN_FOCI:
        return ()
    count, brightness = counted[["stoichiometry", "brightness"]].to_numpy(float).T
    foci, over_crowding = np.arange(len(count)), None
    if is_still and (crowded := _is_crowded(counted[["x", "y"]].to_numpy(float), foci)) is not None:
        means, errors = np.transpose([_mean_and_error(count[p]) for p in (~crowded, crowded)])
        over_crowding = check_stability(COUNT_OVER_CROWDING, _BY_CROWDING, means, errors)

    count = count * labelled_fraction
    groups = np.array_split(
        np.argsort(count.round(), kind="stable"), min(len(count) // _MIN_FOCI, _MAX_COUNT_GROUPS)
    )
    predicted = np.array([count[group].mean() for group in groups])
    excess, error = np.transpose([_mean_and_error((brightness - count)[g]) for g in groups])
    # A departure matters by what it does to the mean of all foci.
    scale = count.mean() * len(groups)
    fit = check_curve(COUNT_AND_INTENSITY, predicted, predicted + excess, error, predicted, scale)
    return over_crowding, fit
