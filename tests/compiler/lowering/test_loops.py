"""Arrays and loops mean what they would mean written out by hand."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_agrees, load, program, run

import lundberg
from lundberg.compiler.chains.successors import Successors
from lundberg.runtime.formulas.expr import nodes

SETTINGS = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def constant(text):
    return np.asarray(program(f"time discrete | param a = {text}").params["a"]).tolist()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[i^2 for i in -1..2]", [1, 0, 1, 4]),
        ("[[10 * i + j for j in 0..2] for i in 1..2]", [[10, 11, 12], [20, 21, 22]]),
        ("[i\n  for i in 1..2]", [1, 2]),
        ("[sum([j for j in 1..i]) for i in 0..3]", [0, 1, 3, 6]),
        ("[all([j > 1 for j in 1..0]), any([j > 0 for j in 1..0])]", [1, 0]),
        ("1 < [1, 2, 3] <= 2", [0, 1, 0]),
        ("not [1, 2, 3] == 2 and [1, 1, 0] > 0", [1, 0, 0]),
        ("1 > 2 and [1, 2] > 0", [0, 0]),
        ("[1, 2] if [1, 2] > 1 else -1", [-1, 2]),
        ("mod([7, -7, 7, -7], [3, 3, -3, -3])", [1, 2, -2, -1]),
        ("sum(0.1 * [i for i in 0..999] <= 0.3)", 4),
    ],
)
def test_constants(text, value):
    assert constant(text) == value


@SETTINGS
@given(st.fractions(-99, 99, max_denominator=30), st.fractions(-9, 9, max_denominator=30).filter(bool))
def test_mod_is_exact(a, b):
    lowered = program("time discrete | param a = 1, b = 1 | walk S = mod(a, b)", a=a, b=b)
    assert lowered.process.walks[0].start.value == Fraction(a) % b


def test_all_and_any_are_and_and_or():
    head = "time discrete | param V = [[1, 2], [3, -1]] | walk S = [0, 0] | query q = P(ever {})"
    for short, long in [
        ("all(S > [1, 2])", "S[0] > 1 and S[1] > 2"),
        ("any(V @ S > 5)", "dot(V[0], S) > 5 or dot(V[1], S) > 5"),
    ]:
        assert program(head.format(short)).queries["q"].goals == program(head.format(long)).queries["q"].goals


def test_the_new_names_stay_free():
    model = "time discrete | param all = [1, 2], any = 3, mod = 2 | walk S = mod(any, mod) + all(all > 0)"
    assert program(model).process.walks[0].start.value == 2


# Each form, and the same by hand. `I` stands for the index, `J` for 2 - I, and `N` keeps draws' names apart.
GUARDS = ["", "when x[I] < 2", "when I < 2 and x[I + 1] > 0", "when any(x == I)", "when not all(x > 0)"]
RATES = ["1", "1 + I", "sum(x) / 2", "x[mod(I + 1, 3)]", "dot([1, 2, 3], x > I)", "sum([x[j] for j in 0..2]) * I"]
UPDATES = [
    ("x[I] = mod(x[I] + 1, 3)", "xI = mod(xI + 1, 3)"),
    ("x[2 - I] = max(x)", "xJ = max(x0, x1, x2)"),
    ("x = [x[1], x[2], x[0]]", "aN ~ x0; x0 = x1; x1 = x2; x2 = aN"),
    ("x[x[I]] = 1", "aN ~ xI; x0 = 1 if aN == 0 else x0; x1 = 1 if aN == 1 else x1; x2 = 1 if aN == 2 else x2"),
    ("x = Bernoulli(p=x / 2)", "x0 = Bernoulli(p=x0 / 2); x1 = Bernoulli(p=x1 / 2); x2 = Bernoulli(p=x2 / 2)"),
    ("x = 2 if x == 0 else 0", "x0 = 2 * (x0 == 0); x1 = 2 * (x1 == 0); x2 = 2 * (x2 == 0)"),
    (
        "x = Bernoulli(p=1 / x) if x > 0 else 2",
        "; ".join(f"x{i} = Bernoulli(p=1 / x{i}) if x{i} > 0 else 2" for i in range(3)),
    ),
]


def moves(text):
    """The weight from each of the 27 states to each."""
    states = np.indices((3, 3, 3)).reshape(3, -1) * 1.0
    found, matrix = Successors(program(text).process).of(states), np.zeros((27, 27))
    np.add.at(matrix, (found.origin, ([9, 3, 1] @ found.values).astype(int)), found.weight)
    return matrix


@SETTINGS
@given(
    st.sampled_from(GUARDS),
    st.none() | st.sampled_from(RATES),
    st.lists(st.sampled_from(UPDATES), min_size=1, max_size=2),
)
def test_a_loop_over_an_array_is_its_rules_over_single_states(guard, rate, updates):
    time, head = ("continuous", f"{guard} rate {rate}") if rate else ("discrete", f"{guard} step")
    rule = f"{head}: {'; '.join(short for short, _ in updates)}".replace("I", "i")
    by_hand = [f"time {time}", "state x0 in 0..2 = 0, x1 in 0..2 = 0, x2 in 0..2 = 0", "let x = [x0, x1, x2]"]
    for i in range(3):
        written = "; ".join(long.replace("N", str(n)) for n, (_, long) in enumerate(updates))
        by_hand.append(f"{head}: {written}".replace("I", str(i)).replace("J", str(2 - i)))
    looped = moves(f"time {time} | state x[3] in 0..2 = 0 | for i in 0..2 {rule}")
    assert looped == pytest.approx(moves("\n".join(by_hand)), abs=1e-14)


def test_nested_loops_may_form_a_triangle_and_an_empty_one_has_no_rules():
    model = """time continuous | state x[4] in 0..9 = 0
        for i in 0..3 for j in i + 1..3 rate 10 * i + j: x[i] += 1
        for i in 4..3 rate 1: x[i] += 1"""
    assert [rule.weight.value for rule in program(model).process.stages[0]] == [1, 2, 3, 12, 13, 23]


def test_what_no_turn_changes_is_built_once():
    model = "time continuous | state x[300] in 0..1 = 0 | for i in 0..299 rate (i + 1) * sum(x): x[i] = 1"
    assert len(list(nodes(*(rule.weight for rule in program(model).process.stages[0])))) < 4 * 300


def test_a_law_in_a_list_is_drawn_for_each_entry_and_a_named_draw_once():
    model = """time discrete | law X = Normal(sd=1) | walk S = 0
        step: z ~ X; S += sum([X + z for i in 1..4])
        for i in 1..5 step: S += X
        query q = P(S > 30 at 1)"""
    assert_agrees(run(model), stats.norm.sf(30 / math.sqrt(4 + 16 + 5)))


def test_a_param_sets_the_size_in_a_sweep_and_in_solve():
    model = load("""time continuous | param n = 2, wear = 0.1 | state x[n] in 0..1 = 0
        for i in 0..n - 1 when x[i] == 0 rate wear * (i + 1): x[i] = 1
        query q = P(all(x) at 1) | query parts = solve(q == 1e-3, n) | query worn = solve(q == 1e-3, wear)""")

    def truth(n, wear=0.1):
        return np.prod(1 - np.exp(-wear * np.arange(1, n + 1)))

    assert [result.value for result in model.sweep("q", n=[1, 3, 5])] == pytest.approx([truth(1), truth(3), truth(5)])
    assert truth(2, model.run("worn").value) == pytest.approx(1e-3)
    assert model.run("parts").value == next(n for n in range(1, 9) if truth(n) <= 1e-3)


@pytest.mark.parametrize(
    ("rules", "method", "limit"),
    [
        ("state y[300] in real = 0 | step: y = y / 2; S += Normal(sd=1)", "tilt", "limit of 300 dimensions"),
        ("step: S += max(Bernoulli(p=[0.01 for i in 1..99]))", "tilt", "more than 50 draws"),
    ],
)
def test_a_method_declines_too_many_parts_by_name(rules, method, limit):
    with pytest.raises(lundberg.Refused, match=limit):
        run(f"time discrete | walk S = 0 | {rules} | query q = P(S > 5 at 9)", method)
