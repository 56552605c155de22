"""A dot product that uses vector instructions, yet adds in the same order on every processor.

The compiler vectorises a sum only if it may reorder it, and then no two builds agree exactly.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 32

_FLOAT = ir.FloatType()
_VECTOR = ir.VectorType(_FLOAT, LANES)


@intrinsic  # type: ignore[untyped-decorator]
def dot_rows(_: Any, matrix: Any, first: Any, second: Any, count: Any) -> Any:
    """For kernels: the dot product of the first `count` values, a multiple of `LANES`, in two rows
    of a contiguous float32 matrix."""
    if matrix != types.float32[:, ::1]:
        return None
    return types.float32(matrix, types.intp, types.intp, types.intp), _generate


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    *rows, count = arguments[1:]
    width = builder.extract_value(matrix.shape, 1)
    starts = [builder.gep(matrix.data, [builder.mul(row, width)]) for row in rows]
    sums = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None))
    with cgutils.for_range_slice(builder, count.type(0), count, count.type(LANES)) as (at, _):
        places = [builder.gep(start, [at]) for start in starts]
        a, b = (builder.load(builder.bitcast(p, _VECTOR.as_pointer()), align=4) for p in places)
        builder.store(builder.fadd(builder.load(sums), builder.fmul(a, b)), sums)
    total = builder.load(sums)
    while (half := total.type.count // 2) > 0:
        low, high = (_part(builder, total, start, half) for start in (0, half))
        total = builder.fadd(low, high)
    return builder.extract_element(total, ir.IntType(32)(0))


def _part(builder: Any, vector: Any, start: int, length: int) -> Any:
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), length), list(range(start, start + length)))
    return builder.shuffle_vector(vector, vector, lanes)
