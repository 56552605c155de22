import subprocess
import sys

import numba
import pytest

from napari_pystachio import core
from napari_pystachio.core.native import _compiling
from napari_pystachio.core.workflow import _compiling_ahead as ahead
from napari_pystachio.core.workflow import _rehearsal, steps_for

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")


@pytest.fixture(autouse=True)
def records(monkeypatch, tmp_path):
    """A cache in which nothing is rehearsed, on a computer with two cores."""
    for module in ahead, _rehearsal:
        monkeypatch.setattr(module, "records_folder", lambda: tmp_path)
    monkeypatch.setattr(ahead, "available_cores", lambda: 2)


@pytest.fixture
def started(monkeypatch):
    """The processes that are started. They do nothing, and would never end."""
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(ahead, "_START", "import time; time.sleep(600)")
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )
    return processes


def run(compiles=True, tasks=("track", "postprocess"), **keys):
    settings = core.Settings(**{"experiment": "subunits", "num_procs": 2} | keys)
    names = steps_for(tasks, settings)
    with ahead.compiling_ahead(names, settings), ahead.compiling_ahead(names, settings):
        for _ in range(2 * compiles):
            with numba.core.event.trigger_event("numba:compile"):
                pass
        raise KeyboardInterrupt


def test_one_process_takes_what_is_missing_of_the_experiment_and_ends_with_the_run(started):
    for expected in ["linking", "subunits"], ["subunits"]:
        with pytest.raises(KeyboardInterrupt):
            run()
        assert started[0].args[5:] == expected
        assert started.pop().poll() is not None and not started
        ahead.record("linking")


@pytest.mark.parametrize(
    "keys", [{"compiles": False}, {"num_procs": 1}, {"tasks": ["postprocess"]}], ids=str
)
def test_no_process_starts_where_it_would_gain_nothing(started, keys):
    with pytest.raises(KeyboardInterrupt):
        run(**keys)
    assert not started


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (sys, "frozen", True),
        (sys, "executable", "/opt/Fiji/ImageJ"),
        (sys, "executable", "/gone/python"),
        (ahead, "records_folder", lambda: None),
    ],
    ids=["frozen", "embedded", "missing", "no cache"],
)
def test_no_process_starts_where_it_cannot_work(started, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value, raising=False)
    assert ahead.start_rehearsal(ahead.STAGES) is None and not started


def test_detection_comes_first_and_then_the_preferred_stage(monkeypatch):
    order = []
    monkeypatch.setattr(_rehearsal, "rehearse", order.append)
    ahead.prefer_stage("fret")
    _rehearsal._rehearse_all(["linking", "fret", "detection", "cells"])
    assert order == ["detection", "fret", "linking", "cells"]


@pytest.mark.slow
def test_rehearsals_call_the_kernels_of_a_real_run_and_leave_detection_to_it(monkeypatch):
    calls, call = set(), _compiling._Kernel.__call__

    def note(kernel, *arguments):
        calls.add((kernel.__module__.split(".")[2], kernel.__name__, *map(numba.typeof, arguments)))
        return call(kernel, *arguments)

    monkeypatch.setattr(_compiling._Kernel, "__call__", note)
    for stage in ahead.STAGES[1:]:
        _rehearsal.rehearse(stage)
    rehearsed = calls.copy()
    assert "localization" not in {subject for subject, *_ in rehearsed}
    made = core.simulate(core.Settings(photobleach=True, num_frames=30, diffusion_coeff=0, seed=1))
    core.analyse(made.movie)
    assert {subject for subject, *_ in calls - rehearsed} <= {"imaging", "localization"}
    assert not ahead.is_rehearsed("detection")
    _rehearsal.rehearse("detection")
    assert ahead.start_rehearsal(ahead.STAGES) is None


@pytest.mark.slow
def test_the_process_leaves_if_its_parent_is_killed(monkeypatch):
    parent = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    killing = f"""
import napari_pystachio.core.workflow._rehearsal as r, time
r.rehearse = lambda _: (r.psutil.Process({parent.pid}).kill(), time.sleep(600))
"""
    monkeypatch.setattr(ahead, "_START", killing + ahead._START)
    monkeypatch.setattr(ahead.os, "getpid", lambda: parent.pid)
    process = ahead.start_rehearsal(["linking"])
    try:
        parent.wait(120)
        assert process.wait(120) == 0
    finally:
        for each in parent, process:
            ahead.stop_rehearsal(each)
