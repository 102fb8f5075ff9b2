"""The lower bound beside the cone relaxations, on the paper's grid: `python -m benchmarks.bounds`."""

import argparse
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from benchmarks.common import markdown, urban, wind
from benchmarks.misocp import Baseline, solve_cone_program
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from gridstep.optimise.bounds.devices import Snapshot
from gridstep.optimise.bounds.lifting import lift
from gridstep.optimise.bounds.program import Program
from gridstep.optimise.bounds.prove import DEFAULT_SECONDS, prove
from gridstep.optimise.bounds.search import Search
from gridstep.optimise.bounds.tightening import Tightener
from gridstep.optimise.options import Options

TIME_STEPS = (33091, 9566, 10125, 27662, 1464)
_GAP = Options().gap


def _cpu_timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.process_time()
    return action(*arguments, **options), time.process_time() - started


class BoundedStep:
    """One time step, with all 22 wind farms in the given steps."""

    def __init__(self, time_step: int, steps: str) -> None:
        net = urban(time_step)
        self.time_step, self.optimiser = time_step, build_optimiser(net, wind(net, steps))
        run = self.optimiser.run(read_state(net), Options())
        if run.outcome is None or not self.optimiser.clear(run.after):
            raise SystemExit(f"Time step {time_step} is uncongested or cannot be cleared.")
        self.case = Snapshot.of(run.problem.formulation)
        self.system, cost = lift(self.case), self.case.controls.cost
        self.best, self.relaxed = float(cost(run.after.setting)), float(cost(run.outcome.relaxed.setting))

    def bounds(self, seconds: float) -> list[object]:
        """Each column adds one strengthening to those before it."""
        soc = max(solve_cone_program(self.system, steps=False, seconds=seconds).dual_objective, 0.0)
        tightener = Tightener(self.system, self.best)
        swept = Program(tightener.swept(self.system.box), self.best).cheapest(_GAP * self.best).bound
        probed = Search(tightener, _GAP).tighten().bound
        (bound, _), cpu = _cpu_timed(prove, self.case, self.best, _GAP, time.monotonic() + DEFAULT_SECONDS)
        figures = (f"{mw:.3f}" for mw in (soc, swept, probed, bound, self.relaxed, self.best))
        return [self.time_step, *figures, f"{(bound - soc) / (self.best - soc):.2%}", f"{cpu:.1f}"]

    def _judged(self, baseline: Baseline, cpu: float) -> list[str]:
        objective = f"{max(baseline.dual_objective, 0.0):.3f}{'' if baseline.finished else ' (stopped)'}"
        if baseline.setting is None:
            return [objective, f"{cpu:.1f}", "no set points"]
        flows = self.optimiser.flows(baseline.setting)
        vm_pu = np.max(flows.quantities[: self.case.network.bus_count])
        return [
            objective,
            f"{cpu:.1f}",
            f"{'passes' if self.optimiser.clear(flows) else 'fails'}, {vm_pu:.5f} pu",
        ]

    def baselines(self, seconds: float) -> list[object]:
        def strengthened() -> Baseline:
            program = Search(Tightener(self.system, 1.01 * self.best), _GAP).tighten().program
            assert program is not None
            return solve_cone_program(self.system, program.enclosure, seconds=seconds)

        plain = self._judged(*_cpu_timed(solve_cone_program, self.system, seconds=seconds))
        return [self.time_step, *plain, *self._judged(*_cpu_timed(strengthened)), f"{self.best:.3f}"]


def _print_table(headers: list[str], rows: Iterable[list[object]]) -> None:
    """Row by row, as each takes a while."""
    print("\n" + markdown(headers, []), flush=True)
    for row in rows:
        print(markdown(headers, [row]).splitlines()[-1], flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bounds", description=__doc__)
    parser.add_argument("time_steps", nargs="*", type=int, default=TIME_STEPS)
    parser.add_argument("--steps", default="0/30/60/100", help="of the farms, or 'continuous'")
    parser.add_argument("--seconds", type=float, default=15.0, help="CPU time for each solve by SCIP")
    parser.add_argument("--no-misocp", action="store_true", help="leave out the second table")
    arguments = parser.parse_args()
    studies = [BoundedStep(time_step, arguments.steps) for time_step in arguments.time_steps]

    headers = ["time step", "plain SOC", "sweeps", "+ probing", "+ branching: `lower_bound`"]
    headers += ["local `relaxed_cost`", "best answer", "gap closed", "CPU s"]
    _print_table(headers, (study.bounds(arguments.seconds) for study in studies))
    if not arguments.no_misocp:
        checks = ["CPU s", "AC check, highest voltage"]
        headers = ["time step", "plain MISOCP", *checks, "strengthened MISOCP", *checks, "best answer"]
        _print_table(headers, (study.baselines(arguments.seconds) for study in studies))


if __name__ == "__main__":
    main()
