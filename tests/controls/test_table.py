import datetime

import numpy as np
import pandas as pd
import pytest

from controls.device_grid import device_grid
from gridstep.errors import InputError
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.controls.table import read_controls

FARM = {"element": "sgen", "index": 7}
STEPS = (0, 30, 60, 100)


@pytest.fixture
def net():
    return device_grid()


def read(net, *rows):
    return read_controls(pd.DataFrame(list(rows)), net)


def faults(net, *rows):
    with pytest.raises(InputError) as error:
        read(net, *rows)
    return error.value.faults


def test_defaults_order_and_the_frame_is_left_alone(net):
    frame = pd.DataFrame(
        [
            {"element": "trafo", "index": 0, "group": 1},
            {"element": " SGen", "name": "mühle ", "steps": "100/0/30/30/60", "q_of_u": "1.03:-33/0.97:33"},
            {"element": "sgen", "index": 3, "steps": "", "price": 0, "cos_phi_of_p": "50:1/100:-0,9"},
            {"element": "storage", "name": 101.0, "min_p_mw": -1, "min_q_mvar": -2, "max_q_mvar": "0,5"},
            {"element": "load", "name": "NA", "steps": [50], "rated_mw": 2, "note": "furnace"},
            {},
            {"element": "shunt", "index": 0, "group": "-"},
        ]
    )
    before = frame.copy()
    assert read_controls(frame, net) == (
        ControlRow("trafo", 0, price=0, group="1"),
        ControlRow("sgen", 7, "Mühle", 1, STEPS, 10, q_of_u=((0.97, 0.33), (1.03, -0.33))),
        ControlRow("sgen", 3, "twin", 0, None, 4, cos_phi_of_p=((0.5, 1), (1, -0.9))),
        ControlRow("storage", 0, "101", min_p_mw=-1, q_range_mvar=(-2, 0.5)),
        ControlRow("load", 0, "NA", steps_percent=(50,), rated_mw=2),
        ControlRow("shunt", 0, price=0),
    )
    pd.testing.assert_frame_equal(frame, before)


def test_a_table_without_rows_is_valid(net, tmp_path):
    (tmp_path / "c.csv").write_text("element,index\n")
    for table in (pd.DataFrame(), pd.DataFrame(columns=["element", "name"]), tmp_path / "c.csv"):
        assert read_controls(table, net) == ()


@pytest.mark.parametrize(
    "steps",
    [
        *("0, 30, 60, 100", "0,30,60,100", "0%/30%/60%/100%", "0 %; 30 %; 60 %; 100 %", "0 30 60 100"),
        *("0%,30%,60%,100%", "100,60,30,0", "0-30-60-100", "[0, 30, 60, 100]", "0,0/30,0/60,0/100,0"),
        *([0, 30.0, 60, 100], np.array(STEPS)),
    ],
    ids=str,
)
def test_ways_to_write_steps(net, steps):
    assert read(net, {**FARM, "steps": steps})[0].steps_percent == STEPS


@pytest.mark.parametrize(
    ("steps", "percents"),
    [
        ("0/37,5", (0, 37.5)),
        ("0,100", (0, 100)),
        (0, (0,)),
        ("0%/0.5%", (0, 0.5)),
        ("Continuous", None),
        ([], None),
    ],
)
def test_rarer_steps(net, steps, percents):
    assert read(net, {**FARM, "steps": steps})[0].steps_percent == percents


@pytest.mark.parametrize(
    ("row", "field", "cause"),
    [
        ({"element": "sgens"}, "element", "did you mean 'sgen'"),
        ({"element": None}, "element", "empty"),
        ({"index": 0}, "index", "no sgen with index 0"),
        ({"index": 7.5}, "index", "no sgen with index 7.5"),
        ({"index": None}, "index", "an index or a name"),
        ({"index": None, "name": "Nord"}, "name", "no sgen named 'Nord'"),
        ({"index": None, "name": "twin"}, "name", "indices 3, 12"),
        ({"name": "twin"}, "name", "called 'Mühle'"),
        ({"steps": "0/120"}, "steps", "0 to 100"),
        ({"steps": "-10/30"}, "steps", "0 to 100"),
        ({"steps": "0/0.3/0.6/1"}, "steps", "write 0/30/60/100"),
        ({"steps": "0,37,5,100"}, "steps", "commas"),
        ({"steps": "0,30, 60"}, "steps", "commas"),
        ({"steps": "0-100"}, "steps", "not a number"),
        ({"steps": 30.6}, "steps", "took for one number"),
        ({"steps": datetime.datetime(1960, 10, 30)}, "steps", "date"),
        ({"steps": "10/30/1960"}, "steps", "date"),
        ({"index": 12, "steps": "0/50"}, "rated_mw", "no sn_mva or max_p_mw"),
        ({"index": 12, "q_of_u": "0.9:30/1.1:-30"}, "rated_mw", "q_of_u"),
        ({"rated_mw": 0}, "rated_mw", "above 0"),
        ({"price": -1}, "price", "negative"),
        ({"price": np.inf}, "price", "finite"),
        ({"min_p_mw": -1}, "min_p_mw", "storage"),
        ({"min_p_mw": 1, "steps": "0/50"}, "min_p_mw", "continuous"),
        ({"min_q_mvar": 1}, "max_q_mvar", "both ends"),
        ({"min_q_mvar": 1, "max_q_mvar": 0}, "min_q_mvar", "above"),
        ({"min_q_mvar": 0, "max_q_mvar": 1, "q_of_u": "0.9:30/1.1:-30"}, "q_of_u", "one rule"),
        ({"q_of_u": "1:0"}, "q_of_u", "not a curve"),
        ({"q_of_u": "97:33/103:-33"}, "q_of_u", "per unit"),
        ({"q_of_u": "0.97:0.33/1.03:-0.33"}, "q_of_u", "fractions"),
        ({"q_of_u": "1:33/1:-33"}, "q_of_u", "two points at 1"),
        ({"cos_phi_of_p": "0.5:1/1:-0.9"}, "cos_phi_of_p", "fractions"),
        ({"cos_phi_of_p": "50:1/100:0"}, "cos_phi_of_p", "not 0"),
        ({"group": "a"}, "group", "does not apply"),
        ({"element": "gen", "index": 0}, "slack", "slack"),
        ({"element": "gen", "index": 1, "min_q_mvar": -1}, "min_q_mvar", "holds its voltage"),
        ({"element": "load", "index": 0, "q_of_u": "0.9:30/1.1:-30"}, "q_of_u", "does not apply"),
        ({"element": "trafo", "index": 0, "steps": "0/50"}, "steps", "range from the grid"),
        ({"step": "0/50"}, "step", "did you mean 'steps'"),
        ({"prize": 2}, "prize", "did you mean 'price'"),
        ({"rated_kw": 2}, "rated_kw", "did you mean 'rated_mw'"),
        ({"price": 1, "Price": 2}, "price", "twice"),
    ],
)
def test_each_fault_names_its_field_and_cause(net, row, field, cause):
    (fault,) = faults(net, {**FARM, **row})
    assert fault.field == field
    assert cause in fault.message


