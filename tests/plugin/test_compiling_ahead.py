import subprocess
import sys

import numba
import pytest

from napari_pystachio.core.workflow import _compiling_ahead as ahead
from napari_pystachio.plugin import _compiling_ahead, _runner

ENDLESS = "import time; time.sleep(600)"


@pytest.fixture
def compiler(monkeypatch, tmp_path):
    monkeypatch.setattr(_compiling_ahead, "start_rehearsal", ahead.start_rehearsal)
    monkeypatch.setattr(ahead, "_START", ENDLESS)
    monkeypatch.setattr(ahead, "records_folder", lambda: tmp_path)
    made = _compiling_ahead.Compiler()
    for module in "_runner", "_widgets.base", "_parts.preview":
        monkeypatch.setattr(f"napari_pystachio.plugin.{module}.COMPILER", made)
    yield made
    made.pause()


def test_it_starts_once_and_makes_way_only_for_a_run_that_compiles(compiler):
    compiler.start()
    first = compiler._process
    compiler.start()
    _runner._Job(lambda _: None, print).run()
    assert compiler._process is first and first.poll() is None
    job = _runner._Job(lambda _: (numba.njit(lambda: 1)(), first.poll()), print).run()
    assert job.output[1] is not None
    assert compiler._process is not first and compiler._process.poll() is None


def test_the_preview_waits_for_detection_and_the_chosen_experiment_is_next(
    app, made, compiler, tmp_path
):
    app.viewer.add_image(made.movie[3:9], name="m")
    widget = app.widget("Detection")
    assert "compiling" in widget.preview.text() and not widget.preview.runner.busy
    widget.keys.update({"experiment": "binding"})
    app.wait((tmp_path / ahead.PREFERRED).exists)
    assert (tmp_path / ahead.PREFERRED).read_text() == "binding"
    ahead.record("detection")
    app.wait(lambda: "m preview" in app.layers)


def test_quitting_ends_it():
    code = f"""
import atexit
atexit.register(lambda: print(COMPILER._process.poll() is not None))
from napari_pystachio.core.workflow import _compiling_ahead as ahead
from napari_pystachio.plugin._compiling_ahead import COMPILER
ahead._START, ahead.is_rehearsed = {ENDLESS!r}, lambda _: False
COMPILER.start()
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"
