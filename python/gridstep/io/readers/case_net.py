"""The pandapower net that equals a case."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from gridstep.errors import InputError
from gridstep.io.readers.case import ISOLATED, Case, case_faults
from gridstep.io.readers.case_branches import add_branches
from gridstep.io.readers.case_costs import add_costs
from gridstep.io.readers.case_units import add_units


def build_net(case: Case, name: str) -> pandapowerNet:
    """The net whose admittance matrix, limits and costs are the case's."""
    if faults := case_faults(case):
        raise InputError(faults)
    net = pp.create_empty_network(name=name, sn_mva=case.base_mva)
    bus, load, shunt = case.bus, case.load, case.shunt
    pp.create_buses(
        net, len(bus), index=bus.index.astype(np.int64), name=bus["name"].to_numpy(),
        vn_kv=bus.base_kv.where(bus.base_kv > 0, 1.0).to_numpy(),  # purely per-unit cases state 0 kV
        in_service=(bus.type != ISOLATED).to_numpy(),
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
    if len(case.switch):
        _add_switches(net, case)
    if len(case.storage):
        _add_storages(net, case.storage)
    add_costs(net, case.costs, add_units(net, case))
    return net


def _add_switches(net: pandapowerNet, case: Case) -> None:
    switch = case.switch
    mva = switch.thermal_rating.where((switch.thermal_rating > 0) & np.isfinite(switch.thermal_rating))
    pp.create_switches(
        net, switch.f_bus.to_numpy(int), switch.t_bus.to_numpy(int), "b", case.is_closed.to_numpy(),
        index=switch.index, in_ka=mva.to_numpy() / (np.sqrt(3) * net.bus.vn_kv[switch.f_bus].to_numpy()),
    )  # fmt: skip


def _add_storages(net: pandapowerNet, storage: pd.DataFrame) -> None:
    """Over the case's one period, the stored energy limits the power too."""
    room_mw = (storage.energy_rating - storage.energy) / storage.charge_efficiency / storage.hours
    stored_mw = storage.energy * storage.discharge_efficiency / storage.hours
    pp.create_storages(
        net, storage.bus.to_numpy(int), storage.ps.to_numpy(), storage.energy_rating.to_numpy(),
        q_mvar=storage.qs.to_numpy(), index=storage.index, in_service=(storage.status > 0).to_numpy(),
    )  # fmt: skip
    net.storage = net.storage.assign(
        sn_mva=storage.thermal_rating,
        soc_percent=100 * storage.energy / storage.energy_rating,
        min_p_mw=-np.fmin(np.fmin(storage.discharge_rating, storage.thermal_rating), stored_mw),
        max_p_mw=np.fmin(np.fmin(storage.charge_rating, storage.thermal_rating), room_mw),
        min_q_mvar=np.fmax(storage.qmin, -storage.thermal_rating),
        max_q_mvar=np.fmin(storage.qmax, storage.thermal_rating),
        controllable=True,
    )
    if lossy := storage.index[storage[["r", "x", "p_loss", "q_loss"]].any(axis=1)].tolist():
        warnings.warn(f"the losses in a storage's converter are not read: storages {lossy}", stacklevel=2)
