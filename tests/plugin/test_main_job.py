import json
from pathlib import Path

import dask.array
import numpy as np
import pytest
import tifffile
from npe2 import PluginManifest
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QApplication, QFileDialog, QToolButton

from napari_pystachio import core
from napari_pystachio.cli import main
from napari_pystachio.plugin._dataset import tag_in
from napari_pystachio.plugin._readers import get_reader
from napari_pystachio.plugin._saving import ask_for_root
from napari_pystachio.plugin._widgets.analyse import AnalyseWidget

WIDGETS = [
    "Analyse",
    "Detection",
    "Tracking",
    "Stoichiometry",
    "Diffusion",
    "Colocalization",
    "Simulation",
    "Study",
]


def test_the_manifest_is_valid():
    manifest = PluginManifest.from_distribution("napari-pystachio")
    manifest.validate_imports()
    assert [widget.display_name for widget in manifest.contributions.widgets] == WIDGETS


def test_from_tiff_to_saved_results_and_back(app, analysed, movie_file, tmp_path, blank_pictures):
    assert app.names() == ["cell", "cell spots", "cell tracks"]
    assert app.viewer.dims.current_step[0] == 3
    assert "Isingle" in analysed.results.summary.toPlainText()
    analysed.save_results(tmp_path / "gui/cell")
    app.finish(analysed)
    assert main(["track,postprocess", str(movie_file), "pixel_size=0.12", "frame_time=0.005"]) == 0
    for file in tmp_path.glob("cell_*"):
        if file.suffix == ".tsv":
            assert file.read_bytes() == (tmp_path / "gui" / file.name).read_bytes(), file.name
        assert (tmp_path / "gui" / file.name).exists()

    tracks, summary = app.layers["cell tracks"].data, analysed.results.summary.toPlainText()
    app.layers.clear()
    app.type(analysed, pixel_size="")
    app.open(tmp_path / "gui/cell_summary.json")
    assert app.names() == ["cell", "cell spots", "cell tracks"]
    assert app.viewer.dims.current_step[0] == 3
    np.testing.assert_array_equal(app.layers["cell tracks"].data, tracks)
    assert analysed.keys.settings.image.pixel_size == 0.12
    assert analysed.results.summary.toPlainText() == summary
    assert analysed.results.plots.choice.count() >= 4


def test_saved_results_open_without_their_movie(app, movie_file, blank_pictures):
    main(["track,postprocess", str(movie_file)])
    movie_file.unlink()
    app.open(movie_file.with_name("cell_summary.json"))
    assert app.names() == ["cell spots", "cell tracks"]
    assert app.viewer.window.main_menu.window().findChild(AnalyseWidget).results.isVisible()


def test_the_widgets_in_turn_give_the_commands_numbers_on_the_real_cell(
    app, data, tmp_path, blank_pictures
):
    keys = {"pixel_size": "0.08", "I_single": "5000"}
    pairs = [f"{key}={value}" for key, value in keys.items()]
    main(["track,postprocess", str(data / "mig1/mig1.tif"), *pairs, f"output_dir={tmp_path}"])
    (image,) = app.viewer.open(data / "mig1/mig1.tif", plugin="napari")
    app.type(app.widget("Analyse"), **keys)
    for name in "Detection", "Tracking", "Stoichiometry", "Diffusion":
        app.press(widget := app.widget(name))
    assert widget.results.tabs.currentWidget() is widget.results.plots
    expected = json.loads((tmp_path / "mig1_summary.json").read_text(encoding="utf-8"))["results"]
    assert app.analysis(image).results == expected
    assert {"diffusion coefficient", "stoichiometry"} <= set(app.layers["mig1 tracks"].features)


def test_a_second_run_updates_and_a_change_shows_as_out_of_date(app, analysed):
    layers = list(app.layers)
    tracking = app.widget("Tracking")
    app.type(tracking, min_traj_len="38")
    assert app.names() == ["cell", "cell spots", "cell tracks (out of date)"]
    assert "Out of date" in analysed.results.outdated.text()
    app.type(tracking, min_traj_len="5")
    app.press(analysed)
    assert list(app.layers) == layers
    assert app.names()[-1] == "cell tracks" and not analysed.results.outdated.text()


def test_layers_line_up_with_a_scaled_image_whose_units_calibrate(app, made):
    image = app.viewer.add_image(
        dask.array.from_array(made.movie, chunks=(1, -1, -1)),
        name="m",
        scale=(5, 120, 120),
        translate=(10, 300, -700),
        units=("ms", "nm", "nm"),
    )
    app.press(widget := app.widget("Analyse"))
    analysis = app.analysis(image)
    assert (analysis.calibration.pixel_size, analysis.calibration.frame_time) == (0.12, 0.005)
    image.translate = (0, 50, 50)
    for layer in app.layers["m spots"], app.layers["m tracks"]:
        assert layer.units == image.units
        assert layer.data_to_world((4, 5, 6)) == pytest.approx(image.data_to_world((4, 5, 6)))
    assert not widget.results.outdated.text()
    image.scale = (5, 100, 100)
    app.settle()
    assert "scale" in widget.results.outdated.text()


