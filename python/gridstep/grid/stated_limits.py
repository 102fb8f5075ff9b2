"""The limits that a net states, kind by kind, as the entries of a watchlist."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.limits import (
    ANGLE_TOLERANCE_DEGREE,
    LOADING_TOLERANCE_PERCENT,
    READING_TOLERANCE_PU,
    VM_TOLERANCE_PU,
)
from gridstep.core.network import ANGLE, BUS_P, BUS_Q, FROM_CURRENT, Network
from gridstep.errors import Fault, InputError
from gridstep.grid.columns import PLACEHOLDER, names, numbers, stated
from gridstep.grid.internals import Internals, Net
from gridstep.grid.ratings import ENDS, limits_power, loading_percent, rated_switches, rating_mva
from gridstep.grid.state import Injections, read_state
from gridstep.grid.watchlist import DEFAULTS, Entries, Watchlist

_AFTER_AN_OUTAGE = {
    "min_vm_pu": ("min_vm_nminus1_pu",),
    "max_vm_pu": ("max_vm_nminus1_pu",),
    "max_loading_percent": ("max_loading_percent_nminus1", "max_loading_nminus1_percent"),
}
"""The columns that `pandapower.contingency` reads. Where it has two spellings, the tighter limit holds."""
_NEAR_THE_CUT_DEGREE = 170

HOLD_VOLTAGE = ("ext_grid", "gen")


class SourceLimit(NamedTuple):
    """Limits on what the sources that hold one bus's voltage feed in together, under the name of one."""

    element: str
    index: int  # type: ignore[assignment]
    quantity: str
    """`p_mw`, which counts the slacks alone, or `q_mvar`."""
    lower: float
    upper: float
    bus: int | None = None
    """For a DC line, which has two."""


def placeholder_notes(net: Net) -> list[str]:
    return [
        f"max_p_mw of {element} {index} is not kept: its case's load rules that out (see {PLACEHOLDER})."
        for element in HOLD_VOLTAGE
        if PLACEHOLDER in net[element]
        for index in net[element].index[numbers(net[element], PLACEHOLDER, 0.0) != 0]
    ]


def exchange_limits(net: Net, injections: Injections) -> list[SourceLimit]:
    """The slacks' limits on active power. A power flow settles only the sum of those at one bus."""
    by_node: dict[int, SourceLimit] = {}
    for element, is_slack in (("ext_grid", True), ("gen", injections.is_slack_gen)):
        table, nodes = net[element], injections.nodes[element]
        lower, upper = numbers(table, "min_p_mw", -np.inf), numbers(table, "max_p_mw", np.inf)
        upper = np.where(numbers(table, PLACEHOLDER, 0.0) != 0, np.inf, upper)
        for row in np.flatnonzero((nodes >= 0) & is_slack).tolist():
            if lower[row] > upper[row]:
                message = f"{lower[row]:g} is above max_p_mw, {upper[row]:g}"
                raise InputError(Fault(message, element=f"{element} {table.index[row]}", field="min_p_mw"))
            first = by_node.get(nodes[row], SourceLimit(element, int(table.index[row]), "p_mw", 0.0, 0.0))
            by_node[nodes[row]] = first._replace(
                lower=first.lower + lower[row], upper=first.upper + upper[row]
            )
    return [limit for limit in by_node.values() if np.isfinite([limit.lower, limit.upper]).any()]


def _is_whole(label: object) -> bool:
    return isinstance(label, Real) and float(label).is_integer()


def band_faults(buses: Ints, nodes: Ints, lower: Floats, upper: Floats, when: str = "") -> list[Fault]:
    """The buses that closed switches make one, and whose voltage bands do not meet."""
    ceiling = np.full(nodes.max(initial=0) + 1, np.inf)
    np.minimum.at(ceiling, nodes, upper)
    faults = []
    for i in np.flatnonzero(lower > ceiling[nodes]).tolist():
        other = buses[np.argmax((nodes == nodes[i]) & (upper == ceiling[nodes[i]]))]
        whose = "" if other == buses[i] else f" of bus {other}, to which closed switches join it"
        message = f"{when}{lower[i]:g} is above max_vm_pu ({ceiling[nodes[i]]:g}){whose}"
        faults.append(Fault(message, element=f"bus {buses[i]}", field="min_vm_pu"))
    return faults


