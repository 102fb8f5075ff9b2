"""One cap for a unit whose available power differs between the members of an ensemble.

A plan's variable is then the unit's mean power under the cap. That rises with the cap, so it names it, and
the mean cost is linear in it. A control that is no cap has its variable's value in every member.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints

SAME_MW = 1e-9
_CHORD = 0.2
"""The share of a member's power over which a cap that it does not feel yet gets its slope."""


@dataclass(frozen=True, eq=False)
class Caps:
    available: Floats
    """[member, control]"""
    is_cap: Bools
    central: Floats
    """What the central forecast has available. It counts in no mean."""

    @cached_property
    def _mean(self) -> Floats:
        return np.asarray(self.available.mean(axis=0))

    @cached_property
    def _sums_below(self) -> Floats:
        ascending = np.sort(self.available, axis=0)
        return np.asarray(ascending.cumsum(axis=0) - ascending)

    @cached_property
    def _each(self) -> list["Caps"]:
        return [
            Caps(self.available[:, [at]], self.is_cap[[at]], self.central[[at]])
            for at in range(len(self.is_cap))
        ]

    def alone(self, control: int) -> "Caps":
        return self._each[control]

    def mean_under(self, caps: Floats) -> Floats:
        """The variables for some caps, as [..., control]."""
        return np.where(self.is_cap, np.minimum(caps[..., None, :], self.available).mean(axis=-2), caps)

    def of(self, variables: Floats) -> Floats:
        """The inverse: infinite for a unit that no member curtails."""
        count, below = len(self.available), self._sums_below
        caps = ((count * variables[..., None, :] - below) / (count - np.arange(count))[:, None]).max(axis=-2)
        return np.where(self.is_cap, np.where(variables < self._mean - SAME_MW, caps, np.inf), variables)

    @cached_property
    def ceilings(self) -> Floats:
        """[member, control]: the least of these and the caps are its controls. The central one is last."""
        return np.where(self.is_cap, np.vstack([self.available, self.central]), np.inf)

    def controls(self, variables: Floats, members: Ints | slice = slice(None)) -> Floats:
        """[member, control]"""
        return np.minimum(self.of(variables), self.ceilings[members])

    def slopes(self, variables: Floats, ceilings: Floats, is_broken: Bools) -> Floats:
        """[row, control]: of the controls by the variables, for rows of members with these ceilings."""
        caps = self.of(variables)
        share = np.maximum((self.ceilings[:-1] > caps).mean(axis=0), 1 / len(self.available))
        tops = np.minimum(ceilings, self.available.max(axis=0))
        run = variables - self.mean_under((1 - _CHORD) * tops)
        chords = np.divide(_CHORD * tops, run, out=np.zeros(run.shape), where=run > SAME_MW)
        return np.asarray(np.where(ceilings > caps, 1 / share, chords * is_broken[:, None]))
