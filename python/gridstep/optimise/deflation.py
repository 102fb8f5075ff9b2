"""The deflation method of Heid et al., with skipping and backing up."""

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.variables import Candidates
from gridstep.errors import InputError
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax, solve_with_fixed_steps
from gridstep.optimise.rounding import two_step
from gridstep.optimise.scores import FOLLOW_THE_CANDIDATES, Score, Trials

_DEAD_ENDS = 1000


def _scores(problem: Problem, candidates: Candidates, relaxed: Dispatch, score: Score) -> Floats:
    """[control, slot]: the score of each level of each undecided control. A diverged flow is the worst."""
    controls, slots = np.nonzero(~np.isnan(candidates.levels) & candidates.undecided[:, None])
    parts = zip(*map(problem.batches, (controls, candidates.levels[controls, slots])), strict=True)
    rated = [
        np.zeros(len(part[0]))
        if problem.out_of_time()
        else np.ravel(score(Trials(problem, candidates, relaxed, *part)))
        for part in parts
    ]
    values = np.concatenate(rated).astype(float)
    if len(values) != len(controls):
        raise InputError(
            f"the score must return a number for each of {len(controls)} trials, not {len(values)}"
        )
    scores = np.full(candidates.levels.shape, -np.inf)
    # Single precision, so that the noise of a power flow does not decide between equal candidates.
    scores[controls, slots] = np.clip(np.nan_to_num(values, nan=np.inf), -1e38, 1e38).astype(np.float32)
    return scores


def _worst(candidates: Candidates, scores: Floats) -> tuple[int, int]:
    still_open = ~np.isnan(candidates.levels) & candidates.undecided[:, None]
    return divmod(int(np.where(still_open, scores, -np.inf).argmax()), int(scores.shape[1]))


def deflate(
    problem: Problem, relaxed: Dispatch, score: Score, *, skip: bool = True, dead_ends: int = _DEAD_ENDS
) -> Dispatch:
    """Drop the worst candidate level, one at a time, until each control has one left.

    While the remaining levels still span the relaxed optimum, neither it nor any trial can have changed,
    so `skip` keeps both. Where a drop leaves no feasible relaxation, that level is needed: it is kept
    instead, and if that fails too, so is the one dropped before it, up to a number of `dead_ends`.
    """
    root, candidates = relaxed, problem.variables.candidates
    scores: Floats | None = None
    alternatives: list[tuple[Candidates, Dispatch, int, int]] = []
    slots, dead_ends = np.arange(candidates.levels.shape[1]), min(dead_ends, 4 * problem.relaxation_budget)
    while not relaxed.feasible or candidates.undecided.any():
        if problem.out_of_time() or not (relaxed.feasible or (alternatives and dead_ends)):
            return problem.best(*(two_step(problem, point, "down", 1e-4) for point in (relaxed, root)))
        if relaxed.feasible:
            if scores is None or score in FOLLOW_THE_CANDIDATES:
                scores = _scores(problem, candidates, relaxed, score)
                if problem.timed_out:
                    continue
            control, slot = _worst(candidates, scores)
            problem.record(relaxed, "dropped", control, candidates.levels[control, slot])
            alternatives.append((candidates, relaxed, control, slot))
            candidates = candidates.keeping(control, slots != slot)
        else:
            (candidates, relaxed, control, slot), scores, dead_ends = alternatives.pop(), None, dead_ends - 1
            problem.record(relaxed, "backed up and kept", control, candidates.levels[control, slot])
            candidates = candidates.keeping(control, slots == slot)
        if not (skip and candidates.admit(relaxed.setting)):
            relaxed, scores = relax(problem, candidates, relaxed), None
    return solve_with_fixed_steps(problem, relaxed)
