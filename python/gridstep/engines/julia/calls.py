"""Calls into Julia whose failures are gridstep's own error."""

from typing import Any

from gridstep.errors import EngineError
from gridstep_bridge import runtime
from gridstep_bridge.arguments import Argument


def call(function: str, *arguments: Argument) -> Any:
    """As `gridstep_bridge.runtime.call`."""
    try:
        return runtime.call(function, *arguments)
    except runtime.JuliaFailure as failure:
        raise EngineError(str(failure)) from failure


def include(file: str) -> None:
    """As `gridstep_bridge.runtime.include`."""
    call("include_once", file)
