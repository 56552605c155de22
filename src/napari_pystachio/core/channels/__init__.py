"""The colours of a split, alternating or twofold movie, each as a movie of its own."""

from ._channel import Channel
from ._splitting import split_channels

__all__ = ["Channel", "split_channels"]
