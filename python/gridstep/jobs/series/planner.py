"""A series with a horizon: window after window is planned, and its committed steps get their verdict."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gridstep.core.arrays import Bools, Floats
from gridstep.grid.controls.rows import REGULATOR, UNITS
from gridstep.grid.controls.through_time import UNCAPPED
from gridstep.grid.state import State
from gridstep.jobs.deciding import Decision, carry_out, decide
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.run import Hints
from gridstep.jobs.plan.ensemble import StepEnsemble
from gridstep.jobs.plan.model import Devices, Hedge, PlanModel, PlanStep, Surroundings, move_price, slots_of
from gridstep.jobs.plan.securing import secure_plan
from gridstep.jobs.series.ensemble import may_break
from gridstep.jobs.series.records import Decided, attempt
from gridstep.jobs.series.study import Setup, Timeline
from gridstep.jobs.series.windows import Window, storages_in, window_at
from gridstep.jobs.topologies import Topologies
from gridstep.optimise.plan.run import Planned
from gridstep.progress import doing
from gridstep.result import Result

_FORECAST_ERROR = "forecast error"
_TIED = "Alone it can be cleared, so the limits on moves, ramps or stored energy{} are the cause."
_NOTHING_ALLOWED = "the limits on moves leave no allowed topology, or no caps that follow the sharing rule"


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

    decision: Decision
    level: Floats
    seconds: float


class _Decided(NamedTuple):
    """A step as planned."""

    alone: _Alone
    setting: Floats
    topology: Bools
    hints: Hints
    before: PlanCarry
    after: PlanCarry
    timed_out: bool
    seconds: float
    run_short: list[int]
    hedge: Hedge | None


class Planner:
    """A step that fails is left out, and the devices stay as they are through it."""

    def __init__(
        self, setup: Setup, grid: Topologies, timeline: Timeline, series: range, stored: pa.Table | None
    ) -> None:
        """`stored` is the table `carry` of the chunk before the first that is asked for, if there is one."""
        self._setup, self._timeline, self._series = setup, timeline, series
        self._grid, self._slots = grid, slots_of(grid.given.model)
        self._storages = storages_in(grid, timeline, range(series.stop, series.stop))
        first = Devices.at_first(grid, self._storages, timeline.day(timeline.steps.start))
        self._start = self._end = PlanCarry(first, first.level) if stored is None else _stored_carry(stored)
        self._committed, self._decided, self._next_step = range(0), dict[int, _Decided | str](), -1
        self._solved_alone: dict[int, _Alone | str] = {}
        rows = setup.controls
        self._is_position = np.array([row.element not in UNITS for row in rows], bool)
        self._is_capped = np.array([row.steps_percent is not None for row in rows], bool)
        self._is_sent = np.array([row.element == REGULATOR for row in rows], bool)

    def _state(self, step: int, level: Floats) -> State:
        grid, model = self._grid, self._grid.given.model
        state = model.positioned({**grid.base, **self._timeline.injections(step)}, level)
        _, closed, regulators = np.split(level, np.cumsum([len(model.owners), len(grid.switches)]))
        return grid.settled.written(grid.switches.switched(state, closed != 0), regulators)

    def _alone(self, step: int, level: Floats, goes_on: bool) -> _Alone:
        started, state = time.monotonic(), self._state(step, level)
        decision = decide(self._grid, state, self._setup.options, least_moves=False, goes_on=goes_on)
        model, after = decision.optimiser.model, decision.run.after
        columns = model.setpoints(state, after.setting, after.quantities)[0]
        level = np.concatenate(
            [after.setting, model.switches.present, model.left_by(state, after.quantities)]
        )
        caps = np.where(columns["p_mw"] == columns["p_before_mw"], UNCAPPED, columns["step_percent"])
        level[self._slots[self._is_capped]] = caps[self._is_capped]
        return _Alone(decision, level, time.monotonic() - started)

    def _each_alone(self, steps: range, level: Floats) -> dict[int, _Alone | str]:
        """Windows overlap, so half of them are known."""
        known, self._solved_alone, goes_on = self._solved_alone, {}, False
        for step in steps:
            alone = self._solved_alone[step] = known.get(step) or attempt(self._alone, step, level, goes_on)
            goes_on = isinstance(alone, _Alone) and alone.decision.has_searched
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
        started = time.monotonic()
        if isinstance(planned := attempt(self._solve, window, sound, carry.devices), str):
            self._solved_alone = {}  # they followed from steps that are now left out
            return dict.fromkeys(window.committed, planned), carry
        model, plan = planned
        seconds = (time.monotonic() - started) / len(window.committed)
        for at, ((step, alone), chosen, devices) in enumerate(
            zip(sound.items(), model.chosen(plan), model.devices(plan), strict=True)
        ):
            if step in window.committed:
                setting, hedge = model.for_the_forecast(at, chosen)
                before, carry = carry, PlanCarry(devices, alone.level)
                decided[step] = (
                    _NOTHING_ALLOWED
                    if chosen.cases is None
                    else _Decided(
                        alone,
                        self._on_the_steps(setting, devices) if hedge else setting,
                        chosen.topology,
                        chosen.cases.hints,
                        before,
                        carry,
                        plan.timed_out,
                        seconds,
                        model.run_short,
                        hedge,
                    )
                )
        return decided, carry

    def _solve(
        self, window: Window, sound: Mapping[int, _Alone], before: Devices
    ) -> tuple[PlanModel, Planned]:
        timeline, options, started = self._timeline, self._setup.options, time.monotonic()
        steps = [
            PlanStep(
                self._state(step, before.level),
                timeline.day(step),
                timeline.spacing[step - timeline.steps.start, 0],
                timeline.spacing[step - timeline.steps.start, 1],
                alone.decision,
                self._ensemble(step),
            )
            for step, alone in sound.items()
        ]
        after = storages_in(self._grid, timeline, range(window.steps.stop, self._series.stop))
        model = PlanModel(self._grid, steps, Surroundings(before, after), options)
        seconds = math.inf if options.time_limit is None else options.time_limit * len(window.committed)
        return model, secure_plan(model, len(window.committed) / len(window.steps), started + seconds)

    def _ensemble(self, step: int) -> StepEnsemble | None:
        if not (count := self._timeline.member_count):
            return None
        members = self._timeline.members(step, central := self._timeline.injections(step))
        batch = {key: np.vstack([values, central[key]]) for key, values in members.items()}
        return StepEnsemble(batch, count + 1, may_break(self._setup.risk, count))

    def _on_the_steps(self, setting: Floats, devices: Devices) -> Floats:
        """A mean power names its cap only up to rounding, and only if some member feels it."""
        slots, rated_mw = (
            self._slots[self._is_capped],
            np.array([r.rated_mw for r in self._setup.controls], float),
        )
        caps_mw = devices.level[slots] / 100 * rated_mw[self._is_capped]
        setting[slots] = np.where(setting[slots] > caps_mw - 1e-7, caps_mw, setting[slots])
        return setting

    def _moves(self, before: Floats, after: Floats) -> Floats:
        """For each row, its commands or the positions that it moved."""
        before, after = before[self._slots], after[self._slots]
        moves: Floats = (self._is_capped & (before != after)).astype(float)
        moves[self._is_position] = np.abs(after[self._is_position] - before[self._is_position])
        return np.where(self._is_sent, moves > 0, moves)

    def _move_costs(self, model: GridModel, moves: Floats) -> Floats:
        return np.asarray(moves * [move_price(row) for row in model.rows])

    def _alone_columns(self, decided: _Decided, hours: float) -> dict[str, Any]:
        (optimiser, run, *_), level, _ = decided.alone
        variables, setting = run.problem.variables, run.after.setting
        moves = self._moves(decided.before.alone_level, level)
        per_hour = variables.cost(np.where(variables.positions, variables.present, setting))
        per_hour += self._setup.options.loss_price * np.nan_to_num(optimiser.losses_mw(run.after.quantities))
        return {
            "alone_cleared": optimiser.clear(run.after) and not run.imbalance_mw,
            "alone_curtailed_mw": variables.curtailed_mw(setting),
            "alone_commands": int(moves[self._is_capped].sum()),
            "alone_cost": float(per_hour * hours + self._move_costs(optimiser.model, moves).sum()),
        }

    def _priced(self, result: Result, decided: _Decided, hours: float) -> Result:
        """With the caps in force and the charge, and with the costs of the step's whole length."""
        control_of, after = self._slots, decided.after.devices
        columns: Any = result._tables["setpoints"]
        moves, of_power = self._moves(decided.before.devices.level, after.level), columns["cost"] * hours
        cost = np.where(self._is_position, 0.0, of_power) + self._move_costs(
            decided.alone.decision.optimiser.model, moves
        )
        caps = np.where(self._is_capped, after.level[control_of], np.nan)
        rated_mw = np.array([row.rated_mw for row in self._setup.controls], float)
        capacity_mwh = [
            self._storages[c].data.max_e_mwh if c in self._storages else np.nan for c in control_of
        ]
        moved = (columns["curtailed_mw"] + columns["raised_mw"] > 0) | (self._is_position & (moves > 0))
        is_short = np.isin(control_of, decided.run_short) & np.array(
            [not why for why in columns["because_of"]], bool
        )
        shortfall_mw = np.where(is_short, columns["curtailed_mw"], 0.0)
        otherwise = np.where(shortfall_mw > 0, "state of charge", "plan").tolist()
        columns = columns | {
            "curtailed_mw": columns["curtailed_mw"] - shortfall_mw,
            "shortfall_mw": shortfall_mw,
            "cost": cost,
            "step_percent": np.where(caps == UNCAPPED, 100.0, caps),
            "cap_mw": np.where(caps == UNCAPPED, np.nan, caps) / 100 * rated_mw,
            "soc_percent": 100 * after.energy_mwh[control_of] / capacity_mwh,
            "because_of": [
                why or (other if m else None)
                for why, other, m in zip(columns["because_of"], otherwise, moved, strict=True)
            ],
        }
        if hedge := decided.hedge:
            caps_mw = np.append(hedge.caps_mw, np.full(len(self._grid.switches), np.nan))[control_of]
            columns["cap_mw"] = np.where(self._is_capped, columns["cap_mw"], caps_mw)
            columns["because_of"] = [
                _FORECAST_ERROR if why in (None, "plan") and capped else why
                for why, capped in zip(columns["because_of"], ~np.isnan(caps_mw), strict=True)
            ]
            cost = cost.sum() + hedge.mean_cost - np.where(self._is_position, 0.0, of_power).sum()
            result = self._with_risk(result, hedge.broken_share)
        return replace(
            result,
            curtailed_mw=max(result.curtailed_mw - float(shortfall_mw.sum()), 0.0),
            cost=float(cost.sum()) + result.loss_price * (result.losses_mw or 0.0) * hours,
            timed_out=decided.timed_out or decided.alone.decision.run.problem.timed_out,
            _tables={**result._tables, "setpoints": columns},
        )

    def _with_risk(self, result: Result, broken_share: float) -> Result:
        count = self._timeline.member_count
        broken, allowed = round(broken_share * count), may_break(self._setup.risk, count)
        if broken > allowed and result.status != "failed":
            message = f"A limit breaks in {broken} of {count} members, where the risk allows {allowed}."
            return replace(result, status="infeasible", message=message)
        return result

    def _pending(self, step: int, decided: _Decided) -> Decided:
        options, hours = self._setup.options, self._timeline.hours(step)
        state, alone = self._state(step, decided.before.devices.level), self._alone_columns(decided, hours)
        decision = carry_out(self._grid, state, decided.topology, decided.setting, options, decided.hints)

        alone |= {"broken_share": decided.hedge.broken_share} if decided.hedge else {}

        def restate(result: Result) -> Result:
            if result.status == "infeasible" and alone["alone_cleared"]:
                hint = _TIED.format(", or the members' needs," if decided.hedge else "")
                result = replace(result, message=f"{result.message} {hint}")
            return self._priced(result, decided, hours)

        return Decided(decision, decided.alone.seconds + decided.seconds, restate, alone)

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
