"""One time step of a plan for many members: its limits hold in all but the few that break them most.

The central forecast comes after the members in every batch, and is never given up.
"""

from collections.abc import Sequence
from typing import Protocol, cast

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.caps import Caps
from gridstep.core.limits import TOLERANCE
from gridstep.core.network import OperatingPoint
from gridstep.core.variables import Candidates
from gridstep.optimise.plan.stages import (
    Case,
    MemberRows,
    Stage,
    StepRows,
    StepTangent,
    Topology,
    nearest_limits,
)

_LIMITS, _TIGHTEST_LIMITS, _MEMBERS_OF_THE_TIGHTEST = 48, 6, 8
"""Each of the nearest limits gets rows from its worst members: the tightest from more of them."""
_LIMITS_PER_MEMBER = 2**40


class Members(Topology, Protocol):
    def points(self) -> OperatingPoint:
        """A batch, for the first of the `cases`."""

    def cured(self) -> Sequence[tuple[int, Case]]:
        """Outages after their curative actions, each in one member."""


class EnsembleStage(Stage):
    def __init__(
        self,
        drives: Ints,
        box: Candidates,
        topologies: Sequence[Topology],
        scale: float,
        caps: Caps,
        may_break: int,
    ) -> None:
        super().__init__(drives, box, topologies, None, scale)
        self._caps, self._kept = caps, len(caps.available) - may_break

    def effort(self, setting: Floats) -> int:
        return super().effort(setting) * len(self._caps.available)

    def _members(self, topology: Members, set_points: Floats) -> tuple[Floats, Floats, Floats, float]:
        """For each its controls, quantities and violation, and the mean of their own costs."""
        case, controls = topology.cases()[0], self._caps.controls(set_points)
        quantities = case.loaded().engine.power_flows(controls, topology.points())
        violations, costs = self._judge(case, quantities)
        for member, whole in topology.cured():
            ((cured, _),) = whole.alike(own := controls[[member]])
            own = cured.controls(own)
            violations[member] += self._judge(cured, cured.loaded().power_flows(own))[0][0]
        return controls, quantities, violations, float(costs[:-1].mean())

    def _sums(self, topology: Topology, set_points: Floats) -> Floats:
        sums = np.zeros((2, len(set_points)))
        for at, own in enumerate(set_points if topology.cases() else ()):
            *_, violations, cost = self._members(cast(Members, topology), own)
            sums[:, at] = np.sort(violations[:-1])[: self._kept].sum() + violations[-1], cost
        return sums

    def settled(self, setting: Floats) -> Floats:
        return setting

    def tangent(self, setting: Floats, *, fallback_starts: bool = True) -> StepTangent:
        """The members differ little, so all take the gradient of the worst that counts."""
        topology, set_points = cast(Members, self.topology(self.topology_of(setting))), setting[: self._count]
        if not topology.cases():
            return super().tangent(setting)
        (controls, quantities, violations, cost), case = (
            self._members(topology, set_points),
            topology.cases()[0],
        )
        limits = case.problem.limits
        sides = (
            np.stack([limits.lower - quantities, quantities - limits.upper], axis=-1) * limits.weight[:, None]
        )
        sides = np.nan_to_num(sides.reshape(len(controls), -1), nan=np.inf, neginf=-np.inf)
        order = np.lexsort((self._stress(sides), violations))
        kept = order[(np.cumsum(is_member := order < len(order) - 1) <= self._kept) | ~is_member]
        violation = violations[kept].sum()
        point = (
            case.linearise(controls[kept[-1]], topology.points().at(kept[-1])) if violation < np.inf else None
        )
        if point is None:
            return self._diverged(setting, case, fallback_starts)
        gradient = np.repeat(point.gradient * limits.weight[:, None], 2, axis=0)
        gradient[::2] *= -1
        member, limit = self._rows_that_matter(gradient, sides[kept], controls[kept], kept)
        parts = [(gradient[limit], sides[member, limit], limit, member)]
        for number, (one, whole) in enumerate(topology.cured(), 1):
            if one in kept and (rows_of_case := self._linearised(whole, controls[one], number)):
                parts.append((*rows_of_case[2], np.full(len(rows_of_case[2][1]), one)))
        slope = self._in_variables(self._slope(case, point)[None], setting)[0]
        violation, cost = self._totals(topology, violation, np.array(cost), set_points).tolist()
        rows = self._member_rows(setting, controls, *map(np.concatenate, zip(*parts, strict=True)))
        return StepTangent(
            setting, violation, cost, slope / self._scale, rows, self.start, self.ends(setting[None])[0]
        )

    @staticmethod
    def _stress(sides: Floats) -> Floats:
        """Each member's nearness to a limit, of those limits that tell the members apart."""
        with np.errstate(invalid="ignore"):
            spread = sides.std(axis=0)
        differs = spread > TOLERANCE
        return np.asarray((sides[:, differs] / spread[differs]).max(axis=1, initial=-np.inf))

    def _rows_that_matter(
        self, gradient: Floats, excess: Floats, controls: Floats, members: Ints
    ) -> tuple[Ints, Ints]:
        """Members and limits. A limit's worst members are those as the caps stand, and those without caps."""
        near = nearest_limits(excess.max(axis=0), self._swing(gradient, controls[-1]), _LIMITS)
        released = (
            np.where(self._caps.is_cap, self._caps.ceilings[members] - controls, 0.0) @ gradient[near].T
        )
        ranks = [
            np.argsort(-(excess[:, near] + share * released), axis=0, kind="stable") for share in (0, 0.5, 1)
        ]
        pairs = {
            (int(members[at]), limit): None
            for place, limit in enumerate(near.tolist())
            for order in ranks
            for at in order[
                : _MEMBERS_OF_THE_TIGHTEST if place < _TIGHTEST_LIMITS and order is ranks[0] else 1, place
            ]
        }
        member, limit = np.array([*pairs], np.int64).reshape(-1, 2).T
        return member, limit

    def _member_rows(
        self, setting: Floats, controls: Floats, gradient: Floats, excess: Floats, limit: Ints, member: Ints
    ) -> StepRows:
        slopes = self._caps.slopes(setting[: self._count], self._caps.ceilings[member], excess > TOLERANCE)
        a = self._in_variables(gradient * slopes, setting)
        exact = MemberRows(self._caps, member, gradient, (gradient * controls[member]).sum(axis=1) - excess)
        return StepRows(a, a @ setting - excess, limit + member * _LIMITS_PER_MEMBER, exact)
