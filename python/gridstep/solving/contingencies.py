"""The outages that the set points must survive, and their screening."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from gridstep.engines.protocol import Engine
from gridstep.errors import Fault, InputError
from gridstep.grid.columns import names
from gridstep.grid.convert import with_limits
from gridstep.grid.ratings import ENDS
from gridstep.grid.watchlist import DEFAULTS, Watchlist
from gridstep.model.arrays import Floats, Ints
from gridstep.model.network import OperatingPoint
from gridstep.model.stacking import Scenario, dead_quantities, outage_of
from gridstep.solving.gridmodel import GridModel

ContingencyList = str | Iterable[tuple[str, int]] | None

_SETS = {"lines": ("line",), "branches": tuple(ENDS)}
_VALUES_PER_BATCH = 4_000_000
_ADDED_PER_ROUND = 4


def _listed(model: GridModel, wanted: ContingencyList) -> list[tuple[str, int]]:
    form = f"give {' or '.join(map(repr, _SETS))}, or a list of (element, index)"
    if isinstance(wanted, str) and wanted in _SETS:
        tables = [(element, model.net[element]) for element in _SETS[wanted]]
        return [
            (element, int(i))
            for element, table in tables
            for i in table.index[table["in_service"].astype(bool)]
        ]
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        raise InputError(Fault(f"{wanted!r} is not understood: {form}", field="contingencies"))
    listed: list[tuple[str, int]] = []
    faults = []
    for item in wanted:
        if isinstance(item, str) or not isinstance(item, Sequence) or len(item) != 2:
            faults.append(Fault(f"{item!r} is not understood: {form}", field="contingencies"))
        elif item[0] not in tuple(ENDS):
            message = f"{item[0]!r} cannot be an outage, only {', '.join(ENDS)}"
            faults.append(Fault(message, field="contingencies"))
        elif (
            isinstance(item[1], bool)
            or not isinstance(item[1], Real)
            or item[1] not in model.net[item[0]].index
        ):
            faults.append(
                Fault("is not in the grid", element=f"{item[0]} {item[1]!r}", field="contingencies")
            )
        else:
            listed.append((item[0], int(item[1])))
    if faults:
        raise InputError(faults)
    return list(dict.fromkeys(listed))


def _check_limits(limits: Mapping[str, float]) -> None:
    if not isinstance(limits, Mapping):
        raise InputError(Fault(f"must map {', '.join(DEFAULTS)} to numbers", field="outage_limits"))
    faults = [f"{name!r} is none of {', '.join(DEFAULTS)}" for name in limits if name not in DEFAULTS]
    faults += [
        f"{name} must be a positive number, not {value!r}"
        for name, value in limits.items()
        if not (isinstance(value, Real) and float(value) > 0)
    ]
    if faults:
        raise InputError(Fault(message, field="outage_limits") for message in faults)


def _check_order(watchlist: Watchlist) -> None:
    if len(crossed := np.flatnonzero(watchlist.lower > watchlist.upper)):
        raise InputError(
            Fault(
                f"after an outage, {watchlist.lower[i]:g} is above max_vm_pu ({watchlist.upper[i]:g})",
                element=f"bus {watchlist.index[i]}",
                field="min_vm_pu",
            )
            for i in crossed
        )


@dataclass(frozen=True)
class Screening:
    """All outages at one setting."""

    excess: Floats
    """Per outage, the largest excess in tolerances; infinite if its power flow diverges."""
    worst_outage: Ints
    worst_value: Floats
    worst_excess: Floats
    """The last three are per watchlist entry: the outage that takes it furthest, and how far."""

    def most_violating(self, known: Sequence[int]) -> list[int]:
        """A few new outages that diverge or are the worst for some limit. The rest often clear with them."""
        worst = {
            *self.worst_outage[self.worst_excess > 1].tolist(),
            *np.flatnonzero(np.isinf(self.excess)).tolist(),
        }
        return sorted(worst - set(known), key=lambda outage: (-self.excess[outage], outage))[
            :_ADDED_PER_ROUND
        ]


class Contingencies:
    def __init__(self, model: GridModel, wanted: ContingencyList, limits: Mapping[str, float] | None) -> None:
        _check_limits(limits or {})
        if limits and wanted is None:
            raise InputError(
                Fault("they hold after an outage, so name the contingencies too", field="outage_limits")
            )
        self.elements = [] if wanted is None else _listed(model, wanted)
        self._limits = limits
        self.watchlist = model.watchlist.after_outage(limits or {})
        if self.elements:
            _check_order(self.watchlist)
        self.network = with_limits(model.network, self.watchlist)
        self.outages, self.names = [], []
        name_columns = {element: names(model.net[element]) for element in dict(self.elements)}
        for element, index in self.elements:
            row = model.net[element].index.get_loc(index)
            branches = model.internals.branches[element][row]
            self.outages.append(outage_of(model.network, branches[branches >= 0]))
            self.names.append(name_columns[element][row])

    def __len__(self) -> int:
        return len(self.elements)

    def only(self, outages: Sequence[int]) -> tuple[ContingencyList, Mapping[str, float] | None]:
        """The arguments that ask for some of these outages."""
        return [self.elements[outage] for outage in outages], self._limits

    def label(self, outage: int) -> str | None:
        return None if outage < 0 else "{} {}".format(*self.elements[outage])

    def scenario(self, outage: int, point: OperatingPoint) -> Scenario:
        """Preventive: the variables of the intact grid drive it."""
        return Scenario(self.network, point, self.outages[outage])

    def values(self, engine: Engine, setting: Floats, outages: Sequence[int]) -> Floats:
        """[outage, watchlist entry]; NaN for a dead entry, and everywhere if the flow diverges."""
        quantities = engine.outage_flows(setting, [self.outages[outage] for outage in outages])
        for row, outage in enumerate(outages):
            quantities[row, dead_quantities(self.network, self.outages[outage])] = -np.inf
        values = self.watchlist.values(quantities)
        return np.where(np.isinf(values), np.nan, values)

    def screen(self, engine: Engine, setting: Floats) -> Screening:
        entries = np.arange(len(self.watchlist.index))
        nothing = np.full(len(entries), -np.inf)
        found = Screening(np.empty(len(self)), np.zeros(len(entries), np.int64), nothing.copy(), nothing)
        size = max(_VALUES_PER_BATCH // (3 * len(entries)), 1)
        for first in range(0, len(self), size):
            outages = range(first, min(first + size, len(self)))
            values = self.values(engine, setting, outages)
            excess = np.nan_to_num(self.watchlist.excess(values), nan=-np.inf)
            found.excess[outages] = np.where(np.isnan(values).all(axis=1), np.inf, excess.max(axis=1))
            worst = excess.argmax(axis=0)
            worse = excess[worst, entries] > found.worst_excess
            found.worst_outage[worse] = first + worst[worse]
            found.worst_value[worse] = values[worst, entries][worse]
            found.worst_excess[worse] = excess[worst, entries][worse]
        return found
