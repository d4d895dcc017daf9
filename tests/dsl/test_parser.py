from fractions import Fraction
from importlib import resources

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lark import Lark

from lundberg.dsl import tree
from lundberg.dsl.diagnostics import InvalidModel
from lundberg.dsl.grammar import load
from lundberg.dsl.parser import parse, parse_expression
from lundberg.dsl.source import Source


def bracketed(node):
    """The tree as text, with every operation in brackets."""
    match node:
        case tree.Number(value) | tree.Text(value) | tree.Name(value):
            return str(value)
        case tree.Unary(operator, operand):
            return f"({operator} {bracketed(operand)})"
        case tree.Operators(operands, operators):
            rest = (f" {sign} {bracketed(operand)}" for sign, operand in zip(operators, operands[1:], strict=True))
            return f"({bracketed(operands[0])}{''.join(rest)})"
        case tree.Power(base, exponent):
            return f"({bracketed(base)} ^ {bracketed(exponent)})"
        case tree.Conditional(then, condition, otherwise):
            return f"({bracketed(then)} if {bracketed(condition)} else {bracketed(otherwise)})"
        case tree.Comprehension(item, tree.Loop(index, tree.Range(low, high))):
            return f"[{bracketed(item)} for {index.text} in {bracketed(low)}..{bracketed(high)}]"
        case tree.Vector(items):
            return f"[{', '.join(map(bracketed, items))}]"
        case tree.Index(array, indices):
            return f"{bracketed(array)}[{', '.join(map(bracketed, indices))}]"
        case tree.Call(function, arguments):
            parts = ((f"{a.name.text}=" if a.name else "") + bracketed(a.value) for a in arguments)
            return f"{function.text}({', '.join(parts)})"


def statements(text):
    return parse(Source(text)).statements


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b * c - d", "(a + (b * c) - d)"),
        ("a / b * c @ d", "(a / b * c @ d)"),
        ("-a ^ 2", "(- (a ^ 2))"),
        ("a ^ -b ** c", "(a ^ (- (b ^ c)))"),
        ("2 * -3", "(2 * (- 3))"),
        ("0 < a <= b != c", "(0 < a <= b != c)"),
        ("(0 < a) == b", "((0 < a) == b)"),
        ("not a < b and c or d", "(((not (a < b)) and c) or d)"),
        ("a if b else c if d else e", "(a if b else (c if d else e))"),
        ("m[i][j + 1]", "m[i, (j + 1)]"),
        ("[[1, 2,], [3, 4],]", "[[1, 2], [3, 4]]"),
        ("Gamma(shape=2, rate=t,)", "Gamma(shape=2, rate=t)"),
        ("f(not=1, t=inf, at=a == b)", "f(not=1, t=inf, at=(a == b))"),
        ("if if if else else", "(if if if else else)"),
        ("rated + int + tt + info", "(rated + int + tt + info)"),
        ("a − 2 × b ≥ c ÷ 3 · d", "((a - (2 * b)) >= (c / 3 * d))"),
        ("a\u00a0≤\u202f∞ ∧ ¬b ∨ c\u200b ≠ 1", "(((a <= inf) and (not b)) or (c != 1))"),
        ("csv(“a – b.csv”, column=‘Schäden # 1’)", "csv(a – b.csv, column=Schäden # 1)"),
        ("λ + Pra\u0308mie + 保険料 + दावा + x₁ + \u00b5", "(λ + Prämie + 保険料 + दावा + x₁ + \u03bc)"),
    ],
)
def test_expression(text, expected):
    assert bracketed(parse_expression(Source(text))) == expected


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2.7", Fraction(27, 10)),
        (".5", Fraction(1, 2)),
        ("5.", 5),
        ("1_000_000", 10**6),
        ("1.25E8", 125_000_000),
        ("1e−6", Fraction(1, 10**6)),
        ("1e-400", Fraction(1, 10**400)),
    ],
)
def test_numbers_are_exact(text, value):
    assert parse_expression(Source(text)).value == value


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        ("", []),
        ("\n\n# a comment\n  \ntime discrete # another\n\n# the end", ["Clock"]),
        ("param a = 1, b = [1,\n  # a row\n  2]\nlet c = a", ["Param", "Param", "Let"]),
        ("param a = 1,\n      b = 2", ["Param", "Param"]),
        ("state k in -1..n = 0, w in {a, b}, y ∈ real = 0\nstart stationary", ["State"] * 3 + ["Stationary"]),
        ("when a drift U = 1, V = 2\nwhen a noise S[0] = W", ["FlowRule"] * 3),
        ("step: a = 1;  # and then\n\n  b −= 1\nstep: skip", ["Rule", "Rule"]),
        ("step:\n  z ~ X;\n  state = z;\nrate 1: a = 1;\nquery p = P(ever a);", ["Rule", "Rule", "Query"]),
        ("law X = density -log(x) for x in 0..1", ["Density"]),
        ("law X = density (1 - x) * 2 for x in 0..1", ["Density"]),
        ("law X = density * Y, Z = density - Y, W = density", ["Law"] * 3),
        ("law density = density density for density in density..density", ["Density"]),
        ("query a = E(E given P before P)\nquery b = solve(solve == 1, decay)", ["Query"] * 2),
    ],
)
def test_statements(text, kinds):
    assert [type(statement).__name__ for statement in statements(text)] == kinds


