"""pandapower's own verdict on a setting."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from gridstep.core.arrays import Complexes, Floats
from gridstep.errors import InputError
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.grid.internals import COLLAPSED_PU, Net, run_power_flow, working_copy
from gridstep.grid.state import State, read_state
from gridstep.grid.watchlist import Watchlist
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.jobs.instant.playbook import changes_at
from gridstep.progress import doing

Check = bool | Literal["sample"]
"""With "sample", `runpp` sees only the `SAMPLED_OUTAGES` that come nearest to a limit."""

SAMPLED_OUTAGES = 12

_AGREEMENT = 10
"""The model must match `runpp` within this many tolerances. It does to a hundredth of one."""


def net_in(model: GridModel, state: State) -> Net:
    """A copy of the model's net with a state written into it."""
    net = working_copy(model.net)
    for (element, column), values in state.items():
        if len(values):
            net[element][column] = values != 0 if column == "in_service" else values
    return net


def measure(
    net: Net,
    changes: Sequence[Change],
    watchlist: Watchlist,
    outage: Sequence[tuple[str, int]] = (),
    start: Complexes | None = None,
) -> Floats:
    """The watchlist's values by `runpp` on a copy of the net. NaN where dead, or if it diverges."""
    net = working_copy(net)
    write_changes(net, changes)
    for element, index in outage:
        net[element].at[index, "in_service"] = False
    return watchlist.measured(net) if run_power_flow(net, start) else np.full(len(watchlist.index), np.nan)


def _operates(watchlist: Watchlist, values: Floats) -> bool:
    """Whether a power flow has converged, and on the upper branch of the voltage curve."""
    return not (np.isnan(values).all() or (values[watchlist.is_bus] < COLLAPSED_PU).any())


def disagreement(watchlist: Watchlist, ours: Floats, theirs: Floats) -> str | None:
    """Where two converged power flows differ, in words."""
    difference = np.nan_to_num(np.abs(ours - theirs) / watchlist.tolerance)
    if difference.max() <= _AGREEMENT:
        return None
    i = difference.argmax()
    element = f"{watchlist.element[i]} {watchlist.index[i]}"
    return f"{element} is at {theirs[i]:.6f} by runpp and at {ours[i]:.6f} in the model"


def _start_at(optimiser: Optimiser, setting: Floats) -> Complexes | None:
    """The engine's voltages, for each row of the bus table."""
    voltages, model = optimiser.engine.voltages(setting), optimiser.model
    return None if voltages is None else np.append(voltages, 1.0)[model.internals.nodes(model.net.bus.index)]


def _gives_way(model: GridModel, ours: Floats) -> bool:
    """Whether `runpp` would let a gen give up its voltage, where a dispatch counts a broken limit."""
    watchlist = model.watchlist
    return model.internals.enforces_q_lims and bool(
        (watchlist.excess(ours)[watchlist.quantity == "q_mvar"] > 0).any()
    )


def verify_model(optimiser: Optimiser) -> None:
    """Refuse a net in which `runpp` sees something that the model lacks."""
    model, state = optimiser.model, read_state(optimiser.model.net)
    optimiser.engine.load(model.point(state))
    setting = model.present(state)
    quantities = optimiser.engine.power_flows(setting[None])[0]
    watchlist, changes = model.watchlist, model.setpoints(state, setting, quantities)[1]
    ours, theirs = watchlist.values(quantities), measure(model.net, changes, watchlist)
    if not _operates(watchlist, theirs) and (start := _start_at(optimiser, setting)) is not None:
        theirs = measure(model.net, changes, watchlist, start=start)
    if not _operates(watchlist, theirs):
        return  # no operating point, and the engine may well have found another
    if not _gives_way(model, ours) and (difference := disagreement(watchlist, ours, theirs)):
        raise InputError(f"the grid holds something that gridstep does not model: {difference}")


def _objection(watchlist: Watchlist, predicted: Floats, measured: Floats, where: str = "") -> str | None:
    if np.isnan(measured).all():
        return f"runpp does not converge on the set points{where}"
    if (watchlist.excess(measured) > 1).any():
        reason = disagreement(watchlist, predicted, measured) or "a limit is just broken"
        return f"runpp rejects the set points{where}: {reason}"
    return None


