"""Which trajectories of two colours travel together."""

from ._colocalizing import colocalize
from ._tracked import Tracked

__all__ = ["Tracked", "colocalize"]