def _within_a_turn(lower: Floats, upper: Floats, present: Floats, shift: Floats) -> tuple[Floats, Floats]:
    """Angle limits, moved by whole turns to where a meter reads: 300 to 350 becomes -60 to -10."""
    lower, upper = np.where(lower <= -360, -np.inf, lower), np.where(upper > 360, np.inf, upper)
    bounded = np.isfinite([lower, upper])
    middle = np.where(bounded, [lower, upper], 0.0).sum(axis=0) / bounded.sum(axis=0).clip(1)
    # A limit on one side is counted from the shift as the table states it, if that is nearer to it.
    as_stated = np.where(np.abs(middle - shift) < np.abs(middle - present), shift, present)
    turns = 360 * np.round((np.where(bounded.all(axis=0), middle, as_stated) - present) / 360)
    is_open = bounded.all(axis=0) & (upper - lower >= 360)
    return np.where(is_open, -np.inf, lower - turns), np.where(is_open, np.inf, upper - turns)


class _Reader:
    """Each public method yields the entries of one kind of limit, and adds the meters that they read."""

    def __init__(self, net: Net, internals: Internals, injections: Injections, network: Network) -> None:
        self._net, self._internals, self._injections, self._network = net, internals, injections, network
        self.meters: list[Ints] = [network.meters]
        self.assumed: list[str] = []

    def _metered(self, kind: int | Ints, places: Ints) -> Ints:
        first = self._network.blocks.readings.start + sum(map(len, self.meters))
        self.meters.append(np.column_stack([np.full(len(places), kind), places, np.zeros_like(places)]))
        return np.column_stack([first + np.arange(len(places))] * 3)

    def _rows(self, element: str, chosen: Bools) -> tuple[Ints, list[str | None]]:
        table = self._net[element]
        if table.index.inferred_type != "integer" and not table.index.map(_is_whole).to_numpy(bool).all():
            raise InputError(Fault("every index must be a whole number", element=element))
        return table.index.to_numpy(np.int64)[chosen], np.array(names(table), object)[chosen].tolist()

    def _limit(self, element: str, column: str, live: Bools) -> tuple[Floats, Floats]:
        """In the intact grid and after an outage."""
        table, default = self._net[element], DEFAULTS[column]
        if element != "switch" and (missing := int(np.isnan(numbers(table, column))[live].sum())):
            self.assumed.append(f"{column} = {default:g} for {missing} of {live.sum()} {element} rows")
        limit = stated(self._net, element, column, default)
        after = np.fmin.reduce([stated(self._net, element, name) for name in _AFTER_AN_OUTAGE[column]])
        return limit[live], np.where(np.isnan(after), limit, after)[live]

    def voltages(self) -> Iterator[Entries]:
        self._rows("bus", np.zeros(len(self._net.bus), bool))
        nodes = self._internals.nodes(self._net.bus.index)
        live = nodes >= 0
        index, name = self._rows("bus", live)
        (lower, lower_after), (upper, upper_after) = (
            self._limit("bus", column, live) for column in ("min_vm_pu", "max_vm_pu")
        )
        if faults := band_faults(index, nodes[live], lower, upper):
            raise InputError(faults)
        yield Entries(
            *("bus", "vm_pu", index, name, np.column_stack([nodes[live]] * 3)),
            *(1.0, VM_TOLERANCE_PU, lower, upper),
            lambda solved: solved.res_bus["vm_pu"].loc[index].to_numpy(),
            lower_after,
            upper_after,
        )

    def loadings(self, element: str, on_power: bool) -> Iterator[Entries]:
        net, branches, ends = self._net, self._internals.branches[element], (ENDS[element] * 2)[:3]
        first, count = self._network.blocks.loading.start, self._network.branch_count
        quantities = np.column_stack([first + end * count + branches[:, winding] for _, winding, end in ends])
        ratings = np.column_stack([rating_mva(net, element, side, on_power) for side, _, _ in ends])
        watched = np.isfinite(ratings) & (branches[:, [winding for _, winding, _ in ends]] >= 0)
        if element == "impedance":  # pandapower rates none, but a MATPOWER branch may be held as one
            watched &= ~np.isnan(numbers(net.impedance, "max_loading_percent"))[:, None]
        any_end, live = (np.arange(len(watched)), watched.argmax(axis=1)), watched.sum(axis=1) > 0
        stand_in = quantities[any_end]
        upper, upper_after = self._limit(element, "max_loading_percent", live)
        if element == "line" and (unrated := int(((branches[:, 0] >= 0) & ~live).sum())):
            self.assumed.append(f"no limit for {unrated} line rows without max_i_ka")
        index, name = self._rows(element, live)
        yield Entries(
            *(
                element,
                "loading_percent",
                index,
                name,
                np.where(watched, quantities, stand_in[:, None])[live],
            ),
            self._percent(stand_in[live], ratings[any_end][live]),
            *(LOADING_TOLERANCE_PERCENT, -np.inf, upper),
            lambda solved: loading_percent(solved, element, on_power)[live],
            upper_after_outage=upper_after,
        )

    def _percent(self, quantities: Ints, rating_mva: Floats) -> Floats:
        """The loading against these ratings at which the model's quantities are 1."""
        network = self._network
        own = network.rating.T.ravel()[quantities - network.blocks.loading.start] * network.base_mva
        return np.where(np.isclose(own, rating_mva, rtol=1e-12, atol=0), 100.0, 100 * own / rating_mva)

    def switches(self, apparent_power: bool) -> Iterator[Entries]:
        """With `apparent_power`, one on a line or transformer has its limit on the MVA, as they do."""
        net, network, switches = self._net, self._network, rated_switches(self._net, self._internals)
        if not len(switches.rows):
            return
        live = np.isin(np.arange(len(net.switch)), switches.rows)
        ends = switches.ends[:, [0, 1, 1]]
        quantities = network.blocks.loading.start + ends * network.branch_count + switches.branches[:, None]
        rating, mine = switches.rating_mva[:, 0], net.switch[live]
        percent = self._percent(quantities[:, 0], rating)
        if not apparent_power:  # with trafo_loading="power", the branch's own quantity is not its current
            metered = network.limits_power[switches.branches]
            quantities[metered] = self._metered(FROM_CURRENT + ends[metered, 0], switches.branches[metered])
            percent[metered] = 100 * network.base_mva / rating[metered]

        def measure(solved: Net) -> Floats:
            loading = numbers(solved.res_switch.loc[mine.index], "loading_percent")
            for i in np.flatnonzero(network.limits_power[switches.branches] & apparent_power).tolist():
                element = "line" if mine["et"].iat[i] == "l" else "trafo"
                flows = solved[f"res_{element}"].loc[mine["element"].iat[i]]
                sides = [ENDS[element][end].side for end in ends[i]]
                mva = max(np.hypot(flows[f"p_{side}_mw"], flows[f"q_{side}_mvar"]) for side in sides)
                loading[i] = 100 * mva / rating[i]
            return loading

        upper, upper_after = self._limit("switch", "max_loading_percent", live)
        index, name = self._rows("switch", live)
        yield Entries(
            *("switch", "loading_percent", index, name, quantities, percent),
            *(LOADING_TOLERANCE_PERCENT, -np.inf, upper, measure),
            upper_after_outage=upper_after,
        )

    def angles(self, element: str) -> Iterator[Entries]:
        """As MATPOWER cases state them. A branch that is dead, or open at one end, has none."""
        table, internals = self._net[element], self._internals
        if element == "trafo3w" or not {"min_angle_degree", "max_angle_degree"} & set(table.columns):
            return
        try:
            lower, upper = (
                numbers(table, "min_angle_degree", -np.inf),
                numbers(table, "max_angle_degree", np.inf),
            )
        except (TypeError, ValueError) as error:
            raise InputError(Fault(f"the angle limits must be numbers: {error}", element=element)) from error
        if len(crossed := table.index[lower > upper]):
            raise InputError(
                Fault("is above max_angle_degree", element=f"{element} {index}", field="min_angle_degree")
                for index in crossed
            )
        branches, buses = internals.branches[element][:, 0], [table[f"{e.side}_bus"] for e in ENDS[element]]
        v_start, live = np.append(internals.v_start, 1.0), branches >= 0
        near, far = (
            v_start[np.append(nodes, -1)[branches]] for nodes in (internals.from_bus, internals.to_bus)
        )
        present = np.angle(near / far, deg=True)
        lower, upper = _within_a_turn(lower, upper, present, numbers(table, "shift_degree", 0.0))
        live &= (lower > -180) | (upper < 180)
        if count := int((on_the_cut := live & (np.abs(present) > _NEAR_THE_CUT_DEGREE)).sum()):
            self.assumed.append(f"no angle limit for {count} {element} rows that shift by 180 degrees")
            live &= ~on_the_cut
        for own, nodes in zip(buses, (internals.from_bus, internals.to_bus), strict=True):
            live[live] = nodes[branches[live]] == internals.nodes(own)[live]

        def measure(solved: Net) -> Floats:
            start, end = (solved.res_bus["va_degree"][own[live]].to_numpy() for own in buses)
            in_service = solved[element]["in_service"].to_numpy(bool)[live]
            return np.where(in_service, (start - end + 180) % 360 - 180, np.nan)

        index, name = self._rows(element, live)
        yield Entries(
            *(element, "angle_degree", index, name, self._metered(ANGLE, branches[live])),
            *(np.degrees(1.0), ANGLE_TOLERANCE_DEGREE, lower[live], upper[live], measure),
        )

    def sources(self, limits: Sequence[SourceLimit], element: str, quantity: str) -> Iterator[Entries]:
        if not (
            mine := [limit for limit in limits if (limit.element, limit.quantity) == (element, quantity)]
        ):
            return
        table, base_mva = self._net[element], self._network.base_mva
        rows = table.index.get_indexer([limit.index for limit in mine])
        buses = (
            np.array([limit.bus for limit in mine]) if element == "dcline" else table["bus"].to_numpy()[rows]
        )
        nodes, name = self._internals.nodes(buses), np.array(names(table), object)[rows]
        yield Entries(
            *(element, quantity, table.index.to_numpy(np.int64)[rows], name),
            self._metered(BUS_P if quantity == "p_mw" else BUS_Q, nodes),
            base_mva,
            READING_TOLERANCE_PU * base_mva,
            np.array([limit.lower for limit in mine]),
            np.array([limit.upper for limit in mine]),
            lambda solved: self._held_power(solved, quantity, nodes, buses),
        )

    def _held_power(self, solved: Net, quantity: str, nodes: Ints, buses: Ints) -> Floats:
        network, injections, is_active = self._network, self._injections, quantity == "p_mw"
        total = np.zeros(network.bus_count)
        for element in HOLD_VOLTAGE:
            counts = injections.nodes[element] >= 0
            counts &= injections.is_slack_gen if element == "gen" and is_active else True
            results = numbers(solved[f"res_{element}"].reindex(solved[element].index), quantity, 0.0)
            np.add.at(total, injections.nodes[element][counts], results[counts])
        for side in () if is_active or not len(solved.dcline) else ("from", "to"):
            terminals = self._internals.nodes(solved.dcline[f"{side}_bus"])
            drawn = numbers(solved.res_dcline, f"q_{side}_mvar", 0.0)
            np.subtract.at(total, terminals[terminals >= 0], drawn[terminals >= 0])
        vm = solved.res_bus["vm_pu"].loc[buses].to_numpy()
        power = np.where(np.isnan(vm), np.nan, total[nodes])
        # In these results pandapower counts the demand at the sources' own bus as if it were at 1 pu.
        if (shares := network.zip_shares[nodes, 0 if is_active else 2 :][:, :2]).any():
            demand = injections.power(read_state(solved))[0][nodes]
            power += (demand.real if is_active else demand.imag) * (shares * np.c_[vm - 1, vm**2 - 1]).sum(
                axis=1
            )
        return power


def watch(
    net: Net,
    internals: Internals,
    injections: Injections,
    network: Network,
    apparent_power: bool,
    sources: Sequence[SourceLimit],
) -> Watchlist:
    """`network` is the net's, as yet without limits."""
    reader = _Reader(net, internals, injections, network)
    parts = [*reader.voltages()]
    for element in internals.branches:
        parts += reader.loadings(element, limits_power(internals, element, apparent_power))
    parts += reader.switches(apparent_power)
    for element in internals.branches:
        parts += reader.angles(element)
    for element in (*HOLD_VOLTAGE, "dcline"):
        parts += [*reader.sources(sources, element, "p_mw"), *reader.sources(sources, element, "q_mvar")]
    return Watchlist.of(parts, np.vstack(reader.meters).astype(np.int64), reader.assumed)
