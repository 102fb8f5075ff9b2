"""What is said beside a verdict, since it could change it."""

from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.instant.run import Run


def caveats_on(optimiser: Optimiser, run: Run) -> list[str]:
    model, contingencies, after = optimiser.model, optimiser.contingencies, run.after
    caveats = [*model.caveats(), *(intact := model.regulators.caveats(after.quantities))]
    if model.regulators and len(contingencies) and not (intact or run.error):
        flows = contingencies.quantities(
            optimiser.engine, after.setting, range(len(contingencies)), run.state
        )
        caveats += model.regulators.caveats(flows, " after some outages")
    return caveats
