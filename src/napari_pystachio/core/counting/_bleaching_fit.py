"""Fit the photobleaching model to a set of traces, by empirical Bayes.

`fit_bleaching_model` bins the traces, chooses the photophysics by marginal likelihood, fits the
population and the beam to the traces' likelihoods, and decodes the number of emitting fluorophores
in each frame.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base import FloatArray, IntArray, Progress
from ._beam_profile import BeamProfile, fit_beam
from ._bleaching_likelihood import follow_paths
from ._photophysics import Evaluation, Photophysics, fit_photophysics
from ._plateaus import Plateaus
from ._population import CountLikelihoods, FluorophorePopulation, e_step, fit_population, run_em
from ._trace_binning import BinnedTraces, FrameBins, bin_traces, fluctuates
from ._trace_noise import TraceNoise
from ._trace_series import TraceSeries

_MAX_LOSS_PER_FOCUS = 2.0  # log-likelihood that crossings and other artefacts may explain
_MIN_STEP_FRACTION = 0.25  # of a monomer's intensity; smaller fitted steps are false


@dataclass(frozen=True, eq=False)
class BleachingFit:
    """The photobleaching model, fitted to a set of traces.

    Attributes
    ----------
    series : TraceSeries
        The traces that were fitted, thinned if the input had been smoothed.
    stride : int
        The number of input frames for each frame of `series`.
    rows : (n_input_rows,) int or slice
        The row of `series` that stands for each input row.
    binned, frame_bins, evaluation, population, beam
        The results of the stages of the fit.
    n_emitting : (n_rows,) int16
        The decoded number of emitting fluorophores in each frame; -1 in skipped frames.
    fluctuates : bool
        The intensity wanders up and down, so small steps are no sign of fluorophores.
    has_false_steps : bool
        The likelihoods rest on false steps, so only the intensities may be used.
    """

    series: TraceSeries
    stride: int
    rows: IntArray | slice
    binned: BinnedTraces
    frame_bins: FrameBins
    evaluation: Evaluation
    population: FluorophorePopulation
    beam: BeamProfile
    n_emitting: IntArray
    fluctuates: bool
    has_false_steps: bool = False

    @property
    def photophysics(self) -> Photophysics:
        """The fitted behaviour of the dye."""
        return self.evaluation.photophysics

    @property
    def likelihoods(self) -> CountLikelihoods:
        """Those of the traces that begin lit."""
        return self.evaluation.likelihoods

    @cached_property
    def trace_ids(self) -> IntArray:
        """(n_foci,) the trace's id for each focus of `likelihoods`."""
        return self.series.trace_ids[self.likelihoods.traces]


def fit_bleaching_model(
    series: TraceSeries,
    noise: TraceNoise,
    plateaus: Plateaus,
    progress: Progress,
    *,
    illumination: FloatArray | None = None,
    basis: list[FloatArray] | None = None,
    i_single: float | None = None,
    threads: int = 1,
) -> BleachingFit | None:
    """Fit the photobleaching model to all traces together.

    Parameters
    ----------
    series, noise, plateaus
        The traces, their noise model and their plateaus.
    illumination : (n_ids,) float, optional
        The known relative illumination, indexed by trace id. By default it is uniform.
    basis : list of (n_ids, n_functions) float, optional
        The basis functions of an unknown beam, from `beam_basis`, indexed by trace id.
    i_single : float, optional
        The brightness of one fluorophore in counts, which is then held fixed.
    threads : int
        The results do not depend on it.

    Returns
    -------
    BleachingFit or None
        None if no trace begins lit.
    """
    stride = noise.smoothing_window
    rows: IntArray | slice = slice(None)
    if stride > 1:
        # Frames of a running mean that do not overlap are plain, longer exposures.
        (series, rows), noise = series.thinned(stride), noise.scaled(1 / stride, 1)
        plateaus = series.plateaus(noise, progress, threads=threads)
    binned, frame_bins = bin_traces(series, noise, plateaus, i_single)
    evaluation = fit_photophysics(binned, progress, threads)
    if not len(likelihoods := evaluation.likelihoods):
        return None
    trace_ids = series.trace_ids[likelihoods.traces]
    known = np.ones(len(trace_ids)) if illumination is None else illumination[trace_ids]
    population = fit_population(likelihoods, known, threads)
    population, beam = fit_beam(
        likelihoods, population, [shape[trace_ids] for shape in basis or ()]
    )
    if i_single:
        population = replace(
            FluorophorePopulation.uninformative(i_single, known), outlier_brightness=0.0
        )

    path = _counts_per_frame(binned, frame_bins, evaluation, population)
    return BleachingFit(
        series,
        stride,
        rows,
        binned,
        frame_bins,
        evaluation,
        population,
        beam,
        path,
        fluctuates(plateaus, series.offsets),
    )


def refit_as_monomers(fit: BleachingFit) -> BleachingFit | None:
    """Refit with the median focus as one fluorophore. Returns None if the traces rule that out.

    Without steps, one intensity peak fits any count about equally well, and small artefacts would
    decide between them.
    """
    likelihoods, illumination = fit.likelihoods, fit.population.illumination
    best = e_step(likelihoods, fit.population).most_probable(likelihoods)
    median_intensity = float(
        np.median((likelihoods.count * likelihoods.brightness)[best] / illumination)
    )
    population, beam = fit_beam(
        likelihoods,
        run_em(likelihoods, FluorophorePopulation.uninformative(median_intensity, illumination)),
        [],
    )
    ruled_out = (
        fit.population.log_likelihood - population.log_likelihood
        > _MAX_LOSS_PER_FOCUS * len(likelihoods)
    )
    if ruled_out and not fit.fluctuates:
        return None
    path = _counts_per_frame(fit.binned, fit.frame_bins, fit.evaluation, population)
    has_false_steps = (
        fit.fluctuates or fit.population.i_single < _MIN_STEP_FRACTION * population.i_single
    )
    return replace(
        fit, population=population, beam=beam, n_emitting=path, has_false_steps=has_false_steps
    )


def _counts_per_frame(
    binned: BinnedTraces,
    frame_bins: FrameBins,
    evaluation: Evaluation,
    population: FluorophorePopulation,
) -> IntArray:
    """(n_rows,) the decoded number of emitting fluorophores; -1 in skipped frames."""
    likelihoods, initial_states = evaluation.likelihoods, np.zeros(len(binned), np.int64)
    best = e_step(likelihoods, population).most_probable(likelihoods)
    initial_states[likelihoods.traces] = likelihoods.state[best]
    counts = np.full(len(binned.intensity) + 1, -1, np.int16)
    follow_paths(evaluation.paths, evaluation.n_paths, binned.offsets, initial_states, counts)
    return np.repeat(counts[frame_bins.bin_index], np.diff(frame_bins.offsets))
