"""Values that rounding, underflow or a tolerance could pass off as 0 or 1."""

import math

import pytest
from support import assert_agrees, program, run

import lundberg
from lundberg.compiler.methods import evident
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Budget

STEPS = "time discrete | walk S = 0 | step: S += {} | query p = P({})"
REGIMES = (
    "time discrete | state x in 0..1 = 1 | transitions x = {} | walk S = 0 | step: S += {} | query p = P(ever S > {})"
)
CLOSURE = REGIMES.format("[[1, 0], [0.1, 0.9]]", "x * Lomax(shape=0.8, scale=1)", 1000)


def summary(text):
    plan = evident.plan(problem_of(program(text), "p", Budget()))
    return plan and plan.summary


@pytest.mark.parametrize(
    ("text", "start"),
    [
        (STEPS.format("2 * Bernoulli(p=0.5) - 1", "ever S > 1e30"), "exactly 1"),
        (STEPS.format("Gamma(shape=0.1, rate=0.3) - 1 / 3", "ever S > 1e30"), "exactly 1"),
        (STEPS.format("Exponential(mean=1 + 1e-20) - 1", "ever S > 1e30"), "exactly 1"),
        (STEPS.format("Normal(mean=-1e-14, sd=1)", "ever S > 10"), "1 to within"),
        (REGIMES.format("[[0.9, 0.1], [0.2, 0.8]]", "3 * x - 1", 10), "1 to within"),
        (REGIMES.format("[[1 - 1e-30, 1e-30], [1, 0]]", "1e31 * x - 1", 10), "exactly 1"),
        (
            "time continuous | walk S = 0 | rate 1: S += Uniform(low=0, high=1) | query p = P(S > 10 at 1e20)",
            "1 to within",
        ),
    ],
)
def test_a_certain_hit_says_how_certain(text, start):
    assert summary(text).startswith(start)


@pytest.mark.parametrize(
    "text",
    [
        STEPS.format("Normal(mean=-1e-14, sd=1)", "ever S > 1e15"),
        STEPS.format("Exponential(mean=1 - 1e-20) - 1", "ever S > 1e21"),
        STEPS.format("Normal(mean=1, sd=1)", "S > 0 at 49"),
        REGIMES.format("[[0.9, 0.1], [0.2, 0.8]]", "3 * x - 1 - 1e-15", 1e17),
        REGIMES.format("[[1 - 1e-30, 1e-30], [1, 0]]", "1 - 1e31 * x", 10),
        CLOSURE,
    ],
)
def test_a_hit_that_only_looks_certain_is_not(text):
    assert summary(text) is None


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (STEPS.format("LogNormal(mu=0, sigma=6)", "S < 1 at 1"), 0.5),
        (STEPS.format("Gamma(shape=0.1, rate=1)", "S < 1e-20 at 3"), 1e-6 / math.gamma(1.3)),
        (STEPS.format("Gamma(shape=0.001, rate=1)", "S < 1e-50 at 2"), 10**-0.1 / math.gamma(1.002)),
        (STEPS.format("min(Gamma(shape=0.1, rate=1), 1)", "S < 1e-20 at 1"), 1e-2 / math.gamma(1.1)),
        (STEPS.format("Exponential(mean=3)", "S < 1e-40 at 1"), 1e-40 / 3),
        (STEPS.format("Uniform(low=0, high=1)", "S > 3 - 1e-10 at 3"), 1e-30 / 6),
        (STEPS.format("(Poisson(mean=1e16) - 1e16) / 1e8", "S > 3 at 1"), math.erfc(3 / math.sqrt(2)) / 2),
        (CLOSURE, 0.04079870093),  # by Laplace inversion
    ],
)
def test_such_a_value_is_estimated(text, truth):
    assert_agrees(run(text, rel_error=0.03), truth)


def test_a_formula_that_magnifies_an_underflow_is_refused():
    with pytest.raises(lundberg.Refused, match="too small for doubles"):
        run(STEPS.format("log(Gamma(shape=0.001, rate=1))", "S < -1000 at 1"))
