"""Exact long-run averages, against the closed forms of small chains."""

import math
from decimal import Decimal

import pytest
from support import assert_agrees, load, run

import lundberg

QUEUE = """time continuous | param load = 0.5, K = inf | state q in 0..K = 0
when q < K rate load: q += 1 | when q > 0 rate 1: q -= 1 | """
BRANCHING = "time continuous | state n in 0..inf = 1 | rate {} * n: n += 1 | rate n: n -= 1 | "
# From 0 it is trapped in 1, or swings between 2 and 3 with period 2.
FORK = """time discrete | state x in 0..3 = {} | when x == 0 prob 0.25: x = 1 | when x == 0 prob 0.75: x = 2
when x >= 2 prob 1: x = 5 - x | when x == 1 prob 1: skip | """


@pytest.mark.parametrize(
    ("model", "query", "truth"),
    [
        (QUEUE.replace("inf", "100"), "P(q == K at inf)", 0.5**101 / (1 - 0.5**101)),
        (QUEUE.replace("inf", "9"), "E(q given q > 7 at inf)", 25 / 3),
        (QUEUE, "E(q at inf)", 1),
        (QUEUE, "E(q - 3 at inf)", -2),
        (QUEUE, "P(q >= 1500 at inf)", Decimal(2) ** -1500),
        (QUEUE + "walk U = 0 | drift U = q | ", "P(q > 0 at inf)", 0.5),
        (FORK.format(0), "P(x == 3 at inf)", 0.375),
        (FORK.format(2), "E(x at inf)", 2.5),
        (BRANCHING.format(0.5), "P(n == 0 at inf)", 1),
    ],
)
def test_the_value_is_exact(model, query, truth):
    result = run(f"{model}query a = {query}")
    assert result.method == "exact" and not result.warnings and result.rel_error < 1e-9
    assert_agrees(result, truth)


@pytest.mark.parametrize(
    ("model", "query"), [(QUEUE, "q < 0"), (BRANCHING.format(0.5), "n > 3"), (FORK.format(0), "x == 0")]
)
def test_states_that_paths_leave_for_good_have_no_share(model, query):
    assert run(f"{model}query a = P({query} at inf)").summary.startswith("exactly 0")


@pytest.mark.parametrize(
    ("model", "query", "reason"),
    [
        (QUEUE.replace("0.5", "1.2"), "E(q at inf)", "no stationary law"),
        (BRANCHING.format(2), "P(n == 0 at inf)", "too many others pass"),
        (QUEUE, "P(q > t at inf)", "the query depends on `t`"),
        (QUEUE + "rate 1 / (1 + t): q += 1 | ", "E(q at inf)", "the rules behind the query depend on `t`"),
        (QUEUE + "walk U = 0 | drift U = q - 5 | ", "P(U > 1 at inf)", "nothing holds the walk `U`"),
        (FORK.format(0), "E(x given x == 0 at inf)", "undefined"),
    ],
)
def test_a_query_without_a_long_run_law_is_refused(model, query, reason):
    with pytest.raises(lundberg.Refused, match=reason):
        run(f"{model}query a = {query}")


def test_the_other_commands_serve_it_or_say_why_not():
    model = load(QUEUE + "query tail = P(q >= 3 at inf) | query most = solve(tail == 1e-3, load)")
    assert math.isclose(model.run("most", jobs=1).value, 0.1, rel_tol=1e-4)
    checks = {check.name: check.status for check in model.check("tail")}
    assert checks["long-run law"] == checks["method"] == "holds"
    assert "π(x)·Q(x, y) = 0" in str(model.explain("tail"))
    with pytest.raises(lundberg.Refused, match="no paths of its own"):
        model.paths("tail")


def test_cycles_give_a_chain_a_second_opinion():
    result = run(QUEUE + "query a = P(q >= 3 at inf)", "regenerative", rel_error=0.05)
    assert "only a pilot shows" in result.warnings[0]
    assert_agrees(result, 1 / 8)
