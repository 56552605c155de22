"""Importing spots and trajectories from any program into our columns, pixels and frames.

A format's reader gives a `RawTable`. `read_table` then converts its frames (`_timing`), its track
numbers (`tidy_tracks`) and its positions (`_positions`), and notes each assumption.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...base import MAX_SPOTS, TRAJECTORY_COLUMNS, InputError, Note
from ...settings import ReadingSettings
from .._text import BLOCK_BYTES, reading
from ._layout import head_lines, is_xml
from ._matlab import is_matlab, matlab_kind, read_matlab_spots
from ._pooled import is_linked, separate_movies
from ._positions import assumed_unit, to_pixels
from ._programs import (
    RawTable,
    is_mtrackj_data,
    program_of,
    read_mtrackj_data,
    read_spot_columns,
    spot_layout,
)
from ._spot_xml import read_spot_xml, xml_kind
from ._timing import to_frames

_MIN_BYTES_PER_SPOT = len("0,0,0\n")  # so a small file need not be counted
_OWN_ENDINGS = ("_trajectories.tsv", "_spots.tsv")


def tidy_tracks(path: Path, kind: str, table: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    """Give trajectories integer ids and at most one spot per frame, and sort them.

    Unlinked spots are dropped, unless no spot is linked: then the result is a table of spots in
    order of frame. `kind` is the `table_kind`. Each change is appended to `notes`.
    """
    if "trajectory" not in table:
        return table.sort_values("frame", kind="stable")
    ids = table["trajectory"]
    with contextlib.suppress(ValueError):
        ids = pd.to_numeric(ids)  # the only text may have been in a row that is now gone
    numeric = ids.dtype.kind in "iuf"
    linked = is_linked(ids)
    if len(table) and not linked.any():
        return table.drop(columns="trajectory").sort_values("frame", kind="stable")
    if not linked.all():
        notes.append(
            Note(
                "unlinked_spots",
                f"Spots of {path.name} that are in no track are left out: {(~linked).sum():,}.",
            )
        )
        table, ids = table[linked], ids[linked]
    if not numeric or (ids != ids.round()).any() or ids.max() > MAX_SPOTS:
        notes.append(
            Note(
                "tracks_renumbered",
                f"The tracks of {path.name} are numbered anew; track_name has the old.",
            )
        )
        table = table.assign(trajectory=ids.factorize()[0], track_name=ids)
        ids = table["trajectory"]
    table = table.assign(trajectory=ids.astype(np.int64)).sort_values(["trajectory", "frame"])
    forked = table.duplicated(["trajectory", "frame"], keep=False)
    if not forked.any():
        return table
    if kind.startswith("trackmate"):
        return _cut_at_forks(path, table, forked, notes)
    trajectory, frame = table.loc[forked, ["trajectory", "frame"]].iloc[0]
    raise InputError(
        f"{path} has several spots of trajectory {trajectory} in frame {frame}. If it pools "
        "several movies, add a column file that names them; otherwise remove the repeated rows."
    )


def _cut_at_forks(
    path: Path, table: pd.DataFrame, forked: pd.Series, notes: list[Note]
) -> pd.DataFrame:
    """Keep the unbranched parts of tracks, as a CSV file does not assign spots to branches."""
    ids = table["trajectory"]
    text = (
        f"{ids[forked].nunique():,} tracks of {path.name} split or merge, and the file does not "
        f"say how, so the {forked.sum():,} spots on parallel branches are left out. Read "
        "TrackMate's session XML to keep them."
    )
    notes.append(Note("branched_tracks", text, warning=True, bears_on=()))
    after_fork = forked.groupby(ids).cumsum()
    later = (after_fork > 0) & ~forked
    parts = table[later].groupby([ids[later], after_fork[later]]).ngroup()
    table = table.assign(trajectory=(parts + ids.max() + 1).reindex(table.index).fillna(ids))
    return table[~forked].astype({"trajectory": np.int64}).sort_values(["trajectory", "frame"])


class ImportedTable(NamedTuple):
    """Spots, trajectories or traces, with the calibration that their file states.

    Attributes
    ----------
    table : DataFrame
        In our columns, with positions in pixels and frames counted from 0.
    pixel_size, frame_time : float or None
        In µm and s; None where the file states none.
    notes : tuple of Note
        What was assumed or left out.
    nominal_pixels : bool
        The file gave physical distances but no pixel size, so the positions must be rescaled if the
        pixel size changes.
    """

    table: pd.DataFrame
    pixel_size: float | None
    frame_time: float | None
    notes: tuple[Note, ...]
    nominal_pixels: bool = False


def table_kind(path: Path) -> str | None:
    """Which program's table of spots `path` is, judging by its start; None for any other file."""
    try:
        if is_matlab(path):
            return matlab_kind(path)
        lines = head_lines(path)
        if is_xml(lines):
            return xml_kind("\n".join(lines))
        if is_mtrackj_data(lines):
            return "mtrackj_data"
        layout = spot_layout(lines)
    except Exception:
        return None
    return _kind_of(path, layout.names) if layout else None


