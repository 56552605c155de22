"""Kernels for the image of a uniformly filled cell or nucleus, and for its derivatives.

A body is round in cross-section. With t its thickness relative to the thickest point,

    image = blur(t**thickness_power * (1 + slope_along * u + slope_across * v))

where u and v run from -1 to 1 along and across it, and the blur is the sum of a narrow and
a wide Gaussian.

The kernels work in place on `layers` of shape (1 or N_LAYERS, y, x), whose sides are padded to
whole vectors. The first layer is an image, and the others are its derivatives by the fields of
`CellGeometry`, or by their logarithms for those in `LOGGED`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import Float32Array, FloatArray
from ..native import (
    SIMD_WIDTH,
    absolute,
    arange_from,
    broadcast,
    horizontal_sum,
    inner_kernel,
    kernel,
    load,
    load_broadcast,
    maximum,
    minimum,
    sqrt,
    store,
)

_WALL_SOFTNESS = 0.3  # px, so that the image is smooth in every parameter
_MIN_LOG_FILL = -6.0  # outside the wall, where the softened thickness is taken as 0
_BLUR_SIGMAS = 4.0  # the radius of a blur
_TINY = float(np.finfo(np.float32).tiny)  # in place of 0, to divide by
_BLOCK = 4  # rows of a matrix product that are summed at once


class CellGeometry(NamedTuple):
    """The parameters of a cell's shape and of its blur. Lengths are in px."""

    x: float  # from the corner of the body's box
    y: float
    angle: float  # of the long axis, in radians
    half_length: float  # of the straight part between the caps; 0 for a ball or an egg
    bend: float  # how far the poles lie from the straight axis
    radius: float
    cap: float  # a cap's length over the radius
    thickness_power: float  # the power of the thickness; below 1 where only a layer is in focus
    blur: float  # the narrow Gaussian's standard deviation
    halo_ratio: float  # the light in the wide blur (wings, defocus) over that in the narrow
    halo_width: float  # the wide Gaussian's, over `blur`
    slope_along: float  # of the brightness, from the centre to a pole
    slope_across: float


N_LAYERS = 1 + len(CellGeometry._fields)
BY_X, BY_Y, _BY_ANGLE, _BY_LENGTH, _BY_BEND, BY_RADIUS, _BY_CAP = range(1, 8)
_BY_POWER, _BY_BLUR, _BY_HALO, _BY_HALO_WIDTH, _BY_ALONG, _BY_ACROSS = range(8, N_LAYERS)
LOGGED = slice(BY_RADIUS - 1, _BY_HALO_WIDTH)  # of the fields
OPTICS = slice(_BY_POWER - 1, _BY_HALO_WIDTH)  # those that all cells share


@kernel
def rod_wall(geometry: CellGeometry, layers: Float32Array) -> None:
    """Write t² of a rod (which may be bent), a sphere or an ellipsoid. It is negative outside."""
    x, y, angle, half_length, bend, radius, cap = geometry[:7]
    cos, sin, length = math.cos(angle), math.sin(angle), half_length + cap * radius
    for i in range(layers.shape[1]):
        for j in range(0, layers.shape[2], SIMD_WIDTH):
            along = cos * arange_from(j - x) + sin * (i - y)
            across = cos * (i - y) - sin * arange_from(j - x)
            pole = (along - minimum(maximum(along, -half_length), half_length)) / (cap * radius)
            bow = along * along / (length * length)
            side = (across - bend * bow) / radius
            store(1 - pole * pole - side * side, layers, 0, i, j)
            if len(layers) == 1:
                continue
            by_across, by_pole = side * (2 / radius), pole * (2 / (cap * radius))
            by_along = by_pole - by_across * along * (2 * bend / (length * length))
            by_length = by_across * bow * (-2 * bend / length)
            by_cap = 2 * pole * pole + by_length * (cap * radius)
            store(cos * by_along - sin * by_across, layers, BY_X, i, j)
            store(sin * by_along + cos * by_across, layers, BY_Y, i, j)
            store(along * by_across - across * by_along, layers, _BY_ANGLE, i, j)
            store(absolute(by_pole) + by_length, layers, _BY_LENGTH, i, j)
            store(by_across * bow, layers, _BY_BEND, i, j)
            store(by_cap + 2 * side * side, layers, BY_RADIUS, i, j)
            store(by_cap, layers, _BY_CAP, i, j)


