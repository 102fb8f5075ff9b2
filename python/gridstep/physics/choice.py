"""The engines by name."""

from collections.abc import Callable

from gridstep.choices import ENGINES
from gridstep.core.network import Network, Wiring
from gridstep.errors import InputError
from gridstep.physics.controlled import ControlledEngine
from gridstep.physics.protocol import Engine
from gridstep.physics.regulated import RegulatedEngine

EngineFactory = Callable[[Network, Wiring], Engine]


def engine_factory(name: str) -> EngineFactory:
    """Only the engine that is asked for is imported."""
    plain = _plain(name)

    def as_runpp(network: Network, wiring: Wiring) -> Engine:
        return RegulatedEngine(plain, network, wiring) if network.is_regulated else plain(network, wiring)

    def make(network: Network, wiring: Wiring) -> Engine:
        return ControlledEngine(as_runpp, network, wiring) if wiring.regulators else as_runpp(network, wiring)

    return make


def _plain(name: str) -> EngineFactory:
    if name == "embedded":
        from gridstep.physics.embedded.engine import EmbeddedEngine

        return EmbeddedEngine
    if name == "julia":
        from gridstep.physics.julia.engine import JuliaEngine

        return JuliaEngine
    raise InputError(f"engine: {name!r} is none of {', '.join(ENGINES)}")
