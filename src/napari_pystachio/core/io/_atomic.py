"""Atomic writing of a group of files: after any failure, either all are old or all are new.

1. Each new file is written under a hidden name ending in ``.part``.
2. Each old file is renamed to ``.old``. An empty ``.none`` records that there was no old file.
3. The new files take their names. Renaming the last, the *commit file*, completes the change.

While the commit file's ``.part`` exists, the change is incomplete and is rolled back, by the next
writer if this one is killed. A lock, which the operating system frees when its holder ends, admits
one writer at a time.
"""

import contextlib
import errno
import os
import secrets
import stat
import sys
import time
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

from ..base import InputError
from ._paths import FOLDER_ENDING

_LOCK_HELD_ERRORS = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)

# Windows' virus scanners and its index open each new file briefly, which blocks a rename.
_RETRY_DELAYS_S = (0.01, 0.03, 0.1, 0.3, 1.0)
_MAX_WINDOWS_PATH = 259  # characters, unless long paths are switched on

Content = bytes | Callable[[Path], object]

_claimed: ContextVar[frozenset[Path]] = ContextVar("claimed", default=frozenset())


@contextlib.contextmanager
def _file_lock(lock: Path, guarded: Path) -> Iterator[None]:
    """Lock the file `lock`, and delete it on exit. If it is held, the error names `guarded`."""
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        if not _try_lock(descriptor):
            os.close(descriptor)
            raise InputError(
                f"Another run is writing {guarded} and the files that go with it. Wait for it to "
                "end, or choose another output_dir."
            )
        # The last holder may have removed the file between its opening and its locking. Windows
        # does not let it, and its network drives may not tell two files apart.
        with contextlib.suppress(FileNotFoundError):
            if sys.platform == "win32" or os.path.samestat(os.fstat(descriptor), lock.stat()):
                break
        os.close(descriptor)
    try:
        yield
    finally:
        # Windows removes no open file, while elsewhere it must go before it is free.
        if sys.platform == "win32":
            os.close(descriptor)
        with contextlib.suppress(OSError):
            lock.unlink()
        if sys.platform != "win32":
            os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    """Take an exclusive lock without waiting. Return False only if another process holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _LOCK_HELD_ERRORS  # some network file systems have no locks
    return True


def rename(path: Path, target: Path) -> None:
    """Rename `path`, replacing any file at `target`."""
    _retry_on_windows(lambda: path.replace(target))


def delete(path: Path) -> None:
    """Delete `path` if it exists, even if Windows marks it read-only."""
    if sys.platform == "win32" and path.is_file() and not path.is_symlink():
        path.chmod(stat.S_IREAD | stat.S_IWRITE)
    _retry_on_windows(lambda: path.unlink(missing_ok=True))


def _retry_on_windows(change: Callable[[], object]) -> None:
    for wait in _RETRY_DELAYS_S if sys.platform == "win32" else ():
        try:
            change()
        except PermissionError:
            time.sleep(wait)
        else:
            return
    change()


def _advice_for(error: OSError) -> str | None:
    """Advice for the user on a failed write, or None if its cause is not recognized."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space, or choose another folder (output_dir)."
    if error.errno == errno.ENAMETOOLONG:
        return "Use a shorter name."
    if sys.platform == "win32" and error.errno != errno.EACCES:
        if error.filename and len(str(Path(error.filename).absolute())) > _MAX_WINDOWS_PATH:
            return "The path is too long for Windows. Choose a shorter one (output_dir)."
        if error.errno == errno.EINVAL:
            return 'Windows allows none of < > : " | ? * in a name. Choose another.'
    return None


@contextlib.contextmanager
def claim(commit_file: Path) -> Iterator[None]:
    """Lock the group of files that `commit_file` completes, and roll back any unfinished change.

    It is re-entrant within one context. If another run holds the lock, it raises `InputError`.
    It makes the folder, and removes a results folder again in which nothing was written.
    """
    if commit_file in _claimed.get():
        yield
        return
    with contextlib.ExitStack() as held:
        held.enter_context(results_folder(commit_file.parent))
        check_writable(commit_file.parent)
        with _writing(commit_file):
            held.enter_context(
                _file_lock(_hidden_path(commit_file, commit_file, "lock"), commit_file)
            )
            _recover(commit_file)
        held.callback(_claimed.reset, _claimed.set(_claimed.get() | {commit_file}))
        yield


