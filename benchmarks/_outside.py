"""The outside movies and data, where a folder `shared` lies beside the clone."""

import importlib
import sys
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"


def yardstick(name):
    """Its module `scenes` or `score`; None in a plain clone."""
    if not (SHARED / "yardstick").is_dir():
        return None
    sys.path.append(str(SHARED / "yardstick"))
    return importlib.import_module(name)
