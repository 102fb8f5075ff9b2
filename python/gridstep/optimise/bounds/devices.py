"""The admittances that taps and switched shunts can take, and what is fed in at each bus."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.formulation import Formulation
from gridstep.core.network import FOLLOWS_VOLTAGE, PQ, Network, OperatingPoint, Wiring
from gridstep.core.stacking import stack, stack_point
from gridstep.core.variables import Variables
from gridstep.optimise.bounds.relations import curve_range


class Switch(NamedTuple):
    """A tapped branch or a switched shunt."""

    place: int
    control: int
    positions: Floats
    admittances: Complexes
    """[position, entry]"""


class Snapshot(NamedTuple):
    """A formulation with its scenarios stacked. The couplings and the limits on readings are left out."""

    network: Network
    wiring: Wiring
    point: OperatingPoint
    controls: Variables

    @classmethod
    def of(cls, formulation: Formulation) -> Self:
        variables, scenarios = formulation.variables, formulation.scenarios
        return cls(
            *stack(formulation.wiring, scenarios, len(variables.present)), stack_point(scenarios), variables
        )

    def taps(self) -> list[Switch]:
        return list(self._switches(self.wiring.taps, 8))

    def shunts(self) -> list[Switch]:
        return list(self._switches(self.wiring.shunts, 2))

    def _switches(self, rows: Ints, curve_count: int) -> Iterator[Switch]:
        for place, control, first in rows.tolist():
            levels = self.controls.candidates.levels[control]
            positions = levels[~np.isnan(levels)]
            parts = np.column_stack([c(positions) for c in self.wiring.curves[first : first + curve_count]])
            yield Switch(place, control, positions, parts[:, ::2] + 1j * parts[:, 1::2])

    def most_current(self, vm_min: Floats, vm_max: Floats) -> Floats:
        """The most current that each bus's units and shunts can feed in or draw, within these voltages."""
        network, wiring, candidates = self.network, self.wiring, self.controls.candidates
        power, shunt = np.abs(self.point.demand) + np.abs(self.point.generation), np.abs(network.shunt)
        reach = np.maximum(np.abs(candidates.lower), np.abs(candidates.upper))
        np.add.at(power, wiring.injections[:, 0], np.abs(self.point.gain) * reach[wiring.injections[:, 1]])
        for bus, control, curve in wiring.laws.tolist():
            lower, upper = (
                (vm_min[bus], vm_max[bus])
                if control == FOLLOWS_VOLTAGE
                else (candidates.lower[control], candidates.upper[control])
            )
            power[bus] += (
                np.abs(curve_range(wiring.curves[curve], lower, upper)).max() if upper < np.inf else upper
            )
        for switch in self.shunts():
            shunt[switch.place] += np.abs(switch.admittances).max()
        shares = np.abs(network.zip_shares).sum(axis=1)
        swing = np.maximum(1 - vm_min**2, vm_max**2 - 1)  # at least |vm − 1| too
        with np.errstate(divide="ignore", invalid="ignore"):
            current = np.where(power > 0, power * (1 + np.where(shares > 0, shares * swing, 0)) / vm_min, 0)
            current += np.where(shunt > 0, shunt * vm_max, 0)
        return np.where(network.bus_kind == PQ, current, np.inf)
