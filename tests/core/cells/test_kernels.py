"""The fast filters and linear algebra of the cell background, against SciPy and dense arrays."""

import numpy as np
import pytest
from scipy import ndimage

from napari_pystachio.core.cells._filters import dilated, eroded
from napari_pystachio.core.cells._linear_unmixing import (
    CELLS,
    N_IMAGES,
    RESIDUAL,
    BackgroundVariance,
    FitRegion,
    Unmixer,
)
from napari_pystachio.core.cells._patches import padded_images
from napari_pystachio.core.cells._segmentation import within_edges
from napari_pystachio.core.imaging import gaussian_blur

SHAPES = [(1, 1), (5, 70), (65, 33)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("radius", [1, 2, 9])
def test_filters_match_scipy(shape, radius):
    image = np.random.default_rng(0).normal(size=shape)
    for order in (0, 0), (1, 0), (1, 1), (0, 2):
        expected = ndimage.gaussian_filter(image, radius, order, truncate=6)
        np.testing.assert_allclose(gaussian_blur(image, radius, order), expected, atol=1e-4)
    for fast, plain in (dilated, ndimage.maximum_filter), (eroded, ndimage.minimum_filter):
        np.testing.assert_array_equal(fast(image, radius), plain(image, 2 * radius + 1))


def test_each_region_is_cut_at_its_own_edge():
    light = np.zeros((30, 60), np.float32)
    light[2:22, 2:22], light[4:20, 4:20] = 100, 1000  # a halo that is a third of the area
    light[2:22, 30:50], light[3:21, 31:49] = 1, 3
    light[26:28, 5:8] = 500  # too small for a cell
    np.testing.assert_array_equal(within_edges(light, light > 0, None), np.isin(light, [1000, 3]))


@pytest.mark.parametrize("shape", [(45, 203), (150, 37)])
def test_unmixing_of_overlapping_cells_on_a_slope_with_gaps_in_the_data(shape):
    rng, (y, x) = np.random.default_rng(0), np.indices(shape)
    corners = [(0, 0), (5, 9), (shape[0] - 20, shape[1] - 19), (shape[0] - 24, 3)]
    images = [(np.s_[i : i + 20, j : j + 19], rng.random((20, 19), np.float32)) for i, j in corners]
    brightness, cells = np.array([300, 50, 700, 90]), np.zeros(shape, np.float32)
    for (box, image), each in zip(images, brightness, strict=True):
        cells[box] += each * image
    fitted = rng.random(shape) < 0.9
    frame = np.where(fitted, 5000 + cells + x - y / 2, 0)
    unmixer = Unmixer.of(FitRegion.of(fitted, fitted, frame), images, 1.3)
    terms, parts = BackgroundVariance(100.0, 2.0, 0.1), padded_images(N_IMAGES, shape)

    found, foci = unmixer.unmix(frame, terms, 2, parts)
    np.testing.assert_allclose(found, brightness, atol=1.5)
    np.testing.assert_allclose(parts[CELLS], cells, atol=2)
    assert not len(foci) and np.abs(parts[RESIDUAL]).max() < 2

    cells, matched = parts[CELLS], unmixer.filter
    error = 0.1 * ndimage.maximum_filter(cells, 5) / matched.noise
    np.testing.assert_allclose(unmixer.variance(terms, cells), 100 + 2 * cells + error**2, 1e-5)
    weights = (np.outer(matched.profile, matched.profile) - matched.mean) / matched.power
    heights = ndimage.correlate(cells, weights, mode="constant") * fitted
    np.testing.assert_allclose(unmixer.heights(cells), heights, atol=0.01)
