"""A case's generators, dispatchable loads and DC lines, and which of them hold a voltage or are a slack."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridstep.errors import Fault, InputError
from gridstep.grid.columns import PLACEHOLDER
from gridstep.io.readers.case import ISOLATED, PQ, PV, REFERENCE, Case
from gridstep.io.readers.case_costs import Place

# Stands for 0 where pandapower would lose a power's direction, or its ratio to another.
_ALMOST_NO_MW = 1e-9


def add_units(net: pandapowerNet, case: Case) -> dict[int, Place]:
    """Add them, and return where each row of `Case.gen` went."""
    gen = case.gen.assign(bus=case.gen.bus.astype(int), in_service=case.gen.status > 0)
    gen["type"] = case.bus.type[gen.bus].to_numpy()
    loads, gen = gen[gen.is_load], gen[~gen.is_load].copy()
    # runpp shares Q out by the limits, and gets NaN from infinite ones.
    gen, dclines = gen.replace([np.inf, -np.inf], np.nan), case.dcline.replace([np.inf, -np.inf], np.nan)
    node = _joined(case, case.switch[case.is_closed])
    vm_pu = _voltage_set_points(gen, case.dcline, node)
    gen["vg"] = gen.bus.map(vm_pu).fillna(gen.vg)
    gen["slack"] = gen.index.isin(_slacks(case, gen, node))
    places = _add_generators(net, gen, case.bus.va)
    if _limits_are_placeholders(case, gen):
        for element in {place[0] for place in places.values()}:
            net[element][PLACEHOLDER] = True
    if len(loads):
        places |= _add_dispatchable_loads(net, loads, max(len(case.bus), *case.load.index, 0))
    for dcline in dclines.itertuples():
        _add_dcline(net, dcline, vm_pu)
    return places


def _joined(case: Case, *links: pd.DataFrame) -> pd.Series:
    """For each bus, a label that it shares with all that the links join it to."""
    buses, ends = case.bus.index, pd.concat([link[["f_bus", "t_bus"]].astype(int) for link in links])
    start, end = buses.get_indexer(ends.f_bus), buses.get_indexer(ends.t_bus)
    is_live = case.bus.type.to_numpy() != ISOLATED
    used = is_live[start] & is_live[end]
    graph = coo_array((np.ones(used.sum()), (start[used], end[used])), shape=(len(buses),) * 2)
    return pd.Series(connected_components(graph, directed=False)[1], buses.astype(int))


def _voltage_set_points(gen: pd.DataFrame, dcline: pd.DataFrame, node: pd.Series) -> pd.Series:
    """One for each bus, or NaN. The last generator in service sets it, as in MATPOWER, or else a DC line."""
    gen, dcline = gen[gen.in_service & (gen.type != PQ)], dcline[dcline.status > 0]
    buses = np.concatenate([dcline.f_bus, dcline.t_bus, gen.bus]).astype(int)
    stated = pd.Series(np.concatenate([dcline.vf, dcline.vt, gen.vg]), node[buses].to_numpy(), dtype=float)
    return node.map(stated.groupby(level=0).last())


def _slacks(case: Case, gen: pd.DataFrame, node: pd.Series) -> pd.Index:
    """One generator at each reference bus. pandapower would drop an island without, so it gets one too."""
    island = _joined(case, case.switch[case.is_closed], case.branch[case.branch.status > 0])
    gen = gen.assign(node=gen.bus.map(node), island=gen.bus.map(island))[gen.in_service]
    stated = gen[gen.type == REFERENCE].drop_duplicates("node")
    others = gen[(gen.type == PV) & ~gen.island.isin(stated.island)]
    chosen = others.sort_values("bus", kind="stable").drop_duplicates("island")
    for bus in chosen.bus:
        message = f"no reference bus has a generator in service in the island of bus {bus}; it is the slack"
        warnings.warn(message, stacklevel=2)
    return stated.index.union(chosen.index)


def _limits_are_placeholders(case: Case, gen: pd.DataFrame) -> bool:
    """Whether slacks alone feed the case, with no output given, and one has more load than its `pmax`.

    Feeders that were published for power flows get 10 MW there, whatever their load.
    """
    gen, load = gen[gen.in_service], case.load[case.load.status > 0]
    if not (gen.slack & (gen.pg == 0)).all():
        return False
    island = _joined(case, case.switch[case.is_closed], case.branch[case.branch.status > 0])
    supply = gen.pmax.fillna(np.inf).groupby(gen.bus.map(island)).sum()
    return bool((load.pd.groupby(load.bus.astype(int).map(island)).sum().sub(supply) > 0).any())


def _add_generators(net: pandapowerNet, gen: pd.DataFrame, va_degree: pd.Series) -> dict[int, Place]:
    element = pd.Series(np.where(gen.type == PQ, "sgen", "gen"), gen.index, dtype=object)
    if va_degree[gen.bus[gen.slack]].nunique() > 1:  # only an ext_grid holds an angle
        element[gen.slack] = "ext_grid"
    for name, rows in gen.groupby(element):
        shared = {"index": rows.index, "in_service": rows.in_service.to_numpy()}
        if name == "gen":
            pp.create_gens(net, rows.bus.to_numpy(), rows.pg.to_numpy(), rows.vg.to_numpy(), **shared)
            net.gen["slack"], net.gen["slack_weight"] = rows.slack, rows.slack.astype(float)
        elif name == "sgen":
            pp.create_sgens(net, rows.bus.to_numpy(), rows.pg.to_numpy(), rows.qg.to_numpy(), **shared)
        else:
            for row in rows.itertuples():
                pp.create_ext_grid(net, row.bus, row.vg, va_degree[row.bus], index=row.Index)
        net[name] = net[name].assign(
            min_p_mw=rows.pmin,
            max_p_mw=rows.pmax,
            min_q_mvar=rows.qmin,
            max_q_mvar=rows.qmax,
            controllable=True,
        )
    return {number: Place(name, number) for number, name in element.items()}


def _add_dispatchable_loads(net: pandapowerNet, gen: pd.DataFrame, offset: int) -> dict[int, Place]:
    """The limits state the power factor, and the load's own P and Q carry it."""
    tan_phi = (gen.qmin + gen.qmax) / gen.pmin
    if faults := [
        Fault(
            "a dispatchable load needs finite limits, for its power factor", row=int(row), element=f"gen {n}"
        )
        for n, row in gen.row[~np.isfinite(tan_phi) | np.isinf(gen.pmin)].items()
    ]:
        raise InputError(faults)
    if astray := gen.index[gen.in_service & ((gen.qg - gen.pg * tan_phi).abs() > 1e-4)].tolist():
        message = f"QG of a dispatchable load is put at the power factor of its limits: generators {astray}"
        warnings.warn(message, stacklevel=2)
    p_mw, index = (-gen.pg).where(gen.pg != 0, _ALMOST_NO_MW), gen.index + offset
    pp.create_loads(
        net, gen.bus.to_numpy(), p_mw.to_numpy(), (p_mw * tan_phi).to_numpy(), index=index,
        name=[f"gen {number}" for number in gen.index], in_service=gen.in_service.to_numpy(),
    )  # fmt: skip
    limits = {"min_p_mw": gen.pmax, "max_p_mw": gen.pmin, "min_q_mvar": gen.qmax, "max_q_mvar": gen.qmin}
    for column, limit in limits.items():
        net.load[column] = 0.0 - limit.set_axis(index)
    net.load["controllable"] = net.load["fixed_cos_phi"] = net.load.index.isin(index)
    return {number: Place("load", number + offset) for number in gen.index}


