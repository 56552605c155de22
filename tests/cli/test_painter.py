"""Figures from a second process are the same as those drawn in this one."""

import sys
import threading
from contextlib import closing, contextmanager

import pytest

from napari_pystachio import core
from napari_pystachio.cli._painter import Painter
from napari_pystachio.cli._painter_process import may_need_painter, painter_process
from napari_pystachio.core.workflow import run_batch
from napari_pystachio.core.workflow._inputs import Inputs
from napari_pystachio.core.workflow._jobs import process
from napari_pystachio.figures import Sheet, render_files

TASKS = ["track", "postprocess"]


@contextmanager
def started_painter(**options):
    with painter_process() as drawing, closing(Painter(drawing, **options)) as painter:
        yield painter


@pytest.mark.parametrize("dies", [False, True])
def test_the_files_are_the_same_even_if_the_painter_dies(dies, write_movie, monkeypatch):
    movie, draw, here = write_movie("a.tif"), Sheet.draw, []
    monkeypatch.setattr(Sheet, "draw", lambda sheet: here.append(sheet) or draw(sheet))
    tasks, settings = ["track"] if dies else TASKS, core.Settings(display_figures=True)
    with started_painter() as painter:
        if dies:
            painter._process.kill()
        analysis, _ = process(
            movie, tasks, settings, core.Progress(), painter.render, after_step=painter.begin
        )
    assert bool(here) == dies and painter._process.returncode is not None
    expected = render_files(analysis, Inputs(core.open_movie(movie)), "a", core.Progress())
    assert {name: movie.with_name(f"a_{name}").read_bytes() for name in expected} == expected


def test_a_batch_shares_the_drawing(write_movie, monkeypatch):
    movie = write_movie("day/a.tif")
    settings, progress = core.Settings(display_figures=True), core.Progress()
    with started_painter(shares_work=True) as painter:
        # The first figure stays with the other process until this one has drawn the last.
        last_drawn = threading.Event()
        monkeypatch.setattr(painter, "_ask", lambda sheet: last_drawn.wait(60) and b"theirs")
        monkeypatch.setattr(Sheet, "draw", lambda sheet: last_drawn.set() or sheet.ending.encode())
        run_batch(
            movie.parent, ["track"], settings, progress, painter.render, after_step=painter.begin
        )
    drawn = {file.name: file.read_bytes() for file in movie.parent.glob("a_*.png")}
    assert drawn["a_overlay.png"] == b"theirs"
    assert drawn["a_step_lengths.png"] == b"step_lengths.png"


def test_a_huge_result_ends_the_painter(write_movie, monkeypatch):
    monkeypatch.setattr("napari_pystachio.cli._painter._MAX_ROWS", 20)
    movie, settings = write_movie("a.tif"), core.Settings(display_figures=True)
    with started_painter() as painter:
        process(
            movie, ["track"], settings, core.Progress(), painter.render, after_step=painter.begin
        )
        assert painter._process.returncode is not None
    assert movie.with_name("a_overlay.png").read_bytes().startswith(b"\x89PNG")


def test_there_is_no_painter_with_no_python_to_start(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "gone"))
    with painter_process() as drawing:
        assert drawing is None


@pytest.mark.parametrize("command", ["track a", "help postprocess", "postprocess a NUM_PROCS=1"])
def test_no_process_starts_where_it_would_not_draw(command):
    assert not may_need_painter(command.split())
