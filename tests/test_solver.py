"""The contract of `solve`, `Solver` and `Result`."""

import copy
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import ENGINES, add_line, applied, feeder, run_power_flow, table, wind, within_limits
from quirks import with_quirks


@pytest.fixture(scope="module")
def built():
    net = with_quirks("tap_table", "shunts", "storages", "open_line_switch", "wards", "generators", "dc_line")
    net.shunt.loc[1, "vn_kv"], net.trafo.loc[0, "tap_changer_type"] = np.nan, None
    net.sgen["p_mw"] *= 1.3
    return net


@pytest.fixture
def net(built):
    return copy.deepcopy(built)


def controls():
    return table(wind(feeder()), ("trafo", 0), ("shunt", 0))


def changed_parts(net, old):
    def same(a, b):
        return (
            a.equals(b) and a.dtypes.equals(b.dtypes) if isinstance(a, pd.DataFrame) else repr(a) == repr(b)
        )

    return {name for name in {*net, *old} if not same(net.get(name), old.get(name))}


def assert_current(result, net):
    """The result's figures, from the engine's own power flow, are those of this net."""
    after = applied(net, result)
    assert run_power_flow(after)
    for element, rows in result.limits.groupby("element"):
        expected = after[f"res_{element}"].loc[rows["index"], rows.quantity.iloc[0]]
        np.testing.assert_allclose(rows.value, expected, atol=1e-6 if element == "bus" else 1e-4)


def was_rebuilt(result):
    return any("built anew" in note for note in result.notes)


@pytest.mark.parametrize("has_results", [False, True])
@pytest.mark.long
def test_the_users_net_and_table_are_never_changed(net, has_results):
    if has_results:
        run_power_flow(net)
    given, old = controls(), copy.deepcopy(net)
    gridstep.solve(net, given, contingencies=[("line", 0)])
    assert gridstep.solve(net, table()).status == "infeasible"
    assert not changed_parts(net, old)
    assert given.equals(controls())


def test_apply_writes_only_the_controlled_cells_and_is_idempotent():
    net = with_quirks("storages", "shunts")
    net.sgen["scaling"] = 1.6
    result = gridstep.solve(net, table(wind(net)[1:], ("trafo", 0)))
    once = applied(net, result)
    assert changed_parts(once, net) == {"sgen", "trafo"}
    assert once.sgen.drop(columns=["p_mw", "q_mvar"]).equals(net.sgen.drop(columns=["p_mw", "q_mvar"]))
    assert once.sgen.loc[0].equals(net.sgen.loc[0])
    assert not changed_parts(applied(once, result), once)
    assert gridstep.solve(once, wind(net)).status == "uncongested"


def test_apply_to_a_net_that_lacks_a_device_writes_nothing():
    net = feeder()
    result = gridstep.solve(net, table(wind(net), ("trafo", 0)))
    net.trafo.index = [7]
    old = copy.deepcopy(net)
    with pytest.raises(gridstep.InputError, match="trafo 0: is not in this net"):
        result.apply(net)
    assert not changed_parts(net, old)
    with pytest.raises(gridstep.InputError, match="pandapower net"):
        result.apply("grid.json")


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_a_kept_solver_follows_injections_and_positions(net, engine):
    solver = gridstep.Solver(net, controls(), engine)
    for element, column, value in [
        ("sgen", "p_mw", 3.0),
        ("sgen", "q_mvar", -0.5),
        ("sgen", "scaling", 2.0),
        ("load", "p_mw", 2.0),
        ("storage", "p_mw", -1.0),
        ("gen", "p_mw", 0.5),
        ("ext_grid", "vm_pu", 1.01),
        ("ext_grid", "va_degree", 60.0),
        ("trafo", "tap_pos", -1),
        ("shunt", "step", 0),
    ]:
        net[element].loc[0, column] = value
        net.gen["vm_pu"] -= 0.001
        result = solver.solve(net, check=False)
        assert not was_rebuilt(result)
        assert_current(result, net)
    fresh = gridstep.solve(net, controls(), engine=engine)
    pd.testing.assert_frame_equal(result.setpoints, fresh.setpoints)


def edit(element, row, column, value):
    def change(net):
        net[element].at[row, column] = value

    return pytest.param(change, f"{element}.{column}", id=f"{element}.{column}")


def in_place(net):
    net.line["length_km"].to_numpy()[1] = 9.0


