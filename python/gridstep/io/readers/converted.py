"""What a net from one of pandapower's converters still needs before `runpp` takes it."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import connected_components, create_nxgraph

_POWER_LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "sn_mva"]
_NO_LIMIT_MW = 1e9
_SAME_LEVEL = 1.1
_SET_POINTS = (
    *((name, "bus", "vm_pu") for name in ("gen", "ext_grid", "xward")),
    *(("dcline", f"{end}_bus", f"vm_{end}_pu") for end in ("from", "to")),
)


@contextmanager
def quietly() -> Iterator[None]:
    """The converters log their progress, and set off many of pandas' warnings about its next version."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def complete(net: pandapowerNet) -> None:
    for name in ("gen", "sgen", "ext_grid"):
        for column in net[name].columns.intersection(_POWER_LIMITS):
            # Exporters write the largest float for "none", and runpp would share Q out by it.
            limit = net[name][column].astype(float)
            net[name][column] = limit.where(limit.abs() < _NO_LIMIT_MW)
    _agree_on_base_voltages(net)
    _choose_slack(net)
    _agree_on_voltages(net)


def _agree_on_base_voltages(net: pandapowerNet) -> None:
    """In pandapower a line from a 380 kV bus to a 400 kV bus, as at many borders, acts as a transformer."""
    old_kv, impedance = net.bus.vn_kv.astype(float), net.impedance
    is_level = old_kv[impedance.from_bus].to_numpy() == old_kv[impedance.to_bus].to_numpy()
    start_kv, end_kv = old_kv[net.line.from_bus].to_numpy(), old_kv[net.line.to_bus].to_numpy()
    # Bases so far apart come from a per-unit case, where that transformer is meant.
    is_apart = np.fmax(start_kv, end_kv) > _SAME_LEVEL * np.fmin(start_kv, end_kv)
    if lines := net.line.index[is_apart].tolist():
        warnings.warn(
            f"these lines join different voltage levels, and act as transformers: {lines}", stacklevel=2
        )
    graph = create_nxgraph(
        net, respect_switches=False, include_lines=net.line.index[~is_apart],
        include_impedances=impedance.index[is_level], include_dclines=False,
        include_trafos=False, include_trafo3ws=False, include_out_of_service=True,
    )  # fmt: skip
    usual_kv = old_kv.groupby(_labels(graph)).transform(lambda kv: kv.mode().max())
    factor = (old_kv / usual_kv).fillna(1.0)
    if (factor == 1).all():
        return
    net.bus["vn_kv"] = usual_kv.where(factor != 1, old_kv)
    for column in net.bus.columns.intersection(["min_vm_pu", "max_vm_pu"]):
        net.bus[column] *= factor
    for name, bus, column in _SET_POINTS:
        net[name][column] *= net[name][bus].map(factor)
    for columns, power in (("rft_pu xft_pu rtf_pu xtf_pu", 2), ("gf_pu bf_pu gt_pu bt_pu", -2)):
        for column in columns.split():
            impedance[column] *= impedance.from_bus.map(factor) ** power
    buses = factor.index[factor != 1].tolist()
    warnings.warn(
        f"these buses take the base voltage of those that lines join them to: {buses}", stacklevel=2
    )


def _labels(graph: Any) -> dict[int, int]:
    return {bus: at for at, buses in enumerate(connected_components(graph)) for bus in buses}


def _choose_slack(net: pandapowerNet) -> None:
    """These formats need not name one."""
    gen = net.gen[net.gen.in_service]
    if net.ext_grid.in_service.any() or gen.slack.any() or gen.empty:
        return
    islands = sorted(connected_components(create_nxgraph(net, include_dclines=False)), key=len, reverse=True)
    for island in islands:
        if len(p_mw := gen.p_mw[gen.bus.isin(island)]):
            index = p_mw.fillna(0).idxmax()
            net.gen.loc[index, ["slack", "slack_weight"]] = True, 1.0
            message = (
                f"the file names no slack; gen {index} ({gen.name[index]}) has the most power, and is it"
            )
            warnings.warn(message, stacklevel=2)
            return


def _agree_on_voltages(net: pandapowerNet) -> None:
    """runpp refuses units with different set points at buses that closed switches join."""
    branches = ("lines", "impedances", "dclines", "trafos", "trafo3ws")
    graph = create_nxgraph(net, **{f"include_{name}": False for name in branches})
    node = _labels(graph)
    tables = {name: net[name].loc[net[name].in_service, ["bus", "vm_pu"]] for name in ("ext_grid", "gen")}
    if not (tables := {name: table for name, table in tables.items() if len(table)}):
        return
    units = pd.concat(tables)
    agreed = units.vm_pu.groupby(units.bus.map(node)).transform("first").fillna(units.vm_pu)
    changed = agreed[~np.isclose(agreed, units.vm_pu, rtol=1e-9, equal_nan=True)]
    for (name, index), vm_pu in changed.items():
        net[name].at[index, "vm_pu"] = vm_pu
    if len(changed):
        listed = ", ".join(f"{name} {index}" for name, index in changed.index)
        warnings.warn(
            f"these take the voltage set point of the first unit at their node: {listed}", stacklevel=2
        )