def read_table(
    path: Path,
    settings: ReadingSettings,
    pixel_size: float | None = None,
    frame_time: float | None = None,
) -> ImportedTable:
    """Read spots or trajectories in any supported format.

    Parameters
    ----------
    path : Path
        A delimited table, TrackMate or ISBI XML, an MTrackJ data file, or a MATLAB file.
    settings : ReadingSettings
        `table_unit` and `table_first_frame` override the file's conventions.
    pixel_size, frame_time : float, optional
        In µm and s, where the user or the movie gives them.

    Returns
    -------
    ImportedTable
    """
    if settings.trace_columns:
        raise InputError(f"trace_columns is for traces, but {path} is read as spots. Unset it.")
    raw = _read_raw(path)
    table, notes = raw.table, list(raw.notes)
    time_name = "frame" if "frame" in table else raw.time_column
    is_finite = np.isfinite(table[[time_name, "x", "y"]]).all(axis=1)
    if not is_finite.all():
        text = (
            f"{(~is_finite).sum():,} rows of {path.name} have no frame, x or y, and are left out."
        )
        notes.append(Note("rows_without_place", text, warning=True, bears_on=()))
        table = table[is_finite]
    if raw.kind == "smap" and "trajectory" in table:  # its tracks count from 1, and 0 is none
        table = table.assign(trajectory=table["trajectory"].replace(0, -1))
    if raw.kind != "pystachio" or not path.name.endswith(_OWN_ENDINGS):
        table = separate_movies(path, table, notes)
    first = settings.table_first_frame
    table, stated_time = to_frames(path, raw, table, first, frame_time, notes)
    table = tidy_tracks(path, raw.kind, table, notes)
    unit = settings.table_unit or raw.units.get("x")
    unit = unit or assumed_unit(path, raw.kind, table, stated_time is not None, notes)
    table, stated_size, nominal = to_pixels(path, raw, table, unit, pixel_size, notes)
    ours = [name for name in TRAJECTORY_COLUMNS if name in table]
    table = table[[*ours, *(name for name in table if name not in ours)]]
    table = table.reset_index(drop=True)
    return ImportedTable(table, stated_size, stated_time, tuple(notes), nominal)


def _kind_of(path: Path, names: list[str]) -> str:
    """The program that wrote a table. Our own files are in our units, whatever else they hold."""
    start = tuple(name.lower() for name in names[:4])
    ours = start == TRAJECTORY_COLUMNS[:4] or start[:3] == TRAJECTORY_COLUMNS[1:4]
    return "pystachio" if ours and path.name.endswith(_OWN_ENDINGS) else program_of(names)


def _read_raw(path: Path) -> RawTable:
    if is_matlab(path):
        return read_matlab_spots(path)
    lines = head_lines(path)
    first = next((line.strip() for line in lines if line.strip()), None)
    if first is None:
        raise InputError(f"{path} is empty. Export it again.")
    if is_xml(lines):
        if kind := xml_kind("\n".join(lines)):
            check_spot_limit(path, b"<Spot " if kind == "trackmate_session" else b"<detection ")
            return read_spot_xml(path, kind)
        raise InputError(
            f"{path} is XML, but neither TrackMate's nor the ISBI challenge's. Export the tracks "
            "in one of those forms, or as CSV."
        )
    if is_mtrackj_data(lines):
        return read_mtrackj_data(path)
    if layout := spot_layout(lines):
        check_spot_limit(path, b"\n", header_lines=layout.header_line + 1)
        return read_spot_columns(path, layout, _kind_of(path, layout.names))
    raise InputError(
        f"{path} has no header that names the columns frame, x and y; it starts with "
        f"{first[:80]!r}. Name those columns, or choose the table of spots."
    )


def check_spot_limit(path: Path, marker: bytes, header_lines: int = 0) -> None:
    """Refuse a file of more than `MAX_SPOTS` spots, by counting a `marker` that each one has."""
    with reading(path), path.open("rb") as file:
        if path.stat().st_size < MAX_SPOTS * _MIN_BYTES_PER_SPOT:
            return
        count = -header_lines
        while block := file.read(BLOCK_BYTES):
            count += block.count(marker)
            if count > MAX_SPOTS:
                raise InputError(
                    f"{path} has more rows than the limit of {MAX_SPOTS:,} spots. Split it."
                )
