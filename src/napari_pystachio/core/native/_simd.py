"""Explicit SIMD for kernels: `float32x8`, a vector of eight float32 lanes.

It supports + - * / and <, which gives 1.0 or 0.0 in each lane. Scalars are broadcast.
A load from a float64 array gives a `float64x8`, which works alike. The two do not mix.

LLVM vectorises only long loops, and sums only if it may reorder them, which makes results depend
on the processor. The rows of a spot are short, and these operations round identically everywhere.

Bounds are not checked. A load or store near the end of a row runs on into the next, so an array
that is used to its end must come from `padded_zeros`. Arrays must be C-ordered.

The operations can be called only from kernels. Their Python definitions generate LLVM code, and
their docstrings give the signature that a kernel uses.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from ..base import Float32Array

SIMD_WIDTH = 8
PADDING = 4 * SIMD_WIDTH  # elements; the furthest that a kernel may run past an array's end

_CACHE_LINE = 64  # bytes

float32x8: TypeAlias = Any
float64x8: TypeAlias = Any

_INDEX = ir.IntType(32)


def padded_zeros(*shape: int) -> Float32Array:
    """A float32 array of zeros, followed in memory by `PADDING` spare elements.

    It starts on a cache line, since a load that straddles two lines is slower.
    """
    size = math.prod(shape)
    memory = np.zeros(size + PADDING + _CACHE_LINE // 4, np.float32)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE // 4
    return memory[start : start + size].reshape(shape)


class _VectorType(types.Type):
    def __init__(self, lane: Any) -> None:
        super().__init__(f"{lane}x{SIMD_WIDTH}")
        self.lane = lane


def _vector_model(manager: Any, ty: Any) -> Any:
    lane = manager[ty.lane].get_value_type()
    return models.PrimitiveModel(manager, ty, ir.VectorType(lane, SIMD_WIDTH))


register_model(_VectorType)(_vector_model)


def _lane_types(arg_types: Any) -> set[Any]:
    """The types of the elements in a call's arrays and vectors; float32 if it has none."""
    arrays = {ty.dtype for ty in arg_types if isinstance(ty, types.Array)}
    return arrays | {ty.lane for ty in arg_types if isinstance(ty, _VectorType)} or {types.float32}


def _operation(result: Any, name: Any = None) -> Callable[[Callable[..., Any]], Any]:
    """Register an LLVM code generator as a function for kernels, or as the operator `name`.

    `result` is the numba type that it returns, or a function from a lane's type to that. The
    generator receives the IR builder, a vector for each scalar or vector argument, and one address
    for an array with its indices.
    """

    def define(codegen: Callable[..., Any]) -> Any:
        class Typing(templates.AbstractTemplate):
            key = staticmethod(name or codegen)

            def generic(self, arg_types: Any, _: Any) -> Any:
                lane, *others = _lane_types(arg_types)
                if others or lane not in (types.float32, types.float64):
                    return None
                if any(isinstance(ty, types.Array) and ty.layout != "C" for ty in arg_types):
                    return None
                if name and not any(isinstance(ty, _VectorType) for ty in arg_types):
                    return None
                return (result if isinstance(result, types.Type) else result(lane))(*arg_types)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            (lane,) = _lane_types(signature.args)
            return codegen(builder, *_operands(context, builder, lane, signature.args, values))

        templates.infer_global(name or codegen, types.Function(Typing))
        vector, number = _VectorType, types.Number
        mixed = [(vector, vector), (vector, number), (number, vector)]
        for arg_types in mixed if name else [(types.VarArg(types.Any),)]:
            lower_builtin(name or codegen, *arg_types)(lower)
        return codegen

    return define


def _operands(context: Any, builder: Any, lane: Any, arg_types: Any, values: Any) -> list[Any]:
    """Convert a call's arguments to LLVM vectors and addresses."""
    if not arg_types:
        return []
    ty, value = arg_types[0], values[0]
    if isinstance(ty, types.Array):
        array = context.make_array(ty)(context, builder, value)
        typed_indices = zip(values[1:], arg_types[1:], strict=True)
        index = [context.cast(builder, *typed_index, types.intp) for typed_index in typed_indices]
        if len(index) == 1:  # a flat index
            return [builder.gep(array.data, index)]
        return [cgutils.get_item_pointer(context, builder, ty, array, index)]
    if not isinstance(ty, _VectorType):
        value = _splat(builder, context.cast(builder, value, ty, lane))
    return [value, *_operands(context, builder, lane, arg_types[1:], values[1:])]


