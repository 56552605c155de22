"""The parameters of the diffusion HMM, and the flat vector in which an optimizer sees them.

`_diffusion_hmm` states the model. Lengths are in µm, and the unit of time is the shortest step.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..base import FloatArray
from ..stats import Bounds, rate_matrix
from ._step_series import StepSeries

# Rates and probabilities are per unit of time, and are fitted as logarithms within these bounds.
MIN_RATE = 1e-9  # stands for zero
_MAX_RATE = 2.0  # faster events cannot be resolved
_MIN_WRONG_LINK = 1e-60  # stands for zero
_MAX_WRONG_LINK = 0.95
_MIN_RELATIVE_VARIANCE = 1e-6  # of the mean squared step: a floor for spots that never move
_MAX_VARIANCE_EXPONENT = 3.0  # see `DiffusionParameters.variance_exponent`
_MAX_INITIAL_LOG_RATIO = 12.0  # between two components' initial probabilities

_GUESS_RATE = 0.03  # per unit of time
_GUESS_WRONG_LINK = 0.003
_GUESS_WINDOW = 4  # steps in the running mean of squared steps
_GUESS_QUANTILES = (0.1, 0.95)  # of that mean, which the components first span

# Trial populations of a few mobile molecules among immobile ones.
_TRIAL_RELATIVE_D = np.geomspace(0.2, 2000, 8)  # D over the immobile step variance
_TRIAL_INITIAL_SHARES = (0.02, 0.4)  # of the tracks' first spots
_TRIAL_RATES = (1e-3, 0.05)  # of starting and of stopping, per unit of time


@dataclass(frozen=True, eq=False)
class DiffusionParameters:
    """The physical parameters of the HMM. For several sets, each has a further first axis.

    Attributes
    ----------
    diffusion_coefficient : (n_components,) float
        D, in µm² per unit of time.
    effective_variance : (n_components,) float
        v = σ² − 2RD in µm², for a spot of average precision.
    variance_exponent : () float
        A spot's true localization variance is proportional to this power of its reported one.
    step_variance : (n_components,) float
        2D + 2v in µm²: the variance of a unit step along one axis.
    initial : (n_components,) float
        The probabilities of the components at a track's first spot.
    rates : (n_components, n_components) float
        The rate matrix per unit of time, from the row's component to the column's.
    survival : (n_components, n_components) float
        The probability that a track continues through such a transition.
    wrong_link_probability : () float
        The share of the links that join different molecules.
    """

    diffusion_coefficient: FloatArray
    effective_variance: FloatArray
    variance_exponent: FloatArray
    step_variance: FloatArray
    initial: FloatArray
    rates: FloatArray
    survival: FloatArray
    wrong_link_probability: FloatArray


@dataclass(frozen=True, eq=False)
class DiffusionParameterization:
    """The map from an optimizer's flat vector to `DiffusionParameters`, with bounds and guesses.

    The vector's parts, for k components, are:

    ==================  ========  ============================================================
    step_variance       k         logarithms
    motion_fraction     k         D over the step variance; unused if the error is known
    initial             k − 1     log ratios to the first component
    rates               k(k − 1)  logarithms, row by row
    variance_exponent   1
    bleaching           1         the logarithm of the rate of loss that all components share
    defocus             1         the further rate of loss, per relative RMS step
    wrong_link          1         the logarithm of the probability
    ==================  ========  ============================================================

    Attributes
    ----------
    steps : StepSeries
        The data.
    n_components : int
    blur : float
        The coefficient R, for the unit of time of `steps`.
    known_variance : float or None
        σ² in µm², if the user gave the localization error.
    """

    steps: StepSeries
    n_components: int
    blur: float
    known_variance: float | None

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each named part lies in the parameter vector."""
        k = self.n_components
        sizes = {"step_variance": k, "motion_fraction": k, "initial": k - 1, "rates": k * (k - 1)}
        sizes |= {"variance_exponent": 1, "bleaching": 1, "defocus": 1, "wrong_link": 1}
        ends = np.cumsum(list(sizes.values()))
        return {
            name: slice(end - size, end)
            for (name, size), end in zip(sizes.items(), ends, strict=True)
        }

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds of the vector. Parts on which the data have no bearing are held fixed."""
        steps, known = self.steps, self.known_variance
        low = max(self._min_step_variance, 2 * (known or 0))
        # Steps that would fill the linking radius evenly say nothing of their D.
        high = max(min(steps.radius**2 / 2, steps.max_step**2), low * np.exp(1))
        ends = steps.lost.any()
        bounds: dict[str, Any] = {
            "step_variance": np.log([low, high]),
            "motion_fraction": (0, known is None),
            "variance_exponent": (0, _MAX_VARIANCE_EXPONENT * (np.ptp(steps.log_variance) > 0)),
            "initial": (-_MAX_INITIAL_LOG_RATIO, _MAX_INITIAL_LOG_RATIO),
            "rates": np.log([MIN_RATE, _MAX_RATE]),
            "bleaching": np.log([MIN_RATE, _MAX_RATE if ends else MIN_RATE]),
            "defocus": (0, _MAX_RATE * (ends and self.n_components > 1)),
            "wrong_link": np.log([_MIN_WRONG_LINK, _MAX_WRONG_LINK]),
        }
        return Bounds(*(self._join({n: b[side] for n, b in bounds.items()}) for side in (0, 1)))

    def first_guess(self) -> FloatArray:
        """A starting vector whose components span the range of the observed step variances."""
        squares = self.steps.squares
        running_mean = np.convolve(squares, np.ones(_GUESS_WINDOW) / _GUESS_WINDOW, "same")
        spread = np.quantile(
            running_mean, _GUESS_QUANTILES if self.n_components > 1 else (1 / 2, 1 / 2)
        )
        spread = np.log(np.maximum(spread, self._min_step_variance))
        log_variances = np.linspace(spread[0], spread[1], self.n_components)
        return self._join(
            {
                "step_variance": log_variances,
                "motion_fraction": (1 - np.exp(log_variances[0] - log_variances) / 2) / 2,
                "variance_exponent": 1,
                "initial": 0,
                "rates": np.log(_GUESS_RATE),
                "bleaching": np.log(max(self.steps.lost.mean(), MIN_RATE)),
                "defocus": 0,
                "wrong_link": np.log(_GUESS_WRONG_LINK),
            }
        )

    def trial_populations(
        self, immobile: FloatArray, one: "DiffusionParameterization", *, moving: bool
    ) -> FloatArray:
        """(n_trials, n_parameters) two-component sets that add a population with longer steps.

        `immobile` is the vector that was fitted with the one-component model `one`. Unless the
        population is `moving`, its steps are longer only by localization error.
        """
        given = {name: immobile[where] for name, where in one.slices.items()}
        step_variance, sets = np.exp(given["step_variance"][0]), []
        for d, share in product(step_variance * _TRIAL_RELATIVE_D, _TRIAL_INITIAL_SHARES):
            trial = {
                "step_variance": np.log([step_variance, step_variance + 2 * d]),
                "motion_fraction": np.append(
                    given["motion_fraction"], moving * d / (step_variance + 2 * d)
                ),
                "initial": np.log(share / (1 - share)),
                "rates": np.log(_TRIAL_RATES),
            }
            sets.append(self.bounds.clip(self._join(given | trial)))
        return np.array(sets)

    def unpack(self, parameters: FloatArray) -> DiffusionParameters:
        """The physical parameters of one vector, or of an (n_sets, n_parameters) stack."""
        part = {name: parameters[..., where] for name, where in self.slices.items()}
        step_variance = np.exp(part["step_variance"])
        if self.known_variance is None:
            # The fraction is free up to 1, more than any blur gives, so D does not depend on R.
            diffusion_coefficient = step_variance * part["motion_fraction"]
        else:
            diffusion_coefficient = np.maximum(step_variance / 2 - self.known_variance, 0) / (
                1 - 2 * self.blur
            )
        initial = np.ones(step_variance.shape)
        initial[..., 1:] = np.exp(part["initial"])
        # Bleaching is the same for all components; defocusing grows with their RMS step.
        share = step_variance / step_variance.max(axis=-1, keepdims=True)
        length = np.sqrt((share[..., None] + share[..., None, :]) / 2)
        length -= length.min(axis=(-2, -1), keepdims=True)
        hazard = np.exp(part["bleaching"][..., None]) + part["defocus"][..., None] * length
        return DiffusionParameters(
            diffusion_coefficient=diffusion_coefficient,
            effective_variance=step_variance / 2 - diffusion_coefficient,
            variance_exponent=part["variance_exponent"][..., 0],
            step_variance=step_variance,
            initial=initial / initial.sum(axis=-1, keepdims=True),
            rates=rate_matrix(np.exp(part["rates"]), self.n_components),
            survival=np.exp(-hazard),
            wrong_link_probability=np.exp(part["wrong_link"][..., 0]),
        )

    @cached_property
    def _min_step_variance(self) -> float:
        return _MIN_RELATIVE_VARIANCE * (self.steps.squares.mean() or self.steps.max_step**2)

    def _join(self, parts: dict[str, FloatArray | float]) -> FloatArray:
        joined = np.empty(self.slices["wrong_link"].stop)
        for name, where in self.slices.items():
            joined[where] = parts[name]
        return joined
