"""A result for the terminal."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gridstep.quantities import QUANTITIES
from gridstep.result import Result

_ROWS_SHOWN = 5
_UNITS_SHOWN = 40
_SIDES = (("max", "high", 1), ("min", "low", -1))
_COLOURS = {"solved": "green", "uncongested": "green", "infeasible": "red", "failed": "red"}


def _printable(text: str | None) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text or "")


def _who(row: dict[str, Any]) -> str:
    name = _printable(row["name"])
    if row["element"] == "group":
        return name
    return f"{row['element']} {row['index']}" + (f" ({name})" if name else "")


def _amount(row: dict[str, Any], value: float) -> str:
    quantity = QUANTITIES[row["quantity"]]
    return f"{value:z.{quantity.digits}f} {quantity.unit}"


def _section(
    console: Console, title: str, headers: Sequence[str], rows: Iterable[Sequence[str]], more: int = 0
) -> None:
    """Columns without any content are left out. Cells are `Text`, so that no name is read as markup."""
    if not (cells := list(rows)):
        return
    used = [i for i in range(len(headers)) if any(row[i] for row in cells)]
    table = Table(*(headers[i] for i in used), box=box.SIMPLE_HEAD, show_edge=False)
    for row in cells:
        table.add_row(*(Text(row[i]) for i in used))
    console.print(Text(f"\n{title}", "bold"), table, sep="\n")
    if more > 0:
        console.print(f" and {more} more")


def _limit_section(console: Console, title: str, table: pd.DataFrame) -> None:
    rows = (
        (_who(row), _amount(row, row["value"]), _amount(row, row["limit"]), row["outage"] or "")
        for row in table.head(_ROWS_SHOWN).to_dict("records")
    )
    _section(console, title, ("element", "value", "limit", "after outage of"), rows, len(table) - _ROWS_SHOWN)


def _move(row: dict[str, Any]) -> list[str]:
    """The step, and the changes in active power, reactive power and position, or empty cells."""
    changes = [
        f"{row[before]:{form}} -> {row[after]:{form}}{unit}" if abs(row[after] - row[before]) > 1e-9 else ""
        for before, after, form, unit in (
            ("p_before_mw", "p_mw", ".3f", " MW"),
            ("q_before_mvar", "q_mvar", ".3f", " Mvar"),
            ("position_before", "position", "g", ""),
        )
    ]
    return [
        f"{row['step_percent']:g} %" if changes[0] and not np.isnan(row["step_percent"]) else "",
        *changes,
    ]


def _playbook_section(console: Console, playbook: pd.DataFrame) -> None:
    shown = playbook.head(_UNITS_SHOWN).to_dict("records")
    rows = ((_printable(row["outage"]), _who(row), *_move(row)) for row in shown)
    headers = ("if this trips", "move", "step", "active", "reactive", "position")
    _section(console, "Playbook: the curative moves", headers, rows, len(playbook) - len(shown))


def _setpoint_section(console: Console, setpoints: pd.DataFrame) -> None:
    rows = [
        (_who(row), *move, row["because_of"] or "")
        for row in setpoints.to_dict("records")
        if any(move := _move(row))
    ]
    title = f"Set points: {len(rows)} of {len(setpoints)} controls move"
    _section(console, title, ("control", "step", "active", "reactive", "position", "because of"), rows)


def _switching_section(console: Console, operations: pd.DataFrame) -> None:
    rows = ((str(row["step"]), row["action"], _who(row)) for row in operations.to_dict("records"))
    _section(console, "Switching, in an order that keeps every bus supplied", ("step", "", "control"), rows)


def _regulator_section(console: Console, regulators: pd.DataFrame) -> None:
    """Those at their stop come first, and then the tap changers and shunts."""
    shown = regulators.sort_values(["settled", "at_stop"], ascending=[True, False], kind="stable")
    rows = (
        (
            _who(row),
            f"q_mvar {row['q_before_mvar']:z.4f} -> {row['q_mvar']:z.4f}"
            if np.isnan(row["position"])
            else f"position {row['position_before']:.4g} -> {row['position']:.4g}",
            f"{row['vm_pu']:.4f} pu",
            "held" if not row["settled"] else "at its stop" * row["at_stop"],
        )
        for row in shown.head(_ROWS_SHOWN).to_dict("records")
    )
    _section(console, "Regulators", ("device", "move", "voltage", ""), rows, len(shown) - _ROWS_SHOWN)


def _dispatch_section(console: Console, units: pd.DataFrame) -> None:
    """The largest units, in the table's order."""
    shown = units.loc[units["p_mw"].abs().nlargest(_UNITS_SHOWN).index].sort_index()
    forms = {"step_percent": "g", "p_mw": "z.4f", "q_mvar": "z.4f", "vm_pu": ".4f", "cost": "z.4f"}
    rows = (
        (
            _who(row),
            *("" if np.isnan(row[column]) else f"{row[column]:{form}}" for column, form in forms.items()),
        )
        for row in shown.to_dict("records")
    )
    _section(console, "Dispatch", ("unit", *forms), rows)
    if len(shown) < len(units):
        console.print(f" and {len(units) - len(shown)} smaller units, which --out and --json list")


