"""Intensity levels as a comb, with a tooth at each whole number of fluorophores."""

from dataclasses import dataclass

import numpy as np
import scipy

from .._result import Array
from ._steps import normal

_TEETH = 30
_SPACING_TEETH = 12
_CHANCE_CONTRAST = 1.2  # standard deviations
_LEAST_SPACING_SCORE = 1.5
_ROUNDS = 40


@dataclass(frozen=True)
class Comb:
    """A fit of levels to normal peaks at n × unit, of variance n × (spread × unit)² + error²."""

    unit: float
    error: float  # of the unit
    freedom: float  # degrees of freedom of that error
    spread: float
    strays: float  # the share of levels that belong to no tooth


def find_spacing(level: Array) -> float | None:
    """The distance between neighbouring peaks of `level`, if there are such peaks.

    Two adjacent teeth must both stand out, so neither a lone peak nor a fraction of the true
    spacing scores.
    """
    if len(level) < 6:
        return None
    low, high = np.quantile(level, [0.02, 0.9])
    units = np.exp(np.arange(np.log(low / _SPACING_TEETH), np.log(high), 0.008))
    scores = np.zeros(len(units))
    for index, unit in enumerate(units):
        ratio = level[level < (_SPACING_TEETH + 0.5) * unit] / unit
        tooth = np.rint(ratio).astype(np.int64)
        total = np.bincount(tooth, np.cos(2 * np.pi * ratio), 3)[1:]
        contrast = total / np.sqrt(np.maximum(np.bincount(tooth, minlength=3)[1:], 1) / 2)
        both = np.minimum(contrast[1:], contrast[:-1])
        scores[index] = np.sum(np.maximum(both - _CHANCE_CONTRAST, 0) ** 2)
    return float(units[np.argmax(scores)]) if scores.max() >= _LEAST_SPACING_SCORE else None


def fit_comb(level: Array, error: Array, focus: Array, guess: float) -> Comb:
    """Maximum likelihood from `guess`. Levels of one `focus` are not taken as independent."""
    near = level < (_TEETH + 0.5) * guess
    level, blur = level[near, None] / guess, (error[near, None] / guess) ** 2
    focus = np.unique(focus[near], return_inverse=True)[1]
    # Only the nearest teeth can claim a level.
    teeth = np.maximum(np.rint(level), 3).astype(np.int64) + np.arange(-2, 3)
    stray_density = 1 / (np.maximum(level[:, 0], 1) * np.log(4 * max(level.max(), 1)))
    shares = np.full(_TEETH + 4, 1 / teeth.max())
    unit, spread, strays = 1.0, 0.1, 0.05

    def peaks(unit: float, spread: float) -> Array:
        return shares[teeth] * normal(level - teeth * unit, teeth * (spread * unit) ** 2 + blur)

    def log_likelihood(unit: float, spread: float) -> Array:
        return np.log((1 - strays) * peaks(unit, spread).sum(axis=1) + strays * stray_density)

    for _ in range(_ROUNDS):
        claims = (1 - strays) * peaks(unit, spread)
        claims /= (claims.sum(axis=1) + strays * stray_density)[:, None]
        claimed = np.bincount(teeth.ravel(), claims.ravel(), len(shares)) + 1e-3
        strays = float(np.clip(1 - claims.sum() / len(level), 0.002, 0.9))
        shares = claimed / claimed.sum()
        # Bright teeth overlap, and free heights there would fit any unit.
        shares[5:] = scipy.ndimage.gaussian_filter1d(shares[5:], 1.0)
        variance = teeth * (spread * unit) ** 2 + blur
        weight = claims / variance + 1e-12
        unit = float(np.sum(weight * teeth * level) / np.sum(weight * teeth**2))
        excess = np.sum(weight / variance * teeth * ((level - teeth * unit) ** 2 - blur))
        spread = np.sqrt(max(excess / np.sum(weight / variance * teeth**2), 0)) / unit
        spread = float(np.clip(spread, 0.002, 0.6))

    # The sandwich estimate, over foci.
    nudge = 1e-4
    below, here, above = (log_likelihood(unit + step, spread) for step in (-nudge, 0, nudge))
    curvature = max(float(np.sum(2 * here - below - above)) / nudge**2, 1e-9)
    slopes = np.bincount(focus, above - below) / (2 * nudge)
    information = np.maximum(np.bincount(focus, 2 * here - below - above), 0) + 1e-30
    foci = information.sum() ** 2 / np.sum(information**2)
    freedom = max(foci - 1, 1)
    squared = max(float(slopes @ slopes * foci / freedom) / curvature**2, 1 / curvature)
    return Comb(unit * guess, float(np.sqrt(squared)) * guess, freedom, spread, strays)
