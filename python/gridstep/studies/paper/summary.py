"""The study's tables, as Markdown."""

import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from gridstep.studies.paper.runs import DEFLATIONS, METHODS, RAW_TWO_STEP
from gridstep.studies.paper.scoreboard import CLAIMED_RATIO, SAME, Scoreboard

_TIMED_COUNTS = (5, 12, 20, 22)
_RATIO_COUNTS = (1, 5, 12, 22)
_COMPARED = (
    *((method, "two-step") for method in ("deflation", DEFLATIONS["lookahead"], "exact")),
    ("deflation", RAW_TWO_STEP),
)


def summary(board: Scoreboard) -> str:
    failures = (
        "A run that does not clear the grid counts as the dearest answer that cleared its case (raw "
        "two-step's aside), or as its own curtailment if that is more."
    )
    blocks = [
        _paragraph(
            f"{len(board.failed)} cases. Stepwise farms: {_listed(board.counts)}. "
            f"Time steps: {_listed(board.time_steps)}."
        ),
        "## Curtailment",
        _quality(board, "method", {name: name for name in (*METHODS, RAW_TWO_STEP)}),
        _paragraph(
            f"The relaxation curtails {board.relaxed_mw.mean():.2f} MW on average. {failures} "
            f"Cases that no method clears: {board.failed.all(axis=1).sum()}."
        ),
        "## Deflation scores",
        _quality(board, "score", DEFLATIONS),
        _paragraph(_unchanged_iterations(board)),
        "## Ratios of curtailment, where both methods clear the grid",
        _ratios(board),
        _ratios_by_count(board),
        "## Median time of a solve, in ms",
        _times(board),
    ]
    return "\n\n".join(blocks) + "\n"


def _quality(board: Scoreboard, heading: str, names: dict[str, str]) -> str:
    rows = []
    for label, name in names.items():
        counted, to_best = board.counted_mw[name], board.cleared_mw[name] / board.best_mw
        rows.append(
            (
                label,
                f"{counted.mean():.2f}",
                _percent(counted.mean() / board.best_mw.mean() - 1, 2),
                _percent(to_best.max() - 1, 1),
                str((to_best <= 1 + SAME).sum()),
                str(board.failed[name].sum()),
            )
        )
    near = f"within {_percent(SAME, 1)} of best"
    return _table((heading, "mean MW", "above best", "worst case", near, "not cleared"), rows)


def _unchanged_iterations(board: Scoreboard) -> str:
    runs = board.runs[board.runs["method"] == "deflation"]
    unchanged, total = runs["unchanged_iterations"].sum(), runs["iterations"].sum()
    return f"With the paper's score, {unchanged:,} of {total:,} iterations leave the curtailment unchanged."


def _ratios(board: Scoreboard) -> str:
    rows = []
    for method, baseline in _COMPARED:
        ratios = board.ratios(method, baseline).dropna()
        tallies = (ratios < 1 - SAME, ratios > 1 + SAME, ratios <= CLAIMED_RATIO)
        rows.append(
            (
                f"{method} / {baseline}",
                str(len(ratios)),
                _percent(ratios.median()),
                _percent(ratios.min()),
                *(str(tally.sum()) for tally in tallies),
            )
        )
    claimed = f"{_percent(CLAIMED_RATIO)} or less"
    return _table(("ratio", "cases", "median", "lowest", "better", "worse", claimed), rows)


def _ratios_by_count(board: Scoreboard) -> str:
    counts = board.counts_near(_RATIO_COUNTS)
    rows = [
        (f"{method} / {baseline}", *(_percent(board.ratios(method, baseline)[n].mean()) for n in counts))
        for method, baseline in _COMPARED
    ]
    return _table(("mean ratio", *(f"{count} stepwise" for count in counts)), rows)


def _times(board: Scoreboard) -> str:
    counts = board.counts_near(_TIMED_COUNTS)
    medians_ms = 1e3 * board.seconds.groupby("stepwise").median().loc[counts]
    names = dict.fromkeys((*METHODS, *DEFLATIONS.values()))
    rows = [(name, *("–" if np.isnan(ms) else f"{ms:,.1f}" for ms in medians_ms[name])) for name in names]
    return _table(("median ms", *(f"{count} stepwise" for count in counts)), rows)


def _percent(share: float, digits: int = 0) -> str:
    return "–" if np.isnan(share) else f"{100 * share:z,.{digits}f} %"


def _listed(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, numbers))


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 100)


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Padded, so that it also reads well in a terminal."""
    first, *widths = (max(map(len, column)) for column in zip(headings, *rows, strict=True))
    rule = ("-" * first, *("-" * (width - 1) + ":" for width in widths))
    lines = (
        (label.ljust(first), *map(str.rjust, cells, widths)) for label, *cells in (headings, rule, *rows)
    )
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
