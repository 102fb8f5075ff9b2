"""A bus-branch case, as MATPOWER and PowerModels state it, and the pandapower net that equals it."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from gridstep.errors import Fault, InputError
from gridstep.grid.readers.case_branches import add_branches
from gridstep.grid.readers.case_costs import Cost, add_costs

_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_LIMITS = {"vmin", "vmax", "pmin", "pmax", "qmin", "qmax", "rate_a", "angmin", "angmax"}


@dataclass(frozen=True)
class Case:
    """Tables under the file's own numbers, in MW, Mvar, degrees and per-unit impedances.

    Each has `row`, the line in the file (NaN if unknown), and all but `bus` have `status`.
    """

    base_mva: float
    bus: pd.DataFrame  # type, va, base_kv, vmin, vmax, name
    load: pd.DataFrame  # bus, pd, qd
    shunt: pd.DataFrame  # bus, gs, bs
    gen: pd.DataFrame  # bus, pg, qg, vg, pmin, pmax, qmin, qmax
    branch: pd.DataFrame  # f_bus, t_bus, r, x, g_fr, b_fr, g_to, b_to, tap, shift, rate_a, angmin, angmax
    costs: list[Cost]


def build_net(case: Case, name: str) -> pandapowerNet:
    """The net whose admittance matrix, limits and costs are the case's."""
    if faults := _faults(case):
        raise InputError(faults)
    net = pp.create_empty_network(name=name, sn_mva=case.base_mva)
    bus, load, shunt = case.bus, case.load, case.shunt
    pp.create_buses(
        net, len(bus), index=bus.index.astype(np.int64), name=bus["name"].to_numpy(),
        vn_kv=bus.base_kv.where(bus.base_kv > 0, 1.0).to_numpy(),  # purely per-unit cases state 0 kV
        in_service=(bus.type != _ISOLATED).to_numpy(),
    )  # fmt: skip
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = bus.vmin.to_numpy(), bus.vmax.to_numpy()
    if len(load):
        pp.create_loads(
            net, load.bus.to_numpy(int), load.pd.to_numpy(), load.qd.to_numpy(), index=load.index,
            in_service=(load.status > 0).to_numpy(), controllable=False,
        )  # fmt: skip
    if len(shunt):
        pp.create_shunts(
            net, shunt.bus.to_numpy(int), q_mvar=-shunt.bs.to_numpy(), p_mw=shunt.gs.to_numpy(),
            vn_kv=net.bus.vn_kv.loc[shunt.bus].to_numpy(), index=shunt.index,
            in_service=(shunt.status > 0).to_numpy(),
        )  # fmt: skip
    add_branches(net, case.branch)
    add_costs(net, case.costs, _add_generators(net, case))
    return net


def _add_generators(net: pandapowerNet, case: Case) -> pd.Series:
    """Add the generators, and return the table that each went to."""
    gen = case.gen.assign(bus=case.gen.bus.astype(int), in_service=case.gen.status > 0)
    bus = case.bus.loc[gen.bus].set_axis(gen.index)
    # One voltage per bus: as in MATPOWER's power flow, the last generator in service sets it.
    gen["vg"] = gen.vg.where(gen.in_service).groupby(gen.bus).transform("last").fillna(gen.vg)
    slack = _slacks(gen, bus.type)
    element = pd.Series(np.where(bus.type == 1, "sgen", "gen"), gen.index, dtype=object)
    if bus.va[slack].nunique() > 1:  # only an ext_grid holds an angle
        element[slack] = "ext_grid"
    for name, rows in gen.groupby(element):
        shared = {"index": rows.index, "in_service": rows.in_service.to_numpy()}
        if name == "gen":
            is_slack = slack[rows.index].to_numpy()
            pp.create_gens(net, rows.bus.to_numpy(), rows.pg.to_numpy(), rows.vg.to_numpy(), **shared)
            net.gen["slack"], net.gen["slack_weight"] = is_slack, is_slack.astype(float)
        elif name == "sgen":
            pp.create_sgens(net, rows.bus.to_numpy(), rows.pg.to_numpy(), rows.qg.to_numpy(), **shared)
        else:
            for row in rows.itertuples():
                pp.create_ext_grid(net, row.bus, row.vg, bus.va[row.Index], index=row.Index)
        net[name] = net[name].assign(
            min_p_mw=rows.pmin,
            max_p_mw=rows.pmax,
            min_q_mvar=rows.qmin,
            max_q_mvar=rows.qmax,
            controllable=True,
        )
    return element


def _slacks(gen: pd.DataFrame, bus_type: pd.Series) -> pd.Series:
    chosen = gen.bus[gen.in_service & (bus_type == _REFERENCE)].drop_duplicates()
    if chosen.empty:
        chosen = gen.bus[gen.in_service & (bus_type == _PV)].sort_values(kind="stable").iloc[:1]
        for bus in chosen:
            warnings.warn(
                f"no reference bus has a generator in service; bus {bus} is the slack", stacklevel=2
            )
    return pd.Series(gen.index.isin(chosen.index), gen.index)


def _faults(case: Case) -> list[Fault]:
    faults = []

    def report(name: str, wrong: pd.Series, field: str | None, message: str) -> None:
        for number, row in getattr(case, name).row[np.asarray(wrong)].items():
            line = None if np.isnan(row) else int(row)
            faults.append(Fault(message, row=line, element=f"{name} {number:.12g}", field=field))

    if not 0 < case.base_mva < np.inf:
        faults.append(Fault("must be a positive number", field="baseMVA"))
    if case.bus.empty:
        faults.append(Fault("the case has no buses"))
    for name in ("bus", "load", "shunt", "gen", "branch"):
        table = getattr(case, name)
        report(name, table.index.duplicated(), None, "this number is used twice")
        numbers = table.index.to_series()
        report(
            name, ~numbers.between(0, 10**8) | (numbers % 1 != 0), None, "must be a whole number, 0 to 1e8"
        )
        for column in table.columns.difference([*_LIMITS, "row", "name"]):
            if column.endswith("bus"):
                report(name, ~table[column].isin(case.bus.index), column, "there is no such bus")
            else:
                report(name, ~np.isfinite(table[column]), column, "a finite number is needed")
    report("bus", ~case.bus.type.isin([1, _PV, _REFERENCE, _ISOLATED]), "type", "must be 1, 2, 3 or 4")
    branch = case.branch
    report("branch", (branch.status > 0) & (branch.r == 0) & (branch.x == 0), "x", "the impedance is zero")
    report("branch", branch.tap < 0, "tap", "must not be negative")
    report("branch", branch.rate_a < 0, "rate_a", "must not be negative")
    return faults
