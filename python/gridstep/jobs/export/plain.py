"""A grid in the form that `PowerModels.parse_file` accepts and that all its formulations can solve."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.formulation import Formulation
from gridstep.core.network import ANGLE, BUS_P, FROM_CURRENT, PV, SLACK, Network, OperatingPoint
from gridstep.core.objective import CostCurve, Costs
from gridstep.core.powermodels import Data, beyond_powermodels, branch_parameters, to_powermodels
from gridstep.errors import Fault, InputError
from gridstep.grid.columns import names
from gridstep.jobs.instant.gridmodel import GridModel

FORMAT = 1

# JSON has no infinity, and the relaxations need bounds on every voltage and angle.
_UNLIMITED_POWER_PU = 1e5
_UNLIMITED_VM_PU = (0.5, 1.5)
_UNLIMITED_ANGLE = math.radians(60)

_VECTOR_GROUP_STEP = math.radians(30)
_LEAST_VECTOR_GROUP = math.radians(25)


def plain_grid(model: GridModel, formulation: Formulation) -> Data:
    """All but the variables. Of those, a controlled voltage becomes the range of its bus."""
    network, point, candidates = (
        formulation.network,
        formulation.scenarios[0].point,
        formulation.variables.candidates,
    )
    if network.is_regulated:
        message = "PowerModels has neither enforce_q_lims nor distributed_slack"
        raise InputError(Fault(message, element="user_pf_options"))
    offsets = _angle_offsets(network, point)
    network, point = _turned(_with_currents_as_powers(network), point, offsets)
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
    for number, control in formulation.wiring.voltages.tolist():
        bus = data["bus"][str(number + 1)]
        bus["vmin"], bus["vmax"] = float(candidates.lower[control]), float(candidates.upper[control])
        del data["gen"][str(number + 1)]  # the units that hold it take its place
    for (kind, number, _), *limits in zip(
        network.meters.tolist(), network.reading_min.tolist(), network.reading_max.tolist(), strict=True
    ):
        if kind == BUS_P and (gen := data["gen"].get(str(number + 1))):
            gen["pmin"], gen["pmax"] = (limit + float(point.generation[number]) for limit in limits)
    for key, branch in list(data["branch"].items()):
        _bound_branch(branch)
        if branch["f_bus"] == branch["t_bus"]:
            _replace_by_shunt(data, key, complex(network.admittance[branch["index"] - 1].sum()))
    data["load"] = {key: load for key, load in data["load"].items() if load["pd"] or load["qd"]}
    return data


def cost_fields(curve: CostCurve, lower: float, upper: float, label: str) -> Data:
    """A generator's `model` and `cost`, for a curve over its `pg` in that range."""
    terms = np.trim_zeros(list(curve.polynomial), "b")
    if not curve.kinks:
        return {"model": 2, "cost": [*terms, 0.0, 0.0, 0.0][: max(len(terms), 3)][::-1]}
    if len(terms) > 2:
        raise InputError(Fault("PowerModels has no cost that is both curved and piecewise", element=label))
    kinks = sorted(at for at, _ in curve.kinks)
    ends = [
        lower if -math.inf < lower < kinks[0] else kinks[0] - 1,
        upper if kinks[-1] < upper < math.inf else kinks[-1] + 1,
    ]
    powers = np.array([ends[0], *kinks, ends[1]])
    costs = Costs.of(1, [(0, curve)]).each(powers[:, None])
    return {"model": 1, "cost": np.column_stack([powers, costs]).ravel().tolist()}


def with_generators(data: Data, generators: list[Data], problem: str, notes: list[str]) -> Data:
    """The whole file. `generators` come last, in their order, after those that the grid has already."""
    usual: Data = {"mbase": data["baseMVA"], "gen_status": 1, "model": 2, "startup": 0.0, "shutdown": 0.0}
    table = {}
    for number, given in enumerate([*data["gen"].values(), *generators], start=1):
        gen: Data = usual | given | {"index": number, "source_id": ["gen", number]}
        gen["ncost"] = len(gen["cost"]) // (2 if gen["model"] == 1 else 1)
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
    is_slack = network.bus_kind == SLACK
    offsets = np.where(is_slack, np.angle(point.v_set), np.nan)
    queue: deque[int] = deque(np.flatnonzero(is_slack).tolist())
    while queue:
        bus = queue.popleft()
        for neighbour, step in neighbours[bus]:
            if np.isnan(offsets[neighbour]):
                offsets[neighbour] = offsets[bus] + step
                queue.append(neighbour)
    return offsets


def _with_currents_as_powers(network: Network) -> Network:
    """A branch end has one limit in the file, so a metered current counts as power at the lowest voltage."""
    is_current = network.meters[:, 0] >= FROM_CURRENT
    branches, ends = network.meters[is_current, 1], network.meters[is_current, 0] - FROM_CURRENT
    buses = np.where(ends == 0, network.from_bus[branches], network.to_bus[branches])
    power = network.reading_max[is_current] * network.vm_min[buses].clip(_UNLIMITED_VM_PU[0])
    max_loading = network.max_loading.copy()
    np.minimum.at(max_loading, (branches, ends), power / network.rating[branches, ends])
    return replace(network, max_loading=max_loading)


def _turned(network: Network, point: OperatingPoint, offsets: Floats) -> tuple[Network, OperatingPoint]:
    """The same flows and voltage magnitudes, with each bus's angle less its offset."""
    back = np.exp(-1j * offsets)
    across = back[network.from_bus] * back[network.to_bus].conj()
    admittance = network.admittance.copy()
    admittance[:, 1] *= across
    admittance[:, 2] *= across.conj()
    turn, is_angle = np.zeros(len(network.meters)), network.meters[:, 0] == ANGLE
    turn[is_angle] = np.angle(across)[network.meters[is_angle, 1]]
    limits: Data = {"reading_min": network.reading_min + turn, "reading_max": network.reading_max + turn}
    turned = replace(network, admittance=admittance, v_start=network.v_start * back, **limits)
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
