"""The matrices that `pandapower.runpp` really uses. This is the only module that reads its private API.

pandapower's own PowerModels export cannot serve: it mis-scales shunts and iron losses when `sn_mva` is
not 1, keeps dead loads, and clamps angles across a transformer's shift.
"""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import _add_auxiliary_elements
from pandapower.build_branch import _calc_trafo3w_parameter, _calc_trafo_parameter
from pandapower.pd2ppc import _pd2ppc
from pandapower.pf.run_dc_pf import _run_dc_pf
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.errors import Fault, InputError

Net = Any
"""A `pandapowerNet`."""

_NOT_FOR_THE_POWER_FLOW = ("profiles", "loadcases", "controller", "output_writer")
_HOW_IT_IS_SOLVED = ("algorithm", "only_v_results", "recycle", "init_results")
"""Of `user_pf_options`, those that leave the equations alone and could only blur or break the verdict."""

_TOLERANCE_MVA = 1e-8
"""`runpp`'s default."""
_NO_LIMIT_MVAR = 1e8
"""pandapower writes 1e9 for a missing limit."""

COLLAPSED_PU = 0.5
"""A power flow with a voltage below this has found the lower branch of the voltage curve."""


def working_copy(net: Net) -> Net:
    """A copy that a power flow may write to, without the profiles and results that make `deepcopy` slow."""
    own = copy.copy(net)
    for name, table in net.items():
        if name.startswith("res_") and isinstance(table, pd.DataFrame):
            own[name] = table.iloc[:0].copy() if len(table) else table.copy()
        elif isinstance(table, pd.DataFrame) and not name.startswith(("_", *_NOT_FOR_THE_POWER_FLOW)):
            own[name] = table.copy()  # an empty one too: the user may add rows to theirs in place
    own["_pd2ppc_lookups"] = copy.copy(net.get("_pd2ppc_lookups"))
    own["user_pf_options"] = {
        name: value
        for name, value in (net.get("user_pf_options") or {}).items()
        if name not in _HOW_IT_IS_SOLVED and not (isinstance(value, str) and value == "results")
    }
    return own


