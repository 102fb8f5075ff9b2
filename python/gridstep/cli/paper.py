"""`gridstep paper`"""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from gridstep.cli import options as o
from gridstep.errors import Fault, InputError

_SAMPLE, _SEED = 20, 0


def _numbers(text: str, option: str, faults: list[Fault]) -> list[int]:
    """A list such as `1-5,12,22`, in order and without repeats."""
    numbers: set[int] = set()
    for item in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,5})\s*(?:-\s*(\d{1,5})\s*)?", item)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else ()
        if not span:
            message = f"{item.strip()!r} is neither a number of up to five digits nor a range such as 1-5"
            faults.append(Fault(message, field=option))
        numbers.update(span)
    return sorted(numbers)


def command(
    out: Annotated[Path, typer.Option("--out", help="The folder for the rows, tables and figures.")] = Path(
        "paper"
    ),
    counts: Annotated[str, typer.Option("--counts", help="Stepwise farms, such as 1-5,12,22.")] = "1-22",
    sample: Annotated[
        int | None, typer.Option("--sample", min=1, help="Time steps to draw.", show_default=str(_SAMPLE))
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option("--seed", min=0, max=2**32 - 1, help="Decides the draw.", show_default=str(_SEED)),
    ] = None,
    time_steps: Annotated[
        str | None,
        typer.Option("--time-steps", help="Rows of the profiles, such as 9566,33091, and no draw."),
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Confirm the answers with runpp. Slower.")] = False,
    engine: o.Engine = "embedded",
) -> None:
    """Run the study of the deflation paper (Heid et al.) with all methods, and draw its figures."""
    faults: list[Fault] = []
    stepwise = _numbers(counts, "--counts", faults)
    steps = [] if time_steps is None else _numbers(time_steps, "--time-steps", faults)
    if time_steps is not None and (sample, seed) != (None, None):
        faults.append(Fault("cannot be combined with --sample or --seed", field="--time-steps"))
    if faults:
        raise InputError(faults)

    from gridstep.io.files import atomic_write
    from gridstep.io.load import load_grid
    from gridstep.io.tables.writer import csv_text
    from gridstep.jobs.series.progress import progress_bar
    from gridstep.studies.paper.cases import GRID, Cases
    from gridstep.studies.paper.figures import draw_figures
    from gridstep.studies.paper.runs import run_study
    from gridstep.studies.paper.scoreboard import Scoreboard
    from gridstep.studies.paper.summary import summary

    cases = Cases(load_grid(GRID, storage=False), engine)
    cases.check(steps, stepwise)
    steps = steps or cases.draw_time_steps(sample or _SAMPLE, _SEED if seed is None else seed)
    with atomic_write(out / "runs.csv") as scratch:
        scratch.touch()  # a folder that cannot be written to is refused before the work
        print(f"{GRID}: {len(steps)} time steps for each of {len(stepwise)} counts.", file=sys.stderr)
        with progress_bar(len(steps) * len(stepwise), stored=0, shown=True) as advance:
            study = run_study(cases, steps, stepwise, check=check, advance=advance)
        scratch.write_text(csv_text(study.runs), encoding="utf-8", newline="")

    board = Scoreboard(study.runs)
    tables = summary(board)
    with atomic_write(out / "summary.md") as scratch:
        scratch.write_text(tables, encoding="utf-8")
    draw_figures(study, board, out)
    print(tables, end="")
    print(f"The rows, the tables and the figures are in {out}.", file=sys.stderr)
