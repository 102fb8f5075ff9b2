"""The grid's own closed-loop controllers: tap changers and shunts that hold a voltage, and inverters.

A *controller* acts as one, on one or more *members*. Their *state* is the position of each tap changer and
shunt, then the active power of each inverter, then its reactive power, both as the net states them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Complexes, Floats, Ints

MAX_ROUNDS = 30
"""After so many rounds on one level `runpp` gives up, unless it is given a `max_iter`."""

ROOM_WEIGHT = 100.0
"""A reading of room is the voltage times this, so that a reading's tolerance is 1e-7 pu of voltage."""

Characteristic = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]
"""From vm, p and q, each as [..., inverter], the p and q that they aim at. NaN where there are none."""


class VoltageRegulators(NamedTuple):
    """The members that move a position. Each rests while its bus is within its dead band, which runs from
    (set point + below) / (1 + tolerance) to (set point + above) / (1 - tolerance)."""

    controller: Ints
    bus: Ints
    device: Ints
    """The position that it moves."""
    turn: Ints
    """Its place among those that move the same device."""
    control: Ints
    """The control that gives its set point, or -1."""
    below: Floats
    above: Floats
    tolerance: Floats
    rate: Floats
    """Its move for too high a voltage: in positions or, if it is continuous, in positions per pu."""
    is_continuous: Bools
    lowest: Floats
    highest: Floats


class Inverters(NamedTuple):
    """The members that follow a characteristic. In each round they go 1 / damping of the way."""

    controller: Ints
    bus: Ints
    control: Ints
    """The control of its active power, or -1."""
    damping: Floats
    p_tolerance: Floats
    q_tolerance: Floats


class Start(NamedTuple):
    """What the regulators are given at one instant. It is the end of `OperatingPoint.gain`."""

    position: Floats
    set_point: Floats
    power: Complexes
    """Of each inverter, with its control at 0."""
    power_per_control: Complexes
    feed_in: Floats
    """In pu, for each MW that the net states."""


class Readings(NamedTuple):
    """The REGULATOR meters of one copy of the grid, in their order."""

    state: Floats
    held: Floats
    """1 for a controller that does not settle, and is held where it starts."""
    rounds: Floats
    """The most that any level took."""
    room: Floats
    """How far each voltage regulator's bus could be lower in every round without changing any of its moves,
    and then how far higher."""


@dataclass(frozen=True, eq=False)
class Regulators:
    acts_on: Bools
    """[level, controller], in the order in which the levels run."""
    voltage: VoltageRegulators
    inverters: Inverters
    characteristics: tuple[tuple[Ints, Characteristic], ...]
    """Each with the inverters that follow it."""
    device_count: int
    shunts: Ints
    """Rows of (bus, device, first curve), as `Wiring.shunts`."""

    @cached_property
    def buses(self) -> Ints:
        """That which each member watches. The voltage regulators come first."""
        return np.append(self.voltage.bus, self.inverters.bus)

    @cached_property
    def controllers(self) -> Ints:
        """Of each member."""
        return np.append(self.voltage.controller, self.inverters.controller)

    @cached_property
    def is_stepwise(self) -> bool:
        """Whether all move in whole steps."""
        return not (len(self.inverters.bus) or self.voltage.is_continuous.any())

    @cached_property
    def state_size(self) -> int:
        return self.device_count + 2 * len(self.inverters.bus)

    @cached_property
    def carried(self) -> Bools:
        """The part of the state that an outage finds as it has settled: all but the active powers."""
        return np.repeat([True, False, True], [self.device_count, *[len(self.inverters.bus)] * 2])

    @cached_property
    def start_slices(self) -> list[slice]:
        return _slices(self.device_count, len(self.voltage.bus), *[len(self.inverters.bus)] * 3)

    @cached_property
    def reading_slices(self) -> list[slice]:
        return _slices(self.state_size, self.acts_on.shape[1], 1, 2 * len(self.voltage.bus))

    def start(self, values: Complexes) -> Start:
        position, set_point, power, slope, feed_in = (values[..., part] for part in self.start_slices)
        return Start(position.real, set_point.real, power, slope, feed_in.real)

    def readings(self, values: Floats) -> Readings:
        return Readings._make(values[..., part] for part in self.reading_slices)

    def targets(self, vm: Floats, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Of all inverters."""
        p_target, q_target = np.empty((2, *vm.shape))
        for mine, characteristic in self.characteristics:
            p_target[..., mine], q_target[..., mine] = characteristic(
                vm[..., mine], p[..., mine], q[..., mine]
            )
        return p_target, q_target


def _slices(*sizes: int) -> list[slice]:
    return [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]


class Placement(NamedTuple):
    """The regulators in one copy of the grid. All copies of a stack have the same `Regulators`."""

    regulators: Regulators
    taps: Ints
    """Rows of (branch, device, first curve), as `Wiring.taps`."""
    drives: Ints
    """The wiring's number for each control that the regulators name."""
    first_bus: int = 0
    last_gain: int = 0
    """Where its `Start` ends in `OperatingPoint.gain`; 0 for at the very end."""
    is_intact: bool = True

    def stacked(
        self, drives: Ints, lost: Ints, first_bus: int, first_branch: int, last_gain: int, is_intact: bool
    ) -> "Placement":
        """In a copy without the `lost` branches."""
        taps = self.taps[~np.isin(self.taps[:, 0], lost)]
        taps[:, 0] += first_branch - np.searchsorted(lost, taps[:, 0])
        return Placement(self.regulators, taps, drives[self.drives], first_bus, last_gain, is_intact)
