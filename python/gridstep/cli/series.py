"""`gridstep series`"""

from __future__ import annotations

import json
import logging
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridstep.cli import groups as g
from gridstep.cli import options as o
from gridstep.cli.report import Retrofit
from gridstep.errors import Fault, InputError

if TYPE_CHECKING:
    from gridstep.jobs.series.result import SeriesResult

_REPORT = "report.html"
_STEPS_SHOWN = 5
_INTERRUPTED = 130


def _series(name: str, help: str, **more: Any) -> Any:
    return typer.Option(name, help=help, rich_help_panel="Series", **more)


def _output(name: str, help: str, **more: Any) -> Any:
    return typer.Option(name, help=help, rich_help_panel="Output", **more)


Out = Annotated[
    Path, _output("--out", "The folder for the results. The same command resumes in it.", metavar="DIR")
]
Setpoints = Annotated[
    Path | None, _output("--setpoints", "Write a row of set points per step to CSV or xlsx.")
]
Commands = Annotated[
    Path | None,
    _output("--commands", "Write the list of commands (time, device, from, to, why) to CSV or xlsx."),
]
Horizon = Annotated[
    int | None,
    _series("--horizon", "Plan this many steps together, with commands, ramps and storage.", metavar="N"),
]
NoReport = Annotated[bool, _output("--no-report", f"Do not write DIR/{_REPORT}.")]
Profiles = Annotated[
    Path | None, _series("--profiles", "A CSV, xlsx or Parquet table. Default: the grid's own.")
]
TimeSteps = Annotated[
    str | None, _series("--time-steps", "Rows or time stamps: A up to, but without, B.", metavar="A:B")
]
StepMinutes = Annotated[float | None, _series("--step-minutes", "A step's length, without time stamps.")]
Check = Annotated[
    str | None,
    _series("--check", "The steps that runpp confirms: sample, all or none. Default: all of a plan."),
]
Ensemble = Annotated[
    list[str] | None,
    _series("--ensemble", f"Other forecasts that the plan must hold in. {o.MANY_FILES}", metavar="FILES"),
]
ForecastError = Annotated[
    str | None,
    _series(
        "--forecast-error", "Draw such forecasts: errors in percent of rated power.", metavar="sgen=10,load=3"
    ),
]
Risk = Annotated[
    float, _series("--risk", "The share of those forecasts that may break a limit in each step.")
]
After = Annotated[
    Path | None, _series("--after", "Start from what this earlier series has in force.", metavar="DIR")
]
Statement = Annotated[
    Path | None, _output("--statement", "Write each unit's lost energy and cost to CSV or xlsx.")
]
ChunkSteps = Annotated[
    int,
    _series("--chunk-steps", "Steps per stored chunk. Without --horizon, taps carry over within one only."),
]
Workers = Annotated[int | None, _series("--workers", "Local processes. Default: one per core.")]
Scheduler = Annotated[str | None, _series("--scheduler", "Solve on this Dask cluster.", metavar="ADDRESS")]


def _end_of_range(text: str) -> int | str | None:
    """Raises CellError for what is neither empty, nor a row, nor a time stamp."""
    from gridstep.io.tables.stamps import parse_stamp

    if isinstance(end := o.row_or_stamp(text.strip() or None), str):
        parse_stamp(end)
    return end


def time_step_rows(text: str | None) -> slice | None:
    """A time stamp has colons of its own, so each is tried as the separator."""
    from gridstep.io.tables.cells import CellError

    if text is None:
        return None
    readings = []
    for mark in re.finditer(r"\.\.|:", text):
        with suppress(CellError):
            readings.append(slice(_end_of_range(text[: mark.start()]), _end_of_range(text[mark.end() :])))
    readings = [
        r
        for r in readings
        if isinstance(r.start, str) == isinstance(r.stop, str) or None in (r.start, r.stop)
    ]
    if len(readings) != 1:
        example = "0:96 or '2016-06-01 10:30..2016-06-02'"
        raise InputError(
            Fault(f"{text!r} is not like {example}, the first step and the end", field="--time-steps")
        )
    return readings[0]


