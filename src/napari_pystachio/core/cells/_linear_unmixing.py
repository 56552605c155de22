"""Linear unmixing of an image into cell backgrounds, a field background and foci.

    image = sum_k brightness_k * cell_image_k + field background + foci

The field background is bilinear between coarse knots. Its knots and the brightnesses are
solved by sparse least squares, alternating with a search for foci and their fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import scipy

from ..base import BoolArray, Float32Array, FloatArray, IntArray
from ..native import (
    SIMD_WIDTH,
    arange_from,
    broadcast,
    float32x8,
    greater_mask,
    inner_kernel,
    kernel,
    load,
    maximum,
    sqrt,
    store,
)
from ._gaussian_foci import (
    PEAK,
    SIGMA,
    FocusFilter,
    PixelRuns,
    X,
    Y,
    draw_focus,
    filter_runs,
    line_scratch,
    refit_focus,
)
from ._patches import Box, Patches, add_weighted, padded_images, project

_FIELD_KNOT_SPACING = 64  # px: wider than a cell, and narrower than a beam
_FIELD_PENALTY = 1.0  # on differences of knots, in pixels' worth, for knots with no data
_RIDGE = 1e-6  # of the diagonal; more than its rounding, so the equations stay positive definite
# Of a focus. It is low because a missed focus inflates the cell background; noise exceeds it in one
# place in 500.
_MIN_Z_SCORE = 3.5
_MAX_SEARCH_MISFIT = 0.15  # a greater misfit comes from foci, and must not hide them
_SWEEPS = 2  # of Gauss-Newton steps after each search
_ENVELOPE_RADIUS = 2  # px: a misplaced wall causes errors as large as the signal this near
_FOCUS_MISFIT = 0.1  # the relative error of a Gaussian as the model of a focus

# The images of `Unmixer.unmix`, in counts. The residual is 0 far from the cells.
N_IMAGES = 4
CELLS, FOCI, RESIDUAL, _HEIGHTS = range(N_IMAGES)


class BackgroundVariance(NamedTuple):
    """The terms of a pixel's variance in a search for foci, in counts².

        field + gain * (cells + foci) + ((misfit * envelope)² + (0.1 * foci)²) * filter power

    The envelope is the local maximum of the cell background. The last term is the model's error.
    That is correlated over a focus, so it is scaled to the white noise with the same filter output.
    """

    field: float  # counts², outside the cells
    gain: float  # the variance that one count adds
    misfit: float  # the model's relative error, over the width of a focus

    def for_search(self, min_misfit: float = 0.0) -> "BackgroundVariance":
        """Limit the misfit to the range that is allowed for while foci are sought."""
        return self._replace(misfit=max(min(self.misfit, _MAX_SEARCH_MISFIT), min_misfit))

    def in_mean_of(self, frames: float) -> "BackgroundVariance":
        """The terms for a mean of this many frames. The model's error does not average out."""
        return self._replace(field=self.field / frames, gain=self.gain / frames)


@dataclass(frozen=True, eq=False)
class FitRegion:
    """The pixels that are fitted and searched, and the basis of the field background on them."""

    fitted: BoolArray  # (y, x)
    searched: PixelRuns
    level: float  # about the field background, in counts; subtracting it keeps float32 sums exact
    field: Patches  # an image for each knot
    field_normal: tuple[npt.NDArray[Any], ...]  # as from `dot_products`, with the penalty

    @classmethod
    def of(cls, fitted: BoolArray, searched: BoolArray, image: FloatArray) -> "FitRegion":
        """Build it from (y, x) masks of the pixels to fit and to search, and a typical image."""
        down, right = map(_hat_functions, fitted.shape)
        images = []
        for rows, by_row in down:
            for columns, by_column in right:
                i, j = (_extent(fitted[rows, columns], axis) for axis in (0, 1))
                box = _shifted(i, rows.start), _shifted(j, columns.start)
                images.append((box, by_row[i, None] * by_column[j] * fitted[box]))
        knots = np.arange(len(images)).reshape(len(down), len(right))
        one, other = np.append(knots[:-1], knots[:, :-1]), np.append(knots[1:], knots[:, 1:])
        field, penalty = Patches.of(images), np.full(len(one), _FIELD_PENALTY)
        entries = (penalty, one, one), (penalty, other, other), (-penalty, one, other)
        normal = tuple(map(np.hstack, zip(field.dot_products(knots.size), *entries, strict=True)))
        return cls(fitted, PixelRuns.of(searched), float(image[fitted].min()), field, normal)


def _hat_functions(length: int) -> list[tuple[slice, Float32Array]]:
    """For each knot of a linear interpolation along an axis, its pixels and their weights."""
    spacing = length / max(round(length / _FIELD_KNOT_SPACING), 1)
    hats = []
    for knot in np.arange(0, length + 1, spacing):
        first, last = max(math.floor(knot - spacing) + 1, 0), min(math.ceil(knot + spacing), length)
        weights = 1 - np.abs(np.arange(first, last) - knot) / spacing
        hats.append((slice(first, last), weights.astype(np.float32)))
    return hats


