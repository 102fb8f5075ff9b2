"""Which element and quantity a column of the user's profiles stands for."""

import re
from collections import defaultdict
from difflib import get_close_matches
from typing import NamedTuple

from gridstep.grid.columns import names
from gridstep.grid.internals import Net
from gridstep.grid.state import INJECTION_COLUMNS, PRICES
from gridstep.io.tables.cells import CellError, as_text, column_key

QUANTITIES = {
    **dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar", "scaling", "in_service", *PRICES)),
    "gen": ("p_mw", "vm_pu", "scaling", "in_service", *PRICES),
    "ext_grid": ("vm_pu", "va_degree", "in_service", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"),
    "line": ("in_service", "max_i_ka", "max_loading_percent", "price"),
    **dict.fromkeys(("trafo3w", "trafo"), ("in_service", "tap_pos", "max_loading_percent", "price")),
    "shunt": ("in_service", "step", "price"),
    "bus": ("in_service", "max_vm_pu", "min_vm_pu"),
    "switch": ("closed", "price"),
}
"""An element's main quantities come first, and are those that a message offers."""

_UNITS = {"p_mw": ("p", "mw", "kw"), "q_mvar": ("q", "mvar", "kvar")}
_ENDINGS = {column: (column, 1.0) for columns in QUANTITIES.values() for column in columns}
for _column, (_letter, _mega, _kilo) in _UNITS.items():
    _ENDINGS |= dict.fromkeys((f"{_letter}_{_mega}", _mega, _letter), (_column, 1.0))
    _ENDINGS |= dict.fromkeys((f"{_letter}_{_kilo}", _kilo), (_column, 1000.0))


class Target(NamedTuple):
    element: str
    number: int
    """The element's index."""
    column: str
    per_unit: float
    """The column's numbers for one MW or Mvar."""

    def __str__(self) -> str:
        return f"{self.element} {self.number} {self.column}"


class Headings:
    """A heading is `sgen 3`, a name or both, and perhaps a quantity. Case and punctuation are free."""

    def __init__(self, net: Net) -> None:
        self._devices: dict[str, set[tuple[str, int]]] = defaultdict(set)
        self._names: dict[tuple[str, int], str] = {}
        for element in QUANTITIES:
            for index, name in zip(net[element].index.tolist(), names(net[element]), strict=True):
                spellings = [f"{element} {index}", f"{element}{index}"]
                if column_key(name):
                    spellings += [f"{name}", f"{element} {name}", f"{element} {index} {name}"]
                    self._names[element, index] = as_text(name)
                for spelling in spellings:
                    self._devices[column_key(spelling)].add((element, index))

    def candidates(self, heading: str) -> list[Target]:
        key = column_key(heading)
        readings = [(key, ("p_mw", 1.0))] + [
            (key.removesuffix(f"_{ending}"), meaning)
            for ending, meaning in _ENDINGS.items()
            if key.endswith(f"_{ending}")
        ]
        found = {
            Target(*device, *meaning)
            for label, meaning in readings
            for device in self._devices.get(label, ())
            # A bus or a line may well have the name of a unit.
            if meaning[0] in QUANTITIES[device[0]] or device[0] in INJECTION_COLUMNS
        }
        return sorted(found)

    def target(self, heading: str) -> Target:
        found = self.candidates(heading)
        found = [t for t in found if self._is_exactly(heading, t)] or found
        if len(found) > 1:
            listed = ", ".join(map(str, found[:4]))
            raise CellError(
                f"can mean any of {listed}; give element, index and name, as in {self._full(found[0])!r}"
            )
        if not found:
            raise CellError(f"unknown column: {self._advice(heading)}")
        if found[0].column not in (allowed := QUANTITIES[found[0].element]):
            raise CellError(f"a {found[0].element} takes {' or '.join(allowed[:2])}, not {found[0].column}")
        return found[0]

    def _is_exactly(self, heading: str, target: Target) -> bool:
        """Case and punctuation count only where they tell devices apart, such as `load 3` and "Load 3"."""
        labels = (f"{target.element} {target.number}", self._names.get(target[:2]))
        return any(re.match(rf"{re.escape(label)}(?![^\W_])", heading) for label in labels if label)

    def _full(self, target: Target) -> str:
        name = self._names.get(target[:2])
        return f"{target.element} {target.number} ({name}) {target.column}" if name else str(target)

    def _advice(self, heading: str) -> str:
        key = column_key(heading)
        if match := re.match(rf"({'|'.join(QUANTITIES)})_?(\d+)(_|$)", key):
            if f"{match[1]}{match[2]}" not in self._devices:
                return f"the grid has no {match[1]} with index {match[2]}"
            return f"a {match[1]} takes {' or '.join(QUANTITIES[match[1]][:2])}"
        if close := get_close_matches(heading, self._names.values(), 1, 0.7):
            if close[0] == heading:
                return f"it has no power of its own; name the quantity, as in {heading + ' in_service'!r}"
            return f"did you mean {close[0]!r}?"
        return "a heading is an element's name, or like 'sgen 3', 'load 0 q_mvar' or 'line 7 max_i_ka'"