def _add_dcline(net: pandapowerNet, line: pd.Series, vm_pu: pd.Series) -> None:
    """pandapower's `p_mw` is the power at the sending end, and so are MATPOWER's limits."""
    p_mw = line.pf
    if p_mw < 0:
        p_mw = (p_mw - line.loss0) / (1 - line.loss1)
    elif p_mw == 0 and line.loss0:
        p_mw = _ALMOST_NO_MW
    if line.status > 0 and line.loss1 and (line.pf < 0 or line.pmin < 0):
        message = f"dcline {line.Index} loses power in reverse too, where the case's formula would gain some"
        warnings.warn(message, stacklevel=2)
    start, end = int(line.f_bus), int(line.t_bus)
    vm_from_pu, vm_to_pu = (vm_pu[start], vm_pu[end]) if line.status > 0 else (line.vf, line.vt)
    if (vm_from_pu, vm_to_pu) != (line.vf, line.vt):
        message = f"dcline {line.Index} takes the voltage set point of another unit at its bus"
        warnings.warn(message, stacklevel=2)
    pp.create_dcline(
        net, start, end, p_mw, 100 * line.loss1, line.loss0, vm_from_pu, vm_to_pu, index=line.Index,
        max_p_mw=line.pmax, min_q_from_mvar=line.qminf, max_q_from_mvar=line.qmaxf,
        min_q_to_mvar=line.qmint, max_q_to_mvar=line.qmaxt, in_service=line.status > 0,
    )  # fmt: skip
    net.dcline.loc[line.Index, "min_p_mw"] = line.pmin
