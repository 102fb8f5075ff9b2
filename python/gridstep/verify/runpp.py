"""What `pandapower.runpp` measures in a net, or in many variants of it that stand side by side as islands.

Most of a call's time on a small grid goes to pandapower's tables, which the islands pay for once.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridstep.core.arrays import Complexes, Floats
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.grid.controls.rows import SWITCHES
from gridstep.grid.internals import Net, run_power_flow, working_copy
from gridstep.grid.watchlist import Watchlist

FEW = 8
"""Up to so many power flows, `runpp` takes each on the net itself: a quicker way would save little."""

_BUSES_PER_CALL = 20_000
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def is_plain(net: Net) -> bool:
    """Whether the power flow of one island is independent of any other's."""
    options = net.user_pf_options
    return not options.get("distributed_slack") and options.get("enforce_q_lims") != 2  # one gen at a time


def outage_changes(outage: Sequence[tuple[str, int]]) -> list[Change]:
    return [Change(e, SWITCHES.get(e, "in_service"), np.array([index]), np.zeros(1)) for e, index in outage]


def measure(
    net: Net, changes: Sequence[Change], watchlist: Watchlist, start: Complexes | None = None
) -> Floats:
    """The watchlist's values by `runpp` on a copy of the net. NaN where dead, or if it diverges."""
    net = working_copy(net)
    write_changes(net, changes)
    return watchlist.measured(net) if run_power_flow(net, start) else np.full(len(watchlist.index), np.nan)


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

    cells: dict[tuple[str, str], dict[int, Any]] = defaultdict(dict)
    for copy, changes in enumerate(variants):
        for element, column, indices, values in (
            c for c in changes if c.element != "controller"
        ):  # none runs
            rows = copy * len(net[element]) + net[element].index.get_indexer(indices)
            cells[element, column].update(zip(rows.tolist(), values, strict=True))
    for key, by_row in cells.items():
        if new := list(by_row.values()):
            is_text = isinstance(new[0], str)
            write_changes(joined, [Change(*key, np.array(list(by_row)), new if is_text else np.array(new))])
    return joined


class _Copy:
    """One copy as a solved net, for as far as a watchlist reads one."""

    def __init__(self, net: Net, joined: Net, copy: int, changes: Sequence[Change]) -> None:
        self._net, self._joined, self._copy = net, joined, copy
        self._changed = {change.element for change in changes}

    def __getitem__(self, name: str) -> Any:
        element = name.removeprefix("res_")
        table = self._net[element]
        if name == element and name not in self._changed:
            return table
        rows = self._joined[name].iloc[self._copy * len(table) : (self._copy + 1) * len(table)]
        rows.index = table.index
        renumbered = [column for column in (*_BUS_COLUMNS, "element") if name == element and column in table]
        return rows.assign(**table[renumbered]) if renumbered else rows

    __getattr__ = __getitem__


def measure_all(net: Net, variants: Sequence[Sequence[Change]], watchlist: Watchlist) -> Floats:
    """[variant, entry]: what `measure` gives for each variant."""
    if len(variants) <= FEW or not is_plain(net):
        values = [measure(net, changes, watchlist) for changes in variants]
        return np.reshape(values, (len(variants), len(watchlist.index)))
    if len(variants) * len(net.bus) <= _BUSES_PER_CALL and run_power_flow(
        joined := _side_by_side(net, variants)
    ):
        return np.array([watchlist.measured(_Copy(net, joined, *each)) for each in enumerate(variants)])
    half = len(variants) // 2
    return np.vstack([measure_all(net, part, watchlist) for part in (variants[:half], variants[half:])])
