"""The PSF as an oversampled table, and the kernels that draw it at any position and width.

A spot is interpolated bilinearly in the table, which is rescaled to the spot's own width. For
speed, the table is held as a short sum of outer products of profiles along y and x,

    table[v, u] = Σ_r down[v, r] × across[u, r]

so that only the profiles are interpolated, and the pixels are filled eight at a time.

`imaging.PsfTable` cannot replace this, since it serves only the PSF's own width.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base import Float32Array, FloatArray
from ...native import SIMD_WIDTH, inner_kernel, kernel, load, load_broadcast, padded_zeros, store

OVERSAMPLING = 8  # entries of the table in a pixel

_MAX_RESIDUAL = 3e-4  # of the peak, that the products may miss: a tenth of interpolation's error
_NEGLIGIBLE = 1e-7  # of a profile's scale: set to 0, as subnormal products would be slow
_DOWN, _ACROSS = range(2)
_TRANSPOSED = 2  # the plane of `make_lines` that holds the x profiles, one to a row

Spot = tuple[float, float, float]  # x and y from a rectangle's first pixel, and the width
Rectangle = tuple[int, int, int, int]  # in a flat array: first index, row stride, rows, columns


@dataclass(frozen=True, eq=False)
class TabulatedPsf:
    """The pixel-integrated PSF of unit flux.

    Attributes
    ----------
    table : (m, m) float32
        Its values at offsets of 1 / `OVERSAMPLING` px. m is odd.
    """

    table: Float32Array

    @property
    def side(self) -> int:
        """The side of the square in which a spot is drawn, px."""
        return len(self.table) // OVERSAMPLING + 1

    @cached_property
    def profiles(self) -> Float32Array:
        """(3, n_groups, 2, m, SIMD_WIDTH) the PSF, and its derivatives by the spot's x and y.

        Each group holds eight profiles along y and eight along x, from a singular value
        decomposition. One group is nearly always enough.
        """
        table = self.table.astype(float) / self.table.max()
        # Two columns to a pixel span the others, and take a fraction of the time.
        basis = np.linalg.svd(table[:, :: OVERSAMPLING // 2], full_matrices=False)[0]
        basis = np.pad(basis, [(0, 0), (0, -basis.shape[1] % SIMD_WIDTH)])
        groups = []
        for down in np.split(basis, basis.shape[1] // SIMD_WIDTH, axis=1):
            across = table.T @ down
            groups.append([down, across])
            table = table - down @ across.T
            if np.abs(table).max() < _MAX_RESIDUAL:
                break
        profiles = np.array([groups] * 3)
        profiles[np.abs(profiles) < _NEGLIGIBLE] = 0
        profiles[:, :, _ACROSS] *= self.table.max()
        for derivative, axis in (1, _ACROSS), (2, _DOWN):  # as the spot moves, not the pixel
            profiles[derivative, :, axis] = np.gradient(
                profiles[0, :, axis], -1 / OVERSAMPLING, axis=1
            )
        return profiles.astype(np.float32)

    def render(self, shape: tuple[int, ...], spots: FloatArray, fluxes: FloatArray) -> Float32Array:
        """A (y, x) image of (n, 3) spots with (n,) fluxes, in counts. A NaN flux means 0."""
        image = padded_zeros(*shape)
        spots, fluxes = np.ascontiguousarray(spots, float), np.ascontiguousarray(fluxes, float)
        _render(image, spots, fluxes, self.profiles[0], make_lines(self.side))
        return image


def tabulate_psf(
    stamps: Callable[[FloatArray, FloatArray, int], FloatArray], reach: int
) -> TabulatedPsf:
    """Sample a PSF on a grid of 1 / `OVERSAMPLING` px.

    Parameters
    ----------
    stamps : callable
        As `Psf.stamps`: ``stamps(dx, dy, reach)`` gives (n, 2 reach + 1, 2 reach + 1) images of
        unit flux, centred dx and dy px from the middle pixel.
    reach : int
        The table's half width, px.
    """
    dy, dx = -np.indices((OVERSAMPLING, OVERSAMPLING)).reshape(2, -1) / OVERSAMPLING
    side, kept = 2 * reach + 1, 2 * reach * OVERSAMPLING + 1
    phases = stamps(dx, dy, reach).reshape(OVERSAMPLING, OVERSAMPLING, side, side)
    table = phases.transpose(2, 0, 3, 1).reshape(side * OVERSAMPLING, -1)
    return TabulatedPsf(np.ascontiguousarray(table[:kept, :kept], np.float32))


def make_lines(side: int) -> Float32Array:
    """Scratch space for `add_psf`, in rectangles of up to `side` px."""
    return np.empty((_TRANSPOSED + 1, side + SIMD_WIDTH, SIMD_WIDTH), np.float32)


@kernel
def _render(
    image: Float32Array,
    spots: FloatArray,
    fluxes: FloatArray,
    profiles: Float32Array,
    lines: Float32Array,
) -> None:
    for spot in range(len(spots)):
        add_spot(image, spots, spot, fluxes[spot], profiles, lines)


@inner_kernel
def add_spot(
    image: Float32Array,
    spots: FloatArray,
    spot: int,
    flux: float,
    profiles: Float32Array,
    lines: Float32Array,
) -> None:
    """Add one of (n, 3) `spots` to a (y, x) image that has SIMD padding. A NaN `flux` means 0."""
    x, y, reach = spots[spot, 0], spots[spot, 1], profiles.shape[2] // (2 * OVERSAMPLING)
    height, width = image.shape
    if abs(flux) > 0 and -reach < x < width + reach and -reach < y < height + reach:
        column, row = math.floor(x + 0.5), math.floor(y + 0.5)
        left, top = max(column - reach, 0), max(row - reach, 0)
        rows, columns = min(row + reach + 1, height) - top, min(column + reach + 1, width) - left
        rectangle = top * width + left, width, rows, columns
        add_psf(image, rectangle, (x - left, y - top, spots[spot, 2]), flux, profiles, lines)


@inner_kernel
def add_psf(
    target: Float32Array,
    rectangle: Rectangle,
    spot: Spot,
    flux: float,
    profiles: Float32Array,
    lines: Float32Array,
) -> None:
    """Add a spot to a rectangle of `target`. Zeros are added up to seven elements past each row.

    `profiles` is one of `TabulatedPsf.profiles`, and `lines` is from `make_lines`.
    """
    (x, y, width), (first, stride, rows, columns) = spot, rectangle
    length, entries_per_px = lines.shape[1], OVERSAMPLING / width
    transposed = _TRANSPOSED * length * SIMD_WIDTH
    for group in range(len(profiles)):
        top, bottom = _interpolate(
            profiles[group, _DOWN], y, entries_per_px, flux / width**2, rows, lines[_DOWN]
        )
        left, right = _interpolate(
            profiles[group, _ACROSS], x, entries_per_px, 1.0, columns, lines[_ACROSS]
        )
        flat = lines.flat
        for j in range(left, right):
            for r in range(SIMD_WIDTH):
                flat[transposed + r * length + j] = lines[_ACROSS, np.uint32(j), r]
        for r in range(SIMD_WIDTH):
            store(0.0, lines, transposed + r * length + right)
        for j in range(left, right, SIMD_WIDTH):
            at = transposed + j
            a0, a1 = load(lines, at), load(lines, at + length)
            a2, a3 = load(lines, at + 2 * length), load(lines, at + 3 * length)
            a4, a5 = load(lines, at + 4 * length), load(lines, at + 5 * length)
            a6, a7 = load(lines, at + 6 * length), load(lines, at + 7 * length)
            for i in range(top, bottom):
                at, pixel = i * SIMD_WIDTH, first + i * stride + j
                total = a0 * load_broadcast(lines, at) + a1 * load_broadcast(lines, at + 1)
                total += a2 * load_broadcast(lines, at + 2) + a3 * load_broadcast(lines, at + 3)
                total += a4 * load_broadcast(lines, at + 4) + a5 * load_broadcast(lines, at + 5)
                total += a6 * load_broadcast(lines, at + 6) + a7 * load_broadcast(lines, at + 7)
                store(load(target, pixel) + total, target, pixel)


@inner_kernel
def _interpolate(
    profiles: Float32Array,
    centre: float,
    entries_per_px: float,
    scale: float,
    n_pixels: int,
    out: Float32Array,
) -> tuple[int, int]:
    """Interpolate (m, 8) `profiles` linearly at each pixel. Returns the pixels that they reach."""
    last = len(profiles) - 1
    reach = last / 2 / entries_per_px
    start, stop = max(math.ceil(centre - reach), 0), min(math.ceil(centre + reach), n_pixels)
    origin = last / 2 - centre * entries_per_px
    for pixel in range(start, stop):
        position = origin + pixel * entries_per_px
        entry = min(int(position), last - 1)
        before, after = load(profiles, entry, 0), load(profiles, entry + 1, 0)
        store(scale * (before + (position - entry) * (after - before)), out, pixel, 0)
    return start, max(stop, 0)
