import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import program

from lundberg.dsl.diagnostics import InvalidModel
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Const, Lookup, Op, State, Walk


def formula(text, declarations="", **overrides):
    return (
        program(f"time discrete\n{declarations}\nquery q = E({text} given ever t > 0)", **overrides).queries["q"].value
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1 + 0.2 - 0.3", 0),
        ("10 - 2 - 3 + 1", 6),
        ("12 / 2 / 3 * 5", 10),
        ("-2^2 + 2^3^2 + 2**-1", Fraction(1017, 2)),
        ("162 / 60 >= 2.7", 1),
        ("162 / 60 > 2.7", 0),
        ("(1 < 2 < 3) + (1 < 3 < 2) + (not 1 != 1)", 2),
        ("1 / 0 if 1 > 2 else 7", 7),
        ("1 > 2 and 1 / 0 > 1", 0),
        ("floor(-0.5) + ceil(0.5) + abs(-3) + sqrt(2.25)", Fraction(9, 2)),
        ("min(3, 1, inf) + max([4, 9]) + sum(max([1, 5], 2))", 17),
        ("mean([1, 2]) + len([[1, 2]]) + norm([3, 4]) + norm(-1)", Fraction(17, 2)),
        ("([[1, 2], [3, 4]] @ [1, 10])[1]", 43),
        ("([1, 10] @ [[1, 2], [3, 4]])[1]", 42),
        ("([[1, 2], [3, 4]] @ transpose([[1, 2], [3, 5]]))[0][1]", 13),
        ("dot([1, 2], [3, 4]) + sum(diag([1, 2]) - 2 * identity(2)) + sum(diag([[1, 2], [3, 4]]))", 15),
        ("sum(identity(100) @ (0.5 * identity(100) + 1)) + max(diag(identity(500)))", 10051),
        ("+".join(["0.1"] * 5000), 500),
    ],
    ids=lambda value: str(value)[:40],
)
def test_constants_are_exact(text, value):
    result = formula(text).value
    assert isinstance(result, Fraction)
    assert result == value


def test_pi_is_there_until_the_user_takes_the_name():
    assert formula("pi") == Const(math.pi)
    assert formula("pi", "param pi = 3") == Const(Fraction(3))


FREE_WORDS = """P E S N pi e lambda gamma time state step density rest real max sum decay solve exponent skip if else
start stationary discrete walk law let param drift noise target query transitions csv Normal λ Prämie"""


@pytest.mark.parametrize("name", FREE_WORDS.split())
def test_a_word_that_is_not_reserved_can_name_anything(name):
    as_param = program(f"""
        time discrete
        param {name} = 1/2
        state k in {name} * 0..1 = 0
        walk W = {name}
        law X = {name} * Normal(sd={name})
        when {name} > 0 prob {name}: W += X;
            k = 1 if {name} > 0 else 0
        prob 1 - {name}: skip
        query {name} = P(ever max({name}, W) > sum([{name}]))
        query other = decay({name}, {name})
    """)
    assert as_param.process.stages[0][0].weight == Const(Fraction(1, 2))
    assert as_param.queries["other"].param == name
    as_walk = program(f"time continuous\nwalk {name} = 0\ndrift {name} = 1\nrate 1: skip;\n{name} += 1")
    assert as_walk.process.stages[0][0].increments[0].value == Const(Fraction(1))
    as_label = program(f"time discrete\nstate k in {{a, {name}}} = {name}\nprob rest: k = {name}")
    assert as_label.process.states[0].start == 1
    assert as_label.process.stages[0][0].weight is None


def test_greater_is_a_swapped_less():
    assert formula("U > 1", "walk U = 0") == Op("lt", (Const(Fraction(1)), Walk(0)))


def test_params_keep_their_names():
    declarations = "param a = 2, r = [1, 2], M = [r, r]"
    assert [formula(text, declarations).origin for text in ("a", "r[1]", "M[1][0]")] == ["a", "r[1]", "M[1][0]"]
    assert [part.origin for part in formula("a * r[0]", declarations).origin.operands] == ["a", "r[0]"]


@pytest.mark.parametrize("size", [2, 50])
@pytest.mark.parametrize("text", ["M[i][j]", "M[i, j]", "(M[i] * 1)[j]", "(M + 0 * t * j)[i][j]"])
def test_indexing_by_states(size, text):
    matrix = np.arange(size * size).reshape(size, size) / 10
    entry = formula(text, "param M = 0\nstate i in 0..1 = 0, j in 0..1 = 0", M=matrix)
    states = np.array([[0.0, 0, 1, 1], [0, 1, 0, 1]])
    assert evaluate(entry, Frame(states)).tolist() == matrix[:2, :2].ravel().tolist()


