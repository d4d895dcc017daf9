"""Exact values on chains, against closed forms and against sums in exact or high-precision arithmetic."""

import itertools
import math
import time
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import stats
from support import assert_agrees, program, run

from lundberg.compiler.methods.exact import chain as exact_chain
from lundberg.compiler.methods.exact import truncation
from lundberg.compiler.methods.exact.question import question_of
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.solvers import transient
from lundberg.runtime.spec import OutOfTime

BUFFER = """
time discrete
param size = 8, up = 0.3
state q in 0..size = 1
when q < size prob up: q += 1
when q > 0 prob 1 - up: q -= 1
prob rest: skip
"""
TANDEM = """
time continuous
param size = 25
state q1 in 0..inf = 1, q2 in 0..inf = 0
rate 0.1: q1 += 1
when q1 > 0 rate 0.45: q1 -= 1; q2 += 1
when q2 > 0 rate 0.45: q2 -= 1
"""
REPAIR = """
time continuous
param fail = 1e-9, mend = 1e3, n = 3
state down in 0..n = 0
rate (n - down) * fail: down += 1
when down > 0 rate mend: down -= 1
"""
COUNTER = "time continuous\nstate n in 0..inf = 0\nrate 2: n += 1\n"
SERVERS = "time continuous\nstate n in 0..inf = 0\nrate 2: n += 1\nrate n: n -= 1\n"
QUEUE = "time continuous\nparam a = 1\nstate q in 0..inf = 3\nrate a: q += 1\nwhen q > 0 rate 2: q -= 1\n"


def planned(model, query, deadline=math.inf, **params):
    lowered = program(f"{model}query answer = {query}", **params)
    return exact_chain.plan(question_of(lowered.process, lowered.queries["answer"]), deadline)


def solved(model, query, **params):
    return planned(model, query, **params).spec.solver.solve(math.inf)


def assert_log(estimate, truth, tolerance=1e-10):
    """A log of size 2000 is itself stored only to 2e-13, and that adds up over the steps."""
    assert estimate.log_value == pytest.approx(float(truth), abs=tolerance, rel=1e-13)


def test_gamblers_ruin_far_below_the_smallest_double():
    truth = mpmath.log(mpmath.mpf(4) / 3 / ((mpmath.mpf(7) / 3) ** 1000 - 1))
    assert_log(solved(BUFFER, "P(q == size before q == 0)", size=1000), truth)


def test_a_long_fair_game():
    assert_log(solved(BUFFER, "P(q == size before q == 0)", size=30_000, up="1/2"), -math.log(30_000))


@pytest.mark.parametrize(("size", "truth"), [(25, 4.042995548e-15), (100, 1.665612799e-63)])
def test_tandem_overflow(size, truth):
    assert_log(solved(TANDEM, "P(q1 + q2 >= size before q1 + q2 == 0)", size=size), math.log(truth), 1e-9)


def test_a_deep_well_in_which_iteration_stalls():
    model = """
time discrete
state q in 0..200 = 100
prob 0.9 if q < 100 else 0.1 if q > 100 else 0.25: q += 1
prob rest: q -= 1
"""
    assert_log(solved(model, "P(q == 200 before q == 0)"), math.log(0.25))


def buffer_paths(steps):
    for moves in itertools.product((1, -1), repeat=steps):
        path = list(itertools.accumulate(moves, lambda q, move: min(max(q + move, 0), 4), initial=1))
        yield path, Fraction(3, 10) ** moves.count(1) * Fraction(7, 10) ** moves.count(-1)


def first(path, condition, start=0):
    return next((t for t, q in enumerate(path) if t >= start and condition(q, t)), math.inf)


def full(q, t):
    return q == 4


@pytest.mark.parametrize(
    ("query", "happens"),
    [
        ("P(ever q == 4 within 9)", lambda path: 4 in path),
        ("P(ever q == 4 within 8.5)", lambda path: 4 in path[:9]),
        ("P(ever q == 4 during 5..9)", lambda path: 4 in path[5:]),
        ("P(q == 4 at 9)", lambda path: path[9] == 4),
        ("P(q / t >= 1/3 at 9)", lambda path: path[9] >= 3),
        ("P(ever q >= 2 + t / 4 during 2..9)", lambda path: any(path[t] >= 2 + t / 4 for t in range(2, 10))),
        (
            "P(q == 4 before q == 0 or t >= 9)",
            lambda path: first(path, full) < min(first(path, lambda q, t: q == 0), 10),
        ),
        ("P(q == 3 before t >= 9)", lambda path: 3 in path),
    ],
)
def test_events_in_time_against_every_path(query, happens):
    truth = sum(chance for path, chance in buffer_paths(9) if happens(path))
    assert_log(solved(BUFFER, query, size=4), math.log(truth))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("t", lambda t: t),
        ("(t - q)^2 - 40", lambda t: (t - 4) ** 2 - 40),
        ("0.9^t", lambda t: Fraction(9, 10) ** t),
    ],
)
def test_means_in_a_window_against_every_path(formula, value):
    hits = [(first(path, full, 4), chance) for path, chance in buffer_paths(9) if 4 in path[4:]]
    truth = sum(value(t) * chance for t, chance in hits) / sum(chance for _, chance in hits)
    estimate = solved(BUFFER, f"E({formula} given ever q == 4 during 4..9)", size=4)
    assert estimate.sign * math.exp(estimate.log_value) == pytest.approx(float(truth), rel=1e-10)


