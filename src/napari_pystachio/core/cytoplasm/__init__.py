"""The even glow of the free molecules in a cell, against which its foci must be seen."""

from ._learning import Cytoplasm, learn_cytoplasm
from ._removing import without_cytoplasm

__all__ = ["Cytoplasm", "learn_cytoplasm", "without_cytoplasm"]
