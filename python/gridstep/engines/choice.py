"""The engines by name."""

from collections.abc import Callable

from gridstep.choices import ENGINES
from gridstep.engines.protocol import Engine
from gridstep.errors import InputError
from gridstep.model.network import Network, Wiring

EngineFactory = Callable[[Network, Wiring], Engine]


def engine_factory(name: str) -> EngineFactory:
    """Only the engine that is asked for is imported."""
    if name == "embedded":
        from gridstep.engines.embedded.engine import EmbeddedEngine

        return EmbeddedEngine
    if name == "julia":
        from gridstep.engines.julia.engine import JuliaEngine

        return JuliaEngine
    raise InputError(f"engine: {name!r} is none of {', '.join(ENGINES)}")
