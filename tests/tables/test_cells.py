import pytest

from gridstep.io.tables.cells import CellError, as_text, column_key, decimal_marks, parse_number


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        ("1.5", ",", 1.5),
        ("1,5", ".", 1.5),
        ("0,125", None, 0.125),
        ("1.234", ".", 1.234),
        ("1,234", ",", 1.234),
        ("1.234,5", None, 1234.5),
        ("1,234.5", None, 1234.5),
        ("1\u202f234,5", None, 1234.5),
        ("1'234.5", None, 1234.5),
        ("1,234,567", ",", 1234567),
        (" −2,5E-1 ", None, -0.25),
    ],
)
def test_numbers_that_can_mean_one_thing(text, decimal, number):
    assert parse_number(text, decimal) == number


@pytest.mark.parametrize(("text", "decimal"), [("1.234", ","), ("1,234", "."), ("1.234", None)])
def test_thousands_or_decimal_is_refused_with_both_spellings(text, decimal):
    with pytest.raises(CellError, match=f"write {text}0 or 1234"):
        parse_number(text, decimal)


@pytest.mark.parametrize("cell", ["1_0", "inf", "1e999", "1,2,3", "5 kW", "30%", "1 2", True, 10**400])
def test_what_is_no_finite_number(cell):
    with pytest.raises(CellError, match="number"):
        parse_number(cell)


def test_only_clear_cases_tell_the_decimal_mark():
    assert decimal_marks(["1.234", "12", "a,b", 0.5]) == set()
    assert decimal_marks(["1.234", "0,5"]) == {","}


def test_text_and_headings_lose_what_cannot_be_seen():
    assert as_text("\u00a0Mu\u0308hle \u200b 1 ") == "Mühle 1"
    assert as_text(3.0) == "3"
    assert column_key(" Rated (MW) ") == "rated_mw"
