"""A grid in the form that `PowerModels.parse_file` accepts and that all its formulations can solve."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from gridstep.errors import InputError
from gridstep.grid.columns import names
from gridstep.model.arrays import Floats
from gridstep.model.network import ANGLE, PV, SLACK, Network, OperatingPoint
from gridstep.model.powermodels import Data, beyond_powermodels, branch_parameters, to_powermodels
from gridstep.solving.gridmodel import GridModel

FORMAT = 1

# JSON has no infinity, and the relaxations need bounds on every voltage and angle.
_UNLIMITED_POWER_PU = 1e5
_UNLIMITED_VM_PU = (0.5, 1.5)
_UNLIMITED_ANGLE = math.radians(60)

_VECTOR_GROUP_STEP = math.radians(30)
_LEAST_VECTOR_GROUP = math.radians(25)


def plain_grid(model: GridModel, network: Network, point: OperatingPoint) -> Data:
    """`network` and `point` are the model's own, perhaps with other limits and bus kinds."""
    offsets = _angle_offsets(network, point)
    network, point = _turned(network, point, offsets)
    data = to_powermodels(network, point, extended=True)
    _name(data, model)
    if faults := beyond_powermodels(data):
        raise InputError(faults)
    for bus, kind, offset in zip(data["bus"].values(), network.bus_kind, offsets.tolist(), strict=True):
        bus["va_offset"] = offset
        if kind in (PV, SLACK):
            bus["vmin"] = bus["vmax"] = bus["vm"]
        bus["vmin"] = bus["vmin"] or _UNLIMITED_VM_PU[0]
        bus["vmax"] = bus["vmax"] if math.isfinite(bus["vmax"]) else _UNLIMITED_VM_PU[1]
    for key, branch in list(data["branch"].items()):
        _bound_branch(branch)
        if branch["f_bus"] == branch["t_bus"]:
            _replace_by_shunt(data, key, complex(network.admittance[branch["index"] - 1].sum()))
    data["load"] = {key: load for key, load in data["load"].items() if load["pd"] or load["qd"]}
    return data


def with_generators(data: Data, generators: list[Data], problem: str, notes: list[str]) -> Data:
    """The whole file. `generators` come last, in their order, after those that the grid has already."""
    usual: Data = {"mbase": data["baseMVA"], "gen_status": 1, "model": 2, "startup": 0.0, "shutdown": 0.0}
    table = {}
    for number, given in enumerate([*data["gen"].values(), *generators], start=1):
        gen: Data = (
            usual | given | {"index": number, "source_id": ["gen", number], "ncost": len(given["cost"])}
        )
        gen["vg"] = data["bus"][str(gen["gen_bus"])]["vm"]
        for limit in ("pmin", "pmax", "qmin", "qmax"):
            gen[limit] = (
                gen[limit] if math.isfinite(gen[limit]) else math.copysign(_UNLIMITED_POWER_PU, gen[limit])
            )
        table[str(number)] = gen
    return data | {
        "gen": table,
        "gridstep_format": FORMAT,
        "gridstep_problem": problem,
        "gridstep_notes": notes,
    }


def _angle_offsets(network: Network, point: OperatingPoint) -> Floats:
    """For each bus, its slack's angle less the vector groups on the way from there.

    PowerModels holds every slack at 0 and every angle across a branch within 90°, so angles count from these.
    """
    shift = branch_parameters(network.admittance).shift
    groups = np.round(shift / _VECTOR_GROUP_STEP) * _VECTOR_GROUP_STEP * (np.abs(shift) > _LEAST_VECTOR_GROUP)
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(network.bus_count)]
    for start, end, lag in zip(network.from_bus.tolist(), network.to_bus.tolist(), groups, strict=True):
        neighbours[start].append((end, -lag))
        neighbours[end].append((start, lag))
    is_slack = np.isin(network.bus_kind, [SLACK, ANGLE])
    offsets = np.where(is_slack, np.angle(point.v_set), np.nan)
    queue: deque[int] = deque(np.flatnonzero(is_slack).tolist())
    while queue:
        bus = queue.popleft()
        for neighbour, step in neighbours[bus]:
            if np.isnan(offsets[neighbour]):
                offsets[neighbour] = offsets[bus] + step
                queue.append(neighbour)
    return offsets


def _turned(network: Network, point: OperatingPoint, offsets: Floats) -> tuple[Network, OperatingPoint]:
    """The same flows and voltage magnitudes, with each bus's angle less its offset."""
    back = np.exp(-1j * offsets)
    across = back[network.from_bus] * back[network.to_bus].conj()
    admittance = network.admittance.copy()
    admittance[:, 1] *= across
    admittance[:, 2] *= across.conj()
    limits = network.angle_limits + np.angle(across)[:, None]
    turned = replace(network, admittance=admittance, angle_limits=limits, v_start=network.v_start * back)
    return turned, point._replace(v_set=point.v_set * back)


def _name(data: Data, model: GridModel) -> None:
    net, internals = model.net, model.internals
    for index, name, node in zip(
        net.bus.index.tolist(), names(net.bus), internals.nodes(net.bus.index), strict=True
    ):
        if node >= 0:
            bus = data["bus"][str(node + 1)]
            bus.setdefault("name", name or f"bus {index}")
            bus.setdefault("net_buses", []).append(index)
            data["load"][str(node + 1)].setdefault("name", f"the load at bus {index}")
    for element, branches in internals.branches.items():
        for index, windings in zip(net[element].index.tolist(), branches.tolist(), strict=True):
            for branch in (number for number in windings if number >= 0):
                origin = {"name": f"{element} {index}", "element": element, "element_index": index}
                data["branch"][str(branch + 1)].update(origin)


def _bound_branch(branch: Data) -> None:
    for key, sign in (("angmin", -1), ("angmax", 1)):
        if abs(branch[key]) >= math.pi / 2:
            branch[key] = sign * _UNLIMITED_ANGLE
    for key in ("limit_fr", "limit_to"):
        if math.isinf(branch[key]):
            del branch[key]
    if "c_rating_a" in branch:  # PowerModels' usual problems would otherwise see no limit at all
        branch["rate_a"] = branch["c_rating_a"]


def _replace_by_shunt(data: Data, key: str, admittance: complex) -> None:
    """A branch between coupled busbars only charges, and PowerModels refuses a loop."""
    bus = data["branch"].pop(key)["f_bus"]
    new = {"index": bus, "source_id": ["shunt", bus], "shunt_bus": bus, "gs": 0.0, "bs": 0.0, "status": 1}
    shunt = data["shunt"].setdefault(str(bus), new)
    shunt["gs"] += admittance.real
    shunt["bs"] += admittance.imag
