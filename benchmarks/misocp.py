"""The second-order cone relaxation, with or without the steps, solved by SCIP: a baseline to compare with.

Its objective is as accurate as SCIP's tolerances, and its set points need not clear the grid.
"""

from typing import Any, NamedTuple

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.optimise.bounds.enclosure import Enclosure
from gridstep.optimise.bounds.relations import Slabs, stacked
from gridstep.optimise.bounds.system import System

_ROOM = 1e-6
"""Around tightened ranges, which can be narrower than SCIP's tolerances."""


class Baseline(NamedTuple):
    dual_objective: float
    setting: Floats | None
    finished: bool


def _add_slabs(model: Any, x: list[Any], slabs: Slabs) -> None:
    rows = slabs.rows
    for first, last, lower, upper in zip(rows.indptr[:-1], rows.indptr[1:], *slabs.range, strict=True):
        terms = zip(rows.indices[first:last], rows.data[first:last], strict=True)
        model.addCons((sum(factor * x[variable] for variable, factor in terms) <= upper) >= lower)


def _add_controls(model: Any, x: list[Any], system: System, steps: bool) -> None:
    controls = system.controls
    for control, slots in enumerate(controls.candidates.levels):
        move, present = model.addVar(obj=controls.price[control]), controls.present[control]
        model.addCons(move >= x[control] - present)
        model.addCons(move >= present - x[control])
        if steps and (chosen := {level: model.addVar(vtype="B") for level in slots[~np.isnan(slots)]}):
            model.addCons(sum(chosen.values()) == 1)
            model.addCons(sum(level * binary for level, binary in chosen.items()) == x[control])


def solve_cone_program(
    system: System, tightened: Enclosure | None = None, *, steps: bool = True, seconds: float = 60.0
) -> Baseline:
    """Plain, it knows the cones but no angles. `tightened` adds its box, its loops and its caps on losses."""
    from pyscipopt import Model, sqrt

    model = Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "timing/clocktype": 1, "nlp/disable": True})
    # Only in the form of a norm, kept from presolving, did SCIP finish the plain relaxation of 100 buses.
    model.setParams({"presolving/donotaggr": True, "presolving/donotmultaggr": True})
    box = tightened.box.widened(_ROOM).within(system.box) if tightened else system.box
    x = [model.addVar(lb=lower, ub=upper) for lower, upper in zip(*box, strict=True)]
    relations = system.relations if tightened else system.devices
    _add_slabs(model, x, stacked([system.linear, *(relation.slabs(box) for relation in relations)]))
    for square, p, q, w in system.cones.variables:
        mean, half = model.addVar(), model.addVar(lb=None)
        model.addCons(2 * mean == x[square] + x[w])
        model.addCons(2 * half == x[square] - x[w])
        model.addCons(sqrt(x[p] * x[p] + x[q] * x[q] + half * half) <= mean)
    _add_controls(model, x, system, steps)
    model.optimize()

    setting = None
    if model.getNSols():
        candidates = system.controls.candidates
        setting = np.clip([model.getVal(v) for v in x[system.moving]], candidates.lower, candidates.upper)
        setting = candidates.around(setting, np.inf)[0] if steps else setting
    return Baseline(model.getDualbound(), setting, model.getStatus() in ("optimal", "infeasible"))
