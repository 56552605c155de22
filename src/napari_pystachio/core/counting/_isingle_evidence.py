"""Decide whether the model's `i_single` is the brightness of one fluorophore, and give its error.

The model fits some brightness even to traces with no steps. It is reported as Isingle only if one
of the comparisons of `_isingle_support` favours it: that of the steps between lit levels, of the
steps to dark, or of the peaks of intensity. Only the first assumes nothing about the sample.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..base import FloatArray, IntArray
from ..stats import Z_95, t_quantile
from ._bleaching_fit import BleachingFit, refit_as_monomers
from ._bleaching_likelihood import MAX_FLUOROPHORES
from ._count_runs import find_runs, run_illumination, sharp_steps
from ._isingle_support import (
    MIN_LOG_BAYES_FACTOR,
    intensity_peaks,
    single_step_loss,
    stepwise_bleaching,
)
from ._plateaus import MIN_PLATEAU_FRAMES
from ._population import e_step

STEPS, LAST_LEVEL, SPACING, ONE_PEAK = "steps", "last level", "peak spacing", "one peak"
NO_FOCI = "too few foci hold a steady intensity"
AGREEMENT_TOLERANCE = 0.15  # relative: about the spread of fluorophores, and far from a factor of 2

_MIN_CASES = 3  # for a median that one mishap cannot set
_MIN_SINGLE_FRACTION = 0.7  # of the foci, for the sample to be one of single molecules
_MAX_OVERLAP_FRACTION = 0.03  # of single molecules may dim in a step through an artefact
_MAX_PARTIAL_LEVEL = 0.75  # of Isingle: midway to what a dimer would keep
_MIN_FALLS_PER_RISE = 4  # more than flicker gives, which rises as often as it falls
_MAX_LOG_HALF_WIDTH = 3.0  # e-folds of an interval, which keeps it finite
_DIM_QUANTILE = 0.05  # of the foci's intensities, quoted as the dimmest
_MIN_SNR = 3.0  # one fluorophore over the noise of a frame, for spots to be found fairly
_CLEAR_SNR = 12.0  # above it, half of that would still be found
_APERTURE_ERROR = 0.0015  # relative: the aperture's sum varies with subpixel position
_SELECTION_BIAS = 0.3  # over SNR²: the relative bias from detecting spots that noise brightens
_COUPLING_ERROR = 0.25  # the standard error of `Photophysics.coupling`, which is fitted as 0 or 1


@dataclass(frozen=True)
class IsingleEvidence:
    """What the traces say about Isingle.

    Attributes
    ----------
    estimates : dict of str to float
        The direct estimate from each kind of evidence, in counts.
    agreed : tuple of str
        The kinds that support the model's value or agree with it.
    reason : str
        Why there is no Isingle, or "".
    isingle, interval : float and (float, float), or None
        The accepted value and its 95 % interval, in counts.
    spread : float or None
        The coefficient of variation of one fluorophore's brightness.
    is_faint : bool
        A spot of half Isingle could go undetected.
    is_confirmed : bool
        Foci were seen to lose fluorophores in steps, so nothing is assumed.
    n_partial_steps : int
        The number of steps to a lit level well below Isingle.
    """

    estimates: dict[str, float] = field(default_factory=dict)
    agreed: tuple[str, ...] = ()
    reason: str = ""
    isingle: float | None = None
    interval: tuple[float, float] | None = None
    spread: float | None = None
    is_faint: bool = False
    is_confirmed: bool = False
    n_partial_steps: int = 0

    @property
    def has_steps(self) -> bool:
        """Whether single fluorophores were seen to bleach."""
        return STEPS in self.agreed or LAST_LEVEL in self.agreed


def assess_isingle(
    fit: BleachingFit | None,
    scale_error: float,
    followed: float,
    reference_illumination: float | None = None,
    lit_steps: FloatArray | None = None,
) -> tuple[BleachingFit | None, IsingleEvidence]:
    """Assess a fit's `i_single`. If it is rejected, try again with the foci as monomers.

    Parameters
    ----------
    fit : BleachingFit or None
    scale_error : float
        The relative standard error of the photometry's scale.
    followed : float
        The fraction of the foci that were measured only in frames where they were detected.
    reference_illumination : float, optional
        The illumination at which Isingle is stated. By default it is that of the median focus.
    lit_steps : (n_steps,) float, optional
        The signs of the clear changes between lit levels, negative for a fall. Give them where the
        fitted traces were rebuilt from levels, since every change in those looks clear.

    Returns
    -------
    fit : BleachingFit or None
        The fit that the evidence refers to.
    evidence : IsingleEvidence
    """
    if fit is None:
        return None, IsingleEvidence(reason=NO_FOCI)
    given = scale_error, followed, reference_illumination, lit_steps
    chosen, evidence = fit, _assess_fit(fit, *given)
    if (
        evidence.isingle is None
        and not fit.beam.weights.any()
        and (single := refit_as_monomers(fit))
    ):
        other = _assess_fit(single, *given)
        chosen, evidence = (single, other) if other.isingle else (fit, evidence)
    if evidence.isingle and not evidence.is_confirmed:
        evidence = replace(
            evidence, n_partial_steps=_count_partial_steps(fit, chosen.population.i_single)
        )
    return chosen, evidence


def _count_partial_steps(fit: BleachingFit, i_single: float) -> int:
    """Count the clear steps to a lit level well below `i_single`; 0 if artefacts explain them.

    Two molecules that overlap by chance fall to one whole molecule, so they are not counted.
    """
    runs = find_runs(fit)
    run, fall = sharp_steps(fit, runs)
    lower = np.minimum(runs.level[run], runs.level[run + 1]) / run_illumination(fit, runs)[run]
    part = (runs.n_emitting[run] * runs.n_emitting[run + 1] > 0) & (
        lower < _MAX_PARTIAL_LEVEL * i_single
    )
    falls, rises = int(np.sum(part & (fall > 0))), int(np.sum(part & (fall < 0)))
    return (
        falls
        if falls > max(_MIN_FALLS_PER_RISE * rises, _MAX_OVERLAP_FRACTION * len(fit.likelihoods))
        else 0
    )


def _assess_fit(
    fit: BleachingFit,
    scale_error: float,
    followed: float,
    reference_illumination: float | None,
    lit_steps: FloatArray | None,
) -> IsingleEvidence:
    """Assess one fit. The arguments are those of `assess_isingle`."""
    likelihoods, population = fit.likelihoods, fit.population
    i_single = population.i_single * (
        reference_illumination or float(np.median(population.illumination))
    )
    spread = float(np.hypot(population.scatter, likelihoods.spread))
    best = e_step(likelihoods, population).most_probable(likelihoods)
    sizes, support = _weigh_evidence(fit, best, lit_steps)
    estimates = {name: i_single * float(np.median(each)) for name, each in sizes.items()}
    supported = {name for name in sizes if support[name] > MIN_LOG_BAYES_FACTOR}
    median = i_single / np.sqrt(1 + spread**2)
    agreed = tuple(
        name
        for name, each in sizes.items()
        if name in supported
        or abs(estimates[name] / median - 1)
        <= AGREEMENT_TOLERANCE + 2 * spread / np.sqrt(len(each))
    )

    snr = i_single / _noise_of_dimmest(fit)
    if not estimates or not snr:
        return IsingleEvidence(estimates, reason=NO_FOCI)
    if followed > 1 / 2 and snr < _MIN_SNR:
        return IsingleEvidence(estimates, reason="one fluorophore is too faint beside the noise")
    if not supported:
        return IsingleEvidence(estimates, reason=_may_be_clusters(fit))

    # The last steps of a large focus are its dimmest fluorophores', by an uncertain amount.
    dimming_error = _COUPLING_ERROR * likelihoods.spread**2 * np.log(likelihoods.count[best]).mean()
    sampling = t_quantile(fit.beam.degrees_of_freedom + 1) * fit.beam.i_single_error
    bias = Z_95 * np.linalg.norm(
        [_APERTURE_ERROR, followed * _SELECTION_BIAS / snr**2, scale_error, dimming_error]
    )
    factor = np.exp(min(np.hypot(sampling, bias), _MAX_LOG_HALF_WIDTH))
    return IsingleEvidence(
        estimates,
        agreed,
        isingle=i_single,
        interval=(i_single / factor, i_single * factor),
        spread=spread,
        is_faint=bool(followed > 1 / 2 and snr < _CLEAR_SNR),
        is_confirmed=STEPS in supported,
    )


def _noise_of_dimmest(fit: BleachingFit) -> float:
    """The median noise, in counts, of the lit frames with fewest emitters; infinite if none."""
    n_emitting = fit.n_emitting[fit.frame_bins.offsets[:-1]]
    lengths = np.diff(fit.frame_bins.offsets)
    dimmest = n_emitting == n_emitting[n_emitting > 0].min(initial=MAX_FLUOROPHORES)
    if not dimmest.any():
        return np.inf
    variance, weights = fit.frame_bins.variance[dimmest], lengths[dimmest]
    return float(np.sqrt(np.quantile(variance, 1 / 2, weights=weights, method="inverted_cdf")))


def _weigh_evidence(
    fit: BleachingFit, best: IntArray, lit_steps: FloatArray | None
) -> tuple[dict[str, FloatArray], dict[str, float]]:
    """Measure and weigh each kind of evidence, given each focus's `best` row of the likelihoods.

    Returns
    -------
    sizes : dict of str to (n_cases,) float
        The brightness of one fluorophore in each case, over the model's. A kind with too few cases
        is left out.
    support : dict of str to float
        The log Bayes factor for the model's unit.
    """
    likelihoods, population, runs = fit.likelihoods, fit.population, find_runs(fit)
    i_single = population.i_single * run_illumination(fit, runs)
    run, fall = sharp_steps(fit, runs)
    fall, lower = fall / i_single[run], np.minimum(runs.n_emitting[run], runs.n_emitting[run + 1])
    changes = -fall[lower > 0] if lit_steps is None else lit_steps
    vanished = np.intersect1d(runs.owner[run][(lower == 0) & (fall > 0)], fit.trace_ids)

    count = likelihoods.count[best]
    is_single = bool(np.mean(count == 1) >= _MIN_SINGLE_FRACTION)
    peaks = ONE_PEAK if is_single else SPACING
    support = {
        STEPS: stepwise_bleaching(int(np.sum(changes < 0)), int(np.sum(changes > 0))),
        LAST_LEVEL: single_step_loss(len(vanished), len(count)) if is_single else -np.inf,
        peaks: intensity_peaks(
            count * likelihoods.brightness[best] / (population.i_single * population.illumination),
            likelihoods.relative_error[best],
            is_series=not is_single,
        ),
    }
    held = (runs.n_emitting > 0) & (runs.length >= MIN_PLATEAU_FRAMES)
    sizes = {
        STEPS: fall[(lower > 0) & (fall > 0) & (support[STEPS] > MIN_LOG_BAYES_FACTOR)],
        LAST_LEVEL: fall[(lower == 0) & (fall > 0)],
        peaks: (runs.level / i_single)[held] / runs.n_emitting[held],
    }
    return {name: each for name, each in sizes.items() if len(each) >= _MIN_CASES}, support


def _may_be_clusters(fit: BleachingFit) -> str:
    first = fit.series.intensity[fit.series.offsets[fit.likelihoods.traces]]
    dimmest = float(np.quantile(first, _DIM_QUANTILE))
    return (
        "it shows neither clear steps nor clear peaks of intensity, and even its dimmest foci, of "
        f"about {format_intensity(dimmest)} counts, may be clusters of molecules that are too dim "
        "to see alone"
    )


def format_intensity(counts: float) -> str:
    """Format a number to three significant figures, for a message."""
    return f"{float(f'{counts:.3g}'):,.12g}"