@contextlib.contextmanager
def results_folder(folder: Path) -> Iterator[None]:
    """If `folder` is a new results folder, make it, and remove it on exit if it is still empty."""
    with contextlib.ExitStack() as made:
        if folder.name.endswith(FOLDER_ENDING):
            with contextlib.suppress(OSError):
                folder.mkdir()
                made.callback(_remove_if_empty, folder)
        yield


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def roll_back(commit_file: Path) -> None:
    """Restore a group of files that a killed run left half replaced, before they are read."""
    if os.path.lexists(_hidden_path(commit_file, commit_file, "part")):
        with claim(commit_file):
            pass


def write_files(files: Mapping[Path, Content], remove: Collection[Path] = ()) -> None:
    """Write `files` and delete `remove`, all in one folder, or else change nothing.

    Parameters
    ----------
    files : mapping
        For each path, its bytes or a function that writes to the path it is given. The last entry
        is the commit file.
    remove : collection of Path
        Files to delete in the same change.
    """
    *others, commit_file = files
    with claim(commit_file):
        try:
            for path, content in files.items():
                with _writing(path):
                    _write_part(path, _hidden_path(path, commit_file, "part"), content)
            # The commit file is moved aside first, so that a mixture never looks complete.
            for path in (commit_file, *others, *remove) if others or remove else ():
                with _writing(path):
                    if os.path.lexists(path):
                        rename(path, _hidden_path(path, commit_file, "old"))
                    else:
                        _hidden_path(path, commit_file, "none").touch()
            for path in files:
                with _writing(path):
                    rename(_hidden_path(path, commit_file, "part"), path)
        finally:
            with contextlib.suppress(OSError):
                _recover(commit_file)


def _write_part(path: Path, part: Path, content: Content) -> None:
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "a folder has that name")
    if isinstance(content, bytes):
        part.write_bytes(content)
    else:
        content(part)
    with part.open("rb+") as written:
        os.fsync(written.fileno())


def _hidden_path(path: Path, commit_file: Path, role: str) -> Path:
    return path.with_name(f".{path.name}.{_transaction_id(commit_file)}.{role}")


def _transaction_id(commit_file: Path) -> str:
    """A short hash of the commit file's name, shared by the hidden files of its group."""
    return f"{zlib.crc32(os.fsencode(os.path.normcase(commit_file.name))):08x}"


def _recover(commit_file: Path) -> None:
    """Roll back an unfinished change, and remove the hidden files of any change."""
    commit_part = _hidden_path(commit_file, commit_file, "part")
    unfinished = commit_part.exists()
    failure = None
    for leftover in set(commit_file.parent.glob(f".*.{_transaction_id(commit_file)}.*")) - {
        commit_part
    }:
        name, _, role = leftover.name[1:].rsplit(".", 2)
        try:
            if unfinished and role == "old":
                rename(leftover, commit_file.with_name(name))
            elif role in ("part", "old", "none"):
                if unfinished and role == "none":
                    delete(commit_file.with_name(name))
                delete(leftover)
        except OSError as error:
            failure = error
    if failure:
        raise failure
    delete(commit_part)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = _advice_for(error) or (
            "Close the file if another program has it open, or choose a folder that you can "
            "write to (output_dir)."
        )
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {advice}") from None


def check_writable(folder: Path) -> None:
    """Fail now, not after a long analysis, if nothing can be written in `folder`."""
    probe = folder / f".pystachio-{secrets.token_hex(4)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        delete(probe)
    except OSError as error:
        advice = _advice_for(error) or "Choose a folder that you can write to (output_dir)."
        raise InputError(f"Cannot write in {folder}: {error.strerror or error}. {advice}") from None
