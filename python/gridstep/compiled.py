"""The ways in which gridstep compiles a function with numba."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from gridstep.progress import doing

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",  # division by zero gives inf or NaN, which the kernels read as divergence
    "fastmath": {"contract", "reassoc", "nsz"},  # sums may be reordered, so that they vectorise
    "no_cfunc_wrapper": True,
}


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


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "neither gridstep's folder nor the user's cache folder can be written, so each run compiles its "
        "kernels anew; to keep them, set NUMBA_CACHE_DIR to a folder that can be written",
        stacklevel=2,
    )


def _cached(function: _Function, **options: Any) -> _Function:
    try:
        return cast(_Function, numba.njit(cache=True, **options, **_OPTIONS)(function))
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
    _warn_of_no_cache()
    return cast(_Function, numba.njit(**options, **_OPTIONS)(function))


def compiled(function: _Function) -> _Function:
    """Compile on first use and keep the machine code on disk."""
    return _cached(function)


def compiled_in_place(function: _Function) -> _Function:
    """As `compiled`, for a kernel that allocates nothing and returns no array.

    It needs no reference counting, which is most of what numba would compile for tuples of arrays.
    """
    return _cached(function, _nrt=False)


def compiled_part(function: _Function) -> _Function:
    """A function that allocates nothing, for kernels to call. Its machine code becomes part of theirs."""
    return cast(_Function, register_jitable(_nrt=False, **_OPTIONS)(function))
