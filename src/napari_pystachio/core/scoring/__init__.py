"""How well spots and trajectories agree with a truth."""

from ._compare import compare

__all__ = ["compare"]
