"""DC lines in a dispatch, against MATPOWER's published flows and a merit order."""

import pandapower as pp
import pytest

import gridstep
from case_files import MATPOWER
from grids import add_line, applied, empty_net, run_power_flow


def two_markets(p_mw, **more):
    """Power costs 10 at bus 0 and 50 at bus 2, and only the DC line joins their islands."""
    net = empty_net()
    pp.create_buses(net, 4, 20.0)
    for bus, price in ((0, 10), (2, 50)):
        pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", price)
        add_line(net, bus, bus + 1, km=1.0)
        pp.create_load(net, bus + 1, 3.0)
    losses = {"loss_percent": 2.0, "loss_mw": 0.1, "vm_from_pu": 0.999, "vm_to_pu": 1.0}
    pp.create_dcline(net, 1, 3, p_mw, **losses | more)
    return net


@pytest.mark.parametrize(
    ("p_mw", "more", "price", "expected"),
    [
        (0.0, {"max_p_mw": 2.0}, 5, 2.0),
        (1.0, {"max_p_mw": 2.0}, 60, 0.0),
        (-1.0, {"max_p_mw": 2.0}, 5, 0.0),
        (-1.0, {"max_p_mw": 2.0, "min_p_mw": -2.0, "loss_percent": 0.0, "loss_mw": 0.0}, 5, 2.0),
        (1.0, {}, 5, 1.0),
    ],
)
def test_the_line_follows_the_merit_order_as_far_as_it_may(p_mw, more, price, expected):
    net = two_markets(p_mw, **more)
    pp.create_poly_cost(net, 0, "dcline", price)
    result = gridstep.minimize_cost(net)
    run_power_flow(after := applied(net, result))
    assert (result.status, after.dcline.p_mw[0]) == ("solved", pytest.approx(expected, abs=1e-5))
    assert result.cost == pytest.approx(after.res_ext_grid.p_mw @ [10, 50] + price * expected, abs=1e-3)


def test_a_gen_at_a_terminal_shares_its_voltage_and_its_reactive_limits(tmp_path):
    net = two_markets(1.0, max_p_mw=2.0, min_q_to_mvar=-0.5, max_q_to_mvar=0.5)
    net.load.loc[1, "q_mvar"] = 4.0
    pp.create_gen(net, 3, 0.0, min_p_mw=0, max_p_mw=0.5, min_q_mvar=-1, max_q_mvar=1, controllable=True)
    pp.create_poly_cost(net, 0, "gen", 20)
    result = gridstep.minimize_cost(net)
    run_power_flow(after := applied(net, result))
    assert (after.res_gen.q_mvar[0], -after.res_dcline.q_to_mvar[0]) == pytest.approx((1, 0.5), abs=1e-3)
    gridstep.write_report(result, tmp_path / "report.html", net=net)
    assert "dcline" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_the_flows_that_matpower_expects():
    """But for the second line's: MATPOWER has capability curves of the gens too, which are not read."""
    with pytest.warns(UserWarning, match="capability|DC|dc"):
        net = gridstep.load_grid(MATPOWER / "lib/t/t_case9_dcline.m")
    for name in ("poly_cost", "pwl_cost"):  # as its own test does
        net[name] = net[name][net[name].et != "dcline"]
    result = gridstep.minimize_cost(net, apparent_power=True)
    assert result.status == "solved", result.message
    assert applied(net, result).dcline.p_mw.iloc[[0, 3]].tolist() == pytest.approx([10, 10], abs=1e-2)


@pytest.mark.slow
def test_a_public_case_with_a_gen_at_a_terminal():
    result = gridstep.minimize_cost(
        gridstep.load_grid(MATPOWER / "data/case_RTS_GMLC.m"), apparent_power=True
    )
    assert result.status == "solved", result.message