def test_a_short_horizon_on_a_long_chain():
    assert_log(solved(BUFFER, "P(ever q == size within 100)", size=50), math.log(3.179899903e-19), 1e-9)
    assert_log(solved(BUFFER, "P(ever q == size within 999)", size=1000), 999 * math.log(0.3))


@pytest.mark.parametrize("level", [10, 150, 400])
def test_poisson_tails(level):
    truth = mpmath.log(mpmath.gammainc(level, 0, 6, regularized=True))
    assert_log(solved(COUNTER, f"P(ever n >= {level} within 3)"), truth)
    assert_log(solved(COUNTER, f"P(n >= {level} at 3)"), truth)


def test_the_chance_that_nothing_happens():
    assert_log(solved(COUNTER.replace("inf", "1").replace("n += 1", "n = 1"), "P(n == 0 at 1000)"), -2000)


def test_an_infinite_chain_at_a_fixed_time():
    assert_log(solved(SERVERS, "P(n >= 40 at 1.5)"), stats.poisson.logsf(39, -2 * math.expm1(-1.5)))


def test_a_stationary_start_keeps_its_far_tail():
    model = QUEUE.replace(" = 3", "") + "start stationary\n"
    assert_log(solved(model, "P(q >= 200 at 2)"), -200 * math.log(2))


def repair_generator():
    generator = mpmath.zeros(4)
    for down in range(3):
        generator[down, down + 1] = (3 - down) * mpmath.mpf("1e-9")
        if down:
            generator[down, down - 1] = 1000
        generator[down, down] = -sum(generator[down, :])
    return generator


@pytest.mark.parametrize("horizon", ["1e-3", "1e5", "1e12", "1e32"])
def test_a_stiff_repairable_system(horizon):
    with mpmath.workdps(120):
        truth = mpmath.log(mpmath.expm(repair_generator() * mpmath.mpf(horizon))[0, 3])
    assert_log(solved(REPAIR, f"P(ever down == n within {horizon})"), truth)


def test_moments_of_the_time_to_failure():
    with mpmath.workdps(120):
        inverse = (-repair_generator()[:3, :3]) ** -1
        mean, square = sum(inverse[0, :]), 2 * sum((inverse**2)[0, :])
    assert_log(solved(REPAIR, "E(t given ever down == n)"), mpmath.log(mean))
    assert_log(solved(REPAIR, "E(t^2 given ever down == n)"), mpmath.log(square))


def test_moments_of_a_geometric_time():
    model = "time discrete\nstate x in 0..1 = 0\nprob 0.2: x = 1\nprob rest: skip\n"
    assert_log(solved(model, "E(t^2 given ever x == 1)"), math.log(1.8 / 0.04))


def test_the_mean_time_given_a_hit_before_a_horizon():
    truth = 5 * stats.gamma.cdf(3, 11, scale=0.5) / stats.gamma.cdf(3, 10, scale=0.5)
    assert_log(solved(COUNTER, "E(t given ever n == 10 within 3)"), math.log(truth))


def test_the_mean_length_of_a_busy_period():
    assert_log(solved(QUEUE, "E(t given ever q == 0)"), math.log(3))


@pytest.mark.parametrize("horizon", [1e3, 1e7])
def test_extrapolation_agrees_with_squaring(monkeypatch, horizon):
    query, params = f"P(ever down == n within {horizon})", {"fail": 1e-2, "mend": 10}
    squared = solved(REPAIR, query, **params)
    monkeypatch.setattr(transient, "_QUICK", 0.0)
    monkeypatch.setattr(transient, "_BEARABLE", 0.0)
    assert_log(solved(REPAIR, query, **params), squared.log_value, 1e-7)


def test_each_of_two_targets():
    model = """
time discrete
state x in -9..9 = 0, over in 0..1 = 0
when over == 0 and abs(x) < 9 prob 0.25: x += 1
when over == 0 and abs(x) < 9 prob 0.25: x -= 1
prob rest: over = 1
"""
    one_step = 2 - math.sqrt(3)  # the chance of ever getting one further; the far walls change it by 1e-7
    truth = 2 * one_step / (1 + one_step**2) * one_step**2
    assert_log(solved(model, "P(ever x == 1, ever x == -1)"), math.log(truth), 1e-7)


