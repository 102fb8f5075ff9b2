"""A folder of CSV files in SimBench's format."""

import io
import re
from dataclasses import replace
from pathlib import Path

import pandas as pd
from pandapower import pandapowerNet

from gridstep.errors import Fault, InputError
from gridstep.io.readers.files import check_count, read_text

_DECIMAL_COMMA = re.compile(r"[;\t] *-?\d+,\d+([eE][-+]?\d+)? *[;\t\n]")
_TYPE_TABLES = {
    "Line": ("LineType", "DCLineType"),
    "Transformer": ("TransformerType",),
    "Transformer3W": ("Transformer3WType",),
}


def net_from_csv_folder(folder: Path) -> pandapowerNet:
    import simbench  # slow to import

    files = {file.name.lower(): file for file in folder.iterdir()}
    if "node.csv" not in files:
        raise InputError("this folder is not a SimBench grid: it has no Node.csv, and no CGMES files either")
    tables, faults = {}, []
    for name in simbench.csv_tablenames(["elements", "profiles", "types", "cases", "res_elements"]):
        dtypes = dict(zip(simbench.get_columns(name), simbench.get_dtypes(name), strict=False))
        dtypes.pop("Study Cases", None)  # the files spell this heading otherwise
        if name.endswith("Profile"):
            dtypes = {"time": object}
        tables[name] = pd.DataFrame([], columns=simbench.get_columns(name))
        if file := files.get(f"{name.lower()}.csv"):
            try:
                tables[name] = _read_table(file, dtypes)
            except InputError as error:
                faults += [replace(fault, file=str(file)) for fault in error.faults]
    if faults := faults or _reference_faults(tables, files):
        raise InputError(faults)
    tables = {name: table.reset_index(drop=True) for name, table in tables.items()}
    # Despite its name, this flag keeps simbench from inventing coordinates, for which it needs igraph.
    return simbench.csv_data2pp(tables, fill_bus_geo_by_generic_data=True)


def _read_table(file: Path, dtypes: dict[str, type]) -> pd.DataFrame:
    """The table, indexed by line number."""
    text = read_text(file)
    check_count(file.stem, text.count("\n") - 1)
    key = next(iter(dtypes))
    header = re.search(rf'^(?:.*[;,\t])?[ "]*{key}[ "]*(?:[;,\t].*)?$', text[:100_000], re.M | re.I)
    if header is None:
        raise InputError(f"there is no header row with the column {key!r}")
    separator = max(";\t,", key=header[0].count)
    decimal = "," if separator != "," and _DECIMAL_COMMA.search(text) else "."
    spelling = {name.lower(): name for name in dtypes}
    names = [name.strip(' "') for name in header[0].split(separator)]
    names = [spelling.get(name.lower(), name) or f"Unnamed {at}" for at, name in enumerate(names)]
    if len(set(names)) < len(names):
        raise InputError(f"the column {max(names, key=names.count)!r} appears twice")
    if missing := [name for name in dtypes if name not in names]:
        raise InputError(Fault("this column is missing", field=name) for name in missing)
    first_row = text.count("\n", 0, header.end()) + 2
    texts = [name for name in names if dtypes.get(name) is object]
    try:
        table = pd.read_csv(
            io.StringIO(text), sep=separator, decimal=decimal, header=None, skiprows=first_row - 1,
            names=names, dtype=dict.fromkeys(texts, object), skip_blank_lines=False, skipinitialspace=True,
            keep_default_na=False, na_values=["", "NULL", "NaN", "nan"], low_memory=False,
        )  # fmt: skip
    except pd.errors.ParserError as error:
        raise InputError(str(error).strip()) from None
    if len(table) and not isinstance(table.index, pd.RangeIndex):
        raise InputError(Fault("the row has more cells than the header", row=first_row))
    table = table.set_axis(pd.RangeIndex(len(table)) + first_row).dropna(how="all")
    table = table.drop(columns=[name for name in names if name.startswith("Unnamed ")])
    for name in texts:
        table[name] = table[name].str.strip().replace("NULL", None)
    _convert_numbers(table, dtypes, decimal)
    return table


def _convert_numbers(table: pd.DataFrame, dtypes: dict[str, type], decimal: str) -> None:
    faults = []
    for name in table.columns:
        if dtypes.get(name, float if "time" in dtypes else object) is object:  # profiles are all numbers
            continue
        cells = table[name]
        if cells.dtype == object:
            cells = cells.str.strip().replace("NULL", None)
            # Beside decimal commas, a point may be a thousands mark: it is refused, not guessed at.
            spelled = cells.str.translate(str.maketrans(",.", ".,")) if decimal == "," else cells
            numbers = pd.to_numeric(spelled, errors="coerce")
            faults += [
                Fault(f"{cell!r} is not a number with the decimal mark {decimal!r}", row=row, field=name)
                for row, cell in cells[cells.notna() & numbers.isna()].items()
            ]
            cells = numbers
        is_whole = dtypes.get(name) is int and (cells % 1 == 0).all()
        table[name] = cells.astype(int if is_whole else float)
    if faults:
        raise InputError(faults)


def _reference_faults(tables: dict[str, pd.DataFrame], files: dict[str, Path]) -> list[Fault]:
    faults = []
    for name, table in tables.items():
        targets = dict.fromkeys(table.columns[table.columns.str.startswith("node")], ("Node",))
        for column, sources in (targets | {"type": _TYPE_TABLES.get(name, ())}).items():
            if not sources or column not in table:
                continue
            known = pd.concat([tables[source]["id"] for source in sources])
            for row, cell in table[column][~table[column].isin(known)].items():
                file = str(files[f"{name.lower()}.csv"])
                faults.append(Fault(f"{cell!r} is not in {sources[0]}.csv", file, row, field=column))
    return faults