@pytest.mark.parametrize(
    ("change", "named"),
    [
        edit("line", 3, "in_service", False),
        edit("switch", 0, "closed", True),
        edit("bus", 3, "max_vm_pu", 1.04),
        edit("sgen", 0, "bus", 3),
        edit("sgen", 0, "sn_mva", 20.0),
        edit("load", 1, "const_z_p_percent", 50.0),
        edit("ward", 0, "ps_mw", 2.0),
        edit("trafo_characteristic_table", 3, "voltage_ratio", 1.02),
        edit("trafo", 1, "tap_pos", 0),
        edit("shunt", 1, "step", 1),
        edit("trafo", 0, "tap_changer_type", "Ideal"),
        (in_place, "line.length_km"),
        (lambda net: add_line(net, 1, 3), "line.index"),
        (lambda net: pp.create_motor(net, 2, 1.0, 0.9), "motor.index"),
        (lambda net: net.update(f_hz=60.0), "f_hz"),
        (lambda net: pp.set_user_pf_options(net, trafo_model="pi"), "user_pf_options.trafo_model"),
    ],
)
@pytest.mark.long
def test_a_kept_solver_notices_any_other_change(net, change, named):
    solver = gridstep.Solver(net, controls())
    change(net)
    result = solver.solve(net, check=False)
    assert f"differs from the solver's in {named}," in result.notes[0]
    assert_current(result, net)


@pytest.mark.long
def test_results_geodata_and_applied_set_points_are_no_change(net):
    solver = gridstep.Solver(net, controls())
    solver.solve().apply(net)
    run_power_flow(net)
    net.bus["geo"], net.shunt.loc[1, "vn_kv"] = "{}", np.nan
    assert not was_rebuilt(solver.solve(copy.deepcopy(net)))


def test_a_solver_keeps_what_it_was_built_from(tmp_path):
    net, path = feeder(), tmp_path / "controls.csv"
    wind(net).to_csv(path, index=False)
    solver = gridstep.Solver(net, path)
    expected = solver.solve()
    path.unlink()
    net.sgen["p_mw"] *= 1.1
    pp.create_shunt(net, 3, -3.0)
    again = solver.solve()
    assert again.status == "solved"
    assert again.setpoints.equals(expected.setpoints)
    assert within_limits(applied(net, solver.solve(net)))


def test_threads_may_share_a_solver():
    nets = [feeder((7.0, 5.5, p_mw)) for p_mw in (1.0, 4.0, 4.5)]
    for net in nets:
        net.sgen["sn_mva"] = 8.0
    solver = gridstep.Solver(nets[0], wind(nets[0]))
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda net: solver.solve(net, check=False).cost, nets * 3))
    assert together == [solver.solve(net, check=False).cost for net in nets] * 3


@pytest.mark.parametrize("farms", [3, 1, 0])
def test_a_result_pickles_and_is_json(farms):
    net = feeder()
    result = gridstep.solve(net, wind(net)[:farms], contingencies="lines")
    copied = pickle.loads(pickle.dumps(result))
    assert json.dumps(copied.to_dict(), allow_nan=False) == json.dumps(result.to_dict())
    assert applied(net, copied).sgen.equals(applied(net, result).sgen)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (("load", 1, "p_mw", np.nan), "load 1, p_mw: must be a finite number"),
        (("sgen", 2, "q_mvar", "0,5"), "sgen 2, q_mvar: '0,5' is not a number"),
        (("ext_grid", 0, "vm_pu", 0.0), "ext_grid 0, vm_pu: must be positive"),
        (("gen", 0, "vm_pu", 1.0), "gen 0, vm_pu: differs from another set point at its bus"),
        (("trafo", 0, "tap_pos", 7), "trafo 0, tap_pos: 7 is not a position from -2 to 2"),
        (("line", 0, "length_km", 0.0), "line 0, length_km: the impedance is zero"),
    ],
)
def test_a_bad_later_net_is_named_and_leaves_the_solver_sound(net, cell, message):
    solver, (element, row, column, value) = gridstep.Solver(net, controls()), cell
    expected = solver.solve(check=False)
    net[element][column] = net[element][column].astype(object if isinstance(value, str) else float)
    net[element].at[row, column] = value
    with pytest.raises(gridstep.InputError, match=message):
        solver.solve(net)
    assert solver.solve(check=False).setpoints.equals(expected.setpoints)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"net": "grid.json"}, "must be a pandapower net, not str; gridstep.load_grid makes one"),
        ({"controls": None}, "controls must be a DataFrame or the path"),
        ({"method": "best"}, "method: 'best' is none of auto"),
        ({"engine": "ipopt"}, "engine: 'ipopt' is none of embedded, julia"),
        ({"timelimit": 3}, "timelimit: is no option"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(gridstep.InputError, match=message):
        gridstep.solve(**{"net": feeder(), "controls": table()} | arguments)


def test_faults_of_the_grid_and_of_the_table_come_together():
    net = feeder()
    net.line.loc[1, "r_ohm_per_km"] = np.nan
    with pytest.raises(gridstep.InputError) as raised:
        gridstep.solve(net, table(("sgen", 9)))
    assert [fault.field for fault in pickle.loads(pickle.dumps(raised.value)).faults] == [
        "r_ohm_per_km",
        "index",
    ]


@pytest.mark.parametrize("labels", [["a", "b", "c"], [0.5, 1.0, 2.0]])
def test_an_index_that_is_no_whole_number_is_named(labels):
    net = feeder()
    net.line.index = labels
    with pytest.raises(gridstep.InputError, match=r"line.*whole number"):
        gridstep.solve(net, wind(net))
