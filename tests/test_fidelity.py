"""The model against `runpp`: voltages to 1e-8 pu, and loadings to 1e-6 of the rating."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from pandapower.control import ConstControl, ContinuousTapControl

import gridstep
from grids import ENGINES, STEPS, feeder, run_power_flow, table, wind
from gridstep.grid.controls.parts import write_changes
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from quirks import QUIRKS, random_grid, with_quirks

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
on_both_engines = pytest.mark.parametrize("engine", ENGINES)


def every_device(net, most=40):
    rows = [(element, i) for element in ("sgen", "load", "storage") for i in net[element].index[:most]]
    rows += [("gen", i) for i in net.gen.index[~net.gen.slack][:most]]
    rows += [("shunt", i) for i in net.shunt.index[:most]]
    for element in ("trafo", "trafo3w"):
        taps = net[element].dropna(subset=["tap_side", "tap_neutral", "tap_min", "tap_max"])
        rows += [(element, i) for i in taps.index[taps.tap_step_percent != 0][:most]]
    return table(*rows)


class Model:
    """An engine that holds a net's present injections."""

    def __init__(self, net, controls, engine="embedded", **options):
        self.net, self.state = net, read_state(net)
        self.optimiser = build_optimiser(net, controls, engine, **options)
        self.model, self.engine = self.optimiser.model, self.optimiser.engine
        self.engine.load(self.model.point(self.state))
        self.controls = self.model.variables(self.state)

    def random_setting(self, rng, reach=1.0):
        candidates, present = self.controls.candidates, self.controls.present
        setting = present + reach * (rng.uniform(candidates.lower, candidates.upper) - present)
        return candidates.around(setting, np.inf)[0]

    def net_at(self, setting):
        net, quantities = copy.deepcopy(self.net), self.engine.power_flows(setting[None])[0]
        write_changes(net, self.model.setpoints(self.state, setting, quantities)[1])
        return net

    def assert_values(self, net, values):
        """Every live bus and branch of a solved net is watched, and has runpp's value."""
        watchlist = self.model.watchlist
        for element in ("bus", "line", "trafo", "trafo3w"):
            column, tolerance = ("vm_pu", 1e-8) if element == "bus" else ("loading_percent", 1e-4)
            theirs = net[f"res_{element}"][column]
            mine = (watchlist.element == element) & ~np.isnan(values)
            assert set(theirs.index[theirs > 1e-6]) <= set(watchlist.index[mine])
            expected = theirs.loc[watchlist.index[mine]].to_numpy()
            if element == "trafo3w":  # runpp gives no loading where one winding is dead
                expected = np.where(np.isnan(expected), watchlist.measured(net)[mine], expected)
            np.testing.assert_allclose(values[mine], expected, rtol=0, atol=tolerance, err_msg=element)

    def assert_agrees(self, setting):
        net = self.net_at(setting)
        # On a large grid, rounding errors keep runpp from reaching the tighter tolerance.
        assert run_power_flow(net, tolerance_mva=2e-9) or run_power_flow(net)
        self.assert_values(net, self.model.watchlist.values(self.engine.power_flows(setting[None])[0]))
        theirs = net.res_bus.dropna(subset="vm_pu")
        voltages = self.engine.voltages(setting)[self.model.internals.nodes(theirs.index)]
        expected = theirs.vm_pu * np.exp(1j * np.deg2rad(theirs.va_degree))
        np.testing.assert_allclose(voltages, expected, rtol=0, atol=1e-8)


def assert_faithful(net, engine, reach=1.0):
    model = Model(net, every_device(net), engine)
    model.assert_agrees(model.controls.present)
    model.assert_agrees(model.random_setting(np.random.default_rng(0), reach))


@on_both_engines
@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.slow) for name in QUIRKS])
def test_each_quirk_alone(name, engine):
    assert_faithful(with_quirks(name), engine)


@on_both_engines
@pytest.mark.parametrize("first", range(4))
def test_quirks_together(first, engine):
    assert_faithful(with_quirks(*list(QUIRKS)[first::4]), engine)


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@on_both_engines
@pytest.mark.parametrize("seed", [*range(3), *slow(*range(3, 40))])
def test_random_grids_at_random_settings_and_after_every_outage(seed, engine):
    net = random_grid(seed)
    model = Model(net, every_device(net), engine, contingencies="branches")
    setting = model.random_setting(np.random.default_rng(seed))
    model.assert_agrees(setting)
    contingencies, net = model.optimiser.contingencies, model.net_at(setting)
    outages = range(len(contingencies))
    values = contingencies.values(contingencies.quantities(model.engine, setting, outages), outages)
    for (element, index), predicted in zip(contingencies.stored(), values, strict=True):
        net[element].at[index, "in_service"] = False
        if run_power_flow(net, tolerance_mva=2e-9):
            model.assert_values(net, predicted)
        net[element].at[index, "in_service"] = True


