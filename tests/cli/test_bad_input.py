import errno
from pathlib import Path

import numpy as np
import pytest
import tifffile


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("trak a", "Did you mean track?"),
        ("track", "ROOT is missing"),
        ("track pixel_size=0.1", "ROOT is missing"),
        ("postprocess,track a", "Put track first"),
        ("track a pixel_sise=1", "Did you mean pixel_size?"),
        ("track a pixel_size=-1", "pixel_size=-1"),
        ("track a pixel_size 1", "not key=value"),
        ("track a start_frame=99", "has 15 frames"),
        ("track missing", "no movie missing"),
        ("track damaged", "damaged.tif"),
        ("postprocess small", "put track first"),
        ("compare a", "truth_file"),
        ("track a mask_file=small.tif", "8 × 8"),
        ("track a mask_file=nowhere.tif", "nowhere.tif"),
        ("track,postprocess a copy_number=True", "mask_file"),
        ("track,postprocess a colocalize=True", "two channels"),
        ("track a output_dir=small.tif/results", "Cannot write"),
        ("track a settings_file=damaged.tif", "damaged.tif"),
        ("simulate a", "will not be overwritten"),
        ("simulate huge frame_size=16000,16000 num_frames=100000", "GB"),
        ("help nonsense", "no setting"),
        ("app", "no screen"),
        ("app notes.md", "no movie, table of spots"),
    ],
)
def test_one_clear_message_and_nothing_lost(pystachio, write_movie, command, words):
    write_movie("a.tif")
    pystachio("track a")
    tifffile.imwrite("small.tif", np.ones((8, 8), np.uint8))
    Path("damaged.tif").write_bytes(b"II*\0 not a movie")
    Path("notes.md").write_text("Tuesday")
    before = contents()
    run = pystachio(command, status=2)
    assert words in run.err
    assert len(run.err.splitlines()) == 1
    assert contents() == before


def test_a_full_disk_leaves_the_earlier_results(pystachio, write_movie, monkeypatch):
    write_movie("a.tif")
    pystachio("track a")
    before = contents()

    def fill(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill)  # the summary, which comes after the tables
        assert "Free some space" in pystachio("track a min_traj_len=9", status=2).err
    assert contents() == before


def test_a_simulation_replaces_only_a_simulation(pystachio):
    pystachio("simulate s num_frames=2 seed=1")
    pystachio("simulate s num_frames=5 seed=1")
    assert len(tifffile.imread("s.tif")) == 5


def test_results_of_a_replaced_movie_are_not_built_on(pystachio):
    pystachio("simulate,track s num_frames=9 seed=1")
    pystachio("simulate s num_frames=9 seed=2")
    assert "has changed" in pystachio("postprocess s", status=2).err
