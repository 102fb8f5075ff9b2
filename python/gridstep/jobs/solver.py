"""The public way in: solve once, or keep the model for many time steps."""

import copy
import os
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any, TypeAlias

import pandapower as pp
import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.grid.controllers import Bands, with_regulators
from gridstep.grid.controls.contingencies import kept
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.controls.table import load_controls, read_controls
from gridstep.grid.controls.tap_data import shared_table_faults
from gridstep.grid.couplers import couplers_in_outages
from gridstep.grid.internals import Net
from gridstep.grid.regulation import with_q_lims
from gridstep.grid.state import read_state
from gridstep.grid.validate import validate_grid
from gridstep.io.tables import Table
from gridstep.jobs.deciding import solve_instant
from gridstep.jobs.instant.contingencies import ContingencyList
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.topologies import Modelling, Topologies
from gridstep.optimise.options import Options
from gridstep.physics.choice import engine_factory
from gridstep.progress import SEARCHING, doing
from gridstep.result import Result
from gridstep.verify.check import Check, verify_model

ControlsTable: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def require_net(net: object) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"the grid must be a pandapower net, not {type(net).__name__}; gridstep.load_grid makes one"
        )


def method_options(method: str, options: Mapping[str, Any]) -> Options:
    known = [field.name for field in fields(Options) if field.name != "method"]
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            Fault(f"is no option; the methods' options are {', '.join(known)}", field=n) for n in unknown
        )
    return Options(method, **options)


class CheckedRows(tuple[ControlRow, ...]):
    """A controls table that has been checked together with its grid."""


def checked_rows(
    net: Net, controls: ControlsTable | Table, *, switching: bool = False, planning: bool = False
) -> CheckedRows:
    """Check the input, with all faults at once."""
    require_net(net)
    faults = validate_grid(net)
    try:
        rows = read_controls(controls, net, switching=switching, planning=planning)
        faults = faults or shared_table_faults(rows, net)
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(faults)
    return CheckedRows(rows)


@doing("Building the model")
def build_grid(net: Net, controls: ControlsTable | Table | CheckedRows, modelling: Modelling) -> Topologies:
    """The grid with a model of it as it is switched now, which is seen to agree with `runpp`."""
    rows = controls if isinstance(controls, CheckedRows) else checked_rows(net, controls)
    grid = Topologies(net, rows, modelling)
    verify_model(grid.given)
    return grid


def build_optimiser(
    net: Net, controls: ControlsTable | Table | CheckedRows, engine: str = "embedded", **modelling: Any
) -> Optimiser:
    """For a job that keeps the topology."""
    return build_grid(net, controls, Modelling(engine, **modelling)).given


