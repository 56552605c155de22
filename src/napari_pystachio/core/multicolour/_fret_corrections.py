"""Estimate the FRET correction factors (Hellenkamp et al. 2018), and sort the molecules.

Leakage α is A / D where only the donor emits, and direct excitation δ is A / A′ where only the
acceptor does. γ is the slope −dF / dD, by instrumental-variable regression. β is A′ / (F + γ D)
where both emit. The symbols are those of `_fret`.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from ..base import BoolArray, Estimate, FloatArray, IntArray
from ..stats import MAD_TO_SD, percentile_interval
from ._fret_signals import CorrectionFactors, DyeStates, FretSignals

# The values of the column `kind`.
BOTH, DONOR_ONLY, ACCEPTOR_ONLY = "both", "donor only", "acceptor only"
AGGREGATE, DARK = "aggregate", "dark"

# Correction factors.
_BOOTSTRAP_DRAWS = 400  # of the molecules, with Poisson weights
_MIN_MOLECULES = 3  # for a bootstrap to show any scatter
_MIN_RATIO_FRAMES = 5  # for a molecule to contribute
_MAX_RATIO_Z_SCORE = 4.0  # robust; a molecule whose ratio is further off is an outlier
_SCALE_ERROR = 0.02  # relative, by which the photometry of two channels may differ, at 95 %
_MAX_CROSSTALK_MARGIN = 0.05  # half the interval of a usable leakage or direct excitation
_MAX_RELATIVE_MARGIN = 0.3  # likewise of γ and β, over their value

# Sorting.
_MIN_EMITTING_FRAMES = 3  # in which a dye must emit steadily to count as present
_LEVEL_FRAMES = 5  # needed on either side of a bleaching step
_MAX_LEVEL_AFTER_STEP = 0.65  # of that before: two dyes leave a half, give or take their difference
_MIN_STEP_Z_SCORE = 6.0  # high, because every frame is tried as the step
_MIN_AGGREGATE_BRIGHTNESS = 1.8  # over the neighbouring molecules, which are illuminated alike
_MIN_BRIGHTNESS_Z_SCORE = 3.0  # of the logarithm of that ratio, for dyes that differ much
_N_NEIGHBOURS = 12  # whose median brightness a few aggregates do not move
_MAX_DISTANCE_RATIO = 4.0  # over the dyes' median distance: 1 in 65,000 true pairs is further
_REGISTRATION_ERROR_PX = 0.7  # a distance that local distortion alone may cause


@np.errstate(invalid="ignore", divide="ignore")
def estimate_factors(
    signals: FretSignals,
    dyes: DyeStates,
    usable: BoolArray,
    given: Mapping[str, float],
    rough: CorrectionFactors | None,
) -> dict[str, Estimate]:
    """Estimate the correction factors, with 95 % intervals from a bootstrap over molecules.

    Parameters
    ----------
    signals : FretSignals
    dyes : DyeStates
    usable : (n_molecules,) bool
        The molecules to use.
    given : mapping
        Factors that are known, by their names in `CorrectionFactors`.
    rough : CorrectionFactors or None
        An earlier estimate that includes γ. Under ALEX, molecules whose ALEX ratio is then unlike
        the others' are left out of γ and β, since one of them can tilt the regression.

    Returns
    -------
    dict
        By the same names, the other factors that the data determine precisely enough.
    """
    if not signals.n_series:
        return {}
    draws = np.random.default_rng(0).poisson(1, (_BOOTSTRAP_DRAWS + 1, signals.n_series)) * usable
    draws[0] = usable  # the estimate itself
    found: dict[str, Estimate] = {}

    def accept(name: str, values: FloatArray, molecules: int, max_margin: float) -> FloatArray:
        """The value in each draw: as given, as estimated, or else the default."""
        if name not in given and molecules >= _MIN_MOLECULES and np.isfinite(values[0]):
            low, high = percentile_interval(values[np.isfinite(values)])
            # The bootstrap of a few molecules understates the error.
            margin = (high - low) / 2 * np.sqrt(molecules / (molecules - 2))
            margin = np.hypot(margin, _SCALE_ERROR * values[0])
            if margin < max_margin:
                found[name] = Estimate(float(values[0]), (values[0] - margin, values[0] + margin))
                return values
        return np.full(len(draws), given.get(name, getattr(CorrectionFactors(), name)))

    def ratio(name: str, denominator: FloatArray, where: BoolArray) -> FloatArray:
        top, bottom = signals.sums(signals.acceptor, where), signals.sums(denominator, where)
        kept = usable & (signals.sums(1, where) >= _MIN_RATIO_FRAMES) & (bottom > 0)
        kept = _without_outliers(top, bottom, kept)
        return accept(
            name,
            (draws @ (top * kept)) / (draws @ (bottom * kept)),
            kept.sum(),
            _MAX_CROSSTALK_MARGIN,
        )

    leakage = ratio("leakage", signals.donor, dyes.donor_alone)
    direct = ratio("direct_excitation", signals.direct, dyes.acceptor_alone)
    paired = usable & (signals.sums(1, dyes.both) >= _MIN_RATIO_FRAMES)
    if rough is not None and signals.alternating:
        top, bottom = (
            signals.sums(each, dyes.both)
            for each in (signals.total_emission(rough), signals.direct)
        )
        paired = _without_outliers(top, bottom, paired & (bottom > 0))
    level = signals.means(
        signals.direct if signals.alternating else signals.total_emission(CorrectionFactors()),
        dyes.both,
    )
    used = (dyes.both | dyes.donor_alone) & paired[signals.series_index]
    scale = np.where(used, 1 / level[signals.series_index], 0)

    def totals(weight: FloatArray | BoolArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Weighted totals of 1, the donor's signal and the transferred signal, in each draw."""
        parts = 1 / np.where(used, scale, 1), signals.donor, signals.acceptor, signals.direct
        own, donor, acceptor, alone = (
            draws @ signals.sums(weight * scale * part, used) for part in parts
        )
        return own, donor, acceptor - leakage * donor - direct * alone

    # What the donor loses the acceptor gains, γ-fold. Regressing one on the other would take
    # their noise for FRET, so both are set against an instrument that does not share it.
    instrument = _instrument(signals, dyes, used)
    (frames, donor, transferred), (weighted_frames, weighted_donor, weighted_transferred) = (
        totals(used),
        totals(instrument),
    )
    middle = weighted_frames / frames
    gammas = -(weighted_transferred - middle * transferred) / (weighted_donor - middle * donor)
    informative = paired & (signals.sums(instrument**2, used) > 0)
    gamma = accept(
        "gamma",
        np.where(gammas > 0, gammas, np.nan),
        informative.sum(),
        _MAX_RELATIVE_MARGIN * abs(gammas[0]),
    )
    if signals.alternating and ("gamma" in found or "gamma" in given):
        frames, donor, transferred = totals(dyes.both)
        betas = frames / (gamma * donor + transferred)
        accept("beta", betas, paired.sum(), _MAX_RELATIVE_MARGIN * betas[0])
    return found


