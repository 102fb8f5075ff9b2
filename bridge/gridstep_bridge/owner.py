"""The one thread that may enter Julia, and how the other threads hand it their calls.

A call from any other thread crashes Julia before 1.9, and can deadlock its collector since.
"""

import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

from gridstep_bridge.errors import JuliaFailure

T = TypeVar("T")

_STACK_BYTES = 64 << 20
"""Julia's compiler recurses deeply, and on some systems a new thread gets half a megabyte."""
_FIRST_PATIENCE_S, _LAST_PATIENCE_S = 1e-4, 0.05


class Owner:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        self._process = os.getpid()

    def run(self, job: Callable[[], T]) -> T:
        if os.getpid() != self._process:
            raise JuliaFailure("Julia does not survive a fork; start worker processes with 'spawn'")
        return self._run(job)

    def _run(self, job: Callable[[], T]) -> T:
        raise NotImplementedError

    def _serve_one(self) -> None:
        job, future = self._jobs.get()
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)
        except BaseException:
            future.set_exception(JuliaFailure("the call to Julia was interrupted"))
            raise


class OwnThread(Owner):
    """For a start off the main thread: the thread that asked may end, and Julia's must not."""

    def __init__(self) -> None:
        super().__init__()
        self._thread = threading.Thread(target=self._serve, name="julia", daemon=True)
        usual = threading.stack_size(_STACK_BYTES)
        try:
            self._thread.start()
        finally:
            threading.stack_size(usual)

    def _serve(self) -> None:
        while True:
            self._serve_one()

    def _run(self, job: Callable[[], T]) -> T:
        if threading.current_thread() is self._thread:
            return job()
        future: Future[T] = Future()
        self._jobs.put((job, future))
        return future.result()


class MainThread(Owner):
    """Its own calls cost no hand-over, and the user's own use of juliacall stays safe.

    Another thread gets its attention with SIGURG, which is ignored by default and which Python handles
    on the main thread even while that waits for a lock, a socket or a sleep.
    """

    def __init__(self) -> None:
        super().__init__()
        self._thread, self._busy = threading.main_thread(), False
        self._knock = getattr(signal, "SIGURG", None)
        on_main = threading.current_thread() is self._thread
        if on_main and self._knock and signal.getsignal(self._knock) == signal.SIG_DFL:
            signal.signal(self._knock, self._answer)

    def _answer(self, *_: object) -> None:
        while not self._busy and not self._jobs.empty():
            self._run(self._serve_one)

    def _run(self, job: Callable[[], T]) -> T:
        if threading.current_thread() is not self._thread:
            return self._hand_over(job)
        was_busy, self._busy = self._busy, True
        try:
            return job()
        finally:
            self._busy = was_busy

    def _hand_over(self, job: Callable[[], T]) -> T:
        if not self._knock or signal.getsignal(self._knock) != self._answer:
            raise JuliaFailure(
                "Julia was started on the main thread and cannot be reached from this one; "
                "use the julia engine on the main thread only, or off it from the first call on"
            )
        future: Future[T] = Future()
        self._jobs.put((job, future))
        patience_s = _FIRST_PATIENCE_S
        while not future.done():  # a knock is lost if it comes just before the main thread blocks
            signal.pthread_kill(self._thread.ident or 0, self._knock)
            wait([future], patience_s)
            patience_s = min(2 * patience_s, _LAST_PATIENCE_S)
        return future.result()
