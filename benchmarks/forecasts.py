"""Plans for the paper's grid under forecast errors: padding beside `risk`, judged in unseen members."""

import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import gridstep
from benchmarks.common import markdown, urban, wind
from gridstep.grid.profiles import profiles_of

_DAYS = (33000, 10080, 19872)
_MEMBERS, _UNSEEN, _SIGMA = 200, 100, 0.1
_PADDINGS, _RISKS = (0, 1, 2, 3), (0.0, 0.01, 0.05)


def _central(net: Any, first: int) -> pd.DataFrame:
    columns = {
        f"{element} {index} {column}": values[:, at]
        for (element, column), values in profiles_of(net).absolute(slice(first, first + 96)).items()
        for at, index in enumerate(net[element].index)
    }
    return pd.DataFrame(columns)


def _shifted(central: pd.DataFrame, rated_mw: "pd.Series[float]", sigmas: Any) -> pd.DataFrame:
    farms = central[rated_mw.index] + _SIGMA * sigmas * rated_mw.to_numpy()
    return central.assign(**farms.clip(0, np.maximum(central[rated_mw.index], rated_mw.to_numpy())))


def _members(central: pd.DataFrame, rated_mw: "pd.Series[float]", rng: Any) -> Iterator[pd.DataFrame]:
    while True:
        sigmas = np.sqrt(0.7) * rng.normal(size=(96, 1)) + np.sqrt(0.3) * rng.normal(size=(96, len(rated_mw)))
        for step in range(1, 96):
            sigmas[step] = 0.95 * sigmas[step - 1] + np.sqrt(1 - 0.95**2) * sigmas[step]
        yield _shifted(central, rated_mw, sigmas)


def _runpp_seconds() -> float:
    pp.runpp(net := urban(33091))
    started = time.process_time()
    for _ in range(20):
        pp.runpp(net)
    return (time.process_time() - started) / 20


def run(
    days: tuple[int, ...] = _DAYS, paddings: tuple[int, ...] = _PADDINGS, risks: tuple[float, ...] = _RISKS
) -> str:
    net, rows, unit = gridstep.load_grid("1-HV-urban--1-no_sw", storage=False), [], _runpp_seconds()
    controls = wind(net).assign(price_per_command=2)
    rated_mw = net.sgen["sn_mva"][controls["index"]].rename(lambda index: f"sgen {index} p_mw")
    for first in days:
        central = _central(net, first)
        drawn = _members(central, rated_mw, np.random.default_rng(first))
        members, unseen = ([next(drawn) for _ in range(count)] for count in (_MEMBERS, _UNSEEN))
        plans: dict[str, Any] = {
            f"padded by {n} sigma": {"profiles": _shifted(central, rated_mw, n)} for n in paddings
        }
        plans |= {
            f"`risk={risk}`": {"profiles": central, "ensemble": members, "risk": risk} for risk in risks
        }
        for label, arguments in plans.items():
            with tempfile.TemporaryDirectory() as folder:
                started = time.process_time()
                plan = gridstep.solve_series(
                    net, controls, folder, horizon=96, step_minutes=15, progress=False, **arguments
                )
                seconds, seen = time.process_time() - started, plan.replay(unseen)
                cost = seen["curtailed_mw"].sum() / _UNSEEN / 4 + 2 * plan.commands
                rows.append(
                    (first, label, f"{cost:,.0f}", f"{1 - seen['clear'].mean():.2%}", f"{seconds / unit:.0f}")
                )
    return markdown(
        ("first step", "plan", "mean cost", "steps that break a limit", "time in `runpp` calls"), rows
    )
