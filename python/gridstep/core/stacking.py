"""Scenarios, and several of them as one larger network, so that engines and methods need not know of them.

The copies of the grid share the variables that drive them, and nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.interpolate import PPoly
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridstep.core.arrays import Bools, Ints
from gridstep.core.network import (
    BUS_P,
    BUS_Q,
    FOLLOWS_VOLTAGE,
    LOSSES,
    PQ,
    REGULATOR,
    SLACK,
    Network,
    OperatingPoint,
    Outage,
    Wiring,
)
from gridstep.core.objective import Costs

NO_OUTAGE = Outage(np.zeros(0, np.int64), np.zeros(0, np.int64))

PER_BRANCH = ("from_bus", "to_bus", "admittance", "rating", "max_loading", "limits_power")
_PER_READING = ("meters", "reading_min", "reading_max")


@dataclass(frozen=True, eq=False)
class Scenario:
    """One instant and one topology of the grid."""

    network: Network
    """The whole grid, with the limits that hold in this scenario."""
    point: OperatingPoint
    outage: Outage = NO_OUTAGE
    drives: Ints | None = None
    """The variable that drives each control of the wiring; by default the one of the same number."""
    reading_costs: Costs | None = None
    """An item for each reading of `network`."""
    dropped_laws: tuple[int, ...] = ()
    """The rows of `Wiring.laws` whose units are out."""
    wiring: Wiring | None = None
    """In place of the formulation's, with the same controls."""


def outage_of(network: Network, branches: Ints) -> Outage:
    """What goes dead with these branches: every island that is left without a slack."""
    kept = np.ones(network.branch_count, bool)
    kept[branches] = False
    joins = kept & (network.admittance[:, 1] != 0)  # a branch that is switched off keeps its number
    edges = (network.from_bus[joins], network.to_bus[joins])
    graph = coo_array((np.ones(len(edges[0])), edges), (network.bus_count, network.bus_count))
    island = connected_components(graph, directed=False)[1]
    dead = ~np.isin(island, island[network.bus_kind == SLACK])
    return Outage(np.flatnonzero(~kept | dead[network.from_bus]), np.flatnonzero(dead))


def _is_at_bus(meter_kind: Ints) -> Bools:
    at_bus: Bools = (meter_kind == BUS_P) | (meter_kind == BUS_Q)
    return at_bus


def dead_quantities(network: Network, outage: Outage) -> Bools:
    """The quantities that mean nothing after an outage."""
    blocks, (kind, place, _) = network.blocks, network.meters.T
    dead = np.zeros(blocks.count, bool)
    dead[blocks.vm][outage.dead_buses] = True
    dead[blocks.loading].reshape(2, -1)[:, outage.branches] = True
    at_bus = _is_at_bus(kind)
    for mine, block in (
        (at_bus, blocks.vm),
        (~at_bus & (kind != LOSSES) & (kind != REGULATOR), blocks.loading),
    ):
        if mine.any():
            dead[blocks.readings][mine] = dead[block][place[mine]]
    return dead


def _live_readings(scenario: Scenario) -> Ints:
    network = scenario.network
    return np.flatnonzero(~dead_quantities(network, scenario.outage)[network.blocks.readings])


def _copy(scenario: Scenario, first_bus: int, first_branch: int) -> Network:
    """A dead bus stays, as a slack of its own with no limits, so that every copy numbers its buses alike."""
    network, outage = scenario.network, scenario.outage
    bus_kind, vm_min, vm_max = network.bus_kind.copy(), network.vm_min.copy(), network.vm_max.copy()
    bus_kind[outage.dead_buses], vm_min[outage.dead_buses], vm_max[outage.dead_buses] = SLACK, -np.inf, np.inf
    parts = {name: np.delete(getattr(network, name), outage.branches, axis=0) for name in PER_BRANCH}
    live = _live_readings(scenario)
    parts |= {name: getattr(network, name)[live] for name in _PER_READING}
    parts["from_bus"] += first_bus
    parts["to_bus"] += first_bus
    kind, places = parts["meters"][:, :1], parts["meters"][:, 1:]
    as_branches = places + first_branch - np.searchsorted(outage.branches, places)
    places[:] = np.where(_is_at_bus(kind), places + first_bus, as_branches)
    return replace(network, bus_kind=bus_kind, vm_min=vm_min, vm_max=vm_max, **parts)