def _splat(builder: Any, number: Any) -> Any:
    empty = ir.VectorType(number.type, SIMD_WIDTH)(ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, number, _INDEX(0)), [0] * SIMD_WIDTH)


def _as_vector(builder: Any, address: Any) -> Any:
    return builder.bitcast(address, ir.VectorType(address.type.pointee, SIMD_WIDTH).as_pointer())


def _shuffle(builder: Any, vector: Any, indices: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(indices))(indices))


def _call_intrinsic(builder: Any, name: str, vector: Any) -> Any:
    ty = ir.FunctionType(vector.type, [vector.type])
    name = f"llvm.{name}.v{SIMD_WIDTH}{vector.type.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, ty, name), [vector])


@_operation(_VectorType)
def load(builder: Any, address: Any) -> Any:
    """``load(array, *index)``: eight consecutive elements, starting at the index."""
    return builder.load(_as_vector(builder, address), align=4)


@_operation(_VectorType)
def load_broadcast(builder: Any, address: Any) -> Any:
    """``load_broadcast(array, *index)``: one element, in every lane."""
    return _splat(builder, builder.load(address))


@_operation(types.none)
def store(builder: Any, vector: Any, address: Any) -> Any:
    """``store(vector, array, *index)``: write eight elements, starting at the index."""
    builder.store(vector, _as_vector(builder, address), align=4)
    return cgutils.voidptr_t(None)


@_operation(_VectorType)
def broadcast(_: Any, number: Any) -> Any:
    """``broadcast(x)``: a scalar in every lane."""
    return number


@_operation(_VectorType)
def arange_from(builder: Any, number: Any) -> Any:
    """``arange_from(x)``: x, x + 1, …, x + 7."""
    return builder.fadd(number, number.type([float(lane) for lane in range(SIMD_WIDTH)]))


@_operation(lambda lane: lane)
def horizontal_sum(builder: Any, vector: Any) -> Any:
    """``horizontal_sum(vector)``: the sum of the lanes, added pairwise in fixed order."""
    while half := vector.type.count // 2:
        halves = (list(range(start, start + half)) for start in (0, half))
        vector = builder.fadd(*(_shuffle(builder, vector, indices) for indices in halves))
    return builder.extract_element(vector, _INDEX(0))


@_operation(types.uint8)
def greater_mask(builder: Any, vector: Any, threshold: Any) -> Any:
    """``greater_mask(vector, threshold)``: a uint8 with bit k set where lane k is greater."""
    return builder.bitcast(builder.fcmp_ordered(">", vector, threshold), ir.IntType(SIMD_WIDTH))


@_operation(_VectorType)
def maximum(builder: Any, one: Any, other: Any) -> Any:
    """``maximum(a, b)``: the greater in each lane; b where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)


@_operation(_VectorType)
def minimum(builder: Any, one: Any, other: Any) -> Any:
    """``minimum(a, b)``: the lesser in each lane; b where either is NaN."""
    return builder.select(builder.fcmp_ordered("<", one, other), one, other)


@_operation(_VectorType)
def sqrt(builder: Any, vector: Any) -> Any:
    """``sqrt(vector)``: the square root of each lane."""
    return _call_intrinsic(builder, "sqrt", vector)


@_operation(_VectorType)
def floor(builder: Any, vector: Any) -> Any:
    """``floor(vector)``: each lane rounded down."""
    return _call_intrinsic(builder, "floor", vector)


@_operation(_VectorType)
def absolute(builder: Any, vector: Any) -> Any:
    """``absolute(vector)``: the absolute value of each lane."""
    return _call_intrinsic(builder, "fabs", vector)


@_operation(_VectorType, operator.lt)
def _less_than(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", one, other), one.type(1.0), one.type(0.0))


for _instruction, _operators in {
    ir.IRBuilder.fadd: (operator.add, operator.iadd),
    ir.IRBuilder.fsub: (operator.sub, operator.isub),
    ir.IRBuilder.fmul: (operator.mul, operator.imul),
    ir.IRBuilder.fdiv: (operator.truediv, operator.itruediv),
}.items():
    for _operator in _operators:
        _operation(_VectorType, _operator)(_instruction)
