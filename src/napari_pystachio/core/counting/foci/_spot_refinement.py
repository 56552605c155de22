"""Refine the positions and widths that still foci share in all mean images, by Gauss-Newton.

Here `fits` is the last result of `Photometer.fit`, with scores, for each spot in each mean, as
(n_means, n_spots, n_columns). It is 0 for a spot that has not been fitted.
"""

import math

import numpy as np
import scipy

from ...base import BoolArray, FloatArray, IntArray, map_brief_tasks
from ...stats import MAD_TO_SD
from ._field_psf import is_field
from ._least_squares import FLUX, INFORMATION, SCORES, VARIANCE
from ._mean_images import MeanImage, searched_runs
from ._neighbours import EXTRAPOLATED, LOCATED, MIN_SEPARATION, SpotsToFit
from ._photometer import WIDTH_LIMITS, Photometer

_MIN_LIT_Z_SCORE = 1.0  # in a mean: a fainter focus is dark there, and left out of others' fits

_MAX_ITERATIONS = 12  # Gauss-Newton; only close pairs need so many
_MIN_ITERATIONS = 3  # before a new spot is judged, as its neighbour has yet to move aside
_MAX_STEP = np.array([0.5, 0.5, 0.15])  # x and y in PSF widths, and log width
_STEP_TOLERANCE = 0.04  # of `_MAX_STEP`: a spot that moves less has converged
INTERACTION_RADIUS = 4.0  # PSF widths: nearer peaks may be two sides of one misfit
_FEW_SPOTS = 16  # are fitted in less time than it takes to hand them to a thread
_MERGE_DISTANCE = 1.25 * MIN_SEPARATION  # PSF widths: of nearer spots, the stronger is kept
_MIN_INFORMATION = 1e-12  # keeps the variances of a dark spot finite
MIN_THRESHOLD_FRACTION = 0.8  # to keep a spot: fitting moves its z-score a little from the peak's
_MAX_WIDTH_Z_SCORE = 3.0  # beyond which a focus keeps a width of its own
_SEARCH_WIDTH_RATIO = 1.1  # to the typical width, in a field: a wider spot would swallow a blend
MAX_WIDTH_RATIO = 1.5  # wider than typical by this is a halo or a cell; narrower, a hot pixel


def lit_fluxes(fits: FloatArray) -> FloatArray:
    """(n_means, n_spots) the fitted fluxes, or 0 where a focus is dark."""
    flux = fits[..., FLUX]
    return np.where(flux > _MIN_LIT_Z_SCORE * np.sqrt(fits[..., VARIANCE]), flux, 0)


def z_scores(runs: FloatArray, fits: FloatArray) -> FloatArray:
    """(n_runs, n_spots) each focus's significance in each of the `runs`."""
    flux, variance = runs @ fits[..., FLUX], runs**2 @ fits[..., VARIANCE]
    return np.asarray(flux / np.sqrt(np.where(variance > 0, variance, np.inf)))


