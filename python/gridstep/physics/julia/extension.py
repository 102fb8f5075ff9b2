"""Loading PowerModels, JuMP and Ipopt into Julia, and calling them, beside the libraries that Python has."""

import ctypes
import importlib.util
import sys
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from gridstep.physics.julia.calls import call, run
from gridstep_bridge.arguments import Argument


def _load_casadis_ipopt() -> None:
    """Both engines bring a `libipopt.so.3`. Julia opens its own by path; casadi takes the first loaded."""
    casadi = importlib.util.find_spec("casadi")
    if sys.platform == "linux" and casadi and casadi.origin:
        for library in Path(casadi.origin).parent.glob("libipopt.so.3"):
            ctypes.CDLL(str(library))


@cache
def load_extension() -> Any:
    """Takes seconds, once. Returns the thread pools that the process then has."""
    _load_casadis_ipopt()
    call("load_extension")
    return ThreadpoolController()


def on_one_thread(function: str, *arguments: Argument) -> Any:
    """As `call`. Ipopt's matrices are so small that the threads of BLAS and OpenMP only slow it down."""
    pools = load_extension()

    def job() -> Any:  # OpenMP's limit holds for the thread that sets it, so Julia's own thread does
        with pools.limit(limits=1):
            return call(function, *arguments)

    return run(job)
