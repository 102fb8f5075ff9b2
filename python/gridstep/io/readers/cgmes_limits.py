"""The limits of a CGMES model on voltages and currents, most of which pandapower's converter drops."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

Profiles = dict[str, dict[str, pd.DataFrame]]
"""Per profile, such as "eq", the objects of each class."""


def look_up(cim: Profiles, ids: pd.Series, name: str, attribute: str) -> pd.Series:
    """The attribute of some objects of one class, from whichever profile states it."""
    found = {}
    for tables in cim.values():
        if attribute in tables.get(name, ()):
            found.update(tables[name][["rdfId", attribute]].dropna().to_numpy())
    return ids.map(found).astype(object)


def add_limits(net: pandapowerNet, cim: Profiles) -> None:
    _limit_voltages(net, cim)
    # The lowest of a terminal's limits is the permanent one.
    limit_ka = _operational_limits(cim, "CurrentLimit").groupby("terminal").value.min() / 1e3
    net.line["max_i_ka"] = np.fmin(net.line.terminal_from.map(limit_ka), net.line.terminal_to.map(limit_ka))
    for name, sides in (("trafo", ("hv", "lv")), ("trafo3w", ("hv", "mv", "lv"))):
        table, percent = net[name], pd.DataFrame()
        for side in sides:
            sn_mva = table["sn_mva" if name == "trafo" else f"sn_{side}_mva"]
            rated_ka = sn_mva / (np.sqrt(3) * table[f"vn_{side}_kv"])
            percent[side] = 100 * table[f"terminal_{side}"].map(limit_ka) / rated_ka
        if (tightest := percent.astype(float).min(axis=1)).notna().any():
            table["max_loading_percent"] = tightest


def _operational_limits(cim: Profiles, name: str) -> pd.DataFrame:
    limits = cim["eq"][name]
    value = look_up(cim, limits.rdfId, name, "value").fillna(look_up(cim, limits.rdfId, name, "normalValue"))
    kind, old_kind = (
        look_up(cim, limits.OperationalLimitType, "OperationalLimitType", word)
        for word in ("kind", "limitType")
    )
    terminal = look_up(cim, limits.OperationalLimitSet, "OperationalLimitSet", "Terminal")
    table = pd.DataFrame({"terminal": terminal, "kind": kind.fillna(old_kind), "value": value.astype(float)})
    return table[table.value > 0]


def _limit_voltages(net: pandapowerNet, cim: Profiles) -> None:
    """The tightest of a voltage level's own band and the limits at a bus's terminals."""
    container = net.bus.ConnectivityNodeContainer_id
    level = look_up(cim, container, "Bay", "VoltageLevel").fillna(container)
    limits = _operational_limits(cim, "VoltageLimit")
    for column, side, tightest in (("min_vm_pu", "low", "max"), ("max_vm_pu", "high", "min")):
        own = limits[limits.kind == f"{side}Voltage"]
        kv = pd.DataFrame({"level": look_up(cim, level, "VoltageLevel", f"{side}VoltageLimit").astype(float)})
        for node in ("ConnectivityNode", "TopologicalNode"):
            at_node = own.value.groupby(look_up(cim, own.terminal, "Terminal", node)).agg(tightest)
            kv[node] = net.bus.origin_id.map(at_node).astype(float)
        if (stated := kv.where(kv > 0).agg(tightest, axis=1)).notna().any():
            net.bus[column] = stated / net.bus.vn_kv
