"""A series with a horizon: window after window is planned, and its committed steps get their verdict."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gridstep.core.arrays import Floats
from gridstep.errors import EngineError, InputError
from gridstep.grid.controls.rows import POSITIONERS
from gridstep.grid.controls.through_time import UNCAPPED
from gridstep.grid.state import State
from gridstep.jobs.deciding import Decision
from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.jobs.instant.plan_model import Devices, PlanModel, PlanStep, Surroundings
from gridstep.jobs.instant.planning import secure_plan
from gridstep.jobs.series.records import Decided, attempt
from gridstep.jobs.series.study import Setup, Timeline
from gridstep.jobs.series.windows import Window, hours_in_service, storages_of, window_at
from gridstep.jobs.topologies import Topologies
from gridstep.progress import doing
from gridstep.result import Result


class PlanCarry(NamedTuple):
    """All that one window hands to the next."""

    devices: Devices
    alone_level: Floats
    """The caps and positions where each step is solved alone."""

    def columns(self) -> dict[str, Floats]:
        return self.devices._asdict() | {"alone_level": self.alone_level}


def _stored_carry(table: pa.Table) -> PlanCarry:
    *devices, alone_level = (table[name].to_numpy() for name in (*Devices._fields, "alone_level"))
    return PlanCarry(Devices(*devices), alone_level)


class _Alone(NamedTuple):
    """A step as a series without a horizon solves it."""

    optimiser: Optimiser
    run: Run
    level: Floats
    seconds: float


class _Decided(NamedTuple):
    """A step as planned."""

    alone: _Alone
    setting: Floats
    outages: tuple[int, ...]
    before: PlanCarry
    after: PlanCarry
    timed_out: bool
    seconds: float


class Planner:
    """A step that fails is left out, and the devices stay as they are through it."""

    def __init__(
        self, setup: Setup, grid: Topologies, timeline: Timeline, series: range, stored: pa.Table | None
    ) -> None:
        """`stored` is the table `carry` of the chunk before the first that is asked for, if there is one."""
        self._setup, self._timeline, self._series = setup, timeline, series
        self._topologies, self._base, self._storages = grid, grid.base, storages_of(setup)
        self._model = grid.given.model
        first = Devices.at_first(self._model, self._base, self._storages)
        self._start = self._end = PlanCarry(first, first.level) if stored is None else _stored_carry(stored)
        self._committed, self._decided, self._next_step = range(0), dict[int, _Decided | str](), -1
        self._solved_alone: dict[int, _Alone | str] = {}
        rows = setup.controls
        self._is_position = np.array([row.element in POSITIONERS for row in rows], bool)
        self._is_capped = np.array([row.steps_percent is not None for row in rows], bool)
        self._move_price = np.array(
            [r.price if r.element in POSITIONERS else r.price_per_command or 0.0 for r in rows]
        )

    def _state(self, step: int, level: Floats) -> State:
        return {**self._model.positioned(self._base, level), **self._timeline.injections(step)}

    def _alone(self, step: int, level: Floats) -> _Alone | str:
        started, state, limit = time.monotonic(), self._state(step, level), self._setup.options.time_limit
        try:
            optimiser = self._topologies.optimiser(state)
            optimiser.model.injections.check(state)
            run = optimiser.run(state, self._setup.options, started + (math.inf if limit is None else limit))
        except InputError as error:
            return f"InputError: {error}"
        setting, control_of = run.after.setting, self._model.control_of
        columns, level = optimiser.model.setpoints(state, setting, run.after.quantities)[0], setting.copy()
        caps = np.where(columns["p_mw"] == columns["p_before_mw"], UNCAPPED, columns["step_percent"])
        level[control_of[self._is_capped]] = caps[self._is_capped]
        return _Alone(optimiser, run, level, time.monotonic() - started)

    def _each_alone(self, steps: range, level: Floats) -> dict[int, _Alone | str]:
        """Windows overlap, so half of them are known."""
        known, self._solved_alone = self._solved_alone, {}
        for step in steps:
            alone = self._solved_alone[step] = known.get(step) or self._alone(step, level)
            level = alone.level if isinstance(alone, _Alone) else level
        return self._solved_alone

    def _plan(self, window: Window, carry: PlanCarry) -> tuple[dict[int, _Decided | str], PlanCarry]:
        """The committed steps, and the carry after them."""
        tried = self._each_alone(window.steps, carry.alone_level)
        sound = {step: alone for step, alone in tried.items() if isinstance(alone, _Alone)}
        decided: dict[int, _Decided | str] = {
            step: cause for step, cause in tried.items() if isinstance(cause, str)
        }
        if not sound:
            return decided, carry
        started, options = time.monotonic(), self._setup.options
        steps = [
            PlanStep(
                alone.optimiser,
                self._state(step, carry.devices.level),
                self._timeline.day(step),
                alone.run.after.setting,
            )
            for step, alone in sound.items()
        ]
        after = hours_in_service(self._setup, self._timeline, range(window.steps.stop, self._series.stop))
        around = Surroundings(self._timeline.step_hours, carry.devices, self._storages, after)
        seconds = math.inf if options.time_limit is None else options.time_limit * len(window.committed)
        try:
            model, effort = PlanModel(steps, around, options), len(window.committed) / len(window.steps)
            plan, outages = secure_plan(
                model, [alone.run for alone in sound.values()], effort, started + seconds
            )
        except (EngineError, ArithmeticError) as error:
            self._solved_alone = {}  # they followed from steps that are now left out
            return dict.fromkeys(window.committed, f"{type(error).__name__}: {error}"), carry
        seconds = (time.monotonic() - started) / len(window.committed)
        parts = zip(sound.items(), model.settings(plan), outages, model.devices(plan), strict=True)
        for (step, alone), setting, own_outages, devices in parts:
            if step in window.committed:
                before, carry = carry, PlanCarry(devices, alone.level)
                decided[step] = _Decided(alone, setting, own_outages, before, carry, plan.timed_out, seconds)
        return decided, carry

    def _moves(self, before: Floats, after: Floats) -> Floats:
        """For each row, its commands or the positions that it moved."""
        before, after = before[self._model.control_of], after[self._model.control_of]
        moves: Floats = (self._is_capped & (before != after)).astype(float)
        moves[self._is_position] = np.abs(after[self._is_position] - before[self._is_position])
        return moves

    def _alone_columns(self, decided: _Decided) -> dict[str, Any]:
        optimiser, run, level, _ = decided.alone
        variables, setting = run.problem.variables, run.after.setting
        moves = self._moves(decided.before.alone_level, level)
        per_hour = variables.cost(np.where(variables.positions, variables.present, setting))
        per_hour += self._setup.options.loss_price * np.nan_to_num(optimiser.losses_mw(run.after.quantities))
        return {
            "alone_cleared": optimiser.clear(run.after) and not run.imbalance_mw,
            "alone_curtailed_mw": variables.curtailed_mw(setting),
            "alone_commands": int(moves[self._is_capped].sum()),
            "alone_cost": float(per_hour * self._timeline.step_hours + moves @ self._move_price),
        }

    def _priced(self, result: Result, decided: _Decided) -> Result:
        """With the caps in force and the charge, and with the costs of the step's whole length."""
        hours, control_of, after = self._timeline.step_hours, self._model.control_of, decided.after.devices
        columns: Any = result._tables["setpoints"]
        moves = self._moves(decided.before.devices.level, after.level)
        cost = np.where(self._is_position, 0.0, columns["cost"] * hours) + moves * self._move_price
        caps = np.where(self._is_capped, after.level[control_of], np.nan)
        rated_mw = np.array([row.rated_mw for row in self._setup.controls], float)
        capacity_mwh = [self._storages[c].max_e_mwh if c in self._storages else np.nan for c in control_of]
        moved = (columns["curtailed_mw"] + columns["raised_mw"] > 0) | (self._is_position & (moves > 0))
        columns = columns | {
            "cost": cost,
            "step_percent": np.where(caps == UNCAPPED, 100.0, caps),
            "cap_mw": np.where(caps == UNCAPPED, np.nan, caps) / 100 * rated_mw,
            "soc_percent": 100 * after.energy_mwh[control_of] / capacity_mwh,
            "because_of": [
                why or ("plan" if m else None) for why, m in zip(columns["because_of"], moved, strict=True)
            ],
        }
        return replace(
            result,
            cost=float(cost.sum()) + result.loss_price * (result.losses_mw or 0.0) * hours,
            timed_out=decided.timed_out or decided.alone.run.problem.timed_out,
            _tables={**result._tables, "setpoints": columns},
        )

    def _pending(self, step: int, decided: _Decided) -> Decided:
        optimiser, alone = decided.alone.optimiser, self._alone_columns(decided)
        state = self._state(step, decided.before.devices.level)
        run = optimiser.given(state, decided.setting, self._setup.options, decided.outages)

        def restate(result: Result) -> Result:
            if result.status == "infeasible" and alone["alone_cleared"]:
                hint = (
                    "Alone it can be cleared, so the limits on moves, ramps or stored energy are the cause."
                )
                result = replace(result, message=f"{result.message} {hint}")
            return self._priced(result, decided)

        return Decided(Decision(optimiser, run), decided.alone.seconds + decided.seconds, restate, alone)

    def goes_on_with(self, timeline: Timeline, chunk: range) -> bool:
        return timeline is self._timeline and chunk.start == self._next_step

    def outcomes(self, chunk: range) -> Iterator[tuple[int, Decided | str]]:
        for step in chunk:
            if step not in self._committed:
                window = window_at(self._series, self._setup.horizon or 1, step)
                self._committed, self._start = window.committed, self._end
                with doing(f"Planning time steps {window.steps.start}:{window.steps.stop}"):
                    self._decided, self._end = self._plan(window, self._end)
            decided = self._decided[step]
            yield step, decided if isinstance(decided, str) else attempt(self._pending, step, decided)
        self._next_step = chunk.stop

    def carry_after(self, chunk: range) -> tuple[int, dict[str, Floats]]:
        """A window may reach into the next chunk, so a chunk stores the carry from before that window."""
        if chunk.stop in self._committed:
            return self._committed.start, self._start.columns()
        return self._committed.stop, self._end.columns()
