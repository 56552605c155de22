import copy
import gc
import os
import sys
from dataclasses import replace

import pytest
import tifffile

from napari_pystachio import core
from napari_pystachio.core.workflow._running import run_steps

PLUGIN = "napari-pystachio"


@pytest.fixture(scope="session", autouse=True)
def _needs_a_screen():
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        message = "needs a screen; scripts/test.py provides one"
        pytest.fail(message) if os.environ.get("CI") else pytest.skip(message)


class App:
    """A real napari window, driven as a user would."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot, self.layers = viewer, qtbot, viewer.layers

    def widget(self, name):
        dock, widget = self.viewer.window.add_plugin_dock_widget(PLUGIN, name)
        self.settle()
        dock.raise_()
        self.settle()
        return widget

    def open(self, path):
        layers = self.viewer.open(path, plugin=PLUGIN)
        self.settle()
        return layers

    def settle(self):
        self.qtbot.wait(15)

    def wait(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=240_000)
        self.settle()

    def press(self, widget, button=None, *, error=""):
        self.settle()
        button = button or widget.run_button
        assert button.isEnabled(), button.toolTip()
        button.click()
        self.finish(widget, error)

    def finish(self, widget, error=""):
        self.wait(lambda: not widget.session.runner.busy)
        assert error in widget.error.text() if error else not widget.error.text(), (
            widget.error.text()
        )

    def type(self, widget, **keys):
        from napari_pystachio.plugin._parts.form import Form

        # Those of the widget's own movie come last, and so win over those for the next file.
        forms = sorted(widget.findChildren(Form), key=lambda form: form in widget._forms)
        fields = {name: field for form in forms for name, field in form.fields.items()}
        for name, value in keys.items():
            fields[name].value = value
        self.settle()

    def review(self, widget):
        """Click the Review tab, and return the trace browser."""
        from qtpy.QtCore import Qt

        bar = widget.results.tabs.tabBar()
        place = bar.tabRect(widget.results.tabs.indexOf(widget.results.review)).center()
        self.qtbot.mouseClick(bar, Qt.MouseButton.LeftButton, pos=place)
        self.settle()
        return self.browser()

    def browser(self):
        from napari_pystachio.plugin._parts.trace_browser import TraceBrowser

        return self.viewer.window.main_menu.window().findChild(TraceBrowser)

    def key(self, key, *modifier):
        """Press a key, which goes to whichever widget has the focus."""
        self.qtbot.keyClick(self.viewer.window.main_menu.window().focusWidget(), key, *modifier)

    def caught_up(self, widget):
        """The widget's analysis, once it has followed every decision."""
        from napari_pystachio.plugin._curating import curator_of

        self.settle()
        self.wait(lambda: not curator_of(widget.session).following)
        assert not widget.results.outdated.text() and not widget.error.text()
        return widget.dataset().analysis

    def close_widgets(self):
        from napari_pystachio.plugin._widgets.base import StepWidget

        for widget in self.viewer.window.main_menu.window().findChildren(StepWidget):
            self.viewer.window.remove_dock_widget(widget.parentWidget())
            widget.deleteLater()
        self.settle()

    def analysis(self, layer):
        from napari_pystachio.plugin._dataset import tag_of

        return tag_of(layer).dataset.analysis

    def names(self):
        return [layer.name for layer in self.layers]


@pytest.fixture(scope="module")
def window(qapp):
    """One for all of a file's tests, since making and closing it takes longer than most."""
    # napari's own fixture hides installed plugins, and these tests go through the manifest.
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(900, 600)  # with no graphics card, each pixel costs time
    # napari collects garbage whenever a layer goes, and would search all that the tests loaded.
    gc.collect()
    gc.freeze()
    yield viewer
    viewer.close()


@pytest.fixture
def app(window, qtbot, monkeypatch):
    from qtpy.QtCore import QThreadPool

    from napari_pystachio.plugin._session import _SESSIONS, session_of

    monkeypatch.setattr(
        "napari_pystachio.plugin._compiling_ahead.start_rehearsal", lambda *_, **__: None
    )
    monkeypatch.setattr("napari_pystachio.plugin._runner._REFRESH_MS", 2000)  # each redraws it all
    theme = window.theme
    yield (app := App(window, qtbot))
    session_of(window).touch()  # without its watch, napari can crash once layers are removed
    window.layers.clear()
    app.close_widgets()
    window.theme = theme
    qtbot.waitUntil(lambda: window not in _SESSIONS)  # the next test starts with empty forms
    QThreadPool.globalInstance().waitForDone()


@pytest.fixture(scope="session")
def made():
    keys = {"frame_size": (96, 80), "num_frames": 40, "num_dark_frames": 3, "num_spots": 8}
    return core.simulate(core.Settings(**keys, spot_spacing=18, diffusion_coeff=0.1, seed=3))


@pytest.fixture
def movie_file(made, tmp_path):
    tifffile.imwrite(tmp_path / "cell.tif", made.movie)
    return tmp_path / "cell.tif"


@pytest.fixture(scope="session")
def run_once():
    """`run_steps`, for a movie and settings that are the same at every call."""
    results = []

    def run(steps, inputs, *others):
        results[:] = results or [run_steps(steps, inputs, *others)]
        return replace(copy.deepcopy(results[0]), movie_path=inputs.movie.path)

    return run


@pytest.fixture
def analysed(app, movie_file, run_once, monkeypatch):
    """The Analyse widget, after one click on a TIFF that napari's own reader opened."""
    app.viewer.open(movie_file, plugin="napari")
    widget = app.widget("Analyse")
    app.type(widget, pixel_size="0.12", frame_time="0.005")
    with monkeypatch.context() as patch:
        patch.setattr("napari_pystachio.plugin._analysing.run_steps", run_once)
        app.press(widget)
    return widget
