"""Arithmetic on several power flows at once.

A *lane array* is [bus, 2, LANES]: the real and the imaginary part for each flow of a chunk. The operations
on its rows are written as vector instructions, because numba cannot prove that two rows are apart and so
leaves the plain loops scalar.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gridstep.compiled import compiled_part
from gridstep.core.arrays import Floats

LANES = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _halves(context: Any, builder: Any, signature: Any, arguments: Any, position: int) -> list[Any]:
    """Pointers to both parts of a row, for the lane array at this position and the index that follows it."""
    array = context.make_array(signature.args[position])(context, builder, arguments[position])
    first = builder.mul(arguments[position + 1], arguments[position + 1].type(2 * LANES))
    starts = (builder.add(first, first.type(half * LANES)) for half in range(2))
    return [builder.bitcast(builder.gep(array.data, [start]), _VECTOR.as_pointer()) for start in starts]


def _clear_row(typing: Any, target: Any, i: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for pointer in _halves(context, builder, signature, arguments, 0):
            builder.store(_VECTOR(None), pointer, align=8)

    return types.void(target, types.int64), emit


def _add_product(typing: Any, target: Any, i: Any, source: Any, j: Any, block: Any) -> Any:
    """target[i] += block · source[j] in every lane, for a 2×2 block given as a tuple by rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        index = ir.IntType(32)

        def entry(position: int) -> Any:
            one = builder.insert_element(
                _VECTOR(None), builder.extract_value(arguments[4], position), index(0)
            )
            return builder.shuffle_vector(one, one, ir.VectorType(index, LANES)(None))

        sources = _halves(context, builder, signature, arguments, 2)
        parts = [builder.load(pointer, align=8, typ=_VECTOR) for pointer in sources]
        for row, pointer in enumerate(_halves(context, builder, signature, arguments, 0)):
            total = builder.load(pointer, align=8, typ=_VECTOR)
            for column, part in enumerate(parts):
                product = builder.fmul(entry(2 * row + column), part, flags=["contract"])
                total = builder.fadd(total, product, flags=["contract"])
            builder.store(total, pointer, align=8)

    return types.void(target, types.int64, source, types.int64, types.UniTuple(types.float64, 4)), emit


def _set_sum(typing: Any, target: Any, i: Any, first: Any, j: Any, second: Any, k: Any) -> Any:
    """target[i] = first[j] + second[k] in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = (_halves(context, builder, signature, arguments, position) for position in (0, 2, 4))
        for pointer, *terms in zip(*rows, strict=True):
            total = builder.fadd(*(builder.load(term, align=8, typ=_VECTOR) for term in terms))
            builder.store(total, pointer, align=8)

    return types.void(target, types.int64, first, types.int64, second, types.int64), emit


clear_row, add_product, set_sum = intrinsic(_clear_row), intrinsic(_add_product), intrinsic(_set_sum)


@compiled_part
def clear(lanes: Floats, first: int, stop: int) -> None:
    """Set some rows of a lane array to zero."""
    for i in range(first, stop):
        clear_row(lanes, i)
