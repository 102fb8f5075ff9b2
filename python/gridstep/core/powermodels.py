"""A `Network` as PowerModels' network dictionary: per unit, native Python values, keys that count from 1.

Bus i is "i+1" and branch k is "k+1". A load, shunt or generator has the number of its bus. A limit that
does not exist is infinite, or for a branch rating left out. What PowerModels has no field for is in extra
keys, which its own builders ignore:

- branch `admittance`: real and imaginary Yff, Yft, Ytf, Ytt; only where |Yft| differs from |Ytf|.
- branch `limit_fr`, `limit_to`, `limits_power`: each end's own limit, and whether it is on |S| or on |I|.
  `rate_a` or `c_rating_a` holds the lower of the two.
- load `zip_shares`: as in `Network`; only where the demand follows the voltage.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Complexes, Floats
from gridstep.core.network import PV, SLACK, Network, OperatingPoint
from gridstep.errors import Fault, InputError

Data = dict[str, Any]

_ROUNDING = 1e-12


class BranchParameters(NamedTuple):
    """An ideal transformer at the from end, followed by a pi section."""

    impedance: Complexes
    shunt_from: Complexes
    shunt_to: Complexes
    tap: Floats
    shift: Floats


def is_asymmetric(admittance: Complexes) -> Bools:
    """The two-ports that no `BranchParameters` can hold."""
    forward, backward = np.abs(admittance[:, 1]), np.abs(admittance[:, 2])
    asymmetric: Bools = np.abs(forward - backward) > _ROUNDING * (forward + backward)
    return asymmetric


def branch_parameters(admittance: Complexes) -> BranchParameters:
    """Solve Yff = (y + y_fr) / |T|², Yft = −y / T*, Ytf = −y / T and Ytt = y + y_to.

    Any ratio |T| has a solution. The one taken makes both ends' self-admittances equally large, which is
    the true ratio of every symmetric pi section. An asymmetric branch gets the mean of its two directions.
    """
    y_ff, y_ft, y_tf, y_tt = admittance.T
    tap = np.sqrt(np.divide(np.abs(y_tt), np.abs(y_ff), out=np.ones(len(y_ff)), where=y_ff * y_tt != 0))
    tap[np.abs(tap - 1) < _ROUNDING] = 1.0
    rotation = np.exp(0.5j * np.angle(y_ft * y_tf.conj()))
    # Half a turn more fits as well, with −y. The true y is the one that makes up most of Ytt.
    rotation[(y_tf * rotation * y_tt.conj()).real > 0] *= -1
    shift = np.angle(rotation)
    shift[np.abs(shift) < _ROUNDING] = 0.0
    series = -tap * (y_tf * np.exp(1j * shift) + y_ft * np.exp(-1j * shift)) / 2
    shunts = np.array([y_ff * tap**2 - series, y_tt - series])
    shunts[np.abs(shunts) < 10 * np.finfo(float).eps * np.abs(series)] = 0
    return BranchParameters(1 / series, shunts[0], shunts[1], tap, shift)


def to_powermodels(network: Network, point: OperatingPoint | None = None, *, extended: bool = False) -> Data:
    """Without a point, every load and generator is there at zero, to be filled in later.

    `extended` says that the reader honours `admittance` and `zip_shares`. Otherwise a network that needs
    them is refused.
    """
    if point is None:
        nothing = np.zeros(network.bus_count)
        point = OperatingPoint(nothing.astype(complex), nothing, network.v_start, np.zeros(0, complex))
    data: Data = {
        "name": "gridstep",
        "source_type": "gridstep",
        "source_version": "1",
        "per_unit": True,
        "baseMVA": float(network.base_mva),
        "bus": _buses(network, point),
        "load": _loads(network, point),
        "shunt": _shunts(network),
        "gen": _generators(network, point),
        "branch": _branches(network),
        "dcline": {},
        "storage": {},
        "switch": {},
    }
    if not extended and (faults := beyond_powermodels(data)):
        raise InputError(faults)
    return data


def beyond_powermodels(data: Data) -> list[Fault]:
    """Where PowerModels' own equations would be wrong for this dictionary, by `name` if there is one."""
    reasons = (
        ("branch", "admittance", "its impedance differs between the two directions"),
        ("load", "zip_shares", "its demand depends on the voltage"),
    )
    return [
        Fault(f"PowerModels cannot hold it: {reason}", element=item.get("name", f"{table} {key}"))
        for table, extra, reason in reasons
        for key, item in data[table].items()
        if extra in item
    ]


