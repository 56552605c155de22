"""Decide which trajectories rest and which move, and which are fragments of the same focus.

Blinking breaks one focus into several trajectories. Those of a resting focus are assigned to it by
position, and the others are rejoined end to start. Here `Traces.frame` holds valid frame indices.
"""

import numpy as np
import scipy

from ...base import BoolArray, FloatArray, IntArray, concatenated_ranges
from ._drift import MIN_MOVING_RATE, mixture_responsibilities, squared_norm
from ._traces import TAIL_FRAMES, Traces, trace_blocks

# Candidates for the variance that a trajectory gains along one axis in a frame, px².
_RATES = np.append(0, MIN_MOVING_RATE * 3.0 ** np.arange(-2.5, 7))
_LAG_FRAMES = 8  # long enough for slow motion to outgrow the localization error
_MAX_INDEPENDENT_STEPS = 5  # in one trajectory, as none is quite a random walk
_MIN_POSITION_SD = 0.05  # px: what errors of the PSF model add to a localization
_TAIL_SHAPE = 4  # of the Lomax distribution of squared steps, whose tail tolerates a wrong link

_MAX_FOCUS_DISTANCE = 2.0  # focus widths: a blend of two close foci lies within this of both
_FIRST_SPOTS = 16  # of a trajectory vote for its focus, and after them one in `_LAG_FRAMES`
_MIN_FRACTION_AT_FOCUS = 0.6  # of a trajectory's spots, for it to be a fragment of a focus

_FASTEST_FRACTION = 0.1  # of the trajectories, which may leave the search radius during a blink
_REJOIN_RADIUS = 3.0  # standard deviations along an axis
_MIN_REJOIN_ODDS = 10.0  # against a new molecule and all rival links together


