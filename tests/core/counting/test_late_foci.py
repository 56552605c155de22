import numpy as np
import pandas as pd
import pytest

from napari_pystachio.core.base import as_movie
from napari_pystachio.core.counting._bleaching_rate import BleachingDecay
from napari_pystachio.core.counting._late_foci import count_late_foci
from napari_pystachio.core.counting._trace_series import TraceSeries
from napari_pystachio.core.imaging import Source

FOCI, MOLECULES, FRAMES = 300, 20, np.arange(5, 65)


def late(survival, start, source, rate):
    """The counts of foci that bleach by the curve `survival`, and are seen from `start` on."""
    rng, time = np.random.default_rng(0), np.arange(start, start + 6)
    lit = (rng.random((FOCI, MOLECULES, 1)) < survival[time]).sum(axis=1)
    owner = np.repeat(np.arange(FOCI), len(time))
    series = TraceSeries.of(rng.normal(100 * lit, 50).ravel(), np.tile(time, FOCI), owner)
    decay = BleachingDecay(rate, rate / 50, pd.DataFrame())
    return count_late_foci(source, series, owner >= 0, FRAMES, np.full(FOCI, 100.0), decay, 1.0)


def test_the_decay_of_the_foci_corrects_a_late_count():
    survival = np.exp(-np.arange(60) / 20)
    sooner, later, last = (late(survival, start, Source(), 1 / 20) for start in (5, 25, 50))
    for found in sooner, later:
        counts, errors = found["late_stoichiometry"], found["late_stoichiometry_error"]
        assert counts.mean() == pytest.approx(MOLECULES, rel=0.05)
        assert 0.9 < np.mean(np.abs(counts - MOLECULES) < 1.96 * errors) < 1
    assert later["late_stoichiometry_error"].mean() > 2 * sooner["late_stoichiometry_error"].mean()
    assert (later["first_frame"] == 30).all()
    assert last["late_stoichiometry"].isna().all()


def test_cells_give_the_bleaching_curve_whatever_its_form():
    time, mask = np.arange(60), np.pad(np.ones((20, 20), int), 14)
    survival = 0.4 * np.exp(-time / 2) + 0.6 * np.exp(-time / 60)
    light = np.r_[np.zeros(5), survival][:, None, None] * 1000 * mask
    source = Source(as_movie(np.random.default_rng(0).normal(500 + light, 50)), mask=mask)
    counts = late(survival, 20, source, rate=0)["late_stoichiometry"]
    assert counts.mean() == pytest.approx(MOLECULES, rel=0.05)
    assert late(survival, 20, Source(), rate=0)["late_stoichiometry"].isna().all()
