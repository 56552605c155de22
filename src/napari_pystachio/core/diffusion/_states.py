"""Diffusion states: the kinds of a mixture whose D really differ."""

import numpy as np
import pandas as pd

from .._progress import Progress
from .._result import Array
from ._losses import uncut
from ._mixture import Mixture, Runs, fit_mixture

FEWEST_JUMPS = 100
_MOST_STATES = 3
_LEAST_SHARE = 0.03  # wrong links make a small fast "state" of their own
_LEAST_RATIO = 3.0
_STANDARD_ERRORS = 3.0
_JUMP_BINS = 50


def best_mixture(runs: Runs, states: int | None, progress: Progress) -> Mixture:
    """With `states` kinds, or as many as lower the information criterion."""
    best = fit_mixture(runs, states or 1, progress)
    if states is None and runs.jumps.sum() >= FEWEST_JUMPS:
        # One kind more than there may be states, as dim and bright still spots take one each.
        for kinds in range(2, _MOST_STATES + 2):
            trial = fit_mixture(runs, kinds, progress)
            if trial.criterion >= best.criterion:
                break
            best = trial
    return best


def group_into_states(mixture: Mixture, jumps: float, *, merge: bool) -> list[Array]:
    """The kinds in each state, slowest first."""
    groups = [np.array([kind]) for kind in np.argsort(mixture.speed)]
    while merge and len(groups) > 1:
        shares = np.array([mixture.shares[group].sum() for group in groups]) + 1e-12
        speed, square = (
            state_means(mixture, groups, values) for values in (mixture.speed, mixture.square)
        )
        errors = square / np.sqrt(shares * jumps)
        # D below a tenth of the jump's variance is lost in the localization error.
        floor = np.maximum(speed[:-1], 0.1 * square[:-1])
        contrast = np.minimum.reduce(
            [
                speed[1:] / floor / _LEAST_RATIO,
                speed[1:] / (0.1 * square[1:]),
                np.diff(speed) / np.hypot(errors[1:], errors[:-1]) / _STANDARD_ERRORS,
            ]
        )
        if contrast.min() >= 1 and shares.min() < _LEAST_SHARE:
            smallest = int(np.argmin(shares))
            sides = [side for side in (smallest - 1, smallest) if 0 <= side < len(contrast)]
            first = min(sides, key=contrast.__getitem__)
        elif contrast.min() < 1 or len(groups) > _MOST_STATES:
            first = int(np.argmin(contrast))
        else:
            break
        groups[first : first + 2] = [np.concatenate(groups[first : first + 2])]
    return groups


def state_means(mixture: Mixture, groups: list[Array], values: Array) -> Array:
    return np.array(
        [np.average(values[group], weights=mixture.shares[group] + 1e-12) for group in groups]
    )


def jump_table(
    jumps: Array, mixture: Mixture, groups: list[Array], radius: float | None
) -> pd.DataFrame:
    """The histogram of jump lengths in µm, and what each state is expected to put in each bin."""
    counts, edges = np.histogram(jumps, _JUMP_BINS, (0, max(np.quantile(jumps, 0.998), 1e-6)))
    square = uncut(mixture, radius).square
    below = -np.expm1(-(np.minimum(edges, radius or np.inf) ** 2) / (2 * square[:, None]))
    linked = -np.expm1(-((radius or np.inf) ** 2) / (2 * square))
    expected = np.diff(below, axis=1) * (len(jumps) * mixture.shares / linked)[:, None]
    fits = {f"state_{state}": expected[group].sum(axis=0) for state, group in enumerate(groups, 1)}
    return pd.DataFrame({"from_um": edges[:-1], "to_um": edges[1:], "jumps": counts, **fits})