@pytest.mark.parametrize(
    ("element", "change", "field"),
    [
        *(
            (element, {column: np.nan}, column)
            for element in ("trafo", "trafo3w")
            for column in ("tap_neutral", "tap_min", "tap_max", "tap_side", "tap_step_percent")
        ),
        ("trafo", {"tap_side": "mv"}, "tap_side"),
        ("trafo", {"tap_pos": 10}, "tap_pos"),
        ("trafo", {"tap_pos": 0.5}, "tap_pos"),
        ("trafo", {"tap_min": 10}, "tap_pos"),
        ("trafo", {"tap_changer_type": "ratio"}, "tap_changer_type"),
        ("trafo", {"tap_changer_type": "Ideal", "tap_step_degree": 1}, "tap_step_degree"),
        ("trafo", {"tap_dependency_table": True}, "id_characteristic_table"),
        ("shunt", {"max_step": np.nan}, "max_step"),
        ("shunt", {"step": 4}, "step"),
    ],
)
def test_a_device_whose_data_do_not_let_it_move(net, element, change, field):
    net[element] = net[element].assign(**change)
    (fault,) = faults(net, {"element": element, "index": 0})
    assert (fault.element, fault.field) == (f"{element} 0", field)


@pytest.mark.parametrize(
    "change",
    [
        {"tap_pos": np.nan},
        {"tap_changer_type": None},
        {"in_service": False},
        {"tap_step_percent": -1.5},
        {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 2},
    ],
)
def test_tap_data_that_are_fine(net, change):
    net.trafo = net.trafo.assign(**change)
    assert read(net, {"element": "trafo", "index": 0}) == (ControlRow("trafo", 0, price=0),)


def test_a_tap_table_must_cover_the_range(net):
    net.trafo = net.trafo.assign(
        tap_dependency_table=True, id_characteristic_table=4, tap_step_percent=np.nan
    )
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 4, "step": range(-9, 8)})
    assert "lacks positions 8, 9" in faults(net, {"element": "trafo", "index": 0})[0].message
    net.trafo["tap_max"] = 7
    assert len(read(net, {"element": "trafo", "index": 0})) == 1


def test_all_faults_of_a_file_come_at_once_with_their_places(net, tmp_path):
    path = tmp_path / "c.csv"
    path.write_text(
        "Winter\n\nelement;index;steps;price;group;ratedmw\n"
        "sgen;7;0/130;-1\n\nsgen;99;;x\nsgen;7\ntrafo;0;;;a\ntrafo3w;0;;;A\nsgen;3;0;30;60;90;100\n"
    )
    with pytest.raises(InputError) as error:
        read_controls(path, net)
    assert {fault.file for fault in error.value.faults} == {str(path)}
    assert [(fault.row, fault.element, fault.field) for fault in error.value.faults] == [
        (3, None, "ratedmw"),
        (4, "sgen 7", "steps"),
        (4, "sgen 7", "price"),
        (6, "sgen", "index"),
        (6, "sgen", "price"),
        (7, "sgen 7", "index"),
        (9, "trafo3w 0", "group"),
        (10, None, None),
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "mac_roman", "utf-16"])
def test_a_file_from_a_german_spreadsheet(net, tmp_path, encoding):
    path = tmp_path / "c.csv"
    path.write_text("Element;Name;Steps (%);Price\nSGEN; Mühle ;0, 37,5, 100;1,5\n", encoding)
    assert read_controls(path, net) == (ControlRow("sgen", 7, "Mühle", 1.5, (0, 37.5, 100), 10),)


def test_other_columns_give_one_warning(net):
    with pytest.warns(UserWarning, match="not used: 'owner', 'p_mw'") as caught:
        rows = read(net, {**FARM, "owner": "x", "p_mw": 1, "Comment": "y"})
    assert (len(caught), len(rows)) == (1, 1)


def test_what_is_no_controls_table(net):
    with pytest.raises(InputError, match="not list"):
        read_controls([FARM], net)
    assert [fault.field for fault in faults(net, {"steps": "0/50"})] == ["element", "index"]
