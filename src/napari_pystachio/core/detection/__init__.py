"""Spots in frames: `auto`, which learns what it needs from the movie, and the paper's method."""

from ._imaging import Imaging, estimate_imaging
from ._spots import find_spots

__all__ = ["Imaging", "estimate_imaging", "find_spots"]
