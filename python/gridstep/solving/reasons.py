"""A result's message and notes."""

import numpy as np

from gridstep.quantities import QUANTITIES
from gridstep.solving.optimiser import Optimiser, Run
from gridstep.solving.tables import Row

_DIVERGED_SHOWN = 3


def in_words(violation: Row) -> str:
    element, index, quantity, value, limit, _, outage = violation
    form, unit = f".{QUANTITIES[quantity].digits}f", QUANTITIES[quantity].unit
    past = abs(value - limit)
    excess = f"{past:{form}}" if float(f"{past:{form}}") else f"{past:.1e}"
    text = f"{element} {index} at {value:{form}} {unit}, {excess} past its limit of {limit:g}"
    return f"{text} without {outage}" if outage else text


def why_infeasible(optimiser: Optimiser, run: Run, method: str, violations: list[Row]) -> str:
    if np.isnan(run.after.quantities).any():
        return "The power flow diverges at every setting that was tried, the greatest curtailment included."
    diverged = np.flatnonzero(np.isinf(run.after.screening.excess)).tolist()
    remains = [in_words(row) for row in violations[:1]]
    for outage in diverged[:_DIVERGED_SHOWN]:
        remains.append(f"the power flow diverges without {optimiser.contingencies.label(outage)}")
    if more := len(violations) + len(diverged) - len(remains):
        remains.append(f"and {more} more")
    if run.imbalance_mw:
        remains.append(f"the balance is off by {run.imbalance_mw:+.4f} MW")
    if not run.relaxation_feasible:
        cause = "The controls' reach is the cause: even the relaxation, without any steps, is infeasible."
    elif run.problem.timed_out:
        cause = "The time ran out before set points that clear the grid were found."
    elif sharing := run.problem.formulation.sharing:
        cause = f"The sharing rule is the cause: no curtailment {sharing.rule} clears the grid."
    else:
        cause = f"The steps are the cause: the relaxation clears the grid, but none that {method} tried do."
    return f"{cause} What remains: {'; '.join(remains)}."


def notes_on(run: Run, outages: list[Row]) -> list[str]:
    notes = sorted(run.problem.notes)
    if lost := [row[-2:] for row in outages if sum(row[-2:]) > 0]:
        load, generation = np.max(lost, axis=0)
        notes.append(
            f"{len(lost)} of {len(outages)} outages cut off part of the grid, with up to {load:.3f} MW of "
            f"load and {generation:.3f} MW of generation unsupplied. No set points prevent that; see the "
            "outages table."
        )
    if np.isnan(run.before.quantities).all():
        notes.append("The power flow diverges before any control moves.")
    if run.problem.timed_out:
        notes.append("The time limit ran out, so better set points may exist.")
    return notes
