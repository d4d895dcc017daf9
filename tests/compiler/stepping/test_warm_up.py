"""A stationary start of real states."""

import math

import pytest
from scipy import special
from support import assert_agrees, run

import lundberg

SERIES = "time discrete | state x in real | start stationary | "
AUTOREGRESSION = SERIES + "step: x = 400 + 0.6 * x + Normal(sd=0.8) | "  # a mean of 1000 and a variance of 1


@pytest.mark.parametrize(
    ("rest", "truth"),
    [
        ("walk S = 0 | step: S += x - 1000 | query p = P(S > 2 at 2)", special.ndtr(-2 / math.sqrt(3.2))),
        ("query p = P(x > 1001 before x < 999)", 0.5),
        ("state n in 0..inf = 5 | step: n += 1 | query p = E(n + t + (x > 1000) given n >= 0 at 3)", 11.5),
    ],
)
def test_walks_counters_and_the_clock_wait_for_the_warm_up(rest, truth):
    result = run(AUTOREGRESSION + rest, "plain", rel_error=0.02)
    assert_agrees(result, truth)
    assert "warm-up" in result.warnings[0]


def test_splitting_reaches_a_rare_start():
    # The stationary waiting time of an M/M/1 queue at a load of 1/4.
    text = SERIES + "step: x = max(x + Exponential(mean=1) - Exponential(mean=4), 0) | query p = P(x > 16 at 0)"
    assert_agrees(run(text, "splitting", rel_error=0.06), math.exp(-12) / 4)


@pytest.mark.parametrize(
    ("rules", "reason"),
    [
        ("step: x += Normal(sd=1)", "no stationary law"),
        ("step: x = x", "not random"),
        ("step: x = t + Normal(sd=1)", "may depend on no walk"),
    ],
)
def test_what_has_no_stationary_law_is_refused(rules, reason):
    with pytest.raises(lundberg.Refused, match=reason):
        run(f"{SERIES}{rules} | query p = P(x > 3 at 1)", "plain")
