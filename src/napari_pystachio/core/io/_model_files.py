"""`ROOT_models.npz`: the models that were learnt from a movie, kept to save learning them again.

It holds `index`, which is JSON, and for each dtype all such arrays end to end. It is only a cache:
a file that is missing, damaged or written by other code is ignored.
"""

import json
import math
import zlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ..steps import LearntModel, Packed

MODELS = "models.npz"


def write_models(models: Mapping[tuple[str, str], LearntModel], path: Path) -> None:
    """Write `models`, which are by channel and name."""
    records: list[Any] = []
    by_type: dict[str, list[Any]] = {}
    for key, (fingerprint, (tree, arrays)) in sorted(models.items()):
        records.append([key, fingerprint, tree, [(each.dtype.name, each.shape) for each in arrays]])
        for array in arrays:
            by_type.setdefault(array.dtype.name, []).append(array.ravel())
    index = json.dumps({"code": _code_version(), "models": records}, separators=(",", ":"))
    members: dict[str, Any] = {name: np.concatenate(parts) for name, parts in by_type.items()}
    with path.open("wb") as file:
        np.savez_compressed(file, index=np.frombuffer(index.encode(), np.uint8), **members)


def read_models(path: Path) -> dict[tuple[str, str], LearntModel]:
    """The models in `path` by channel and name, or none if it cannot be used."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            index = json.loads(archive["index"].tobytes())
            if index["code"] != _code_version():
                return {}
            unread = dict(archive)
        models = {}
        for (channel, name), fingerprint, tree, layouts in index["models"]:
            arrays = []
            for dtype, shape in layouts:
                size = math.prod(shape)
                arrays.append(unread[dtype][:size].reshape(shape))
                unread[dtype] = unread[dtype][size:]
            models[channel, name] = LearntModel(fingerprint, Packed(tree, arrays))
    except Exception:  # zipfile, zlib and NumPy have many ways to say that a file is damaged
        return {}
    return models


@cache
def _code_version() -> str:
    """The release and a checksum of the core's source, which changes between releases too."""
    value = 0
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        value = zlib.crc32(source.read_bytes(), value)
    return f"{__version__} {value:08x}"
