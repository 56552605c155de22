"""Reading the rows of a delimited text file, in chunks and without loss of precision.

Tables often pass through a spreadsheet, which adds rows of units or statistics above and below the
data. `read_body` recognizes those and leaves them out.
"""

import io
import re
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...base import HEADLINES, InputError, Note
from .._text import open_text
from .._units import is_pixel, microns_in, seconds_in
from ._layout import (
    MISSING_VALUES,
    SPACES,
    TIME_NAMES,
    X_NAMES,
    TableLayout,
    find_name,
    head_lines,
    is_number,
    parse_name,
    parse_number,
    plain_layout,
    unescape_formula,
    unquote_line,
)

_CHUNK_ROWS = 100_000  # parsed at a time, to bound memory
_LINES_PER_READ = 1000
# From 3.1 pandas always reads floats exactly, and deprecates asking for it.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOAT_OPTIONS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}

_MAX_EXTRA_HEADERS = 20  # lines below the header searched for the first row of data
_MAX_FOOTER_LINES = 1000  # lines at the end searched for the last row of data
_STATISTIC = re.compile(
    r"(grand )?(mean|average|avg|median|sum|total|count|min(imum)?|max(imum)?|sd|sem|std?\.? ?dev"
    r"|std|mittelwert|summe|gesamt|moyenne|somme|promedio|media)\W*",
    re.IGNORECASE,
)


def read_plain_table(path: Path) -> pd.DataFrame:
    """Any table that `table_writer` wrote as TSV or CSV, also after a spreadsheet saved it."""
    layout = plain_layout(head_lines(path))
    if layout is None:
        raise InputError(f"{path} is empty: it has not even a header. Run the analysis again.")
    table = _read_cells(path, layout, text=layout.quoted_columns())
    # A missing number is written as NaN, so an empty cell is empty text.
    for name, first in zip(table.columns, layout.raw_rows[0] if len(table) else (), strict=False):
        if first == "" and table[name].isna().all():
            table[name] = ""
        elif table[name].dtype.kind == "O":
            table[name] = table[name].fillna("")
    return table


def _read_cells(
    path: Path,
    layout: TableLayout,
    *,
    extra_headers: int = 0,
    stop: int | None = None,
    text: Collection[int] = (),
) -> pd.DataFrame:
    """Read the rows from the header to line `stop`. A column is numeric if all its cells are."""
    decimal, _ = layout.decimal
    lines = (layout.header_line + 1 + extra_headers, stop)
    width = max([len(layout.names), *map(len, layout.raw_rows)])
    missing = {index: [""] if index in text else MISSING_VALUES for index in range(width)}
    options: dict[str, Any] = {
        "decimal": decimal,
        "na_values": missing,
        "dtype": dict.fromkeys(text, str),
    }
    pieces: dict[int, list[pd.Series]] = {index: [] for index in range(width)}
    for chunk in _chunks(path, layout, lines, width, options):
        for index in pieces:
            pieces[index].append(chunk[index].copy())
    columns = {}
    for index in range(width):
        parts = pieces.pop(index)
        kinds = {part.dtype.kind for part in parts}
        if index in text or kinds <= set("iuf") or kinds == {"b"}:
            columns[index] = pd.concat(parts, ignore_index=True) if parts else pd.Series([])
    if mixed := [index for index in range(width) if index not in columns]:
        options = {"dtype": str, "na_values": [""], "usecols": mixed}
        cells = pd.concat(_chunks(path, layout, lines, width, options), ignore_index=True)
        columns |= {index: _numbers_or_text(cells[index], decimal) for index in mixed}
    for index in text:
        columns[index] = _map_unique(columns[index], unescape_formula)
    table = pd.DataFrame(dict(sorted(columns.items())), copy=False)
    if (blank := table.isna().all(axis=1)).any():
        options = {"dtype": str, "usecols": [0]}  # a row that spells NaN is not blank
        first = pd.concat(_chunks(path, layout, lines, width, options), ignore_index=True)[0]
        if (blank := blank & (first.fillna("").str.strip() == "")).any():
            table = table[~blank].reset_index(drop=True)
            table = pd.DataFrame({index: _integer_if_possible(table[index]) for index in table})
    return _name_columns(path, layout, table if len(table) else table.astype(float))


