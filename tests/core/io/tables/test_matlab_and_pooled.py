"""Spot-On's and SMAP's files, and tables that pool several movies."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from napari_pystachio.core.base import InputError

SMAP = {
    "frame": [1, 2],
    "xnm": [1000.0, 1100],
    "ynm": [500.0, 700],
    "phot": [9, 8],
    "locprecnm": [12, 13],
}


@pytest.mark.parametrize("count", [1, 2])
def test_spot_on(count, tmp_path, read):
    tracks = [
        {"xy": [[1.6, 3.2], [1.76, 3.2]], "Frame": np.uint8([1, 3]), "TimeStamp": [0.01, 0.03]},
        {"xy": [[0.8, 0.16]], "Frame": 300, "TimeStamp": 3.0},
    ]
    savemat(tmp_path / "a.mat", {"trackedPar": tracks[:count], "settings": {"px2micron": 0.16}})
    imported = read(tmp_path / "a.mat")
    right = [[0, 0, 10, 20], [0, 2, 11, 20], [1, 299, 5, 1]]
    np.testing.assert_allclose(imported.table.iloc[:, :4], right[: count + 1])
    assert imported[1:] == (0.16, 0.01, (), False)


def test_real_spot_on(data, read):
    imported = read(data / "ctcf" / "rep1" / "cell01.mat")
    assert imported.table["trajectory"].nunique() == 7678
    assert imported.table["x"][0] * imported.pixel_size == pytest.approx(4.80097965)


def test_smap(tmp_path, read):
    saved = {"loc": SMAP, "file": {"info": {"cam_pixelsize_um": [0.1, 0.1]}}}
    savemat(tmp_path / "a_sml.mat", {"saveloc": saved})
    for imported in read(tmp_path / "a_sml.mat"), read(pd.DataFrame(SMAP).to_csv(), 0.1):
        found = imported.table[["frame", "x", "y", "spot_intensity", "precision_x"]]
        np.testing.assert_allclose(found, [[0, 10, 5, 9, 12], [1, 11, 7, 8, 13]])


def test_smap_gives_spots_in_no_track_the_number_zero(read):
    table = pd.DataFrame({"frame": range(1, 5), "xnm": 500, "ynm": 700, "track_id": [1, 1, 0, 0]})
    assert read(table.to_csv(), 0.1).table["trajectory"].tolist() == [1, 1]


def test_other_matlab_files_are_refused_with_the_cause(tmp_path, read):
    path = tmp_path / "a.mat"
    for content, cause in ({"gain": 1}, "variables gain"), ({"trackedPar": {"a": 1}}, "with xy"):
        savemat(path, content)
        with pytest.raises(InputError, match=cause):
            read(path)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400))
    with pytest.raises(InputError, match=r"7\.3.*-v7"):
        read(path)


@pytest.mark.parametrize("column", ["file", "Movie name", "cell"])
@pytest.mark.parametrize("later", [0, 5])
def test_track_numbers_that_restart(column, later, read):
    first = pd.DataFrame({"particle": [0, 0, 1, 1, -1], "frame": [0, 1, 0, 1, 0], "x": 1.0, "y": 2})
    second = first.assign(frame=first["frame"] + later, x=50.0)
    pooled = pd.concat([first.assign(**{column: "a"}), second.assign(**{column: "b"})])
    imported = read(pooled.to_csv(index=False))
    assert (
        imported.table.groupby("trajectory")["x"].agg(list).tolist()
        == [[1, 1]] * 2 + [[50, 50]] * 2
    )
    assert "movies_pooled" in [note.code for note in imported.notes if note.warning]


def test_a_file_for_each_frame_or_a_track_that_changes_cell_is_one_movie(read):
    table = pd.DataFrame({"particle": np.repeat(range(5), 2), "frame": [0, 1] * 5, "x": 1, "y": 2})
    table = table.assign(file=["f0.tif", "f1.tif"] * 5, cell=[1] * 5 + [2] * 5)
    assert read(table.to_csv(index=False)).table["trajectory"].nunique() == 5
