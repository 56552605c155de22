"""Compiled kernels, their cache and SIMD: all that touches numba's private interfaces."""

from ._compiling import compiler_identity, inner_kernel, kernel, on_compiling
from ._kernel_cache import cache_folder
from ._simd import (
    PADDING,
    SIMD_WIDTH,
    absolute,
    arange_from,
    broadcast,
    float32x8,
    float64x8,
    floor,
    greater_mask,
    horizontal_sum,
    load,
    load_broadcast,
    maximum,
    minimum,
    padded_zeros,
    sqrt,
    store,
)

__all__ = [
    "PADDING",
    "SIMD_WIDTH",
    "absolute",
    "arange_from",
    "broadcast",
    "cache_folder",
    "compiler_identity",
    "float32x8",
    "float64x8",
    "floor",
    "greater_mask",
    "horizontal_sum",
    "inner_kernel",
    "kernel",
    "load",
    "load_broadcast",
    "maximum",
    "minimum",
    "on_compiling",
    "padded_zeros",
    "sqrt",
    "store",
]
