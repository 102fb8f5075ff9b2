"""The columns of a net that may change from one time step to the next, and the injections they make."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.errors import Fault, InputError
from gridstep.grid.capability import Capability
from gridstep.grid.columns import numbers, stated
from gridstep.grid.controls.rows import SWITCHES
from gridstep.grid.internals import Internals, Net
from gridstep.grid.regulators import objects

State = Mapping[tuple[str, str], Floats]
"""(element, column) → a value for each row of the table. In a batch, some have one more axis in front."""

INJECTION_COLUMNS = {
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "gen": ("p_mw", "vm_pu", "scaling"),
    "ext_grid": ("vm_pu", "va_degree"),
}
INJECTED = {column for columns in INJECTION_COLUMNS.values() for column in columns}
POSITION_COLUMN = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}

PRICES = ("price", "price_up")
"""In a state these stand for the controls table's columns; NaN leaves a row its own."""

FEED_IN_SIGN = {"sgen": 1.0, "gen": 1.0, "load": -1.0, "storage": -1.0}


_SAME_VOLTAGE_PU = 1e-5
"""As in runpp, which refuses set points at one bus that differ by more."""


def read_state(net: Net) -> dict[tuple[str, str], Floats]:
    columns = [(element, column) for element, names in INJECTION_COLUMNS.items() for column in names]
    state, faults = {}, []
    for element, column in [*columns, *POSITION_COLUMN.items()]:
        try:
            state[element, column] = numbers(net[element], column)
        except (TypeError, ValueError):
            cells = net[element][column].dropna()
            faults += [
                Fault(f"{cell!r} is not a number", element=f"{element} {index}", field=column)
                for index, cell in cells[pd.to_numeric(cells.astype(str), errors="coerce").isna()].items()
            ] or [Fault("must hold numbers", element=element, field=column)]
        except (KeyError, AttributeError):
            faults.append(Fault("this table is missing", element=element))
    if faults:
        raise InputError(dict.fromkeys(faults))
    # A slack's power is a result, so it may be left empty.
    state["gen", "p_mw"][(numbers(net.gen, "slack", 0.0) != 0) & np.isnan(state["gen", "p_mw"])] = 0.0
    if set_points := [objects.set_point(each) for _, each, _ in objects.controllers_in(net)]:
        state[objects.SET_POINT] = np.array(set_points)
    return state


def write_state(net: Net, state: State) -> None:
    """Into a working copy."""
    objects.own_controllers(net)
    for (element, column), values in state.items():
        if (element, column) == objects.SET_POINT:
            objects.write_set_points(net, net.controller.index, values)
        elif len(values) and column not in PRICES:
            net[element][column] = values != 0 if column in SWITCHES.values() else values
    objects.remind_of_steps(net)


