"""Linking spots into trajectories, and the drift that they share."""

from ._assignment import solve_assignment
from ._gap_closing import chain_heads, link_stationary
from ._linkable_spots import LinkableSpots, numeric_column
from ._linking import Tracks, link_spots, link_step
from ._timeline import Timeline, is_excluded_frame

__all__ = [
    "LinkableSpots",
    "Timeline",
    "Tracks",
    "chain_heads",
    "is_excluded_frame",
    "link_spots",
    "link_stationary",
    "link_step",
    "numeric_column",
    "solve_assignment",
]
