"""The FRET result, and its states, rates, dwells and checks from the fitted model."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ..base import BoolArray, Check, Estimate, FloatArray, IntArray, Note, Result
from ..imaging import Source
from ..settings import Settings
from ..stats import MixturePosterior, t_quantile, widened
from ._fret_checks import RATES, DecodedTraces, check_fit, check_parts, worst_level
from ._fret_dark import MIN_GAP
from ._fret_hmm import FretHmm, fit_states
from ._fret_molecules import FretMolecules
from ._fret_observations import FretObservations
from ._fret_scheme import MAX_RATE, MIN_T_SAMPLE_SIZE, rate_intervals
from ._fret_signals import CorrectionFactors

_MIN_FRAMES = 100  # with both dyes, in all molecules, for states to be fitted
_MIN_TRANSITIONS = 5  # in all molecules, for rates to be reported
_MIN_EXPECTED_TRANSITIONS = 0.1  # in all molecules; a rate that gives fewer is reported as 0
_SIMULATED_FRAMES = 100_000  # for the checks, if `_MAX_SIMULATIONS` of the data give so many
_MAX_SIMULATIONS = 8


def _dwell_table(traces: pd.DataFrame, first: BoolArray, interval: float) -> pd.DataFrame:
    """Tabulate the dwells in the rows of `traces` that have a state, `interval` seconds apart.

    `first` marks the start of each unbroken segment. A dwell at either end of one is not complete.
    """
    state = traces["state"].to_numpy(np.int64)
    starts = first | (np.diff(state, prepend=-1) != 0)
    dwells = traces.groupby(np.cumsum(starts))
    table = dwells.agg(
        molecule=("molecule", "first"),
        state=("state", "first"),
        first_frame=("frame", "first"),
        n_frames=("frame", "size"),
        efficiency=("efficiency", "median"),
        level=("level", "first"),
    ).reset_index(drop=True)
    opens = first[starts]
    closes = np.append(opens[1:], True)
    level = table.pop("level").astype(np.int64)
    return table.astype({"state": np.int64}).assign(
        dwell_s=table["n_frames"] * interval,
        next_state=np.where(closes, np.nan, np.roll(table["state"], -1)),
        next_efficiency=np.where(closes, np.nan, np.roll(table["efficiency"], -1)),
        complete=(~opens & ~closes).astype(np.int64),
        level=level,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Fret(Result):
    """The result of FRET analysis. docs/methods/fret.md describes the fields."""

    STEP = "fret"

    median_fret_efficiency: float | None
    n_fret_molecules: int
    fret_leakage: Estimate | None = None
    fret_direct_excitation: Estimate | None = None
    fret_gamma: Estimate | None = None
    fret_beta: Estimate | None = None
    fret_states: list[float] | None = None
    fret_states_interval: list[list[float]] | None = None
    fret_state_shares: list[float] | None = None
    fret_rates: list[list[float]] | None = None  # per second, from the row's state to the column's
    fret_rates_interval: list[list[list[float]]] | None = None
    fret_dwell_rates: list[float] | None = None  # per second, of leaving each state
    fret_dwell_rates_interval: list[list[float]] | None = None
    fret_molecule_sd: float | None = None  # of a state's efficiency, among molecules
    fret: pd.DataFrame  # a row per molecule
    fret_traces: pd.DataFrame
    fret_dwells: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class FretOfTraces(Fret):
    """The same result, from a table of traces."""

    STEP = "fret of traces"


AnyFret = TypeVar("AnyFret", bound=Fret)


def with_states(
    result: AnyFret,
    source: Source,
    molecules: FretMolecules,
    factors: CorrectionFactors,
    used: BoolArray,
    settings: Settings,
) -> AnyFret:
    """Fit the hidden Markov model, and add its states, rates, dwells and checks to `result`.

    `used` is the (n_samples,) mask of the samples of ``molecules.signals`` to fit.
    """
    if used.sum() < _MIN_FRAMES:
        text = f"There are no FRET states: both dyes emit in fewer than {_MIN_FRAMES} frames."
        note = Note("no_fret_states", text, bears_on=("fret_states", *RATES))
        return replace(result, notes=(*result.notes, note))
    signals = molecules.signals
    frame_step = signals.frame_step(used)
    interval = frame_step * source.calibration.frame_time
    exposure = 1 / (source.calibration.frame_step * frame_step)
    observations = signals.observations(factors, used, exposure)
    hmm = fit_states(
        observations, settings.colocalization.fret_num_states, source.threads, source.progress
    )
    level, posterior = hmm.decode(observations)

    traces, table = result.fret_traces.copy(), result.fret.copy()
    traces.loc[used, "state"] = _state_path(observations, hmm, level, posterior) + 1
    traces.loc[used, "ideal_efficiency"] = hmm.levels[level]
    traces.loc[used, "level"] = level + 1
    # How much worse than its noise the states fit a molecule, from 0 to 1.
    residuals = observations.transferred - hmm.levels[level] * observations.total_emission
    variances = hmm.noise.variance(observations, hmm.levels[level])
    misfit = observations.sum(residuals**2) / observations.sum(variances)
    table["doubt"] = pd.Series(1 - 1 / misfit.clip(1), np.unique(signals.series_index[used]))

    checks: list[Check | None] = []
    margins = t_quantile(max(observations.n_series, MIN_T_SAMPLE_SIZE)) * hmm.level_errors
    margins = np.hypot(margins, correction_margins(hmm.levels, result))
    level_intervals = hmm.levels[:, None] + np.outer(margins, [-1, 1])
    result = _with_rates(result, observations, hmm, interval)
    if settings.general.checks:
        real, simulated = _decoded(observations, signals.time[used], hmm, level)
        efficiencies, rates = check_parts(real, simulated, hmm.levels)
        checks += check_fit(real, simulated, hmm.levels, interval)
        checks += [worst_level(each, hmm.levels) for each in (*efficiencies, *rates)]
        # The intervals allow for differences between molecules already, but not over time.
        for k, over_time in enumerate(efficiencies[0]):
            wider = widened(Estimate.of(hmm.levels[k], level_intervals[k]), over_time)
            level_intervals[k] = wider.interval if wider else np.nan
        result = _with_widened_rates(result, hmm.scheme.level, rates[0])
    return replace(
        result.with_checks(*checks),
        fret_states=hmm.levels[hmm.scheme.level].tolist(),
        fret_states_interval=level_intervals[hmm.scheme.level].tolist(),
        fret_state_shares=posterior.states.mean(axis=0).tolist(),
        fret_molecule_sd=hmm.molecule_sd if observations.n_series >= MIN_T_SAMPLE_SIZE else None,
        fret=table,
        notes=(*result.notes, *_dark_level_notes(molecules, factors, hmm.levels[0])),
        fret_traces=traces,
        fret_dwells=_dwell_table(traces[used], observations.starts_segment, interval),
    )


def _dark_level_notes(
    molecules: FretMolecules, factors: CorrectionFactors, lowest: float
) -> tuple[Note, ...]:
    """Warn if, without ALEX, the `lowest` level is that of a lone donor."""
    signals, alone = molecules.signals, molecules.dyes.donor_alone
    total = signals.total_emission(factors)[alone].sum()
    dark_level = signals.transferred(factors)[alone].sum() / total if total > 0 else 0.0
    if signals.alternating or lowest > dark_level + MIN_GAP:
        return ()
    text = (
        f"The lowest FRET state, {lowest:.2f}, looks the same as a dark acceptor. It was kept "
        "because molecules often return from it, but it may be blinking. Alternating excitation "
        "(ALEX) would show which."
    )
    return (Note("fret_dark_or_low", text, warning=True, bears_on=("fret_states", *RATES)),)


def _state_path(
    observations: FretObservations, hmm: FretHmm, level: IntArray, posterior: MixturePosterior
) -> IntArray:
    """(n_frames,) for each dwell at a `level`, the most probable of the states at that level."""
    begins = observations.starts_segment | (np.diff(level, prepend=-1) != 0)
    probability = np.add.reduceat(posterior.states, np.flatnonzero(begins))
    is_possible = level[begins, None] == hmm.scheme.level
    return np.where(is_possible, probability, -1).argmax(axis=1)[np.cumsum(begins) - 1]


def _with_rates(
    result: AnyFret, observations: FretObservations, hmm: FretHmm, interval: float
) -> AnyFret:
    """Add the rates per second and their intervals, or the reason why there are none."""
    scheme, counts = hmm.scheme, hmm.transition_counts
    reasons = {
        "there is only one state": len(hmm.levels) == 1,
        f"the molecules change state fewer than {_MIN_TRANSITIONS} times in all": (
            counts[scheme.changes_level].sum() < _MIN_TRANSITIONS
        ),
        "the states last less than a frame": scheme.rates.sum(axis=1).max() > MAX_RATE / 2,
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        note = Note("no_fret_rates", f"There are no FRET rates: {reason}.", bears_on=RATES)
        return replace(result, notes=(*result.notes, note))
    between, leaving = rate_intervals(scheme, observations, hmm.densities(observations))
    occurs = scheme.rates * counts.sum(axis=1, keepdims=True) >= _MIN_EXPECTED_TRANSITIONS
    rates, notes = scheme.rates * occurs / interval, result.notes
    if len(scheme.level) > len(hmm.levels):
        shared = hmm.levels[np.bincount(scheme.level) > 1]
        text = (
            f"The dwell times at FRET {' and '.join(f'{each:.2f}' for each in shared)} have more "
            "than one decay rate, so several states share a level, or molecules differ. Several "
            "kinetic schemes fit such data equally well. They agree on the dwell rates, so report "
            "those; the rates between states are those of the scheme with no direct transitions "
            "within a level."
        )
        notes = (*notes, Note("fret_hidden_states", text))
    return replace(
        result,
        fret_rates=rates.tolist(),
        fret_rates_interval=(between / interval).tolist(),
        fret_dwell_rates=rates.sum(axis=1).tolist(),
        fret_dwell_rates_interval=(leaving / interval).tolist(),
        notes=notes,
    )


def _with_widened_rates(result: AnyFret, level: IntArray, checks: list[Check | None]) -> AnyFret:
    """Widen the rates out of each level by its stability check, whose values are relative."""
    if result.fret_rates is None or result.fret_dwell_rates is None:
        return result
    rates = np.column_stack([result.fret_rates, result.fret_dwell_rates])
    intervals = np.concatenate(
        [np.array(result.fret_rates_interval), np.array(result.fret_dwell_rates_interval)[:, None]],
        axis=1,
    )
    for i, j in np.argwhere(rates > 0):
        relative = Estimate.of(1.0, intervals[i, j] / rates[i, j])
        if wider := widened(relative, checks[level[i]]):
            intervals[i, j] = np.array(wider.interval) * rates[i, j]
    return replace(
        result,
        fret_rates_interval=intervals[:, :-1].tolist(),
        fret_dwell_rates_interval=intervals[:, -1].tolist(),
    )


def _decoded(
    observations: FretObservations, times: IntArray, hmm: FretHmm, level: IntArray
) -> tuple[DecodedTraces, list[DecodedTraces]]:
    """The real traces with each frame's `level`, and seeded simulations decoded in the same way."""

    def decoded(frames: FretObservations, level: IntArray) -> DecodedTraces:
        signals = frames.transferred, frames.total_emission
        return DecodedTraces(
            observations.series_index, times, frames.starts_segment, *signals, level
        )

    rng, n_simulations = np.random.default_rng(0), -(-_SIMULATED_FRAMES // len(times))
    simulated = (
        hmm.simulate(observations, rng) for _ in range(min(n_simulations, _MAX_SIMULATIONS))
    )
    return decoded(observations, level), [decoded(each, hmm.decode(each)[0]) for each in simulated]


def correction_margins(levels: FloatArray, result: Fret) -> FloatArray:
    """(n_states,) half widths that the factors' intervals add to the levels, to first order."""
    gamma, beta = (each.value if each else 1.0 for each in (result.fret_gamma, result.fret_beta))
    of_leakage, of_direct, of_gamma = (
        np.ptp(each.interval) / 2 if each and each.interval else 0.0
        for each in (result.fret_leakage, result.fret_direct_excitation, result.fret_gamma)
    )
    rest = 1 - levels
    parts = of_leakage * rest**2 / gamma, of_direct * rest * beta, of_gamma * levels * rest / gamma
    return np.linalg.norm(parts, axis=0)
