"""Find still foci in mean images, as in crowded-field photometry (DAOPHOT; Stetson 1987).

Peaks of a matched filter are fitted and subtracted, and the residual is searched again. A focus has
one position and width in all the mean images, and its own flux in each. The late means show the
last molecules to bleach in isolation, which fixes their positions in the crowded early ones.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
import scipy

from ...base import BoolArray, Float32Array, FloatArray, IntArray, Progress, map_brief_tasks
from ...stats import MAD_TO_SD
from ._field_psf import is_field, refit_psf
from ._least_squares import FLUX, INFORMATION, SCORES, VARIANCE
from ._neighbours import EXTRAPOLATED, LOCATED, MIN_SEPARATION, SAME_SPOT_DISTANCE, SpotsToFit
from ._peak_search import (
    BACKGROUND_BOX_SIDES,
    FilterResponse,
    PeakFinder,
    blur_known_foci,
    euler_threshold,
)
from ._photometer import WIDTH_LIMITS, Photometer

SEARCHED_FRAMES = 64  # a focus that needs more to show is too faint for its trace to be read

_MAX_WINDOW_SIDE = 512  # px: a larger image is searched in windows, which bounds the memory
_WINDOW_MARGIN = 12  # PSF widths: the support of the search's filters
_FALSE_FOCI_PER_MOVIE = 0.02  # sets the detection threshold
_MAX_ROUNDS = 10  # of search and fit; each adds one focus to a cluster
_MIN_GROWTH = (
    0.01  # of the foci in a round; fewer are mostly pairs that were split and merged again
)
_MIN_LIT_Z_SCORE = 1.0  # in a mean: a fainter focus is dark there, and left out of others' fits

_MAX_ITERATIONS = 12  # Gauss-Newton; only close pairs need so many
_MIN_ITERATIONS = 3  # before a new spot is judged, as its neighbour has yet to move aside
_MAX_STEP = np.array([0.5, 0.5, 0.15])  # x and y in PSF widths, and log width
_STEP_TOLERANCE = 0.04  # of `_MAX_STEP`: a spot that moves less has converged
_INTERACTION_RADIUS = 4.0  # PSF widths: nearer peaks may be two sides of one misfit
_MERGE_DISTANCE = 1.25 * MIN_SEPARATION  # PSF widths: of nearer spots, the stronger is kept
_MIN_STRETCH = 0.08  # for a split; as of two equal spots 1.1 PSF widths apart
_MIN_INFORMATION = 1e-12  # keeps the variances of a dark spot finite
_MIN_THRESHOLD_FRACTION = 0.8  # to keep a spot: fitting moves its z-score a little from the peak's
_MAX_WIDTH_Z_SCORE = 3.0  # beyond which a focus keeps a width of its own
_SEARCH_WIDTH_RATIO = 1.1  # to the typical width, in a field: a wider spot would swallow a blend
_MAX_WIDTH_RATIO = 1.5  # wider than typical by this is a halo or a cell; narrower, a hot pixel


@dataclass(frozen=True, eq=False)
class MeanImage:
    """The mean of consecutive frames, with the moving foci subtracted.

    Attributes
    ----------
    image : (y, x) float32
        Counts.
    n_frames : int
    removed : (n, 4) float
        The subtracted spots: x, y, relative width and flux.
    offset : (2,) float
        The drift in x and y since laser-on that remains in `image`, px.
    """

    image: Float32Array
    n_frames: int
    removed: FloatArray
    offset: FloatArray

    def drifted(self, spots: FloatArray) -> FloatArray:
        """Where (n, 3) spots, given at laser-on, lie in this image."""
        return np.asarray(spots + np.append(self.offset, 0))


def _find_residual_peaks(
    means: list[MeanImage],
    photometer: Photometer,
    threshold: float,
    spots: FloatArray,
    fluxes: FloatArray,
    threads: int,
) -> FloatArray:
    """(n_peaks, 3) x, y and height over threshold, of the peaks that `spots` leave unexplained.

    `fluxes` are those of the spots in each mean, (n_means, n_spots).
    """
    found, margin = [], math.ceil(_WINDOW_MARGIN * photometer.sigma)
    for (top, bottom), (left, right) in product(*map(_window_bounds, means[0].image.shape)):
        corner = np.array([max(left - margin, 0), max(top - margin, 0)])
        window = np.s_[corner[1] : bottom + margin, corner[0] : right + margin]
        parts = [
            replace(
                mean,
                image=mean.image[window],
                removed=mean.removed - [*corner, 0, 0],
                offset=mean.offset - corner,
            )
            for mean in means
        ]
        local = replace(
            photometer,
            extra_variance=photometer.extra_variance[window],
            cell_background=photometer.cell_background[window],
        )
        for mean, peaks in _search_runs(parts, local, threshold, spots, fluxes, threads):
            x, y = (peaks[:, :2] + corner).T
            own = (left <= x) & (x < right) & (top <= y) & (y < bottom)
            found.append(peaks[own] - np.append(mean.offset, 0))
    return np.concatenate(found)


def _window_bounds(length: int) -> Iterator[tuple[int, int]]:
    return pairwise(
        np.linspace(0, length, math.ceil(length / _MAX_WINDOW_SIDE) + 1, dtype=int).tolist()
    )


def _search_runs(
    means: list[MeanImage],
    photometer: Photometer,
    threshold: float,
    spots: FloatArray,
    fluxes: FloatArray,
    threads: int,
) -> Iterator[tuple[MeanImage, FloatArray]]:
    """Search each of the `_runs`. Yields its last mean image and its peaks, for each box."""
    shape, psf, n_early = means[0].image.shape, photometer.psf, _count_early(means)
    finders = [PeakFinder(photometer, shape, threshold, side) for side in BACKGROUND_BOX_SIDES]
    sums: list[tuple[Float32Array, Float32Array, int]] = []
    for k, (mean, flux) in enumerate(zip(means, fluxes, strict=True)):
        n_frames, removed = mean.n_frames, mean.removed
        known = psf.render(shape, mean.drifted(spots), n_frames * flux)
        residual = n_frames * (mean.image - np.float32(photometer.noise.level)) - known
        if len(removed):
            known += psf.render(shape, removed[:, :3], n_frames * removed[:, 3])
        if 0 < k < n_early:
            residual += sums[-1][0]
            known += sums[-1][1]
            n_frames += sums[-1][2]
        sums.append((residual, known, n_frames))

    def respond(k: int) -> tuple[list[FilterResponse], FloatArray]:
        residual, known, n_frames = sums[k]
        under, misfit = blur_known_foci(known / n_frames, photometer.sigma)
        return [each.response(residual / n_frames, under, n_frames) for each in finders], misfit

    found = map_brief_tasks(respond, range(len(means)), threads)
    for k in (*reversed(range(n_early)), *range(n_early, len(means))):
        (responses, misfit), longest = found[k], found[max(k, n_early - 1)][0]
        for finder, response, lasting in zip(finders, responses, longest, strict=True):
            yield means[k], finder.peaks(response, misfit, lasting)


def _count_early(means: list[MeanImage]) -> int:
    """How many of `means` lie within the first `SEARCHED_FRAMES`."""
    return int(np.sum(np.cumsum([mean.n_frames for mean in means]) <= SEARCHED_FRAMES))


def find_guides(
    mean: MeanImage, photometer: Photometer, seeds: FloatArray, progress: Progress
) -> FloatArray:
    """The (n, 3) foci of one mean image, starting from (n_seeds, 3) `seeds`."""
    return find_still_foci([mean], photometer, seeds, progress, learns_psf=False)[0]


def refit_spots(
    mean: MeanImage, photometer: Photometer, spots: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Fit (n, 3) spots as the search would. Returns those that it would keep, and their fluxes."""
    threshold = euler_threshold(_FALSE_FOCI_PER_MOVIE, mean.image.size, photometer.sigma)
    fits: FloatArray = np.zeros((1, len(spots), INFORMATION.stop))
    spots, fits = _refine_spots([mean], photometer, spots, fits, threshold)
    return spots, fits[0, :, FLUX]


