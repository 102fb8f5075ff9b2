"""`gridstep hosting`"""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from gridstep.choices import PLANT_KINDS
from gridstep.cli import options as o
from gridstep.cli.groups import FurtherSelection, Security, Source, Switching, arguments_of
from gridstep.cli.series import Profiles, TimeSteps, time_step_rows
from gridstep.errors import Fault, InputError

_BUSES_SHOWN = 40


def _plant(name: str, help: str) -> Any:
    return typer.Option(name, help=help, rich_help_panel="New plant")


def _buses(text: str | None) -> list[int] | None:
    if text is not None and not re.fullmatch(r"\s*[0-9]{1,18}(\s*,\s*[0-9]{1,18})*\s*", text):
        raise InputError(Fault(f"{text!r} is not a list of indices like 3,7,12", field="--buses"))
    return None if text is None else [int(part) for part in text.split(",")]


def _print(table: Any) -> None:
    least = ["at_least_mw"] * bool(table["at_least_mw"].max() > 0)
    columns = [
        c
        for c in ("bus", "name", *least, "capacity_mw", "limit", "switching", "curtailed_percent")
        if c in table
    ]
    shown = table if len(table) <= _BUSES_SHOWN else table.nsmallest(_BUSES_SHOWN, "capacity_mw")
    print(
        shown[columns]
        .fillna({"name": "", "limit": "", "switching": ""})
        .to_string(index=False, float_format="{:.4f}".format)
    )
    if len(shown) < len(table):
        print(f"and {len(table) - len(shown)} buses with more room, which --out and --json list")
    for message in table["message"].dropna().unique():
        print(message)
    for caveat in table.attrs["caveats"]:
        print(f"Caution: {caveat}")
    for note in table.attrs["notes"]:
        print(f"Note: {note}")


def command(
    source: Source,
    selection: FurtherSelection,
    switching: Switching,
    security: Security,
    time_step: o.TimeStep = None,
    buses: Annotated[str | None, _plant("--buses", "Indices such as 3,7,12. Default: all.")] = None,
    kind: Annotated[str, _plant("--kind", f"One of {', '.join(PLANT_KINDS)}.")] = "generation",
    cos_phi: Annotated[float, _plant("--cos-phi", "Its power factor. If negative, Q opposes P.")] = 1.0,
    shape: Annotated[
        Path | None, _plant("--shape", "A table whose column 'shape' is its output per MW.")
    ] = None,
    max_curtailed_percent: Annotated[
        float, _plant("--max-curtailed-percent", "The share of its energy that it may lose.")
    ] = 0.0,
    profiles: Profiles = None,
    time_steps: TimeSteps = None,
    engine: o.Engine = "embedded",
    time_limit: o.TimeLimit = None,
    as_json: o.Json = False,
    out: Annotated[
        Path | None, typer.Option("--out", help="Write the table to CSV or xlsx.", rich_help_panel="Output")
    ] = None,
    report: o.Report = None,
) -> None:
    """Find how much more generation or load each bus can take."""
    inputs = source.grid, selection.controls, profiles, shape, security.contingencies
    o.check_output(out, ".csv", ".xlsx", inputs=inputs)
    o.check_output(report, ".html", ".htm", inputs=inputs)
    arguments = arguments_of(source, switching, security)
    arguments |= {"buses": _buses(buses), "kind": kind, "cos_phi": cos_phi, "engine": engine}
    arguments |= {"profiles": profiles, "time_steps": time_step_rows(time_steps), "shape": shape}
    arguments |= {"max_curtailed_percent": max_curtailed_percent, "time_limit": time_limit}

    from gridstep.jobs.hosting.capacity import hosting_capacity

    net = source.load(time_step)
    table = hosting_capacity(
        net, controls=selection.table(net, resupply=switching.resupply) if selection else None, **arguments
    )
    if as_json:
        import json

        print(json.dumps(table.attrs | {"buses": json.loads(table.to_json(orient="records"))}))
    else:
        _print(table)
    if out:
        from gridstep.io.tables.writer import write_table

        write_table(table, out)
    if report:
        from gridstep.report import write_report

        write_report(table, report, net=net, title=Path(source.grid).name)
    raise typer.Exit(int(table["status"].isin(["congested", "failed"]).any()))
