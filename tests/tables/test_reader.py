import zipfile

import numpy as np
import openpyxl
import pytest

from gridstep.errors import InputError
from gridstep.io.tables import MaxSize, read_table

CLEAN = "name,p_mw\nMühle,1.5\nSüd,2\n"
GERMAN = "name;p_mw\r\nMühle;1,5\r\nSüd;2\r\n"
HEADER = ("name", "p_mw")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, HEADER, **options)

    return read


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def content(table):
    return [(line, *cells) for line, cells in table.rows]


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        GERMAN,
        GERMAN.encode("cp1252"),
        GERMAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r"),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Plan, winter; draft\n\n" + GERMAN + ";\n\n",
        ' NAME , "P (MW)"\nMühle, "1.5"\n,\nSüd, 2',
        CLEAN.replace("5\n", "5,\n"),
        workbook(["Plan"], [], HEADER, ["Mühle", 1.5], [], ["Süd", "2"]),
    ],
    ids=lambda _: "",
)
def test_each_form_gives_the_clean_table(read, saved):
    table = read(saved)
    assert [cells[0] for _, cells in table.rows] == ["Mühle", "Süd"]
    assert table.numbers([1]).tolist() == [[1.5], [2]]


def test_lines_are_those_of_the_editor(read):
    table = read('Title\n\nname,p_mw\n"two\nlines",1\n\nlast\n')
    assert table.header_line == 3
    assert content(table) == [(4, "two\nlines", "1"), (7, "last", None)]


@pytest.mark.parametrize("code_page", ["cp1250", "cp852"])
def test_a_name_can_be_matched_whatever_the_code_page(read, code_page):
    table = read("name;p_mw\nŁódź;1\n".encode(code_page))
    assert "Łódź" in table.readings(content(table)[0][1])


@pytest.mark.parametrize("row", ["a,1,5", "a,1,5,,"])
def test_a_number_that_fell_apart_is_a_fault(read, row):
    table = read(f"name,p_mw{',note' * row.endswith(',')}\n{row}\nb,2\n")
    assert [(fault.row, "quotes" in fault.message) for fault in table.faults] == [(2, True)]
    assert [line for line, _ in table.rows] == [3]


def test_numbers_report_every_bad_cell(read):
    table = read("name;p_mw;q\na;1.234;0,5\nb;inf;1_0\nc;;2\nd;1;2;3\n")
    with pytest.raises(InputError) as error:
        table.numbers([1, 2])
    places = {(fault.row, fault.field) for fault in error.value.faults}
    assert places == {(2, "p_mw"), (3, "p_mw"), (3, "q"), (5, None)}


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (";", "."), ("\t", ",")])
def test_a_wide_table_keeps_its_numbers(read, separator, mark):
    values = np.random.default_rng(1).normal(0, 50, (40, 30)).round(3)
    values[7, 3] = np.nan
    lines = [[*HEADER, *range(29)], *(["t", *row] for row in values.tolist())]
    text = "\n".join(separator.join(map(str, line)) for line in lines).replace(".", mark).replace("nan", "")
    np.testing.assert_array_equal(read(text).numbers(range(1, 31)), values)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n", "'name', 'p_mw'.*starts with 'a,b'"),
        ('name,p_mw\n"a,1\nb,2\n', "row 2: a quote"),
        ('name,p_mw\n"a,1\nb,2\n"c",3\n', "row 2: .*quote"),
        ("name,p_mw\na\0,1\n", "damaged"),
        (b"\x89PNG\r\n\x1a\n" + bytes(300), "not a CSV or xlsx"),
        (b"\xd0\xcf\x11\xe0" + bytes(300), r"old \.xls"),
        (b"PK\x03\x04 cut short", "damaged"),
        (workbook(["a"]), "no sheet has one"),
    ],
    ids=lambda _: "",
)
def test_an_unreadable_file_says_why(read, saved, cause):
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        read(saved)


def test_a_missing_file_or_a_folder_is_bad_input(tmp_path):
    for path in (tmp_path / "none.csv", tmp_path):
        with pytest.raises(InputError, match="cannot be read"):
            read_table(path, HEADER)


@pytest.mark.parametrize("saved", [CLEAN, workbook(HEADER, ["a", 1], ["b", 2])], ids=["csv", "xlsx"])
@pytest.mark.parametrize(
    "limits", [MaxSize(file_mb=1e-5), MaxSize(rows=1), MaxSize(columns=1), MaxSize(cells=3)]
)
def test_limits(read, saved, limits):
    with pytest.raises(InputError, match="than the limit"):
        read(saved, limits=limits)


def test_an_archive_is_judged_by_its_unpacked_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2_000_000))
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read_table(tmp_path / "big.xlsx", HEADER, limits=MaxSize(unpacked_mb=1))


def test_percent_cells_read_as_they_are_shown(read):
    book = workbook(HEADER, ["a", 0.07], ["b", 30])
    book.active["B2"].number_format = "0%"
    book.active["B3"].number_format = '0" %"'
    assert content(read(book)) == [(2, "a", "7%"), (3, "b", 30)]


def test_a_merged_cell_speaks_for_each_of_its_rows(read):
    book = workbook(HEADER, ["a", 5], ["b"], ["c"])
    book.active.merge_cells("B2:B3")
    assert content(read(book)) == [(2, "a", 5), (3, "b", 5), (4, "c", None)]


def test_failed_and_uncomputed_formulas_do_not_pass_for_empty(read):
    table = read(workbook(HEADER, ["a", "#N/A"], ["b", "=1+1"], ["c", 1]))
    assert [fault.message[:24] for fault in table.faults] == [
        "cell B2 shows the error ",
        "cell B3 holds a formula ",
    ]
    assert content(table) == [(4, "c", 1)]


def test_the_sheet_is_the_one_with_the_header_or_the_name(read):
    book = workbook(["Read me first"])
    for title in ("Old", "Controls"):
        sheet = book.create_sheet(title)
        sheet.append(HEADER)
        sheet.append([title, 1])
    with pytest.raises(InputError, match=r"several sheets.*'Old', 'Controls'"):
        read(book)
    assert content(read(book, sheet="controls")) == [(2, "Controls", 1)]
    book["Controls"].sheet_state = "hidden"
    assert content(read(book)) == [(2, "Old", 1)]
