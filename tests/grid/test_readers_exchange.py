"""CGMES, UCTE and PSS/E files, held against PowSyBl's own import and load flow of the same file."""

import io
import sys
import zipfile

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl
import pytest

import gridstep
from case_files import read
from gridstep import InputError, load_grid
from gridstep.grid.validate import validate_grid
from gridstep.io.readers import archives, files

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore:the file names no slack|these buses take"
)

RAW = """0, 100.0, 33, 0, 1, 50.0 / a tapped transformer, a three-winding one, and an open line
title

1,'North, 1',110.0,3,1,1,1,1.02,0.0,1.06,0.94,1.1,0.9
2,'East',110.0,2,1,1,1,1.0,0.0,1.05,0.95,1.1,0.9
3,'Town',20.0,1,1,1,1,1.0,0.0,1.05,0.92,1.1,0.9
7,'Mill',10.0,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
8,'Farm',20.0,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
0 / END OF BUS DATA
3,'1',1,1,1,30.0,10.0,0,0,0,0,1,1,0
7,'1',1,1,1,8.0,2.0,0,0,0,0,1,1,0
8,'1',0,1,1,50.0,2.0,0,0,0,0,1,1,0
0 / END OF LOAD DATA
3,'1',1,0.0,4.0
0 / END OF FIXED SHUNT DATA
1,'1',30.0,0,50,-50,1.02,0,100,0,1,0,0,1,1,100,90,0,1,1
2,'1',10.0,0,80,-70,1.01,0,100,0,1,0,0,1,1,100,40,5,1,1
8,'1',9.0,1,1,1,1.0,0,100,0,1,0,0,1,1,100,9,0,1,1
0 / END OF GENERATOR DATA
1,2,'1',0.01,0.05,0.02,60,0,0,0,0,0,0,1,1,0,1,1
1,2,'2',0.01,0.05,0.02,0,0,0,0,0,0,0,0,1,0,1,1
0 / END OF BRANCH DATA
2,3,0,'1',1,1,1,0,0,2,'T1',1,1,1
0.002,0.2,100
0.975,0,0,45,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.0,0
1,8,7,'1',1,1,1,0,0,2,'T2',1,1,1
0.003,0.25,100,0.004,0.3,100,0.005,0.4,100,1.0,0.0
1.02,0,0,30,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.0,0,0,20,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.0,0,0,10,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
0 / END OF TRANSFORMER DATA
""" + "0 /\n" * 13 + "Q\n"  # fmt: skip

RAW_35 = """@!IC,SBASE,REV
0, 50.0, 35, 0, 1, 60.0


GENERAL, THRSHZ=0.0001
0 / END OF SYSTEM-WIDE DATA
1,'A',110,3,1,1,1,1.02,0,1.06,0.94,1.1,0.9
2,'B',110,1,1,1,1,1.0,0,1.05,0.95,1.1,0.9
3,'C',110,1,1,1,1,1.0,0,1.05,0.95,1.1,0.9
0 / END OF BUS DATA
3,'1',1,1,1,30,10,4,2,0,0,1,1,0,7,1,1,''
0 / END OF LOAD DATA
0 / END OF FIXED SHUNT DATA
1,'1',0,0,50,-50,1.02,0,0,100,0,1,0,0,1,1,100,90,0,0,1,1
0 / END OF GENERATOR DATA
1,2,'1',0,0.05,0,'n',60,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,1,1,0,1,1
0 / END OF BRANCH DATA
2,3,'1',0.0001,70,0,0,0,0,0,0,0,0,0,0,0,1,1,1,2,'breaker'
""" + "0 /\n" * 16 + "Q\n"  # fmt: skip

# An equivalent line, a series capacitor, a coupler, a load with no Q, and a transformer within one level.
UCTE = """##C 2007.05.01
a comment
##N
##ZFR
FNORTH11 Nörth        0 3 400.00       0       0 -100.00       0       0 -900.00 500.000 -400.00
FEAST_11              0 2 398.00       0       0 -150.00       0       0 -300.00 -200.00 300.000
FEAST_12              0 0        20.0000 5.00000       0       0
FSOUTH11              0 0        40.0000 10.0000       0       0
FWEST_11              0 0        30.0000 10.0000       0       0
FWEST_21              0 0        200.000
##L
FNORTH11 FEAST_11 1 0 1.5000 15.000 150.0000   2000 main
FNORTH11 FEAST_11 2 8 1.5000 15.000 150.0000   2000
FEAST_11 FEAST_12 1 2      0      0        0   1800
FEAST_12 FSOUTH11 1 1 2.0000 20.000 200.0000   1500
FNORTH11 FSOUTH11 1 0 1.0000 -5.000 10.00000
##T
FSOUTH11 FWEST_11 1 0 400.0 390.0 500.0 0.5000 30.000        0      0    700
FWEST_21 FWEST_11 1 0 225.0 400.0 400.0 0.2000 15.000        0      0    900
##R
FWEST_21 FWEST_11 1 1.250 10  -2
"""