class _LineStream(io.TextIOBase):
    """Lines, as the stream that pandas asks for."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines

    def read(self, size: int | None = -1, /) -> str:
        return "".join(islice(self._lines, _LINES_PER_READ))


def _chunks(
    path: Path,
    layout: TableLayout,
    span: tuple[int, int | None],
    width: int,
    options: dict[str, Any],
) -> Iterator[pd.DataFrame]:
    delimiter, start = layout.delimiter, span[0]
    with open_text(path) as file:
        lines: Iterator[str] = islice(file, *span)
        if layout.wrapped:
            lines = (unquote_line(line, delimiter).rstrip("\n") + "\n" for line in lines)
        try:
            with pd.read_csv(
                _LineStream(lines),
                sep=r"\s+" if delimiter == SPACES else delimiter,
                header=None,
                names=range(width),
                index_col=False,
                keep_default_na=False,
                skipinitialspace=delimiter != "\t",
                chunksize=_CHUNK_ROWS,
                low_memory=False,
                **_EXACT_FLOAT_OPTIONS,
                **options,
            ) as reader:
                yield from reader
        except pd.errors.ParserError as error:
            line = re.search(r"Expected \d+ fields in line (\d+)", str(error))
            cause = "a quotation mark is never closed"
            if line:
                cause = f"line {int(line[1]) + start} has more cells than the header"
            raise InputError(
                f"Cannot read {path}: {cause}. Correct it, or export it again."
            ) from None


def _map_unique(cells: pd.Series, function: Any) -> pd.Series:
    return cells.map({cell: function(cell) for cell in cells.dropna().unique()}).astype(cells.dtype)


def _numbers_or_text(cells: pd.Series, decimal: str) -> pd.Series:
    numbers = {}
    for cell in cells.dropna().unique():
        numbers[cell] = parse_number(cell, decimal)
        if numbers[cell] is None:
            return _map_unique(cells, lambda cell: unescape_formula(cell) if cell.strip() else None)
    if all(cell.strip() in MISSING_VALUES for cell in numbers) and "None" in numbers:
        return cells
    return _integer_if_possible(cells.map(numbers).astype(float))


def _integer_if_possible(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f" and ((column == column.round()) & (column.abs() < 2**53)).all():
        return column.astype(np.int64)
    return column


def _name_columns(path: Path, layout: TableLayout, table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that have neither name nor content, and name the rest."""
    filled = table.notna()
    if filled.iloc[:, layout.header_width :].any(axis=None):
        raise InputError(
            f"{path} has rows with more cells than its header has names, as when commas are both "
            "decimal marks and separators. Name every column, or save it with tabs."
        )
    names: dict[int, str] = {}
    for index, name in enumerate(layout.names + [""] * (table.shape[1] - len(layout.names))):
        if name or filled[index].any():
            name = unescape_formula(name) or f"column {index + 1}"
            names[index] = f"{name} ({index + 1})" if name in names.values() else name
    return table[list(names)].rename(columns=names)


def _line_of(path: Path, layout: TableLayout, column: int, cell: str) -> int | None:
    """The first line, counted from 1, that has `cell` in that column."""
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            if number > layout.header_line + 1 and cell.strip() in line:
                found = layout.cells(line.rstrip("\n"))[column : column + 1]
                if list(map(unescape_formula, found)) == [cell.strip()]:
                    return number
    return None


@dataclass(frozen=True, eq=False)
class TableBody:
    """The rows of data in a delimited file, under the file's own column names."""

    table: pd.DataFrame
    units: dict[str, str]  # by the file's column name; empty where it states none
    notes: tuple[Note, ...]


def read_body(
    path: Path, layout: TableLayout, numeric: Collection[str], frame: str | None
) -> TableBody:
    """Read the rows of data, leaving out extra headers, footers and a truncated last row.

    Parameters
    ----------
    path : Path
    layout : TableLayout
    numeric : collection of str
        Columns in which every row of data has a number.
    frame : str or None
        The column in which every row of data has an integer.
    """
    pattern = _DataRowPattern(
        [layout.names.index(name) for name in numeric],
        layout.names.index(frame) if frame else None,
    )
    above = _extra_headers(layout.rows)
    first = layout.rows[len(above)] if len(layout.rows) > len(above) else []
    start = layout.header_line + 1 + len(above)
    count, tail = _last_lines(path, start)
    rows = [layout.cells(line.rstrip("\n")) for line in tail]
    below = rows[_footer_start(rows, first, pattern) :]
    stop = count - len(below)
    notes = []
    if not below and tail and _is_truncated(tail[-1], layout):
        stop -= 1
        text = f"{path.name} ends in the middle of a row, which is left out. It may be cut off."
        notes.append(Note("table_cut_off", text, warning=True, bears_on=()))
    if added := [row for row in above if any(map(is_number, row))] + [*filter(any, below)]:
        notes.append(skipped_rows_note(path, added))
    layout = replace(layout, head=layout.head[:stop])
    table = _read_cells(path, layout, extra_headers=len(above), stop=stop if stop < count else None)
    notes += ambiguous_number_notes(path, *layout.decimal)
    unit_row = _unit_row(layout.names, above)
    units = {name: parse_name(name)[1] or unit_row.get(name, "") for name in table}
    return TableBody(table, units, tuple(notes))


