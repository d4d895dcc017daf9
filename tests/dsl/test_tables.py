import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lundberg.compiler.lowering.model import lower
from lundberg.dsl.diagnostics import InvalidModel
from lundberg.dsl.parser import parse
from lundberg.dsl.source import Source

LOSS = ', column="Loss"'
LOSSES = [1234.5, -2.25, 3]
CLEAN = "Year,Loss,Région\n2020,1234.5,a\n2021,-2.25,b\n2022,3,c\n"


def read(folder, content, arguments=""):
    (folder / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    source = Source(f'time discrete\nparam x = csv("data.csv"{arguments})', folder / "model.rare")
    return lower(parse(source)).params["x"].tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace("\n", "\r\n").rstrip(),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", " , ", ",\t")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Claims; all regions, 2020 to 2022\nReport,2023\n\n" + CLEAN,
        "Loss\n" + CLEAN,
        CLEAN.replace("\n", "\n\n,,\n  \n"),
        CLEAN.replace("Loss", "  LOSS\u00a0"),
        CLEAN.replace("a\n", '"a, and\n""b"""\n'),
        CLEAN.replace("-", "−").replace("3,c", "+3e0,c"),
        "Year,Loss\n2020,1234.5,\n2021,-2.25,\n2022,3,\n",
        "loss,Loss\n0,1234.5\n0,-2.25\n0,3\n",
        'Year,Loss\n2020,"1,234.5"\n2021, "-2.25"\n2022,3\n',
        "Year;Loss\n2020;1.234,5\n2021;-2,25\n2022;3\n",
        "Year;Loss\n2020;1\u202f234,5\n2021;-2,25\n2022;3\n",
        "Year;Loss\n2020;1'234.5\n2021;-2.25\n2022;3\n",
        "Loss\n1234,5\n-2,25\n3\n",
        'Loss\n"1234,5"\n"-2,25"\n3\n',
        "Claims, by size\nLoss\n1,234.5\n\n-2.25\n3\n",
    ],
)
def test_a_column_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content, LOSS) == LOSSES


@pytest.mark.parametrize(
    ("content", "arguments", "expected"),
    [
        ("1,2\n3,4\n", "", [[1, 2], [3, 4]]),
        ("a,b\n1,2\n3,4\n", "", [[1, 2], [3, 4]]),
        ("Rates\n0.5,2\n3,4.5\n", "", [[0.5, 2], [3, 4.5]]),
        ("Rates;;\na;b;\n0,5;2;\n3;4,5;\n", "", [[0.5, 2], [3, 4.5]]),
        ("1,5\n2\n", "", [[1.5], [2]]),
        (CLEAN, ', columns=["loss", "Year"]', [[1234.5, 2020], [-2.25, 2021], [3, 2022]]),
        (CLEAN, ", column=1", LOSSES),
        ("2020,2021\n1,2\n", ', column="2021"', [2]),
        ("Loss, EUR\n1,5\n", ', column="Loss, EUR"', [1.5]),
        ("Loss\n1\n2\n3\n", LOSS, [1, 2, 3]),
        ("Loss\n１２．５\n", LOSS, [12.5]),
        ("Loss\n1.234\n", LOSS, [1.234]),
        ("Loss\n0,234\n1,234\n", LOSS, [0.234, 1.234]),
        ("Loss\n1,234\n12,34,567\n", LOSS, [1234, 1234567]),
        ("Loss\n1,234\n", LOSS + ', decimal="."', [1234]),
        ("Loss\n1,234\n", LOSS + ', decimal=","', [1.234]),
        ("Loss\n1.234\n", LOSS + ', decimal=","', [1234]),
        ("1,234\n5,678\n", ', delimiter=","', [[1, 234], [5, 678]]),
        ("1,234\n5,678\n", ', decimal="."', [[1234], [5678]]),
        ("1\t2\n", ', delimiter="\\t"', [[1, 2]]),
        ('Loss\n"$1,200.00"\n($300.50)\n$ (2)\n-$4\n5\n6-\n', LOSS, [1200, -300.5, -2, -4, 5, -6]),
        ("a;Loss\nb;1.234,50 €\nc;-980,00 €\nd;7,- €\n", LOSS, [1234.5, -980, 7]),
        ("Loss,Share\nCHF 1'200,1.5%\nCHF 3,(12 %)\n", "", [[1200, 0.015], [3, -0.12]]),
        ('Date,Loss\n2020-01-05,"$90,000.00"\n2020-01-06,12\n', ", column=1", [90000, 12]),
        ("Claim,Loss\nnumber,EUR\nA,12\n", ", column=1", [12]),
        ("Kind,Loss\nTotal loss,9\nDent,4\nDent,5\nTotal loss,90\nDent,1\nTotal loss,70\n", LOSS, [9, 4, 5, 90, 1, 70]),
        ("Loss\n0.125\n0.125\n0.25\n0.5\n", LOSS, [0.125, 0.125, 0.25, 0.5]),
        ("Loss,Note\n1," + "long " * 40_000 + "\n", LOSS, [1]),
        ("Ort,Loss\nMünster,25\n".encode("cp850"), LOSS, [25]),
        *((f"a,{name}\nb,25\n".encode(page), f', column="{name}"', [25])
          for name, page in [("Größe", "cp850"), ("Größe", "mac_roman"), ("Убыток", "cp1251"), ("損害", "cp932")]),
    ],
    ids=lambda value: str(value)[:40],
)  # fmt: skip
def test_other_layouts(tmp_path, content, arguments, expected):
    assert read(tmp_path, content, arguments) == expected


