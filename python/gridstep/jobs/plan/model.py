"""The builder of a plan: consecutive time steps as the scenarios and couplings of one formulation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.chains import Chain
from gridstep.core.formulation import Formulation
from gridstep.grid.controls import through_time as tied
from gridstep.grid.controls.rows import POSITIONERS, REGULATOR, UNITS, ControlRow
from gridstep.grid.controls.stored_energy import Ramp, StorageSteps, define_storage
from gridstep.grid.state import State
from gridstep.jobs.deciding import Decision
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.plan.cases import Barred, StepInTopology
from gridstep.jobs.plan.ensemble import EnsembleStep, StepEnsemble, in_mean_powers, mean_powers
from gridstep.jobs.plan.ruled import define_rule
from gridstep.jobs.plan.shortlist import shortlist
from gridstep.jobs.topologies import Topologies
from gridstep.optimise.options import Options
from gridstep.optimise.plan.ensemble import EnsembleStage
from gridstep.optimise.plan.problem import Horizon
from gridstep.optimise.plan.rule import RuleStep
from gridstep.optimise.plan.run import Planned
from gridstep.optimise.plan.stages import Stage


class Devices(NamedTuple):
    """Where the devices stand after a time step: all that it hands to the next.

    Each array has a *slot* for each control, then one for each switch, and then those of the regulators.
    """

    level: Floats
    """A cap in percent, a position, 1 for closed, or a set point in MW, which is NaN before the first."""
    energy_mwh: Floats
    day: Floats
    moves_that_day: Floats

    @classmethod
    def at_first(cls, grid: Topologies, storages: Mapping[int, StorageSteps], day: int) -> Self:
        variables = grid.given.model.variables(grid.base)
        level = np.where(variables.candidates.stepwise, tied.UNCAPPED, np.nan)
        level = np.append(np.where(variables.positions, variables.present, level), grid.switches.present)
        level = np.append(level, grid.settled.read(grid.base))
        energy_mwh, moves = np.full(len(level), np.nan), np.zeros(len(level))
        energy_mwh[list(storages)] = [storage.energy_mwh for storage in storages.values()]
        for slot, row in zip(slots_of(grid.given.model).tolist(), grid.rows, strict=True):
            moves[slot] = max(moves[slot], row.moves_today or 0.0)
            if row.steps_percent is not None and row.present_step not in (None, 100):
                level[slot] = row.present_step
            elif row.steps_percent is None and row.in_force and row.in_force[0] is not None:
                level[slot] = row.in_force[0]
        return cls(level, energy_mwh, np.full(len(level), float(day)), moves)


def slots_of(model: GridModel) -> Ints:
    """For each row of the controls table."""
    slots = model.control_of.copy()
    slots[model.switches.places] = len(model.owners) + np.arange(len(model.switches))
    return slots


def move_price(row: ControlRow) -> float:
    return row.price_per_command or 0.0 if row.element in UNITS else row.price


class PlanStep(NamedTuple):
    state: State
    """With the positions and the topology that hold before the plan's first step."""
    day: int
    hours: float
    hours_since: float
    """Since the step before began."""
    alone: Decision
    ensemble: StepEnsemble | None


class Surroundings(NamedTuple):
    """What a plan needs to know beside its own steps."""

    before: Devices
    storages_after: Mapping[int, StorageSteps]
    """By control: each in the steps that follow the plan's last."""


class Chosen(NamedTuple):
    """What a plan does in one step."""

    set_points: Floats
    topology: Bools
    cases: StepInTopology | None
    """None if the limits on moves leave the step no allowed topology, or no caps that follow the rule."""
    regulators: Floats
    """Where they end."""


class Hedge(NamedTuple):
    """What a plan for an ensemble does in one step, beside the central forecast's set points."""

    caps_mw: Floats
    """For each control; NaN for none."""
    mean_cost: float
    """Of the units, for the step's length."""
    broken_share: float


