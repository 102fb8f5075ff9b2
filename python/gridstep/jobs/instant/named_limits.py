"""The limits that a net states and no control is moved for. A note names those that an answer breaks."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.limits import READING_TOLERANCE_PU, VM_TOLERANCE_PU
from gridstep.core.network import BUS_P, BUS_Q, Network
from gridstep.grid.columns import stated
from gridstep.grid.controls.parts import Change
from gridstep.grid.internals import Internals, Net
from gridstep.grid.ratings import rated_switches
from gridstep.grid.regulation import dc_terminals, gen_shares
from gridstep.grid.state import FEED_IN_SIGN, Injections, State

_Reading = tuple[Floats, Floats | float, Floats | float]
"""Values with their lower and upper limits, for one state or a batch."""

_ROUNDING = 1e-6
"""Of a limit: files round their ratings."""
_SHOWN = 3
SEPARATOR = "; "


@dataclass(frozen=True)
class _Watch:
    """One quantity of some rows of the net."""

    labels: Sequence[str]
    columns: tuple[str, str]
    """Those of the lower and of the upper limit."""
    unit: str
    tolerance: float
    read: Callable[[State, Floats], _Reading]

    def passed(self, state: State, quantities: Floats) -> tuple[Bools, Bools]:
        values, lower, upper = self.read(state, quantities)
        slack = self.tolerance + _ROUNDING * np.abs(values)
        return values + slack < lower, values - slack > upper


class NamedLimits:
    """`network` is the net's, as yet without limits; it must then be given `meters` after its own.

    At the buses of `kept_q`, the limits on the reactive power that holds the voltage are kept.
    """

    def __init__(
        self,
        net: Net,
        internals: Internals,
        injections: Injections,
        network: Network,
        kept_q: Collection[int] = (),
    ) -> None:
        self._net, self._internals, self._injections, self._network = net, internals, injections, network
        self.meters: Ints = np.zeros((0, 3), np.int64)
        self._dc_mw = stated(net, "dcline", "p_mw")
        self._share = self._shared_power()
        watches = [*self._sources(kept_q), *self._gen_voltages(), *self._positions(), *self._constants()]
        watches += [watch for element in FEED_IN_SIGN for watch in self._units(element)]
        self._watches = [watch for watch in watches if watch.labels]

    def _metered(self, kind: int, nodes: Ints) -> Ints:
        first = self._network.blocks.count + len(self.meters)
        self.meters = np.vstack([self.meters, np.column_stack([np.full(len(nodes), kind), nodes, 0 * nodes])])
        return first + np.arange(len(nodes))

    def _labels(self, element: str, rows: Bools | Ints) -> list[str]:
        return [f"{element} {index}" for index in self._net[element].index[rows]]

    def _shared_power(self) -> Callable[[Floats], Floats | float]:
        """What a distributed slack adds to each gen's power."""
        net, shares = self._net, self._internals.slack_shares
        if not shares[:, 1].any():
            return lambda _: 0.0
        node = int(shares[:, 1].argmax())
        meter, base_mva = self._metered(BUS_P, np.array([node])), self._network.base_mva
        own = gen_shares(net, self._internals, self._injections)
        return lambda quantities: (
            (quantities[..., meter] * base_mva - shares[node, 2]) / shares[node, 1] * own
        )

    def _units(self, element: str) -> Iterator[_Watch]:
        net, injections = self._net, self._injections
        live, capability = injections.nodes[element] >= 0, injections.capability[element]
        lower, upper = stated(net, element, "min_p_mw", -np.inf), stated(net, element, "max_p_mw", np.inf)
        rating, is_gen = stated(net, element, "sn_mva", 0.0), element == "gen"
        live &= ~injections.is_slack_gen if is_gen else True
        limited = np.flatnonzero(live & np.isfinite([lower, upper]).any(axis=0))
        reactive = np.flatnonzero(live & capability.is_limited & (not is_gen))
        rated = np.flatnonzero(live & (rating > 0))
        if is_gen:  # its reactive power is known only where it holds its bus's voltage alone
            holders = [
                *injections.nodes["gen"],
                *injections.nodes["ext_grid"],
                *dc_terminals(net, self._internals)[0],
            ]
            alone = np.bincount(np.array(holders, np.int64) + 1)[injections.nodes["gen"][rated] + 1] == 1
            meters = self._metered(BUS_Q, injections.nodes["gen"][rated])

        def power(state: State, quantities: Floats, column: str) -> Floats:
            if not is_gen:
                return state[element, column] * state[element, "scaling"]
            return state["gen", "p_mw"] * state["gen", "scaling"] + self._share(quantities)

        def active(state: State, quantities: Floats) -> _Reading:
            return power(state, quantities, "p_mw")[..., limited], lower[limited], upper[limited]

        def of_q(state: State, quantities: Floats) -> _Reading:
            least, most = capability.at(state[element, "p_mw"])
            return (
                power(state, quantities, "q_mvar")[..., reactive],
                least[..., reactive],
                most[..., reactive],
            )

        def apparent(state: State, quantities: Floats) -> _Reading:
            if is_gen:
                q_mvar = quantities[..., meters] * self._network.base_mva * alone
            else:
                q_mvar = power(state, quantities, "q_mvar")[..., rated]
            return np.hypot(power(state, quantities, "p_mw")[..., rated], q_mvar), 0.0, rating[rated]

        yield _Watch(self._labels(element, limited), ("min_p_mw", "max_p_mw"), " MW", 1e-6, active)
        yield _Watch(self._labels(element, reactive), ("min_q_mvar", "max_q_mvar"), " Mvar", 1e-6, of_q)
        yield _Watch(self._labels(element, rated), ("", "sn_mva"), " MVA", 1e-6, apparent)

    def _sources(self, kept: Collection[int]) -> Iterator[_Watch]:
        """A power flow settles only the sum of the reactive power of all that hold one bus's voltage."""
        net, injections, base_mva = self._net, self._injections, self._network.base_mva
        terminals, least, most = dc_terminals(net, self._internals)
        nodes = np.concatenate([injections.nodes["gen"], injections.nodes["ext_grid"], terminals])
        labels = [label for e in ("gen", "ext_grid") for label in self._labels(e, np.arange(len(net[e])))]
        labels += [f"dcline {index} ({end} end)" for end in ("from", "to") for index in net.dcline.index]
        fixed = np.hstack([injections.capability["ext_grid"].at(np.zeros(len(net.ext_grid))), [least, most]])
        gens = injections.capability["gen"]
        watched = np.append(gens.is_limited, np.isfinite(fixed).any(axis=0)) & ~np.isin(nodes, [-1, *kept])
        watched[: len(net.gen)] |= gens.has_curve & (injections.nodes["gen"] >= 0)
        buses = np.unique(nodes[watched])
        rows = np.flatnonzero(np.isin(nodes, buses))
        rows = rows[np.argsort(nodes[rows], kind="stable")]
        starts, meters = np.searchsorted(nodes[rows], buses), self._metered(BUS_Q, buses)

        def read(state: State, quantities: Floats) -> _Reading:
            lower, upper = (
                np.concatenate([own, np.broadcast_to(rest, (*own.shape[:-1], len(rest)))], axis=-1)[..., rows]
                for own, rest in zip(gens.at(state["gen", "p_mw"]), fixed, strict=True)
            )
            summed = np.add.reduceat(lower, starts, axis=-1), np.add.reduceat(upper, starts, axis=-1)
            return quantities[..., meters] * base_mva, *summed

        gives_way = np.flatnonzero(np.isfinite(self._internals.q_limits).any(axis=1))
        self.moves_with_outages = bool(
            len(np.setdiff1d(buses, gives_way)) or self._internals.slack_shares.any()
        )
        together = [" with ".join(labels[i] for i in group) for group in np.split(rows, starts)[1:]]
        yield _Watch(together, ("min_q_mvar", "max_q_mvar"), " Mvar", READING_TOLERANCE_PU * base_mva, read)

    def _gen_voltages(self) -> Iterator[_Watch]:
        nodes = self._injections.nodes["gen"]
        lower, upper = (
            stated(self._net, "gen", "min_vm_pu", -np.inf),
            stated(self._net, "gen", "max_vm_pu", np.inf),
        )
        rows = (nodes >= 0) & np.isfinite([lower, upper]).any(axis=0)
        yield _Watch(
            *(self._labels("gen", rows), ("min_vm_pu", "max_vm_pu"), " pu", VM_TOLERANCE_PU),
            lambda _, quantities: (quantities[..., nodes[rows]], lower[rows], upper[rows]),
        )

    def _ranged(self, element: str, column: str, low: str, high: str) -> _Watch:
        """A column of the state or else of the net, between two others in either order."""
        net, own = self._net, stated(self._net, element, column)
        ends = np.sort([stated(net, element, low, -np.inf), stated(net, element, high, np.inf)], axis=0)
        rows = np.flatnonzero(net[element]["in_service"].to_numpy(bool) & np.isfinite(ends).any(axis=0))
        return _Watch(
            *(self._labels(element, rows), (low, high), "", 0.0),
            lambda state, _: (state.get((element, column), own)[..., rows], ends[0, rows], ends[1, rows]),
        )

    def _positions(self) -> Iterator[_Watch]:
        for element, tap in (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap")):
            yield self._ranged(element, f"{tap}_pos", f"{tap}_min", f"{tap}_max")
        yield self._ranged("shunt", "step", "", "max_step")

    def _constants(self) -> Iterator[_Watch]:
        net = self._net
        p_mw, most = self._dc_mw, stated(net, "dcline", "max_p_mw", np.inf)
        least = stated(net, "dcline", "min_p_mw", -most)
        rows = net.dcline["in_service"].to_numpy(bool)
        yield _Watch(
            *(self._labels("dcline", rows), ("min_p_mw", "max_p_mw"), " MW", 1e-6),
            lambda state, _: (state.get(("dcline", "p_mw"), p_mw)[rows], least[rows], most[rows]),
        )
        load = stated(net, "motor", "loading_percent") * stated(net, "motor", "scaling") / 100
        rating, running = stated(net, "motor", "pn_mech_mw"), net.motor["in_service"].to_numpy(bool)
        yield _Watch(
            *(self._labels("motor", running), ("", "pn_mech_mw"), " MW", 1e-6),
            lambda *_: ((load * rating)[running], -np.inf, rating[running]),
        )

    def unchecked(self, controlled: Collection[str]) -> list[str]:
        """Notes on what a balanced power flow of one instant cannot show. `controlled` holds labels."""
        net, notes = self._net, []
        tables = [net[name] for name in ("asymmetric_load", "asymmetric_sgen") if name in net]
        if count := sum(int(table["in_service"].astype(bool).sum()) for table in tables):
            notes.append(
                f"Phases are not checked: the {count} asymmetric loads and sgens count as balanced, as in "
                "runpp. A single phase may be past a limit; runpp_3ph shows that."
            )
        switch = net.switch
        blind = np.isfinite(stated(net, "switch", "in_ka")) & switch["closed"].to_numpy(bool)
        blind &= (switch["et"] == "t3") | ((switch["et"] == "b") & (stated(net, "switch", "z_ohm", 0.0) <= 0))
        blind = np.array(blind) | (stated(net, "switch", "in_ka") <= 0)
        blind[rated_switches(net, self._internals).rows] = False
        if labels := self._labels("switch", blind):
            notes.append(f"in_ka is not checked for {_listed(labels)}: runpp reports no loading there.")
        has_limit = np.isfinite(stated(net, "storage", "max_e_mwh"))
        if labels := [label for label in self._labels("storage", has_limit) if label in controlled]:
            notes.append(f"min_e_mwh and max_e_mwh of {_listed(labels)} are kept only by a plan over time.")
        return notes

    def broken_in(self, states: State, quantities: Floats) -> list[str | None]:
        """For each of a batch of power flows, the first few limits of each kind that it breaks."""
        found: list[list[str]] = [[] for _ in quantities]
        states = self._injections.as_run(states)
        for watch in self._watches:
            for column, passed in zip(watch.columns, watch.passed(states, quantities), strict=True):
                if passed.any():
                    passed = np.broadcast_to(passed, (len(found), len(watch.labels)))
                    for step, row in np.argwhere(passed & (passed.cumsum(axis=1) <= _SHOWN)).tolist():
                        found[step].append(f"{watch.labels[row]} {column}")
        return [SEPARATOR.join(limits) or None for limits in found]

    def broken(
        self, state: State, changes: Sequence[Change], quantities: Floats
    ) -> tuple[str | None, list[str]]:
        """Once the changes are made: what `broken_in` gives, and a note for each kind of limit."""
        state, notes = {**state, ("dcline", "p_mw"): self._dc_mw}, []
        for element, column, indices, new in changes if self._watches else ():
            if (element, column) in state:
                state[element, column] = state[element, column].copy()
                state[element, column][self._net[element].index.get_indexer(indices)] = new
        if (brief := self.broken_in(state, quantities[None])[0]) is None:
            return None, []
        state = dict(self._injections.as_run(state))
        for watch in self._watches:
            for side, passed in enumerate(watch.passed(state, quantities)):
                if len(rows := np.flatnonzero(passed)):
                    values, *limits = np.broadcast_arrays(*watch.read(state, quantities))
                    worst = rows[np.argsort(-np.abs(values - limits[side])[rows], kind="stable")[:_SHOWN]]
                    found = [
                        f"{watch.labels[i]} at {values[i]:.5g}{watch.unit} (limit {limits[side][i]:.5g})"
                        for i in worst
                    ]
                    notes.append(f"{watch.columns[side]} is not kept: {_listed(found, len(rows))}.")
        return brief, notes


def _listed(items: Sequence[str], count: int | None = None) -> str:
    more = (count or len(items)) - _SHOWN
    return ", ".join(items[:_SHOWN]) + (f" and {more} more" if more > 0 else "")
