"""`gridstep report`"""

from pathlib import Path
from typing import Annotated

import typer

from gridstep.cli import options as o

Retrofit = Annotated[
    bool,
    typer.Option(
        "--retrofit",
        help="Add the retrofit list to the report, which can take a minute.",
        rich_help_panel="Output",
    ),
]


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that `gridstep series` wrote.")],
    out: Annotated[
        Path | None, typer.Option("--out", help="The HTML file. Default: DIR/report.html.")
    ] = None,
    title: Annotated[str | None, typer.Option("--title", help="Default: the grid's name.")] = None,
    retrofit: Retrofit = False,
    retrofit_sample: Annotated[
        int | None,
        typer.Option(
            "--retrofit-sample", min=0, help="Steps to solve again for the retrofit list; 0 leaves it out."
        ),
    ] = None,
) -> None:
    """Write the HTML report of a stored series."""
    o.check_output(out, ".html", ".htm")

    from gridstep.jobs.series.result import open_series
    from gridstep.report import write_report

    path = out or folder / "report.html"
    write_report(open_series(folder), path, title=title, retrofit=retrofit, retrofit_sample=retrofit_sample)
    print(f"Wrote {path}")
