"""The sample sheet of a study: a row for each movie, with its condition, replicate and settings."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ..base import InputError
from ..settings import KEYS, BatchSettings, Settings, find_key
from ._paths import ROOT_PLACEHOLDER
from ._text import AMBIGUOUS_COMMA, DECIMAL_COMMA, read_text
from .tables._layout import unescape_formula

SHEET_NAME = "sample_sheet.csv"

_OWN_COLUMNS = ("file", "condition", "replicate", "exclude", "setup")
_FREE_TEXT = ("note", "comment", "#")  # columns whose names start so are the user's own
_OF_THE_WHOLE_RUN = (*BatchSettings.model_fields, "output_dir")
_NO, _YES = ("", "0", "no", "n", "false"), ("1", "yes", "y", "true", "x")


@dataclass(frozen=True)
class SheetRow:
    """One movie of a sample sheet. Text that was left blank is empty.

    Attributes
    ----------
    path : Path
    condition, replicate : str
    exclude : str
        The reason why the movie is left out.
    setup : str
        Movies with different labels here never share a calibration.
    keys : mapping
        The settings of this movie alone, as text.
    """

    path: Path
    condition: str = ""
    replicate: str = ""
    exclude: str = ""
    setup: str = ""
    keys: Mapping[str, str] = field(default_factory=dict)


def read_sample_sheet(path: Path) -> list[SheetRow]:
    """Read a sheet whose cells are separated by tabs, commas or semicolons."""
    lines = list(_lines(path))
    names = [_column_name(path, cell) for cell in lines[0][1]] if lines else []
    if "file" not in names or len(lines) < 2:
        raise InputError(
            f"{path} is no sample sheet: it needs a header with file, condition and replicate, and "
            "a row for each movie. `pystachio sheet FOLDER` writes one."
        )
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        raise InputError(f"{path} has the column {twice} twice. Keep one.")
    rows: dict[Path, SheetRow] = {}
    for number, cells in lines[1:]:
        try:
            if any(cells[len(names) :]):
                raise InputError("it has more cells than the header. Put quotes around its text.")
            row = _row(path.parent.absolute(), dict(zip(names, cells, strict=False)))
            if rows.setdefault(row.path.resolve(), row) is not row:
                raise InputError(f"{row.path.name} is listed again. Keep one row for each movie.")
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    _check_labels(path, [row for row in rows.values() if not row.exclude])
    return list(rows.values())


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line that is not blank."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a workbook. Save the sample sheet as CSV.")
    text = read_text(path)
    text = re.sub(r"\Asep=.(?=\r?\n)", "", text)  # Excel's note of the delimiter
    header = text.lstrip().partition("\n")[0]
    reader = csv.reader(io.StringIO(text), delimiter=max("\t,;", key=header.count))
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, [unescape_formula(cell.strip()) for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table ({error}). Save it as CSV.") from None


def _column_name(path: Path, typed: str) -> str:
    """One of the sheet's own columns, a setting's key, or "" for a column that is not read."""
    name = typed.lower()
    if name in _OWN_COLUMNS:
        return name
    if not name or name.startswith(_FREE_TEXT):
        return ""
    try:
        name = find_key("_".join(typed.split()), KEYS).name
    except InputError:
        raise InputError(
            f"{path}: the column {typed!r} is neither {', '.join(_OWN_COLUMNS)} nor a setting. "
            "Correct its name, or start it with # to keep it as a note."
        ) from None
    if name in _OF_THE_WHOLE_RUN:
        raise InputError(f"{path}: {name} is the same for all movies. Give it as a setting.")
    return name


def _row(folder: Path, cells: dict[str, str]) -> SheetRow:
    file, condition, replicate, exclude, setup = (cells.pop(name, "") for name in _OWN_COLUMNS)
    if not file:
        raise InputError("it names no file. Fill that in, or delete the row.")
    # Labels that look alike are alike, whatever kind of space they hold.
    condition, replicate, setup = (" ".join(each.split()) for each in (condition, replicate, setup))
    keys = {name: _value(folder, name, text) for name, text in cells.items() if name and text}
    Settings(**keys)  # refuses a bad value now, and not in the middle of the batch
    if exclude.lower() in (*_NO, *_YES):
        exclude = "no reason given" if exclude.lower() in _YES else ""
    return SheetRow(folder / file.replace("\\", "/"), condition, replicate, exclude, setup, keys)


def _value(folder: Path, name: str, text: str) -> str:
    kind = KEYS[name].type
    if kind is Path and not text.startswith(ROOT_PLACEHOLDER) and text.lower() != "none":
        return str(folder / Path(text.replace("\\", "/")).expanduser())
    if kind is float and DECIMAL_COMMA.fullmatch(text) and not AMBIGUOUS_COMMA.fullmatch(text):
        return text.replace(",", ".")
    return text


def _check_labels(path: Path, rows: list[SheetRow]) -> None:
    """Refuse what would silently change the groups: a forgotten label, or one spelt two ways."""
    conditions = [row.condition for row in rows]
    groups = [("condition", conditions)] + [
        ("replicate", [row.replicate for row in rows if row.condition == condition])
        for condition in dict.fromkeys(conditions)
    ]
    for column, labels in groups:
        if any(labels) and not all(labels):
            raise InputError(f"{path}: the column {column} is blank for some movies. Fill it in.")
    for column, labels in groups[0], ("replicate", [row.replicate for row in rows]):
        spellings: dict[str, str] = {}
        for label in labels:
            if (first := spellings.setdefault(label.casefold(), label)) != label:
                raise InputError(
                    f"{path}: the {column}s {first!r} and {label!r} differ only in letter case. "
                    "Spell them alike, or give them different names."
                )
