"""Checking one row of the controls table."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import TypeVar

from gridstep.errors import Fault
from gridstep.grid.controls.catalog import Catalog
from gridstep.grid.controls.columns import APPLIES_TO
from gridstep.grid.controls.notation import (
    means_continuous,
    parse_cos_phi_of_p,
    parse_q_of_u,
    parse_set_points,
    parse_steps,
)
from gridstep.grid.controls.plan_columns import PLAN_COLUMNS
from gridstep.grid.controls.rows import REGULATOR, SWITCHES, UNITS, ControlRow
from gridstep.io.tables.cells import CellError, as_text, is_empty, parse_flag, parse_number, quoted
from gridstep.io.tables.table import Table

T = TypeVar("T")

_CURVES = ("q_of_u", "cos_phi_of_p")


class DeviceEntry:
    """A row that names a device. A check goes on after a fault, so that `faults` ends up with them all."""

    def __init__(self, table: Table, line: int, cells: Mapping[str, object]) -> None:
        self.faults: list[Fault] = []
        self._table = table
        self._line = line
        self._label: str | None = None
        self._name = cells.get("name")  # kept apart, since a device may well be called "NA"
        self._cells = {column: cell for column, cell in cells.items() if not is_empty(cell)}

    @property
    def is_remark(self) -> bool:
        return not self._cells and not as_text(self._name)

    def _fault(self, field: str, message: str) -> None:
        self.faults.append(Fault(message, self._table.file, self._line, self._label, field))

    def _parsed(self, column: str, parse: Callable[[object], T]) -> T | None:
        try:
            return parse(self._cells[column]) if column in self._cells else None
        except CellError as error:
            self._fault(column, str(error))
            return None

    def _number(self, column: str) -> float | None:
        return self._parsed(column, lambda cell: parse_number(cell, self._table.decimal))

    def _device(self, catalogs: Mapping[str, Catalog], purpose: str) -> tuple[str, int | None]:
        """The element, which is empty if it is none of the catalogs', and the index, if it is known."""
        element = self._element(list(catalogs), purpose)
        index = self._index(catalogs[element]) if element else None
        if index is not None:
            self._label = f"{element} {index}"
        return element, index

    def _element(self, known: list[str], purpose: str) -> str:
        text = as_text(self._cells.get("element"))
        if text.casefold() in known:
            self._label = text.casefold()
            return self._label
        close = get_close_matches(text.casefold(), known, 1, 0.6)
        advice = f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(known)}"
        self._fault("element", f"{quoted(text)} cannot {purpose}; {advice}" if text else f"empty; {advice}")
        return ""

    def _index(self, catalog: Catalog) -> int | None:
        readings = self._table.readings(self._name) if as_text(self._name) else []
        if "index" not in self._cells:
            return self._index_by_name(catalog, readings)
        number = self._number("index")
        if number is None:
            return None
        if not number.is_integer() or int(number) not in catalog.indices:
            self._fault("index", f"the grid has no {catalog.element} with index {as_text(number)}")
            return None
        index = int(number)
        own = catalog.name(index)
        if "name" in self._cells and as_text(own).casefold() not in map(str.casefold, readings):
            called = f"is called {quoted(own)}" if own else "has no name"
            self._label = f"{catalog.element} {index}"
            self._fault("name", f"index and name disagree: it {called} in the grid, not {quoted(self._name)}")
        return index

    def _index_by_name(self, catalog: Catalog, readings: list[str]) -> int | None:
        found = sorted({index for reading in readings for index in catalog.named(reading)})
        if len(found) == 1:
            return found[0]
        if not readings:
            self._fault("index", "give an index or a name")
        elif found:
            listed = ", ".join(map(str, found[:10])) + (", ..." if len(found) > 10 else "")
            self._fault(
                "name", f"{quoted(self._name)} is ambiguous: it names indices {listed}; give the index"
            )
        else:
            hint = ""
            if self._table.code_page and not readings[0].isascii():
                hint = "; the file is not Unicode, so save it as CSV UTF-8 if the name looks garbled"
            self._fault("name", f"the grid has no {catalog.element} named {quoted(self._name)}{hint}")
        return None


