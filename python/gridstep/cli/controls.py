"""`gridstep controls`"""

from pathlib import Path
from typing import Annotated

import typer

from gridstep.cli import options as o
from gridstep.errors import Fault, InputError


def command(
    grid: o.Grid,
    out: Annotated[Path | None, typer.Option("--out", help="A CSV or xlsx file. Default: print CSV.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    time_step: o.TimeStep = None,
    no_storage: o.NoStorage = False,
) -> None:
    """Write a controls table for a grid, to edit and pass to --controls."""
    o.check_output(out, ".csv", ".xlsx", inputs=(grid,))
    if out and out.exists() and not force:
        raise InputError(Fault("exists and may hold your edits; --force replaces it", file=str(out)))

    from gridstep.grid.controls.template import controls_template
    from gridstep.io.load import load_grid
    from gridstep.io.tables.writer import csv_text, write_table

    table = controls_template(load_grid(grid, o.row_or_stamp(time_step), storage=not no_storage))
    if out is None:
        print(csv_text(table), end="")
    else:
        write_table(table, out)
        print(f"Wrote {len(table)} controls to {out}")
