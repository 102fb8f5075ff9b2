"""Arithmetic on several power flows at once.

A *lane array* is [bus, 2, LANES]: the real and the imaginary part for each flow of a chunk.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gridstep.compiled import compiled_part
from gridstep.model.arrays import Floats

LANES = 16


@compiled_part
def clear(lanes: Floats, first: int, stop: int) -> None:
    """Set some rows of a lane array to zero."""
    for i in range(first, stop):
        for lane in range(LANES):
            lanes[i, 0, lane] = lanes[i, 1, lane] = 0.0


def _add_product(typing: Any, target: Any, i: Any, source: Any, j: Any, block: Any) -> Any:
    """target[i] += block · source[j] in every lane, for a 2×2 block given as a tuple by rows.

    Written as vector instructions, because numba cannot prove that two rows of one array are apart and
    so leaves the plain loop scalar.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        index = ir.IntType(32)

        def halves(position: int) -> list[Any]:
            array = context.make_array(signature.args[position])(context, builder, arguments[position])
            first = builder.mul(arguments[position + 1], arguments[position + 1].type(2 * LANES))
            starts = (builder.add(first, first.type(half * LANES)) for half in range(2))
            return [builder.bitcast(builder.gep(array.data, [s]), vector.as_pointer()) for s in starts]

        def entry(position: int) -> Any:
            one = builder.insert_element(
                vector(None), builder.extract_value(arguments[4], position), index(0)
            )
            return builder.shuffle_vector(one, one, ir.VectorType(index, LANES)(None))

        parts = [builder.load(pointer, align=8, typ=vector) for pointer in halves(2)]
        for row, pointer in enumerate(halves(0)):
            total = builder.load(pointer, align=8, typ=vector)
            for column, part in enumerate(parts):
                product = builder.fmul(entry(2 * row + column), part, flags=["contract"])
                total = builder.fadd(total, product, flags=["contract"])
            builder.store(total, pointer, align=8)

    return types.void(target, types.int64, source, types.int64, types.UniTuple(types.float64, 4)), emit


add_product = intrinsic(_add_product)
