"""A decay rate is right, or refused with the cause."""

import math

import pytest
from support import run

import lundberg

STEPS = "time discrete | param u = 10 | walk S = {} | step: S += {} | query p = P({}) | query d = decay(p, u)"
QUEUE = (
    "time continuous | param u = 10 | state q in 0..inf = 1 | rate {}: q += 1 | when q > 0 rate {}: q -= 1 | "
    "query p = P(q >= {} before q == 0) | query d = decay(p, u)"
)
OUTAGE = (
    "time continuous | param u = 30 | state down in 0..1 = 0 | transitions down = [[-{0}, {0}], [5.5, -5.5]] | "
    "walk S = u, R = u | drift S = -2.5 if down else 1.5 | drift R = -3 if down else 1 | "
    "query p = P(ever {1}) | query d = decay(p, u)"
)
MOTIONS = (
    "time continuous | param u = 3 | walk X = 0, Y = 0 | drift X = {} | drift Y = {} | "
    "noise X = Normal(sd=1) | noise Y = Normal(sd=1) | query p = P({}) | query d = decay(p, u)"
)


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (MOTIONS.format(-2, -0.7, "ever X > u and Y > u"), 2.7 + math.sqrt(2 * 4.49)),
        (MOTIONS.format(1, 0, "X > u before abs(Y) > 1"), math.sqrt(1 + math.pi**2 / 4) - 1),
        (MOTIONS.format(0, 0.5, "X > u before abs(Y) > 2"), math.sqrt(0.25 + math.pi**2 / 16)),
        (MOTIONS.format(0, 0, "X > u before abs(Y) > 1"), math.pi / 2),
        (MOTIONS.format(0, 0, "t > u before abs(Y) > 1"), math.pi**2 / 8),
        (MOTIONS.format(0, 0, "X > u before abs(Y) > u"), 0),
        (OUTAGE.format(4e-20, "S < 0"), 5.5 / 2.5),
        (OUTAGE.format(4e-13, "S < 0 and R < 0"), 5.5 / 2.5),
        (STEPS.format(100, "Normal(mean=-1, sd=1)", "ever S > u"), 2),
        (STEPS.format(0, "Normal(mean=-1e-9, sd=1)", "ever S > u"), 2e-9),
        (STEPS.format(0, "Normal(mean=1, sd=1)", "ever S > u"), 0),
        (STEPS.format(0, "Lomax(shape=3, scale=1) - 1", "t >= u before S < -3"), 0),
        (QUEUE.format(30, "min(q, 60)", "u"), math.log(2)),
        (QUEUE.format(1, 1.01, "u"), math.log(1.01)),
        (
            "time continuous | param u = 10 | state x in 0..2 = 0 | when x == 0 rate 1: x = 2 | "
            "when x == 0 rate 1e-30: x = 1 | when x == 1 rate 0.01: x = 2 | query p = P(x < 2 at u) | "
            "query d = decay(p, u)",
            0.01,
        ),
    ],
)
def test_the_rate_is_that_of_the_closed_form(text, rate):
    assert run(text, "auto", "d").value == pytest.approx(rate, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (STEPS.format(0, "Normal(sd=1)", "t >= u before abs(S) > 3"), "hems it in"),
        (MOTIONS.format(1, 0, "X > u before (u / 3 < X < u / 2 and Y < u)"), "blocks the likeliest path"),
        (STEPS.format(0, "Pareto(shape=2, scale=1)", "log(S) > u at 1"), "moves the level too fast"),
        (STEPS.format(0, "Weibull(shape=0.5, scale=1)", "S > u^2 at 1"), "moves the level too fast"),
        (STEPS.format(0, "Lomax(shape=u, scale=1)", "S > 10 at 1"), "changes the model"),
        (STEPS.format(0, "Normal(mean=-1e-14, sd=1)", "ever S > u"), "rounding would decide"),
        (QUEUE.format(2, "1 + q / 200", "u"), "do not settle"),
        (MOTIONS.format(-1, 0, "ever X > u within 1e8"), "faster than any exponential"),
    ],
)
def test_a_rate_that_would_be_wrong_is_refused(text, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        run(text, "auto", "d")


def test_a_staircase_has_the_slope_of_its_trend():
    result = run(QUEUE.format(1, 2, "u / 7"), "auto", "d")
    assert abs(result.value / (math.log(2) / 7) - 1) < result.rel_error < 0.01


def test_a_chain_that_ends_says_so():
    result = run(QUEUE.format("q < 200", 2, "u"), "auto", "d")
    assert result.value == pytest.approx(math.log(2)) and "only the rate up to 192" in result.warnings[0]