def _summary(series: SeriesResult) -> list[str]:
    steps, asked = series.steps, series.time_steps
    peak_mw = steps["curtailed_mw"].fillna(0).max()
    counts = ", ".join(f"{count:,} {status}" for status, count in series.counts.items() if count)
    lines = [
        f"{series.title}, time steps {asked.start}:{asked.stop}: {series.status}",
        f"{len(steps):,} steps: {counts}. runpp gave the verdict on {steps['checked'].sum():,}.",
        f"Curtailed: {series.curtailed_mwh:,.3f} MWh, at most {peak_mw:,.3f} MW.",
    ]
    lines += [f"Caution: {caveat}" for caveat in series.caveats]
    if series.raised_mwh:
        lines.append(f"Raised: {series.raised_mwh:,.3f} MWh.")
    if series.options["loss_price"]:
        lines.append(f"Losses: {series.losses_mwh or 0:,.3f} MWh.")
    if series.sharing_cost is not None:
        lines.append(
            f"Sharing {series.options['sharing']} costs {series.sharing_cost:,.3f} more than the optimum."
        )
    if series.horizon:
        lines.append(
            f"The plan costs {series.cost:,.3f} with {series.commands:,} commands; each step alone, "
            f"{steps['alone_cost'].sum():,.3f} with {steps['alone_commands'].sum():,.0f}."
        )
    uncleared = steps[steps["status"].isin(["failed", "infeasible"])].sort_values("status", kind="stable")
    lines += [
        f"Step {row.step}, {row.status}: {row.message}" for row in uncleared.head(_STEPS_SHOWN).itertuples()
    ]
    if len(uncleared) > _STEPS_SHOWN:
        lines.append(f"{len(uncleared) - _STEPS_SHOWN:,} more steps were not cleared.")
    if timed_out := steps["timed_out"].sum():
        lines.append(f"The time limit ran out in {timed_out:,} steps.")
    return [*lines, *(f"Note: {note}" for note in series.notes), f"Results: {series.folder}"]


def _write_report(series: SeriesResult, retrofit: bool) -> None:
    """The results are stored by now, so a report that fails only warns."""
    path = series.folder / _REPORT
    try:
        from gridstep.report import write_report

        print(f"Writing {path} (--no-report skips this)", file=sys.stderr)
        write_report(series, path, retrofit=retrofit)
    except Exception as error:
        print(f"gridstep: warning: the results are stored, but the report failed: {error}", file=sys.stderr)


def _errors(text: str) -> dict[str, float]:
    try:
        return {
            name.strip(): float(value) for name, value in (re.split("[=:]", part) for part in text.split(","))
        }
    except ValueError:
        raise InputError(Fault(f"{text!r} is not like sgen=10,load=3", field="--forecast-error")) from None


@dataclass(frozen=True)
class Steps(g.Group):
    """Which time steps are solved, and how."""

    profiles: Profiles = None
    time_steps: TimeSteps = None
    step_minutes: StepMinutes = None
    horizon: Horizon = None
    after: After = None
    ensemble: Ensemble = None
    forecast_error: ForecastError = None
    risk: Risk = 0.0
    check: Check = None
    chunk_steps: ChunkSteps = 96
    workers: Workers = None
    scheduler: Scheduler = None

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "time_steps": time_step_rows(self.time_steps),
            "ensemble": o.files_in(self.ensemble, "--ensemble") if self.ensemble else None,
            "forecast_error": None if self.forecast_error is None else _errors(self.forecast_error),
        }


def command(
    source: g.Source,
    out: Out,
    when: Steps,
    selection: g.Selection,
    switching: g.Switching,
    search: g.Curtailment,
    security: g.Security,
    as_json: o.Json = False,
    setpoints: Setpoints = None,
    commands: Commands = None,
    playbook: o.Playbook = None,
    statement: Statement = None,
    no_report: NoReport = False,
    retrofit: Retrofit = False,
) -> None:
    """Clear every time step of a grid's profiles, and store the results in a folder."""
    if retrofit and no_report:
        raise InputError("--retrofit adds to the report, so it cannot be combined with --no-report")
    if retrofit and when.horizon is not None:
        raise InputError("--retrofit solves single steps again, so it cannot be combined with --horizon")
    files = {
        "--setpoints": setpoints,
        "--commands": commands,
        "--playbook": playbook,
        "--statement": statement,
    }
    written = {flag: path for flag, path in files.items() if path}
    for (one, path), (other, same) in combinations(written.items(), 2):
        if path.resolve() == same.resolve():
            raise InputError(f"{one} and {other} name the same file")
    inputs = source.grid, selection.controls, when.profiles, security.contingencies
    for path in written.values():
        if path.parent.resolve() == out.resolve() and not out.exists():
            o.check_output(Path(path.name), ".csv", ".xlsx")  # its folder is about to be made
        else:
            o.check_output(path, ".csv", ".xlsx", inputs=inputs)
    arguments = g.arguments_of(source, when, switching, search, security)
    # Dask logs tracebacks for what gridstep survives, or reports in its own words.
    logging.getLogger("distributed.client").disabled = True
    logging.getLogger("distributed.batched").disabled = True
    try:
        from gridstep.io.tables.writer import write_table
        from gridstep.jobs.series.run import solve_series

        net = source.load()
        series = solve_series(
            net,
            selection.table(net, resupply=switching.resupply),
            out,
            title=Path(source.grid).name,
            **arguments,
        )
        print(
            json.dumps(series.to_dict(), allow_nan=False) if as_json else "\n".join(_summary(series)),
            flush=True,
        )
        if setpoints:
            write_table(series.schedule(), setpoints)
        if commands:
            series.write_commands(commands)
        if playbook:
            write_table(series.playbook, playbook)
        if statement:
            series.statement(statement)
        if not no_report:
            _write_report(series, retrofit)
    except KeyboardInterrupt:
        print(f"gridstep: interrupted. Run the same command again to resume in {out}.", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None
    raise typer.Exit(0 if series.status in ("solved", "uncongested") else 1)