def with_seeds(spots: FloatArray, seeds: FloatArray, photometer: Photometer) -> FloatArray:
    """Add to (n, 3) `spots` those of the (n_seeds, 2) positions, best first, that are new.

    A crowded image is so rough that few of its peaks stand out, so the search of a field starts
    from the places where molecules were detected.
    """
    if not is_field(photometer, len(seeds)):
        return spots
    spots = np.vstack([spots, np.insert(seeds, 2, 1, axis=1)])
    ranks = -np.arange(len(spots), dtype=float)
    is_new = non_maximum_suppression(spots[:, :2], ranks, SAME_SPOT_DISTANCE * photometer.sigma)
    is_new[: len(spots) - len(seeds)] = True
    return spots[is_new]


def find_still_foci(
    means: list[MeanImage],
    photometer: Photometer,
    spots: FloatArray,
    progress: Progress,
    *,
    learns_psf: bool = True,
    threads: int = 1,
) -> tuple[FloatArray, Photometer]:
    """Find the foci that keep their positions, by repeated search, fit and subtraction.

    Parameters
    ----------
    means : list of MeanImage
        Consecutive, from laser-on. Within `SEARCHED_FRAMES`, every run of them from the first is
        searched, so that some run suits a focus of any lifetime. Each later one is searched alone.
    photometer : Photometer
    spots : (n_known, 3) float
        Foci to start from.
    progress : Progress
    learns_psf : bool
        Whether to refit the PSF in each round.
    threads : int
        The results do not depend on it.

    Returns
    -------
    spots : (n_foci, 3) float
        x and y at laser-on in px, and the width relative to the PSF's, of the foci that emit
        within `SEARCHED_FRAMES`.
    photometer : Photometer
        With the PSF to which those widths refer.
    """
    shape = means[0].image.shape
    threshold = euler_threshold(
        _FALSE_FOCI_PER_MOVIE / len(means), shape[0] * shape[1], photometer.sigma
    )
    fits: FloatArray = np.zeros((len(means), len(spots), INFORMATION.stop))
    spots, fits = _refine_spots(means, photometer, spots, fits, threshold, threads)
    for round_ in range(_MAX_ROUNDS):
        progress.update("Finding foci", round_, _MAX_ROUNDS)
        halves, is_split = _split_elongated(spots, fits, photometer.sigma)
        peaks = _find_residual_peaks(
            means, photometer, threshold, spots, _lit_fluxes(fits), threads
        )
        positions = np.vstack([spots[is_split, :2], peaks[:, :2]])
        ranks = np.append(np.full(is_split.sum(), np.inf), peaks[:, 2])
        peaks = peaks[
            non_maximum_suppression(positions, ranks, _INTERACTION_RADIUS * photometer.sigma)[
                is_split.sum() :
            ]
        ]
        new_positions, n_before = np.vstack([halves, peaks[:, :2]]), len(spots)
        typical = float(np.exp(_typical_log_width(np.log(spots[:, 2]))))
        refitted = None
        if learns_psf:
            images = [
                (mean.image, mean.n_frames, mean.drifted(spots), flux)
                for mean, flux in zip(means, _lit_fluxes(fits), strict=True)
            ]
            refitted = refit_psf(photometer, images[::-2], typical, threads)
        if refitted is None and not len(new_positions):
            break
        spots = np.vstack([spots[~is_split], np.insert(new_positions, 2, typical, axis=1)])
        fits = np.pad(fits[:, ~is_split], [(0, 0), (0, len(new_positions)), (0, 0)])
        if refitted is not None:
            photometer, spots = refitted, spots / np.array([1, 1, typical], float)
        spots, fits = _refine_spots(means, photometer, spots, fits, threshold, threads)
        if len(spots) <= (1 + _MIN_GROWTH) * n_before and round_ >= learns_psf:
            break
    if is_field(photometer, len(spots)):
        spots, fits = _refine_spots(
            means, photometer, spots, fits, threshold, threads, searching=False
        )
    flux = np.array([mean.n_frames for mean in means]) @ np.maximum(fits[..., FLUX], 0)
    is_early = (
        _z_scores(_runs(means), fits)[: _count_early(means)].max(axis=0)
        > _MIN_THRESHOLD_FRACTION * threshold
    )
    return spots[_are_point_like(spots, flux, photometer, shape) & is_early], photometer


