"""The units of a cost minimisation as variables, limits and cost curves, and the way back to the net."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.network import Network
from gridstep.core.objective import CostCurve
from gridstep.core.variables import Candidates, Variables
from gridstep.errors import Fault, InputError
from gridstep.grid.controls.parts import Change, WiringDraft
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.costs.curves import read_costs
from gridstep.grid.costs.dc_lines import free_terminals
from gridstep.grid.costs.units import read_units
from gridstep.grid.internals import Internals, Net
from gridstep.grid.regulation import dc_terminals
from gridstep.grid.state import Injections
from gridstep.grid.stated_limits import SourceLimit
from gridstep.grid.watchlist import Watchlist

_QUANTITIES = ("p_mw", "q_mvar")
_REACH = 10
"""A unit without a limit may go this many times as far as all the grid's demand and generation."""


def _shared_out(total: float, lower: Floats, upper: Floats) -> Floats:
    """Among units that are alike to the grid: from 0, in proportion to the room that each has."""
    start = np.clip(0.0, lower, upper)
    room = np.abs((upper if total > start.sum() else lower) - start)
    shares = np.isinf(room) if np.isinf(room).any() else room if room.any() else np.ones(len(room))
    shared: Floats = start + (total - start.sum()) * shares / shares.sum()
    return shared


