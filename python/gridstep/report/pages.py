"""The way in: a result as a file, or as a notebook's output."""

import os

import pandapower as pp
import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.grid.internals import Net
from gridstep.io.files import atomic_write
from gridstep.jobs.series.result import SeriesResult
from gridstep.jobs.series.retrofit import Retrofit, is_quick
from gridstep.progress import doing
from gridstep.report import hosting, series, single
from gridstep.report.rendering import render
from gridstep.report.topology import Topology
from gridstep.result import Result

_PAGE_STYLE = ("summary.css", "page.css", "charts.css")


def _topology(net: Net, *tables: pd.DataFrame) -> Topology | None:
    """The net must have every element that the tables name."""
    if net is None:
        return None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"net must be the pandapower net that was solved, not {type(net).__name__}")
    missing = [
        f"{element} {index}"
        for table in tables
        for element, indices in table.groupby("element", sort=False)["index"]
        for index in indices[~indices.isin(net[element].index)]
    ]
    if missing:
        raise InputError(
            Fault("is in the result, but not in this net", element=e) for e in dict.fromkeys(missing)
        )
    return Topology(net)


def _retrofit_list(result: SeriesResult, asked: bool, sample: int | None) -> Retrofit | None:
    if sample == 0 or not len(result.steps) or (result.horizon and not (asked or sample)):
        return None
    wanted = asked or sample is not None or is_quick(result.steps, result.controls)
    return result.retrofit(sample) if wanted else None


@doing("Writing the report")
def write_report(
    result: Result | SeriesResult | pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    net: Net = None,
    title: str | None = None,
    retrofit: bool = False,
    retrofit_sample: int | None = None,
) -> None:
    """Write the result of a solve, a series or a hosting study as one HTML file that works offline.

    `net` is the grid that was solved, and adds its drawing; a series has its own. `title` heads the page.
    A series' retrofit list solves steps again, so unless it is quick it takes `retrofit=True`, or the number
    of those steps as `retrofit_sample`; 0 leaves it out.
    """
    if not (isinstance(result, Result | SeriesResult) or hosting.is_study(result)):
        kinds = "a Result or a SeriesResult, or the table of hosting_capacity"
        raise InputError(f"a report is made of {kinds}, not {type(result).__name__}")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the report's path must be a file name, not {type(path).__name__}")
    if isinstance(result, Result):
        template, default_title = "solve.html", getattr(net, "name", "")
        view = single.page_view(result, _topology(net, result.limits, result.setpoints))
    elif isinstance(result, SeriesResult):
        template, default_title = "series.html", result.title
        if net is None and len(result.steps):
            net = result.net(result.steps["step"].iloc[0])
        topology = _topology(net, result.controls, result.binding)
        view = series.page_view(result, topology, _retrofit_list(result, retrofit, retrofit_sample))
        has_steps = result.controls["steps_percent"].notna().any()
        view["offers_retrofit"] = retrofit_sample != 0 and has_steps and not result.horizon
    else:
        template, default_title = "hosting.html", getattr(net, "name", "")
        view = hosting.page_view(
            result, _topology(net, pd.DataFrame({"element": "bus", "index": result["bus"]}))
        )
    html = render(template, _PAGE_STYLE, view | {"title": title or default_title or ""})
    with atomic_write(path) as scratch:
        scratch.write_text(html, encoding="utf-8")


def notebook_html(result: Result | SeriesResult) -> str:
    if isinstance(result, Result):
        return render("solve_cell.html", ("summary.css",), single.summary_view(result))
    return render("series_cell.html", ("summary.css",), series.summary_view(result))
