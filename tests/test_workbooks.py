"""Formulas, line numbers and stray cells in .xlsx files."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from graphfuse.files.tables import Format, read_table

ROWS = np.random.default_rng(0).normal(size=(9, 2)).round(2)
BODY = [[f"row{k}", *row] for k, row in enumerate(ROWS.tolist(), 2)]
HEAD = ["id", "x", "y"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(rows, values=(), *, is_calculated=False, **cells):
    """Write a workbook, whose first formulas have these saved values."""
    book = openpyxl.Workbook()
    values = iter(values)
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.calculation.fullCalcOnLoad = not is_calculated
    plain = io.BytesIO()
    book.save(plain)

    def with_value(found):
        value = next(values, None)
        if value is None:
            return found[0]
        kind = ' t="str"' if isinstance(value, str) else ""
        return f"<c {found[1]}{kind}>{found[2]}<v>{value}</v>"

    with zipfile.ZipFile(plain) as source, zipfile.ZipFile("in.xlsx", "w") as target:
        for name in source.namelist():
            xml = source.read(name).decode()
            target.writestr(
                name, re.sub(r'<c (r="\w+")>(<f>.*?</f>)<v ?(/|></v)>', with_value, xml)
            )


def read(drop=(), **given):
    table = read_table(Path("in.xlsx"), Format(**given))
    return table.numbers(table.features(None, table.find(drop)))


@pytest.mark.parametrize("saved", [None, 0], ids=["openpyxl", "xlsxwriter"])
@pytest.mark.parametrize("line", [2, 5, 11])
def test_a_row_of_formulas_that_were_never_calculated_is_refused(saved, line):
    rows = [HEAD, *BODY]
    rows.insert(line - 1, ["new", "=1+1", "=2+2"])
    save(rows, [saved] * 2)
    with pytest.raises(ValueError, match=f"line {line}, cell B{line}: its formula was never"):
        read(allow_missing=True)
    np.testing.assert_array_equal(read(skip_lines={line}), ROWS)


@pytest.mark.parametrize("saved", [None, 0], ids=["openpyxl", "xlsxwriter"])
def test_such_a_column_can_be_dropped(saved):
    save([[*HEAD, "sum"], *([*row, "=1+1"] for row in BODY)], [saved] * 9)
    with pytest.raises(ValueError, match=r"cell D2.*--drop"):
        read()
    np.testing.assert_array_equal(read(["sum"]), ROWS)


def test_a_sheet_of_nothing_but_formulas_is_refused():
    save([["x", "y"], *[["=1", "=2"]] * 5])
    with pytest.raises(ValueError, match="cell A2: its formula was never"):
        read()


def test_a_formula_may_be_a_title(caplog):
    save([["=TODAY()"], HEAD, *BODY])
    np.testing.assert_array_equal(read(), ROWS)
    assert "unused (title): line 1" in caplog.text


def test_saved_values_are_used_even_zeros_and_empty_text(caplog):
    save([HEAD, *BODY, ["z", "=0", "=1"], ['=""']], [0, 1, ""], is_calculated=True)
    np.testing.assert_array_equal(read(), [*ROWS, [0, 1]])
    assert "formula" not in caplog.text
    save([HEAD, *BODY, ["z", "=0", 1], ["w", "=2", 1]], [0, 2])
    np.testing.assert_array_equal(read(), [*ROWS, [0, 1], [2, 1]])
    assert "may not have been calculated: cell B11" in caplog.text


def test_lines_are_the_rows_of_the_sheet_whatever_their_cells_hold():
    save([["id", "x\n(mm)", "y"], *BODY], A3="two\nlines", C7="oops")
    with pytest.raises(ValueError, match="line 7, column y"):
        read()
    table = read_table(Path("in.xlsx"), Format(skip_lines={7}))
    assert table.names == ["id", "x\n(mm)", "y"]
    assert table.text(0) == ["row2", "two\nlines", *(f"row{k}" for k in (4, 5, 6, 8, 9, 10))]


def test_stray_cells_are_named(caplog):
    save([HEAD, *BODY], XFD4="note")
    np.testing.assert_array_equal(read(), ROWS)
    assert "unused (far beside the table): cell XFD4" in caplog.text
    save([HEAD, *BODY], A20000="note")
    with pytest.raises(ValueError, match=r"cell A20000.*--skip-lines 20000"):
        read(allow_missing=True)
    np.testing.assert_array_equal(read(allow_missing=True, skip_lines={20000}), ROWS)


def test_a_formula_in_the_header_is_refused():
    save([["id", "x", "=A1"], *BODY])
    with pytest.raises(ValueError, match="line 1, cell C1: its formula was never calculated"):
        read()


def test_an_array_formula_that_was_never_calculated_fills_no_cell():
    save([[*HEAD, "z"], *BODY], D2=ArrayFormula("D2:D10", "=B2:B10*2"))
    with pytest.raises(ValueError, match="line 3, cell D3: its formula was never calculated"):
        read(skip_lines=frozenset({2}))


def test_an_empty_workbook_and_an_absent_sheet_are_named():
    save([])
    with pytest.raises(ValueError, match="no rows of data"):
        read()
    with pytest.raises(ValueError, match="no sheet 'May'; the sheets are Sheet"):
        read(table="May")
