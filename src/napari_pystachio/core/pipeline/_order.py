"""The steps: their order, what each builds on, and which settings each reads."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ..settings import SECTIONS, Settings


@dataclass(frozen=True)
class _Step:
    after: tuple[str, ...]  # running one of these again outdates this step
    sections: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()


_LAYOUT = ("reading", "channels")
_FRAMES = ("start_frame", "end_frame", "num_frames", "laser_on_frame")
_APERTURE = ("inner_mask_radius", "subarray_halfwidth")
_UNITS = ("pixel_size", "frame_time")

STEPS = {
    "illumination": _Step((), _LAYOUT, _FRAMES),
    "mask": _Step((), (), ("mask_file", "find_cells")),
    "detection": _Step((), (*_LAYOUT, "detection"), _FRAMES),
    "linking": _Step(("detection",), ("linking",)),
    "stoichiometry": _Step(("linking",), ("stoichiometry",), ("frame_time", *_FRAMES, *_APERTURE)),
    "cells": _Step(("stoichiometry",), ("cells",), ("pixel_size",)),
    "diffusion": _Step(("linking", "stoichiometry"), ("diffusion",), _UNITS),
    "scoring": _Step(("linking",), ("scoring",)),
    "colocalization": _Step(("linking", "stoichiometry"), ("colocalization",), _UNITS),
    "fret": _Step(("colocalization",), ("colocalization",), _APERTURE),
}
PAIR_STEPS = ("colocalization", "fret")
TRACKING_STEPS = ("detection", "linking")


def postprocessing_steps(settings: Settings) -> tuple[str, ...]:
    """The steps after tracking that `settings` ask for."""
    pairs = settings.colocalization
    optional = {
        "cells": settings.cells.copy_number,
        "colocalization": pairs.colocalize or pairs.fret,
        "fret": pairs.fret,
    }
    return ("stoichiometry", "diffusion", *(step for step, wanted in optional.items() if wanted))


def outdated_by(steps: Collection[str]) -> set[str]:
    """`steps`, and every step that builds on one of them."""
    outdated = set(steps)
    for name, step in STEPS.items():
        if outdated.intersection(step.after):
            outdated.add(name)
    return outdated


def keys_of_step(step: str) -> set[str]:
    """The keys that `step` reads."""
    sections = (SECTIONS[section].model_fields for section in STEPS[step].sections)
    return set(STEPS[step].keys).union(*sections)


def given_to(step: str, settings: Settings) -> dict[str, Any]:
    """The keys that the user set and `step` reads."""
    keys = keys_of_step(step)
    return {name: value for name, value in settings.given.items() if name in keys}
