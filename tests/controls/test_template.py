import numpy as np
import pandapower as pp
import pytest

from controls.device_grid import device_grid
from gridstep.errors import InputError
from gridstep.grid.controls.table import read_controls
from gridstep.grid.controls.template import controls_template, select_controls
from gridstep.io.tables import write_table

STEPS = (0, 30, 60, 100)


@pytest.fixture
def net():
    return device_grid()


def steps_of(frame, net):
    return {row.label: row.steps_percent for row in read_controls(frame, net)}


def test_the_template_holds_what_can_move(net):
    pp.create_sgen(net, 1, 1, type="WT", index=20)  # no rated power
    pp.create_shunt(net, 1, 1)  # fixed
    net.trafo3w["tap_neutral"] = np.nan
    continuous = ["sgen 3", "sgen 12", "sgen 20", "trafo 0", "shunt 0"]
    assert steps_of(controls_template(net), net) == {"sgen 7": STEPS, **dict.fromkeys(continuous)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_the_template_reads_back_from_a_file(net, tmp_path, suffix):
    net.sgen["name"] = ["=1+1", " Süd; 1,5 ", "-"]
    for grid in (net, pp.create_empty_network()):
        write_table(controls_template(grid), tmp_path / f"c{suffix}")
        assert read_controls(tmp_path / f"c{suffix}", grid) == read_controls(controls_template(grid), grid)


@pytest.mark.parametrize(("closed", "grouped"), [(True, [0, 1, 2]), (False, [0, 1])])
def test_parallel_transformers_are_grouped_across_closed_couplers(net, closed, grouped):
    busbar = pp.create_bus(net, 20)
    pp.create_switch(net, 1, busbar, "b", closed=closed)
    for bus in (1, busbar):
        pp.create_transformer(net, 0, bus, "40 MVA 110/20 kV")
    rows = read_controls(select_controls(net, taps=True), net)
    assert {row.index: row.group for row in rows if row.group} == dict.fromkeys(grouped, "trafo 0")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"wind": True}, {"sgen 7": STEPS}),
        ({"wind": True, "steps": "0, 50"}, {"sgen 7": (0, 50)}),
        ({"wind": True, "steps": "continuous"}, {"sgen 7": None}),
        ({"wind": True, "sgens": True}, {"sgen 7": STEPS, "sgen 3": None}),
        ({"sgens": True}, {"sgen 7": None, "sgen 3": None}),
        ({"sgens": True, "steps": [0]}, {"sgen 7": (0,), "sgen 3": (0,)}),
        ({"taps": True, "shunts": True}, {"trafo 0": None, "trafo3w 0": None, "shunt 0": None}),
        ({}, {}),
    ],
)
def test_selections(net, options, expected):
    net.sgen = net.sgen.drop(12)
    assert steps_of(select_controls(net, **options), net) == expected


@pytest.mark.parametrize("kind", ["Wind", "wind offshore", "WP", "wt"])
def test_types_that_mean_wind(net, kind):
    net.sgen["type"] = ["wye", kind, None]
    assert select_controls(net, wind=True)["index"].tolist() == [3]


def test_a_selection_of_nothing_says_what_the_grid_has(net):
    net.sgen["type"] = ["PV", "PV", None]
    net.shunt["max_step"] = np.nan
    with pytest.raises(InputError, match=r"(?s)fractions.*'PV' \(2\), none \(1\).*no shunt.*no max_step"):
        select_controls(net, wind=True, steps="0/0.5/1", shunts=True)


def test_taps_that_are_left_out_are_named(net):
    net.trafo["tap_neutral"] = np.nan
    with pytest.warns(UserWarning, match="trafo 0, tap_neutral"):
        assert select_controls(net, taps=True)["element"].tolist() == ["trafo3w"]
