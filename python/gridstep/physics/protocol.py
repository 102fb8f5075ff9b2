"""What a method may ask of an engine.

A *setting* is one value for each control. The *quantities* are those of `Network.blocks`.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.formulation import Couplings
from gridstep.core.network import OperatingPoint, Outage
from gridstep.core.objective import Objective
from gridstep.core.variables import Candidates


class Optimum(NamedTuple):
    """Where Ipopt ended. `infeasible` is its local verdict; `failed` is any other way of not converging."""

    status: Literal["optimal", "infeasible", "failed"]
    setting: Floats
    voltages: Complexes
    message: str


class Linearisation(NamedTuple):
    """The quantities at one setting, and their derivatives as [quantity, control]."""

    setting: Floats
    quantities: Floats
    gradient: Floats


class Engine(Protocol):
    """The physics of one `Network` with one `Wiring`, built once and kept in memory."""

    def load(self, point: OperatingPoint) -> None:
        """Take new injections. What was solved before has no effect on the power flows that follow."""

    def relax(
        self,
        candidates: Candidates,
        objective: Objective,
        start: Floats,
        couplings: Couplings | None = None,
        seconds: float = math.inf,
    ) -> Optimum:
        """Solve the AC-OPF with Ipopt, each stepwise control free within the hull of its levels.

        After `seconds` it fails with its last iterate. Until the next `load`, power flows start from the
        voltages of the last optimum.
        """

    def power_flows(self, settings: Floats, points: OperatingPoint | None = None) -> Floats:
        """The quantities for a batch of settings, as [setting, quantity]; a diverged row is NaN.

        `points` gives each setting injections of its own, in place of the loaded ones.
        """

    def linearise(self, setting: Floats, rows: Ints | None = None) -> Linearisation | None:
        """One power flow with its sensitivities, or None if it diverges.

        With `rows`, the gradient is that of these quantities alone, in their order.
        """

    def voltages(self, setting: Floats) -> Complexes | None:
        """The bus voltages of one power flow, or None if it diverges."""

    def outage_flows(self, setting: Floats, outages: Sequence[Outage]) -> Floats:
        """The quantities after each outage, as [outage, quantity]; a diverged row is NaN.

        The values of an outage's own branches and dead buses are finite but mean nothing. LOSSES are
        those of the branches that remain.
        """
