"""From spots to trajectories, and the drift that they share."""

from ._linking import link_spots

__all__ = ["link_spots"]
