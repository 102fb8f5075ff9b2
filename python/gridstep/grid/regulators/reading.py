"""Which of a net's controllers act, on what, and why the others do not."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gridstep.errors import Fault, InputError
from gridstep.grid.columns import numbers, stated
from gridstep.grid.controls.catalog import Catalog
from gridstep.grid.controls.parts import Change
from gridstep.grid.controls.rows import POSITIONERS, ControlRow
from gridstep.grid.controls.tap_data import changer_types, shared_table_faults
from gridstep.grid.internals import Net
from gridstep.grid.regulators import objects
from gridstep.grid.regulators.objects import CONTINUOUS_TAP, INVERTER, PROFILE, SHUNT, kind_of
from gridstep.grid.regulators.storing import MODELS

_SETTINGS = (
    *("element", "element_index", "side", "tol", "check_tap_bounds", "shunt_index", "controlled_bus"),
    *("increment", "reset_at_init", "check_step_bounds", "step_min", "step_max", "q_model", "pqv_area"),
    *("saturate_sn_mva", "q_prio", "damping_coef", "max_p_error", "max_q_error", "sn_mva"),
)
_WITH_REACTIVE_POWER = ("sgen", "load", "storage")
_SHOWN = 6

Device = tuple[str, int]


class Controller(NamedTuple):
    index: int  # type: ignore[assignment]
    kind: str
    object: Any
    levels: tuple[float, ...]
    element: str
    indices: tuple[int, ...]

    @property
    def devices(self) -> set[Device]:
        return {(self.element, index) for index in self.indices}


def listed(element: str, indices: Sequence[int]) -> str:
    more = f" and {len(indices) - _SHOWN} more" if len(indices) > _SHOWN else ""
    return f"{element} {', '.join(map(str, indices[:_SHOWN]))}{more}"


def signature(net: Net) -> list[Any]:
    """All that decides what the controllers do, but for their set points."""
    found = []
    for (index, controller, in_service), level, order in zip(
        objects.controllers_in(net),
        *(net.get("controller", {}).get(c, ()) for c in ("level", "order")),
        strict=True,
    ):
        if in_service and (kind := kind_of(controller)) != PROFILE:
            settings = [getattr(controller, name, None) for name in _SETTINGS if kind]
            if not np.isnan(middle := objects.set_point(controller)):
                settings.append((objects.band(controller) - middle).round(10) + 0.0)
            found.append((index, kind, objects.plain([level, order, *settings])))
    return found


def _acting_on(controller: Any) -> tuple[str, tuple[int, ...]]:
    if kind_of(controller) == SHUNT:
        return "shunt", (int(controller.shunt_index),)
    return str(controller.element), tuple(np.array(controller.element_index, np.int64).ravel().tolist())


def regulated_by(controller: Any) -> set[Device]:
    """The transformers of a tap controller, of whatever class."""
    is_for_taps = hasattr(controller, "tap_side_coeff") and hasattr(controller, "element_index")
    element, indices = _acting_on(controller) if is_for_taps else ("", ())
    return {(element, index) for index in indices}


def in_manual(net: Net, rows: Sequence[ControlRow], generator_costs: bool) -> set[Device]:
    """The devices whose position or reactive power is for the controls or the dispatch to decide."""
    manual = {
        (row.element, row.index)
        for row in rows
        if row.element in POSITIONERS or row.q_range_mvar or row.q_of_u or row.cos_phi_of_p
    }
    for element in _WITH_REACTIVE_POWER if generator_costs and len(net.get("controller", ())) else ():
        is_free = stated(net, element, "min_q_mvar") < stated(net, element, "max_q_mvar")
        is_free &= (stated(net, element, "controllable", 0.0) != 0) & ~net[element].index.isin(
            [r.index for r in rows if r.element == element]
        )
        manual |= {(element, index) for index in net[element].index[is_free].tolist()}
    return manual


class Controllers:
    """Those in service. `manual` are the devices that the controls move, and whose controllers yield."""

    def __init__(self, net: Net, manual: Collection[Device]) -> None:
        self._net, self._catalogs = net, dict[str, Catalog]()
        self.acting: list[Controller] = []
        """In their `order`, with the inverters' last."""
        self.in_manual: list[Controller] = []
        self._doubts: dict[str, list[int]] = {}
        self._taken: set[Device] = set()
        serving = [(index, each) for index, each, in_service in objects.controllers_in(net) if in_service]
        for index, each in sorted(serving, key=lambda pair: net.controller.at[pair[0], "order"]):
            if kind_of(each) != PROFILE and (reason := self._admit(index, each, manual)):
                self._doubt(index, f"left out, though it may change the flow: {reason}")
        self.acting.sort(key=lambda controller: controller.kind == INVERTER)

    def _doubt(self, index: int, text: str) -> None:
        self._doubts.setdefault(text, []).append(index)

    def _admit(self, index: int, each: Any, manual: Collection[Device]) -> str | None:
        """Why it cannot be modelled, if so."""
        if (kind := kind_of(each)) is None:
            return (
                "its class is unknown" if each is None else f"gridstep does not model a {type(each).__name__}"
            )
        try:
            levels = np.array(self._net.controller.at[index, "level"], float).ravel()
            controller = Controller(index, kind, each, tuple(levels.tolist()), *_acting_on(each))
            if not np.isfinite(levels).all():
                return "its level is no number"
            if absent := [i for i in controller.indices if i not in self.catalog(controller.element).indices]:
                return f"the grid has no {listed(controller.element, absent)}"
            if not controller.devices.isdisjoint(manual):
                self.in_manual.append(controller)
                return None
            check = self._of_inverters if kind == INVERTER else self._of_positions
            if reason := next(check(controller), None):
                return reason
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            return f"its settings cannot be read ({error})"
        self.acting.append(controller)
        self._taken |= controller.devices
        return None

    def catalog(self, element: str) -> Catalog:
        if element not in self._catalogs:
            self._catalogs[element] = Catalog(self._net, element)
        return self._catalogs[element]

    def _of_positions(self, controller: Controller) -> Iterator[str]:
        each, catalog = controller.object, self.catalog(controller.element)
        lower, upper = np.broadcast_to(objects.band(each), (2, len(controller.indices)))
        if not ((lower <= upper).all() and np.isfinite(objects.set_point(each)) and 0 <= each.tol < 1):
            yield "its set point, band or tolerance is not a valid one"
        for index in controller.indices:
            label = f"{controller.element} {index}"
            lowest, position, highest = (catalog.number(index, f"tap_{end}") for end in ("min", "pos", "max"))
            is_inside = None not in (lowest, position, highest) and lowest <= position <= highest  # type: ignore[operator]
            yield from (
                f"{label}: {why}"
                for at, why in catalog.complaints(index)
                if not (at == "tap_pos" and is_inside)
            )
            if controller.kind == SHUNT:
                if each.controlled_bus not in self._net.bus.index:
                    yield f"the grid has no bus {each.controlled_bus}"
                if each.step != catalog.number(index, "step") and each.step in (
                    0,
                    catalog.number(index, "max_step"),
                ):
                    self._doubt(
                        controller.index, "its own `step` is not its shunt's, so runpp may leave that unmoved"
                    )
            elif (lowest or 0) > (highest or 0):
                yield f"{label} has a tap_min above its tap_max"
            elif not catalog.value(index, "tap_dependency_table"):
                if controller.kind == CONTINUOUS_TAP and not catalog.number(index, "tap_step_percent"):
                    yield f"{label} has no tap_step_percent"
                if not changer_types(self._net[controller.element])[catalog.indices[index]]:
                    text = (
                        "its transformer's tap_changer_type is empty, so the tap changes nothing, as in runpp"
                    )
                    self._doubt(controller.index, f"{text}; set it to 'Ratio'")
            elif controller.kind == CONTINUOUS_TAP:
                yield f"the tap table of {label} has no values between its positions"
            elif shared_table_faults([ControlRow(controller.element, index)], self._net):
                yield f"{label} shares its tap table, and runpp reads a table at one position only"

    def _of_inverters(self, controller: Controller) -> Iterator[str]:
        each, table = controller.object, self._net[controller.element]
        if controller.element not in _WITH_REACTIVE_POWER:
            yield f"a {controller.element} has no reactive power to set"
        for name in (name for name in MODELS if isinstance(getattr(each, name), str | dict)):
            yield f"a pandapower file keeps only the name of its {name}; set that again in Python"
        if not (np.asarray(each.sn_mva, float) > 0).all():
            yield "a unit had no sn_mva when the controller was made"
        if not each.damping_coef > 0:
            yield "its damping_coef is not above 0"
        if hasattr(each, "p_series_mw"):
            yield "it holds on to the power of a time series (p_series_mw)"
        if not controller.devices.isdisjoint(self._taken):
            yield "one of its units has another controller"
        if controller.element == "sgen" and self._net.user_pf_options.get("enforce_q_lims"):
            rows = table.index.get_indexer(controller.indices)
            ends = [
                numbers(table, column)[rows]
                for column in ("min_q_mvar", "max_q_mvar", "id_q_capability_characteristic")
            ]
            if np.isfinite(ends).any():
                self._doubt(
                    controller.index,
                    "its reactive power is not cut to the sgen's limits, as enforce_q_lims would",
                )

    def keep_from_dispatch(self) -> None:
        """Leave a dispatch no reactive power to choose where a controller sets it. This changes the net."""
        for controller in self.acting:
            table, rows = self._net[controller.element], list(controller.indices)
            for column in ("min_q_mvar", "max_q_mvar") if controller.kind == INVERTER else ():
                table.loc[rows, column] = table.loc[rows, "q_mvar"] * table.loc[rows, "scaling"]

    def check_sent(self, rows: Sequence[ControlRow]) -> None:
        """Refuse the rows that send a set point to a controller that does not act."""
        acting, manual = ({controller.index for controller in some} for some in (self.acting, self.in_manual))
        reasons = {index: text for text, indices in self._doubts.items() for index in indices}
        reasons |= dict.fromkeys(manual, "its device is a control too; send either a position or a voltage")
        if faults := [
            Fault(reasons[row.index], element=row.label) for row in rows if row.index not in acting
        ]:
            raise InputError(faults)

    def caveats(self) -> list[str]:
        return [f"{listed('Controller', sorted(set(some)))}: {text}." for text, some in self._doubts.items()]

    def notes(self) -> list[str]:
        if not self.in_manual:
            return []
        devices = sorted({device for controller in self.in_manual for device in controller.devices})
        named = "; ".join(listed(e, [i for own, i in devices if own == e]) for e in dict(devices))
        indices = listed("controller", [controller.index for controller in self.in_manual])
        return [
            f"Taken to manual for the controls: {named}. Applying the result takes {indices} out of service."
        ]

    def changes(self) -> list[Change]:
        indices = np.array([controller.index for controller in self.in_manual], np.int64)
        return [Change("controller", "in_service", indices, np.zeros(len(indices)))] * bool(len(indices))
