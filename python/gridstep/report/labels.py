"""Room for a few labels on a drawing. Places are complex numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Complexes

_LETTERS, _LETTER_WIDTH, _HALF_HEIGHT = 20, 6.8, 15
_DIRECTIONS = np.exp(-2j * np.pi * np.arange(12) / 12)
_GAPS = (17, 30, 48, 75)
_SAMPLES = 4000


class Label(NamedTuple):
    lines: list[str]
    centre: complex
    half: complex
    """Half the width and half the height."""
    target: complex
    edge: complex
    """Where the line from the target ends."""


def _inside(points: Complexes, centre: complex, half: complex) -> int:
    return int(((abs((points - centre).real) < half.real) & (abs((points - centre).imag) < half.imag)).sum())


def _candidates(target: complex, text: Sequence[str]) -> list[Label]:
    lines = [line if len(line) <= _LETTERS else line[: _LETTERS - 1] + "…" for line in text]
    half = complex(max(map(len, lines)) * _LETTER_WIDTH / 2, _HALF_HEIGHT)
    to_edge = 1 / np.maximum(abs(_DIRECTIONS.real) / half.real, abs(_DIRECTIONS.imag) / half.imag)
    return [
        Label(lines, target + way * (gap + reach), half, target, target + way * gap)
        for gap in _GAPS
        for way, reach in zip(_DIRECTIONS.tolist(), to_edge.tolist(), strict=True)
    ]


def _fits(label: Label, others: Sequence[Label], size: complex) -> bool:
    return bool(_inside(np.array([label.centre]), size / 2, size / 2 - label.half)) and not any(
        _inside(np.array([label.centre]), other.centre, other.half + label.half + 4)
        or _inside(np.linspace(label.target, label.edge, 8, dtype=complex), other.centre, other.half)
        or _inside(np.linspace(other.target, other.edge, 8, dtype=complex), label.centre, label.half)
        for other in others
    )


def place_labels(
    wanted: Sequence[tuple[complex, Sequence[str]]], marks: Sequence[complex], lines: Complexes, size: complex
) -> list[Label]:
    """Each goes near its target, where it hides the least of `marks` and of `lines`, which is [line, 2]."""
    some = lines[:: len(lines) // _SAMPLES + 1]
    ground = np.linspace(some[:, 0], some[:, 1], 9, dtype=complex).ravel()
    important = np.array(marks, complex)

    def harm(label: Label) -> float:
        hidden = _inside(ground, label.centre, label.half) + 20 * _inside(
            important, label.centre, label.half + 6 + 6j
        )
        return hidden + abs(label.edge - label.target) / 10

    placed: list[Label] = []
    for target, text in wanted:
        if free := [label for label in _candidates(target, text) if _fits(label, placed, size)]:
            placed.append(min(free, key=harm))
    return placed
