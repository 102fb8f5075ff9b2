"""The controllers that act as the model's `Regulators`, and the way back from their state to the net."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Complexes, Floats, Ints
from gridstep.core.network import REGULATOR, Network
from gridstep.core.regulators import MAX_ROUNDS, Inverters, Placement, Readings, Regulators, VoltageRegulators
from gridstep.grid.controls.parts import Change, WiringDraft
from gridstep.grid.controls.positioners import Positioned, wire_positions
from gridstep.grid.internals import Internals, Net
from gridstep.grid.regulators import objects
from gridstep.grid.regulators.characteristic import Characteristic
from gridstep.grid.regulators.objects import CONTINUOUS_TAP, INVERTER, SET_POINT, SHUNT
from gridstep.grid.regulators.places import Places, Settled
from gridstep.grid.regulators.reading import Controller, Controllers, Device, listed
from gridstep.grid.state import FEED_IN_SIGN, State

_KNOTS_PER_POSITION = 2
"""Of a continuous tap. A spline through half positions is exact to about 1e-8 pu between them."""
_SAME_MW = 1e-9
_FAR_PU = 0.2
"""An inverter is at its stop if this much voltage more on one side changes nothing, and on the other does."""


class _Member(NamedTuple):
    controller: Controller
    place: int
    """Among the controller's elements."""
    device: Device
    row: int
    """In the device's table."""
    node: int


def _own(value: Any, member: _Member) -> float:
    """Of an attribute that may have a value for each of a controller's elements."""
    values = np.asarray(value, float).ravel()
    return float(values[member.place if len(values) > 1 else 0])


