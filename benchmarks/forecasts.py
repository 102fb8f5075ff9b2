"""Plans for the paper's grid under forecast errors: padding beside `risk`, judged in unseen members."""

import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import gridstep
from benchmarks.common import (
    URBAN,
    in_child,
    keeps_limits,
    markdown,
    peak_megabytes,
    runpp_seconds,
    urban,
    wind,
)
from gridstep.grid.profiles import profiles_of
from gridstep_bridge import runtime

_DAY, _FIRST_STEPS = 96, (33000, 3840, 16608)
_UNSEEN, _SIGMA, _COMMAND_PRICE = 100, 0.1, 2.0
_CURVE: dict[str, dict[str, Any]] = {
    **{f"padded by {sigmas} sigma": {"padding": sigmas} for sigmas in (0, 2, 3)},
    "`risk=0.05`": {"risk": 0.05},
    "`risk=0.01`": {"risk": 0.01, "by_runpp": True},
    "`risk=0`": {"risk": 0.0},
}
_FIRST_DAY: dict[str, dict[str, Any]] = {
    "`risk=0.01`, 2,000 members": {"risk": 0.01, "members": 2000},
    "`risk=0.01`, in Julia": {"risk": 0.01, "options": {"engine": "julia"}},
    "`risk=0.01`, N-1": {"risk": 0.01, "options": {"contingencies": "lines"}},
}


def _central(net: Any, first: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            f"{element} {index} {column}": values[:, at]
            for (element, column), values in profiles_of(net).absolute(slice(first, first + _DAY)).items()
            for at, index in enumerate(net[element].index)
        }
    )


def _shifted(central: pd.DataFrame, rated_mw: "pd.Series[float]", sigmas: Any) -> pd.DataFrame:
    values, farms, rated = (
        central.to_numpy(copy=True),
        central.columns.get_indexer(rated_mw.index),
        rated_mw.array,
    )
    own = values[:, farms]
    values[:, farms] = np.clip(
        own + _SIGMA * sigmas * np.asarray(rated), 0, np.maximum(own, np.asarray(rated))
    )
    return pd.DataFrame(values, columns=central.columns)


def _members(central: pd.DataFrame, rated_mw: "pd.Series[float]", rng: Any) -> Iterator[pd.DataFrame]:
    while True:
        shared, own = rng.normal(size=(_DAY, 1)), rng.normal(size=(_DAY, len(rated_mw)))
        sigmas = np.sqrt(0.7) * shared + np.sqrt(0.3) * own
        for step in range(1, _DAY):
            sigmas[step] = 0.95 * sigmas[step - 1] + np.sqrt(1 - 0.95**2) * sigmas[step]
        yield _shifted(central, rated_mw, sigmas)


def _broken_by_runpp(plan: gridstep.SeriesResult, members: list[pd.DataFrame]) -> float:
    net, broken = urban(0), 0
    caps_mw = plan.setpoints.pivot(index="step", columns="index", values="cap_mw")
    caps_mw = caps_mw.reindex(index=range(_DAY), columns=net.sgen.index).fillna(np.inf).to_numpy()
    pp.runpp(net)
    for member in members:
        names = {(element, column) for element, _, column in map(str.split, member.columns)}
        values = {(e, c): member.filter(regex=rf"^{e} \d+ {c}$").to_numpy() for e, c in names}
        values["sgen", "p_mw"] = np.minimum(values["sgen", "p_mw"], caps_mw)
        for step in range(_DAY):
            for (element, column), own in values.items():
                net[element][column] = own[step]
            pp.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False})
            broken += not keeps_limits(net)
    return broken / _DAY / len(members)


def _measure(first: int, case: dict[str, Any]) -> list[str]:
    net = gridstep.load_grid(URBAN, storage=False)
    controls, central = wind(net).assign(price_per_command=_COMMAND_PRICE), _central(net, first)
    rated_mw = net.sgen["sn_mva"][controls["index"]].rename(lambda index: f"sgen {index} p_mw")
    drawn = _members(central, rated_mw, np.random.default_rng(first))
    unseen, members = [*islice(drawn, _UNSEEN)], [*islice(drawn, case.get("members", 200) * ("risk" in case))]

    def plan(folder: str, count: int) -> gridstep.SeriesResult:
        forecast = _shifted(central, rated_mw, case.get("padding", 0))[:count]
        given = {"ensemble": [one[:count] for one in members[: None if count == _DAY else 3]]}
        more = case.get("options", {}) | (given | {"risk": case["risk"]} if members else {})
        return gridstep.solve_series(
            net, controls, folder, profiles=forecast, horizon=_DAY, step_minutes=15, progress=False, **more
        )

    with tempfile.TemporaryDirectory() as scratch:
        plan(f"{scratch}/warm-up", 2)
        runpp_s, started = runpp_seconds(peer := urban(first)), time.perf_counter()
        series = plan(f"{scratch}/plan", _DAY)
        seconds, peak = time.perf_counter() - started, peak_megabytes()
        calls, seen = seconds / (runpp_s + runpp_seconds(peer)) * 2, series.replay(unseen)
        cost = seen["curtailed_mw"].sum() / _UNSEEN / 4 + _COMMAND_PRICE * series.commands
        broken = f"{1 - seen['clear'].mean():.2%}"
        broken += f" ({_broken_by_runpp(series, unseen):.2%})" if case.get("by_runpp") else ""
        uncleared = series.counts["infeasible"] + series.counts["failed"]
        return [f"{cost:,.0f}", broken, *(f"{figure:,.0f}" for figure in (uncleared, calls, peak))]


def run() -> str:
    rows = [
        [first, name, *(in_child(3600, _measure, first, case) or ["–"] * 5)]
        for first in _FIRST_STEPS
        for name, case in (_CURVE | (_FIRST_DAY if first == _FIRST_STEPS[0] else {})).items()
        if not ("Julia" in name and runtime.missing())
    ]
    figures = ["mean cost", "broken (by `runpp`)", "steps not cleared", "time in `runpp` calls", "peak MB"]
    return markdown(["first step", "plan", *figures], rows)
