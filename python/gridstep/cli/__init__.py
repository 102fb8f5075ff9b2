"""The command line. Each command lives in its own module and imports what is heavy only when it runs."""

import sys
import warnings
from typing import Any

import typer

from gridstep.cli import compare, controls, doctor, export, hosting, opf, paper, replay, report, series, solve
from gridstep.cli.around import wrapped
from gridstep.cli.groups import with_groups
from gridstep.errors import EngineError, InputError

app = typer.Typer(
    help="Clear overvoltage and overload with devices that move in steps.",
    epilog="Exit status: 0 solved or uncongested, 1 infeasible or failed, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command("solve")(solve.command)
app.command("series")(series.command)
app.command("replay")(replay.command)
app.command("report")(report.command)
app.command("controls")(controls.command)
app.command("opf")(opf.command)
app.command("hosting")(hosting.command)
app.command("compare")(compare.command)
app.command("export")(export.command)
app.command("paper")(paper.command)
app.command("doctor")(doctor.command)
for entry in app.registered_commands:
    if entry.callback:
        entry.callback = wrapped(entry.name or "", with_groups(entry.callback))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"gridstep: warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Errors that the user can mend end as one message, without a traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("ignore", FutureWarning)  # these are for the libraries' developers
        try:
            app(arguments, prog_name="gridstep")
        except (InputError, EngineError, OSError) as error:
            print(f"gridstep: {error}", file=sys.stderr)
            sys.exit(1 if isinstance(error, EngineError) else 2)
