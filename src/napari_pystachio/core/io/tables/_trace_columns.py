"""Traces whose columns have roles: named in the header, listed by the user, or in a usual order.

With no names, FRET traces are taken in the layouts of HaMMy (time, donor, acceptor), ebFRET
(molecule, donor, acceptor) and vbFRET (donor, acceptor, donor, acceptor …), with a warning.
"""

from pathlib import Path

import numpy as np

from ...base import FRET, BoolArray, FloatArray, InputError, Note
from ._layout import parse_name
from ._programs import RawTable
from ._trace_grid import NumberGrid, rises_evenly, runs_along_rows
from ._trace_roles import (
    SIGNAL_NAMES,
    Role,
    describe,
    names_fret,
    roles_from_names,
    roles_from_setting,
    split_molecules,
    stack_molecules,
)

_MAX_EFFICIENCY = 1.5  # a column whose values are mostly smaller may be a ratio, not a signal
_MIN_SIGNAL = 20  # counts; beside a column that is mostly larger, it is one
_MIN_MEAN_FRAMES = 5  # a first column that repeats each number this often numbers molecules
_EBFRET_EXPORT_WIDTH = 6  # molecule, donor, acceptor, efficiency, state, and the state's mean


def read_columns(
    path: Path, grid: NumberGrid, listed: str | None, fret: bool | None, notes: list[Note]
) -> RawTable | None:
    """Read `grid` by the roles of its columns, or return None if they have none.

    Parameters
    ----------
    path : Path
    grid : NumberGrid
    listed : str or None
        The setting `trace_columns`.
    fret : bool or None
        Whether the user asks for FRET; None leaves it to the file.
    notes : list of Note
        How the columns were read is appended to it.
    """
    if listed:
        roles = roles_from_setting(path, listed, len(grid.column_names))
    elif names_fret(grid.column_names):
        roles = roles_from_names(grid.column_names)
        if not grid.column_names[-1] or any(map(str.isdigit, grid.column_names)):
            raise InputError(
                f"The header of {path} does not give one name to each column. Correct it, or say "
                "what each holds, as in trace_columns=time,donor,acceptor."
            )
    elif names_fret(grid.row_names):
        grid = grid.transposed()
        roles = roles_from_names(grid.column_names)
    elif _is_unnamed(grid) and (fret or (fret is None and _is_fret_dat(path, grid.values))):
        return _read_unnamed(path, grid, notes)
    else:
        return None
    text = f"The columns of {path.name} are read as {describe(roles)}."
    return _read(path, grid, roles, [*notes, Note("traces_layout", text)])


def _read(path: Path, grid: NumberGrid, roles: list[Role], notes: list[Note]) -> RawTable:
    columns = list(grid.values.T)
    for index, (role, column) in enumerate(zip(roles, columns, strict=True)):
        if role.kind in SIGNAL_NAMES and rises_evenly(column[np.isfinite(column)]):
            raise InputError(
                f"Column {index + 1} of {path} rises evenly, as times do, but is read as a signal: "
                f"{describe(roles)}. Say what each column holds with trace_columns."
            )
    if (
        Role("trajectory") in roles
        and not np.isfinite(columns[roles.index(Role("trajectory"))]).all()
    ):
        raise InputError(f"Some rows of {path} do not number their molecule. Fill in that column.")
    names = (
        name for name, role in zip(grid.column_names, roles, strict=True) if role.kind == "time"
    )
    unit = parse_name(next(names, ""))[1]
    return stack_molecules(path, split_molecules(path, columns, roles), notes, unit)


def _is_unnamed(grid: NumberGrid) -> bool:
    """Whether the columns have no names, or only vbFRET's label for each pair."""
    names = grid.column_names
    return (
        not any(names[(len(names) + 1) // 2 :]) or names[::2] == names[1::2] or not any(names[1::2])
    )


def _numbers_molecules(column: FloatArray) -> bool:
    steps = np.diff(column)
    whole = (column == column.round()).all() and (steps >= 0).all()
    return bool(whole and _MIN_MEAN_FRAMES * (1 + np.count_nonzero(steps)) <= len(column))


def _is_fret_dat(path: Path, values: FloatArray) -> bool:
    """Whether the file has the suffix and the three columns of HaMMy's or ebFRET's input."""
    if path.suffix.lower() != ".dat" or values.shape[1] != 3:
        return False
    return rises_evenly(values[:, 0]) or _numbers_molecules(values[:, 0])


def _read_unnamed(path: Path, grid: NumberGrid, notes: list[Note]) -> RawTable:
    first = grid.values[:, 0]
    leading = ["time"] if rises_evenly(first) else ["trajectory"] * _numbers_molecules(first)
    direction = "columns"
    if not leading and runs_along_rows(path, grid.values, notes):
        grid, direction = grid.transposed(), "rows"
        leading = ["time"] * rises_evenly(grid.values[:, 0])
    signals = grid.values[:, len(leading) :]
    if leading == ["trajectory"] and grid.values.shape[1] == _EBFRET_EXPORT_WIDTH:
        signals = signals[:, :2]
    count = signals.shape[1]
    levels = np.nanmedian(np.abs(signals), axis=0)
    has_ratio = 0 < levels[levels > 0].min(initial=np.inf) < _MAX_EFFICIENCY
    if count % 2 or (count > 2 and has_ratio and levels.max() > _MIN_SIGNAL):
        raise InputError(
            f"The {grid.values.shape[1]} {direction} of {path} have no names, and are not pairs "
            "of donor and acceptor, so they cannot give FRET. If they hold both, say what each "
            "column is, as in trace_columns=time,donor,acceptor,skip."
        )
    kinds = [*leading, *["Idd", "Ida"] * (count // 2)]
    roles = list(map(Role, kinds + [""] * (grid.values.shape[1] - len(kinds))))
    text = (
        f"The {direction} of {path.name} have no names, and are read as {describe(roles)}. Set "
        "trace_columns to confirm or change that."
    )
    notes.append(Note("trace_columns_assumed", text, warning=True, bears_on=FRET))
    return _read(path, grid.rows(~_label_rows(grid.values, leading, signals)), roles, notes)


def _label_rows(values: FloatArray, leading: list[str], signals: FloatArray) -> BoolArray:
    """vbFRET and ebFRET may start each trace with its number, in both of its columns."""
    starts = np.arange(len(values)) == 0
    if leading == ["trajectory"]:
        starts[1:] = np.diff(values[:, 0]) != 0
    labelled = (signals[starts, ::2] == signals[starts, 1::2]).all()
    return starts & bool(labelled and leading != ["time"])
