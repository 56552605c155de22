"""How fast trajectories move: each one, all together, and by state."""

from ._measuring import measure_diffusion

__all__ = ["measure_diffusion"]