def test_a_range_is_not_two_decimals():
    (state,) = statements("state q in 1..3")
    assert (state.values.low.value, state.values.high.value) == (1, 3)


def test_real_and_skip_are_keywords_only_when_alone():
    plain, ranged, rule = statements("state a in real, b in real..5\nstep: skip; skip += 1; skip")
    assert plain.values is None
    assert ranged.values.low.text == "real"
    assert [update.place.name.text for update in rule.updates] == ["skip"]


def test_spans_point_into_the_text_as_written():
    source = Source("time discrete\r\n\tlet λ = 3 − (a × b)")
    product = parse(source).statements[1].value.operands[1]
    assert source.excerpt(product.span) == "(a × b)"
    assert source.site(product.span) == (2, 14)


def test_the_grammar_has_no_conflict(caplog):
    # Lark settles a shift/reduce conflict by shifting, and says so only in its log.
    text = resources.files("lundberg.grammars").joinpath("lundberg.lark").read_text(encoding="utf-8")
    with caplog.at_level("DEBUG", logger="lark"):
        Lark(text, parser="lalr", lexer="basic", start=["statement", "expr"], debug=True)
    assert "conflict" not in caplog.text


def test_saved_tables_parse_alike_and_damaged_ones_are_rebuilt(tmp_path):
    tables, text = tmp_path / "tables", '?expr: /[0-9]/ -> number\nstatement: "a"'
    for damage in (None, None, b"", b"junk"):
        if damage is not None:
            tables.write_bytes(damage)
        assert load(text, tables).parse("7", start="expr").value == 7
        assert tables.stat().st_size > 100
    assert load(text, tables / "not" / "writable").parse("7", start="expr").value == 7


def _combine(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "@", "^", "<", "==", "and", "or"]), inner).map(
            lambda parts: "({} {} {})".format(*parts)
        ),
        st.tuples(st.sampled_from(["-", "not"]), inner).map(lambda parts: "({} {})".format(*parts)),
        st.tuples(inner, inner, inner).map(lambda parts: "({} if {} else {})".format(*parts)),
        st.tuples(inner, inner, inner).map(lambda parts: "[{} for step in {}..{}]".format(*parts)),
        st.lists(inner, min_size=1, max_size=3).map(lambda items: f"[{', '.join(items)}]"),
        inner.map(lambda argument: f"Law(rate={argument})"),
    )


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    st.recursive(st.sampled_from(["1", "t", "P", "if", "else", "step", "real", "skip", "λ"]), _combine, max_leaves=12)
)
def test_printed_trees_parse_back(text):
    assert bracketed(parse_expression(Source(text))) == text


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.text(st.integers(0, 0x2FFF).map(chr) | st.sampled_from('a1 ([,=\n"#;'), max_size=30))
def test_any_text_parses_or_is_reported_inside_itself(text):
    source = Source(f"param a = {text}")
    try:
        assert parse(source).statements
    except InvalidModel as error:
        for diagnostic in error.diagnostics:
            assert 1 <= diagnostic.column <= len(source.line(diagnostic.line)) + 1
        assert all(line.isprintable() for line in str(error).split("\n"))
