"""A series' answer in plain words and a few figures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridstep.grid.controls.rows import SWITCHES, UNITS
from gridstep.jobs.series.result import SeriesResult
from gridstep.report import plan, words
from gridstep.report.answer import Answer, Figure
from gridstep.report.clock import Clock
from gridstep.report.words import Row, amount, count, percent

_NAMED = 3


def _hours(steps: pd.DataFrame, *statuses: str) -> float:
    return float(steps["hours"][steps["status"].isin(statuses)].sum())


def is_priced(result: SeriesResult) -> bool:
    """Whether the cost is anything but the curtailed power, as it is at the default prices."""
    controls = result.controls
    own_prices = (controls["price"] != controls["element"].isin(UNITS)) | controls["price_up"].notna()
    return bool(own_prices.any() or result.horizon or result.options.get("loss_price"))


def _owed_to_steps_mwh(steps: pd.DataFrame) -> float:
    """What the solved steps curtail beyond their relaxations. Only for the default prices."""
    solved = steps[steps["status"] == "solved"]
    extra_mw = (solved["cost"] - solved["relaxed_cost"]).clip(lower=0)
    return float((extra_mw * solved["hours"]).sum())


def _where(result: SeriesResult, units: Sequence[Row], limits: Sequence[Row]) -> str:
    total, sentences = result.curtailed_mwh, []
    if len(units) > _NAMED:
        names = words.listed([words.name(unit) for unit in units[:_NAMED]])
        share = percent(sum(unit["mwh"] for unit in units[:_NAMED]), total)
        sentences.append(f"Of {len(units):,} curtailed units, {names} bear {share} of the loss.")
    elif units:
        sentences.append(f"All of the loss falls on {words.listed([words.name(unit) for unit in units])}.")
    if shed_mwh := sum(unit["mwh"] for unit in units if unit["element"] == "load"):
        sentences.append(f"The loss includes {amount(shed_mwh, 'MWh')} of demand that is not served.")
    if limits and limits[0]["mwh"]:
        what = words.measured(limits[0]["quantity"], words.name(limits[0]))
        share = percent(limits[0]["mwh"], total)
        sentences.append(f"The main cause, with {share}, is the {what}.")
    return " ".join(sentences)


def _extent(result: SeriesResult, clock: Clock) -> str:
    counts, steps = result.counts, result.steps
    length = words.hours(clock.step_hours) if steps["hours"].nunique() == 1 else "unequal length"
    sentences = [f"The study covers {count(len(steps), 'time step')} of {length} {clock.span}."]
    if congested := _hours(steps, "solved", "infeasible"):
        # With a price on losses, a solved step need not have been congested.
        state = (
            "Devices move, for limits or for losses,"
            if result.options.get("loss_price")
            else "The grid is congested"
        )
        state = "Devices move, or limits are broken," if result.horizon else state
        sentences.append(f"{state} for {words.hours(congested)}.")
    elif not counts["failed"]:
        sentences.append("Every limit holds throughout.")
    if "shortfall_mw" in (table := result.setpoints) and table["shortfall_mw"].any():
        short = amount(table["shortfall_mw"] @ table["step"].map(steps.set_index("step")["hours"]), "MWh")
        sentences.append(
            f"Storages fall {short} short of their profiles for their state of charge, and not for the grid."
        )
    if result.options.get("balanced"):
        sentences.append("The redispatch is balanced: the slack takes only the change in losses.")
    if counts["infeasible"]:
        how_many = count(counts["infeasible"], "time step")
        sentences.append(f"For {how_many}, no set points were found that clear it.")
    if counts["failed"]:
        sentences.append(f"The totals leave out {count(counts['failed'], 'time step')} with no answer.")
    return " ".join(sentences)


def _advice(retrofits: Sequence[Row], is_estimate: bool) -> str:
    """A sample cannot rank two savings that lie within its error, and gives no more than two digits."""
    if not retrofits:
        return ""
    best, *others = retrofits
    saved_mwh = best["saved_mwh"]
    saving = f"about {amount(float(f'{saved_mwh:.2g}'), 'MWh')}" if is_estimate else amount(saved_mwh, "MWh")
    sentence = f"The best retrofit is {words.name(best)}: with continuous control it would save {saving}."
    if is_estimate and others:
        error_mwh = np.hypot(best["standard_error_mwh"], others[0]["standard_error_mwh"])
        if not saved_mwh - others[0]["saved_mwh"] > 2 * error_mwh:
            sentence += f" Within the error of that estimate, {words.name(others[0])} may do as well."
    return sentence


def _verdict(result: SeriesResult) -> tuple[str, str, str]:
    """The tone, the badge and the headline."""
    counts, energy = result.counts, amount(result.curtailed_mwh, "MWh")
    if counts["infeasible"] or counts["failed"]:
        parts = (
            (result.curtailed_mwh, f"Congestion costs {energy} of curtailment."),
            (
                counts["infeasible"],
                f"Limits stay broken for {words.hours(_hours(result.steps, 'infeasible'))}.",
            ),
            (counts["failed"], f"The calculation failed for {count(counts['failed'], 'time step')}."),
        )
        headline = " ".join(text for applies, text in parts if applies)
        return "warning" if counts["solved"] else "bad", "Not always cleared", headline
    raised_mwh, cured = result.raised_mwh, result.playbook["step"].nunique()
    switches = result.setpoints[result.setpoints["element"].isin(SWITCHES)]
    operations = int((switches["position"] != switches["position_before"]).sum())
    means = [
        (result.curtailed_mwh, f"{energy} of curtailment"),
        (raised_mwh, f"{amount(raised_mwh, 'MWh')} of raising"),
        (operations, count(operations, "switching operation")),
        (cured, f"curative moves after an outage in {count(cured, 'time step')}"),
    ]
    if taken := words.listed([text for mwh, text in means if mwh]):
        return "good", "Always cleared", f"Keeping the grid within its limits takes {taken}."
    if counts["solved"]:
        return "good", "Always cleared", "The grid is kept within its limits without curtailment."
    return "good", "No congestion", "The grid needs no action."


def _figures(result: SeriesResult) -> list[Figure]:
    steps, counts = result.steps, result.counts
    congested, whole = _hours(steps, "solved", "infeasible"), steps["hours"].sum()
    peak = f"at most {amount(steps['curtailed_mw'].max(), 'MW')} at once" if result.curtailed_mwh else ""
    lasting, unit = words.hours(congested).split()
    uncleared = counts["infeasible"] + counts["failed"]
    loss_price = result.options.get("loss_price")
    figures = [
        Figure("Curtailed", amount(result.curtailed_mwh), "MWh", peak),
        Figure(
            "Optimised" if loss_price or result.horizon else "Congested",
            lasting,
            unit,
            f"{percent(congested, whole)} of the time",
        ),
        Figure("Time steps not cleared", f"{uncleared:,}", "", f"of {len(steps):,}"),
    ]
    if is_priced(result):
        if loss_price:
            figures.insert(
                1, Figure("Losses", amount(result.losses_mwh), "MWh", f"at a price of {loss_price:g}")
            )
        each = "move or command" if result.horizon else "position moved"
        figures.insert(1, Figure("Cost", amount(result.cost), "", f"prices taken per MWh and per {each}"))
    elif (owed := _owed_to_steps_mwh(steps)) > 0.001 * result.curtailed_mwh:
        figures.insert(
            1,
            Figure("Lost to stepwise control", amount(owed), "MWh", "what continuous units would save"),
        )
    if raised_mwh := result.raised_mwh:
        figures.insert(1, Figure("Raised", amount(raised_mwh), "MWh"))
    if result.horizon and result.controls["steps_percent"].notna().any():
        figures.insert(1, Figure("Commands", f"{result.commands:,}", "", "changes of a unit's step"))
    return figures


def answer(
    result: SeriesResult,
    clock: Clock,
    units: Sequence[Row],
    limits: Sequence[Row],
    retrofits: Sequence[Row] = (),
    is_estimate: bool = False,
) -> Answer:
    tone, badge, headline = _verdict(result)
    sentences = [_extent(result, clock), _where(result, units, limits), _advice(retrofits, is_estimate)]
    sentences.insert(1, plan.in_a_sentence(result) if result.horizon else "")
    if result.sharing_cost is not None:
        more = f"{amount(result.sharing_cost)} more than the optimum, counting each price by the hour"
        sentences.insert(1, f"Sharing the curtailment {result.options['sharing']} costs {more}.")
    if not result.complete:
        tone, badge, headline = "warning", "Unfinished", f"So far: {headline}"
        done = f"{len(result.steps):,} of {len(result.time_steps):,} time steps"
        sentences.insert(0, f"Only {done} are calculated, and every figure covers just those.")
    return Answer(tone, badge, headline, sentences, _figures(result))
