"""The mean speed, duration and length of directed runs, from a table of them.

The durations are fitted as dwell times (`_lifetimes`), and the run length is their mean times the
speed. See docs/methods/transport.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..base import CheckSpec, Estimate, Note, Result
from ..stats import Z_95, check_stability, t_quantile, widened
from ._lifetimes import MIN_EVENTS, Lifetimes, early_and_late, stored_dwells

_SPEED_BIAS = 0.02  # relative: chords and the choice of runs bias a mean speed by up to this
_MIN_CARGOES_IN_A_PART = 10  # for their scatter to give the error of its mean speed

_SHORT_RUNS = Note(
    "runs_too_short",
    "Most runs are barely long enough to be told from diffusion, and only the faster of such runs "
    "are found, so the speed is too high. Record longer trajectories.",
    warning=True,
    bears_on=("speed_um_s",),
)

RUN_FIT = CheckSpec(
    code="run_length_fit",
    bears_on=("run_length_um",),
    tolerance=0.1,
    advice="No fitted distribution describes how long the runs last, so look for several kinds of "
    "cargo or for broken trajectories, and quote the observed mean.",
    title="Ends of runs against the fit",
    x_label="Duration of the run (s)",
    y_label="Runs that end",
    log_x=True,
)
RUN_STABILITY = CheckSpec(
    code="run_length_stability",
    bears_on=("run_length_um",),
    tolerance=0.25,
    advice="Runs last longer in one part of the recording than in another, as when motors are "
    "damaged or focus is lost, so analyse the parts separately.",
    title="Run time in parts of the data",
    x_label="Runs",
    y_label="Run time (s)",
)
SPEED_STABILITY = CheckSpec(
    code="speed_stability",
    bears_on=("speed_um_s",),
    tolerance=0.15,
    advice="The speed differs between parts of the recording, as when ATP runs out or the "
    "temperature changes, so analyse the parts separately.",
    title="Speed in parts of the data",
    x_label="Runs",
    y_label="Speed (µm/s)",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Runs(Result):
    """Directed runs, with their mean speed, length and duration. See docs/methods/transport.md."""

    STEP = "transport"

    speed_um_s: Estimate | None = None
    run_length_um: Estimate | None = None
    run_time_s: Estimate | None = None
    run_model: str | None = None
    observed_run_length_um: float | None = None
    run_range_s: list[float] | None = None
    run_recorded_share: float | None = None
    run_extrapolated_share: float | None = None
    directed_share: float | None = None
    n_runs: int | None = None
    runs: pd.DataFrame | None = None
    run_survival: pd.DataFrame | None = None


def pool_runs(runs: Sequence[pd.DataFrame], *, checks: bool = True) -> Runs:
    """Fit the runs of several movies together.

    Parameters
    ----------
    runs : sequence of DataFrame
        The stored table `runs` of each movie. Their frame times may differ.
    checks : bool
        Whether to check the fit.

    Returns
    -------
    Runs
        Its table has the further column `movie`, the position in `runs`. Its intervals treat the
        cargoes as independent, and so leave out any variation between movies.
    """
    if not any(len(table) for table in runs):
        return Runs()
    table = pd.concat([each.assign(movie=k) for k, each in enumerate(runs) if len(each)])
    return summarize_runs(table.reset_index(drop=True), checks=checks)


def summarize_runs(runs: pd.DataFrame, *, checks: bool) -> Runs:
    """The speed, run time and run length of a table of runs, with their checks and warnings."""
    dwells = stored_dwells(runs)
    # Of the runs that are too short to be fitted, only those that seem fast are found.
    fitted = runs.dropna(subset="lower_bound_s")
    timed = fitted if len(fitted) >= MIN_EVENTS else runs
    parts = early_and_late(timed) if checks and "movie" not in runs else {}
    speed, error, n_cargoes = _mean_speed(timed)
    margin = np.hypot(t_quantile(max(n_cargoes, 2)) * error, _SPEED_BIAS * speed)
    steady_speed = check_stability(SPEED_STABILITY, list(parts), *_speeds_of(parts))
    result = Runs(
        speed_um_s=widened(Estimate.of(speed, (speed - margin, speed + margin)), steady_speed),
        n_runs=len(runs),
        runs=runs,
        notes=(_SHORT_RUNS,) if len(fitted) < len(timed) / 2 else (),
    ).with_checks(steady_speed)
    lifetimes = Lifetimes.of(dwells)
    if lifetimes is None:
        text = f"There is no run length, as fewer than {MIN_EVENTS} runs are seen to end."
        note = Note("no_run_length", text, bears_on=("run_length_um",))
        return replace(result, notes=(*result.notes, note))

    fit = lifetimes.fit
    steady = lifetimes.check_stability(
        RUN_STABILITY, {name: stored_dwells(part) for name, part in parts.items()}
    )
    time = widened(lifetimes.mean, steady)
    pace = runs["length_um"].sum() / runs["duration_s"].sum()
    return replace(
        result,
        run_length_um=time and _length(time, pace, Z_95 * np.nan_to_num(error) / speed),
        run_time_s=time,
        run_model=fit.model,
        observed_run_length_um=fit.dwells.observed_mean() * pace,
        run_range_s=list(fit.dwells.resolved_range),
        run_recorded_share=fit.recorded_share,
        run_extrapolated_share=fit.extrapolated_share,
        run_survival=lifetimes.survival,
        notes=tuple(lifetimes.extrapolation_notes("run length", "run_length_um")),
    ).with_checks(lifetimes.check_fit(RUN_FIT) if checks else None, steady)


def _length(time: Estimate, speed: float, relative_margin: float) -> Estimate | None:
    """Time × speed, with the two relative errors added in quadrature."""
    reach = np.hypot(np.divide(time.interval or np.nan, time.value) - 1, relative_margin)
    return Estimate.of(time.value * speed, time.value * speed * (1 + reach * [-1, 1]).clip(0))


def _mean_speed(runs: pd.DataFrame) -> tuple[float, float, int]:
    """The runs' mean speed, its standard error, and the number of cargoes.

    The error is clustered by cargo, whose runs are alike. It is NaN for a single cargo.
    """
    cargoes = pd.factorize(runs["trajectory"])[0]
    if "movie" in runs:
        cargoes = pd.factorize(cargoes + len(runs) * runs["movie"].to_numpy())[0]
    speeds = runs["speed_um_s"].to_numpy()
    influences = np.bincount(cargoes, speeds - speeds.mean()) / len(speeds)
    n_cargoes = len(influences)
    error = np.sqrt(n_cargoes * influences.var(ddof=1)) if n_cargoes > 1 else np.nan
    return float(speeds.mean()), float(error), n_cargoes


def _speeds_of(parts: Mapping[str, pd.DataFrame]) -> tuple[list[float], list[float]]:
    """Each part's mean speed and its standard error; NaN where it has too few cargoes."""
    found = [
        _mean_speed(part)[:2]
        if part["trajectory"].nunique() >= _MIN_CARGOES_IN_A_PART
        else (np.nan, np.nan)
        for part in parts.values()
    ]
    return [speed for speed, _ in found], [error for _, error in found]
