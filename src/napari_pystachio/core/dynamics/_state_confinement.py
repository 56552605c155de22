"""Reporting confinement, for the mobile molecules and for each state, and the checks of the MSD."""

from dataclasses import replace

import numpy as np

from ..base import STATE_SHARES, Check, CheckSpec, FloatArray, Note
from ..stats import check_curve
from ._confinement import Confinement, measure_confinement
from ._diffusion_data import DiffusionData
from ._diffusion_result import LATERAL_COEFFICIENTS, Diffusion
from ._labelled_steps import LabelledSteps
from ._state_estimates import MAX_BOUND_D
from ._stretches import Stretches, msd_weights

_FREE_LAGS = 6  # a bend that matters to D shows by then
_MAX_D_SHORTFALL = 0.15  # of the D within the region, beyond which the user is warned

FREE_MSD = CheckSpec(
    code="diffusion_not_free",
    bears_on=LATERAL_COEFFICIENTS,
    tolerance=0.1,  # of the MSD; D is then too low by 10 to 25 %
    advice=(
        "Over several frames the mobile molecules do not spread as free diffusion would, because "
        "they are hindered or carried, so D depends on the frame time: report it as an "
        "apparent D, or record faster."
    ),
    title="Free diffusion at longer lags",
    x_label="Time interval (s)",
    y_label="MSD of the mobile molecules (µm²)",
)
DISC_MSD = replace(
    FREE_MSD,
    code="confinement_misfit",
    bears_on=("confinement_radius_um",),
    tolerance=0.2,  # of the MSD, which is a tenth of the radius
    advice=(
        "The mobile molecules are confined, but not in discs of one size: the regions may be "
        "elongated or unequal, so take the radius as a rough scale only."
    ),
    title="Diffusion in a disc",
)
_WHY_NO_RADIUS = {
    "untested": "Too few trajectories of mobile molecules are long enough to test for confinement.",
    "still": "The molecules hardly move, so confinement does not apply to them.",
    "free": "The mobile molecules show no confinement within the time for which they are followed.",
    "subdiffusive": (
        "The mobile molecules spread more slowly than in free diffusion, but their MSD does not "
        "level off, so they have no radius of confinement. They may be hindered, or in long cells."
    ),
}


def with_confinement(
    result: Diffusion, steps: LabelledSteps, data: DiffusionData, *, checks: bool
) -> Diffusion:
    """Add the confinement of the mobile molecules, and that of each state to their table."""
    exposures = tuple(each / steps.frames_per_step for each in data.measurement.exposures)
    step_time = steps.frames_per_step * data.frame_time
    stretches = Stretches.of(steps, steps.is_mobile)
    mobile = measure_confinement(stretches, exposures)
    result = replace(
        result,
        confined=None if mobile.verdict in ("untested", "still") else mobile.radius is not None,
        confinement_radius_um=mobile.radius,
        notes=(*result.notes, _note(mobile, result, step_time)),
    )
    if result.diffusion_states is not None:
        n_states = steps.probabilities.shape[1]
        states = [
            mobile
            if n_states == 1 or (in_state == steps.is_mobile).all()
            else measure_confinement(Stretches.of(steps, in_state), exposures)
            for in_state in steps.probabilities.T > 1 / 2
        ]
        radii = np.full((n_states, 3), np.nan)
        for row, state in zip(radii, states, strict=True):
            if state.radius and state.radius.interval:
                row[:] = state.radius.value, *state.radius.interval
        table = result.diffusion_states.assign(motion=[state.verdict for state in states])
        table[["confinement_radius_um", "radius_low_um", "radius_high_um"]] = radii
        result = replace(result, diffusion_states=table)
    if not checks or stretches is None or mobile.verdict == "still":
        return result
    if mobile.covariance is not None:
        return result.with_checks(_check_msd(DISC_MSD, stretches, mobile.covariance, step_time, 0))
    free = np.where(np.arange(stretches.n_lags) < 2, stretches.covariance, 0)[:_FREE_LAGS]
    return result.with_checks(_check_msd(FREE_MSD, stretches, free, step_time, 2))


def _note(mobile: Confinement, result: Diffusion, step_time: float) -> Note:
    """Why there is no radius, or else what the confinement does to D."""
    if mobile.diffusion_coefficient is None:
        text = _WHY_NO_RADIUS[mobile.verdict]
        return Note("no_confinement", text, bears_on=("confinement_radius_um",))
    within = mobile.diffusion_coefficient / step_time
    apparent = result.free_diffusion_coefficient or result.diffusion_coefficient
    text = (
        "The mobile molecules are confined, which shortens their steps, so the D that is reported "
        f"is an apparent one. Allowing for the confinement, it is about {within:.2g} µm²/s."
    )
    matters = apparent is not None and apparent.value < (1 - _MAX_D_SHORTFALL) * within
    passed_for_bound = result.free_diffusion_coefficient is None and within > MAX_BOUND_D
    bears_on = (*LATERAL_COEFFICIENTS, *STATE_SHARES * passed_for_bound)
    return Note("confinement_lowers_d", text, warning=matters, bears_on=bears_on)


def _check_msd(
    spec: CheckSpec, stretches: Stretches, model: FloatArray, step_time: float, n_exact: int
) -> Check | None:
    """Compare the MSD with that of a `model` of the steps' covariance by lag.

    The model's first `n_exact` lags are copied from the data, and so add no error to the
    difference.
    """
    n_lags = min(len(model), stretches.n_lags)
    weights = msd_weights(stretches.n_lags)[:n_lags]
    errors = stretches.error_of(weights * (np.arange(stretches.n_lags) >= n_exact))
    errors[:n_exact] = stretches.error_of(weights[:n_exact])
    times = step_time * np.arange(1, n_lags + 1)
    predicted = weights[:, :n_lags] @ model[:n_lags]
    return check_curve(spec, times, weights @ stretches.covariance, errors, predicted)
