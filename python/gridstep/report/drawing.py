"""The grid as shapes for an SVG. What is drawn is decided here, and how it looks in the style sheet."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridstep.report.labels import Label, place_labels
from gridstep.report.topology import Key, Topology

WIDTH, _MARGIN, _MAX_HEIGHT = 480, 28, 480
_TITLED = 600
"""Beyond so many shapes, the least important are merged, which keeps a large grid's file small and quick."""
_LABELS = 3


class Mark(NamedTuple):
    """What to say about a bus or a branch."""

    state: str
    """A class of the style sheet."""
    title: str
    label: tuple[str, ...] = ()
    """Lines of text to put beside it."""


class Bubble(NamedTuple):
    """A device that moves. The area shows `size`; without one it is a diamond."""

    key: Key
    size: float
    title: str
    label: tuple[str, ...] = ()
    style: str = "cut"


class Operation(NamedTuple):
    """A switch or a line that is operated."""

    key: Key
    style: str
    """`opens` or `closes`"""
    title: str


class Shape(NamedTuple):
    style: str
    path: str
    title: str = ""


@dataclass(frozen=True)
class Drawing:
    height: int
    density: str
    shapes: list[Shape]
    labels: list[Label]
    width: int = WIDTH

    @property
    def styles(self) -> list[str]:
        """For the legend, which explains only what is there."""
        return sorted({shape.style for shape in self.shapes})


def _at(place: complex) -> str:
    return f"M{place.real:.1f} {place.imag:.1f}"


def segment(start: complex, end: complex) -> str:
    return f"{_at(start)}L{end.real:.1f} {end.imag:.1f}"


def dot(place: complex) -> str:
    """A line of no length, which its round cap makes a dot of the stroke's width."""
    return f"{_at(place)}h0"


def _circle(place: complex, radius: float) -> str:
    arc = f"a{radius:.1f} {radius:.1f} 0 1 0"
    return f"{_at(place - radius)}{arc} {2 * radius:.1f} 0{arc} {-2 * radius:.1f} 0z"


def _bus_path(place: complex, state: str, size: float) -> str:
    """Too high points up and too low points down, so that colour is never the only sign."""
    if state.startswith(("high", "low")):
        tip = size if state.startswith("high") else -size
        return f"{_at(place - 1.1j * tip)}l{tip:g} {1.8 * tip:g}h{-2 * tip:g}z"
    return _circle(place, 0.7 * size) if state == "binding" else dot(place)


def merged(shapes: Sequence[Shape], titled: int = _TITLED) -> list[Shape]:
    """The last `titled` shapes, which lie on top, stay as they are. The others become one path a style."""
    split, paths = max(len(shapes) - titled, 0), defaultdict(list)
    for shape in shapes[:split]:
        paths[shape.style].append(shape.path)
    joined = [Shape(style, "".join(dict.fromkeys(parts))) for style, parts in paths.items()]
    return [*joined, *shapes[split:]]


def _fitted(topology: Topology) -> tuple[list[complex], int]:
    places = topology.places.conj()  # y grows downwards on a page
    places = places - complex(places.real.min(), places.imag.min())
    extent = complex(places.real.max(), places.imag.max())
    scale = 1 / (max(extent.real / (WIDTH - 2 * _MARGIN), extent.imag / (_MAX_HEIGHT - 2 * _MARGIN)) or 1)
    height = max(round(extent.imag * scale) + 2 * _MARGIN, 170)
    return ((places - extent / 2) * scale + complex(WIDTH, height) / 2).tolist(), height


def _operation_shapes(topology: Topology, places: list[complex], operation: Operation) -> list[Shape]:
    """The branch, and on it a cross where it opens or a ring where it closes."""
    key, bus = topology.interrupted_by(operation.key)
    links = [link for link in topology.links if link.key == key and bus in (None, link.start, link.end)]
    shapes = []
    for link in links[:1]:
        start, end = places[link.start], places[link.end]
        place = start + (end - start) * (0.5 if bus is None else 0.25 if bus == link.start else 0.75)
        sign = (
            f"{_at(place - 5 - 5j)}l10 10m0 -10l-10 10" if operation.style == "opens" else _circle(place, 5)
        )
        shapes.append(Shape(f"operated {operation.style}", segment(start, end) + sign, operation.title))
    return shapes


