"""Saving into a movie's results folder, and opening it again."""

import json
from pathlib import Path

import pytest
import tifffile
from qtpy.QtWidgets import QFileDialog

from napari_pystachio.plugin._saving import ask_for_root

WITH_RESULTS = ["cell", "cell spots", "cell tracks"]


@pytest.fixture
def answer(monkeypatch):
    """Sets what the user enters in the next dialog, as a function of the path that it offers."""

    def set_answer(choose):
        def dialog(_parent, _title, offered, _filters):
            assert Path(offered).parent.is_dir()
            return str(choose(Path(offered))), ""

        monkeypatch.setattr(QFileDialog, "getSaveFileName", dialog)

    return set_answer


def test_one_experiment_is_saved_and_opens_from_its_folder_or_movie(
    app, movie_file, answer, monkeypatch
):
    monkeypatch.setattr("napari_pystachio.plugin._saving.render_files", lambda *_: {})
    folder = movie_file.with_name("cell_results")
    app.open(movie_file)
    widget = app.widget("Analyse")
    app.type(widget, experiment="tracking", checks=False, method="classic")
    app.press(widget)
    app.press(app.widget("Stoichiometry"))
    assert "traces" in widget.dataset().analysis.tables
    answer(lambda offered: offered)
    app.press(widget, widget.save_button)
    assert str(folder) in widget.saved.text()
    assert sorted(movie_file.parent.iterdir()) == [movie_file, folder]
    saved = json.loads((folder / "cell_summary.json").read_text(encoding="utf-8"))
    assert saved["experiment"] == "tracking"
    assert "diff_coeff_data.tsv" in saved["files"] and "traces.tsv" not in saved["files"]

    def opened(path):
        app.layers.clear()
        app.settle()
        app.open(path)
        return app.names()

    for path in folder, movie_file:
        assert opened(path) == WITH_RESULTS
        assert app.caught_up(widget).results == saved["results"]
    app.layers.clear()
    app.settle()
    app.type(widget, pixel_size="0.2")  # for the next movie, which is to be analysed afresh
    assert opened(movie_file) == ["cell"]
    tifffile.imwrite(movie_file, tifffile.imread(movie_file)[1:])
    assert opened(movie_file) == ["cell"]


def test_any_name_gets_a_folder_and_cancelling_leaves_none(qapp, tmp_path, answer):
    def root_for(name):
        answer(lambda _: name and tmp_path / name)
        return ask_for_root(None, tmp_path / "a", Path("unused"))

    assert root_for("") is None
    assert root_for("b") == tmp_path / "b_results/b"
    assert not list(tmp_path.iterdir())
    (tmp_path / "b_summary.json").touch()  # the dialog has asked whether to replace it
    assert root_for("b_summary.json") == tmp_path / "b"
