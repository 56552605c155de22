"""Separate the sample's drift from the slow motion of each resting focus.

The positions of the foci that `_guides` follows are modelled as

    observed[t, focus] = drift[t] + path[t, focus] + localization error

The drift is a constant velocity plus a random walk. A path is constant, a random walk, or a single
hop. Likelihoods come from a Kalman filter, and paths from the Rauch-Tung-Striebel smoother.

`tracking` estimates drift from linked steps instead. That is optional, and needs foci that are
bright enough to be detected in single frames.
"""

import numpy as np

from ...base import FloatArray

# A rate is the variance that a random walk gains along one axis in a frame (2 D Δt), in px².
MIN_MOVING_RATE = 0.06  # a mean of four frames then reads 1 % low

_WALK_RATES = np.append(0, np.geomspace(MIN_MOVING_RATE / 81, MIN_MOVING_RATE, 5))  # for a focus
_DRIFT_RATES = np.append(0, np.geomspace(1e-6, 1, 13))  # candidates for the whole sample
_PRIOR_VARIANCE = 1e4  # px², of a position before it is observed
_POSITION_SD_FLOOR = 0.05  # px: what errors of the PSF model add to a localization
_HOP_LENGTH = 1.0  # px: typical of the apparent hop between close foci
_MAX_CHI_SQUARED = 16.0  # of two axes: caps the influence of one outlying position
_EM_ITERATIONS = 50  # for the weights of a mixture
_ALTERNATIONS = 20  # of least squares for the positions and for the drift
_POSITIONS_AT_ONCE = 1 << 16  # bounds the memory


def squared_norm(vectors: FloatArray) -> FloatArray:
    """The squared lengths of (..., 2) vectors."""
    return np.asarray(vectors[..., 0] ** 2 + vectors[..., 1] ** 2)


def random_walk_log_likelihoods(
    observed: FloatArray, variance: FloatArray, times: FloatArray, rates: FloatArray
) -> FloatArray:
    """Kalman-filter log-likelihoods of random walks that are observed with noise.

    Parameters
    ----------
    observed : (n_times, n_walks, 2) float
        Positions, px.
    variance : (n_times, n_walks) float
        Their variance along one axis, px². Infinity marks a gap.
    times : (n_times,) float
        In frames.
    rates : (n_rates,) float
        The candidate rates, px² a frame.

    Returns
    -------
    (n_walks, n_rates) float
        Up to a constant.
    """
    shape, points = (len(rates), observed.shape[1]), observed[..., 0] + 1j * observed[..., 1]
    position = np.full(shape, points[0], complex)
    state_variance = np.full(shape, _PRIOR_VARIANCE)
    total = np.zeros(shape)
    for now, error, elapsed in zip(points, variance, np.diff(times, prepend=times[0]), strict=True):
        state_variance += elapsed * rates[:, None]
        innovation, innovation_variance = now - position, state_variance + error
        cost = (
            np.log(innovation_variance)
            + np.minimum(np.abs(innovation) ** 2 / innovation_variance, _MAX_CHI_SQUARED) / 2
        )
        np.subtract(total, cost, out=total, where=error < np.inf)
        gain = state_variance / innovation_variance
        position += gain * innovation
        state_variance *= 1 - gain
    return total.T