def _without_outliers(top: FloatArray, bottom: FloatArray, kept: BoolArray) -> BoolArray:
    """(n_molecules,) those of `kept` whose ratio `top` / `bottom` is like the others."""
    if not kept.any():
        return kept
    # In units of its own noise, so that a brief stretch is no outlier for being noisy.
    residual = np.abs(top - np.median((top / bottom)[kept]) * bottom) / np.sqrt(bottom)
    return kept & (residual <= _MAX_RATIO_Z_SCORE * MAD_TO_SD * np.median(residual[kept]))


def _instrument(signals: FretSignals, dyes: DyeStates, used: BoolArray) -> FloatArray:
    """(n_samples,) a variable that rises with FRET but does not share the frame's noise.

    Under ALEX it is the efficiency of the adjacent frames. Otherwise it is whether the acceptor
    still emits, less the molecule's own mean of that.
    """
    if not signals.alternating:
        return np.where(used, dyes.both - signals.means(dyes.both, used)[signals.series_index], 0)
    near, whole = (
        sum(signals.adjacent(x, 0))
        for x in (signals.acceptor, signals.total_emission(CorrectionFactors()))
    )
    return np.where(dyes.both & (whole > 0), near / whole, 0).clip(0, 1)


def sort_molecules(
    signals: FretSignals, dyes: DyeStates, factors: CorrectionFactors, molecules: pd.DataFrame
) -> pd.DataFrame:
    """Classify each molecule by which dyes it has, and how many.

    `molecules` has a row for each series of `signals`, with ``x``, ``y`` and ``apart_px``. The
    result has the same rows, with ``kind``, ``reason``, ``n_donors`` and ``n_acceptors``.
    """
    emitting = {"donor": dyes.donor & dyes.steady, "acceptor": dyes.acceptor & dyes.steady}
    has = {dye: signals.sums(1, where) >= _MIN_EMITTING_FRAMES for dye, where in emitting.items()}
    together = signals.sums(1, dyes.both) >= _MIN_EMITTING_FRAMES
    cases = together, has["donor"] & has["acceptor"], has["donor"], has["acceptor"]
    kind = np.select(cases, [BOTH, DONOR_ONLY, DONOR_ONLY, ACCEPTOR_ONLY], DARK).astype(object)
    reasons = (
        "both dyes emit together",
        "its dyes hardly ever emit at the same time",
        "no acceptor under its own laser" if signals.alternating else "no FRET",
        "no light under the donor's laser",
    )
    table = pd.DataFrame({"kind": kind, "reason": np.select(cases, reasons, "too faint or brief")})
    apart = molecules["apart_px"].astype(float)
    overlap = (
        together
        & (apart > max(_MAX_DISTANCE_RATIO * apart.median(), _REGISTRATION_ERROR_PX)).to_numpy()
    )
    table.loc[overlap, ["kind", "reason"]] = AGGREGATE, "its acceptor is that of a neighbour"
    positions = molecules[["x", "y"]].to_numpy(float)
    intensities = {"donor": signals.total_emission(factors), "acceptor": signals.direct}
    for dye in ("acceptor", "donor") if signals.alternating else ("donor",):
        stepped, bright = _count_dyes(signals, intensities[dye], emitting[dye], has[dye], positions)
        several = np.maximum(stepped, bright) > 1
        table[f"n_{dye}s"] = has[dye] * np.maximum(stepped, bright)
        why = np.where(stepped > 1, f"its {dye}s bleach in steps", f"as bright as several {dye}s")
        table.loc[several, "kind"], table.loc[several, "reason"] = AGGREGATE, why[several]
    return table.reindex(columns=["kind", "reason", "n_donors", "n_acceptors"])


