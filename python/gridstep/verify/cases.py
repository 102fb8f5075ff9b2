"""Many power flows of one net: lightsim2grid confirms what it can, and `runpp` has the last word."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.grid.controls.parts import Change
from gridstep.grid.internals import Net
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.verify.comparison import disagreement, operates
from gridstep.verify.lightsim import Lightsim, is_injection
from gridstep.verify.runpp import FEW, is_plain, measure_all, outage_changes


class Case(NamedTuple):
    """Cases that follow one another with the very same `changes` share the work on them."""

    changes: Sequence[Change]
    outage: Sequence[tuple[str, int]] = ()

    @property
    def all_changes(self) -> list[Change]:
        return [*self.changes, *outage_changes(self.outage)]


def _by_admittances(cases: Sequence[Case]) -> list[list[int]]:
    """Groups of cases that differ in their injections and outages alone."""
    groups: dict[object, list[int]] = defaultdict(list)
    last = key = None
    for i, (changes, _) in enumerate(cases):
        if changes is not last:
            cells = {
                (change.element, change.column, index): str(value)
                for change in changes
                if not is_injection(change)
                for index, value in zip(change.indices.tolist(), change.values, strict=True)
            }
            last, key = changes, frozenset(cells.items())
        groups[key].append(i)
    return list(groups.values())


def measure_cases(
    model: GridModel,
    net: Net,
    cases: Sequence[Case],
    holds: Callable[[int, Floats], bool],
    by_runpp: Collection[int],
) -> dict[int, Floats]:
    """`runpp`'s values of the model's watchlist, for every case that lightsim2grid has not confirmed.

    It confirms a case if `holds` says so of its values, but none of `by_runpp`. On those the two are
    compared, and if they differ, `runpp` takes every case.
    """
    watchlist, passed, compared = model.watchlist, set(), {}
    for group in _by_admittances(cases) if is_plain(net) else ():
        seen = {i for i in group if i in by_runpp} or {group[0]}
        if len(group) - len(seen) > FEW:
            lightsim = Lightsim(model, net, cases[group[0]].changes)
            for i in group:
                if (values := lightsim.measure(*cases[i])) is not None and i in seen:
                    compared[i] = values
                elif values is not None and holds(i, values):
                    passed.add(i)

    def measured(wanted: Sequence[int]) -> dict[int, Floats]:
        return dict(
            zip(wanted, measure_all(net, [cases[i].all_changes for i in wanted], watchlist), strict=True)
        )

    found = measured(np.setdiff1d(np.arange(len(cases)), list(passed)).tolist())
    if any(
        operates(watchlist, found[i]) and disagreement(watchlist, compared[i], found[i]) for i in compared
    ):
        found |= measured(sorted(passed))
    return found
