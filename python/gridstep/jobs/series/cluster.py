"""Solving chunks on Dask. Workers only compute; this process alone touches the folder."""

from __future__ import annotations

import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from typing import TypeVar

import pyarrow as pa
from distributed import Client, Future, KilledWorker

from gridstep.errors import EngineError, Fault, InputError
from gridstep.jobs.series.driver import Carry, Solved
from gridstep.jobs.series.local import local_workers
from gridstep.jobs.series.records import Records
from gridstep.jobs.series.schema import FORMAT_VERSION, Tables, schemas_of
from gridstep.jobs.series.study import Study
from gridstep.jobs.series.warmup import compile_kernels
from gridstep.jobs.series.worker import pack, solve_steps

T = TypeVar("T")

_POLL_S = 0.02
_WATCH_S = 0.5
_CONNECT_S = 10
_PATIENCE_S = 30
_TASKS_PER_WORKER = 3
"""Enough to keep the workers busy, and few enough that memory does not grow with the series."""


class Runner:
    def __init__(self, client: Client, study: Study, revive: Callable[[], None] = lambda: None) -> None:
        self._client, self._timeline, self._revive = client, study.timeline, revive
        self._horizon = study.setup.horizon
        self._arguments = pack(study.setup), version("gridstep")
        self._last_seen_workers: float | None = time.monotonic()

    def _submit(self, steps: range, carry: Carry) -> Future[Solved]:
        key, series, needed = f"gridstep-{uuid.uuid4().hex}", self._timeline.steps, steps
        if self._horizon:
            needed = range(max(steps.start - self._horizon, series.start), series.stop)
        future: Future[Solved] = self._client.submit(
            solve_steps, *self._arguments, self._timeline.part(needed), series, steps, carry, key=key
        )
        return future

    def _worker_count(self) -> int:
        if self._client.status != "running":
            raise ConnectionError
        self._revive()
        count = len(self._client.nthreads())
        if count:
            self._last_seen_workers = time.monotonic()
        elif self._last_seen_workers and time.monotonic() - self._last_seen_workers > _PATIENCE_S:
            warnings.warn("the scheduler has no workers; waiting for one to join", stacklevel=2)
            self._last_seen_workers = None
        return count

    @staticmethod
    def _finished(futures: list[Future[Solved]]) -> list[Future[Solved]]:
        """`distributed.wait` would need this client to replace the user's as the default one."""
        deadline = time.monotonic() + _WATCH_S
        while not (done := [future for future in futures if future.done()]) and time.monotonic() < deadline:
            time.sleep(_POLL_S)
        return done

    def _outcome(self, future: Future[T]) -> T | None:
        """Wait for a task. None if it keeps killing its worker."""
        # A result can die with its worker before it is fetched, so the workers need watching till then.
        timeout_s = _WATCH_S
        while True:
            try:
                solved: T = future.result(timeout_s)
            except TimeoutError:
                timeout_s *= 1.5  # it covers the transfer too, which may be slow
                self._worker_count()
            except KilledWorker:
                return None
            else:
                return solved

    def solve(self, chunks: list[range]) -> Iterator[tuple[range, Tables]]:
        """In the order in which they finish."""
        waiting, deadly = chunks[::-1], []
        running: dict[Future[Solved], range] = {}
        while waiting or running:
            room = _TASKS_PER_WORKER * max(self._worker_count(), 1)
            while waiting and len(running) < room:
                chunk = waiting.pop()
                running[self._submit(chunk, Carry())] = chunk
            for future in self._finished(list(running)):
                chunk = running.pop(future)
                if solved := self._outcome(future):
                    yield chunk, solved.tables
                else:
                    deadly.append(chunk)
        for chunk in deadly:
            yield chunk, self._step_by_step(chunk)

    def solve_next(self, chunk: range, carry: Carry) -> Solved:
        """For chunks that go in order."""
        if (solved := self._outcome(self._submit(chunk, carry))) is None:
            raise EngineError(
                f"each worker that went on from step {chunk.start} crashed or ran out of memory"
            )
        return solved

    def _step_by_step(self, chunk: range) -> Tables:
        """Find the steps that crash a worker. Nothing else runs, as Dask blames all of a worker's tasks."""
        parts, carry = [], Carry()
        for step in chunk:
            if solved := self._outcome(self._submit(range(step, step + 1), carry)):
                parts.append(solved.tables)
                carry = solved.carry
            else:
                records = Records(self._timeline, schemas_of(FORMAT_VERSION, False))
                records.add_failure(step, "each worker that tried this step crashed or ran out of memory")
                parts.append(records.tables())
        return {name: pa.concat_tables(part[name] for part in parts) for name in parts[0]}


def _close(client: Client) -> None:
    with suppress(OSError, CancelledError):  # the scheduler may be gone
        client.close(_CONNECT_S)


@contextmanager
def connect(study: Study, workers: int, scheduler: str | None) -> Iterator[Runner]:
    """To a scheduler, or else to that many new local workers."""
    with ExitStack() as stack:
        if scheduler is None:
            local = stack.enter_context(local_workers(workers))
            if study.setup.engine == "embedded":
                compile_kernels()  # while the workers start
        try:
            client = Client(scheduler or local.address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(Fault(f"cannot connect to {scheduler}: {error}", field="scheduler")) from error
        stack.callback(_close, client)
        try:
            yield Runner(client, study) if scheduler else Runner(client, study, local.revive)
        except ImportError as error:
            raise EngineError(f"a worker lacks what this machine has installed: {error}") from error
        except Exception as error:  # what Dask raises for a lost scheduler depends on the moment
            if isinstance(error, OSError | CancelledError) or client.status != "running":
                raise EngineError("the connection to the Dask scheduler was lost") from error
            raise
