"""The values of the diffusive states, and of the bound and free molecules, with their intervals.

Units are those of `_diffusion_hmm`: µm, and the shortest step as the unit of time.
"""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from ..base import BoolArray, FloatArray
from ..stats import SandwichCovariance, lump_states
from ._diffusion_hmm import DiffusionPosterior
from ._diffusion_hmm_fit import MIN_MOTION_FRACTION, DiffusionHMMFit
from ._diffusion_parameters import DiffusionParameters
from ._measurement_model import share_in_focus, share_linked, truncated_variance_ratio

MAX_BOUND_D = 0.15  # µm²/s: chromatin and the cytoskeleton move more slowly, and solutes faster
_MIN_FREE_OVER_BOUND = 10.0  # in D, for a state above the slowest to count as bound too
_PSEUDOCOUNT = 1e-9  # steps, so that an empty component still has a mean


def bound_states(diffusion_coefficients: FloatArray) -> BoolArray:
    """Which of the states count as bound, given their (n_states,) D in µm²/s in rising order.

    A bound state is slower than `MAX_BOUND_D`. In a membrane the free molecules may be as slow as
    that too, so it must also be the slowest state, or far slower than the fastest.
    """
    far_slower = diffusion_coefficients * _MIN_FREE_OVER_BOUND < diffusion_coefficients[-1]
    far_slower[0] = True
    return far_slower & (diffusion_coefficients < MAX_BOUND_D)


@dataclass(frozen=True, eq=False)
class StateEstimates:
    """The values of the states, or the half-widths of their intervals. Scalars are 0-d arrays.

    Attributes
    ----------
    pooled : () float
        D of all steps together, in µm² per unit of time.
    diffusion_coefficients : (n_states,) float
        Likewise, of each state.
    step_shares : (n_states,) float
        The shares of the observed steps.
    shares : (n_states,) float
        The shares of the molecules, corrected for the linking radius and the focal depth.
    is_bound : (n_states,) float
        1 for the `bound_states`, and 0 for the free ones.
    bound_fraction : () float
        The sum of the bound states' shares.
    free_diffusion_coefficient : () float
        The mean D of the free states, weighted by their shares; 0 if there are none.
    sqrt_rates : (n_states, n_states) float
        Square roots of the rates per unit of time. As for a count, this stabilizes the variance.
    sqrt_unbinding_rate : () float
        Likewise, from the bound states together to the free ones.
    loss_probabilities : (n_states,) float
        The probability that a track ends at each step.
    effective_variances : (n_states,) float
        v = σ² − 2RD, in µm².
    variance : () float
        σ² of the slowest state at the model's blur, in µm².
    radius_correction : () float
        The mean squared step, over that of the steps within the linking radius.
    wrong_link_probability : () float
        The share of the links that belong to no state.
    """

    pooled: FloatArray
    diffusion_coefficients: FloatArray
    step_shares: FloatArray
    shares: FloatArray
    is_bound: FloatArray
    bound_fraction: FloatArray
    free_diffusion_coefficient: FloatArray
    sqrt_rates: FloatArray
    sqrt_unbinding_rate: FloatArray
    loss_probabilities: FloatArray
    effective_variances: FloatArray
    variance: FloatArray
    radius_correction: FloatArray
    wrong_link_probability: FloatArray

    @property
    def moves(self) -> bool:
        """Whether the steps of the fastest state are more than localization error."""
        fastest = self.diffusion_coefficients[-1]
        return bool(fastest > MIN_MOTION_FRACTION * 2 * (fastest + self.effective_variances[-1]))

    def flatten(self) -> FloatArray:
        """All values as one vector, for the propagation of errors."""
        return np.concatenate([getattr(self, field.name).ravel() for field in fields(self)])

    def unflatten(self, flat: FloatArray) -> "StateEstimates":
        """The inverse of `flatten`, with the shapes of this instance."""
        parts = [getattr(self, field.name) for field in fields(self)]
        pieces = np.split(flat, np.cumsum([part.size for part in parts])[:-1])
        return StateEstimates(
            *(new.reshape(old.shape) for new, old in zip(pieces, parts, strict=True))
        )


@dataclass(frozen=True, eq=False)
class StateFit:
    """The states' values with their uncertainty.

    Attributes
    ----------
    values, margins : StateEstimates
        The values, and the half-widths of their 95 % intervals.
    influence : dict of str to (n_rows,) float
        The first-order effect of each fitted row on some of the values, by their names. For a
        value of each state, it is the fastest state's.
    """

    values: StateEstimates
    margins: StateEstimates
    influence: dict[str, FloatArray]


def positive_interval(value: FloatArray, margin: FloatArray) -> FloatArray:
    """The interval of a non-negative quantity, along a new last axis."""
    return np.stack([np.maximum(value - margin, 0), value + margin], axis=-1)


