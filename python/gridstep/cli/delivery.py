"""How the commands that solve one instant hand over their result."""

import json
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import typer

from gridstep.cli import options as o
from gridstep.cli.groups import Group
from gridstep.cli.options import check_output
from gridstep.errors import InputError

if TYPE_CHECKING:
    from gridstep.result import Result


@dataclass(frozen=True)
class Delivery(Group):
    time_step: o.TimeStep = None
    as_json: o.Json = False
    out: o.Out = None
    playbook: o.Playbook = None
    report: o.Report = None
    verbose: o.Verbose = False

    def prepare(self, *inputs: object) -> None:
        """Before the work, so that what could not be written after it is refused at once."""
        check_output(self.out, ".csv", ".xlsx", inputs=inputs)
        check_output(self.playbook, ".csv", ".xlsx", inputs=inputs)
        check_output(self.report, ".html", ".htm", inputs=inputs)
        if self.out and self.playbook and self.out.resolve() == self.playbook.resolve():
            raise InputError("--out and --playbook name the same file")
        if self.verbose:
            logger = logging.getLogger("gridstep")
            logger.addHandler(logging.StreamHandler())
            logger.setLevel(logging.DEBUG)

    def hand_over(self, result: "Result", net: Any, grid: str) -> NoReturn:
        when = "" if self.time_step is None else f", time step {self.time_step}"
        if self.as_json:
            print(json.dumps(result.to_dict(), allow_nan=False))
        else:
            from gridstep.cli.summary import print_summary

            print_summary(result, grid + when)
        for path, table in ((self.out, result.setpoints), (self.playbook, result.playbook)):
            if path:
                from gridstep.io.tables.writer import write_table

                write_table(table, path)
        if self.report:
            from gridstep.report import write_report

            write_report(result, self.report, net=net, title=Path(grid).name + when)
        raise typer.Exit(0 if result.status in ("solved", "uncongested") else 1)
