"""The paper's Figs. 3 to 6 with gridstep's methods added, and one figure on the deflation scores."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib as mpl
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from gridstep.io.files import atomic_write
from gridstep.studies.paper.runs import DEFLATIONS, METHODS, RAW_TWO_STEP, PaperRuns
from gridstep.studies.paper.scoreboard import CLAIMED_RATIO, Scoreboard

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
}
# Colours that stay apart for the colour-blind. The markers are hollow or thin, as many lines coincide.
_LOOKS: dict[str, dict[str, Any]] = {
    "two-step": {"color": "#D55E00", "marker": "s", "markerfacecolor": "none", "markersize": 5},
    "deflation": {"color": "#0072B2", "marker": "o"},
    "roundings": {"color": "#E69F00", "marker": "^", "markerfacecolor": "none"},
    "refine": {"color": "#CC79A7", "marker": "D", "markerfacecolor": "none"},
    "auto": {"color": "#009E73", "marker": "o", "markerfacecolor": "none", "markersize": 6},
    "exact": {"color": "#000000", "marker": "+", "linewidth": 0.8},
    RAW_TWO_STEP: {"color": "#8c2d04", "marker": "x", "linestyle": "--"},
    DEFLATIONS["soft"]: {"color": "#56B4E9", "marker": "v"},
    DEFLATIONS["responsive"]: {"color": "#999933", "marker": "x"},
    DEFLATIONS["lookahead"]: {"color": "#882255", "marker": "d"},
}
_GUIDE: dict[str, Any] = {"color": "#777777", "linestyle": ":"}
_TRACED_COUNTS = (5, 12, 22)
_COUNT_LABEL = "stepwise wind farms"


def draw_figures(study: PaperRuns, board: Scoreboard, folder: Path) -> None:
    with mpl.rc_context(_STYLE):
        figures = {
            "fig3": _iterations(study, board),
            "fig4": _curtailment(board),
            "fig5": _ratios(board),
            "fig6": _times(board),
            "scores": _scores(board),
        }
        for name, figure in figures.items():
            with atomic_write(folder / f"paper-{name}.png") as scratch:
                figure.savefig(scratch, dpi=100)


def _figure(title: str, height: float) -> Figure:
    figure = Figure(figsize=(10, height), layout="constrained")
    figure.suptitle(title, x=0.005, ha="left", fontweight="bold")
    return figure


def _legend(figure: Figure, columns: int) -> None:
    handles = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    named = {str(label): line for label, line in handles.items() if not str(label).startswith("_")}
    figure.legend(named.values(), named, loc="outside lower center", ncols=columns)


def _by_count(axes: Axes, title: str, values: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        axes.plot(values.index, values[name], label=name, **_LOOKS.get(name, {}))
    axes.set(title=title, xlabel=_COUNT_LABEL, xlim=(values.index[0] - 0.7, values.index[-1] + 0.7))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5], min_n_ticks=1))


def _failures(axes: Axes, board: Scoreboard, names: Iterable[str]) -> None:
    failures = board.failed.groupby("stepwise").sum()[list(names)]
    _by_count(axes, f"Time steps not cleared, of {len(board.time_steps)}", failures, failures.columns)
    axes.set_ylim(-0.2, failures.to_numpy().max() + 1)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))


def _iterations(study: PaperRuns, board: Scoreboard) -> Figure:
    """Shows the time step of median relaxed curtailment, so that no method's result picks it."""
    relaxed_mw = board.relaxed_mw[board.counts[0]].sort_values()
    time_step = relaxed_mw.index[len(relaxed_mw) // 2]
    counts = board.counts_near(_TRACED_COUNTS)
    figure = _figure(f"Fig. 3: curtailment at each iteration, time step {time_step}", 3.9)
    panels = figure.subplots(1, len(counts), sharey=True, squeeze=False)[0]
    for axes, count in zip(panels, counts, strict=True):
        cleared_mw, start_mw = board.cleared_mw.loc[count, time_step], relaxed_mw[time_step]
        axes.axhline(start_mw, label="relaxation", **_GUIDE)
        axes.plot([1, 2], [start_mw, cleared_mw["two-step"]], label="two-step", **_LOOKS["two-step"])
        for name in ("deflation", DEFLATIONS["lookahead"]):
            trace = study.traces[time_step, count, name]
            axes.plot(trace, label=name, drawstyle="steps-post", markevery=[-1], **_LOOKS[name])
        last = axes.dataLim.x1
        for place, name in enumerate(("roundings", "refine", "auto", "exact"), 1):
            look = _LOOKS[name] | {"linestyle": "none", "markersize": 6}
            axes.plot(last * (1 + 0.06 * place), cleared_mw[name], label=f"{name}, result", **look)
        axes.set(title=f"{count} stepwise", xlabel="iteration")
        axes.set_xticks([x for x in MaxNLocator(5, integer=True).tick_values(0, last) if 0 <= x <= last])
    panels[0].set_ylabel("MW")
    _legend(figure, 4)
    return figure


def _curtailment(board: Scoreboard) -> Figure:
    figure = _figure(f"Fig. 4: curtailment, mean of {len(board.time_steps)} time steps", 5.4)
    panels = figure.subplot_mosaic([["mean", "above"], ["mean", "failed"]], height_ratios=(2, 1))
    everyone = (*METHODS, RAW_TWO_STEP)
    _by_count(panels["mean"], "MW", board.counted_mw.groupby("stepwise").mean(), everyone)
    panels["mean"].plot(board.relaxed_mw.groupby("stepwise").mean(), label="relaxation", **_GUIDE)
    _by_count(panels["above"], "Percent above the best answer", board.above_best_percent(), METHODS)
    panels["above"].set_xlabel("")
    _failures(panels["failed"], board, everyone)
    _legend(figure, 8)
    return figure


def _ratios(board: Scoreboard) -> Figure:
    figure = _figure("Fig. 5: curtailment in percent of two-step's, where both clear the grid", 7.2)
    panels = figure.subplots(3, 2, sharex=True, sharey=True)
    pairs = [("deflation", RAW_TWO_STEP), *((method, "two-step") for method in METHODS[1:])]
    for axes, (method, baseline) in zip(panels.flat, pairs, strict=True):
        percent, colour = 100 * board.ratios(method, baseline), _LOOKS[method]["color"]
        axes.boxplot(
            [percent[count].dropna() for count in board.counts],
            positions=board.counts,
            widths=0.6,
            manage_ticks=False,
            patch_artist=True,
            boxprops={"facecolor": (colour, 0.25), "edgecolor": colour},
            medianprops={"color": colour, "linewidth": 2},
            whiskerprops={"color": colour},
            capprops={"color": colour},
            flierprops={"markersize": 2.5, "markeredgecolor": colour, "markeredgewidth": 0.7},
        )
        axes.axhline(100 * CLAIMED_RATIO, label=f"the paper's lowest, {100 * CLAIMED_RATIO:.0f} %", **_GUIDE)
        axes.set_title(f"{method} / {baseline}: {percent.count()} of {len(percent)} cases")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5], min_n_ticks=1))
    panels[0, 0].set(xlim=(board.counts[0] - 0.7, board.counts[-1] + 0.7), ylim=(0, None))
    for axes in panels[-1]:
        axes.set_xlabel(_COUNT_LABEL)
    _legend(figure, 1)
    return figure


