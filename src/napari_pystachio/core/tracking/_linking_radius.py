"""The choice of the linking radius, and warnings about truncated steps and crowding."""

from dataclasses import replace

import numpy as np

from ..base import COLOCALIZATION, DIFFUSION, MOTION, FloatArray, Note
from ._motion_model import MotionMixture
from ._step_lengths import StepLengthMixture

PAPER_RADIUS = 5.0  # px
_CROWDED_RADIUS = 2.0  # px: used if no steps show and the paper's radius would mislink
_MAX_LOST_FRACTION = 0.02  # of the steps; losing the longest so many lowers D by 8 %
_MAX_CHANCE_FRACTION = 0.05  # of the spots, with an unrelated spot within the radius
_SPEED_MARGIN = 1.3  # times the greatest directed speed in the sample


def initial_radius(steps: StepLengthMixture, speeds: FloatArray) -> float:
    """Choose the radius in px before linking. `speeds` are those of directed steps, if any."""
    if len(steps.weights):
        radius = steps.best_radius()
    else:
        radius = _CROWDED_RADIUS if _meets_by_chance(steps, PAPER_RADIUS) else PAPER_RADIUS
    return max(radius, round(_SPEED_MARGIN * float(speeds.max(initial=0)), 1))


def diffusive_warnings(
    steps: StepLengthMixture, radius: float, given: float | None, *, is_corrected: bool
) -> list[Note]:
    """Warn of chance links, truncated steps or crowding. `given` is the user's radius, in px.

    Where D `is_corrected` for the radius, it has a check of its own, and is not flagged here.
    """
    if not len(steps.weights):
        text = (
            "Spots are no nearer to those of the next frame than chance would put them, so any "
            "trajectory may join different molecules. Record faster, or with fewer molecules."
        )
        by_chance = _meets_by_chance(steps, given or PAPER_RADIUS)
        return (
            [Note("links_by_chance", text, warning=True, bears_on=(*MOTION, *COLOCALIZATION))]
            if by_chance
            else []
        )
    typical = (steps.weights @ steps.mean_squares) / steps.weights.sum()
    cut_off = _truncation_warning(steps.fraction_beyond(radius), radius, steps.best_radius())
    if is_corrected:
        cut_off = [replace(note, bears_on=()) for note in cut_off]
    return [*cut_off, *_crowding_warning(steps.density * np.pi * typical)]


def directed_warnings(motion: MotionMixture, speeds: FloatArray, best: float) -> list[Note]:
    """Warn of truncated steps or crowding, where `best` is the radius in px to recommend.

    Only spots near the predicted position compete with a directed step.
    """
    assert motion.directed
    typical = motion.weights @ np.append(2 * motion.variances, sum(motion.directed.scatter))
    lost = float(np.mean(speeds > motion.radius))
    return _truncation_warning(lost, motion.radius, best) or _crowding_warning(
        motion.density * np.pi * typical
    )


def _meets_by_chance(steps: StepLengthMixture, radius: float) -> bool:
    return steps.density * np.pi * radius**2 >= _MAX_CHANCE_FRACTION


def _truncation_warning(lost: float, radius: float, best: float) -> list[Note]:
    advice = (
        f"Set max_displacement={best:g}."
        if best > radius
        else "It is too crowded for a larger radius; record faster, or with fewer molecules."
    )
    text = f"The linking radius of {radius:g} px cuts off about {lost:.0%} of the steps. {advice}"
    return (
        [Note("radius_cuts_steps", text, warning=True, bears_on=DIFFUSION)]
        if lost > _MAX_LOST_FRACTION
        else []
    )


def _crowding_warning(rivals: float) -> list[Note]:
    text = (
        f"The spots are crowded: {min(rivals, 1):.0%} have another within a typical step. Some "
        "links will be swapped, which lowers D. Record faster, or with fewer molecules."
    )
    return (
        [Note("crowded", text, warning=True, bears_on=DIFFUSION)]
        if rivals > 2 * _MAX_CHANCE_FRACTION
        else []
    )