def render_body(
    geometry: CellGeometry,
    shape: tuple[int, ...],
    window: Float32Array,
    layers: Float32Array,
    *,
    is_rod: bool,
) -> None:
    """Write the image in a box of this (y, x) `shape`, times the padded `window`, to `layers`.

    Unless it is a rod, the layers hold t² on entry. All the work is in one kernel, since threads
    lose much time in passing the GIL back and forth.
    """
    halfway = np.empty((2, *window.shape), np.float32)
    matrices = np.empty((2, 2, max(window.shape), max(window.shape)), np.float32)
    _render(geometry, is_rod, shape[0], shape[1], window, layers, halfway, matrices)


@kernel
def _render(
    geometry: CellGeometry,
    is_rod: bool,
    height: int,
    width: int,
    window: Float32Array,
    layers: Float32Array,
    halfway: Float32Array,
    matrices: Float32Array,
) -> None:
    for at in range(0, matrices.size, SIMD_WIDTH):
        store(0, matrices, at)
    if is_rod:
        rod_wall(geometry, layers)
    top, bottom, left, right = _fill(geometry, height, width, layers)
    share = geometry.halo_ratio / (1 + geometry.halo_ratio)
    sigmas = geometry.blur, geometry.blur * geometry.halo_width
    for wide in range(2):
        for axis in range(2):
            _blur_matrix(sigmas[wide], width if axis else height, matrices[wide, axis])
    for k in range(len(layers)):
        for wide in range(2):
            reach, matrix = int(_BLUR_SIGMAS * sigmas[wide]), matrices[wide, 1]
            ranges = top - top % _BLOCK, bottom, left, right
            _multiply(layers[k], matrix, ranges, reach, False, False, 1.0, halfway[wide])
        for wide in range(2):
            weight = share if wide else 1 - share
            if k == _BY_HALO:
                weight = share * (1 - share) * (2 * wide - 1)
            elif k == _BY_BLUR or k == _BY_HALO_WIDTH:  # noqa: SIM109
                # By the heat equation, a blur's derivative by log sigma is sigma² times ∇².
                weight *= sigmas[wide] * sigmas[wide] * (wide if k == _BY_HALO_WIDTH else 1)
            reach, matrix = int(_BLUR_SIGMAS * sigmas[wide]), matrices[wide, 0]
            ranges = 0, len(window), top, bottom
            _multiply(matrix, halfway[wide], ranges, reach, True, wide == 1, weight, layers[k])
        for at in range(0, window.size, SIMD_WIDTH):
            place = k * window.size + at
            store(load(layers, place) * load(window, at), layers, place)


@inner_kernel
def _fill(
    geometry: CellGeometry, height: int, width: int, layers: Float32Array
) -> tuple[int, int, int, int]:
    """Turn t² into the unblurred image, and return the rows and columns that it occupies.

    Only those are written. The layers of the blur's fields get what is to be blurred for them.
    """
    softness, power = 2 * _WALL_SOFTNESS / geometry.radius, geometry.thickness_power / 2
    least = _MIN_LOG_FILL / power * softness
    top, bottom, left, right = height, 0, width, 0
    for i in range(height):
        for j in range(width):
            if layers[0, i, j] > least:
                top, bottom, left, right = min(top, i), i + 1, min(left, j), max(right, j + 1)
    cos, sin = math.cos(geometry.angle), math.sin(geometry.angle)
    length = geometry.half_length + geometry.cap * geometry.radius
    for i in range(top, bottom):
        for j in range(left, right):
            even = logarithm = slope = 0.0
            scaled = layers[0, i, j] / softness
            if layers[0, i, j] > least:
                tail = math.exp(-abs(scaled))
                softened = max(scaled, 0.0) + math.log1p(tail)  # the softplus function
                logarithm = power * math.log(softness * softened)
                even = math.exp(logarithm)
                slope = power * (1.0 if scaled > 0 else tail) / ((1 + tail) * softened)
            dx, dy = j - geometry.x, i - geometry.y
            along = even * (cos * dx + sin * dy) / length
            across = even * (cos * dy - sin * dx) / geometry.radius
            fill = even + geometry.slope_along * along + geometry.slope_across * across
            layers[0, i, j] = fill
            if len(layers) > 1:
                for k in range(BY_X, _BY_POWER):
                    layers[k, i, j] *= fill * slope / softness
                layers[BY_RADIUS, i, j] += fill * (slope * scaled - power)  # through `softness`
                layers[_BY_POWER, i, j], layers[_BY_HALO, i, j] = fill * logarithm, fill
                layers[_BY_ALONG, i, j], layers[_BY_ACROSS, i, j] = along, across
    for i in range(top, bottom if len(layers) > 1 else 0):
        for j in range(left, right):
            around = layers[0, max(i - 1, top), j] + layers[0, min(i + 1, bottom - 1), j]
            around += layers[0, i, max(j - 1, left)] + layers[0, i, min(j + 1, right - 1)]
            layers[_BY_BLUR, i, j] = layers[_BY_HALO_WIDTH, i, j] = around - 4 * layers[0, i, j]
    return top, bottom, left, right


