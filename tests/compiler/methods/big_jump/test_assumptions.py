"""What the compiler concludes from a tail, on both sides of each condition."""

import math

import pytest
from heavy_models import LOGNORMAL, LOMAX, WEIBULL, insurer, walk
from support import assert_agrees, load, run

import lundberg


def checks(text):
    return {check.name: check for check in load(text).check()}


@pytest.mark.parametrize(
    ("step", "method"),
    [
        (f"{LOMAX} - 2", "big-jump"),
        (f"Normal(sd=1) - {LOMAX}", "tilt"),
        (f"min({LOMAX}, 5) - 2", "tilt"),
        ("Weibull(shape=0.99, scale=1) - 2", "big-jump"),
        ("Weibull(shape=1, scale=1) - 2", "tilt"),
        (f"log(1 + {LOMAX}) - 2", "tilt"),
        ("exp(Exponential(rate=3)) - 2", "big-jump"),
    ],
)
def test_the_tail_toward_the_target_chooses_the_method(step, method):
    assert checks(walk(step, "P(ever S > 30)"))["method"].detail.startswith(method)


@pytest.mark.parametrize(
    ("claim", "tail", "moments"),
    [
        (LOMAX, "regularly varying with index 2.5", "and so is the variance"),
        (f"{LOGNORMAL} + Lomax(shape=1.8, scale=0.1)", "regularly varying with index 1.8", "variance is infinite"),
        (WEIBULL, "subexponential", "and so is the variance"),
        ("Pareto(shape=1, scale=1)", "regularly varying with index 1", "infinite toward the target"),
    ],
)
def test_the_checks_name_the_heaviest_tail(claim, tail, moments):
    found = checks(insurer(claim, 100, "P(ever U < 0 within 5)"))
    assert tail in found["tail index"].detail and moments in found["finite mean"].detail


@pytest.mark.parametrize(
    ("claim", "premium", "reason"),
    [("Pareto(shape=1, scale=0.001)", 1e6, "infinite mean"), (LOMAX, 1, "without drift"), (LOMAX, 0.99, "drift leads")],
)
def test_ruin_is_certain(claim, premium, reason):
    text = insurer(claim, 1e6, premium=premium)
    result = run(text)
    assert result.value == 1 and reason in result.summary
    assert checks(text)["drift"].status == "fails"


def test_the_least_loading_makes_it_uncertain():
    assert checks(insurer(LOMAX, 1e6, premium=1.001))["drift"].status == "holds"


@pytest.mark.parametrize(("query", "power"), [("P(ever U < 0)", "-1.5"), ("P(ever U < 0 within 5)", "-2.5")])
def test_decay_is_zero_and_gives_the_power(query, power):
    result = run(insurer(LOMAX, 100, query) + " | query d = decay(q, u)", "auto", "d")
    assert result.value == 0 and f"power {power}" in result.summary


def test_solve_finds_a_level_far_out():
    result = run(insurer(LOMAX, 100) + " | query s = solve(q == 1e-12, u)", "big-jump", "s")
    assert_agrees(result, 1.5 * (0.25e-12) ** (-1 / 1.5))


def test_the_asymptotic_formula_comes_with_the_estimate():
    result = run(walk("Lomax(shape=3, scale=2) - 2", "P(ever S > 98)"), "big-jump", paths=100)
    # The mean excess of a claim over the level, divided by the net drift of 1.
    assert result.log10_asymptote == pytest.approx(math.log10(50**-2))


def test_a_piece_that_counts_only_at_time_zero_adds_nothing():
    query = "P(ever (S > 5 and t < 1) or S > 1e6 within 3)"
    assert_agrees(run(walk(LOMAX, query), "big-jump", paths=2000), 3 * (1e6 / 1.5) ** -2.5)


def test_jumps_are_not_forced_without_a_heavy_tail():
    with pytest.raises(lundberg.Refused, match="no jump toward the target has a heavy tail"):
        run(insurer("Gamma(shape=2, rate=2)", 10), "big-jump")