def _lit_fluxes(fits: FloatArray) -> FloatArray:
    """(n_means, n_spots) the fitted fluxes, or 0 where a focus is dark."""
    flux = fits[..., FLUX]
    return np.where(flux > _MIN_LIT_Z_SCORE * np.sqrt(fits[..., VARIANCE]), flux, 0)


def _runs(means: list[MeanImage]) -> FloatArray:
    """(n_means, n_means) the frames that each mean (column) adds to each searched run (row).

    Within `SEARCHED_FRAMES`, a run holds all frames from laser-on. A later run is one mean.
    """
    is_member, n_early = np.eye(len(means)), _count_early(means)
    is_member[:n_early, :n_early] = np.tri(n_early)
    return is_member * [mean.n_frames for mean in means]


def _z_scores(runs: FloatArray, fits: FloatArray) -> FloatArray:
    """(n_runs, n_spots) each focus's significance in each of the `runs`."""
    flux, variance = runs @ fits[..., FLUX], runs**2 @ fits[..., VARIANCE]
    return np.asarray(flux / np.sqrt(np.where(variance > 0, variance, np.inf)))


def _are_point_like(
    spots: FloatArray, flux: FloatArray, photometer: Photometer, shape: tuple[int, ...]
) -> BoolArray:
    """Whether each spot is about as wide as the PSF, and more than a bump on a wider one."""
    logs = np.log(spots[:, 2])
    typical = np.abs(logs - _typical_log_width(logs)) < np.log(_MAX_WIDTH_RATIO)
    points, others = (
        scipy.ndimage.map_coordinates(
            photometer.psf.render(shape, spots[some], flux[some]),
            spots[:, 1::-1].T,
            order=0,
            mode="nearest",
        )
        for some in (typical, ~typical)
    )
    return np.asarray(typical & (points > others))


