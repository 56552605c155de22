"""Traces with no movie, in every layout that people keep them."""

import numpy as np
import pandas as pd
import pytest

from napari_pystachio.core.base._errors import InputError
from napari_pystachio.core.io.tables._traces import holds_traces, read_traces


def bleaching(count, frames, seed=0):
    rng = np.random.default_rng(seed)
    ends = rng.exponential(frames / 4, (count, 3, 1))
    light = 1000 * (np.arange(frames) < ends).sum(axis=1)
    return (light + rng.normal(0, 200, light.shape)).round(2)


def as_rows(imported):
    return imported.table.pivot(index="trajectory", columns="frame", values="intensity").to_numpy()


def named(traces):
    return pd.DataFrame(traces.T).add_prefix("focus ")


def long(traces):
    table = pd.DataFrame(traces).stack().rename_axis(["trajectory", "frame"])
    return table.rename("intensity").reset_index()


def timed(table, name, step):
    return table.set_axis(np.arange(len(table)) * step).rename_axis(name)


BARE = {"header": False, "index": False}
FORMS = {
    "rows": lambda t: pd.DataFrame(t).to_csv(**BARE),
    "columns": lambda t: pd.DataFrame(t.T).to_csv(**BARE),
    "rows with spaces": lambda t: pd.DataFrame(t).to_csv(sep=" ", **BARE),
    "spaces and decimal commas": lambda t: pd.DataFrame(t).to_csv(sep=" ", decimal=",", **BARE),
    "european columns": lambda t: named(t).to_csv(sep=";", decimal=",", index=False),
    "pandas rows": lambda t: pd.DataFrame(t).to_csv(),
    "pandas columns": lambda t: pd.DataFrame(t.T).to_csv(),
    "named rows": lambda t: named(t).T.to_csv(header=False),
    "named columns": lambda t: named(t).to_csv(),
    "numbered columns after frame": lambda t: timed(pd.DataFrame(t.T), "Frame", 1).to_csv(),
    "quickPBSA": lambda t: pd.concat(
        [pd.DataFrame({"id": range(len(t)), "x [nm]": 512.5, "y [nm]": 80.25}), pd.DataFrame(t)],
        axis=1,
    ).to_csv(index=False),
    "title and statistics": lambda t: (
        "Origami, day 2\n\n"
        + named(t).assign(Average=t.mean(axis=0)).to_csv()
        + "\nMean,"
        + ",".join(map(str, t.mean(axis=1)))
        + "\nExported on Monday\n"
    ),
    "multi measure": lambda t: pd.DataFrame(
        {
            f"{name}{roi}": values
            for roi, trace in enumerate(t, 1)
            for name, values in (("Area", 25), ("Mean", trace), ("Max", 2 * trace))
        }
    ).to_csv(),
    "remarks": lambda t: named(t).assign(remark="checked").to_csv(),
    "long": lambda t: long(t).sample(frac=1, random_state=0).to_csv(index=False),
    "long with no frames": lambda t: long(t).drop(columns="frame").to_csv(index=False),
    "long with places": lambda t: long(t).assign(x=3.5, y=4.5).to_csv(index=False),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(2, 40), (8, 60), (90, 30)])
def test_every_layout(form, shape, path):
    traces = bleaching(*shape)
    path.write_text(FORMS[form](traces))
    assert holds_traces(path)
    imported = read_traces(path)
    assert list(imported.table)[:3] == ["trajectory", "frame", "intensity"]
    np.testing.assert_array_equal(as_rows(imported), traces)
    assert not [note for note in imported.notes if note.warning]
    assert imported.frame_time is None


@pytest.mark.parametrize("separator", ["\n", ",", " "])
def test_one_trace(separator, path):
    trace = bleaching(1, 30)
    path.write_text(separator.join(map(str, trace[0])))
    np.testing.assert_array_equal(as_rows(read_traces(path)), trace)


@pytest.mark.parametrize(("name", "step"), [("time (ms)", 50), ("t", 0.05), ("Time [s]", 0.05)])
def test_a_time_column_gives_the_frame_time(name, step, path):
    traces = bleaching(3, 30)
    table = long(traces)
    wide, tall = timed(named(traces), name, step), table.assign(**{name: table.pop("frame") * step})
    for text in wide.to_csv(), wide.T.rename_axis(name).to_csv(), tall.to_csv(index=False):
        path.write_text(text)
        imported = read_traces(path)
        np.testing.assert_array_equal(as_rows(imported), traces)
        assert imported.frame_time == 0.05


def test_traces_of_unequal_length(path):
    traces = bleaching(6, 40)
    traces[1, 25:] = traces[4, 31:] = traces[2, 7] = np.nan
    for form in "rows", "named columns":
        path.write_text(FORMS[form](traces))
        np.testing.assert_array_equal(as_rows(read_traces(path)), traces)


def test_noise_has_no_direction(path):
    path.write_text(FORMS["rows"](np.random.default_rng(0).normal(0, 1, (30, 50))))
    assert [note.code for note in read_traces(path).notes if note.warning] == [
        "traces_direction_assumed"
    ]


def test_spots_are_not_traces(path):
    spots = long(bleaching(4, 20)).assign(x=np.arange(80) / 3, y=2.0)
    for table in spots, spots.drop(columns="intensity"), spots.drop(columns="frame"):
        table.to_csv(path, index=False)
        assert not holds_traces(path)
    spots.to_csv(path, **BARE)
    with pytest.raises(InputError, match="Name its columns"):
        read_traces(path)


@pytest.mark.parametrize("form", ["rows", "columns", "long"])
@pytest.mark.parametrize("place", [(0, 0), (0, 9), (3, 0), (3, 9)])
def test_text_among_the_numbers_is_named(form, place, path):
    traces = bleaching(6, 20).astype(object)
    traces[place] = "#VALUE!"
    path.write_text(FORMS[form](traces))
    with pytest.raises(InputError, match=r"VALUE!'.*line \d+"):
        read_traces(path)


@pytest.mark.parametrize("text", ["", "a,b\n1,2\n", "<svg/>", "Tuesday: 5 cells"])
def test_other_files(text, path):
    path.write_text(text)
    assert not holds_traces(path)
    with pytest.raises(InputError, match="no traces"):
        read_traces(path)


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("three_traces.txt", 3, 1.018507045228925767),
        ("origami_140_sites.csv", 6, 1144931),
        ("origami_9_sites.csv", 9, 2108.05),
    ],
)
def test_real_traces(name, count, first, data):
    assert holds_traces(data / "traces" / name)
    table = read_traces(data / "traces" / name).table
    assert (table["trajectory"].nunique(), table["intensity"][0]) == (count, first)


def test_real_fret_traces(data):
    imported = read_traces(data / "kinetics" / "kinsoft_level1.csv")
    assert imported.table.iloc[1].to_dict() == {
        "trajectory": 1,
        "frame": 1,
        "Idd": 6291,
        "Ida": 1785,
        "Iaa": 7178,
    }
    assert imported.frame_time == 0.2


@pytest.mark.parametrize(("name", "given"), [("ms", None), (None, 0.1)])
def test_whole_times_in_the_first_column_are_not_frame_numbers(name, given, path):
    timed(named(bleaching(3, 40)), name, 100).to_csv(path)
    imported = read_traces(path, None, given)
    assert (imported.table["frame"].max(), imported.frame_time) == (39, 0.1)
