"""Exponents of hitting times, against closed forms and dense eigenvalues."""

import math

import numpy as np
import pytest
from support import program, run

from lundberg.compiler.methods.exact import exponent as exact_exponent
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.runtime.process import Event

BUFFER = """
time discrete
param size = 8, up = 0.3
state q in 0..size = 1
when q < size prob up: q += 1
when q > 0 prob 1 - up: q -= 1
prob rest: skip
"""
QUEUE = "time continuous\nparam a = 1\nstate q in 0..inf = 1\nrate a: q += 1\nwhen q > 0 rate 2: q -= 1\n"


def planned(model, target, **params):
    lowered = program(f"{model}query answer = exponent({target})", **params)
    return exact_exponent.plan(Problem(lowered.process, Event((lowered.queries["answer"].target,))))


def solved(model, target, **params):
    return planned(model, target, **params).spec.solver.solve(math.inf)


@pytest.mark.parametrize(("size", "truth"), [(8, 0.0002626651706), (50, 9.123945405e-20)])
def test_the_buffer(size, truth):
    assert solved(BUFFER, "q == size", size=size).log_value == pytest.approx(math.log(truth), abs=1e-9)


def test_an_exponent_below_the_smallest_double():
    estimate = solved(BUFFER, "q == size", size=2000)
    assert estimate.log_value == pytest.approx(math.log(0.4**2 / 0.7) + 2000 * math.log(3 / 7), abs=1e-9)
    assert estimate.extras["constant"] == pytest.approx(1)


@pytest.mark.parametrize("size", [30, 3000])
def test_a_drift_toward_the_target(size):
    truth = 3 - 2 * math.sqrt(2) * math.cos(math.pi / size)
    assert solved(QUEUE, f"q == 0 or q == {size}").log_value == pytest.approx(math.log(truth), abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_random_reducible_chains_and_their_constants(seed):
    rng = np.random.default_rng(seed)
    blocks = np.arange(10) // 3
    matrix = rng.random((10, 10)) * np.where(blocks[:, None] == blocks, 1, 0.2 * (blocks[:, None] < blocks))
    matrix /= matrix.sum(axis=1, keepdims=True)
    values, vectors = np.linalg.eig(matrix[:9, :9])
    top = values.real.argmax()
    model = "time discrete\nparam M = identity(10)\nstate x in 0..9 = 0\ntransitions x = M\n"
    estimate = solved(model, "x == 9", M=matrix)
    assert math.exp(estimate.log_value) == pytest.approx(-math.log(values[top].real), rel=1e-10)
    assert estimate.extras["constant"] == pytest.approx((vectors[0, top] * np.linalg.inv(vectors)[top].sum()).real)


def test_equal_stages_in_series_have_no_constant():
    estimate = solved("time continuous\nstate n in 0..3 = 0\nrate 2: n += 1\n", "n == 3")
    assert math.exp(estimate.log_value) == pytest.approx(2, rel=1e-12)
    assert "constant" not in estimate.extras


def test_infinitely_many_servers():
    model = "time continuous\nstate busy in 0..inf = 1\nrate 2: busy += 1\nrate busy: busy -= 1\n"
    estimate = solved(model, "busy == 0")
    assert math.exp(estimate.log_value) == pytest.approx(0.2251653732, rel=1e-9)
    assert 0 < estimate.extras["constant"] < 1


def test_slowly_converging_truncations_report_their_error():
    estimate = solved(QUEUE, "q == 0")
    assert abs(estimate.log_value - math.log(3 - 2 * math.sqrt(2))) <= estimate.rel_error < 1e-4
    assert "constant" not in estimate.extras


def test_a_queue_that_may_never_empty_is_refused(monkeypatch):
    monkeypatch.setattr(exact_exponent, "_LIMITS", (100, 400, 1600, 3200))
    with pytest.raises(NotApplicable, match="do not settle"):
        planned(QUEUE, "q == 0", a=4)


def test_a_trap_makes_the_exponent_zero():
    plan = planned(
        "time continuous\nstate x in 0..2 = 0\nwhen x == 0 rate 1: x = 1\nwhen x == 0 rate 1: x = 2\n", "x == 2"
    )
    assert plan.summary.startswith("exactly 0")


def test_a_bounded_hitting_time_is_refused():
    with pytest.raises(NotApplicable, match="infinite"):
        planned("time discrete\nstate n in 0..3 = 0\nstep: n += 1\n", "n == 3")


def test_the_corners_of_a_truncated_tandem_are_no_traps():
    text = (
        "time continuous | state a in 0..inf = 0, b in 0..inf = 0 | when a < {} rate 1: a += 1 | "
        "when a > 0 rate 4: a -= 1; b += 1 | when b > 0 rate 3: b -= 1 | query p = exponent(b >= 6)"
    )
    endless, capped = (run(text.format(cap), "exact") for cap in (10**9, 40))
    assert "truncated" in endless.summary and endless.value == pytest.approx(capped.value, rel=1e-8)


def test_a_branching_process_dies_out_at_the_rate_of_its_mean():
    text = "time discrete | state z in 0..inf = 1 | step: z = Poisson(mean=0.8 * z) | query q = exponent(z == 0)"
    assert run(text, "exact").value == pytest.approx(-math.log(0.8), rel=1e-9)


def test_a_trap_is_no_proof_where_outcomes_are_left_out():
    text = "time discrete | state n in 0..500 = 0 | step: n = min(Poisson(mean=1), 500) | query q = exponent(n == 500)"
    result = run(text, "exact")
    assert "exactly" not in result.summary and "may be above 0" in result.warnings[0]