class Dispatched:
    """Adds a control for each power that is free to choose, and then one for each held voltage.

    A power flow decides the rest: the active power of each slack bus and the reactive power of each bus
    that holds its voltage. Those are *metered*, with their limits and costs on the readings. A unit in the
    controls table has its control there, and only its costs and its voltage here.
    """

    def __init__(
        self,
        net: Net,
        table: Sequence[ControlRow],
        internals: Internals,
        injections: Injections,
        schedules_slack: bool,
    ) -> None:
        """With `schedules_slack` the slack's active power is a control too, and its reading the rest."""
        self.schedules_slack = schedules_slack
        faults: list[Fault] = []
        self._net, self._internals = net, internals
        self.units = units = read_units(net, internals, injections, table, faults)
        self.costs = read_costs(net, units, faults)
        """Of each unit's active power, and of its reactive power."""
        self._terminals, *self._terminal_q = dc_terminals(net, internals)
        holds, in_table = units["holds_voltage"].to_numpy(), (units["row"] >= 0).to_numpy()
        priced_q = np.isin(np.arange(len(units)), self.costs[1].priced)
        faults += self._refused(
            priced_q & in_table & ~holds,
            "its reactive power follows the controls table, so it cannot have a cost",
        )
        if faults:
            raise InputError(faults)
        own = units[~in_table]
        self.rows = [
            ControlRow(e, i, name, price=0.0) for e, i, name in own[["element", "index", "name"]].to_numpy()
        ]
        self.row_of = np.where(in_table, units["row"], len(table) + np.cumsum(~in_table) - 1)
        """For each unit, its row among those of the table followed by `rows`."""

        self._metered = np.zeros((2, len(units)), bool)
        self._metered[0, units[units["is_slack"]].drop_duplicates("node").index] = True
        # At each bus, all whose reactive power is free of cost share the reading; failing those, the first.
        first = (
            units.assign(priced=priced_q)[holds].sort_values("priced", kind="stable").drop_duplicates("node")
        )
        self._metered[1, first.index] = True
        self._metered[1] |= holds & ~priced_q
        chosen = [~in_table, holds | (~in_table & units["tan_phi"].isna().to_numpy())] & ~self._metered
        chosen[0] |= self._metered[0] & schedules_slack
        self._power, self._unit = np.nonzero(chosen)
        """For each control of a power: 0 if it is active and 1 if it is reactive, and its unit."""
        # With enforce_q_lims, a voltage that is not free to choose gives way at a reactive limit instead.
        limited = np.flatnonzero(np.isfinite(internals.q_limits).any(axis=1))
        is_free = units["min_vm_pu"].lt(units["max_vm_pu"]).groupby(units["node"][holds]).all()
        self.kept_q = np.union1d(units["node"][holds & priced_q], is_free.index[is_free])
        """The buses whose sources' reactive limits are limits of the problem."""
        self.kept_q = np.union1d(self.kept_q, np.setdiff1d(units["node"][holds], limited)).astype(np.int64)
        self._holders = units[holds & units["node"].isin(self.kept_q)].drop_duplicates("node")
        self._free_terminals = free_terminals(net, units)
        if len(self._free_terminals):
            self._holders = pd.concat([self._holders, self._free_terminals])
            self.kept_q = np.union1d(self.kept_q, self._free_terminals["node"])
        self.owners = self.row_of[np.append(self._unit, self._holders.index)]
        self._node, self._sign = (units[column].to_numpy()[self._unit] for column in ("node", "sign"))
        self._is_line = (units["element"] == "dcline").to_numpy()[self._unit]
        self._lines = units.iloc[self._unit[self._is_line]]
        self._at_source = holds[self._unit] | self._is_line
        self._unseen = self._at_source & ((self._power == 1) | units["is_slack"].to_numpy()[self._unit])
        """The controls of which `runpp` shows only their sum with the reading at their bus."""
        self._lower, self._upper = (
            units[[f"{side}_{q}" for q in _QUANTITIES]].to_numpy().T for side in ("min", "max")
        )
        self._present = np.where(self._unseen, 0.0, units[list(_QUANTITIES)].to_numpy().T[chosen])
        tan_phi = np.nan_to_num(units["tan_phi"].to_numpy())[self._unit]
        self._gain: Complexes = self._sign * np.where(self._power == 0, 1 + 1j * tan_phi, 1j)

    def _refused(self, wrong: pd.Series, why: str) -> list[Fault]:
        return [
            Fault(why, element=f"{e} {i}") for e, i in self.units.loc[wrong, ["element", "index"]].to_numpy()
        ]

    def _groups(self) -> Iterator[tuple[str, int, pd.Index]]:
        """For each reading: its quantity, that quantity's number, and the units that share it."""
        for power, quantity in enumerate(_QUANTITIES):
            for places in self.units[self._metered[power]].groupby("node").groups.values():
                yield quantity, power, places

    def source_limits(self) -> list[SourceLimit]:
        element, index = self.units["element"].tolist(), self.units["index"].tolist()
        limits, kept = [], self.units["node"].isin(self.kept_q).to_numpy()
        for quantity, power, at in self._groups():
            lower, upper = (side.sum() for side in self._ranges(power, at.to_numpy()))
            lower, upper = (
                (lower, upper) if (kept[at[0]] if power else not self.schedules_slack) else (-np.inf, np.inf)
            )
            limits.append(SourceLimit(element[at[0]], index[at[0]], quantity, lower, upper))
        for line, node, bus in self._free_terminals[["index", "node", "bus"]].to_numpy().tolist():
            lower, upper = (side[self._terminals == node].sum() for side in self._terminal_q)
            limits.append(SourceLimit("dcline", line, "q_mvar", lower, upper, bus))
        return limits

    def _ranges(self, power: int, at: Ints, node: int | None = None) -> tuple[Floats, Floats]:
        """Of the units that share a reading, and then of the DC terminals that share it with them."""
        node = self.units["node"].iat[at[0]] if node is None else node
        terminals = (self._terminals == node) & (power == 1)
        least, most = (side[terminals] for side in self._terminal_q)
        return np.append(self._lower[power, at], least), np.append(self._upper[power, at], most)

    def reactive_range(self, node: int, without: Collection[tuple[str, int]]) -> tuple[float, float] | None:
        """Of the units that share a bus's reading, but for some; None if none is left."""
        out = [unit in without for unit in zip(self.units["element"], self.units["index"], strict=True)]
        left = self._metered[1] & (self.units["node"].to_numpy() == node) & ~np.array(out)
        if not (left.any() or node in self._terminals):
            return None
        lower, upper = self._ranges(1, np.flatnonzero(left), node)
        return lower.sum(), upper.sum()

    def wire(self, draft: WiringDraft, network: Network, watchlist: Watchlist) -> None:
        """`network` and `watchlist` hold the `source_limits`."""
        first = len(draft.level_slots)
        for node, at_source in zip(self._node.tolist(), self._at_source.tolist(), strict=True):
            draft.injections.append((node, draft.add_control(0), int(not at_source)))
        for control, line in zip(np.flatnonzero(self._is_line), self._lines.itertuples(), strict=True):
            draft.injections.append((int(line.far_node), first + int(control), 0))
        draft.voltages += [(node, draft.add_control(0)) for node in self._holders["node"].tolist()]
        entries = {
            key: i
            for i, key in enumerate(zip(watchlist.element, watchlist.index, watchlist.quantity, strict=True))
        }
        self._entry_count, self._base_mva = len(watchlist.index), network.base_mva
        self._readings = [
            (power, at.to_numpy(), entry := entries[limit[:3]], int(watchlist.quantities[entry, 0]))
            for (_, power, at), limit in zip(self._groups(), self.source_limits(), strict=False)
        ]
        self.reading_curves = [
            (
                quantity - network.blocks.readings.start,
                self.costs[power].curve(at[0]).of_multiple(network.base_mva),
            )
            for power, at, _, quantity in self._readings
            if power or not self.schedules_slack
        ]
        self.unscheduled = [q for power, _, _, q in self._readings if self.schedules_slack and not power]
        """The quantities that must be 0 in the intact grid."""
        turnover = np.abs(self._internals.demand).sum() + np.abs(self._internals.generation).sum()
        stated = np.abs([self._lower, self._upper])
        self._reach = _REACH * max(turnover, network.base_mva, stated[np.isfinite(stated)].max(initial=0.0))
        self.variables = self._variables(*self._voltage_range(network))

    def _voltage_range(self, network: Network) -> tuple[Floats, Floats]:
        holds, nodes = self.units["holds_voltage"], self.units["node"].to_numpy()
        lower, upper = network.vm_min.copy(), network.vm_max.copy()
        np.maximum.at(lower, nodes[holds], self.units.loc[holds, "min_vm_pu"].to_numpy())
        np.minimum.at(upper, nodes[holds], self.units.loc[holds, "max_vm_pu"].to_numpy())
        faults = self._refused(
            holds & (lower > upper)[nodes] & np.isin(nodes, self.kept_q),
            "the voltage that it must hold is outside the limits of its bus",
        )
        if faults:
            raise InputError(faults)
        return lower[self._holders["node"]], upper[self._holders["node"]]

    def _variables(self, vm_min: Floats, vm_max: Floats) -> Variables:
        lower, upper = (
            np.clip(side[self._power, self._unit], -self._reach, self._reach)
            for side in (self._lower, self._upper)
        )
        count = len(self.owners)
        candidates = Candidates(
            np.append(lower, vm_min), np.append(upper, vm_max), np.full((count, 1), np.nan)
        )
        present, free, none = (
            np.append(self._present, self._holders["vm_pu"]),
            np.zeros(count),
            np.zeros(count, bool),
        )
        return Variables(candidates, present, free, free, none, none, none, none)

    def curves(
        self, first: int, table_controls: Sequence[tuple[int, float]]
    ) -> Iterator[tuple[int, CostCurve]]:
        """The variables' cost curves, this group's counting from `first`.

        `table_controls` has for each row of the table its variable, and its active power over that variable.
        """
        for control, (power, unit) in enumerate(
            zip(self._power.tolist(), self._unit.tolist(), strict=True), first
        ):
            yield control, self.costs[power].curve(unit)
        for unit, (row, tan_phi) in enumerate(zip(self.units["row"], self.units["tan_phi"], strict=True)):
            if row >= 0:
                yield table_controls[row][0], self.costs[0].curve(unit).of_multiple(table_controls[row][1])
            elif not np.isnan(tan_phi):
                yield (
                    first + int(np.argmax(self._unit == unit)),
                    self.costs[1].curve(unit).of_multiple(tan_phi),
                )

    def detach(self, demand: Complexes, generation: Floats) -> Complexes:
        """Take what the controls stand for out of the bus sums, and return the gains, all in MW."""
        fed = self._gain * self._present
        np.add.at(demand, self._node, np.where(self._at_source, 0, fed))
        np.subtract.at(generation, self._node, np.where(self._at_source & ~self._is_line, fed.real, 0))
        if not len(lines := self._lines):
            return self._gain
        for end in ("", "far_"):
            np.add.at(generation, lines[f"{end}node"].to_numpy(np.int64), lines[f"{end}shift_mw"].to_numpy())
        return np.append(self._gain, lines["far_sign"].to_numpy())

    def unseen(self, setting: Floats) -> Floats:
        """For each entry of the watchlist, what `runpp` counts into it that is a control's."""
        unseen, nodes = np.zeros(self._entry_count), self.units["node"].to_numpy()
        for power, at, entry, _ in self._readings if self._unseen.any() else ():
            mine = self._unseen & (self._power == power) & (self._node == nodes[at[0]])
            unseen[entry] = setting[: len(mine)][mine].sum()
        return unseen

    def runaway(self, setting: Floats) -> str | None:
        """The first unit that only the stand-in for a missing limit has stopped."""
        far = self._unit[np.abs(setting[: len(self._unit)]) > 0.999 * self._reach]
        return next(("{} {}".format(*self.units.loc[unit, ["element", "index"]]) for unit in far), None)

    def setting_of(self, powers: Floats, vm_pu: Floats) -> Floats:
        """From [P or Q, unit] and the voltage of each bus."""
        return np.append(powers[self._power, self._unit], vm_pu[self._holders["node"]])

    def report(self, setting: Floats, quantities: Floats) -> dict[str, Floats]:
        """For each unit its powers and its voltage, with NaN for what the controls table decides."""
        powers, count = np.full((2, len(self.units)), np.nan), len(self._unit)
        powers[self._power, self._unit] = setting[:count]
        powers[1] = np.where(self.units["tan_phi"].isna(), powers[1], powers[0] * self.units["tan_phi"])
        for power, at, _, quantity in self._readings:
            total = quantities[quantity] * self._base_mva
            if quantity in self.unscheduled:
                powers[power, at] += total
            else:
                powers[power, at] = _shared_out(total, *self._ranges(power, at))[: len(at)]
        held = self.units["node"].map(pd.Series(setting[count:], self._holders["node"].to_numpy()))
        return {
            "p_mw": powers[0],
            "q_mvar": powers[1],
            "vm_pu": held.where(self.units["holds_voltage"]).to_numpy(),
        }

    def unit_costs(self, p_mw: Floats, q_mvar: Floats) -> Floats:
        return self.costs[0].each(np.nan_to_num(p_mw)) + self.costs[1].each(np.nan_to_num(q_mvar))

    def changes(self, setting: Floats, report: dict[str, Floats]) -> Iterator[Change]:
        """`scaling` stays as it is, so the powers are divided by it."""
        for element, units in self.units.groupby("element", sort=False):
            indices, scaling = units["index"].to_numpy(), units["scaling"].to_numpy()
            columns = [
                *["vm_pu" if units["holds_voltage"].all() else "q_mvar"] * (element != "dcline"),
                *["p_mw"] * (element != "ext_grid"),
            ]
            for column in columns:
                values, divisor = report[column][units.index], scaling ** (column != "vm_pu")
                acts = (divisor != 0) & ~np.isnan(values)
                yield Change(element, column, indices[acts], values[acts] / divisor[acts])
        # runpp wants one set point at a bus, so any DC terminal follows what holds the voltage beside it.
        held = pd.Series(setting[len(self._unit) :], self._holders["node"].to_numpy())
        for end, vm_pu in zip(
            ("from", "to"), held.reindex(self._terminals).to_numpy().reshape(2, -1), strict=True
        ):
            if (acts := ~np.isnan(vm_pu)).any():
                yield Change("dcline", f"vm_{end}_pu", self._net.dcline.index.to_numpy()[acts], vm_pu[acts])

    def notes(self) -> list[str]:
        notes, unlimited = [], np.isinf([self._lower, self._upper]).any(axis=0)
        decided = self._metered.copy()
        decided[self._power, self._unit] = True
        if count := int((unlimited & decided).any(axis=0).sum()):
            notes.append(
                f"{count} of {len(self.units)} units lack a limit on P or Q, and are unlimited there."
            )
        if self.schedules_slack:
            notes.append("After an outage the sources share what it changes, even past their limits on P.")
        if count := int(self._net.dcline["in_service"].sum()):
            free = int((self._lower[0] < self._upper[0])[self._unit[self._is_line]].sum())
            notes.append(
                f"{free} of {count} DC lines are dispatched, those with losses in one direction only. Any "
                "others keep their set points."
            )
        return notes
