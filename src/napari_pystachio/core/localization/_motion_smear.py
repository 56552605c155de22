"""A test of whether close pairs of spots are single molecules smeared by motion blur.

One frame cannot tell. But smears are far more common than chance encounters, have less flux than
two molecules, vary in length and direction, and sometimes become one spot in the next frame.
"""

import numpy as np
import scipy

from ..base import MAX_FRAME_SIDE, FloatArray, IntArray
from ..imaging import FLUX, X, Y
from ._spot_model import SpotModel

MAX_SINGLE_FLUX_RATIO = 1.5  # times a molecule's usual light: halfway to that of two

_PAIR_SIGMAS = (4.5, 2.5)  # PSF widths: the smear lengths tried, for fast and slow molecules
# Close pairs must outnumber what the ring around them predicts by this factor, and by this many
# standard deviations. Molecules that move 2 px in a frame give a factor of about 2.
_MIN_EXCESS_RATIO, _MIN_EXCESS_Z = 1.5, 3
_MIN_PAIRS = 5  # pairs; fewer may be chance
_MIN_LOG_LENGTH_SD = 0.1  # of the logarithms of their lengths; a smear's varies by a quarter
_MAX_ALIGNMENT = 0.5  # the mean of cos 2θ between a pair and the next frame's: 0 for smears
_MIN_MERGED_FLUX = 0.8  # of a pair's flux, for one spot to count as the same molecule
_MIN_SHIFT = 1 / 3  # of a pair's length: a smear's next step is about as long as the smear
_MAX_LENGTH_RATIO = 1.5  # times the upper quartile: exceeds about 95 % of Brownian smears


def concatenate_frames(frames: list[FloatArray]) -> FloatArray:
    """Join the spots of several frames, shifted in x so that no pair spans two frames."""
    spots = np.concatenate(frames)
    spots[:, X] += 2 * MAX_FRAME_SIDE * np.repeat(np.arange(len(frames)), list(map(len, frames)))
    return spots


def excess_pair_radius(spots: FloatArray, spot_model: SpotModel) -> float | None:
    """Return the radius in px within which pairs exceed chance, or None if they do not.

    The chance level is the density of pairs in the surrounding annulus.
    """
    sigma, inner = spot_model.psf.width, max(_PAIR_SIGMAS)
    ends = spots[:, [X, Y]][_close_pairs(spots, 2 * inner * sigma)]
    lengths = np.hypot(*(ends[:, 0] - ends[:, 1]).T)

    def count(sigmas: float) -> int:
        return int(np.count_nonzero(lengths <= sigmas * sigma))

    per_area = (count(2 * inner) - count(inner)) / (3 * inner**2)
    for close in _PAIR_SIGMAS:
        chance = per_area * close**2
        if count(close) >= max(
            _MIN_EXCESS_RATIO * chance, chance + _MIN_EXCESS_Z * chance ** (1 / 2), _MIN_PAIRS
        ):
            return close * sigma
    return None


def with_smear_priors(
    spot_model: SpotModel, current: FloatArray, adjacent: FloatArray, radius: float
) -> SpotModel:
    """Set the priors on smear length and flux, if the close pairs behave as smears.

    Parameters
    ----------
    spot_model : SpotModel
    current, adjacent : (n_spots, N_FIELDS) float
        From `concatenate_frames`, for some frames and for a neighbour of each.
    radius : float
        The greatest length of a pair, in px.
    """
    statistics = np.concatenate(
        [_pair_statistics(current, adjacent, radius), _pair_statistics(adjacent, current, radius)]
    )
    length, flux, single, aligned, moved = statistics.T
    smears, aligned = single > 0, aligned[np.isfinite(aligned)]
    if smears.sum() < _MIN_PAIRS or np.log(length).std() < _MIN_LOG_LENGTH_SD:
        return spot_model
    lone = np.delete(current[:, FLUX], _close_pairs(current, radius))
    if len(lone) and np.median(flux) > MAX_SINGLE_FLUX_RATIO * np.quantile(lone, 3 / 4):
        return spot_model
    # A smear seldom stays a pair, so a few true neighbours can be most of the pairs that do.
    persist = len(aligned) >= 2 * _MIN_PAIRS and aligned.mean() > _MAX_ALIGNMENT
    if persist and aligned.sum() > moved.sum():
        return spot_model
    return spot_model.with_priors(
        smear_length=_MAX_LENGTH_RATIO * float(np.quantile(length, 3 / 4)),
        smear_flux=MAX_SINGLE_FLUX_RATIO * float(np.quantile(flux[smears], 3 / 4)),
    )


def _close_pairs(spots: FloatArray, radius: float) -> IntArray:
    tree = scipy.spatial.KDTree(spots[:, [X, Y]], balanced_tree=False)
    return tree.query_pairs(radius, output_type="ndarray")


def _pair_statistics(current: FloatArray, adjacent: FloatArray, radius: float) -> FloatArray:
    """Describe each close pair by its length, its flux, and its state in the adjacent frame.

    The last three of the five columns are whether it is one spot there; if it is still a pair,
    cos 2θ for the angle θ between the two axes; and whether it is one spot that has moved on, as
    two still molecules that are no longer resolved would not.
    """
    pairs = current[_close_pairs(current, radius)]
    if not len(pairs) or not len(adjacent):
        return np.empty((0, 5))
    positions, fluxes = pairs[:, :, [X, Y]], pairs[:, :, FLUX]
    tree = scipy.spatial.KDTree(adjacent[:, [X, Y]])
    _, nearest = tree.query(positions.mean(axis=1), 2, distance_upper_bound=2 * radius)
    later = np.vstack([adjacent, np.full(adjacent.shape[1], np.nan)])[nearest]
    axis, next_axis = (
        np.diff(ends, axis=1)[:, 0] @ [1, 1j] for ends in (positions, later[:, :, [X, Y]])
    )
    total = fluxes.sum(axis=1)
    flux_ratio = later[:, 0, FLUX] / total
    min_ratio = np.maximum(_MIN_MERGED_FLUX, (1 + fluxes.max(axis=1) / total) / 2)
    paired = abs(next_axis) < radius
    single = (flux_ratio > min_ratio) & (flux_ratio < 1 / _MIN_MERGED_FLUX) & ~paired
    aligned = np.where(paired, np.cos(2 * (np.angle(axis) - np.angle(next_axis))), np.nan)
    centre = (positions * fluxes[..., None]).sum(axis=1) / total[:, None]
    shift = abs((later[:, 0][:, [X, Y]] - centre) @ [1, 1j])
    moved = single & (shift > _MIN_SHIFT * abs(axis))
    return np.column_stack([abs(axis), total, single, aligned, moved])
