"""Calls into Julia whose failures are gridstep's own error."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from gridstep.errors import EngineError
from gridstep_bridge import runtime
from gridstep_bridge.arguments import Argument


def run(job: Callable[[], Any]) -> Any:
    """As `gridstep_bridge.runtime.run`."""
    try:
        return runtime.run(job)
    except runtime.JuliaFailure as failure:
        raise EngineError(str(failure)) from failure


def call(function: str, *arguments: Argument) -> Any:
    """As `gridstep_bridge.runtime.call`."""
    return run(partial(runtime.call, function, *arguments))


class Kept:
    """What a Julia function has built and keeps, for as long as this object lives."""

    def __init__(self, builder: str, *arguments: Argument) -> None:
        self.handle: int = call(builder, *arguments)
        weakref.finalize(self, runtime.release, self.handle)

    def call(self, function: str, *arguments: Argument) -> Any:
        return call(function, self.handle, *arguments)

    def __reduce__(self) -> NoReturn:
        raise TypeError("the julia engine lives in one process and cannot be copied; build another one")
