"""What runs on a Dask worker. Run as a script with a scheduler's address, it is a local worker."""

import asyncio
import os
import pickle
import sys
import threading
import zlib
from functools import lru_cache
from importlib.metadata import version

from gridstep.errors import EngineError
from gridstep.jobs.series.driver import Carry, Driver, Solved
from gridstep.jobs.series.study import Setup, Timeline

_ONE_AT_A_TIME = threading.Lock()
"""A cluster's worker may have several threads. The kept model serves one, and so does Julia."""


def pack(setup: Setup) -> bytes:
    """It goes with every task, so that a worker needs no files and may join or be replaced at any time."""
    return zlib.compress(pickle.dumps(setup))


def _unpack(packed: bytes, client_version: str) -> Setup:
    if version("gridstep") != client_version:
        raise EngineError(f"a worker has gridstep {version('gridstep')}, and this machine {client_version}")
    setup: Setup = pickle.loads(zlib.decompress(packed))
    return setup


@lru_cache(2)
def _kept_driver(packed: bytes, client_version: str) -> Driver:
    return Driver(_unpack(packed, client_version))


def solve_steps(
    packed: bytes, client_version: str, timeline: Timeline, series: range, steps: range, carry: Carry
) -> Solved:
    try:
        with _ONE_AT_A_TIME:
            return _kept_driver(packed, client_version).solve(timeline, series, steps, carry)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
    # Only the words travel: an error that Dask cannot pickle would leave the task running for ever.
    raise EngineError(f"a worker cannot go on: {cause}")


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, which closes however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


async def _serve(scheduler: str) -> None:
    import dask
    from distributed import Worker

    from gridstep.jobs.series.local import LOOPBACK, SETTINGS

    dask.config.set(SETTINGS)
    http = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    # Without a memory limit, as Dask pauses for ever a worker whose memory it cannot spill.
    async with Worker(scheduler, host=LOOPBACK, nthreads=1, memory_limit=0, **http) as worker:  # type: ignore[arg-type]
        await worker.finished()


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    asyncio.run(_serve(sys.argv[1]))