class Injections:
    """Sums a state's elements to the buses of one conversion."""

    def __init__(self, net: Net, internals: Internals) -> None:
        self._internals = internals
        self._index = {element: net[element].index for element in INJECTION_COLUMNS}
        self.nodes: dict[str, Ints] = {}
        """Per table, the model's bus of each row, or -1 where the element is dead."""
        self._sums = {}
        for element in INJECTION_COLUMNS:
            nodes = np.where(
                net[element]["in_service"].to_numpy(bool), internals.nodes(net[element]["bus"]), -1
            )
            live = np.flatnonzero(nodes >= 0)
            shape = (len(internals.bus_kind), len(nodes))
            self.nodes[element] = nodes
            self._sums[element] = csr_array((np.ones(len(live)), (nodes[live], live)), shape)
        # Wards, motors, DC lines and the like are whatever else runpp has at each bus.
        self.is_slack_gen = numbers(net.gen, "slack", 0.0) != 0
        self._unscheduled = self.is_slack_gen & (not internals.slack_shares.any())
        self.capability = {element: Capability(net, element) for element in INJECTION_COLUMNS}
        self._clips = internals.enforces_q_lims and self.capability["sgen"].is_limited.any()
        state = read_state(net)
        # The model holds as constants the reactive limits of gens, and what a limited slack is scheduled to.
        limited = np.flatnonzero(np.isfinite(internals.q_limits).any(axis=1))
        has_limit = ~np.isnan([stated(net, "gen", "min_p_mw"), stated(net, "gen", "max_p_mw")]).all(axis=0)
        curved = self.capability["gen"].has_curve & np.isin(self.nodes["gen"], limited)
        scheduled = self.is_slack_gen & ~self._unscheduled & has_limit & (self.nodes["gen"] >= 0)
        self._pins = [
            (column, rows, state["gen", column][rows])
            for column, rows in (("p_mw", curved | scheduled), ("scaling", scheduled))
            if rows.any()
        ]
        demand = self._of_elements(state)[0]
        generation = self._sums["gen"] @ (state["gen", "p_mw"] * state["gen", "scaling"])
        self._other_demand = internals.demand - demand
        self._other_generation = internals.generation - generation
        self.other_feed_in_mw = np.round(self._other_generation - self._other_demand.real, 9)

    def unpinned(self, state: State) -> str | None:
        """A gen whose power differs from the one that its limits were worked out for."""
        for column, rows, values in self._pins:
            if (differs := np.atleast_2d(state["gen", column][..., rows] != values).any(axis=0)).any():
                return f"gen {self._index['gen'][rows][differs][0]}"
        return None

    def sgen_q_range(self, state: State) -> tuple[Floats, Floats] | None:
        """What `enforce_q_lims` cuts each sgen's `q_mvar` to, if anything."""
        return self.capability["sgen"].at(state["sgen", "p_mw"]) if self._clips else None

    def as_run(self, state: State) -> State:
        """With the reactive powers that `runpp` uses."""
        if (limits := self.sgen_q_range(state)) is None:
            return state
        return {**state, ("sgen", "q_mvar"): np.clip(state["sgen", "q_mvar"], *limits)}

    def load_and_generation_mw(self, state: State, bus_count: int) -> Floats:
        """At each bus, as two rows."""
        # Wards, motors and DC lines, which have no columns in the state, come first.
        nodes, fed_mw = [np.arange(bus_count)], [self.other_feed_in_mw]
        for element, sign in FEED_IN_SIGN.items():
            live = self.nodes[element] >= 0
            nodes.append(self.nodes[element][live])
            fed_mw.append(sign * (state[element, "p_mw"] * state[element, "scaling"])[live])
        at, power_mw = np.concatenate(nodes), np.concatenate(fed_mw)
        return np.array([np.bincount(at, np.maximum(sign * power_mw, 0)) for sign in (-1, 1)])

    def check(self, state: State) -> None:
        faults = [
            Fault("must be a finite number", element=f"{element} {index}", field=column)
            for element, columns in INJECTION_COLUMNS.items()
            for column in columns
            if not np.isfinite(state[element, column]).all()
            for index in self._index[element][
                ~np.isfinite(state[element, column]) & (self.nodes[element] >= 0)
            ]
        ]
        if faults := faults or self._voltage_faults(state):
            raise InputError(faults)

    def _voltage_faults(self, state: State) -> list[Fault]:
        faults, held = [], np.abs(self.v_set(state))
        for element in ("gen", "ext_grid"):
            vm, nodes = state[element, "vm_pu"], self.nodes[element]
            for wrong, message in (
                (vm <= 0, "must be positive"),
                (
                    np.abs(np.abs(vm) - held[..., nodes]) > _SAME_VOLTAGE_PU,
                    "differs from another set point at its bus",
                ),
            ):
                rows = np.atleast_2d(wrong).any(axis=0) & (nodes >= 0)
                faults += [
                    Fault(message, element=f"{element} {i}", field="vm_pu")
                    for i in self._index[element][rows]
                ]
        return faults

    def power(self, state: State) -> tuple[Complexes, Floats]:
        """Demand and generation at each bus, in MW and Mvar."""
        demand, generation = self._of_elements(state)
        return demand + self._other_demand, generation + self._other_generation

    def v_set(self, state: State) -> Complexes:
        slack_angle = np.deg2rad(state["ext_grid", "va_degree"]) * self._internals.holds_angles
        held = [
            ("gen", state["gen", "vm_pu"] * np.exp(1j * np.angle(self._internals.v_set[self.nodes["gen"]]))),
            ("ext_grid", state["ext_grid", "vm_pu"] * np.exp(1j * slack_angle)),
        ]
        batch = np.broadcast_shapes(*(values.shape[:-1] for _, values in held))
        v_set = np.tile(self._internals.v_set, (*batch, 1))
        for element, values in held:
            live = self.nodes[element] >= 0
            v_set[..., self.nodes[element][live]] = values[..., live]
        return v_set

    def _of_elements(self, state: State) -> tuple[Complexes, Floats]:
        demand, state = np.zeros(len(self._internals.bus_kind), complex), self.as_run(state)
        for element in ("load", "sgen", "storage"):
            if len(self.nodes[element]):
                power = (state[element, "p_mw"] + 1j * state[element, "q_mvar"]) * state[element, "scaling"]
                demand = demand - FEED_IN_SIGN[element] * (self._sums[element] @ power.T).T
        # A slack's power is a result, unless it shares its task.
        generated = np.where(self._unscheduled, 0.0, state["gen", "p_mw"] * state["gen", "scaling"])
        return demand, (self._sums["gen"] @ generated.T).T
