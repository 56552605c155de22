"""Find still foci in mean images, as in crowded-field photometry (DAOPHOT; Stetson 1987).

Peaks of a matched filter are fitted and subtracted, and the residual is searched again. A focus has
one position and width in all the mean images, and its own flux in each. The late means show the
last molecules to bleach in isolation, which fixes their positions in the crowded early ones.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, pairwise, product

import numpy as np
import scipy

from ...base import BoolArray, Float32Array, FloatArray, Progress, map_brief_tasks
from ._field_psf import is_field, refit_psf
from ._least_squares import FLUX, INFORMATION
from ._mean_images import MeanImage, count_early, searched_runs
from ._neighbours import SAME_SPOT_DISTANCE
from ._peak_search import (
    BACKGROUND_BOX_SIDES,
    FilterResponse,
    PeakFinder,
    blur_known_foci,
    euler_threshold,
)
from ._photometer import Photometer
from ._spot_refinement import (
    INTERACTION_RADIUS,
    MAX_WIDTH_RATIO,
    MIN_THRESHOLD_FRACTION,
    excess_variance,
    gauss_newton_steps,
    lit_fluxes,
    non_maximum_suppression,
    refine_spots,
    typical_log_width,
    z_scores,
)

_MAX_WINDOW_SIDE = 512  # px: a larger image is searched in windows, which bounds the memory
_WINDOW_MARGIN = 12  # PSF widths: the support of the search's filters
_FALSE_FOCI_PER_MOVIE = 0.02  # sets the detection threshold
_MAX_ROUNDS = 10  # of search and fit; each adds one focus to a cluster
_MIN_GROWTH = 0.01  # of the foci in a round; fewer are mostly pairs, split and merged again

_MIN_STRETCH = 0.08  # for a split; as of two equal spots 1.1 PSF widths apart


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
    """The last mean image of each of the `searched_runs`, and its peaks for each box."""
    shape, psf, n_early = means[0].image.shape, photometer.psf, count_early(means)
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

    longest = respond(n_early - 1)

    def search(k: int) -> list[tuple[MeanImage, FloatArray]]:
        responses, misfit = longest if k == n_early - 1 else respond(k)
        lasting = longest[0] if k < n_early else responses
        found = zip(finders, responses, lasting, strict=True)
        return [(means[k], finder.peaks(own, misfit, long)) for finder, own, long in found]

    order = *reversed(range(n_early)), *range(n_early, len(means))
    return chain.from_iterable(map_brief_tasks(search, order, threads))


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
    spots, fits = refine_spots([mean], photometer, spots, fits, threshold)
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
    spots, fits = refine_spots(means, photometer, spots, fits, threshold, threads)
    for round_ in range(_MAX_ROUNDS):
        progress.update("Finding foci", round_, _MAX_ROUNDS)
        halves, is_split = _split_elongated(spots, fits, photometer.sigma)
        peaks = _find_residual_peaks(means, photometer, threshold, spots, lit_fluxes(fits), threads)
        positions = np.vstack([spots[is_split, :2], peaks[:, :2]])
        ranks = np.append(np.full(is_split.sum(), np.inf), peaks[:, 2])
        peaks = peaks[
            non_maximum_suppression(positions, ranks, INTERACTION_RADIUS * photometer.sigma)[
                is_split.sum() :
            ]
        ]
        new_positions, n_before = np.vstack([halves, peaks[:, :2]]), len(spots)
        typical = float(np.exp(typical_log_width(np.log(spots[:, 2]))))
        refitted = None
        if learns_psf:
            images = [
                (mean.image, mean.n_frames, mean.drifted(spots), flux)
                for mean, flux in zip(means, lit_fluxes(fits), strict=True)
            ]
            refitted = refit_psf(photometer, images[::-2], typical)
        if refitted is None and not len(new_positions):
            break
        spots = np.vstack([spots[~is_split], np.insert(new_positions, 2, typical, axis=1)])
        fits = np.pad(fits[:, ~is_split], [(0, 0), (0, len(new_positions)), (0, 0)])
        if refitted is not None:
            photometer, spots = refitted, spots / np.array([1, 1, typical], float)
        spots, fits = refine_spots(means, photometer, spots, fits, threshold, threads)
        if len(spots) <= (1 + _MIN_GROWTH) * n_before and round_ >= learns_psf:
            break
    if is_field(photometer, len(spots)):
        spots, fits = refine_spots(
            means, photometer, spots, fits, threshold, threads, searching=False
        )
    flux = np.array([mean.n_frames for mean in means]) @ np.maximum(fits[..., FLUX], 0)
    is_early = (
        z_scores(searched_runs(means), fits)[: count_early(means)].max(axis=0)
        > MIN_THRESHOLD_FRACTION * threshold
    )
    return spots[_are_point_like(spots, flux, photometer, shape) & is_early], photometer


def _are_point_like(
    spots: FloatArray, flux: FloatArray, photometer: Photometer, shape: tuple[int, ...]
) -> BoolArray:
    """Whether each spot is about as wide as the PSF, and more than a bump on a wider one."""
    logs = np.log(spots[:, 2])
    typical = np.abs(logs - typical_log_width(logs)) < np.log(MAX_WIDTH_RATIO)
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
    change, variance = (each[:, 3:] for each in gauss_newton_steps(fits))
    # A stretch that all spots share belongs to the PSF, as does scatter beyond their noise.
    change -= np.median(np.vstack([change, np.zeros((2, 2))]), axis=0)
    variance += excess_variance(np.append(change**2, [0] * 4), np.append(variance, [0] * 4))
    stretch = change @ [1, 1j]
    is_split = np.sum(change**2 / variance, axis=1) > 2 * np.log(len(spots) / _FALSE_FOCI_PER_MOVIE)
    is_split &= np.abs(stretch) > _MIN_STRETCH
    # Two equal spots a distance d apart look stretched by (d / 4σ)².
    half = 2 * sigma * spots[is_split, 2] * np.sqrt(stretch[is_split])
    half = np.column_stack([half.real, half.imag])
    return np.vstack([spots[is_split, :2] + half, spots[is_split, :2] - half]), is_split
