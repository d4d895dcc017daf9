"""Glynn's estimator against eigenvalues, with its constant and its moment condition."""

import math

import pytest
from support import assert_agrees, run

import lundberg
from lundberg.compiler.methods.regenerative import plan as regenerative

BUFFER = "time discrete | state q in 0..inf = 1 | prob 0.3: q += 1 | when q > 0 prob 0.7: q -= 1 | prob rest: skip | "
SERVERS = "time continuous | state n in 0..inf = 1 | rate 2: n += 1 | rate n: n -= 1 | "


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(regenerative, "_SEARCH_MOVES", regenerative._SEARCH_MOVES[:1])


def cycles(text, rel_error=0.02):
    return run(text, "regenerative", rel_error=rel_error)


@pytest.mark.parametrize(
    "text",
    [
        BUFFER + "query p = exponent(q == 3)",
        BUFFER + "query p = exponent(q == 50)",
        BUFFER.replace("= 1 |", "= 7 |", 1) + "query p = exponent(q == 8)",
        SERVERS + "query p = exponent(n == 0)",
    ],
    ids=["frequent hits", "rare hits", "a start next to the target", "infinitely many states"],
)
def test_the_exponent_and_its_constant(text):
    result, exact = cycles(text), run(text, "exact")
    assert_agrees(result, exact)
    assert result.extras["constant"] == pytest.approx(exact.extras["constant"], rel=0.04)
    assert not result.warnings


def test_a_periodic_walk_between_two_barriers():
    text = "time discrete | walk S = 0 | prob 0.5: S += 1 | prob 0.5: S -= 1 | query p = exponent(abs(S) >= 5)"
    assert_agrees(cycles(text), -math.log(math.cos(math.pi / 10)))


def test_a_real_state_with_an_atom():
    # Each step hits with the same tiny chance, which is then the exponent.
    text = "time discrete | state w in real = 0 | step: w = max(Normal(sd=1), 0) | query p = exponent(w > 6)"
    assert_agrees(cycles(text, 0.05), math.erfc(6 / math.sqrt(2)) / 2)


def test_a_return_by_a_drift_is_no_hit():
    # An M/M/1 workload: busy periods begin at the rate 1/4, and pass b with the chance exp(-b/2) / 2, to first order.
    text = "time continuous | walk V = 0 | when V > 0 drift V = -1 | rate 0.5: V += Exponential(mean=1) | "
    assert_agrees(cycles(text + "query p = exponent(V > 20)", 0.05), math.exp(-10) / 8, 0.002)


@pytest.mark.parametrize(("switching", "warned"), [(4, False), (0.9, True)])
def test_the_moment_condition(switching, warned):
    # Both states hit at the rate 1, which is the exponent. Cycles die out at the rate 1 + switching.
    text = f"time continuous | state k in 0..2 = 0 | when k < 2 rate {switching}: k = 1 - k | "
    result = cycles(text + "when k < 2 rate 1: k = 2 | query p = exponent(k == 2)", 0.05)
    assert_agrees(result, 1)
    assert any("Glynn's interval needs over 2" in warning for warning in result.warnings) == warned


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (SERVERS.replace("rate n:", "when n > 0 rate 4:") + "query p = exponent(n == 0)", "straying far"),
        ("time discrete | state x in real = 0 | step: x = x / 2 + Normal(sd=1) | query p = exponent(x > 3)", "an atom"),
        (BUFFER + "query p = exponent(q > t + 5)", "depend on t"),
    ],
)
def test_refusals_name_the_cause(text, reason):
    with pytest.raises(lundberg.Refused, match=reason):
        cycles(text)
