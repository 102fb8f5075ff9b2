"""The one way through time: each step of a chunk is decided, alone or by a plan, judged and recorded."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from gridstep.core.arrays import Floats
from gridstep.grid.state import INJECTED, State
from gridstep.jobs.deciding import decide, result_of
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.series.planner import Planner
from gridstep.jobs.series.records import Decided, Records, attempt, wants_check
from gridstep.jobs.series.schema import FORMAT_VERSION, Tables, schemas_of
from gridstep.jobs.series.study import Setup, Timeline
from gridstep.result import Result
from gridstep.verify.check import confirm_all

_BATCH_STEPS = 96
_BATCH_STEPS_TO_CONFIRM = 32
_BATCH_STEPS_WITH_POSITIONS = 8
"""Every move of a tap, shunt or switch voids the screening of the steps ahead."""


@dataclass
class Carry:
    """All that one step hands to the next. Unless the chunks go in order, each starts with a new one."""

    positions: Floats | None = None
    """For each row of the controls table, once any has been set."""
    regulators: Floats | None = None
    """Where the grid's own stand, once a step has moved them."""
    has_checked: bool = False
    has_searched: bool = False
    stored: pa.Table | None = None
    """The table `carry` of the chunk before."""


class Solved(NamedTuple):
    tables: Tables
    carry: Carry


class _Clear(NamedTuple):
    """A step that screening shows to need nothing."""

    losses_mw: float
    not_kept: str | None


