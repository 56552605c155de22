"""Other programs' units, origins, frame numbers and tracks."""

import numpy as np
import pandas as pd
import pytest

from napari_pystachio.core._errors import InputError
from napari_pystachio.core.io._tables import table_kind

THUNDERSTORM = (
    '"id","frame","x [nm]","y [nm]","sigma [nm]","intensity [photon]","uncertainty_xy [nm]"\n'
    "1,1,250,1050,130,900,21\n"
)
TRACKMATE = (
    "TRACK_ID,POSITION_X,POSITION_Y,POSITION_T,FRAME\nTrack ID,X,Y,T,Frame\nTrack ID,X,Y,T,Frame\n"
    ",(micron),(micron),(msec),\n"
)


def _warnings(imported):
    return " ".join(note.text for note in imported.notes if note.warning)


def _tracks(table, column="x"):
    return sorted(group.tolist() for _, group in table.groupby("trajectory")[column])


def test_thunderstorm(read):
    imported = read(THUNDERSTORM, pixel_size=0.1)
    row = imported.table.iloc[0]
    assert row[["frame", "x", "y", "widthx", "precision_y", "spot_intensity"]].tolist() == (
        pytest.approx([0, 2, 10, 1.3, 21, 900])
    )
    assert (imported.pixel_size, _warnings(imported)) == (None, "")


def test_without_a_pixel_size_distances_stay_right(read):
    imported = read(THUNDERSTORM)
    assert (imported.table.y - imported.table.x)[0] * 0.12 == pytest.approx(0.8)
    assert "set pixel_size" in _warnings(imported)


def test_trackmate_csv(read):
    imported = read(TRACKMATE + "4,0.3,0.5,60,3\n,9,9,0,0\n4,0.1,0.2,20,1\n", pixel_size=0.1)
    table = imported.table[["trajectory", "frame", "x", "y"]]
    np.testing.assert_allclose(table, [[4, 1, 1, 2], [4, 3, 3, 5]])
    assert imported.frame_time == 0.02
    assert any("in no track" in note.text for note in imported.notes)


def test_trackmate_csv_with_a_fork(read):
    rows = [(0, 0), (1, 1), (2, 2), (3, 2), (4, 3), (5, 4)]
    imported = read(TRACKMATE + "".join(f"0,{x},0,0,{frame}\n" for x, frame in rows), pixel_size=1)
    assert _tracks(imported.table) == [[0, 1], [4, 5]]
    assert "split or merge" in _warnings(imported)


def test_the_user_states_what_the_file_does_not(read):
    text = "Frame,Position_X,Position_Y\n1,0.5,1\n"
    assert "table_unit" in _warnings(read(text))
    assert "table_first_frame" in _warnings(read("frame,x,y\n1,2,3\n"))
    imported = read(text, pixel_size=0.1, table_unit="um", table_first_frame=1)
    assert imported.table.iloc[0].tolist() == [0, 5, 10]
    assert imported.notes == ()
    with pytest.raises(InputError, match="table_unit"):
        read("frame,x [ly],y [ly]\n0,1,2\n")
    with pytest.raises(InputError, match="table_first_frame"):
        read("frame,x,y\n0,1,2\n", table_first_frame=1)


@pytest.mark.parametrize("header", ["X (µm),Y (µm)", "x_um,y_um", "x [micron],y [micron]"])
def test_units_in_names(header, read):
    assert read(f"frame,{header}\n0,1,2\n", pixel_size=0.5).table.iloc[0].tolist() == [0, 2, 4]


def test_trackpy_with_its_index(read, path):
    linked = pd.DataFrame({"y": [1.5, 2.5], "x": [3.5, 4.5], "mass": 9.0, "frame": [1, 0]})
    linked.assign(particle=3).set_index("frame", drop=False).to_csv(path)
    table = read(path).table
    assert table.iloc[0, :5].tolist() == [3, 0, 4.5, 2.5, 9]
    assert table_kind(path) == "trackpy"


