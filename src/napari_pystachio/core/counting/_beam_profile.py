"""Estimate the illumination profile from the brightness of one fluorophore at each focus.

The log illumination is a Gaussian process in weight space, with three components: a quadratic,
which is a Gaussian beam; radial basis functions, for any other shape; and the background's pattern.
Each component's prior standard deviation is chosen by marginal likelihood and may be zero, so a
background that varies for other reasons does not bias the counts.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..base import FloatArray, IntArray
from ._population import CountLikelihoods, FluorophorePopulation, e_step, run_em

_BUMPS_PER_SIDE = 6  # radial basis functions along each side of the field
_PRIOR_SDS = (0.0, 0.03, 0.1, 0.3)  # tried for each component, in log illumination
_COMPONENT_PENALTY = 3.0  # log-likelihood that each component must gain
_NEWTON_ITERATIONS = 4


@dataclass(frozen=True, eq=False)
class BeamProfile:
    """A fitted illumination profile, and the errors that go with it.

    Attributes
    ----------
    weights : (n_functions,) float
        The coefficients of `beam_basis` in the log illumination; all zero if no beam is detected.
    i_single_error : float
        The relative standard error of `i_single` at the average focus.
    degrees_of_freedom : float
        Those of `i_single_error`.
    illumination_error : float
        The relative error of the illumination at one focus, compared with the average focus.
    """

    weights: FloatArray
    i_single_error: float
    degrees_of_freedom: float
    illumination_error: float


def beam_basis(x: FloatArray, y: FloatArray, background: FloatArray) -> list[FloatArray]:
    """Evaluate the basis functions of the three components.

    Parameters
    ----------
    x, y : (n_points,) float
        Positions, scaled to run from -1 to 1.
    background : (n_points,) float
        The background there, standardized to mean 0 and variance 1.

    Returns
    -------
    list of (n_points, n_functions) float
        The quadratic terms, the radial basis functions and the background.
    """
    centres = np.linspace(-1, 1, _BUMPS_PER_SIDE)
    across, down = (
        np.exp(-0.5 * ((axis[:, None] - centres) / (centres[1] - centres[0])) ** 2)
        for axis in (x, y)
    )
    bumps = (across[:, :, None] * down[:, None]).reshape(len(x), -1) / np.sqrt(np.pi)
    return [np.column_stack([x, y, 2 * x * x, 2 * y * y, x * y]), bumps, background[:, None]]


def fit_beam(
    likelihoods: CountLikelihoods, population: FluorophorePopulation, basis: list[FloatArray]
) -> tuple[FluorophorePopulation, BeamProfile]:
    """Alternate Newton steps on the beam's weights with EM on the rest of the population.

    `basis` is `beam_basis` at the foci. If it is empty, only `i_single` and its error are fitted.
    """
    design = np.column_stack([np.ones(len(likelihoods)), *basis])
    widths, known = [shape.shape[1] for shape in basis], population.illumination
    weights = np.zeros(design.shape[1])
    for _ in range(_NEWTON_ITERATIONS):
        slope, curvature = e_step(likelihoods, population).score_and_information(likelihoods)
        curvature = np.maximum(curvature, 0)
        information = design.T * curvature @ design
        score = design.T @ slope + information[:, 1:] @ weights[1:]
        models = _RidgeModels(information, score, widths)
        weights, covariance = models.most_probable()
        updated = replace(
            population,
            i_single=population.i_single * float(np.exp(weights[0])),
            illumination=known * np.exp(design[:, 1:] @ weights[1:]),
            log_likelihood=-np.inf,
        )
        population = run_em(likelihoods, updated)
        if not weights[1:].any():
            break
    i_single_error, degrees_of_freedom = _i_single_error(
        likelihoods, population, design, covariance
    )
    return population, BeamProfile(
        weights[1:], i_single_error, degrees_of_freedom, models.rms_error(weights, design)
    )


def _i_single_error(
    likelihoods: CountLikelihoods,
    population: FluorophorePopulation,
    design: FloatArray,
    covariance: FloatArray,
) -> tuple[float, float]:
    """The larger of the model-based and the sandwich error, and its degrees of freedom."""
    slope, curvature = e_step(likelihoods, population).score_and_information(likelihoods)
    curvature, mean_row = np.maximum(curvature, 0) + np.finfo(float).eps, design.mean(axis=0)
    effective_foci = curvature.sum() ** 2 / np.sum(curvature**2)
    degrees_of_freedom = max(effective_foci - 1, 1)
    influence = design @ covariance @ mean_row * slope
    return np.sqrt(
        max(
            mean_row @ covariance @ mean_row,
            influence @ influence * effective_foci / degrees_of_freedom,
        )
    ), degrees_of_freedom


class _RidgeModels:
    """A ridge regression for each combination of prior widths, with its marginal likelihood."""

    def __init__(self, information: FloatArray, score: FloatArray, widths: list[int]) -> None:
        prior_sds = np.array(list(itertools.product(_PRIOR_SDS, repeat=len(widths))))
        priors = np.repeat(
            np.column_stack([np.ones(len(prior_sds)), prior_sds]), [1, *widths], axis=1
        )
        self._scales = priors[:, None] * priors[..., None]
        self._precisions = information * self._scales + np.eye(len(score))
        # With the score as a further row, one factorization gives both terms of the evidence.
        size, scores = len(score), priors * score
        bordered = np.empty((len(priors), size + 1, size + 1))
        bordered[:, :size, :size], bordered[:, size, :size] = self._precisions, scores
        bordered[:, :size, size], bordered[:, size, size] = scores, 1 + 2 * (score @ score)
        factor = np.linalg.cholesky(bordered)
        half_log_determinant = np.log(np.einsum("mkk->mk", factor)[:, :size]).sum(axis=1)
        self._log_evidence = np.sum(factor[:, size, :size] ** 2, axis=1) / 2 - half_log_determinant
        self._score, self._n_components = score, np.count_nonzero(prior_sds, axis=1)

    def _posteriors(self, models: IntArray) -> tuple[FloatArray, FloatArray]:
        """The weights of these models, and their covariances."""
        covariances = np.linalg.inv(self._precisions[models]) * self._scales[models]
        return covariances @ self._score, covariances

    def most_probable(self) -> tuple[FloatArray, FloatArray]:
        """The best model's weights and their covariance, with a penalty for each component."""
        best = np.argmax(self._log_evidence - _COMPONENT_PENALTY * self._n_components)
        weights, covariances = self._posteriors(np.array([best]))
        return weights[0], covariances[0]

    def rms_error(self, weights: FloatArray, design: FloatArray) -> float:
        """The RMS error of the log illumination at the foci, by Bayesian model averaging.

        It thus includes beams that were too weak to be selected.
        """
        probability = scipy.special.softmax(self._log_evidence)
        likely = np.flatnonzero(probability > np.finfo(float).eps)
        means, covariances = self._posteriors(likely)
        centred, deviations = design - design.mean(axis=0), means - weights
        squares = covariances + deviations[:, None] * deviations[..., None]
        each = np.sum(squares * (centred.T @ centred), axis=(1, 2)) / len(design)
        return float(np.sqrt(probability[likely] @ each))
