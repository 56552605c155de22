"""Candidate spots, as the local maxima of a Gaussian matched filter.

The background-subtracted frame is convolved with a Gaussian of unit L2 norm, so the output over
the local noise SD is a z-score. An astigmatic PSF gets a bank of filters, and each pixel takes the
greatest response.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import Float32Array, FloatArray
from ..imaging import FLUX, SIGMA_X, SIGMA_Y, Psf, X, Y, Z
from ..native import (
    SIMD_WIDTH,
    greater_mask,
    inner_kernel,
    load,
    maximum,
    padded_zeros,
    sqrt,
    store,
)
from ._background import (
    BackgroundGrid,
    blur,
    estimate_background,
    gaussian_filter,
    line_length,
    subtract_background,
)
from ._spot_model import (
    N_FIELDS,
    NEW,
    STATE,
    ScaledNoise,
    SpotModel,
    gaussian_equivalent_z,
    variance_at,
)

_PIXEL_VARIANCE = 1 / 12  # px²: the variance that integration over a pixel adds to the PSF
_FILTER_STEP = 0.35  # in the logarithms of the widths: a spot between two loses 1 % of its score
_MAX_FILTER_SIGMAS = 2.5  # PSF widths; a spot so far out of focus is seen only if it is bright


def filter_widths(psf: Psf) -> FloatArray:
    """Choose Gaussian filters that together match `psf` at every depth.

    Returns
    -------
    (n_filters, 2) float
        σx and σy in px, with the in-focus filter first.
    """
    chosen, planes = [psf[:2]], enumerate(psf.widths_along_z().tolist())
    for _, (x, y) in sorted(planes, key=lambda plane: abs(plane[0] - psf.focus)):
        step = min(
            math.hypot(math.log(x / sigma_x), math.log(y / sigma_y)) for sigma_x, sigma_y in chosen
        )
        if step > _FILTER_STEP and math.sqrt(x * y) < _MAX_FILTER_SIGMAS * psf.width:
            chosen.append((x, y))
    return np.sqrt(np.square(chosen) + _PIXEL_VARIANCE)


class MatchedFilter(NamedTuple):
    """The filter bank for a PSF, and the buffers that are reused for each frame.

    Attributes
    ----------
    filters : (n_filters, 4, line_length) float32
        Each from `gaussian_filter`.
    width : float
        The geometric mean σ of the in-focus filter, in px.
    background : BackgroundGrid
    subtracted, filtered : (height, width) float32
        The frame minus its background, and the greatest filter response, in noise units.
    other, lines : float32
        Scratch space.
    """

    filters: Float32Array
    width: float
    background: BackgroundGrid
    subtracted: Float32Array
    filtered: Float32Array
    other: Float32Array
    lines: Float32Array

    @classmethod
    def of(
        cls, psf: Psf, shape: tuple[int, ...], old: "MatchedFilter | None" = None
    ) -> "MatchedFilter":
        """Build the bank for frames of this `shape`, reusing the images of an `old` one."""
        widths = filter_widths(psf)
        sizes = np.sqrt(widths.prod(axis=1)).tolist()
        subtracted, filtered, other = old[3:6] if old else (padded_zeros(*shape) for _ in range(3))
        return cls(
            np.array([gaussian_filter(x, y, 2, shape) for x, y in widths.tolist()]),
            sizes[0],
            BackgroundGrid.for_spots(max(sizes), shape),
            subtracted,
            filtered,
            other,
            padded_zeros(2, line_length(shape)),
        )


@inner_kernel
def filter_frame(
    frame: Float32Array,
    extra_variance: Float32Array,
    spot_model: SpotModel,
    matched_filter: MatchedFilter,
) -> None:
    """Fill the background and images of `matched_filter` from a frame in noise units."""
    subtracted, filtered, other = (
        matched_filter.subtracted,
        matched_filter.filtered,
        matched_filter.other,
    )
    estimate_background(frame, spot_model, matched_filter.background, matched_filter.lines)
    subtract_background(frame, matched_filter.background, matched_filter.lines, subtracted)
    for at in range(0, extra_variance.size, SIMD_WIDTH):
        store(load(subtracted, at) / sqrt(1 + load(extra_variance, at)), subtracted, at)
    for k in range(len(matched_filter.filters)):
        blur(subtracted, matched_filter.filters[k], matched_filter.lines, other if k else filtered)
        for at in range(0, frame.size if k else 0, SIMD_WIDTH):
            store(maximum(load(filtered, at), load(other, at)), filtered, at)


@inner_kernel
def add_candidates(
    matched_filter: MatchedFilter, spot_model: SpotModel, min_z: float, spots: FloatArray
) -> int:
    """Write a NEW row of `spots` for each peak above the z-score `min_z`, brightest first.

    Returns the number of peaks. If it exceeds ``len(spots)``, the rows are not usable.
    """
    count = list_peaks(
        matched_filter.filtered,
        matched_filter.background,
        spot_model.noise,
        matched_filter.width,
        min_z,
        spots,
    )
    if count > len(spots):
        return count
    _sort(spots[:count])
    for k in range(count):
        spot = spots[k]
        for field in range(Z, N_FIELDS):
            spot[field] = 0
        spot[FLUX] *= 2 * math.sqrt(math.pi) * matched_filter.width
        spot[SIGMA_X], spot[SIGMA_Y] = spot_model.psf.sigma_x, spot_model.psf.sigma_y
        spot[Z], spot[STATE] = spot_model.psf.focus, NEW
    return count


@inner_kernel
def _sort(peaks: FloatArray) -> None:
    """Shell sort by decreasing height. NumPy's sort takes seconds to compile."""
    gap = len(peaks)
    while gap > 1:
        gap = gap // 3 + 1
        for start in range(gap, len(peaks)):
            k = start
            while k >= gap and peaks[k - gap, FLUX] < peaks[k, FLUX]:
                for field in range(Z):
                    peaks[k, field], peaks[k - gap, field] = peaks[k - gap, field], peaks[k, field]
                k -= gap


