import pytest
from scipy.stats import binomtest

from napari_pystachio.core.stats import binomial_share


@pytest.mark.parametrize(("k", "n"), [(0, 1), (1, 1), (0, 40), (7, 40), (40, 40), (999, 1000)])
def test_wilsons_interval_is_scipys(k, n):
    share = binomial_share(k, n)
    assert share.value == k / n
    assert share.interval == pytest.approx(
        binomtest(k, n).proportion_ci(method="wilson"), rel=1e-12
    )
