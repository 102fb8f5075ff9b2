"""Small grids with one quirk each, and random mixtures of them."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

from grids import add_line, add_step_table, add_tap_table, add_trafo3w, feeder

QUIRKS = {}
"""Each changes a `feeder` in place: bus 0 has 110 kV, and buses 1 to 4 lie along the cable."""


def quirk(change):
    QUIRKS[change.__name__] = change
    return change


def _spur(net, **more):
    bus = pp.create_bus(net, 20.0, **more)
    pp.create_load(net, bus, 0.7, 0.2)
    pp.create_sgen(net, bus, 1.1, -0.1, sn_mva=2.0)
    return bus


def _second_trafo(net, lv_bus, **more):
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 1}
    taps |= {"tap_step_percent": 1.0, "tap_changer_type": "Ratio", "shift_degree": net.trafo.shift_degree[0]}
    return pp.create_transformer_from_parameters(net, 0, lv_bus, 25, 115, 21, 0.4, 11, 20, 0.3, **taps | more)


def _third_winding(net, **more):
    mv_bus, lv_bus = _spur(net), pp.create_bus(net, 10.0)
    pp.create_load(net, lv_bus, 6.0, 2.0)
    return add_trafo3w(net, 0, mv_bus, lv_bus, **more)


@quirk
def fused_buses(net):
    pp.create_switch(net, 2, _spur(net), "b")


@quirk
def switch_with_impedance(net):
    pp.create_switch(net, 3, _spur(net), "b", z_ohm=0.3)


@quirk
def open_bus_switch(net):
    pp.create_switch(net, 2, _spur(net), "b", closed=False)


@quirk
def switch_to_dead_bus(net):
    pp.create_switch(net, 2, _spur(net, in_service=False), "b")


@quirk
def open_line_switch(net):
    pp.create_switch(net, 4, add_line(net, 1, 4), "l", closed=False)


@quirk
def open_trafo_switch(net):
    pp.create_switch(net, 3, _second_trafo(net, 3), "t", closed=False)


@quirk
def open_trafo3w_switch(net):
    trafo = _third_winding(net)
    pp.create_switch(net, net.trafo3w.lv_bus[trafo], trafo, "t3", closed=False)


@quirk
def line_to_dead_bus(net):
    add_line(net, _spur(net, in_service=False), 3)


@quirk
def trafo_to_dead_bus(net):
    _second_trafo(net, _spur(net, in_service=False))


@quirk
def trafo3w_to_dead_bus(net):
    trafo = _third_winding(net)
    net.bus.loc[net.trafo3w.mv_bus[trafo], "in_service"] = False


@quirk
def dead_elements(net):
    add_line(net, 1, 3, in_service=False)
    _second_trafo(net, 2, in_service=False)
    for create in (pp.create_load, pp.create_sgen, pp.create_gen, pp.create_shunt):
        create(net, 2, 3.0, in_service=False)


@quirk
def island_without_slack(net):
    one, other = _spur(net), _spur(net)
    add_line(net, one, other)
    pp.create_gen(net, one, 1.0)


@quirk
def island_with_slack(net):
    one, other = _spur(net), _spur(net)
    add_line(net, one, other)
    pp.create_ext_grid(net, one, 0.99, 40.0)


@quirk
def second_slack(net):
    bus = pp.create_bus(net, 110.0)
    pp.create_ext_grid(net, bus, 1.02, -0.4)
    add_line(net, 0, bus, km=30.0)


@quirk
def slack_gen(net):
    net.ext_grid.loc[0, "in_service"] = False
    pp.create_gen(net, 0, np.nan, 1.02, slack=True)


@quirk
def slack_angle(net):
    net.ext_grid["va_degree"] += 2.0


@quirk
def vector_group(net):
    net.trafo["shift_degree"] = 150.0


@quirk
def parallel_and_derated(net):
    net.line.loc[1, ["parallel", "df", "g_us_per_km"]] = 2, 0.8, 5.0
    net.trafo.loc[0, ["parallel", "df"]] = 2, 0.9


@quirk
def low_voltage_tap(net):
    _second_trafo(net, 2)


@quirk
def cross_regulator(net):
    _second_trafo(net, 2, tap_side="hv", tap_step_degree=70.0)


@quirk
def ideal_phase_shifter(net):
    _second_trafo(net, 3, tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=1.5)


@quirk
def second_tap_changer(net):
    second = {"tap2_side": "hv", "tap2_neutral": 0, "tap2_min": -1, "tap2_max": 1, "tap2_pos": 1}
    _second_trafo(net, 2, tap2_step_percent=1.0, tap2_changer_type="Ratio", **second)


@quirk
def tap_table(net):
    add_tap_table(net, "trafo", [_second_trafo(net, 2)])


@quirk
def three_windings(net):
    _third_winding(net, tap_side="mv", tap_pos=-1, shift_lv_degree=150.0)


@quirk
def tap_at_star_point(net):
    _third_winding(net, tap_at_star_point=True, tap_pos=2)


@quirk
def trafo3w_tap_table(net):
    add_tap_table(net, "trafo3w", [_third_winding(net, tap_side="lv", tap_pos=1)])


@quirk
def asymmetric_impedance(net):
    pp.create_impedance(net, 1, 4, 0.02, 0.05, 10.0, rtf_pu=0.03, xtf_pu=0.04, gf_pu=0.001, bt_pu=0.01)


@quirk
def wards(net):
    pp.create_ward(net, 2, 0.3, 0.1, 0.2, -0.4)
    pp.create_xward(net, 3, 0.2, 0.1, 0.1, 0.3, 1.0, 12.0, 1.03)


@quirk
def shunts(net):
    pp.create_shunt(net, 3, -0.5, 0.01, vn_kv=21.0, step=2, max_step=3)
    pp.create_shunt(net, 3, 0.8, step=0)


@quirk
def shunt_table(net):
    add_step_table(net, pp.create_shunt(net, 2, 1.0, step=1, max_step=2), {0: 0.0, 1: 0.4, 2: 1.5})


@quirk
def generators(net):
    bus = _spur(net)
    add_line(net, 2, bus, km=9.0)
    pp.create_gen(net, bus, 2.0, 1.05, scaling=0.7, sn_mva=3.0)
    pp.create_gen(net, bus, 1.0, 1.05, sn_mva=3.0)


@quirk
def motor(net):
    pp.create_motor(net, 3, 0.8, 0.85, efficiency_percent=92.0, loading_percent=80.0, scaling=0.9)


@quirk
def storages(net):
    pp.create_storage(net, 2, 1.0, 5.0, 0.2, scaling=0.5, sn_mva=2.0)
    pp.create_storage(net, 4, -0.8, 5.0, 0.1, sn_mva=2.0)


@quirk
def unbalanced_elements(net):
    pp.create_asymmetric_load(net, 2, 0.1, 0.2, 0.3, 0.05)
    pp.create_asymmetric_sgen(net, 3, 0.3, 0.0, 0.1)


@quirk
def dc_line(net):
    bus = _spur(net)
    add_line(net, 1, bus, km=9.0)
    far = _spur(net)
    add_line(net, 4, far, km=9.0)
    pp.create_dcline(net, far, bus, 1.5, 2.0, 0.02, 1.07, 1.02)


@quirk
def voltage_dependent_loads(net):
    shares = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]
    net.load.loc[1, shares] = 30.0, 20.0, 60.0, 10.0
    pp.create_load(net, 3, 1.0, 0.3, const_i_p_percent=100.0)


@quirk
def scaling(net):
    net.sgen.loc[[0, 1], "scaling"] = 0.5, 0.0
    net.load["scaling"] = 1.7


@quirk
def base_power(net):
    net.sn_mva, net.f_hz = 100.0, 60.0


_REFERENCES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def scramble_indices(net, rng):
    """Sparse, unsorted indices. pandapower keeps arrays as long as the largest of a bus or a generator."""
    new = {}
    for element in ("bus", "line", "trafo", "trafo3w", "sgen", "load", "storage", "gen", "shunt", "switch"):
        size = 100_000 if element in ("bus", "gen") else 10**12
        labels = rng.choice(size, len(net[element]), replace=False)
        new[element] = dict(zip(net[element].index, labels, strict=True))
        net[element].index = labels
    for rows in net.values():
        for column in getattr(rows, "columns", ()):
            if column in ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus") and len(rows):
                rows[column] = rows[column].map(new["bus"])
    ends = zip(net.switch.et, net.switch.element, strict=True)
    net.switch["element"] = np.array([new[_REFERENCES[kind]][index] for kind, index in ends], np.int64)


_plain = cache(feeder)


def with_quirks(*names):
    net = copy.deepcopy(_plain())
    for name in names:
        QUIRKS[name](net)
    return net


def random_grid(seed):
    rng = np.random.default_rng(seed)
    net = with_quirks(*rng.choice(list(QUIRKS), 6, replace=False))
    net.sgen["p_mw"] *= rng.uniform(0.2, 1.1, len(net.sgen))
    net.line["length_km"] *= rng.uniform(0.5, 1.5, len(net.line))
    scramble_indices(net, rng)
    return net
