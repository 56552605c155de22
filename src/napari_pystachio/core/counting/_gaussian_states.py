"""The weighted Gaussians of `_bleaching_likelihood`: their Kalman update, and their merging.

A state is a row of a matrix. It describes the mean brightness m of the emitting fluorophores, in
counts, and the flicker w, which has unit variance.
"""

import math

import numpy as np

from ..base import FloatArray, IntArray
from ..native import inner_kernel

# The columns of a state.
WEIGHT, MEAN, VARIANCE, _FLICKER_MEAN, _FLICKER_VARIANCE, _COVARIANCE, BEST_WEIGHT = range(7)
MAX_CHI_SQUARED = 100.0  # squared standard deviations, beyond which a density is taken as 0

_Gaussian = tuple[float, float, float, float, float]  # mean m, var m, mean w, var w, cov(m, w)
_Observation = tuple[float, float, float]  # intensity, noise variance, flicker SD


@inner_kernel
def kalman_update(
    state: _Gaussian, gain: float, change: float, change_gain: float, observation: _Observation
) -> tuple[float, _Gaussian]:
    """Return the observation's density, and the state after a Kalman update.

    The observation is ``gain m + change_gain e + flicker w + noise``, where e is the change in
    mean brightness that a step causes, with variance `change`. The new state describes m + e.
    """
    m, var_m, w, var_w, cov_mw = state
    y, noise, flicker = observation
    if noise == np.inf:
        return 1.0, (m, var_m + change, w, var_w, cov_mw)
    cov_my, cov_wy = gain * var_m + flicker * cov_mw, gain * cov_mw + flicker * var_w
    total = gain * cov_my + flicker * cov_wy + change_gain**2 * change + noise
    residual = y - gain * m - flicker * w
    if residual * residual > MAX_CHI_SQUARED * total:
        return 0.0, state
    cov_my += change_gain * change
    precision = 1 / total
    kalman_m, kalman_w = cov_my * precision, cov_wy * precision
    return math.exp(-0.5 * residual * residual * precision) * math.sqrt(
        precision / (2 * math.pi)
    ), (
        m + kalman_m * residual,
        max(var_m + change - kalman_m * cov_my, 0.0),
        w + kalman_w * residual,
        var_w - kalman_w * cov_wy,
        cov_mw - kalman_m * cov_wy,
    )


@inner_kernel
def flat_prior_state(n: int, observation: _Observation) -> _Gaussian:
    """The posterior of (m, w) from one observation of n fluorophores, with a flat prior on m."""
    y, noise, flicker = observation
    gain = max(n, 1)
    return y / gain, (noise + flicker**2) / gain**2, 0.0, 1.0, -flicker / gain


@inner_kernel
def read_state(states: FloatArray, row: int) -> _Gaussian:
    m, var_m, w = states[row, MEAN], states[row, VARIANCE], states[row, _FLICKER_MEAN]
    return m, var_m, w, states[row, _FLICKER_VARIANCE], states[row, _COVARIANCE]


@inner_kernel
def merge_state(
    now: FloatArray, path: IntArray, row: int, source: int, weight: float, state: _Gaussian
) -> None:
    """Add a transition from `source` to ``now[row]``, with its weight and its Gaussian."""
    match_moments(now, row, weight, state)
    keep_best_source(now, path, row, source, weight)


@inner_kernel
def keep_best_source(now: FloatArray, path: IntArray, row: int, source: int, weight: float) -> None:
    if weight > now[row, BEST_WEIGHT]:
        now[row, BEST_WEIGHT], path[row] = weight, source


@inner_kernel
def match_moments(now: FloatArray, row: int, weight: float, state: _Gaussian) -> None:
    """Merge a weighted Gaussian into ``now[row]``."""
    if weight > 0:
        m, var_m, w, var_w, cov_mw = read_state(now, row)
        now[row, WEIGHT] += weight
        share, off_m, off_w = weight / now[row, WEIGHT], state[0] - m, state[2] - w
        rest = 1 - share
        now[row, MEAN], now[row, _FLICKER_MEAN] = rest * m + share * state[0], w + share * off_w
        now[row, VARIANCE] = rest * var_m + share * (state[1] + rest * off_m * off_m)
        now[row, _FLICKER_VARIANCE] = rest * var_w + share * (state[3] + rest * off_w * off_w)
        now[row, _COVARIANCE] = rest * cov_mw + share * (state[4] + rest * off_m * off_w)
