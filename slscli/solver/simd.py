"""The two vector operations of the sweep.

The sweep's rows are 10 to 30 numbers long. LLVM vectorises only much longer loops by itself, so
these are written out. They round `width` up to whole lanes, so rows must be `padded`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LANES = 8


def padded(width: int) -> int:
    return -(-width // _LANES) * _LANES


def _row_operation(add: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), _LANES)
        zero, lanes = (context.get_constant(types.intp, number) for number in (0, _LANES))

        def row(position: int) -> Any:
            kind, index = signature.args[position], [values[position + 1], zero]
            array = context.make_array(kind)(context, builder, values[position])
            return cgutils.get_item_pointer(context, builder, kind, array, index)

        rows = row(0), row(3)
        first = builder.insert_element(vector(ir.Undefined), values[2], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)(None))
        with cgutils.for_range_slice(builder, zero, values[5], lanes) as (column, _):
            to, of = (builder.bitcast(builder.gep(r, [column]), vector.as_pointer()) for r in rows)
            result = builder.fmul(factors, builder.load(of, align=8), flags=["contract"])
            if add:
                result = builder.fadd(builder.load(to, align=8), result, flags=["contract"])
            builder.store(result, to, align=8)

    def operation(_: Any, target: Any, i: Any, factor: Any, source: Any, k: Any, width: Any) -> Any:
        index = types.intp
        return types.void(target, index, types.float64, source, index, index), generate

    return intrinsic(operation)


# Both take (target, i, factor, source, k, width).
set_row = _row_operation(add=False)  # target[i, :width] = factor · source[k, :width]
add_row = _row_operation(add=True)  # target[i, :width] += factor · source[k, :width]
