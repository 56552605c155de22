"""Starting from spots or trajectories that were made elsewhere, or edited."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from .. import io
from .._analysis import Analysis
from .._errors import InputError
from .._result import Note, Result
from ..settings import Settings
from ._feeds import Inputs
from ._order import PAIR_STEPS
from ._run import NOMINAL_PIXELS, with_result


def from_table(
    analysis: Analysis,
    channel: str,
    table: pd.DataFrame,
    notes: tuple[Note, ...] = (),
    *,
    nominal_pixels: bool = False,
) -> Analysis:
    """`analysis` with `table` as its trajectories, or as its spots if it has no such column.

    `nominal_pixels` says that the positions were distances, divided by the analysis's pixel size.
    """
    missing = [column for column in ("frame", "x", "y") if column not in table]
    if missing:
        raise InputError(
            f"The table has no column {', '.join(missing)}. It needs frame, x and y in pixels, as "
            "read_tracks gives them."
        )
    if "trajectory" in table:
        step = "linking"
        table = table.sort_values(["trajectory", "frame"], ignore_index=True)
        values, name = {"n_trajectories": table["trajectory"].nunique()}, "trajectories"
    else:
        step, values, name = "detection", {"n_spots": len(table)}, "spots"
    values |= {NOMINAL_PIXELS: True} if nominal_pixels else {}
    analysis = with_result(analysis, channel, step, Result(values, {name: table}, notes))
    # No setting made this table, so none can outdate it.
    made_with = {key: keys for key, keys in analysis.made_with.items() if key != (channel, step)}
    return replace(analysis, made_with=made_with)


def from_files(
    files: Mapping[str, Path], inputs: Inputs, settings: Settings, *, unlink: bool = False
) -> tuple[Inputs, Analysis]:
    """Read a table for each channel. `inputs` comes back with the units that they state."""
    known = inputs.calibration(settings)
    pixel_size = None if known.pixel_size_origin == "default" else known.pixel_size
    frame_time = None if known.frame_time_origin == "default" else known.frame_time
    analysis = Analysis(settings)
    for channel, file in files.items():
        read = io.read_table(file, settings.reading, pixel_size, frame_time)
        inputs = replace(inputs, metadata=(read.pixel_size, read.frame_time))
        table = read.table.drop(columns="trajectory", errors="ignore") if unlink else read.table
        analysis = from_table(
            analysis, channel, table, read.notes, nominal_pixels=read.nominal_pixels
        )
    return inputs, replace(analysis, calibration=inputs.calibration(settings))


def edited_table(edited: pd.DataFrame, original: pd.DataFrame | None) -> pd.DataFrame:
    """`edited`, with the measurements blanked of each row that was added or moved."""
    if original is None:
        return edited
    place = ["frame", "x", "y"]
    measured = original.drop(columns="trajectory", errors="ignore").drop_duplicates(place)
    return edited.filter(items=["trajectory", *place]).merge(measured, how="left", on=place)


def regrouped(channels: Mapping[str, tuple[Analysis, str]]) -> Analysis:
    """One analysis whose channels are each an (analysis, channel) of others."""
    first, _ = next(iter(channels.values()))
    steps, made_with = {}, {}
    for name, (analysis, old_name) in channels.items():
        for (channel, step), result in analysis.steps.items():
            if channel == old_name and step not in PAIR_STEPS:
                steps[name, step] = result
                if (channel, step) in analysis.made_with:
                    made_with[name, step] = analysis.made_with[channel, step]
    return replace(first, steps=steps, made_with=made_with)
