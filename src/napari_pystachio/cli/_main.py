"""Running what the command line asks for."""

import os
import shlex
import sys
import webbrowser
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

from .. import __version__
from ..core import io
from ..core.base import InputError
from ..core.workflow import (
    MovieStatus,
    is_batch,
    output_root,
    process,
    run_batch,
    saved_root,
    simulate_study,
    simulate_to_files,
    write_sample_sheet,
)
from ..figures import render_files
from . import INTERRUPTED
from ._arguments import STUDY_COMMANDS, Request, help_text, parse, usage
from ._console import print_analysis, print_notes, print_places, print_written, progress_bar, say
from ._painter import Painter
from ._painter_process import PainterProcess
from ._viewer import open_napari, why_no_window

_FAILED, _BAD_INPUT = 1, 2
_DEBUG_VARIABLE = "PYSTACHIO_DEBUG"


def run_command(arguments: list[str], drawing: PainterProcess | None = None) -> int:
    """Run the command and return its exit status, reporting errors without a traceback.

    `drawing` is a second process, if one was started to draw the figures.
    """
    try:
        return _dispatch(arguments, drawing)
    except InputError as error:
        say(f"pystachio: {error}", error=True)
        return _BAD_INPUT
    except KeyboardInterrupt:
        say("pystachio: stopped. Results that were already written are intact.", error=True)
        return INTERRUPTED
    except BrokenPipeError:  # piped into head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except MemoryError:
        say("pystachio: out of memory. Analyse fewer frames (num_frames) or a crop.", error=True)
        return _FAILED
    except Exception as error:
        if os.environ.get(_DEBUG_VARIABLE):
            raise
        advice = f"If the input is sound, this is a bug; {_DEBUG_VARIABLE}=1 shows where."
        say(f"pystachio: {type(error).__name__}: {error}. {advice}", error=True)
        return _FAILED


def _dispatch(arguments: list[str], drawing: PainterProcess | None) -> int:
    if not arguments:
        say(usage(), error=True)
        return _BAD_INPUT
    first, rest = arguments[0].lower(), arguments[1:]
    if first == "help":
        say("\n\n".join(map(help_text, rest)) or help_text())
    elif {"-h", "--help"}.intersection(arguments):
        say(help_text())
    elif first == "--version":
        say(f"napari-pystachio {__version__}")
    elif first == "app":
        open_napari([_viewable(Path(name)) for name in rest])
    elif first in STUDY_COMMANDS:
        _prepare_study(first, parse(arguments, (first,)))
    else:
        return _run(parse(arguments), drawing)
    return 0


def _prepare_study(command: str, request: Request) -> None:
    """Write a sample sheet or the sample study, and say how to go on."""
    print_notes(request.notes)
    if command == "sheet":
        sheet = write_sample_sheet(request.root, request.settings)
        say(f"Wrote {sheet}. Fill in each movie's condition and replicate, and then run:")
    else:
        with progress_bar() as progress:
            sheet = simulate_study(request.root, request.settings.simulation.seed or 0, progress)
        say(f"Wrote the sample study and {sheet}. To analyse it:")
    names = (row.path for row in io.read_sample_sheet(sheet))
    tasks = "postprocess" if all(map(io.is_table_name, names)) else "track,postprocess"
    say(f"  pystachio {tasks} {_quoted(request.root)} sample_sheet={_quoted(sheet)}")


def _run(request: Request, drawing: PainterProcess | None) -> int:
    print_notes(request.notes)
    if "simulate" in request.tasks:
        request = _simulate(request)
    status, shown = 0, None
    if tasks := [task for task in request.tasks if task not in ("simulate", "view")]:
        settings = request.settings
        is_many = is_batch(request.root) or request.root == settings.batch.sample_sheet
        if drawing and (settings.general.threads == 1 or settings.batch.scheduler):
            drawing.kill()
            drawing = None
        with (
            closing(Painter(drawing, shares_work=is_many)) if drawing else nullcontext() as painter
        ):
            if is_many:
                status, written = _run_batch(request, tasks, painter)
            else:
                written = _run_one(request, tasks, painter)
        shown = written[-1]
        if settings.general.display_figures:
            _display(next(path for path in written if path.suffix == ".html"))
    if "view" in request.tasks:
        _view(request, shown)
    return status


