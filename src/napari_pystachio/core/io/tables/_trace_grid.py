"""Reading traces from a matrix of numbers, with one trace in each row or each column.

Rows and columns that count frames or time are recognized by name or by rising evenly. Unless a
column's name settles it, time runs along the axis on which neighbouring values differ less.
"""

import contextlib
import re
from dataclasses import dataclass
from itertools import compress, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from ...base import HEADLINES, MAX_SPOTS, BoolArray, FloatArray, InputError, Note
from .._text import open_text
from ._delimited import ambiguous_number_notes, is_statistic, is_word, skipped_rows_note
from ._layout import (
    DELIMITERS,
    FRAME_NAMES,
    TIME_NAMES,
    TRAJECTORY_NAMES,
    X_NAMES,
    Y_NAMES,
    decimal_mark,
    find_name,
    head_lines,
    is_number,
    is_xml,
    parse_name,
    parse_number,
    split_cells,
    unquote_line,
)
from ._programs import RawTable
from ._trace_roles import names_fret, roles_from_names

_SAMPLE_LINES = 50
_SAMPLE_CHARACTERS = 1000
_SAMPLE_CELLS = 50
_ISMS_FIT = "Fit"  # heads the idealized trace that iSMS may write below its table
_IMAGEJ_INTENSITIES = ("rawintden", "intden", "mean")
_IMAGEJ_OTHERS = "label area stddev mode min max median x y xm ym perim. %area minthr maxthr"
_MIN_COUNTER_LENGTH = 5  # fewer values may rise evenly by chance
_MAX_CHANCE_RISE = 10  # values; no trace among thousands rises evenly for longer
_MAX_STEP_DEVIATION = 0.3  # relative; what rounding may do to the steps of a time column

_MIN_FRAMES = 5  # in a trace; fewer do not show the direction of time
_NEIGHBOUR_RTOL = 0.1  # a rising column this close to the next is a trace, not a counter
# The mean square difference of neighbours across traces over that along them; below it, the
# direction of time is uncertain.
_MIN_ROUGHNESS_RATIO = 1.2


@dataclass(frozen=True, eq=False)
class NumberGrid:
    """A (n_rows, n_columns) matrix of numbers with the names of its rows and columns."""

    values: FloatArray  # NaN where a cell is empty or a word
    row_names: list[str]  # "" where there is none
    column_names: list[str]

    def transposed(self) -> "NumberGrid":
        return NumberGrid(self.values.T, self.column_names, self.row_names)

    def rows(self, kept: BoolArray) -> "NumberGrid":
        return NumberGrid(
            self.values[kept], list(compress(self.row_names, kept)), self.column_names
        )

    def columns(self, kept: BoolArray) -> "NumberGrid":
        return self.transposed().rows(kept).transposed()


def _first_rows(lines: list[str]) -> list[list[str]]:
    """The first cells of a file's first lines."""
    return _sample(lines, _delimiter(lines))


def _is_heading(row: list[str]) -> bool:
    """Whether a row starts with at least as many words as numbers."""
    start = row[:_SAMPLE_CELLS]
    return sum(map(is_word, start)) >= sum(map(is_number, start))


def read_grid(path: Path, notes: list[Note]) -> NumberGrid:
    """The numbers between any lines of words, less the statistics that a spreadsheet added."""
    lines = head_lines(path)
    delimiter = _delimiter(lines)
    cells = [cell for row in _sample(lines, delimiter) for cell in row]
    decimal, ambiguous = decimal_mark(filter(is_number, cells), delimiter)
    notes += ambiguous_number_notes(path, decimal, ambiguous)
    above: list[list[str]] = []
    added: list[list[str]] = []
    rows: list[FloatArray] = []
    names: list[str] = []
    words: dict[int, tuple[str, int]] = {}  # the first of each column, with its line
    size, footer = 0, None
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            row = _cells(line, delimiter)
            labels = list(takewhile(lambda cell: not is_number(cell), row))
            name = next(filter(is_word, labels), "")
            if not any(row):
                continue
            if rows and row == [_ISMS_FIT]:
                break
            if not rows and _is_heading(row):
                above.append(row)
            elif is_statistic(name):
                added.append(row)
            elif name and (_is_heading(row) or (len(names) > 1 and not names[-1])):
                added.append(row)
                footer = footer or (name, number)
            elif footer:
                raise _text_cell_error(path, *footer, decimal)
            elif (size := size + len(row)) > MAX_SPOTS:
                raise InputError(f"{path} is past the limit of {MAX_SPOTS:,} values. Split it.")
            else:
                values = _numbers(row, decimal)
                if not rows and name and rises_evenly(values[np.isfinite(values)]):
                    above.append(labels)  # a header that numbers its columns
                else:
                    for column in np.flatnonzero(np.isinf(values)).tolist():
                        words.setdefault(column, (row[column], number))
                rows.append(values)
                names.append(name)
    header = _header(above, max(map(len, rows), default=0))
    needed = [role.kind not in ("", "trajectory") for role in roles_from_names(header)]
    for column, word in words.items():
        # A column of words is one of remarks, unless the header names it as times or a signal.
        if (any(needed[column : column + 1]) and word[0][:1].isdigit()) or any(
            np.isfinite(row[column : column + 1]).any() for row in rows
        ):
            raise _text_cell_error(path, *word, decimal)
    notes += [skipped_rows_note(path, added)] if added else []
    return _assemble_grid(rows, names, header)


