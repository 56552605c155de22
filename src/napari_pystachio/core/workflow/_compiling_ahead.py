"""Starting a second process that fills the kernels' cache ahead of their use.

A thread would not do, because numba holds the GIL as it compiles. The process learns which kernels
are needed, and for which types, by analysing small simulated movies (`_rehearsal.py`). It does so
in stages: detection, linking, and one for each experiment.
"""

import os
import subprocess
import sys
import threading
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from ..base import available_cores
from ..localization import Spots
from ..native import cache_folder, compiler_identity, on_compiling
from ..settings import EXPERIMENTS, Settings
from ..tracking import Tracks

STAGES = (Spots.STEP, Tracks.STEP, *EXPERIMENTS)
PREFERRED = "preferred"  # the file that names the stage to take next, once detection is compiled

_START = f"import gc; gc.disable(); from {__package__}._rehearsal import serve; serve()"
_LOWEST_PRIORITY = 19
_in_use = threading.Lock()  # concurrent and nested runs share the first one's process


@contextmanager
def compiling_ahead(names: Collection[str], settings: Settings) -> Iterator[None]:
    """During a run of the steps `names`, compile the later ones on a second core, if need be.

    The process starts only when the run itself has to compile, and it ends with the run. Detection
    is left to the run, and takes longer to compile than all that follows it.
    """
    has_second_core = min(settings.general.threads, available_cores()) > 1
    stages = [Tracks.STEP] if Tracks.STEP in names else []
    stages += [name for name, each in EXPERIMENTS.items() if set(names).issuperset(each.steps)]
    with ExitStack() as leaving:
        if has_second_core and Spots.STEP in names and settings.detection.method == "auto":

            def start() -> None:
                if _in_use.acquire(blocking=False):
                    leaving.callback(_in_use.release)
                    if process := start_rehearsal(stages):
                        leaving.callback(stop_rehearsal, process)

            with on_compiling(start):
                yield
        else:
            yield


def start_rehearsal(
    stages: Iterable[str], *, idle: bool = False
) -> "subprocess.Popen[bytes] | None":
    """Start a process for those `stages` that are not yet compiled; `idle` lowers its priority.

    Returns None if nothing is left to do, if its work could not be kept, or if it cannot start.
    """
    # In a frozen or embedding application, sys.executable would open that application again.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    missing = [stage for stage in stages if not is_rehearsed(stage)]
    if not missing or not is_python or getattr(sys, "frozen", False):
        return None
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | (subprocess.IDLE_PRIORITY_CLASS if idle else 0)
    nowhere = subprocess.DEVNULL
    try:
        process = subprocess.Popen(
            # With -P and this path, nothing is imported from the folder of the user's data.
            [sys.executable, "-P", "-c", _START, str(os.getpid()), *missing],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            stdin=nowhere,
            stdout=nowhere,
            stderr=nowhere,
            creationflags=flags,
        )
    except OSError:
        return None
    if idle and sys.platform != "win32":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, _LOWEST_PRIORITY)
    return process


def stop_rehearsal(process: "subprocess.Popen[bytes]") -> None:
    """End the process. What it has compiled stays in the cache."""
    process.kill()
    process.wait()


def prefer_stage(stage: str) -> None:
    """Have a running rehearsal take `stage` as soon as detection is compiled."""
    record(PREFERRED, stage)


def is_rehearsed(stage: str) -> bool:
    """Whether compiling `stage` ahead is of no use: it is done, or there is no cache."""
    folder = records_folder()
    return folder is None or os.path.exists(folder / stage)  # noqa: PTH110 (it never raises)


def record(name: str, text: str = "") -> None:
    """Write a file in `records_folder`, if that can be done."""
    if folder := records_folder():
        with suppress(OSError):
            folder.mkdir(exist_ok=True)
            (folder / name).write_text(text, encoding="utf-8")


def records_folder() -> Path | None:
    """The folder with a file for each stage that is cached, for this code and this computer."""
    folder = cache_folder()
    return folder and folder / f"rehearsed-{_checksum():08x}"


@cache
def _checksum() -> int:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = b"".join(map(Path.read_bytes, sources))
    return zlib.crc32(code + repr(compiler_identity()).encode())
