"""Generators, loads and storages as controls: the active power, and perhaps a free reactive power."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gridstep.core import curves
from gridstep.core.arrays import Bools, Complexes, Floats
from gridstep.core.network import FOLLOWS_VOLTAGE
from gridstep.core.sharing import Sharing
from gridstep.core.variables import Candidates, Variables
from gridstep.errors import Fault, InputError
from gridstep.grid.controls.parts import Change, WiringDraft
from gridstep.grid.controls.rows import UNITS, ControlRow
from gridstep.grid.internals import Net
from gridstep.grid.state import FEED_IN_SIGN, Injections, State, read_state

_SAME_LEVEL_MW = 1e-9


class Units:
    """Adds one control of active power for each row, and then one for each free reactive range.

    The active control is the magnitude of the power, times `scaling`, so that curtailing turns it towards 0.
    """

    def __init__(
        self,
        rows: Sequence[ControlRow],
        net: Net,
        injections: Injections,
        draft: WiringDraft,
        base_mva: float,
    ) -> None:
        self.rows, self._base_mva, self._injections = rows, base_mva, injections
        self._index = np.array([row.index for row in rows], np.int64)
        self._places = {
            element: (mine, net[element].index.get_indexer(self._index[mine]))
            for element in UNITS
            if len(mine := np.flatnonzero([row.element == element for row in rows]))
        }
        self._node = np.full(len(rows), -1)
        for element, (mine, positions) in self._places.items():
            self._node[mine] = injections.nodes[element][positions]
        self._sign = np.array([FEED_IN_SIGN[row.element] for row in rows])
        self._is_gen = np.array([row.element == "gen" for row in rows], bool)
        self._is_storage = np.array([row.element == "storage" for row in rows], bool)
        self._floor_mw = np.array([row.min_p_mw for row in rows])
        self._may_rise = np.array([row.price_up is not None for row in rows], bool)
        self._ceiling_mw = np.array([-np.inf if row.max_p_mw is None else row.max_p_mw for row in rows])
        self._stepwise = np.array([row.steps_percent is not None for row in rows], bool)
        self._free_q = np.flatnonzero([row.q_range_mvar is not None for row in rows])
        self._q_range = np.array([rows[i].q_range_mvar for i in self._free_q.tolist()], np.float64).reshape(
            -1, 2
        )
        self._has_curve = np.array([bool(row.q_of_u or row.cos_phi_of_p) for row in rows], bool)
        self._keeps_cos_phi = ~self._has_curve
        self._keeps_cos_phi[self._free_q] = False
        self._curves_off = self._switched_off(read_state(net))

        self._steps_percent = np.full(
            (len(rows), max((len(row.steps_percent or ()) for row in rows), default=0)), np.nan
        )
        for i, row in enumerate(rows):
            self._steps_percent[i, : len(row.steps_percent or ())] = row.steps_percent or ()
        self._caps_mw = self._steps_percent / 100 * np.array([row.rated_mw for row in rows], float)[:, None]
        free = np.zeros(len(self._free_q))
        self._price = np.array([*(row.price for row in rows), *free])
        self._price_up = np.array(
            [*(row.price if row.price_up is None else row.price_up for row in rows), *free]
        )
        self.owners = [*range(len(rows)), *self._free_q.tolist()]
        """For each control, its place in `rows`."""
        self._laws: dict[int, Any] = {}
        self._wire(draft)

    def _wire(self, draft: WiringDraft) -> None:
        for control, i in enumerate(self.owners):
            draft.add_control(self._caps_mw.shape[1] + 1 if control == i and self._stepwise[i] else 0)
            # A dead unit has a gain of 0, so any bus will do.
            draft.injections.append((max(self._node[i], 0), control, int(not self._is_gen[i])))
        for i in np.flatnonzero(self._has_curve & ~self._curves_off).tolist():
            row, rated_mw = self.rows[i], self.rows[i].rated_mw or 0.0
            if row.q_of_u:
                self._laws[i] = curves.q_of_u(row.q_of_u, rated_mw / self._base_mva)
            else:
                self._laws[i] = curves.cos_phi_of_p(row.cos_phi_of_p or (), rated_mw, self._base_mva)
            follows = FOLLOWS_VOLTAGE if row.q_of_u else i
            draft.laws.append((self._node[i], follows, draft.add_curves([self._laws[i]])))

    @property
    def with_laws(self) -> list[ControlRow]:
        """The unit of each row of `Wiring.laws`."""
        return [self.rows[i] for i in self._laws]

    def _column(self, state: State, column: str) -> Floats:
        found = [
            (mine, state[element, column][..., positions])
            for element, (mine, positions) in self._places.items()
            if (element, column) in state
        ]
        values = np.zeros((*np.broadcast_shapes(*(part.shape[:-1] for _, part in found)), len(self.rows)))
        for mine, part in found:
            values[..., mine] = part
        return values

    def _scaling(self, state: State) -> Floats:
        return np.where(self._node >= 0, self._column(state, "scaling"), 0.0)

    def _power(self, state: State) -> tuple[Floats, Floats]:
        scaling, state = self._scaling(state), self._injections.as_run(state)
        p, q = (
            np.where(scaling != 0, self._column(state, column) * scaling, 0.0)
            for column in ("p_mw", "q_mvar")
        )
        return p, q

    def _direction(self, p_mw: Floats) -> Floats:
        """What turns the control into the net's sign.

        An idle storage counts as feeding in, unless it may rise. Any other unit that may rise keeps its sign.
        """
        reverse = np.where(self._may_rise, self._is_storage & (p_mw < 0), p_mw < 0)
        return np.where(reverse | (self._is_storage & ~self._may_rise & (p_mw == 0)), -1.0, 1.0)

    def _switched_off(self, state: State) -> Any:
        return self._has_curve & (self._scaling(state) == 0)

    def fit(self, state: State) -> bool:
        """Whether the wiring holds for this state. A curve cannot act through a `scaling` of 0."""
        return not self._has_curve.any() or bool((self._switched_off(state) == self._curves_off).all())

    def present(self, state: State) -> Floats:
        p, q = np.broadcast_arrays(*self._power(state))
        return np.concatenate([p * self._direction(p), q[..., self._free_q]], axis=-1)

    def detach(self, state: State, demand: Complexes, generation: Floats) -> Complexes:
        """Take what the controls stand for out of the bus sums, and return the gains, all in MW."""
        p, q = np.broadcast_arrays(*self._power(state))
        live = self._scaling(state) != 0
        follows_p = self._keeps_cos_phi & (p != 0)
        tan_phi = np.divide(q, p, out=np.zeros_like(p), where=follows_p)
        fed = self._sign * (p + 1j * np.where(follows_p | ~self._keeps_cos_phi, q, 0.0))
        np.add.at(demand.T, self._node, np.where(self._is_gen, 0, fed).T)
        np.subtract.at(generation.T, self._node, np.where(self._is_gen, fed.real, 0).T)
        active = live * self._sign * self._direction(p) * (1 + 1j * tan_phi)
        reactive = np.broadcast_to(1j * live * self._sign, active.shape)[..., self._free_q]
        return np.concatenate([active, reactive], axis=-1)

    def _candidates(self, present: Floats, live: Bools) -> Candidates:
        """A step above the present power counts as far as the unit may rise."""
        ceiling = np.where(live, np.maximum(self._ceiling_mw, present), present)[:, None]
        caps_mw = np.minimum(self._caps_mw, ceiling)
        levels = np.full((len(self.owners), caps_mw.shape[1] + 1), np.nan)
        steps = levels[: len(present)]
        steps[:, :-1] = np.where(np.abs(caps_mw - present[:, None]) > _SAME_LEVEL_MW, caps_mw, np.nan)
        steps[:, -1] = np.where(self._stepwise, present, np.nan)
        if self._may_rise.any():
            steps[:, 1:-1][caps_mw[:, 1:] == caps_mw[:, :-1]] = np.nan
            steps.sort(axis=1)
        floor = np.where(self._stepwise, np.fmin.reduce(steps, axis=1), self._floor_mw * live)
        top = np.where(self._stepwise, np.fmax.reduce(steps, axis=1), ceiling[:, 0])
        q_range = self._q_range * live[self._free_q, None]
        lower = np.concatenate([np.minimum(floor, present), q_range[:, 0]])
        return Candidates(lower, np.concatenate([top, q_range[:, 1]]), levels)

    def direction(self, state: State) -> Floats:
        """For each row, its power as the net signs it over its control."""
        return self._direction(self._power(state)[0])

    def live(self, state: State) -> Bools:
        return np.not_equal(self._scaling(state), 0)

    def variables(self, state: State) -> Variables:
        present = self.present(state)
        candidates = self._candidates(present[: len(self.rows)], self._scaling(state) != 0)
        if len(self._free_q) and (limits := self._injections.sgen_q_range(state)) and "sgen" in self._places:
            (mine, positions), reach = (
                self._places["sgen"],
                np.full((2, len(self.rows)), np.inf) * [[-1], [1]],
            )
            scaling = self._scaling(state)[mine]
            reach[:, mine] = np.sort(np.array(limits)[:, positions] * np.where(scaling, scaling, 1.0), axis=0)
            for side in (candidates.lower, candidates.upper):
                side[len(self.rows) :] = np.clip(side[len(self.rows) :], *reach[:, self._free_q])
        signs = np.concatenate([self._sign * self.direction(state), np.zeros(len(self._free_q))])
        masks = signs > 0, signs < 0, signs == 0, np.zeros(len(signs), bool)
        return Variables(candidates, present, self._price, self._price_up, *masks)

    def sharing(self, rule: str, present: Floats) -> Sharing:
        """The rule over all units but those that may rise, which are there for redispatch."""
        units = np.flatnonzero(~self._may_rise)
        if not len(units):
            raise InputError(Fault("the controls hold no unit that only goes down", field="sharing"))
        rated_mw = np.array([row.rated_mw for row in self.rows], float)[units]
        if rule == "pro-rata" and len(unrated := units[np.isnan(rated_mw) & (present[units] > 0)]):
            message = "needed for pro-rata sharing, as the grid gives no sn_mva or max_p_mw for this unit"
            raise InputError(
                Fault(message, element=self.rows[i].label, field="rated_mw") for i in unrated.tolist()
            )
        steps = self._steps_percent[units]
        return Sharing(rule, units, np.nan_to_num(rated_mw), steps[~np.isnan(steps)] / 100)

    def report(self, state: State, setting: Floats, vm_pu: Floats) -> dict[str, Floats]:
        """The columns of the set points table. `vm_pu` is per bus of the model."""
        count, (p_before, q_before) = len(self.rows), self._power(state)
        p = setting[:count] * self._direction(p_before) + 0.0
        q = q_before * np.divide(p, p_before, out=np.ones(count), where=p_before != 0)
        q[self._free_q] = setting[count:]
        for i, law in self._laws.items():
            q[i] = np.nan_to_num(law(vm_pu[self._node[i]] if self.rows[i].q_of_u else p[i])) * self._base_mva
        moved = setting[:count] - p_before * self._direction(p_before)
        caps_mw = np.where(
            moved[:, None] > 0, np.minimum(self._caps_mw, self._ceiling_mw[:, None]), self._caps_mw
        )
        on_step = (caps_mw == setting[:count, None]) & (moved != 0)[:, None]
        step = np.where(on_step, self._steps_percent, 100.0).min(axis=1, initial=100.0)
        return {
            "p_before_mw": p_before,
            "p_mw": p,
            "curtailed_mw": np.maximum(-moved, 0.0),
            "raised_mw": np.maximum(moved, 0.0),
            "cost": np.abs(moved) * np.where(moved > 0, self._price_up[:count], self._price[:count]),
            "step_percent": np.where(self._stepwise, step, np.nan),
            "q_before_mvar": np.where(self._is_gen, np.nan, q_before),
            "q_mvar": np.where(self._is_gen, np.nan, q + 0.0),
        }

    def changes(self, state: State, report: dict[str, Floats]) -> Iterator[Change]:
        """`scaling` stays as it is, so the set points are divided by it."""
        scaling = self._scaling(state)
        for column, before in (("p_mw", "p_before_mw"), ("q_mvar", "q_before_mvar")):
            moved = (report[column] != report[before]) & (scaling != 0)
            values = np.divide(report[column], scaling, out=self._column(state, column), where=moved)
            for element, (mine, _) in self._places.items():
                if (element, column) in state:
                    yield Change(element, column, self._index[mine], values[mine])
