"""Many variants of one net in a single `runpp` call, as islands side by side.

Most of a call's time on a small grid goes to pandapower's tables, and that is paid once here.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.grid.controls.parts import Change
from gridstep.grid.internals import Net, run_power_flow, working_copy
from gridstep.grid.watchlist import Watchlist
from gridstep.verify.check import measure

_BUSES_PER_CALL = 20_000
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_ACROSS_ISLANDS = ("distributed_slack", "enforce_q_lims")
"""Options of `runpp` with which one island's result could depend on another's."""


def _side_by_side(net: Net, variants: Sequence[Sequence[Change]]) -> Net:
    """Row r of a table of n rows has the index k · n + r in copy k."""
    joined, count = working_copy(net), len(variants)

    def renumbered(element: str, indices: Any) -> Any:
        rows = net[element].index.get_indexer(indices)
        return (rows + len(net[element]) * np.arange(count)[:, None]).ravel()

    for element, table in net.items():
        if not isinstance(table, pd.DataFrame) or element.startswith(("res_", "_")) or not len(table):
            continue
        if (references := [column for column in _BUS_COLUMNS if column in table]) or element == "bus":
            copies = table.iloc[np.tile(np.arange(len(table)), count)].reset_index(drop=True)
            joined[element] = copies.assign(
                **{column: renumbered("bus", table[column]) for column in references}
            )
    switched = np.zeros(len(joined.switch), np.int64)
    for kind, element in _SWITCHED.items():
        mine = (net.switch["et"] == kind).to_numpy()
        switched[np.tile(mine, count)] = renumbered(element, net.switch["element"][mine])
    joined.switch["element"] = switched

    columns: dict[tuple[str, str], Floats] = {}
    for copy, changes in enumerate(variants):
        for element, column, indices, values in changes:
            if (element, column) not in columns:
                columns[element, column] = joined[element][column].to_numpy(float, copy=True)
            columns[element, column][copy * len(net[element]) + net[element].index.get_indexer(indices)] = (
                values
            )
    for (element, column), numbers in columns.items():
        joined[element][column] = numbers
    return joined


class _Copy:
    """One copy as a solved net, for as far as a watchlist reads one."""

    def __init__(self, net: Net, joined: Net, copy: int, changes: Sequence[Change]) -> None:
        self._net, self._joined, self._copy = net, joined, copy
        self._changed = {(change.element, change.column) for change in changes}

    def __getitem__(self, name: str) -> Any:
        element = name.removeprefix("res_")
        table, columns = self._net[element], [column for owner, column in self._changed if owner == name]
        if name == element and not columns:
            return table
        rows = self._joined[name].iloc[self._copy * len(table) : (self._copy + 1) * len(table)]
        rows.index = table.index
        return rows if name != element else table.assign(**rows[columns])

    __getattr__ = __getitem__


def measure_all(net: Net, variants: Sequence[Sequence[Change]], watchlist: Watchlist) -> Floats:
    """[variant, entry]: what `measure` gives for each variant, which may change numbers only."""
    if len(variants) == 1 or any(net.user_pf_options.get(option) for option in _ACROSS_ISLANDS):
        return np.array([measure(net, changes, watchlist) for changes in variants])
    if len(variants) * len(net.bus) <= _BUSES_PER_CALL and run_power_flow(
        joined := _side_by_side(net, variants)
    ):
        return np.array([watchlist.measured(_Copy(net, joined, *each)) for each in enumerate(variants)])
    half = len(variants) // 2
    return np.vstack([measure_all(net, part, watchlist) for part in (variants[:half], variants[half:])])
