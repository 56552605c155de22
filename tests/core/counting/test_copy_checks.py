"""Copy numbers under changed outlines, in nucleus and cytoplasm, and their checks."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_pystachio import core
from napari_pystachio.core.base import Estimate, as_movie
from napari_pystachio.core.cells import fit_cell_background, without_holes
from napari_pystachio.core.counting._copy_numbers import Molecule, count_copies
from napari_pystachio.core.imaging import CorrectedMovie, FrameStatus
from napari_pystachio.core.settings import CellSettings

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")
ISINGLE = 5000


def count(movie, mask, nuclei=None, **keys):
    frames = range(len(movie))
    known = {"chosen_frames": frames, "frame_status": FrameStatus(laser_on_frame=0)}
    corrected = CorrectedMovie(as_movie(movie), frames, mask=mask, nuclei=nuclei, **known)
    return count_copies(corrected, CellSettings(), Molecule(Estimate(ISINGLE)), None, **keys)


def failed(result):
    return [check.spec.code for check in result.checks if not check.passed]


def field(radius=8, beam=np.inf, first=1.0):
    """Five frames of 16 round cells of about 200 molecules, with outlines of any radius."""
    rng, (y, x) = np.random.default_rng(0), np.indices((224, 224))
    cell, distance = y // 56 * 4 + x // 56, np.hypot(y % 56 - 28, x % 56 - 28)
    ball = np.sqrt(np.maximum(12**2 - distance**2, 0))
    light = ISINGLE * rng.poisson(200, 16)[cell] * ball * 16 / ball.sum()
    light = ndimage.gaussian_filter(light, 1.5) * np.exp(-((x / beam) ** 2))
    decay = np.array([first, *np.exp(-np.arange(1, 5) / 20)])
    movie = rng.normal(500 + decay[:, None, None] * light, 100)
    return movie, (cell + 1) * (distance <= radius)


@pytest.mark.parametrize(
    ("keys", "codes"),
    [
        ({"radius": 12}, []),
        ({"radius": 3}, ["copies_depend_on_outline"]),
        ({"radius": 12, "first": 0.75}, ["copies_depend_on_frame"]),
        ({"radius": 12, "beam": 250}, ["copies_depend_on_position"]),
    ],
)
def test_each_check_fails_for_its_own_cause(keys, codes):
    result = count(*field(**keys))
    assert len(result.checks) == 3
    assert failed(result) == codes


def test_fitted_walls_divide_the_light_of_touching_cells_whose_mask_is_shifted():
    y, x = np.indices((70, 70))
    along = np.maximum(abs(x - 35) - 9, 0)
    rods = np.sqrt([np.maximum(4.5**2 - along**2 - (y - row) ** 2, 0) for row in (25.5, 35, 44.5)])
    molecules = np.array([40, 100, 200])
    light = ndimage.gaussian_filter(np.tensordot(molecules / rods.sum(axis=(1, 2)), rods, 1), 1.5)
    movie = np.random.default_rng(0).normal(500 + ISINGLE * light, 30, (2, 70, 70))
    mask = np.roll(np.where(rods.any(axis=0), rods.argmax(axis=0) + 1, 0), 1, axis=0)
    known = {"chosen_frames": range(2), "frame_status": FrameStatus(laser_on_frame=0)}
    corrected = CorrectedMovie(as_movie(movie), range(2), mask=mask, **known)
    plain, fitted = (
        count(movie, mask, cell_background=each).copy_numbers["Copy number"] / molecules
        for each in (None, fit_cell_background(corrected, CellSettings()))
    )
    assert abs(fitted - 1).max() < 0.03 < abs(plain - 1).max()


def test_a_partly_lit_frame_widens_the_interval_and_checks_can_be_turned_off():
    checked, plain = (count(*field(12, first=0.75), checks=on) for on in (True, False))
    assert not plain.checks
    assert plain.copy_number_mean.interval[1] < 165 < 190 < checked.copy_number_mean.interval[1]


def yeast(nuclear, cytoplasmic, seed=0, frames=1):
    """A sphere with a nucleus off its centre, from points whose blur grows with their depth."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((96, 96))
    points = rng.uniform(-22, 22, (400_000, 3))
    points = points[np.linalg.norm(points, axis=1) < 22]
    inside = np.linalg.norm(points - [7, -4, 0], axis=1) < 9
    weights = np.where(inside, nuclear / inside.sum(), cytoplasmic / (~inside).sum())
    light, depth = np.zeros(y.shape), np.abs(points[:, 2]) // 4
    for layer in np.unique(depth):
        own, edges = depth == layer, np.arange(97) - 48.5
        plane = np.histogram2d(*points[own, :2].T, [edges, edges], weights=weights[own])[0]
        light += ndimage.gaussian_filter(plane, np.hypot(1.4, layer))
    movie = rng.normal(500 + ISINGLE * light, 60, (frames, 96, 96))
    return movie, 1 * (np.hypot(y - 48, x - 48) < 22), 1 * (np.hypot(y - 55, x - 44) < 9)


