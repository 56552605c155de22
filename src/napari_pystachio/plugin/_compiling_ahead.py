"""Filling the kernels' cache while the user is still choosing a movie.

It takes another process, because numba holds the GIL as it compiles and would stall the window.
"""

import atexit
import subprocess
import threading

from ..core.localization import Spots
from ..core.workflow import STAGES, is_rehearsed, prefer_stage, start_rehearsal, stop_rehearsal


class Compiler:
    """The one process that compiles ahead at low priority. Any thread may call its methods."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._paused = False
        self._preferred: str | None = None
        atexit.register(self.pause)

    @property
    def is_running(self) -> bool:
        """Whether the process is compiling now."""
        process = self._process
        return process is not None and process.poll() is None

    @property
    def is_compiling_detection(self) -> bool:
        """Whether the process is still at its first and longest stage."""
        return self.is_running and not is_rehearsed(Spots.STEP)

    def start(self) -> None:
        """Begin, unless that has been done or the cache is full already."""
        with self._lock:
            if self._process is None:
                self._process = start_rehearsal(STAGES, idle=True)

    def prefer(self, experiment: str | None) -> None:
        """Compile for `experiment` before the others."""
        if experiment and experiment != self._preferred and (self.is_running or self._paused):
            self._preferred = experiment
            prefer_stage(experiment)

    def pause(self) -> None:
        """Stop the process, which would compete with a run. What it compiled stays cached."""
        with self._lock:
            if self._process is not None and self.is_running:
                stop_rehearsal(self._process)
                self._paused = True

    def resume(self) -> None:
        """Restart the process if `pause` stopped it."""
        with self._lock:
            if self._paused:
                self._process, self._paused = start_rehearsal(STAGES, idle=True), False


COMPILER = Compiler()
