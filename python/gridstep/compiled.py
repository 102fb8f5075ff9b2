"""The one way in which gridstep compiles a function with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile on first use and keep the machine code on disk.

    Division by zero gives inf or NaN, as in NumPy: the kernels read those as divergence. Sums may be
    reordered, so that they vectorise.
    """
    jit = numba.njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
    return cast(_Function, jit(function))
