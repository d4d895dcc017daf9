"""Formulas in queries, and earlier answers inside later ones."""

import math
import pickle
from decimal import Decimal

import pytest
from scipy.stats import norm

import lundberg
from lundberg.api.queries.desk import Desk
from lundberg.api.queries.session import Session
from lundberg.api.settings import Settings

RUIN = """time continuous
param u = 100, c = 1.25
walk U = u
drift U = c
rate 1: U -= Exponential(mean=1)
query ruin = P(ever U < 0)
"""
SUM = """time discrete
param x = 6
walk S = 0
step: S += Normal(sd=1)
query a = P(S > x at 4)
query b = P(S > x at 4)
"""
TAIL = norm.sf(3)


def run(text, query="q", **settings):
    return lundberg.loads(text).run(query, **{"seed": 1, "jobs": 1, **settings})


def assert_near(result, truth):
    assert abs(result.value - truth) < 4 * result.rel_error * abs(result.value)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("1 / ruin", lambda p: 1 / p),
        ("log(ruin)", Decimal.ln),
        ("1 - (1 - ruin)^1000", lambda p: 1000 * p),
        ("1 - exp(-ruin * u)", lambda p: 5000 * p),
        ("sqrt(ruin) if ruin > 0 else log(-1 * ruin)", Decimal.sqrt),
        ("cdf(Normal(sd=1), quantile(Normal(sd=2), ruin) / 2) + 0 * c", lambda p: p),
    ],
)
def test_a_value_beyond_doubles_keeps_its_digits(formula, truth):
    result = lundberg.loads(f"{RUIN}query q = {formula}", u=5000).run("q")
    assert abs(result.decimal / truth(Decimal("0.8") * Decimal(-1000).exp()) - 1) < 1e-8
    assert (result.method, result.paths, result.status) == ("exact", 0, "done")


def test_one_answer_used_twice_is_correlated_with_itself_and_two_runs_are_not():
    model = lundberg.loads(SUM + "query copy = 2 * a\nquery same = copy / a\nquery square = a * a\nquery ratio = a / b")
    a, b, same, square, ratio = (
        model.run(name, paths=4000, seed=1, jobs=1, method="tilt") for name in ("a", "b", "same", "square", "ratio")
    )
    assert (same.value, same.rel_error) == (2, pytest.approx(0, abs=1e-30))
    assert square.rel_error == pytest.approx(2 * a.rel_error, rel=1e-2)
    assert a.value != b.value
    assert ratio.value == pytest.approx(a.value / b.value)
    assert ratio.rel_error == pytest.approx(math.hypot(a.rel_error, b.rel_error), rel=1e-2)


def test_inputs_are_refined_where_the_formula_magnifies_their_errors():
    result = run(SUM + "query q = a^4 / b", method="tilt")
    assert result.rel_error <= 0.01
    assert_near(result, TAIL**3)


def test_each_answer_is_computed_once_at_each_point(monkeypatch):
    planned, plan = [], Desk.plan
    monkeypatch.setattr(Desk, "plan", lambda desk, *args: planned.append(args[1]) or plan(desk, *args))
    model = lundberg.loads(RUIN + "query odds = ruin / (1 - ruin)\nquery again = odds * (1 - ruin)")
    with Session(Settings(1, jobs=1)) as session:
        results = list(session.results(model.program, model.queries, {"u": [10, 20]}))
    assert planned == ["ruin", "ruin"]
    assert [r.value for r in results[-2:]] == pytest.approx([0.8 * math.exp(-2), 0.8 * math.exp(-4)])


def test_an_inner_answers_error_passes_through_the_outer_question():
    text = RUIN.replace("u = 100", "u = 10") + "query low = P(ever U < 0 within 5)\nquery q = P(ever U < u - 1 / low)"
    low, outer = (run(text, name, paths=4000) for name in ("low", "q"))
    assert outer.log10 * math.log(10) == pytest.approx(math.log(0.8) - 0.2 / low.value)
    assert low.rel_error > 0.01
    assert outer.is_probability and outer.rel_error > 0.9 * 0.2 / low.value * low.rel_error


def test_the_mean_beyond_a_solved_quantile():
    result = run(SUM + "query var = solve(a == 0.001, x)\nquery q = E(S given S > var at 4)", method="tilt")
    assert_near(result, 2 * norm.pdf(norm.isf(0.001)) / 0.001)


def test_a_formula_can_be_solved_and_a_level_can_be_an_answer():
    text = RUIN + "query odds = 1 / ruin\nquery q = solve(odds == 1e6, u)\nquery half = solve(ruin == ruin / 2, u)"
    assert run(text).value == pytest.approx(5 * math.log(0.8e6))
    assert run(text, "half").value == pytest.approx(100 + 5 * math.log(2))


def test_a_whole_answer_can_be_a_number_of_steps():
    text = SUM + "query n = 4 * (a < 1)\nquery q = P(S > x at n)"
    assert_near(run(text, method="tilt"), TAIL)


def test_a_declared_name_wins_and_no_word_is_reserved():
    text = RUIN + "param P = 2, elasticity = 3\nquery u = P(ever U < 0)\nquery E = P * elasticity\nquery q = E * u"
    assert run(text).value == 600


def test_doubts_and_refusals_are_passed_on():
    doubtful = run(SUM + "query q = 1 / a", method="plain", paths=4000)
    assert doubtful.status == "doubtful" and doubtful.warnings[0].startswith("`a`: do not trust")
    with pytest.raises(lundberg.Refused, match=r"it rests on `ruin`: .*does not answer"):
        run(RUIN + "query q = 1 / ruin", method="regenerative")
    with pytest.raises(lundberg.Refused, match=r"undefined at ruin = 1\.64892e-9"):
        run(RUIN + "query q = log(ruin - 1)")
    with pytest.raises(lundberg.ModelError, match=r"is negative \(for ruin = "):
        run(RUIN + "query q = P(ever U < 0 within log(ruin))")


def test_a_difference_that_may_be_0_ends_with_a_warning():
    result = run(SUM + "query q = a - b", method="tilt", rel_error=0.05)
    assert result.interval[0] < 0 < result.interval[1]
    assert result.status == "done" and "cannot be told from 0" in result.warnings[0]


def test_the_other_commands_take_such_queries():
    model = pickle.loads(pickle.dumps(lundberg.loads(RUIN + "query d = -log(ruin)\nquery q = P(ever U < u - d)")))
    assert {check.status for check in model.check("q")} == {"holds"}
    assert "`q` is asked at the value of `d`" in str(model.explain("q"))
    assert all(path.walks[0, -1] < 80 for path in model.paths("q", 2, seed=1))
    found = lundberg.loads(SUM + "query q = 1 / a", x=3).verify("q", seed=1, jobs=1, paths=4000)
    assert found.verdict == "agree"
