"""Evaluate the likelihoods of binned traces, and choose the photophysics that maximizes them.

A "rough step" is the preliminary step size of `_trace_binning.rough_steps`.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..base import FloatArray, IntArray, Progress, map_brief_tasks, run_offsets
from ._bleaching_likelihood import LOG_BRIGHTNESS_RANGE, FilteredTraces, bleaching_likelihood
from ._gaussian_states import MEAN, VARIANCE, WEIGHT
from ._population import CountLikelihoods, log_marginal_likelihood, normal_pdf
from ._trace_binning import BinnedTraces
from .foci._traces import trace_blocks

DEFAULT_SPREAD = 0.15  # coefficient of variation of brightness, until it is measured

# The values tried for each field of `Photophysics`. Nested ones lead away from the default.
_FLICKER_GRID, _MEMORY_GRID = (0.04, 0.08, 0.12, 0.16), (16.0, 4.0)
_BLINK_RATE_GRID = (1e-5,), (3e-3,)
_SPREAD_GRID = (0.09, 0.04, 0.005), (0.2, 0.28, 0.38)

_MIN_COUPLING_GAIN = 3.0  # log-likelihood: 20 to 1, since it changes every large count

_JUMP_RATE = 1e-3  # per fluorophore and frame, of a change that is not a single step
_OUTLIER_DENSITY = 1e-3  # per frame and rough step, of an outlier such as a passing spot
_MAX_EVENT_PROBABILITY = 0.3  # of a blink or a jump in one bin
_MAX_SHIFT_PROBABILITY = 0.9  # per bin; at 1 the flicker could never stay constant
_MAX_BLINKERS = 6  # fluorophores; the blinks of more are part of the noise
_MAX_TRAINING_BINS = 6000  # used to fit the photophysics, which bounds the time
_MIN_TRAINING_TRACES = 6  # however long they are, so that no odd one decides
# Too little flicker lets faint false fluorophores stand in for the rest; too much only blurs.
_FLICKER_INFLATION = 1.5
_MIN_GAIN = 0.5  # log-likelihood that a move on the grid must gain
_MIN_RELATIVE_LIKELIHOOD = 1e-5  # of a trace's best state; less likely ones are dropped
_DARK_ERROR = 0.25  # of a frame's noise: how far from zero the level of a dark trace may be
_BINS_AT_ONCE = 30_000  # which bounds the memory
_BINS_PER_TASK = 500  # a millisecond or two of work, which repays handing it to a thread


@dataclass(frozen=True)
class Photophysics:
    """The behaviour of the dye, which all traces share.

    Attributes
    ----------
    flicker : float
        The standard deviation over time of one fluorophore's brightness, in rough steps.
    memory : float
        The flicker's correlation time, in frames.
    blink_rate : float
        The probability per frame that a fluorophore goes dark reversibly.
    spread : float
        The coefficient of variation of brightness among the fluorophores of one focus.
    coupling : float
        1 if a fluorophore bleaches at a rate proportional to its brightness, and 0 if all alike.
    """

    flicker: float = 0.0
    memory: float = 16.0
    blink_rate: float = 1e-3
    spread: float = DEFAULT_SPREAD
    coupling: float = 0.0

    @property
    def dimming(self) -> float:
        """The fall in the survivors' log brightness for each e-fold that bleaches."""
        return self.coupling * self.spread**2


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The bleaching likelihoods of binned traces under one `photophysics`.

    Attributes
    ----------
    likelihoods : CountLikelihoods
        Of the traces that begin lit, each scaled to a maximum of 1.
    log_scale : float
        The sum of the logarithms of the scales of all traces.
    paths, n_paths : int16
        As in `FilteredTraces`.
    """

    photophysics: Photophysics
    likelihoods: CountLikelihoods
    log_scale: float
    paths: IntArray
    n_paths: IntArray


def fit_photophysics(binned: BinnedTraces, progress: Progress, threads: int) -> Evaluation:
    """Maximize the marginal likelihood over a grid, one parameter at a time.

    A parameter keeps its default where the traces hold no information about it. Returns the
    evaluation of all traces at the maximum.
    """
    stride = -(-len(binned.intensity) // _MAX_TRAINING_BINS)
    stride = min(stride, max(len(binned) // _MIN_TRAINING_TRACES, 1))
    chosen = binned.select(np.arange(0, len(binned), stride))

    @cache
    def evaluated(photophysics: Photophysics) -> Evaluation:
        return evaluate_traces(chosen, photophysics, progress, threads)

    @cache
    def log_evidence(photophysics: Photophysics) -> float:
        found = evaluated(photophysics)
        return found.log_scale + log_marginal_likelihood(found.likelihoods, threads)

    def line_search(
        photophysics: Photophysics, parameter: str, values: tuple[float, ...]
    ) -> Photophysics:
        for value in values:
            other = replace(photophysics, **{parameter: value})
            if log_evidence(other) < log_evidence(photophysics) - _MIN_GAIN:
                break
            photophysics = (
                other
                if log_evidence(other) > log_evidence(photophysics) + _MIN_GAIN
                else photophysics
            )
        return photophysics

    # Flicker comes first and is then held, as blinks of faint fluorophores can mimic it.
    photophysics = max(
        [
            Photophysics(),
            *itertools.starmap(Photophysics, itertools.product(_FLICKER_GRID[::2], _MEMORY_GRID)),
        ],
        key=log_evidence,
    )
    if photophysics.flicker:
        photophysics = max(
            itertools.starmap(Photophysics, itertools.product(_FLICKER_GRID, _MEMORY_GRID)),
            key=log_evidence,
        )
        photophysics = replace(photophysics, flicker=photophysics.flicker * _FLICKER_INFLATION)
    for parameter, directions in ("blink_rate", _BLINK_RATE_GRID), ("spread", _SPREAD_GRID):
        photophysics = max(
            (line_search(photophysics, parameter, direction) for direction in directions),
            key=log_evidence,
        )
    coupled = replace(photophysics, coupling=1.0)
    if log_evidence(coupled) > log_evidence(photophysics) + _MIN_COUPLING_GAIN:
        photophysics = coupled
    if stride == 1:
        return evaluated(photophysics)
    return evaluate_traces(binned, photophysics, progress, threads)


def evaluate_traces(
    binned: BinnedTraces, photophysics: Photophysics, progress: Progress, threads: int = 1
) -> Evaluation:
    """Evaluate `bleaching_likelihood` for every trace, and keep the initial states that matter."""
    parts, recorded, log_scale = [], [], 0.0
    for some, _ in trace_blocks(binned.offsets, _BINS_AT_ONCE):
        progress.update("Counting steps", some.start, len(binned))
        traces = np.arange(some.start, some.stop)
        batch = binned if len(traces) == len(binned) else binned.select(traces)
        filtered = _filter_on_threads(batch, photophysics, threads)
        starts = np.cumsum(filtered.n_states) - filtered.n_states
        weight, brightness, variance = filtered.states[:, [WEIGHT, MEAN, VARIANCE]].T
        dark_variance = variance[starts] + _DARK_ERROR**2 * batch.variance[batch.offsets[:-1]]
        dark = LOG_BRIGHTNESS_RANGE * weight[starts] * normal_pdf(brightness[starts], dark_variance)
        weight[starts] = 0

        rows = np.flatnonzero((weight > 0) & (brightness > 0))
        trace = np.repeat(np.arange(len(batch)), filtered.n_states)[rows]
        brightness, variance = brightness[rows], variance[rows]
        likelihood, best = weight[rows] / np.sqrt(brightness**2 + variance), np.zeros(len(batch))
        np.maximum.at(best, trace, likelihood)
        likelihood, error = likelihood / best[trace], np.sqrt(variance) / brightness
        part = np.array([traces[trace], rows - starts[trace], likelihood, brightness, error])
        parts.append(part[:, (best > dark)[trace] & (likelihood > _MIN_RELATIVE_LIKELIHOOD)])
        recorded.append((filtered.paths, filtered.n_paths))
        scales = np.maximum(best, dark).clip(np.finfo(float).tiny)
        log_scale += filtered.log_scale.sum() + np.log(scales).sum()
    trace, row, likelihood, brightness, error = np.ascontiguousarray(np.concatenate(parts, axis=1))
    offsets, row = run_offsets(trace), row.astype(np.int64)
    lit = trace[offsets[:-1]].astype(np.int64)
    found = CountLikelihoods(lit, offsets, row, likelihood, brightness, error, photophysics.spread)
    paths, n_paths = map(np.concatenate, zip(*recorded, strict=True))
    return Evaluation(photophysics, found, log_scale, paths, n_paths)


def _filter_on_threads(
    binned: BinnedTraces, photophysics: Photophysics, threads: int
) -> FilteredTraces:
    columns, dyes = _bin_columns(binned, photophysics), (photophysics.spread, photophysics.dimming)

    def evaluate(block: tuple[slice, slice]) -> FilteredTraces:
        some, rows = block
        offsets = binned.offsets[some.start : some.stop + 1] - rows.start
        return bleaching_likelihood(columns[rows], offsets, binned.min_brightness[some], *dyes)

    parts = map_brief_tasks(evaluate, list(trace_blocks(binned.offsets, _BINS_PER_TASK)), threads)
    return FilteredTraces(*map(np.concatenate, zip(*parts, strict=True)))


def _bin_columns(binned: BinnedTraces, photophysics: Photophysics) -> FloatArray:
    """(n_bins, 10) the columns that `bleaching_likelihood` takes."""
    frames, n_fluorophores = binned.frames, np.maximum(binned.level, 1)
    shifts = -np.expm1(-frames * n_fluorophores / photophysics.memory)
    return np.column_stack(
        [
            *(binned.intensity, binned.variance, frames, binned.hazard),
            np.minimum(
                photophysics.blink_rate * frames * np.minimum(n_fluorophores, _MAX_BLINKERS),
                _MAX_EVENT_PROBABILITY,
            ),
            np.minimum(shifts, _MAX_SHIFT_PROBABILITY) * (photophysics.flicker > 0),
            photophysics.flicker * binned.step * np.sqrt(binned.level),
            np.maximum(1 + np.expm1(-frames / photophysics.memory) / shifts, 0),
            np.where(
                binned.precedes_skip,
                1,
                np.minimum(_JUMP_RATE * frames * n_fluorophores, _MAX_EVENT_PROBABILITY),
            ),
            (frames == 1) * _OUTLIER_DENSITY / binned.step,
        ]
    )
