"""Solving a plan, secure against outages."""

from gridstep.jobs.instant.cases import secure
from gridstep.jobs.plan.model import PlanModel
from gridstep.optimise.plan.run import Planned, solve_plan

_EFFORT_AFTER_THE_FIRST = 0.15
"""Later rounds mend a good plan for a few more outages."""


def secure_plan(model: PlanModel, effort: float, deadline: float) -> Planned:
    """Each step starts with the outages that bound it alone."""
    plan, size = model.start, 0

    def solve() -> Planned:
        nonlocal plan, size, effort
        size = model.size
        plan, effort = solve_plan(model.horizon, plan, effort, deadline), _EFFORT_AFTER_THE_FIRST
        return plan

    def grow(answer: Planned) -> bool:
        for chosen in model.chosen(answer):
            if chosen.cases:
                chosen.cases.grow(chosen.set_points)
        return model.size > size and not answer.timed_out

    return secure(solve, grow) if plan.setting.size else plan
