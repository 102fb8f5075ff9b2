"""Walks every cell of the table in docs/features.md: which job takes which feature."""

import re
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import gridstep
from mixed_plans import grid

PAGE = Path(__file__).parents[1] / "docs" / "features.md"
FARMS = pd.DataFrame({"element": "sgen", "index": [0, 1], "steps": "0/50/100"})
LINES = pd.DataFrame({"element": "line", "index": [2, 3], "price": 0.1})
WIND = pd.DataFrame({"sgen 0": [7.0, 3.0], "sgen 1": [7.0, 7.0]})
OUTAGE = {"contingencies": [("line", 0)]}


def distributed(net):
    pp.create_gen(net, 1, 1.0, 1.025, slack_weight=1.0, min_p_mw=0, max_p_mw=5, min_q_mvar=-9, max_q_mvar=9)
    pp.set_user_pf_options(net, distributed_slack=True)


FEATURES = {
    "N-1": OUTAGE,
    "curative controls": OUTAGE | {"controls": FARMS.assign(curative=True)},
    "curative switching and resupply": {
        "controls": pd.concat([FARMS, LINES.assign(curative=True)]),
        "contingencies": [("line", 2)],
        "resupply": True,
    },
    "regulators": OUTAGE | {"regulate": {"trafo": (1.0, 1.02)}},
    "switching": {"controls": pd.concat([FARMS, LINES]), "max_switchings": 2},
    "sharing": {"sharing": "pro-rata"},
    "balanced": {"controls": FARMS.assign(price_up=1.0, max_p_mw=8.0), "balanced": True},
    "loss_price": {"loss_price": 1.0},
    "distributed slack with N-1": OUTAGE | {"prepare": distributed},
    "commands, ramps and storage": {"controls": FARMS.assign(price_per_command=1.0)},
    "lower_bound": {"lower_bound": True},
}


def series(net, folder, **arguments):
    found = gridstep.solve_series(
        net, out=folder, profiles=WIND, step_minutes=15, progress=False, **arguments
    )
    return found.steps["status"]


def dispatch(net, _, **arguments):
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    return [gridstep.minimize_cost(net, **arguments).status]


JOBS = {
    "solve": lambda net, _, **arguments: [gridstep.solve(net, **arguments).status],
    "dispatch": dispatch,
    "series": series,
    "plan": lambda *given, **arguments: series(*given, horizon=2, **arguments),
    "hosting": lambda net, _, **arguments: gridstep.hosting_capacity(net, [3], **arguments)["status"],
}


def cells():
    header, _, *rows = (
        [re.sub(r"[`\[\]]|\(.*\)", "", cell).strip() for cell in line.split("|")[1:-1]]
        for line in PAGE.read_text().splitlines()
        if line.startswith("|")
    )
    assert {row[0] for row in rows} == set(FEATURES)
    assert set(header[1:]) == set(JOBS)
    return [(row[0], job, cell) for row in rows for job, cell in zip(header[1:], row[1:], strict=True)]


@pytest.mark.long
@pytest.mark.parametrize(("feature", "job", "cell"), cells())
def test_a_job_takes_a_feature_or_refuses_it_by_name(tmp_path, feature, job, cell):
    net, arguments = grid(), {"controls": FARMS} | FEATURES[feature]
    net.sgen["p_mw"] = 7.0
    arguments.pop("prepare", lambda _: None)(net)
    if cell == "yes":
        assert "failed" not in set(JOBS[job](net, tmp_path, **arguments))
    else:
        assert f"\n{cell.removeprefix('no, ')}. " in PAGE.read_text()
        with pytest.raises(gridstep.InputError) as refusal:
            JOBS[job](net, tmp_path, **arguments)
        assert {fault.field for fault in refusal.value.faults} <= {*arguments, *arguments["controls"]}
