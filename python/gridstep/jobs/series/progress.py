"""The progress of a series, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from gridstep.progress import doing, showing


@contextmanager
def progress_bar(total: int, stored: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts steps as done. Without a terminal, a line is logged now and then."""
    console = Console(stderr=True, highlight=False)
    is_live = shown and (console.is_terminal or console.is_jupyter)
    columns = BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    started = time.monotonic()
    done = stored
    if shown and stored:
        console.print(f"Resuming: {stored:,} of {total:,} steps are stored already.")
    with (
        Progress(*columns, console=console, disable=not is_live, redirect_stdout=False) as bar,
        showing(shown),
        doing("" if is_live else "Solving") as activity,
    ):
        activity.detail = f"{done:,} of {total:,} steps"
        task = bar.add_task(activity.detail, total=total, completed=done)

        def advance(steps: int) -> None:
            nonlocal done
            done, now = done + steps, time.monotonic()
            # From the whole run: Rich's own estimate looks back half a minute, and a windy week misleads it.
            left = timedelta(seconds=round((now - started) * (total - done) / (done - stored)))
            text = f"{done:,} of {total:,} steps, {left} left"
            bar.update(task, completed=done, description=text)
            activity.detail = text

        yield advance
