import datetime
import re

import openpyxl
import pytest

import lundberg
from lundberg.dsl import limits

CLAIMS = [["Claims of 2023"], [], ["Date", "Loss"], [datetime.date(2023, 1, 5), 1.234], [None, 1e-20], ["x", "$2,500"]]


def read(folder, sheets, arguments='column="Loss"', hidden=()):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.remove(book.worksheets[0])
    book.active = len(sheets) - 1
    book.save(folder / "claims.xlsx")
    (folder / "model.rare").write_text(f'time discrete\nparam x = csv("claims.xlsx", {arguments})')
    return lundberg.load(folder / "model.rare").params["x"].tolist()


def test_the_first_sheet_that_shows_is_read_with_all_its_digits(tmp_path):
    sheets = {"old": [["Loss"], [1]], "2023": CLAIMS, "2024": [["Loss"], [2]]}
    assert read(tmp_path, sheets, hidden=["old"]) == [1.234, 1e-20, 2500]


def test_a_sheet_by_name_and_a_column_by_number(tmp_path):
    assert read(tmp_path, {"a": [[1]], "Fire": CLAIMS}, 'column=1, sheet="fire"') == [1.234, 1e-20, 2500]


def test_text_with_decimal_commas_stands_beside_numbers(tmp_path):
    assert read(tmp_path, {"a": [["Loss"], [1.234], ["1.234,5"]]}, 'column="Loss", decimal=","') == [1.234, 1234.5]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([["Loss"], [1], ["#DIV/0!"], [2]], "`#DIV/0!` in row 3"),
        ([["Loss"], [1], ["#N/A"]], "`#N/A` in row 3"),
        ([["Loss"], [1], ["=A2*2"]], "NO SAVED VALUE!` in row 3"),
        ([["Loss"], [1], [2], ["=SUM(A2:A3)"]], "`SUM(A2:A3)` in row 4"),
        ([["Loss"], [1.234], ["1.234,5"]], "differ in decimal mark"),
        ([["Loss"], [True], [2]], "`True` in row 2"),
        ([["Loss"], [1], [datetime.date(2023, 1, 5)]], "`2023-01-05` in row 3"),
        ([[None, "Loss"], ["a", 1], ["b"]], "row 3, column `Loss` of `claims.xlsx` is empty"),
        ([[], ["Cause", "Loss"], ["a", 0.1], ["b", 0.2], ["b Total", 0.1 + 0.2]], "row 5 of `claims.xlsx` looks like"),
        ([], "no rows of numbers"),
    ],
)
def test_doubt_names_the_row(tmp_path, rows, words):
    with pytest.raises(lundberg.ModelError, match=re.escape(words)):
        read(tmp_path, {"a": rows})


def test_an_unknown_sheet_lists_the_others(tmp_path):
    with pytest.raises(lundberg.ModelError, match="its sheets are `2023` and `2024`"):
        read(tmp_path, {"2023": CLAIMS, "2024": CLAIMS}, 'sheet="fire"')


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_held(tmp_path):
    with pytest.raises(lundberg.ModelError, match="401 rows and 16,384 columns, and the limit is 5,000,000 cells"):
        read(tmp_path, {"a": [["Loss"], *[[1]] * 399, {"XFD": 1}]})


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 1000)
    with pytest.raises(lundberg.ModelError, match="unpacks to more than the limit of 1,000 bytes"):
        read(tmp_path, {"a": CLAIMS})
