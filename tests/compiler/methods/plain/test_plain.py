"""Plain Monte Carlo against closed forms, with one model for each way in which the interpreter moves."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special
from support import program

from lundberg.compiler.methods.plain import plan as plain
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.execution.tally import Tally
from lundberg.runtime.process import ModelFault


def plan_of(text):
    lowered = program(text)
    return plain.plan(Problem(lowered.process, lowered.queries["p"]))


def run(text, roots=20_000):
    sampler = pickle.loads(pickle.dumps(plan_of(text).spec.sampler))
    estimate = Tally.of(sampler.sample(np.random.default_rng(5), roots, math.inf)).estimate()
    return estimate.sign * math.exp(estimate.log_value), estimate.rel_error


def ruin_with_interest(u, c, r):
    """Segerdahl's formula, for claims of rate 1 and mean 1."""

    def beyond(level):
        return integrate.quad(lambda x: math.exp(-x) * (1 + r * x / c) ** (1 / r - 1), level, math.inf)[0]

    return beyond(u) / (c + beyond(0))


def ruin_by_time_with_noise(u, c, t):
    return special.ndtr((-u - c * t) / t**0.5) + math.exp(-2 * c * u) * special.ndtr((c * t - u) / t**0.5)


INSURER = "time continuous | walk U = 2 | rate 1: U -= Exponential(mean=1) | "
CLOCK = "time continuous | state n in 0..inf = 0 | "
RANDOM = {
    "ruin with no horizon": (INSURER + "drift U = 2 | query p = P(ever U < 0)", math.exp(-1) / 2),
    "deficit at ruin": (INSURER + "drift U = 2 | query p = E(-U given ever U < 0)", 1.0),
    "gambler": (
        "time discrete | state q in 0..6 = 2 | prob 0.4: q += 1 | prob rest: q -= 1 | "
        "query p = P(q == 6 before q == 0)",
        (1.5**2 - 1) / (1.5**6 - 1),
    ),
    "stationary start": (
        "time discrete | state x in 0..1 | transitions x = [[0.9, 0.1], [0.3, 0.7]] | start stationary | "
        "query p = P(ever x == 1 within 2)",
        1 - 0.75 * 0.81,
    ),
    "real state": (
        "time discrete | state y in real = 0 | step: y = 0.5 * y + Normal(sd=1) | query p = P(y > 1 at 3)",
        special.ndtr(-1 / math.sqrt(1 + 0.25 + 0.0625)),
    ),
    "absorbed for good": (
        "time continuous | state x in 0..2 = 0 | when x == 0 rate 1: x = 1 | when x == 0 rate 3: x = 2 | "
        "query p = P(ever x == 1)",
        0.25,
    ),
    "two goals": (
        "time continuous | state a in 0..inf = 0, b in 0..inf = 0 | rate 1: a += 1 | rate 2: b += 1 | "
        "query p = P(ever a == 1 within 0.5, ever b == 1 within 0.5)",
        (1 - math.exp(-0.5)) * (1 - math.exp(-1)),
    ),
    "noise alone": (
        "time continuous | walk U = 1 | drift U = 0.3 | noise U = Normal(sd=1) | query p = P(ever U < 0 within 5)",
        ruin_by_time_with_noise(1, 0.3, 5),
    ),
    "noise that switches in time": (
        "time continuous | walk U = 0 | noise U = Normal(sd=1) | when t > 0.3 noise U = Normal(sd=2) | "
        "query p = P(ever U > 2 within 2)",
        2 * special.ndtr(-2 / math.sqrt(2 + 4 * 1.7)),
    ),
    "rate that grows with t": (CLOCK + "rate 3 * t^2: n += 1 | query p = P(n == 0 at 1.2)", math.exp(-(1.2**3))),
    "seasonal rate": (
        CLOCK + "when t - floor(t) > 0.9 rate 4: n += 1 | query p = P(n == 0 at 3.95)",
        math.exp(-4 * 0.35),
    ),
    "rate that follows a decaying walk": (
        CLOCK + "walk X = 3 | drift X = -2 * X | rate X: n += 1 | query p = P(n == 0 at 1)",
        math.exp(-1.5 * (1 - math.exp(-2))),
    ),
    "rate on a barrier": (
        CLOCK + "walk X = 0 | when X < 1 drift X = 2 | when X == 1 rate 1: n += 1 | query p = P(n == 0 at 2)",
        math.exp(-1.5),
    ),
    "workload reflected at 0": (
        "time continuous | walk W = 0 | when W > 0 drift W = -1 | rate 0.3: W += Exponential(mean=1) | "
        "query p = P(W > 1 at 60)",
        0.3 * math.exp(-0.7),
    ),
    "fluid buffer": (
        "time continuous | state on in 0..1 = 0 | transitions on = [[-1, 1], [3, -3]] | let net = 2 * on - 1 | "
        "walk W = 0 | when W > 0 or net > 0 drift W = net | query p = P(W > 0.5 at 20)",
        0.5 * math.exp(-1),
    ),
    "time of ruin under a dividend barrier": (
        INSURER + "when U < 2 drift U = 2 | query p = E(t given ever U < 0)",
        4 * math.e - 5,
    ),
    "interest": (
        INSURER + "drift U = 1.2 + 0.1 * U | query p = P(U < 0 before U > 25)",
        ruin_with_interest(2, 1.2, 0.1),
    ),
    "faults beyond the target": (
        "time continuous | state q in 0..3 = 0 | walk U = 1 | drift U = -1 | rate 2 * U: q += 1 | "
        "query p = P(q == 3 before U <= 0)",
        1 - 2.5 * math.exp(-1),
    ),
    "a bad jump after a hit in the flow": (
        "time continuous | state q in 0..1 = 0 | walk U = 0 | drift U = 1 | rate 1: q += 1 if U < 1 else 5 | "
        "query p = P(U >= 1 before q == 1)",
        math.exp(-1),
    ),
    "a fault beyond the horizon": (
        "time discrete | state k in 0..20 = 0 | step: k += Bernoulli(p=0.95) | query p = P(k == 20 at 20)",
        0.95**20,
    ),
}


