"""When the acceptor is dark, in traces without alternating excitation (ALEX).

A dark acceptor leaves only the donor's leakage, which looks like low FRET. The two differ in their
kinetics: a bleached acceptor never returns. So the FRET model is fitted with two further states at
one dark level, bleached and blinking. The bleached state alone determines that level.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..base import BoolArray, IntArray, Progress
from ..stats import Z_95
from ._fret_hmm import (
    FretHmm,
    choose_levels,
    fit_by_em,
    initial_levels,
    is_preferred,
)
from ._fret_observations import FretObservations
from ._fret_scheme import KineticScheme

# The dark level is A / (A + D) of a lone donor.
_USUAL_LEVEL = 0.05
_MIN_LEVEL = -0.05  # where too much background or leakage has been subtracted
_MAX_UNSEEN_LEVEL = 0.15  # a higher one is FRET, unless acceptors are seen to bleach to it
_MAX_LEVEL = 0.3 / 1.3  # that of a leakage of 0.3
_MIN_BLEACHING_EVENTS = 3  # to count as seen
MIN_GAP = 0.05  # in efficiency: a level nearer to the dark one may be the acceptor blinking
_MAX_BLINKING_SHARE = 0.1  # of the time before bleaching; a usable dye is dark for less

_INITIAL_RATE = 1e-3  # of going dark, per frame
_INITIAL_RETURN_RATE = 0.1  # from a blink, per frame
_INITIAL_SHARE = 0.05  # of the molecules that start in a dark state


def acceptor_emits(
    observations: FretObservations, leakage: float | None, progress: Progress
) -> BoolArray:
    """Decide in which frames the acceptor emits.

    Parameters
    ----------
    observations : FretObservations
        The uncorrected signals while the donor emits, with one segment for each molecule.
    leakage : float or None
        The factor α, if it is known.
    progress : Progress

    Returns
    -------
    (n_frames,) bool
    """
    sample = observations.subsample
    known = None if leakage is None else leakage / (1 + leakage)
    guess = _USUAL_LEVEL if known is None else known

    def fit(start: FretHmm, level: float | None, *, trial: bool = False) -> FretHmm:
        constraint = partial(_constrained, level=level)
        return fit_by_em(sample, start, progress, constraint, stop_if_indistinct=trial)

    def fit_levels(dark_level: float, n_levels: int) -> FretHmm:
        rows = _before_last_fret(sample, dark_level + 2 * MIN_GAP)
        levels, scheme = initial_levels(sample, n_levels, rows if rows.any() else ~rows)
        levels, scheme = np.append(levels, dark_level), _with_dark_state(scheme, n_levels, 0)
        start = FretHmm.initial(sample, levels, scheme, has_dark_level=True)
        return fit(start, known, trial=n_levels > 1)

    hmm = choose_levels(sample, partial(fit_levels, guess))
    if known is None and (final_level := _final_level(hmm, sample.n_series)) is not None:
        hmm = choose_levels(sample, partial(fit_levels, final_level))
    n_levels = hmm.n_fret_levels
    unbleached = fit_by_em(sample, _with_levels(hmm, np.arange(n_levels)), progress)
    goes_dark = is_preferred(sample, hmm, unbleached, 3)
    if not goes_dark:
        if n_levels == 1 and unbleached.levels[0] < guess + 2 * MIN_GAP:
            return np.zeros(observations.offsets[-1], bool)
        hmm = _with_dark_level(unbleached, known or 0.0)

    dark_level = float(hmm.levels[-1])
    is_near = hmm.levels[:-1] < dark_level + max(MIN_GAP, 2 * hmm.molecule_sd)
    is_fret = ~is_near | _is_visited_often(hmm, sample.n_series)
    if not is_fret.any():
        return np.zeros(observations.offsets[-1], bool)
    if not (is_near & is_fret).any():  # blinks cannot be distinguished from such a state
        start = _with_levels(hmm, np.flatnonzero(np.append(is_fret, True)))
        scheme = _with_dark_state(start.scheme, start.n_fret_levels, _INITIAL_RETURN_RATE)
        blinking = fit(replace(start, scheme=scheme), dark_level)
        if is_near.any() or is_preferred(sample, blinking, hmm, 2):
            hmm, goes_dark = blinking, True
    if not goes_dark:
        return np.ones(observations.offsets[-1], bool)
    if sample is not observations:
        constraint = partial(_constrained, level=dark_level)
        hmm = fit_by_em(observations, hmm.for_molecules(observations), progress, constraint)
    return hmm.decode(observations)[0] < hmm.n_fret_levels


def _final_level(hmm: FretHmm, n_molecules: int) -> float | None:
    """The lowest FRET level, if it may be the dark one under unusually high leakage; else None.

    Molecules then gather there: more traces end at that level than start there, beyond chance.
    """
    n = hmm.n_fret_levels
    lowest, changes = hmm.levels[:n].argmin(), hmm.transition_counts * hmm.scheme.changes_level
    gain = changes[:, lowest].sum() - changes[lowest].sum()
    by_chance = Z_95 * np.sqrt(abs(gain) + 2 * n_molecules * hmm.scheme.start[lowest])
    is_final = gain > max(by_chance, changes[:, n].sum()) and hmm.levels[lowest] < _MAX_LEVEL
    return float(hmm.levels[lowest]) if is_final else None


def _is_visited_often(hmm: FretHmm, n_molecules: int) -> BoolArray:
    """(n_fret_levels,) whether a level holds more time than blinks do, and most visits return."""
    n = hmm.n_fret_levels
    counts = hmm.transition_counts[:n, :n]
    changes, frames = counts * (1 - np.eye(n)), counts.sum(axis=1)
    visits = changes.sum(axis=0) + n_molecules * hmm.scheme.start[:n]
    return (frames > _MAX_BLINKING_SHARE * frames.sum()) & (changes.sum(axis=1) > visits / 2)


def _before_last_fret(observations: FretObservations, threshold: float) -> BoolArray:
    """(n_frames,) False in the last stretch of each trace that lies mostly below `threshold`."""
    is_above = observations.smoothed_efficiency[0] > threshold
    before = np.zeros(len(is_above), bool)
    for molecule in range(observations.n_series):
        rows = observations.rows(molecule)
        before[rows][: np.argmax(np.append(0, np.cumsum(is_above[rows] - 1 / 2)))] = True
    return before


def _with_dark_state(scheme: KineticScheme, dark_level: int, return_rate: float) -> KineticScheme:
    """Add a last state at the level with the index `dark_level`, which follows those of FRET."""
    rates = np.pad(scheme.rates, (0, 1))
    rates[:dark_level, -1], rates[-1, :dark_level] = _INITIAL_RATE, return_rate / dark_level
    start = np.append(scheme.start * (1 - _INITIAL_SHARE), _INITIAL_SHARE)
    return KineticScheme(np.append(scheme.level, dark_level), rates, start, scheme.blur)


def _with_levels(hmm: FretHmm, kept: IntArray) -> FretHmm:
    """The model with only these levels, each of which has one state."""
    scheme = hmm.scheme.with_states(kept)
    return replace(
        hmm,
        levels=hmm.levels[kept],
        deviations=hmm.deviations[:, kept],
        scheme=replace(scheme, level=np.arange(len(kept)), start=scheme.start / scheme.start.sum()),
        has_dark_level=hmm.n_fret_levels in kept,
    )


def _with_dark_level(hmm: FretHmm, level: float) -> FretHmm:
    """Add the dark level, and its bleached state, to a model that has none."""
    return replace(
        hmm,
        levels=np.append(hmm.levels, level),
        deviations=np.pad(hmm.deviations, ((0, 0), (0, 1))),
        scheme=_with_dark_state(hmm.scheme, len(hmm.levels), 0),
        has_dark_level=True,
    )


def _constrained(hmm: FretHmm, level: float | None) -> FretHmm:
    """Make bleaching final, and going dark equally likely from every FRET state.

    The dark level is set to `level` or, if that is None, kept within its limits.
    """
    bleached = n = hmm.n_fret_levels
    rates, counts = hmm.scheme.rates.copy(), hmm.transition_counts
    rates[:n, n:] = np.average(rates[:n, n:], axis=0, weights=counts[:n].sum(axis=1) + 1)
    rates[bleached] = 0
    if level is None:
        is_seen = counts[:n, bleached].sum() >= _MIN_BLEACHING_EVENTS
        level = np.clip(hmm.levels[-1], _MIN_LEVEL, _MAX_LEVEL if is_seen else _MAX_UNSEEN_LEVEL)
    levels = np.append(hmm.levels[:-1], level)
    return replace(hmm, levels=levels, scheme=replace(hmm.scheme, rates=rates))
