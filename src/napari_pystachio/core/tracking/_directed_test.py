"""A test for directed motion that needs no links.

Directed motion leaves straight, evenly spaced triples of spots in three consecutive frames, whereas
diffusion and chance give as many triples that bend by 45°.
"""

import numpy as np

from ..base import FloatArray, IntArray
from ..native import inner_kernel, kernel
from ._candidate_links import find_candidate_links
from ._linkable_spots import ComplexArray, LinkableSpots
from ._motion_fit import sample_rows

_TRIPLE_SAMPLE_SIZES = (2000, 10_000)  # spots in the first test, and in the retest
_TOLERANCE = 0.25  # the difference allowed between two steps, as a fraction of the first
_TURNS = np.exp(1j * np.pi / 4 * np.array([0, 1, -1]))  # straight on, to the left, to the right
_MIN_SPEED = 1.0  # px per frame: slower motion needs no prediction
_SPEED_BINS = 11  # logarithmically spaced
_BLUR_EXCESS = 1.25  # motion blur makes a diffusing molecule's straight triples this much commoner
_MIN_Z = 4.0  # of the excess of straight triples, in any one speed bin
_RETEST_LOW_Z, _RETEST_HIGH_Z = 1.5, 10.0  # between these, the larger sample decides
_QUANTILES = np.linspace(0.005, 0.995, 100)


def directed_speeds(spots: LinkableSpots, radius: float) -> FloatArray:
    """Test for directed motion of up to `radius` px per frame.

    Returns
    -------
    (100,) or (0,) float
        Evenly spaced quantiles of its speed in px per frame; empty if it is not significant.
    """
    edges = _MIN_SPEED * (radius / _MIN_SPEED) ** (np.arange(_SPEED_BINS + 1) / _SPEED_BINS)
    for sample_size in _TRIPLE_SAMPLE_SIZES:
        straight, chance = _count_triples(spots, sample_size, edges)
        scores = (straight - chance) / np.sqrt(straight + _BLUR_EXCESS * chance / 2 + 1)
        if not _RETEST_LOW_Z < scores.max() < _RETEST_HIGH_Z:
            break
    if scores.max() < _MIN_Z:
        return np.empty(0)
    excess = np.where(scores > _MIN_Z / 2, straight - chance, 0)
    return np.interp(_QUANTILES * excess.sum(), np.append(0, excess.cumsum()), edges)


def _count_triples(
    spots: LinkableSpots, sample_size: int, edges: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Count the straight triples in each speed bin, and those expected from chance and blur."""
    rows, inner = sample_rows(spots, 2 * sample_size)
    middles = rows[inner][:: np.count_nonzero(inner) // sample_size + 1].copy()
    before, after = (find_candidate_links(spots, middles, rows, lag, edges[-1]) for lag in (-1, 1))
    counts = np.zeros((len(_TURNS), _SPEED_BINS))
    _add_triples(
        before.earlier,
        before.step,
        before.duration,
        after.earlier,
        after.step,
        after.duration,
        edges,
        counts,
    )
    return counts[0], _BLUR_EXCESS * (counts[1] + counts[2]) / 2


@kernel
def _add_triples(
    middle_in: IntArray,
    step_back: ComplexArray,
    duration_back: FloatArray,
    middle_out: IntArray,
    step_on: ComplexArray,
    duration_on: FloatArray,
    edges: FloatArray,
    counts: FloatArray,
) -> None:
    """Add to the (n_turns, n_bins) `counts` the pairs of a link in and a link out of one spot.

    Both sets of links lead away from their middle spots, and are sorted by them.
    """
    first_in = first_out = 0
    while first_in < len(middle_in):
        middle, nearest_in, nearest_out = middle_in[first_in], np.inf, np.inf
        while first_out < len(middle_out) and middle_out[first_out] < middle:
            first_out += 1
        stop_in, stop_out = first_in, first_out
        while stop_in < len(middle_in) and middle_in[stop_in] == middle:
            nearest_in = min(nearest_in, _squared(step_back[stop_in]))
            stop_in += 1
        while stop_out < len(middle_out) and middle_out[stop_out] == middle:
            nearest_out = min(nearest_out, _squared(step_on[stop_out]))
            stop_out += 1
        # Three molecules that are stationary and collinear would be counted again in every frame.
        least = max(nearest_in, nearest_out)
        for link in range(first_in, stop_in):
            if least <= max((_MIN_SPEED / 2) ** 2, _TOLERANCE**2 * _squared(step_back[link])):
                continue
            incoming = step_back[link] * (1 / duration_back[link])
            speed, column = np.sqrt(_squared(incoming)), len(edges) - 2
            while column >= 0 and speed < edges[column]:
                column -= 1
            for out in range(first_out, stop_out if column >= 0 else first_out):
                for turn in range(len(_TURNS)):
                    error = step_on[out] - _TURNS[turn] * incoming * duration_on[out]
                    counts[turn, column] += (
                        _squared(error) < (_TOLERANCE * speed * duration_on[out]) ** 2
                    )
        first_in = stop_in


@inner_kernel
def _squared(vector: complex) -> float:
    return vector.real * vector.real + vector.imag * vector.imag