PUBLISHED = {
    "cigre_mv": lambda: networks.create_cigre_network_mv(with_der="all"),
    "cigre_lv": networks.create_cigre_network_lv,
    "cigre_hv": networks.create_cigre_network_hv,
    "oberrhein_substations": lambda: networks.mv_oberrhein("generation", include_substations=True),
}


@on_both_engines
@pytest.mark.parametrize(
    "name",
    [
        "example_multivoltage",
        "case14",
        *slow(*PUBLISHED, "mv_oberrhein", "example_simple", "case9", "case24_ieee_rts", "case_ieee30"),
        *slow("case33bw", "case39", "case57", "case118", "case145", "case300", "case89pegase"),
        *slow("case1354pegase", "case2869pegase", "case9241pegase", "GBreducednetwork", "iceland"),
    ],
)
@pytest.mark.long
def test_pandapowers_networks(name, engine):
    assert_faithful(PUBLISHED.get(name, getattr(networks, name, None))(), engine, reach=0.02)


@pytest.mark.slow
@on_both_engines
@pytest.mark.parametrize("switches", ["sw", "no_sw"])
@pytest.mark.parametrize("grid", ["LV-rural1-", "MV-semiurb-", "HV-urban-", "EHV-mixed-", "MVLV-rural-all"])
def test_simbench(grid, switches, engine):
    assert_faithful(gridstep.load_grid(f"1-{grid}-1-{switches}", time_step=20000), engine, reach=0.2)


TAPS = ["low_voltage_tap", "cross_regulator", "ideal_phase_shifter", "tap_table"]
TAPS_3W = ["three_windings", "tap_at_star_point", "trafo3w_tap_table"]


@on_both_engines
@pytest.mark.long
def test_every_tap_position_and_shunt_step(engine):
    net = with_quirks("open_bus_switch", *TAPS, *TAPS_3W, "shunts", "shunt_table")
    controls = every_device(net).query("element in ('trafo', 'trafo3w', 'shunt')")
    model = Model(net, controls, engine)
    for levels in model.controls.candidates.levels.T:
        model.assert_agrees(np.where(np.isnan(levels), model.controls.present, levels))


@on_both_engines
@pytest.mark.parametrize("apparent_power", [False, True])
def test_sensitivities_match_finite_differences(apparent_power, engine):
    net = with_quirks(*TAPS, *TAPS_3W, "shunts", "generators", "storages", "voltage_dependent_loads")
    controls = every_device(net)
    controls.loc[0, ["min_q_mvar", "max_q_mvar"]] = -1.0, 1.0
    controls.loc[1, "q_of_u"] = "0.9:30/1.1:-30"
    controls.loc[2, "cos_phi_of_p"] = "0:1/100:-0.9"
    model = Model(net, controls, engine, apparent_power=apparent_power)
    candidates = model.controls.candidates
    setting = candidates.lower + 0.63 * (candidates.upper - candidates.lower)
    step = 1e-4 * np.eye(len(setting))
    above, below = (model.engine.power_flows(setting + sign * step) for sign in (1, -1))
    gradient = model.engine.linearise(setting).gradient
    assert (np.abs(gradient).max(axis=0) > 1e-4).all()
    np.testing.assert_allclose(gradient, (above - below).T / 2e-4, rtol=1e-4, atol=2e-6)


