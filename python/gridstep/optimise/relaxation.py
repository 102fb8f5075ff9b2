"""The relaxed AC-OPF, in which each stepwise control is free between its lowest and highest level.

There are far fewer controls than voltages, so a few LPs in the controls alone, each at a solved power
flow, reach the optimum many times sooner than Ipopt does. Ipopt takes over where they stall.
"""

import time
from collections.abc import Iterator

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.variables import Candidates
from gridstep.errors import EngineError
from gridstep.optimise.linear.rows import best_step
from gridstep.optimise.monitoring import Tangent
from gridstep.optimise.problem import GRACE_S, Dispatch, Problem
from gridstep.optimise.trust_region import TrustRegion
from gridstep.physics.controlled import ControlledEngine
from gridstep.physics.protocol import Optimum

_STEPS = 120
_LEAST_STEPS = 6
"""These are taken even when the time is up. They mostly reach the optimum."""
_HALVINGS = 12
_GROWTH = 1.3
_SAVING_TOLERANCE = 1e-8
_RELIEF_TOLERANCE = 1e-8
_LEAST_RELIEF = 1e-5
"""Where the limits cannot be met, a step must remove this share of the violation to be worth taking."""


def _starts(problem: Problem, start: Floats) -> Iterator[Floats]:
    yield start
    for fallback in problem.variables.fallback_starts():
        # The far end first would do, but half-way is nearer the answer if it converges.
        yield from ((start + fallback) / 2, fallback)


def _first_point(problem: Problem, candidates: Candidates, start: Dispatch) -> Tangent | None:
    if start.linearisation and candidates.admit(start.setting):
        return start.linearisation
    for setting in _starts(problem, start.setting):
        if point := problem.tangent(np.clip(setting, candidates.lower, candidates.upper)):
            return point
    return None


def _walk(problem: Problem, origin: Floats, target: Floats) -> Tangent | None:
    """Go towards the target as far as the power flow converges."""
    for _ in range(_HALVINGS):
        if point := problem.tangent(target):
            return point
        target = (origin + target) / 2
    return None


def _descend(problem: Problem, candidates: Candidates, point: Tangent, steps: int) -> tuple[Dispatch, bool]:
    """Sequential LP, which is Newton's method where the optimum is a vertex. Also says if it converged."""
    problem.relaxed_by.add("sequential LPs")
    region = TrustRegion(candidates.lower, candidates.upper, _GROWTH)
    here = best = problem.judge(point)
    for iteration in range(steps):
        if iteration >= _LEAST_STEPS and problem.out_of_time():
            break
        x, frame = point.setting, problem.frame_at(point)
        target, saving, relief = best_step(frame, point, *region.around(x), problem.penalty)
        if np.isnan(saving):
            break
        small_saving = abs(saving) <= _SAVING_TOLERANCE * abs(here.objective) + 1e-12
        if relief <= _RELIEF_TOLERANCE + _LEAST_RELIEF * here.violation and (small_saving or relief < -1e-12):
            # A power flow that jumps, as at a reactive limit, can leave the steps on the wrong side.
            return (best, False) if best.feasible and not here.feasible else (here, True)
        if not (reached := _walk(problem, x, target)):
            break
        point = reached
        region.follow(point.setting - x, iteration)
        here = problem.judge(point)
        best = problem.best(here, best)
    return best, False


def _by_ipopt(problem: Problem, candidates: Candidates, start: Floats) -> tuple[Dispatch, Optimum]:
    lower, upper = candidates.lower, candidates.upper
    couplings, seconds = problem.formulation.couplings, max(problem.deadline - time.monotonic(), GRACE_S)
    optimum = problem.engine.relax(
        candidates, problem.objective, np.clip(start, lower, upper), couplings, seconds
    )
    problem.relaxed_by.add("Ipopt")
    if optimum.status == "failed" and not problem.out_of_time():
        problem.notes.add(f"A relaxation ended early ({optimum.message}) and was left to sequential LPs.")
    setting = np.clip(np.where(np.isnan(optimum.setting), start, optimum.setting), lower, upper)
    # An interior point ends just off its bounds. Q is sensitive to a voltage set point, so that stays.
    margin = 1e-7 * problem.variables.span * (candidates.stepwise if problem.has_generator_costs else 1)
    for bound in (lower, upper, np.clip(problem.frame.rest, lower, upper)):
        setting = np.where(np.abs(setting - bound) < margin, bound, setting)
    return problem.check(setting), optimum


def _by_lps(
    problem: Problem, candidates: Candidates, start: Dispatch, steps: int = _STEPS
) -> tuple[Dispatch, bool]:
    point = _first_point(problem, candidates, start)
    if point is None:
        return Dispatch(np.clip(start.setting, candidates.lower, candidates.upper), np.inf, np.inf), False
    return _descend(problem, candidates, point, steps)


def _is_root(problem: Problem, candidates: Candidates) -> bool:
    return candidates is problem.variables.candidates


def relax(
    problem: Problem, candidates: Candidates, start: Dispatch, *, ipopt: bool | None = None
) -> Dispatch:
    """A local optimum over the candidates or, if none clears the grid, a locally least violating setting."""
    if (candidates.lower == candidates.upper).all():
        return problem.check(candidates.lower)
    if (problem.ipopt or problem.has_generator_costs) if ipopt is None else ipopt:
        interior, optimum = _by_ipopt(problem, candidates, start.setting)
        if optimum.status == "optimal" and interior.feasible:
            return interior
        if (
            problem.has_generator_costs
            and optimum.status == "infeasible"
            and not _is_root(problem, candidates)
        ):
            return interior
        # Ipopt's verdict of infeasible comes with no useful point, so the LPs go on to find one.
        start = problem.best(start, interior) if problem.has_generator_costs else start
        reached, converged = _by_lps(problem, candidates, start)
    else:
        reached, converged = _by_lps(problem, candidates, start)
        problem.has_concluded |= converged and _is_root(problem, candidates)
        # Between the edges of dead bands the steps zigzag, and Ipopt sees those edges only as tangents.
        is_regime = isinstance(problem.engine, ControlledEngine) and len(problem.engine.room) > 0
        if converged or problem.out_of_time() or (is_regime and reached.feasible):
            return reached
        interior, optimum = _by_ipopt(problem, candidates, reached.setting)
    best = problem.best(reached, interior)
    if _is_root(problem, candidates) and not best.feasible:
        problem.has_concluded |= optimum.status == "infeasible" or (converged and optimum.status == "failed")
        problem.last_stall = optimum.message
    if (
        best.violation == np.inf
        and optimum.status == "failed"
        and _is_root(problem, candidates)
        and not problem.timed_out
    ):
        raise EngineError(f"no power flow converges, and the relaxed AC-OPF broke down ({optimum.message})")
    return best


def relax_roughly(problem: Problem, start: Dispatch) -> tuple[Dispatch, bool]:
    """Near the relaxed optimum over all candidates, by a few LPs. Also returns whether they converged."""
    return _by_lps(problem, problem.variables.candidates, start, _LEAST_STEPS)


def solve_with_fixed_steps(problem: Problem, dispatch: Dispatch, *, ipopt: bool | None = None) -> Dispatch:
    """Keep the stepwise controls on their levels, and optimise the continuous ones."""
    return relax(problem, problem.variables.candidates.fixed_at(dispatch.setting), dispatch, ipopt=ipopt)