def stack(
    wiring: Wiring, scenarios: Sequence[Scenario], variable_count: int | None = None
) -> tuple[Network, Wiring]:
    """The controls of the stacked wiring are the variables, by default as many as `wiring` has controls."""
    level_slots = np.zeros(wiring.control_count if variable_count is None else variable_count, np.int64)
    rows: dict[str, list[Ints]] = {name: [] for name in ("injections", "laws", "taps", "shunts", "voltages")}
    copies, regulators, first_bus, first_branch, gains = [], [], 0, 0, 0
    curves: dict[int, tuple[int, tuple[PPoly, ...]]] = {id(wiring.curves): (0, wiring.curves)}
    for scenario in scenarios:
        own = scenario.wiring or wiring
        first_curve = curves.setdefault(
            id(own.curves), (sum(len(c) for _, c in curves.values()), own.curves)
        )[0]
        drives = np.arange(wiring.control_count) if scenario.drives is None else scenario.drives
        level_slots[drives] = wiring.level_slots
        for name, parts in rows.items():
            part = getattr(own, name).copy()
            part[:, 2:] += first_curve * (name != "injections")
            driven = part[:, 1] != FOLLOWS_VOLTAGE
            part[driven, 1] = drives[part[driven, 1]]
            if name == "laws":
                part = np.delete(part, scenario.dropped_laws, axis=0)
            elif name == "voltages":  # a bus that has lost its last generator holds none
                part = part[scenario.network.bus_kind[part[:, 0]] != PQ]
            if name == "taps":
                part = part[~np.isin(part[:, 0], scenario.outage.branches)]
                part[:, 0] += first_branch - np.searchsorted(scenario.outage.branches, part[:, 0])
            else:
                part[:, 0] += first_bus
            parts.append(part)
        gains, lost = gains + len(scenario.point.gain), scenario.outage.branches
        regulators += [
            placed.stacked(drives, lost, first_bus, first_branch, gains, scenario.outage is NO_OUTAGE)
            for placed in own.regulators
        ]
        copies.append(_copy(scenario, first_bus, first_branch))
        first_bus, first_branch = first_bus + copies[-1].bus_count, first_branch + copies[-1].branch_count
    names = [field.name for field in fields(Network) if field.name != "base_mva"]
    network = Network(
        copies[0].base_mva, **{name: np.concatenate([getattr(c, name) for c in copies]) for name in names}
    )
    tables = {name: np.vstack(parts) for name, parts in rows.items()}
    return network, Wiring(
        level_slots,
        curves=sum((own for _, own in curves.values()), ()),
        regulators=tuple(regulators),
        **tables,
    )


def stack_point(scenarios: Sequence[Scenario]) -> OperatingPoint:
    return OperatingPoint._make(map(np.concatenate, zip(*(s.point for s in scenarios), strict=True)))


def stack_reading_costs(scenarios: Sequence[Scenario]) -> Costs | None:
    if len(scenarios) == 1 and scenarios[0].outage is NO_OUTAGE:
        return scenarios[0].reading_costs
    if all(scenario.reading_costs is None for scenario in scenarios):
        return None
    readings = [(s.reading_costs, r) for s in scenarios for r in _live_readings(s).tolist()]
    curves = [(place, costs.curve(r)) for place, (costs, r) in enumerate(readings) if costs is not None]
    return Costs.of(len(readings), curves)


def origins(scenarios: Sequence[Scenario]) -> tuple[Ints, Ints]:
    """For each quantity of the stack: its scenario, and its number in that scenario's whole grid."""
    by_scenario = []
    for scenario in scenarios:
        blocks = scenario.network.blocks
        numbers = np.arange(blocks.count)
        ends = np.delete(numbers[blocks.loading].reshape(2, -1), scenario.outage.branches, axis=1)
        by_scenario.append((numbers[blocks.vm], *ends, numbers[blocks.readings][_live_readings(scenario)]))
    parts = [(i, numbers) for block in zip(*by_scenario, strict=True) for i, numbers in enumerate(block)]
    return (
        np.concatenate([np.full(len(numbers), i) for i, numbers in parts]),
        np.concatenate([numbers for _, numbers in parts]),
    )