def powsybl(name, text):
    network = pypowsybl.network.load_from_string(name, text)
    options = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-10"},
    )
    assert pypowsybl.loadflow.run_ac(network, options)[0].status.name == "CONVERGED"
    return network


def assert_same_voltages(net, network, ids):
    """`ids` has PowSyBl's name for buses of the net."""
    assert validate_grid(net) == []
    pp.runpp(net, numba=False)
    right = network.get_bus_breaker_view_buses().loc[ids]
    np.testing.assert_allclose((net.res_bus.vm_pu * net.bus.vn_kv)[ids.index], right.v_mag, rtol=1e-7)
    assert np.ptp(net.res_bus.va_degree[ids.index].to_numpy() - right.v_angle.to_numpy()) < 1e-5


def test_psse(tmp_path):
    text = RAW.replace("0.975,0,0,", "0.975,0,30,").replace("1,0,0,2,'T1'", "1,0.001,-0.004,2,'T1'")
    net = read(tmp_path, text.replace("\n", "\r\n"), "grid.RAW")
    assert_same_voltages(net, powsybl("grid.raw", text), pd.Series({n: f"B{n}" for n in (1, 2, 3, 7, 8)}))
    assert net.bus.loc[1, ["name", "min_vm_pu", "max_vm_pu"]].tolist() == ["North, 1", 0.94, 1.06]
    assert net.line.in_service.tolist() == [True, False]
    assert net.line.max_loading_percent.tolist() == [100, np.inf]
    assert net.line.max_i_ka[1] == pytest.approx(60 / np.sqrt(3) / 110)
    assert [*net.impedance.sn_mva, *net.trafo.sn_mva] == pytest.approx([45, 30, 20, 10])
    limits = net.gen.loc[2, ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]]
    assert limits.tolist() == pytest.approx([5, 40, -70, 80])


def test_psse_35_keeps_its_breakers_and_embedded_generation(tmp_path):
    with pytest.warns(UserWarning, match=r"constant current .* rows \[11\]"):
        net = read(tmp_path, RAW_35, "grid.raw")
    pp.runpp(net, numba=False)
    assert net.res_gen.p_mw.tolist() == pytest.approx([30 + 4 - 7])
    assert net.line.x_ohm_per_km[1] == pytest.approx(0.05 * 110**2 / 50)
    assert net.switch.in_ka[1] == pytest.approx(70 / np.sqrt(3) / 110)


def test_psse_says_what_it_cannot_read(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="of version 30"):
        read(tmp_path, RAW.replace("100.0, 33", "100.0, 30"), "grid.raw")
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, RAW[: RAW.index("1,2,'2'")], "grid.raw")
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r"pip install \".\[psse\]\""):
        read(tmp_path, RAW, "grid.raw")


def test_ucte(tmp_path):
    net = read(tmp_path, UCTE.replace("\n", "\r\n\r\n"), "grid.uct", "cp1252")
    network = powsybl(
        "grid.uct", UCTE.replace("200.000\n", "200.000       0       0       0\n").replace("ö", "o")
    )
    assert_same_voltages(net, network, net.bus.ucte_name)
    assert net.bus.name[:2].tolist() == ["Nörth", "FEAST_11"]
    np.testing.assert_allclose([*net.line.max_i_ka, *net.switch.in_ka], [2, 2, 1.5, np.nan, 1.8])
    assert net.gen[["min_q_mvar", "max_q_mvar", "max_p_mw"]].to_numpy().tolist() == [
        [-500, 400, 900],
        [-300, 200, 300],
    ]
    assert net.res_trafo.loading_percent[1] == pytest.approx(100 * net.res_trafo.i_lv_ka[1] / 0.9, rel=0.03)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 1 2.0000", "1 1 2,0000", "row 15: '2,0000' in columns 23 to 28 is not a number"),
        ("1 1 2.0000", "1 1  2.0000", "row 15: column 29 must be blank"),
        ("1 1 2.0000", "1 5 2.0000", "row 15: the status"),
        ("FEAST_12 FSOUTH11", "FEAST_13 FSOUTH11", "row 15: there is no node 'FEAST_13'"),
        ("FEAST_11 2 8", "FEAST_11 1 8", "row 13: .* twice"),
    ],
)
def test_ucte_faults_name_their_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, UCTE.replace(old, new), "grid.uct")


