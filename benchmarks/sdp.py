"""The semidefinite relaxation, with branching over the steps of a few farms, beside the MISOCP baseline."""

import copy
import heapq
from itertools import count

import numpy as np
import pandas as pd

import gridstep
from benchmarks import powermodels
from benchmarks.common import markdown, urban, wind
from benchmarks.engines import cpu_timed
from benchmarks.misocp import solve_cone_program
from gridstep.core.powermodels import Data
from gridstep.grid.internals import Net
from gridstep.grid.state import read_state
from gridstep.jobs.export.case import Solution
from gridstep.jobs.export.curtailment import CurtailmentCase
from gridstep.jobs.solver import build_optimiser
from gridstep.optimise.bounds.devices import Snapshot
from gridstep.optimise.bounds.lifting import lift

TIME_STEPS = (33091, 9566, 10125)
STEPWISE_FARMS = 3
_ON_A_LEVEL_PU = 1e-4
_SOLVED = ("OPTIMAL", "ALMOST_OPTIMAL")


def _few_stepwise(net: Net) -> pd.DataFrame:
    """The largest farms keep their steps, and the others are continuous."""
    controls = wind(net)
    smaller = net.sgen.p_mw[controls["index"]].rank(method="first", ascending=False) > STEPWISE_FARMS
    controls.loc[smaller.to_numpy(), "steps"] = "continuous"
    return controls


def _children(data: Data, answer: powermodels.Answer) -> list[Data]:
    """Split the levels of the unit that is farthest from one. None are left if each is on a level."""
    distances = {
        key: np.abs(np.array(gen["pg_levels"]) - answer.pg[int(key) - 1]).min()
        for key, gen in data["gen"].items()
        if "pg_levels" in gen
    }
    key = max(distances, key=distances.__getitem__)
    if distances[key] <= _ON_A_LEVEL_PU:
        return []
    levels, children = np.array(data["gen"][key]["pg_levels"]), [copy.deepcopy(data), copy.deepcopy(data)]
    below = levels < answer.pg[int(key) - 1]
    for child, side in zip(children, (below, ~below), strict=True):
        child["gen"][key]["pg_levels"] = levels[side].tolist()
    return children


def _branch_and_bound(root: Data) -> tuple[list[powermodels.Answer], powermodels.Answer | None]:
    """Best first, so the first node that is on its levels is the optimum. It comes after all solves."""
    answers: list[powermodels.Answer] = []
    queue: list[tuple[float, int, Data, powermodels.Answer]] = []
    nodes, order = [root], count()
    while True:
        for data in nodes:
            answers.append(answer := powermodels.solve("with_clarabel", data))
            if answer.status in _SOLVED:
                heapq.heappush(queue, (answer.objective, next(order), data, answer))
            elif "INFEASIBLE" not in answer.status:
                return answers, None
        if not queue:
            return answers, None
        _, _, data, answer = heapq.heappop(queue)
        if not (nodes := _children(data, answer)):
            return answers, answer


def _row(time_step: int) -> list[object]:
    net = urban(time_step)
    net.sn_mva = 100.0  # on SimBench's 1 MVA the admittances are too large for a conic solver
    controls = _few_stepwise(net)
    formulation = build_optimiser(net, controls).model.formulation(read_state(net))
    misocp = cpu_timed(solve_cone_program, lift(Snapshot.of(formulation)))[1].dual_objective
    case = CurtailmentCase(net, controls)
    answers, best = _branch_and_bound(case.data)
    root = f"{max(answers[0].objective, 0.0):.3f}" if answers[0].status in _SOLVED else "none"
    outcome = [f"none: {answers[-1].status.lower().replace('_', ' ')}", "no set points"]
    if best:
        unknown = (np.full(len(case.data[table]), np.nan) for table in ("gen", "bus"))
        passes = case.check(Solution(best.pg, *unknown)) == []
        outcome = [f"{max(best.objective, 0.0):.3f}", "passes" if passes else "fails"]
    effort = (len(answers), f"{sum(answer.cpu_seconds for answer in answers):.1f}")
    ours = gridstep.solve(net, controls, "exact").curtailed_mw
    return [time_step, f"{max(misocp, 0.0):.3f}", root, *outcome, *effort, f"{ours:.3f}"]


def run() -> str | None:
    if not powermodels.load("Clarabel"):
        return None
    net = urban(TIME_STEPS[0])
    powermodels.solve("with_clarabel", CurtailmentCase(net, wind(net)).data)  # compiles it
    headers = ("time step", "MISOCP", "SDP", "SDP with steps", "its AC check", "SDPs", "CPU s", "`exact`")
    return markdown(headers, map(_row, TIME_STEPS))