def _count_dyes(
    signals: FretSignals,
    intensity: FloatArray,
    emitting: BoolArray,
    has: BoolArray,
    positions: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Two (n_molecules,) counts of one dye: from a partial bleaching step, and from brightness."""
    number: IntArray = np.cumsum(
        emitting, dtype=int
    )  # of each emitting sample within its molecule, from 1
    number -= signals.repeat((number - emitting)[signals.offsets[:-1]])
    first = signals.medians(intensity, emitting & (number <= 2 * _LEVEL_FRAMES))
    stepped = _count_by_step(signals, intensity, emitting, number)
    bright, known = np.ones(signals.n_series), np.flatnonzero(has)
    if len(known) > _N_NEIGHBOURS:
        typical = np.median(first[known])
        if np.isfinite(positions).all():
            near = scipy.spatial.KDTree(positions[known]).query(
                positions[known], _N_NEIGHBOURS + 1
            )[1]
            typical = np.median(first[known][near], axis=1)
        ratio = first[known] / typical
        scatter = MAD_TO_SD * np.median(np.abs(np.log(np.maximum(ratio, np.finfo(float).eps))))
        # Several dyes would not go dark in one step, however bright they are.
        lasts = signals.sums(1, emitting & np.roll(signals.is_first, -1))[known] > 0
        is_aggregate = lasts & (
            ratio > max(_MIN_AGGREGATE_BRIGHTNESS, np.exp(_MIN_BRIGHTNESS_Z_SCORE * scatter))
        )
        bright[known] = np.where(is_aggregate, np.rint(ratio), 1)
    return stepped, bright


def _count_by_step(
    signals: FretSignals, intensity: FloatArray, emitting: BoolArray, number: IntArray
) -> FloatArray:
    """(n_molecules,) the level before a trace's clearest fall over that after it, or else 1.

    `number` (n_samples,) counts each molecule's `emitting` samples.
    """
    n_after = signals.repeat(signals.sums(1, emitting)) - number
    cuts = np.flatnonzero(emitting & (np.minimum(number, n_after) >= _LEVEL_FRAMES))
    molecule, n_before, n_after = signals.series_index[cuts], number[cuts], n_after[cuts]
    totals = signals.sums(intensity, emitting)
    sums = np.cumsum(intensity * emitting)[cuts] - (np.cumsum(totals) - totals)[molecule]
    before, after = sums / n_before, (totals[molecule] - sums) / n_after
    fall = (before - after) / np.sqrt(1 / n_before + 1 / n_after)
    best = pd.Series(fall).groupby(molecule).idxmax().to_numpy(np.int64)
    molecule, before, after, fall = molecule[best], before[best], after[best], fall[best]
    is_step = fall > _MIN_STEP_Z_SCORE * signals.noise(intensity, emitting)[molecule]
    is_step &= (after > 0) & (after < _MAX_LEVEL_AFTER_STEP * before)
    counts = np.ones(signals.n_series)
    counts[molecule[is_step]] = np.maximum(np.rint(before[is_step] / after[is_step]), 2)
    return counts