class Driver:
    """What it returns depends on the steps and the carry alone, not on what it has solved before."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._grid = setup, setup.grid()
        self._grid.optimiser(self._grid.base)  # an engine that cannot start is no fault of a step
        self._planner: Planner | None = None

    def solve(self, timeline: Timeline, series: range, chunk: range, carry: Carry) -> Solved:
        """For a plan, `timeline` reaches from a horizon before the chunk to the end of the `series`."""
        setup, carry = self._setup, replace(carry)
        records = Records(
            timeline,
            schemas_of(FORMAT_VERSION, setup.horizon is not None, setup.in_order, bool(setup.members)),
            self._grid.given.model.caveats(),
        )
        outcomes: Iterable[tuple[int, Decided | _Clear | str]]
        if setup.horizon is None:
            if carry.stored is not None:
                carry.positions, carry.regulators = np.split(
                    carry.stored["level"].to_numpy(), [len(setup.controls)]
                )
            outcomes = self._each_alone(timeline, chunk, carry)
        else:
            if not (self._planner and self._planner.goes_on_with(timeline, chunk)):
                self._planner = Planner(setup, self._grid, timeline, series, carry.stored)
            outcomes = self._confirmed_together(self._planner.outcomes(chunk))
        # Threads would compete with the other workers, and sum in an order that depends on the machine.
        with threadpool_limits(1):
            for step, outcome in outcomes:
                self._record(step, outcome, carry, records)
        if self._planner:
            records.add_rows("carry", *self._planner.carry_after(chunk))
        elif setup.in_order:
            records.add_rows("carry", chunk.stop, self._carry_columns(carry))
        tables = records.tables()
        return Solved(tables, Carry(stored=tables["carry"]) if setup.in_order else carry)

    def _carry_columns(self, carry: Carry) -> dict[str, Floats]:
        grid = self._grid
        positions = np.full(len(grid.rows), np.nan) if carry.positions is None else carry.positions
        level = np.append(
            positions, grid.settled.read(grid.base) if carry.regulators is None else carry.regulators
        )
        return dict.fromkeys(("energy_mwh", "day", "moves_that_day", "alone_level"), level * np.nan) | {
            "level": level
        }

    def _confirmed_together(
        self, outcomes: Iterator[tuple[int, Decided | str]]
    ) -> Iterator[tuple[int, Decided | str]]:
        """No step of a plan depends on another's verdict, so one `runpp` takes many side by side."""
        while batch := dict(islice(outcomes, _BATCH_STEPS_TO_CONFIRM)):
            groups: dict[Optimiser, dict[int, Decided]] = defaultdict(dict)
            for step, outcome in batch.items():
                if isinstance(outcome, Decided) and self._setup.check == "all":
                    groups[outcome.decision.optimiser][step] = outcome
            for optimiser, group in groups.items():
                found = attempt(confirm_all, optimiser, [decided.decision.run for decided in group.values()])
                for at, (step, decided) in enumerate(group.items()):
                    batch[step] = (
                        decided if isinstance(found, str) else decided._replace(confirmation=found[at])
                    )
            yield from batch.items()

    def _state(self, timeline: Timeline, steps: int | range, carry: Carry) -> State:
        if isinstance(steps, range):  # of one topology, which the first step has
            own = {key: timeline.column(key, steps) for key in timeline.columns if key[1] in INJECTED}
            batch = {**self._state(timeline, steps[0], carry), **own}
            load_mw = np.broadcast_to(batch["load", "p_mw"], (len(steps), len(self._grid.net.load)))
            return {**batch, ("load", "p_mw"): load_mw}  # so that it is a batch even if nothing varies
        state: State = {**self._grid.base, **timeline.injections(steps)}
        if carry.regulators is not None:
            state = self._grid.settled.written(state, carry.regulators)
        return state if carry.positions is None else self._grid.positioned(state, carry.positions)

    def _each_alone(
        self, timeline: Timeline, ahead: range, carry: Carry
    ) -> Iterator[tuple[int, Decided | _Clear | str]]:
        """Steps are screened in batches, and only the congested ones are optimised."""
        size = _BATCH_STEPS_WITH_POSITIONS if self._grid.has_positions else _BATCH_STEPS
        while ahead:
            batch, positions = self._of_one_topology(timeline, ahead[:size]), carry.positions
            for step, clear in zip(batch, self._screen(timeline, batch, carry), strict=True):
                if clear and not wants_check(self._setup.check, step, False):
                    yield step, clear
                else:
                    yield step, attempt(self._decide, self._state(timeline, step, carry), carry.has_searched)
                ahead = ahead[1:]
                if carry.positions is not positions:
                    break

    def _decide(self, state: State, goes_on: bool) -> Decided:
        started = time.monotonic()
        decision = decide(self._grid, state, self._setup.options, goes_on=goes_on)
        return Decided(decision, time.monotonic() - started)

    def _of_one_topology(self, timeline: Timeline, steps: range) -> range:
        if all(column in INJECTED and column != "scaling" for _, column in timeline.columns):
            return steps
        first, *others = (self._grid.of(self._state(timeline, step, Carry())) for step in steps)
        return steps[: 1 + len(list(takewhile(first.__eq__, others)))]

    def _screen(self, timeline: Timeline, batch: range, carry: Carry) -> list[_Clear | None]:
        """None for each step that needs optimising."""
        first, options = self._state(timeline, batch[0], carry), self._setup.options
        try:
            needs_a_solve = options.loss_price or options.resupply or self._setup.has_regulators
            if needs_a_solve or not self._grid.may_stay(first, options):
                return [None] * len(batch)
            states = self._state(timeline, batch, carry)
            congested, losses_mw, not_kept = self._grid.optimiser(first).screen(states)
        except Exception:  # each step is then solved by itself, which shows which is at fault and why
            return [None] * len(batch)
        return [
            None if is_congested else _Clear(losses, named)
            for is_congested, losses, named in zip(congested, losses_mw, not_kept, strict=True)
        ]

    def _record(self, step: int, outcome: Decided | _Clear | str, carry: Carry, records: Records) -> None:
        carry.has_searched = isinstance(outcome, Decided) and outcome.decision.has_searched
        if isinstance(outcome, _Clear):
            return records.add_uncongested(step, *outcome)
        if isinstance(outcome, str):
            return records.add_failure(step, outcome)
        if isinstance(result := attempt(self._judge, step, outcome, carry), str):
            return records.add_failure(step, result, outcome.seconds)
        records.add_result(step, result, **outcome.columns)
        setpoints: Any = result._tables["setpoints"]
        after, before = setpoints["position"], setpoints["position_before"]
        if result.status != "failed" and not np.array_equal(after, before, equal_nan=True):
            carry.positions = after
        if result.status != "failed" and self._setup.has_regulators:
            optimiser, run, *_ = outcome.decision
            carry.regulators = optimiser.model.left_by(run.state, run.after.quantities)
        return None

    def _judge(self, step: int, decided: Decided, carry: Carry) -> Result:
        acts, started = decided.decision.acts, time.monotonic() - decided.seconds
        check = decided.confirmation or wants_check(self._setup.check, step, acts and not carry.has_checked)
        options = self._setup.options
        result = result_of(self._grid, decided.decision, options, started, check=check, remedies=False)
        carry.has_checked |= acts and result.checked
        return decided.restate(result)
