"""Q models and PQV areas as plain data. pandapower's own files keep only their names."""

import copy
from collections.abc import Callable
from typing import Any

from pandapower.control.controller.DERController import DERBasics, PQVAreas, QModels

from gridstep.grid.internals import Net
from gridstep.grid.regulators.objects import INVERTER, controllers_in, kind_of, own_controllers

MODELS = ("q_model", "pqv_area")
_CLASSES = {
    name: item
    for module in (DERBasics, PQVAreas, QModels)
    for name, item in vars(module).items()
    if isinstance(item, type) and item.__module__ == module.__name__
}


def _as_data(value: Any) -> Any:
    """A class of the user's own is code, and stays a name."""
    if type(value) not in _CLASSES.values():
        return value
    return {"model": type(value).__name__, "attributes": {k: _as_data(v) for k, v in vars(value).items()}}


def _as_model(value: Any) -> Any:
    if not isinstance(value, dict) or value.get("model") not in _CLASSES:
        return value
    model: Any = object.__new__(_CLASSES[value["model"]])
    vars(model).update({name: _as_model(part) for name, part in value["attributes"].items()})
    return model


def _converted(net: Net, convert: Callable[[Any], Any]) -> Net:
    own_controllers(net := copy.copy(net))
    for _, controller, _ in controllers_in(net):
        for name in MODELS if kind_of(controller) == INVERTER else ():
            setattr(controller, name, convert(getattr(controller, name)))
    return net


def with_models_as_data(net: Net) -> Net:
    """A shallow copy that `pandapower.to_json` writes whole."""
    return _converted(net, _as_data)


def with_models_restored(net: Net) -> Net:
    return _converted(net, _as_model)
