"""Drawing the figures in a second process, while the analysis goes on in this one.

Importing matplotlib and drawing take as long as all else that the command adds, and a thread would
hold the interpreter's lock throughout. Whatever the other process fails to draw is drawn here.
"""

import gc
import pickle
import sys
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..core import io
from ..core.base import Progress, Result
from ..core.imaging import Source
from ..core.steps import Analysis
from ..core.tracking import Tracks
from ..core.workflow import Inputs, make_sources
from ..figures import REPORT, Plot, Sheet, report_of, sheets_of
from ._painter_process import PainterProcess

_MAX_ROWS = 500_000  # of a table: one that is sent is in memory three times


class Painter:
    """A client of the process that draws the figures. Close it after use.

    With `shares_work`, this process draws figures too whenever it would otherwise wait. That pays
    in a batch, where the time to load matplotlib here is spent only once.
    """

    def __init__(self, process: PainterProcess, *, shares_work: bool = False) -> None:
        self._process, self._shares_work = process, shares_work
        self._sender = ThreadPoolExecutor(1)
        self._sent: dict[tuple[str, Result | None], Future[bytes]] = {}

    def close(self) -> None:
        """End the other process, and drop the figures that it has yet to draw."""
        self._process.kill()
        self._sender.shutdown(cancel_futures=True)

    def begin(self, analysis: Analysis, sources: Mapping[str, Source]) -> None:
        """Start drawing the figures of the steps that have finished; call it after each step."""
        tables = (table for result in analysis.steps.values() for table in result.tables.values())
        if any(len(table) > _MAX_ROWS for table in tables):
            # So long a run gains nothing by it, and needs the memory.
            self._process.kill()
            self._process.wait()
        elif any(analysis.get(Tracks, channel) for channel in sources):  # or the overlay is early
            self._send(list(sheets_of(analysis, sources)))

    def render(
        self, analysis: Analysis, inputs: Inputs, title: str, progress: Progress
    ) -> dict[str, io.Content]:
        """Like `render_files`, but each file waits for its figure only when it is written."""
        sources = make_sources(inputs, analysis.settings, progress, analysis.channels)
        sheets = list(sheets_of(analysis, sources))
        pngs: dict[str, bytes] = {}
        self._send(sheets)
        sent, self._sent = self._sent, {}
        answers = {sheet.ending: sent.get((sheet.ending, sheet.result)) for sheet in sheets}
        from_last = sheets[::-1] if self._shares_work else []

        def write_png(sheet: Sheet, path: Path) -> None:
            progress.update("Drawing figures", len(pngs), len(sheets))
            answer = answers[sheet.ending]
            while answer and not answer.done() and from_last:
                last = from_last.pop(0)
                if (waiting := answers[last.ending]) and waiting.cancel():
                    pngs[last.ending] = last.draw()
            if sheet.ending not in pngs:
                is_drawn = answer is not None and answer.exception() is None
                pngs[sheet.ending] = answer.result() if answer and is_drawn else sheet.draw()
            path.write_bytes(pngs[sheet.ending])

        def write_report(path: Path) -> None:
            path.write_bytes(report_of(analysis, title, sheets, pngs))

        files: dict[str, io.Content] = {each.ending: partial(write_png, each) for each in sheets}
        for sheet in sheets:
            files |= sheet.for_print(analysis.settings.batch.figure_format)
        return files | {REPORT: write_report}

    def _send(self, sheets: list[Sheet]) -> None:
        for sheet in sheets:
            key = sheet.ending, sheet.result
            if key not in self._sent and self._process.poll() is None:
                self._sent[key] = self._sender.submit(self._ask, sheet)

    def _ask(self, sheet: Sheet) -> bytes:
        questions, answers = self._process.stdin, self._process.stdout
        assert questions is not None and answers is not None
        # A plot's `table` is often a lambda, which cannot be pickled.
        bare = sheet._replace(plot=replace(sheet.plot, table=_no_table), result=None)
        try:
            questions.write(pickle.dumps(bare, pickle.HIGHEST_PROTOCOL))
            questions.flush()
            return pickle.load(answers)
        except Exception:
            self._process.kill()  # its later answers could be to earlier questions
            raise


def serve() -> None:
    """Run the drawing process: return a PNG for each pickled sheet on standard input."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    blank: Plot[None] = Plot("", "", lambda figure, _: figure.add_subplot().grid(), _no_table)
    Sheet("", blank, None, None).draw()  # loads matplotlib and its font, before any question
    gc.freeze()
    gc.enable()
    while True:
        pickle.dump(pickle.load(sys.stdin.buffer).draw(), answers)
        answers.flush()


def _no_table(_: object) -> None:
    return None
