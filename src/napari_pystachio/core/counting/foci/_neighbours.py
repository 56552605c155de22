"""Kernels that choose the spots which are fitted together, through a grid of linked lists."""

import math
from typing import NamedTuple

import numpy as np

from ...base import BoolArray, FloatArray, IntArray
from ...native import inner_kernel

# A spot's role: only a term in the fits of others; measured, and such a term too; or measured at
# an uncertain position, and left out of the fits of others.
NEIGHBOUR, LOCATED, EXTRAPOLATED = range(3)
NO_SLOT = -1

MIN_SEPARATION = 0.8  # PSF widths: nearer foci are not separable, and each reads the flux of both
SAME_SPOT_DISTANCE = 1.5  # PSF widths: a detection this near to a focus is the focus itself
MAX_NEIGHBOURS = 12  # the nearest are used, which bounds the size of the system
_NEIGHBOUR_MARGIN = 2.0  # PSF widths: a spot this far outside the square still adds to it
_REFIT_DISTANCE = 5.0  # PSF widths: a subtracted neighbour beyond it overlaps by under 0.2 %


class SpotsToFit(NamedTuple):
    """The spots of one or more images. In each image, those that are a `NEIGHBOUR` come last.

    Attributes
    ----------
    spots : (n, 3) float
    roles : (n,) int8
        `NEIGHBOUR`, `LOCATED` or `EXTRAPOLATED`.
    wanted : (n,) bool
        The spots to fit. Those outside the image are skipped.
    slots : (n,) int
        For a resting focus, its index in `estimates`. Other spots have `NO_SLOT`.
    estimates : (n_slots,) float
        Approximate fluxes, or NaN. A spot that has one is subtracted, and is refitted only with
        its near neighbours, so that any number of spots stay out of the background. Each fit
        replaces the estimate, which thus passes from one image to the next.
    """

    spots: FloatArray
    roles: IntArray
    wanted: BoolArray
    slots: IntArray
    estimates: FloatArray


class SpotGrid(NamedTuple):
    """Scratch space for finding the neighbours of spots.

    Attributes
    ----------
    reach : float
        The furthest neighbour along either axis, and the side of a cell, px.
    sigma : float
        The PSF's width, px.
    heads, links : (rows, columns) and (n,) int
        The first spot in each cell, and the next after each spot; -1 at the end.
    near, distances : (MAX_NEIGHBOURS,) int and float
        The neighbours found, and their squared distances in px².
    merged : (MAX_NEIGHBOURS,) int
        The other resting foci that were found within `MIN_SEPARATION` of a resting one.
    """

    reach: float
    sigma: float
    heads: IntArray
    links: IntArray
    near: IntArray
    distances: FloatArray
    merged: IntArray


def make_grid(shape: tuple[int, ...], n_spots: int, halfwidth: int, sigma: float) -> SpotGrid:
    """Allocate a grid for images of this `shape`, in which squares of `halfwidth` px are fitted."""
    reach = halfwidth + _NEIGHBOUR_MARGIN * sigma
    # The outermost cells stay empty, so that every spot has nine to search.
    heads = np.empty((int(shape[0] / reach) + 3, int(shape[1] / reach) + 3), np.int32)
    near, distances = np.empty(MAX_NEIGHBOURS, np.int64), np.empty(MAX_NEIGHBOURS)
    return SpotGrid(reach, sigma, heads, np.empty(n_spots, np.int32), near, distances, near.copy())


@inner_kernel
def estimate_of(targets: SpotsToFit, spot: int) -> float:
    """The flux with which a spot is subtracted, or NaN."""
    slot = targets.slots[spot]
    return math.nan if slot == NO_SLOT else float(targets.estimates[slot])


@inner_kernel
def fill_grid(grid: SpotGrid, targets: SpotsToFit, start: int, stop: int) -> None:
    """Enter the spots of one image, but not a `NEIGHBOUR` that is a resting focus's own spot."""
    spots, heads = targets.spots, grid.heads
    for row in range(heads.shape[0]):
        for column in range(heads.shape[1]):
            heads[row, column] = -1
    for spot in range(start, stop):
        row, column = _cell(grid, spots, spot)
        is_term = targets.roles[spot] != EXTRAPOLATED
        for cell in range(9 if targets.roles[spot] == NEIGHBOUR else 0):
            other = heads[row + cell // 3 - 1, column + cell % 3 - 1]
            while other >= 0:
                dx, dy = spots[other, 0] - spots[spot, 0], spots[other, 1] - spots[spot, 1]
                is_same = dx * dx + dy * dy <= (SAME_SPOT_DISTANCE * grid.sigma) ** 2
                is_term &= not (is_same and targets.slots[other] != NO_SLOT)
                other = grid.links[other]
        if is_term:
            grid.links[spot], heads[row, column] = heads[row, column], spot


@inner_kernel
def find_neighbours(grid: SpotGrid, targets: SpotsToFit, spot: int) -> tuple[int, int]:
    """Fill ``grid.near`` with the nearest other spots that add to a square, and ``grid.merged``.

    Returns how many each holds.
    """
    reach, sigma, heads, links, near, distances, merged = grid
    spots, roles, count, n_merged = targets.spots, targets.roles, 0, 0
    row, column = _cell(grid, spots, spot)
    has_estimate = not math.isnan(estimate_of(targets, spot))
    for cell in range(9):
        following = heads[row + cell // 3 - 1, column + cell % 3 - 1]
        while following >= 0:
            other, following = following, links[following]
            dx, dy = spots[other, 0] - spots[spot, 0], spots[other, 1] - spots[spot, 1]
            squared, is_subtracted = dx * dx + dy * dy, not math.isnan(estimate_of(targets, other))
            if is_subtracted and squared > (_REFIT_DISTANCE * sigma) ** 2:
                continue
            both_rest = targets.slots[spot] != NO_SLOT and targets.slots[other] != NO_SLOT
            if both_rest and squared < (MIN_SEPARATION * sigma) ** 2:
                if other != spot and n_merged < len(merged):
                    merged[n_merged], n_merged = other, n_merged + 1
                continue
            is_distinct = roles[spot] == roles[other] or (is_subtracted and has_estimate)
            nearest = sigma * (MIN_SEPARATION if is_distinct else SAME_SPOT_DISTANCE)
            if not (abs(dx) <= reach and abs(dy) <= reach and squared >= nearest * nearest):
                continue
            slot = count
            if count == len(near):
                slot = 0
                for each in range(count):
                    slot = each if distances[each] > distances[slot] else slot
            if slot == count or squared < distances[slot]:
                near[slot], distances[slot] = other, squared
                count += slot == count
    return count, n_merged


@inner_kernel
def _cell(grid: SpotGrid, spots: FloatArray, spot: int) -> tuple[int, int]:
    """The row and column of a spot's cell. One beyond the image goes to the nearest."""
    row, column = spots[spot, 1] / grid.reach, spots[spot, 0] / grid.reach
    return (
        1 + (int(min(row, grid.heads.shape[0] - 3)) if row > 0 else 0),
        1 + (int(min(column, grid.heads.shape[1] - 3)) if column > 0 else 0),
    )
