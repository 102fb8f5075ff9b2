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

from gridstep_bridge.arguments import Argument
from gridstep_bridge.door import Door
from gridstep_bridge.errors import JuliaFailure
from gridstep_bridge.owner import MainThread, Owner, OwnThread

__all__ = ["JuliaFailure", "call", "missing", "release", "run", "sources"]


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
        self._door: Door | None = None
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

    def _start(self) -> Door:
        from gridstep_bridge.startup import import_juliacall, keep_for_ever

        if self._failure:  # a second attempt to initialise libjulia would crash
            raise JuliaFailure(self._failure)
        print("Julia is starting. This takes a while, and minutes the first time.", file=sys.stderr)
        self._failure = "Julia's start was interrupted; restart Python to use it"
        try:
            self._door = Door(import_juliacall(self.owner()), sources().parent)
        except Exception as error:
            self._failure = f"Julia could not start: {type(error).__name__}: {error}"
            keep_for_ever(error)
        else:
            return self._door
        raise JuliaFailure(self._failure)

    def enter(self, arguments: tuple[Argument, ...]) -> Any:
        door = self._door or self._start()
        while self.released:
            door.call(("release!", self.released.popleft()))
        return door.call(arguments)


_RUNTIME = _Runtime()


def run(job: Callable[[], Any]) -> Any:
    """Run a job on the thread that enters Julia."""
    return _RUNTIME.owner().run(job)


def call(function: str, *arguments: Argument) -> Any:
    """Call `GridStep.function`, whose name may be dotted. It must return nothing, a number or a String.

    Julia sees the arrays themselves, with their axes reversed, and must not keep them.
    """
    return run(partial(_RUNTIME.enter, (function, *arguments)))


def release(handle: int) -> None:
    """Let Julia free what it keeps under this number, at the next call. Safe in a finaliser."""
    _RUNTIME.released.append(handle)
