"""What neighbours do to the steps: slow spots seem to jump, and fast ones swap."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._result import Array
from ..registration import SpotIndex
from ._paths import Paths

_NEAR_WIDTHS = 3.0
_SLOW_WIDTHS = 0.6  # a root mean square step
_MOST_LEFT_OUT = 0.5
_RIVAL_STEPS = 3.0
# In simulations, D falls by a fifth to a quarter of the share of spots with a rival so near.
_LOSS_PER_RIVAL = 0.25
_SAMPLE = 5000


def away_from_neighbours(paths: Paths, tracks: pd.DataFrame, pixel_size: float) -> Paths:
    """`paths` with no step to or from a spot that overlaps another, where molecules are slow.

    Two spots that merge or part seem to jump by half their distance, which is far more than a
    slow molecule moves. Fast ones are left alone: the rule would favour their shorter steps.
    """
    widths = tracks.filter(items=["widthx"]).select_dtypes("number").dropna()
    joined = np.diff(paths.track) == 0
    if widths.empty or not joined.any():
        return paths
    width = widths["widthx"].median() * pixel_size
    if (np.diff(paths.xy, axis=0)[joined] ** 2).sum(axis=1).mean() > (_SLOW_WIDTHS * width) ** 2:
        return paths
    crowded = _has_neighbour(paths, np.arange(len(paths.frame)), _NEAR_WIDTHS * width)
    if crowded.mean() > _MOST_LEFT_OUT:
        return paths
    cuts = ~joined | crowded[1:] | crowded[:-1]
    return replace(paths, track=np.append(0, cuts.cumsum()))


def loss_to_swaps(paths: Paths) -> float:
    """By about what share D is too low, because linking prefers the nearer of two molecules."""
    moves = np.diff(paths.xy, axis=0)[np.diff(paths.track) == 0]
    if not len(moves):
        return 0.0
    reach = _RIVAL_STEPS * np.sqrt((moves**2).sum(axis=1).mean())
    sample = np.arange(0, len(paths.frame), len(paths.frame) // _SAMPLE + 1)
    return _LOSS_PER_RIVAL * float(_has_neighbour(paths, sample, reach).mean())


def _has_neighbour(paths: Paths, rows: Array, reach: float) -> Array:
    _, asked = SpotIndex(paths.frame, paths.xy).near(paths.frame[rows], paths.xy[rows], reach)
    return np.bincount(asked, minlength=len(rows)) > 1
