"""Solving consecutive steps on a kept model: screen them in batches, and optimise the congested ones."""

import time
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from gridstep.core.arrays import Floats
from gridstep.grid.state import POSITION_COLUMN, State, read_state
from gridstep.jobs.instant.verdict import solve_state
from gridstep.jobs.series.records import Records, wants_check
from gridstep.jobs.series.schema import SCHEMAS, Tables
from gridstep.jobs.series.study import Key, Setup, Timeline
from gridstep.jobs.series.topologies import Topologies
from gridstep.result import Result

_BATCH_STEPS = 96
_BATCH_STEPS_WITH_POSITIONS = 8
"""Every move of a tap or shunt voids the screening of the steps ahead."""


@dataclass
class Carry:
    """All that one step hands to the next. Each chunk starts with a new one."""

    positions: dict[Key, Floats] = field(default_factory=dict)
    has_checked: bool = False


class Solved(NamedTuple):
    tables: Tables
    carry: Carry


class _Clear(NamedTuple):
    losses_mw: float
    not_kept: str | None


class ChunkSolver:
    """What it returns depends on the steps and the carry alone, not on what it has solved before."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._topologies, self._base = setup, Topologies(setup), read_state(setup.net)
        self._topologies.optimiser(self._base)  # an engine that cannot start is no fault of a step
        self._positioners = [
            (at, (row.element, POSITION_COLUMN[row.element]), setup.net[row.element].index.get_loc(row.index))
            for at, row in enumerate(setup.controls)
            if row.element in POSITION_COLUMN
        ]

    def solve(self, timeline: Timeline, carry: Carry) -> Solved:
        records, ahead = Records(timeline, SCHEMAS), timeline.steps
        carry = Carry(dict(carry.positions), carry.has_checked)
        size = _BATCH_STEPS_WITH_POSITIONS if self._positioners else _BATCH_STEPS
        # Threads would compete with the other workers, and sum in an order that depends on the machine.
        with threadpool_limits(1):
            while ahead:
                batch = self._of_one_topology(timeline, ahead[:size])
                for step, clear in zip(batch, self._screen(timeline, batch, carry), strict=True):
                    ahead = ahead[1:]
                    if self._step(timeline, step, clear, carry, records):
                        break
        return Solved(records.tables(), carry)

    def _state(self, timeline: Timeline, steps: int | range, carry: Carry) -> State:
        return self._base | carry.positions | timeline.injections(steps)

    def _of_one_topology(self, timeline: Timeline, steps: range) -> range:
        if not any(column in ("in_service", "scaling") for _, column in timeline.columns):
            return steps
        first, *others = (self._topologies.of(self._state(timeline, step, Carry())) for step in steps)
        return steps[: 1 + len(list(takewhile(first.__eq__, others)))]

    def _screen(self, timeline: Timeline, batch: range, carry: Carry) -> list[_Clear | None]:
        """None for each step that needs optimising."""
        if self._setup.options.loss_price:
            return [None] * len(batch)
        try:
            optimiser = self._topologies.optimiser(self._state(timeline, batch[0], carry))
            congested, losses_mw, not_kept = optimiser.screen(self._state(timeline, batch, carry))
        except Exception:  # each step is then solved by itself, which shows which is at fault and why
            return [None] * len(batch)
        return [
            None if is_congested else _Clear(losses, named)
            for is_congested, losses, named in zip(congested, losses_mw, not_kept, strict=True)
        ]

    def _step(
        self, timeline: Timeline, step: int, clear: _Clear | None, carry: Carry, records: Records
    ) -> bool:
        """Record one step, and tell whether it moved a tap or shunt."""
        congested = clear is None
        check = wants_check(self._setup.check, step, congested and not carry.has_checked)
        if clear and not check:
            records.add_uncongested(step, *clear)
            return False
        started, state = time.monotonic(), self._state(timeline, step, carry)
        try:
            optimiser = self._topologies.optimiser(state)
            result = solve_state(optimiser, state, self._setup.options, check=check, remedies=False)
        except MemoryError:  # the machine's fault and not the step's, so it must not be stored
            raise
        except Exception as error:
            records.add_failure(step, f"{type(error).__name__}: {error}", time.monotonic() - started)
            return False
        records.add_result(step, result)
        carry.has_checked |= congested and result.checked
        return result.status in ("solved", "infeasible") and self._move(result, state, carry)

    def _move(self, result: Result, state: State, carry: Carry) -> bool:
        setpoints: Any = result._tables["setpoints"]
        moved = False
        for at, key, row in self._positioners:
            moved |= bool(setpoints["position"][at] != setpoints["position_before"][at])
            carry.positions[key] = carry.positions.get(key, state[key]).copy()
            carry.positions[key][row] = setpoints["position"][at]
        return moved
