"""`gridstep compare`"""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import typer

from gridstep.cli import options as o
from gridstep.cli.export import Costs, chosen_case
from gridstep.errors import EngineError

if TYPE_CHECKING:
    from gridstep.studies.compare import Comparison

_LINE = "{:<12} {:<19} {:>14} {:>8}  {}"
_CURRENT_LIMITS = (
    "Current limits are |S| <= limit * vm at each end; LPAC takes vm^2 as 2 vm - 1, and DC limits |P|."
)


def command(
    grid: o.Grid,
    time_step: o.TimeStep = None,
    no_storage: o.NoStorage = False,
    apparent_power: o.ApparentPower = False,
    controls: o.ControlsFile = None,
    wind: o.Wind = False,
    sgens: o.Sgens = False,
    steps: o.Steps = None,
    costs: Costs = False,
    as_json: o.Json = False,
) -> None:
    """Solve one case as ACP, ACR, SOC, QC, LPAC and DC, and check each answer in AC. Needs Julia."""
    from gridstep_bridge.runtime import missing

    if reason := missing():
        raise EngineError(f"compare runs in Julia, and {reason}")

    from gridstep.io.load import load_grid
    from gridstep.studies.compare import compare

    net = load_grid(grid, o.row_or_stamp(time_step), storage=not no_storage)
    selection = {"wind": wind, "sgens": sgens, "steps": steps, "taps": False, "shunts": False}
    case = chosen_case(net, costs, apparent_power, controls, **selection)
    notes = list(case.data["gridstep_notes"])
    if any("c_rating_a" in branch for branch in case.data["branch"].values()):
        notes.append(_CURRENT_LIMITS)

    rows = list(compare(case))
    if as_json:
        report = {"problem": case.data["gridstep_problem"], "formulations": list(map(asdict, rows))}
        print(json.dumps(report | {"notes": notes}, allow_nan=False))
    else:
        print(_LINE.format("formulation", "kind", "objective", "seconds", "AC check by runpp"))
        print(*map(_line, rows), *(f"Note: {note}" for note in notes), sep="\n")
    raise typer.Exit(0 if any(row.survives for row in rows) else 1)


def _line(row: "Comparison") -> str:
    objective = row.status if row.objective is None else f"{row.objective:z.4f}"
    seconds = "" if row.seconds is None else f"{row.seconds:.2f}"
    verdict = "no set points" if row.objective is None else "fails"
    return _LINE.format(
        row.formulation,
        row.kind,
        objective,
        seconds,
        "passes" if row.survives else f"{verdict}: {row.reason}",
    )
