"""A Dask scheduler and worker processes on this machine.

Dask's own `LocalCluster` starts workers through multiprocessing, which runs the user's script again in
each of them unless it has a `__main__` guard. These workers are plain subprocesses.
"""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import LocalCluster

from gridstep.errors import EngineError

LOOPBACK = "127.0.0.1"
SETTINGS: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # Compiled code and Julia hold the interpreter's lock, so a busy worker can miss heartbeats for long.
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.allowed-failures": 1,
    # Dask's log for its own developers would keep the last 1,000 messages, each with a chunk's profiles.
    "distributed.admin.low-level-log-length": 0,
}
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "JULIA_NUM_THREADS")


class LocalWorkers:
    def __init__(self, address: str, count: int, scratch: Path) -> None:
        self.address, self._scratch = address, scratch
        self._processes = [self._start(slot) for slot in range(count)]

    def _log(self, slot: int) -> Path:
        return self._scratch / f"worker-{slot}.log"

    def _start(self, slot: int) -> subprocess.Popen[bytes]:
        environment = os.environ | dict.fromkeys(_ONE_THREAD, "1")
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        environment["DASK_TEMPORARY_DIRECTORY"] = str(self._scratch)
        with self._log(slot).open("wb") as log:
            # In a session of its own, so that Ctrl-C reaches only the process that knows what to say.
            return subprocess.Popen(
                [sys.executable, "-P", "-m", "gridstep.jobs.series.worker", self.address],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )

    def revive(self) -> None:
        """Replace the workers that have died. One that gave up with an error would only do so again."""
        for slot, process in enumerate(self._processes):
            if process.poll() == 1:
                last_words = self._log(slot).read_text(errors="replace").strip().rpartition("\n")[2]
                raise EngineError(f"a worker process gave up: {last_words}")
            if process.returncode is not None:
                process.communicate()
                self._processes[slot] = self._start(slot)

    def close(self) -> None:
        for process in self._processes:
            process.kill()  # they hold nothing that needs saving
            process.communicate()


@contextmanager
def local_workers(count: int) -> Iterator[LocalWorkers]:
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="gridstep-"))
        stack.enter_context(dask.config.set(SETTINGS))
        cluster = LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        workers = LocalWorkers(cluster.scheduler_address, count, Path(scratch))
        stack.callback(workers.close)
        yield workers