OPTIONS = [
    {"calculate_voltage_angles": False},
    {"trafo_model": "pi", "trafo3w_losses": "star", "switch_rx_ratio": 0.5},
    {"trafo_loading": "power", "voltage_depend_loads": False},
    {"neglect_open_switch_branches": True, "consider_line_temperature": True},
    {"init": "results"},
    *slow(
        {"init": "flat"},
        {"init_vm_pu": "results", "init_va_degree": "results"},
        {"algorithm": "iwamoto_nr", "max_iteration": 40},
        {"algorithm": "fdbx", "voltage_depend_loads": False, "max_iteration": 500},
        {"calculate_voltage_angles": "auto"},
        {"numba": False, "lightsim2grid": False, "v_debug": True},
    ),
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_nets_own_power_flow_options_hold(options):
    switches = ["switch_with_impedance", "open_line_switch"]
    net = with_quirks(
        "second_slack", "cross_regulator", "tap_at_star_point", "voltage_dependent_loads", *switches
    )
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    run_power_flow(net)
    pp.set_user_pf_options(net, **options)
    assert_faithful(net, "embedded")


def test_a_loose_tolerance_in_the_net_does_not_blur_the_verdict():
    net = feeder()
    exact = gridstep.solve(net, wind(net, None))
    pp.set_user_pf_options(net, tolerance_mva=0.5, only_v_results=True)
    result = gridstep.solve(net, wind(net, None))
    assert (result.status, result.cost) == ("solved", pytest.approx(exact.cost))


def test_a_net_that_asks_for_a_dc_power_flow_is_refused():
    net = feeder()
    pp.set_user_pf_options(net, ac=False)
    with pytest.raises(gridstep.InputError, match="user_pf_options, ac: "):
        gridstep.solve(net, wind(net))


def test_nullable_columns_give_the_same_result_and_keep_their_types():
    net = with_quirks("shunts", "storages")
    controls = table(wind(net), ("trafo", 0), ("shunt", 0), ("storage", 0))
    expected = gridstep.solve(net, controls)
    for element, types in {
        "bus": {"min_vm_pu": "Float64", "max_vm_pu": "Float64", "name": "string"},
        "line": {"max_loading_percent": "Float64"},
        "sgen": {"sn_mva": "Float64", "name": "string"},
        "trafo": {"tap_pos": "Int64", "tap_changer_type": "string"},
        "shunt": {"step": "int32"},
    }.items():
        net[element] = net[element].astype(types)
    net.trafo.loc[0, "tap_changer_type"] = net.bus.loc[0, "max_vm_pu"] = None
    result = gridstep.solve(net, controls)
    assert result.setpoints.equals(expected.setpoints)
    types = [net[element].dtypes for element in ("trafo", "shunt")]
    result.apply(net)
    assert all(
        net[element].dtypes.equals(old) for element, old in zip(("trafo", "shunt"), types, strict=True)
    )


def test_without_run_control_the_controllers_rest_and_the_result_says_so():
    net = feeder()
    expected = gridstep.solve(net, wind(net))
    ContinuousTapControl(net, 0, 1.0)
    ConstControl(net, "load", "p_mw", 0, in_service=False)
    result = gridstep.solve(net, wind(net), run_control=False)
    assert result.cost == expected.cost
    assert any("controllers in service (1) are not run" in note for note in result.notes)


def test_a_single_bus_has_nothing_to_clear():
    net = feeder()
    net.trafo["in_service"] = False
    result = gridstep.solve(net, table(wind(net), ("trafo", 0)))
    assert (result.status, result.limits["index"].tolist()) == ("uncongested", [0])


def test_what_the_model_lacks_is_caught_by_the_comparison_with_runpp(monkeypatch):
    from gridstep.grid import internals

    exact = internals._admittances
    monkeypatch.setattr(internals, "_admittances", lambda *arguments: 1.001 * exact(*arguments))
    with pytest.raises(gridstep.InputError, match=r"does not model: \w+ \d+ is at .* by runpp"):
        gridstep.Solver(feeder(), table())


@pytest.mark.parametrize("seed", range(3))
def test_levels_are_the_steps_capped_by_the_present_feed_in(seed):
    rng, net = np.random.default_rng(seed), feeder()
    steps = [sorted(rng.choice(101, rng.integers(1, 6), replace=False)) for _ in range(2)] + [
        [0, 30, 60, 100]
    ]
    written = ["/".join(f"{step}%" for step in own) for own in steps[:2]] + [STEPS]
    model = build_optimiser(net, wind(net, written)).model
    for _ in range(30):
        net.sgen["scaling"] = rng.choice([0.0, 0.5, 1.0, 1.3], 3)
        net.sgen["p_mw"] = net.sgen.sn_mva * rng.choice([0.0, 0.3, 0.6, 1.0, -0.01, *rng.random(5)], 3)
        found = model.variables(read_state(net)).candidates.levels
        for unit, own, levels in zip(net.sgen.itertuples(), steps, found, strict=True):
            present = abs(unit.p_mw * unit.scaling)
            expected = {present, *(min(present, step / 100 * unit.sn_mva) for step in own)}
            np.testing.assert_allclose(
                levels[~np.isnan(levels)], np.unique(np.round([*expected], 11)), atol=1e-10
            )