def _extent(used: BoolArray, axis: int) -> slice:
    at = np.flatnonzero(used.any(1 - axis))
    return slice(at[0], at[-1] + 1) if len(at) else slice(0, 0)


def _shifted(part: slice, offset: int) -> slice:
    return slice(part.start + offset, part.stop + offset)


class _BandCholesky(NamedTuple):
    """The Cholesky factor of a matrix that is banded once its unknowns are put in `order`."""

    order: IntArray  # (n,)
    lower: FloatArray  # (n, bandwidth): each column from its diagonal down

    @classmethod
    def of(cls, values: FloatArray, pairs: IntArray, order: IntArray) -> "_BandCholesky":
        """Factorise from one triangle's `values` at (2, n) `pairs`. Repeated ones are summed."""
        column, row = np.sort(np.argsort(order)[pairs], axis=0)
        band = np.zeros((len(order), (row - column).max() + 1))
        np.add.at(band, (column, row - column), values)
        band[:, 0] += _RIDGE * (1 + band[:, 0])
        lower = scipy.linalg.cholesky_banded(band.T, lower=True, check_finite=False)
        return cls(order, np.ascontiguousarray(lower.T))


@inner_kernel
def _solve(factor: _BandCholesky, x: FloatArray) -> None:
    """Replace the right-hand side `x` by the solution."""
    order, lower = factor
    size, bandwidth = lower.shape
    for k in range(size):
        x[order[k]] = value = x[order[k]] / lower[k, 0]
        for below in range(1, min(bandwidth, size - k)):
            x[order[k + below]] -= lower[k, below] * value
    for k in range(size - 1, -1, -1):
        value = x[order[k]]
        for below in range(1, min(bandwidth, size - k)):
            value -= lower[k, below] * x[order[k + below]]
        x[order[k]] = value / lower[k, 0]


