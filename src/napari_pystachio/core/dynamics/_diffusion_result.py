"""The result of the diffusion step, and the notes that qualify its pooled numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..base import DIFFUSION, MOTION, STATE_SHARES, Estimate, Note, Result, if_known
from ._measurement_model import MeasurementModel

LATERAL_COEFFICIENTS = (
    "diffusion_coefficient",
    "free_diffusion_coefficient",
    "state_diffusion_coefficients",
)

# Beyond these, the user is warned.
_MAX_RADIUS_CORRECTION = 1.25  # a factor
_MAX_WRONG_LINK_SHARE = 0.1  # of the links
_MAX_SMEAR_LOSS = 0.15  # of the fast molecules, per step
_MAX_PLAUSIBLE_D = 500.0  # µm²/s: about that of a bare dye in warm water
_MIN_DWELL_FRAMES = 2.0  # briefer states are averaged with the others


@dataclass(frozen=True, eq=False, kw_only=True)
class Diffusion(Result):
    """Diffusion coefficients in µm²/s, the diffusive states, and the tables behind them.

    docs/methods/diffusion.md and segments.md define every field and column.
    """

    STEP = "diffusion"

    diffusion_coefficient: Estimate | None
    localization_error_nm: Estimate | None
    bound_fraction: Estimate | None = None
    free_diffusion_coefficient: Estimate | None = None
    radius_correction: float | None = if_known()
    swap_correction: float | None = if_known()
    smear_recovery: float | None = if_known()  # the share of their D that added molecules gave
    smear_recovery_error: float | None = if_known()
    blur_coefficient: float | None = if_known()
    n_states: int | None = if_known()
    state_diffusion_coefficients: list[float] | None = if_known()
    state_diffusion_coefficients_interval: list[list[float]] | None = None
    state_shares: list[float] | None = if_known()
    state_shares_interval: list[list[float]] | None = None
    state_rates: list[list[float]] | None = None  # per second, from the row's state to the column's
    state_rates_interval: list[list[list[float]]] | None = None
    bound_time_s: Estimate | None = None
    min_bound_time_s: float | None = if_known()  # where the tracks are too short to show the time
    wrong_link_share: float | None = None
    diffusion_coefficient_z: Estimate | None = None
    confined: bool | None = None
    confinement_radius_um: Estimate | None = None
    diff_coeff_data: pd.DataFrame = field(default_factory=pd.DataFrame)
    msd: pd.DataFrame = field(default_factory=pd.DataFrame)
    ensemble_msd: pd.DataFrame = field(default_factory=pd.DataFrame)
    cell_diffusion: pd.DataFrame | None = None
    diffusion_states: pd.DataFrame | None = None
    jump_lengths: pd.DataFrame | None = None
    state_path: pd.DataFrame | None = None
    segments: pd.DataFrame | None = None


def diffusion_warnings(
    result: Diffusion, step_time: float, smear_loss: float = 0.0
) -> Iterator[Note]:
    """Warnings about the pooled numbers.

    `step_time` is the duration of the shortest step, in s. `smear_loss` is the share of the fast
    molecules that may be lost at each step because they smear.
    """
    pooled = result.diffusion_coefficient
    if pooled is None:
        return
    if pooled.value > _MAX_PLAUSIBLE_D:
        text = (
            f"D is {pooled.value:,.0f} µm²/s, faster than a bare dye in water. Check frame_time "
            "and pixel_size, which is the size in the sample and not on the camera's chip."
        )
        yield Note("impossible_diffusion", text, warning=True, bears_on=MOTION)
    if pooled.interval is None:
        text = (
            "There are too few steps to give an interval for D. Record more or longer trajectories."
        )
        yield Note("too_few_steps", text, warning=True, bears_on=DIFFUSION)
    if (wrong := result.wrong_link_share or 0) > _MAX_WRONG_LINK_SHARE:
        text = (
            f"About {wrong:.0%} of the links are as long as chance would make them, and were left "
            "out. They join different molecules, or ones too fast to follow, so D and the shares "
            "may be wrong. Record faster, or with fewer molecules."
        )
        yield Note("wrong_links", text, warning=True, bears_on=DIFFUSION)
    if (cut := result.radius_correction or 1) > _MAX_RADIUS_CORRECTION:
        text = (
            "The linking radius cuts off so many steps that D needed a correction of about "
            f"{cut - 1:.0%}, which may be wrong. Link again with a larger max_displacement."
        )
        yield Note(
            "steps_lost", text, warning=True, bears_on=(*LATERAL_COEFFICIENTS, *STATE_SHARES)
        )
    if smear_loss > _MAX_SMEAR_LOSS:
        text = (
            f"At each step, {smear_loss:.0%} more of the fast molecules are lost than of the slow, "
            "and they smear during the exposure. Those that move furthest are the likeliest to be "
            "missed, so their D may be too low by as much. Shorten the exposure."
        )
        yield Note("fast_molecules_lost", text, warning=True, bears_on=LATERAL_COEFFICIENTS)
    if np.sum(result.state_rates or [[0]], axis=1).max() * step_time * _MIN_DWELL_FRAMES > 1:
        text = (
            f"A state lasts under {_MIN_DWELL_FRAMES:g} frames, so the states' D seem closer than "
            "they are, and their rates are uncertain. Record faster."
        )
        bears_on = (*LATERAL_COEFFICIENTS[1:], *STATE_SHARES, "state_rates", "bound_time_s")
        yield Note("states_too_brief", text, warning=True, bears_on=bears_on)


def no_states_note(n_steps: int) -> Note:
    """The note that explains why so few steps give no states, and no bound fraction."""
    text = (
        f"The trajectories have only {n_steps:,} usable steps, which cannot tell bound from free "
        "molecules. Record more or longer trajectories, or pool several movies in a study."
    )
    return Note(
        "too_few_steps_for_states", text, bears_on=(*LATERAL_COEFFICIENTS[1:], *STATE_SHARES)
    )


def error_withheld_note(measurement: MeasurementModel, *, has_enough_steps: bool) -> Note:
    """The note that explains why no localization error is given."""
    text = "The localization error is not given: " + (
        "it is too small a part of the steps to measure."
        if has_enough_steps
        else "there are too few steps to measure it."
    )
    if not measurement.blur_is_known:
        text += " Setting exposure_time may help."
    if measurement.variance is not None:
        text += f" The spots' own fits put it at {1000 * measurement.variance**0.5:.0f} nm or more."
    return Note("localization_error_withheld", text)
