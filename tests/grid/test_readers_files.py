"""pandapower's JSON and Excel files, and SimBench's CSV folders."""

import json
import sys
import zipfile

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.io_utils import to_dict_of_dfs
from pandapower.timeseries import DFData

from gridstep import InputError, load_grid
from gridstep.io.readers import files
from gridstep.io.tables import read_table


@pytest.fixture(scope="module")
def net():
    net = pandapower.networks.example_simple()
    net.bus.loc[:1, "name"] = ["NA", "Süd"]
    ConstControl(net, "load", "p_mw", [0], ["a"], DFData(pd.DataFrame({"a": [1.0, 2.0]})))
    pp.runpp(net, numba=False)
    return net


def assert_same_grid(loaded, net):
    pp.runpp(loaded, numba=False)
    assert loaded.bus.name.tolist() == net.bus.name.tolist()
    assert loaded.res_bus.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-10)


def write_workbook(file, sheets):
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, sheet in sheets.items():
            sheet.to_excel(writer, sheet_name=name)
    return file


def sheets_of(net):
    return {name: sheet.copy() for name, sheet in to_dict_of_dfs(net, include_empty_tables=False).items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json(tmp_path, net, encoding):
    (tmp_path / "net.JSON").write_text(pp.to_json(net), encoding=encoding, newline="\r\n")
    loaded = load_grid(str(tmp_path / "net.JSON"))
    assert_same_grid(loaded, net)
    assert loaded.controller.object[0].data_source.df.a.tolist() == [1, 2]


@pytest.mark.long
def test_json_of_pandapower_1_is_converted_from_kilowatts(tmp_path):
    tables = {
        "bus": {"name": "a", "vn_kv": 20.0, "type": "b", "zone": None, "in_service": True},
        "ext_grid": {"name": None, "bus": 0, "vm_pu": 1.0, "va_degree": 0.0, "in_service": True},
        "sgen": {"type": "PV", "bus": 0, "p_kw": -1500.0, "q_kvar": 0.0, "scaling": 1.0, "in_service": True},
    }
    old = {name: {column: {"0": cell} for column, cell in row.items()} for name, row in tables.items()}
    old["gen"] = {column: {} for column in ("bus", "p_kw", "vm_pu", "scaling", "in_service")}
    old["load"] = old["storage"] = {column: {} for column in tables["sgen"]}
    (tmp_path / "old.json").write_text(json.dumps(old | {"version": 1.6, "sn_kva": 1000.0}))
    with pytest.warns(DeprecationWarning, match="older format"):
        assert load_grid(tmp_path / "old.json").sgen.p_mw.tolist() == [1.5]


def test_excel(tmp_path, net):
    assert_same_grid(load_grid(write_workbook(tmp_path / "net.xlsx", sheets_of(net))), net)


def test_excel_cells_of_the_wrong_type_are_named(tmp_path, net):
    sheets = sheets_of(net)
    sheets["load"] = sheets["load"].assign(p_mw="2 MW", in_service="no")
    with pytest.raises(InputError) as caught:
        load_grid(write_workbook(tmp_path / "net.xlsx", sheets))
    places = [(fault.row, fault.element, fault.field) for fault in caught.value.faults]
    assert places == [(2, "load 0", "p_mw"), (2, "load 0", "in_service")]


@pytest.fixture
def foreign(tmp_path, monkeypatch):
    """An object from a module that could be imported, and must not be."""
    (tmp_path / "foreign_module.py").write_text("def run(): ...")
    monkeypatch.syspath_prepend(tmp_path)
    yield {"_module": "foreign_module", "_class": "function", "_object": "run"}
    assert sys.modules.pop("foreign_module", None) is None


def frame(cell, **options):
    table = json.dumps({"columns": ["object"], "index": [0], "data": [[cell]]})
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": table,
        "orient": "split",
    } | options


def json_with(tmp_path, net, **items):
    data = json.loads(pp.to_json(net))
    data["_object"].update(items)
    (tmp_path / "net.json").write_text(json.dumps(data))
    return tmp_path / "net.json"


def test_json_cannot_import(tmp_path, net, foreign):
    inner_net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": json.dumps(foreign)}
    escaped = frame(foreign)
    escaped["_object"] = escaped["_object"].replace("_module", "\\u005fmodule")
    for item in (foreign, [foreign], frame(foreign), frame(frame(foreign)), inner_net, escaped):
        with pytest.raises(InputError, match="foreign_module"):
            load_grid(json_with(tmp_path, net, extra=item))


def test_a_foreign_controller_is_left_out(tmp_path, net, foreign):
    with pytest.warns(UserWarning, match="foreign_module.* is left out"):
        assert_same_grid(load_grid(json_with(tmp_path, net, controller=frame(foreign))), net)


def test_json_cannot_open_other_files_or_pass_options(tmp_path, net):
    (tmp_path / "other.json").write_text(frame(1)["_object"])
    with pytest.raises(InputError, match="does not hold valid JSON"):
        load_grid(json_with(tmp_path, net, extra=frame(1, _object=str(tmp_path / "other.json"))))
    with pytest.raises(InputError, match="engine"):
        load_grid(json_with(tmp_path, net, extra=frame(1, engine="pyarrow")))


