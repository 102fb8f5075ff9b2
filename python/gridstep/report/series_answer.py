"""A series' answer in plain words and a few figures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridstep.report import words
from gridstep.report.answer import Answer, Figure
from gridstep.report.clock import Clock
from gridstep.report.words import Row, amount, count, percent
from gridstep.series.result import SeriesResult

_NAMED = 3


def _hours(steps: pd.DataFrame, *statuses: str) -> float:
    return float(steps["hours"][steps["status"].isin(statuses)].sum())


def is_priced(steps: pd.DataFrame) -> bool:
    """Whether the cost is anything but the curtailed power."""
    return not np.allclose(steps["cost"], steps["curtailed_mw"], equal_nan=True)


def _owed_to_steps_mwh(steps: pd.DataFrame) -> float:
    """What the solved steps curtail beyond their relaxations. With prices, their costs do not tell."""
    solved = steps[steps["status"] == "solved"]
    extra_mw = (solved["cost"] - solved["relaxed_cost"]).clip(lower=0)
    return 0.0 if is_priced(steps) else float((extra_mw * solved["hours"]).sum())


def _where(result: SeriesResult, units: Sequence[Row], limits: Sequence[Row]) -> str:
    total, sentences = result.curtailed_mwh, []
    if len(units) > _NAMED:
        names = words.listed([words.name(unit) for unit in units[:_NAMED]])
        share = percent(sum(unit["mwh"] for unit in units[:_NAMED]), total)
        sentences.append(f"Of {len(units):,} curtailed units, {names} bear {share} of the loss.")
    elif units:
        sentences.append(f"All of the loss falls on {words.listed([words.name(unit) for unit in units])}.")
    if limits and limits[0]["mwh"]:
        what = "voltage at" if limits[0]["quantity"] == "vm_pu" else "loading of"
        share = percent(limits[0]["mwh"], total)
        sentences.append(f"The main cause, with {share}, is the {what} {words.name(limits[0])}.")
    return " ".join(sentences)


def _trouble(result: SeriesResult) -> str:
    counts, sentences = result.counts, []
    if counts["infeasible"]:
        lasting = words.hours(_hours(result.steps, "infeasible"))
        how_many = count(counts["infeasible"], "step")
        sentences.append(f"For {how_many} ({lasting}), no set points were found that clear it.")
    if counts["failed"]:
        sentences.append(
            f"The calculation failed for {count(counts['failed'], 'step')}, left out of the totals."
        )
    return " ".join(sentences)


def _advice(retrofits: Sequence[Row], is_estimate: bool) -> str:
    if not retrofits:
        return ""
    saving = f"{'about ' * is_estimate}{amount(retrofits[0]['saved_mwh'], 'MWh')}"
    return f"The best retrofit is {words.name(retrofits[0])}: made continuous, it would save {saving}."


def _figures(result: SeriesResult) -> list[Figure]:
    steps, counts = result.steps, result.counts
    congested, whole = _hours(steps, "solved", "infeasible"), steps["hours"].sum()
    peak = f"at most {amount(steps['curtailed_mw'].max(), 'MW')} at once" if result.curtailed_mwh else ""
    uncleared = counts["infeasible"] + counts["failed"]
    figures = [
        Figure("Curtailed", amount(result.curtailed_mwh), "MWh", peak),
        Figure(
            "Congested", *words.hours(congested).split(), remark=f"{percent(congested, whole)} of the time"
        ),
        Figure("Steps not cleared", f"{uncleared:,}", "", f"of {count(len(steps), 'step')}"),
    ]
    if is_priced(steps):
        # A unit is priced by its power, and a tap by the move.
        setpoints = result.setpoints
        hours = (
            setpoints["step"].map(steps.set_index("step")["hours"]).where(setpoints["position"].isna(), 1.0)
        )
        cost = amount((setpoints["cost"] * hours).sum())
        figures.insert(1, Figure("Cost", cost, "", "prices taken per MWh and per position moved"))
    elif (owed := _owed_to_steps_mwh(steps)) > 0.001 * result.curtailed_mwh:
        figures.insert(
            1, Figure("Of that, due to the steps", amount(owed), "MWh", "saved if all units were continuous")
        )
    return figures


def answer(
    result: SeriesResult,
    clock: Clock,
    units: Sequence[Row],
    limits: Sequence[Row],
    retrofits: Sequence[Row] = (),
    is_estimate: bool = False,
) -> Answer:
    counts, steps, energy = result.counts, result.steps, amount(result.curtailed_mwh, "MWh")
    congested = counts["solved"] + counts["infeasible"]
    if uncleared := counts["infeasible"] + counts["failed"]:
        tone, badge = "warning" if counts["solved"] else "bad", "Not always cleared"
        left = f"{count(uncleared, 'step')} {'is' if uncleared == 1 else 'are'} not cleared."
        headline = f"Congestion costs {energy} of curtailment, and {left}" if result.curtailed_mwh else left
    elif congested:
        tone, badge = "good", "Always cleared"
        headline = f"Keeping the grid within its limits takes {energy} of curtailment."
        headline = (
            headline if result.curtailed_mwh else "The grid is kept within its limits without curtailment."
        )
    else:
        tone, badge, headline = "good", "No congestion", "The grid needs no action."
    lasting = words.hours(_hours(steps, "solved", "infeasible"))
    found = (
        f"The grid is congested for {lasting}." if congested else "" if uncleared else "Every limit holds."
    )
    studied = (
        f"The study covers {count(len(steps), 'step')} of {clock.step_hours * 60:g} minutes {clock.span}."
    )
    sentences = [
        f"{studied} {found} {_trouble(result)}",
        _where(result, units, limits),
        _advice(retrofits, is_estimate),
    ]
    if not result.complete:
        tone, badge = "warning", "Unfinished"
        done = f"{len(steps):,} of {len(result.time_steps):,} steps"
        sentences.insert(0, f"Only {done} are calculated, and every figure covers just those.")
    return Answer(tone, badge, headline, sentences, _figures(result))
