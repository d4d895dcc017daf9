"""Chains in continuous time whose rules or queries read `t`, against Poisson and binomial laws."""

import math

import numpy as np
import pytest
from scipy import linalg, stats
from support import run

import lundberg

COUNT, QUEUE = "rate 1: x += 1", "rate 1: x += 1 | when x > 0 rate 4: x -= 1"


def exact(rules: str, query: str, states: str = "x in 0..inf = 0") -> lundberg.Result:
    return run(f"time continuous | state {states} | {rules} | query p = {query}", "exact")


def late_overflow() -> float:
    moves = np.diag(np.ones(79), 1) + np.diag(np.full(79, 4.0), -1)
    moves -= np.diag(moves.sum(axis=1))
    law = linalg.expm(3 * moves)[0]
    return law[6:].sum() + law[:6] @ (1 - linalg.expm(7 * moves[:6, :6]).sum(axis=1))


def above_the_line() -> float:
    """The count reaches k while k >= 10.5 + 2t, for t up to 10."""
    law, total, time = np.eye(60)[0], 0.0, 0.0
    for level in range(11, 32):
        end = min((level - 10.5) / 2, 10)
        law, time = np.convolve(law, stats.poisson.pmf(np.arange(60), end - time))[:60], end
        total, law[level:] = total + law[level:].sum(), 0
    return total


def weibull(shape: float) -> str:
    return f"rate max(10 - x, 0) * {shape} / 1e3 * (t / 1e3)^({shape} - 1): x += 1"


@pytest.mark.parametrize(
    ("rules", "query", "truth"),
    [
        (QUEUE, "P(ever x > 5 and t > 3 within 10)", late_overflow()),
        (COUNT, "P(t >= 50 before x >= 3)", stats.poisson.cdf(2, 50)),
        (COUNT, "P(ever x >= 10.5 + 2 * t within 10)", above_the_line()),
        (COUNT, "P(ever x >= 20 and t == 2 within 10)", stats.poisson.sf(19, 2)),
        (COUNT, "P(ever x >= 20 and t >= 2 within 2)", stats.poisson.sf(19, 2)),
        (COUNT, "P(x >= 9 before t >= 1)", stats.poisson.sf(8, 1)),
        ("rate 1 - exp(-((t - 3.77) / 0.01)^2): x += 1", "P(x == 0 at 10)", math.exp(0.01 * math.pi**0.5 - 10)),
        ("rate min(1, abs(t - 3.77) / 0.01): x += 1", "P(x == 0 at 10)", math.exp(0.01 - 10)),
        ("rate 1e-3 + exp(-(t - 500)^2): x += 1", "P(ever x >= 9 within 1000)", stats.poisson.sf(8, 1 + math.pi**0.5)),
        (
            "rate 1e-9 * (t + 90 * exp(-(t - 377)^2)): x += 1",
            "P(ever x >= 1 within 1000)",
            -math.expm1(-1e-9 * (5e5 + 90 * math.pi**0.5)),
        ),
        ("rate 1 / (1 + t)^3: x += 1", "P(ever x >= 5)", stats.poisson.sf(4, 0.5)),
        (COUNT, "E(exp(-t) given ever x >= 3)", 1 / 8),
        (COUNT, "E(1 - t given ever x >= 1 and t >= 2)", -1 - math.exp(-2)),
        ("rate 1 + sin(t): x += 1", "P(x >= 30 at 7)", stats.poisson.sf(29, 8 - math.cos(7))),
        ("when mod(t, 24) < 8 rate 0.1: x += 1", "P(ever x >= 40 within 240)", stats.poisson.sf(39, 8)),
        (
            "rate 1e-4 + exp(-(t - 37)^2 / 1e-4): x += 1",
            "P(ever x >= 4 within 100)",
            stats.poisson.sf(3, 0.01 + 0.01 * math.sqrt(math.pi)),
        ),
        (weibull(0.2), "P(ever x >= 9 within 1e-7)", stats.binom.sf(8, 10, -math.expm1(-0.01))),
        (weibull(3), "P(ever x >= 9 within 10)", stats.binom.sf(8, 10, -math.expm1(-1e-6))),
        (weibull(0.5), "E(t given ever x >= 1)", 20.0),
    ],
)
def test_it_agrees_with_independent_values(rules, query, truth):
    assert exact(rules, query).value == pytest.approx(truth, rel=1e-7, abs=0)


def test_parts_that_age_alike_are_counted():
    result = exact(
        "for i in 0..39 when x[i] == 0 rate 2 * t / 1e6: x[i] = 1", "P(ever sum(x) >= 6 within 10)", "x[40] in 0..1 = 0"
    )
    assert result.value == pytest.approx(stats.binom.sf(5, 40, -math.expm1(-1e-4)), rel=1e-7, abs=0)


@pytest.mark.parametrize("speed", [1, 1e4])
def test_a_long_chain_is_integrated_whether_or_not_it_is_stiff(speed):
    """Infinitely many servers: the count stays Poisson."""
    result = exact(
        f"when x < 250 rate {speed} * t: x += 1 | rate {speed} * x: x -= 1", "P(x >= 9 at 2)", "x in 0..250 = 0"
    )
    assert result.value == pytest.approx(stats.poisson.sf(8, 2 + math.expm1(-2 * speed) / speed), rel=1e-7, abs=0)


def test_a_target_that_opens_too_late_is_impossible():
    assert exact(COUNT, "P(ever x >= 3 and t > 2 within 2)").value == 0


@pytest.mark.parametrize(("rule", "cause"), [("rate 5 - t", "negative"), ("rate 1 / t", "too steeply")])
def test_a_bad_rate_is_named(rule, cause):
    with pytest.raises(lundberg.LundbergError, match=cause):
        exact(f"{rule}: x += 1", "P(ever x >= 30 within 10)")
