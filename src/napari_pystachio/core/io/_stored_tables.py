"""Reading saved tables back, and telling by their checksums whether a user has edited them."""

import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..base import HEADLINES, InputError, Note
from ..settings import ReadingSettings
from ._paths import beside, channel_files
from ._text import BLOCK_BYTES, reading
from .tables._delimited import read_plain_table
from .tables._importing import read_table

TABLE_CHANGED = "table_changed"

_MAX_BLOCKS = 1024  # of 1 MB in a checksum; in a larger file they are evenly spaced
# The tables that later steps build on, and the result that counts what each holds.
_COUNTED_BY = {"spots": "n_spots", "trajectories": "n_trajectories"}


class StoredTable(NamedTuple):
    """A table as its file now is, with what follows from any edit to it."""

    table: pd.DataFrame
    counts: dict[str, int]  # results that follow the table
    notes: tuple[Note, ...]  # what stays true of it
    remarks: tuple[Note, ...]  # what holds until the results are made again


def file_checksum(path: Path) -> int:
    """The CRC-32 of a file or, if it is larger than 1 GB, of an even sample of it."""
    with reading(path), path.open("rb") as file:
        size = path.stat().st_size
        value = 0
        for start in range(0, size, max(BLOCK_BYTES, size // _MAX_BLOCKS)):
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
