"""Plans with continuous variables: sequential LPs, and MILPs that choose the chains' paths with them."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.optimise.plan.coupled import CoupledModel
from gridstep.optimise.plan.exhaustive import combination_count, combinations
from gridstep.optimise.plan.problem import Plan, PlanProblem
from gridstep.optimise.plan.stages import StepTangent
from gridstep.optimise.trust_region import TrustRegion

_LP_STEPS = 40
_FREE_STEPS = 3
"""The first LPs only find the neighbourhood. They have no move limits, and may branch on exclusive pairs."""
_PATIENT_STEPS = 12
"""After these, all move limits shrink, so that the steps come to rest."""
_MOST_PIECES = 2000
_MOST_PIECE_ROWS = 6
_MOST_PIECE_COLUMNS = 8000
_PIECE_ROUNDS = 4
_NEAR_POSITIONS = 2


def _held(problem: PlanProblem, plan: Plan, free: Bools) -> tuple[Floats, Floats]:
    return np.where(free, problem.box.lower, plan.setting), np.where(free, problem.box.upper, plan.setting)


def descend(problem: PlanProblem, start: Plan, given_up: Bools, *, relaxed: bool = False) -> Plan:
    """The continuous variables' local optimum, by sequential LP with move limits.

    With `relaxed`, stepwise units are continuous too, and the result is only a guide.
    """
    free = problem.continuous.copy()
    for chain in problem.chains if relaxed else ():
        free[chain.variables] = chain.has_gradient and not chain.by_distance
    region = TrustRegion(*_held(problem, start, free))
    driving = np.zeros(len(free), bool)
    driving[np.concatenate([stage.drives for stage in problem.stages])] = True
    here = best = start
    for iteration in range(_FREE_STEPS if relaxed else _LP_STEPS):
        if problem.out_of_time():
            break
        model = CoupledModel(problem, here, *region.around(here.setting), given_up)
        model.build({}, (), cuts=False)
        if (proposal := model.solve(branch=iteration < _FREE_STEPS and not relaxed)) is None:
            break
        reached, step = problem.judge(*proposal, here), (proposal.setting - here.setting) * driving
        if any(new.diverged > old.diverged for new, old in zip(reached.tangents, here.tangents, strict=True)):
            region.radius = np.where(step != 0, np.abs(step) / 2, region.radius)
            continue
        best, settled = problem.best(best, reached), _has_settled(here, reached)
        region.follow(step, iteration)
        if iteration >= _PATIENT_STEPS:
            region.radius[driving] = np.minimum(region.radius[driving], np.abs(step).max() / 2)
        here = reached
        if settled:
            break
    return here if relaxed else best


def _has_settled(old: Plan, new: Plan) -> bool:
    """Violations may shift between steps at no change in their sum, so with any the test is looser."""
    before, after = old.violations, new.violations
    alike = np.count_nonzero(before) == np.count_nonzero(after) and np.isclose(
        before.sum(), after.sum(), 1e-4, 0
    )
    share = 1e-4 if after.any() else 1e-6
    return bool(alike and abs(new.objective - old.objective) <= share * abs(old.objective) + 1e-9)


def _proposed(
    problem: PlanProblem,
    plan: Plan,
    given_up: Bools,
    chains: Sequence[int],
    pieces: Mapping[int, Sequence[StepTangent]],
) -> Plan | None:
    """Other paths for these chains by a MILP, with the continuous variables at their optimum for them."""
    lower, upper = _held(problem, plan, problem.continuous)
    for number in chains:
        chain = problem.chains[number]
        reach = _NEAR_POSITIONS if chain.by_distance and not pieces else np.inf
        lower[chain.variables] = np.maximum(chain.values.min(axis=1), lower[chain.variables] - reach)
        upper[chain.variables] = np.minimum(chain.values.max(axis=1), upper[chain.variables] + reach)
    model = CoupledModel(problem, plan, lower, upper, given_up)
    model.build(pieces, chains, cuts=True)
    proposal = model.solve(branch=True)
    if proposal is None or np.array_equal(proposal.states, plan.states):
        return None
    trial = problem.judge(problem.with_states(*proposal), proposal.states, plan)
    problem.learn(trial, plan)
    return descend(problem, trial, given_up)


def _piece(tangent: StepTangent) -> StepTangent:
    return tangent._replace(rows=tangent.rows.only(np.arange(len(tangent.rows.b))[:_MOST_PIECE_ROWS]))


def piecewise(problem: PlanProblem, start: Plan, given_up: Bools) -> Plan | None:
    """The best plan, with each combination of values in each step linearised at its own optimum.

    So no error of a linear model favours one combination over another. None if there are too many.
    """
    counts = np.array([combination_count(problem, step) for step in range(len(problem.stages))])
    widths = [problem.continuous[stage.drives].sum() for stage in problem.stages]
    if counts.sum() > _MOST_PIECES or counts @ widths > _MOST_PIECE_COLUMNS:
        return None
    pieces = {
        step: [
            _piece(stage.tangent(stage.settled(setting)))
            for setting in combinations(problem, step, start.tangents[step].setting)[0]
        ]
        for step, stage in enumerate(problem.stages)
    }
    best, here, seen = start, start, set()
    for _ in range(_PIECE_ROUNDS):
        seen.add(here.states.tobytes())
        for step, tangent in enumerate(here.tangents):
            own = tangent.setting[problem.places]
            same = [np.array_equal(piece.setting[problem.places], own) for piece in pieces[step]]
            # Far within the limits, a tangent says less about them than the piece's own does.
            if tangent.rows.excess(tangent.setting).max(initial=-1.0) > -1e-3:
                pieces[step][same.index(True)] = _piece(tangent)
        trial = (
            None
            if problem.out_of_time()
            else _proposed(problem, best, given_up, range(len(best.states)), pieces)
        )
        if trial is None or trial.states.tobytes() in seen:
            break
        best, here = problem.best(best, trial), trial
    return best


def with_milp(problem: PlanProblem, start: Plan, given_up: Bools, chains: Sequence[int], rounds: int) -> Plan:
    """Free these chains together with all continuous variables, for as long as that helps."""
    best = start
    for _ in range(rounds):
        trial = None if problem.out_of_time() else _proposed(problem, best, given_up, chains, {})
        if trial is None:
            break
        before, best = best, problem.best(best, trial)
        # A trial that broke a limit has taught the model a cut.
        if (
            not problem.improves(trial, before)
            and (trial.violations > 0).sum() <= (before.violations > 0).sum()
        ):
            break
    return best
