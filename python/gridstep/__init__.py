"""Clear grid congestion with devices that move in steps.

The names in `__all__` are the whole public surface. They load on first use, so that importing
gridstep, and `gridstep --help`, do not wait for pandapower.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gridstep.errors import EngineError, InputError
from gridstep.notebook import show_with

if TYPE_CHECKING:
    from gridstep.io.load import load_grid
    from gridstep.jobs.hosting.capacity import hosting_capacity
    from gridstep.jobs.series.result import SeriesResult, open_series
    from gridstep.jobs.series.run import solve_series
    from gridstep.jobs.solver import Solver, minimize_cost, solve
    from gridstep.report import write_report
    from gridstep.result import Result

__all__ = [
    "EngineError",
    "InputError",
    "Result",
    "SeriesResult",
    "Solver",
    "hosting_capacity",
    "load_grid",
    "minimize_cost",
    "open_series",
    "solve",
    "solve_series",
    "write_report",
]

_HOMES = {
    "Result": "gridstep.result",
    "SeriesResult": "gridstep.jobs.series.result",
    "Solver": "gridstep.jobs.solver",
    "hosting_capacity": "gridstep.jobs.hosting.capacity",
    "load_grid": "gridstep.io.load",
    "minimize_cost": "gridstep.jobs.solver",
    "open_series": "gridstep.jobs.series.result",
    "solve": "gridstep.jobs.solver",
    "solve_series": "gridstep.jobs.series.run",
    "write_report": "gridstep.report",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gridstep' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__


def _notebook_html(result: Any) -> str:
    from gridstep.report.pages import notebook_html

    return notebook_html(result)


show_with(_notebook_html)
