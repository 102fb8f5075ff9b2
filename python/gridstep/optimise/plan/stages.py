"""One time step of a plan: its cases, their power flows, and the linear model of their limits."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.caps import Caps
from gridstep.core.limits import TOLERANCE
from gridstep.core.network import OperatingPoint
from gridstep.core.stacking import stack_point
from gridstep.core.variables import Candidates
from gridstep.optimise.plan.rule import RuleStep
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax
from gridstep.physics.protocol import Linearisation

_DIVERGED = 1e3
"""The violation that a diverged power flow counts as."""
_MOST_GRADIENTS = 1000
_MOST_ROWS = 256
_CUTS_PER_POINT = 4
_LIMITS_PER_CASE = 2**32
_SHARES_TRIED = 33
_REGULATOR_DIGITS = 3


class MemberRows(NamedTuple):
    """Limits that are linear in the controls of one member each: gradient·controls − offset is the excess."""

    caps: Caps
    member: Ints
    gradient: Floats
    offset: Floats

    def excess(self, setting: Floats) -> Floats:
        controls = self.caps.controls(setting[: self.gradient.shape[1]], self.member)
        return np.asarray((self.gradient * controls).sum(axis=1) - self.offset)

    def terms(self, values: Floats, control: int) -> Floats:
        """[row, value]: one control's part of that sum, for some values of its variable."""
        caps = self.caps.alone(control).of(values[:, None]).T
        return np.asarray(
            self.gradient[:, [control]] * np.minimum(caps, self.caps.ceilings[self.member, control, None])
        )


class StepRows(NamedTuple):
    """Linearised limits on a stage's variables: a·x − b is the excess."""

    a: Floats
    b: Floats
    limit: Ints
    """Names the case, the quantity, and which of its limits."""
    members: MemberRows | None = None
    """With an ensemble, the same limits with the kink where a member begins to feel a cap."""

    @classmethod
    def none(cls, width: int) -> Self:
        return cls(np.zeros((0, width)), np.zeros(0), np.zeros(0, np.int64))

    def excess(self, setting: Floats) -> Floats:
        if self.members:
            return self.members.excess(setting)
        return self.a @ setting - self.b

    def only(self, chosen: Ints) -> Self:
        members = self.members and MemberRows._make(
            [self.members.caps, *(part[chosen] for part in self.members[1:])]
        )
        return type(self)(self.a[chosen], self.b[chosen], self.limit[chosen], members)

    def joined(self, other: Self) -> "StepRows":
        members = self.members or other.members
        if self.members and other.members:
            parts = map(np.concatenate, zip(self.members[1:], other.members[1:], strict=True))
            members = MemberRows._make([self.members.caps, *parts])
        a, b = np.vstack([self.a, other.a]), np.append(self.b, other.b)
        return StepRows(a, b, np.append(self.limit, other.limit), members)


class StepTangent(NamedTuple):
    """The power flows of a stage at one setting, and the linear model around them."""

    setting: Floats
    violation: float
    own_cost: float
    """What the plan's objective does not price: the losses, and what a sharing rule curtails."""
    slope: Floats
    """Of that cost."""
    rows: StepRows
    """The limits that some setting would break, the nearest first."""
    start: Floats
    end: Floats
    """Where the regulators stand before and after."""

    @property
    def diverged(self) -> bool:
        return self.violation >= _DIVERGED


def nearest_limits(excess: Floats, swing: Floats, most: int) -> Ints:
    """Of those that some setting would break. One that no variable acts on is for the verdict alone."""
    near = np.flatnonzero((excess > -swing) & (swing > 1e-9))
    return near[np.argsort(-excess[near] / swing[near], kind="stable")[:most]]


def key_of(regulators: Floats) -> bytes:
    """The same for two starts that are too close to make a difference."""
    return (regulators.round(_REGULATOR_DIGITS) + 0.0).tobytes()