@pytest.mark.parametrize("form", ["single", "rgb", "time first", "time second"])
def test_any_image_layer(app, made, form):
    movie = made.movie[3:9]
    data = {
        "single": movie[0],
        "rgb": np.repeat(movie[..., None], 3, axis=-1),
        "time first": np.stack([movie] * 2, axis=1),
        "time second": np.stack([movie] * 2),
    }[form]
    app.viewer.add_image(data, name="m", rgb=form == "rgb")
    app.press(app.widget("Analyse"))
    expected = core.detect(movie[0] if form == "single" else movie)
    np.testing.assert_array_equal(
        app.layers["m spots"].data[:, [0, -2, -1]], expected[["frame", "y", "x"]]
    )


def test_a_movie_with_no_spots(app):
    app.viewer.add_image(np.full((5, 30, 30), 9), name="m")
    widget = app.widget("Analyse")
    app.press(widget)
    assert app.layers["m spots"].data.shape == (0, 3)
    assert "No spots" in widget.results.summary.toPlainText()


def test_settings_save_for_the_command(app, analysed, movie_file, tmp_path, blank_pictures):
    analysed.save_settings(tmp_path / "s.json")
    main(["track", str(movie_file), f"settings_file={tmp_path / 's.json'}"])
    assert core.load_analysis(movie_file).settings == analysed.keys.settings
    (tmp_path / "p.txt").write_text("bw_threshold_tolerance\t0.7")
    analysed.load_settings(tmp_path / "p.txt")
    assert analysed.keys.settings.detection.bw_threshold_tolerance == 0.7


def test_a_batch(app, movie_file, monkeypatch, blank_pictures):
    widget = app.widget("Study")
    assert "folder" in widget.reason.text()
    widget.folder.value = movie_file.parent
    app.press(widget)
    assert core.load_analysis(movie_file).results["laser_on_frame"] == 3
    assert widget.results.isVisible() and str(movie_file.parent) in widget.written.text()
    opened = []
    monkeypatch.setattr(QDesktopServices, "openUrl", opened.append)
    app.press(widget, widget.report_button)
    assert [Path(url.toLocalFile()) for url in opened] == [*movie_file.parent.glob("*batch*.html")]


def test_nothing_needs_sideways_scrolling_and_buttons_say_what_they_lack(app, made):
    app.viewer.window.resize(1366, 768)
    widgets = [app.widget(name) for name in WIDGETS]
    for name, widget in zip(WIDGETS, widgets, strict=True):
        assert widget.run_button.isEnabled() == (name == "Simulation") == (not widget.reason.text())
    app.viewer.add_image(made.movie, name="<b>" + "long name " * 30)
    app.press(app.widget("Analyse"))
    for name in WIDGETS:
        widget = app.widget(name)
        for heading in widget.findChildren(QToolButton):
            heading.setChecked(True)
        QApplication.processEvents()
        assert widget.widget().minimumSizeHint().width() <= widget.viewport().width() < 450, name
    assert widgets[0].window().height() <= 768


@pytest.fixture
def answer(monkeypatch):
    """Sets what the user enters in the next dialog, as a function of the path that it offers."""

    def set_answer(choose):
        def dialog(_parent, _title, offered, _filters):
            assert Path(offered).parent.is_dir()
            return str(choose(Path(offered))), ""

        monkeypatch.setattr(QFileDialog, "getSaveFileName", dialog)

    return set_answer


def test_results_are_saved_in_a_folder_and_open_from_it_or_their_movie(
    app, analysed, movie_file, answer, monkeypatch
):
    monkeypatch.setattr("napari_pystachio.plugin._saving.render_files", lambda *_: {})
    folder, results = movie_file.with_name("cell_results"), analysed.dataset().analysis.results
    answer(lambda offered: offered)
    app.press(analysed, analysed.save_button)
    assert str(folder) in analysed.saved.text()
    assert sorted(movie_file.parent.iterdir()) == [movie_file, folder]

    def opened(path):
        (_, options, _), *others = get_reader(str(path))(str(path))
        return tag_in(options["metadata"]).dataset.analysis.results if others else "the movie alone"

    assert opened(folder) == opened(movie_file) == results
    analysed.session.keys.update({"pixel_size": "0.2"})  # for a movie that is to be analysed afresh
    assert opened(movie_file) == "the movie alone"
    analysed.session.keys.update({"pixel_size": None})
    tifffile.imwrite(movie_file, tifffile.imread(movie_file)[1:])
    assert opened(movie_file) == "the movie alone"


def test_any_name_gets_a_folder_and_cancelling_leaves_none(qapp, tmp_path, answer):
    def root_for(name):
        answer(lambda _: name and tmp_path / name)
        return ask_for_root(None, tmp_path / "a", Path("unused"))

    assert root_for("") is None
    assert root_for("b") == tmp_path / "b_results/b"
    assert not list(tmp_path.iterdir())
    (tmp_path / "b_summary.json").touch()  # the dialog has asked whether to replace it
    assert root_for("b_summary.json") == tmp_path / "b"
