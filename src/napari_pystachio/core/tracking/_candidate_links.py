"""The search for candidate links: the spots near a spot, some frames later.

Spots are sorted by frame and x. Those of the searched frame are dealt into horizontal bands as tall
as the search's diameter, so that a spot's neighbours lie in two bands, and each band is swept from
left to right. That takes linear time, and far less than SciPy's k-d tree does
(`benchmarks/libraries.py`).
"""

from typing import NamedTuple

import numpy as np

from ..base import BoolArray, FloatArray, IntArray
from ..native import kernel
from ._linkable_spots import ComplexArray, LinkableSpots

RADIUS_IN_SIGMAS = 4.0  # a radius of this many standard deviations holds nearly every step
# Exponents α with which the linking radius grows in time, r(t) = r t^α.
STATIONARY, DIFFUSIVE, DIRECTED = 0.0, 0.5, 1.0
TINY = 1e-12  # keeps a division finite
_MAX_CANDIDATES = 24  # for a spot, which bounds the cost of any crowd
_MAX_BAND = 2.0**50  # so that a band's number fits in an integer, whatever y is


class CandidateLinks(NamedTuple):
    """Possible links, sorted by `earlier`.

    Attributes
    ----------
    earlier, later : (n_links,) int
        Rows of `LinkableSpots`.
    step : (n_links,) complex
        The displacement dx + i dy, in px.
    duration : (n_links,) float
        In units of `Timeline.interval`.
    """

    earlier: IntArray
    later: IntArray
    step: ComplexArray
    duration: FloatArray

    def select(self, kept: IntArray | BoolArray | slice) -> "CandidateLinks":
        """Keep the links given by indices, a mask or a slice."""
        return CandidateLinks._make(column[kept] for column in self)

    @property
    def squared_lengths(self) -> FloatArray:
        """(n_links,) squared lateral displacements, in px²."""
        return self.step.real**2 + self.step.imag**2

    def squared_dz(self, z: FloatArray, z_variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each link's squared z step (0 if unknown) and its error variance, in px²."""
        squared_dz = np.fmax((z[self.later] - z[self.earlier]) ** 2, 0)
        return squared_dz, z_variance[self.earlier] + z_variance[self.later]


def find_candidate_links(
    spots: LinkableSpots,
    ends: IntArray,
    starts: IntArray,
    lag: int,
    radius: float,
    exponent: float = STATIONARY,
) -> CandidateLinks:
    """List links from the rows `ends` to the nearest rows `starts`, `lag` valid frames later.

    Both must be sorted. A link stays in one cell, and within ``radius * duration**exponent`` px
    laterally.
    """
    pairs = np.empty((2, _MAX_CANDIDATES * len(ends)), np.int32)
    count = _search(spots, ends, starts, lag, radius, exponent, pairs, np.empty((2, 0)))
    earlier, later = pairs[:, :count].astype(np.int64)
    frames, times = spots.valid_frame_index, spots.times
    step = spots.position[later] - spots.position[earlier]
    return CandidateLinks(earlier, later, step, times[frames[later]] - times[frames[earlier]])


def links_within_radius(
    spots: LinkableSpots, ends: IntArray, starts: IntArray, lag: int, radius: float, exponent: float
) -> CandidateLinks:
    """As `find_candidate_links`, and within the radius in z too, allowing for its error."""
    links = find_candidate_links(spots, ends, starts, lag, radius, exponent)
    if spots.z is None or spots.z_variance is None:
        return links
    squared_dz, error_variances = links.squared_dz(spots.z, spots.z_variance)
    radii = radius * np.maximum(links.duration, 1) ** exponent
    return links.select(squared_dz <= radii**2 + RADIUS_IN_SIGMAS**2 * error_variances)


def count_pairs(spots: LinkableSpots, rows: IntArray, lag: int, edges: FloatArray) -> FloatArray:
    """Histogram the squared distances from the sorted `rows` to other spots `lag` frames later.

    `edges` is (n_bins + 1,) in px², and begins with 0. Returns the (n_bins,) counts.
    """
    histogram, no_pairs = np.array([edges[:-1], 0 * edges[:-1]]), np.empty((2, 0), np.int32)
    everything = np.arange(spots.size)
    _search(spots, rows, everything, lag, edges[-1] ** 0.5, STATIONARY, no_pairs, histogram)
    return histogram[1]


def _search(
    spots: LinkableSpots,
    ends: IntArray,
    starts: IntArray,
    lag: int,
    radius: float,
    exponent: float,
    pairs: IntArray,
    histogram: FloatArray,
) -> int:
    columns = spots.valid_frame_index, spots.position, spots.cell, spots.times
    # Rows of scratch: the members of the bands; the start and stop of each; a spot's neighbours.
    scratch, squares = np.empty((4, len(starts) + 2), np.uint32), np.empty(len(starts) + 1)
    reach = int(lag), float(radius), float(exponent)
    return _sweep_bands(*columns, ends, starts, *reach, scratch, squares, pairs, histogram)


@kernel
def _sweep_bands(
    frame: IntArray,
    position: ComplexArray,
    cell: IntArray,
    times: FloatArray,
    ends: IntArray,
    starts: IntArray,
    lag: int,
    radius: float,
    exponent: float,
    scratch: IntArray,
    squares: FloatArray,
    pairs: IntArray,
    histogram: FloatArray,
) -> int:
    """Find the neighbours of each of `ends`, and either list or count them.

    If `histogram` has columns, it holds lower edges in its first row and receives counts in its
    second. Otherwise the nearest neighbours are written to `pairs`, and their number is returned.
    """
    member, start, stop, near = 0, 1, 2, 3
    total = low = high = mask = 0
    searched, reach, per_band = -1, radius, 1.0
    for end in range(len(ends)):
        spot = ends[end]
        wanted = frame[spot] + lag
        if wanted < 0 or wanted >= len(times):
            continue
        if wanted != searched:
            searched, low = wanted, high
            while low < len(starts) and frame[starts[low]] < wanted:
                low += 1
            high = low
            while high < len(starts) and frame[starts[high]] == wanted:
                high += 1
            reach = radius * max(times[wanted] - times[wanted - lag], 1.0) ** exponent
            # Bands are numbered modulo a power of two, so their number follows that of the spots.
            per_band, mask = 0.5 / reach, 1
            while 4 * mask < high - low:
                mask = 2 * mask + 1
            for band in range(mask + 1):
                scratch[stop, band] = 0
            for index in range(low, high):
                level = min(max(position[starts[index]].imag * per_band, -_MAX_BAND), _MAX_BAND)
                scratch[near, index - low] = band = int(np.floor(level)) & mask
                scratch[stop, band] += 1
            filled = 0
            for band in range(mask + 1):
                size = scratch[stop, band]
                scratch[start, band] = scratch[stop, band] = filled
                filled += size
            for index in range(low, high):
                band = scratch[near, index - low]
                scratch[member, scratch[stop, band]] = starts[index]
                scratch[stop, band] += 1

        x, y, own_cell, count = position[spot].real, position[spot].imag, cell[spot], 0
        first_band = int(np.floor(min(max(y * per_band - 0.5, -_MAX_BAND), _MAX_BAND)))
        for side in range(2):
            band = (first_band + side) & mask
            left = np.int64(scratch[start, band])
            for index in range(left, scratch[stop, band]):
                other = scratch[member, index]
                dx, dy = position[other].real - x, position[other].imag - y
                if dx > reach:
                    break
                left += dx < -reach  # too far left for the frame's later spots too
                square = dx * dx + dy * dy
                scratch[near, count], squares[count] = other, square
                count += (square <= reach * reach) & (cell[other] == own_cell) & (other != spot)
            scratch[start, band] = left

        if histogram.shape[1]:
            for index in range(count):
                column, width = 0, histogram.shape[1]
                while width > 1:  # a binary search with no branch to mispredict
                    column += width // 2 * (squares[index] >= histogram[0, column + width // 2])
                    width -= width // 2
                histogram[1, column] += 1
            continue
        if count > _MAX_CANDIDATES:  # an insertion sort that keeps only the nearest
            for index in range(1, count):
                other, square, place = (
                    scratch[near, index],
                    squares[index],
                    min(index, _MAX_CANDIDATES),
                )
                while place > 0 and squares[place - 1] > square:
                    scratch[near, place], squares[place] = (
                        scratch[near, place - 1],
                        squares[place - 1],
                    )
                    place -= 1
                scratch[near, place], squares[place] = other, square
        for index in range(min(count, _MAX_CANDIDATES)):
            pairs[0, total], pairs[1, total] = spot, scratch[near, index]
            total += 1
    return total