@pytest.mark.parametrize("column", ["object", "geo"])
def test_excel_cannot_import(tmp_path, net, foreign, column):
    sheets = sheets_of(net)
    sheets["bus"][column] = json.dumps(foreign)
    with pytest.raises(InputError, match="foreign_module"):
        load_grid(write_workbook(tmp_path / "net.xlsx", sheets))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", b"x", "pickle"),
        ("net.PKL", b"x", "pickle"),
        ("net.json", b"\x80\x04\x95\x00\x00", "not a text file"),
        ("net.json", b"", "empty"),
        ("net.json", b'{\n"bus": ', "row 2: not valid JSON"),
        ("net.json", b"[]", "neither"),
        ("net.json", b'{"bus": 3}', "bus: this table cannot be read"),
        ("net.xlsx", b"x", "not an .xlsx"),
        ("net.sav", b"x", "a grid file is"),
        ("net.raw", b"x", "not a PSS/E raw file"),
        ("net.uct", b"x", "not a UCTE file"),
        ("net.zip", b"x", "not a zip archive"),
        ("net.xml", b"<a/>", "not a CGMES file"),
        ("net.m", None, "no such file"),
    ],
)
def test_what_is_no_grid_is_refused(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message) as caught:
        load_grid(tmp_path / name)
    assert caught.value.faults[0].file == str(tmp_path / name)


def test_size_limits(tmp_path, net, monkeypatch):
    file = write_workbook(tmp_path / "net.xlsx", sheets_of(net))
    monkeypatch.setattr(files, "MAX_FILE_BYTES", file.stat().st_size)
    with pytest.raises(InputError, match="unpacked workbook"):
        load_grid(file)
    with pytest.raises(InputError, match="the limit is"):
        load_grid(json_with(tmp_path, net))


def test_no_workbook_may_declare_entities(tmp_path, net):
    file = write_workbook(tmp_path / "net.xlsx", sheets_of(net))
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("xl/worksheets/extra.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    for reader in (load_grid, lambda file: read_table(file, ["name"])):
        with pytest.raises(InputError, match="DOCTYPE"):
            reader(file)


CSV = {
    "Node": "id;type;vmSetp;vaSetp;vmR;vmMin;vmMax;substation;coordID;subnet;voltLvl\n"
    "a;busbar;1.02;0;20;0.95;1.05;NULL;c;MV;5\nSüd;busbar;NULL;NULL;20;0.95;1.05;NULL;c;MV;5\n",
    "Coordinates": "id;x;y;subnet;voltLvl\nc;11.4;53.6;MV;5\n",
    "ExternalNet": "id;node;calc_type;dspf;pExtNet;qExtNet;pWardShunt;qWardShunt;"
    "rXWard;xXWard;vmXWard;subnet;voltLvl\ngrid;a;vavm;1;NULL;NULL;NULL;NULL;NULL;NULL;NULL;MV;5\n",
    "LineType": "id;r;x;b;iMax;type\ncable;0.2;0.1;80;300;cable\n",
    "Line": "id;nodeA;nodeB;type;length;loadingMax;subnet;voltLvl\nl;a;Süd;cable;2.5;100;MV;5\n",
    "Load": "id;node;profile;pLoad;qLoad;sR;subnet;voltLvl\nshop;Süd;G;1.5;0.5;1.6;MV;5\n",
    "LoadProfile": "time;G_pload;G_qload\n01.01.2016 00:00;0.2;0.1\n01.01.2016 00:15;0.4;0.3\n",
}


def write_folder(folder, change=lambda text: text, encoding="utf-8"):
    for name, text in CSV.items():
        (folder / f"{name}.csv").write_bytes(change(text).encode(encoding))
    return folder


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text, "utf-8"),
        (lambda text: text.replace(".", ",").replace("\n", "\r\n\r\n"), "cp1252"),
        (lambda text: "Export\n" + text.replace(";", " , "), "utf-16"),
    ],
)
def test_simbench_folder(tmp_path, change, encoding):
    net = load_grid(write_folder(tmp_path, change, encoding), time_step=1)
    pp.runpp(net, numba=False)
    assert net.bus.name.tolist() == ["a", "Süd"]
    assert net.res_bus.vm_pu[0] == 1.02
    assert net.res_load.loc[0].tolist() == pytest.approx([0.6, 0.15])
    assert net.line.loc[0, ["length_km", "r_ohm_per_km", "max_i_ka"]].tolist() == [2.5, 0.2, 0.3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("shop;Süd", "shop;West", "Load.csv, row 2, node: 'West' is not in Node.csv"),
        (";2.5;", ";long;", "Line.csv, row 2, length: 'long' is not a number"),
        ("pLoad", "power", "Load.csv, pLoad: this column is missing"),
    ],
)
def test_simbench_folder_faults(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_grid(write_folder(tmp_path, lambda text: text.replace(old, new)))
