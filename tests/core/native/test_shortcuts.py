import gc
import math

import numba
import numpy as np
import pytest
from numba.core import codegen, errors, registry

from napari_pystachio.core.native import _kernel_cache, inner_kernel, kernel


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(_kernel_cache, "cache_folder", lambda: None)


@inner_kernel
def _power(value):
    return max(value, 0.5) ** 2 + value**3


@inner_kernel
def _twice(value):
    if math.isnan(value):
        raise ValueError("not a number")
    return _power(value) + _power(-value)


def _total(values):
    return _twice(values[0]) + _power(np.abs(values)[1])


def test_inner_kernels_serve_kernels_and_then_other_packages_functions():
    values = np.array([2.0, 3.0, 1.0])
    for compiled in kernel(_total), numba.njit(_total):
        assert compiled(values) == (4 + 8) + (0.25 - 8) + (9 + 27)
        with pytest.raises(ValueError, match="not a number"):
            compiled(values * np.nan)


def test_numba_is_left_as_it_was_even_by_an_error():
    colours, call_type = errors.termcolor, numba.types.Function.get_call_type
    with pytest.raises(errors.TypingError):
        kernel(lambda value: value.missing)(1.0)
    assert gc.isenabled()
    assert (errors.termcolor, numba.types.Function.get_call_type) == (colours, call_type)
    assert registry.cpu_target.target_context.codegen()._library_class is codegen.JITCodeLibrary