def classify_motion(tracks: Traces, errors: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Classify trajectories by a mixture of random walks with different rates.

    Parameters
    ----------
    tracks : Traces
    errors : (n_samples,) float
        Localization errors, px. NaNs are replaced by an estimate from the steps.

    Returns
    -------
    rates : (n_tracks,) float
        The most probable variance gained along one axis in a frame, px².
    moving : (n_tracks,) bool
        Whether the rate is more likely than not above `MIN_MOVING_RATE`.
    """
    if not len(tracks):
        return np.zeros(0), np.zeros(0, bool)
    default_variance = 0.0 if np.isfinite(errors).all() else _localization_variance(tracks)
    parts = []
    for _, rows in trace_blocks(tracks.offsets):
        variance = np.where(np.isfinite(errors[rows]), errors[rows] ** 2, default_variance)
        parts.append(_log_likelihoods(tracks.take(rows), np.maximum(variance, _MIN_POSITION_SD**2)))
    posterior = mixture_responsibilities(np.concatenate(parts))
    moving = posterior[:, _RATES > MIN_MOVING_RATE].sum(axis=1) > 1 / 2
    return _RATES[posterior.argmax(axis=1)], moving


def _log_likelihoods(tracks: Traces, variance: FloatArray) -> FloatArray:
    """(n_tracks, n_rates) log-likelihoods of the displacements, given each position's variance."""
    lengths = tracks.lengths
    lags = np.clip((lengths + 1) // 2, 1, _LAG_FRAMES)
    second = np.arange(len(tracks)) + tracks.repeat(lags)
    first = np.flatnonzero(second < tracks.repeat(tracks.offsets[1:]))
    series_index, second = tracks.series_index[first].astype(np.intp), second[first]
    squares = (tracks.x[second] - tracks.x[first]) ** 2 + (tracks.y[second] - tracks.y[first]) ** 2
    elapsed, noise = tracks.frame[second] - tracks.frame[first], variance[first] + variance[second]
    likelihood = np.empty((len(lengths), len(_RATES)))
    for column, rate in enumerate(_RATES):
        mean = 2 * (rate * elapsed + noise)
        each = -np.log(mean) - (_TAIL_SHAPE + 1) * np.log(1 + squares / (_TAIL_SHAPE * mean))
        likelihood[:, column] = np.bincount(series_index, each, len(lengths))
    weight = np.minimum(lengths / lags - 1, _MAX_INDEPENDENT_STEPS).clip(1) / np.maximum(
        lengths - lags, 1
    )
    return np.asarray(likelihood * weight[:, None])


def _localization_variance(tracks: Traces) -> float:
    """A lower bound (px²) from the covariance of successive steps, which noise makes negative."""
    sums = np.zeros(3)
    for _, rows in trace_blocks(tracks.offsets):
        steps, ids = np.diff([tracks.x[rows], tracks.y[rows]]), tracks.trajectory[rows]
        products = (steps[:, 1:] * steps[:, :-1])[:, ids[2:] == ids[:-2]]
        sums += products.size, products.sum(), np.square(products).sum()
    count = max(sums[0], 1)
    mean, square = sums[1:] / count
    return float(-mean - 2 * np.sqrt(max(square - mean**2, 0) / count))


def assign_to_foci(tracks: Traces, paths: FloatArray, widths: FloatArray) -> IntArray:
    """Find the resting focus of which each trajectory is a fragment.

    A trajectory that hops between close foci goes to the one at which it starts.

    Parameters
    ----------
    tracks : Traces
    paths : (n_valid_frames, n_foci, 2) float
        The foci's positions, px.
    widths : (n_foci,) float
        Their standard deviations, px.

    Returns
    -------
    (n_tracks,) int
        The index of the focus, or -1.
    """
    count = tracks.n_series
    if not (count and len(widths)):
        return np.full(count, -1)
    lengths = tracks.lengths
    used = np.minimum(lengths, _FIRST_SPOTS) + np.maximum(lengths - _FIRST_SPOTS, 0) // _LAG_FRAMES
    series_index = np.repeat(np.arange(count), used)
    rank = concatenated_ranges(0, used)
    weight = np.where(rank < _FIRST_SPOTS, 1, _LAG_FRAMES)
    rows = (
        tracks.offsets[series_index]
        + rank
        + (_LAG_FRAMES - 1) * np.maximum(rank + 1 - _FIRST_SPOTS, 0)
    )
    frame, xy = tracks.frame[rows], np.column_stack([tracks.x[rows], tracks.y[rows]])

    # Periods of `_LAG_FRAMES` lie far apart along a third axis, so that one tree serves them all.
    periods, period = np.unique(frame // _LAG_FRAMES, return_inverse=True)
    places = paths[np.minimum(periods * _LAG_FRAMES + _LAG_FRAMES // 2, len(paths) - 1)]
    spacing = 2.0 * (np.abs(xy).max() + np.abs(places).max()) + 1
    depth = spacing * np.repeat(np.arange(len(periods)), len(widths))
    tree = scipy.spatial.KDTree(
        np.column_stack([places.reshape(-1, 2), depth]), balanced_tree=False
    )
    nearest = tree.query(np.column_stack([xy, spacing * period]))[1] % len(widths)
    near = weight * (
        squared_norm(xy - paths[frame, nearest]) < (_MAX_FOCUS_DISTANCE * widths[nearest]) ** 2
    )
    age = frame - tracks.frame[tracks.offsets[series_index]]
    pairs, pair = np.unique(series_index * len(widths) + nearest, return_inverse=True)
    voter, focus = np.divmod(pairs, len(widths))
    ranked = np.lexsort((-np.bincount(pair, near / (1 + age)), voter))
    elected = focus[ranked[np.searchsorted(voter, np.arange(count))]]
    at_focus = np.bincount(series_index, near) >= _MIN_FRACTION_AT_FOCUS * np.bincount(
        series_index, weight
    )
    return np.where(at_focus, elected, -1)


def rejoin_blinks(tracks: Traces, rates: FloatArray, error: float, area: float) -> IntArray:
    """Join trajectories across gaps of up to `TAIL_FRAMES`, where the link is unambiguous.

    A link's diffusion density must far exceed that of new molecules plus all rival links. Unlike
    the gap closing in `tracking`, this solves no assignment: a contested link is left open, since a
    wrong one would mix two bleaching traces.

    Parameters
    ----------
    tracks : Traces
    rates : (n_tracks,) float
        From `classify_motion`, px² a frame.
    error : float
        The localization error at the ends, px.
    area : float
        In which new molecules may appear, px².

    Returns
    -------
    (n_tracks,) int
        The index of the first trajectory in each one's chain, which may be itself.
    """
    first, last = tracks.offsets[:-1], tracks.offsets[1:] - 1
    heads = np.arange(len(first))
    if len(first) < 2:
        return heads
    xy = np.column_stack([tracks.x, tracks.y])
    # A resting trajectory's rate may be 0, and a blink starts with a dim, poorly placed spot.
    radius = _REJOIN_RADIUS * np.sqrt(
        np.quantile(rates, 1 - _FASTEST_FRACTION) * TAIL_FRAMES + 2 * error**2
    )
    ends, starts = (
        scipy.spatial.KDTree(
            np.column_stack([xy[rows] / radius, (tracks.frame[rows] + ahead) / (TAIL_FRAMES / 2)])
        )
        for rows, ahead in ((last, (TAIL_FRAMES + 1) / 2), (first, 0))
    )
    pairs = ends.sparse_distance_matrix(starts, 1, p=np.inf, output_type="ndarray")
    old, new = pairs["i"], pairs["j"]
    gap = tracks.frame[first[new]] - tracks.frame[last[old]]
    variance = (rates[old] + rates[new]) / 2 * gap + 2 * error**2
    squares = np.sum((xy[first[new]] - xy[last[old]]) ** 2, axis=1)
    density = np.exp(-squares / (2 * variance)) / (2 * np.pi * variance * TAIL_FRAMES)
    rivals = np.bincount(old, density)[old] + np.bincount(new, density)[new] - 2 * density
    accepted, late = np.zeros(len(old), bool), np.count_nonzero(tracks.frame[first])
    for _ in range(3):  # those that are rejoined were not new
        births = (late - accepted.sum() + 1) / (area * (tracks.frame.max() + 1))
        accepted = density > _MIN_REJOIN_ODDS * (births + rivals)
    heads[new[accepted]] = old[accepted]
    while (heads[heads] != heads).any():
        heads = heads[heads]
    return heads