def test_equal_lookups_compare_equal():
    left, right = formula("r[i] * r[i]", "param r = [1, 2]\nstate i in 0..1 = 0").operands
    assert isinstance(left, Lookup)
    assert left == right


def test_a_guard_may_keep_an_index_in_range():
    rule = program("time continuous\nparam r = [1, 2]\nstate i in 0..2 = 0\nwhen i < 2 rate r[i]: i += 1")
    assert rule.process.stages[0][0].weight.indices == (State(0),)


def test_a_shared_label_takes_its_place_from_the_state_beside_it():
    declarations = "state a in {up, down} = down, b in {down, up} = down"
    both = formula("a == up and up == b", declarations)
    assert evaluate(both, Frame(np.array([[0.0, 0, 1], [1, 0, 1]]))).tolist() == [1, 0, 0]
    process = program(f"time discrete\n{declarations}\nstep: b = up if a == up else down").process
    assert [state.start for state in process.states] == [1, 0]
    assert evaluate(process.stages[0][0].states[0].value, Frame(np.array([[0.0, 1]]))).tolist() == [1, 0]


@pytest.mark.parametrize(
    "given", ["0.1", "a / 20", 0.1, np.float32(0.1), Fraction(1, 10), Decimal("0.1"), np.array(0.1)]
)
def test_an_override_is_exact_and_later_params_follow(given):
    assert formula("c", "param a = 2, b = 1 / 0, c = 3 * b", b=given).value == Fraction(3, 10)


def test_a_large_array_stays_in_doubles_and_is_copied():
    data = np.arange(1_000_000) / 10
    lowered = program("time discrete\nparam x = 0, y = 2 * x\nwalk S = 0\nstep: S += Empirical(data=y)", x=data)
    data[:] = 0
    (table,) = lowered.process.stages[0][0].drawings[0].law.arguments
    assert table.values[7] == 1.4
    assert lowered.params["x"][7] == 0.7


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"premum": 1}, "no param `premum`.*did you mean `premium`"),
        ({"U": 1}, "its params are `premium`"),
        ({"premium": "1 +"}, "--set premium:1:4: error: expected a value"),
        ({"premium": ""}, "expected a value"),
        ({"premium": "1,5"}, "decimal point"),
        ({"premium": "1\nwalk V = 0"}, "found `walk`"),
        ({"premium": "other"}, "--set premium:1:1: error: `other` is not declared"),
        ({"premium": "t"}, "must be constant"),
        ({"premium": "9^9^9"}, "too large"),
        ({"premium": 10**400}, "too large"),
        ({"premium": [1, math.nan]}, r"is NaN at \[1\]"),
        ({"premium": np.ma.masked_equal([1, 2], 2)}, "masked"),
        ({"premium": []}, "is empty"),
        ({"premium": np.zeros((1, 1, 1))}, "2 axes"),
        *(
            ({"premium": value}, "not made of real numbers")
            for value in (None, 1j, ["1"], [[1], [1, 2]], {}, [1, None])
        ),
    ],
)
def test_a_bad_override(overrides, words):
    with pytest.raises(InvalidModel, match=f"(?s){words}"):
        program("time discrete\nparam premium = 1\nwalk U = premium", **overrides)


def _combine(inner):
    operations = ["({} + {})", "({} - {})", "({} * {})", "{} - {}", "{} * {}", "-{} + {}", "min({}, {})", "max({}, {})"]
    choices = ["({} if {} > {} else x)", "({} if not {} <= {} < 2 else y)", "[{}, {}, {}][1 + (x < y)]"]
    return st.one_of(
        st.builds(str.format, st.sampled_from(operations), inner, inner),
        st.builds(str.format, st.sampled_from(choices), inner, inner, inner),
    )


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.recursive(st.sampled_from(["x", "y", "0", "1", "3"]), _combine, max_leaves=8), st.integers(-3, 3))
def test_formulas_mean_what_they_do_in_python(text, x):
    expected = eval(text, {"x": x, "y": 2})
    assert formula(text, f"param x = {x}, y = 2").value == expected
    symbolic = formula(text, "state x in -3..3 = 0\nwalk y = 0")
    assert evaluate(symbolic, Frame(np.array([float(x)]), np.array([2.0]))) == expected
