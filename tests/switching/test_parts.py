"""Parts of a grid that meet only at the slack are solved apart."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import add_line, applied, empty_net, wind, within_limits
from gridstep.jobs import deciding
from switch_grids import rows


def rings(count, closed):
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0), vm_pu=1.02)
    for _ in range(count):
        buses = pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
        for start, end, km in zip([0, *buses], [*buses, 0], (6.0, 4.0, 5.0, 3.0), strict=True):
            add_line(net, start, end, km, 0.3, in_service=closed or end != 0)
        pp.create_sgens(net, buses[1:], [6.0, 7.0], sn_mva=[6.0, 7.0])
        pp.create_loads(net, buses, 0.1)
    return net


def switching(count, **options):
    net = rings(count, closed=False)
    controls = pd.concat([wind(net), rows("line", net.line.index, price=0.01)])
    return net, gridstep.solve(net, controls, radial=True, **options)


def test_each_open_ring_switches_as_it_would_alone():
    (_, alone), (net, whole) = switching(1), switching(3)
    assert whole.cost == pytest.approx(3 * alone.cost)
    assert whole.unswitched_cost == pytest.approx(3 * alone.unswitched_cost)
    assert len(whole.switching) == 3 * len(alone.switching) > 0
    assert within_limits(applied(net, whole))


@pytest.mark.long
def test_a_cap_on_the_operations_holds_for_all_parts_together():
    assert len(switching(3, max_switchings=2)[1].switching) == 2


@pytest.mark.parametrize("curative", [False, True])
def test_closed_rings_get_the_tables_that_the_whole_would(monkeypatch, curative):
    net = rings(3, closed=True)
    limits = {"temporary_loading_percent": 110}
    arguments = net, wind(net).assign(curative=[curative, False] * 3)
    apart = gridstep.solve(*arguments, contingencies="lines", outage_limits=limits)
    monkeypatch.setattr(deciding, "_SMALL", np.inf)
    whole = gridstep.solve(*arguments, contingencies="lines", outage_limits=limits)
    assert (apart.status, apart.outages_checked) == ("solved", 12)
    assert (apart.cost, apart.relaxed_cost) == pytest.approx((whole.cost, whole.relaxed_cost), rel=1e-4)
    assert apart.setpoints["because_of"].notna().equals(whole.setpoints["because_of"].notna())
    assert len(apart.playbook) == len(whole.playbook)


def test_a_limit_on_the_exchange_joins_the_parts():
    net = rings(3, closed=True)
    net.ext_grid["min_p_mw"] = -8.0
    result = gridstep.solve(net, wind(net), contingencies="lines")
    assert result.status == "solved"
    pp.runpp(net := applied(net, result))
    assert net.res_ext_grid.p_mw[0] >= -8.0


def test_switching_leaves_the_reserve():
    """Without the weak twin, the outage of the other line would be a blackout that breaks no limit."""
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    add_line(net, 0, 1, 1.0, 0.4)
    add_line(net, 0, 1, 1.0, 0.15)
    pp.create_sgen(net, 1, 12.0)
    pp.create_load(net, 1, 2.0)
    result = gridstep.solve(net, pd.concat([wind(net, None), rows("line", [0, 1])]), contingencies="lines")
    assert result.switching.empty
    assert result.cost == pytest.approx(gridstep.solve(net, wind(net, None), contingencies="lines").cost)
    assert within_limits(applied(net, result), [("line", 0)])
