"""The limits of a net under the user's own names, and which of the model's quantities each one is on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.grid.internals import Net

DEFAULTS = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100.0}


@dataclass(frozen=True, eq=False)
class Entries:
    """Limits on one quantity of some rows of one table. A single number holds for all of them."""

    element: str
    quantity: str
    """As pandapower names the result: `vm_pu`, `loading_percent`, `angle_degree`, `p_mw` or `q_mvar`."""
    index: Ints
    name: Sequence[str | None] | NDArray[np.object_]
    quantities: Ints
    """[entry, 3]: the model's quantities, of which the entry's value is the largest."""
    per_quantity: Floats | float
    """The entry's unit over the model's."""
    tolerance: float
    lower: Floats | float
    upper: Floats | float
    measure: Callable[[Net], Floats]
    """The entries' values in a net that `runpp` has solved; NaN where dead."""
    lower_after_outage: Floats | None = None
    upper_after_outage: Floats | None = None
    """By default the same as before it."""


@dataclass(frozen=True, eq=False)
class Watchlist:
    """All `Entries` of a net as columns. An entry with infinite limits is only compared with `runpp`."""

    element: NDArray[np.object_]
    quantity: NDArray[np.object_]
    index: Ints
    name: NDArray[np.object_]
    quantities: Ints
    per_quantity: Floats
    tolerance: Floats
    lower: Floats
    upper: Floats
    lower_after_outage: Floats
    upper_after_outage: Floats
    meters: Ints
    """Those of the network, which the entries read."""
    assumed: tuple[str, ...]
    """The limits that the net leaves open, in words."""
    _measures: tuple[Callable[[Net], Floats], ...] = field(repr=False)

    @classmethod
    def of(cls, parts: Sequence[Entries], meters: Ints, assumed: Sequence[str]) -> Self:
        parts = [part for part in parts if len(part.index)]

        def column(name: str, kind: type = float) -> Any:
            given = [getattr(part, name) for part in parts]
            if name.endswith("_after_outage"):
                usual = [getattr(part, name.removesuffix("_after_outage")) for part in parts]
                given = [
                    before if after is None else after for before, after in zip(usual, given, strict=True)
                ]
            sized = zip(given, parts, strict=True)
            return np.concatenate([np.broadcast_to(np.array(v, kind), len(part.index)) for v, part in sized])

        numbers = ("per_quantity", "tolerance", "lower", "upper", "lower_after_outage", "upper_after_outage")
        return cls(
            **{name: column(name, object) for name in ("element", "quantity", "name")},
            **{name: column(name) for name in numbers},
            index=column("index", np.int64),
            quantities=np.vstack([part.quantities for part in parts]),
            meters=meters,
            assumed=tuple(assumed),
            _measures=tuple(part.measure for part in parts),
        )

    @cached_property
    def is_bus(self) -> Bools:
        is_bus: Bools = self.quantity == "vm_pu"
        return is_bus

    @cached_property
    def is_loading(self) -> Bools:
        is_loading: Bools = self.quantity == "loading_percent"
        return is_loading

    def values(self, quantities: Floats) -> Floats:
        """The entries' values in one of the engine's power flows, or in a batch."""
        values: Floats = quantities[..., self.quantities].max(axis=-1) * self.per_quantity
        return values

    def measured(self, net: Net) -> Floats:
        """The entries' values in a net that `runpp` has solved."""
        return np.concatenate([measure(net) for measure in self._measures])

    def excess(self, values: Floats) -> Floats:
        """How far each value is past its nearer limit, in tolerances: more than 1 is a violation."""
        excess: Floats = np.maximum(values - self.upper, self.lower - values) / self.tolerance
        return excess

    def after_outage(self, overrides: Mapping[str, float]) -> Self:
        """The same entries with the limits that hold after an outage."""
        lower, upper = self.lower_after_outage.copy(), self.upper_after_outage.copy()
        lower[self.is_bus] = overrides.get("min_vm_pu", lower[self.is_bus])
        upper[self.is_bus] = overrides.get("max_vm_pu", upper[self.is_bus])
        upper[self.is_loading] = overrides.get("max_loading_percent", upper[self.is_loading])
        return replace(self, lower=lower, upper=upper)

    @cached_property
    def entry_of(self) -> dict[tuple[str, int, str], int]:
        """By element, index and quantity."""
        keys = zip(self.element, self.index.tolist(), self.quantity, strict=True)
        return {key: entry for entry, key in enumerate(keys)}

    def taken_from(self, other: "Watchlist", values: Floats) -> Floats:
        """Its own entries' values among those of another topology; NaN where that has none."""
        if other.index is self.index:
            return values
        taken = np.full(len(self.index), np.nan)
        taken[[*self.entry_of.values()]] = np.append(values, np.nan)[
            [other.entry_of.get(k, -1) for k in self.entry_of]
        ]
        return taken

    def narrowed(self, share: float) -> Self:
        margin = share * (self.is_bus | self.is_loading)
        return (
            replace(self, lower=self.lower * (1 + margin), upper=self.upper * (1 - margin)) if share else self
        )

    def lifted(self, entries: Bools) -> Self:
        """Without the limits of some entries."""
        sides = {
            "lower": -np.inf,
            "upper": np.inf,
            "lower_after_outage": -np.inf,
            "upper_after_outage": np.inf,
        }
        limits: dict[str, Any] = {n: np.where(entries, none, getattr(self, n)) for n, none in sides.items()}
        return replace(self, **limits)

    def bounds(self, quantity_count: int) -> tuple[Floats, Floats]:
        """The limits on the model's quantities. Of coupled busbars, the tighter limit holds."""
        lower, upper = np.full(quantity_count, -np.inf), np.full(quantity_count, np.inf)
        for quantities in self.quantities.T:
            np.maximum.at(lower, quantities, self.lower / self.per_quantity)
            np.minimum.at(upper, quantities, self.upper / self.per_quantity)
        return lower, upper
