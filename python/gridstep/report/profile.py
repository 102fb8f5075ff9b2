"""The voltage profile: every bus's voltage over its distance from the source."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gridstep.report.axes import Axis
from gridstep.report.drawing import Mark, Shape, dot, merged, segment
from gridstep.report.topology import Key, Topology
from gridstep.report.words import Row, known

_LIMITS_SHOWN = 2
_CROWDED = 250


@dataclass(frozen=True)
class Profile:
    """Shapes lie in a square of 1000, which the page stretches."""

    x: Axis
    y: Axis
    x_title: str
    limits: list[tuple[float, str]]
    shapes: list[Shape]
    crowded: bool


def _distances(buses: Sequence[Row], topology: Topology | None) -> tuple[dict[int, float], str]:
    if topology is None:
        ranked = sorted(buses, key=lambda bus: bus["before"] if known(bus["before"]) else bus["value"])
        return {bus["index"]: rank + 1 for rank, bus in enumerate(ranked)}, "Buses, in order of voltage"
    distances = topology.distances().tolist()
    title = "Distance from the source, km of line" if topology.has_lengths else "Branches from the source"
    return {bus["index"]: distances[topology.row_of[bus["index"]]] for bus in buses}, title


def _limits(buses: Sequence[Row], voltages: Sequence[float]) -> list[tuple[float, str]]:
    """The commonest limits of each side. One that is far from every voltage would flatten the picture."""
    found = []
    for side, word, sign in (("max", "upper", 1), ("min", "lower", -1)):
        common = Counter(bus[side] for bus in buses if known(bus[side])).most_common(_LIMITS_SHOWN)
        furthest = max(sign * voltage for voltage in voltages)
        for limit, how_many in common:
            text = f"{word} limit {limit:g}" + (f" for {how_many:,} of the buses" * (how_many < len(buses)))
            found.append((sign * limit - furthest, limit, text))
    reach = max(min((gap for gap, _, _ in found), default=0.0), (max(voltages) - min(voltages)) / 2, 0.01)
    return [(limit, text) for gap, limit, text in found if gap <= reach]


def voltage_profile(
    buses: Sequence[Row], column: str, marks: Mapping[Key, Mark], topology: Topology | None
) -> Profile | None:
    """`buses` are rows of a result's limits. Both columns get the same axes. None without any voltage."""
    distance, x_title = _distances(buses, topology)
    shown = [bus for bus in buses if known(bus[column]) and known(distance[bus["index"]])]
    if not shown:
        return None
    voltages = [bus[when] for bus in buses for when in ("before", "value") if known(bus[when])]
    limits = _limits(buses, voltages)
    x = Axis.over([0.0, *distance.values()], 0 if topology and topology.has_lengths else 4, 0.03)
    y = Axis.over([*voltages, *(limit for limit, _ in limits)], 0.01, 0.1)
    places = {
        bus["index"]: 10 * complex(x.percent(distance[bus["index"]]), 100 - y.percent(bus[column]))
        for bus in shown
    }
    lines = []
    if topology:
        at = {topology.row_of[index]: place for index, place in places.items()}
        lines = [
            Shape("branch ok", segment(at[a], at[b]))
            for _, a, b, closed, _ in topology.links
            if closed and a in at and b in at
        ]
    dots = [
        Shape(f"point {mark.state}", dot(places[index]), mark.title)
        for (element, index), mark in reversed(list(marks.items()))
        if element == "bus" and index in places
    ]
    rules = [(y.percent(limit), text) for limit, text in limits]
    return Profile(x, y, x_title, rules, merged(lines, 0) + merged(dots, _CROWDED), len(shown) > _CROWDED)
