"""The transform between two channels, from beads or from the sample's own spots."""

from ._neighbours import SpotIndex
from ._registering import register_spots, residuals_of
from ._transform import Transform

__all__ = ["SpotIndex", "Transform", "register_spots", "residuals_of"]
