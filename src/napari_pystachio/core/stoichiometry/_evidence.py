"""What a movie's intensity levels say about Isingle."""

from dataclasses import dataclass, field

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
_LEAST_SIGNAL = 3.0  # one fluorophore over the noise of one frame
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

    @property
    def is_proven(self) -> bool:
        """Whether foci were seen to lose fluorophores, so that nothing had to be assumed."""
        return self.isingle is not None and STEPS in self.agreed


def weigh_evidence(levels: pd.DataFrame) -> Evidence:
    """From a table of `LEVEL_COLUMNS`, sorted by trajectory and frame."""
    if len(levels) > _MOST_LEVELS:
        rank = levels["trajectory"].rank(method="dense")
        levels = levels[(rank - 1) % -(-len(levels) // _MOST_LEVELS) == 0]
    if len(levels) < _LEAST_CASES:
        return Evidence(doubt="too few foci hold a steady intensity")
    focus, level, error, noise, length = (
        levels[["trajectory", "intensity", "error", "noise", "n_frames"]].to_numpy(float).T
    )
    fading = _fades(focus, level, error)
    found = {
        STEPS: _step_size(levels) if fading else None,
        LAST_LEVEL: _last_level(levels),
        SPACING: find_spacing(level),
    }
    estimates = {name: value for name, value in found.items() if value is not None}
    agreed = _agreeing(estimates)
    peak = _only_peak(level, error, length)
    if peak is not None and not (STEPS in agreed and len(agreed) > 1):
        if fading and not _agree(estimates.get(STEPS, 0), peak):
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
    if signal < _LEAST_SIGNAL:
        return Evidence(estimates, doubt="one fluorophore is too faint beside the noise")
    if comb.spread > _MOST_SPREAD or comb.strays > _MOST_STRAYS or not _agree(comb.unit, guess):
        return Evidence(estimates, doubt="its intensities are no multiples of one value")
    return Evidence(estimates, agreed, "", comb.unit, _interval(comb, signal), comb.spread)


def _interval(comb: Comb, signal: float) -> tuple[float, float]:
    chance = scipy.special.stdtrit(comb.freedom, 0.975) * comb.error / comb.unit
    # Faint spots are found more often when noise brightens them.
    bias = 1.96 * np.hypot(_APERTURE_ERROR, 0.3 / signal**2)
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


def _step_size(levels: pd.DataFrame) -> float | None:
    """From the drops between one lit level and the next."""
    focus, frame, length, level, error = (
        levels[["trajectory", "frame", "n_frames", "intensity", "error"]].to_numpy(float).T
    )
    drop, variance = -np.diff(level), error[1:] ** 2 + error[:-1] ** 2
    adjacent = (np.diff(focus) == 0) & (np.diff(frame) - length[:-1] <= 2)
    real = adjacent & (drop > 3 * np.sqrt(variance))
    if real.sum() < _LEAST_CASES:
        return None
    weight = np.sqrt(np.minimum(np.minimum(length[1:], length[:-1]), 25))
    weight *= np.minimum(drop, np.quantile(drop[real], 0.75))
    return common_step(drop[real], variance[real], weight[real])


def _last_level(levels: pd.DataFrame) -> float | None:
    level, error = levels.loc[levels["then_dark"] == 1, ["intensity", "error"]].to_numpy(float).T
    return common_step(level, error**2, np.ones(len(level))) if len(level) >= _LEAST_CASES else None


def _only_peak(level: Array, error: Array, length: Array) -> float | None:
    """The usual level, if foci spend nearly all their time at it and hardly any below."""
    peak = np.quantile(level, 0.5, weights=length, method="inverted_cdf")
    reach = np.minimum(np.hypot(0.35 * peak, 2 * error), 0.5 * peak)
    below, above = level < peak - reach, level > peak + reach
    alone = length @ below < 0.08 * length.sum() and length @ above < 0.2 * length.sum()
    return float(peak) if alone else None