@inner_kernel
def _blur_matrix(sigma: float, length: int, out: Float32Array) -> None:
    """Add the matrix of a Gaussian blur. It reflects, since a cell goes on beyond the frame."""
    reach = min(int(_BLUR_SIGMAS * sigma), length)
    for step in range(-reach, reach + 1):
        weight = math.exp(-step * step / (2 * sigma * sigma)) / (math.sqrt(2 * math.pi) * sigma)
        for i in range(length):
            out[i, min(max(i + step, -1 - i - step), 2 * length - 1 - i - step)] += weight


@inner_kernel
def _multiply(
    one: Float32Array,
    other: Float32Array,
    ranges: tuple[int, int, int, int],
    reach: int,
    first_is_banded: bool,
    add: bool,
    weight: float,
    out: Float32Array,
) -> None:
    """Write or `add` ``weight * one @ other`` to `out`, where one factor is a band matrix.

    `ranges` holds the start and the end of the rows, and then those of the index that is summed.
    """
    top, bottom, first, last = ranges
    for i in range(top, bottom, _BLOCK):
        for j in range(0, out.shape[1], SIMD_WIDTH):
            start, stop = (i, i + _BLOCK) if first_is_banded else (j, j + SIMD_WIDTH)
            a = b = c = d = broadcast(0)
            for k in range(max(start - reach, first), min(stop + reach, last)):
                row = load(other, k, j)
                a += load_broadcast(one, i, k) * row
                b += load_broadcast(one, i + 1, k) * row
                c += load_broadcast(one, i + 2, k) * row
                d += load_broadcast(one, i + 3, k) * row
            for n, total in enumerate((a, b, c, d)):
                before = load(out, i + n, j) if add else broadcast(0)
                store(before + weight * total, out, i + n, j)


@kernel
def normal_equations(
    layers: Float32Array, window: Float32Array, pooled: Float32Array, out: FloatArray
) -> None:
    """Write the weighted dot products of the layers, a constant and a residual to `out`.

    Parameters
    ----------
    layers : (N_LAYERS + 2, y, x) float32
        They are overwritten. The last two are spare.
    window : (y, x) float32
        The constant is 0 where this is.
    pooled : (2, y, x) float32
        The residual times its precision, and that precision.
    out : (N_LAYERS + 2, N_LAYERS + 2) float
    """
    size, width = window.size, window.shape[1]
    for at in range(0, size, SIMD_WIDTH):
        root = sqrt(load(pooled, size + at))
        for place in range(at, N_LAYERS * size, size):
            store(load(layers, place) * root, layers, place)
        store(root * (broadcast(0) < load(window, at)), layers, N_LAYERS * size + at)
        store(load(pooled, at) / maximum(root, _TINY), layers, (N_LAYERS + 1) * size + at)
    for a in range(len(layers)):
        for b in range(a + 1):
            total = broadcast(0)
            for start in range(0, size, width):
                row = broadcast(0)
                for at in range(start, start + width, SIMD_WIDTH):
                    row += load(layers, a * size + at) * load(layers, b * size + at)
                total += row
            out[a, b] = out[b, a] = horizontal_sum(total)
