"""What gridstep is doing, told during any wait of over two seconds. It imports nothing heavy.

Code that may take long runs `with doing("Reading the grid")`, which costs microseconds. A thread watches
the open activities and writes a line now and then, so the code itself never looks at the clock.
"""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

_log = logging.getLogger(__name__)

PATIENCE_S = 2.0
"""Before the first line, and at least between two."""
_LONGEST_SILENCE_S = 30.0

SEARCHING = "Searching for set points"


@dataclass(eq=False)
class Activity:
    name: str | Callable[[], str]
    """Empty for one that shows its progress by itself."""
    detail: str = ""
    """How far it has come."""
    started: float = field(default_factory=time.monotonic)


_open: ContextVar[list[Activity] | None] = ContextVar("activities", default=None)
"""This thread's activities, the outermost first, while they are watched."""
_shown: ContextVar[bool | None] = ContextVar("shown", default=None)


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _to_stderr(line: str) -> None:
    print(f"gridstep: {line}", file=sys.stderr, flush=True)


def _writer() -> Callable[[str], None] | None:
    shown = _shown.get()
    if not shown and _log.isEnabledFor(logging.INFO):
        return _log.info
    return _to_stderr if (is_interactive() if shown is None else shown) else None


def _watch(activities: list[Activity], write: Callable[[str], None], ended: threading.Event) -> None:
    """Tell of a new activity at once, and of the same one again at growing intervals."""
    told, told_at = "", time.monotonic()
    while not ended.wait(PATIENCE_S / 10):
        now = time.monotonic()
        lasting = [activity for activity in activities[:] if now - activity.started >= PATIENCE_S / 4]
        if not lasting or now - told_at < PATIENCE_S:
            continue
        activity = lasting[-1]
        name = activity.name() if callable(activity.name) else activity.name
        seconds = now - activity.started
        if name and (name != told or now - told_at >= min(seconds / 3, _LONGEST_SILENCE_S)):
            write(f"{name}{activity.detail and ': '}{activity.detail} ({seconds:.0f} s)")
            told, told_at = name, now


@contextmanager
def _watched(write: Callable[[str], None]) -> Iterator[list[Activity]]:
    activities: list[Activity] = []
    ended, token = threading.Event(), _open.set(activities)
    watcher = threading.Thread(target=_watch, args=(activities, write, ended), daemon=True)
    watcher.start()
    try:
        yield activities
    finally:
        ended.set()
        _open.reset(token)
        watcher.join()


@contextmanager
def doing(name: str | Callable[[], str]) -> Iterator[Activity]:
    """Name what a block or, as a decorator, a function does. The innermost name is the one that shows."""
    with ExitStack() as stack:
        activities, activity = _open.get(), Activity(name)
        if activities is None:
            activities = stack.enter_context(_watched(write)) if (write := _writer()) else []
        activities.append(activity)
        stack.callback(activities.remove, activity)
        yield activity


def watched(name: str) -> Activity | None:
    """The open activity of this name, if anyone would see its detail."""
    return next((activity for activity in _open.get() or () if activity.name == name), None)


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Whether activities that start in the block go to standard error. By default they do if interactive."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)
