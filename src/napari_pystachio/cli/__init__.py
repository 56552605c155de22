"""The pystachio command. Only the command is public, not this package."""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence

INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # SciPy and the kernels are still to be loaded


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    from ._main import run_command

    return run_command(list(sys.argv[1:] if arguments is None else arguments))


def program() -> int:
    """Run the command as its own process, with garbage collection off during the imports."""
    gc.disable()
    arguments = sys.argv[1:]
    try:
        with contextlib.ExitStack() as held:
            with _leaving_on_ctrl_c():
                from ._painter_process import may_need_painter, painter_process

                drawing = (
                    held.enter_context(painter_process()) if may_need_painter(arguments) else None
                )
                from ._main import run_command
            gc.freeze()
            gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
            gc.enable()
            return run_command(arguments, drawing)
    finally:
        gc.freeze()  # spares the last collection


@contextlib.contextmanager
def _leaving_on_ctrl_c() -> Iterator[None]:
    """Exit at once on Ctrl+C: libraries interrupted while loading swallow it, or fail obscurely."""

    def leave(*_: object) -> None:
        os.write(sys.stderr.fileno(), b"pystachio: stopped before anything was changed.\n")
        os._exit(INTERRUPTED)

    usual = signal.getsignal(signal.SIGINT)
    if usual is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
