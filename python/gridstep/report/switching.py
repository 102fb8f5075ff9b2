"""What the page of a single solve says and draws about switching."""

from gridstep.report import words
from gridstep.report.drawing import Operation
from gridstep.report.topology import Topology
from gridstep.report.words import Row, amount, count
from gridstep.result import Result


def measure(result: Result) -> str:
    """Such as "closing 1 switch and opening 2 lines"."""
    tally = result.switching.value_counts(["action", "element"]).sort_index()
    verbs, plurals = {"close": "closing", "open": "opening"}, {"switch": "switches", "line": "lines"}
    return ", ".join(
        f"{verbs[action]} {count(n, kind, plurals[kind])}" for (action, kind), n in tally.items()
    )


def benefit(result: Result, unit: str) -> list[str]:
    """Sentences on what the switching gains, and on how sure the choice is."""
    sentences = []
    if len(result.switching) and result.unswitched_cost is None:
        sentences.append("Without switching, no set points were found that keep every limit.")
    elif result.unswitched_cost is not None and result.unswitched_cost > result.cost + 1e-6:
        more = amount(result.unswitched_cost - result.cost, unit)
        sentences.append(
            f"Without switching, {more} more would be curtailed."
            if unit
            else f"Without switching, the cost would be {more} higher."
        )
    if result.topology_search == "heuristic":
        sentences.append("The search over topologies is heuristic, so a better one may exist.")
    return sentences


def topology_at(result: Result, topology: Topology | None, column: str) -> Topology | None:
    """With the switches as in one column of the set points, whichever state the net is in by now."""
    if topology is None or result.topology_search is None:
        return topology
    rows = result.setpoints[result.setpoints["element"].isin(("switch", "line"))].to_dict("records")
    return topology.switched({(row["element"], row["index"]): bool(row[column]) for row in rows})


def operations(result: Result) -> list[Operation]:
    def drawn(row: Row) -> Operation:
        title = f"Step {row['step']}: {row['action']} {words.full_name(row)}"
        return Operation((row["element"], row["index"]), f"{row['action']}s", title)

    return [drawn(row) for row in result.switching.to_dict("records")]
