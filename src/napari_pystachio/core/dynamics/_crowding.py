"""Biases of the steps that come from neighbouring spots and from the edge of the field.

Slow spots that merge or part seem to jump, and the edge removes long steps, so the affected steps
are excluded. Fast molecules that pass each other are linked the short way, which lowers D, so D is
corrected by a factor that was calibrated on simulations. See docs/methods/diffusion.md.
"""

from dataclasses import dataclass

import numpy as np

from ..base import BoolArray, FloatArray, IntArray
from ..tracking import numeric_column
from ._measurement_model import FULL_BLUR
from ._trajectories import TrackPositions, TrajectoryTable

_OVERLAP_WIDTHS = 3.0  # PSF widths within which two spots bias each other's fits
_MAX_SLOW_STEP_WIDTHS = 0.6  # the RMS step, in PSF widths, of a slow molecule
_MAX_EXCLUDED_SHARE = 0.5  # of the spots: a rule that would exclude more is not applied
_RIVAL_DISTANCE_STEPS = 3.0  # typical steps within which another spot may be linked instead
_SWAP_DISTANCE_STEPS = 0.5  # typical steps within which it is sure to be
# The relative fall in D over the share of spots that have a rival, with no motion blur and with a
# full exposure. From simulations, and good to about a third.
_BIAS_PER_RIVAL = (0.08, 0.2)
_EDGE_MARGIN_STEPS = 2.0  # typical steps: few molecules leave the field from further in
_MIN_FIELD_MARGINS = 10  # margins across a field; a narrower one is a cell or a track
_RIVAL_SAMPLE_SPOTS = 5000  # enough to measure the share with a rival to 1 %


def psf_width(positions: TrackPositions, trajectories: TrajectoryTable) -> float | None:
    """The median standard deviation of the spots in µm, if the table gives it."""
    if "widthx" not in trajectories.table:
        return None
    widths = numeric_column(trajectories.table, "widthx", positions.table_rows)
    if np.isnan(widths).all():
        return None
    return float(np.nanmedian(widths)) * trajectories.source.calibration.pixel_size


def clear_of_neighbours(positions: TrackPositions, trajectories: TrajectoryTable) -> BoolArray:
    """(n_spots,) whether each spot overlaps no other. All True unless the molecules are slow.

    Two spots that merge or part seem to jump by half their distance, which is far more than a
    slow molecule moves. For fast molecules the same rule would select the shorter steps.
    """
    joined, every = np.diff(positions.track) == 0, np.ones(len(positions.track), bool)
    if not joined.any() or (width := psf_width(positions, trajectories)) is None:
        return every
    if positions.squares[joined].mean() > (_MAX_SLOW_STEP_WIDTHS * width) ** 2:
        return every
    crowded = trajectories.has_neighbour(positions, _OVERLAP_WIDTHS * width)
    return every if crowded.mean() > _MAX_EXCLUDED_SHARE else ~crowded


def away_from_edges(positions: TrackPositions) -> BoolArray:
    """(n_spots,) whether each spot is so far inside the field that its step cannot be cut short.

    The field is the bounding box of the spots. An axis that is only a few margins wide
    is taken to have no edge.
    """
    rows, _, step = _weighted_steps(positions)
    if not len(rows):
        return np.ones(len(positions.track), bool)
    inside, margin = np.ones(len(positions.track), bool), _EDGE_MARGIN_STEPS * step
    for along in positions.xy.T:
        low, high = along.min(), along.max()
        if high - low >= _MIN_FIELD_MARGINS * margin:
            inside &= (along >= low + margin) & (along <= high - margin)
    return inside | (inside.mean() < _MAX_EXCLUDED_SHARE)


@dataclass(frozen=True)
class SwapCorrection:
    """The effect of identity swaps between molecules that pass each other.

    Attributes
    ----------
    share : float
        The estimated share of the links that are swaps.
    correction : float
        The factor by which D must be raised.
    """

    share: float = 0.0
    correction: float = 1.0


def estimate_swaps(trajectories: TrajectoryTable, blur: float) -> SwapCorrection:
    """Estimate swaps from the share of spots with a close neighbour, given the blur R."""
    positions = trajectories.sample
    rows, weights, step = _weighted_steps(positions)
    if not len(rows):
        return SwapCorrection()
    sample = np.s_[:: len(rows) // _RIVAL_SAMPLE_SPOTS + 1]
    rivalled = trajectories.has_neighbour(
        positions.take(rows[sample]), _RIVAL_DISTANCE_STEPS * step
    )
    share = float(np.average(rivalled, weights=weights[sample]))
    loss = share * float(np.interp(blur, (0, FULL_BLUR), _BIAS_PER_RIVAL))
    return SwapCorrection(
        share * (_SWAP_DISTANCE_STEPS / _RIVAL_DISTANCE_STEPS) ** 2, 1 / (1 - loss)
    )


def _weighted_steps(positions: TrackPositions) -> tuple[IntArray, FloatArray, float]:
    """The rows that start a step, their tracks' mean squared steps, and a typical step in µm.

    The second weights the third, because fast tracks contribute most to D.
    """
    rows = np.flatnonzero(np.diff(positions.track) == 0)
    track, squares = positions.track[rows], positions.squares[rows]
    weights = np.bincount(track, squares)[track] / np.bincount(track)[track]
    rows, weights = rows[weights > 0], weights[weights > 0]
    return rows, weights, float(np.sqrt(weights @ weights / weights.sum())) if len(rows) else 0.0