def rises_evenly(values: FloatArray) -> bool:
    """Whether `values` rise in equal steps. A very short run must count in ones from 0 or 1."""
    steps = np.diff(values)
    if len(values) < _MIN_COUNTER_LENGTH:
        return len(values) > 1 and values[0] in (0, 1) and bool((steps == 1).all())
    return bool(
        steps.min() > 0 and np.abs(steps / np.median(steps) - 1).max() <= _MAX_STEP_DEVIATION
    )


def _text_cell_error(path: Path, word: str, line: int, decimal: str) -> InputError:
    return InputError(
        f"{path} has {word!r} in line {line}, where a number such as 12{decimal}5 belongs. Correct "
        "or remove it."
    )


def _assemble_grid(rows: list[FloatArray], names: list[str], header: list[str]) -> NumberGrid:
    width = max(map(len, rows), default=0)
    values = np.full((len(rows), width), np.nan)
    for target, row in zip(values, rows, strict=True):
        target[: len(row)] = np.where(np.isinf(row), np.nan, row)
    grid = NumberGrid(values, names, (header + [""] * width)[:width])
    return grid.columns(np.isfinite(values).any(axis=0) & _wanted_columns(grid.column_names))


def _header(above: list[list[str]], width: int) -> list[str]:
    """The line that names the columns: one of donors and acceptors, or else one as wide as they."""
    for row in reversed(above):
        # iSMS puts spaces between its names and tabs between its numbers.
        words = " ".join(row).split()
        joined = re.findall(r"\S+(?: \d+(?!\S)| [\[(]\S*[\])])*", " ".join(words))  # "donor 1"
        for names in row, joined:
            if len(names) == width and names_fret(names):
                return names
        if len(row) > 1 and row is above[-1] and names_fret(row):
            return row
    return next((row for row in above if len(row) == width), above[-1] if above else [])


def _wanted_columns(names: list[str]) -> BoolArray:
    """Select all columns but a spreadsheet's statistics; from ImageJ, only time and intensity."""
    stems = [re.sub(r"\d+$|\(.*\)$", "", name.lower()).strip() for name in names]
    time_columns = [
        not name or bool(find_name([name], f"{FRAME_NAMES} {TIME_NAMES}")) for name in names
    ]
    measured = {stem for stem, clock in zip(stems, time_columns, strict=True) if not clock}
    best = next((name for name in _IMAGEJ_INTENSITIES if name in measured), None)
    if best and measured <= {*_IMAGEJ_INTENSITIES, *_IMAGEJ_OTHERS.split()}:
        return np.array(time_columns) | [stem == best for stem in stems]
    return np.array([not is_statistic(name) for name in names], bool)


def _numbers(row: list[str], decimal: str) -> FloatArray:
    """NaN for an empty cell, and infinity for a word."""
    if decimal == ".":
        with contextlib.suppress(ValueError):
            return np.array(row, float)
    values = (parse_number(cell, decimal) for cell in row)
    return np.array([np.inf if value is None else value for value in values])


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n\x1a").lstrip("#%") if not line.startswith("#N/A") else line
    return split_cells(unquote_line(line, delimiter) if line.startswith('"') else line, delimiter)


def _sample(lines: list[str], delimiter: str) -> list[list[str]]:
    whole = (
        unquote_line(line, delimiter) if line[:1] == '"' else line for line in lines[:_SAMPLE_LINES]
    )
    return [
        _cells(line[:_SAMPLE_CHARACTERS], delimiter)[: -1 if line[_SAMPLE_CHARACTERS:] else None]
        for line in whole
    ]


def _delimiter(lines: list[str]) -> str:
    """The first delimiter that splits most lines into numbers. Comma and space are tried last."""
    for mark in sorted(DELIMITERS, key=lambda mark: mark in ", "):
        rows = [row for row in _sample(lines, mark) if any(map(is_number, row))]
        split_rows = [row for row in rows if len(row) > 1 and not _is_heading(row)]
        if 2 * len(split_rows) > len(rows) and not (mark == "," and _splits_decimals(split_rows)):
            return mark
    return DELIMITERS[0]


def _splits_decimals(rows: list[list[str]]) -> bool:
    """Whether splitting at commas cut decimals apart, leaving cells like "5 12", "05" or tenths."""
    later = [cell for row in rows for cell in row[1:]]
    if any(re.fullmatch(r"\d+ +-?\d+|0\d+", cell) for cell in later):
        return True
    return len(later) == len(rows) and all(re.fullmatch(r"\d", cell) for cell in later)


