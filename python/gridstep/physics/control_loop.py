"""pandapower's `run_control` for a batch of power flows, round by round.

Where a tap ends depends on its path, so the rounds are replayed and not solved as equations. On each level,
all controllers that are not at rest move at once, and the power flow is solved again.
Arrays are [setting, copy of the grid, ...].
"""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.regulators import MAX_ROUNDS, Regulators

Flows = Callable[[Ints, Floats], Floats]
"""For some settings, each with its regulators' state: the voltage that each member sees; NaN if diverged."""

_RELATIVE_TOLERANCE = 1e-5
"""That of `numpy.allclose`, by which a `DERController` comes to rest."""
_ROUNDS_PER_REVIEW = 10
_SHRINKAGE_PER_REVIEW = 0.9
_MOST_ROUNDS = 10 * MAX_ROUNDS
"""Past `MAX_ROUNDS`, well damped controllers go on while their moves shrink, as with a higher `max_iter`."""
_AMPLE_ROOM_PU = 1.0
_NUDGE = 1e-7


class Course(NamedTuple):
    """What the regulators of one setting do. Along one course, the power flow is smooth in the setting."""

    sides: dict[tuple[int, int], Ints]
    """By level and round, as [copy, voltage regulator]: 1 above its dead band, -1 below, 0 at rest."""
    held: Bools
    end: Floats

    @property
    def key(self) -> tuple[object, ...]:
        return self.held.tobytes(), *((when, sides.tobytes()) for when, sides in self.sides.items())


class _Round(NamedTuple):
    when: tuple[int, int]
    rows: Ints
    sides: Ints
    acting: Bools
    """For each member."""
    room: Floats
    after: Floats


