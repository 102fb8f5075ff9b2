"""Outages of generators and of several elements at once, and the table that lists them."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import ENGINES, add_line, all_steps, feeder, run_power_flow, table, wind
from gridstep.grid.controls.contingencies import read_contingencies
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from gridstep.verify.cases import Case
from gridstep.verify.check import measure
from two_stages import assert_both_stages_hold, assert_optimal, flow

DOUBLE = [("line", 2), ("line", 3)]


def double_circuit():
    """Lines 2 and 3 close the ring, and a generator holds the voltage between the farms."""
    net = feeder((8.0, 6.0), max_vm_pu=1.1, max_i_ka=0.3)
    for name in ("north", "süd"):
        add_line(net, 1, 3, km=5.0, max_i_ka=0.3, name=name)
    return net


def held():
    """Once the generator that absorbs reactive power trips, the farms raise the voltage too far."""
    net = feeder((7.0, 5.5), max_vm_pu=1.05)
    pp.create_gen(net, 3, 0.5, vm_pu=1.03, name="plant", max_p_mw=1.0, min_p_mw=0.0)
    return net


def test_a_double_circuit_fails_as_one():
    net = double_circuit()
    assert gridstep.solve(net, wind(net), contingencies=DOUBLE, check=False).status == "uncongested"
    result = gridstep.solve(net, wind(net), contingencies=[DOUBLE, ("line", 3)])
    assert assert_optimal(net, result, all_steps(net), [], [DOUBLE]).cost > 0
    assert result.outages[["element", "index", "name", "outage", "binding"]].to_numpy().tolist() == [
        ["group", 0, "line 2 + line 3", "line 2 + line 3", True],
        ["line", 3, "süd", "line 3", False],
    ]
    result.apply(net, outage=DOUBLE[::-1])


@pytest.mark.parametrize("engine", ENGINES)
def test_the_last_generator_of_a_bus_lets_go_of_its_voltage(engine):
    net = held()
    result = gridstep.solve(net, wind(net), engine=engine, contingencies=[("gen", 0), ("sgen", 1)])
    assert assert_optimal(net, result, all_steps(net), [], [("gen", 0), ("sgen", 1)]).cost > 0
    assert set(result.binding.outage) == {"gen 0"}
    assert result.outages.name.tolist() == ["plant", "farm 1"]


def test_the_lower_bound_states_a_generators_outage():
    net = held()
    result = gridstep.solve(net, wind(net), contingencies=[("gen", 0)], lower_bound=True, gap=0.2)
    assert 0 < result.lower_bound <= result.cost


@pytest.mark.parametrize("costs", [False, True])
def test_every_generator_outage_agrees_with_runpp(costs):
    """Controlled or not, on a reactive curve, at a shared bus, at the slack's bus, or out of service."""
    net = held()
    for bus, vm_pu, more in ((2, 1.028, {}), (2, 1.028, {"scaling": 0.5}), (0, 1.025, {})):
        pp.create_gen(net, bus, 1.0, vm_pu=vm_pu, min_q_mvar=-30, max_q_mvar=30, **more)
    pp.create_sgens(net, [1, 1, 3, 3], 1.0, 0.4, sn_mva=2.0, in_service=[True, True, True, False])
    net.sgen["controllable"] = net.sgen.index == 4
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    pp.create_poly_cost(net, 2, "gen", 20.0, cq2_eur_per_mvar2=1.0)
    curves = ("sgen", 2, {"q_of_u": "1.0:0, 1.05:-30"}), ("sgen", 3, {"cos_phi_of_p": "0:1, 100:-0.9"})
    outages = [*(("gen", i) for i in (0, 2, 3)), *(("sgen", i) for i in net.sgen.index)]
    outages += [[("gen", 1), ("gen", 2)], [("gen", 0), ("line", 1)], [("gen", 0), ("sgen", 2)]]
    controls = table(("sgen", 0), ("gen", 0), *curves)
    optimiser = build_optimiser(net, controls, contingencies=outages, generator_costs=costs)
    model, contingencies, state = optimiser.model, optimiser.contingencies, read_state(net)
    setting = model.present(state)
    setting[:2] *= 0.6
    every = range(len(outages))
    quantities = contingencies.quantities(optimiser.engine, setting, every, state)
    for contingency, found, values in zip(
        contingencies.listed, quantities, contingencies.values(quantities, every), strict=True
    ):
        found[: model.network.bus_count] = np.nan_to_num(found[: model.network.bus_count], nan=1.0)
        changes = model.setpoints(state, setting, found)[1]
        measured = measure(net, Case(changes, contingency.elements).all_changes, model.watchlist)
        assert np.isfinite(measured[0])
        assert np.nanmax(np.abs(values - measured) / model.watchlist.tolerance) < 0.5, contingency.label


