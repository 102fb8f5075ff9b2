"""A single solve's answer in plain words and a few figures."""

from typing import NamedTuple

import pandas as pd

from gridstep.report import words
from gridstep.report.words import Row, amount, count
from gridstep.result import Result

_MOVES = {
    "p": ("p_before_mw", "p_mw"),
    "q": ("q_before_mvar", "q_mvar"),
    "position": ("position_before", "position"),
}
_BREACHES = {
    "high": ("bus", "buses", "overvoltage at {}"),
    "low": ("bus", "buses", "undervoltage at {}"),
    "over": ("branch", "branches", "an overload on {}"),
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
    if violation["quantity"] != "vm_pu":
        return "over"
    return "high" if violation["value"] > violation["limit"] else "low"


def moves(setpoint: Row) -> list[str]:
    return [what for what, (old, new) in _MOVES.items() if abs(setpoint[new] - setpoint[old]) > 1e-9]


def broken_count(violations: pd.DataFrame) -> int:
    """An element that breaks its limit both with and without an outage counts once."""
    return len(violations.drop_duplicates(["element", "index"]))


def _trouble(violations: pd.DataFrame) -> str:
    rows = violations.drop_duplicates(["element", "index"]).to_dict("records")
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
            parts.append(f"{text} if one branch fails" if after_outage else text)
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
    cut = sum("p" in moves(row) for row in moved)
    reactive = sum(moves(row) == ["q"] for row in moved)
    taps, shunts = (sum(row["element"].startswith(kind) for row in moved) for kind in ("trafo", "shunt"))
    shed_mw = sum(row["curtailed_mw"] for row in moved if row["element"] == "load")
    shed = f" ({amount(shed_mw, 'MW')} of it demand)" if shed_mw else ""
    if shed_mw and shed_mw > result.curtailed_mw - 1e-9:
        shed = " of demand"
    parts = [
        (cut, f"curtailing {amount(result.curtailed_mw, 'MW')}{shed} at {count(cut, 'unit')}"),
        (taps, f"moving {count(taps, 'tap changer')}"),
        (shunts, f"switching {count(shunts, 'shunt')}"),
        (reactive, f"changing the reactive power of {count(reactive, 'unit')}"),
    ]
    return words.listed([text for how_many, text in parts if how_many])


def is_dispatch(result: Result) -> bool:
    """From `minimize_cost`, which curtails nothing and may raise a unit as well as lower it."""
    return result.method == "opf"


def cost_unit(result: Result) -> str:
    """With the default prices, the cost is the curtailed power."""
    return "" if result.priced else "MW"


def _comparison(result: Result) -> list[str]:
    sentences, unit = [], cost_unit(result)
    verb = "curtail" if unit else "cost"
    if result.method != "two-step":
        if result.two_step_cost is None:
            sentences.append("Simply rounding to the next step would not clear the grid.")
        elif result.two_step_cost > result.cost * 1.001 + 1e-6:
            more = amount(result.two_step_cost - result.cost, unit)
            sentences.append(f"Simply rounding to the next step would {verb} {more} more.")
    if result.relaxed_cost is not None and (result.gap or 0) > 0.001:
        less = amount(result.cost - result.relaxed_cost, unit)
        sentences.append(f"Devices without steps would {verb} {less} less.")
    return sentences


def _why_not(result: Result) -> str:
    if result.timed_out:
        return "The time limit ran out, so a longer search may still find a way."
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


def _figures(result: Result, moved: list[Row]) -> list[Figure]:
    setpoints, outages = result.setpoints, result.outages
    available_mw = setpoints["p_before_mw"].abs().sum()
    share = (
        f"{words.percent(result.curtailed_mw, available_mw)} of the {amount(available_mw, 'MW')} controlled"
    )
    before, after = (
        f"{broken_count(violations):,}" if result.limits[column].notna().any() else "?"
        for violations, column in ((result.violations_before, "before"), (result.violations, "value"))
    )
    watched = f"of {len(result.limits):,} limits"
    figures = [
        Figure("Curtailed", amount(result.curtailed_mw), "MW", share if result.curtailed_mw else ""),
        Figure("Devices that move", f"{len(moved):,}", "", f"of {len(setpoints):,} controlled"),
        Figure("Limits broken, before and after", f"{before} → {after}", "", watched),
    ]
    if not cost_unit(result):
        figures.insert(1, Figure("Cost", amount(result.cost), "", "at the prices of the controls table"))
    if len(outages):
        secure = f"{int(outages['secure'].sum()):,}"
        figures.append(Figure("Outages within limits", secure, "", f"of {len(outages):,} studied (N-1)"))
    return figures


def _dispatch_answer(result: Result) -> Answer:
    if result.status != "solved":
        badge = "Failed" if result.status == "failed" else "Not cleared"
        return Answer("bad", badge, "No dispatch was found that keeps every limit.", [result.message], [])
    figures = [
        Figure("Cost", amount(result.cost), "", "by the grid's cost curves"),
        Figure("Units dispatched", f"{len(result.setpoints):,}"),
        Figure("Limits reached", f"{len(result.binding):,}", "", f"of {len(result.limits):,}"),
    ]
    headline = f"The cheapest dispatch found costs {amount(result.cost)}."
    return Answer("good", "Solved", headline, [result.message], figures)


def answer(result: Result) -> Answer:
    if is_dispatch(result):
        return _dispatch_answer(result)
    moved = [row for row in result.setpoints.to_dict("records") if moves(row)]
    figures, measures = _figures(result, moved), _measures(result, moved)
    supply = _supply(result.outages)
    if result.status == "uncongested":
        outages = " and after each outage studied" if len(result.outages) else ""
        sentence = f"Every voltage and every loading is within its limit as the grid stands{outages}."
        return Answer("good", "No congestion", "The grid needs no action.", [sentence, supply], figures)
    if len(result.violations_before):
        before = f"Without action there is {_trouble(result.violations_before)}"
    elif result.limits["before"].isna().all():
        before = "Without action the power flow has no solution, which points to a voltage collapse."
    else:
        before = (
            "Without action the power flow has no solution after an outage." if len(result.outages) else ""
        )
    if result.status == "failed":
        sentences = [result.message, "Do not use the set points below.", before]
        return Answer("bad", "Failed", "The calculation gave no answer.", sentences, [])
    if result.status == "solved":
        headline = f"The grid is cleared by {measures}." if measures else "The grid is cleared."
        sentences = [f"{before} With the set points below, every limit holds.", " ".join(_comparison(result))]
        return Answer("good", "Solved", headline, [*sentences, supply], figures)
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
