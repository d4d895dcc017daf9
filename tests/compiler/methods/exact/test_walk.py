"""Matrix-analytic values, against closed forms and against the tilted simulation."""

import math

import mpmath
import numpy as np
import pytest
from support import program

from lundberg.compiler.methods.exact import walk as exact_walk
from lundberg.compiler.methods.tilt import plan as tilt
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem

INSURER = """
time continuous
param u = 100, c = 1.25, m = 1
walk U = u
drift U = c
rate 1: U -= Exponential(mean=m)
"""
GERBER = """
time continuous
walk U = 50
drift U = 1
rate 3: U -= Mixture(weights=[1/2, 1/2], laws=[Exponential(rate=3), Exponential(rate=7)])
"""
REGIMES = """
time continuous
param u = 150, frequency = [0.8, 3], severity = [1, 2]
state weather in {calm, storm} = calm
when weather == calm rate 0.05: weather = storm
when weather == storm rate 0.5: weather = calm
walk U = u
drift U = 2
rate frequency[weather]: U -= Exponential(mean=severity[weather])
"""
PERTURBED = INSURER.replace("1.25", "1.5") + "noise U = Normal(sd=1.2)\n"
RESERVOIR = """
time continuous
param net = [-2, 0, 1]
state x in 0..2
transitions x = [[-1, 0.7, 0.3], [1, -2, 1], [0.5, 1.5, -2]]
start stationary
walk A = 0
drift A = net[x]
"""
BOTH_WAYS = """
time continuous
walk U = 0, V = 0
drift U = -0.5
drift V = 0.3
rate 1: U += Gamma(shape=3, rate=4)
rate 0.5: V += Exponential(mean=1) + Exponential(mean=0.2)
"""


def problem(model, query, **params):
    lowered = program(f"{model}query answer = {query}", **params)
    return Problem(lowered.process, lowered.queries["answer"])


def solved(model, query="P(ever U < 0)", **params):
    return exact_walk.plan(problem(model, query, **params)).spec.solver.solve(math.inf)


@pytest.mark.parametrize("u", [0, 1e-6, 10, 100, 5000, 1e7])
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_exponential_claims_in_any_unit(u, unit):
    estimate = solved(INSURER, u=u * unit, c=1.25 * unit, m=unit)
    assert estimate.log_value == pytest.approx(math.log(0.8) - u / 5, rel=1e-12)


@pytest.mark.parametrize("loading", [1e-3, 1e-6, 1e-9])
def test_near_zero_drift_the_error_is_small_and_reported(loading):
    c, u = 1 + loading, 10 / loading
    truth = -mpmath.log(c) - (1 - 1 / mpmath.mpf(c)) * u
    estimate = solved(INSURER, u=u, c=c)
    assert abs(estimate.log_value - truth) <= max(estimate.rel_error, 1e-9) < 1e-4


@pytest.mark.parametrize("c", [1, 0.9])
def test_certain_ruin(c):
    assert solved(INSURER, c=c).log_value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "params", "truth"),
    [
        (GERBER, {}, 24 / 35 * math.exp(-50) + math.exp(-300) / 35),
        (REGIMES, {}, 4.554349863e-5),
        (PERTURBED, {"u": 1}, 0.6573643789),
        (PERTURBED, {"u": 60}, 3.488855776e-7),
        ("time continuous\nwalk U = 30\ndrift U = 2\nnoise U = Normal(sd=3)\n", {}, math.exp(-120 / 9)),
    ],
)
def test_known_values(model, params, truth):
    assert solved(model, **params).log_value == pytest.approx(math.log(truth), abs=1e-9)


def test_a_moving_line():
    assert solved(INSURER, "P(ever 2 * U < t)", c=1.75).log_value == pytest.approx(math.log(0.8) - 20, rel=1e-12)


def test_two_barriers():
    ruin = [0.8 * math.exp(-u / 5) for u in (100, 103)]
    truth = (ruin[0] - ruin[1]) / (1 - ruin[1])
    assert solved(INSURER, "P(U < 0 before U >= 103)").log_value == pytest.approx(math.log(truth), rel=1e-12)
    assert solved(INSURER, "P(U >= 7 before U < 0)", u=2, c=1).log_value == pytest.approx(math.log(3 / 8), rel=1e-12)


def test_a_state_that_ends_the_path():
    model = INSURER + "state closed in 0..1 = 0\nrate 0.1: closed = 1\n"
    decay = max(np.roots([1.25, 1.1 - 1.25, -0.1]))
    truth = math.log(1 - decay) - 100 * decay
    assert solved(model, "P(U < 0 before closed == 1)").log_value == pytest.approx(truth, rel=1e-12)


def test_a_level_that_freezes_for_good():
    model = "time continuous\nstate on in 0..1 = 1\nrate 2: on = 0\nwalk A = 0\ndrift A = 4 * on\n"
    assert solved(model, "P(ever A > 100)").log_value == pytest.approx(-50, rel=1e-12)


@pytest.mark.parametrize(
    ("model", "query"),
    [
        (RESERVOIR, "P(ever A > 8)"),
        (RESERVOIR, "P(A > 8 before A < -0.5)"),
        (BOTH_WAYS, "P(ever U - V > 12)"),
        (REGIMES + "when weather == storm noise U = Normal(sd=4)\n", "P(ever U < 0)"),
    ],
)
def test_tilting_agrees(model, query):
    batch = tilt.plan(problem(model, query)).spec.sampler.sample(np.random.default_rng(1), 4000, math.inf)
    ratios = np.exp(batch.log_weights - solved(model, query).log_value)
    error = ratios.std() / math.sqrt(len(ratios)) + 1e-10  # with one rising state, all the weights are equal
    assert abs(ratios.mean() - 1) < 4 * error < 0.15


@pytest.mark.parametrize(
    ("model", "query", "reason"),
    [
        (INSURER, "P(ever U < 0 within 10)", "no horizon"),
        (INSURER, "P(ever U < 0 or U > 200)", "one linear condition"),
        (INSURER + "rate 1: U -= Uniform(low=0, high=0.1)\n", "P(ever U < 0)", "phase type"),
        (INSURER + "rate 1: U -= Gamma(shape=1.5, rate=90)\n", "P(ever U < 0)", "phase type"),
        (INSURER + "rate 1: U -= 0.1\n", "P(ever U < 0)", "phase type"),
        (PERTURBED, "P(U < 0 before U > 200)", "one barrier"),
        (INSURER, "P(U < 0 before U > 200 + t)", "parallel"),
        (REGIMES, "P(ever U < 0 and weather == calm)", "one linear condition"),
    ],
)
def test_refusals_name_the_cause(model, query, reason):
    with pytest.raises(NotApplicable, match=reason):
        solved(model, query)


def test_the_asymptote_is_the_slowest_exponential():
    # Gerber's example has ψ(u) = 24/35 exp(-u) + 1/35 exp(-6u).
    lowered = program(GERBER.replace("U = 50", "U = 0.25") + "query p = P(ever U < 0)")
    plan = exact_walk.plan(Problem(lowered.process, lowered.queries["p"]))
    assert plan.log_asymptote == pytest.approx(math.log(24 / 35) - 0.25, abs=1e-9)
