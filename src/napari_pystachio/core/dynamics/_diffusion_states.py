"""Reporting the diffusion HMM: the pooled result of `method=auto`.

`pooled_hmm_result` selects the steps, fits the model, applies the corrections that lie outside it
(`_state_corrections`), converts to seconds and checks the result. `margins` are
always half-widths of 95 % intervals, and `step_time` is the model's unit of time in s.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base import BoolArray, Estimate, FloatArray
from ._bound_and_free import with_bound_and_free
from ._crowding import (
    SwapCorrection,
    away_from_edges,
    clear_of_neighbours,
    estimate_swaps,
    psf_width,
)
from ._defocused_spots import allow_for_defocus
from ._diffusion_checks import check_jump_lengths, with_stability
from ._diffusion_data import DiffusionData
from ._diffusion_hmm import DiffusionHMM
from ._diffusion_hmm_fit import (
    MIN_STEPS_FOR_STATES,
    fit_diffusion_hmm,
)
from ._diffusion_recovery import DiffusionRecovery, RecoveredDiffusion
from ._diffusion_result import Diffusion, diffusion_warnings, error_withheld_note, no_states_note
from ._labelled_steps import LabelledSteps
from ._measurement_model import FULL_BLUR, MeasurementModel
from ._state_corrections import (
    correct_for_smear,
    correct_for_swaps,
    smear_note,
    typical_coefficient,
    unmeasured_smear_loss,
)
from ._state_estimates import (
    StateEstimates,
    StateFit,
    estimate_states,
    positive_interval,
)
from ._state_rates import with_rates
from ._state_tables import jump_table, state_path_table, state_table
from ._trajectories import TrackPositions

_BLUR_RELATIVE_MARGIN = 0.05  # of the blur: a fit does not find quite the middle of a smear
_MAX_VARIANCE_MARGIN = 0.5  # of the localization variance, or a quarter of the error


class PooledFit(NamedTuple):
    """What `pooled_hmm_result` returns.

    Attributes
    ----------
    result : Diffusion
        The pooled numbers and the tables of the states.
    measurement : MeasurementModel
        With the blur resolved, if the states could tell.
    steps : LabelledSteps or None
        The steps that were fitted, if any.
    """

    result: Diffusion
    measurement: MeasurementModel
    steps: LabelledSteps | None


def pooled_hmm_result(
    data: DiffusionData,
    radius: float | None,
    *,
    linked_here: bool,
    checks: bool,
    recovery: DiffusionRecovery | RecoveredDiffusion | None = None,
) -> PooledFit:
    """Fit the diffusion HMM to all trajectories, and report D, the error and the states.

    Parameters
    ----------
    data : DiffusionData
    radius : float or None
        The linking radius in µm, if known.
    linked_here : bool
        Whether to correct for swaps and for the edge of the field too.
    checks : bool
        Whether to check the result against the data.
    recovery : DiffusionRecovery or RecoveredDiffusion, optional
        With it, D is corrected for the steps that smearing loses.
    """
    measurement, averaged = data.measurement, data.measurement.frames_averaged
    positions = data.trajectories.sample.interleaved(averaged).at_least(2)
    pairs = np.count_nonzero(positions.track[2:] == positions.track[:-2])
    if not len(positions.track) or not (pairs or measurement.given_variance is not None):
        return PooledFit(_empty_result(measurement), measurement, None)
    all_steps = data.steps(positions, radius if averaged == 1 else None)
    # In a running mean of n frames, only every n-th frame is independent.
    phase = _commonest_phase(positions, averaged)
    steps = all_steps.subset(phase).observed_only(
        _unbiased_steps(data, positions, linked_here)[phase]
    )
    source, blur = data.trajectories.source, measurement.blur / steps.frames_per_step
    model = DiffusionHMM(
        steps, 1, blur, measurement.given_variance, source.progress, source.threads
    )
    enough = steps.observed.sum() >= MIN_STEPS_FOR_STATES and pairs >= MIN_STEPS_FOR_STATES / 2
    hmm_fit = fit_diffusion_hmm(model, data.settings.diffusion_states if enough else 1)
    step_time = steps.frames_per_step * data.frame_time
    fitted = estimate_states(hmm_fit, data.settings.focal_depth, step_time)
    labelled = LabelledSteps.of_fit(hmm_fit, positions, fitted.values.is_bound > 0)
    measurement = measurement.resolve_blur(
        fitted.values.diffusion_coefficients / steps.frames_per_step,
        fitted.values.effective_variances,
    )
    swaps = estimate_swaps(data.trajectories, measurement.blur) if linked_here else SwapCorrection()
    estimates, margins = correct_for_swaps(fitted.values, fitted.margins, swaps.correction)
    recovered, added_d = None, typical_coefficient(estimates)
    if recovery and enough and estimates.moves and averaged == 1 and not estimates.is_bound.all():
        recovered = _recover(recovery, added_d, measurement.blur, labelled, data)
    if recovered:
        estimates, margins = correct_for_smear(estimates, margins, recovered)
    if not np.isfinite(data.bootstrap.critical_value):
        margins = margins.unflatten(np.nan * margins.flatten())
    states = replace(fitted, values=estimates, margins=margins)

    error = _localization_error(estimates, margins, measurement, steps.frames_per_step)
    width, blur = psf_width(positions, data.trajectories), measurement.blur / steps.frames_per_step
    smear_loss = unmeasured_smear_loss(estimates, blur, width) * (linked_here and not recovered)
    # Where the loss of steps could not be measured, they may be a state's longest, so its interval
    # extends upward by their share.
    shortfall = smear_loss * estimates.diffusion_coefficients
    pooled_interval = positive_interval(estimates.pooled, margins.pooled)
    pooled_interval[1] += estimates.step_shares @ shortfall
    result = Diffusion(
        diffusion_coefficient=Estimate.of(
            estimates.pooled / step_time, pooled_interval / step_time
        ),
        localization_error_nm=error,
        radius_correction=float(estimates.radius_correction),
        swap_correction=swaps.correction,
        smear_recovery=recovered.ratio if recovered else None,
        smear_recovery_error=recovered.error if recovered else None,
        blur_coefficient=measurement.blur,
        wrong_link_share=float(estimates.wrong_link_probability),
    )
    if enough:
        result = _with_states(result, states, shortfall, step_time)
        result = with_bound_and_free(result, states, shortfall, step_time)
        if linked_here:
            result = allow_for_defocus(result, labelled, estimates.is_bound > 0, data.trajectories)
        if hmm_fit.switching:
            result = with_rates(result, states, labelled, swaps.share, step_time)
        jumps = jump_table(hmm_fit, steps)
        if checks and estimates.moves:
            result = with_stability(result, hmm_fit, states, labelled, data).with_checks(
                check_jump_lengths(jumps, hmm_fit),
                recovered.check(added_d / step_time) if recovered else None,
            )
        result = replace(
            result,
            diffusion_states=state_table(result),
            jump_lengths=jumps,
            state_path=state_path_table(hmm_fit, data),
        )
    notes = (
        *result.notes,
        *diffusion_warnings(result, step_time, smear_loss.max()),
        *((smear_note(recovered),) if recovered else ()),
        *(() if enough else (no_states_note(int(steps.observed.sum())),)),
        *(() if error else (error_withheld_note(measurement, has_enough_steps=bool(enough)),)),
    )
    return PooledFit(replace(result, notes=notes), measurement, labelled)


def _recover(
    recovery: DiffusionRecovery | RecoveredDiffusion,
    diffusion_coefficient: float,
    blur: float,
    steps: LabelledSteps,
    data: DiffusionData,
) -> RecoveredDiffusion | None:
    """Add molecules of this D, in µm² per unit of time, that are as bright as the mobile ones."""
    if isinstance(recovery, RecoveredDiffusion):
        return recovery
    table, names = data.trajectories.table, ["fitted_intensity", "significance"]
    rows = steps.positions.table_rows[steps.is_mobile]
    if not len(rows) or not set(names) <= set(table):
        return None
    pixel_size = data.trajectories.source.calibration.pixel_size
    return recovery.measure(
        diffusion_coefficient / steps.frames_per_step / pixel_size**2,
        blur / FULL_BLUR,
        table[names].iloc[rows],
    )


def _empty_result(measurement: MeasurementModel) -> Diffusion:
    return Diffusion(
        diffusion_coefficient=None,
        localization_error_nm=None,
        radius_correction=1.0,
        swap_correction=1.0,
        blur_coefficient=measurement.blur,
    )


def _unbiased_steps(data: DiffusionData, positions: TrackPositions, linked_here: bool) -> BoolArray:
    """Whether the step to each spot is unaffected by neighbours and by the edge of the field."""
    clear = clear_of_neighbours(positions, data.trajectories)
    unbiased = clear & np.roll(clear, 1)
    # Select on a step's start only: selecting on its end would bias its length.
    return unbiased & np.roll(away_from_edges(positions), 1) if linked_here else unbiased


def _commonest_phase(positions: TrackPositions, period: int) -> BoolArray:
    """Which spots lie in the most populated of the `period` interleaved series of frames."""
    phase = positions.frame % period
    return phase == np.bincount(phase).argmax()


def _localization_error(
    estimates: StateEstimates,
    margins: StateEstimates,
    measurement: MeasurementModel,
    frames_per_step: int,
) -> Estimate | None:
    """σ in nm, from the slowest state, where motion hides it least. None if too uncertain."""
    if measurement.given_variance is not None:
        error = 1000 * measurement.given_variance**0.5
        return Estimate(error, (error, error))
    variance, margin = estimates.variance, margins.variance
    if not measurement.blur:
        variance, margin = estimates.effective_variances[0], margins.effective_variances[0]
    blurred = (
        2
        * measurement.blur
        * estimates.diffusion_coefficients[0]
        / frames_per_step
        * (_BLUR_RELATIVE_MARGIN if measurement.blur_is_known else 1)
    )
    margin = np.hypot(margin, blurred)
    # Compare with the reported variance, since a wrong blur would inflate the fitted one.
    swamped = blurred > _MAX_VARIANCE_MARGIN * (measurement.variance or np.inf)
    if swamped or not margin < _MAX_VARIANCE_MARGIN * variance:
        return None
    return Estimate.of(1000 * variance**0.5, 1000 * positive_interval(variance, margin) ** 0.5)


def _with_states(
    result: Diffusion, states: StateFit, shortfall: FloatArray, step_time: float
) -> Diffusion:
    values, margins = states.values, states.margins
    d_intervals = positive_interval(values.diffusion_coefficients, margins.diffusion_coefficients)
    d_intervals[:, 1] += shortfall
    return replace(
        result,
        n_states=len(values.diffusion_coefficients),
        state_diffusion_coefficients=(values.diffusion_coefficients / step_time).tolist(),
        state_diffusion_coefficients_interval=(d_intervals / step_time).tolist(),
        state_shares=values.shares.tolist(),
        state_shares_interval=np.minimum(
            positive_interval(values.shares, margins.shares), 1
        ).tolist(),
    )
