"""Reading a table of contingencies: a row for each element, and a column that groups the rows."""

import warnings
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.grid.controls.catalog import Catalog
from gridstep.grid.controls.columns import REMARKS
from gridstep.grid.controls.entry import DeviceEntry
from gridstep.grid.controls.table import LIMITS
from gridstep.grid.internals import Net
from gridstep.grid.ratings import ENDS
from gridstep.io.tables import Table, read_table
from gridstep.io.tables.cells import as_text, column_key, is_empty, quoted

Element = tuple[str, int]

CAN_FAIL = (*ENDS, "gen", "sgen", "load", "storage", "shunt", "dcline", "bus", "switch")

_COLUMNS = ("contingency", "element", "index", "name")
_OTHER_WORDS = dict.fromkeys(("group", "outage", "case"), "contingency") | {"id": "index", "idx": "index"}


def refusal(net: Net, element: str, index: int) -> str | None:
    """Why an element of the grid cannot be an outage."""
    if element == "gen" and net.gen.at[index, "slack"]:
        return "a slack generator cannot be an outage, since it is the slack that makes up for one"
    if element == "bus":
        slacks = [
            net.ext_grid[net.ext_grid["in_service"].astype(bool)],
            net.gen[net.gen["slack"].astype(bool)],
        ]
        if any(index in table["bus"].to_numpy() for table in slacks):
            return "the bus of a slack cannot be an outage, since it is the slack that makes up for one"
    return None


def _is_header(headings: Sequence[str]) -> bool:
    return len({*_COLUMNS} & {*map(column_key, headings)}) >= 2


def load_table(source: Any) -> Table:
    """The cells of a DataFrame or a file as they are now, unchecked."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        labels = [name for name in _COLUMNS if name in source.index.names and name not in source.columns]
        return Table.of_frame(source.reset_index(labels) if labels else source)
    header = "a header row with the columns 'element' and 'index' or 'name'"
    return read_table(source, _is_header, expected=header, sheet="contingencies", limits=LIMITS)


def _locate_columns(table: Table) -> dict[str, int]:
    """A misspelt `contingency` would split every group without a sign, so it is a fault."""
    keys = [column_key(heading) for heading in table.columns]
    absent = [column for column in _COLUMNS if column not in keys]
    messages = [(key, "the column appears twice") for key in _COLUMNS if keys.count(key) > 1]
    unused = []
    for at, (heading, key) in enumerate(zip(table.columns, keys, strict=True)):
        if key in (*_COLUMNS, *REMARKS):
            continue
        guesses = [_OTHER_WORDS.get(key), key.partition("_")[0], *get_close_matches(key, absent, 1, 0.75)]
        if meant := next((guess for guess in guesses if guess in absent), None):
            messages.append((heading, f"unknown column; did you mean {meant!r}?"))
        elif any(as_text(cells[at]) for _, cells in table.rows):
            unused.append(quoted(heading) if heading else f"column {at + 1} (no heading)")
    if "element" in absent:
        messages.append(("element", f"the column is missing; it says which of {', '.join(CAN_FAIL)} fails"))
    if "index" in absent and "name" in absent:
        messages.append(("index", "the table of contingencies needs an 'index' or a 'name' column"))
    if messages:
        raise InputError(Fault(text, table.file, table.header_line, field=field) for field, text in messages)
    if unused:
        warnings.warn(
            f"{table.file or 'contingencies'}: not used: {', '.join(unused)}. "
            f"The columns are {', '.join(_COLUMNS)}, and note for remarks.",
            stacklevel=3,
        )
    return {key: at for at, key in enumerate(keys) if key in _COLUMNS}


class _Member(DeviceEntry):
    def check(self, net: Net, catalogs: Mapping[str, Catalog]) -> Element | None:
        if self.is_remark:
            return None
        element, index = self._device(catalogs, "be an outage")
        if index is None:
            return None
        if reason := refusal(net, element, index):
            self._fault("index", reason)
        return element, index


def table_contingencies(table: Table, net: Net) -> list[tuple[tuple[Element, ...], str | None]]:
    """The elements and the name of each. A row with an empty `contingency` is one by itself."""
    positions, faults = _locate_columns(table), list(table.faults)
    catalogs = {element: Catalog(net, element) for element in CAN_FAIL}
    groups: dict[object, tuple[list[Element], str | None]] = {}
    for place, (line, cells) in enumerate(table.rows):
        row = {column: cells[at] for column, at in positions.items()}
        entry = _Member(table, line, row)
        name = None if is_empty(row.get("contingency")) else as_text(row["contingency"])
        if member := entry.check(net, catalogs):
            members, first = groups.setdefault(name.casefold() if name else place, ([], name))
            members.append(member)
            if first != name:
                message = f"{name!r} and {first!r} differ only in case; spell one contingency one way"
                faults.append(Fault(message, table.file, line, field="contingency"))
        faults += entry.faults
    if not (groups or faults):
        faults.append(Fault("the table lists no outage", table.file, field="contingencies"))
    if faults:
        raise InputError(sorted(faults, key=lambda fault: fault.row or 0))
    return [(tuple(dict.fromkeys(members)), name) for members, name in groups.values()]
