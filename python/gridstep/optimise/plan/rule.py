"""A sharing rule in one step of a plan, as two variables: the state of the caps, and a continuous share.

The stepwise units stay put along a stretch of the rule's path, which their caps select. The share, from 0
to 1, says how much of that stretch's curtailment the continuous units have made.
"""

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.core.sharing import Sharing
from gridstep.core.variables import Variables

_SAME_MW = 1e-7


class RuleStep:
    def __init__(self, sharing: Sharing, variables: Variables, capped_mw: Floats, order: Floats) -> None:
        """`capped_mw` is [state, stepwise unit]. Among equal states the lowest `order` is taken."""
        self.units, self._present, self._order = sharing.units, variables.present[sharing.units], order
        self.prices = np.zeros(len(variables.present))
        self.prices[self.units] = variables.price[self.units]
        stepwise, path = variables.candidates.stepwise[self.units], sharing.corners(variables)
        self._stretches = [path[(np.abs(path[:, stepwise] - mw) <= _SAME_MW).all(axis=1)] for mw in capped_mw]
        self.barred: Bools = np.array([not len(stretch) for stretch in self._stretches])
        """The states whose powers are not on the path."""
        for state in np.flatnonzero(self.barred).tolist():
            self._stretches[state] = self._present[None].copy()
            self._stretches[state][:, stepwise] = capped_mw[state]
        self.is_continuous = bool(np.ptp(path[:, ~stepwise], axis=0).any())

    def _powers(self, state: float, share: float) -> Floats:
        stretch = self._stretches[int(state)]
        curtailed = (stretch[0] - stretch).sum(axis=1)
        place = float(np.interp(share * curtailed[-1], curtailed, np.arange(len(stretch))))
        before, after = stretch[int(place)], stretch[min(int(place) + 1, len(stretch) - 1)]
        powers: Floats = before + place % 1 * (after - before)
        return powers

    def applied(self, set_points: Floats, states_and_shares: Floats) -> Floats:
        """For a batch."""
        set_points = set_points.copy()
        set_points[:, self.units] = [self._powers(*pair) for pair in states_and_shares]
        return set_points

    def unruled(self, set_points: Floats) -> Floats:
        """With the rule's units as the plan's own variables hold them: at rest."""
        set_points = set_points.copy()
        set_points[self.units] = self._present
        return set_points

    def slopes(self, state_and_share: Floats) -> Floats:
        """Of the units' powers by the share."""
        state, share = state_and_share
        low, high = max(share - _SAME_MW, 0.0), min(share + _SAME_MW, 1.0)
        return (self._powers(state, high) - self._powers(state, low)) / (high - low)

    def cost(self, set_points: Floats) -> Floats:
        cost: Floats = (self._present - set_points[..., self.units]) @ self.prices[self.units]
        return cost

    def nearest(self, set_points: Floats) -> Floats:
        """The state and the share."""
        wanted, found = set_points[self.units], []
        for state in np.flatnonzero(~self.barred).tolist():
            first, last = self._stretches[state][[0, -1]].sum(axis=1)
            share = float(np.clip((first - wanted.sum()) / max(first - last, _SAME_MW), 0, 1))
            distance = round(float(np.abs(self._powers(state, share) - wanted).sum()), 5)
            found.append((distance, self._order[state], state, share))
        return np.array(min(found)[2:])
