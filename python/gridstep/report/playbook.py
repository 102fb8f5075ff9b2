"""The curative moves of each outage, in words."""

from gridstep.grid.controls.rows import SWITCHES
from gridstep.report.answer import moves
from gridstep.report.words import Row, amount, known
from gridstep.result import Result


def _in_words(move: Row) -> str:
    if move["element"] in SWITCHES:
        return "close" if move["position"] else "open"
    if known(move["position"]):
        return f"position {move['position_before']:g} → {move['position']:g}"
    if "p" not in moves(move):
        return f"{amount(move['q_before_mvar'])} → {amount(move['q_mvar'], 'Mvar')}"
    parts = [f"{amount(move['p_before_mw'])} → {amount(move['p_mw'], 'MW')}"]
    parts += [f"step {move['step_percent']:g} %"] if known(move["step_percent"]) else []
    parts += [amount(move["q_mvar"], "Mvar")] if "q" in moves(move) else []
    return ", ".join(parts)


def playbook_rows(result: Result) -> list[Row]:
    """The rows of `outages` that have curative moves, each with its `moves`; the largest first."""
    by_outage: dict[str, list[Row]] = {}
    for move in result.playbook.to_dict("records"):
        by_outage.setdefault(move["outage"], []).append(move | {"text": _in_words(move)})
    outages = result.outages.sort_values("curative_mw", ascending=False, kind="stable").to_dict("records")
    return [row | {"moves": by_outage[row["outage"]]} for row in outages if row["outage"] in by_outage]
