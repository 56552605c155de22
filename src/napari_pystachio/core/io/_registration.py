"""A registration on disk, to be used again."""

from pathlib import Path

from .._errors import InputError
from ..registration import Transform
from ._json import json_bytes, parse_json
from ._text import read_text

_FORMAT = 1


def registration_bytes(transform: Transform) -> bytes:
    return json_bytes({"format": _FORMAT, **transform.to_json()})


def read_registration(path: Path) -> Transform:
    """The transform in a saved registration, or in the summary of a run that registered."""
    content = parse_json(read_text(path), path, _FORMAT)
    results = content.get("results")
    stored = results.get("registration") if isinstance(results, dict) else content
    if not isinstance(stored, dict) or "matrix" not in stored:
        raise InputError(
            f"{path} holds no registration. Give the _registration.json of a run that registered "
            "its channels, or an image of beads."
        )
    try:
        return Transform.from_json(stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
