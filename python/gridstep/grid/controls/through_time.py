"""What ties a device's time steps together: commands, moves and ramps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from gridstep.core.arrays import Floats, Ints
from gridstep.core.chains import Chain
from gridstep.core.formulation import Couplings
from gridstep.core.variables import Candidates, Variables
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
        self.available = self.upper[:, None].copy()
        """[step, member, control]: the most that a cap can leave a unit."""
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
    """What moves cost, and how many may be made."""

    prices: Floats
    """[step, device]"""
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
    values = np.minimum(percents / 100 * (row.rated_mw or 0.0), draft.available[:, :, control, None]).mean(
        axis=1
    )
    felt = np.abs(values - present) > _SAME_MW
    kept = felt.any(axis=0) | (percents == before)
    values = np.hstack([np.where(felt, values, present)[:, kept], present])
    levels = np.append(percents[kept], UNCAPPED)
    first, default = int(np.flatnonzero(levels == before)[0]), len(levels) - 1
    chain = Chain(draft.numbers[:, control], values, _in_order(levels), first, default, False, *budget)
    return Stepwise(chain, np.array([control]), levels[:, None])


def define_positions(draft: PlanDraft, control: int, budget: Budget) -> Stepwise:
    """A tap or shunt may move while it is out of service, if it is in service in any of the steps."""
    draft.levels[:, control] = np.fmax.reduce(draft.levels[:, control], axis=0)
    lowest, highest = draft.lower[:, control].min(), draft.upper[:, control].max()
    draft.lower[:, control], draft.upper[:, control] = lowest, highest
    levels, first = np.arange(lowest, highest + 1), int(draft.present[0, control] - lowest)
    values = np.tile(levels, (len(budget.periods), 1))
    chain = Chain(draft.numbers[:, control], values, _in_order(levels), first, first, True, *budget)
    return Stepwise(chain, np.array([control]), levels[:, None])


def define_set_points(draft: PlanDraft, control: int, budget: Budget) -> Stepwise:
    """The voltages that a regulator is sent."""
    levels = draft.levels[0, control][~np.isnan(draft.levels[0, control])]
    values, first = (
        np.tile(levels, (len(budget.periods), 1)),
        int((levels == draft.present[0, control]).argmax()),
    )
    chain = Chain(
        draft.numbers[:, control], values, _in_order(levels), first, first, False, *budget, values < 0
    )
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
