"""Long-run averages of walks and real states, against the closed forms of queues and autoregressions."""

import math
import pickle

import pytest
from support import assert_agrees, program, run

import lundberg
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget

# In the next four, P(W > b) = exp(-b / 2) / 2.
WORK = "time continuous | walk W in 0..inf = 0 | drift W = -1 | rate 0.5: W += Exponential(rate=1) | "
WAIT = "time discrete | walk W in 0..inf = 0 | step: W += Exponential(rate=1); W -= Exponential(rate=0.5) | "
LINDLEY = "time discrete | state W in real = 9 | step: W = max(W + Exponential(rate=1) - Exponential(rate=0.5), 0) | "
MIRRORED = (
    "time continuous | walk U in -inf..7 = 0 | drift U = 1 | rate 0.5: U -= Exponential(rate=1) | let W = 7 - U | "
)
# Served first, so this is the time in the system, which is exponential with rate 1/2.
STAY = "time discrete | walk W in 0..inf = 0 | step: W -= Exponential(rate=0.5); W += Exponential(rate=1) | "
FLUID = """time continuous | state on in 0..1 = 0 | transitions on = [[-1, 1], [2, -2]]
walk W in 0..inf = 0 | drift W = 2 * on - 1 | """
BROWNIAN = "time continuous | walk W in 0..inf = 0 | drift W = -1 | noise W = Normal(sd=1) | "
SERIES = "time discrete | state y in real = 30 | step: y = {} * y + Normal(sd=0.8) | "


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        *((model, math.exp(-20) / 2) for model in (WORK, WAIT, LINDLEY, MIRRORED)),
        (FLUID, math.exp(-40) * 2 / 3),
        (BROWNIAN, math.exp(-80)),
    ],
)
def test_a_tail_is_the_ruin_of_the_reversed_walk(model, truth):
    result = run(model + "query a = P(W > 40 at inf)", rel_error=0.02)
    assert "reversed in time" in result.summary and not result.warnings
    assert_agrees(result, truth)


@pytest.mark.parametrize(
    ("model", "query", "truth"),
    [
        (WORK, "E(W at inf)", 1),
        (WORK.replace("Exponential(rate=1)", "Uniform(low=0, high=2)"), "E(W at inf)", 2 / 3),  # Pollaczek–Khinchine
        (LINDLEY, "P(W == 0 at inf)", 0.5),
        (FLUID, "P(W > 1 and on == 1 at inf)", math.exp(-1) / 3),
        (WAIT, "P(14 < W < 16 at inf)", (math.exp(-7) - math.exp(-8)) / 2),
        ("time discrete | walk W in 0..4 = 0 | prob 1/3: W += 1 | prob rest: W -= 1 | ", "P(W > 3 at inf)", 1 / 31),
    ],
)
def test_other_averages_are_ratios_over_cycles(model, query, truth):
    result = run(f"{model}query a = {query}", "simulate", rel_error=0.06)
    assert result.method == "regenerative" and not result.warnings
    assert ("splitting" in result.summary) == (truth < 1e-3)
    assert_agrees(result, truth)


@pytest.mark.parametrize("extra", ["1e9 * Bernoulli(p=1e-11)", "Lomax(shape=5, scale=1)"])
def test_a_rare_large_input_is_owned_up_to(extra):
    text = WORK.replace("(rate=1)", f"(rate=1) + {extra}") + "query a = E(W at inf)"
    assert "may count for much" in plan_query(program(text), "a", "simulate", Budget()).warnings[0]


def test_a_steered_buffer_has_the_tail_of_the_chain_that_it_is():
    rules = "time discrete | state x in 0..2 = 0 | transitions x = [[0.6, 0.4, 0], [0.5, 0.2, 0.3], [0, 0.7, 0.3]]"
    gain, query = "[-2, 0, 1][x] + Bernoulli(p=0.2)", "query a = P(W >= 25 at inf)"
    walk = run(f"{rules} | walk W in 0..inf = 0 | step: W += {gain} | {query}", rel_error=0.01)
    assert "reversed" in walk.summary
    assert_agrees(walk, run(f"{rules} | state W in 0..inf = 0 | step: W = max(W + {gain}, 0) | {query}", "exact"))


def test_an_end_that_acts_between_two_updates_is_not_reversed():
    result = run(STAY + "query a = P(W > 2 at inf)", "simulate", rel_error=0.06)
    assert "reversed" not in result.summary
    assert_agrees(result, math.exp(-1))


def test_a_chain_that_runs_round_a_ring_is_not_reversed():
    ring = "state x in 0..2 = 0 | rate 1: x = mod(x + 1, 3) | walk W in 0..inf = 0 | drift W = [1, -1, -3][x]"
    plan = plan_query(program(f"time continuous | {ring} | query a = P(W > 1 at inf)"), "a", "simulate", Budget())
    assert plan.method == "regenerative" and "when time is reversed" in plan.passed_over[-1]
    assert pickle.loads(pickle.dumps(plan.spec)).sampler.cycles


def test_an_autoregression_is_read_at_a_late_time():
    result = run(SERIES.format(0.6) + "query a = P(y > 1 at inf)", "plain", rel_error=0.03)
    assert "what remains of the start" in result.warnings[-1]
    assert_agrees(result, math.erfc(1 / math.sqrt(2)) / 2)


def test_a_tail_has_a_decay_rate():
    result = run(WORK + "param b = 5 | query p = P(W > b at inf) | query a = decay(p, b)", "auto", "a")
    assert result.value == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (LINDLEY.replace("0.5", "1.2"), "drifts by 0.1667 in a step, away from its end"),
        (WORK.replace("0.5", "1"), "has no drift back"),
        (SERIES.format(1) + "let W = y | ", "has not settled"),
        (SERIES.format(3) + "let W = y | ", "has not settled"),
        ("time discrete | state W in real = 9 | step: W = (-9 if W > 0 else 9) + Normal(sd=1) | ", "has not settled"),
    ],
)
def test_a_process_that_does_not_settle_is_refused(model, reason):
    with pytest.raises(lundberg.Refused, match=reason):
        run(model + "query a = P(W > 1 at inf)", "plain")
