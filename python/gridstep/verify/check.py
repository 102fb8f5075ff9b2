"""The verdict on a run's set points by power flows that are not ours."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from gridstep.core.arrays import Complexes, Floats
from gridstep.errors import InputError
from gridstep.grid.controls.parts import Change
from gridstep.grid.internals import Net, working_copy
from gridstep.grid.state import PRICES, State, read_state, write_state
from gridstep.grid.watchlist import Watchlist
from gridstep.jobs.instant.contingencies import Contingencies
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.jobs.instant.playbook import after_cure, changes_at
from gridstep.progress import doing
from gridstep.verify.cases import Case, measure_cases
from gridstep.verify.comparison import dead_on_one_side, disagreement, operates, within
from gridstep.verify.runpp import measure, measure_all

__all__ = ["Check", "Confirmation", "confirm_all", "measure", "net_in", "verify_model", "within"]

Check = bool | Literal["sample"]
"""With "sample", only the `SAMPLED_OUTAGES` that come nearest to a limit are confirmed."""

SAMPLED_OUTAGES = 12


def net_in(model: GridModel, state: State) -> Net:
    """A copy of the model's net with a state written into it."""
    net = working_copy(model.net)
    write_state(net, state)
    return net


def _start_at(optimiser: Optimiser, setting: Floats) -> Complexes | None:
    """The engine's voltages, for each row of the bus table."""
    voltages, model = optimiser.engine.voltages(setting), optimiser.model
    return None if voltages is None else np.append(voltages, 1.0)[model.internals.nodes(model.net.bus.index)]


def _switches_to_pq(model: GridModel, ours: Floats) -> bool:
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
    if not operates(watchlist, theirs) and (start := _start_at(optimiser, setting)) is not None:
        theirs = measure(model.net, changes, watchlist, start=start)
    if not operates(watchlist, theirs) or np.isnan(ours).all():
        return  # one of the two finds no operating point, so there is nothing to compare
    if not _switches_to_pq(model, ours) and (difference := disagreement(watchlist, ours, theirs)):
        raise InputError(f"the grid holds something that gridstep does not model: {difference}")


class _Flow(NamedTuple):
    """A power flow to confirm: of the intact grid for an `outage` of -1."""

    outage: int
    case: Case
    stages: Sequence[tuple[Watchlist, str]]
    """The limits that it must keep, each with the words that end an objection."""
    quantities: Floats | None = None
    """The engine's, if they are at hand."""
    switched: Contingencies | None = None
    """After curative switching: the grid that the quantities and the limits are of."""