def is_trace_grid(lines: list[str]) -> bool:
    """Whether a file's first lines are mostly numbers, under no names that spots have."""
    rows = [] if is_xml(lines) else _first_rows(lines)
    above = list(takewhile(_is_heading, rows))
    cells = [cell for row in rows[len(above) :] for cell in row if cell]
    header = next((row for row in reversed(above) if any(row)), [])
    of_spots = find_name(header, f"{X_NAMES} {Y_NAMES} {TRAJECTORY_NAMES} axis0")
    return not of_spots and 2 * sum(map(is_number, cells)) > len(cells) >= _MIN_FRAMES


def read_trace_grid(path: Path, grid: NumberGrid, notes: list[Note]) -> RawTable:
    """Read a matrix of traces as a long table of trajectory, intensity, and frame or time."""
    counts_rows, counts_columns = _counter_columns(grid), _counter_columns(grid.transposed())
    # A header that numbers the columns may give the first one the name of its own row.
    named = not counts_columns.any() and find_name(grid.column_names, f"{FRAME_NAMES} {TIME_NAMES}")
    # A cell for which the counter has no number is a label, such as the x of a trace in a row.
    in_rows = np.isfinite(grid.values[:, counts_rows]).all(axis=1) & ~counts_columns
    in_columns = np.isfinite(grid.values[counts_columns]).all(axis=0) & ~counts_rows
    traces, time_columns = (grid.rows(in_rows).columns(kept) for kept in (in_columns, counts_rows))
    direction = "column"
    if not named and runs_along_rows(path, traces.values, notes):
        traces, direction = traces.transposed(), "row"
        time_columns = grid.rows(counts_columns).columns(in_columns).transposed()
    frames, count = traces.values.shape
    _require_traces(path, traces.values)
    text = f"{path.name} is read as {count:,} traces of {frames:,} frames, one in each {direction}."
    notes.append(Note("traces_layout", text))

    names = traces.column_names
    ids = names if len(set(names)) == count and all(names) else np.arange(count)
    table = pd.DataFrame(
        {"trajectory": np.repeat(ids, frames), "intensity": traces.values.T.ravel()}
    )
    units: dict[str, str] = {}
    for name, times in zip(time_columns.column_names, time_columns.values.T, strict=True):
        counts_frames = find_name([name], FRAME_NAMES) or np.median(np.diff(times)) == 1
        is_time = find_name([name], TIME_NAMES) or (times % 1).any() or not counts_frames
        table["time" if is_time else "frame"] = np.tile(times, count)
        units |= {"time": parse_name(name)[1] or name} if is_time else {}
    if "frame" not in table and not units:
        table["frame"] = np.tile(np.arange(frames), count)
    return RawTable("traces", table, units, notes=tuple(notes), time_column=next(iter(units), None))


def _counter_columns(grid: NumberGrid) -> BoolArray:
    """Which columns number or time the rows: those named so, and the first if they rise evenly."""
    found = np.array(
        [bool(find_name([n], f"{FRAME_NAMES} {TIME_NAMES}")) for n in grid.column_names], bool
    )
    for index in range(len(found) - 1):
        column, following = grid.values[:, index : index + 2].T
        found[index] |= rises_evenly(column[np.isfinite(column)]) and not np.allclose(
            column, following, rtol=_NEIGHBOUR_RTOL
        )
        if not found[index]:
            break
    return found


def runs_along_rows(path: Path, values: FloatArray, notes: list[Note]) -> bool:
    """Whether time runs along the rows: values differ less between frames than between traces."""
    height, width = values.shape
    if min(height, width) < _MIN_FRAMES:
        return width > height
    down, along = (_mean_square_difference(values, axis) for axis in (0, 1))
    if max(down, along) > _MIN_ROUGHNESS_RATIO * min(down, along):
        return along < down
    text = (
        f"{path.name} does not show whether its traces are rows or columns, so the longer are "
        "taken. If that is wrong, save them as columns, after one named frame."
    )
    notes.append(Note("traces_direction_assumed", text, warning=True, bears_on=HEADLINES))
    return width > height


def _mean_square_difference(values: FloatArray, axis: int) -> float:
    steps = np.diff(values, axis=axis)
    return float(np.nansum(steps**2) / max(np.isfinite(steps).sum(), 1))


def _require_traces(path: Path, values: FloatArray) -> None:
    """Refuse a headerless table of spots, known by a frame or track column that rises in ones."""
    steps = np.diff(values, axis=0)
    climbing = (steps == 1).any(axis=0) & (2 * np.isin(steps, (0, 1)).sum(axis=0) > len(steps))
    numbering = climbing & ((steps == 1).sum(axis=0) > 2 * (steps == -1).sum(axis=0))
    if len(values) < _MIN_FRAMES or not values.size or numbering.any():
        raise InputError(
            f"{path} is neither traces nor a table whose header names the columns frame, x and y. "
            "Name its columns, or list them with trace_columns."
        )
    if any(
        np.isfinite(column).sum() > _MAX_CHANCE_RISE and rises_evenly(column[np.isfinite(column)])
        for column in values.T
    ):
        raise InputError(
            f"{path} has several columns that rise evenly, as times do, so it is not one block of "
            "traces. If each trace has its own times, set trace_columns=time,intensity,time."
        )
