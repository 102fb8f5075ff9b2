"""What ties a device's time steps together: commands, moves, ramps and stored energy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.chains import Chain
from gridstep.core.formulation import Couplings
from gridstep.core.variables import Candidates, Variables
from gridstep.grid.controls.plan_columns import Storage
from gridstep.grid.controls.rows import ControlRow

UNCAPPED = np.inf
_SAME_MW = 1e-9


class PlanDraft:
    """The variables of consecutive steps, as [step, control], to which devices add their couplings.

    `start` begins as a guess for each step alone, and each device makes its own part keep its couplings.
    """

    def __init__(
        self, steps: Sequence[Variables], guesses: Floats, hours: Floats, hours_since: Floats
    ) -> None:
        """`hours` is each step's length, and `hours_since` the time since the step before began."""
        self.hours_since = hours_since
        self._joined, self.hours, self.start = Variables.joined(steps), hours, guesses.copy()
        box, shape = self._joined.candidates, guesses.shape
        self.numbers = np.arange(guesses.size).reshape(shape)
        self.present = self._joined.present.reshape(shape)
        self.lower, self.upper = box.lower.reshape(shape).copy(), box.upper.reshape(shape).copy()
        self.levels = box.levels.reshape(*shape, box.levels.shape[1]).copy()
        self.exclusive = np.zeros((0, 2), np.int64)
        self._more = np.zeros((3, 0))
        self._entries, self._bounds = [np.zeros((3, 0))], np.zeros((2, 0))

    def variables_of(self, step: int) -> Variables:
        """As the step alone has them, with prices for its length."""
        own = self._joined.taking(self.numbers[step])
        return replace(own, price=own.price * self.hours[step])

    def add_variables(self, lower: ArrayLike, upper: ArrayLike, start: Floats) -> Ints:
        """Ones that drive no control and cost nothing."""
        first = self.numbers.size + self._more.shape[1]
        self._more = np.hstack([self._more, np.broadcast_arrays(lower, upper, start)])
        return first + np.arange(len(start))

    def couple(self, terms: Sequence[tuple[ArrayLike, Ints]], lower: ArrayLike, upper: ArrayLike) -> None:
        """Rows of lower ≤ Σ factor · variable ≤ upper. Each term has a variable for each row."""
        rows = self._bounds.shape[1] + np.arange(len(terms[0][1]))
        self._entries += [np.array(np.broadcast_arrays(factor, rows, numbers)) for factor, numbers in terms]
        self._bounds = np.hstack([self._bounds, np.broadcast_arrays(lower, upper, rows)[:2]])

    def exclude(self, one: Ints, other: Ints) -> None:
        self.exclusive = np.vstack([self.exclusive, np.column_stack([one, other])])

    def finished(self) -> tuple[Variables, Couplings | None, Floats]:
        """With prices for the length of a step, and the start. The moves of positions are left to chains."""
        joined, (lower, upper, start) = self._joined, self._more
        levels = self.levels.reshape(self.numbers.size, self.levels.shape[2])
        hours = np.repeat(self.hours, len(self.numbers.T)) * ~joined.positions
        nothing, no = np.zeros(len(start)), np.zeros(len(start), bool)
        own = replace(
            joined,
            candidates=Candidates(self.lower.ravel(), self.upper.ravel(), levels),
            price=joined.price * hours,
            price_up=joined.price_up * hours,
            positions=np.zeros(len(hours), bool),
        )
        box = Candidates(lower, upper, np.full((len(start), 1), np.nan))
        variables = Variables.joined([own, Variables(box, start, nothing, nothing, no, no, no, no)])
        factors, rows, numbers = np.hstack(self._entries)
        shape = (self._bounds.shape[1], len(variables.present))
        matrix = coo_array((factors, (rows.astype(int), numbers.astype(int))), shape).tocsr()
        return variables, Couplings(matrix, *self._bounds) if shape[0] else None, np.append(self.start, start)


class Budget(NamedTuple):
    periods: Ints
    """The day of each step, counted from the first."""
    left: Floats
    """[day, device]: the moves that may be made."""