def draw(
    topology: Topology,
    marks: Mapping[Key, Mark],
    bubbles: Sequence[Bubble] = (),
    operations: Sequence[Operation] = (),
) -> Drawing:
    """`marks` has the most important first. A bus without a mark is not supplied."""
    places, height = _fitted(topology)
    density = "sparse" if len(places) <= 250 else "dense" if len(places) <= 2500 else "packed"
    size = {"sparse": 6.0, "dense": 4.5, "packed": 3.0}[density]
    shapes: dict[Key, list[Shape]] = defaultdict(list)
    middles: dict[Key, complex] = {}
    for key, a, b, closed, _ in topology.links:
        state, title, _ = marks.get(key) or Mark("ok" if closed else "open", "")
        state = "open" if state == "ok" and not closed else state
        shapes[key].append(Shape(f"branch {state}", segment(places[a], places[b]), title))
        middles[key] = (places[a] + places[b]) / 2
        if key[0].startswith("trafo") and (density == "sparse" or state not in ("ok", "open")):
            rings = "".join(_circle(middles[key] + side * size, 0.65 * size) for side in (-0.4, 0.4))
            shapes[key].append(Shape(f"trafo {state}", rings, title))
    for index, row in topology.row_of.items():
        state, title, _ = marks.get(("bus", index)) or Mark("open", f"bus {index}: not supplied")
        shapes["bus", index].append(Shape(f"bus {state}", _bus_path(places[row], state, size), title))
        middles["bus", index] = places[row]

    notable = [key for key, mark in marks.items() if mark.state not in ("ok", "unknown")]
    for key in notable:
        if key not in shapes:  # a source or a switch, which gets a frame around its bus
            middles[key] = places[topology.bus_of(key)]
            frame = f"{_at(middles[key] - 8 - 8j)}h16v16h-16z"
            shapes[key].append(Shape(f"device {marks[key].state}", frame, marks[key].title))
    on_top = [shape for key in reversed(notable) for shape in shapes.pop(key)]
    ground = [shape for group in shapes.values() for shape in group]
    largest = max((bubble.size for bubble in bubbles), default=0.0)
    devices = [
        Shape("source", f"{_at(places[r] - 4 - 4j)}h8v8h-8z", "Source (slack)") for r in topology.sources
    ]
    wanted = [(middles[key], marks[key].label) for key in notable if marks[key].label]
    centres = [places[row] for row in topology.sources]
    for key, amount, title, label, style in sorted(bubbles, key=lambda bubble: -bubble.size):
        place = middles.get(key) or places[topology.bus_of(key)]
        radius = max(3.2 * size * np.sqrt(amount / largest), 0.7 * size) if amount else 0
        centres += [place + radius * side for side in (0, 1, -1, 1j, -1j)]
        wanted += [(place, label)] if label else []
        diamond = f"{_at(place - 10j)}l10 10l-10 10l-10 -10z"
        devices.append(
            Shape(style, _circle(place, radius), title) if amount else Shape("moved", diamond, title)
        )
    devices += [shape for operation in operations for shape in _operation_shapes(topology, places, operation)]
    lines = np.array([(places[link.start], places[link.end]) for link in topology.links]).reshape(-1, 2)
    labels = place_labels(
        wanted[:_LABELS], [*(middles[key] for key in notable), *centres], lines, complex(WIDTH, height)
    )
    leaders = [Shape("leader", segment(label.target, label.edge)) for label in labels]
    ground = merged(ground, len(ground) if density == "sparse" else 0)
    return Drawing(height, density, [*ground, *merged(devices), *leaders, *merged(on_top)], labels)
