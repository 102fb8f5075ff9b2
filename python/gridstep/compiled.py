"""The one way in which gridstep compiles a function with numba."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from gridstep.progress import doing

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Announcer(event.Listener):  # type: ignore[misc]
    """Names the wait whenever numba compiles, which it does under a lock."""

    def __init__(self) -> None:
        self._open: list[AbstractContextManager[object]] = []

    def on_start(self, started: Any) -> None:
        package = str(started.data["dispatcher"].py_func.__module__).partition(".")[0]
        kept = ", once for this installation" if package == "gridstep" else ""
        self._open.append(nullcontext() if self._open else doing(f"Compiling {package}'s kernels{kept}"))
        self._open[-1].__enter__()

    def on_end(self, _: Any) -> None:
        if self._open:
            self._open.pop().__exit__(None, None, None)


event.register("numba:compile", _Announcer())


def compiled(function: _Function) -> _Function:
    """Compile on first use and keep the machine code on disk.

    Division by zero gives inf or NaN, as in NumPy: the kernels read those as divergence. Sums may be
    reordered, so that they vectorise.
    """
    jit = numba.njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
    return cast(_Function, jit(function))
