"""The effect on the states' shares of molecules that are seen far out of focus.

A bright molecule is still detected where its image has become a ring. The spot then falls on a
different part of the ring in each frame, so a bound molecule seems to move. Such spots cannot be
told from those of a faint, mobile species, so they are kept, and the intervals allow for both.
"""

from dataclasses import replace

import numpy as np

from ..base import STATE_SHARES, BoolArray, Estimate, FloatArray, Note
from ..tracking import numeric_column
from ._diffusion_result import Diffusion
from ._labelled_steps import LabelledSteps
from ._trajectories import TrajectoryTable

_IN_FOCUS_QUANTILE = 0.9  # of the spots' significance
_DEFOCUSED_RATIO = 0.25  # of that: the centre of the image is then no brighter than its first ring
_MAX_SHIFT = 0.05  # in the bound fraction: more exceeds the usual interval


def allow_for_defocus(
    result: Diffusion, steps: LabelledSteps, is_bound: BoolArray, trajectories: TrajectoryTable
) -> Diffusion:
    """Extend the shares' intervals by as much as they change without the faintest spots."""
    shares, fraction = result.state_shares_interval, result.bound_fraction
    if "significance" not in trajectories.table or not (shares and fraction and fraction.interval):
        return result
    significance = numeric_column(trajectories.table, "significance", steps.positions.table_rows)
    clear = significance >= _DEFOCUSED_RATIO * np.quantile(significance, _IN_FOCUS_QUANTILE)
    if not (clear & steps.usable).any():
        return result
    shifts = steps.probabilities[clear & steps.usable].mean(axis=0)
    shifts -= steps.probabilities[steps.usable].mean(axis=0)
    shift, notes = float(shifts @ is_bound), result.notes
    if abs(shift) > _MAX_SHIFT:
        text = (
            f"Without the faintest {1 - clear.mean():.0%} of the spots, the bound fraction changes "
            f"by {shift:+.2f}. They may be bound molecules far out of focus, which are placed "
            "badly and seem to move. Look at them in the image, and if so, leave them out with "
            "snr_filter_cutoff."
        )
        notes += (Note("faint_spots_change_shares", text, warning=True, bears_on=STATE_SHARES),)
    return replace(
        result,
        bound_fraction=Estimate.of(fraction.value, _extended(np.array(fraction.interval), shift)),
        state_shares_interval=_extended(np.array(shares), shifts[:, None]).tolist(),
        notes=notes,
    )


def _extended(intervals: FloatArray, shifts: FloatArray | float) -> FloatArray:
    """The (..., 2) intervals of shares, with the end moved toward which each shift points."""
    return np.clip(intervals + np.clip(shifts, [-1, 0], [0, 1]), 0, 1)
