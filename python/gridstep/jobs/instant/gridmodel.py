"""The builder: a user's net and controls as a formulation, and the way back from a setting to the net."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from gridstep.core.arrays import Floats
from gridstep.core.formulation import Couplings, Formulation
from gridstep.core.limits import READING_TOLERANCE_PU
from gridstep.core.network import OperatingPoint
from gridstep.core.objective import CostCurve, Costs
from gridstep.core.stacking import Scenario
from gridstep.core.variables import Variables
from gridstep.errors import Fault, InputError
from gridstep.grid.caveats import caveats_of
from gridstep.grid.controllers import option_changes, option_notes
from gridstep.grid.controls.parts import Change, WiringDraft, write_changes
from gridstep.grid.controls.positioners import Positioners
from gridstep.grid.controls.rows import POSITIONERS, REGULATOR, UNITS, ControlRow
from gridstep.grid.controls.set_points import SetPoints
from gridstep.grid.controls.switches import Switches
from gridstep.grid.controls.tap_data import repair_note, tap_repairs
from gridstep.grid.controls.units import Units
from gridstep.grid.convert import LOSSES_READING, to_network, with_limits
from gridstep.grid.costs.dispatch import Dispatched
from gridstep.grid.costs.shared_slack import SharedSlack
from gridstep.grid.couplers import with_couplers_apart
from gridstep.grid.internals import Internals, Net, present_voltages, read_internals, working_copy
from gridstep.grid.regulation import q_limit_faults
from gridstep.grid.regulators.model import RegulatorModel
from gridstep.grid.regulators.objects import own_controllers
from gridstep.grid.regulators.reading import Controllers, in_manual, signature
from gridstep.grid.state import Injections, State, read_state
from gridstep.grid.stated_limits import exchange_limits, placeholder_notes, watch
from gridstep.grid.structure import Structure
from gridstep.jobs.instant.named_limits import NamedLimits

SETPOINT_COLUMNS = (
    *("p_before_mw", "p_mw", "curtailed_mw", "raised_mw", "step_percent", "q_before_mvar", "q_mvar"),
    *("position_before", "position", "cost"),
)


def _balance(variables: Variables) -> Couplings:
    """The units together feed in what they did before, so the slack takes only the change in losses."""
    signs = variables.feeds_in.astype(float) - variables.consumes
    before = np.array([signs @ variables.present])
    return Couplings(csr_array(signs[None]), before, before)


class GridModel:
    """Holds for every `State` of one grid; with `generator_costs`, only for the state that it is built from.

    The controls of the table's units come first, then the positions, the regulators' set points, and those
    of the dispatch.
    """

    def __init__(
        self,
        net: Net,
        rows: Sequence[ControlRow],
        apparent_power: bool = False,
        generator_costs: bool = False,
        has_outages: bool = False,
        internals: Internals | None = None,
        apart: Collection[int] = (),
    ) -> None:
        """`internals` may be those of a net with other limits. Couplers `apart` do not fuse their buses."""
        self.apart = apart
        self.apparent_power = apparent_power
        self._structure = Structure(net)
        self.net = working_copy(net)
        """A private copy of the net that the model was built from."""
        self._repairs = tap_repairs(rows, net)
        write_changes(self.net, self._repairs)
        own_controllers(self.net)
        self._controller_settings = signature(net)
        self._controllers = Controllers(self.net, in_manual(self.net, rows, generator_costs))
        sent = np.flatnonzero([row.element == REGULATOR for row in rows])
        self._controllers.check_sent([rows[i] for i in sent.tolist()])
        internals = internals or read_internals(with_couplers_apart(self.net, apart), present_voltages(net))
        shares_slack, self.as_run = generator_costs and bool(internals.slack_shares.any()), internals
        """A dispatch decides each source's power, so only after an outage is its slack distributed."""
        internals = replace(internals, slack_shares=0 * internals.slack_shares) if shares_slack else internals
        self.injections, self.dispatched = Injections(net, internals), None
        if generator_costs:
            self.net.sgen["q_mvar"] = self.injections.as_run(read_state(net))["sgen", "q_mvar"]
            self._controllers.keep_from_dispatch()
            self.dispatched = Dispatched(
                self.net, rows, internals, self.injections, shares_slack and has_outages
            )
            internals.q_limits[self.dispatched.kept_q if internals.enforces_q_lims else []] = -np.inf, np.inf
        self.shared_slack = (
            SharedSlack(net, self.dispatched.units) if self.dispatched and shares_slack else None
        )
        self.internals = internals
        if faults := list(q_limit_faults(net, internals, [r.index for r in rows if r.element == "gen"])):
            raise InputError(faults)
        self.rows = [*rows, *(self.dispatched.rows if self.dispatched else ())]
        """Those of the controls table, then one for each other unit that is dispatched."""
        sources = (
            self.dispatched.source_limits() if self.dispatched else exchange_limits(net, self.injections)
        )
        network, draft = to_network(self.net, internals, apparent_power), WiringDraft()
        kept_q = self.dispatched.kept_q.tolist() if self.dispatched else []
        self.named = NamedLimits(self.net, internals, self.injections, network, kept_q)
        network = replace(network, meters=np.vstack([network.meters, self.named.meters]))
        self.regulators = RegulatorModel(self.net, self._controllers, internals, network.blocks.count)
        network = replace(network, meters=np.vstack([network.meters, self.regulators.meters]))
        self.watchlist = watch(self.net, internals, self.injections, network, apparent_power, sources)
        network = with_limits(network, self.watchlist)

        self._unit_rows = np.flatnonzero([row.element in UNITS for row in rows])
        self._positioner_rows = np.flatnonzero([row.element in POSITIONERS for row in rows])
        units, positioners = (
            [rows[i] for i in mine.tolist()] for mine in (self._unit_rows, self._positioner_rows)
        )
        self._units = Units(units, net, self.injections, draft, network.base_mva)
        self._first_position = len(draft.level_slots)
        self._positioners = Positioners(
            positioners, net, internals, draft, network.base_mva, self.regulators.devices
        )
        self._first_sent, self._sent_rows = len(draft.level_slots), sent
        self._set_points = SetPoints([rows[i] for i in sent.tolist()], net, draft)
        self._first_dispatched = len(draft.level_slots)
        if self.dispatched:
            self.dispatched.wire(draft, network, self.watchlist)
            balances = np.isin(np.arange(network.blocks.count), self.dispatched.unscheduled)
            lower, upper = np.where(
                balances[network.blocks.readings], 0.0, [network.reading_min, network.reading_max]
            )
            network = replace(network, reading_min=lower, reading_max=upper)
        self.switches = Switches(rows, net)
        """They have no controls: the model holds for the topology of its net alone."""
        self._unchecked = self.named.unchecked({row.label for row in self.rows})

        owners = [self._unit_rows[self._units.owners], self._positioner_rows[self._positioners.owners], sent]
        self.owners = np.concatenate(owners + ([self.dispatched.owners] if self.dispatched else []))
        """For each control, its row; for a group, its first."""
        self.control_of = np.full(len(self.rows), -1)
        """For each row of the table, its control of active power or of position; -1 for any other row."""
        self.control_of[self._unit_rows] = np.arange(len(units))
        self.control_of[self._positioner_rows] = self._first_position + self._positioners.control_of
        self.control_of[sent] = np.arange(self._first_sent, self._first_dispatched)

        feeders = (
            [self.rows[self.owners[control]] for _, control, _ in draft.injections] if self.regulators else []
        )
        fed = {(row.element, row.index): at for at, row in reversed(list(enumerate(feeders)))}
        switched = self._positioners.switched_shunt + self.regulators.wire(
            draft, network, self._set_points.controls, fed
        )
        self.network, self.wiring = replace(network, shunt=network.shunt - switched), draft.finished()
        self.rows_with_laws = self._units.with_laws
        self.follows_voltage = bool(self.regulators) or any(row.q_of_u for row in self.rows_with_laws)
        """Whether what a net is given depends on the power flow."""

    def caveats(self) -> list[str]:
        """What the model leaves out of the net, and could change any verdict on it."""
        return [*caveats_of(self.net), *self._controllers.caveats()]

    def notes(self) -> list[str]:
        """What the model assumes where the net is silent."""
        notes = [f"Limits assumed: {'; '.join(self.watchlist.assumed)}."] if self.watchlist.assumed else []
        notes += option_notes(self.net) + self._controllers.notes()
        notes += [repair_note(change) for change in self._repairs] + self._unchecked
        return notes + (self.dispatched.notes() if self.dispatched else placeholder_notes(self.net))

    def change_in(self, net: Net, state: State) -> str | None:
        """What differs in the net such that this model does not hold for it, or None."""
        if change := self._structure.change_in(net) or self._positioners.change_in(net, state):
            return change
        if signature(net) != self._controller_settings:
            return "the settings of a controller"
        if gen := self.injections.unpinned(state):
            return f"the power of {gen}"
        return None if self._units.fit(state) else "the scaling of a unit with a reactive curve"

    def present(self, state: State) -> Floats:
        """The setting that changes nothing. The state may be a batch of injections."""
        units, others = self._units.present(state), self._positioners.present(state)
        others = np.append(others, self._set_points.present(state))
        if self.dispatched:
            others = np.append(others, self.dispatched.variables.present)
        return np.concatenate([units, np.broadcast_to(others, (*units.shape[:-1], len(others)))], axis=-1)

    def positioned(self, state: State, setting: Floats) -> State:
        """The state with its taps, shunts and regulators' set points where a setting has them."""
        state = self._positioners.positioned(state, setting[self._first_position : self._first_sent])
        return self._set_points.positioned(state, setting[self._first_sent : self._first_dispatched])

    def left_by(self, state: State, quantities: Floats) -> Floats:
        """Where the regulators stand after a power flow, as `regulators.settled` has it."""
        return self.regulators.settled.read({**state, **self.regulators.after_step(state, quantities)})

    def unit_signs(self, state: State) -> Floats:
        """For each unit, its power as the net signs it over its control; 0 if it is dead."""
        return self._units.direction(state) * self._units.live(state)

    def setting_of(self, state: State, columns: Mapping[str, Floats]) -> Floats:
        """The inverse of `setpoints`, for the rows of the table."""
        setting: Floats = columns["q_mvar"][self.owners]
        setting[: len(self._unit_rows)] = columns["p_mw"][self._unit_rows] * self.unit_signs(state)
        setting[self._first_position :] = columns["position"][self.owners[self._first_position :]]
        return setting

    def point(self, state: State) -> OperatingPoint:
        """The injections of a state, or of a batch."""
        if gen := self.injections.unpinned(state):
            message = "cannot follow a profile: it has a capability curve, or is a limited slack that shares"
            raise InputError(Fault(message, element=gen, field="p_mw"))
        parts = np.broadcast_arrays(*self.injections.power(state), self.injections.v_set(state))
        demand, generation, v_set = (part.copy() for part in parts)
        if demand.ndim > 1:
            state = {
                key: np.broadcast_to(values, (*demand.shape[:-1], values.shape[-1]))
                for key, values in state.items()
            }
        gain = self._units.detach(state, demand, generation)
        if self.dispatched:
            gain = np.append(gain, self.dispatched.detach(demand, generation))
        base_mva = self.network.base_mva
        gain = (
            self.regulators.start(state, gain / base_mva, self.present(state))
            if self.regulators
            else gain / base_mva
        )
        return OperatingPoint(demand / base_mva, generation / base_mva, v_set, gain)

    def variables(self, state: State) -> Variables:
        """One for each control."""
        parts = [self._units.variables(state), self._positioners.variables(state)]
        parts += [self._set_points.variables(state)] if self._set_points.controls else []
        if not self.dispatched:
            return Variables.joined(parts)
        factors = np.ones(len(self.rows))
        factors[self._unit_rows] = self._units.direction(state)
        table_controls = list(zip(self.control_of.tolist(), factors.tolist(), strict=True))
        costs = Costs.of(len(self.owners), self.dispatched.curves(self._first_dispatched, table_controls))
        return Variables.joined([*parts, self.dispatched.variables], costs)

    def formulation(
        self, state: State, *, balanced: bool = False, loss_price: float = 0.0, sharing: str | None = None
    ) -> Formulation:
        """The intact grid at one instant."""
        if balanced:
            self.check_balanced()
        curves = [*self.dispatched.reading_curves] if self.dispatched else []
        if loss_price:
            curves.append((LOSSES_READING, CostCurve((0.0, loss_price * self.network.base_mva))))
        reading_costs = Costs.of(len(self.network.meters), curves) if curves else None
        variables = self.variables(state)
        scenario = Scenario(self.network, self.point(state), reading_costs=reading_costs)
        couplings = _balance(variables) if balanced else None
        rule = None if sharing is None else self._units.sharing(sharing, variables.present)
        return Formulation(self.wiring, variables, (scenario,), couplings, rule)

    def check_balanced(self) -> None:
        if all(row.price_up is None for row in self.rows):
            message = "there is nothing to raise: give some units in the controls table a price_up"
            raise InputError(Fault(message, field="balanced"))

    def keeps_schedule(self, quantities: Floats) -> bool:
        """Whether a slack whose power is a control delivers just that."""
        return not self.dispatched or bool(
            (np.abs(quantities[self.dispatched.unscheduled]) < READING_TOLERANCE_PU).all()
        )

    def unseen(self, setting: Floats) -> Floats | float:
        """What must be taken off `runpp`'s values of the watchlist, since a net cannot state it."""
        return self.dispatched.unseen(setting[self._first_dispatched :]) if self.dispatched else 0.0

    def runaway(self, setting: Floats) -> str | None:
        """A unit without a limit whose cost goes on falling, however far it moves."""
        return self.dispatched.runaway(setting[self._first_dispatched :]) if self.dispatched else None

    def setpoints(
        self, state: State, setting: Floats, quantities: Floats, before: Floats | None = None
    ) -> tuple[dict[str, Floats], list[Change]]:
        """The columns of the set points table, with a value for each row, and what writes them to a net.

        `quantities` are those of the setting's power flow, and `before` those of the present one.
        """
        units = self._units.report(state, setting[: self._first_position], quantities)
        positioners = self._positioners.report(state, setting[self._first_position : self._first_sent])
        sent = self._set_points.report(state, setting[self._first_sent : self._first_dispatched])
        columns = {name: np.full(len(self.rows), np.nan) for name in SETPOINT_COLUMNS}
        for rows, report in (
            (self._unit_rows, units),
            (self._positioner_rows, positioners),
            (self._sent_rows, sent),
            (self.switches.places, self.switches.report(state)),
        ):
            for name, values in report.items():
                columns[name][rows] = values
        for name in ("curtailed_mw", "raised_mw", "cost"):
            columns[name][np.isnan(columns[name])] = 0.0
        changes = [
            *option_changes(self.net),
            *self._controllers.changes(),
            *self._set_points.changes(sent["position"]),
            *self._units.changes(state, units),
            *self._positioners.changes(positioners),
            *self.switches.changes(self.switches.present),
            *self._repairs,
        ]
        if dispatched := self.dispatched:
            after, rows = dispatched.report(setting[self._first_dispatched :], quantities), dispatched.row_of
            was = dispatched.report(dispatched.variables.present, quantities if before is None else before)
            for name, values in [*((n.replace("_", "_before_"), v) for n, v in was.items()), *after.items()]:
                column = columns.setdefault(name, np.full(len(self.rows), np.nan))
                column[rows] = np.where(np.isnan(values), column[rows], values)
            columns["cost"][rows] += dispatched.unit_costs(columns["p_mw"][rows], columns["q_mvar"][rows])
            changes += dispatched.changes(setting[self._first_dispatched :], after)
            changes += [self.shared_slack.change(columns["p_mw"][rows])] if self.shared_slack else []
        return columns, changes + self.regulators.changes(state, quantities, columns, self.owners)
