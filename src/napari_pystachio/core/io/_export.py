"""Writing one table to a file that the user names."""

from pathlib import Path

import pandas as pd

from .._calibration import Calibration
from .._errors import InputError
from .._result import Note
from ._atomic import write_files
from ._movies import MOVIE_SUFFIXES
from ._tables import TABLE_KINDS, table_writer

_BY_SUFFIX = {".tsv": "tsv", ".txt": "tsv", ".csv": "csv", ".xml": "trackmate"}


def write_table(
    table: pd.DataFrame, path: Path, kind: str | None, units: Calibration
) -> tuple[Note, ...]:
    """Write `table` atomically. Returns a warning if the file holds units that are defaults."""
    if path.suffix.lower() in MOVIE_SUFFIXES:
        raise InputError(f"{path} is a movie's name, and is not overwritten. End it in .tsv.")
    kind = kind or _BY_SUFFIX.get(path.suffix.lower())
    if kind not in TABLE_KINDS:
        raise InputError(
            f"{path}: cannot tell which format to write. End the name in .tsv, .csv or .xml, or "
            f"give one of the kinds {', '.join(TABLE_KINDS)}."
        )
    writer = table_writer(table, kind, pixel_size=units.pixel_size, frame_time=units.frame_time)
    write_files({path: writer})
    return () if kind in ("tsv", "csv") else units.notes
