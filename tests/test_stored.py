"""What a released version wrote must open, whole, in every later one. Never edit tests/stored."""

import json
from pathlib import Path

import pandas as pd
import pytest

from napari_pystachio import core
from napari_pystachio.core import io
from napari_pystachio.core.pipeline import Inputs
from napari_pystachio.figures import render_files

FORMAT_1 = Path(__file__).parent / "stored/format-1"


def test_an_analysis():
    summary = json.loads((FORMAT_1 / "a_summary.json").read_text(encoding="utf-8"))
    analysis = core.load_analysis(FORMAT_1 / "a")
    assert (analysis.results, analysis.warnings) == (summary["results"], summary["warnings"])
    assert analysis.settings.given == summary["given"]
    for file in FORMAT_1.glob("a_*.tsv"):
        stored = pd.read_csv(file, sep="\t")
        pd.testing.assert_frame_equal(
            analysis.tables[file.stem[2:]], stored, check_dtype=False, check_index_type=False
        )
    assert "Lchannel_overlay.png" in render_files(analysis, Inputs(), "a", core.Progress())


def test_settings_and_a_registration():
    assert io.read_settings(FORMAT_1 / "settings.json")[0] == core.Settings(
        pixel_size=0.08, max_gap=1
    )
    assert io.read_registration(FORMAT_1 / "registration.json").to_right([[0, 0]])[
        0
    ] == pytest.approx([2, -1])