def gauss_newton_steps(fits: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The (n_spots, 5) steps of the shape parameters, over all means, and their variances."""
    flux = lit_fluxes(fits).T[:, None]
    scores, information = (fits[..., columns].swapaxes(0, 1) for columns in (SCORES, INFORMATION))
    variance = 1 / np.maximum((flux**2 @ information)[:, 0], _MIN_INFORMATION)
    return (flux @ scores)[:, 0] * variance, variance


def refine_spots(
    means: list[MeanImage],
    photometer: Photometer,
    spots: FloatArray,
    fits: FloatArray,
    threshold: float,
    threads: int = 1,
    *,
    searching: bool = True,
) -> tuple[FloatArray, FloatArray]:
    """Fit positions and widths by Gauss-Newton, and drop insignificant and duplicate spots.

    While `searching`, the widths in a field stay near the typical one. Returns the new (n, 3) spots
    and their fits. A spot is significant if its z-score nears `threshold`.
    """
    sigma, runs, needs_fit = photometer.sigma, searched_runs(means), np.ones(len(spots), bool)
    max_step = _MAX_STEP * [sigma, sigma, 1]
    for step in range(_MAX_ITERATIONS):
        _refit_fluxes(means, photometer, spots, fits, needs_fit, threads)
        z_score = z_scores(runs, fits).max(axis=0)
        pairs = _close_pairs(spots[:, :2], INTERACTION_RADIUS * sigma)
        distance = np.hypot(*(spots[pairs[0], :2] - spots[pairs[1], :2]).T)
        kept = _are_strongest(pairs[:, distance <= _MERGE_DISTANCE * sigma], z_score)
        kept &= z_score > (MIN_THRESHOLD_FRACTION * threshold if step >= _MIN_ITERATIONS else 0)
        change, variance = gauss_newton_steps(fits)
        logs = np.log(spots[:, 2])
        widths = _shrink_log_widths(logs + change[:, 2].clip(-1, 1), variance[:, 2])
        if searching and is_field(photometer, len(spots)):
            typical, allowed = typical_log_width(widths), math.log(_SEARCH_WIDTH_RATIO)
            widths = widths.clip(typical - allowed, typical + allowed)
        widths = widths.clip(*np.log(WIDTH_LIMITS))
        move = np.column_stack([change[:, :2], widths - logs]).clip(-max_step, max_step)
        changed = ~kept | (np.abs(move) > _STEP_TOLERANCE * max_step).any(axis=1)
        if step == _MAX_ITERATIONS - 1 or (step >= _MIN_ITERATIONS and not changed.any()):
            break
        move[~changed] = 0
        spots = np.column_stack([spots[:, :2] + move[:, :2], np.exp(logs + move[:, 2])])
        needs_fit = changed.copy()
        needs_fit[pairs[::-1][changed[pairs]]] = True
        if not kept.all():
            spots, fits, needs_fit = spots[kept], fits[:, kept], needs_fit[kept]
    return spots[kept], fits[:, kept]


def _refit_fluxes(
    means: list[MeanImage],
    photometer: Photometer,
    spots: FloatArray,
    fits: FloatArray,
    wanted: BoolArray,
    threads: int,
) -> None:
    """Renew the `fits` of the `wanted` spots in each mean, with the others subtracted."""
    # Most iterations move only a few spots, and only those that reach their squares matter.
    near, reach = np.arange(len(spots)), photometer.aperture[1] + photometer.psf.side // 2 + 2
    if is_brief := np.count_nonzero(wanted) <= _FEW_SPOTS:
        distance = np.abs(spots[wanted, None, :2] - spots[:, :2])
        near = np.flatnonzero(((distance[..., 0] < reach) & (distance[..., 1] < reach)).any(axis=0))
    local, wanted = fits.take(near, axis=1), wanted[near]
    flux, is_new = lit_fluxes(local), local[..., VARIANCE] == 0
    placed = spots[near] + np.array([[[*mean.offset, 0]] for mean in means], float)
    roles = np.where(is_new | (flux > 0), LOCATED, EXTRAPOLATED).astype(np.int8, order="C")
    estimates = np.ascontiguousarray(np.where(is_new, np.nan, flux))
    slots, offsets = np.arange(len(near)), np.array([0, len(near)])
    local[:, wanted] = 0

    def refit(k: int) -> None:
        targets = SpotsToFit(np.ascontiguousarray(placed[k]), roles[k], wanted, slots, estimates[k])
        photometer.fit_images(means[k].image[None], offsets, targets, local[k], means[k].n_frames)

    map_brief_tasks(refit, range(len(means)), 1 if is_brief else threads)
    local[~np.isfinite(local)] = 0
    fits[:, near] = local


def _shrink_log_widths(values: FloatArray, variances: FloatArray) -> FloatArray:
    """Empirical Bayes: shrink toward the typical value, as far as noise explains the difference."""
    if not len(values):
        return values
    typical = typical_log_width(values)
    squares = (values - typical) ** 2
    prior_variance = np.maximum(
        excess_variance(squares, variances), squares - _MAX_WIDTH_Z_SCORE**2 * variances
    )
    return np.asarray(typical + (values - typical) * prior_variance / (prior_variance + variances))


def excess_variance(squares: FloatArray, variances: FloatArray) -> float:
    """A robust estimate of the variance beyond noise, from squared deviations."""
    return max(_median(MAD_TO_SD**2 * squares - variances), 0.0)


def typical_log_width(log_widths: FloatArray) -> float:
    """The median, with the PSF's own width counted twice in case the foci are few or spurious."""
    return _median(np.append(log_widths[np.abs(log_widths) < math.log(MAX_WIDTH_RATIO)], [0, 0]))


def _median(values: FloatArray) -> float:
    """As `np.median`, in a tenth of its time for a few hundred values."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def non_maximum_suppression(xy: FloatArray, score: FloatArray, radius: float) -> BoolArray:
    """Whether each of (n, 2) positions has none with a higher `score` within `radius` px."""
    return _are_strongest(_close_pairs(xy, radius), score)


def _close_pairs(xy: FloatArray, radius: float) -> IntArray:
    """(2, n_pairs) the indices of the (n, 2) positions that lie within `radius` px."""
    tree = scipy.spatial.KDTree(xy, balanced_tree=False)
    return np.asarray(tree.query_pairs(radius, output_type="ndarray").T)


def _are_strongest(pairs: IntArray, score: FloatArray) -> BoolArray:
    """Whether each spot has the higher `score` in all of its (2, n_pairs) `pairs`."""
    kept = np.ones(len(score), bool)
    kept[np.where(score[pairs[0]] < score[pairs[1]], *pairs)] = False
    return kept