class Entry(DeviceEntry):
    """A row of the controls table, as the user wrote it."""

    def __init__(self, table: Table, line: int, cells: Mapping[str, object]) -> None:
        super().__init__(table, line, cells)
        if "steps" in self._cells and means_continuous(self._cells["steps"]):
            del self._cells["steps"]

    def check(self, catalogs: Mapping[str, Catalog]) -> ControlRow | None:
        """The row, if its device is known. It is of use only if there are no `faults`."""
        if self.is_remark:
            return None
        element, index = self._device(catalogs, "be controlled")
        if element:
            self._drop_misplaced(element)
        row = self._settings(element)
        if index is None:
            return None
        catalog = catalogs[element]
        for column, message in catalog.complaints(index):
            self._fault(column, message)
        rated_mw = row.rated_mw
        if element in UNITS and "rated_mw" not in self._cells:
            rated_mw = catalog.rated_mw(index)
            needs = [column for column in ("steps", *_CURVES) if column in self._cells]
            # SimBench holds placeholder farms with a rating of 0 and no output.
            is_empty = catalog.number(index, "sn_mva") == catalog.number(index, "p_mw") == 0
            if rated_mw is None and needs == ["steps"] and is_empty:
                rated_mw = 0.0
            elif rated_mw is None and needs:
                message = f"needed for {needs[0]}, as the grid gives no sn_mva or max_p_mw for this unit"
                self._fault("rated_mw", message)
        row = replace(row, index=index, name=catalog.name(index), rated_mw=rated_mw)
        return self._with_ceiling(row, catalog)

    def _with_ceiling(self, row: ControlRow, catalog: Catalog) -> ControlRow:
        """Only a `price_up` lets a unit rise, so `max_p_mw` alone is checked and then has no effect."""
        price_up, max_p_mw = self._number("price_up"), self._number("max_p_mw")
        if price_up is None:
            return row
        if price_up < 0:
            self._fault("price_up", f"must not be negative ({price_up:g}): that would reward needless moves")
        if "max_p_mw" not in self._cells:
            discharges = row.element == "storage" and (catalog.number(row.index, "p_mw") or 0.0) < 0
            column = "min_p_mw" if discharges else "max_p_mw"
            if (stated := catalog.number(row.index, column)) is None:
                message = f"needed for price_up, as the grid gives no {column} for this unit to rise to"
                self._fault("max_p_mw", message)
            max_p_mw = -stated if discharges and stated else stated
        elif max_p_mw is not None and max_p_mw < row.min_p_mw:
            self._fault("max_p_mw", f"{max_p_mw:g} is below min_p_mw ({row.min_p_mw:g})")
        return replace(row, price_up=price_up, max_p_mw=max_p_mw)

    def _drop_misplaced(self, element: str) -> None:
        for column in [column for column in self._cells if element not in APPLIES_TO[column]]:
            reason = f"it is for {', '.join(APPLIES_TO[column])}"
            if element == "gen" and column not in ("group", "vm_set_pu", *PLAN_COLUMNS):
                reason = "a gen holds its voltage, which sets its reactive power"
            elif element in SWITCHES:
                reason = "it is either open or closed, at a price for each operation"
            elif element == REGULATOR:
                reason = "it is sent one of the voltages in vm_set_pu, at a price for each change"
            elif column == "steps":
                reason = "taps and shunts take their range from the grid"
            self._fault(column, f"does not apply to a {element}: {reason}")
            del self._cells[column]

    def _settings(self, element: str) -> ControlRow:
        """All that the row says without the grid; the device is filled in later."""
        steps = self._parsed("steps", lambda cell: parse_steps(cell, self._table.decimal))
        rated_mw, price, min_p_mw = self._number("rated_mw"), self._number("price"), self._number("min_p_mw")
        if rated_mw is not None and rated_mw <= 0:
            self._fault("rated_mw", f"must be above 0, not {rated_mw:g}")
        if price is not None and price < 0:
            self._fault("price", f"must not be negative ({price:g}): that would reward needless moves")
        if min_p_mw and "steps" in self._cells:
            self._fault(
                "min_p_mw", "is the floor of a continuous unit; with steps, the lowest step is the floor"
            )
        elif min_p_mw and min_p_mw < 0 and element not in ("storage", ""):
            self._fault("min_p_mw", f"must not be negative ({min_p_mw:g}): only a storage can reverse")
        curative = bool(self._parsed("curative", parse_flag))
        present_step = self._number("present_step")
        if present_step not in (None, 100, *(steps or ())):
            self._fault("present_step", f"{present_step:g} is neither 100 nor one of the unit's steps")
        if element == REGULATOR and "vm_set_pu" not in self._cells:
            self._fault("vm_set_pu", "empty; list the set points that it may be sent, like 0.99/1.01/1.03")
        return ControlRow(
            element=element,
            index=-1,
            price=float(element in UNITS) if price is None else price,
            steps_percent=steps,
            rated_mw=rated_mw,
            min_p_mw=min_p_mw or 0.0,
            q_range_mvar=self._q_range(),
            q_of_u=self._parsed("q_of_u", parse_q_of_u),
            cos_phi_of_p=self._parsed("cos_phi_of_p", parse_cos_phi_of_p),
            group=as_text(self._cells.get("group")) or None,
            curative=curative,
            price_per_command=self._number("price_per_command"),
            max_moves_per_day=self._number("max_moves_per_day"),
            ramp_mw_per_h=self._number("ramp_mw_per_h"),
            efficiency=self._number("efficiency"),
            final_soc_percent=self._number("final_soc_percent"),
            self_discharge_percent_per_hour=self._number("self_discharge_percent_per_hour"),
            moves_today=self._number("moves_today"),
            present_step=present_step,
            vm_set_pu=self._parsed("vm_set_pu", parse_set_points),
        )

    def _q_range(self) -> tuple[float, float] | None:
        ends = [column for column in ("min_q_mvar", "max_q_mvar") if column in self._cells]
        modes = ends[:1] + [column for column in _CURVES if column in self._cells]
        if len(modes) > 1:
            self._fault(
                modes[-1], f"reactive power follows one rule only, but the row has {' and '.join(modes)}"
            )
        if len(ends) == 1:
            missing = "max_q_mvar" if ends == ["min_q_mvar"] else "min_q_mvar"
            self._fault(missing, f"empty, but {ends[0]} is given; a reactive range needs both ends")
        low, high = self._number("min_q_mvar"), self._number("max_q_mvar")
        if low is None or high is None:
            return None
        if low > high:
            self._fault("min_q_mvar", f"{low:g} is above max_q_mvar ({high:g})")
        return low, high
