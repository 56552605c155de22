"""Fitting the diffusion HMM, and grouping its components into states.

`fit_diffusion_hmm` fits by maximum likelihood. The number of components, and whether there are
wrong links and switching, are chosen by the Bayesian information criterion (BIC). Components whose
D do not clearly differ are then merged into one state: a state may need several, for dim and bright
immobile spots or for a spread of D.

Units are those of `_diffusion_hmm`: µm, and the shortest step as the unit of time.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base import BoolArray, FloatArray, IntArray
from ..stats import (
    LikelihoodFit,
    bic_penalty,
    lump_states,
    maximize,
    parameter_covariance,
    select_by_bic,
)
from ._diffusion_hmm import DiffusionHMM, DiffusionPosterior
from ._diffusion_parameters import DiffusionParameters

MIN_STEPS_FOR_STATES = 100  # with fewer, one component is fitted and no states are given
_MAX_STATES = 3  # more are seldom resolved; a fourth component is allowed for outliers
_MAX_SELECTION_SPOTS = 20_000  # for model selection: the smallest state still has hundreds
_MAX_FIT_WORK = 400_000  # spots times components², which gives D to 1 or 2 %
_CLEAR_GAIN_PENALTIES = 3.0  # a Wald gain of so many BIC penalties needs no refit

# When components are reported as separate states.
MIN_STATE_SHARE = 0.03  # of the steps: wrong links make a small fast state of their own
_MIN_D_RATIO = 2.5  # between two states: the spread within one state gives less
_MIN_D_Z_SCORE = 3.0  # standard errors between two states' D
MIN_MOTION_FRACTION = 0.1  # D over the step variance: less is in effect immobile
_MAX_EXIT_RATE = 1.0  # per step: a component that is left faster lasts for one spot
_BRIEF_RATE = 0.2  # per step: a state that lasts under five steps shows little of its D
_BOUND_TOLERANCE = 0.01  # in the logarithm of the step variance

# When a sample is immobile, and keeps one component.
_MAX_IMMOBILE_MOTION_FRACTION = MIN_MOTION_FRACTION / 2  # drift and neighbours give far less
_MIN_MOBILE_GAIN = 0.05  # log-likelihood per step that the slowest mobile state gains by moving


@dataclass(frozen=True, eq=False)
class DiffusionHMMFit:
    """A fitted diffusion HMM, with its components grouped into states.

    Attributes
    ----------
    model : DiffusionHMM
        It holds the sample of steps that was fitted.
    fit : LikelihoodFit
        The maximum-likelihood parameter vector and its scores.
    membership : (n_states, n_components) float
        1 where a component belongs to a state, slowest state first. A component that is in no
        state stands for outlying spots or chance links.
    switching : bool
        Whether the data support transitions between states.
    """

    model: DiffusionHMM
    fit: LikelihoodFit
    membership: FloatArray
    switching: bool

    @cached_property
    def posterior(self) -> DiffusionPosterior:
        """The posterior of the fitted steps."""
        return self.model.posterior(self.fit.parameters)


def fit_diffusion_hmm(full_model: DiffusionHMM, n_states: int | None) -> DiffusionHMMFit:
    """Select and fit the HMM on random samples of the steps of `full_model`.

    With `n_states` given, each state is one component. With None, the data decide.
    """
    model, start = _select_components(full_model, n_states)
    model = replace(model, steps=full_model.steps.sample(_MAX_FIT_WORK // model.n_components**2))
    wrong_link = model.slices["wrong_link"]
    # With one state imposed, every step belongs to it: no link is wrong.
    if n_states == 1:
        fit = maximize(model.log_likelihoods, start, model.bounds.fix(wrong_link))
    else:
        fit = _drop_unless_significant(
            model, maximize(model.log_likelihoods, start, model.bounds), wrong_link
        )
    membership = _group_into_states(model, fit, merge=n_states is None)
    state = np.where(membership.any(axis=0), membership.argmax(axis=0), -1)
    between = (state[:, None] != state) & (state[:, None] >= 0) & (state >= 0)
    rates = model.slices["rates"].start + np.flatnonzero(
        between[~np.eye(model.n_components, dtype=bool)]
    )
    reduced = _drop_unless_significant(model, fit, rates) if len(rates) else fit
    if n_states is not None:  # the refit may have changed the order of similar states
        membership = _group_into_states(model, reduced, merge=False)
    return DiffusionHMMFit(model, reduced, membership, switching=len(rates) > 0 and reduced is fit)


def _select_components(
    full_model: DiffusionHMM, n_states: int | None
) -> tuple[DiffusionHMM, FloatArray]:
    """The model with the number of components that BIC selects, and a roughly fitted vector."""
    steps = full_model.steps.sample(_MAX_SELECTION_SPOTS)

    def model(n_components: int) -> DiffusionHMM:
        return replace(full_model, steps=steps, n_components=n_components)

    def fit(n_components: int, needed: float) -> LikelihoodFit:
        trial = model(n_components)
        return maximize(trial.log_likelihoods, trial.first_guess(), trial.bounds, needed=needed)

    if n_states == 1:
        return model(1), model(1).first_guess()
    if n_states is not None:
        return model(n_states), fit(n_states, -np.inf).parameters
    fits = [fit(1, -np.inf)]
    if not _is_immobile(model(1), fits[0]):
        fits = select_by_bic(fits[0], fit, lambda k: len(model(k).bounds.free), _MAX_STATES + 1)
    return model(len(fits)), fits[-1].parameters


def _is_immobile(model: DiffusionHMM, one: LikelihoodFit) -> bool:
    """Whether the one-component fit is immobile, and no trial population gains much by moving.

    More components could then only separate dim spots from bright ones, at many times the cost.
    Any wider component fits those better, so each trial is also made with steps of the same size
    that are all localization error, and only what its motion adds to that counts.
    """
    params, two = model.unpack(one.parameters), replace(model, n_components=2)
    if params.diffusion_coefficient[0] > _MAX_IMMOBILE_MOTION_FRACTION * params.step_variance[0]:
        return False
    mobile, noisy = (
        two.log_likelihoods(two.trial_populations(one.parameters, model, moving=moving)).sum(axis=1)
        for moving in (True, False)
    )
    # With the error given, a wider component can only be a moving one.
    rival = max(one.log_likelihood, noisy.max() if model.known_variance is None else -np.inf)
    return bool(mobile.max() - rival < _MIN_MOBILE_GAIN * MIN_STATE_SHARE * len(model.steps.age))


def _drop_unless_significant(
    model: DiffusionHMM, fit: LikelihoodFit, which: IntArray | slice
) -> LikelihoodFit:
    """The refit with the parameters `which` held at zero, or `fit` itself if BIC favours them."""
    box = fit.bounds.fix(which)
    needed = fit.log_likelihood - bic_penalty(fit, len(fit.bounds.free) - len(box.free))
    # A Wald test first. The variance of a log rate is one over the number of events.
    variances = np.diag(parameter_covariance(fit))[~np.isin(fit.bounds.free, box.free)]
    if 1 / (2 * variances.min()) > _CLEAR_GAIN_PENALTIES * (fit.log_likelihood - needed):
        return fit
    reduced = maximize(model.log_likelihoods, fit.parameters, box, needed=needed)
    return (
        maximize(model.log_likelihoods, reduced.parameters, box)
        if reduced.log_likelihood >= needed
        else fit
    )


def _group_into_states(model: DiffusionHMM, fit: LikelihoodFit, *, merge: bool) -> FloatArray:
    """The membership matrix. With `merge`, drop outliers and merge neighbours in D until distinct.

    Two states are distinct if their `contrast` is at least 1: they differ in D by enough in ratio
    and in standard errors, the faster moves more than the noise, and they exchange slowly enough.
    """
    params = model.unpack(fit.parameters)
    membership = np.eye(model.n_components)[np.argsort(params.diffusion_coefficient)]
    if not merge or model.n_components == 1:
        return membership
    step_counts = model.posterior(fit.parameters).step_weights.sum(axis=0) + 1
    membership = membership[
        membership @ _outlier_components(model, params, step_counts / step_counts.sum()) == 0
    ]
    slopes = fit.bounds.jacobian(
        lambda at: model.unpack(at).diffusion_coefficient,
        fit.parameters,
        params.diffusion_coefficient,
    )
    d_covariance = slopes.T @ parameter_covariance(fit) @ slopes
    while len(membership) > 1:
        shares = membership @ step_counts / step_counts.sum()
        weights = membership * step_counts / (membership @ step_counts)[:, None]
        state_d = weights @ params.diffusion_coefficient
        noise_floor = MIN_MOTION_FRACTION * weights @ params.step_variance
        differences = np.diff(weights, axis=0)
        errors = np.sqrt(np.einsum("si,ij,sj->s", differences, d_covariance, differences))
        rates = lump_states(params.rates, step_counts, membership)
        exchange = np.maximum(np.diag(rates, 1), np.diag(rates, -1))
        separation = np.minimum.reduce(
            [
                state_d[1:] / np.maximum(state_d, noise_floor)[:-1] / _MIN_D_RATIO,
                state_d[1:] / noise_floor[1:],
                _MAX_EXIT_RATE / exchange,
            ]
        )
        contrast = np.minimum(separation, np.diff(state_d) / errors / _MIN_D_Z_SCORE)
        if contrast.min() < 1 or len(membership) > _MAX_STATES:
            first = int(np.argmin(contrast))
            if contrast[first] < 1 <= separation[first]:
                first = _pair_by_exchange(first, rates)
        elif shares.min() < MIN_STATE_SHARE:
            smallest = int(np.argmin(shares))
            sides = [side for side in (smallest - 1, smallest) if 0 <= side < len(contrast)]
            first = min(sides, key=contrast.__getitem__)
        else:
            break
        membership[first + 1] += membership[first]
        membership = np.delete(membership, first, axis=0)
    return membership


def _pair_by_exchange(first: int, rates: FloatArray) -> int:
    """Which neighbours to merge, where `first` and the next differ much in D, but not surely.

    A brief state's D is too uncertain to say where it belongs. If it keeps turning into its
    neighbour on the other side, it belongs to that one. Returns the first of the pair.
    """
    for own, partner, other in (first + 1, first, first + 2), (first, first + 1, first - 1):
        if 0 <= other < len(rates) and rates[own, other] > max(rates[own, partner], _BRIEF_RATE):
            return min(own, other)
    return first


def _outlier_components(
    model: DiffusionHMM, params: DiffusionParameters, shares: FloatArray
) -> BoolArray:
    """Which components fill the linking radius uniformly, or are lone spots far off track."""
    uniform = (
        np.log(params.step_variance)
        > model.bounds.high[model.slices["step_variance"]] - _BOUND_TOLERANCE
    )
    transient = (-np.diag(params.rates) > _MAX_EXIT_RATE) & (shares < MIN_STATE_SHARE)
    widest = params.step_variance[~transient & ~uniform].max(initial=0)
    outlier = uniform | transient & (params.step_variance > _MIN_D_RATIO * widest)
    return outlier & (not outlier.all())
