"""`gridstep opf`"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridstep.cli import options as o

if TYPE_CHECKING:
    from gridstep.result import Result

_UNITS_SHOWN = 40


def command(
    grid: o.Grid,
    time_step: o.TimeStep = None,
    no_storage: o.NoStorage = False,
    apparent_power: o.ApparentPower = False,
    engine: o.Engine = "embedded",
    as_json: o.Json = False,
    out: Annotated[
        Path | None,
        typer.Option("--out", help="Write the set points to CSV or xlsx.", rich_help_panel="Output"),
    ] = None,
) -> None:
    """Dispatch the generators at the least cost, and confirm the dispatch with a power flow."""
    o.check_output(out, ".csv", ".xlsx", inputs=(grid,))

    from gridstep.costs.minimize import minimize_cost
    from gridstep.grid.load import load_grid

    net = load_grid(grid, time_step, storage=not no_storage)
    result = minimize_cost(net, engine, apparent_power=apparent_power)
    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
    else:
        _print_dispatch(result)
    if out:
        from gridstep.tables.writer import write_table

        write_table(result.setpoints, out)
    raise typer.Exit(0 if result.status == "solved" else 1)


def _print_dispatch(result: "Result") -> None:
    if result.status == "solved":
        units = result.setpoints[["element", "index", "p_mw", "q_mvar", "vm_pu", "cost"]]
        shown = units.loc[units["p_mw"].abs().nlargest(_UNITS_SHOWN).index].sort_index()
        print(shown.to_string(index=False, na_rep="", float_format="{:z.4f}".format))
        if len(shown) < len(units):
            print(f"and {len(units) - len(shown)} smaller units, which --out and --json list")
        print(f"\nCost: {result.cost:.2f}")
    print(f"{result.status}: {result.message}")
    checked = ", checked by pandapower.runpp" if result.checked else ""
    print(f"{result.engine} engine, {result.seconds:.2f} s{checked}")
    for note in result.notes:
        print(f"Note: {note}")
