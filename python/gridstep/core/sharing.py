"""Sharing rules: the order in which units give way, as a path from no curtailment to all of it."""

from typing import NamedTuple, Self

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.variables import Variables

_SAME_MW = 1e-9
_STOPS_BETWEEN_STEPS = 20
_JUST_PAST = 1e-7


class Sharing(NamedTuple):
    """A *depth* from 0 to 1 says how far along the rule's path the units are."""

    rule: str
    """`pro-rata` or `last-in`."""
    units: Ints
    """The variables that it governs, in the table's order."""
    rated_mw: Floats
    steps: Floats
    """The shares of rated power at which some unit has a step."""

    def without(self, variables: list[int]) -> Self:
        kept = ~np.isin(self.units, variables)
        return self._replace(units=self.units[kept], rated_mw=self.rated_mw[kept])

    def _caps_mw(self, variables: Variables, depths: Floats) -> Floats:
        if self.rule == "pro-rata":
            caps: Floats = np.outer(1 - depths, self.rated_mw)
            return np.where(depths[:, None] > 0, caps, np.inf)  # a unit may be above its rating
        present, floor = variables.present[self.units], variables.candidates.lower[self.units]
        turn = np.clip(depths[:, None] * len(self.units) - np.arange(len(self.units))[::-1], 0, 1)
        return present - turn * (present - floor)

    def settings(self, variables: Variables, depths: Floats) -> Floats:
        """[depth, unit]: each unit's highest power within its cap, or else its lowest."""
        caps, candidates = self._caps_mw(variables, depths), variables.candidates
        present, floor = variables.present[self.units], candidates.lower[self.units]
        levels = candidates.levels[self.units]
        on_step = np.where(levels <= caps[..., None] + _SAME_MW, levels, -np.inf).max(axis=-1)
        return np.clip(np.where(candidates.stepwise[self.units], on_step, caps), floor, present)

    def stops(self, variables: Variables) -> Floats:
        """Ascending depths from 0 to 1, between which only continuous units move."""
        candidates, count = variables.candidates, len(self.units)
        if self.rule == "pro-rata":
            evenly = np.linspace(0, 1, _STOPS_BETWEEN_STEPS + 1) if self.is_continuous(variables) else [0, 1]
            return np.union1d(evenly, np.clip(1 - self.steps, 1e-12, 1))
        present, floor = variables.present[self.units], candidates.lower[self.units]
        quarters = floor[:, None] + np.outer(present - floor, np.arange(4) / 4)
        powers = np.hstack(
            [candidates.levels[self.units], np.where(candidates.stepwise[self.units, None], np.nan, quarters)]
        )
        turns = (present[:, None] - powers) / np.where(present > floor, present - floor, np.nan)[:, None]
        depths = (np.arange(count)[::-1, None] + turns) / count
        return np.union1d([0.0, 1.0], depths[turns > 0])

    def corners(self, variables: Variables) -> Floats:
        """[corner, unit]: the whole path, which between two corners is straight or makes one jump."""
        depths = self.stops(variables)
        if self.rule == "pro-rata":
            ends = np.array([variables.present, variables.candidates.lower])[:, self.units]
            depths = np.append(depths, 1 - ends / np.maximum(self.rated_mw, _SAME_MW))
        return self.settings(variables, np.union1d(depths, depths + _JUST_PAST).clip(0, 1))

    def is_continuous(self, variables: Variables) -> bool:
        return bool(variables.candidates.continuous[self.units].any())
