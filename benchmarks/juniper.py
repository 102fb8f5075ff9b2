"""What a Julia user would pick instead: PowerModels with Juniper, on the same problem."""

import gridstep
from benchmarks import powermodels
from benchmarks.common import congested_steps, duration, markdown, urban, wind
from benchmarks.engines import cpu_timed
from benchmarks.peers import GAP
from gridstep.jobs.export.curtailment import CurtailmentCase

STEPS = 3
_SECONDS = 30.0


def run() -> str | None:
    if not powermodels.load("Juniper"):
        return None
    warm_up, *steps = congested_steps(STEPS + 1)
    net = urban(warm_up)
    solver = gridstep.Solver(net, wind(net), "julia")
    solver.solve(net, "exact", check=False)
    powermodels.solve("with_juniper", CurtailmentCase(net, wind(net)).data, GAP, 10.0)  # compiles it

    rows = []
    for step in steps:
        net = urban(step)
        theirs = powermodels.solve("with_juniper", CurtailmentCase(net, wind(net)).data, GAP, _SECONDS)
        seconds, ours = cpu_timed(solver.solve, net, "exact", check=False)
        found = f"{theirs.objective:.3f}" if len(theirs.pg) else "none"
        ending = "" if theirs.status == "LOCALLY_SOLVED" else f" ({theirs.status.lower().replace('_', ' ')})"
        times = (duration(seconds), duration(theirs.cpu_seconds), f"{theirs.cpu_seconds / seconds:,.0f}")
        rows.append((step, f"{ours.curtailed_mw:.3f}", found + ending, *times))
    return markdown(("time step", "`exact`, MW", "Juniper, MW", "`exact`", "Juniper", "times faster"), rows)
