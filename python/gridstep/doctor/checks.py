"""Each engine on the sample grid: against `runpp`, against brute force, and against the other engine."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from gridstep.choices import ENGINES
from gridstep.core.arrays import Floats
from gridstep.doctor.sample import least_curtailment_mw, sample_grid
from gridstep.grid.controls.table import read_controls
from gridstep.grid.state import read_state
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.solver import solve
from gridstep.physics.choice import engine_factory
from gridstep.physics.protocol import Engine
from gridstep.verify.check import measure
from gridstep_bridge import runtime

_VM_AGREEMENT_PU = 1e-7
_LOADING_AGREEMENT_PERCENT = 1e-4
_AGREEMENT_MW = 1e-3


class Finding(NamedTuple):
    engine: str
    check: str
    outcome: Literal["ok", "absent", "wrong", "broken"]
    detail: str


class _Sample:
    def __init__(self) -> None:
        self._net, self._table = sample_grid()
        self._model = GridModel(self._net, read_controls(self._table, self._net))
        self._state = read_state(self._net)
        self._formulation = self._model.formulation(self._state)
        self._controls = self._formulation.variables
        self._relaxed_mw: dict[str, float] = {}

    @cached_property
    def _best_mw(self) -> float:
        return least_curtailment_mw(self._net)

    def _engine(self, name: str) -> Engine:
        engine = engine_factory(name)(self._model.network, self._model.wiring)
        engine.load(self._model.point(self._state))
        return engine

    def _by_runpp(self, setting: Floats) -> Floats:
        changes = self._model.setpoints(self._state, setting, np.abs(self._model.network.v_start))[1]
        return measure(self._net, changes, self._model.watchlist)

    def power_flow(self, engine: str) -> tuple[bool, str]:
        watchlist, settings = self._model.watchlist, np.outer([1.0, 0.5, 0.0], self._controls.present)
        ours = watchlist.values(self._engine(engine).power_flows(settings))
        difference = np.abs(ours - [self._by_runpp(setting) for setting in settings])
        vm, loading = difference[:, watchlist.is_bus].max(), difference[:, ~watchlist.is_bus].max()
        agrees = vm <= _VM_AGREEMENT_PU and loading <= _LOADING_AGREEMENT_PERCENT
        return agrees, f"{vm:.0e} pu and {loading:.0e} points of loading from runpp"

    def relaxation(self, engine: str) -> tuple[bool, str]:
        controls = self._controls
        optimum = self._engine(engine).relax(
            controls.candidates, self._formulation.objective, controls.present
        )
        if optimum.status != "optimal":
            return False, optimum.message
        curtailed_mw, others = controls.curtailed_mw(optimum.setting), dict(self._relaxed_mw)
        detail = f"{curtailed_mw:.4f} MW"
        if not abs(self._model.watchlist.excess(self._by_runpp(optimum.setting)).max()) <= 1:
            return False, f"{detail}, but by runpp the grid is not at its limit there"
        self._relaxed_mw[engine] = curtailed_mw
        detail += ", at the limit by runpp" + "".join(
            f"; {name} has {mw:.4f} MW" for name, mw in others.items()
        )
        return all(abs(mw - curtailed_mw) <= _AGREEMENT_MW for mw in others.values()), detail

    def auto(self, engine: str) -> tuple[bool, str]:
        result = solve(self._net, self._table, "auto", engine)
        if result.status != "solved":
            return False, f"{result.status}: {result.message}"
        detail = f"{result.curtailed_mw:.4f} MW; brute force with runpp has {self._best_mw:.4f} MW"
        return abs(result.curtailed_mw - self._best_mw) <= _AGREEMENT_MW, detail


def examine() -> Iterator[Finding]:
    sample = _Sample()
    checks = {"power flow": sample.power_flow, "relaxation": sample.relaxation, "auto": sample.auto}
    for engine in ENGINES:
        if engine == "julia" and (reason := runtime.missing()):
            yield Finding(engine, "installation", "absent", reason)
            continue
        for name, check in checks.items():
            try:
                right, detail = check(engine)
            except Exception as error:  # a damaged installation may raise anything, and that is the finding
                yield Finding(engine, name, "broken", f"{type(error).__name__}: {error}")
            else:
                yield Finding(engine, name, "ok" if right else "wrong", detail)