class RegulatorModel:
    """It is false if none acts. `first_reading` is the number of the first of its `meters` as a quantity."""

    def __init__(self, net: Net, controllers: Controllers, internals: Internals, first_reading: int) -> None:
        self._net, self._catalog, self._internals = net, controllers.catalog, internals
        self._members = [member for controller in controllers.acting for member in self._live(controller)]
        self._voltage = [member for member in self._members if member.controller.kind != INVERTER]
        self._inverters = self._members[len(self._voltage) :]
        self._controllers = list(
            {member.controller.index: member.controller for member in self._members}.values()
        )
        self.settled = Settled(net, controllers.acting)
        self.devices = {member.device: member for member in self._voltage}
        """The tap changers and shunts that move."""
        count = len(self.devices) + 2 * len(self._members) + len(self._controllers) + 1
        self.meters: Ints = np.tile([REGULATOR, 0, 0], (count if self else 0, 1))
        self.readings = slice(first_reading, first_reading + len(self.meters))

    def __bool__(self) -> bool:
        return bool(self._members)

    def _live(self, controller: Controller) -> Iterator[_Member]:
        """A tap controller leaves the bus of an ext_grid alone, unless it has other transformers too."""
        catalog, each, grids = self._catalog(controller.element), controller.object, self._net.ext_grid
        column = "bus" if controller.kind in (SHUNT, INVERTER) else f"{each.side}_bus"
        buses = [catalog.value(index, column) for index in controller.indices]
        if column != "bus" and set(buses) <= set(grids["bus"].to_numpy()[grids["in_service"].to_numpy(bool)]):
            return
        watched = self._internals.nodes([each.controlled_bus] if controller.kind == SHUNT else buses)
        for place, (index, node) in enumerate(zip(controller.indices, watched.tolist(), strict=True)):
            if (
                catalog.value(index, "in_service")
                and node >= 0
                and self._internals.nodes([buses[place]])[0] >= 0
            ):
                yield _Member(controller, place, (controller.element, index), catalog.indices[index], node)

    def _number(self, member: _Member, column: str, default: float = 0.0) -> float:
        number = self._catalog(member.device[0]).number(member.device[1], column)
        return default if number is None else number

    def _range(self, member: _Member) -> tuple[float, float]:
        if member.controller.kind == SHUNT:
            return 0.0, self._number(member, "max_step")
        return self._number(member, "tap_min"), self._number(member, "tap_max")

    def _stops(self, member: _Member) -> tuple[float, float]:
        each, is_shunt = member.controller.object, member.controller.kind == SHUNT
        if not getattr(each, "check_step_bounds" if is_shunt else "check_tap_bounds", True):
            return -np.inf, np.inf
        return (float(each.step_min), float(each.step_max)) if is_shunt else self._range(member)

    def _rate(self, member: _Member) -> float:
        each, (element, index) = member.controller.object, member.device
        if element == "shunt":
            return float(each.increment * np.sign(self._number(member, "q_mvar")))
        percent = self._number(member, "tap_step_percent")
        turns = (
            self._catalog(element).value(index, "tap_side") != "hv",
            each.side == "hv",
            percent < 0,
            np.cos(np.deg2rad(self._number(member, "tap_step_degree"))) < 0,
        )
        sign = -1.0 if sum(turns) % 2 else 1.0
        if member.controller.kind != CONTINUOUS_TAP:
            return sign
        high, low = (
            self._number(member, f"vn_{side}_kv")
            / self._net.bus.at[int(self._number(member, f"{side}_bus")), "vn_kv"]
            for side in ("hv", "mv" if each.side == "mv" else "lv")
        )
        return float(sign * 100 / percent * high / low)

    def _voltage_regulators(self, numbers: Ints, sent: Mapping[int, int]) -> VoltageRegulators:
        rows: list[tuple[Any, ...]] = []
        devices, turns = (
            {device: at for at, device in enumerate(self.devices)},
            dict.fromkeys(self.devices, 0),
        )
        for member, number in zip(self._voltage, numbers.tolist(), strict=False):
            index, kind, each = member.controller[:3]
            below, above = (_own(end, member) - objects.set_point(each) for end in objects.band(each))
            margin, tolerance = (each.tol * (kind == own) for own in (SHUNT, CONTINUOUS_TAP))
            places = number, member.node, devices[member.device], turns[member.device], sent.get(index, -1)
            band = below - margin, above + margin, tolerance
            rows.append((*places, *band, self._rate(member), kind == CONTINUOUS_TAP, *self._stops(member)))
            turns[member.device] += 1
        types = [*[np.int64] * 5, *[float] * 4, bool, float, float]
        return VoltageRegulators._make(np.array([row[i] for row in rows], own) for i, own in enumerate(types))

    def _characteristics(self) -> Iterator[tuple[Ints, Characteristic]]:
        """Many plants have the same, and those share each call."""
        alike: dict[Any, list[int]] = {}
        keys = {
            c.index: objects.plain([c.object.q_model, c.object.pqv_area, c.object.q_prio])
            for c in self._controllers
            if c.kind == INVERTER
        }
        for at, member in enumerate(self._inverters):
            alike.setdefault(keys[member.controller.index], []).append(at)
        for places in alike.values():
            members = [self._inverters[at] for at in places]
            sn_mva, most_mva = self._settings(members, "sn_mva", "saturate_sn_mva")
            constants = [getattr(member.controller.object.q_model, "q_pu", np.nan) for member in members]
            q_pu = np.array(list(map(_own, constants, members)))
            yield np.array(places), Characteristic(members[0].controller.object, sn_mva, most_mva, q_pu)

    def _settings(self, members: Sequence[_Member], *names: str) -> list[Floats]:
        return [np.array([_own(getattr(m.controller.object, name), m) for m in members]) for name in names]

    def wire(
        self, draft: WiringDraft, network: Network, sent: Mapping[int, int], fed: Mapping[Device, int]
    ) -> Complexes | float:
        """`sent` has the control of each controller's set point, and `fed` each unit's row of `injections`.

        Returns the part of each bus's shunt that the regulators stand for.
        """
        if not self:
            return 0.0
        own, devices = WiringDraft(curves=draft.curves), []
        between = {member.device for member in self._voltage if member.controller.kind == CONTINUOUS_TAP}
        unbounded = {member.device for member in self._voltage if np.isinf(self._stops(member)[0])}
        for at, (device, member) in enumerate(self.devices.items()):
            lowest, highest = self._range(member)
            beyond, step = (
                (highest - lowest) * (device in unbounded),
                1 / _KNOTS_PER_POSITION if device in between else 1,
            )
            devices.append(
                Positioned(*device, at, np.arange(lowest - beyond, highest + beyond + step / 2, step))
            )
        switched = wire_positions(devices, self._net, self._internals, own, network.base_mva)
        self._base_mva = network.base_mva
        self._injection = np.array([fed.get(member.device, -1) for member in self._inverters], np.int64)
        self._control = np.array(
            [draft.injections[at][1] if at >= 0 else -1 for at in self._injection], np.int64
        )
        number_of = {controller.index: at for at, controller in enumerate(self._controllers)}
        numbers = np.array([number_of[member.controller.index] for member in self._members])
        nodes = np.array([member.node for member in self._inverters], np.int64)
        settings = self._settings(self._inverters, "damping_coef", "max_p_error", "max_q_error")
        levels = sorted({level for controller in self._controllers for level in controller.levels})
        self._regulators = Regulators(
            np.array([[level in controller.levels for controller in self._controllers] for level in levels]),
            self._voltage_regulators(numbers, sent),
            Inverters(numbers[len(self._voltage) :], nodes, self._control, *settings),
            tuple(self._characteristics()),
            len(self.devices),
            np.array(own.shunts, np.int64).reshape(-1, 3),
        )
        taps = np.array(own.taps, np.int64).reshape(-1, 3)
        draft.regulators.append(Placement(self._regulators, taps, np.arange(len(draft.level_slots))))
        self._positioned, self._units = (
            Places(self._net, list(self.devices)),
            Places(self._net, [m.device for m in self._inverters]),
        )
        self._neutral = np.array([self._number(member, "tap_neutral") for member in self.devices.values()])
        resets = {m.device for m in self._voltage if getattr(m.controller.object, "reset_at_init", False)}
        self._resets = np.array([device in resets for device in self.devices], bool)
        self._table_rows = self._net.controller.index.get_indexer([m.controller.index for m in self._voltage])
        self._sign = np.array([FEED_IN_SIGN[member.device[0]] for member in self._inverters])
        return switched

    def _positions(self, state: State) -> Floats:
        given = self._positioned.read(state)
        return np.where(self._resets, 0.0, np.where(np.isnan(given), self._neutral, given))

    def start(self, state: State, gain: Complexes, present: Floats) -> Complexes:
        """`gain`, which is in pu, followed by the regulators' `Start`."""
        feed_in = self._sign * self._units.read(state, "scaling") / self._base_mva
        power = self._units.read(state, "p_mw") + 1j * self._units.read(state, "q_mvar")
        slope = np.zeros((*gain.shape[:-1], len(self._inverters)), complex)
        if (follows := self._control >= 0).any():
            np.divide(gain[..., self._injection], feed_in, out=slope, where=follows & (feed_in != 0))
            power = power - slope * present[..., self._control]
        parts = gain, self._positions(state), state[SET_POINT][..., self._table_rows], power, slope, feed_in
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], axis=-1)

    def _read(self, quantities: Floats) -> Readings | None:
        """None without regulators, or without a power flow."""
        values = quantities[self.readings]
        return self._regulators.readings(values) if len(values) and not np.isnan(quantities[0]) else None

    def _ends(self, readings: Readings) -> list[Floats]:
        """The positions, and the inverters' active and reactive power."""
        return np.split(readings.state, [len(self.devices), len(self.devices) + len(self._inverters)])

    def changes(
        self,
        state: State,
        quantities: Floats,
        columns: Mapping[str, Floats] | None = None,
        owners: Ints | None = None,
    ) -> list[Change]:
        """What writes to the net where they settle. An inverter's `q_mvar` goes into the `columns` too."""
        if not (readings := self._read(quantities)):
            return []
        positions, p, q = self._ends(readings)
        scaling, asked = self._units.read(state, "scaling"), self._units.read(state, "p_mw")
        if columns is not None and owners is not None:
            rows = owners[self._control[mine := (self._control >= 0) & (scaling != 0)]]
            asked[mine], columns["q_mvar"][rows] = columns["p_mw"][rows] / scaling[mine], (q * scaling)[mine]
        cut = self._units.changes(p, "p_mw", np.abs(p - asked) > _SAME_MW)
        return [*self._positioned.changes(positions), *self._units.changes(q, "q_mvar"), *cut]

    def after_step(self, state: State, quantities: Floats) -> State:
        """The columns in which the next time step starts where this one ends."""
        if not (readings := self._read(quantities)):
            return {}
        positions, _, q = self._ends(readings)
        has_model = np.array(
            [member.controller.object.q_model is not None for member in self._inverters], bool
        )
        q = np.where(has_model, q, self._units.read(state, "q_mvar"))
        reactive = self._units.written(state, q, "q_mvar") if has_model.any() else {}
        return self._positioned.written(state, positions) | reactive

    def regime(self, quantities: Floats) -> Floats:
        """For a batch, a number that differs wherever a regulator that moves in steps ends elsewhere."""
        if not self:
            return np.zeros(len(quantities))
        voltage = self._regulators.voltage
        positions = quantities[:, self.readings][:, voltage.device[~voltage.is_continuous]]
        return np.asarray(np.nan_to_num(positions) @ np.sqrt(np.pi + np.arange(positions.shape[1])))

    def _at_their_stop(self, vm: Floats, p: Floats, q: Floats) -> Bools:
        here, *far = (self._regulators.targets(vm + by, p, q)[1] for by in (0, -_FAR_PU, _FAR_PU))
        at_stop: Bools = np.isclose(here, far[0]) != np.isclose(here, far[1])
        return at_stop

    def table(self, state: State, quantities: Floats) -> dict[str, Any]:
        """The columns of a result's `regulators`."""
        if not (readings := self._read(quantities)):
            return {}
        regulators, (positions, p, q), scaling = (
            self._regulators,
            self._ends(readings),
            self._units.read(state, "scaling"),
        )
        voltage, vm = regulators.voltage, quantities[regulators.buses]
        position, no_units, no_positions = (
            positions[voltage.device],
            np.full(len(p), np.nan),
            np.full(len(voltage.bus), np.nan),
        )
        at_stop = (position <= voltage.lowest) | (position >= voltage.highest)
        return {
            "controller": [member.controller.index for member in self._members],
            "kind": [member.controller.kind for member in self._members],
            "element": [member.device[0] for member in self._members],
            "index": [member.device[1] for member in self._members],
            "name": [self._catalog(member.device[0]).name(member.device[1]) for member in self._members],
            "position_before": np.append(self._positions(state)[voltage.device], no_units),
            "position": np.append(position, no_units),
            "q_before_mvar": np.append(no_positions, self._units.read(state, "q_mvar") * scaling),
            "q_mvar": np.append(no_positions, q * scaling),
            "p_mw": np.append(no_positions, p * scaling),
            "vm_pu": vm,
            "at_stop": np.append(at_stop, self._at_their_stop(vm[len(position) :], p, q)),
            "settled": readings.held[regulators.controllers] == 0,
        }

    def caveats(self, quantities: Floats, where: str = "") -> list[str]:
        """Of one power flow, or of several as [flow, quantity]."""
        flows = [readings for row in np.atleast_2d(quantities) if (readings := self._read(row))]
        caveats, rounds = [], max((readings.rounds[0] for readings in flows), default=0)
        held = np.flatnonzero(np.any([readings.held for readings in flows], axis=0)).tolist()
        for is_inverter, cure in ((False, "widen its band"), (True, "raise its damping_coef")):
            if some := [
                c.index
                for c in map(self._controllers.__getitem__, held)
                if (c.kind == INVERTER) == is_inverter
            ]:
                caveats.append(
                    f"{listed('Controller', sorted(some))} does not settle{where}, and is held where it "
                    f"stands. runpp(run_control=True) fails on it; it may help to {cure}."
                )
        if rounds > MAX_ROUNDS:
            caveats.append(
                f"The controllers take more than {MAX_ROUNDS} rounds to settle{where}, so "
                "runpp(run_control=True) needs a higher max_iter."
            )
        return caveats
