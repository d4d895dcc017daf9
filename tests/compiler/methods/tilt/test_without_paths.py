"""Answers that need no simulation: 0, 1 and decay rates."""

import math

import pytest
from scipy.optimize import brentq
from support import run

import lundberg

INSURER = "time continuous | param u = 10 | walk U = u | drift U = {c} | rate 1: U -= {claim} | query p = P(ever U < 0)"
STEPS = "time discrete | param b = 10 | walk S = 0 | step: S += {} | query p = P({})"
FLUID = (
    "time continuous | state x in 0..1 = 0 | transitions x = [[-1, 1], [1, -1]] | walk A = 0, B = 0 | "
    "drift A = {} | drift B = {} | query p = P(ever A > 5 and B > 5)"
)
SERIES = (
    "time discrete | param b = 10 | state y in real = 0 | walk S = 0 | "
    "step: y = {} * y + Normal(sd=1); S += y - 1 | query p = P(ever S > b)"
)


@pytest.mark.parametrize(
    ("text", "value", "reason"),
    [
        (INSURER.format(c=0.9, claim="Exponential(mean=1)"), 1, "drift leads into"),
        (INSURER.format(c=1, claim="Uniform(low=0, high=2)"), 1, "without drift"),
        (INSURER.format(c=5, claim="Lomax(shape=0.9, scale=1)"), 1, "infinite mean"),
        (STEPS.format("Normal(mean=-1, sd=1)", "ever S >= 0"), 1, "start is inside"),
        (STEPS.format("-Exponential(mean=1)", "ever S > b"), 0, "no mix"),
        (STEPS.format("Uniform(low=-2, high=1)", "ever S > b within 10"), 0, "in time"),
        (STEPS.format("4 * Bernoulli(p=0.3) - 2", "ever S == 7"), 0, "no mix"),
        (STEPS.format("4 * Bernoulli(p=0.3) - 2", "ever 6 < S < 8"), 0, "no mix"),
        (STEPS.format("Normal(sd=1)", "ever S > inf"), 0, "never holds"),
        (FLUID.format("1 - 3 * x", "3 * x - 2"), 0, "no mix"),
    ],
)
def test_evident_answers_give_their_reason(text, value, reason):
    result = run(text)
    assert (result.value, result.paths, result.rel_error) == (value, 0, 0)
    assert reason in result.summary


@pytest.mark.parametrize(
    "text",
    [
        INSURER.format(c=1.2, claim="Uniform(low=0, high=2)"),
        STEPS.format("Bernoulli(p=0.5)", "ever S >= b within 10"),
        STEPS.format("4 * Bernoulli(p=0.3) - 2", "ever 6 < S <= 8"),
        STEPS.format("0.2 * Bernoulli(p=0.3) - 0.1", "ever S == 0.7"),
        FLUID.format("1 - 3 * x", "4 * x - 1"),
    ],
)
def test_their_near_neighbours_are_simulated(text):
    result = run(text, "tilt", paths=2000)
    assert 0 < result.value < 1 and result.paths == 2000


@pytest.mark.parametrize(
    ("text", "param", "rate"),
    [
        (INSURER.format(c=1.25, claim="Exponential(mean=1)"), "u", 0.2),
        (INSURER.format(c=1.5, claim="1"), "u", brentq(lambda r: math.expm1(r) - 1.5 * r, 0.1, 5)),
        (INSURER.format(c=2, claim="LogNormal(mu=0, sigma=0.5)"), "u", 0.0),
        (STEPS.format("Normal(mean=-1, sd=2)", "ever S > 3 * b + 7"), "b", 1.5),
        (STEPS.format("Normal(mean=0, sd=1)", "S > 2 * b at b"), "b", 2.0),
        (STEPS.format("Normal(mean=-1, sd=1)", "ever S > 3 * b within b"), "b", 8.0),
        (STEPS.format("Normal(sd=1)", "S^2 + S / 1000 >= b * t at b"), "b", 0.5),
        (STEPS.format("Normal(mean=-1, sd=2)", "t >= b before S < -3"), "b", 1 / 8),
        (SERIES.format(0.5), "b", 2 * (1 - 0.5) ** 2),
    ],
)
def test_decay(text, param, rate):
    result = run(text + f" | query rate_of_p = decay(p, {param})", "auto", "rate_of_p")
    assert result.value == pytest.approx(rate, rel=1e-6, abs=0) and result.paths == 0


@pytest.mark.parametrize(
    ("text", "method", "cause"),
    [
        (SERIES.format(1), "tilt", "root of modulus 1"),
        (INSURER.format(c=2, claim="LogNormal(mu=0, sigma=0.5)"), "tilt", "LogNormal.*heavy"),
        (INSURER.format(c="1 + U / 100", claim="Exponential(mean=1)"), "tilt", "not Markov additive"),
        (INSURER.format(c="2e100", claim="Uniform(low=0, high=1e100)"), "auto", "other units"),
        (STEPS.format("Normal(mean=-1, sd=1)", "ever S > 1e300"), "auto", "other units"),
        (STEPS.format("Normal(mean=-1, sd=1)", "ever S > 3 during 60..70, ever S < 0 during 60..70"), "tilt", "common"),
    ],
)
def test_a_refusal_names_its_cause(text, method, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        run(text, method)


@pytest.mark.parametrize(
    ("claim", "formula", "warning"),
    [
        ("Lomax(shape=1.8, scale=0.5)", "-U", "this mean is infinite"),
        ("Lomax(shape=2.8, scale=1)", "t", "infinite variance"),
        ("Gamma(shape=1.5, rate=1.5)", "exp(-2 * U)", "this mean is infinite"),
        ("Gamma(shape=1.5, rate=1.5)", "exp(-U)", "infinite variance"),
        ("Gamma(shape=1.5, rate=1.5)", "exp(-U / 4)", None),
        ("Gamma(shape=1.5, rate=1.5)", "U^4", None),
        ("Lomax(shape=4.5, scale=3)", "-U", None),
    ],
)
def test_a_mean_that_does_not_exist_is_named(claim, formula, warning):
    text = INSURER.format(c=1.5, claim=claim) + f" | query m = E({formula} given ever U < 0)"
    named = [line for line in run(text, "auto", "m", paths=500).warnings if line.startswith("this mean")]
    assert [warning in line for line in named] == ([True] if warning else [])