@pytest.mark.parametrize(
    ("content", "arguments", "words"),
    [
        (CLEAN.replace("-2.25", ""), LOSS, "the cell in row 3, column `Loss` of `data.csv` is empty"),
        ("Title\n\n" + CLEAN.replace(",-2.25,b", ""), LOSS, "row 5, column `Loss` of `data.csv` is empty"),
        ('Loss\n1\n""\n2\n', LOSS, "row 3, column `Loss` of `data.csv` is empty"),
        *((f"Loss\n{cell}\n1\n", arguments, f"`{cell}` in row 2") for cell in ("n/a", "NaN", "inf", "1O0", "<5", "1_0")
          for arguments in (LOSS, "")),
        ("1,x\n2,3\n", "", "`x` in row 1, column 2"),
        ("1,2\n3\n4,5,6\n", "", "row 3 of `data.csv` has 3 cells, but row 1 has 2"),
        ("1.5,2\n3\n", "", "row 2, column 2 of `data.csv` is empty"),
        (CLEAN + "Total:,1235,\n", LOSS, "row 5 of `data.csv` looks like a total"),
        (CLEAN + ",1235.25,\n", LOSS, "row 5 of `data.csv` looks like a total"),
        (CLEAN + "Total,none,\n", LOSS, "`none` in row 5"),
        (CLEAN.replace("1234", "1,234"), LOSS, "row 2 of `data.csv` has 4 cells, but row 1 has 3"),
        (CLEAN.replace("1234.5,a", "1,234,"), LOSS, "row 2 of `data.csv` has 4 cells"),
        (CLEAN.replace(",b", ',"b'), LOSS, "row 3 of `data.csv` has a quotation mark that is never closed"),
        ("Loss\n1,234\n5\n", LOSS, "row 2, column `Loss` of `data.csv` is ambiguous: it may be 1234 or 1.234"),
        ('Year,Loss\n1,"1,234"\n', LOSS, 'add `decimal="."`'),
        ("Year;Loss\n1;1.234\n", LOSS, "is ambiguous"),
        ("1,234\n5,678\n", "", "it may be one number or several"),
        ("Loss\n1,5\n2,5\n", "", "it may be one number or several"),
        ("Year;Loss\n1;1,5\n2;2.5\n", LOSS, "differ in decimal mark"),
        ("Year;Loss\n1;1,5\n", LOSS + ', decimal="."', 'is not a number with `decimal="."`'),
        ("Loss\n1e999\n", LOSS, "too large"),
        (CLEAN, ', column="Los"', "did you mean `Loss`?"),
        (CLEAN, ', column="Amount"', "its columns are `Year`, `Loss` and `Région`"),
        (CLEAN, ", column=3", "its columns run from 0 to 2"),
        ("1,2\n", LOSS, "it has no header"),
        ("Loss,Loss\n1,2\n", LOSS, "2 columns named `Loss`"),
        ("Loss\n", LOSS, "no rows of numbers"),
        ("", LOSS, "no rows of numbers"),
        (b"%PDF", "", "not a plain text file"),
        (b"PK\x03\x04", "", "not a workbook that can be read"),
        ("Loss\n1.234 €\n", LOSS, "is ambiguous"),
        (CLEAN, ', sheet="a"', "has no sheets"),
        ("Loss\n$5\n€6\n", LOSS, "`€6` in row 3, column `Loss` of `data.csv` and `$5` in row 2"),
        ("Loss\n5%\n0\n6\n", LOSS, "`6` in row 4"),
        *((f"Loss\n1\n{cell}\n", LOSS, f"`{cell}` in row 3") for cell in ("(5", "(-5)", "$5%", "5k", "$$5")),
        ('Cause,Loss\nFire,1\n",2\n",3\nFlood,4\n', LOSS, "row 3 of `data.csv` has a quotation mark that swallows"),
        ('Loss;Note\n1;"a\n2;b\n3;c"\n4;d\n', LOSS, "row 2 of `data.csv` has a quotation mark that swallows"),
        ("Date,Loss\n2020-01-05,open\n2020-01-06,12\n", ", column=1", "`open` in row 2"),
        ("2020-01-05,open\n2020-01-06,12\n", ", column=1", "`open` in row 1"),
        ("Claim,Loss\nA,see note\nB,12\n", ", column=1", "`see note` in row 2"),
        ("Loss\npending\n12\n", ", column=0", "`pending` in row 2"),
        ("Claim,Loss\nA,10\nB,20\nTotal 2023,30\n", LOSS, "row 4 of `data.csv` looks like a total"),
        ("Claim,Loss\nA,10\nB,20\nTotal 2023,29\n", LOSS, "row 4 of `data.csv` looks like a total"),
        ("Claim,Loss\nAll (total),30\nA,10\nB,20\n", LOSS, "row 2 of `data.csv` looks like a total"),
        ("Y,Claim,Loss\n1,A,1\n1,B,2\n1,Summe A,3\n2,C,9\n", LOSS, "row 4 of `data.csv` looks like a total"),
        ("Claim,Loss\nA,10.5\nB,200\n,210.5\nC,7\nD,300\n,307\nE,1\n", LOSS, "row 4 of `data.csv` looks like a total"),
        ("Loss\n10.11\n20.22\n35.33\n65.67\n", LOSS, "row 5 of `data.csv` looks like a total"),
        ("Loss\n10\n20\n35\n65\n\n7\n50\n1\n58\n", LOSS, "row 5 of `data.csv` looks like a total"),
    ],
)  # fmt: skip
def test_doubt_is_reported(tmp_path, content, arguments, words):
    with pytest.raises(InvalidModel, match=re.escape(words)):
        read(tmp_path, content, arguments)


