import csv
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gridstep.errors import InputError
from gridstep.io.files import atomic_write
from gridstep.io.tables import read_table, write_table

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "a;=1+1"]
AWKWARD = [*FORMULAS, "'=1", "'a", "#N/A", "007", "NA", "Łódź", 'a,"b"', "a\rb", "a\x07", "_x0041_", " a "]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_names_and_numbers_read_back(tmp_path, suffix):
    draw = random.Random(0)
    names = AWKWARD + [
        "".join(draw.choices("'=-;, \t\r\n\"a", k=draw.randint(0, 5))) + "z" for _ in range(400)
    ]
    values = [np.nan, *np.linspace(-2, 2, len(names) - 1).round(3)]
    frame = pd.DataFrame({"name": names, "=p": values})
    before = frame.copy()
    write_table(frame, tmp_path / f"out{suffix}")
    table = read_table(tmp_path / f"out{suffix}", ["name"])
    assert table.columns == ("name", "=p")
    assert [cells[0] for _, cells in table.rows] == names
    np.testing.assert_array_equal(table.numbers([1])[:, 0], values)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
@pytest.mark.parametrize("separator", ",;\t")
def test_no_csv_cell_starts_a_formula_under_any_separator(tmp_path, dtype, separator):
    write_table(pd.DataFrame({"index": 1, "name": pd.Series(FORMULAS, dtype=dtype)}), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        cells = [cell.strip() for row in csv.reader(file, delimiter=separator) for cell in row]
    assert len(cells) > len(FORMULAS)
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


def test_names_are_text_cells_in_a_workbook(tmp_path):
    write_table(pd.DataFrame({"name": AWKWARD, "p_mw": -1.5}), tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert sheet["B2"].value == -1.5


def test_other_formats_and_unwritable_places_are_bad_input(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "file").touch()
    for name, cause in (
        ("a.ods", "end the name"),
        ("folder.csv", "folder"),
        ("file/a.csv", "cannot be written"),
    ):
        with pytest.raises(InputError, match=cause):
            write_table(pd.DataFrame({"a": [1]}), tmp_path / name)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with atomic_write(tmp_path / "a.txt") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]


def test_a_write_follows_a_link_and_keeps_the_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    with atomic_write(tmp_path / "link") as scratch:
        scratch.write_text("new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
