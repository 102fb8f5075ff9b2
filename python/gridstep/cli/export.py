"""`gridstep export`"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridstep.cli import options as o
from gridstep.errors import InputError

if TYPE_CHECKING:
    from gridstep.jobs.export.case import ExportedCase

Costs = Annotated[
    bool,
    typer.Option("--costs", help="Minimise generator costs, not curtailment.", rich_help_panel="Controls"),
]


def chosen_case(
    net: Any, costs: bool, apparent_power: bool, file: Path | None, **selection: Any
) -> "ExportedCase":
    """`file` and `selection` are as `chosen_controls` takes them."""
    from gridstep.jobs.export.costs import CostCase
    from gridstep.jobs.export.curtailment import CurtailmentCase

    if not costs:
        return CurtailmentCase(net, o.chosen_controls(net, file, **selection), apparent_power)
    if file or any(selection.values()):
        raise InputError("--costs takes its controls from the grid, so it cannot be combined with others")
    return CostCase(net, apparent_power)


def command(
    grid: o.Grid,
    out: Annotated[Path, typer.Option("--out", help="The JSON file to write.", rich_help_panel="Output")],
    time_step: o.TimeStep = None,
    no_storage: o.NoStorage = False,
    apparent_power: o.ApparentPower = False,
    controls: o.ControlsFile = None,
    wind: o.Wind = False,
    sgens: o.Sgens = False,
    steps: o.Steps = None,
    costs: Costs = False,
) -> None:
    """Write the problem as PowerModels JSON, to go on in Julia."""
    o.check_output(out, ".json", inputs=(grid, controls))

    from gridstep.io.files import atomic_write
    from gridstep.io.load import load_grid

    net = load_grid(grid, o.row_or_stamp(time_step), storage=not no_storage)
    selection = {"wind": wind, "sgens": sgens, "steps": steps, "taps": False, "shunts": False}
    data = chosen_case(net, costs, apparent_power, controls, **selection).data
    with atomic_write(out) as scratch:
        scratch.write_text(json.dumps(data, indent=1, allow_nan=False) + "\n", encoding="utf-8")

    print(f"{out}: {len(data['bus'])} buses, {len(data['branch'])} branches, {len(data['gen'])} generators")
    notes = list(data["gridstep_notes"])
    if any(gen.get("q_per_p") for gen in data["gen"].values()):
        notes.append("PowerModels' solve_opf does not read q_per_p, so it lets those power factors go free.")
    if any("c_rating_a" in branch for branch in data["branch"].values()):
        notes.append("PowerModels' solve_opf takes each current limit as the apparent power at 1 pu.")
    for note in notes:
        print(f"Note: {note}")
