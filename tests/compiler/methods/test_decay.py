"""A decay rate is right, or refused with the cause."""

import math

import pytest
from support import run

import lundberg

STEPS = "time discrete | param u = 10 | walk S = {} | step: S += {} | query p = P({}) | query d = decay(p, u)"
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
        (STEPS.format(100, "Normal(mean=-1, sd=1)", "ever S > u"), 2),
        (STEPS.format(0, "Normal(mean=-1e-9, sd=1)", "ever S > u"), 2e-9),
        (STEPS.format(0, "Normal(mean=1, sd=1)", "ever S > u"), 0),
        (STEPS.format(0, "Lomax(shape=3, scale=1) - 1", "t >= u before S < -3"), 0),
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
    ],
)
def test_a_rate_that_would_be_wrong_is_refused(text, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        run(text, "auto", "d")