@pytest.mark.parametrize("nuclear", [0, 40, 300])
def test_the_cytoplasm_above_and_below_the_nucleus_is_not_nuclear(nuclear):
    result = count(*yeast(nuclear, 500))
    nucleus, cytoplasm = result.nuclear_copy_number_mean, result.cytoplasmic_copy_number_mean
    assert nucleus.value == pytest.approx(nuclear, abs=25)
    assert nucleus.interval[0] <= nuclear <= nucleus.interval[1]
    assert nucleus.value + cytoplasm.value == pytest.approx(result.copy_number_mean.value)


def test_a_bright_nucleus_is_found_and_a_mask_of_it_is_read(tmp_path):
    movie, mask, nucleus = yeast(300, 500, frames=3)
    settings = core.Settings(experiment="cells", I_single=ISINGLE, num_procs=1)
    found = core.analyse(movie, settings, mask=mask).results
    assert found["nuclear_copy_number_mean"] == pytest.approx(300, rel=0.1)

    for name, image in {"elsewhere": np.roll(nucleus, -20, 0), "small": nucleus[:50]}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", image.astype("uint8"))
    settings = settings.replace(nucleus_mask_file=tmp_path / "elsewhere.tif")
    assert core.analyse(movie, settings, mask=mask).results["nuclear_copy_number_mean"] < 100
    with pytest.raises(core.InputError, match="nucleus_mask_file is 96 × 50"):
        core.analyse(movie, settings.replace(nucleus_mask_file=tmp_path / "small.tif"), mask=mask)


def test_cells_with_no_nucleus_have_no_nuclear_count():
    movie, mask, nucleus = yeast(0, 500)
    assert count(movie, mask).nuclear_copy_number_mean is None
    for nuclei in 0 * nucleus, mask:
        result = count(movie, mask, nuclei)
        assert result.nuclear_copy_number_mean is None
        assert [note.code for note in result.notes] == ["cells_without_nucleus"]


def test_only_holes_within_one_cell_are_filled():
    labels = np.zeros((9, 12), np.int32)
    labels[1:8, 1:6], labels[1:8, 6:11] = 3, 5
    whole = labels.copy()
    labels[3, 2:4] = labels[5, 5:7] = whole[5, 5:7] = 0
    np.testing.assert_array_equal(without_holes(labels), whole)


@pytest.mark.slow
def test_mig1_hardly_depends_on_its_outline_and_its_late_foci_are_counted(data):
    movie, mask = (tifffile.imread(data / f"mig1/{n}.tif")[..., :64] for n in ("mig1", "mig1_mask"))
    mask, (y, x) = mask > 0, np.indices(mask.shape)
    settings = core.Settings(experiment="cells", I_single=ISINGLE, pixel_size=0.08, num_procs=1)
    masks = mask, mask & (np.hypot(y - 70, x - 22) > 4), np.roll(mask, 1, 0)
    analyses = [core.analyse(movie, settings, mask=each) for each in masks]
    copies = [analysis.results["copy_number_mean"] for analysis in analyses]
    assert max(copies) < 1.03 * min(copies)
    assert analyses[0].tables["stoichiometry_left_out"]["late_stoichiometry"].count() >= 3
