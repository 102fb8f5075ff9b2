"""Calls into the Julia module `GridStep`, from any thread. Julia starts at the first one.

No Julia value ever reaches the caller: what Julia keeps is known by a number, and results are plain
Python values or are written into the caller's arrays.
"""

import importlib.util
import sys
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from gridstep_bridge.arguments import Argument, describe
from gridstep_bridge.errors import JuliaFailure
from gridstep_bridge.owner import MainThread, Owner, OwnThread

__all__ = ["JuliaFailure", "call", "include", "missing", "release", "sources"]


def sources() -> Path:
    """The folder of GridStep.jl: inside this package in a wheel, or beside it in a checkout."""
    package = Path(__file__).resolve().parent
    shipped = package / "julia" / "src"
    return shipped if shipped.is_dir() else package.parents[1] / "julia" / "src"


def missing() -> str | None:
    """What to install before Julia can start, or None. It does not start Julia."""
    if sys.modules.get("juliacall") or importlib.util.find_spec("juliacall"):
        return None
    return (
        'the julia engine needs juliacall: run pip install ".[julia]" in gridstep\'s folder. '
        "Its first start then downloads Julia, PowerModels, JuMP and Ipopt"
    )


class _Runtime:
    def __init__(self) -> None:
        self._choosing = threading.Lock()
        self._owner: Owner | None = None
        self._dispatch: Callable[[int], Any] | None = None
        self._failure: str | None = None
        self.released: deque[int] = deque()

    def owner(self) -> Owner:
        if self._owner is None:
            if reason := missing():
                raise JuliaFailure(reason)
            with self._choosing:
                on_main = threading.current_thread() is threading.main_thread() or "juliacall" in sys.modules
                self._owner = self._owner or (MainThread() if on_main else OwnThread())
        return self._owner

    def _start(self) -> Callable[[int], Any]:
        from gridstep_bridge.startup import import_juliacall, keep_for_ever

        if self._failure:  # a second attempt to initialise libjulia would crash
            raise JuliaFailure(self._failure)
        print("Julia is starting. This takes a while, and minutes the first time.", file=sys.stderr)
        self._failure = "Julia's start was interrupted; restart Python to use it"
        try:
            juliacall = import_juliacall(self.owner())
            # A module of its own leaves the user's Main alone.
            home = juliacall.Main.seval("Module(:GridStepHome)")
            juliacall.Base.include(home, str(sources() / "GridStep.jl"))
            dispatch: Callable[[int], Any] = home.GridStep.dispatch
        except Exception as error:
            self._failure = f"Julia could not start: {type(error).__name__}: {error}"
            keep_for_ever(error)
        else:
            keep_for_ever(dispatch)
            self._dispatch = dispatch
            return dispatch
        raise JuliaFailure(self._failure)

    def enter(self, arguments: tuple[Argument, ...]) -> Any:
        dispatch = self._start() if self._dispatch is None else self._dispatch
        while self.released:
            table, _lent = describe(("release!", self.released.popleft()))
            dispatch(table.buffer_info()[0])
        table, _lent = describe(arguments)
        result = dispatch(table.buffer_info()[0])
        if isinstance(result, tuple):
            raise JuliaFailure(f"Julia failed in {arguments[0]}: {result[0]}")
        return result


_RUNTIME = _Runtime()


def call(function: str, *arguments: Argument) -> Any:
    """Call `GridStep.function`, whose name may be dotted. It must return nothing, a number or a String.

    Julia sees the arrays themselves, with their axes reversed, and must not keep them.
    """
    return _RUNTIME.owner().run(partial(_RUNTIME.enter, (function, *arguments)))


def include(file: str) -> None:
    """Include a file of `sources()` into `GridStep`, once. For the parts that load JuMP, which is slow."""
    call("include_once", file)


def release(handle: int) -> None:
    """Let Julia free what it keeps under this number, at the next call. Safe in a finaliser."""
    _RUNTIME.released.append(handle)
