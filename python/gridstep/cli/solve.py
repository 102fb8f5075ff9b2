"""`gridstep solve`"""

import json
import logging
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from gridstep.cli import options as o

_OUTPUT = "Output"


def _spinner(*, shown: bool) -> AbstractContextManager[object]:
    if not shown:
        return nullcontext()
    from rich.console import Console

    return Console(stderr=True).status("Solving. The first run compiles, which takes about a minute.")


def command(
    grid: o.Grid,
    time_step: o.TimeStep = None,
    no_storage: o.NoStorage = False,
    apparent_power: o.ApparentPower = False,
    controls: o.ControlsFile = None,
    wind: o.Wind = False,
    sgens: o.Sgens = False,
    steps: o.Steps = None,
    taps: o.Taps = False,
    shunts: o.Shunts = False,
    method: o.Method = "auto",
    engine: o.Engine = "embedded",
    time_limit: o.TimeLimit = None,
    rounding: o.Rounding = "down",
    score: o.Score = "paper",
    gap: o.Gap = 1e-4,
    lower_bound: Annotated[
        bool,
        typer.Option("--lower-bound", help="Prove a cost that no set points beat.", rich_help_panel="Method"),
    ] = False,
    contingencies: o.Contingencies = None,
    outage_max_loading: o.OutageLoading = None,
    outage_min_vm: o.OutageMinVm = None,
    outage_max_vm: o.OutageMaxVm = None,
    as_json: o.Json = False,
    out: Annotated[
        Path | None,
        typer.Option("--out", help="Write the set points to CSV or xlsx.", rich_help_panel=_OUTPUT),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option("--report", help="Write a report as one HTML file.", rich_help_panel=_OUTPUT),
    ] = None,
    verbose: Annotated[
        bool,
        typer.Option("--verbose", help="Log each step of the method to stderr.", rich_help_panel=_OUTPUT),
    ] = False,
) -> None:
    """Find the cheapest set points that clear a grid, and confirm them with a power flow."""
    o.check_output(out, ".csv", ".xlsx", inputs=(grid, controls))
    o.check_output(report, ".html", ".htm", inputs=(grid, controls))
    security = o.security_arguments(contingencies, outage_max_loading, outage_min_vm, outage_max_vm)
    if verbose:
        logger = logging.getLogger("gridstep")
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.DEBUG)

    tuning: dict[str, Any] = {"time_limit": time_limit, "rounding": rounding, "score": score, "gap": gap}
    tuning["lower_bound"] = lower_bound
    with _spinner(shown=sys.stderr.isatty() and not verbose):
        from gridstep.grid.load import load_grid
        from gridstep.solver import solve

        net = load_grid(grid, time_step, storage=not no_storage)
        table = o.chosen_controls(
            net, controls, wind=wind, sgens=sgens, steps=steps, taps=taps, shunts=shunts
        )
        with o.naming_the_file(grid):
            result = solve(net, table, method, engine, apparent_power=apparent_power, **security, **tuning)

    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
    else:
        from gridstep.cli.summary import print_summary

        print_summary(result, grid if time_step is None else f"{grid}, time step {time_step}")
    if out:
        from gridstep.tables.writer import write_table

        write_table(result.setpoints, out)
    if report:
        from gridstep.report import write_report

        title = Path(grid).name + ("" if time_step is None else f", time step {time_step}")
        write_report(result, report, net=net, title=title)
    raise typer.Exit(0 if result.status in ("solved", "uncongested") else 1)
