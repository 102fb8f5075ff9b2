"""Looking up a net's devices by index or name, and whether their data let them move."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from gridstep.grid.regulators.objects import HOLD_A_VOLTAGE, kind_of
from gridstep.io.tables.cells import as_text, is_empty, quoted

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Complaint = tuple[str, str]
"""The net's column at fault, and what is wrong with it."""

MAX_POSITIONS = 1000

_TAP_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_TAP_TYPES = ("Ratio", "Symmetrical", "Ideal", "Tabular")


class Catalog:
    """One element table of a net. Columns are fetched once, as pandas is slow cell by cell."""

    def __init__(self, net: pandapowerNet, element: str) -> None:
        self.element = element
        self._net = net
        self._frame = net[element]
        self._columns: dict[str, list[Any]] = {}
        self.indices: dict[int, int] = {index: at for at, index in enumerate(self._frame.index.tolist())}

    def value(self, index: int, column: str) -> Any:
        """None where the value or the whole column is missing."""
        if column not in self._columns:
            if column in self._frame:
                self._columns[column] = self._frame[column].to_numpy(dtype=object, na_value=None).tolist()
            else:
                self._columns[column] = [None] * len(self._frame)
        return self._columns[column][self.indices[index]]

    def number(self, index: int, column: str) -> float | None:
        try:
            number = float(self.value(index, column))
        except (TypeError, ValueError):
            return None
        return number if math.isfinite(number) else None

    def name(self, index: int) -> str | None:
        name = self.value(index, "name")
        return name if isinstance(name, str) and name else as_text(name) or None

    def named(self, text: str) -> list[int]:
        """The devices of that name; letter case counts only where it tells some apart."""
        alike = self.by_name.get(text.casefold(), [])
        return [index for index in alike if as_text(self.name(index)) == text] or alike

    @cached_property
    def by_name(self) -> dict[str, list[int]]:
        by_name = defaultdict(list)
        for index in self.indices:
            by_name[as_text(self.name(index)).casefold()].append(index)
        return dict(by_name)

    def rated_mw(self, index: int) -> float | None:
        ratings = (self.number(index, column) for column in ("sn_mva", "max_p_mw"))
        return next((rating for rating in ratings if rating is not None and rating > 0), None)

    def complaints(self, index: int) -> list[Complaint]:
        """Why the device cannot be a control; empty if it can."""
        if self.element in _TAP_SIDES:
            return [*self._range_complaints(index), *self._changer_complaints(index)]
        if self.element == "shunt":
            return list(self._shunt_complaints(index))
        if self.element == "controller":
            if kind_of(self.value(index, "object")) not in HOLD_A_VOLTAGE:
                return [("index", f"it holds no voltage; a set point is for a {', '.join(HOLD_A_VOLTAGE)}")]
            if not self.value(index, "in_service"):
                return [("in_service", "it is out of service, or run_control is off")]
        if self.element == "gen" and self.value(index, "slack"):
            return [("slack", "a slack generator balances the grid, so its power cannot be set")]
        return []

    def _range_complaints(self, index: int) -> Iterator[Complaint]:
        tap = {name: self.number(index, name) for name in ("tap_neutral", "tap_min", "tap_max", "tap_pos")}
        for column, value in tap.items():
            if value is None and column != "tap_pos":
                yield column, f"the grid gives no {column} for this transformer"
            elif value is not None and column != "tap_neutral" and not value.is_integer():
                yield column, f"{column} is {value:g} in the grid, which is not a whole position"
        neutral, low, high, position = tap.values()
        if low is None or high is None:
            return
        column, position = ("tap_neutral", neutral) if position is None else ("tap_pos", position)
        low, high = sorted((low, high))  # some tools count their positions from high to low
        if high - low >= MAX_POSITIONS:
            yield "tap_max", f"{low:g}..{high:g} are more than {MAX_POSITIONS} positions"
        elif position is not None and not low <= position <= high:
            yield column, f"{column} is {position:g} in the grid, outside {low:g}..{high:g}"
        elif position is not None and column == "tap_neutral" and not position.is_integer():
            yield "tap_pos", f"the grid gives no tap_pos, and tap_neutral ({position:g}) is not a position"

    def _changer_complaints(self, index: int) -> Iterator[Complaint]:
        side, sides = self.value(index, "tap_side"), _TAP_SIDES[self.element]
        if is_empty(side):
            yield "tap_side", "the grid gives no tap_side for this transformer"
        elif side not in sides:
            yield "tap_side", f"tap_side is {quoted(side)} in the grid, not one of {', '.join(sides)}"
        kind = self.value(index, "tap_changer_type")
        percent, degree = self.number(index, "tap_step_percent"), self.number(index, "tap_step_degree")
        if self.value(index, "tap_dependency_table"):
            low, high = self.number(index, "tap_min"), self.number(index, "tap_max")
            low, high = (low, high) if low is None or high is None else sorted((low, high))
            yield from self._table_complaints(index, "trafo_characteristic_table", low, high)
        elif not is_empty(kind) and kind not in _TAP_TYPES:
            known = ", ".join(_TAP_TYPES)
            yield "tap_changer_type", f"tap_changer_type is {quoted(kind)} in the grid, not one of {known}"
        elif kind == "Tabular":
            yield "tap_dependency_table", "a Tabular tap changer needs tap_dependency_table to be True"
        elif kind == "Ideal" and percent and degree:
            yield (
                "tap_step_degree",
                "an Ideal tap changer takes tap_step_percent or tap_step_degree, not both",
            )
        elif not percent and not (kind == "Ideal" and degree):
            hint = "; tap_step_degree alone needs tap_changer_type Ideal" if degree else ""
            yield (
                "tap_step_percent",
                f"the grid gives no step size and no tap table for this transformer{hint}",
            )

    def _shunt_complaints(self, index: int) -> Iterator[Complaint]:
        step, high = self.number(index, "step"), self.number(index, "max_step")
        if high is None:
            yield "max_step", "the grid gives no max_step for this shunt"
        elif not (high.is_integer() and 0 <= high < MAX_POSITIONS):
            yield (
                "max_step",
                f"max_step is {high:g} in the grid, not a whole number from 0 to {MAX_POSITIONS - 1}",
            )
        elif step is None:
            yield "step", "the grid gives no step for this shunt"
        elif not (step.is_integer() and 0 <= step <= high):
            yield "step", f"step is {step:g} in the grid, not a whole number in 0..{high:g}"
        elif self.value(index, "step_dependency_table"):
            yield from self._table_complaints(index, "shunt_characteristic_table", 1, high)

    def _table_complaints(
        self, index: int, name: str, low: float | None, high: float | None
    ) -> Iterator[Complaint]:
        table, key = self._net.get(name), self.number(index, "id_characteristic_table")
        if key is None or table is None or not {"id_characteristic", "step"} <= set(table):
            yield "id_characteristic_table", f"the grid refers to a {name} but gives none for this device"
        elif low is not None and high is not None and high - low < MAX_POSITIONS:
            listed = set(table.loc[table["id_characteristic"] == key, "step"].dropna())
            if missing := [str(step) for step in range(int(low), int(high) + 1) if step not in listed]:
                yield "id_characteristic_table", f"the grid's {name} lacks positions {', '.join(missing)}"
