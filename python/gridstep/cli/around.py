"""What happens around every command: waits are explained, and faults name the grid's file."""

import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from typing import Any

from gridstep import progress
from gridstep.errors import InputError


@contextmanager
def _naming_the_file(grid: str | None) -> Iterator[None]:
    """Faults in a net's elements are found after it is loaded, and so lack the name of its file."""
    try:
        yield
    except InputError as error:
        if grid is None or not os.path.exists(grid):
            raise
        raise InputError(
            replace(fault, file=grid, row=None) if fault.element and not fault.file else fault
            for fault in error.faults
        ) from error


def _is_importing(thread: int) -> bool:
    """A command imports its libraries as it needs them, which takes seconds."""
    stack = traceback.walk_stack(sys._current_frames().get(thread))
    return any(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in stack)


def wrapped(name: str, command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        thread = threading.get_ident()
        # A program that asks for JSON may read both streams as one.
        shown = progress.is_interactive() or not arguments.get("as_json")
        with (
            progress.showing(shown),
            progress.doing(lambda: "Loading libraries" if _is_importing(thread) else f"Running {name}"),
            _naming_the_file(arguments.get("grid")),
        ):
            command(**arguments)

    return run
