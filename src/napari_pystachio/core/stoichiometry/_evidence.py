"""What a movie's intensity levels say about Isingle."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy

from .._result import Array
from ._comb import Comb, find_spacing, fit_comb
from ._steps import common_step

STEPS, LAST_LEVEL, SPACING, ONE_PEAK = "steps", "last level", "peak spacing", "one peak"

_LEAST_CASES = 3
_AGREEMENT = 0.15
_MOST_LEVELS = 5000
_MOST_SPREAD = 0.35
_MOST_STRAYS = 0.3
_CLEAR_SIGNAL = 8.0  # one fluorophore over the noise of a frame; above it hardly one is missed
_UNEQUAL = 0.1
_APERTURE_ERROR = 0.0015  # its catch varies with the spot's place in the pixel


@dataclass(frozen=True)
class Evidence:
    """Isingle, or the `doubt` that stands in its way, and what each kind of evidence gave."""

    estimates: dict[str, float] = field(default_factory=dict)
    agreed: tuple[str, ...] = ()
    doubt: str = ""
    isingle: float | None = None
    interval: tuple[float, float] | None = None
    spread: float | None = None
    is_faint: bool = False  # half of Isingle could go undetected
    is_proven: bool = False  # foci were seen to lose fluorophores, so nothing is assumed
    stepped: int = 0  # foci that fell from the one peak to a lower level


def weigh_evidence(levels: pd.DataFrame) -> Evidence:
    """From a table of `LEVEL_COLUMNS` and scale_error, sorted by trajectory and frame."""
    if len(levels) > _MOST_LEVELS:
        rank = levels["trajectory"].rank(method="dense")
        levels = levels[(rank - 1) % -(-len(levels) // _MOST_LEVELS) == 0]
    if len(levels) < _LEAST_CASES:
        return Evidence(doubt="too few foci hold a steady intensity")
    focus, level, error, noise = (
        levels[["trajectory", "intensity", "error", "noise"]].to_numpy(float).T
    )
    fading = _fades(focus, level, error)
    found = {
        STEPS: _step_size(levels) if fading else None,
        LAST_LEVEL: _last_level(levels),
        SPACING: find_spacing(level),
    }
    estimates = {name: value for name, value in found.items() if value is not None}
    agreed = _agreeing(estimates)
    proven, stepped = fading and len(agreed) > 1, 0
    if not proven and (peak := _only_peak(levels, found[LAST_LEVEL])) is not None:
        stepped = _steps_off(levels, peak)
        if stepped > 1 or (fading and not _agree(estimates.get(STEPS, 0), peak)):
            return Evidence(estimates, doubt="the foci fade, but show too few clear steps")
        estimates[ONE_PEAK] = peak
        agreed = tuple(name for name, value in estimates.items() if _agree(value, peak))
    elif len(agreed) < 2 and (fading or SPACING not in estimates):
        doubt = "its evidence disagrees" if len(estimates) > 1 else "it shows too few clear steps"
        return Evidence(estimates, doubt=doubt)
    elif len(agreed) < 2:
        agreed = (SPACING,)

    guess = estimates[SPACING if SPACING in agreed else agreed[-1]]
    comb = fit_comb(level, error, focus, guess)
    # The noise of the levels nearest to one fluorophore.
    signal = comb.unit / np.median(noise[np.argsort(np.abs(level - comb.unit))[:20]])
    if signal < (
        _least_signal(estimates, agreed) if np.any(level < 1.4 * comb.unit) else _CLEAR_SIGNAL
    ):
        return Evidence(estimates, doubt="one fluorophore is too faint beside the noise")
    if comb.spread > _MOST_SPREAD or comb.strays > _MOST_STRAYS or not _agree(comb.unit, guess):
        return Evidence(estimates, doubt="its intensities are no multiples of one value")
    if proven and signal > _CLEAR_SIGNAL:
        comb = _allow_for_unequal(comb, levels)
    interval = _interval(comb, signal, levels["scale_error"].mean())
    return Evidence(
        estimates,
        agreed,
        "",
        comb.unit,
        interval,
        comb.spread,
        bool(signal < 1.5 * _CLEAR_SIGNAL),
        proven,
        stepped,
    )


def _least_signal(estimates: dict[str, float], agreed: tuple[str, ...]) -> float:
    """Near the noise only large steps are seen, and a last level that disagrees betrays that."""
    if LAST_LEVEL in estimates and LAST_LEVEL not in agreed:
        return 4.0
    return 2.0 if LAST_LEVEL in agreed and SPACING in agreed else 3.0


def _interval(comb: Comb, signal: float, scale_error: float) -> tuple[float, float]:
    chance = scipy.special.stdtrit(comb.freedom, 0.975) * comb.error / comb.unit
    # Faint spots are found more often when noise brightens them.
    bias = 1.96 * np.linalg.norm([_APERTURE_ERROR, 0.3 / signal**2, scale_error])
    factor = np.exp(min(np.hypot(chance, bias), 3))
    return comb.unit / factor, comb.unit * factor


def _agree(one: float, other: float) -> bool:
    return abs(one - other) <= _AGREEMENT * max(one, other)


def _agreeing(estimates: dict[str, float]) -> tuple[str, ...]:
    """The largest group of estimates that lie near one of them."""
    groups = (
        tuple(name for name, value in estimates.items() if _agree(value, centre))
        for centre in estimates.values()
    )
    return max(groups, key=len, default=())


def _fades(focus: Array, level: Array, error: Array) -> bool:
    """Whether foci end dimmer than they began, yet lit, more often than the reverse.

    Foci that meet and part make steps too, but as many up as down.
    """
    first = np.flatnonzero(np.diff(focus, prepend=np.nan) != 0)
    last = np.append(first[1:], len(focus)) - 1
    change = level[last] - level[first]
    real = np.abs(change) > np.maximum(3 * np.hypot(error[last], error[first]), 0.05 * level[first])
    down, up = np.sum(real & (change < 0)), np.sum(real & (change > 0))
    by_chance = scipy.special.bdtr(up, up + down, 0.5) if down else 1.0
    return bool(by_chance < 0.01 or (up == 0 and down >= _LEAST_CASES))


def _allow_for_unequal(comb: Comb, levels: pd.DataFrame) -> Comb:
    """Where fluorophores differ, high levels blur together, yet each step still measures one."""
    drops, last = _drops(levels), levels[levels["then_dark"] == 1]
    sizes = pd.concat([drops, last])[["intensity", "error", "trajectory"]].to_numpy(float)
    if len(sizes) < 10:
        return comb
    single = fit_comb(sizes[:, 0], sizes[:, 1], sizes[:, 2], comb.unit)
    if min(single.spread, 2 * comb.spread) < _UNEQUAL:
        return comb
    return replace(single, error=max(single.error, comb.error))


def _drops(levels: pd.DataFrame) -> pd.DataFrame:
    """The clear falls from one lit level to the next, with the length of the shorter of the two."""
    focus, frame, length, level, error = (
        levels[["trajectory", "frame", "n_frames", "intensity", "error"]].to_numpy(float).T
    )
    drop, variance = -np.diff(level), error[1:] ** 2 + error[:-1] ** 2
    adjacent = (np.diff(focus) == 0) & (np.diff(frame) - length[:-1] <= 2)
    real = adjacent & (drop > 3 * np.sqrt(variance))
    columns = {"trajectory": focus[1:], "intensity": drop, "error": np.sqrt(variance)}
    return pd.DataFrame(columns | {"n_frames": np.minimum(length[1:], length[:-1])})[real]


def _step_size(levels: pd.DataFrame) -> float | None:
    drop, error, length = _drops(levels)[["intensity", "error", "n_frames"]].to_numpy().T
    if len(drop) < _LEAST_CASES:
        return None
    weight = np.sqrt(np.minimum(length, 25)) * np.minimum(drop, np.quantile(drop, 0.75))
    return common_step(drop, error**2, weight)


def _last_level(levels: pd.DataFrame) -> float | None:
    level, error = levels.loc[levels["then_dark"] == 1, ["intensity", "error"]].to_numpy(float).T
    return (
        common_step(level, error**2, np.minimum(level, np.median(level)))
        if len(level) >= _LEAST_CASES
        else None
    )


def _only_peak(levels: pd.DataFrame, last_level: float | None) -> float | None:
    """The usual level, if foci begin at it, spend nearly all their time at it, and little below."""
    level, error, length, first = (
        levels[["intensity", "error", "n_frames", "first_intensity"]].to_numpy(float).T
    )
    peak = float(np.quantile(level, 0.5, weights=length, method="inverted_cdf"))
    reach = np.minimum(np.hypot(0.35 * peak, 2 * error), 0.5 * peak)
    below, above, faded = (
        np.average(which, weights=length)
        for which in (level < peak - reach, level > peak + reach, level < 0.8 * first)
    )
    most_below = 0.15 if _agree(last_level or 0, peak) else 0.08
    return peak if below < most_below and above < 0.2 and faded < 0.4 else None


def _steps_off(levels: pd.DataFrame, peak: float) -> int:
    """How many foci fall from `peak` to a lasting lower level, unless about as many rise to it."""
    lasting = levels[levels["n_frames"] >= 8].groupby("trajectory")[["intensity", "error"]]
    (first, first_error), (last, last_error) = (
        ends.to_numpy(float).T for ends in (lasting.first(), lasting.last())
    )
    real = np.abs(last - first) > np.maximum(6 * np.hypot(first_error, last_error), 0.1 * peak)
    real &= np.maximum(first, last) < 1.3 * peak
    down, up = int(np.sum(real & (last < first))), int(np.sum(real & (last > first)))
    return down if down > 4 * up else 0
