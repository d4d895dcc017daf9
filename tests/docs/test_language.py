import re
from pathlib import Path

from support import program

from lundberg.compiler.lowering.functions import FUNCTIONS
from lundberg.dsl import limits
from lundberg.dsl.tokens import RESERVED

PAGE = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")


def test_the_opening_model_lowers():
    assert list(program(PAGE.split("```")[1]).queries) == ["ruin", "capital"]


def test_the_page_has_every_limit_function_and_reserved_word():
    stated = {int(figure.replace(",", "")) for figure in re.findall(r"\d+(?:,\d{3})*", PAGE)} | {2**53}
    assert {name for name, value in vars(limits).items() if name.isupper() and value not in stated} == set()
    assert [name for name in FUNCTIONS if not re.search(f"`{name}[`(]", PAGE)] == []
    assert set(PAGE.split("```text")[1].split("```")[0].split()) == RESERVED
