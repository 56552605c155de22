"""The summary file, and the saved tables that it ties together, which users may have edited."""

import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ... import __version__
from ..base import HEADLINES, InputError, Note
from ..settings import ReadingSettings, in_effect
from ..steps import Analysis
from ._paths import beside, channel_files, relative, relative_paths
from ._settings_files import portable
from ._text import BLOCK_BYTES, parse_json, read_text, reading
from .tables._delimited import read_plain_table
from .tables._importing import read_table

_FORMAT = 1


@dataclass(frozen=True)
class Sources:
    """The files that trajectories were made from. An analysis knows its own movie."""

    table: Path | None
    checksums: Mapping[str, int]  # of "table", and by key of files such as the mask
    movie: Path | None = None
    movie_checksum: int | None = None


def summary_path(root: Path) -> Path:
    return beside(root, "summary.json")


def read_summary(root: Path) -> dict[str, Any]:
    path = summary_path(root)
    return parse_json(read_text(path), path, _FORMAT)


def summary_of(analysis: Analysis, root: Path) -> dict[str, Any]:
    calibration = analysis.calibration
    units = {"pixel_size": calibration.pixel_size, "frame_time": calibration.frame_time}
    return {
        "format": _FORMAT,
        "version": __version__,
        "movie": analysis.movie_path and relative(analysis.movie_path, root.parent),
        "movie_checksum": analysis.movie_checksum,
        "experiment": analysis.experiment,
        "results": analysis.results,
        "flags": analysis.flags,
        "reasons": analysis.reasons()
        | {name: analysis.reasons(name) for name in analysis.channels if name},
        "warnings": analysis.warnings,
        "settings": in_effect(analysis.settings) | units,
        "origins": {
            "pixel_size": calibration.pixel_size_origin,
            "frame_time": calibration.frame_time_origin,
        },
        "given": portable(analysis.settings),
        "paths": relative_paths(portable(analysis.settings), root.parent),
        "remarks": [asdict(note) for note in analysis.remarks],
        "steps": [
            {
                "step": step,
                "channel": channel,
                "given": analysis.made_with.get((channel, step)),
                "results": list(result.values),
                "tables": list(result.tables),
                "notes": [asdict(note) for note in result.notes],
                "checks": [asdict(check) for check in result.checks],
            }
            for (channel, step), result in analysis.steps.items()
        ],
    }


def sources_of(root: Path) -> Sources:
    summary = read_summary(root)
    table, movie = (
        (root.parent.resolve() / summary[name]).resolve() if summary.get(name) else None
        for name in ("table", "movie")
    )
    return Sources(table, summary.get("source_checksums", {}), movie, summary.get("movie_checksum"))


TABLE_CHANGED = "table_changed"

_MOST_BLOCKS = 1024  # of a larger file, such as a movie, so many are spread over it
# The tables that later steps build on, and the result that counts what each holds.
_COUNTED_BY = {"spots": "n_spots", "trajectories": "n_trajectories"}


class StoredTable(NamedTuple):
    table: pd.DataFrame
    counts: dict[str, int]  # results that follow the table
    notes: tuple[Note, ...]  # what stays true of it
    remarks: tuple[Note, ...]  # what holds until the results are made again


def file_checksum(path: Path) -> int:
    with reading(path), path.open("rb") as file:
        size = path.stat().st_size
        value = 0
        for start in range(0, size, max(BLOCK_BYTES, size // _MOST_BLOCKS)):
            file.seek(start)
            value = zlib.crc32(file.read(BLOCK_BYTES), value)
    return value


def trajectories_changed(root: Path, summary: Mapping[str, Any]) -> bool:
    """Whether a file of trajectories under `root` is not the one that `summary` was saved with."""
    recorded = {beside(root, name): value for name, value in summary.get("checksums", {}).items()}
    files = filter(recorded.__contains__, channel_files(root, "trajectories.tsv"))
    return any(file_checksum(file) != recorded[file] for file in files)


def read_stored_table(
    path: Path, name: str, ending: str, values: Mapping[str, Any], summary: Mapping[str, Any]
) -> StoredTable:
    """The table `name` of a step with the results `values`, as its file now is."""
    recorded = summary.get("checksums", {}).get(ending)
    changed = recorded not in (None, file_checksum(path))
    adopted = summary.get("adopted", {}).get(ending)
    count_name = _COUNTED_BY.get(name)
    if count_name is None or (recorded is not None and not changed and adopted is None):
        return StoredTable(read_plain_table(path), {}, (), stale_notes(path, changed))
    units = summary["settings"]["pixel_size"], summary["settings"]["frame_time"]
    imported = read_table(path, ReadingSettings(**adopted or {}), *units)
    table = imported.table
    if name == "trajectories" and "trajectory" not in table:
        raise InputError(f"{path} has lost its column trajectory. Restore it, or track again.")
    count = table["trajectory"].nunique() if name == "trajectories" else len(table)
    if not changed and count == values.get(count_name, count):
        return StoredTable(table, {}, (), ())
    edited = Note("table_edited", f"{path.name} was edited after tracking, and is used as it is.")
    return StoredTable(
        table, {count_name: count}, (edited, *imported.notes), stale_notes(path, True)
    )


def stale_notes(path: Path, changed: bool) -> tuple[Note, ...]:
    """The warning that a file has `changed` since the results were made, if it has."""
    text = (
        f"{path.name} has changed since the other results were made, so they may not agree with "
        "it. Run postprocess again."
    )
    return (Note(TABLE_CHANGED, text, warning=True, bears_on=HEADLINES),) if changed else ()