def _simulate(request: Request) -> Request:
    """Write the simulation, and return the request as it applies to that movie."""
    settings = request.settings
    root = output_root(request.root, settings.replace(experiment=None))  # a movie is no result
    with progress_bar() as progress:
        made, written = simulate_to_files(root, settings, progress)
    frames, height, width = made.movie.shape
    spots = made.truth["trajectory"].nunique()
    say(
        f"Simulated {spots} spots in {frames} frames of {width} × {height} pixels "
        f"(seed={made.seed})"
    )
    print_written(written)
    # Here I_single is the simulation's brightness, which the analysis should find for itself.
    if "calculate_isingle" not in settings.given:
        known = dict.fromkeys(("I_single", "L_isingle", "R_isingle"))
        settings = settings.replace(**known)
    if made.mask is not None and settings.general.mask_file is None:
        settings = settings.replace(mask_file=written[-1])
    return replace(request, root=written[1], settings=settings)


def _run_one(request: Request, tasks: list[str], painter: Painter | None) -> list[Path]:
    root, settings = request.root, request.settings
    for key in filter(settings.given.get, ("scheduler", "sample_sheet")):
        raise InputError(f"{key} runs batches. Give a folder or a pattern as ROOT, or unset it.")
    render, begin = (painter.render, painter.begin) if painter else (render_files, None)
    with progress_bar() as progress:
        analysis, written = process(root, tasks, settings, progress, render, after_step=begin)
    print_analysis((analysis.movie_path or root).name, analysis)
    print_written(written)
    if io.summary_path(other := io.other_place(io.root_of(written[-1]))).exists():
        say(f"The results {io.describe_place(other)} are older, and were left as they are.")
    return written


def _run_batch(
    request: Request, tasks: list[str], painter: Painter | None
) -> tuple[int, list[Path]]:
    def announce(name: str, status: MovieStatus) -> None:
        words = {"analysed": "done", "skipped": "already done", "failed": f"FAILED. {status.error}"}
        words |= {"excluded": "excluded", "recounted": "counted again with the pooled Isingle"}
        say(f"{name}: {words[status.kind]}", error=status.kind == "failed")

    render, begin = (painter.render, painter.begin) if painter else (render_files, None)
    with progress_bar() as progress:
        batch = run_batch(
            request.root, tasks, request.settings, progress, render, announce, after_step=begin
        )
    print_analysis(f"All of {request.root}", batch.pooled)
    print_written(batch.written)
    print_places(batch.roots)
    return _FAILED if batch.failures else 0, batch.written


def _display(report: Path) -> None:
    # With no screen, the browser would be a text one that takes over the terminal.
    if why_no_window(needs_qt=False) or not webbrowser.open(report.resolve().as_uri()):
        say(f"No browser could be opened. The figures are in {report.resolve()}")


def _view(request: Request, summary: Path | None) -> None:
    if summary is None and "simulate" not in request.tasks:
        saved = saved_root(request.root, output_root(request.root, request.settings))
        summary = io.summary_path(saved) if io.summary_path(saved).exists() else None
        print_notes(io.superseded_notes(saved))
    target = summary or _viewable(request.root)
    if obstacle := why_no_window():
        say(f"{obstacle} To see it there: pystachio app {_quoted(target.resolve())}")
    else:
        open_napari([target])


def _quoted(path: Path) -> str:
    """Windows' cmd knows only double quotes."""
    return f'"{path}"' if sys.platform == "win32" else shlex.quote(str(path))


def _viewable(path: Path) -> Path:
    path = path if path.is_file() else io.find_movie(path)
    if not io.is_openable(path):
        raise InputError(
            f"{path} is no movie, table of spots or _summary.json, so napari cannot show it. Name "
            "one of those."
        )
    return path