def _median_ms(axes: Axes, board: Scoreboard, names: Iterable[str]) -> None:
    _by_count(axes, "Median time of a solve, ms", 1e3 * board.seconds.groupby("stepwise").median(), names)
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def _times(board: Scoreboard) -> Figure:
    figure = _figure("Fig. 6: computation time and the size of the problem", 4.2)
    times, size = figure.subplots(1, 2, width_ratios=(2, 1))
    _median_ms(times, board, METHODS)
    combinations = board.combinations.groupby("stepwise").median().to_frame("_combinations")
    _by_count(size, "Median combinations of steps", combinations, combinations.columns)
    size.get_lines()[0].set(color=_GUIDE["color"], marker=".")
    size.set_yscale("log")
    _legend(figure, 6)
    return figure


def _scores(board: Scoreboard) -> Figure:
    figure = _figure("Deflation with each score", 5.4)
    panels = figure.subplot_mosaic([["above", "time"], ["above", "failed"]], height_ratios=(2, 1))
    names = ("two-step", *DEFLATIONS.values())
    _by_count(
        panels["above"], "Mean curtailment, percent above the best answer", board.above_best_percent(), names
    )
    panels["above"].set_ylim(bottom=0)
    _median_ms(panels["time"], board, names)
    panels["time"].set_xlabel("")
    _failures(panels["failed"], board, names)
    _legend(figure, 5)
    return figure
