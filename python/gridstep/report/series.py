"""What the page of a series shows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridstep.jobs.series.result import SeriesResult
from gridstep.jobs.series.retrofit import Retrofit
from gridstep.report import plan, single, timecharts, totals, words
from gridstep.report.answer import Answer
from gridstep.report.clock import Clock
from gridstep.report.drawing import Bubble, Drawing, Mark, draw
from gridstep.report.ensemble import ensemble_view
from gridstep.report.series_answer import answer, is_priced
from gridstep.report.topology import Key, Topology
from gridstep.report.words import Row, amount, full_name
from gridstep.result import Result

_REMEDIES_SHOWN = 5
_EMPTY = Answer(
    "warning", "Unfinished", "No time step has been calculated yet.", ["Run the series again."], []
)


def _drawings(
    topology: Topology, step: Result, view: Mapping[str, Any], positioners: Sequence[Row]
) -> tuple[Drawing, Drawing]:
    """Where the limits bind, and where the devices move. `step` says which buses are supplied."""
    plain = {(r["element"], r["index"]): Mark("ok", full_name(r)) for r in step.limits.to_dict("records")}
    binding: dict[Key, Mark] = {}
    for row in view["limits"]:
        title = (
            f"{full_name(row)}: binds for {words.hours(row['hours'])}, {amount(row['mwh'], 'MWh')} curtailed"
        )
        label = words.name(row), words.hours(row["hours"])
        binding.setdefault((row["element"], row["index"]), Mark("binding", title, label))
    bubbles = [
        *(
            Bubble(
                (r["element"], r["index"]),
                r["mwh"],
                f"{full_name(r)}: {energy} {verb}",
                (words.name(r), energy),
                style,
            )
            for rows, verb, style in (
                (view["units"], "curtailed", "cut"),
                (view["raised"], "raised", "raised"),
            )
            for r in rows
            for energy in [amount(r["mwh"], "MWh")]
        ),
        *(
            Bubble((r["element"], r["index"]), 0.0, f"{full_name(r)}: {words.count(r['moves'], 'move')}")
            for r in positioners
        ),
    ]
    return draw(topology, binding | plain | binding), draw(topology, plain, bubbles)


def _costs(result: SeriesResult) -> dict[str, Any] | None:
    """Over the steps that every way clears, so that the figures compare."""
    solved = result.steps[result.steps["status"] == "solved"]
    ways = {
        "two_step_cost": "Rounding to the next step (two-step)",
        "cost": single.OWN,
        "relaxed_cost": "Devices without steps (local optimum)",
    }
    if result.options["method"] == "two-step":
        del ways["two_step_cost"]
    common = solved.dropna(subset=list(ways))
    rows = [(label, float((common[column] * common["hours"]).sum())) for column, label in ways.items()]
    if is_priced(result) or not any(mwh for _, mwh in rows):
        return None
    unrounded = int(solved["two_step_cost"].isna().sum()) if "two_step_cost" in ways else 0
    return {"rows": rows, "steps": len(common), "solved": len(solved), "unrounded": unrounded}


def _peak(result: SeriesResult, clock: Clock) -> dict[str, Any]:
    """The cleared step with the most curtailment, or else the worst there is. It is solved again."""
    steps = result.steps
    rank = steps["status"].map({"solved": 3, "infeasible": 2, "uncongested": 1, "failed": 0})
    at = int(np.lexsort((-steps["curtailed_mw"].fillna(0), -rank))[0])
    stored: dict[str, Any] = steps.iloc[at].to_dict()
    if stored["status"] == "failed":
        return {}
    again = result.solve_step(stored["step"])
    differs = again.status != stored["status"] or not np.isclose(
        again.curtailed_mw, stored["curtailed_mw"], 1e-4
    )
    return stored | {"moment": clock.moment(clock.times.iloc[at]), "result": again, "differs": differs}


def _remedies(result: SeriesResult, clock: Clock, spells: Sequence[Row]) -> dict[str, Any] | None:
    """What would help in the worst step of the longest spell, which is solved again to find out."""
    step = next(
        (spell["worst"]["step"] for spell in spells if spell["status"] == "infeasible" and spell["worst"]),
        None,
    )
    if step is None or (remedies := result.solve_step(step).remedies).empty:
        return None
    time = clock.times[result.steps["step"] == step].iloc[0]
    return {"moment": clock.moment(time), "rows": remedies.head(_REMEDIES_SHOWN).to_dict("records")}


def summary_view(result: SeriesResult) -> dict[str, Any]:
    """The answer and the curtailed units, which a notebook shows too. Nothing is solved again for it."""
    if not len(result.steps):
        return {"result": result, "answer": _EMPTY, "clock": None, "units": []}
    clock = Clock(result.steps)
    units, limits = totals.by_unit(result, clock), totals.by_limit(result)
    view = {"result": result, "clock": clock, "units": units, "limits": limits}
    return view | {"answer": answer(result, clock, units, limits), "raised": totals.raised_by_unit(result)}


def page_view(result: SeriesResult, topology: Topology | None, retrofit: Retrofit | None) -> dict[str, Any]:
    view, steps = summary_view(result), result.steps
    if not (topology and view["clock"]):
        return view
    clock, units, limits = view["clock"], view["units"], view["limits"]
    retrofits = retrofit.table[retrofit.table["saved_mwh"] > 0].to_dict("records") if retrofit else []
    is_estimate = retrofit is not None and len(retrofit.sampled_steps) < retrofit.eligible_steps
    peak, positioners = _peak(result, clock), totals.by_positioner(result)
    spells = totals.uncleared_spells(result, clock)
    is_short = clock.day_count <= 3 and steps["step"].iloc[-1] - steps["step"].iloc[0] < timecharts.MOST_BARS
    congested = (steps["status"] != "uncongested").any()
    return view | {
        "answer": answer(result, clock, units, limits, retrofits, is_estimate),
        "topology": topology,
        "plan": plan.plan_view(result, clock) if result.horizon else None,
        "names": single.names_in(peak["result"]) if peak else {},
        "drawings": _drawings(topology, peak["result"], view, positioners) if peak and limits else None,
        "bars": timecharts.step_bars(steps, clock) if congested and is_short else None,
        "heat": timecharts.heat_map(steps, clock) if congested and not is_short else None,
        "periods": [clock.period_name(start) for start in clock.period_starts.unique()],
        "period_totals": np.sum([unit["periods"] for unit in units], axis=0).tolist(),
        "positioners": positioners,
        "regulators": totals.by_regulator(result),
        "ensemble": ensemble_view(result),
        "cured": totals.by_outage(result),
        "retrofit": retrofit,
        "retrofits": retrofits,
        "is_estimate": is_estimate,
        "costs": _costs(result),
        "spells": spells,
        "remedies": _remedies(result, clock, spells),
        "peak": peak,
        "panels": single.panels(peak["result"], topology) if peak else [],
    }