@pytest.mark.parametrize("name", RANDOM)
def test_agrees_with_closed_form(name):
    text, truth = RANDOM[name]
    value, rel_error = run(text, roots=6000 if name == "interest" else 20_000)
    assert rel_error < 0.03
    assert abs(value / truth - 1) < 4 * rel_error


FLOWS = {
    "sliding splits the time between both sides": (
        "walk U = 0, D = 0 | when U < 1 drift U = 1 | when U >= 1 drift U = -3 | when U >= 1 drift D = 1 | "
        "query p = E(D given t >= 0 at 9)",
        2.0,
        1e-9,
    ),
    "a switch is passed": (
        "walk U = 0 | drift U = 1 if U <= 1 else 4 | query p = E(t given ever U >= 3)",
        1.5,
        1e-9,
    ),
    "steps of a floor": ("walk U = 0 | drift U = floor(t) | query p = E(U given t >= 0 at 4.5)", 8.0, 1e-9),
    "two empty tanks in a row": (
        "walk A = 1, B = 0, C = 0 | drift A = 1 | when A > 0 drift A = -3 | when A > 0 drift B = 3 | "
        "when B > 0 drift B = -2 | when B > 0 drift C = 2 | query p = E(C given t >= 0 at 5)",
        6.0,
        1e-9,
    ),
    "a curved switch": ("walk U = 0 | when U * U < 2 drift U = 1 | query p = E(U given t >= 0 at 3)", 2**0.5, 1e-8),
    "growth": ("walk U = 1 | drift U = 0.5 * U | query p = E(t given ever U > 100)", 2 * math.log(100), 1e-4),
    "growth up to a barrier": (
        "walk U = 1, D = 0 | when U < 2 drift U = U | when U >= 2 drift D = U | query p = E(D given t >= 0 at 3)",
        2 * (3 - math.log(2)),
        1e-6,
    ),
    "a circle": (
        "walk X = 1, Y = 0 | drift X = -Y | drift Y = X | query p = E(Y given t >= 0 at 7)",
        math.sin(7),
        3e-4,
    ),
    "a drift that is undefined beyond the target": (
        "walk U = 1 | drift U = -1 - sqrt(U) | query p = E(t given ever U < 0)",
        2 - 2 * math.log(2),
        1e-4,
    ),
}


@pytest.mark.parametrize("name", FLOWS)
def test_flows_without_chance(name):
    text, truth, tolerance = FLOWS[name]
    assert run("time continuous | " + text, roots=3)[0] == pytest.approx(truth, rel=tolerance)


def test_runge_kutta_steps_are_owned_up_to():
    assert "Runge–Kutta" in plan_of(RANDOM["interest"][0]).warnings[0]
    assert not plan_of(RANDOM["fluid buffer"][0]).warnings


def test_hits_that_keep_coming_are_warned_of():
    plan = plan_of("time discrete | walk S = 0 | step: S += Normal(sd=1) | query p = P(ever S > 10)")
    assert "still hitting" in plan.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time discrete | state q in 0..3 = 0 | step: q += Bernoulli(p=0.01) | query p = P(q == 0 at 50)", "outside"),
        (CLOCK + "rate 1 - t: n += 1 | query p = P(n == 9 at 30)", "negative"),
        ("time discrete | walk S = 0 | step: S += log(Normal(mean=3, sd=1)) | query p = P(S > 9 at 9)", "undefined"),
        ("time continuous | walk U = 1 | drift U = -1 - sqrt(U) | query p = P(ever U < -1)", "drift of `U`"),
    ],
)
def test_faults_of_living_paths_are_reported(text, message):
    with pytest.raises(ModelFault, match=message):
        run(text)


def test_noise_that_steers_is_refused():
    with pytest.raises(NotApplicable, match="`X` has Brownian noise"):
        plan_of("time continuous | walk X = 0 | drift X = -X | noise X = Normal(sd=1) | query p = P(ever X > 3)")
