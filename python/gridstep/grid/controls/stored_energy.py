"""A storage through the steps of a plan: its energy, its losses and its ramp."""

from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.grid.controls.plan_columns import Storage
from gridstep.grid.controls.through_time import PlanDraft


def stored_mw(power_mw: Floats, efficiency: float) -> Floats:
    """The rate at which the stored energy grows."""
    return np.where(power_mw > 0, power_mw * efficiency, power_mw / efficiency)


class StorageSteps(NamedTuple):
    """A storage in some consecutive steps."""

    data: Storage
    efficiency: float
    standing_loss: float
    """The share of its energy that it loses in an hour."""
    hours: Floats
    live: Bools
    energy_mwh: float
    """Before the first step."""

    @property
    def kept(self) -> Floats:
        """The share of its energy that lasts through each step."""
        return np.asarray((1 - self.standing_loss) ** self.hours)

    def energies(self, power_mw: Floats, floor_mwh: float = 0.0) -> Floats:
        """After each step, for powers that are positive while it charges. It stops when full or empty."""
        found = [self.energy_mwh]
        for kept, gain in zip(
            self.kept, self.hours * stored_mw(power_mw * self.live, self.efficiency), strict=True
        ):
            found.append(
                min(max(kept * found[-1] + gain, min(floor_mwh, kept * found[-1])), self.data.max_e_mwh)
            )
        return np.array(found[1:])

    def reach(self, power_mw: Floats) -> Floats:
        """The least and the most energy after each step, for the least and the most power."""
        return np.array([self.energies(side, self.data.min_e_mwh) for side in power_mw])

    def leading_to(self, end_mwh: Floats, power_mw: Floats) -> Floats:
        """The least and most energy before each step, and after the last, from which a range is reached."""
        found, gains = [end_mwh], self.hours * stored_mw(power_mw[::-1] * self.live, self.efficiency)
        for kept, gain in zip(self.kept[::-1], gains.T[::-1], strict=True):
            found.append(np.clip((found[-1] - gain) / kept, 0.0, self.data.max_e_mwh))
        return np.array(found[::-1]).T

    def can_follow(self, power_mw: Floats) -> bool:
        """Whether its charge lasts for a profile."""
        stopped = self.energies(power_mw, self.data.min_e_mwh)
        unlimited = self._replace(data=self.data._replace(max_e_mwh=np.inf)).energies(power_mw, -np.inf)
        return np.allclose(stopped, unlimited)


class Ramp(NamedTuple):
    mw_per_h: float
    before_mw: float
    goes_on: bool
    """If more steps follow, it ends slowly enough to stop, since it may then be full or empty."""


def _ramped(
    draft: PlanDraft, control: int, storage: StorageSteps, direction: Floats, ramp: Ramp, power_mw: Floats
) -> Floats:
    """Couple its steps. Returns its least and most power as far as the ramp lets it get."""
    step_mw, live, power = ramp.mw_per_h * draft.hours_since, storage.live, draft.numbers[:, control]
    both = live[1:] & live[:-1]
    terms = [(direction[1:][both], power[1:][both]), (-direction[:-1][both], power[:-1][both])]
    draft.couple(terms, -step_mw[1:][both], step_mw[1:][both])
    ways = [(ramp.before_mw, step_mw.cumsum(), np.logical_and.accumulate(live))]
    if ramp.goes_on:
        ways.append(
            (0.0, np.roll(step_mw, -1)[::-1].cumsum()[::-1], np.logical_and.accumulate(live[::-1])[::-1])
        )
    for centre, width, unbroken in ways:
        if not np.isnan(centre):
            power_mw = np.where(unbroken, np.clip(centre + np.outer([-1, 1], width), *power_mw), power_mw)
    return power_mw


def define_storage(
    draft: PlanDraft,
    control: int,
    storage: StorageSteps,
    direction: Floats,
    end_mwh: Floats,
    ramp: Ramp | None,
) -> None:
    """`direction` is its power over its control. It is to end within `end_mwh`, or else as near as it can."""
    data, efficiency, hours, kept = storage.data, storage.efficiency, draft.hours, storage.kept
    power_mw = np.outer([data.min_p_mw, data.max_p_mw], storage.live)
    power_mw = _ramped(draft, control, storage, direction, ramp, power_mw) if ramp else power_mw
    draft.lower[:, control], draft.upper[:, control] = np.sort(power_mw * direction, axis=0)
    reach = storage.reach(power_mw)
    lowest, highest = storage.leading_to(np.clip(end_mwh, *reach[:, -1]), power_mw)[:, 1:]
    # A standing loss may take it below its floor while it cannot charge.
    floor = (
        np.minimum(data.min_e_mwh, storage.energies(0 * hours))
        if storage.standing_loss and not power_mw[1].all()
        else data.min_e_mwh
    )
    lowest = np.minimum(np.maximum(lowest, floor), highest)
    gain_mwh = hours * stored_mw(power_mw, efficiency)
    wanted_mwh = np.clip(hours * stored_mw(draft.start[:, control] * direction, efficiency), *gain_mwh)
    path_mwh = [storage.energy_mwh]
    for step, change in enumerate(wanted_mwh):
        path_mwh.append(min(max(kept[step] * path_mwh[-1] + change, lowest[step]), highest[step]))
    start_mw = np.clip(stored_mw((path_mwh[1:] - kept * path_mwh[:-1]) / hours, 1 / efficiency), *power_mw)
    draft.start[:, control] = start_mw * direction
    energy = draft.add_variables(
        np.append(storage.energy_mwh, lowest), np.append(storage.energy_mwh, highest), np.array(path_mwh)
    )
    charge = draft.add_variables(0, np.maximum(power_mw[1], 0), np.maximum(start_mw, 0))
    discharge = draft.add_variables(0, np.maximum(-power_mw[0], 0), np.maximum(-start_mw, 0))
    draft.couple([(direction, draft.numbers[:, control]), (-1, charge), (1, discharge)], 0, 0)
    flows = [(-hours * efficiency, charge), (hours / efficiency, discharge)]
    draft.couple([(1, energy[1:]), (-kept, energy[:-1]), *flows], 0, 0)
    if efficiency < 1:  # else doing both at once changes nothing
        both_ways = (power_mw[0] < 0) & (power_mw[1] > 0)
        draft.exclude(charge[both_ways], discharge[both_ways])
