"""Settings belong to one movie or one study, and those that differ from the defaults show."""

import shutil

import pytest

from napari_pystachio.cli import main
from napari_pystachio.plugin._dataset import tag_of


def settings_of(widget, layer):
    return tag_of(layer).dataset.settings(widget.session.keys.settings).given


@pytest.fixture
def next_file(movie_file):
    return shutil.copy(movie_file, movie_file.with_name("next.tif"))


def test_no_setting_reaches_the_next_movie_or_a_batch(app, movie_file, next_file):
    (first,) = app.open(movie_file)
    widget = app.widget("Analyse")
    app.type(widget, I_single="5000", num_procs="1")
    app.type(app.widget("Colocalization"), fret=True)
    (second,) = app.open(next_file)
    assert settings_of(widget, second) == {"num_procs": 1}  # which changes no result
    assert settings_of(widget, first) == {"I_single": 5000, "fret": True, "num_procs": 1}
    assert app.widget("Study").keys.settings.given == {"num_procs": 1}


def test_a_saved_result_keeps_its_settings_to_itself(app, movie_file, next_file):
    main(["track", str(movie_file), "fret_donor=R", "experiment=tracking"])
    saved, *_ = app.open(movie_file.with_name("cell_results"))
    widget = app.widget("Analyse")
    assert widget.changes.texts == {"fret_donor": "Donor channel: Right"}
    assert "Out of date" not in widget.results.outdated.text()
    (second,) = app.open(next_file)
    assert (settings_of(widget, second), widget.changes.texts) == ({}, {})
    assert settings_of(widget, saved)["fret_donor"] == "R"


def test_the_keys_of_a_simulation_are_no_changes_to_its_analysis(app, tmp_path):
    keys = "frame_size=32", "num_spots=7", "seed=1", "max_gap=2"
    main(["simulate,track", str(tmp_path / "made"), *keys])
    app.open(tmp_path / "made_summary.json")
    assert set(app.widget("Analyse").changes.texts) == {"max_gap"}


def test_what_is_typed_with_no_movie_goes_to_the_next_one_alone(app, movie_file, next_file):
    widget = app.widget("Analyse")
    app.type(widget, start_frame="4")
    (first,), (second,) = app.open(movie_file), app.open(next_file)
    assert (settings_of(widget, first), settings_of(widget, second)) == ({"start_frame": 4}, {})


def test_a_change_shows_in_every_widget_and_can_be_reset(app, analysed):
    app.type(app.widget("Tracking"), max_gap="2", min_traj_len="3")  # 3 is the default
    assert list(analysed.changes.texts) == ["max_gap"] and analysed.results.outdated.text()
    app.type(analysed, start_frame="soon")
    assert not analysed.run_button.isEnabled()
    for name in "max_gap", "start_frame":
        analysed.changes.resets[name].click()
        app.settle()
    assert not analysed.changes.texts and analysed.run_button.isEnabled()


def test_settings_are_copied_only_on_request(app, movie_file, next_file):
    (first,) = app.open(movie_file)
    widget = app.widget("Analyse")
    app.type(widget, I_single="5000", channel_split="Vertical")
    (second,) = app.open(next_file)
    widget.copy_settings(tag_of(first).dataset)
    assert widget.keys.settings.given == {"I_single": 5000, "channel_split": "Vertical"}
    app.type(widget, I_single="7000")
    assert [settings_of(widget, each)["I_single"] for each in (first, second)] == [5000, 7000]
