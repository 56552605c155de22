"""Maximum-likelihood fit of a few overlapping spots on a tilted background plane.

The model is a pixel-integrated PSF (Smith et al. 2010, Nature Methods), with the noise of
`_spot_model`. Fisher scoring repeats the step

    δ = (Jᵀ W J)⁻¹ Jᵀ W (data - μ),    W = diag(1 / σ²(μ)),

and (Jᵀ W J)⁻¹ gives the localization errors. The parameters are ordered as the plane (3), then x,
y, flux and perhaps z for each spot, then the shape of the first, primary spot (3).
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import Float32Array, FloatArray
from ..imaging import (
    FLUX,
    FREE_WIDTH,
    SIGMA_X,
    SIGMA_Y,
    PixelBox,
    X,
    Z,
    make_scratch,
    max_z,
    widths_at,
)
from ..native import (
    SIMD_WIDTH,
    absolute,
    arange_from,
    broadcast,
    horizontal_sum,
    inner_kernel,
    load,
    load_broadcast,
    maximum,
    minimum,
    padded_zeros,
    sqrt,
    store,
)
from ._spot_model import (
    CONVERGED,
    ERROR_X,
    ERROR_Z,
    SHAPE_CHI2,
    SIGNAL_CHI2,
    STRETCH_XX,
    STRETCH_XY,
    TINY,
    WIDTH_X,
    FrameImages,
    SpotModel,
    add_spot_jacobian,
)

MAX_GROUP_SIZE = 7  # spots in one fit, whose cost grows as their square

_MAX_WINDOW = 7  # in max_sigma: the greatest distance of a pixel from the primary spot
_WIDE_WINDOW = 3  # a wide spot's window, in its own widths: it holds 99 % of its light
_MIN_WINDOW = 4  # px, so that even the narrowest spot has background around it
_MAX_ITERATIONS = 25  # of Fisher scoring
_CHI2_TOLERANCE = 0.4  # the fit stops once a step gains less, which leaves 0.1 standard errors
_STEP_TOLERANCE = 1e-3  # px, or fraction of the flux: ends the fit of noise-free data
_DAMPING = 1e-4  # keeps coincident spots and one-pixel windows solvable
_WIDTH_PRIOR_SD = 0.3  # as a fraction of the PSF width
# Limits on one step, within which a Gaussian is nearly linear: a shift in widths, a relative change
# of width, and a factor in flux.
_MAX_MOVE, _MAX_WIDENING, _MAX_DIMMING = 0.6, 0.3, 5

_DATA, _OTHERS, _EXTRA, _OFFSET_X, _OFFSET_Y = range(5)


class FitWorkspace(NamedTuple):
    """Buffers that are reused from fit to fit."""

    scratch: Float32Array
    pixels: Float32Array  # rows of _DATA, _OTHERS and so on, over the flattened window
    jacobian: Float32Array  # a row for each parameter, then the residual; over the noise SD
    normal: Float32Array
    plane: FloatArray  # the background at the window's middle, and its slopes along x and y


def make_workspace(spot_model: SpotModel, shape: tuple[int, ...]) -> FitWorkspace:
    """Allocate buffers for the largest fit window in frames of this `shape`."""
    side = 2 * math.ceil(_MAX_WINDOW * spot_model.priors.max_sigma) + 3
    area = (min(side, shape[0]) * min(side, shape[1]) // SIMD_WIDTH + 2) * SIMD_WIDTH
    unknowns = ((4 * MAX_GROUP_SIZE + 7) // SIMD_WIDTH + 1) * SIMD_WIDTH
    pixels, jacobian = padded_zeros(_OFFSET_Y + 1, area), padded_zeros(unknowns, area)
    normal = padded_zeros(unknowns, unknowns)
    return FitWorkspace(make_scratch(spot_model.psf, side), pixels, jacobian, normal, np.empty(3))


@inner_kernel
def fit_window(frame: Float32Array, group: FloatArray, spot_model: SpotModel) -> PixelBox:
    """Return (top, left, height, width) of a box around `group` with enough background."""
    top, height = _span(group, 1, frame.shape[0], spot_model)
    left, width = _span(group, 0, frame.shape[1], spot_model)
    return top, left, height, width


@inner_kernel
def _span(group: FloatArray, axis: int, length: int, spot_model: SpotModel) -> tuple[int, int]:
    low, high, centre = math.inf, -math.inf, group[0, X + axis]
    limit = _MAX_WINDOW * spot_model.priors.max_sigma
    for spot in range(len(group)):
        usual = spot_model.priors.window * widths_at(spot_model.psf, group[spot, Z])[axis]
        radius = max(usual, _WIDE_WINDOW * group[spot, SIGMA_X + axis], _MIN_WINDOW)
        low = min(low, group[spot, X + axis] - radius)
        high = max(high, group[spot, X + axis] + radius)
    start = int(max(low, centre - limit, 0) + 1 / 2)
    return start, int(min(high, centre + limit, length - 1) + 3 / 2) - start


@inner_kernel
def fit_group(
    images: FrameImages,
    box: PixelBox,
    group: FloatArray,
    spot_model: SpotModel,
    workspace: FitWorkspace,
) -> float:
    """Fit a group of spots in place, by Fisher scoring.

    Parameters
    ----------
    images : FrameImages
        `rendered` must hold the other spots, and not those of `group`.
    box : (top, left, height, width)
    group : (n_spots, N_FIELDS) float
        Position and flux are fitted for all. The first also gets its errors and a score test of
        its shape, and its widths are fitted if it has FREE_WIDTH.

    Returns
    -------
    float
        The deviance. The fitted background is left in `workspace.plane`.
    """
    normal, plane, primary, depth = (
        workspace.normal,
        workspace.plane,
        group[0],
        max_z(spot_model.psf),
    )
    per_spot = 4 if depth else 3
    shape = 3 + per_spot * len(group)  # the unknowns: plane, spots, then the first spot's shape
    last = shape + 3
    first = 0 if math.isnan(spot_model.priors.background) else 3
    free = shape + 2 if primary[FREE_WIDTH] else shape
    slope_precision = 1 / (spot_model.priors.slope_sd * spot_model.priors.slope_sd)
    _load_window(images, box, group, spot_model.priors.background, workspace)
    deviance, step_size = math.inf, 1.0
    primary[CONVERGED] = 0
    for _ in range(_MAX_ITERATIONS):
        previous, deviance = deviance, _linearise(box, group, per_spot, spot_model, workspace)
        if deviance > previous + 1:
            step_size = max(step_size / 2, 1 / 4)
        primary[SIGNAL_CHI2] = primary[FLUX] * primary[FLUX] * normal[3 + FLUX, 3 + FLUX]
        normal[last, last] = 0
        # A Gaussian prior on the slopes preserves precision where the background is flat.
        for k in range(1, 3):
            normal[k, k] += slope_precision
            normal[k, last] = normal[last, k] = normal[k, last] - plane[k] * slope_precision
        for unknown in range(first, free):
            _sweep(normal, last + 1, unknown)
        delta_chi2 = -normal[last, last]
        for k in range(first, 3):
            plane[k] += step_size * normal[k, last]
        moved = _step(group, per_spot, normal, box, step_size, spot_model)
        if delta_chi2 < _CHI2_TOLERANCE or moved < _STEP_TOLERANCE:
            primary[CONVERGED] = delta_chi2 < 1
            deviance -= min(delta_chi2, _CHI2_TOLERANCE)
            break

    primary[ERROR_Z] = math.sqrt(abs(normal[3 + Z, 3 + Z]) * spot_model.noise.excess)
    for axis in range(2):
        primary[ERROR_X + axis] = math.sqrt(
            abs(normal[3 + axis, 3 + axis]) * spot_model.noise.excess
        )
    normal[last, last] = 0
    for unknown in range(free, last):
        if unknown < shape + 2:
            prior_sd = _WIDTH_PRIOR_SD * primary[SIGMA_X + unknown - shape]
            normal[unknown, unknown] += 1 / (prior_sd * prior_sd)
        _sweep(normal, last + 1, unknown)
    primary[SHAPE_CHI2], primary[STRETCH_XY] = -normal[last, last], normal[shape + 2, last]
    for axis in range(2):
        sigma = primary[SIGMA_X + axis]
        change = 0.0 if primary[FREE_WIDTH] else normal[shape + axis, last]
        primary[STRETCH_XX + axis] = 2 * sigma * change
        primary[WIDTH_X + axis] = sigma if depth else min(max(sigma + change, sigma / 2), 2 * sigma)
    return deviance


@inner_kernel
def _load_window(
    images: FrameImages,
    box: PixelBox,
    group: FloatArray,
    background: float,
    workspace: FitWorkspace,
) -> None:
    """Flatten the window, and start the background at the mean of the data minus the spots."""
    top, left, height, width = box
    frame, rendered, extra_variance = images
    pixels, sums, rim = workspace.pixels, broadcast(0), 0.0
    for i in range(height):
        for j in range(0, width, SIMD_WIDTH):
            at, data, others = (
                i * width + j,
                load(frame, top + i, left + j),
                load(rendered, top + i, left + j),
            )
            store(data, pixels, _DATA, at)
            store(others, pixels, _OTHERS, at)
            store(
                load(extra_variance, top + i, left + j) if len(extra_variance) else broadcast(0),
                pixels,
                _EXTRA,
                at,
            )
            store(arange_from(j - (width - 1) / 2), pixels, _OFFSET_X, at)
            store(broadcast(i - (height - 1) / 2), pixels, _OFFSET_Y, at)
            sums += (data - others) * (arange_from(j) < width)
        for column in (left, left + width - 1):
            rim += frame[top + i, column] - rendered[top + i, column]
    for row in range(_OFFSET_Y + 1):
        store(broadcast(0), pixels, row, height * width)
    left_over, rim = float(horizontal_sum(sums)), rim / (2 * height)
    for spot in range(len(group)):
        left_over -= group[spot, FLUX]
    # Clamp to the rim's level: a poor initial flux would bias the background and the weights.
    level = min(max(left_over / (height * width), rim - 1), rim + 1)
    workspace.plane[0] = level if math.isnan(background) else background
    workspace.plane[1] = workspace.plane[2] = 0


@inner_kernel
def _linearise(
    box: PixelBox, group: FloatArray, per_spot: int, spot_model: SpotModel, workspace: FitWorkspace
) -> float:
    """Fill the normal equations, bordered by the gradient, and return the deviance."""
    scratch, pixels, jacobian, normal, plane = workspace
    count, shape = box[2] * box[3], 3 + per_spot * len(group)
    last, noise = shape + 3, spot_model.noise
    for spot in range(len(group)):
        add_spot_jacobian(
            jacobian,
            3 + per_spot * spot,
            0 if spot else shape,
            spot_model,
            group[spot],
            box,
            scratch,
        )
    for p in range(3, last):
        store(broadcast(0), jacobian, p, count)
    deviances, level, slope_x, slope_y = broadcast(0), plane[0], plane[1], plane[2]
    for at in range(0, count, SIMD_WIDTH):
        offset_x, offset_y = load(pixels, _OFFSET_X, at), load(pixels, _OFFSET_Y, at)
        model = load(pixels, _OTHERS, at) + level + slope_x * offset_x + slope_y * offset_y
        for spot in range(len(group)):
            model += group[spot, FLUX] * load(jacobian, 3 + per_spot * spot + FLUX, at)
        data, extra_variance = load(pixels, _DATA, at), load(pixels, _EXTRA, at)
        # A saturated pixel is a lower bound: it counts only where the model is below it.
        counted = maximum(data < noise.saturation, model < data) * (arange_from(at) < count)
        residual = counted * (data - model)
        weight = counted / sqrt(
            maximum(1 + noise.gain * model, noise.min_variance) + extra_variance
        )
        # With the variance a third of the way to the data, χ² is the deviance to third order.
        variance = maximum(1 + noise.gain * (model + residual * (1 / 3)), noise.min_variance)
        deviances += residual * residual / (variance + extra_variance)
        store(weight, jacobian, 0, at)
        store(weight * offset_x, jacobian, 1, at)
        store(weight * offset_y, jacobian, 2, at)
        store(weight * residual, jacobian, last, at)
        for p in range(3, last):
            store(weight * load(jacobian, p, at), jacobian, p, at)
    _normal_matrix(jacobian, last + 1, count, normal)
    return float(horizontal_sum(deviances))


@inner_kernel
def _normal_matrix(jacobian: Float32Array, size: int, count: int, normal: Float32Array) -> None:
    """Write the damped Gram matrix of the first `size` rows of `jacobian` into `normal`."""
    for p in range(size):
        for q in range(0, p + 1, 4):
            a = b = c = d = broadcast(0)
            for at in range(0, count, SIMD_WIDTH):
                own = load(jacobian, p, at)
                a += own * load(jacobian, q, at)
                b += own * load(jacobian, q + 1, at)
                c += own * load(jacobian, q + 2, at)
                d += own * load(jacobian, q + 3, at)
            products = horizontal_sum(a), horizontal_sum(b), horizontal_sum(c), horizontal_sum(d)
            for k in range(4):
                normal[p, q + k] = normal[q + k, p] = products[k]
    for p in range(size):
        normal[p, p] = normal[p, p] * (1 + _DAMPING) + TINY


@inner_kernel
def _sweep(matrix: Float32Array, size: int, pivot: int) -> None:
    """Solve for one more unknown by the sweep operator, in place.

    Among swept unknowns the matrix then holds minus their covariance, and its last column
    their least-squares step; its last element has fallen by the χ² that the step gains.
    """
    inverse, spare = 1 / max(matrix[pivot, pivot], TINY), len(matrix) - 1
    for j in range(0, size, SIMD_WIDTH):
        store(load(matrix, pivot, j), matrix, spare, j)
    for j in range(0, size, SIMD_WIDTH):
        other = minimum(absolute(arange_from(j - pivot)), 1)  # 0 in the pivot's own column
        row = (load(matrix, spare, j) * other - (1 - other)) * inverse
        for i in range(size):
            store(load(matrix, i, j) * other - load_broadcast(matrix, spare, i) * row, matrix, i, j)
        store(row, matrix, pivot, j)


@inner_kernel
def _step(
    group: FloatArray,
    per_spot: int,
    normal: Float32Array,
    box: PixelBox,
    step_size: float,
    spot_model: SpotModel,
) -> float:
    """Take the solved step within bounds, and return the largest change, in px or relative."""
    shape = 3 + per_spot * len(group)
    last, moved = shape + 3, 0.0
    for k in range(len(group)):
        spot, first = group[k], 3 + per_spot * k
        for axis in range(2):
            start, length = (box[0], box[2]) if axis else (box[1], box[3])
            step, max_step = (
                step_size * normal[first + axis, last],
                _MAX_MOVE * spot[SIGMA_X + axis],
            )
            moved = max(
                moved,
                _bounded_step(spot, X + axis, step, max_step, start - 1.0, 1.0 * start + length),
            )
        old, step = spot[FLUX], step_size * normal[first + FLUX, last]
        spot[FLUX] = max(old + step, old / _MAX_DIMMING, _STEP_TOLERANCE)
        moved = max(moved, abs(spot[FLUX] - old) / (spot[FLUX] + 1))
        if per_spot > Z and not spot[FREE_WIDTH]:
            step, bottom = step_size * normal[first + Z, last], float(max_z(spot_model.psf))
            moved = max(moved, _bounded_step(spot, Z, step, step_size, 0.0, bottom))
            spot[SIGMA_X], spot[SIGMA_Y], _, _ = widths_at(spot_model.psf, spot[Z])
    primary = group[0]
    for axis in range(2 if primary[FREE_WIDTH] else 0):
        step, max_step = (
            step_size * normal[shape + axis, last],
            _MAX_WIDENING * primary[SIGMA_X + axis],
        )
        narrowest = widths_at(spot_model.psf, primary[Z])[axis] / 2
        moved = max(
            moved,
            _bounded_step(
                primary, SIGMA_X + axis, step, max_step, narrowest, spot_model.priors.max_sigma
            ),
        )
    return moved


@inner_kernel
def _bounded_step(
    spot: FloatArray, field: int, step: float, max_step: float, low: float, high: float
) -> float:
    old = spot[field]
    spot[field] = min(max(old + min(max(step, -max_step), max_step), low), high)
    return float(abs(spot[field] - old))