def _end_range(row: ControlRow, later: StorageSteps) -> Floats:
    """Near enough to the final charge to reach it at half power, which leaves room for the grid's limits."""
    data = later.data
    if row.final_soc_percent is None:
        return np.array([0.0, data.max_e_mwh])
    most_mw = np.inf if row.ramp_mw_per_h is None else row.ramp_mw_per_h * later.hours
    power_mw = np.clip(np.outer([data.min_p_mw, data.max_p_mw], later.live) / 2, -most_mw, most_mw)
    return later.leading_to(np.full(2, data.energy_mwh(row.final_soc_percent)), power_mw)[:, 0]


class PlanModel:
    def __init__(
        self, grid: Topologies, steps: Sequence[PlanStep], around: Surroundings, options: Options
    ) -> None:
        self._steps, self._around, self._model = steps, around, grid.given.model
        self._slots = slots_of(self._model)
        self._models = [
            grid.model(grid.switches.switched(step.state, grid.switches.present)) for step in steps
        ]
        guesses = np.array([step.alone.run.after.setting for step in steps])
        hours, hours_since = np.array([(step.hours, step.hours_since) for step in steps]).T
        alone = [model.variables(step.state) for model, step in zip(self._models, steps, strict=True)]
        self._caps = [
            step.ensemble.caps(model, step.state)
            for model, step in zip(self._models, steps, strict=True)
            if step.ensemble
        ]
        for at, caps in enumerate(self._caps):
            guesses[at] = mean_powers(caps, guesses[at], alone[at].present)
            alone[at] = in_mean_powers(alone[at], caps, [self._model.rows[row] for row in self._model.owners])
        draft = self._draft = tied.PlanDraft(alone, guesses, hours, hours_since)
        if self._caps:
            draft.available = np.minimum(
                [caps.ceilings[:-1] for caps in self._caps],
                np.where(self._caps[0].is_cap, np.inf, draft.available),
            )
        self._stepwise: list[tied.Stepwise] = []
        self._storages: dict[int, tuple[StorageSteps, Floats]] = {}
        self.run_short: list[int] = []
        """The storages whose charge does not last for their profile, whatever the grid needs."""
        self._forecasts = steps[0].ensemble.forecasts if steps[0].ensemble else 1
        self._regulators = np.tile(
            around.before.level[len(around.before.level) - len(grid.settled) :], self._forecasts
        )
        for control in np.unique(self._slots[self._slots < guesses.shape[1]]).tolist():
            self._define(control)
        rules, of_rule = self._define_rule(options.sharing)
        taken, of_topology = self._define_topologies(grid, options)
        variables, couplings, setting = draft.finished()
        first = self._models[0].formulation(steps[0].state, loss_price=options.loss_price * hours[0])
        formulation = Formulation(first.wiring, variables, first.scenarios, couplings)
        stages, box = [], variables.candidates
        lower, upper = box.lower.copy(), box.upper.copy()
        for at, drives in enumerate(np.column_stack([draft.numbers, *of_topology, *of_rule])):
            own, rule = variables.taking(draft.numbers[at]), rules[at] if rules else None
            for cases in self._cases[at].values():
                cases.variables = own
            topologies = [self._cases[at].get(t) or Barred(guesses[at]) for t in range(len(self._topologies))]
            scale, ensemble = formulation.cost_scale, steps[at].ensemble
            stages.append(
                EnsembleStage(drives, own.candidates, topologies, scale, self._caps[at], ensemble.may_break)
                if ensemble
                else Stage(drives, own.candidates, topologies, rule, scale)
            )
            setting[drives] = stages[-1].setting_for(setting[draft.numbers[at]], taken[at])
            ruled = drives[rule.units if rule else []]
            lower[ruled] = upper[ruled] = setting[ruled]
        chains = [one.chain for one in self._stepwise]
        states = np.array([chain.nearest(setting[chain.variables]) for chain in chains], np.int64)
        for chain, path in zip(chains, states, strict=True):
            setting[chain.variables] = chain.values[np.arange(len(steps)), path]
        self.horizon = Horizon(
            formulation,
            replace(box, lower=lower, upper=upper),
            stages,
            chains,
            draft.exclusive,
            self._regulators,
        )
        self.start = Planned(setting, states.reshape(-1, len(steps)))

    def _rows(self, slot: int) -> list[ControlRow]:
        return [self._model.rows[at] for at in np.flatnonzero(self._slots == slot)]

    def _budget(self, slots: Sequence[int]) -> tied.Budget:
        days, before = np.array([step.day for step in self._steps]), self._around.before
        periods = np.cumsum(np.diff(days, prepend=days[0]) != 0)
        caps = [
            min(np.inf if r.max_moves_per_day is None else r.max_moves_per_day for r in self._rows(s))
            for s in slots
        ]
        left = np.tile(np.array(caps, float), (periods[-1] + 1, 1))
        left[0] = np.maximum(left[0] - (before.moves_that_day * (before.day == days[0]))[list(slots)], 0)
        places = [np.flatnonzero(self._slots == slot).tolist() for slot in slots]
        prices = [[sum(move_price(model.rows[at]) for at in own) for own in places] for model in self._models]
        return tied.Budget(np.array(prices, float), periods, left)

    def _define_rule(self, rule: str | None) -> tuple[list[RuleStep], list[Ints]]:
        """The rule in each step, and the variables of its caps and its share. A storage is free of it."""
        sharings = [
            m.formulation(step.state, sharing=rule).sharing
            for m, step in zip(self._models, self._steps, strict=True)
            if rule
        ]
        ruled = [s.without(list(self._storages)) for s in sharings if s is not None]
        if not ruled or not len(ruled[0].units):
            return [], []
        parts = [one for one in self._stepwise if one.slots[0] in ruled[0].units]
        slots = [int(one.slots[0]) for one in parts]
        joint, shares, rules = define_rule(
            self._draft, ruled, [self._rows(s)[0] for s in slots], parts, self._budget(slots)
        )
        self._stepwise = [*(one for one in self._stepwise if one.slots[0] not in slots), joint]
        return rules, [joint.chain.variables, shares]

    def _define_topologies(self, grid: Topologies, options: Options) -> tuple[list[int], list[Ints]]:
        """The one that each step takes alone, and the variables that number them."""
        steps = self._steps
        alone = np.array([step.alone.optimiser.model.switches.present for step in steps])
        listed, barred = shortlist(grid, [step.state for step in steps], alone, options)
        taken = [int((listed == topology).all(axis=1).argmax()) for topology in alone]
        self._topologies, self._cases = listed, list[dict[int, StepInTopology]]()
        for at, (step, own, allowed) in enumerate(zip(steps, taken, ~barred, strict=True)):
            kind = (
                partial(EnsembleStep, ensemble=step.ensemble, caps=self._caps[at])
                if step.ensemble
                else StepInTopology
            )
            cases = {
                t: kind(
                    partial(grid.optimiser, step.state, listed[t]),
                    step.state,
                    options,
                    step.hours,
                    len(listed) > 1,
                )
                for t in np.flatnonzero(allowed).tolist()
            }
            if own in cases:
                cases[own].learn(step.alone.run, step.alone.optimiser)
            self._cases.append(cases)
        if len(listed) == 1:
            return taken, []
        slots = np.flatnonzero(np.ptp(listed.astype(int), axis=0))
        positions = listed[:, slots].astype(np.int64)
        slots += len(self._model.owners)
        most = np.inf if options.max_switchings is None else options.max_switchings
        budget = self._budget(slots.tolist())
        variables, values = tied.numbering(self._draft, len(listed))
        chain = Chain(variables, values, positions, 0, 0, False, *budget, barred, most)
        self._stepwise.append(tied.Stepwise(chain, slots, positions.astype(float)))
        return taken, [chain.variables]

    def _define(self, control: int) -> None:
        row, draft, level = self._rows(control)[0], self._draft, self._around.before.level[control]
        if row.element in POSITIONERS:
            self._stepwise.append(tied.define_positions(draft, control, self._budget([control])))
        elif row.element == REGULATOR:
            self._stepwise.append(tied.define_set_points(draft, control, self._budget([control])))
        elif row.steps_percent is not None:
            self._stepwise.append(tied.define_caps(draft, control, row, level, self._budget([control])))
        elif row.element == "storage":
            self._define_storage(control, row, level)
        elif row.ramp_mw_per_h is not None:
            tied.define_ramp(draft, control, row.ramp_mw_per_h, level)

    def _define_storage(self, control: int, row: ControlRow, before_mw: float) -> None:
        signs = np.array(
            [m.unit_signs(s.state)[control] for m, s in zip(self._models, self._steps, strict=True)]
        )
        later, direction, draft = (
            self._around.storages_after[control],
            np.where(signs == 0, 1.0, signs),
            self._draft,
        )
        storage = later._replace(
            hours=draft.hours, live=signs != 0, energy_mwh=self._around.before.energy_mwh[control]
        )
        ramp = (
            None if row.ramp_mw_per_h is None else Ramp(row.ramp_mw_per_h, before_mw, bool(later.live.any()))
        )
        define_storage(draft, control, storage, direction, _end_range(row, later), ramp)
        self._storages[control] = storage, direction
        self.run_short += [control] * (not storage.can_follow(draft.present[:, control] * direction))

    @property
    def size(self) -> int:
        """How many outages have joined, in all steps and topologies."""
        return sum(cases.size for step in self._cases for cases in step.values())

    def chosen(self, plan: Planned) -> list[Chosen]:
        barred, found, stand = np.zeros(len(self._steps), bool), [], self._regulators
        for chain, path in zip(self.horizon.chains, plan.states, strict=True):
            barred |= chain.barred_on(path)
        for stage, cases, is_barred in zip(self.horizon.stages, self._cases, barred, strict=True):
            number = stage.topology_of(setting := plan.setting[stage.drives])
            own = None if is_barred else cases.get(number)
            stage.start = stand
            stage.topology(number)
            stand = stage.ends(setting[None])[0]
            central = np.split(stand, self._forecasts)[-1]
            found.append(Chosen(stage.set_points(setting[None])[0], self._topologies[number], own, central))
        return found

    def for_the_forecast(self, at: int, chosen: Chosen) -> tuple[Floats, Hedge | None]:
        """The set points of one step under the central forecast."""
        cases, set_points = chosen.cases, chosen.set_points
        if not isinstance(cases, EnsembleStep):
            return set_points, None
        caps_mw = np.where(self._caps[at].is_cap, self._caps[at].of(set_points), np.inf)
        variables = self._draft.variables_of(at)
        moved = (set_points - variables.present) * variables.active
        cost = (
            np.maximum(moved, 0) @ variables.price_up * self._steps[at].hours
            - np.minimum(moved, 0) @ variables.price
        )
        hedge = Hedge(
            np.where(np.isinf(caps_mw), np.nan, caps_mw),
            float(cost),
            float(cases.broken(set_points)[:-1].mean()),
        )
        return cases.central(set_points), hedge

    def devices(self, plan: Planned) -> list[Devices]:
        """After each step."""
        levels = np.array(
            [np.concatenate([one.set_points, one.topology, one.regulators]) for one in self.chosen(plan)]
        )
        energies, moves, before = np.full(levels.shape, np.nan), np.zeros(levels.shape), self._around.before
        for one, path in zip(self._stepwise, plan.states, strict=True):
            levels[:, one.slots], moves[:, one.slots] = one.levels[path], one.chain.moves_on(path)
        for control, (storage, direction) in self._storages.items():
            levels[:, control] *= direction
            energies[:, control] = storage.energies(levels[:, control], storage.data.min_e_mwh)
        found = []
        for step, level, energy_mwh, moved in zip(self._steps, levels, energies, moves, strict=True):
            that_day = moved + before.moves_that_day * (before.day == step.day)
            found.append(before := Devices(level, energy_mwh, np.full(len(level), float(step.day)), that_day))
        return found