class ControlLoop:
    """Runs when it is made. With a `course`, the voltage regulators follow it whatever they see.

    Controllers that do not settle are held where they start, and the others run again. If the first copy
    `leads`, it is the intact grid: it settles first, and the outages start from there.
    """

    def __init__(
        self,
        regulators: Regulators,
        flows: Flows,
        start: Floats,
        set_point: Floats,
        live: Bools,
        course: Course | None = None,
        *,
        recorded: bool = False,
        leads: bool = False,
    ) -> None:
        self._regulators, self._flows, self._start, self._course = regulators, flows, start, course
        voltage, shape, self._leads = regulators.voltage, start.shape[:2], leads
        self._count = len(voltage.bus)
        self._target = set_point + voltage.below
        self._low = self._target / (1 + voltage.tolerance)
        self._high = (set_point + voltage.above) / (1 - voltage.tolerance)
        self._live = np.broadcast_to(live, (*shape, len(regulators.buses)))
        self._first_members = np.flatnonzero(np.diff(regulators.controllers, prepend=-1))
        self._rounds: list[_Round] | None = [] if recorded else None
        self.state, self.room = start.copy(), np.full((*shape, 2 * self._count), _AMPLE_ROOM_PU)
        self.held = np.zeros((*shape, regulators.acts_on.shape[1]), bool) | (
            course is not None and course.held
        )
        self.rounds, self._vm = np.zeros(shape), np.ones(self._live.shape)
        rows = np.arange(len(start))
        while len(rows):
            stuck = self._run(rows)
            self.held |= stuck
            rows = rows if recorded and stuck.any() else np.flatnonzero(stuck.any(axis=(1, 2)))

    def _run(self, rows: Ints) -> Bools:
        """From the start. Returns the controllers that do not settle."""
        self.state[rows], self.room[rows], self.rounds[rows] = self._start[rows], _AMPLE_ROOM_PU, 0
        self._vm[rows] = self._flows(rows, self.state[rows])
        if self._rounds:
            self._rounds.clear()
        stuck = np.zeros(self.held.shape, bool)
        levels, carried = len(self._regulators.acts_on), self._regulators.carried
        for level in range(levels * (1 + self._leads)):
            rows = rows[~np.isnan(self._vm[rows, 0, 0]) & ~stuck[rows].any(axis=(1, 2))]
            if level == levels and len(rows):
                self.state[rows] = np.where(carried, self.state[rows, :1], self.state[rows])
                self._vm[rows] = self._flows(rows, self.state[rows])
            self._settle(level, rows, stuck)
        return stuck

    def _awake(self, level: int) -> Bools:
        """[setting, copy, member]. The levels count on through the outages' turn."""
        turn, level = divmod(level, len(self._regulators.acts_on))
        copies = (np.arange(self._live.shape[1]) > 0) == turn if self._leads else np.ones(1, bool)
        awake = (self._regulators.acts_on[level] & ~self.held)[..., self._regulators.controllers]
        return np.asarray(awake & self._live & copies[:, None])

    def _settle(self, level: int, rows: Ints, stuck: Bools) -> None:
        regulators, course = self._regulators, self._course
        awake = self._awake(level)
        last_forced = max((k for at, k in course.sides if at == level), default=-1) if course else -1
        earlier, acted, reviewed = self.state.copy(), np.zeros(awake.shape, bool), np.zeros(len(awake))
        for k in count():
            if not len(rows):
                return
            before = self.state[rows]
            after, acting = self._round((level, k), rows, before, awake[rows])
            going, failing = acting.any(axis=(1, 2)), np.isnan(after).any(axis=(1, 2))
            self.rounds[rows] = np.maximum(self.rounds[rows], (k + 1) * acting.any(axis=2))
            if not going.any() and k >= last_forced:
                return
            if regulators.is_stepwise and k and not course:
                failing |= (after == earlier[rows]).all(axis=(1, 2))
            if k % _ROUNDS_PER_REVIEW == 0 and k >= MAX_ROUNDS - _ROUNDS_PER_REVIEW:
                move = np.abs(after - before).max(axis=(1, 2))
                slows = (move < _SHRINKAGE_PER_REVIEW * reviewed[rows]) & (k < _MOST_ROUNDS)
                failing |= ~slows & (k >= MAX_ROUNDS)
                reviewed[rows] = move
            earlier[rows], lately, acted[rows] = before, acting | acted[rows], acting
            if len(moved := rows[going & ~failing]):
                self.state[moved] = after = after[going & ~failing]
                self._vm[moved] = self._flows(moved, after)
            if (failing := going & (failing | np.isnan(self._vm[rows, 0, 0]))).any():
                stuck[rows[failing]] = self._blamed(lately[failing])
            rows = rows[(going | (k < last_forced)) & ~failing]

    def _blamed(self, acting: Bools) -> Bools:
        """A tap that hunts keeps the continuous controllers moving too, so it is held first."""
        stepping = acting.copy()
        stepping[..., : self._count] &= ~self._regulators.voltage.is_continuous
        stepping[..., self._count :] = False
        return self._by_controller(np.where(stepping.any(axis=2, keepdims=True), stepping, acting))

    def _by_controller(self, members: Bools) -> Bools:
        found: Bools = np.logical_or.reduceat(members, self._first_members, axis=2)
        return found

    def _with_fellows(self, restless: Bools, awake: Bools) -> Bools:
        """All members of a controller move if one of them must."""
        if len(self._first_members) == restless.shape[2]:
            return restless
        return self._by_controller(restless)[..., self._regulators.controllers] & awake

    def _round(self, when: tuple[int, int], rows: Ints, before: Floats, awake: Bools) -> tuple[Floats, Bools]:
        """The next state, and the members that act."""
        regulators, n, vm, after = self._regulators, self._count, self._vm[rows], before.copy()
        restless, sides, room = np.zeros(awake.shape, bool), np.zeros(awake[..., :n].shape, np.int64), None
        if len(regulators.inverters.bus):
            aimed, restless[..., n:] = self._aim(vm[..., n:], before[..., regulators.device_count :])
            restless &= awake
        for turn in range(regulators.voltage.turn.max(initial=-1) + 1):
            mine = regulators.voltage.turn == turn
            own, own_room = self._sides(when, rows, vm[..., :n], after, awake[..., :n] & mine)
            sides, room = sides + own, own_room if room is None else np.minimum(room, own_room)
            restless[..., :n] = sides != 0
            self._move(rows, vm[..., :n], after, own, self._with_fellows(restless, awake)[..., :n], mine)
        acting = self._with_fellows(restless, awake)
        if len(regulators.inverters.bus):
            np.copyto(after[..., regulators.device_count :], aimed, where=np.tile(acting[..., n:], 2))
        room = self.room[rows] if room is None else room
        self.room[rows] = np.minimum(self.room[rows], room)
        if self._rounds is not None:
            self._rounds.append(_Round(when, rows, sides, acting, room, after))
        return after, acting

    def _sides(
        self, when: tuple[int, int], rows: Ints, vm: Floats, state: Floats, awake: Bools
    ) -> tuple[Ints, Floats]:
        """On which side of its dead band each regulator sees itself, and its room. One at its stop rests."""
        voltage, low, high = self._regulators.voltage, self._low[rows], self._high[rows]
        position, rises = state[..., voltage.device], voltage.rate > 0
        at_lowest, at_highest = position <= voltage.lowest, position >= voltage.highest
        floor = np.where(np.where(rises, at_lowest, at_highest) | ~awake, -np.inf, low)
        ceiling = np.where(np.where(rises, at_highest, at_lowest) | ~awake, np.inf, high)
        if self._course:
            sides = self._course.sides.get(when, 0) * awake
        else:
            sides = (vm > ceiling).astype(np.int64) - (vm < floor)
        floor = np.where(sides > 0, high, np.where(sides < 0, -np.inf, floor))
        ceiling = np.where(sides < 0, low, np.where(sides > 0, np.inf, ceiling))
        return sides, np.concatenate([vm - floor, ceiling - vm], axis=2)

    def _move(self, rows: Ints, vm: Floats, state: Floats, sides: Ints, acting: Bools, mine: Bools) -> None:
        voltage = self._regulators.voltage
        position = state[..., voltage.device]
        move = voltage.rate * np.where(voltage.is_continuous, (vm - self._target[rows]) * acting, sides)
        ends = np.minimum(voltage.lowest, position), np.maximum(voltage.highest, position)
        state[..., voltage.device[mine]] = np.minimum(np.maximum(position + move, ends[0]), ends[1])[
            ..., mine
        ]

    def _aim(self, vm: Floats, powers: Floats) -> tuple[Floats, Bools]:
        """The inverters' next powers, and whether those are further away than their tolerance."""
        inverters = self._regulators.inverters
        p, q = np.maximum(powers[..., : vm.shape[2]], 0.0), powers[..., vm.shape[2] :]
        p_target, q_target = self._regulators.targets(vm, p, q)
        p_move, q_move = (p_target - p) / inverters.damping, (q_target - q) / inverters.damping
        rests = np.abs(p_move) <= inverters.p_tolerance + _RELATIVE_TOLERANCE * p
        rests &= np.abs(q_move) <= inverters.q_tolerance + _RELATIVE_TOLERANCE * np.abs(q)
        return np.concatenate([p + p_move, q + q_move], axis=2), ~rests

    def course(self, row: int) -> Course:
        """Of a loop that is `recorded`."""
        sides = {each.when: each.sides[each.rows == row] for each in self._rounds or ()}
        return Course(
            {when: own[0] for when, own in sides.items() if own.any()}, self.held[row], self.state[row]
        )

    def gradients(self, start: Floats, direct: Floats, through: Floats) -> tuple[Floats, Floats]:
        """Of the state and of the room, for a `recorded` loop of one setting, as [copy, ..., control].

        `start` is the gradient of the first state. The members' voltages have the gradient `direct` while
        nothing acts, and `through` in the state. The chain rule takes those of the last round for all.
        """
        regulators, n, first = self._regulators, self._count, self._regulators.device_count
        voltage, inverters = regulators.voltage, len(regulators.inverters.bus)
        state, room = start.copy(), np.zeros((len(start), 2 * n, start.shape[2]))
        slopes = self._slopes() if inverters else ()
        for each in self._rounds or ():
            if each.when == (len(regulators.acts_on), 0):
                state[1:, regulators.carried] = state[0, regulators.carried]
            vm = direct if regulators.is_stepwise else direct + through @ (state - start)
            tightest = (each.room[0] == self.room[0])[..., None]
            np.copyto(room, np.concatenate([vm[:, :n], -vm[:, :n]], axis=1), where=tightest)
            for i in np.flatnonzero(voltage.is_continuous & each.acting[0, :, :n].any(axis=0)).tolist():
                device, acting = voltage.device[i], each.acting[0, :, i, None]
                position = each.after[0, :, device, None]
                is_free = (voltage.lowest[i] < position) & (position < voltage.highest[i])
                state[:, device] = (state[:, device] + acting * voltage.rate[i] * vm[:, i]) * is_free
            if inverters:
                p, q = state[:, first : first + inverters], state[:, first + inverters :]
                # One that rests is within its tolerance of its target, so it follows that all the same.
                share = self._awake(each.when[0])[0, :, n:, None]
                aimed = sum(by * part for by, part in zip(slopes, (vm[:, n:], p, q), strict=True))
                for power, target in zip((p, q), np.asarray(aimed), strict=True):
                    power += share / regulators.inverters.damping[:, None] * (target - power)
        return state, room

    def _slopes(self) -> Floats:
        """Of the inverters' targets, as [by vm, p or q; of p or q; copy; inverter; 1]."""
        powers = np.split(self.state[0, :, self._regulators.device_count :], 2, axis=1)
        here = np.array([self._vm[0, :, self._count :], np.maximum(powers[0], 0.0), powers[1]])
        nudged = here[:, None] + _NUDGE * np.eye(3, 4)[..., None, None]
        targets = np.array(self._regulators.targets(*nudged)).swapaxes(0, 1)
        slopes: Floats = np.nan_to_num((targets[:3] - targets[3]) / _NUDGE)[..., None]
        return slopes