@dataclass(frozen=True, eq=False)
class Unmixer:
    """Unmixes any frame, with the normal equations factorised once."""

    fitted: BoolArray  # these three are as in `FitRegion`
    searched: PixelRuns
    level: float
    cells: Patches
    design: Patches  # the same within the fitted pixels, and then the field's
    factor: _BandCholesky
    filter: FocusFilter

    @classmethod
    def of(
        cls, region: FitRegion, images: Sequence[tuple[Box, FloatArray]], sigma: float
    ) -> "Unmixer":
        """Build it for the cells' `images`, each with its box, and foci of width `sigma` in px."""
        seen = Patches.of([(box, image * region.fitted[box]) for box, image in images])
        design, (values, *knots) = seen.concatenate(region.field), region.field_normal
        products, *own = design.dot_products(len(images))
        values, pairs = np.append(products, values), np.hstack([own, np.add(knots, len(images))])
        # Only nearby images overlap, so an order along the frame's longer side gives a band.
        axis = np.argmax(region.fitted.shape)
        order = np.argsort(design.boxes[:, axis] + design.boxes[:, axis + 2] / 2, kind="stable")
        factor = _BandCholesky.of(values, pairs, order)
        cells, matched = Patches.of(images), FocusFilter.of(sigma)
        return cls(region.fitted, region.searched, region.level, cells, design, factor, matched)

    def unmix(
        self, image: FloatArray, terms: BackgroundVariance, searches: int, out: Float32Array
    ) -> tuple[FloatArray, FloatArray]:
        """Unmix an image, by alternating least squares on the foci and the rest.

        Parameters
        ----------
        image : (y, x) float
            In counts.
        terms : BackgroundVariance
        searches : int
            For new foci. Each finds those that the ones before had hidden.
        out : (N_IMAGES, y, x) float32
            Zeros from `padded_images`, which receive the `CELLS`, the `FOCI` and the `RESIDUAL`.

        Returns
        -------
        brightness : (n_images,) float
            Of each cell image, in counts.
        foci : (n_foci, 4) float
            `X`, `Y`, `PEAK` and `SIGMA`.
        """
        np.subtract(image, self.level, out=out[RESIDUAL])
        out[RESIDUAL] *= self.fitted
        # No two strict maxima touch, so a search finds at most one in every other pixel.
        foci = np.empty((searches * self.searched.inside.size // 2, 4))
        solved, seen, change = np.zeros((3, len(self.design.boxes)))
        model = self.cells, self.design, self.factor, self.searched, self.filter
        count = _unmix(*model, terms, searches, out, foci, solved, seen, change, line_scratch())
        return solved[: len(self.cells.boxes)].copy(), foci[:count].copy()

    def cell_background(self, brightness: FloatArray) -> Float32Array:
        """The padded (y, x) cell background for `brightness` (n_images,), in counts."""
        add_weighted(self.cells, brightness, 1.0, image := padded_images(1, self.fitted.shape)[0])
        return image

    def variance(
        self, terms: BackgroundVariance, cells: Float32Array, foci: Float32Array | None = None
    ) -> Float32Array:
        """The (y, x) variance in counts², for padded images of the cells and of any foci."""
        dark, out = padded_images(2, cells.shape)
        _variances(cells, dark if foci is None else foci, terms, self.filter.power, out)
        return out

    def heights(self, image: Float32Array, matched: FocusFilter | None = None) -> Float32Array:
        """The matched filter's (y, x) output for a padded image; 0 where no focus is sought."""
        out = padded_images(1, image.shape)[0]
        filter_runs(image, self.searched, matched or self.filter, line_scratch(), out)
        return out


@kernel
def _unmix(
    cell_images: Patches,
    design: Patches,
    factor: _BandCholesky,
    searched: PixelRuns,
    matched: FocusFilter,
    terms: BackgroundVariance,
    searches: int,
    images: Float32Array,
    foci: FloatArray,
    solved: FloatArray,
    seen: FloatArray,
    change: FloatArray,
    scratch: Float32Array,
) -> int:
    """See `Unmixer.unmix`. The residual starts as the image. Returns the number of `foci`."""
    residual, foci_image, count = images[RESIDUAL], images[FOCI], 0
    project(design, residual, seen)
    for turn in range(searches + 2):
        searching = 0 < turn <= searches
        if searching:
            # The filter's heights hardly depend on the cell background, which held their light.
            filter_runs(residual, searched, matched, scratch, images[_HEIGHTS])
            before, count = count, _add_foci(images, searched, matched, terms, foci, count)
            if count == 0:
                break
            for k in range(before, count):
                draw_focus(residual, foci_image, foci[k], 1.0, scratch)
        if count:
            project(design, foci_image, change)
        for k in range(len(change)):
            change[k] = seen[k] - change[k]
        _solve(factor, change)
        for k in range(len(change)):
            change[k], solved[k] = change[k] - solved[k], change[k]
        add_weighted(design, change, -1.0, residual)
        add_weighted(cell_images, change, 1.0, images[CELLS])
        for _ in range(_SWEEPS if searching else 0):
            for k in range(count):
                refit_focus(residual, foci_image, foci[k], matched.sigma, scratch)
    return count


@inner_kernel
def _add_foci(
    images: Float32Array,
    searched: PixelRuns,
    matched: FocusFilter,
    terms: BackgroundVariance,
    foci: FloatArray,
    count: int,
) -> int:
    """Append the significant, strict 3 × 3 maxima of the heights to the first `count` `foci`."""
    heights, threshold = images[_HEIGHTS], _MIN_Z_SCORE / math.sqrt(matched.power)
    (height, width), least = heights.shape, threshold * math.sqrt(terms.field)
    for run in range(len(searched.rows)):
        row, start = searched.rows[run], searched.columns[run]
        if not greater_mask(load(heights, row, start), least):
            continue
        variance = _variance(images[CELLS], images[FOCI], row, start, terms, matched.power)
        bits = greater_mask(load(heights, row, start), threshold * sqrt(variance))
        for column in range(start, min(start + SIMD_WIDTH, width)):
            if not bits >> (column - start) & 1:
                continue
            peak, rivals = heights[row, column], -1
            for i in range(max(row - 1, 0), min(row + 2, height)):
                for j in range(max(column - 1, 0), min(column + 2, width)):
                    rivals += heights[i, j] >= peak
            if rivals == 0:
                foci[count, X], foci[count, Y] = column, row
                foci[count, PEAK], foci[count, SIGMA] = peak, matched.sigma
                count += 1
    return count


@inner_kernel
def _variance(
    cells: Float32Array,
    foci: Float32Array,
    row: int,
    column: int,
    terms: BackgroundVariance,
    filter_power: float,
) -> float32x8:
    """The equation of `BackgroundVariance`, for the run of pixels that starts here."""
    (height, width), envelope = cells.shape, broadcast(0)
    for dx in range(2 * _ENVELOPE_RADIUS + 1 if terms.misfit else 0):
        highest, j = broadcast(0), column + dx - _ENVELOPE_RADIUS
        for dy in range(-_ENVELOPE_RADIUS, _ENVELOPE_RADIUS + 1):
            highest = maximum(highest, load(cells, min(max(row + dy, 0), height - 1) * width + j))
        envelope = maximum(envelope, highest * ((arange_from(j) < width) - (arange_from(j) < 0)))
    own = load(foci, row, column)
    of_cells, of_foci = terms.misfit * envelope, _FOCUS_MISFIT * own
    shot_noise = terms.gain * maximum(load(cells, row, column) + own, 0)
    return terms.field + shot_noise + (of_cells * of_cells + of_foci * of_foci) * filter_power


@kernel
def _variances(
    cells: Float32Array,
    foci: Float32Array,
    terms: BackgroundVariance,
    filter_power: float,
    out: Float32Array,
) -> None:
    for row in range(out.shape[0]):
        for column in range(0, out.shape[1], SIMD_WIDTH):
            store(_variance(cells, foci, row, column, terms, filter_power), out, row, column)
