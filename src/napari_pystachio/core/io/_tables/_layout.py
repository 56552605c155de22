"""Where the header of a delimited file is, and how its cells are separated."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .._text import open_text
from ._cells import decimal_mark, is_number

_HEAD_CHARACTERS = 1 << 16
_MOST_TITLE_LINES = 100
SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", SPACES)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]
    header_line: int  # counted from 0
    lines: list[str]  # the first few below the header

    @property
    def rows(self) -> list[list[str]]:
        return [split(line, self.delimiter) for line in self.lines]

    def decimal_mark(self) -> tuple[str, str | None]:
        return decimal_mark((cell for row in self.rows for cell in row), self.delimiter)


def head_lines(path: Path) -> list[str]:
    """The first lines of a text file: whole ones, except in XML, which may have only one."""
    with open_text(path, head_only=True) as stream:
        text = stream.read(_HEAD_CHARACTERS)
    lines = text.rstrip("\x1a").split("\n")
    return lines[:-1] or lines if len(text) == _HEAD_CHARACTERS and not is_xml(lines) else lines


def is_xml(lines: list[str]) -> bool:
    return next((line.lstrip().startswith("<") for line in lines if line.strip()), False)


def unwrap(line: str, delimiter: str) -> str:
    """A spreadsheet that expected another delimiter quotes the whole line as one cell."""
    whole = re.fullmatch(r'"((?:[^"]|"")*)"[,;\t]*\n?', line)
    return whole[1].replace('""', '"') if whole and delimiter in whole[1] else line


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of a line, without the empty ones at its end."""
    text = unwrap(line, delimiter)
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip().lstrip("\ufeff") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_layout(lines: list[str], is_header: Callable[[list[str]], bool]) -> Layout | None:
    """The layout under which one of the first lines is a header, by the caller's test."""
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            names = split(line.removeprefix("#"), delimiter)
            if is_header(names):
                return Layout(delimiter, names, index, lines[index + 1 :])
    return None


def plain_layout(lines: list[str]) -> Layout | None:
    """With unknown names, the header is the first line of words that is as wide as the table."""
    for delimiter in _DELIMITERS[:3]:
        rows = [split(line, delimiter) for line in lines[:_MOST_TITLE_LINES]]
        widths = Counter(len(row) for row in rows if row)
        usual = max(widths, key=lambda width: (widths[width], width), default=0)
        for index, row in enumerate(rows):
            numeric = (any if index else all)(map(is_number, row))
            if len(row) >= max(usual, 2) and all(row[1:]) and not numeric:
                return Layout(delimiter, row, index, lines[index + 1 :])
    for index, line in enumerate(lines):
        if names := split(line, "\t"):
            return Layout("\t", names, index, lines[index + 1 :])
    return None
