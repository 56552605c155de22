import numpy as np
import pytest
import scipy

from napari_pystachio.core import Progress
from napari_pystachio.core.base import as_movie
from napari_pystachio.core.imaging._filters import gaussian_blur, median_filter_3x3
from napari_pystachio.core.imaging._pixel_moments import PixelMoments


def test_the_median_filter_is_scipys():
    image = np.random.default_rng(0).integers(0, 9, (20, 13)).astype(np.float32)
    np.testing.assert_array_equal(median_filter_3x3(image), scipy.ndimage.median_filter(image, 3))


@pytest.mark.parametrize("shape", [(40, 23), (3, 50)])
def test_the_gaussian_blur_is_scipys(shape):
    image = np.random.default_rng(0).normal(100, 10, shape)
    expected = scipy.ndimage.gaussian_filter(image, 1.5)
    np.testing.assert_allclose(gaussian_blur(image, 1.5), expected, rtol=1e-5)


@pytest.mark.parametrize("count", [4, 13])
def test_pixel_moments_match_their_definition(count):
    movie = np.random.default_rng(count).poisson(300, (2 * count, 17, 20)).astype(float)
    moments = PixelMoments.of(as_movie(movie), np.arange(len(movie)), 2, Progress())
    halves = movie.reshape(2, count, 17, 20)
    own = np.diff(halves, axis=1)
    cross = np.array([[[[0, 1, 0], [1, 0, 1], [0, 1, 0]]]])
    around = scipy.ndimage.correlate(own, cross, mode="mirror")
    residual = (own**2).sum(1) - (own * around).sum(1) ** 2 / (around**2).sum(1)
    np.testing.assert_allclose(moments.variance, residual / (2 * (count - 2)), 1e-4, 1e-2)
    np.testing.assert_allclose(moments.mean, halves.mean(axis=1), rtol=1e-6)
    np.testing.assert_allclose(moments.last_quarter, movie[-count // 2 :].mean(axis=0), rtol=1e-6)
    np.testing.assert_array_equal(moments.peak, movie.max(axis=0))
