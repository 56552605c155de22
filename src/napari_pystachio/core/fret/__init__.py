"""Energy transfer between the two colours."""

from ._measuring import measure_fret

__all__ = ["measure_fret"]