class Stepwise(NamedTuple):
    """A chain, and what its states are to the user."""

    chain: Chain
    slots: Ints
    """Of its devices, in `Devices`."""
    levels: Floats
    """[state, device]: caps in percent, positions, or 1 for closed."""


def define_caps(draft: PlanDraft, control: int, row: ControlRow, before: float, budget: Budget) -> Stepwise:
    """A step is a cap that stays in force. One that is never felt is no different from none."""
    present, percents = draft.present[:, control, None], np.array(row.steps_percent)
    values = np.minimum(percents / 100 * (row.rated_mw or 0.0), draft.upper[:, control, None])
    felt = np.abs(values - present) > _SAME_MW
    kept = felt.any(axis=0) | (percents == before)
    values = np.hstack([np.where(felt, values, present)[:, kept], present])
    levels, prices = np.append(percents[kept], UNCAPPED), np.array([row.price_per_command or 0.0])
    first, default = int(np.flatnonzero(levels == before)[0]), len(levels) - 1
    chain = Chain(
        draft.numbers[:, control], values, _in_order(levels), first, default, False, prices, *budget
    )
    return Stepwise(chain, np.array([control]), levels[:, None])


def define_positions(draft: PlanDraft, control: int, price: float, budget: Budget) -> Stepwise:
    """A tap or shunt may move while it is out of service, if it is in service in any of the steps."""
    draft.levels[:, control] = np.fmax.reduce(draft.levels[:, control], axis=0)
    lowest, highest = draft.lower[:, control].min(), draft.upper[:, control].max()
    draft.lower[:, control], draft.upper[:, control] = lowest, highest
    levels, first = np.arange(lowest, highest + 1), int(draft.present[0, control] - lowest)
    values, prices = np.tile(levels, (len(budget.periods), 1)), np.array([price])
    chain = Chain(draft.numbers[:, control], values, _in_order(levels), first, first, True, prices, *budget)
    return Stepwise(chain, np.array([control]), levels[:, None])


def _in_order(levels: Floats) -> Ints:
    return np.arange(len(levels))[:, None]


def numbering(draft: PlanDraft, count: int) -> tuple[Ints, Floats]:
    """The `variables` and `values` of a chain whose variable only numbers its states."""
    steps = len(draft.numbers)
    return draft.add_variables(0, count - 1, np.zeros(steps)), np.tile(np.arange(float(count)), (steps, 1))


def define_ramp(draft: PlanDraft, control: int, mw_per_h: float, before_mw: float) -> None:
    """A set point falls faster only if it is all that is available, and a floor that jumps takes it along."""
    lower, upper, start = draft.lower[:, control], draft.upper[:, control], draft.start[:, control]
    power, ramp = draft.numbers[:, control], mw_per_h * draft.hours_since
    rise, fall = (np.maximum(ramp[1:], sign * np.diff(lower)) for sign in (1, -1))
    if not np.isnan(before_mw):
        lower[0], upper[0] = np.clip([before_mw - ramp[0], before_mw + ramp[0]], lower[0], upper[0])
    start[0] = np.clip(start[0], lower[0], upper[0])
    for step in range(1, len(start)):
        reach = start[step - 1] + np.array([-fall[step - 1], rise[step - 1]])
        start[step] = np.clip(np.clip(start[step], *reach), lower[step], upper[step])

    beyond = upper[:-1] - fall - upper[1:]
    lulls = np.flatnonzero(beyond > _SAME_MW)
    least = np.where(beyond > _SAME_MW, -np.inf, -fall)
    draft.couple([(1, power[1:]), (-1, power[:-1])], least, rise)
    lulls = lulls[upper[lulls + 1] - lower[lulls + 1] > _SAME_MW]
    earlier, later = lulls, lulls + 1
    faster = draft.add_variables(0, beyond[lulls], np.maximum(start[earlier] - start[later] - fall[lulls], 0))
    withheld = draft.add_variables(0, (upper - lower)[later], (upper - start)[later])
    draft.couple([(1, power[earlier]), (-1, power[later]), (-1, faster)], -np.inf, fall[lulls])
    draft.couple([(1, power[later]), (1, withheld)], upper[later], upper[later])
    draft.exclude(faster, withheld)


