"""A single solve's answer in plain words and a few figures."""

import re
from typing import NamedTuple

import pandas as pd

from gridstep.report import switching, words
from gridstep.report.words import Row, amount, count
from gridstep.result import Result

_ONE_BRANCH = r"(line|trafo|trafo3w|impedance) -?\d+"
_MOVES = {
    "p": ("p_before_mw", "p_mw"),
    "q": ("q_before_mvar", "q_mvar"),
    "position": ("position_before", "position"),
}
_LIMIT = ["element", "index", "quantity"]
_BREACHES = {
    "high": ("bus", "buses", "overvoltage at {}"),
    "low": ("bus", "buses", "undervoltage at {}"),
    "over": ("branch", "branches", "an overload on {}"),
    "past": ("place", "places", "a power or an angle out of range at {}"),
}


class Figure(NamedTuple):
    label: str
    value: str
    unit: str = ""
    remark: str = ""


class Answer(NamedTuple):
    tone: str
    """good, warning or bad"""
    badge: str
    headline: str
    sentences: list[str]
    figures: list[Figure]


def breach(violation: Row) -> str:
    """A key of `_BREACHES`, which is also a class of the style sheet."""
    if violation["quantity"] != "vm_pu":
        return "over" if violation["quantity"] == "loading_percent" else "past"
    return "high" if violation["value"] > violation["limit"] else "low"


def breach_in_words(violation: Row) -> str:
    side = "high" if violation["value"] > violation["limit"] else "low"
    what = words.noun(violation["quantity"]).capitalize()
    return "Overload" if breach(violation) == "over" else f"{what} too {side}"


def moves(setpoint: Row) -> list[str]:
    return [what for what, (old, new) in _MOVES.items() if abs(setpoint[new] - setpoint[old]) > 1e-9]


def moved_controls(result: Result) -> list[Row]:
    """Of a dispatch, only the devices of the controls table count: its generators all move."""
    return [
        row
        for row in result.setpoints.to_dict("records")
        if moves(row)
        and (
            not result.generator_costs or row["curtailed_mw"] or row["raised_mw"] or "position" in moves(row)
        )
    ]


def broken_count(violations: pd.DataFrame) -> int:
    """An element that breaks its limit both with and without an outage counts once."""
    return len(violations.drop_duplicates(_LIMIT))


def _trouble(violations: pd.DataFrame) -> str:
    rows = violations.drop_duplicates(_LIMIT).to_dict("records")
    branches = all(re.fullmatch(_ONE_BRANCH, row["outage"]) for row in rows if row["outage"])
    when = "if one branch fails" if branches else "after an outage"
    parts: list[str] = []
    for after_outage in (False, True):
        found = [breach(row) for row in rows if bool(row["outage"]) == after_outage]
        more = "more " if parts else ""
        text = words.listed(
            [
                form.format(count(found.count(state), more + one, more + many))
                for state, (one, many, form) in _BREACHES.items()
                if state in found
            ]
        )
        if text:
            parts.append(f"{text} {when}" if after_outage else text)
    worst = rows[0]
    value, limit = (words.reading(worst[column], worst["quantity"]) for column in ("value", "limit"))
    lead = (
        "That is"
        if len(rows) == 1
        else "The worst is"
        if len(parts) == 1
        else "The worst without an outage is"
    )
    return f"{', and '.join(parts)}. {lead} {words.name(worst)}, at {value} against a limit of {limit}."


def _measures(result: Result, moved: list[Row]) -> str:
    cut, raised = (sum("p" in moves(r) and r[mw] > 0 for r in moved) for mw in ("curtailed_mw", "raised_mw"))
    reactive = sum(moves(row) == ["q"] for row in moved)
    taps, shunts = (sum(row["element"].startswith(kind) for row in moved) for kind in ("trafo", "shunt"))
    shed_mw = sum(row["curtailed_mw"] for row in moved if row["element"] == "load")
    shed = f" ({amount(shed_mw, 'MW')} of it demand)" if shed_mw else ""
    if shed_mw and shed_mw > result.curtailed_mw - 1e-9:
        shed = " of demand"
    parts = [
        (len(result.switching), switching.measure(result)),
        (cut, f"curtailing {amount(result.curtailed_mw, 'MW')}{shed} at {count(cut, 'unit')}"),
        (raised, f"raising {count(raised, 'unit')} by {amount(result.raised_mw, 'MW')}"),
        (taps, f"moving {count(taps, 'tap changer')}"),
        (shunts, f"switching {count(shunts, 'shunt')}"),
        (reactive, f"changing the reactive power of {count(reactive, 'unit')}"),
    ]
    return words.listed([text for how_many, text in parts if how_many])