def cgmes_files(version="16"):
    network = powsybl("grid.raw", RAW)
    network.update_voltage_levels(id="VL3", low_voltage_limit=19, high_voltage_limit=21)
    network.update_voltage_levels(id="VL2", nominal_v=115)  # the lines from bus 1 now change their base
    data = network.save_to_binary_buffer("CGMES", {"iidm.export.cgmes.cim-version": version})
    with zipfile.ZipFile(data) as archive:
        return network, {name: archive.read(name) for name in archive.namelist()}


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def read_zip(tmp_path, members):
    (tmp_path / "model.zip").write_bytes(zipped(members))
    return load_grid(tmp_path / "model.zip")


@pytest.mark.parametrize("version", ["16", "100"])
@pytest.mark.long
def test_cgmes(tmp_path, version):
    network, members = cgmes_files(version)
    if version == "16":  # an archive of archives, as operators send them
        net = read_zip(tmp_path, {f"a/{name}.zip": zipped({name: data}) for name, data in members.items()})
    else:
        for name, data in members.items():
            (tmp_path / name).write_bytes(data)
        net = load_grid(tmp_path)
    ids = net.bus.name.map(
        {name: key for key, name in network.get_bus_breaker_view_buses().name.items()}
    ).dropna()
    assert len(ids) >= 5
    assert_same_voltages(net, network, ids)
    town = net.bus.index[net.bus.name == "Town"][0]
    assert net.bus.loc[town, ["min_vm_pu", "max_vm_pu"]].tolist() == pytest.approx([0.95, 1.05])
    assert net.line.max_i_ka.max() == pytest.approx(60 / np.sqrt(3) / 110)
    # The transformer's limit is the current of 45 MVA at 110 kV.
    used = net.res_trafo.loading_percent[0] / net.trafo.max_loading_percent[0]
    assert used == pytest.approx(net.res_trafo.i_hv_ka[0] / (45 / np.sqrt(3) / 110), rel=0.03)
    controls = pd.DataFrame({"element": "load", "index": net.load.index[net.load.bus == town]})
    net.bus.loc[town, "min_vm_pu"] = net.res_bus.vm_pu[town] + 0.002
    result = gridstep.solve(net, controls)
    assert (result.status, result.curtailed_mw > 0) == ("solved", True)


def test_cgmes_that_is_not_whole(tmp_path):
    _, members = cgmes_files()
    with pytest.raises(InputError, match=r"no steady state hypothesis \(SSH\) file"):
        read_zip(tmp_path, {name: data for name, data in members.items() if "SSH" not in name})
    no_voltages = {
        name: data.replace(b"cim:BaseVoltage ", b"cim:X ").replace(b"cim:BaseVoltage>", b"cim:X>")
        for name, data in members.items()
    }
    with pytest.raises(InputError, match="put the boundary set"):
        read_zip(tmp_path, no_voltages)
    with pytest.raises(InputError, match=r"_TP\.xml cannot be read: .* line \d+"):
        read_zip(tmp_path, {name: data[:-30] if "TP" in name else data for name, data in members.items()})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_may_declare_no_entities(tmp_path, encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?><!DOCTYPE a [<!ENTITY b "FullModel">]><a>&b;</a>'
    with pytest.raises(InputError, match=r"EQ\.xml has a DOCTYPE"):
        read_zip(tmp_path, {"inner.zip": zipped({"EQ.xml": text.encode(encoding)})})


def test_archives_have_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10_000)
    monkeypatch.setattr(archives, "MAX_MEMBERS", 6)
    half = zipped({"a.xml": "<FullModel/>" + " " * 6000})
    with pytest.raises(InputError, match=r"unpacked, has .* the limit is 10,000"):
        read_zip(tmp_path, {"a.zip": half, "b.zip": half})
    with pytest.raises(InputError, match="more files than the limit of 6"):
        read_zip(tmp_path, {f"{number}.txt": "" for number in range(7)})
    with pytest.raises(InputError, match="nested deeper than the limit of 3"):
        read_zip(tmp_path, {"a.zip": zipped({"b.zip": zipped({"c.zip": half})})})
