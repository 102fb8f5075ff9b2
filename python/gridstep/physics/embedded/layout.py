"""A network and its wiring, laid out as the flat arrays that the compiled power flow reads."""

from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Complexes, Floats, Ints
from gridstep.core.curves import packed
from gridstep.core.network import SLACK, Network, Outage, Wiring
from gridstep.physics.embedded.sparse import Pattern, analyse

ROW, COLUMN, SLOT, CONTROL, CURVE = range(5)
FROM, TO, FIRST_VARIABLE, LIMITS_POWER = range(4)


class Layout(NamedTuple):
    pattern: Pattern
    bus_kind: Ints
    zip_shares: Floats
    plain: Bools
    """Buses whose injection is constant power, which most are."""
    y: Complexes
    """The constant part of the admittance matrix, by slot."""
    variables: Ints
    """The entries that follow a control: rows of (ROW, COLUMN, SLOT, CONTROL, CURVE). CURVE is the real
    part's, and the next one the imaginary part's. A CURVE of -1 switches the entry off."""
    branches: Ints
    """Rows of (FROM, TO, FIRST_VARIABLE or -1, LIMITS_POWER)."""
    admittance: Complexes
    """As in the network, but 0 for a tapped branch."""
    branch_slots: Ints
    per_rating: Floats
    injections: Ints
    laws: Ints
    voltages: Ints
    meters: Ints
    curve_starts: Ints
    pieces: Floats


def lay_out(network: Network, wiring: Wiring) -> Layout:
    pattern, slots = analyse(network.bus_count, network.from_bus, network.to_bus)
    ends = zip(network.from_bus.tolist(), network.to_bus.tolist(), strict=True)
    branch_slots = np.array([(f, slots[f, t], slots[t, f], t) for f, t in ends], np.int64).reshape(-1, 4)

    admittance = network.admittance.copy()
    first_variable = np.full(network.branch_count, -1)
    variables: list[tuple[int, ...]] = []
    for branch, control, curve in wiring.taps:
        admittance[branch], first_variable[branch] = 0, len(variables)
        for part, slot in enumerate(branch_slots[branch]):
            variables.append((pattern.row[slot], pattern.column[slot], slot, control, curve + 2 * part))
    variables += [(bus, bus, bus, control, curve) for bus, control, curve in wiring.shunts]

    y = np.zeros(len(pattern.row), complex)
    y[: network.bus_count] = network.shunt
    np.add.at(y, branch_slots, admittance)
    plain = np.count_nonzero(network.zip_shares, axis=1) == 0
    plain[wiring.laws[:, 0]] = False
    branches = np.column_stack([network.from_bus, network.to_bus, first_variable, network.limits_power])
    curve_starts, pieces = packed(wiring.curves)
    return Layout(
        pattern=pattern,
        bus_kind=np.ascontiguousarray(network.bus_kind),
        zip_shares=np.ascontiguousarray(network.zip_shares),
        plain=plain,
        y=y,
        variables=np.array(variables, np.int64).reshape(-1, 5),
        branches=np.ascontiguousarray(branches, np.int64),
        admittance=np.ascontiguousarray(admittance),
        branch_slots=branch_slots,
        per_rating=np.ascontiguousarray(1 / network.rating),
        injections=np.ascontiguousarray(wiring.injections),
        laws=np.ascontiguousarray(wiring.laws),
        voltages=np.ascontiguousarray(wiring.voltages),
        meters=np.ascontiguousarray(network.meters),
        curve_starts=curve_starts,
        pieces=pieces,
    )


def after(layout: Layout, outage: Outage) -> Layout:
    """The same pattern with an outage's branches at zero and its dead buses held."""
    y, variables, bus_kind = layout.y.copy(), layout.variables.copy(), layout.bus_kind.copy()
    np.subtract.at(y, layout.branch_slots[outage.branches], layout.admittance[outage.branches])
    for first in layout.branches[outage.branches, FIRST_VARIABLE]:
        if first >= 0:
            variables[first : first + 4, CURVE] = -1
    bus_kind[outage.dead_buses] = SLACK
    admittance = layout.admittance.copy()
    admittance[outage.branches] = 0
    return layout._replace(y=y, variables=variables, bus_kind=bus_kind, admittance=admittance)