class Solver:
    """Builds the model of a grid once, and solves it for any injections. The net is never changed.

    `contingencies` asks for N-1 security: "lines", "branches", a list of (element, index) or a table.
    `outage_limits` may set `min_vm_pu`, `max_vm_pu` and `max_loading_percent` for after an outage, and
    `temporary_loading_percent` for the time until the curative moves. docs/n-1.md describes both.
    `apparent_power` limits the branches' MVA, as the paper and PGLib do, and not their current.
    With `enforce_q_lims` a gen at a reactive limit gives up its voltage; the default is the net's own option.
    The net's controllers act unless `run_control` is False, and `regulate` adds some; see docs/regulators.md.
    Any `options` of `solve`, such as `balanced` or `loss_price`, hold unless a call gives its own.
    """

    _generator_costs = False

    def __init__(
        self,
        net: Net,
        controls: ControlsTable,
        engine: str = "embedded",
        *,
        contingencies: ContingencyList = None,
        outage_limits: Mapping[str, float] | None = None,
        apparent_power: bool = False,
        enforce_q_lims: bool | None = None,
        run_control: bool = True,
        regulate: Bands = None,
        **options: Any,
    ) -> None:
        engine_factory(engine)
        require_net(net)
        self._enforce_q_lims, self._regulation = enforce_q_lims, (run_control, copy.deepcopy(regulate))
        net = with_regulators(with_q_lims(net, enforce_q_lims), *self._regulation)
        method_options("auto", options)
        self._options = options
        self._controls: ControlsTable | Table = controls
        with suppress(InputError):  # building reports it, together with the grid's faults
            self._controls = load_controls(controls)  # a model built anew must not depend on the file
        self._contingencies = kept(contingencies)
        limits = copy.copy(outage_limits)
        self._build(
            net, Modelling(engine, self._contingencies, limits, apparent_power, self._generator_costs)
        )
        self._lock = threading.Lock()

    def _build(self, net: Net, modelling: Modelling) -> None:
        self._grid = build_grid(net, checked_rows(net, self._controls, switching=True), modelling)

    @doing(SEARCHING)
    def solve(
        self,
        net: Net = None,
        method: str = "auto",
        *,
        check: Check = True,
        contingencies: ContingencyList = None,
        **options: Any,
    ) -> Result:
        """Solve for the injections and positions of `net`, by default those that the model was built from.

        If the net differs in anything else, the model is built anew and the result's notes say so.
        `contingencies` replaces the solver's own for this call. docs/python.md lists the `options`.
        """
        chosen = method_options(method, self._options | options)
        if isinstance(check, str) and check != "sample":
            raise InputError(Fault(f"must be True, False or 'sample', not {check!r}", field="check"))
        with self._lock:
            state, notes = self._grid.base, []
            wanted = self._contingencies if contingencies is None else kept(contingencies)
            if net is not None:
                require_net(net)
                net = with_regulators(with_q_lims(net, self._enforce_q_lims), *self._regulation)
                state = read_state(net)
                if change := self._grid.given.model.change_in(net, state):
                    self._build(net, replace(self._grid.modelling, contingencies=wanted))
                    notes.append(
                        f"The net differs from the solver's in {change}, so the model was built anew."
                    )
            state = {**self._grid.switches.columns, **state}
            if wanted != self._grid.modelling.contingencies:
                if {*couplers_in_outages(self._grid.net, wanted)} - {*self._grid.given.model.apart}:
                    self._build(self._grid.net, replace(self._grid.modelling, contingencies=wanted))
                self._grid.secure_against(wanted)
            self._grid.check_options(chosen)
            return solve_instant(self._grid, state, chosen, check=check, net=net, notes=notes)


def solve(
    net: Net,
    controls: ControlsTable,
    method: str = "auto",
    engine: str = "embedded",
    *,
    check: Check = True,
    contingencies: ContingencyList = None,
    outage_limits: Mapping[str, float] | None = None,
    apparent_power: bool = False,
    enforce_q_lims: bool | None = None,
    run_control: bool = True,
    regulate: Bands = None,
    **options: Any,
) -> Result:
    """Find the cheapest set points that clear the grid. `Solver` describes the arguments."""
    method_options(method, options)  # before the model is built, which can take a while
    solver = Solver(
        net,
        controls,
        engine,
        contingencies=contingencies,
        outage_limits=outage_limits,
        apparent_power=apparent_power,
        enforce_q_lims=enforce_q_lims,
        run_control=run_control,
        regulate=regulate,
    )
    return solver.solve(net, method, check=check, **options)


class _CostSolver(Solver):
    """Its model holds only for the state of the net that it is built from."""

    _generator_costs = True


def minimize_cost(
    net: Net,
    engine: str = "embedded",
    *,
    controls: ControlsTable | None = None,
    method: str = "auto",
    check: Check = True,
    contingencies: ContingencyList = None,
    outage_limits: Mapping[str, float] | None = None,
    apparent_power: bool = False,
    enforce_q_lims: bool | None = None,
    run_control: bool = True,
    regulate: Bands = None,
    **options: Any,
) -> Result:
    """Dispatch the generators and controllable units at the least cost by the net's cost tables.

    `controls` adds taps, shunts and stepwise units, with their prices. The other arguments are those of
    `solve`. The optimum is a local one. docs/costs.md states the problem.
    """
    if method_options(method, options).balanced:
        raise InputError(Fault("a dispatch by costs chooses the slack's power too", field="balanced"))
    solver = _CostSolver(
        net,
        pd.DataFrame() if controls is None else controls,
        engine,
        contingencies=contingencies,
        outage_limits=outage_limits,
        apparent_power=apparent_power,
        enforce_q_lims=enforce_q_lims,
        run_control=run_control,
        regulate=regulate,
    )
    return solver.solve(net, method, check=check, **options)
