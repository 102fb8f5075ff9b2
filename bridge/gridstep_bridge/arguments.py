"""The arguments of a call, as the table of addresses that julia/src/bridge.jl reads.

Julia wraps the memory in plain arrays of its own, so nothing is copied and nothing depends on how a
version of juliacall converts. Their axes are in reverse order, because Julia stores by columns.
"""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Argument = NDArray[Any] | int | float | str

_INTEGER, _TEXT = 0, 1
_ELEMENTS: dict[np.dtype[Any], int] = {
    np.dtype(name): code for code, name in enumerate(("float64", "complex128", "int64", "bool"), start=2)
}


def describe(arguments: Sequence[Argument]) -> tuple["array[int]", list[NDArray[Any]]]:
    """The table, and the arrays that must outlive the call.

    After the count, each argument is (_INTEGER, value) or (code, address, number of axes, *their lengths).
    """
    table, lent = [len(arguments)], []
    for argument in arguments:
        if isinstance(argument, int):
            table += (_INTEGER, argument)
            continue
        values: NDArray[Any]
        if isinstance(argument, str):
            values, code = np.frombuffer(argument.encode(), np.uint8), _TEXT
        else:
            values = np.asarray(argument)
            code = _ELEMENTS.get(values.dtype, 0)
            if not (code and values.flags.c_contiguous and values.flags.aligned):
                raise TypeError(
                    "Julia takes C-contiguous arrays of float64, complex128, int64 or bool, "
                    f"not {values.dtype} with strides {values.strides}"
                )
        lent.append(values)
        table += (code, values.ctypes.data, values.ndim, *values.shape[::-1])
    return array("q", table), lent