class Confirmation:
    """What the check says of a run's set points. With the `changes`, `net` is the grid that the run leaves.

    One that is `deferred` says nothing until it is concluded, together with others.
    """

    def __init__(
        self,
        optimiser: Optimiser,
        run: Run,
        net: Net,
        changes: Sequence[Change],
        check: Check,
        *,
        deferred: bool = False,
    ) -> None:
        self._optimiser, self._run, self._net, self._changes = optimiser, run, net, changes
        self._is_clear, self._restarts, self._measured = optimiser.clear(run.after), 0, 0
        self.outages = 0
        """How many are confirmed. None are unless the engine finds the grid clear."""
        self.values = optimiser.model.watchlist.values(run.after.quantities)
        """Of the intact grid's watchlist: those of `runpp`, where it has an operating point."""
        self.objection: str | None = None
        """Why the verdict is not the engine's."""
        nearness = np.max([stage.excess for stage in run.after.screening.stages], axis=0)
        most = 0 if not self._is_clear else SAMPLED_OUTAGES if check == "sample" else None
        outages = np.argsort(-nearness, kind="stable")[:most].tolist()
        self._binding = {-1, *outages[:1], *run.outages, *run.cured}
        self._flows = [_Flow(-1, Case(changes), [(optimiser.model.watchlist, "")], run.after.quantities)]
        self._flows += [flow for outage in outages for flow in self._after(outage)]
        if not deferred:
            _conclude([self])

    def notes(self) -> list[str]:
        notes, count = [], len(self._optimiser.contingencies)
        if self._restarts:
            where = f" in {self._restarts} of {self._measured} power flows" if self.outages else ""
            notes.append(
                f"runpp finds no operating point from its default start{where}, so the check started it "
                "from the answer's voltages (init_vm_pu, init_va_degree)."
            )
        if self.objection is None and 0 < self.outages < count:
            notes.append(
                f"The check confirmed the {self.outages} outages nearest to a limit; the other "
                f"{count - self.outages} rest on the engine's power flow."
            )
        return notes

    def _predicted(self, outage: int) -> Floats:
        optimiser, run = self._optimiser, self._run
        found = optimiser.contingencies.quantities(optimiser.engine, run.after.setting, [outage], run.state)
        return np.asarray(found[0])

    def _after(self, outage: int) -> Iterator[_Flow]:
        """Right after it, and again after its curative moves if it has any."""
        optimiser, contingencies, run = self._optimiser, self._optimiser.contingencies, self._run
        where, cure = f" without {contingencies.label(outage)}", run.after.cures.get(outage)
        elements, lasting = contingencies.listed[outage].elements, contingencies.watchlist_of(outage)
        quantities, changes, stages = None, self._changes, []
        # The set points come last, on top of whatever else the changes state.
        if optimiser.model.follows_voltage:
            quantities = self._predicted(outage)
            changes = [*changes, *changes_at(optimiser, run, outage, quantities)]
        if contingencies.curative:
            stages.append((contingencies.watchlist_of(outage, True), f"{where}, before any curative moves"))
        yield _Flow(
            outage, Case(changes, elements), stages if cure else [*stages, (lasting, where)], quantities
        )
        if cure:
            changes, (stage, number) = (
                [*self._changes, *after_cure(optimiser, run, cure)[1]],
                cure.option.stage(),
            )
            stages = [(stage.watchlist_of(number), f"{where}, after the curative moves")]
            switched = stage if cure.option.operations else None
            yield _Flow(outage, Case(changes, elements), stages, cure.quantities, switched)

    def _as_modelled(self, flow: _Flow, values: Floats) -> Floats:
        setting = self._run.after.setting
        if self._optimiser.model.dispatched and flow.outage >= 0:
            setting = setting.copy()
            setting[self._optimiser.contingencies.trips[flow.outage].lost_controls] = 0.0
        return values - (flow.switched or self._optimiser).model.unseen(setting)

    def _holds(self, flow: _Flow, values: Floats) -> bool:
        return all(within(limits, self._as_modelled(flow, values)) for limits, _ in flow.stages)

    def _restarted(self, flow: _Flow, values: Floats) -> Floats:
        """`runpp`'s values, from the answer's voltages if its own start finds no operating point."""
        watchlist = (flow.switched or self._optimiser).model.watchlist
        self._measured += 1
        start = None if operates(watchlist, values) else _start_at(self._optimiser, self._run.after.setting)
        if start is not None:
            again = measure(self._net, flow.case.all_changes, watchlist, start)
            if operates(watchlist, again):
                values, self._restarts = again, self._restarts + 1
        return self._as_modelled(flow, values)

    def _judge(self, by_runpp: Sequence[Floats | None]) -> None:
        """For each flow `runpp`'s values, or None if lightsim2grid has confirmed it."""
        seen = set()
        for flow, values in zip(self._flows, by_runpp, strict=True):
            seen.add(flow.outage)
            self.outages = len(seen) - 1
            if values is not None:
                judge = self._of_intact_grid if flow.outage < 0 else self._of_outage
                if objection := judge(flow, self._restarted(flow, values)):
                    self.objection = objection
                    return
        if not self._is_clear:
            self.objection = self._of_diverged_outages()

    def _of_intact_grid(self, flow: _Flow, theirs: Floats) -> str | None:
        model, watchlist, ours = self._optimiser.model, flow.stages[0][0], self.values
        if not (np.isnan(theirs).all() or (not self._is_clear and _switches_to_pq(model, ours))):
            self.values = theirs
        if np.isnan(ours).all() and operates(watchlist, theirs):
            return "the engine's power flow diverges where runpp converges"
        if not self._is_clear:
            where = disagreement(watchlist, ours, self.values) if within(watchlist, self.values) else None
            return where and f"runpp finds no limit broken where the engine does: {where}"
        if objection := _objection(watchlist, ours, theirs):
            return objection
        # A cost on the power flow's results is true only if they are.
        if self._run.problem.formulation.reading_costs and (where := disagreement(watchlist, ours, theirs)):
            return f"runpp does not confirm the cost: {where}"
        return None

    def _of_outage(self, flow: _Flow, theirs: Floats) -> str | None:
        quantities = self._predicted(flow.outage) if flow.quantities is None else flow.quantities
        if flow.switched:  # whose model has no word for a dark bus or an open branch, and lifts their limits
            ours, limits = flow.switched.values(quantities[None], [0])[0], flow.stages[0][0]
            ours = np.where(np.isinf(limits.lower) & np.isinf(limits.upper), theirs, ours)
        else:
            ours = self._optimiser.contingencies.values(quantities[None], [flow.outage])[0]
        return next(
            filter(None, (_objection(limits, ours, theirs, where) for limits, where in flow.stages)), None
        )

    def _of_diverged_outages(self) -> str | None:
        """An outage that the engine alone loses is no reason for `infeasible`."""
        contingencies, screening = self._optimiser.contingencies, self._run.after.screening
        for outage in np.flatnonzero(np.isposinf(screening.preventive.excess))[:SAMPLED_OUTAGES].tolist():
            flow = _Flow(outage, Case(self._changes, contingencies.listed[outage].elements), ())
            watchlist = contingencies.watchlist_of(outage)
            if within(watchlist, self._restarted(flow, measure(self._net, flow.case.all_changes, watchlist))):
                where = contingencies.label(outage)
                return f"the engine's power flow diverges without {where}, where runpp finds no limit broken"
        return None


