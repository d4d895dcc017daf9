"""Each model in tests/bad has its messages beside it. `UPDATE_EXPECTED=1 pytest tests/dsl` rewrites them."""

import os
import pickle
import re
from pathlib import Path

import pytest
from support import program

from lundberg.compiler.lowering.model import lower
from lundberg.dsl import limits
from lundberg.dsl.diagnostics import InvalidModel, nearest, render
from lundberg.dsl.grammar import grammar
from lundberg.dsl.parser import parse
from lundberg.dsl.source import Source

BAD = Path(__file__).absolute().parent.parent / "bad"


@pytest.mark.parametrize("path", sorted(BAD.glob("*.rare")), ids=lambda path: path.stem)
def test_bad_model(path):
    with pytest.raises(InvalidModel) as caught:
        lower(parse(Source.read(path)))
    report = f"{caught.value}\n".replace(f"{BAD}{os.sep}", "")
    if os.environ.get("UPDATE_EXPECTED"):
        path.with_suffix(".expected").write_text(report, encoding="utf-8")
    assert report == path.with_suffix(".expected").read_text(encoding="utf-8")
    terminals = {terminal.name for terminal in grammar().terminals if len(terminal.name) > 1}
    for diagnostic in caught.value.diagnostics:
        assert diagnostic.hint
        assert not terminals & set(re.findall(r"\w+", f"{diagnostic.message} {diagnostic.hint}"))


def test_the_caret_stands_under_the_mistake_after_tabs_and_wide_letters():
    source = Source("\tlet 保険 = oops", "m.rare")
    _, line, caret, _ = render(source.diagnostic_at((1, 11), "message", "hint", width=4)).split("\n")
    assert line == "   1 |  let 保険 = oops"
    assert caret == "     | " + " " * 12 + "^^^^"


def test_a_long_line_is_cut_around_the_mistake():
    source = Source("a" * 5000 + "?" + "b" * 5000)
    _, line, caret, _ = render(source.diagnostic_at((1, 5001), "message", "hint")).split("\n")
    assert len(line) < 120
    assert line[caret.index("^")] == "?"


@pytest.mark.parametrize("line", ["param = 1\n", "let a = nothing\n"])
def test_the_number_of_errors_is_bounded(line):
    with pytest.raises(InvalidModel) as caught:
        program("time discrete\n" + line * 100)
    assert len(caught.value.diagnostics) == limits.ERRORS


def test_an_error_survives_a_trip_between_processes():
    error = InvalidModel([Source("a").diagnostic_at((1, 1), "message", "hint")])
    assert pickle.loads(pickle.dumps(error)).diagnostics == error.diagnostics


@pytest.mark.parametrize(("name", "match"), [("premum", "premium"), ("u", "U"), ("weather", None)])
def test_nearest(name, match):
    assert nearest(name, ["U", "premium", "claims"]) == match
