"""An exported case in Julia, with a solver that gridstep does not depend on."""

import json
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.powermodels import Data
from gridstep.physics.julia.extension import load_extension
from gridstep_bridge import runtime


class Answer(NamedTuple):
    status: str
    objective: float
    cpu_seconds: float
    pg: Floats


@cache
def _julia() -> Any:
    load_extension()
    main = sys.modules["juliacall"].Main
    main.include(str(Path(__file__).with_suffix(".jl")))
    return main


def load(package: str) -> bool:
    """Whether the Julia engine runs, and its project has this package too."""
    if runtime.missing() or _julia().Base.identify_package(package) is None:
        return False
    _julia().seval(f"import {package}")
    return True


def solve(function: str, data: Data, *arguments: float) -> Answer:
    """By a function of powermodels.jl."""
    with tempfile.TemporaryDirectory() as folder, load_extension().limit(limits=1):
        file = Path(folder, "case.json")
        file.write_text(json.dumps(data), "utf-8")
        status, objective, seconds, pg = getattr(_julia(), function)(str(file), *arguments)
    return Answer(status, objective, seconds, np.array(pg))
