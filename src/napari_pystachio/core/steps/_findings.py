"""What a sample's results show it to be, and how warnings and checks bear on those results."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..base import HEADLINES, Note

# Slower than this, a molecule moves less between frames than the error of its position, or only
# with the structure to which it is bound.
MOBILE_UM2_S = 0.02
MIN_DIRECTED_SHARE = 0.25  # of all steps, for the runs to be what the sample is about

# Every number may be wrong, because the input is not what it was taken for.
GRAVEST_FIRST = (
    "input_changed",
    "table_changed",
    "nothing_lit",
    "table_unit_assumed",
    "frame_time_contradicted",
    "frames_alternate",
    "implausible_pixel_size",
    "placeholder_frame_time",
    "playback_frame_rate",
    "traces_direction_assumed",
    "alex_phase_contradicted",
    "table_cut_off",
    "ambiguous_number",
    "impossible_diffusion",
    "settings_without_effect",
    "classic_keys_ignored",
    "not_calibrated",
)


def suggest_experiment(results: Mapping[str, Any], codes: Collection[str]) -> str | None:
    """The experiment that a channel's results and the `codes` of its notes point to, if any."""
    if "study_experiment" in results:  # that of a batch's movies
        return results["study_experiment"]
    is_mobile = (results.get("diffusion_coefficient_interval") or [0])[0] > MOBILE_UM2_S
    signs = {
        "fret": "n_fret_molecules" in results,
        "colocalization": "n_pairs" in results,
        "cells": "copy_number_mean" in results or "glow_not_outlined" in codes,
        "transport": (results.get("directed_share") or 0) > MIN_DIRECTED_SHARE,
        "binding": results.get("n_visits") is not None,
        "tracking": is_mobile,
        "subunits": "subunits" in results,
    }
    return next((name for name, shown in signs.items() if shown), None)


def with_bearing(note: Note, results: Collection[str] = HEADLINES) -> Note:
    """`note`, where a warning that names no result bears on every headline among `results`."""
    if not note.warning or note.bears_on is not None:
        return note
    return replace(note, bears_on=tuple(name for name in HEADLINES if name in results))


def unless_irrelevant(note: Note, wanted: Collection[str]) -> Note:
    """`note`, as a plain remark if it bears only on results that are not among those `wanted`."""
    is_irrelevant = note.bears_on and not set(note.bears_on).intersection(wanted)
    return replace(note, warning=False) if is_irrelevant else note


def flags_of(notes: Iterable[Note], results: Collection[str]) -> dict[str, list[str]]:
    """For each of `results` on which a warning bears, the codes of those warnings."""
    flags: dict[str, list[str]] = {}
    for note in notes:
        for name in (note.bears_on or ()) if note.warning else ():
            if name in results and note.code not in flags.get(name, ()):
                flags.setdefault(name, []).append(note.code)
    return flags


def ranked(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Each note once, the gravest first; last come warnings about what has been allowed for."""

    def rank(note: Note) -> int:
        if note.warning and note.code in GRAVEST_FIRST:
            return GRAVEST_FIRST.index(note.code)
        return len(GRAVEST_FIRST) + (note.warning and note.bears_on == ())

    return tuple(sorted(dict.fromkeys(notes), key=rank))