@pytest.mark.parametrize("engine", ENGINES)
def test_a_dispatch_keeps_the_reactive_limits_of_the_generators_that_remain(engine):
    net = feeder((0.1, 0.1), max_vm_pu=1.06, max_i_ka=0.3)
    net.load.loc[1, ["p_mw", "q_mvar"]] = 14.0, 3.0
    for price in (70.0, 80.0):
        gen = pp.create_gen(net, 3, 2.0, 1.0, min_p_mw=0, max_p_mw=9, min_q_mvar=-3, max_q_mvar=3)
        pp.create_poly_cost(net, gen, "gen", price)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    outages = [("gen", 0), ("gen", 1)]
    result = gridstep.minimize_cost(net, engine, contingencies=outages)
    assert_both_stages_hold(net, result, outages)
    result.apply(net)
    assert net.gen.p_mw.min() > 3  # each must relieve the lines without the other
    for outage in outages:
        assert flow(net, outage).loading == pytest.approx(100, abs=0.01)
        assert net.res_gen.q_mvar.abs().max() == pytest.approx(3, abs=1e-3)
    assert run_power_flow(net)


CSV = "contingency;element;index;name\nTower 7;line;;north\n;Line;0;\nTower 7;line;;süd\nfarm;sgen;1;farm 1\n"


def test_a_table_groups_its_rows(tmp_path):
    net, path = double_circuit(), tmp_path / "outages.csv"
    path.write_text(CSV, "cp1252")
    frame = pd.read_csv(path, sep=";", encoding="cp1252")
    frame.to_excel(tmp_path / "outages.xlsx", index=False)
    expected = [{"Tower 7": DOUBLE}, ("line", 0), {"farm": [("sgen", 1)]}]
    for source in (
        path,
        str(path),
        tmp_path / "outages.xlsx",
        frame,
        frame.set_index("contingency"),
        expected,
    ):
        assert [contingency.plain() for contingency in read_contingencies(source, net)] == expected
    solver = gridstep.Solver(net, wind(net).assign(curative=True), contingencies=path)
    path.unlink()
    net.line["length_km"] *= 1.01
    result = solver.solve(net, check=False)
    assert result.playbook.outage.unique().tolist() == ["Tower 7"]
    assert_both_stages_hold(net, result, [DOUBLE])
    result.apply(net, outage="Tower 7")
    assert flow(net, DOUBLE).within_limits


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ([("gen", 3)], "gen 3, contingencies: is not in the grid"),
        ([("gen", 0)], "gen 0, contingencies: a slack generator cannot be an outage"),
        ([[("line", 0), ("ward", 0)]], "'ward' cannot be an outage"),
        ([[("line", 0), "line 1"], []], r"(?s)'line 1'\) is not understood.*\(\) is not understood"),
        ([{"a": ("line", 0)}, {"a": ("line", 1)}], "'a' names two of them"),
        ("missing.csv", "missing.csv: cannot be read"),
        (table(("line", 9), ("lines", 0)), "(?s)row 0, line, index: .* no line with index 9.*mean 'line'"),
        (table(("gen", 0)), "row 0, gen 0, index: a slack generator"),
        (table(("line", 0, {"contigency": "a"})), "contigency: unknown column; did you mean 'contingency'"),
        (table(("line", 0, {"contingency": "a"}), ("line", 1, {"contingency": "A"})), "differ only in case"),
        (pd.DataFrame({"index": [0]}), "element: the column is missing"),
        (table(), "the table lists no outage"),
    ],
)
def test_bad_lists_and_tables_are_named(wanted, message):
    net = double_circuit()
    pp.create_gen(net, 0, 0.0, 1.025, slack=True)
    with pytest.raises(gridstep.InputError, match=message):
        read_contingencies(wanted, net)
