"""A plan for an ensemble: how often limits break, the band of each, and the price of safety."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from gridstep.jobs.series import inputs
from gridstep.jobs.series.ensemble import with_drawn_members
from gridstep.jobs.series.replay import Replayed, replayed
from gridstep.jobs.series.result import SeriesResult
from gridstep.jobs.series.run import solved_into
from gridstep.jobs.series.study import Study, Timeline

_BANDS = 4
_WIDTH, _HEIGHT = 720, 120
_NEAR = 0.5
"""A limit binds in a step if it is no further from the worst member than this share of the band's width."""

Limit = tuple[str, int, str]


def _extremes(part: Replayed) -> dict[Limit, tuple[float, float, float, bool]]:
    """The lowest and the highest value, the limit, and whether it binds."""
    verdicts = part.verdicts
    low, high, worst = (
        np.fmin.reduce(verdicts.values),
        np.fmax.reduce(verdicts.values),
        np.fmax.reduce(verdicts.excess),
    )
    binds = worst >= -_NEAR * (
        worst - np.fmin.reduce(np.where(np.isinf(verdicts.excess), np.nan, verdicts.excess))
    )
    limit = verdicts.limits[np.nan_to_num(verdicts.excess, nan=-np.inf).argmax(axis=0), np.arange(len(low))]
    return {
        key: (low[i], high[i], limit[i], binds[i])
        for key, i in part.optimiser.model.watchlist.entry_of.items()
    }


def _band(limit: Limit, steps: list[dict[Limit, tuple[float, float, float, bool]]]) -> dict[str, Any]:
    at, low, high, bound, binds = np.array(
        [(i, *own[limit]) for i, own in enumerate(steps) if np.isfinite(own.get(limit, np.nan)).all()]
    ).T
    bound = np.where(binds, bound, bound[binds.argmax()])
    bottom, top = min(low.min(), bound.min()), max(high.max(), bound.max())
    x = (np.repeat(at, 2) + np.tile([0, 1], len(at))) * _WIDTH / len(steps)

    def outline(values: Any) -> list[str]:
        y = _HEIGHT - 2 - (np.repeat(values, 2) - bottom) / ((top - bottom) or 1.0) * (_HEIGHT - 4)
        return [f"{one:.1f},{other:.1f}" for one, other in zip(x, y, strict=True)]

    figures = {
        "low": low.min(),
        "high": high.max(),
        "limit": bound[binds.argmax()],
        "binding": int(binds.sum()),
    }
    drawn = {"area": " ".join(outline(high) + outline(low)[::-1]), "line": " ".join(outline(bound))}
    return dict(zip(("element", "index", "quantity"), limit, strict=True)) | figures | drawn


def _figures(series: SeriesResult, timeline: Timeline, extremes: list[Any] | None = None) -> dict[str, float]:
    broken, energy_mwh = [], 0.0
    for part in replayed(series, timeline):
        broken.append(1 - part.verdicts.clear.mean())
        energy_mwh += part.curtailed_mw.mean() * timeline.hours(part.step)
        if extremes is not None:
            extremes.append(_extremes(part))
    return {"broken_percent": 100 * float(np.mean(broken)), "curtailed_mwh": energy_mwh, "cost": series.cost}


def ensemble_view(series: SeriesResult) -> dict[str, Any] | None:
    """The plain plan is solved for it, without a check."""
    setup, central = series._setup, series._timeline
    if not (setup.members and series.complete):
        return None
    planned_for = replace(central, ensemble=series._store.read(inputs.ENSEMBLE, inputs.read_ensemble))
    steps: list[dict[Limit, tuple[float, float, float, bool]]] = []
    rows: list[dict[str, Any]] = [
        {"label": "This plan, in the members that it was made for"} | _figures(series, planned_for, steps)
    ]
    if setup.forecast_error:
        fresh = with_drawn_members(setup.net, central, setup.controls, setup.forecast_error, fresh=True)
        rows.append({"label": "This plan, in fresh members"} | _figures(series, fresh) | {"cost": None})
    unsafe: list[dict[Limit, tuple[float, float, float, bool]]] = []
    with TemporaryDirectory() as folder:
        plain_setup = replace(setup, members=0, risk=0.0, forecast_error=None, check="none")
        plain = solved_into(Path(folder), Study(plain_setup, central), 1, None, False)
        rows.append({"label": "A plan for the central forecast alone"} | _figures(plain, planned_for, unsafe))
    for own, plainly in zip(steps, unsafe, strict=True):  # a step of a unit may end far from its reason
        own |= {
            key: (*own[key][:2], *plainly[key][2:]) for key in own.keys() & plainly.keys() if plainly[key][3]
        }
    counts = {limit: sum(own[limit][3] for own in steps if limit in own) for limit in steps[0]}
    binding = sorted((limit for limit in counts if counts[limit]), key=lambda limit: -counts[limit])[:_BANDS]
    return {
        "setup": setup,
        "rows": rows,
        "safety_cost": series.cost - float(rows[-1]["cost"] or 0.0),
        "bands": [_band(limit, steps) for limit in binding],
        "size": (_WIDTH, _HEIGHT),
    }
