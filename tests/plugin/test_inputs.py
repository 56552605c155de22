import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtWidgets import QFileDialog

from napari_pystachio import core


def test_the_preview_follows_frame_and_settings_and_matches_the_run(app, made):
    app.viewer.add_image(made.movie, name="m")
    app.viewer.dims.set_current_step(0, 10)
    widget = app.widget("Detection")
    app.wait(lambda: "m preview" in app.layers)
    preview = app.layers["m preview"]
    app.viewer.dims.set_current_step(0, 20)
    app.wait(lambda: set(preview.data[:, 0]) == {20})
    shown = preview.data.copy()
    app.type(widget, snr_filter_cutoff="50")
    app.wait(lambda: len(preview.data) == 0)
    app.type(widget, snr_filter_cutoff="")
    app.press(widget)
    assert app.names() == ["m", "m spots"]
    spots = app.layers["m spots"].data
    np.testing.assert_array_equal(spots[spots[:, 0] == 20], shown)


def test_edited_spots_are_linked_and_never_overwritten(app, analysed):
    spots = app.layers["cell spots"]
    spots.add([[frame, 2.0, 2.0] for frame in range(5, 9)])
    app.settle()
    assert "cell tracks (out of date)" in app.layers
    app.press(app.widget("Tracking"))
    added = app.analysis(spots).tables["trajectories"].query("x == 2")
    assert len(added) == 4 and added["spot_intensity"].isna().all()
    app.press(analysed)
    assert (app.analysis(spots).tables["trajectories"]["x"] == 2).sum() == 4
    app.press(app.widget("Detection"))
    assert spots.name == "cell spots (edited)"
    assert len(spots.data) == len(app.layers["cell spots"].data) + 4


def test_points_from_another_plugin(app, made):
    app.viewer.add_points(made.truth[["frame", "y", "x"]].to_numpy(), name="p", scale=(1, 2, 2))
    app.press(app.widget("Tracking"))
    tracks = app.layers["p tracks"]
    assert len(set(tracks.data[:, 0])) == 8 and tuple(tracks.scale) == (1, 2, 2)


def test_scaling_tracks_from_elsewhere_does_not_shrink_their_steps(app, made):
    layer = app.viewer.add_tracks(made.truth[["trajectory", "frame", "y", "x"]].to_numpy())
    widget = app.widget("Diffusion")
    layer.scale = (1, 0.12, 0.12)
    app.type(widget, pixel_size="0.12", frame_time="0.005")
    app.press(widget)
    assert app.analysis(layer).results["diffusion_coefficient"] == pytest.approx(0.1, rel=0.3)


def test_a_look_at_another_channel_does_not_discard_the_results(app, made):
    image = app.viewer.add_image(np.stack([made.movie[3:9]] * 2, axis=1), name="m")
    app.press(app.widget("Detection"))
    spots = app.analysis(image).tables["spots"]
    app.viewer.dims.set_current_step(1, 1 - app.viewer.dims.current_step[1])
    app.press(app.widget("Tracking"))
    assert app.analysis(image).tables["spots"] is spots


def test_a_file_that_another_reader_opened_keeps_its_warnings(app, tmp_path):
    from napari_pystachio.plugin._layers.reading import movie_of

    oblong = {"imagej": True, "resolution": (10, 8), "metadata": {"axes": "TYX", "unit": "um"}}
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((5, 6, 7), np.uint8), **oblong)
    (layer,) = app.viewer.open(tmp_path / "a.tif", plugin="napari")
    assert [note.code for note in movie_of(layer, (0, 0, 0))[0].notes] == ["pixels_not_square"]


def test_tracks_from_elsewhere_with_and_without_a_movie(app, made):
    data = made.truth[["trajectory", "frame", "y", "x"]].to_numpy()
    layer = app.viewer.add_tracks(data[::-1], name="t", features={"mine": data[::-1, 3]})
    diffusion = app.widget("Diffusion")
    assert "Not calibrated" in diffusion.uncalibrated.text()
    app.press(diffusion)
    assert layer.features["diffusion coefficient"].mean() == pytest.approx(0.1, rel=0.4)
    np.testing.assert_array_equal(layer.features["mine"], layer.data[:, 3])

    image = app.viewer.add_image(made.movie)
    counting = app.widget("Stoichiometry")
    counting.movie.choose(image)
    app.type(counting, I_single="5000")
    app.press(counting)
    assert layer.features["stoichiometry"].median() == pytest.approx(2, rel=0.1)


