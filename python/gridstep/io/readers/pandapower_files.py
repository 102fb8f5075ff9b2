"""pandapower's own JSON and Excel files, of this version and older ones."""

import json
import zipfile
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.file_io import _from_excel_old
from pandapower.io_utils import from_dict_of_dfs

from gridstep.errors import Fault, InputError
from gridstep.io.readers.files import check_file, check_size
from gridstep.io.readers.guard import checked_json
from gridstep.io.tables.entities import NO_DOCTYPE, member_with_doctype

# The columns whose cells pandapower's Excel reader hands to its JSON decoder.
_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")


def net_from_json(data: dict[str, Any]) -> pandapowerNet:
    if data.get("_class") != "pandapowerNet" and "bus" not in data:
        raise InputError("this JSON is neither a pandapower net nor a PowerModels case")
    net = pp.from_json_string(json.dumps(checked_json(data)))
    # The decoder swallows some errors, and leaves a dictionary where the table should be.
    tables = [name for name, item in pp.create_empty_network().items() if isinstance(item, pd.DataFrame)]
    if broken := [name for name in tables if name in net and not isinstance(net[name], pd.DataFrame)]:
        raise InputError(Fault("this table cannot be read", element=name) for name in broken)
    return _up_to_date(net)


def net_from_excel(path: Path) -> pandapowerNet:
    check_file(path)
    if not zipfile.is_zipfile(path):
        raise InputError("this is not an .xlsx workbook, or it is damaged or protected by a password")
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "the unpacked workbook")
        if member := member_with_doctype(archive):
            raise InputError(f"{member} in the workbook {NO_DOCTYPE}")
    # Only an empty cell is missing: "NA" is a fine name for a substation.
    sheets = pd.read_excel(
        path, sheet_name=None, index_col=0, engine="openpyxl", keep_default_na=False, na_values=[""]
    )
    if missing := [name for name in ("bus", "parameters") if name not in sheets]:
        raise InputError(f"this is not a pandapower workbook: it has no sheet {' or '.join(missing)}")
    if faults := _cell_faults(sheets):
        raise InputError(faults)
    sheets = {name: _checked_sheet(name, sheet) for name, sheet in sheets.items()}
    is_old = "parameter" in sheets["parameters"]
    return _up_to_date(_from_excel_old(sheets) if is_old else from_dict_of_dfs(sheets))


def _up_to_date(net: pandapowerNet) -> pandapowerNet:
    pp.convert_format(net, drop_invalid_geodata=True)
    return net


def _checked_sheet(name: str, sheet: pd.DataFrame) -> pd.DataFrame:
    sheet = sheet[sheet.index.notna() | sheet.notna().any(axis=1)].copy()
    for column in sheet.columns.intersection(_JSON_COLUMNS):
        cells = [json.loads(cell) if isinstance(cell, str) else None for cell in sheet[column]]
        sheet[column] = [json.dumps(checked_json(cell, name)) for cell in cells]
    return sheet


def _cell_faults(sheets: dict[str, pd.DataFrame]) -> list[Fault]:
    """Cells that do not fit their column's type. pandapower would read the text "no" as true."""
    faults = []
    for name, column, dtype in sheets.get("dtypes", pd.DataFrame()).itertuples(index=False):
        if name not in sheets or not str(dtype).lower().startswith(("float", "int", "uint", "bool")):
            continue
        if column not in sheets[name]:
            if column == "in_service":  # every grid table has it, so the header is not where it belongs
                message = "this heading is missing; the first row must hold the names that pandapower wrote"
                faults.append(Fault(message, row=1, element=name, field=column))
            continue
        cells = sheets[name][column]
        wrong = cells.notna() & pd.to_numeric(cells, errors="coerce").isna()
        if dtype == "bool":
            wrong = cells.index.notna() & ~cells.isin([0, 1])
        expected = "TRUE or FALSE" if str(dtype).startswith("bool") else "a number"
        for position in wrong.to_numpy().nonzero()[0]:
            element = f"{name} {cells.index[position]}"
            message = f"must be {expected}, not {cells.tolist()[position]!r}"
            faults.append(Fault(message, row=int(position) + 2, element=element, field=column))
    return faults
