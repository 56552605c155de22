"""What a released version wrote must open, whole, in every later one. Never edit tests/stored."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from napari_pystachio import core
from napari_pystachio.core import io
from napari_pystachio.core.workflow._inputs import Inputs
from napari_pystachio.figures import render_files

FORMAT_1 = Path(__file__).parent / "stored/format-1"


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder", [FORMAT_1, FORMAT_1.with_name("release-0.2")], ids=["0.1", "0.2"]
)
def test_an_analysis(folder):
    summary = json.loads((folder / "a_summary.json").read_text(encoding="utf-8"))
    analysis = core.load_analysis(folder / "a")
    assert (analysis.results, analysis.warnings) == (summary["results"], summary["warnings"])
    assert analysis.settings.given == summary["given"]
    for file in folder.glob("a_*.tsv"):
        stored = pd.read_csv(file, sep="\t")
        loaded = analysis.tables[file.stem[2:]].map(lambda cell: np.nan if cell == "" else cell)
        pd.testing.assert_frame_equal(loaded, stored, check_dtype=False, check_index_type=False)
    assert "Lchannel_overlay.png" in render_files(analysis, Inputs(), "a", core.Progress())


def test_a_results_folder_with_a_review():
    folder = FORMAT_1.with_name("release-0.3")
    summary = json.loads((folder / "a_results/a_summary.json").read_text(encoding="utf-8"))
    analysis = core.load_analysis(folder / "a")
    assert (analysis.results, analysis.flags) == (summary["results"], summary["flags"])
    assert (analysis.results["n_rejected"], analysis.results["n_corrected"]) == (1, 1)
    assert sorted(analysis.tables["decisions"]["verdict"]) == ["accepted", "rejected"]
    for file in folder.glob("a_results/a_*.tsv"):
        stored = pd.read_csv(file, sep="\t").drop(
            columns=["movie_checksum", "channels"], errors="ignore"
        )
        loaded = analysis.tables[file.stem[2:]].map(lambda cell: np.nan if cell == "" else cell)
        pd.testing.assert_frame_equal(loaded, stored, check_dtype=False, check_index_type=False)


def test_settings_and_a_registration():
    assert io.read_settings(FORMAT_1 / "settings.json")[0] == core.Settings(
        pixel_size=0.08, max_gap=1
    )
    assert io.read_registration(FORMAT_1 / "registration.json").to_right([[0, 0]])[
        0
    ] == pytest.approx([2, -1])
