"""The limited elements of a net under the user's own indices, and where the model has each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gridstep.errors import Fault, InputError
from gridstep.grid.columns import names, numbers
from gridstep.grid.internals import Internals, Net
from gridstep.grid.ratings import ENDS, loading_percent, rating_mva
from gridstep.model.arrays import Bools, Floats, Ints
from gridstep.model.limits import LOADING_TOLERANCE_PERCENT, VM_TOLERANCE_PU

DEFAULTS = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100.0}

_AFTER_AN_OUTAGE = {
    "min_vm_pu": "min_vm_nminus1_pu",
    "max_vm_pu": "max_vm_nminus1_pu",
    "max_loading_percent": "max_loading_percent_nminus1",
}
"""The columns that `pandapower.contingency` reads."""


@dataclass(frozen=True, eq=False)
class Watchlist:
    """One entry for each live bus and each live, rated branch. Values are in pu and in percent."""

    element: NDArray[np.object_]
    index: Ints
    name: NDArray[np.object_]
    position: Ints
    """The row in its table."""
    quantities: Ints
    """[entry, 3]: the model's quantities, of which the entry's value is the largest."""
    on_power: Bools
    lower: Floats
    upper: Floats
    lower_after_outage: Floats
    upper_after_outage: Floats
    assumed: tuple[str, ...]
    """The limits that the net leaves open, in words."""

    @cached_property
    def is_bus(self) -> Bools:
        is_bus: Bools = self.element == "bus"
        return is_bus

    @cached_property
    def tolerance(self) -> Floats:
        return np.where(self.is_bus, VM_TOLERANCE_PU, LOADING_TOLERANCE_PERCENT)

    @cached_property
    def per_quantity(self) -> Floats:
        """An entry's unit over the model's."""
        return np.where(self.is_bus, 1.0, 100.0)

    def values(self, quantities: Floats) -> Floats:
        """The entries' values in one of the engine's power flows, or in a batch."""
        values: Floats = quantities[..., self.quantities].max(axis=-1) * self.per_quantity
        return values

    def measured(self, net: Net) -> Floats:
        """The entries' values in a net that `runpp` has solved."""
        values = np.full(len(self.index), np.nan)
        values[self.is_bus] = net.res_bus["vm_pu"].loc[self.index[self.is_bus]]
        for element in ENDS:
            if (rows := self.element == element).any():
                values[rows] = loading_percent(net, element, self.on_power[rows][0])[self.position[rows]]
        return values

    def excess(self, values: Floats) -> Floats:
        """How far each value is past its nearer limit, in tolerances: more than 1 is a violation."""
        excess: Floats = np.maximum(values - self.upper, self.lower - values) / self.tolerance
        return excess

    def after_outage(self, overrides: Mapping[str, float]) -> Self:
        """The same entries with the limits that hold after an outage."""
        lower, upper = self.lower_after_outage.copy(), self.upper_after_outage.copy()
        lower[self.is_bus] = overrides.get("min_vm_pu", lower[self.is_bus])
        upper[self.is_bus] = overrides.get("max_vm_pu", upper[self.is_bus])
        upper[~self.is_bus] = overrides.get("max_loading_percent", upper[~self.is_bus])
        return replace(self, lower=lower, upper=upper)

    def bounds(self, quantity_count: int) -> tuple[Floats, Floats]:
        """The limits on the model's quantities. Of coupled busbars, the tighter limit holds."""
        lower, upper = np.full(quantity_count, -np.inf), np.full(quantity_count, np.inf)
        for quantities in self.quantities.T:
            np.maximum.at(lower, quantities, self.lower / self.per_quantity)
            np.minimum.at(upper, quantities, self.upper / self.per_quantity)
        return lower, upper


def _is_whole(label: object) -> bool:
    return isinstance(label, Real) and float(label).is_integer()


def _watched_quantities(net: Net, internals: Internals, element: str, on_power: bool) -> tuple[Ints, Bools]:
    if element == "bus":
        nodes = internals.nodes(net.bus.index)
        return np.column_stack([nodes] * 3), nodes >= 0
    n, m, branches = len(internals.bus_kind), len(internals.from_bus), internals.branches[element]
    ends = (ENDS[element] * 2)[:3]
    quantities = np.column_stack([n + end * m + branches[:, winding] for _, winding, end in ends])
    rated = np.column_stack([np.isfinite(rating_mva(net, element, side, on_power)) for side, _, _ in ends])
    live = rated & (branches[:, [winding for _, winding, _ in ends]] >= 0)
    if element == "impedance":  # pandapower rates none, but a MATPOWER branch may be held as one
        live &= ~np.isnan(numbers(net.impedance, "max_loading_percent"))[:, None]
    stand_in = quantities[np.arange(len(live)), live.argmax(axis=1)]
    return np.where(live, quantities, stand_in[:, None]), live.any(axis=1)


def watch(net: Net, internals: Internals, apparent_power: bool) -> Watchlist:
    parts, assumed = [], []
    for element in ("bus", *internals.branches):
        table = net[element]
        if table.index.inferred_type != "integer" and not table.index.map(_is_whole).to_numpy(bool).all():
            raise InputError(Fault("every index must be a whole number", element=element))
        on_power = element != "bus" and (
            apparent_power or (internals.trafos_limit_power and "trafo" in element)
        )
        quantities, live = _watched_quantities(net, internals, element, on_power)
        limits = [np.full(len(table), -np.inf)] * (0 if element == "bus" else 2)
        for column in ("min_vm_pu", "max_vm_pu") if element == "bus" else ("max_loading_percent",):
            limit = numbers(table, column, DEFAULTS[column])
            limits += [limit, numbers(table, _AFTER_AN_OUTAGE[column], limit)]
            if missing := int(np.isnan(numbers(table, column))[live].sum()):
                assumed.append(
                    f"{column} = {DEFAULTS[column]:g} for {missing} of {live.sum()} {element} rows"
                )
        if element == "line" and (unrated := int(((internals.branches[element][:, 0] >= 0) & ~live).sum())):
            assumed.append(f"no limit for {unrated} line rows without max_i_ka")
        columns = (
            np.full(len(table), element, object),
            table.index.to_numpy(np.int64),
            np.array(names(table), object),
            np.arange(len(table)),
            quantities,
            np.full(len(table), on_power),
            *(limits[i] for i in (0, 2, 1, 3)),
        )
        parts.append([column[live] for column in columns])
    return Watchlist(*map(np.concatenate, zip(*parts, strict=True)), assumed=tuple(assumed))  # type: ignore[misc, arg-type]
