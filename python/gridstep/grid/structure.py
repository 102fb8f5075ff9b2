"""Everything in a net that a kept model depends on, to notice when it has changed."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from gridstep.grid.columns import stored
from gridstep.grid.internals import Net
from gridstep.grid.state import INJECTION_COLUMNS, POSITION_COLUMN

_OTHER_TABLES = ("output_writer", "measurement", "group", "loadcases", "substation")
_OTHER_COLUMNS = (
    "geo",
    "coords",
    "profile",
    "subnet",
    "voltLvl",
    "phys_type",
    "substation",
    "zone",
    "std_type",
)


def _skipped(element: str) -> set[str]:
    # Positions are compared by `Positioners`, which knows the ones that are free to change.
    positions = (POSITION_COLUMN[element], "tap_changer_type") if element in POSITION_COLUMN else ()
    return {*_OTHER_COLUMNS, *INJECTION_COLUMNS.get(element, ()), *positions}


def _parts(net: Net) -> dict[tuple[str, str], Any]:
    parts = {(name, ""): net.get(name) for name in ("sn_mva", "f_hz")}
    for name, value in (net.get("user_pf_options") or {}).items():
        parts["user_pf_options", name] = repr(value)
    for element, table in net.items():
        if isinstance(table, pd.DataFrame) and not element.startswith(("res_", "_")) and len(table.index):
            if element == "controller":  # they are not run, but the result's notes count them
                parts[element, "in_service"] = table["in_service"].to_numpy()
            elif element not in _OTHER_TABLES and not element.endswith("geodata"):
                skipped = _skipped(element)
                parts[element, "index"] = table.index.to_numpy()
                parts |= {
                    (element, name): np.asarray(stored(table, place))
                    for place, name in enumerate(table.columns.tolist())
                    if name not in skipped
                }
    return parts


def _same(old: Any, new: Any) -> bool:
    if old is None or new is None:  # runpp adds empty columns to the gens of a net with a DC line
        return bool(np.all(pd.isna(new if old is None else old)))
    if not isinstance(old, np.ndarray):
        return bool(old == new)
    # Equal bytes are equal numbers, or the very same objects: the kept copy holds on to them.
    if old.dtype == new.dtype and old.tobytes() == new.tobytes():
        return True
    return bool(pd.Series(old, dtype=object).equals(pd.Series(new, dtype=object)))


class Structure:
    """A copy of a net's topology, parameters and limits."""

    def __init__(self, net: Net) -> None:
        self._parts = {key: copy.copy(part) for key, part in _parts(net).items()}

    def change_in(self, net: Net) -> str | None:
        """The first table and column in which the net differs, or None."""
        parts = _parts(net)
        for key in self._parts | parts:
            if not _same(self._parts.get(key), parts.get(key)):
                return ".".join(filter(None, map(str, key)))
        return None
