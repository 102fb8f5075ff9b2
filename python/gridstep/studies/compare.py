"""One problem under each of PowerModels' formulations, with `runpp`'s verdict on the set points."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from gridstep.errors import EngineError
from gridstep.jobs.export.case import ExportedCase, Solution
from gridstep.jobs.instant.reasons import in_words
from gridstep.physics.julia.extension import load_extension, on_one_thread

FORMULATIONS = {
    "ACP": "exact, polar",
    "ACR": "exact, rectangular",
    "SOC": "relaxation",
    "QC": "relaxation",
    "LPAC": "approximation",
    "DC": "approximation",
}
_OPTIMAL = ("OPTIMAL", "LOCALLY_SOLVED", "ALMOST_OPTIMAL", "ALMOST_LOCALLY_SOLVED")
_INFEASIBLE = ("INFEASIBLE", "LOCALLY_INFEASIBLE")


@dataclass(frozen=True)
class Comparison:
    formulation: str
    kind: str
    status: str
    """`optimal`, `infeasible` or `failed`."""
    objective: float | None
    seconds: float | None
    """To build and solve, after Julia has compiled."""
    survives: bool
    """Whether `runpp` finds every limit kept at the set points."""
    reason: str | None
    """Why they do not survive, or why there are none."""


def compare(case: ExportedCase) -> Iterator[Comparison]:
    """Raises `EngineError` only if Julia or PowerModels cannot start."""
    load_extension()
    with TemporaryDirectory() as folder:
        file = Path(folder, "case.json")
        file.write_text(json.dumps(case.data, allow_nan=False), encoding="utf-8")
        for formulation in FORMULATIONS:
            yield _solve(case, file, formulation)


def _solve(case: ExportedCase, file: Path, formulation: str) -> Comparison:
    names, figures = (formulation, FORMULATIONS[formulation]), np.full(2, np.nan)
    solution = Solution(*(np.full(len(case.data[table]), np.nan) for table in ("gen", "gen", "bus")))
    try:
        ending = on_one_thread(
            "Extension.Formulations.solve_into!", str(file), formulation, figures, *solution
        )
    except EngineError as error:
        return Comparison(*names, "failed", None, None, False, str(error))
    objective, seconds = figures.tolist()
    if ending not in _OPTIMAL:
        status = "infeasible" if ending in _INFEASIBLE else "failed"
        return Comparison(*names, status, None, seconds, False, f"Ipopt ended with {ending}")
    violations = case.check(solution)
    if violations is None:
        return Comparison(*names, "optimal", objective, seconds, False, "runpp does not converge")
    more = f", and {len(violations) - 1} more" if len(violations) > 1 else ""
    reason = in_words(violations[0]) + more if violations else None
    return Comparison(*names, "optimal", objective, seconds, not violations, reason)