def stored_mw(power_mw: Floats, efficiency: float) -> Floats:
    """The rate at which the stored energy grows."""
    return np.where(power_mw > 0, power_mw * efficiency, power_mw / efficiency)


class StorageSteps(NamedTuple):
    """A storage in the steps of one plan."""

    data: Storage
    efficiency: float
    direction: Floats
    """Its power, positive while it charges, over its control."""
    live: Bools
    energy_mwh: float
    """Before the first step."""
    end_mwh: tuple[float, float]
    """The range in which it is to end, or else as near as it can."""


def define_storage(draft: PlanDraft, control: int, storage: StorageSteps) -> None:
    data, efficiency, direction, hours = storage.data, storage.efficiency, storage.direction, draft.hours
    power_mw = np.outer([data.min_p_mw, data.max_p_mw], storage.live)
    draft.lower[:, control], draft.upper[:, control] = np.sort(power_mw * direction, axis=0)
    gain_mwh = hours * stored_mw(power_mw, efficiency)
    # The energies from which the end is still within reach.
    end_mwh = np.clip(storage.end_mwh, *(storage.energy_mwh + gain_mwh.sum(axis=1)))
    later_mwh = gain_mwh.sum(axis=1, keepdims=True) - gain_mwh.cumsum(axis=1)
    lowest, highest = np.clip(end_mwh[:, None] - later_mwh[::-1], data.min_e_mwh, data.max_e_mwh)

    wanted_mwh = np.clip(hours * stored_mw(draft.start[:, control] * direction, efficiency), *gain_mwh)
    path_mwh = [storage.energy_mwh]
    for step, change in enumerate(wanted_mwh):
        path_mwh.append(min(max(path_mwh[-1] + change, lowest[step]), highest[step]))
    start_mw = np.clip(stored_mw(np.diff(path_mwh) / hours, 1 / efficiency), *power_mw)
    draft.start[:, control] = start_mw * direction

    lowest, highest = (np.append(storage.energy_mwh, side) for side in (lowest, highest))
    energy = draft.add_variables(lowest, highest, np.array(path_mwh))
    charge = draft.add_variables(0, power_mw[1], np.maximum(start_mw, 0))
    discharge = draft.add_variables(0, -power_mw[0], np.maximum(-start_mw, 0))
    draft.couple([(direction, draft.numbers[:, control]), (-1, charge), (1, discharge)], 0, 0)
    flows = [(-hours * efficiency, charge), (hours / efficiency, discharge)]
    draft.couple([(1, energy[1:]), (-1, energy[:-1]), *flows], 0, 0)
    if efficiency < 1:  # else doing both at once changes nothing
        both_ways = (power_mw != 0).all(axis=0)
        draft.exclude(charge[both_ways], discharge[both_ways])


def define_storage_ramp(
    draft: PlanDraft, control: int, storage: StorageSteps, mw_per_h: float, before_mw: float, goes_on: bool
) -> None:
    """If more steps follow, it ends slowly enough to stop, since it may then be full or empty."""
    ramp, direction, live = mw_per_h * draft.hours_since, storage.direction, storage.live
    power, both = draft.numbers[:, control], live[1:] & live[:-1]
    draft.couple(
        [(direction[1:][both], power[1:][both]), (-direction[:-1][both], power[:-1][both])],
        -ramp[1:][both],
        ramp[1:][both],
    )
    lower, upper = draft.lower[:, control], draft.upper[:, control]
    for step, centre in ((0, before_mw * direction[0]), (-1, 0.0 if goes_on else np.nan)):
        if not np.isnan(centre):
            lower[step], upper[step] = np.clip(
                [centre - ramp[step], centre + ramp[step]], lower[step], upper[step]
            )
            draft.start[step, control] = np.clip(draft.start[step, control], lower[step], upper[step])