def test_a_large_table_keeps_every_digit(tmp_path):
    matrix = np.random.default_rng(1).lognormal(sigma=8, size=(300, 40))
    assert read(tmp_path, "\n".join(",".join(map(repr, row)) for row in matrix.tolist())) == matrix.tolist()


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(["", ",.", " .", ".,", " ,", "'."]),
    st.sampled_from([0, 1, 2, 3]),
)
def test_a_styled_column_is_read_rightly_or_called_ambiguous(tmp_path_factory, units, delimiter, marks, places):
    cells = [f"{unit / 10**places:{',' if marks else ''}.{places}f}" for unit in units]
    cells = [cell.translate(str.maketrans(",.", marks or ",.")) for cell in cells]
    content = f"Note{delimiter}Loss\n" + "".join(f'a{delimiter}"{cell}"\n' for cell in cells)
    arguments = LOSS + (', decimal=","' if marks == ".," and not places and delimiter != ";" else "")
    try:
        assert read(tmp_path_factory.getbasetemp(), content, arguments) == [unit / 10**places for unit in units]
    except InvalidModel as error:
        assert "is ambiguous" in str(error)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.text('10,.;\t\n" a-', max_size=25), st.sampled_from(["", ', column="a"', ", column=0", ', decimal=","']))
def test_any_text_gives_finite_numbers_or_a_message(tmp_path_factory, content, arguments):
    try:
        assert np.isfinite(read(tmp_path_factory.getbasetemp(), content, arguments)).all()
    except InvalidModel as error:
        assert error.diagnostics[0].line == 2
