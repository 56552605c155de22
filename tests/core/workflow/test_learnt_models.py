"""The camera, the cell background and the PSF are reused, but never when they may be stale."""

import functools
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile

from napari_pystachio import core
from napari_pystachio.core import workflow
from napari_pystachio.core.base import as_movie
from napari_pystachio.core.cells import CellBackground
from napari_pystachio.core.imaging import Camera
from napari_pystachio.core.io import _model_files
from napari_pystachio.core.localization import Microscope
from napari_pystachio.core.workflow import _learnt_models, _previews
from napari_pystachio.core.workflow._pipeline import PROVIDERS

ALL = ["Camera", "CellBackground", "Microscope"]
SETTINGS = core.Settings(pixel_size=0.12, frame_time=0.005, num_procs=1)


@pytest.fixture(scope="module")
def cell():
    """One cell with foci, on a camera with a hot pixel."""
    keys = {"frame_size": 48, "num_frames": 40, "num_cells": 1, "cell_shape": "rod"}
    keys |= {"num_spots": 2, "diffusion_coeff": 0.05, "max_spot_molecules": 4}
    made = core.simulate(core.Settings(**keys, pool_molecules=60, p_bleach_per_frame=0.02, seed=1))
    movie = np.array(made.movie)
    movie[:, 3, 4] += 3000
    return workflow.Inputs(as_movie(movie), mask=made.mask)


@pytest.fixture(scope="module")
def tracked(cell):
    return workflow.run_steps(workflow.steps_for(["track"]), cell, SETTINGS, core.Progress())


@pytest.fixture
def learnt(monkeypatch, tracked):
    """The names of the models that are learnt from now on."""
    names = []

    def noting(kind, provider):
        @functools.wraps(provider)
        def learn(**arguments):
            names.append(kind.__name__)
            return provider(**arguments)

        return learn

    for kind in Camera, CellBackground, Microscope:
        monkeypatch.setitem(PROVIDERS, kind, noting(kind, PROVIDERS[kind]))
    return names


def detect(inputs, settings, earlier=None):
    return workflow.run_steps(["detection"], inputs, settings, core.Progress(), earlier)


def process(path, tasks, **keys):
    settings = SETTINGS.replace(mask_file=path.with_name("mask.tif"), **keys)
    return workflow.process(path, tasks, settings, core.Progress(), lambda *_: {})[0]


def test_postprocess_reuses_what_track_learnt_and_gives_the_same_numbers(cell, learnt, tmp_path):
    tifffile.imwrite(movie := tmp_path / "cell.tif", np.asarray(cell.movie))
    tifffile.imwrite(tmp_path / "mask.tif", cell.mask)
    together = process(movie, ["track", "postprocess"], copy_number=True, output_dir=tmp_path / "a")
    assert together.results["n_bad_pixels"] and together.results["cell_glow_removed"]
    process(movie, ["track"])
    assert learnt == 2 * ALL
    apart = process(movie, ["postprocess"], copy_number=True)
    assert learnt == 2 * ALL
    assert apart.results == together.results
    for name, table in together.tables.items():
        pd.testing.assert_frame_equal(apart.tables[name], table, check_dtype=False, obj=name)


def test_restored_models_find_the_same_spots(cell, tracked, learnt, tmp_path):
    core.save_analysis(tracked, tmp_path / "cell")
    again = detect(cell, SETTINGS, core.load_analysis(tmp_path / "cell"))
    assert not learnt
    pd.testing.assert_frame_equal(again.tables["spots"], tracked.tables["spots"], check_exact=True)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"start_frame": 2}, ALL),
        ({"laser_on_frame": 3}, ALL),
        ({"correct_pixels": False}, ALL),
        ({"dark_spots": True}, ALL),
        ({"pixel_size": 0.1}, ALL[1:]),
        ({"inner_mask_radius": 4}, ALL[1:]),
        ({"psf_width": 0.2}, ALL[2:]),
        ({"noise_level": 100}, ALL[2:]),
    ],
    ids=str,
)
def test_a_setting_renews_the_models_that_depend_on_it(cell, tracked, learnt, keys, expected):
    detect(cell, SETTINGS.replace(**keys), tracked)
    assert learnt == expected


def test_another_mask_renews_all_but_the_camera(cell, tracked, learnt):
    detect(replace(cell, mask=np.roll(cell.mask, 1, axis=1)), SETTINGS, tracked)
    assert learnt == ALL[1:]


def test_one_count_in_a_frame_outside_the_checksum_renews_all(cell, tracked, learnt):
    movie = np.array(cell.movie)
    movie[1, 20, 20] += 1
    again = detect(replace(cell, movie=as_movie(movie)), SETTINGS, tracked)
    assert (again.movie_checksum, learnt) == (tracked.movie_checksum, ALL)


def test_a_mirrored_movie_with_the_same_frame_means_renews_all(cell, tracked, learnt):
    detect(replace(cell, movie=as_movie(cell.movie[:, ::-1])), SETTINGS, tracked)
    assert learnt == ALL


def test_settings_that_are_taken_to_have_no_effect_have_none(cell, tracked):
    keys = {"false_spots": 1, "snr": 0.1, "frame_time": 1, "num_procs": 2, "copy_number": True}
    keys |= {"cell_background": 5, "autofluorescence": 5, "cell_image": "phase", "z_step": 0.1}
    inputs = replace(cell, nuclei=np.roll(cell.mask, 1) * cell.mask)
    fresh = detect(inputs, SETTINGS.replace(**keys, find_cells=True))
    assert len(fresh.models) == len(_learnt_models.UNREAD)
    for key, model in fresh.models.items():
        assert model.fingerprint == tracked.models[key].fingerprint
        assert model.packed.digest() == tracked.models[key].packed.digest()


def test_previews_and_runs_share_their_models(cell, tracked, learnt, monkeypatch):
    empty = core.Analysis()
    _previews.Preview.of(cell, SETTINGS, core.Progress(), "", empty)
    again = detect(cell, SETTINGS, empty)
    pd.testing.assert_frame_equal(again.tables["spots"], tracked.tables["spots"], check_exact=True)
    workflow.trace_of_point(cell, SETTINGS, core.Progress(), "", 20, 20, tracked)
    assert learnt == ALL


def flip_a_byte(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_byte,
        lambda file: file.unlink(),
        lambda file: file.write_bytes(file.read_bytes()[:-50]),
        lambda file: np.savez(file, index=np.array([{}])),
        lambda file: shutil.copy(file.with_name("cell_summary.json"), file),
    ],
)
def test_a_damaged_file_is_ignored(tracked, tmp_path, damage):
    core.save_analysis(tracked, tmp_path / "cell")
    damage(tmp_path / "cell_models.npz")
    again = core.load_analysis(tmp_path / "cell")
    assert (again.models, again.results) == ({}, tracked.results)


def test_the_models_of_other_code_are_ignored(tracked, tmp_path, monkeypatch):
    core.save_analysis(tracked, tmp_path / "cell")
    monkeypatch.setattr(_model_files, "_code_version", lambda: "9.9 00000000")
    assert not core.load_analysis(tmp_path / "cell").models


def test_a_model_that_cannot_be_built_is_learnt_again(cell, tracked, learnt):
    kept = tracked.models["", "Microscope"]
    broken = kept._replace(packed=kept.packed._replace(arrays=[]))
    detect(cell, SETTINGS, replace(tracked, models=tracked.models | {("", "Microscope"): broken}))
    assert learnt == ["Microscope"]
