"""Importing juliacall, which starts Julia, without losing Ctrl-C, standard output or a clean exit."""

import atexit
import ctypes
import importlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import partial
from typing import Any, TextIO, cast
from unittest.mock import patch

from gridstep_bridge.owner import Owner, OwnThread

_PYTHONS_SIGNALS = ("SIGINT", "SIGTERM")


def _option(name: str) -> str | None:
    """A juliacall option that the user has set."""
    value = sys._xoptions.get("juliacall-" + name.replace("_", "-"))
    return str(value) if value else os.environ.get("PYTHON_JULIACALL_" + name.upper())


def _environment() -> dict[str, str]:
    """With several threads Julia needs its signal handlers: its collector stops them through SIGSEGV."""
    if _option("handle_signals"):
        return {}
    threads = _option("threads") or os.environ.get("JULIA_NUM_THREADS", "1")
    return {"PYTHON_JULIACALL_HANDLE_SIGNALS": "no" if threads == "1" else "yes"}


@contextmanager
def _setting(variables: dict[str, str]) -> Iterator[None]:
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]


@contextmanager
def _keeping_signals() -> Iterator[None]:
    """Through the C API, because `signal.signal` works on the main thread only."""
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))
    with ExitStack() as restore:
        if hasattr(signal, "pthread_sigmask"):
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [])
            restore.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
        for name in _PYTHONS_SIGNALS:
            restore.callback(put, getattr(signal, name), get(getattr(signal, name)))
        yield


class _AsideOnThisThread:
    """Standard output that sends what this thread prints, which is juliapkg's log, to standard error."""

    def __init__(self) -> None:
        self._thread, self._stdout = threading.current_thread(), sys.stdout

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr if threading.current_thread() is self._thread else self._stdout, name)


@contextmanager
def _exiting_on(owner: Owner) -> Iterator[None]:
    """juliacall registers Julia's exit hook with `atexit`, which would run it on the main thread."""
    register, thread = atexit.register, threading.current_thread()

    def register_on_owner(hook: Callable[..., Any], /, *arguments: Any, **named: Any) -> Callable[..., Any]:
        job = partial(hook, *arguments, **named)
        register(partial(owner.run, job) if threading.current_thread() is thread else job)
        return hook

    with patch.object(atexit, "register", register_on_owner):
        yield


def import_juliacall(owner: Owner) -> Any:
    """To be run by the owner."""
    with ExitStack() as stack:
        stack.enter_context(_setting(_environment()))
        stack.enter_context(_keeping_signals())
        stack.enter_context(redirect_stdout(cast(TextIO, _AsideOnThisThread())))
        if isinstance(owner, OwnThread):
            stack.enter_context(_exiting_on(owner))
        juliacall = importlib.import_module("juliacall")
    keep_for_ever(dict(vars(juliacall)))
    return juliacall


def keep_for_ever(value: object) -> None:
    """Freeing a Julia value enters Julia, which Python's shutdown would do late and on the wrong thread."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(value))
