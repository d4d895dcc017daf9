import json
import re
from importlib import resources

import pytest

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.lowering.calls import BUILT_LAWS
from lundberg.compiler.lowering.functions import FUNCTIONS
from lundberg.compiler.lowering.of_laws import OF_LAWS
from lundberg.dsl.grammar import grammar
from lundberg.dsl.tokens import RESERVED, STATEMENT_WORDS

EDITOR = json.loads(resources.files("lundberg.grammars").joinpath("lundberg.tmLanguage.json").read_text("utf-8"))
PATTERNS = {pattern["name"].removesuffix(".lundberg"): pattern["match"] for pattern in EDITOR["patterns"]}


def words(*scopes):
    """The words that the patterns of these scopes list in plain groups, such as `(drift|noise)`."""
    return {
        word for scope in scopes for group in re.findall(r"\(([\w|]+)\)", PATTERNS[scope]) for word in group.split("|")
    }


def test_the_editor_knows_exactly_the_keywords_laws_and_functions():
    keywords = {terminal.pattern.value for terminal in grammar().terminals if terminal.pattern.value.isalpha()}
    assert keywords >= RESERVED | set(STATEMENT_WORDS)
    assert words(*PATTERNS.keys() - {"support.type.law", "support.function"}) == keywords | {"rest"}
    assert words("support.type.law") == {*FAMILIES, *BUILT_LAWS}
    assert words("support.function") == {*FUNCTIONS, *OF_LAWS, "csv"}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("state q in 0..15 # in", "state:keyword in:keyword 0:constant ..:keyword 15:constant # in:comment"),
        ("rate r: Gamma(rate=2.5)", "rate:keyword Gamma:support rate:variable =:keyword 2.5:constant"),
        ("  state = P + drift", "=:keyword +:keyword"),
    ],
)
def test_highlighting(line, expected):
    scopes = [scope.split(".")[0] for scope in PATTERNS]
    either = "|".join(f"(?P<s{i}>{pattern})" for i, pattern in enumerate(PATTERNS.values()))
    assert " ".join(f"{m[0]}:{scopes[int(m.lastgroup[1:])]}" for m in re.finditer(either, line)) == expected