def _objection(watchlist: Watchlist, predicted: Floats, measured: Floats, where: str = "") -> str | None:
    if np.isnan(measured).all():
        return f"runpp does not converge on the set points{where}"
    if (watchlist.excess(measured) > 1).any() or dead_on_one_side(watchlist, predicted, measured).any():
        reason = disagreement(watchlist, predicted, measured) or "a limit is just broken"
        return f"runpp rejects the set points{where}: {reason}"
    return None


@doing("Checking with pandapower")
def _conclude(confirmations: Sequence[Confirmation]) -> None:
    """They share one optimiser and one net. If there is only one, the engine holds its state already."""
    optimiser, net = confirmations[0]._optimiser, confirmations[0]._net
    flows = [(each, flow) for each in confirmations for flow in each._flows if not flow.switched]
    switched = [flow for each in confirmations for flow in each._flows if flow.switched]
    variants = [flow.case.all_changes for flow in switched]
    after_switching = iter(measure_all(net, variants, switched[0].stages[0][0]) if switched else ())
    measured = measure_cases(
        optimiser.model,
        net,
        [flow.case for _, flow in flows],
        lambda i, values: flows[i][0]._holds(flows[i][1], values),
        {i for i, (each, flow) in enumerate(flows) if flow.outage in each._binding},
    )
    in_turn = map(measured.get, range(len(flows)))
    for each in confirmations:
        if len(confirmations) > 1:
            optimiser.engine.load(optimiser.model.point(each._run.state))
        each._judge([next(after_switching if flow.switched else in_turn) for flow in each._flows])


def confirm_all(optimiser: Optimiser, runs: Sequence[Run], check: Check = True) -> list[Confirmation]:
    """Of many states of one model, in far less time than each takes alone. The engine is loaded anew."""
    model, own, confirmations = optimiser.model, read_state(optimiser.model.net), []
    for run in runs:
        changes = [
            Change(*key, model.net[key[0]].index.to_numpy(), values)
            for key, values in run.state.items()
            if key[1] not in PRICES and not np.array_equal(values, own.get(key, ()), equal_nan=True)
        ]
        changes += model.setpoints(run.state, run.after.setting, run.after.quantities)[1]
        optimiser.engine.load(model.point(run.state))
        confirmations.append(Confirmation(optimiser, run, model.net, changes, check, deferred=True))
    if runs:
        _conclude(confirmations)
    return confirmations