def _margin_section(console: Console, limits: pd.DataFrame) -> None:
    rows = []
    for (name, quantity), (side, word, sign) in product(QUANTITIES.items(), _SIDES):
        label = quantity.noun if name == "loading_percent" else f"{word} {quantity.noun}"
        margins = (sign * (limits[side] - limits["value"]))[limits["quantity"] == name].dropna()
        if len(margins):
            row = limits.loc[margins.idxmin()].to_dict()
            rows.append(
                (label, _who(row), *(_amount(row, v) for v in (row["value"], row[side], margins.min())))
            )
    _section(console, "Tightest margins", ("", "element", "value", "limit", "margin"), rows)


def _outage_section(console: Console, outages: pd.DataFrame) -> None:
    lost = outages["lost_load_mw"] + outages["lost_generation_mw"]
    binding = outages["binding"].astype(bool) | ~outages["secure"].astype(bool)
    cutting = outages[(lost > 0) & ~binding].sort_values(
        ["lost_load_mw", "lost_generation_mw"], ascending=False
    )
    rows = (
        (
            _who(row),
            "not secure" if not row["secure"] else "binds" if row["binding"] else "",
            *(
                f"{row[column]:.3f} MW" if row[column] else ""
                for column in ("lost_load_mw", "lost_generation_mw")
            ),
        )
        for part in (outages[binding], cutting.head(_ROWS_SHOWN))
        for row in part.to_dict("records")
    )
    title = f"Outages: {int(outages['secure'].sum())} of {len(outages)} secure"
    _section(console, title, ("outage", "", "load lost", "generation lost"), rows, len(cutting) - _ROWS_SHOWN)


def _remedy_section(console: Console, remedies: pd.DataFrame) -> None:
    rows = (
        (
            _who(row) + (f" with {row['moves_with']}" if row["moves_with"] else ""),
            f"{row['quantity']} {row['before']:.4g} -> {row['value']:.4g}",
            f"{row['violation_removed_percent']:.0f} %",
        )
        for row in remedies.head(_ROWS_SHOWN).to_dict("records")
    )
    _section(
        console, "Uncontrolled devices that would help most", ("device", "move", "violation removed"), rows
    )


def _totals(result: Result) -> list[str]:
    moved = f"Curtailed: {result.curtailed_mw:.3f} MW"
    if result.raised_mw or result.balanced:
        moved += f", raised: {result.raised_mw:.3f} MW" + " (balanced)" * result.balanced
    if result.generator_costs:
        lines = [f"Cost: {result.cost:.2f}", *[moved] * bool(result.curtailed_mw or result.raised_mw)]
    else:
        lines = [moved + f", at a cost of {result.cost:.3f}" * result.priced]
    if result.losses_mw is not None and (result.loss_price or result.balanced or result.generator_costs):
        before = "" if result.losses_before_mw is None else f"{result.losses_before_mw:.4f} -> "
        share = (
            f", which is {result.loss_price * result.losses_mw:.3f} of the cost" if result.loss_price else ""
        )
        lines.append(f"Losses: {before}{result.losses_mw:.4f} MW{share}")
    return lines


def _comparisons(result: Result) -> list[str]:
    unit = "" if result.priced else " MW"
    lines = []
    if result.relaxed_cost is not None and result.gap is not None:
        lines.append(
            f"Without steps (local optimum): {result.relaxed_cost:.3f}{unit}, a gap of {result.gap:.1%}"
        )
    if result.two_step_cost is None:
        lines.append("Two-step rounding would not have cleared the grid")
    elif result.method != "two-step":
        lines.append(f"Two-step rounding would have cost: {result.two_step_cost:.3f}{unit}")
    if result.unexplored_cost is not None:
        lines.append(f"Branch and bound leaves nothing below: {result.unexplored_cost:.3f}{unit}")
    if result.lower_bound is not None:
        lines.append(f"Proven lower bound: {result.lower_bound:.3f}{unit}")
    return lines


def print_summary(result: Result, title: str) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = max(console.width, 160)
    console.print(Text(title, "bold"))
    if not result.generator_costs:
        _limit_section(console, "Congestion before", result.violations_before)
        _setpoint_section(console, result.setpoints)
    elif result.status == "solved":
        is_unit = result.setpoints["position"].isna()
        _dispatch_section(console, result.setpoints[is_unit])
        _setpoint_section(console, result.setpoints[~is_unit])
    _switching_section(console, result.switching)
    _regulator_section(console, result.regulators)
    if result.status in ("solved", "uncongested"):
        _margin_section(console, result.limits)
    _limit_section(console, "Still violated", result.violations)
    _remedy_section(console, result.remedies)
    _outage_section(console, result.outages)
    _playbook_section(console, result.playbook)

    console.print(
        Text.assemble("\n", (result.status, f"bold {_COLOURS[result.status]}"), f": {result.message}")
    )
    for caveat in result.caveats:
        console.print(Text.assemble(("Caution", "bold yellow"), f": {caveat}"))
    lines = []
    if result.status != "failed" and (result.status != "uncongested" or result.loss_price):
        lines += _totals(result)
    if result.status == "solved" and result.method != "opf":
        lines += _comparisons(result)
    if len(result.switching) and result.unswitched_cost is not None:
        lines.append(f"Without switching: {result.unswitched_cost:.3f}{'' if result.priced else ' MW'}")
    for line in lines:
        console.print(line)
    checked = ", checked by pandapower.runpp" if result.checked else ""
    checked += (
        f" with {result.outages_checked} of {len(result.outages)} outages" if result.outages_checked else ""
    )
    console.print(
        f"{result.method} on the {result.engine} engine, {result.seconds:.2f} s{checked}", style="dim"
    )
    for note in result.notes:
        console.print(f"Note: {note}")
