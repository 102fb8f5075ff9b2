"""Solving a plan, secure against outages."""

from collections.abc import Sequence

import numpy as np

from gridstep.core.formulation import Formulation
from gridstep.jobs.instant.optimiser import Run
from gridstep.jobs.instant.plan_model import PlanModel
from gridstep.optimise.plan.run import Planned, solve_plan
from gridstep.optimise.problem import Problem

_EFFORT_AFTER_THE_FIRST = 0.15
"""Later rounds mend a good plan for a few more outages."""


def secure_plan(
    model: PlanModel, alone: Sequence[Run], effort: float, deadline: float
) -> tuple[Planned, list[tuple[int, ...]]]:
    """The plan and each step's outages: those that bound it alone, and more as screening shows them to."""
    optimisers = {step.optimiser.model.wiring: step.optimiser for step in model.steps}

    def pose(formulation: Formulation) -> Problem:
        return optimisers[formulation.wiring].pose(formulation)

    hopeless = [np.flatnonzero(np.isinf(run.after.screening.excess)).tolist() for run in alone]
    outages, screened, plan = (
        [run.outages for run in alone],
        [run.after.setting for run in alone],
        model.start,
    )
    while model.start.setting.size:
        plan = solve_plan(model.formulation(outages), pose, plan, effort, deadline)
        known, effort = outages.copy(), _EFFORT_AFTER_THE_FIRST
        for at, (step, setting) in enumerate(zip(model.steps, model.settings(plan), strict=True)):
            optimiser = step.optimiser
            if len(optimiser.contingencies) and not np.array_equal(setting, screened[at]):
                optimiser.engine.load(optimiser.model.point(step.state))
                screening = optimiser.contingencies.screen(optimiser.engine, setting, step.state)
                if new := screening.most_violating([*outages[at], *hopeless[at]]):
                    outages[at] = tuple(sorted({*outages[at], *new}))
                else:
                    screened[at] = setting
        if outages == known or plan.timed_out:
            break
    return plan, outages
