"""Recognizing which program wrote a table of spots, and mapping its columns to ours.

Delimited files of PySTACHIO, ThunderSTORM, trackpy, quot, TrackMate, btrack, MTrackJ, Spot-On, SMAP
and napari are known by their column names. MTrackJ's own data file is read here too.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ...base import TRAJECTORY_COLUMNS, InputError, Note
from .._text import open_text
from .._units import round_calibration, seconds_in
from ._delimited import read_body, require_numbers
from ._layout import (
    FRAME_NAMES,
    TIME_NAMES,
    TRAJECTORY_NAMES,
    X_NAMES,
    Y_NAMES,
    Z_NAMES,
    TableLayout,
    find_layout,
    find_name,
    find_names,
    parse_name,
)

CORNER_TO_CENTRE = 0.5  # px: ThunderSTORM measures from the corner of the first pixel
# SMAP joins the unit to each name, as in xnm and locprecnm.
SMAP_UNITS = dict.fromkeys(("x", "y", "z", "widthx", "widthy", "precision_x", "precision_y"), "nm")

_COORDINATE_NAMES = {
    "trajectory": TRAJECTORY_NAMES,
    "frame": FRAME_NAMES,
    "time": TIME_NAMES,
    "x": f"{X_NAMES} xnm",
    "y": f"{Y_NAMES} ynm",
    "z": f"{Z_NAMES} znm",
}
_MEASUREMENT_NAMES = {name: name.lower().replace("_", "") for name in TRAJECTORY_COLUMNS[4:]}
_PROGRAM_COLUMNS = {
    "pystachio": _MEASUREMENT_NAMES,
    "thunderstorm": {
        "spot_intensity": "intensity",
        "bg_intensity": "offset",
        "noise": "bkgstd",
        "widthx": "sigma sigma1",
        "widthy": "sigma sigma2",
        "precision_x": "uncertainty uncertaintyxy",
        "precision_y": "uncertainty uncertaintyxy",
    },
    "trackpy": {"spot_intensity": "mass"},
    "quot": {"spot_intensity": "i0", "bg_intensity": "bg"},
    "trackmate_csv": {},  # its intensities include the background
    "btrack": {"trajectory": "id"},
    "mtrackj": {"trajectory": "tid"},  # its intensity is that of one pixel
    "spot_on": {},
    "smap": {
        "spot_intensity": "phot",
        "bg_intensity": "bg",
        "widthx": "psfxnm",
        "widthy": "psfynm psfxnm",
        "precision_x": "locprecnm",
        "precision_y": "locprecnm",
        "x": "xnm",
        "y": "ynm",
        "z": "znm",
    },
    "napari": _MEASUREMENT_NAMES,
    "table": {**_MEASUREMENT_NAMES, "spot_intensity": "intensity"},
}
_SPOT_ON_COLUMNS = {"frame", "t", "trajectory", "x", "y"}
_NAPARI_AXES = {3: ("frame", "y", "x"), 4: ("frame", "z", "y", "x")}


@dataclass(frozen=True, eq=False)
class RawTable:
    """A table with our column names, but still in its program's units, origin and frame numbers.

    Attributes
    ----------
    kind : str
        The program or format.
    units : dict
        The stated units, by our column name and under "time" and "z".
    pixel_width : float or None
        In the unit of x.
    frame_time : float or None
        In s.
    time_column, z_column : str or None
        The names of these columns in `table`, which are still the file's.
    """

    kind: str
    table: pd.DataFrame
    units: dict[str, str] = field(default_factory=dict)
    pixel_width: float | None = None
    frame_time: float | None = None
    notes: tuple[Note, ...] = ()
    time_column: str | None = None
    z_column: str | None = None


def passthrough_name(name: str) -> str:
    """The name for a column that is copied unchanged, altered if it clashes with one of ours."""
    return f"{name} (in file)" if name in TRAJECTORY_COLUMNS else name


def in_seconds(interval: float, unit: str) -> float | None:
    """Convert `interval` to seconds; None unless it is positive and `unit` is one of time."""
    factor = seconds_in(unit)
    return round_calibration(interval * factor) if factor and 0 < interval < float("inf") else None


def program_of(names: list[str]) -> str:
    """Identify the program from its column names; "table" if it is not recognized."""
    x = find_name(names, X_NAMES) or ""
    if _napari_axes(names):
        return "napari"
    if find_name(names, "spotintensity"):
        return "pystachio"
    if _has_columns(names, "xnm ynm"):
        return "smap"
    if parse_name(x)[0] == "positionx":
        return "trackmate_csv"
    if _has_columns(names, "tid pid"):
        return "mtrackj"
    if re.search(r"\[nm]", x.lower()) or (
        "[" in x and find_name(names, "bkgstd uncertainty uncertaintyxy sigma sigma1")
    ):
        return "thunderstorm"
    if _has_columns(names, "i0 errorflag"):
        return "quot"
    if _has_columns(names, "id parent root"):
        return "btrack"
    plain = [name.lower() for name in names if name and not name.startswith("Unnamed")]
    if set(plain[:5]) == _SPOT_ON_COLUMNS and tuple(plain[:4]) != TRAJECTORY_COLUMNS[:4]:
        return "spot_on"
    return "trackpy" if find_name(names, "particle mass") else "table"


def _has_columns(names: list[str], wanted: str) -> bool:
    return all(find_name(names, one) for one in wanted.split())


def _napari_axes(names: list[str]) -> dict[str, str]:
    """A Points layer's axes, if it has time. A Shapes layer's file has axes too."""
    axes = sorted(name for name in names if re.fullmatch(r"axis[-_ ]\d", name.lower()))
    meanings = () if find_name(names, "shapetype") else _NAPARI_AXES.get(len(axes), ())
    return dict(zip(meanings, axes, strict=False))


def _coordinate_columns(names: list[str]) -> dict[str, str]:
    """The file's name for each of trajectory, frame, time, x, y and z that it has."""
    return find_names(names, _COORDINATE_NAMES) | _napari_axes(names)