def estimate_states(hmm_fit: DiffusionHMMFit, depth: float | None, step_time: float) -> StateFit:
    """The states' values, and the half-widths of their 95 % intervals.

    Errors are propagated by the delta method from the sandwich covariance. If the focal `depth`
    is given, in µm, the shares are corrected for molecules that leave the focus. `step_time`
    is the model's unit of time in s.
    """
    model, fit = hmm_fit.model, hmm_fit.fit
    values = partial(_state_estimates, hmm_fit, depth, step_time)

    def tally(
        parameters: FloatArray, posterior: DiffusionPosterior
    ) -> tuple[DiffusionParameters, FloatArray, FloatArray]:
        """The parameters, each component's steps, and the mean variance excess of its spots."""
        params, ones = model.unpack(parameters), np.ones(len(posterior.step_weights))
        spots = ones @ posterior.probabilities + _PSEUDOCOUNT
        return (
            params,
            ones @ posterior.step_weights,
            model.variance_excess(params.variance_exponent) @ posterior.probabilities / spots,
        )

    def at(sets: FloatArray) -> FloatArray:
        tallies = model.map_posteriors(tally, sets)
        return np.array([values(*each).flatten() for each in tallies])

    params, total, excess = tally(fit.parameters, hmm_fit.posterior)
    estimates = values(params, total, excess)
    slopes = fit.bounds.jacobian(at, fit.parameters, estimates.flatten())
    # Which molecules happened to be seen adds a sampling error, even at fixed parameters.
    perturbed = [values(params, total + one, excess).flatten() for one in np.eye(len(total))]
    by_group = np.array(
        [np.bincount(model.steps.group, weights) for weights in hmm_fit.posterior.step_weights.T]
    )
    count_slopes = np.array(perturbed) - estimates.flatten()
    covariance = SandwichCovariance.of(fit, model.steps.group)
    margins = estimates.unflatten(covariance.margins(slopes, count_slopes.T @ by_group))
    places = estimates.unflatten(np.arange(slopes.shape[1], dtype=float))
    influence: dict[str, FloatArray] = {}
    for name in "bound_fraction", "free_diffusion_coefficient", "diffusion_coefficients":
        place = int(np.ravel(getattr(places, name))[-1])
        influence[name] = slopes[:, place] @ covariance.covariance @ fit.scores
        influence[name] += hmm_fit.posterior.step_weights @ count_slopes[:, place]
    return StateFit(estimates, margins, influence)


def _state_estimates(
    hmm_fit: DiffusionHMMFit,
    depth: float | None,
    step_time: float,
    params: DiffusionParameters,
    step_counts: FloatArray,
    excess: FloatArray,
) -> StateEstimates:
    """Average the components within each state, weighted by their steps before truncation."""
    model, membership, steps = hmm_fit.model, hmm_fit.membership, hmm_fit.model.steps
    linked = (step_counts + _PSEUDOCOUNT) * membership.sum(axis=0)
    untruncated = linked / share_linked(params.step_variance, steps.radius)
    weights = membership * untruncated / (membership @ untruncated)[:, None]
    diffusion_coefficients, shares = (
        weights @ params.diffusion_coefficient,
        membership @ untruncated,
    )
    if depth is not None:
        shares = shares / share_in_focus(diffusion_coefficients, depth, steps.min_steps)
    effective_variances = weights @ (
        params.effective_variance + model.scaled_variance(params) * excess
    )
    linked_variance = np.average(
        params.step_variance * truncated_variance_ratio(params.step_variance, steps.radius),
        weights=linked,
    )
    is_bound = bound_states(diffusion_coefficients / step_time)
    free_shares, bound_steps = shares * ~is_bound, membership @ untruncated * is_bound
    rates = np.maximum(lump_states(params.rates, untruncated, membership), 0)
    return StateEstimates(
        pooled=np.array(np.average(params.diffusion_coefficient, weights=untruncated)),
        diffusion_coefficients=diffusion_coefficients,
        step_shares=membership @ linked / linked.sum(),
        shares=shares / shares.sum(),
        is_bound=is_bound.astype(float),
        bound_fraction=np.array(shares @ is_bound / shares.sum()),
        free_diffusion_coefficient=np.array(
            free_shares @ diffusion_coefficients / (free_shares.sum() or 1)
        ),
        sqrt_rates=np.sqrt(rates),
        sqrt_unbinding_rate=np.sqrt(bound_steps @ rates @ ~is_bound / (bound_steps.sum() or 1)),
        loss_probabilities=weights @ (1 - np.diag(params.survival)),
        effective_variances=effective_variances,
        variance=np.array(effective_variances[0] + 2 * model.blur * diffusion_coefficients[0]),
        radius_correction=np.array(
            np.average(params.step_variance, weights=untruncated) / linked_variance
        ),
        wrong_link_probability=np.array(max(1 - linked.sum() / steps.observed.sum(), 0)),
    )
