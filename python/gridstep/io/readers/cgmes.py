"""CGMES 2.4.15 and 3.0, through pandapower's converter."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from gridstep.errors import InputError
from gridstep.io.readers.archives import XmlFiles
from gridstep.io.readers.cgmes_limits import Profiles, add_limits, look_up
from gridstep.io.readers.converted import complete, quietly

_NEEDED = {"eq": "equipment (EQ)", "ssh": "steady state hypothesis (SSH)"}
# A class, and the one that it refers to.
_REFERENCES = (
    ("VoltageLevel", "BaseVoltage"),
    ("Terminal", "TopologicalNode"),
    ("Terminal", "ConnectivityNode"),
)


def net_from_cgmes(path: Path) -> pandapowerNet:
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict  # slow to import

    with quietly():
        parser, version = _parsed(path)
        # The next step drops the attributes that the converter does not read.
        stated = {profile: dict(tables) for profile, tables in parser.get_cim_dict().items()}
        _check_references(stated)
        parser.prepare_cim_net().set_cim_data_types()
        if version == "3.0":
            _state_service(parser.get_cim_dict(), stated)
        net = from_cim_dict(parser, cim_version=version, ignore_errors=False, create_tap_controller=False)
        add_limits(net, stated)
        for table in (net.trafo, net.trafo3w, net.impedance):  # it asks only their terminals
            table["in_service"] &= _in_service(stated, table.origin_id, "PowerTransformer")
    reports = net.pop("report_container").get_logs()
    for message in dict.fromkeys(item.message for item in reports if item.level.name in ("WARNING", "ERROR")):
        warnings.warn(f"pandapower's CGMES converter: {message[:300]}", stacklevel=2)
    net.name = path.stem
    _regulate_locally(net, stated)
    complete(net)
    return net


def _parsed(path: Path) -> tuple[Any, str]:
    from pandapower.converter.cim.cim_classes import CimParser

    with tempfile.TemporaryDirectory() as folder:
        names, versions = {}, set()
        for number, (name, data) in enumerate(XmlFiles(path)):
            head = data[:20_000].replace(b"\0", b"")  # of UTF-16 too
            if b"FullModel" not in head:
                raise InputError(f"{name} is not a CGMES file: it has no FullModel header")
            versions.add("3.0" if b"/CIM100" in head else "2.4.15")
            (file := Path(folder, f"{number}.xml")).write_bytes(data)
            names[file] = name
        if len(versions) != 1:
            raise InputError(
                "the files mix CGMES 2.4.15 and 3.0" if versions else "there is no CGMES file in it"
            )
        parser = CimParser(cgmes_version=(version := versions.pop()))
        for file, name in names.items():
            try:
                parser.parse_files([str(file)])
            except Exception as error:  # it raises plain Exception too
                raise InputError(f"{name} cannot be read: {str(error).replace(file.name, name)}") from None
    if missing := [words for profile, words in _NEEDED.items() if profile not in parser.get_file_names()]:
        raise InputError(
            f"the model has no {' and no '.join(missing)} file; name the folder or archive with all its files"
        )
    return parser, version


def _check_references(stated: Profiles) -> None:
    """Without the boundary set, the converter leaves out the tie lines, or leaves NaN."""

    def cells(name: str, column: str) -> set[str]:
        tables = [tables[name] for tables in stated.values() if column in tables.get(name, ())]
        return {cell for table in tables for cell in table[column].dropna()}

    for name, target in _REFERENCES:
        if unknown := cells(name, target) - cells(target, "rdfId"):
            raise InputError(
                f"the {target} {min(unknown)} is in none of the files; "
                "put the boundary set (EQ_BD, TP_BD) in the same folder or archive"
            )


def _regulate_locally(net: pandapowerNet, stated: Profiles) -> None:
    """The converter would hold a remote bus's target at the generator's own bus."""
    control = look_up(stated, net.gen.origin_id, "SynchronousMachine", "RegulatingControl")
    terminal = look_up(stated, control, "RegulatingControl", "Terminal")
    node = look_up(stated, terminal, "Terminal", "ConnectivityNode")
    held = look_up(stated, node, "ConnectivityNode", "TopologicalNode")
    held = held.where(held.notna(), look_up(stated, terminal, "Terminal", "TopologicalNode"))
    own = net.gen.bus.map(net.bus.cim_topnode)
    if not (is_remote := net.gen.in_service & held.notna() & (held != own)).any():
        return
    voltages = stated["sv"]["SvVoltage"][["TopologicalNode", "v"]].dropna().drop_duplicates("TopologicalNode")
    stored_pu = own.map(voltages.set_index("TopologicalNode").v).astype(float) / net.gen.bus.map(
        net.bus.vn_kv
    )
    net.gen["vm_pu"] = stored_pu.where(is_remote & (stored_pu > 0), net.gen.vm_pu)
    message = (
        "these hold the voltage of their own bus, as in the SV file if there is one, and not of a remote bus"
    )
    warnings.warn(f"{message}: gen {net.gen.index[is_remote].tolist()}", stacklevel=2)


def _state_service(cim: Profiles, stated: Profiles) -> None:
    """The converter takes silence for out of service, and seeks the state of a line in the EQ file."""
    tables = [("ssh", name) for name, table in cim["ssh"].items() if "inService" in table]
    for profile, name in [*tables, ("eq", "ACLineSegment")]:
        table = cim[profile][name]
        cim[profile][name] = table.assign(inService=_in_service(stated, table.rdfId, name).astype("boolean"))


def _in_service(stated: Profiles, ids: pd.Series, name: str) -> pd.Series:
    """So it is unless the SSH file says otherwise, under the object's own class or under `Equipment`."""
    said = look_up(stated, ids, name, "inService").fillna(look_up(stated, ids, "Equipment", "inService"))
    return said.astype(str).str.lower() != "false"