def _known_columns(names: list[str], kind: str) -> dict[str, str]:
    """The `_coordinate_columns`, and the file's names for our other columns."""
    return _coordinate_columns(names) | find_names(names, _PROGRAM_COLUMNS[kind])


def _apply_program_flags(kind: str, table: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    """Drop the spots that the program hides or interpolates, and separate MTrackJ's clusters."""
    flags = find_names(
        list(table),
        {"spot": "visibility", "track": "trackvisible", "dummy": "dummy", "cluster": "cid"},
    )
    if kind.startswith("trackmate"):
        if "spot" in flags:
            table = _drop_rows(table[flags["spot"]] == 0, table, "TrackMate's filters hide", notes)
        if "track" in flags and "trajectory" in table:
            hidden = (table[flags["track"]] == 0) & table["trajectory"].notna()
            table = _drop_rows(hidden, table, "are in tracks that TrackMate's filters hide", notes)
    elif kind == "btrack" and "dummy" in flags:
        table = _drop_rows(table[flags["dummy"]] == 1, table, "btrack made up to fill gaps", notes)
    elif kind == "mtrackj" and "cluster" in flags and table[flags["cluster"]].nunique() > 1:
        cluster = table[flags["cluster"]].astype(str)  # each numbers its tracks from 1
        table = table.assign(trajectory=cluster + ":" + table["trajectory"].astype(str))
    return table


def _drop_rows(
    rows: pd.Series, table: pd.DataFrame, reason: str, notes: list[Note]
) -> pd.DataFrame:
    if not rows.any():
        return table
    notes.append(Note("hidden_spots", f"Spots that {reason} are left out: {rows.sum():,}."))
    return table[~rows]


def spot_layout(lines: list[str]) -> TableLayout | None:
    """The layout of a table whose header names x, y and a frame or time."""

    def is_header(names: list[str]) -> bool:
        found = _coordinate_columns(names)
        return "x" in found and "y" in found and ("frame" in found or "time" in found)

    return find_layout(lines, is_header)


def read_spot_columns(path: Path, layout: TableLayout, kind: str) -> RawTable:
    """Read a delimited table of spots that the program `kind` wrote."""
    sources = _known_columns(layout.names, kind)
    for axis in "xy":
        # A repeated frame is only pandas' index, saved with the table.
        same = [name for name in layout.names if name.lower() == sources[axis].lower()]
        if len(same) > 1:
            raise InputError(
                f"{path} has two columns {' and '.join(same[:2])}. Remove or rename one of them."
            )
    time_name = sources.get("frame") or sources["time"]
    body = read_body(path, layout, (time_name, sources["x"], sources["y"]), sources.get("frame"))
    table, notes = body.table, list(body.notes)
    units = {ours: body.units[name] for ours, name in sources.items() if body.units[name]}
    units |= SMAP_UNITS if kind == "smap" else {}
    time, z = sources.pop("time", None), sources.pop("z", None)
    for name in dict.fromkeys([time_name, *sources.values()]):
        if name != sources.get("trajectory"):
            require_numbers(path, layout, table[name])
    if kind != "pystachio" and "spot_intensity" in sources:
        text = (
            f"spot_intensity is the column {sources['spot_intensity']} of {path.name}. An Isingle "
            "applies to it only if it was measured in the same way."
        )
        notes.append(Note("foreign_intensity", text))
    columns = {ours: table[name] for ours, name in sources.items()}
    upper_case = kind == "pystachio" and sources["x"] == "X"  # our own further columns are too
    for name in table:
        if name not in sources.values() and not (name == "column 1" and not layout.names[0]):
            columns[passthrough_name(name.lower() if upper_case else name)] = table[name]
    if upper_case:
        time, z = time and time.lower(), z and z.lower()
    table = _apply_program_flags(kind, pd.DataFrame(columns, copy=False), notes)
    return RawTable(kind, table, units, notes=tuple(notes), time_column=time, z_column=z)


def is_mtrackj_data(lines: list[str]) -> bool:
    """Whether a file's first lines are those of an MTrackJ data file (.mdf)."""
    return lines[0].startswith("MTrackJ ") and lines[0].rstrip().endswith("Data File")


def read_mtrackj_data(path: Path) -> RawTable:
    """Read an MTrackJ data file, whose positions are in pixels and whose frames count from 1."""
    rows, track, ended = [], 0, False
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            word, *cells = line.split() or [""]
            track += word == "Track"
            ended |= word == "End"
            if word == "Point":
                try:
                    x, y, z, frame, channel = map(float, cells[1:6])
                except ValueError:
                    raise InputError(
                        f"{path} has no whole point in line {number}. Save it again in MTrackJ."
                    ) from None
                rows.append((track, frame - 1, x, y, z, channel))
    if not ended:
        raise InputError(f"{path} is cut off before its last line. Copy or save it again.")
    columns = ["trajectory", "frame", "x", "y", "z", "channel"]
    return RawTable("mtrackj_data", pd.DataFrame(rows, columns=columns, dtype=float), z_column="z")