@inner_kernel
def list_peaks(
    filtered: Float32Array,
    background: BackgroundGrid,
    noise: ScaledNoise,
    sigma: float,
    min_z: float,
    peaks: FloatArray,
) -> int:
    """Count the local maxima above `min_z`, and write X, Y and height for as many as fit."""
    height, width = filtered.shape
    tile_size, levels, count, threshold = background.tile_size, background.levels, 0, 0.0
    for i in range(height):
        row, above, below = i // tile_size, max(i - 1, 0), min(i + 1, height - 1)
        if i == row * tile_size:
            darkest = levels[row, 0]
            for column in range(levels.shape[1]):
                darkest = min(darkest, levels[row, column])
            threshold = min_z * math.sqrt(variance_at(darkest, noise) * noise.excess)
        for start in range(0, width, SIMD_WIDTH):
            heights = load(filtered, i, start)
            bits = greater_mask(heights, threshold)
            if not bits:
                continue
            bits &= ~greater_mask(
                maximum(load(filtered, above, start), load(filtered, below, start)), heights
            )
            for j in range(start, min(start + SIMD_WIDTH, width) if bits else 0):
                if not (bits >> (j - start) & 1 and _is_peak(filtered, i, j)):
                    continue
                top, variance = filtered[i, j], variance_at(levels[row, j // tile_size], noise)
                score = top / math.sqrt(variance * noise.excess)
                if gaussian_equivalent_z(score, noise, variance, sigma) <= min_z:
                    continue
                if count < len(peaks):
                    peaks[count, X], peaks[count, Y], peaks[count, FLUX] = j, i, top
                    if 0 < j < width - 1:
                        peaks[count, X] += parabola_vertex(
                            filtered[i, j - 1], top, filtered[i, j + 1]
                        )
                    if 0 < i < height - 1:
                        peaks[count, Y] += parabola_vertex(
                            filtered[above, j], top, filtered[below, j]
                        )
                count += 1
    return count


@inner_kernel
def _is_peak(image: Float32Array, i: int, j: int) -> bool:
    """Whether no neighbour is higher. Of equal neighbours, the first is the peak."""
    value = image[i, j]
    if image[i, max(j - 1, 0)] > value or image[i, min(j + 1, image.shape[1] - 1)] > value:
        return False
    for row in range(max(i - 1, 0), min(i + 2, image.shape[0])):
        for column in range(max(j - 1, 0), min(j + 2, image.shape[1])):
            other = image[row, column]
            if other > value or (other == value and (row < i or (row == i and column < j))):
                return False
    return True


@inner_kernel
def parabola_vertex(before: float, top: float, after: float) -> float:
    """Return the offset from the middle sample of the vertex of a parabola through three."""
    return (after - before) / (2 * (top - before) + 2 * (top - after))
