"""A grid in per unit, how the controls act on it, and its injections at one instant.

docs/model.md states the equations. Every index here counts from 0.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PPoly

from gridstep.core.arrays import Bools, Complexes, Floats, Ints
from gridstep.core.regulators import Placement

PQ = 1
"""A bus whose active and reactive power balance."""
PV = 2
"""A bus whose active power balances and whose voltage magnitude is held."""
SLACK = 3
"""A bus whose voltage is held in magnitude and angle."""

BUS_P, BUS_Q = 0, 1
"""A meter (kind, bus, 0): the power that the sources which hold the bus's voltage feed in. That is what the
bus sends into its branches and shunts, less all that the operating point and the controls feed in there."""
ANGLE = 2
"""A meter (kind, branch, 0): the angle of the from bus less that of the to bus, from −π to π."""
LOSSES = 3
"""A meter (kind, first, stop): the active power that the branches from `first` up to `stop` take."""
FROM_CURRENT, TO_CURRENT = 4, 5
"""A meter (kind, branch, 0): |I| at that end, for a branch whose own loading is that of its power."""
REGULATOR = -1
"""A meter (kind, 0, 0): one of `regulators.Readings`."""

FOLLOWS_VOLTAGE = -1
"""In place of a control: the reactive curve takes the voltage magnitude of its bus."""


class Blocks(NamedTuple):
    """Where each kind of observable stands among a network's *quantities*."""

    vm: slice
    """The voltage magnitude of each bus."""
    loading: slice
    """At the from end of each branch, then at each to end: |I| / rating, or |S| / rating where the branch
    `limits_power`."""
    readings: slice
    """Of the meters."""
    count: int  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Network:
    """The live buses and branches, and the limits on their quantities. A missing limit is infinite."""

    base_mva: float
    bus_kind: Ints
    base_kv: Floats
    shunt: Complexes
    """Admittance to earth at each bus, without the switched shunts."""
    zip_shares: Floats
    """[bus, 4]: the shares of demand that go with vm and vm² for P, then with vm and vm² for Q."""
    vm_min: Floats
    vm_max: Floats
    v_start: Complexes
    """Where Newton and Ipopt start: a solved voltage, or else the DC power flow's angles."""
    from_bus: Ints
    to_bus: Ints
    admittance: Complexes
    """[branch, 4]: Yff, Yft, Ytf, Ytt. A tapped branch takes its own from `Wiring.taps` instead."""
    rating: Floats
    """[branch, 2]: current or power at 100 % at the from and the to end; always finite and positive."""
    max_loading: Floats
    """[branch, 2], as a fraction of `rating`."""
    limits_power: Bools
    meters: Ints
    """[reading, 3]: each meter's kind, and where. No two ranges of LOSSES share a bus."""
    reading_min: Floats
    reading_max: Floats
    q_limits: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """[bus, 2], or no rows: the reactive power past which a PV bus gives up its voltage."""
    slack_shares: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    """[bus, 3], or no rows: the bus's share in the power that its island lacks, which its slack then does
    not make up alone; the part of that share which a BUS_P meter shows; and what the meter shows besides."""

    @cached_property
    def is_regulated(self) -> bool:
        """Whether its power flow has reactive limits or a distributed slack."""
        return bool(np.isfinite(self.q_limits).any() or self.slack_shares.any())

    @cached_property
    def lacks_reactance(self) -> Bools:
        """For each branch. Across such a one, two buses may be unable to both hold their voltage."""
        return np.abs(self.admittance[:, 1].imag) < 1e-3 * np.abs(self.admittance[:, 1])

    @property
    def bus_count(self) -> int:
        return len(self.bus_kind)

    @property
    def branch_count(self) -> int:
        return len(self.from_bus)

    @cached_property
    def blocks(self) -> Blocks:
        loading, readings = self.bus_count, self.bus_count + 2 * self.branch_count
        count = readings + len(self.meters)
        return Blocks(slice(0, loading), slice(loading, readings), slice(readings, count), count)

    @property
    def angle_limits(self) -> Floats:
        """[branch, 2]: the limits of the ANGLE meters."""
        limits, mine = np.tile([-np.inf, np.inf], (self.branch_count, 1)), self.meters[:, 0] == ANGLE
        limits[self.meters[mine, 1]] = np.column_stack([self.reading_min, self.reading_max])[mine]
        return limits


def _no_rows() -> Ints:
    return np.zeros((0, 3), np.int64)


@dataclass(frozen=True, eq=False)
class Wiring:
    """How the scalar controls act on a network. One control may act in many places."""

    level_slots: Ints
    """For each control, the most levels that it can ever have; 0 if it is continuous."""
    injections: Ints = field(default_factory=_no_rows)
    """Rows of (bus, control, in_demand). Each feeds in `OperatingPoint.gain` times its control. With
    `in_demand` it counts as negative demand, and so follows the bus's `zip_shares`, as in pandapower."""
    laws: Ints = field(default_factory=_no_rows)
    """Rows of (bus, control or FOLLOWS_VOLTAGE, curve): reactive feed-in, counted as negative demand."""
    taps: Ints = field(default_factory=_no_rows)
    """Rows of (branch, control, first curve). Eight curves: real and imaginary Yff, Yft, Ytf, Ytt."""
    shunts: Ints = field(default_factory=_no_rows)
    """Rows of (bus, control, first curve). Two curves: conductance and susceptance."""
    voltages: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    """Rows of (bus, control): the magnitude that a PV or slack bus holds, in place of that of `v_set`."""
    curves: tuple[PPoly, ...] = ()
    """Piecewise cubics with a continuous slope. Beyond its ends a curve continues its end pieces."""
    regulators: tuple[Placement, ...] = ()
    """Those that act in every power flow, once for each copy of the grid."""

    @property
    def control_count(self) -> int:
        return len(self.level_slots)


class OperatingPoint(NamedTuple):
    """What changes from one time step to the next. In a batch, each array has one more axis in front."""

    demand: Complexes
    """Per bus at 1 pu, without the controlled units. Static generators count as negative demand."""
    generation: Floats
    """Active power of the uncontrolled voltage-holding generators that are no slack, per bus."""
    v_set: Complexes
    """Per bus. A PV bus holds its magnitude, a SLACK bus its angle too."""
    gain: Complexes
    """Per row of `Wiring.injections`: power fed in for each unit of the control. Then the `Start` of the
    wiring's regulators, if it has any."""

    def at(self, row: int) -> "OperatingPoint":
        """One point of a batch."""
        return OperatingPoint(self.demand[row], self.generation[row], self.v_set[row], self.gain[row])


class Outage(NamedTuple):
    """The branches that an outage takes out or leaves dead, and the buses that it cuts off."""

    branches: Ints
    dead_buses: Ints
