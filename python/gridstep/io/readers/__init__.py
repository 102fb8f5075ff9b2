"""Read a grid from a file or folder. Nothing in a file is ever run or unpickled."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
from pandapower import pandapowerNet

from gridstep.errors import Fault, InputError
from gridstep.io.readers.archives import XML_SUFFIXES, is_xml_or_zip
from gridstep.io.readers.case_net import build_net
from gridstep.io.readers.cgmes import net_from_cgmes
from gridstep.io.readers.files import check_count, read_json, read_text
from gridstep.io.readers.matpower import parse_matpower
from gridstep.io.readers.pandapower_files import net_from_excel, net_from_json
from gridstep.io.readers.powermodels import parse_powermodels
from gridstep.io.readers.psse import parse_psse
from gridstep.io.readers.simbench_csv import net_from_csv_folder
from gridstep.io.readers.ucte import net_from_ucte

_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
_CGMES_SUFFIXES = (".zip", *XML_SUFFIXES)
_UCTE_SUFFIXES = (".uct", ".ucte")
GRID_SUFFIXES = (
    *(".json", ".xlsx", ".m", ".raw", *_CGMES_SUFFIXES, *_UCTE_SUFFIXES),
    *(".xls", ".mat", ".csv", ".rawx", ".sav", *_PICKLE_SUFFIXES),  # not read, but no SimBench codes either
)


def read_grid(path: Path) -> pandapowerNet:
    """Read a grid file or folder. Every fault names the file."""
    try:
        net = _read(path)
        for name, table in net.items():
            if isinstance(table, pd.DataFrame):
                check_count(name, len(table))
    except InputError as error:
        raise InputError(replace(fault, file=fault.file or str(path)) for fault in error.faults) from None
    except OSError as error:
        raise InputError(Fault(f"cannot be read: {error.strerror}", file=str(path))) from None
    except Exception as error:  # pandapower and simbench meet a malformed file with any exception at all
        message = f"cannot be read as a grid ({type(error).__name__}: {str(error)[:300]})"
        raise InputError(Fault(message, file=str(path))) from error
    return net


def _read(path: Path) -> pandapowerNet:
    suffix = path.suffix.lower()
    if path.is_dir():
        names = [file.name.lower() for file in path.iterdir()]
        is_cgmes = "node.csv" not in names and any(map(is_xml_or_zip, names))
        return net_from_cgmes(path) if is_cgmes else net_from_csv_folder(path)
    if suffix in _PICKLE_SUFFIXES:
        raise InputError(
            "pickle files are never opened, since they can run any code; "
            "if you trust this one, save it again with pandapower.to_json"
        )
    if not path.exists():
        raise InputError("no such file or folder")
    if suffix == ".m":
        return build_net(parse_matpower(read_text(path)), path.stem)
    if suffix == ".raw":
        return build_net(parse_psse(read_text(path)), path.stem)
    if suffix in _UCTE_SUFFIXES:
        return net_from_ucte(read_text(path), path.stem)
    if suffix in _CGMES_SUFFIXES:
        return net_from_cgmes(path)
    if suffix == ".xlsx":
        return net_from_excel(path)
    if suffix == ".json":
        data = read_json(path)
        if "baseMVA" in data or "multinetwork" in data:
            return build_net(parse_powermodels(data), path.stem)
        return net_from_json(data)
    raise InputError(
        "a grid file is pandapower or PowerModels .json, pandapower .xlsx, MATPOWER .m, PSS/E .raw, "
        "UCTE .uct or CGMES .zip; for SimBench CSV files or CGMES XML files, name their folder"
    )
