import numpy as np

from napari_pystachio.core.native import _simd as simd
from napari_pystachio.core.native._compiling import kernel


@kernel
def every_operation(values, out):
    a, b = simd.load(values, 0, 3), simd.load(values, 13)
    results = (
        (a + b) * a / b - 2 * simd.load_broadcast(values, 1, 0),
        simd.maximum(a, b) - simd.minimum(a, 0.5) + (a < b),
        simd.sqrt(simd.absolute(a)) + simd.floor(b),
        simd.arange_from(-2) * simd.broadcast(3),
    )
    for row in range(len(results)):
        simd.store(results[row], out, row, 0)
    return simd.horizontal_sum(a), simd.greater_mask(a, b)


def test_vectors_round_as_numpy_does():
    values = np.random.default_rng(0).normal(0, 3, (2, 11)).astype(np.float32)
    a, b, out = values[0, 3:], values[1, 2:10], np.zeros((4, 8), np.float32)
    total, bits = every_operation(values, out)
    expected = [
        (a + b) * a / b - 2 * values[1, 0],
        np.maximum(a, b) - np.minimum(a, 0.5) + (a < b),
        np.sqrt(abs(a)) + np.floor(b),
        3 * np.arange(-2, 6),
    ]
    np.testing.assert_array_equal(out, expected)
    assert total == a.reshape(2, 2, 2).sum(axis=0).sum(axis=0).sum()
    assert bits == np.packbits(a > b, bitorder="little")[0]


@kernel
def in_double_precision(values, out):
    a, b = simd.load(values, 0, 0), simd.load(values, 1, 0)
    simd.store(simd.sqrt(simd.minimum(a * a, 0.7)) / (0.1 + b), out, 0)


def test_float64_arrays_keep_their_precision():
    values, out = np.random.default_rng(0).normal(size=(2, 8)), np.zeros(8)
    in_double_precision(values, out)
    np.testing.assert_array_equal(out, np.sqrt(np.minimum(values[0] ** 2, 0.7)) / (0.1 + values[1]))
