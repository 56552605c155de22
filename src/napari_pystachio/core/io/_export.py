"""Helpers for a viewer's Open and Save: recognizing files, and exporting one table."""

from pathlib import Path

import pandas as pd

from ..base import Calibration, InputError, Note
from ._atomic import write_files
from ._paths import is_results_folder
from .movies._formats import is_movie_file, is_movie_folder, is_unread_movie
from .movies._suffixes import MOVIE_SUFFIXES
from .tables._importing import table_kind
from .tables._matlab import is_matlab
from .tables._traces import holds_traces
from .tables._writing import TABLE_KINDS, table_writer

_KIND_BY_SUFFIX = {".tsv": "tsv", ".txt": "tsv", ".csv": "csv", ".xml": "trackmate"}


def write_table(
    table: pd.DataFrame, path: Path, kind: str | None, units: Calibration
) -> tuple[Note, ...]:
    """Write one table atomically.

    Parameters
    ----------
    table : DataFrame
        Any table for TSV and CSV; spots or trajectories in pixels for the other kinds.
    path : Path
        The file to write. A movie's suffix is refused.
    kind : str or None
        One of `TABLE_KINDS`, or None to choose by the suffix.
    units : Calibration
        The pixel size (µm) and frame time (s), for the kinds that are in physical units.

    Returns
    -------
    tuple of Note
        A warning if default units were written into the file.
    """
    if path.suffix.lower() in MOVIE_SUFFIXES:
        raise InputError(f"{path} is a movie's name, and is not overwritten. End it in .tsv.")
    kind = kind or _KIND_BY_SUFFIX.get(path.suffix.lower())
    if kind not in TABLE_KINDS:
        raise InputError(
            f"{path}: cannot tell which format to write. End the name in .tsv, .csv or .xml, or "
            f"give one of the kinds {', '.join(TABLE_KINDS)}."
        )
    writer = table_writer(table, kind, pixel_size=units.pixel_size, frame_time=units.frame_time)
    write_files({path: writer})
    return () if kind in ("tsv", "csv") else units.notes


def is_openable(path: Path) -> bool:
    """Whether `path` looks like a movie, a table of spots or traces, or a saved analysis."""
    if path.is_dir():
        return is_results_folder(path) or is_movie_folder(path)
    by_name = path.name.lower().endswith("_summary.json") or is_movie_file(path)
    by_name = by_name or is_unread_movie(path)  # so that the user is told what to install
    # A MATLAB file of an unknown kind is claimed too, so that its refusal gives the cause.
    return by_name or is_matlab(path) or table_kind(path) is not None or holds_traces(path)