def cost_unit(result: Result) -> str:
    """With the default prices, the cost is the curtailed power."""
    return "" if result.priced else "MW"


def _comparison(result: Result) -> list[str]:
    unit = cost_unit(result)
    sentences = switching.benefit(result, unit)
    verb = "curtail" if unit else "cost"
    if result.sharing:  # the other figures are free of the rule, and would only confuse
        more = (
            ""
            if result.sharing_cost is None
            else f", which costs {amount(result.sharing_cost, unit)} more than the optimum"
        )
        return [*sentences, f"The units share the curtailment {result.sharing}{more}."]
    if result.method not in ("two-step", "opf"):
        if result.two_step_cost is None:
            sentences.append("Simply rounding to the next step would not clear the grid.")
        elif result.two_step_cost > result.cost + 0.001 * abs(result.cost) + 1e-6:
            more = amount(result.two_step_cost - result.cost, unit)
            sentences.append(f"Simply rounding to the next step would {verb} {more} more.")
    if result.relaxed_cost is not None and (result.gap or 0) > 0.001:
        less = amount(result.cost - result.relaxed_cost, unit)
        sentences.append(f"Devices without steps would {verb} {less} less.")
    return sentences


def _why_not(result: Result) -> str:
    if result.timed_out:
        return "The time limit ran out, so a longer search may still find a way."
    if result.topology_search == "heuristic":
        return "The search over topologies is heuristic, so one that clears the grid may still exist."
    if result.relaxation_feasible and result.sharing:
        return (
            f"The rule of sharing {result.sharing} is too rigid: without it the devices could clear the grid."
        )
    if result.relaxation_feasible:
        return "The steps are too coarse: devices without steps could clear the grid."
    return "The controlled devices do not reach far enough, even without steps."


def _supply(outages: pd.DataFrame) -> str:
    """An outage can keep every limit and still leave customers in the dark."""
    lost_mw = outages["lost_load_mw"][outages["lost_load_mw"] > 0]
    if lost_mw.empty:
        return ""
    return (
        f"Whatever the set points, {count(len(lost_mw), 'outage')} would cut off customers, "
        f"with up to {amount(lost_mw.max(), 'MW')} of load."
    )


def _balance(result: Result) -> str:
    if not result.balanced:
        return ""
    sentence = "The redispatch is balanced: the slack takes only the change in losses"
    if result.losses_mw is None or result.losses_before_mw is None:
        return f"{sentence}."
    change_mw = result.losses_mw - result.losses_before_mw
    return f"{sentence}, {amount(abs(change_mw), 'MW')} {'more' if change_mw > 0 else 'less'}."


def _cost_figure(result: Result) -> Figure:
    remark = "by the grid's cost curves" if result.generator_costs else "at the prices of the controls table"
    if result.loss_price and result.losses_mw is not None:
        remark = f"{amount(result.loss_price * result.losses_mw)} of it for losses"
    return Figure("Cost", amount(result.cost), "", remark)


def _losses_figure(result: Result) -> Figure:
    before = "" if result.losses_before_mw is None else f"{amount(result.losses_before_mw, 'MW')} before"
    return Figure("Losses", amount(result.losses_mw), "MW", "" if result.status == "uncongested" else before)


def _figures(result: Result, moved: list[Row]) -> list[Figure]:
    """Each shows where it applies."""
    setpoints, outages, dispatch = result.setpoints, result.outages, result.generator_costs
    available_mw = setpoints["p_before_mw"].abs().sum()
    share = (
        f"{words.percent(result.curtailed_mw, available_mw)} of the {amount(available_mw, 'MW')} controlled"
    )
    share = share if result.curtailed_mw and not dispatch else ""
    before, after = (
        f"{broken_count(violations):,}" if result.limits[column].notna().any() else "?"
        for violations, column in ((result.violations_before, "before"), (result.violations, "value"))
    )
    watched, studied = f"of {len(result.limits):,} limits", f"of {len(outages):,} studied (N-1)"
    balanced = "in a balanced redispatch" if result.balanced else ""
    only_other_aims = dispatch or result.loss_price or result.raised_mw
    figures = [
        (dispatch, _cost_figure(result)),
        (
            result.curtailed_mw or not only_other_aims,
            Figure("Curtailed", amount(result.curtailed_mw), "MW", share),
        ),
        (result.raised_mw or result.balanced, Figure("Raised", amount(result.raised_mw), "MW", balanced)),
        (result.priced and not dispatch, _cost_figure(result)),
        (result.loss_price or result.balanced or dispatch, _losses_figure(result)),
        (dispatch, Figure("Units dispatched", f"{setpoints['p_mw'].notna().sum():,}")),
        (dispatch, Figure("Limits reached", f"{len(result.binding):,}", "", watched)),
        (
            not dispatch,
            Figure("Devices that move", f"{len(moved):,}", "", f"of {len(setpoints):,} controlled"),
        ),
        (not dispatch, Figure("Limits broken, before and after", f"{before} → {after}", "", watched)),
        (len(outages), Figure("Outages within limits", f"{int(outages['secure'].sum()):,}", "", studied)),
    ]
    return [figure for applies, figure in figures if applies]


