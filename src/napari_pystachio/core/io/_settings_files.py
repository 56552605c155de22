"""Reading and writing settings: our JSON, a run's summary, or PySTACHIO's parameters.txt."""

import json
import re
from pathlib import Path
from typing import Any

from ... import __version__
from ..base import InputError, Note
from ..settings import KEYS, Settings, find_key
from ._paths import ROOT_PLACEHOLDER, relocated
from ._text import AMBIGUOUS_COMMA, DECIMAL_COMMA, json_bytes, parse_json, read_text

_FORMAT_VERSION = 1
# These describe one run of PySTACHIO, not its analysis.
_NOT_SETTINGS = ("name", "task", "tasks", "key", "parameter")
_KEY_VALUE = re.compile(r'"?(\w+)"?\s*(?:[\t=;,:]\s*|\s+|$)(.*)')
_COMMENT = re.compile(r"\s+(#|//|;).*")


def settings_bytes(settings: Settings) -> bytes:
    """A settings file holding the keys that were set."""
    return json_bytes(
        {"format": _FORMAT_VERSION, "version": __version__, "given": portable(settings)}
    )


def portable(settings: Settings) -> dict[str, Any]:
    """The given keys, with paths that mean the same from any working folder."""
    return {
        name: str(Path(value).absolute())
        if KEYS[name].type is Path and not value.startswith(ROOT_PLACEHOLDER)
        else value
        for name, value in settings.given.items()
    }


def read_settings(path: Path) -> tuple[Settings, tuple[Note, ...]]:
    """The settings in a file, and a warning about any line that is not one."""
    text = read_text(path)
    notes: tuple[Note, ...] = ()
    if text.lstrip().startswith("{"):
        content = parse_json(text, path, _FORMAT_VERSION)
        keys = content.get("given", content.get("settings"))
        if not isinstance(keys, dict):
            keys = {name: value for name, value in content.items() if name != "format"}
        keys = relocated(keys, path.parent, content.get("paths", {}))
    else:
        keys, unknown = _parse_key_value_lines(text, path)
        if unknown:
            skipped = f"{path.name}: skipped what is not a setting here: {', '.join(unknown)}."
            notes = (Note("settings_skipped", skipped, warning=True, bears_on=()),)
    try:
        return Settings(**keys), notes
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse_key_value_lines(text: str, path: Path) -> tuple[dict[str, str], list[str]]:
    """Parse lines of key and value. Return the settings, and the keys or lines not recognized."""
    keys: dict[str, str] = {}
    unknown = []
    for number, line in enumerate(text.splitlines(), 1):
        line = line.strip().strip(";,").strip()
        pair = _KEY_VALUE.match(line)
        if pair is None:
            if line and not line.startswith("#"):
                unknown.append(f"line {number}")
            continue
        typed, value = pair[1], pair[2].split("\t")[0]
        try:
            key = find_key(typed, KEYS)
        except InputError:
            if typed.lower() not in _NOT_SETTINGS:
                unknown.append(typed)
            continue
        if key.type is not Path:  # a name may hold anything
            value = _COMMENT.sub("", value)
        value = value.strip().strip("\"'").strip()
        if key.type is float and DECIMAL_COMMA.fullmatch(value):
            if AMBIGUOUS_COMMA.fullmatch(value):
                raise InputError(
                    f"{path}, line {number}: {typed} is {value}, where the comma may mark "
                    "decimals or thousands. Write it with no comma."
                )
            value = value.replace(",", ".")
        if value and keys.setdefault(key.name, value) != value:
            raise InputError(
                f"{path}, line {number}: {key.name} is given again, as {json.dumps(value)}. "
                "Keep one of the two."
            )
    if not keys:
        raise InputError(
            f"{path} holds no settings. Give a saved settings file, a _summary.json, or lines of "
            "key, tab, value."
        )
    return keys, unknown
