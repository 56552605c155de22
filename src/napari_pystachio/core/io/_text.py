"""Reading text, JSON and XML, with every failure reported as an `InputError`.

Encodings are detected, since editors and spreadsheets save in several. Our JSON files carry a
format version. XML is streamed without expanding entities or fetching anything.
"""

import codecs
import contextlib
import io
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, TextIO
from xml.parsers import expat

import numpy as np

from ..base import InputError

_HEAD_BYTES = 4096  # searched for a byte order mark, zeros or an XML declaration
BLOCK_BYTES = 1 << 20  # read at a time from a large file
# UTF-16 with no byte order mark has a zero byte in nearly every character. As fractions of all
# bytes: the minimum of zeros at one parity, and the maximum at the other.
_UTF16_ZERO_FRACTIONS = 0.4, 0.02
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
AMBIGUOUS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}")  # it may mark decimals or thousands
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's errors about `path` into `InputError`."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and its folder.") from None
    except OSError as error:
        # Windows says only that access to a folder is denied.
        if error.filename == str(path) and os.access(path, os.R_OK) and path.is_dir():
            raise InputError(f"{path} is a folder. Give a file.") from None
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check that you may read it and that "
            "no other program has locked it."
        ) from None


def read_text(path: Path) -> str:
    """The whole of a text file, in any usual encoding, with every line end as a newline."""
    with open_text(path) as stream:
        return stream.read()


@contextlib.contextmanager
def open_text(path: Path, *, head_only: bool = False) -> Iterator[TextIO]:
    """`read_text` as a stream. With `head_only`, the start alone decides the encoding."""
    with reading(path), path.open("rb") as file:
        encoding = _encoding(path, file, head_only)
        file.seek(0)
        with io.TextIOWrapper(file, encoding, errors="replace") as stream:
            yield stream


def _encoding(path: Path, file: BinaryIO, head_only: bool) -> str:
    """Detect the encoding from a byte order mark, the pattern of zero bytes, or UTF-8 validity."""
    head = file.read(_HEAD_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.startswith(_WORKBOOK_SIGNATURES):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as CSV or text.")
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        many, few = (share * len(head) for share in _UTF16_ZERO_FRACTIONS)
        if max(even, odd) > many and min(even, odd) < few:
            return "utf-16-le" if odd > even else "utf-16-be"
        raise InputError(
            f"{path} is not a text file, or is damaged. Check that it is the one meant."
        )
    text = (decoder := codecs.getincrementaldecoder("utf-8")("replace")).decode(head)
    invalid = valid = 0
    while text:
        if not text.isascii():
            invalid += text.count("\ufffd")
            valid += len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
        text = "" if head_only else decoder.decode(file.read(BLOCK_BYTES))
    # A code page is hardly ever valid UTF-8, while UTF-8 may well hold a stray byte.
    return _legacy_encoding(head) if invalid > valid else "utf-8"


def _legacy_encoding(head: bytes) -> str:
    """The code page that an XML file declares, or else that of Windows in western countries."""
    if declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", head):
        with contextlib.suppress(LookupError):
            name = declared[1].decode()
            if "<".encode(name) == b"<" and codecs.lookup(name).name != "utf-8":
                return name
    return "cp1252"


def json_bytes(content: dict[str, Any]) -> bytes:
    """Encode `content` as indented UTF-8 JSON. NumPy scalars are allowed; NaN is not."""
    text = (
        json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=_python_scalar)
        + "\n"
    )
    return text.encode(errors="backslashreplace")  # a file's name need not be valid UTF-8


def _python_scalar(value: np.generic) -> Any:
    return value.item()


def parse_json(text: str, path: Path, newest_format: int) -> dict[str, Any]:
    """Parse one of our JSON files, refusing a format version above `newest_format`."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it or make it again.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} was not written by napari-pystachio. Choose another file.")
    version = content.get("format", newest_format)
    if not isinstance(version, int | float):
        raise InputError(f"{path} has {version!r} as its format, and not a number. Correct it.")
    if version > newest_format:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {newest_format}. "
            "Upgrade napari-pystachio."
        )
    return content


def xml_elements(chunks: Iterable[str], path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the tag, without its namespace prefix, and the attributes of each XML element."""
    found: list[tuple[str, dict[str, str]]] = []

    def refuse(*_: object) -> None:
        raise InputError(
            f"{path} declares XML entities, which are unsafe to expand. Export it again from the "
            "program that made it."
        )

    parser = expat.ParserCreate("utf-8")
    parser.EntityDeclHandler = refuse
    parser.StartElementHandler = lambda tag, attributes: found.append(
        (tag.rpartition(":")[2], attributes)
    )
    try:
        for index, chunk in enumerate(chunks):
            parser.Parse(chunk if index else chunk.lstrip(), False)
            yield from found
            found.clear()
        parser.Parse("", True)
        yield from found
    except expat.ExpatError as error:
        raise InputError(
            f"The XML in {path} is damaged or cut off ({error}). Copy or export it again."
        ) from None
