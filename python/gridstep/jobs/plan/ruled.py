"""A sharing rule through time: the caps of its stepwise units move together, as one chain."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from gridstep.core.arrays import Ints
from gridstep.core.chains import Chain
from gridstep.core.sharing import Sharing
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.controls.through_time import Budget, PlanDraft, Stepwise, numbering
from gridstep.optimise.plan.rule import RuleStep

_ALL_STATES = 64
"""With so few combinations of caps, each is a state wherever its powers follow the rule."""
_MOST_ON_PATH = 256


def _on_path(rule: str, rows: Sequence[ControlRow], parts: Sequence[Stepwise]) -> Ints:
    """[state, unit]: the combinations of caps that the rule goes through, from none to all."""
    state, found = [part.chain.default for part in parts], []
    found.append(tuple(state))
    if rule == "pro-rata":
        for share in sorted({step for row in rows for step in row.steps_percent or ()}, reverse=True):
            caps = [
                max((s for s in own if s <= share), default=own[0])
                for own in (row.steps_percent or () for row in rows)
            ]
            found.append(
                tuple(int(np.searchsorted(p.levels[:, 0], cap)) for p, cap in zip(parts, caps, strict=True))
            )
    else:
        for unit in reversed(range(len(parts))):
            for state[unit] in reversed(range(state[unit])):  # noqa: B020
                found.append(tuple(state))
    return np.array([found[int(at)] for at in np.linspace(0, len(found) - 1, _MOST_ON_PATH)], np.int64)


def define_rule(
    draft: PlanDraft,
    sharings: Sequence[Sharing],
    rows: Sequence[ControlRow],
    parts: Sequence[Stepwise],
    budget: Budget,
) -> tuple[Stepwise, Ints, list[RuleStep]]:
    """The chain that stands for the `parts` of these `rows`, each step's share, and the rule in each."""
    chains, steps = [part.chain for part in parts], len(sharings)
    marks = np.array([[chain.first for chain in chains], [chain.default for chain in chains]], np.int64)
    if math.prod(chain.state_count for chain in chains) <= _ALL_STATES:
        states = np.array([*product(*(range(chain.state_count) for chain in chains))], np.int64)
    else:
        alone = np.column_stack([c.nearest(draft.start.ravel()[c.variables]) for c in chains])
        states = np.unique(np.vstack([marks, _on_path(sharings[0].rule, rows, parts), alone]), axis=0)
    first, default = (int((states == mark).all(axis=1).argmax()) for mark in marks)
    capped_mw, levels = np.zeros((steps, *states.shape)), np.zeros(states.shape)
    for unit, part in enumerate(parts):
        capped_mw[:, :, unit], levels[:, unit] = (
            part.chain.values[:, states[:, unit]],
            part.levels[states[:, unit], 0],
        )
    order = np.abs(states - marks[1]).sum(axis=1).astype(float)
    rules = [RuleStep(sharings[t], draft.variables_of(t), capped_mw[t], order) for t in range(steps)]
    barred = np.array([rule.barred for rule in rules])
    variables, values = numbering(draft, len(states))
    chain = Chain(variables, values, states, first, default, False, *budget, barred)
    shares = draft.add_variables(0, [rule.is_continuous for rule in rules], np.zeros(steps))
    return Stepwise(chain, np.array([part.slots[0] for part in parts], np.int64), levels), shares, rules