def test_draws_that_set_a_state():
    model = "time discrete\nstate n in 0..inf = 0\nstep: n += Poisson(mean=0.5)\n"
    assert_log(solved(model, "P(ever n >= 60 within 4)"), stats.poisson.logsf(59, 2))


def test_many_stages_do_not_multiply_the_moves():
    text = "time discrete | state k in 0..inf = 0 | " + "step: k += Bernoulli(p=0.1) | " * 40
    assert_agrees(run(text + "query p = P(k == 39 at 1)", "exact"), 40 * 0.9 * 0.1**39)


def test_rules_may_use_the_step_count():
    model = "time discrete\nstate x in 0..1 = 0\nprob 1 / (t + 2): x = 1\nprob rest: skip\n"
    assert_log(solved(model, "P(x == 0 at 30)"), -math.log(31))


def test_what_does_not_bear_on_the_query_is_ignored():
    extra = "state y in real = 0, served in 0..inf = 0\nwalk W = 0\nrate 5 + W^2: y = Normal(sd=1); served += 1\n"
    assert_log(solved(QUEUE + extra, "P(q == 10 before q == 0)"), math.log(7 / 1023))


def test_a_tiny_rest_keeps_its_digits():
    model = "time discrete\nstate x in 0..1 = 0\nprob 0.3: skip\nprob 0.7 - 1e-20: skip\nprob rest: x = 1\n"
    assert_log(solved(model, "P(ever x == 1 within 1e6)"), math.log(1e-14))


@pytest.mark.parametrize(
    ("query", "log_value", "reason"),
    [
        ("P(ever q == 8)", 0.0, "exactly 1"),
        ("P(ever q == 1 within 3)", 0.0, "exactly 1"),
        ("P(ever q == 8 within 6)", -math.inf, "exactly 0"),
        ("P(q == 5 before q == 4)", -math.inf, "exactly 0"),
    ],
)
def test_certain_answers_give_their_reason(query, log_value, reason):
    plan = planned(BUFFER, query)
    assert plan.spec.solver.solve(math.inf).log_value == log_value
    assert plan.summary.startswith(reason)


def test_bounds_that_stay_apart_are_refused(monkeypatch):
    monkeypatch.setattr(truncation, "_LIMITS", (50, 100, 200, 400, 800))
    with pytest.raises(NotApplicable, match="undecided"):
        planned(QUEUE, "P(ever q == 0)", a=2)


def test_the_reported_error_covers_a_truncation(monkeypatch):
    monkeypatch.setattr(truncation, "_LIMITS", (5, 10, 15, 20, 25))
    estimate = solved(QUEUE, "P(ever q == 0)")
    assert 0 < -estimate.log_value <= 1.01 * estimate.rel_error < 1e-4


@pytest.mark.parametrize(
    ("extra", "query", "reason"),
    [
        ("walk W = 0\ndrift W = q\n", "P(ever W > 3)", "walk `W`"),
        ("walk W = 0\ndrift W = 1\nrate W: q += 1\n", "P(ever q > 9 within 1)", "walk `W`"),
        ("", "P(ever q > t + 9)", "`t`"),
        ("", "E(t given q == 9 before q == 8)", "probability 0"),
        ("rate 1: q = floor(Exponential(mean=2))\n", "P(ever q > 9)", "cannot be listed"),
    ],
)
def test_refusals_name_the_cause(extra, query, reason):
    with pytest.raises(NotApplicable, match=reason):
        planned(QUEUE + extra, query)


def test_the_deadline_is_kept():
    with pytest.raises(OutOfTime):
        planned(TANDEM, "P(ever q1 + q2 >= 300)", deadline=time.monotonic() - 1)


def test_random_chains_against_dense_algebra():
    rng = np.random.default_rng(1)
    matrix = rng.random((12, 12)) * (rng.random((12, 12)) < 0.4) + 0.01 * np.roll(np.eye(12), 1, axis=1)
    matrix /= matrix.sum(axis=1, keepdims=True)
    model = "time discrete\nparam M = identity(12)\nstate x in 0..11 = 0\ntransitions x = M\n"
    truth = np.linalg.solve(np.eye(10) - matrix[:10, :10], matrix[:10, 10])[0]
    assert_log(solved(model, "P(x == 10 before x == 11)", M=matrix), math.log(truth))
    assert_log(solved(model, "P(x == 10 at 5000)", M=matrix), math.log(np.linalg.matrix_power(matrix, 5000)[0, 10]))
