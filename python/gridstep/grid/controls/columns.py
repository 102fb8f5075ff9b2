"""The columns of the controls table, and which headings stand for them."""

import warnings
from collections.abc import Sequence
from difflib import get_close_matches

from gridstep.errors import Fault
from gridstep.grid.controls.plan_columns import PLAN_COLUMNS
from gridstep.grid.controls.rows import POSITIONERS, REGULATOR, SWITCHES, UNITS
from gridstep.io.tables.cells import as_text, column_key, quoted
from gridstep.io.tables.table import Table

ELEMENTS = (*UNITS, *POSITIONERS, *SWITCHES, REGULATOR)

APPLIES_TO = {
    "element": ELEMENTS,
    "index": ELEMENTS,
    "name": ELEMENTS,
    "steps": UNITS,
    "rated_mw": UNITS,
    "price": ELEMENTS,
    "price_up": UNITS,
    "min_p_mw": UNITS,
    "max_p_mw": UNITS,
    "min_q_mvar": ("sgen", "load", "storage"),
    "max_q_mvar": ("sgen", "load", "storage"),
    "q_of_u": ("sgen",),
    "cos_phi_of_p": ("sgen",),
    "group": ("trafo", "trafo3w"),
    "curative": ELEMENTS,
    "vm_set_pu": (REGULATOR,),
    "present_step": UNITS,
    **PLAN_COLUMNS,
}

REMARKS = ("note", "notes", "comment", "comments")
_OTHER_WORDS = {
    "cost": "price", "costs": "price", "levels": "steps", "steps_percent": "steps", "sn_mva": "rated_mw",
    "rated": "rated_mw", "rated_power": "rated_mw", "min_p": "min_p_mw", "p_min": "min_p_mw",
    "min_q": "min_q_mvar", "q_min": "min_q_mvar", "max_q": "max_q_mvar", "q_max": "max_q_mvar",
    "max_p": "max_p_mw", "p_max": "max_p_mw", "up_price": "price_up", "q_u": "q_of_u",
    "vm_set": "vm_set_pu", "id": "index", "idx": "index",
    "ramp": "ramp_mw_per_h", "max_moves": "max_moves_per_day", "final_soc": "final_soc_percent",
}  # fmt: skip
# Columns of pandapower's own tables, which only look like ours.
_NO_MISSPELLINGS = ("p_mw", "q_mvar", "vm_pu")


def is_header(headings: Sequence[str]) -> bool:
    """Whether a row names two columns, which a title does not. What it lacks is reported later."""
    return len(APPLIES_TO.keys() & map(column_key, headings)) >= 2


def locate_columns(table: Table) -> tuple[dict[str, int], list[Fault]]:
    """Where each known column is, and what is wrong with the headings. Warns of columns that go unused."""
    keys = [column_key(heading) for heading in table.columns]
    positions: dict[str, int] = {}
    messages: list[tuple[str, str]] = []
    unused = []
    for position, (heading, key) in enumerate(zip(table.columns, keys, strict=True)):
        if key in positions:
            messages.append((key, "the column appears twice"))
        elif key in APPLIES_TO:
            positions[key] = position
        elif key in REMARKS:
            continue
        elif meant := _meant(key, keys):
            messages.append((heading, f"unknown column; did you mean {meant!r}?"))
        elif any(as_text(cells[position]) for _, cells in table.rows):
            unused.append(quoted(heading) if heading else f"column {position + 1} (no heading)")
    if "element" not in positions:
        messages.append(
            ("element", f"the column is missing; it says which of {', '.join(ELEMENTS)} a row is")
        )
    if "index" not in positions and "name" not in positions:
        messages.append(("index", "the table needs an 'index' or a 'name' column"))
    if unused:
        warnings.warn(
            f"{table.file or 'controls table'}: not used: {', '.join(unused)}. "
            f"The columns are {', '.join(APPLIES_TO)}, and note for remarks.",
            stacklevel=3,
        )
    return positions, [Fault(text, table.file, table.header_line, field=field) for field, text in messages]


def _meant(key: str, present: Sequence[str]) -> str | None:
    """The column that an unknown heading probably stands for."""
    if key in _NO_MISSPELLINGS:
        return None
    if key.rpartition("_")[0] in APPLIES_TO and key.rpartition("_")[2].isdigit():
        return key.rpartition("_")[0]  # pandas reads a second "price" as "price.1"
    absent = [column for column in APPLIES_TO if column not in present]
    with_unit = [column for column in absent if key.startswith(f"{column}_")]
    guesses = [_OTHER_WORDS.get(key), *get_close_matches(key, APPLIES_TO, 1, 0.75), *with_unit]
    close = get_close_matches(key, APPLIES_TO, 1, 0.8)
    return next((guess for guess in guesses if guess in absent or guess in close), None)
