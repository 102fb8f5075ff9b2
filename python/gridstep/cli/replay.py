"""`gridstep replay`"""

from pathlib import Path
from typing import Annotated

import typer

from gridstep.cli import options as o

_SHOWN = 20


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that `gridstep series` wrote.")],
    profiles: Annotated[
        list[str], typer.Option("--profiles", metavar="FILES", help=f"What comes true. {o.MANY_FILES}")
    ],
    out: Annotated[
        Path | None, typer.Option("--out", help="Write a row for each step, as CSV or xlsx.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Carry out a series' commands while other profiles come true."""
    files = o.files_in(profiles, "--profiles")
    o.check_output(out, ".csv", ".xlsx", inputs=tuple(files))

    from gridstep.io.tables.writer import write_table
    from gridstep.jobs.series.result import open_series

    table = open_series(folder).replay(files[0] if len(files) == 1 else files)
    if out:
        write_table(table, out)
    broken = table[~table["clear"]]
    if as_json:
        print(table.to_json(orient="records", double_precision=15))
    else:
        print(f"{len(broken)} of {len(table)} steps break a limit ({len(broken) / len(table):.2%}).")
        if len(broken):
            print(broken.drop(columns=["clear", "name"]).head(_SHOWN).to_string(index=False, na_rep=""))
    raise typer.Exit(int(len(broken) > 0))
