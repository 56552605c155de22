"""Compiled kernels for PSF photometry by weighted linear least squares.

The pixels of the aperture's square about a focus are modelled as

    data = level + cell_scale × cell background + Σ flux_k × PSF_k

with the sum over the focus and its neighbours. Positions and widths are fixed, so the fit is
linear. Fluxes are not clipped at zero, so a dark focus reads zero on average.

A crowded square holds more foci than can be fitted at once. So all foci are first subtracted from
the image at their last estimates, and only the nearest are put back and fitted. Repeating this is
a block Jacobi iteration toward the joint fit of the whole field. Foci that are too close to be
separated are all put back and fitted as one, and each is subtracted with an equal share. If each
were fitted with the others subtracted, the iteration would oscillate, and for three diverge.

A square is stored as one row of a float32 matrix: flattened, then padded to whole SIMD vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base import Float32Array, FloatArray, IntArray
from ...native import (
    PADDING,
    SIMD_WIDTH,
    broadcast,
    float32x8,
    horizontal_sum,
    inner_kernel,
    kernel,
    load,
    maximum,
    store,
)
from ._neighbours import (
    MAX_NEIGHBOURS,
    NO_SLOT,
    SpotGrid,
    SpotsToFit,
    estimate_of,
    fill_grid,
    find_neighbours,
)
from ._tabulated_psf import Spot, add_psf, add_spot, make_lines

# The columns that `fit_fluxes` fills, in counts or counts²: the flux; its variance; its variance
# if the focus were dark; the constant background; the factor on the cell background (no unit);
# in a fit without scores, the aperture photometry of the residual; and the number of foci whose
# light the flux holds.
FLUX, VARIANCE, DARK_VARIANCE, LEVEL, CELL_SCALE, APERTURE_RESIDUAL, _N_FOCI = range(7)
_FIRST_SCORE = _N_FOCI + 1
# Optional further columns: the score (gradient of the log-likelihood) and the Fisher information
# of each shape parameter, for unit flux. The shape parameters are x, y, log width, and a stretch
# along x and along the diagonal.
_N_SHAPE_PARAMETERS = 5
SCORES = slice(_FIRST_SCORE, _FIRST_SCORE + _N_SHAPE_PARAMETERS)
INFORMATION = slice(SCORES.stop, SCORES.stop + _N_SHAPE_PARAMETERS)

_RIDGE = 1e-5  # relative regularization, which keeps coincident neighbours solvable
_MAX_PASSES = 6  # over one image; each leaves under half of the error in a crowded field
_PASS_TOLERANCE = 0.1  # the mean change of the fluxes, in standard errors, that ends those passes
_BLOCK = 3  # rows whose products with as many others are summed in one pass
_CACHE_LINE = 64  # bytes

# The first rows of `PhotometryScratch.squares` are the terms of a fit (constant, cell background
# if any, neighbours, focus), then the data, then the focus's derivatives. The named rows follow.
_MAX_TERMS = MAX_NEIGHBOURS + 4 + _N_SHAPE_PARAMETERS  # a multiple of `_BLOCK`
_CIRCLE, _PIXEL_X, _PIXEL_Y, _EXTRA_VARIANCE, _WEIGHT, _MODEL = range(_MAX_TERMS, _MAX_TERMS + 6)

Square = tuple[int, int, int]  # its left column, top row and side


class PixelNoise(NamedTuple):
    """The numbers of `imaging.NoiseModel`, as a tuple that a kernel can take.

    A pixel that expects c counts has the variance, in counts²,
    ``max(variance + gain × (c − level), min_variance)``.
    """

    level: float
    variance: float
    gain: float
    min_variance: float


class PixelModel(NamedTuple):
    """The fields of `Photometer` that `fit_fluxes` needs, as a tuple that a kernel can take.

    `profiles` are those of `TabulatedPsf`, and `side` is that of the aperture's square in px.
    """

    profiles: Float32Array
    side: int
    noise: PixelNoise
    extra_variance: Float32Array
    cell_background: Float32Array
    peak_cell_background: Float32Array
    cell_roughness: float


class PhotometryScratch(NamedTuple):
    """The working arrays of `fit_fluxes`. Each thread needs its own."""

    residual: Float32Array
    squares: Float32Array
    lines: Float32Array
    system: FloatArray


def constant_rows(radius: int, halfwidth: int) -> Float32Array:
    """`PhotometryScratch.squares` with the aperture's circle and pixel coordinates filled in."""
    line, column = np.indices((2 * halfwidth + 1,) * 2).reshape(2, -1)
    length = (len(line) // SIMD_WIDTH + 2) * SIMD_WIDTH  # `add_psf` runs past the end
    squares = np.zeros((_MODEL + 1, length), np.float32)
    squares[_PIXEL_Y] = 2 * halfwidth + 1  # the padding lies below the square
    circle = np.hypot(line - halfwidth, column - halfwidth) <= radius
    squares[[_CIRCLE, _PIXEL_X, _PIXEL_Y], : len(line)] = circle, column, line
    return squares


def make_scratch(squares: Float32Array, shape: tuple[int, ...], side: int) -> PhotometryScratch:
    """Allocate working arrays from `constant_rows`, for spots of `side` px in such images."""
    residual = np.empty(shape[0] * shape[1] + PADDING, np.float32)
    residual[-PADDING:] = 0
    # Vectors that straddle two cache lines take twice as long.
    memory = np.empty(squares.size + _CACHE_LINE, np.float32)
    skipped = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    aligned = memory[skipped : skipped + squares.size].reshape(squares.shape)
    aligned[:] = squares
    system = np.empty((_MAX_TERMS, _MAX_TERMS))
    return PhotometryScratch(residual[:-PADDING].reshape(shape), aligned, make_lines(side), system)


@kernel
def fit_fluxes(
    images: Float32Array,
    offsets: IntArray,
    targets: SpotsToFit,
    model: PixelModel,
    variance_factor: float,
    iterates: bool,
    grid: SpotGrid,
    scratch: PhotometryScratch,
    fitted: FloatArray,
) -> None:
    """Fit the flux of each wanted spot in its own square, together with its neighbours.

    Parameters
    ----------
    images : (n_images, y, x) float32
        Counts. They are fitted in order.
    offsets : (n_images + 1,) int
        The first of `targets` in each image, and lastly the end of those in the last.
    targets : SpotsToFit
    model : PixelModel
    variance_factor : float
        A flux's variance in these images, over that in one frame of white noise.
    iterates : bool
        Whether to fit the first image repeatedly, until the estimates settle.
    grid : SpotGrid
    scratch : PhotometryScratch
    fitted : (n, SCORES.start) or (n, INFORMATION.stop) float
        Receives the columns `FLUX`, `VARIANCE` and so on, in the rows of the spots that are fitted.
    """
    for index in range(len(images)):
        own = offsets[index], offsets[index + 1]
        for _ in range(_MAX_PASSES if iterates and index == 0 else 1):
            if own[0] == own[1]:
                break
            _fit_image(images[index], own, targets, model, variance_factor, grid, scratch, fitted)
            if _renew_estimates(targets, own, fitted):
                break


@inner_kernel
def _fit_image(
    image: Float32Array,
    own: tuple[int, int],
    targets: SpotsToFit,
    model: PixelModel,
    variance_factor: float,
    grid: SpotGrid,
    scratch: PhotometryScratch,
    fitted: FloatArray,
) -> None:
    """Subtract the spots of one image, whose first and end are `own`, and fit the wanted ones."""
    spots, (start, stop), (height, width) = targets.spots, own, image.shape
    _copy(image, 0, scratch.residual, 0, image.size)
    for spot in range(start, stop):
        flux = estimate_of(targets, spot)
        add_spot(scratch.residual, spots, spot, -flux, model.profiles[0], scratch.lines)
    fill_grid(grid, targets, start, stop)
    for spot in range(start, stop):
        x, y = spots[spot, 0], spots[spot, 1]
        if targets.wanted[spot] and -0.5 <= x < width - 0.5 and -0.5 <= y < height - 0.5:
            _fit_spot(targets, spot, model, grid, scratch, fitted[spot])
            _scale_variances(model, int(x + 0.5), int(y + 0.5), variance_factor, fitted[spot])


@inner_kernel
def _renew_estimates(targets: SpotsToFit, own: tuple[int, int], fitted: FloatArray) -> bool:
    """Replace the estimates by the fitted fluxes. Returns whether they have settled."""
    excess = 0.0
    for spot in range(own[0], own[1]):
        slot = targets.slots[spot]
        if slot != NO_SLOT:
            share = fitted[spot, FLUX] / fitted[spot, _N_FOCI]
            before, targets.estimates[slot] = targets.estimates[slot], share
            change = share - (0.0 if math.isnan(before) else before)
            change = abs(change) / math.sqrt(fitted[spot, DARK_VARIANCE])
            excess += (0.0 if math.isnan(change) else change) - _PASS_TOLERANCE
    return excess <= 0


@inner_kernel
def _fit_spot(
    targets: SpotsToFit,
    spot: int,
    model: PixelModel,
    grid: SpotGrid,
    scratch: PhotometryScratch,
    out: FloatArray,
) -> None:
    """Gather the terms and the data of one spot's square, and fit them."""
    (residual, rows, lines, system), spots, side = scratch, targets.spots, model.side
    left, top = int(spots[spot, 0] + 0.5) - side // 2, int(spots[spot, 1] + 0.5) - side // 2
    square, first = (left, top, side), 1
    if model.extra_variance.size:
        _copy_square(model.extra_variance, square, rows, _EXTRA_VARIANCE)
    if model.cell_background.size:
        _copy_square(model.cell_background, square, rows, 1)
        first += _sum_of_squares(rows, 1) > 0
    n_near, n_merged = find_neighbours(grid, targets, spot)
    focus_row, out[_N_FOCI] = first + n_near, 1 + n_merged
    data = focus_row + 1
    _copy_square(residual, square, rows, data)
    for k in range(n_merged):  # they get no term: the focus overwrites their row below
        _put_back(targets, grid.merged[k], square, model, scratch, focus_row, data)
    for row in range(first, data):
        other = grid.near[row - first] if row < focus_row else spot
        _put_back(targets, other, square, model, scratch, row, data)
    n_shape_parameters = _N_SHAPE_PARAMETERS if len(out) > _FIRST_SCORE else 0
    if n_shape_parameters:
        in_square = spots[spot, 0] - left, spots[spot, 1] - top, spots[spot, 2]
        _fill_derivatives(model.profiles, in_square, side, rows, focus_row, lines)
    height, width = residual.shape
    _fill_constant_term(rows, -left, width - left, -top, min(height - top, side))
    base = residual[top + side // 2, left + side // 2]  # keeps single precision exact enough
    _fit_square(rows, first, focus_row, n_shape_parameters, base, model.noise, system, out)


@inner_kernel
def _put_back(
    targets: SpotsToFit,
    spot: int,
    square: Square,
    model: PixelModel,
    scratch: PhotometryScratch,
    row: int,
    data: int,
) -> None:
    """Draw a spot of unit flux in `row`, and add what was subtracted of it to the row `data`."""
    spots, (left, top, side) = targets.spots, square
    in_square = spots[spot, 0] - left, spots[spot, 1] - top, spots[spot, 2]
    _draw_psf(model.profiles[0], in_square, side, scratch.squares, row, scratch.lines)
    subtracted = estimate_of(targets, spot)
    if abs(subtracted) > 0:
        _add_row(scratch.squares, row, subtracted, data)


@inner_kernel
def _scale_variances(
    model: PixelModel, column: int, row: int, factor: float, out: FloatArray
) -> None:
    """Convert a fit from white noise in one frame to the image's noise and a rough background."""
    if model.peak_cell_background.size:
        level, variance, gain, min_variance = model.noise
        under = model.peak_cell_background[row, column] * max(out[CELL_SCALE], 0.0)
        variance = max(variance + gain * (out[LEVEL] + under - level), min_variance)
        factor += (model.cell_roughness * under) ** 2 / variance
    out[VARIANCE] *= factor
    out[DARK_VARIANCE] *= factor
    for each in range(_FIRST_SCORE, len(out)):
        out[each] /= factor


@inner_kernel
def _fit_square(
    rows: Float32Array,
    first: int,
    focus_row: int,
    n_shape_parameters: int,
    base: float,
    noise: PixelNoise,
    system: FloatArray,
    out: FloatArray,
) -> None:
    """Fit once with the background's variance, and again with the variances that this predicts."""
    data = focus_row + 1
    for at in range(0, rows.shape[1], SIMD_WIDTH):
        store(load(rows, data, at) - base, rows, data, at)
        variance = noise.variance + load(rows, _EXTRA_VARIANCE, at)
        store(load(rows, 0, at) / variance, rows, _WEIGHT, at)
    _solve(rows, data, data + 1, system)
    unit_variance = 1 / (system[focus_row, focus_row] * noise.variance)
    own_variance = noise.gain * max(system[data, focus_row], 0.0)

    _fill_model(rows, system, data, first)
    dark = squares = broadcast(0)
    for at in range(0, rows.shape[1], SIMD_WIDTH):
        expected = noise.variance + noise.gain * (load(rows, _MODEL, at) + (base - noise.level))
        variance = maximum(expected, noise.min_variance) + load(rows, _EXTRA_VARIANCE, at)
        store(load(rows, 0, at) / variance, rows, _WEIGHT, at)
        psf = load(rows, focus_row, at)
        dark += psf * psf * maximum(expected - own_variance * psf, noise.min_variance)
        squares += psf * psf
    _solve(rows, data, data + 1 + n_shape_parameters, system)

    out[FLUX], out[VARIANCE] = system[data, focus_row], 1 / system[focus_row, focus_row]
    out[DARK_VARIANCE] = unit_variance * horizontal_sum(dark) / horizontal_sum(squares)
    out[LEVEL], out[CELL_SCALE] = base + system[data, 0], system[data, 1] if first > 1 else 0.0
    if n_shape_parameters:
        for axis in range(n_shape_parameters):
            row = data + 1 + axis
            out[_FIRST_SCORE + axis] = system[row, data]
            out[_FIRST_SCORE + _N_SHAPE_PARAMETERS + axis] = system[row, row]
    else:
        _fill_model(rows, system, data, data)
        out[APERTURE_RESIDUAL] = _aperture_residual(rows, data)


@inner_kernel
def _fill_constant_term(rows: Float32Array, left: int, right: int, top: int, bottom: int) -> None:
    """Set the first term to 1 within these bounds, and to 0 beyond them."""
    for at in range(0, rows.shape[1], SIMD_WIDTH):
        column, line = load(rows, _PIXEL_X, at), load(rows, _PIXEL_Y, at)
        inside = (left - 1 < column) * (column < right) * (top - 1 < line) * (line < bottom)
        store(inside, rows, 0, at)


@inner_kernel
def _fill_derivatives(
    profiles: Float32Array,
    spot: Spot,
    side: int,
    rows: Float32Array,
    focus_row: int,
    lines: Float32Array,
) -> None:
    """Write the focus's derivatives by the shape parameters in the rows after the data."""
    (x, y, width), first = spot, focus_row + 2
    for axis in range(2):
        _draw_psf(profiles[1 + axis], spot, side, rows, first + axis, lines)
    for at in range(0, rows.shape[1], SIMD_WIDTH):
        u, v = load(rows, _PIXEL_X, at) - x, load(rows, _PIXEL_Y, at) - y
        by_x, by_y = load(rows, first, at) * (1 / width), load(rows, first + 1, at) * (1 / width)
        store(by_x, rows, first, at)
        store(by_y, rows, first + 1, at)
        store(u * by_x + v * by_y - 2 * load(rows, focus_row, at), rows, first + 2, at)
        store(u * by_x - v * by_y, rows, first + 3, at)
        store(v * by_x + u * by_y, rows, first + 4, at)


@inner_kernel
def _solve(rows: Float32Array, free: int, count: int, system: FloatArray) -> None:
    """Regress the first `count` rows on the first `free`, by an LDLᵀ decomposition.

    Only the lower triangle of `system` is used. Its row `free` then holds the coefficients of the
    data, and its last free pivot is the inverse variance of the last of them. Beyond the free
    columns it holds the weighted products of the residuals.
    """
    for a in range(0, count, _BLOCK):
        for b in range(0, a + 1, _BLOCK):
            _weighted_products(rows, a, b, system)
    for a in range(1, free):
        # A neighbour that adds nothing here must still have a pivot.
        system[a, a] += _RIDGE * (system[a, a] + _RIDGE**2 * system[0, 0])
    for pivot in range(free):
        inverse = 1 / system[pivot, pivot]
        for a in range(count - 1, pivot, -1):
            row, factor = np.uint32(a), system[np.uint32(a), pivot] * inverse
            for b in range(pivot + 1, a + 1):
                system[row, np.uint32(b)] -= factor * system[np.uint32(b), pivot]
            system[row, pivot] = factor
    for a in range(free - 1, 0, -1):
        for b in range(a):
            system[free, b] -= system[free, a] * system[a, b]


@inner_kernel
def _weighted_products(rows: Float32Array, a: int, b: int, system: FloatArray) -> None:
    """Fill a block of `system` with the weighted products of three rows from `a` and from `b`."""
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = broadcast(0)
    for at in range(0, rows.shape[1], SIMD_WIDTH):
        weight = load(rows, _WEIGHT, at)
        b0, b1, b2 = load(rows, b, at), load(rows, b + 1, at), load(rows, b + 2, at)
        term = weight * load(rows, a, at)
        s00, s01, s02 = s00 + term * b0, s01 + term * b1, s02 + term * b2
        term = weight * load(rows, a + 1, at)
        s10, s11, s12 = s10 + term * b0, s11 + term * b1, s12 + term * b2
        term = weight * load(rows, a + 2, at)
        s20, s21, s22 = s20 + term * b0, s21 + term * b1, s22 + term * b2
    _store_sums(s00, s01, s02, system[a], b)
    _store_sums(s10, s11, s12, system[a + 1], b)
    _store_sums(s20, s21, s22, system[a + 2], b)


@inner_kernel
def _store_sums(one: float32x8, two: float32x8, three: float32x8, out: FloatArray, at: int) -> None:
    out[at], out[at + 1] = horizontal_sum(one), horizontal_sum(two)
    out[at + 2] = horizontal_sum(three)


@inner_kernel
def _fill_model(rows: Float32Array, system: FloatArray, data: int, signed: int) -> None:
    """Sum the fitted terms into row `_MODEL`. Only the first `signed` terms may be negative."""
    level = system[data, 0]
    for row in range(1, data):
        amount = system[data, row] if row < signed else max(system[data, row], 0.0)
        source, share = (0, level) if row == 1 else (_MODEL, 1.0)
        for at in range(0, rows.shape[1], SIMD_WIDTH):
            store(share * load(rows, source, at) + amount * load(rows, row, at), rows, _MODEL, at)


@inner_kernel
def _aperture_residual(rows: Float32Array, data: int) -> float:
    """The aperture photometry of data minus model, over the valid pixels, in counts."""
    circle = ring = in_circle = in_ring = broadcast(0)
    for at in range(0, rows.shape[1], SIMD_WIDTH):
        valid = broadcast(0) < load(rows, _WEIGHT, at)
        inner = valid * load(rows, _CIRCLE, at)
        residual = load(rows, data, at) - load(rows, _MODEL, at)
        circle, ring = circle + inner * residual, ring + (valid - inner) * residual
        in_circle, in_ring = in_circle + inner, in_ring + valid - inner
    return float(
        horizontal_sum(circle)
        - horizontal_sum(ring) * horizontal_sum(in_circle) / max(horizontal_sum(in_ring), 1.0)
    )


@inner_kernel
def _sum_of_squares(rows: Float32Array, row: int) -> float:
    total = broadcast(0)
    for at in range(0, rows.shape[1], SIMD_WIDTH):
        total += load(rows, row, at) * load(rows, row, at)
    return float(horizontal_sum(total))


@inner_kernel
def _draw_psf(
    profiles: Float32Array, spot: Spot, side: int, rows: Float32Array, row: int, lines: Float32Array
) -> None:
    """Fill ``rows[row]`` with a spot of unit flux."""
    _clear(rows, row)
    add_psf(rows, (row * rows.shape[1], side, side, side), spot, 1.0, profiles, lines)


@inner_kernel
def _copy_square(image: Float32Array, square: Square, rows: Float32Array, row: int) -> None:
    """Copy a square of `image` to ``rows[row]``, with zeros beyond the image."""
    (left, top, side), (height, width) = square, image.shape
    _clear(rows, row)
    start, stop = max(-left, 0), min(side, width - left)
    for i in range(max(-top, 0), min(side, height - top)):
        source, target = (top + i) * width + left, row * rows.shape[1] + i * side
        _copy(image, source + start, rows, target + start, stop - start)


@inner_kernel
def _copy(source: Float32Array, start: int, target: Float32Array, at: int, count: int) -> None:
    """Copy `count` elements between flat indices, and touch none beyond them."""
    if count < SIMD_WIDTH:
        for each in range(count):
            target.flat[at + each] = source.flat[start + each]
        return
    for each in range(0, count, SIMD_WIDTH):
        offset = min(each, count - SIMD_WIDTH)
        store(load(source, start + offset), target, at + offset)


@inner_kernel
def _clear(rows: Float32Array, row: int) -> None:
    for at in range(0, rows.shape[1], SIMD_WIDTH):
        store(broadcast(0), rows, row, at)


@inner_kernel
def _add_row(rows: Float32Array, row: int, amount: float, target: int) -> None:
    for at in range(0, rows.shape[1], SIMD_WIDTH):
        store(load(rows, target, at) + amount * load(rows, row, at), rows, target, at)
