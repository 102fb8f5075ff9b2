"""The builder of a plan: consecutive time steps as the scenarios and couplings of one formulation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.formulation import Formulation
from gridstep.grid.controls import through_time as tied
from gridstep.grid.controls.plan_columns import Storage
from gridstep.grid.controls.rows import POSITIONERS, ControlRow
from gridstep.grid.state import State
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.optimise.options import Options
from gridstep.optimise.plan.run import Planned


class Devices(NamedTuple):
    """Where the controls stand after a time step: all that it hands to the next. A value for each control."""

    level: Floats
    """A cap in percent, a position, or a set point in MW, which is NaN before the first."""
    energy_mwh: Floats
    day: Floats
    moves_that_day: Floats

    @classmethod
    def at_first(cls, model: GridModel, state: State, storages: Mapping[int, Storage]) -> Self:
        variables, count = model.variables(state), len(model.owners)
        level = np.where(variables.candidates.stepwise, tied.UNCAPPED, np.nan)
        energy_mwh = np.full(count, np.nan)
        energy_mwh[list(storages)] = [data.energy_mwh(data.soc_percent) for data in storages.values()]
        level = np.where(variables.positions, variables.present, level)
        return cls(level, energy_mwh, np.zeros(count), np.zeros(count))


class PlanStep(NamedTuple):
    optimiser: Optimiser
    """For the step's topology."""
    state: State
    """With the positions that hold before the plan's first step."""
    day: int
    guess: Floats
    """Its best setting alone."""


class Surroundings(NamedTuple):
    """What a plan needs to know beside its own steps."""

    hours: float
    before: Devices
    storages: Mapping[int, Storage]
    """By control."""
    hours_after: Mapping[int, float]
    """For how long each storage is in service after the last step."""


def _end_range(row: ControlRow, data: Storage, hours_after: float) -> tuple[float, float]:
    """Near enough to the final charge to reach it at half power, which leaves room for the grid's limits."""
    if row.final_soc_percent is None:
        return data.min_e_mwh, data.max_e_mwh
    rates_mw = tied.stored_mw(np.array([data.max_p_mw, data.min_p_mw]), row.efficiency or 1.0)
    lowest, highest = data.energy_mwh(row.final_soc_percent) - hours_after * rates_mw / 2
    return lowest, highest


class PlanModel:
    def __init__(self, steps: Sequence[PlanStep], around: Surroundings, options: Options) -> None:
        self.steps, self._around, self._model = steps, around, steps[0].optimiser.model
        self._instants = [
            step.optimiser.model.formulation(
                step.state, balanced=options.balanced, loss_price=options.loss_price
            )
            for step in steps
        ]
        guesses = np.array([step.guess for step in steps])
        self._draft = tied.PlanDraft([instant.variables for instant in self._instants], guesses, around.hours)
        self._stepwise: dict[int, tied.Stepwise] = {}
        self._storages: dict[int, tied.StorageSteps] = {}
        for control in np.unique(self._model.control_of).tolist():
            self._define(control)
        for numbers, instant in zip(self._draft.numbers, self._instants, strict=True):
            for factors, lower, upper in zip(*instant.couplings, strict=True) if instant.couplings else ():
                self._draft.couple(
                    list(zip(factors.data, numbers[factors.indices, None], strict=True)), lower, upper
                )
        for control, (chain, _, guess) in self._stepwise.items():
            self._draft.start[:, control] = chain.values[np.arange(len(steps)), guess]
        self._variables, self._couplings, setting = self._draft.finished()
        guessed = np.array([one.guess for one in self._stepwise.values()], np.int64)
        self.start = Planned(setting, guessed.reshape(-1, len(steps)))

    def _budget(self, control: int, rows: Sequence[ControlRow]) -> tied.Budget:
        days, before = np.array([step.day for step in self.steps]), self._around.before
        used = before.moves_that_day[control] * (before.day[control] == days[0])
        per_day = min(np.inf if row.max_moves_per_day is None else row.max_moves_per_day for row in rows)
        return tied.Budget(np.cumsum(np.diff(days, prepend=days[0]) != 0), used, per_day)

    def _define(self, control: int) -> None:
        rows = [self._model.rows[at] for at in np.flatnonzero(self._model.control_of == control)]
        draft, row, level = self._draft, rows[0], self._around.before.level[control]
        if row.element in POSITIONERS:
            price = sum(member.price for member in rows)
            self._stepwise[control] = tied.define_positions(
                draft, control, price, self._budget(control, rows)
            )
        elif row.steps_percent is not None:
            self._stepwise[control] = tied.define_caps(
                draft, control, row, level, self._budget(control, rows)
            )
        elif row.element == "storage":
            storage = self._storages[control] = self._storage(control, row)
            tied.define_storage(draft, control, storage)
            if row.ramp_mw_per_h is not None:
                goes_on = self._around.hours_after[control] > 0
                tied.define_storage_ramp(draft, control, storage, row.ramp_mw_per_h, level, goes_on)
        elif row.ramp_mw_per_h is not None:
            tied.define_ramp(draft, control, row.ramp_mw_per_h, level)

    def _storage(self, control: int, row: ControlRow) -> tied.StorageSteps:
        signs = np.array([step.optimiser.model.unit_signs(step.state)[control] for step in self.steps])
        data, energy_mwh = self._around.storages[control], self._around.before.energy_mwh[control]
        end_mwh = _end_range(row, data, self._around.hours_after[control])
        direction = np.where(signs == 0, 1.0, signs)
        return tied.StorageSteps(data, row.efficiency or 1.0, direction, signs != 0, energy_mwh, end_mwh)

    def formulation(self, outages: Sequence[tuple[int, ...]]) -> Formulation:
        """With a scenario for each step, and one for each of its outages."""
        scenarios = [
            replace(
                scenario,
                drives=drives,
                wiring=instant.wiring,
                reading_costs=scenario.reading_costs and scenario.reading_costs.times(self._around.hours),
            )
            for step, instant, drives, own in zip(
                self.steps, self._instants, self._draft.numbers, outages, strict=True
            )
            for scenario in step.optimiser.secured(instant, own, step.state).scenarios
        ]
        chains = tuple(one.chain for one in self._stepwise.values())
        return Formulation(
            self._model.wiring,
            self._variables,
            (*scenarios,),
            self._couplings,
            chains=chains,
            exclusive=self._draft.exclusive,
        )

    def settings(self, plan: Planned) -> Floats:
        """[step, control]"""
        settings: Floats = plan.setting[self._draft.numbers]
        return settings

    def devices(self, plan: Planned) -> list[Devices]:
        """After each step."""
        levels, before = self.settings(plan), self._around.before
        energies, moves = np.full(levels.shape, np.nan), np.zeros(levels.shape)
        for (control, one), path in zip(self._stepwise.items(), plan.states, strict=True):
            levels[:, control], moves[:, control] = one.levels[path], one.chain.moves_on(path)
        for control, storage in self._storages.items():
            levels[:, control] *= storage.direction
            gains_mwh = self._around.hours * tied.stored_mw(levels[:, control], storage.efficiency)
            bounds = storage.data.min_e_mwh, storage.data.max_e_mwh
            energies[:, control] = np.clip(storage.energy_mwh + gains_mwh.cumsum(), *bounds)
        found = []
        for step, level, energy_mwh, moved in zip(self.steps, levels, energies, moves, strict=True):
            that_day = moved + before.moves_that_day * (before.day == step.day)
            found.append(before := Devices(level, energy_mwh, np.full(len(level), float(step.day)), that_day))
        return found
