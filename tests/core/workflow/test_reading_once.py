"""How often a movie's frames are read, which on a network drive sets the time of an analysis."""

import contextlib
import io
import pickle
import shutil
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from napari_pystachio import core
from napari_pystachio.core import workflow
from napari_pystachio.core.base import FrameCache, _frame_cache, as_movie, keeping_frames
from napari_pystachio.core.io.movies._opening import _FrameReader

PIXELS = np.arange(10 * 4 * 4, dtype=np.uint16).reshape(10, 4, 4)
STILL = {"diffusion_coeff": 0, "num_spots": 8, "p_bleach_per_frame": 0.01, "num_frames": 40}


class Lazy:
    """An array that is not in memory, and counts the readings of each frame."""

    shape, dtype = PIXELS.shape, PIXELS.dtype

    def __init__(self):
        self.reads = np.zeros(len(PIXELS), int)

    def __getitem__(self, frames):
        self.reads[frames] += 1
        return PIXELS[frames].copy()


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Each reading takes `clock.tick` seconds, whatever the computer does."""
    clock = SimpleNamespace(now=0, tick=0)

    def advance():
        clock.now += clock.tick
        return clock.now

    monkeypatch.setattr(_frame_cache, "perf_counter", advance)
    return clock


@pytest.fixture
def reads(monkeypatch):
    """Every frame that is read from a file."""
    frames, read = [], _FrameReader.__call__

    def noting(self, start, stop):
        frames.extend(range(start, stop))
        return read(self, start, stop)

    monkeypatch.setattr(_FrameReader, "__call__", noting)
    return frames


@pytest.mark.parametrize(
    ("tasks", "keys"),
    [
        (["track"], {}),
        (["track", "postprocess"], {"experiment": "subunits"}),
        (["track", "postprocess"], {"channel_split": "Vertical", "experiment": "colocalization"}),
        (["track", "postprocess"], {"ALEX": True, "experiment": "fret"}),
    ],
    ids=str,
)
@pytest.mark.parametrize("fits", [True, False], ids=["in memory", "large and slow"])
def test_a_run_reads_each_frame_once(reads, clock, monkeypatch, tmp_path, tasks, keys, fits):
    if not fits:
        clock.tick = 1
        monkeypatch.setattr(_frame_cache, "MAX_KEPT_BYTES", 0)
    settings = core.Settings(**STILL | keys, frame_size=(96, 48), seed=0, num_procs=1)
    tifffile.imwrite(path := tmp_path / "a.tif", core.simulate(settings).movie)
    analysis, _ = workflow.process(path, tasks, settings, core.Progress(), lambda *_: {})
    assert len(analysis.tables["trajectories" if len(analysis.channels) == 1 else "Lchannel_spots"])
    assert sorted(reads) == list(range(STILL["num_frames"]))


def test_a_movie_beyond_the_bound_is_tracked_in_two_passes(reads, tmp_path, monkeypatch):
    """Samples of frames are read too, but not more of them from a longer movie."""
    monkeypatch.setattr(_frame_cache, "MAX_KEPT_BYTES", 0)
    noise = np.random.default_rng(0).poisson(100, (900, 16, 16)).astype(np.uint16)
    counts = []
    for length in 600, 900:
        tifffile.imwrite(path := tmp_path / f"{length}.tif", noise[:length])
        reads.clear()
        core.detect(core.open_movie(path), core.Settings(num_procs=1))
        counts.append(len(reads))
    assert (counts[1] - counts[0]) / 300 == pytest.approx(2, abs=0.2)


def test_frames_are_kept_only_within_the_outermost_context():
    movie = as_movie(lazy := Lazy())
    with keeping_frames(movie, range(1, 10)):
        with keeping_frames(movie, range(1, 10)):
            movie[3][:] = 0  # the caller's copy
        for key in 5, slice(2, 8), 0, slice(1, 10), 0:
            np.testing.assert_array_equal(movie[key], PIXELS[key])
    assert lazy.reads.tolist() == [2, *[1] * 9]
    movie[3]
    assert lazy.reads[3] == 2


def test_movies_that_are_analysed_at_once_share_the_bound(monkeypatch):
    monkeypatch.setattr(_frame_cache, "MAX_KEPT_BYTES", PIXELS.nbytes + PIXELS[:4].nbytes)
    arrays = Lazy(), Lazy(), Lazy()
    with contextlib.ExitStack() as stack:
        for movie in map(as_movie, arrays):
            stack.enter_context(keeping_frames(movie, range(10)))
            list(movie), list(movie)
    assert [each.reads.tolist() for each in arrays] == [[1] * 10, [1] * 4 + [2] * 6, [2] * 10]


def test_nothing_is_kept_of_a_movie_far_beyond_the_bound(monkeypatch):
    monkeypatch.setattr(_frame_cache, "MAX_KEPT_BYTES", PIXELS[:2].nbytes)
    movie = as_movie(lazy := Lazy())
    with keeping_frames(movie, range(10)):
        list(movie), list(movie)
    assert lazy.reads.tolist() == [2] * 10


@pytest.mark.parametrize("in_memory", [0, 4])
@pytest.mark.parametrize("dtype", ["u1", ">u2", "f4", "?"])
def test_a_slow_movie_beyond_the_bound_is_kept_on_disk(clock, monkeypatch, in_memory, dtype):
    pixels, clock.tick = PIXELS.astype(dtype)[:, :, ::-2], 1
    monkeypatch.setattr(_frame_cache, "MAX_KEPT_BYTES", pixels[:in_memory].nbytes)
    lazy = Lazy()
    cache = FrameCache(lambda start, stop: lazy[start:stop].astype(dtype)[:, :, ::-2])
    with cache.keeping(range(10), pixels[0].nbytes):
        for start, stop in np.sort(np.random.default_rng(0).integers(0, 11, (50, 2))):
            np.testing.assert_array_equal(block := cache(start, stop), pixels[start:stop])
            block[:] = 0
    assert lazy.reads.tolist() == [1] * 10


class FillingDisk(io.BytesIO):
    def write(self, data):
        return super().write(data[: PIXELS[:3].nbytes + 5 - self.tell()])


@pytest.mark.parametrize(
    ("module", "name", "stand_in", "kept"),
    [
        (shutil, "disk_usage", lambda _: SimpleNamespace(free=PIXELS.nbytes), 0),
        (tempfile, "gettempdir", lambda: "no such folder", 0),
        (tempfile, "TemporaryFile", lambda **_: FillingDisk(), 3),
    ],
)
def test_with_no_room_on_disk_frames_are_read_again(
    clock, monkeypatch, module, name, stand_in, kept
):
    movie, clock.tick = as_movie(lazy := Lazy()), 1
    monkeypatch.setattr(_frame_cache, "MAX_KEPT_BYTES", 0)
    monkeypatch.setattr(module, name, stand_in)
    with keeping_frames(movie, range(10)):
        for _ in range(2):
            np.testing.assert_array_equal(movie[:], PIXELS)
    assert lazy.reads.tolist() == [1] * kept + [2] * (10 - kept)


def test_an_array_in_memory_is_not_kept_again():
    assert not isinstance(as_movie(PIXELS).read, FrameCache)


def test_kept_frames_are_not_sent_to_other_processes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, photometric="minisblack")
    movie = core.open_movie(tmp_path / "a.tif")
    size = len(pickle.dumps(movie))
    with keeping_frames(movie, range(10)):
        movie[:]
        sent = pickle.dumps(movie)
    assert len(sent) == size
    np.testing.assert_array_equal(pickle.loads(sent), PIXELS)