def _split_elongated(
    spots: FloatArray, fits: FloatArray, sigma: float
) -> tuple[FloatArray, BoolArray]:
    """Two (x, y) positions for each significantly elongated spot, and a mask of those spots."""
    if not len(spots):
        return spots[:, :2], np.zeros(0, bool)
    change, variance = (each[:, 3:] for each in _gauss_newton_steps(fits))
    # A stretch that all spots share belongs to the PSF, as does scatter beyond their noise.
    change -= np.median(np.vstack([change, np.zeros((2, 2))]), axis=0)
    variance += _excess_variance(np.append(change**2, [0] * 4), np.append(variance, [0] * 4))
    stretch = change @ [1, 1j]
    is_split = np.sum(change**2 / variance, axis=1) > 2 * np.log(len(spots) / _FALSE_FOCI_PER_MOVIE)
    is_split &= np.abs(stretch) > _MIN_STRETCH
    # Two equal spots a distance d apart look stretched by (d / 4σ)².
    half = 2 * sigma * spots[is_split, 2] * np.sqrt(stretch[is_split])
    half = np.column_stack([half.real, half.imag])
    return np.vstack([spots[is_split, :2] + half, spots[is_split, :2] - half]), is_split


def _gauss_newton_steps(fits: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The (n_spots, 5) steps of the shape parameters, over all means, and their variances."""
    flux = _lit_fluxes(fits).T[:, None]
    scores, information = (fits[..., columns].swapaxes(0, 1) for columns in (SCORES, INFORMATION))
    variance = 1 / np.maximum((flux**2 @ information)[:, 0], _MIN_INFORMATION)
    return (flux @ scores)[:, 0] * variance, variance


def _refine_spots(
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

    `fits` is their last `Photometer.fit` in each mean, as (n_means, n_spots, n_columns), with zeros
    for a new spot. While `searching`, the widths in a field stay near the typical one. Returns the
    new spots and fits.
    """
    sigma, runs, needs_fit = photometer.sigma, _runs(means), np.ones(len(spots), bool)
    max_step = _MAX_STEP * [sigma, sigma, 1]
    for step in range(_MAX_ITERATIONS):
        fits = _refit_fluxes(means, photometer, spots, fits, needs_fit, threads)
        z_score = _z_scores(runs, fits).max(axis=0)
        pairs = _close_pairs(spots[:, :2], _INTERACTION_RADIUS * sigma)
        distance = np.hypot(*(spots[pairs[0], :2] - spots[pairs[1], :2]).T)
        kept = _are_strongest(pairs[:, distance <= _MERGE_DISTANCE * sigma], z_score)
        kept &= z_score > (_MIN_THRESHOLD_FRACTION * threshold if step >= _MIN_ITERATIONS else 0)
        change, variance = _gauss_newton_steps(fits)
        logs = np.log(spots[:, 2])
        widths = _shrink_log_widths(logs + change[:, 2].clip(-1, 1), variance[:, 2])
        if searching and is_field(photometer, len(spots)):
            typical, allowed = _typical_log_width(widths), math.log(_SEARCH_WIDTH_RATIO)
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
) -> FloatArray:
    """`fits` with those of the `wanted` spots renewed in each mean, with the others subtracted."""
    fits = np.array(fits, order="C")
    flux, is_new = _lit_fluxes(fits), fits[..., VARIANCE] == 0
    placed = spots + np.array([[[*mean.offset, 0]] for mean in means], float)
    roles = np.where(is_new | (flux > 0), LOCATED, EXTRAPOLATED).astype(np.int8, order="C")
    estimates = np.ascontiguousarray(np.where(is_new, np.nan, flux))
    slots, offsets = np.arange(len(spots)), np.array([0, len(spots)])
    fits[:, wanted] = 0

    def refit(k: int) -> None:
        targets = SpotsToFit(np.ascontiguousarray(placed[k]), roles[k], wanted, slots, estimates[k])
        photometer.fit_images(means[k].image[None], offsets, targets, fits[k], means[k].n_frames)

    map_brief_tasks(refit, range(len(means)), threads)
    fits[~np.isfinite(fits)] = 0
    return fits


def _shrink_log_widths(values: FloatArray, variances: FloatArray) -> FloatArray:
    """Empirical Bayes: shrink toward the typical value, as far as noise explains the difference."""
    if not len(values):
        return values
    typical = _typical_log_width(values)
    squares = (values - typical) ** 2
    prior_variance = np.maximum(
        _excess_variance(squares, variances), squares - _MAX_WIDTH_Z_SCORE**2 * variances
    )
    return np.asarray(typical + (values - typical) * prior_variance / (prior_variance + variances))


def _excess_variance(squares: FloatArray, variances: FloatArray) -> float:
    """A robust estimate of the variance beyond noise, from squared deviations."""
    return max(_median(MAD_TO_SD**2 * squares - variances), 0.0)


def _typical_log_width(log_widths: FloatArray) -> float:
    """The median, with the PSF's own width counted twice in case the foci are few or spurious."""
    return _median(np.append(log_widths[np.abs(log_widths) < math.log(_MAX_WIDTH_RATIO)], [0, 0]))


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
