"""The objects in `net.controller`: of which kind they are, and their set points."""

import copy
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import control
from pandapower.control.controller.DERController import DERController
from pandapower.control.controller.shunt_control import DiscreteShuntController

from gridstep.core.arrays import Floats
from gridstep.errors import Fault, InputError
from gridstep.grid.internals import Net

STEPPED_TAP, CONTINUOUS_TAP, SHUNT, INVERTER, PROFILE = (
    "DiscreteTapControl",
    "ContinuousTapControl",
    "DiscreteShuntController",
    "DERController",
    "ConstControl",
)
HOLD_A_VOLTAGE = (STEPPED_TAP, CONTINUOUS_TAP, SHUNT)
SET_POINT = "controller", "vm_set_pu"
"""In a `State`: for each controller its set point, or the middle of its band; NaN if it has none."""

_CLASSES = (
    control.DiscreteTapControl,
    control.ContinuousTapControl,
    DiscreteShuntController,
    DERController,
    control.ConstControl,
)
_NOT_IN_A_POWER_FLOW = ("__", "time_step", "finalize_step", "set_recycle")
_DIGITS = 12


@cache
def _kind_of_class(own: type) -> str | None:
    for known in _CLASSES:
        if issubclass(own, known):
            methods = (name for name in dir(known) if not name.startswith(_NOT_IN_A_POWER_FLOW))
            is_same = all(getattr(own, m) is getattr(known, m) for m in methods if _is_method(known, m))
            return str(known.__name__) if is_same else None
    return None


def _is_method(owner: type, name: str) -> bool:
    return type(getattr(owner, name)).__name__ == "function"


def kind_of(controller: object) -> str | None:
    """One of the kinds above, also for a subclass that acts just the same; None for any other."""
    own: type = type(controller)
    return _kind_of_class(own)


def controllers_in(net: Net) -> Iterator[tuple[int, Any, bool]]:
    """Each one's index, its object, and whether it is in service."""
    if len(table := net.get("controller", ())):
        serving = table["in_service"].to_numpy(bool, na_value=False).tolist()
        yield from zip(table.index.tolist(), table["object"].tolist(), serving, strict=True)


def band(controller: Any) -> Floats:
    """[lower and upper end, element]; both are the set point where that is all that it has."""
    is_band = kind_of(controller) == STEPPED_TAP
    ends = (controller.vm_lower_pu, controller.vm_upper_pu) if is_band else (controller.vm_set_pu,) * 2
    return np.array(np.broadcast_arrays(*ends), float).reshape(2, -1)


def set_point(controller: Any) -> float:
    try:
        ends = band(controller).ravel().tolist() if kind_of(controller) in HOLD_A_VOLTAGE else []
    except (TypeError, ValueError, AttributeError):
        return np.nan
    finite = [end for end in ends if abs(end) < np.inf]
    return round(sum(finite) / len(finite), _DIGITS) if finite else np.nan


def plain(value: Any) -> Any:
    """What an attribute holds, in a form that can be compared and hashed."""
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(map(plain, value))
    if hasattr(value, "__dict__") and not callable(value):
        return type(value).__name__, *((name, plain(part)) for name, part in sorted(vars(value).items()))
    return repr(value)


def twin(controller: Any) -> Any:
    """`copy.copy` would go through `__getstate__`, which copies all profiles too."""
    if not hasattr(controller, "__dict__"):
        return controller
    other = object.__new__(type(controller))
    vars(other).update(vars(controller))
    return other


def own_controllers(net: Net) -> None:
    """Give a shallow copy of a net controllers whose attributes it may set."""
    if len(table := net.get("controller", ())):
        net["controller"] = table.assign(object=[twin(controller) for controller in table["object"]])


def _send(controller: Any, vm_pu: float) -> None:
    """A band keeps its width."""
    shift = vm_pu - set_point(controller)
    if not abs(shift) > 0:
        return
    names = ("vm_lower_pu", "vm_upper_pu") if kind_of(controller) == STEPPED_TAP else ("vm_set_pu",)
    shifted = {name: np.round(np.add(getattr(controller, name), shift), _DIGITS) for name in names}
    controller.vm_set_pu = vm_pu  # with which a DiscreteTapControl takes a band of its own
    for name, value in shifted.items():
        setattr(controller, name, value if value.ndim else float(value))


def add_controllers(net: Net, controllers: Sequence[Any]) -> None:
    """Each at its own `index`, with pandapower's defaults, unless it is there already."""
    table, new = net.get("controller"), []
    for controller in controllers:
        if controller.index not in table.index:
            new.append(twin(controller))
        elif (
            getattr(table.at[controller.index, "object"], "matching_params", None)
            != controller.matching_params
        ):
            message = "is another one in this net, so the regulator of that index cannot be added"
            raise InputError(Fault(message, element=f"controller {controller.index}"))
    defaults = {"in_service": True, "order": 0.0, "level": 0, "initial_run": True, "name": None}
    recycle = {"trafo": True, "gen": False, "bus_pq": False}
    rows = [{"object": each, **defaults, "recycle": copy.copy(recycle)} for each in new]
    if rows:
        added = pd.DataFrame(rows, [each.index for each in new], dtype=object)
        added = added.astype({"in_service": bool, "order": float, "initial_run": bool})
        net["controller"] = pd.concat([table, added]) if len(table) else added


def write_set_points(net: Net, indices: Any, values: Any) -> None:
    for controller, vm_pu in zip(net["controller"]["object"].loc[indices], values, strict=True):
        _send(controller, float(vm_pu))


def remind_of_steps(net: Net) -> None:
    """A shunt controller tells whether it is at its stop by the step that it last saw."""
    for _, controller, _ in controllers_in(net):
        if kind_of(controller) == SHUNT and controller.shunt_index in net["shunt"].index:
            controller.step = net["shunt"].at[controller.shunt_index, "step"]