def _dispatch_answer(result: Result, measures: str, figures: list[Figure]) -> Answer:
    if result.status != "solved":
        badge = "Failed" if result.status == "failed" else "Not cleared"
        return Answer("bad", badge, "No dispatch was found that keeps every limit.", [result.message], [])
    outages = "It does so after each outage studied too." * (len(result.outages) and result.playbook.empty)
    sentences = [
        " ".join(filter(None, (result.message, outages, measures and f"It includes {measures}."))),
        " ".join(_comparison(result)),
        _supply(result.outages),
    ]
    return Answer(
        "good", "Solved", f"The cheapest dispatch found costs {amount(result.cost)}.", sentences, figures
    )


def _curative(result: Result) -> str:
    if result.playbook.empty:
        return ""
    most_mw = result.outages["curative_mw"].max()
    size = f", and take up to {amount(most_mw, 'MW')}" if most_mw else ""
    return (
        f"After {count(result.playbook['outage'].nunique(), 'outage')}, the curative moves of the playbook "
        f"restore every limit{size}."
    )


def _losses_answer(result: Result, measures: str, figures: list[Figure]) -> Answer | None:
    """For a grid that is not congested, and whose devices move for the price on losses alone."""
    if result.status != "solved" or not result.loss_price or len(result.violations_before):
        return None
    if (saved_mw := (result.losses_before_mw or 0.0) - (result.losses_mw or 0.0)) <= 0:
        return None
    sentences = [
        f"That is {words.percent(saved_mw, result.losses_before_mw or 0.0)} of the losses, which cost "
        f"{result.loss_price:g} per MW. With the set points below, every limit holds.",
        *(_balance(result), " ".join(_comparison(result)), _supply(result.outages)),
    ]
    return Answer(
        "good", "Solved", f"Losses fall by {amount(saved_mw, 'MW')} through {measures}.", sentences, figures
    )


def answer(result: Result) -> Answer:
    moved = moved_controls(result)
    figures, measures = _figures(result, moved), _measures(result, moved)
    if result.generator_costs:
        return _dispatch_answer(result, measures, figures)
    if for_losses := _losses_answer(result, measures, figures):
        return for_losses
    supply = _supply(result.outages)
    if result.status == "uncongested":
        outages = " and after each outage studied" if len(result.outages) else ""
        sentence = f"Every limit holds as the grid stands{outages}."
        sentence += " No move was found that saves more in losses than it costs." * bool(result.loss_price)
        return Answer("good", "No congestion", "The grid needs no action.", [sentence, supply], figures)
    if len(result.violations_before):
        before = f"Without action there is {_trouble(result.violations_before)}"
    elif result.limits["before"].isna().all():
        before = "Without action the power flow has no solution, which points to a voltage collapse."
    elif len(result.outages):
        before = "Without action an outage leaves load dark, or the power flow without a solution."
    else:
        before = ""
    if result.status == "failed":
        sentences = [result.message, "Do not use the set points below.", before]
        return Answer("bad", "Failed", "The calculation gave no answer.", sentences, [])
    if result.status == "solved":
        headline = f"The grid is cleared by {measures}." if measures else "The grid is cleared."
        if not before and len(result.switching):
            headline = f"The grid is made radial by {measures}."
        sentences = [f"{before} With the set points below, every limit holds.", _balance(result)]
        if curative := _curative(result):
            headline = headline if measures else "Nothing has to move unless an outage comes."
            sentences[0] = f"{before} {curative}"
        return Answer(
            "good", "Solved", headline, [*sentences, " ".join(_comparison(result)), supply], figures
        )
    remains = f"there is still {_trouble(result.violations)}" if len(result.violations) else ""
    best = f"After {measures}, the best that was found, " if measures else "No move was found that helps, so "
    sentences = [best + remains if remains else result.message, _why_not(result)]
    if len(result.remedies):
        remedy = result.remedies.iloc[0].to_dict()
        sentences[-1] += (
            f" Control over {words.name(remedy)} would help most: it removes "
            f"{remedy['violation_removed_percent']:.0f} % of the remaining violation."
        )
    return Answer("bad", "Not cleared", "No set points were found that clear the grid.", sentences, figures)
