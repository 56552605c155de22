"""Writing files so that a failure leaves the earlier ones as they were."""

import contextlib
import errno
import os
import secrets
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from .._errors import InputError

Content = bytes | Callable[[Path], object]

_CURES = {
    errno.ENOSPC: "Free some space, or choose another folder (output_dir).",
    errno.EDQUOT: "Free some space, or choose another folder (output_dir).",
    errno.ENAMETOOLONG: "Use a shorter name.",
}


def write_files(files: Mapping[Path, Content]) -> None:
    """Write every file under a temporary name, then rename them in order.

    A content is bytes, or a function that writes to the path it is given.
    """
    temporary = {
        path: path.with_name(f".{path.name}.{secrets.token_hex(4)}.part") for path in files
    }
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, "a folder has that name")
            if isinstance(content, bytes):
                temporary[path].write_bytes(content)
            else:
                content(temporary[path])
            with temporary[path].open("rb+") as written:
                os.fsync(written.fileno())
        for path in files:
            temporary[path].replace(path)
        _sweep(files)
    except OSError as error:
        cure = _CURES.get(
            error.errno or 0,
            "Close the file if another program has it open, or choose a folder that you can "
            "write to (output_dir).",
        )
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {cure}") from None
    finally:
        for leftover in temporary.values():
            with contextlib.suppress(OSError):
                leftover.unlink()


def _sweep(paths: Collection[Path]) -> None:
    """Remove what a killed attempt at the same files left behind."""
    for folder in {path.parent for path in paths}:
        with contextlib.suppress(OSError):
            for leftover in folder.glob(".*.part"):
                if folder / leftover.name[1:].rsplit(".", 2)[0] in paths:
                    leftover.unlink()


def check_writable(folder: Path) -> None:
    """Fail now, not after a long analysis, if nothing can be written in `folder`."""
    probe = folder / f".pystachio-{secrets.token_hex(4)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror or error}. Choose a folder that you can "
            "write to (output_dir)."
        ) from None
