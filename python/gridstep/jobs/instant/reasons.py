"""A result's message and notes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.jobs.instant.outage_limits import TEMPORARY
from gridstep.jobs.instant.tables import Row, broken_rows
from gridstep.quantities import QUANTITIES

_DIVERGED_SHOWN = 3


def in_words(violation: Row) -> str:
    element, index, quantity, value, limit, _, outage = violation
    form, unit = f".{QUANTITIES[quantity].digits}f", QUANTITIES[quantity].unit
    past = abs(value - limit)
    excess = f"{past:{form}}" if float(f"{past:{form}}") else f"{past:.1e}"
    text = f"{element} {index} at {value:{form}} {unit}, {excess} past its limit of {limit:g}"
    return f"{text} without {outage}" if outage else text


def why_not_cleared(optimiser: Optimiser, run: Run, method: str, violations: list[Row]) -> str:
    time_ran_out = "The time ran out before set points that clear the grid were found."
    if np.isnan(run.after.quantities).any():
        if run.time_is_the_cause:
            return f"{time_ran_out} The power flow diverges at all that were tried."
        return "The power flow diverges at every setting that was tried, the greatest curtailment included."
    diverged = np.flatnonzero(np.isinf(run.after.screening.excess)).tolist()
    remains = [in_words(row) for row in violations[:1]]
    for outage in diverged[:_DIVERGED_SHOWN]:
        remains.append(f"the power flow diverges without {optimiser.contingencies.label(outage)}")
    dark = sorted(run.after.screening.unsupplied_mw.items(), key=lambda item: -item[1])
    for outage, load_mw in dark[:_DIVERGED_SHOWN]:
        remains.append(f"{load_mw:.4g} MW of load stay dark without {optimiser.contingencies.label(outage)}")
    if more := len(violations) + len(diverged) + len(dark) - len(remains):
        remains.append(f"and {more} more")
    if run.imbalance_mw:
        remains.append(f"the balance is off by {run.imbalance_mw:+.4f} MW")
    if run.time_is_the_cause:
        cause = time_ran_out
    elif run.is_given:
        cause = "The plan does not clear this time step."
    elif dark and not (violations or diverged):
        cause = "No switching was found that resupplies all load within the limits."
    elif not run.relaxation_feasible:
        cause = "The controls' reach is the cause: even the relaxation, without any steps, is infeasible."
    elif sharing := run.problem.formulation.sharing:
        cause = f"The sharing rule is the cause: no curtailment {sharing.rule} clears the grid."
    else:
        cause = f"The steps are the cause: the relaxation clears the grid, but none that {method} tried do."
    return f"{cause} What remains: {'; '.join(remains)}."


def notes_on(run: Run, outages: Mapping[str, Any]) -> list[str]:
    notes = sorted(run.problem.notes)
    cut_off = list(zip(outages["lost_load_mw"], outages["lost_generation_mw"], strict=True))
    if lost := [powers for powers in cut_off if sum(powers) > 0]:
        load, generation = np.max(lost, axis=0)
        notes.append(
            f"{len(lost)} of {len(cut_off)} outages cut off part of the grid, with up to {load:.3f} MW of "
            f"load and {generation:.3f} MW of generation unsupplied. No set points prevent that; see the "
            "outages table."
        )
    if np.isnan(run.before.quantities).all():
        notes.append("The power flow diverges before any control moves.")
    if run.problem.timed_out:
        notes.append("The time limit ran out, so better set points may exist.")
    return notes


def unchecked_after_outages(optimiser: Optimiser) -> list[str]:
    if not (len(optimiser.contingencies) and optimiser.model.named.moves_with_outages):
        return []
    return [
        "Limits that are only named, such as min_q_mvar and max_q_mvar of a gen without enforce_q_lims, are "
        "checked in the intact grid alone."
    ]


def with_curative_moves(run: Run, message: str) -> str:
    """The message of a solved grid in which some outages have curative moves."""
    count, stays = len(run.after.cures), (run.after.setting == run.before.setting).all()
    need = f"{count} of {len(run.after.screening.excess)} outages {'needs' if count == 1 else 'need'}"
    opening = "Nothing has to move beforehand." if stays else message
    return f"{opening} {need} the curative moves of the playbook."


def curative_notes(optimiser: Optimiser, run: Run) -> list[str]:
    """Name what the grid goes through until the curative moves, where no temporary limit was given."""
    contingencies, limits = optimiser.contingencies, optimiser.contingencies.limits
    if not contingencies.curative:
        given = [key for key in TEMPORARY.values() if key in limits]
        return [f"{', '.join(given)}: without effect, since no control is curative."] if given else []
    if not (outages := list(run.after.cures)):
        return []
    values = contingencies.values(
        contingencies.quantities(optimiser.engine, run.after.setting, outages, run.state), outages
    )
    worst: dict[str, tuple[float, Row]] = {}
    for outage, found in zip(outages, values, strict=True):
        lasting, temporary = (contingencies.watchlist_of(outage, stage) for stage in (False, True))
        unlimited = np.isinf(np.where(found > lasting.upper, temporary.upper, temporary.lower))
        for row in broken_rows(lasting, np.where(unlimited, found, np.nan)):
            if (past := abs(row[3] - row[4])) > worst.get(row[2], (0.0,))[0]:
                worst[row[2]] = past, (*row[:-1], contingencies.label(outage))
    return [
        f"Until the curative moves no limit on {quantity} holds, and the worst is {in_words(row)}."
        for quantity, (_, row) in worst.items()
    ]
