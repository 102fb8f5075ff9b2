"""A net with generator costs as a problem for `Engine.relax`, and the way back to the net."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridstep.controls.parts import Change
from gridstep.costs.angles import angle_limits
from gridstep.costs.units import P_COSTS, Q_COSTS, read_units
from gridstep.errors import Fault, InputError
from gridstep.grid.internals import Net
from gridstep.grid.state import read_state
from gridstep.grid.validate import validate_grid
from gridstep.model.arrays import Floats
from gridstep.model.controls import Candidates, Objective
from gridstep.model.network import ANGLE, PQ, SLACK, Network, OperatingPoint, Wiring
from gridstep.solving.gridmodel import GridModel


class CostProblem:
    """The controls are every unit's active power and then every unit's reactive power, in per unit.

    A bus with a gen or an ext_grid balances both powers like any other, and its voltage is a variable.
    """

    def __init__(self, net: Net, apparent_power: bool = False) -> None:
        if faults := validate_grid(net):
            raise InputError(faults)
        self.model = GridModel(net, [], apparent_power)
        self.units = read_units(net, self.model.injections)
        self.network = self._network()
        count, base_mva = len(self.units), self.network.base_mva
        rows = [
            self._both("node", "node"),
            np.arange(2 * count),
            1 - self._both("holds_voltage", "holds_voltage"),
        ]
        self.wiring = Wiring(np.zeros(2 * count, np.int64), np.column_stack(rows).astype(np.int64))
        self.point = self._point()
        lower, upper = self._both("min_p_mw", "min_q_mvar"), self._both("max_p_mw", "max_q_mvar")
        self.candidates = Candidates(lower / base_mva, upper / base_mva, np.full((2 * count, 1), np.nan))
        self.start: Floats = np.clip(np.nan_to_num(self._both("p_mw", "q_mvar")), lower, upper) / base_mva
        self.polynomial: Floats = self._both(P_COSTS, Q_COSTS) * base_mva ** np.arange(3.0)
        """[control, power], in the net's currency."""

    def _both(self, active: str | list[str], reactive: str | list[str]) -> Floats:
        return np.concatenate([self.units[active].to_numpy(), self.units[reactive].to_numpy()])

    def _network(self) -> Network:
        network, holders = self.model.network, self.units[self.units["holds_voltage"]]
        nodes = holders["node"].to_numpy()
        kind, vm_min, vm_max = network.bus_kind.copy(), network.vm_min.copy(), network.vm_max.copy()
        kind[nodes] = np.where(kind[nodes] == SLACK, ANGLE, PQ)
        np.maximum.at(vm_min, nodes, holders["min_vm_pu"].to_numpy())
        np.minimum.at(vm_max, nodes, holders["max_vm_pu"].to_numpy())

        dclines = self.model.net.dcline[self.model.net.dcline["in_service"].astype(bool)]
        terminals = self.model.internals.nodes([*dclines["from_bus"], *dclines["to_bus"]])
        objections = (
            (vm_min[nodes] > vm_max[nodes], "the voltage that it must hold is outside the limits of its bus"),
            (np.isin(nodes, terminals), "cannot be dispatched, since a DC line holds the voltage of its bus"),
        )
        if faults := [
            Fault(why, element=f"{element} {index}")
            for wrong, why in objections
            for element, index in holders.loc[wrong, ["element", "index"]].to_numpy()
        ]:
            raise InputError(faults)
        limits = angle_limits(self.model.net, self.model.internals)
        return replace(network, bus_kind=kind, vm_min=vm_min, vm_max=vm_max, angle_limits=limits)

    def _point(self) -> OperatingPoint:
        """The injections of everything but the units."""
        state, sign = read_state(self.model.net), self.units["sign"].to_numpy()
        for element, units in self.units.groupby("element"):
            rows = self.model.net[element].index.get_indexer(units["index"])
            for key in state.keys() & {(element, "p_mw"), (element, "q_mvar")}:
                state[key][rows] = 0.0
        return self.model.point(state)._replace(gain=np.concatenate([sign, 1j * sign]))

    @property
    def objective(self) -> Objective:
        """Scaled to a steepest slope of 1 at 1 pu, so that the dispatch is the same in any currency."""
        slope = np.abs(self.polynomial[:, 1:]) @ [1.0, 2.0]
        nothing = np.zeros(len(slope))
        return Objective(nothing, nothing, self.polynomial / (slope.max() or 1.0))

    @property
    def decisive_candidates(self) -> Candidates:
        """Beside a free, unlimited source of Q another changes nothing, and the tie derails Ipopt."""
        count, nodes = len(self.units), self.units["node"].to_numpy()
        lower, upper = self.candidates.lower.copy(), self.candidates.upper.copy()
        unpriced = ~self.polynomial[count:, 1:].any(axis=1)
        unlimited = np.flatnonzero(unpriced & np.isinf(lower[count:]) & np.isinf(upper[count:]))
        served, first = np.unique(nodes[unlimited], return_index=True)
        idle = count + np.setdiff1d(np.flatnonzero(unpriced & np.isin(nodes, served)), unlimited[first])
        lower[idle] = upper[idle] = self.start[idle]
        return Candidates(lower, upper, self.candidates.levels)

    def unit_costs(self, setting: Floats) -> Floats:
        costs: Floats = (self.polynomial * setting[:, None] ** np.arange(3)).sum(axis=1)
        return costs.reshape(2, -1).sum(axis=0)  # type: ignore[no-any-return]

    def powers(self, setting: Floats) -> Floats:
        """[2, unit]: MW and Mvar."""
        return setting.reshape(2, -1) * self.network.base_mva

    def changes(self, setting: Floats, vm_pu: Floats) -> Iterator[Change]:
        """`vm_pu` is per bus of the model. `scaling` stays as it is, so the powers are divided by it."""
        p_mw, q_mvar = self.powers(setting)
        for element, units in self.units.groupby("element", sort=False):
            indices, scaling = units["index"].to_numpy(), units["scaling"].to_numpy()
            acts = scaling != 0
            if element != "ext_grid":
                yield Change(element, "p_mw", indices[acts], p_mw[units.index][acts] / scaling[acts])
            if units["holds_voltage"].all():
                yield Change(element, "vm_pu", indices, vm_pu[units["node"]])
            else:
                yield Change(element, "q_mvar", indices, q_mvar[units.index] / scaling)

    def notes(self) -> list[str]:
        notes = self.model.notes()
        unlimited = np.isinf([self.candidates.lower, self.candidates.upper]).any(axis=0).reshape(2, -1)
        if count := int(unlimited.any(axis=0).sum()):
            notes.append(
                f"{count} of {len(self.units)} units lack a limit on P or Q, and are unlimited there."
            )
        if self.model.net.dcline["in_service"].any():
            notes.append("DC lines keep their set points, and their reactive limits are not enforced.")
        return notes
