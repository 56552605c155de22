"""Writing files so that a failure leaves the earlier ones as they were."""

import contextlib
import errno
import os
import secrets
from collections.abc import Callable, Mapping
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
    temporary = {path: path.with_name(f".{secrets.token_hex(8)}.part") for path in files}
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