@contextmanager
def _quietly() -> Iterator[None]:
    """pandapower reports a diverging flow through NumPy's and SciPy's warnings before it raises."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _converges(net: Net) -> bool:
    gens = net.gen.index
    try:
        with _quietly():
            pp.runpp(net, calculate_voltage_angles=True, numba=False, lightsim2grid=False)
    except (pp.LoadflowNotConverged, FloatingPointError):  # its DC start divides by a reactance of 0
        net.gen = net.gen.loc[gens]  # without those that stand for DC lines
        return False
    except Exception as error:  # pandapower refuses data with anything from UserWarning to TypeError
        raise InputError(f"pandapower cannot run a power flow on this grid: {error}") from error
    return True


def run_power_flow(net: Net, start: Complexes | None = None) -> bool:
    """`runpp` on a working copy; False if it diverges. It runs without numba, which takes seconds to start.

    `start` has a voltage for each row of the bus table. A loose `tolerance_mva` of the net's own is used
    only as far as it is needed, since it would blur the verdict.
    """
    own = options = net.user_pf_options
    if start is not None:
        options = {name: value for name, value in own.items() if name != "init"}
        # As lists: pandapower raises on arrays if the net has a trafo3w or an xward.
        options |= {"init_vm_pu": abs(start).tolist(), "init_va_degree": np.angle(start, deg=True).tolist()}
    loosest = max(own.get("tolerance_mva", 0.0), _TOLERANCE_MVA)
    try:
        for tolerance in np.unique(np.minimum(_TOLERANCE_MVA * np.array([1, 1e2, 1e4, np.inf]), loosest)):
            net["user_pf_options"] = options | {"tolerance_mva": tolerance}
            if _converges(net):
                return True
    finally:
        net["user_pf_options"] = own
    return False


@dataclass(frozen=True, eq=False)
class Internals:
    """The live part of a net, with powers in MW and Mvar and admittances in MVA at 1 pu."""

    bus_kind: Ints
    base_kv: Floats
    shunt: Complexes
    zip_shares: Floats
    demand: Complexes
    generation: Floats
    v_set: Complexes
    v_start: Complexes
    from_bus: Ints
    to_bus: Ints
    admittance: Complexes
    branches: dict[str, Ints]
    """Per element table: [row, winding] → branch, or -1 where it is dead."""
    switch_branches: Ints
    """For each row of the switch table, its branch if it is live and has an impedance, or -1."""
    q_limits: Floats
    """[bus, 2], as `Network.q_limits`; no rows without `enforce_q_lims`."""
    slack_shares: Floats
    """[bus, 3], as `Network.slack_shares`; no rows without `distributed_slack`."""
    trafos_limit_power: bool
    holds_angles: bool
    """False if the net turns `calculate_voltage_angles` off, which puts every slack at 0°."""
    _net: Net
    _ppc: dict[str, Any]

    @property
    def enforces_q_lims(self) -> bool:
        return len(self.q_limits) > 0

    def nodes(self, buses: Any) -> Ints:
        """The model's bus for each of the net's, or -1 where it is dead."""
        nodes: Ints = self._net._pd2ppc_lookups["bus"][np.asarray(buses, np.int64)].astype(np.int64)
        nodes[nodes >= len(self.bus_kind)] = -1
        return nodes

    def tap_admittances(self, element: str, rows: Ints, positions: Floats) -> Complexes:
        """[row, winding, 4] for some transformers, each at its position."""
        table, ppc = self._net[element], {**self._ppc, "branch": self._ppc["branch"].copy()}
        tap_pos = table["tap_pos"].to_numpy(float, na_value=np.nan, copy=True)
        tap_pos[rows] = positions
        table["tap_pos"] = tap_pos
        with _quietly():
            (_calc_trafo_parameter if element == "trafo" else _calc_trafo3w_parameter)(self._net, ppc)
        first, last = self._net._pd2ppc_lookups["branch"][element]
        windings = _admittances(ppc["branch"][first:last], ppc["baseMVA"]).reshape(-1, len(table), 4)
        return windings.transpose(1, 0, 2)[rows]


def _admittances(branch: Floats, base_mva: float) -> Complexes:
    with np.errstate(all="ignore"):  # dead branches may hold anything
        y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
    admittances: Complexes = np.column_stack([y_ff, y_ft, y_tf, y_tt]) * base_mva
    return admittances


def _unloaded_angles(ppci: dict[str, Any]) -> Floats:
    """The angles that the slacks and the transformers' shifts alone give, in radians."""
    bus, gen, branch = ppci["bus"].copy(), ppci["gen"].copy(), ppci["branch"].copy()
    branch[branch[:, idx_brch.BR_X] == 0, idx_brch.BR_X] = 1.0  # the DC power flow divides by it
    bus[:, [idx_bus.PD, idx_bus.GS]] = gen[:, idx_gen.PG] = 0
    solved = _run_dc_pf({**ppci, "bus": bus, "gen": gen, "branch": branch})
    angles: Floats = np.deg2rad(np.nan_to_num(solved["bus"][:, idx_bus.VA]))
    return angles


def _q_limits(ppci: dict[str, Any]) -> Floats:
    """`runpp` shares a bus's reactive power so that its generators reach their limits together."""
    bus, gen = ppci["bus"], ppci["gen"]
    limits = np.zeros((len(bus), 2))
    np.add.at(limits, gen[:, idx_gen.GEN_BUS].astype(np.int64), gen[:, [idx_gen.QMIN, idx_gen.QMAX]])
    holds = (bus[:, [idx_bus.BUS_TYPE]] == idx_bus.PV) & (np.abs(limits) < _NO_LIMIT_MVAR)
    return np.where(holds, limits, [-np.inf, np.inf])


def _slack_shares(ppci: dict[str, Any]) -> Floats:
    """At a slack bus a meter shows the slacks' power, and at any other the whole share."""
    bus, gen = ppci["bus"], ppci["gen"]
    at, slacks = gen[:, idx_gen.GEN_BUS].astype(np.int64), ppci["internal"]["ref_gens"]
    share, is_slack = bus[:, idx_bus.SL_FAC], bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
    weight = np.bincount(at, gen[:, idx_gen.SL_FAC], len(bus))
    of_slacks, scheduled = (
        np.bincount(at[slacks], gen[slacks, column], len(bus)) for column in (idx_gen.SL_FAC, idx_gen.PG)
    )
    if not np.isfinite([share, scheduled]).all():
        message = "every slack_weight, and the p_mw of a slack gen, must be a number"
        raise InputError(Fault(message, element="user_pf_options", field="distributed_slack"))
    metered = share * np.divide(of_slacks, weight, out=np.ones(len(bus)), where=is_slack & (weight != 0))
    if is_slack.sum() == 1 and np.isclose(metered[is_slack], 1.0):  # pandapower's default weights
        return np.zeros((len(bus), 3))
    return np.column_stack([share, metered, scheduled])


