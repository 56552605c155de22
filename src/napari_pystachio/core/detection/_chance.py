"""From a number of false spots per frame to the spots that are kept."""

import math

import numpy as np

from .._compiled import kernel
from .._result import Array
from ._optics import Optics

_NEAR_PX = 4.0  # or two PSF widths
_NEAR_WEIGHT = 40.0
_MOST_NEAR_FALSE = 10.0  # per frame; past it, favouring gains nothing and fits cost time
_LOWEST = 2.0  # the formula for the number of peaks holds above this score


def false_spots_at(score: Array, area: float, optics: Optics) -> Array:
    """How many peaks of filtered Gaussian noise are expected to reach `score` in `area` pixels.

    This is the expected Euler characteristic of a smooth random field above a level.
    """
    roughness = 1 / (2 * optics.sigma_x * optics.sigma_y)
    inside = area * roughness * score / (2 * math.pi) ** 1.5
    rim = math.sqrt(area * roughness) / math.pi
    return (inside + rim) * np.exp(-(score**2) / 2)


def score_for(false_spots: float, area: float, optics: Optics) -> float:
    """The inverse of `false_spots_at`."""
    scores = np.linspace(12.0, _LOWEST, 201)
    expected = false_spots_at(scores, area, optics)
    return float(np.interp(math.log(false_spots), np.log(expected), scores))


def near_weight(false_spots: float) -> float:
    """How many times more false spots a pixel may give near a neighbouring frame's spot."""
    return min(max(_MOST_NEAR_FALSE / false_spots, 1.0), _NEAR_WEIGHT)


def keep_significant(
    frames: Array, xy: Array, scores: Array, false_spots: float, area: float, optics: Optics
) -> Array:
    """Which spots, sorted by frame, to keep so that noise gives `false_spots` in a frame.

    A molecule is likely to be near where one was a frame before or after. More of the allowance
    is spent on that small area and less on the rest, so that the total stays the same.
    """
    chance = false_spots_at(scores, area, optics)
    sure = chance <= false_spots
    radius = max(_NEAR_PX, optics.sigma_x + optics.sigma_y)
    anchors = np.flatnonzero(sure)
    anchors = anchors[np.lexsort((xy[anchors, 1], frames[anchors]))]
    anchor_frames, anchor_xy = frames[anchors], np.ascontiguousarray(xy[anchors])
    near, count = np.zeros(len(frames), bool), np.zeros(len(frames))
    for step in (-1, 1):
        starts, stops = (np.searchsorted(anchor_frames, frames + step + k) for k in (0, 1))
        near |= _any_within(np.ascontiguousarray(xy), anchor_xy, starts, stops, radius)
        count += stops - starts
    covered = -np.expm1(-count * math.pi * radius**2 / area)
    weight = near_weight(false_spots)
    return chance <= false_spots * np.where(near, weight, 1.0) / (1 + (weight - 1) * covered)


@kernel
def _any_within(xy: Array, anchors: Array, starts: Array, stops: Array, radius: float) -> Array:
    """For each position, whether one of its run of anchors, which is sorted by y, is near."""
    near = np.zeros(len(xy), np.bool_)
    for spot in range(len(xy)):
        x, y, low, high = xy[spot, 0], xy[spot, 1], starts[spot], stops[spot]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if anchors[middle, 1] < y - radius else (low, middle)
        while low < stops[spot] and anchors[low, 1] <= y + radius:
            near[spot] |= (anchors[low, 0] - x) ** 2 + (anchors[low, 1] - y) ** 2 <= radius**2
            low += 1
    return near
