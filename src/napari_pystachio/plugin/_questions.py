"""What the Analyse dock asks and shows for each experiment, and which one a movie suggests."""

from collections.abc import Collection
from dataclasses import dataclass

from ..core.settings import Settings
from ..core.steps import Analysis
from ..core.workflow import other_experiments_steps, steps_for
from ._dataset import Dataset

_TRACKING = ("detection", "linking")
_LAYOUT = ("channel_split", "ALEX")


@dataclass(frozen=True)
class Question:
    """An experiment's settings: the `keys` that are always in view, and its other `sections`."""

    keys: tuple[str, ...]
    sections: tuple[str, ...]
    needs_two_colours: bool = False


QUESTIONS = {
    "subunits": Question(("I_single",), (*_TRACKING, "stoichiometry")),
    "cells": Question(("I_single",), (*_TRACKING, "stoichiometry", "cells")),
    "tracking": Question(("exposure_time",), (*_TRACKING, "diffusion")),
    "binding": Question(("bleaching_time",), (*_TRACKING, "residence")),
    "transport": Question((), _TRACKING),
    "colocalization": Question(_LAYOUT, (*_TRACKING, "colocalization"), needs_two_colours=True),
    "fret": Question(
        (*_LAYOUT, "fret_donor", "fret_correct"),
        (*_TRACKING, "colocalization"),
        needs_two_colours=True,
    ),
}


def suggestion_for(dataset: Dataset, *, has_cells: bool) -> str | None:
    """The experiment to which a movie's results point or, before any, its colours and cells."""
    if dataset.typed.get("ALEX") and not dataset.analysis.steps:
        return "fret"
    if found := Analysis(steps=dataset.analysis.steps).experiment:
        return found
    if dataset.inputs.second is not None or dataset.layout.get("channel_split", "None") != "None":
        return "colocalization"
    return "cells" if has_cells else None


def steps_shown(settings: Settings) -> Collection[str] | None:
    """The steps whose results belong to the chosen experiment, or None (all) if there is none."""
    if settings.general.experiment is None:
        return None
    return set(steps_for([None, "track", "postprocess", "compare"])) - other_experiments_steps(
        settings
    )
