"""Walks that are held in a range."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_agrees, program, run

import lundberg
from lundberg.compiler.long_run import certain
from lundberg.compiler.pipeline import problem_of
from lundberg.compiler.plan import Budget
from lundberg.runtime.formulas.evaluate import Frame, evaluate

WORK = "time continuous | walk W in 0..inf = 0 | drift W = -1 | rate 0.5: W += Exponential(rate=1) | "


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from([-math.inf, -2, 0]), st.sampled_from([3, math.inf]), st.lists(st.integers(-6, 6), min_size=1))
def test_each_update_of_a_rule_is_held_in_turn(low, high, amounts):
    updates = "; ".join(f"S += {amount}" for amount in amounts[:8])
    ((rule,),) = program(f"time discrete | walk S in {low}..{high} = 1 | step: {updates}").process.stages
    place = 1
    for amount in amounts[:8]:
        place = min(max(place + amount, low), high)
    start = Frame(walks=np.ones((1, 1)))
    assert 1 + sum(evaluate(change.value, start).item() for change in rule.increments) == place


@pytest.mark.parametrize(
    ("rules", "truth"),
    [
        ("walk W in 0..2 = 1 | drift W = 1", 2),
        ("walk W in 0..2 = 1 | drift W = -3 | drift W = 1", 0),
        ("walk W in 0.5..2 = 1 | drift W = -1 if t < 4.5 else 2", 1.5),
        ("walk S in 0..[1, 9] = [0, 0] | drift S = [1, 1] | let W = sum(S)", 6),
    ],
)
def test_a_drift_sticks_at_an_end_until_it_turns(rules, truth):
    result = run(f"time continuous | {rules} | query a = P(abs(W - {truth}) < 1e-9 at 5)", "plain", paths=20)
    assert result.value == 1


def test_a_held_walk_hits_as_the_chain_that_it_is():
    query = "query a = P(ever W >= 9 within 40)"
    walk = f"time discrete | walk W in 0..inf = 0 | prob 0.3: W += 1 | prob rest: W -= 1 | {query}"
    chain = f"time discrete | state W in 0..inf = 0 | prob 0.3: W += 1 | prob rest: W = max(W - 1, 0) | {query}"
    assert_agrees(run(walk, rel_error=0.05), run(chain, "exact"))


def test_the_mean_time_until_a_workload_overflows():
    assert_agrees(run(WORK + "query a = E(t given ever W > 2)", rel_error=0.04), 8 * math.e - 10)


@pytest.mark.parametrize(("query", "value"), [("ever W < 0", 0), ("W < -1 at 3", 0), ("ever W > 400", 1)])
def test_a_range_proves_some_probabilities(query, value):
    assert run(f"{WORK}query a = P({query})").summary.startswith(f"exactly {value}")


def test_a_held_walk_that_cannot_rise_is_not_sure_to_hit():
    text = "time discrete | walk W in 0..inf = 0 | step: W -= Uniform(low=0, high=1) | query a = P(ever W > 1)"
    assert certain.plan(problem_of(program(text), "a", Budget())) is None


@pytest.mark.parametrize("drift", [0, -1])
def test_a_noise_never_passes_an_end_unseen(drift):
    text = f"time continuous | walk D in 0..inf = 0 | noise D = Normal(mean={drift}, sd=1) | query a = P(D > 1 at 2)"
    with pytest.raises(lundberg.Refused, match="has Brownian noise and is held in a range"):
        run(text, "simulate")