def hop_log_likelihood(observed: FloatArray, variance: FloatArray) -> FloatArray:
    """(n_walks,) as `random_walk_log_likelihoods`, of resting at one position, then at another."""
    parts = min(-(-variance.size // _POSITIONS_AT_ONCE), variance.shape[1])
    split = (np.array_split(each, parts, axis=1) for each in (observed, variance))
    return np.concatenate(list(map(_hop, *split)))


@np.errstate(divide="ignore", invalid="ignore")
def _hop(observed: FloatArray, variance: FloatArray) -> FloatArray:
    weights, observed = 1 / variance, observed - observed[0]
    mass, moment = np.cumsum(weights, axis=0), np.cumsum(weights[..., None] * observed, axis=0)
    masses, moments = np.stack([mass, mass[-1] - mass]), np.stack([moment, moment[-1] - moment])
    gain = np.where(masses.min(axis=0) > 0, (squared_norm(moments) / masses).sum(axis=0), -1)
    best, walks = gain.argmax(axis=0), np.arange(observed.shape[1])
    early = (np.arange(len(observed))[:, None] <= best)[..., None]
    masses, moments = masses[:, best, walks], moments[:, best, walks]
    squares = squared_norm(observed - np.where(early, *(moments / masses[..., None])))
    each = np.where(
        weights > 0, np.log(weights) - np.minimum(squares * weights, _MAX_CHI_SQUARED) / 2, 0
    )
    # The Occam factor of two positions and the time of the hop.
    penalty = np.log(
        masses.prod(axis=0) * _PRIOR_VARIANCE * _HOP_LENGTH**2 * np.count_nonzero(weights, axis=0)
    )
    return np.where(gain.max(axis=0) < 0, -np.inf, each.sum(axis=0) - penalty)


def rts_smooth(
    observed: FloatArray, variance: FloatArray, times: FloatArray, rates: FloatArray
) -> FloatArray:
    """The posterior mean (n_times, n_walks, 2) paths, by the Rauch-Tung-Striebel smoother.

    The arguments are those of `random_walk_log_likelihoods`, but with one rate for each walk.
    """
    positions, state_variances = np.empty_like(observed), np.empty(variance.shape)
    position = observed[0].astype(float)
    state_variance = np.full(observed.shape[1], _PRIOR_VARIANCE)
    elapsed = np.diff(times, prepend=times[0])
    for now in range(len(times)):
        state_variance = state_variance + rates * elapsed[now]
        gain = state_variance / (state_variance + variance[now])
        position += gain[:, None] * (observed[now] - position)
        state_variance *= 1 - gain
        positions[now], state_variances[now] = position, state_variance
    for now in range(len(times) - 2, -1, -1):
        gain = state_variances[now] / (state_variances[now] + rates * elapsed[now + 1])
        positions[now] += gain[:, None] * (positions[now + 1] - positions[now])
    return positions


def mixture_responsibilities(log_likelihood: FloatArray) -> FloatArray:
    """Posterior class probabilities from (n_rows, n_classes) log-likelihoods, in the same shape.

    The mixture's weights are fitted to all rows by expectation-maximization, so an uninformative
    row is classed like the others.
    """
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    weights = np.ones(likelihood.shape[1])
    for _ in range(_EM_ITERATIONS):
        weights = weights * ((1 / (likelihood @ weights)) @ likelihood) + 1 / len(weights)
    posterior = likelihood * weights
    return np.asarray(posterior / posterior.sum(axis=1, keepdims=True))


def separate_drift(
    observed: FloatArray, variance: FloatArray, times: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Separate the motion that all foci share from the motion of each.

    Parameters
    ----------
    observed, variance, times
        As in `random_walk_log_likelihoods`, with infinite variance where a focus was dark.

    Returns
    -------
    drift : (n_times, 2) float
        In px, up to a constant.
    paths : (n_times, n_foci, 2) float
        The smoothed positions without the drift, px.
    """
    variance = variance + _POSITION_SD_FLOOR**2
    drift: FloatArray = np.zeros((len(times), 2))
    if not np.isfinite(variance).any():
        return drift, observed
    walk_variance = np.zeros(observed.shape[1])
    for _ in range(2):  # the second time, foci that move get less weight
        weights = 1 / (variance + walk_variance)
        of_focus, of_time = (np.einsum(f"tf,tfa->{kept}a", weights, observed) for kept in "ft")
        in_focus, in_time = weights.sum(axis=0)[:, None], weights.sum(axis=1)[:, None]
        for _ in range(_ALTERNATIONS):
            positions = _divide_or(of_focus - weights.T @ drift, in_focus, observed[0])
            drift = _divide_or(of_time - weights @ positions, in_time, drift)
        drift = _smooth_drift(drift, in_time[:, 0], times)
        own = observed - drift[:, None].astype(observed.dtype)
        excess_squares = squared_norm(own - positions.astype(observed.dtype)) / 2 - np.where(
            np.isfinite(variance), variance, 0
        )
        walk_variance = _divide_or(
            (excess_squares / variance).sum(axis=0), (1 / variance).sum(axis=0), walk_variance
        ).clip(0)
    # A close pair seems to hop when one of the two bleaches. Both are at rest. Without this model,
    # most foci of a crowded field would seem to wander.
    by_model = (
        random_walk_log_likelihoods(own, variance, times, _WALK_RATES),
        hop_log_likelihood(own, variance),
    )
    rates = np.append(_WALK_RATES, 0)[
        mixture_responsibilities(np.column_stack(by_model)).argmax(axis=1)
    ]
    return drift, rts_smooth(own, variance, times, rates)


def _smooth_drift(drift: FloatArray, weights: FloatArray, times: FloatArray) -> FloatArray:
    """Smooth (n_times, 2) drift as a constant velocity plus a random walk at its likeliest rate."""
    design = np.column_stack([np.ones(len(times)), times])
    root = np.sqrt(weights)[:, None]
    prior = [[0, 1 / np.sqrt(MIN_MOVING_RATE)]]  # fixes the velocity where foci last one frame
    terms = np.linalg.lstsq(np.vstack([design * root, prior]), np.vstack([drift * root, [0, 0]]))[0]
    line = design @ terms
    with np.errstate(divide="ignore"):
        residual, variance = (drift - line)[:, None], 1 / weights[:, None]
    rate = _DRIFT_RATES[
        random_walk_log_likelihoods(residual, variance, times, _DRIFT_RATES).argmax(axis=1)
    ]
    drift = line + rts_smooth(residual, variance, times, rate)[:, 0]
    return np.asarray(drift[np.minimum(np.arange(len(times)), np.flatnonzero(weights)[-1])])


def _divide_or(total: FloatArray, weight: FloatArray, otherwise: FloatArray) -> FloatArray:
    return np.where(weight > 0, total / (weight + (weight == 0)), otherwise)