def numbered(table: str, items: dict[int, Data]) -> dict[str, Data]:
    """Components under PowerModels' numbers, from components under ours."""
    return {str(i + 1): {"index": i + 1, "source_id": [table, i + 1], **item} for i, item in items.items()}


def _buses(network: Network, point: OperatingPoint) -> dict[str, Data]:
    kind = network.bus_kind
    vm = np.abs(np.where(np.isin(kind, [PV, SLACK]), point.v_set, network.v_start))
    va = np.angle(np.where(kind == SLACK, point.v_set, network.v_start))
    buses = {
        i: {
            "bus_i": i + 1,
            "bus_type": int(kind[i]),
            "vm": float(vm[i]),
            "va": float(va[i]),
            "vmin": max(float(network.vm_min[i]), 0.0),
            "vmax": float(network.vm_max[i]),
            "base_kv": float(network.base_kv[i]),
            "area": 1,
            "zone": 1,
        }
        for i in range(network.bus_count)
    }
    return numbered("bus", buses)


def _loads(network: Network, point: OperatingPoint) -> dict[str, Data]:
    loads: dict[int, Data] = {
        i: {"load_bus": i + 1, "pd": demand.real, "qd": demand.imag, "status": 1}
        for i, demand in enumerate(point.demand.astype(complex).tolist())
    }
    for i in np.flatnonzero(network.zip_shares.any(axis=1)).tolist():
        loads[i]["zip_shares"] = network.zip_shares[i].tolist()
    return numbered("load", loads)


def _shunts(network: Network) -> dict[str, Data]:
    shunts = {
        i: {"shunt_bus": i + 1, "gs": y.real, "bs": y.imag, "status": 1}
        for i, y in enumerate(network.shunt.astype(complex).tolist())
        if y
    }
    return numbered("shunt", shunts)


def _generators(network: Network, point: OperatingPoint) -> dict[str, Data]:
    """One at each bus that holds its voltage, free in whatever that bus does not balance."""
    generators = {}
    for i in np.flatnonzero(np.isin(network.bus_kind, [PV, SLACK])).tolist():
        pg, is_slack = float(point.generation[i]), network.bus_kind[i] == SLACK
        generators[i] = {
            "gen_bus": i + 1,
            "pg": pg,
            "qg": 0.0,
            "vg": float(abs(point.v_set[i])),
            "pmin": -math.inf if is_slack else pg,
            "pmax": math.inf if is_slack else pg,
            "qmin": -math.inf,
            "qmax": math.inf,
            "mbase": float(network.base_mva),
            "gen_status": 1,
            "model": 2,
            "ncost": 0,
            "cost": [],
            "startup": 0.0,
            "shutdown": 0.0,
        }
    return numbered("gen", generators)


def _branches(network: Network) -> dict[str, Data]:
    parameters, asymmetric = branch_parameters(network.admittance), is_asymmetric(network.admittance)
    limits = (network.max_loading * network.rating).tolist()
    branches, angle_limits = {}, network.angle_limits
    for k, (z, y_fr, y_to, tap, shift) in enumerate(zip(*(p.tolist() for p in parameters), strict=True)):
        branch: Data = {
            "f_bus": int(network.from_bus[k]) + 1,
            "t_bus": int(network.to_bus[k]) + 1,
            "br_r": z.real,
            "br_x": z.imag,
            "g_fr": y_fr.real,
            "b_fr": y_fr.imag,
            "g_to": y_to.real,
            "b_to": y_to.imag,
            "tap": tap,
            "shift": shift,
            "transformer": tap != 1 or shift != 0,
            "br_status": 1,
            "angmin": float(angle_limits[k, 0]),
            "angmax": float(angle_limits[k, 1]),
            "limit_fr": limits[k][0],
            "limit_to": limits[k][1],
            "limits_power": bool(network.limits_power[k]),
        }
        if math.isfinite(lower := min(limits[k])):
            branch["rate_a" if network.limits_power[k] else "c_rating_a"] = lower
        if asymmetric[k]:
            branch["admittance"] = [part for y in network.admittance[k].tolist() for part in (y.real, y.imag)]
        branches[k] = branch
    return numbered("branch", branches)
