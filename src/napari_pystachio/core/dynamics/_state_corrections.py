"""Corrections of the states' D that lie outside the HMM: for identity swaps, and for smear.

`_crowding` and `_diffusion_recovery` measure the two effects. `margins` are the half-widths of the
95 % intervals of the `estimates`.
"""

from dataclasses import replace

import numpy as np

from ..base import FloatArray, Note
from ..stats import Z_95
from ._diffusion_recovery import RecoveredDiffusion
from ._state_estimates import (
    StateEstimates,
)

_FULL_SMEAR = 0.5  # the smear's variance over the PSF's, at which a spot's peak falls by a third
_SWAP_RELATIVE_MARGIN = 0.7  # of the correction, on either side of the interval
_SMEAR_RELATIVE_MARGIN = 1.0  # of the correction: added molecules do not defocus as real ones do


def correct_for_swaps(
    estimates: StateEstimates, margins: StateEstimates, swaps: float
) -> tuple[StateEstimates, StateEstimates]:
    """Raise the pooled D and the fastest state's D by the factor `swaps`; widen their margins."""
    factors = np.append(np.ones(len(estimates.diffusion_coefficients) - 1), swaps)
    diffusion_coefficients = estimates.diffusion_coefficients * factors
    pooled, free = estimates.pooled * swaps, estimates.free_diffusion_coefficient * swaps
    return replace(
        estimates,
        diffusion_coefficients=diffusion_coefficients,
        pooled=pooled,
        free_diffusion_coefficient=free,
    ), replace(
        margins,
        free_diffusion_coefficient=np.hypot(
            margins.free_diffusion_coefficient * swaps, _SWAP_RELATIVE_MARGIN * (swaps - 1) * free
        ),
        diffusion_coefficients=np.hypot(
            margins.diffusion_coefficients * factors,
            _SWAP_RELATIVE_MARGIN * (factors - 1) * diffusion_coefficients,
        ),
        pooled=np.hypot(margins.pooled * swaps, _SWAP_RELATIVE_MARGIN * (swaps - 1) * pooled),
    )


def typical_coefficient(estimates: StateEstimates) -> float:
    """The mean of the states' D, each weighted by what it adds to the pooled D."""
    weights = estimates.step_shares * estimates.diffusion_coefficients
    return float(weights @ estimates.diffusion_coefficients / (weights.sum() or 1))


def correct_for_smear(
    estimates: StateEstimates, margins: StateEstimates, recovered: RecoveredDiffusion
) -> tuple[StateEstimates, StateEstimates]:
    """Raise each D by what the added molecules lost.

    A slower state smears less, and is raised less in proportion to its D.
    """
    rise = max(1 / recovered.ratio - 1, 0)
    margin = np.hypot(Z_95 * recovered.error / recovered.ratio, _SMEAR_RELATIVE_MARGIN * rise)
    coefficients = estimates.diffusion_coefficients
    affected = coefficients * np.minimum(coefficients / typical_coefficient(estimates), 1)
    parts = {
        "diffusion_coefficients": affected,
        "pooled": estimates.step_shares @ affected,
        "free_diffusion_coefficient": np.average(
            affected, weights=estimates.shares * (1 - estimates.is_bound)
        ),
    }
    for name, part in parts.items():
        value, before = getattr(estimates, name), getattr(margins, name)
        estimates = replace(estimates, **{name: value + rise * part})
        margins = replace(margins, **{name: np.hypot(before, margin * part)})
    return estimates, margins


def smear_note(recovered: RecoveredDiffusion) -> Note:
    text = (
        f"Fast molecules that were added to the movie gave {recovered.ratio:.0%} of their true D, "
        f"with a standard error of {recovered.error:.0%}. The pooled D and those of the states are "
        "corrected for any shortfall; single trajectories, cells and the MSD are not."
    )
    return Note("smear_corrected", text)


def unmeasured_smear_loss(
    estimates: StateEstimates, blur: float, width: float | None
) -> FloatArray:
    """(n_states,) the share of the molecules that may be lost at each step because they smear.

    It is at most their loss beyond the slowest state's. The rest of that is by leaving the focus,
    which does not select steps in x and y. A smear has the variance 2RD along each axis, which is
    compared with the square of the PSF's `width` in µm.
    """
    excess = np.maximum(estimates.loss_probabilities - estimates.loss_probabilities[0], 0)
    if not width:
        return excess * (blur > 0)
    smear = 2 * blur * estimates.diffusion_coefficients / width**2
    return excess * np.minimum(smear / _FULL_SMEAR, 1)