def test_drawing_cells(app, analysed):
    widget = app.widget("Stoichiometry")
    widget.cells.draw_button.click()
    cells = app.layers["cell cells"]
    assert cells.mode == "paint"
    app.press(widget, error="no cells on the movie yet")
    cells.brush_size = 40
    cells.paint((40, 30), 1)
    drawn = cells.data.copy()
    app.press(widget)
    assert list(cells.features["index"]) == [1] and "Copy number" in cells.features
    app.press(analysed)
    assert set(app.layers["cell spots"].features["cell"]) == {1}
    np.testing.assert_array_equal(cells.data, drawn)
    cells.paint((40, 70), 2)
    app.settle()
    assert "The cells changed" in widget.results.outdated.text()


def test_finding_and_loading_cells(app, tmp_path):
    made = core.simulate(core.Settings(preset="bacteria", pool_molecules=60, num_frames=9, seed=0))
    app.viewer.add_image(made.movie, name="bacteria")
    widget = app.widget("Stoichiometry")
    app.press(widget, widget.find_button)
    assert app.layers["bacteria cells"].data.max() == made.mask.max()
    tifffile.imwrite(tmp_path / "small.tif", np.ones((5, 6), np.float32))
    with pytest.raises(core.InputError, match="6 × 5"):
        widget.cells.load(tmp_path / "small.tif")


def test_tracks_and_spots_save_and_open(app, analysed, tmp_path):
    tracks, spots = app.layers["cell tracks"], app.layers["cell spots"]
    for name in "t.tsv", "t.csv", "t.xml":
        tracks.save(str(tmp_path / name), plugin="napari-pystachio")
        (back,) = app.open(tmp_path / name)
        np.testing.assert_allclose(back.data, tracks.data, atol=1e-5)
    spots.save(str(tmp_path / "s.tsv"), plugin="napari-pystachio")
    pd.testing.assert_frame_equal(
        core.read_tracks(tmp_path / "s.tsv"), app.analysis(spots).tables["spots"]
    )


def test_the_reader_is_lazy_and_leaves_other_tables_alone(app, movie_file):
    from napari_pystachio.plugin._readers import get_reader

    (image,) = app.open(movie_file)
    assert not isinstance(image.data, np.ndarray) and image.contrast_limits[1] > 1100
    movie_file.with_name("other.csv").write_text("index,axis-0,axis-1\n0,1,2\n")
    assert get_reader(str(movie_file.with_name("other.csv"))) is None


def test_a_cut_off_movie_opens_once_the_form_says_where_to_stop(app, movie_file):
    movie_file.write_bytes(movie_file.read_bytes()[:200_000])
    widget = app.widget("Analyse")
    with pytest.raises(core.InputError, match=r"end_frame=\d+ .* More settings"):
        app.open(movie_file)
    app.type(widget, end_frame="10")
    app.open(movie_file)
    app.press(widget)
    assert app.layers["cell spots"].data[:, 0].max() == 9


def test_a_simulations_beads_give_depth(app, tmp_path, monkeypatch):
    simulating = app.widget("Simulation")
    lens = {"astigmatic_offset": "0.25", "defocus_depth": "0.5", "z_step": "0.05"}
    app.type(simulating, **lens, num_frames="4", seed="0", I_single="30000")
    app.press(simulating)
    widget = app.widget("Detection")
    assert widget.movie.candidates == [app.layers["simulation"]]
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "b"), ""))
    widget.beads.choose(app.layers["simulation beads"])
    app.type(widget, z_step="0.05")
    app.press(widget)
    assert widget.keys.settings.detection.z_calibration == tmp_path / "b.tif"
    assert app.layers["simulation spots"].features["z_um"].notna().mean() > 0.5
    app.type(widget, z_calibration="other.json")
    assert widget.beads.layer is None
    app.viewer.add_image(np.zeros((3, 30, 30)))
    app.settle()
    assert widget.keys.settings.detection.z_calibration is None
