"""How a step is declared, and the `Analysis` that holds the results of the steps."""

from ._analysis import NO_POSITIONS, WHOLE, Analysis, file_label
from ._decisions import (
    ACCEPTED,
    BY_HAND,
    FIRST_DECISION_COLUMNS,
    REJECTED,
    UNDONE,
    Curation,
    outside_chosen_frames,
    places_of,
)
from ._declaration import (
    APERTURE,
    FRAMES,
    LAYOUT,
    UNITS,
    Both,
    Need,
    Shared,
    Step,
    needs_of,
    step,
)
from ._findings import GRAVEST_FIRST, MOBILE_UM2_S
from ._packing import LearntModel, Packed, Unpackable, pack, unpack

__all__ = [
    "ACCEPTED",
    "APERTURE",
    "BY_HAND",
    "FIRST_DECISION_COLUMNS",
    "FRAMES",
    "GRAVEST_FIRST",
    "LAYOUT",
    "MOBILE_UM2_S",
    "NO_POSITIONS",
    "REJECTED",
    "UNDONE",
    "UNITS",
    "WHOLE",
    "Analysis",
    "Both",
    "Curation",
    "LearntModel",
    "Need",
    "Packed",
    "Shared",
    "Step",
    "Unpackable",
    "file_label",
    "needs_of",
    "outside_chosen_frames",
    "pack",
    "places_of",
    "step",
    "unpack",
]
