"""The records of a PSS/E raw file, by section, for the little that pypowsybl's importer passes over."""

import re
from dataclasses import dataclass

from gridstep.errors import Fault, InputError

_FIRST = ["bus", "load", "fixed shunt", "generator", "branch"]
_LAST = [
    *("transformer", "area", "two-terminal DC", "VSC", "impedance correction", "multi-terminal DC"),
    *(
        "multi-section line",
        "zone",
        "transfer",
        "owner",
        "FACTS",
        "switched shunt",
        "GNE",
        "induction machine",
    ),
]
_SECTIONS = {32: _FIRST + _LAST, 33: _FIRST + _LAST, 35: ["system", *_FIRST, "switching device", *_LAST]}
_FIELD = re.compile(r"""\s*+(?:/.*+|('[^']*+'|"[^"]*+"|[^\s,/]*+)\s*+,?)""")


@dataclass(frozen=True)
class Record:
    row: int
    fields: list[str]

    def number(self, at: int, default: float) -> float:
        """Fields may be left empty, or left off the end."""
        cell = self.fields[at] if at < len(self.fields) else ""
        try:
            return float(cell) if cell else default
        except ValueError:
            raise InputError(Fault(f"field {at + 1}, {cell!r}, is not a number", row=self.row)) from None


@dataclass(frozen=True)
class Raw:
    text: str
    """Without comment lines and blank lines, but for the title's."""
    base_mva: float
    sections: dict[str, list[Record]]


def split_raw(text: str) -> Raw:
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    lines = [
        (row, line) for row, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith("@!")
    ]
    first = next((at for at, (_, line) in enumerate(lines) if line.strip()), len(lines))
    lines = lines[first : first + 3] + [(row, line) for row, line in lines[first + 3 :] if line.strip()]
    if len(lines) < 4 or not re.match(r"\s*[01][\s,]", lines[0][1]):
        raise InputError("this is not a PSS/E raw file: it must start with a line such as 0, 100.0, 33")
    header = _record(*lines[0])
    if (version := int(header.number(2, 0))) not in _SECTIONS:
        stated = f"is of version {version}" if version else "states no version"
        raise InputError(f"the file {stated}; PSS/E raw files are read in versions 32, 33 and 35")
    sections: dict[str, list[Record]] = {name: [] for name in _SECTIONS[35]}
    names = iter(_SECTIONS[version])
    name: str | None = next(names)
    for row, line in lines[3:]:
        record = _record(row, line)
        if name is None or record.fields == ["Q"]:
            break
        if record.fields == ["0"]:
            name = next(names, None)
        else:
            sections[name].append(record)
    else:
        if name not in (None, "GNE", "induction machine"):  # older writers stop before these
            raise InputError(f"the file is cut short: it ends in its {name} data, with no Q")
    return Raw("\n".join(line for _, line in lines) + "\n", header.number(1, 100.0), sections)


def _record(row: int, line: str) -> Record:
    fields = _FIELD.findall(line)
    while fields and not fields[-1]:
        fields.pop()
    return Record(row, fields)