def test_frames_from_times(read):
    imported = read("track,time (ms),x,y\nb,20,1,1\nb,30,2,2\na,50,3,3\n")
    assert imported.table[["trajectory", "frame"]].to_numpy().tolist() == [[0, 2], [0, 3], [1, 5]]
    assert imported.frame_time == 0.01
    unitless = "t,x,y\n0.02,1,1\n0.06,2,2\n"
    with pytest.raises(InputError, match="Set frame_time"):
        read(unitless)
    assert read(unitless, frame_time=0.02).table.frame.tolist() == [1, 3]


def test_no_rows(read):
    table = read("trajectory,frame,x,y\n").table
    assert table.dtypes.tolist() == [np.int64, np.int64, float, float]


def _session(edges, shown=(0,)):
    frames = (0, 1, 2, 2, 3, 3, 0, 1)
    spots = "".join(
        f'<Spot ID="{i}" FRAME="{frame}" POSITION_X="{i / 4}" POSITION_Y="0" SNR="3"/>'
        for i, frame in enumerate(frames)
    )
    tracks = "".join(
        f'<Track TRACK_ID="{track}">'
        + "".join(f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}"/>' for a, b in pairs)
        + "</Track>"
        for track, pairs in enumerate(edges)
    )
    kept = "".join(f'<TrackID TRACK_ID="{track}"/>' for track in shown)
    return (
        f'<TrackMate><Model spatialunits="µm" timeunits="ms">{spots}{tracks}'
        f"<FilteredTracks>{kept}</FilteredTracks></Model>"
        '<Settings><ImageData pixelwidth="0.25" timeinterval="30"/></Settings></TrackMate>'
    )


@pytest.mark.parametrize("pixel_size", [None, 0.1])
def test_session_with_a_fork_and_a_hidden_track(pixel_size, read):
    imported = read(_session([[(3, 5), (1, 0), (1, 2), (1, 3), (2, 4)], [(6, 7)]]), pixel_size)
    assert _tracks(imported.table) == [[0, 1], [2, 4], [3, 5]]
    assert (imported.pixel_size, imported.frame_time) == (0.25, 0.03)
    assert "SNR" not in imported.table


def test_session_before_linking(read):
    table = read(_session([], shown=())).table
    assert len(table) == 8
    assert "trajectory" not in table


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><Tracks>&b;</Tracks>', "entities"),
        ('<Tracks><particle><detection t="0" x="1" y="2"/>', "cut off"),
        ('<Tracks><particle><detection t="0" x="1"/></particle></Tracks>', "lacks 'y'"),
        ('<Tracks><particle><detection t="0" x="1" y="?"/></particle></Tracks>', "a number"),
        ("<svg/>", "neither TrackMate"),
    ],
)
def test_bad_xml(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "kind", "spots", "tracks"),
    [
        ("tables/halotag_nls.csv", "quot", 3907, 2387),
        ("tables/thunderstorm.csv", "thunderstorm", 19, 0),
        ("tables/trackmate_four_headers.csv", "trackmate_csv", 6, 0),
        ("tables/trackmate_spots.csv", "trackmate_csv", 134, 0),
        ("tables/trackmate_session.xml", "trackmate_session", 133, 5),
        ("tables/trackmate_tracks.xml", "trackmate_tracks", 799, 176),
        ("challenge-score/candidate.xml", "isbi", 9308, 613),
        ("pystachio-output/paper_2021_trajectories.tsv", "pystachio", 619, 19),
        ("pystachio-output/paper_2026_trajectories.tsv", "pystachio", 619, 19),
    ],
)
def test_real_tables(name, kind, spots, tracks, data, read):
    table = read(data / name).table
    assert table_kind(data / name) == kind
    assert (len(table), len(set(table.get("trajectory", [])))) == (spots, tracks)


def test_a_real_file_with_fewer_tracks_than_it_announces(data, read):
    imported = read(data / "tables" / "trackmate_tracks.xml", pixel_size=0.1)
    assert "announces 521 tracks but holds 176" in _warnings(imported)
    assert (imported.table.x[0], imported.frame_time) == pytest.approx((279.288426, 0.06))