def skipped_rows_note(path: Path, rows: Sequence[Sequence[str]]) -> Note:
    """A note that `rows` were left out because they are not data."""
    start = " ".join(filter(None, rows[0]))[:40]
    text = f"Rows of {path.name} that are not data are left out: {len(rows)}, from {start!r} on."
    return Note("rows_not_data", text)


def ambiguous_number_notes(path: Path, decimal: str, ambiguous: str | None) -> list[Note]:
    """A warning if a cell such as "1,234" had to be read without knowing the decimal mark."""
    if not ambiguous:
        return []
    text = (
        f"{ambiguous} in {path.name} is read as {parse_number(ambiguous, decimal):g}. If that is "
        "wrong, save the table without separators between thousands."
    )
    return [Note("ambiguous_number", text, warning=True, bears_on=HEADLINES)]


def require_numbers(path: Path, layout: TableLayout, column: pd.Series) -> None:
    """Raise an `InputError` that names the first cell of `column` that is not a number."""
    if column.dtype.kind in "iufb":
        return
    decimal, _ = layout.decimal
    cells = column.dropna()
    cell = next((cell for cell in cells if parse_number(str(cell), decimal) is None), cells.iloc[0])
    line = _line_of(path, layout, layout.names.index(column.name), cell)
    raise InputError(
        f"{path} has {cell!r} in the column {column.name}{f', line {line}' if line else ''}, where "
        f"a number such as 12{decimal}5 belongs. Correct or remove that row."
    )


def is_word(cell: str) -> bool:
    """Whether `cell` is text: neither a number nor a missing value."""
    return cell not in MISSING_VALUES and not is_number(cell)


def is_statistic(cell: str) -> bool:
    """Whether `cell` labels a row or column that a spreadsheet worked out from the others."""
    return bool(_STATISTIC.fullmatch(cell))


@dataclass(frozen=True)
class _DataRowPattern:
    """The indices of the columns that are numeric, and integer, in every row of data."""

    numeric: list[int]
    frame: int | None

    def fits(self, row: list[str]) -> bool:
        if not all(index < len(row) and is_number(row[index]) for index in self.numeric):
            return False
        return self.frame is None or not re.search(r"[.,]\d*[1-9]\d*$", row[self.frame])


def _extra_headers(rows: list[list[str]]) -> list[list[str]]:
    """The lines of words below the header, as in TrackMate, and any statistics among them."""
    rows = rows[:_MAX_EXTRA_HEADERS]
    for index, row in enumerate(rows):
        if any(map(is_number, row)) and not _is_labelled(rows, index, row):
            return rows[:index]
    return rows


def _last_lines(path: Path, start: int) -> tuple[int, list[str]]:
    """The number of lines in the file, and the last of those from line `start` on."""
    with open_text(path) as stream:
        last = deque(enumerate(stream), _MAX_FOOTER_LINES)
    return last[-1][0] + 1, [line for number, line in last if number >= start]


def _footer_start(rows: list[list[str]], first: list[str], pattern: _DataRowPattern) -> int:
    """Below the last row of data, a footer starts at a blank or labelled row, or one of words."""
    backwards = reversed(range(len(rows)))
    last = next(
        (i for i in backwards if pattern.fits(rows[i]) and not _is_labelled(rows, i, first)), None
    )
    if last is None:
        return len(rows)
    later = range(last + 1, len(rows))
    return next(
        (i for i in later if not any(map(is_number, rows[i])) or _is_labelled(rows, i, first)),
        len(rows),
    )


def _is_labelled(rows: list[list[str]], index: int, first: list[str]) -> bool:
    """Whether a row names a statistic, or starts with text where the `first` row has none.

    Text that a neighbouring row repeats is the name of a track or condition, and not a label.
    """
    row, neighbours = rows[index], rows[max(index - 1, 0) : index] + rows[index + 1 : index + 2]
    filled = [column for column, cell in enumerate(row) if cell]
    labels = [column for column in filled if is_statistic(row[column])]
    labels += [c for c in filled[:1] if is_word(row[c]) and not any(map(is_word, first[c : c + 1]))]
    return any(all(other[c : c + 1] != [row[c]] for other in neighbours) for c in labels)


def _is_truncated(line: str, layout: TableLayout) -> bool:
    cells = layout.cells(line)
    width = max(len(cells), line.count(layout.delimiter) + 1)
    return not line.endswith("\n") and width < len(layout.names)


def _unit_row(names: list[str], rows: list[list[str]]) -> dict[str, str]:
    """The row that has a unit, or anything in brackets, below x or else below the time."""
    indicator = find_name(names, f"{X_NAMES} {TIME_NAMES}")
    for row in rows:
        bare = dict(zip(names, (cell.strip("()[]") for cell in row), strict=False))
        unit = bare.get(indicator or "")
        if unit and (unit not in row or is_pixel(unit) or microns_in(unit) or seconds_in(unit)):
            return bare
    return {}
