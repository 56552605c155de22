import numpy as np
import pytest

from napari_pystachio.core.stats import median, quantile


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_quantiles_are_numpys(size):
    values = np.random.default_rng(size).integers(0, 20, (size, 3)) / 3
    for q in 0, 0.1, 0.5, 0.999, 1:
        assert quantile(values, q) == pytest.approx(np.quantile(values, q))


def test_a_median_of_nothing_or_of_nan_is_nan():
    assert np.isnan(median(np.zeros(0)))
    assert np.isnan(median(np.array([1, np.nan, 2, 3, 4])))
    assert median(np.array([1, 2, np.inf])) == 2