class Confirmation:
    """What `runpp` says of a run's set points. `net` is the grid in the run's state."""

    @doing("Checking with pandapower")
    def __init__(
        self, optimiser: Optimiser, run: Run, net: Net, changes: Sequence[Change], check: Check
    ) -> None:
        self._optimiser, self._run, self._net, self._changes = optimiser, run, net, changes
        self._restarts = self._flows = 0
        self.outages = 0
        """How many `runpp` has seen. It sees none unless the engine finds the grid clear."""
        ours, theirs = optimiser.model.watchlist.values(run.after.quantities), self._measure(changes)
        gives_way = not optimiser.clear(run.after) and _gives_way(optimiser.model, ours)
        self.values = ours if np.isnan(theirs).all() or gives_way else theirs
        """Of the intact grid's watchlist."""
        self.objection = self._of_intact_grid(ours, theirs)
        """Why the verdict is not the engine's, or None."""
        if self.objection is None and optimiser.clear(run.after):
            self.objection = self._of_outages(SAMPLED_OUTAGES if check == "sample" else None)
        elif self.objection is None:
            self.objection = self._of_diverged_outages()

    def notes(self) -> list[str]:
        notes, count = [], len(self._optimiser.contingencies)
        if self._restarts:
            where = f" in {self._restarts} of {self._flows} power flows" if self.outages else ""
            notes.append(
                f"runpp finds no operating point from its default start{where}, so the check started it "
                "from the answer's voltages (init_vm_pu, init_va_degree)."
            )
        if self.objection is None and 0 < self.outages < count:
            notes.append(
                f"runpp confirmed the {self.outages} outages nearest to a limit; the other "
                f"{count - self.outages} rest on the engine's power flow."
            )
        return notes

    def _measure(self, changes: Sequence[Change], outage: int | None = None) -> Floats:
        model, setting, contingencies = (
            self._optimiser.model,
            self._run.after.setting,
            self._optimiser.contingencies,
        )
        elements = () if outage is None else contingencies.listed[outage].elements
        values = measure(self._net, changes, model.watchlist, elements)
        self._flows += 1
        start = None if _operates(model.watchlist, values) else _start_at(self._optimiser, setting)
        if start is not None:
            again = measure(self._net, changes, model.watchlist, elements, start)
            if _operates(model.watchlist, again):
                values, self._restarts = again, self._restarts + 1
        if outage is not None:
            setting = setting.copy()
            setting[contingencies.trips[outage].lost_controls] = 0.0
        return values - model.unseen(setting)

    def _of_intact_grid(self, ours: Floats, theirs: Floats) -> str | None:
        optimiser, run, watchlist = self._optimiser, self._run, self._optimiser.model.watchlist
        if np.isnan(ours).all() and _operates(watchlist, theirs):
            return "the engine's power flow diverges where runpp converges"
        if not optimiser.clear(run.after):
            is_clear = _operates(watchlist, self.values) and not (watchlist.excess(self.values) > 1).any()
            where = disagreement(watchlist, ours, self.values) if is_clear else None
            return where and f"runpp finds no limit broken where the engine does: {where}"
        if objection := _objection(watchlist, ours, theirs):
            return objection
        # A cost on the power flow's results is true only if they are.
        if run.problem.formulation.reading_costs and (where := disagreement(watchlist, ours, theirs)):
            return f"runpp does not confirm the cost: {where}"
        return None

    def _of_diverged_outages(self) -> str | None:
        """An outage that the engine alone loses is no reason for `infeasible`."""
        contingencies, screening = self._optimiser.contingencies, self._run.after.screening
        diverged = np.flatnonzero(np.isposinf(screening.preventive.excess))[:SAMPLED_OUTAGES]
        for outage in diverged.tolist():
            watchlist, values = contingencies.watchlist_of(outage), self._measure(self._changes, outage)
            if _operates(watchlist, values) and not (watchlist.excess(values) > 1).any():
                where = contingencies.label(outage)
                return f"the engine's power flow diverges without {where}, where runpp finds no limit broken"
        return None

    def _of_outages(self, most: int | None) -> str | None:
        nearness = np.max([stage.excess for stage in self._run.after.screening.stages], axis=0)
        for outage in np.argsort(-nearness, kind="stable")[:most].tolist():
            self.outages += 1
            if objection := self._of_outage(outage):
                return objection
        return None

    def _of_outage(self, outage: int) -> str | None:
        """Right after it, and again after its curative moves if it has any."""
        optimiser, contingencies, run = self._optimiser, self._optimiser.contingencies, self._run
        where, cure = f" without {contingencies.label(outage)}", run.after.cures.get(outage)
        quantities = contingencies.quantities(optimiser.engine, run.after.setting, [outage], run.state)[0]
        changes = self._changes
        if optimiser.model.follows_voltage:
            changes = changes_at(optimiser, run, outage, run.after.setting, quantities)
        measured = self._measure(changes, outage)
        if contingencies.curative:
            predicted = contingencies.values(quantities[None], [outage])[0]
            watchlist, before = (
                contingencies.watchlist_of(outage, True),
                f"{where}, before any curative moves",
            )
            if objection := _objection(watchlist, predicted, measured, before):
                return objection
        if cure:
            quantities, where = cure.quantities, f"{where}, after the curative moves"
            measured = self._measure(changes_at(optimiser, run, outage, cure.setting, quantities), outage)
        predicted = contingencies.values(quantities[None], [outage])[0]
        return _objection(contingencies.watchlist_of(outage), predicted, measured, where)