class Case:
    """Scenarios that one engine solves together. Here the controls are the step's own set points."""

    effort = 1
    """What judging one setting takes, in power flows."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._point = problem, stack_point(problem.formulation.scenarios)

    def loaded(self) -> Problem:
        """Cases share their engines."""
        self.problem.engine.load(self._point)
        return self.problem

    def alike(self, set_points: Floats) -> Iterable[tuple["Case", Ints]]:
        """The case that stands for this one at each of a batch of set points, with their rows."""
        return [(self, np.arange(len(set_points)))]

    def controls(self, set_points: Floats) -> Floats:
        """Where they stand in this case, for a batch of set points."""
        return set_points

    def in_set_points(
        self, a: Floats, excess: Floats, set_points: Floats, holds: bool
    ) -> tuple[Floats, Floats]:
        """Linearised limits on the controls, as limits on the set points."""
        return a, excess

    def linearise(self, controls: Floats, injections: OperatingPoint | None = None) -> Linearisation | None:
        """On a large grid, only the readings and the quantities nearest to their limits get a gradient."""
        problem, blocks = self.loaded(), self.problem.network.blocks
        if injections is not None:
            problem.engine.load(injections)
        if blocks.count <= _MOST_GRADIENTS:
            point = problem.engine.linearise(controls)
        else:
            excess = problem.limits.excess(problem.power_flows(controls[None])[0])[: blocks.count]
            excess[blocks.readings] = np.inf
            rows = np.argsort(-excess, kind="stable")[: _MOST_GRADIENTS + len(excess[blocks.readings])]
            if point := problem.engine.linearise(controls, rows):
                gradient = np.zeros((blocks.count, len(controls)))
                gradient[rows] = point.gradient
                point = point._replace(gradient=gradient)
        if point is None or (couplings := problem.formulation.couplings) is None:
            return point
        quantities = np.append(point.quantities, couplings.matrix @ controls)
        return Linearisation(controls, quantities, np.vstack([point.gradient, couplings.matrix.toarray()]))


class Topology(Protocol):
    """A time step in one topology."""

    def cases(self) -> Sequence[Case]:
        """Those that are in the problem so far. The first has the intact grid. None if it is barred."""

    def start_from(self, regulators: Floats) -> None: ...

    def left_by(self, set_points: Floats) -> Floats:
        """Where the regulators end, for a batch."""

    def fixed_violation(self) -> float:
        """Of the cases that no set points mend."""

    def alone(self) -> Floats:
        """The best set points for this step by itself."""


class Stage:
    """Its variables are the set points, then the number of the topology if there are several, and then the
    two of a sharing rule if there is one.
    """

    def __init__(
        self,
        drives: Ints,
        box: Candidates,
        topologies: Sequence[Topology],
        rule: RuleStep | None,
        scale: float,
    ) -> None:
        """`box` is that of the set points, and `scale` the cost that the objective counts as 1."""
        self.drives, self._box, self.topologies, self._rule, self._scale = (
            drives,
            box,
            topologies,
            rule,
            scale,
        )
        self._count = len(box.lower)
        self.start: Floats = np.zeros(0)
        """Where the regulators stand before this step."""
        self._cuts: dict[int, StepRows] = {}
        self.watched: set[int] = set()
        """The limits that a linear program has needed so far."""

    def topology_of(self, setting: Floats) -> int:
        return int(setting[self._count]) if len(self.topologies) > 1 else 0

    def topology(self, number: int) -> Topology:
        self.topologies[number].start_from(self.start)
        return self.topologies[number]

    def ends(self, settings: Floats) -> Floats:
        """Where the regulators end, for a batch."""
        found, numbers = np.tile(self.start, (len(settings), 1)), np.array([*map(self.topology_of, settings)])
        for number in np.unique(numbers).tolist() if len(self.start) else ():
            found[numbers == number] = self.topology(number).left_by(
                self.set_points(settings[numbers == number])
            )
        return found

    def set_points(self, settings: Floats) -> Floats:
        """For a batch."""
        set_points = settings[:, : self._count]
        return set_points if self._rule is None else self._rule.applied(set_points, settings[:, -2:])

    def setting_for(self, set_points: Floats, topology: int) -> Floats:
        """The inverse of `set_points`, as nearly as a rule allows."""
        numbered = [topology] if len(self.topologies) > 1 else []
        if self._rule is None:
            return np.append(set_points, numbered)
        return np.concatenate([self._rule.unruled(set_points), numbered, self._rule.nearest(set_points)])

    def effort(self, setting: Floats) -> int:
        """Of judging one setting, in quantities."""
        cases = self.topology(self.topology_of(setting)).cases()
        return sum(case.effort * len(case.problem.limits.lower) for case in cases)

    def cuts(self, setting: Floats) -> StepRows:
        """Limits as linearised where they were broken in that topology. They show what one tangent cannot."""
        return self._cuts.get(self.topology_of(setting), StepRows.none(len(setting)))

    def _judge(self, case: Case, quantities: Floats) -> tuple[Floats, Floats]:
        problem = case.problem
        violation = problem.limits.violation(quantities)
        if (costs := problem.formulation.reading_costs) is None:
            return violation, np.zeros(violation.shape)
        readings = np.nan_to_num(quantities[..., problem.network.blocks.readings])
        return violation, costs.each(readings).sum(axis=-1)

    def _totals(self, topology: Topology, violation: Floats, cost: Floats, set_points: Floats) -> Floats:
        violation = violation + topology.fixed_violation()
        cost = cost if self._rule is None else cost + self._rule.cost(set_points)
        violation = np.where(np.isinf(violation), _DIVERGED, np.minimum(violation, _DIVERGED - 1))
        return np.array([violation, cost / self._scale])

    def flows(self, settings: Floats) -> Floats:
        """The violations and the own costs of a batch, as two rows."""
        found, numbers = np.zeros((2, len(settings))), np.array([*map(self.topology_of, settings)])
        for number in np.unique(numbers).tolist():
            topology, set_points = self.topology(number), self.set_points(settings[numbers == number])
            violation, cost = self._sums(topology, set_points)
            found[:, numbers == number] = self._totals(topology, violation, cost, set_points)
        return found

    def _sums(self, topology: Topology, set_points: Floats) -> Floats:
        sums = np.zeros((2, len(set_points)))
        for case, rows in (part for whole in topology.cases() for part in whole.alike(set_points)):
            controls, problem = case.controls(set_points[rows]), case.loaded()
            sums[:, rows] += np.hstack(
                [self._judge(case, problem.power_flows(b)) for b in problem.batches(controls)]
            )
        return sums

    def settled(self, setting: Floats) -> Floats:
        """With the continuous variables at their best for this step alone."""
        cases, setting = self.topology(self.topology_of(setting)).cases(), setting.copy()
        if self._rule and self._rule.is_continuous:
            trials = np.tile(setting, (_SHARES_TRIED, 1))
            trials[:, -1] = np.linspace(0, 1, _SHARES_TRIED)
            setting = trials[self.flows(trials)[0].argmin()]
        if cases:
            set_points, free = self.set_points(setting[None])[0], self._box.continuous.copy()
            free[self._rule.units if self._rule else []] = False
            lower, upper = np.where(free, [self._box.lower, self._box.upper], set_points)
            held = Candidates(lower, upper, np.full((self._count, 1), np.nan))
            relaxed = relax(cases[0].loaded(), held, Dispatch.unchecked(set_points), ipopt=False)
            setting[: self._count][free] = relaxed.setting[free]
        return setting

    def tangent(self, setting: Floats, *, fallback_starts: bool = True) -> StepTangent:
        topology, set_points = self.topology(self.topology_of(setting)), self.set_points(setting[None])[0]
        sums, slope, parts = np.zeros(2), np.zeros(self._count), []
        for number, case in enumerate(topology.cases()):
            if not (found := self._linearised(case, set_points, number)):
                return self._diverged(setting, case, fallback_starts)
            sums, slope = sums + found[0], slope + found[1]
            parts.append(found[2])
        violation, cost = self._totals(topology, sums[0], sums[1], set_points).tolist()
        slope = self._in_variables(
            (slope if self._rule is None else slope - self._rule.prices)[None], setting
        )
        return StepTangent(
            setting,
            violation,
            cost,
            slope[0] / self._scale,
            self._rows(setting, set_points, parts),
            self.start,
            self.ends(setting[None])[0],
        )

    def _diverged(self, setting: Floats, case: Case, fallback_starts: bool) -> StepTangent:
        rows = self._rows_from_afar(setting, case) if fallback_starts else StepRows.none(len(setting))
        return StepTangent(setting, _DIVERGED, 0.0, np.zeros(len(setting)), rows, self.start, self.start)

    def _slope(self, case: Case, point: Linearisation) -> Floats:
        """Of a case's own cost, by the set points."""
        if (costs := case.problem.formulation.reading_costs) is None:
            return np.zeros(self._count)
        readings = case.problem.network.blocks.readings
        return np.asarray(
            np.mean(costs.slopes(point.quantities[readings]), axis=0) @ point.gradient[readings]
        )

    def _linearised(
        self, whole: Case, set_points: Floats, number: int
    ) -> tuple[Floats, Floats, tuple[Floats, Floats, Ints]] | None:
        """A case's violation and own cost, the slope of that, and its near limits. None if it diverges."""
        ((case, _),) = whole.alike(set_points[None])
        if (point := case.linearise(case.controls(set_points[None])[0])) is None:
            return None
        judged, slope = np.array(self._judge(case, point.quantities)), self._slope(case, point)
        a, excess, limit = self._near_limits(case, point)
        a, excess = case.in_set_points(a, excess, set_points, bool(judged[0] == 0))
        return judged, slope, (a, excess, limit + number * _LIMITS_PER_CASE)

    def _swing(self, gradient: Floats, at: Floats) -> Floats:
        return np.abs(gradient) @ np.maximum(self._box.upper - at, at - self._box.lower)

    def _near_limits(self, case: Case, point: Linearisation) -> tuple[Floats, Floats, Ints]:
        """The gradients, excesses and numbers of those that some setting would break."""
        limits, quantities = case.problem.limits, point.quantities
        swing = np.repeat(self._swing(point.gradient, point.setting) * limits.weight, 2)
        excess = (np.array([limits.lower - quantities, quantities - limits.upper]) * limits.weight).T.ravel()
        limit = nearest_limits(excess, swing, _MOST_ROWS)
        factors = np.where(limit % 2, 1.0, -1.0) * limits.weight[limit // 2]
        return point.gradient[limit // 2] * factors[:, None], excess[limit], limit

    def _rows(
        self, setting: Floats, set_points: Floats, parts: list[tuple[Floats, Floats, Ints]]
    ) -> StepRows:
        if not parts:
            return StepRows.none(len(setting))
        a, excess, limit = map(np.concatenate, zip(*parts, strict=True))
        if len(parts) > 1:
            near = nearest_limits(excess, self._swing(a, set_points), _MOST_ROWS)
            a, excess, limit = a[near], excess[near], limit[near]
        a = self._in_variables(a, setting)
        return StepRows(a, a @ setting - excess, limit)

    def _in_variables(self, gradient: Floats, setting: Floats) -> Floats:
        """From the derivatives by the set points."""
        if len(setting) == self._count:
            return gradient
        whole = np.hstack([gradient, np.zeros((len(gradient), len(setting) - self._count))])
        if self._rule:
            whole[:, -1] = gradient[:, self._rule.units] @ self._rule.slopes(setting[-2:])
            whole[:, self._rule.units] = 0.0
        return whole

    def _rows_from_afar(self, setting: Floats, case: Case) -> StepRows:
        """Where the power flow diverges, a model from where it converges shows the way back."""
        for start in case.problem.variables.fallback_starts():
            for share in (0.25, 0.5, 1.0):
                trial = setting + share * (np.append(start, setting[self._count :]) - setting)
                if not (tangent := self.tangent(trial, fallback_starts=False)).diverged:
                    return tangent.rows
        return StepRows.none(len(setting))

    def learn(self, tangent: StepTangent) -> None:
        """Keep the worst limits that a setting breaks as cuts. One that breaks none refutes cuts."""
        cuts = self.cuts(setting := tangent.setting)
        if self._rule:  # they would hold for one state of its caps only
            return
        if tangent.violation == 0:
            cuts = cuts.only(np.flatnonzero(cuts.excess(setting) <= TOLERANCE))
        else:
            excess = tangent.rows.excess(setting)
            worst = np.argsort(-excess, kind="stable")[:_CUTS_PER_POINT]
            cuts = cuts.joined(tangent.rows.only(worst[excess[worst] > TOLERANCE]))
        self._cuts[self.topology_of(setting)] = cuts