def present_voltages(net: Net) -> Complexes | None:
    """Those of the net's results, if it has any, as a `start`."""
    results = net.get("res_bus")
    if (
        results is None
        or not {"vm_pu", "va_degree"} <= set(results)
        or not results.index.equals(net.bus.index)
    ):
        return None
    vm, va = (pd.to_numeric(results[name], errors="coerce") for name in ("vm_pu", "va_degree"))
    voltages: Complexes = np.nan_to_num(vm.to_numpy() * np.exp(1j * np.deg2rad(va.to_numpy())), nan=1.0)
    return voltages


def read_internals(net: Net, start: Complexes | None = None) -> Internals:
    """Run a power flow on a working copy, and keep what it used. It need not converge.

    `start` is tried if `runpp`'s own start fails.
    """
    if not net.user_pf_options.get("ac", True):
        raise InputError(Fault("only the AC power flow is supported", element="user_pf_options", field="ac"))
    # There is no "V" where every bus is a slack.
    converged = run_power_flow(net) or (start is not None and run_power_flow(net, start))
    solved = net._ppc["internal"].get("V") if converged else None
    # A run overwrites the injections with its results, so the tables are built once more.
    with _quietly():
        _add_auxiliary_elements(net)
        ppc, ppci = _pd2ppc(net)
        bus, branch, gen = ppci["bus"], ppci["branch"], ppci["gen"]
        gen_bus = gen[:, idx_gen.GEN_BUS].astype(np.int64)
        vm = np.full(len(bus), gen[:, idx_gen.VG].mean())
        vm[gen_bus] = gen[:, idx_gen.VG]
        sound = solved is not None and np.abs(solved).min() > COLLAPSED_PU
        v_start = np.array(solved) if sound else vm * np.exp(1j * _unloaded_angles(ppci))

    bus_kind = bus[:, idx_bus.BUS_TYPE].astype(np.int64)
    angle = np.where(bus_kind == idx_bus.REF, np.deg2rad(bus[:, idx_bus.VA]), np.angle(v_start))
    live = ppci["internal"]["branch_is"]
    numbers = np.where(live, np.cumsum(live) - 1, -1)
    lookup = net._pd2ppc_lookups["branch"]
    switch_branches = np.full(len(net.switch), -1)
    if "switch" in lookup:
        switch_branches[np.asarray(net._impedance_bb_switches)] = numbers[slice(*lookup["switch"])]
    return Internals(
        bus_kind=bus_kind,
        base_kv=bus[:, idx_bus.BASE_KV].copy(),
        shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        zip_shares=bus[:, [idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q]],
        demand=bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD],
        generation=np.bincount(gen_bus, np.nan_to_num(gen[:, idx_gen.PG]), len(bus)).astype(float),
        v_set=vm * np.exp(1j * angle),
        v_start=v_start,
        from_bus=branch[:, idx_brch.F_BUS].astype(np.int64),
        to_bus=branch[:, idx_brch.T_BUS].astype(np.int64),
        admittance=_admittances(branch, ppci["baseMVA"]),
        branches={
            element: numbers[slice(*lookup[element])].reshape(-1, len(net[element])).T
            for element in ("line", "trafo", "trafo3w", "impedance")
            if element in lookup
        },
        switch_branches=switch_branches,
        q_limits=_q_limits(ppci) if net._options["enforce_q_lims"] else np.zeros((0, 2)),
        slack_shares=_slack_shares(ppci) if net._options["distributed_slack"] else np.zeros((0, 3)),
        trafos_limit_power=net._options["trafo_loading"] == "power",
        holds_angles=bool(net._options["calculate_voltage_angles"]),
        _net=net,
        _ppc=ppc,
    )
