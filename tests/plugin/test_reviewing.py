"""The trace browser, and that decisions stay with their movie and their molecule."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from matplotlib.colors import to_rgba
from qtpy.QtCore import QPoint, Qt

from napari_pystachio import core
from napari_pystachio.plugin._layers.marks import VERDICT_COLOURS
from napari_pystachio.plugin._picking import picker_of

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")

DECISIONS = "cell_results/cell_decisions.tsv"


def drag(app, plot, start, end):
    start, end = (QPoint(round(plot.x_of(frame)), plot.height() // 2) for frame in (start, end))
    app.qtbot.mousePress(plot, Qt.MouseButton.LeftButton, pos=start)
    app.qtbot.mouseMove(plot, end)
    app.qtbot.mouseRelease(plot, Qt.MouseButton.LeftButton, pos=end)


def test_decisions_are_saved_as_they_are_made_and_load_with_their_movie(
    app, analysed, movie_file, blank_pictures
):
    file, browser = movie_file.parent / DECISIONS, app.review(analysed)
    rejected = browser.queue.molecule
    app.key("r")
    assert pd.read_csv(file, sep="\t")["verdict"].tolist() == ["rejected"]
    app.layers.clear()
    app.open(movie_file)
    app.press(analysed)
    assert app.caught_up(analysed).results["n_rejected"] == 1
    analysed.save_results(movie_file.with_suffix(""))
    app.finish(analysed)
    assert (
        rejected
        not in core.load_analysis(movie_file).tables["diff_coeff_data"]["trajectory"].values
    )

    # One that is made after the results were saved reaches them when they are opened.
    assert app.review(analysed).queue.place == 1
    app.key("r")
    app.layers.clear()
    app.open(movie_file.with_name("cell_summary.json"))
    analysis = app.caught_up(analysed)
    assert (analysis.results["n_foci_counted"], len(analysis.tables["diff_coeff_data"])) == (6, 6)
    assert not any("has changed" in text for text in analysis.warnings)


def test_a_decision_changes_one_of_two_close_foci(app, tmp_path):
    rng, frames = np.random.default_rng(0), np.arange(30)
    foci = [
        pd.DataFrame({"trajectory": k, "frame": frames, "x": x, "y": 10.0}).assign(
            spot_intensity=rng.normal(2000, 30, 30)
        )
        for k, x in enumerate([10, 11.2, 30, 50])
    ]
    pd.concat(foci).to_csv(tmp_path / "close.tsv", sep="\t", index=False)
    app.open(tmp_path / "close.tsv")
    widget = app.widget("Stoichiometry")
    app.type(widget, I_single="1000")
    app.press(widget)
    queue = app.review(widget).queue
    for molecule, key in (0, "r"), (1, "7"):
        queue.find(widget.dataset(), "", molecule)
        app.key(key)
    for _ in range(2):
        counts = app.caught_up(widget).tables["stoichiometry_data"].set_index("trajectory")
        assert counts["stoichiometry"].round().to_dict() == {1: 7, 2: 2, 3: 2}
        app.press(widget)


def test_the_order_the_ring_the_marks_and_the_keys(app, analysed):
    app.review(analysed)
    queue = app.review(analysed).queue  # a click on the open tab
    app.key("r")
    app.key("a")
    rejected, accepted = (queue.entry(place)[1] for place in (0, 1))
    app.caught_up(analysed)
    assert set(app.layers["cell selection"].features["trajectory"]) == {queue.entry(2)[1]}
    colours = {
        molecule: tuple(colour)
        for layer in app.layers
        if "reviewed" in layer.name
        for molecule, colour in zip(layer.features["trajectory"], layer.border_color, strict=True)
    }
    assert colours.keys() == {rejected, accepted}
    assert colours[rejected] == pytest.approx(to_rgba(VERDICT_COLOURS["rejected"]))
    assert colours[accepted] == pytest.approx(to_rgba(VERDICT_COLOURS["accepted"]))

    before = [queue.entry(place)[1] for place in range(len(queue))]
    app.type(analysed, I_single="6500")
    app.press(analysed)
    after = [queue.entry(place)[1] for place in range(len(queue))]
    assert after != before
    assert queue.movie.review.molecules["priority"][after].is_monotonic_decreasing


def test_the_cursor_zoom_and_range_of_frames(app, analysed, movie_file):
    browser = app.review(analysed)
    plot, molecule = browser.plot, browser.queue.molecule
    app.viewer.dims.set_current_step(0, 12)
    assert plot.frame == 12
    drag(app, plot, 15, 20)
    assert app.viewer.dims.current_step[0] == plot.frame == 20
    drag(app, plot, 39.5, 29.5)
    lengths = app.caught_up(analysed).tables["diff_coeff_data"].set_index("trajectory")["length"]
    assert lengths[molecule] == 27 and (lengths.drop(molecule) == 37).all()
    saved = pd.read_csv(movie_file.parent / DECISIONS, sep="\t")
    assert saved["last_frame"].tolist() == [29] and "to frame 29" in browser.verdict.text()
    browser.buttons["Zoom in"].click()
    assert np.ptp(plot.view) == 37 / 2 and plot.view[0] < 20 < plot.view[1]
    app.key("z", Qt.KeyboardModifier.ControlModifier)
    assert plot.used == (3, 39)


def test_a_count_refers_to_the_first_chosen_frame(app, tmp_path):
    rng = np.random.default_rng(0)
    lifetimes = np.sort(rng.exponential(40, (20, 3, 1)), axis=1)
    lifetimes[0, :, 0] = 30, 70, 110
    np.savetxt(tmp_path / "t.txt", rng.normal(100 * (lifetimes > np.arange(200)).sum(axis=1), 8))
    widget = app.widget("Stoichiometry")
    app.open(tmp_path / "t.txt")
    app.finish(widget)
    queue = app.review(widget).queue
    queue.find(widget.dataset(), "", 0)
    queue.use_frames(40, 199)
    assert app.caught_up(widget).tables["stoichiometry_data"]["stoichiometry"][0] == 2
    with pytest.raises(core.InputError, match="No fluorophore is left"):
        queue.use_frames(150, 199)
    assert (tmp_path / "t_results/t_decisions.tsv").exists()


def test_fret_has_the_colours_of_its_dyes_and_honours_a_range(app, tmp_path):
    keys = {"preset": "smFRET", "frame_size": (96, 48), "num_spots": 6, "num_frames": 120}
    tifffile.imwrite(tmp_path / "f.tif", core.simulate(core.Settings(**keys, seed=1)).movie)
    app.open(tmp_path / "f.tif")
    widget = app.widget("Analyse")
    app.type(widget, experiment="fret", ALEX=True, checks=False)
    app.press(widget)
    browser = app.review(widget)
    for line in browser.plot.panels[0].lines:
        image = app.layers["f L" if line.column == "donor" else "f R"]
        assert list(np.round(to_rgba(line.colour))) == list(image.colormap.colors[-1])
    molecule, trace = browser.queue.molecule, browser.queue.trace
    used = trace["frame"][trace["efficiency"].notna()].to_numpy()
    browser.queue.use_frames(used[1], used[-2])
    traces = app.caught_up(widget).tables["fret_traces"].set_index("molecule").loc[molecule]
    for column in "efficiency", "state":
        assert traces["frame"][traces[column].notna()].agg(["min", "max"]).tolist() == [
            used[1],
            used[-2],
        ]


def test_a_split_keeps_the_colours_of_the_states(app):
    rng = np.random.default_rng(0)
    fast = (np.arange(40) // 20 + np.arange(60)[:, None]) % 2
    xy = (rng.normal(0, 1, (60, 40, 2)) * np.where(fast, 2, 0.05)[..., None]).cumsum(axis=1)
    xy += rng.normal(0, 0.1, xy.shape) + 100 * np.arange(60)[:, None, None]
    layer = app.viewer.add_tracks(np.c_[np.indices((60, 40)).reshape(2, -1).T, xy.reshape(-1, 2)])
    widget = app.widget("Diffusion")
    app.press(widget)
    pane = widget.results.tracks
    pane.colour.setCurrentText("state")
    assert layer.color_by == "state"
    assert np.mean(layer.features["state"] == fast.ravel() + 1) > 0.9
    picker_of(widget.session).pick(widget.dataset(), "", 0)
    app.viewer.dims.set_current_step(0, 20)
    pane.split()
    assert app.caught_up(widget).results["n_trajectories"] == 61
    shown = widget.session.find(widget.dataset(), "tracks")
    assert (shown.color_by, pane.colour.currentText()) == ("state", "state")
    assert len(np.unique(shown.data[:, 0])) == 61


def test_a_cancelled_refit_leaves_the_results_marked_as_out_of_date(app, analysed):
    runner = analysed.session.runner
    app.review(analysed)
    with app.qtbot.waitSignal(runner.busy_changed, timeout=60_000):
        runner.busy_changed.connect(runner.cancel)
        app.key("r")
    runner.busy_changed.disconnect(runner.cancel)
    app.wait(analysed.results.outdated.text)
    assert analysed.dataset().analysis.results["n_foci_counted"] == 7
    assert not analysed.save_button.isEnabled()
