"""A two-state hidden Markov model of traces that switch between off and on.

Each trace has its own two levels and Gaussian noise, which may be larger when it is on. All traces
share the probabilities of switching. The fit is by expectation-maximization.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base import BoolArray, FloatArray, IntArray, Progress
from ..stats import MAD_TO_SD, forward_backward, transition_weights

_N_ITERATIONS = 8
_FIRST_TRANSITIONS = np.array([[0.98, 0.02], [0.1, 0.9]])  # per frame, from off and from on
_PRIOR_FRAMES = 3.0  # the weight of the first guess of the off level and of the noise
_NO_FRAMES = 1e-3  # a weight that counts only where there are no data
_MIN_SEPARATION = 2.0  # between the levels, in SDs of the noise; closer ones would fit the noise
_MAX_LOG_RATIO = 30.0  # of one frame's two likelihoods, which keeps both above zero
_MIN_VARIANCE = 1e-6  # of the squared distance between the levels, for traces with no noise


@dataclass(frozen=True, eq=False)
class OnOff:
    """The fitted states and levels.

    Attributes
    ----------
    is_on : (n_rows,) bool
        Whether on is the likelier state.
    off, on, noise : (n_traces,) float
        The two levels, and the standard deviation about the lower.
    gain : (n_traces,) float
        The log-likelihood, less that of a constant level with Gaussian noise.
    """

    is_on: BoolArray
    off: FloatArray
    on: FloatArray
    noise: FloatArray
    gain: FloatArray


def fit_on_off(
    values: FloatArray,
    owner: IntArray,
    levels: tuple[FloatArray, FloatArray],
    progress: Progress,
    known_on: BoolArray | None = None,
) -> OnOff:
    """Find the frames in which each trace is on.

    Parameters
    ----------
    values : (n_rows,) float
        Sorted by trace and frame. NaN where nothing was measured.
    owner : (n_rows,) int
        Each row's trace, counted from 0 with none left out.
    levels : two (n_traces,) float
        First guesses of the off and the on level.
    progress : Progress
    known_on : (n_rows,) bool, optional
        Rows that are certainly on.
    """
    first, measured = np.diff(owner, prepend=-1) != 0, np.isfinite(values)
    jumps = pd.Series(np.where(first, np.nan, abs(np.diff(values, prepend=0))))
    least = _MIN_VARIANCE * (levels[1] - levels[0]) ** 2 + np.finfo(np.float32).tiny
    guess = np.fmax((MAD_TO_SD * jumps.groupby(owner).median().to_numpy()) ** 2 / 2, least)
    values, transitions = np.nan_to_num(values), _FIRST_TRANSITIONS

    starts = np.flatnonzero(first)
    lengths = np.diff(starts, append=len(values))

    def mean(
        of: FloatArray, weights: FloatArray, prior: FloatArray, frames: float = _NO_FRAMES
    ) -> FloatArray:
        total = np.add.reduceat(of * weights, starts) + frames * prior
        return total / (np.add.reduceat(weights, starts) + frames)

    def squared_errors(level: FloatArray) -> FloatArray:
        return (values - level.repeat(lengths)) ** 2

    (off, on), off_variance, on_variance = levels, guess, guess
    for done in range(_N_ITERATIONS):
        progress.update("Finding when traces are on", done, _N_ITERATIONS)
        on = np.maximum(on, off + _MIN_SEPARATION * np.sqrt(off_variance))
        log_off, log_on = (
            (squared_errors(level) / variance.repeat(lengths) + np.log(variance).repeat(lengths))
            * (measured / -2)
            for level, variance in ((off, off_variance), (on, on_variance))
        )
        log_ratio = np.where(values < off.repeat(lengths), -abs(log_on - log_off), log_on - log_off)
        if known_on is not None:
            log_ratio[known_on] = np.inf
        log_ratio = log_ratio.clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)
        emissions = np.exp(np.minimum([-log_ratio, log_ratio], 0)).T
        start = np.array([transitions[1, 0], transitions[0, 1]])
        posterior = forward_backward(
            transition_weights(start / start.sum(), transitions, emissions, first)
        )
        p_off, p_on = posterior.states.T
        counts = np.tensordot(~first, posterior.pairs, 1) + _FIRST_TRANSITIONS
        transitions = counts / counts.sum(axis=1, keepdims=True)
        in_off, in_on = p_off * measured, p_on * measured
        off, on = mean(values, in_off, levels[0], _PRIOR_FRAMES), mean(values, in_on, on)
        off_variance = mean(squared_errors(off), in_off, guess, _PRIOR_FRAMES)
        on_variance = mean(squared_errors(on), in_on, off_variance, _PRIOR_FRAMES)
        on_variance = np.maximum(on_variance, off_variance)

    everywhere = measured.astype(float)
    spread = mean(squared_errors(mean(values, everywhere, off)), everywhere, guess)
    constant = -np.bincount(owner, measured) * (1 + np.log(spread)) / 2
    fitted = np.bincount(owner, posterior.log_likelihoods + np.maximum(log_off, log_on))
    return OnOff(p_on > p_off, off, on, np.sqrt(off_variance), fitted - constant)
