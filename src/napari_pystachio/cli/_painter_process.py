"""Starting and ending the process that draws figures.

This imports none of our libraries, so that the two processes can load theirs at the same time.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence

PainterProcess = subprocess.Popen[bytes]

_START = f"import gc; gc.disable(); from {__package__}._painter import serve; serve()"


def may_need_painter(arguments: Sequence[str]) -> bool:
    """Whether a command line, not yet parsed, seems to ask for figures and to allow two cores."""
    words = [argument.lower() for argument in arguments]
    draws = len(words) > 1 and not {"postprocess", "compare"}.isdisjoint(words[0].split(","))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return draws and cores != 1 and {"num_procs=0", "num_procs=1"}.isdisjoint(words)


@contextlib.contextmanager
def painter_process() -> Iterator[PainterProcess | None]:
    """Yield the process, or None if it cannot start. It never outlives this one."""
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
    except OSError:
        yield None
        return
    try:
        yield process
    finally:
        process.kill()
        with contextlib.suppress(OSError), process:  # closing a pipe that was cut off fails
            pass
