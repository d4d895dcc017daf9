"""Steered chains against closed forms, and against lists of states that are solved here."""

import math
import pickle

import numpy as np
import pytest
from scipy.linalg import expm

import lundberg
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from studies.hunt.kinds.systems import passage
from tests.support import assert_agrees, load, program, run

TANDEM = """time continuous | state a in 0..inf = 1, b in 0..inf = 0
rate 1: a += 1 | when a > 0 rate 3: a -= 1; b += 1 | when b > 0 rate 3: b -= 1
"""
PARTS = """time continuous | param eps = 1e-4 | state x[12] in 0..1 = 0
for i in 0..11 when x[i] == 0 rate (1 + mod(i, 7)) * eps: x[i] = 1
for i in 0..11 when x[i] == 1 rate 1 + mod(i, 3): x[i] = 0
"""
CREW = "time continuous | state k in 0..5 = {start} | rate (5 - k) * {fail}: k += 1 | when k > 0 rate 1: k -= 1 | "
OUTBREAK = """time continuous | param N = 1000, size = 400 | state s in 0..N = N - 1, i in 0..N = 1
rate 0.8 * s * i / N: s -= 1; i += 1 | rate i: i -= 1 | query q = P(ever N - s >= size)"""


def steered(text: str, **settings) -> lundberg.Result:
    result = run(text, "steering", **{"paths": 2000} | settings)
    assert result.method == "steering" and not any("do not trust" in warning for warning in result.warnings)
    return result


def crew_generator(fail: float) -> np.ndarray:
    """Among 0 to 3 parts down; 4 is the goal."""
    ups = (5 - np.arange(4)) * fail
    return np.diag(ups[:3], 1) + np.diag(np.ones(3), -1) - np.diag(ups + (np.arange(4) > 0))


def test_equal_queues_in_series_which_no_one_tilt_serves():
    def moves(x):
        return [(1, (x[0] + 1, x[1])), (3 * (x[0] > 0), (x[0] - 1, x[1] + 1)), (3 * (x[1] > 0), (x[0], x[1] - 1))]

    result = steered(TANDEM + "query q = P(a + b >= 20 before a + b == 0)")
    assert_agrees(result, passage((1, 0), moves, lambda x: sum(x) >= 20, (0, 0))[0])
    assert result.paths * result.rel_error**2 < 0.5


@pytest.mark.parametrize(
    ("target", "is_hit"),
    [("b >= 12", lambda x: x[1] >= 12), ("a >= 8 and b >= 8", lambda x: min(x) >= 8)],
    ids=["by way of a slower queue", "both at once"],
)
def test_a_queue_that_fills_only_with_the_one_before_it(target, is_hit):
    def moves(x):
        a, b = x
        return [(a < 45, (a + 1, b)), (2 * (a > 0 and b < 45), (a - 1, b + 1)), (3 * (b > 0), (a, b - 1))]

    result = steered(TANDEM.replace("rate 3: a", "rate 2: a") + f"query q = P({target} before a + b == 0)")
    assert_agrees(result, passage((1, 0), moves, is_hit, (0, 0))[0])


def test_long_run_share_of_a_network_is_negative_binomial():
    assert_agrees(steered(TANDEM + "query q = P(a + b >= 15 at inf)"), 3.0**-15 * (1 + 15 * 2 / 3))


def test_variance_does_not_grow_as_parts_get_more_reliable():
    variances = []
    for eps in (1e-4, 1e-10):
        result = load(PARTS + "query q = P(ever sum(x) >= 3 within 1000)", eps=eps).run(
            method="steering", seed=1, paths=4000, jobs=1
        )
        variances.append(result.paths * result.rel_error**2)
    assert variances[1] < 1.5 * variances[0] < 1.5


@pytest.mark.parametrize(("start", "last"), [(0, 0.2), (0, 30), (2, 30), (0, 1e7), (3, 1e5)])
def test_horizons_from_shorter_than_a_repair_to_a_million_cycles(start, last):
    whole = np.zeros((5, 5))
    whole[:4, :4] = crew_generator(0.004)
    whole[3, 4] = 2 * 0.004
    result = steered(CREW.format(start=start, fail=0.004) + f"query q = P(ever k >= 4 within {last})")
    assert_agrees(result, expm(whole * last)[start, 4])


@pytest.mark.parametrize("start", [0, 3])
def test_mean_time_to_failure(start):
    result = steered(CREW.format(start=start, fail=0.05) + "query q = E(t given ever k >= 4)")
    assert_agrees(result, np.linalg.solve(-crew_generator(0.05), np.ones(4))[start])


def test_discrete_time_with_idle_steps_and_a_drawn_jump():
    text = """time discrete | state k in 0..9 = 0 | prob 0.001: k += 1 + Bernoulli(p=0.01)
    when k > 0 prob 0.3: k -= 1 | prob rest: skip | query q = P(ever k >= 4 within 20)"""
    step = sum(chance * np.eye(6, k=jump) for jump, chance in ((1, 0.00099), (2, 0.00001), (-1, 0.3)))
    step[4:] = 0
    step += np.diag(1 - step.sum(axis=1))
    assert_agrees(steered(text), np.linalg.matrix_power(step, 20)[0, 4:].sum())


def test_a_rare_mode_that_the_goal_does_not_name_carries_the_answer():
    text = """time continuous | state d in 0..4 = 0, hot in 0..1 = 0 | rate 1e-5 + 1e-2 * hot: d += 1
    when d > 0 rate 1: d -= 1 | rate 1e-10 + 0.1 * hot: hot = 1 - hot | query q = E(t given ever d >= 4)"""

    def moves(x):
        d, hot = x
        return [(1e-5 + 1e-2 * hot, (d + 1, hot)), (d > 0, (d - 1, hot)), (1e-10 + 0.1 * hot, (d, 1 - hot))]

    assert_agrees(steered(text), passage((0, 0), moves, lambda x: x[0] >= 4)[1])


def test_an_outbreak_ends_where_nobody_is_infected():
    def moves(x):
        return [(0.8 * x[0] * x[1] / 40, (x[0] - 1, x[1] + 1)), (x[1], (x[0], x[1] - 1))]

    result = load(OUTBREAK, N=40, size=32).run(method="steering", seed=1, paths=4000, jobs=1)
    assert_agrees(result, passage((39, 1), moves, lambda x: x[0] <= 8)[0])


def test_a_one_way_chain_is_carried_forward_exactly():
    reach = np.zeros(402)
    reach[1] = 1.0
    for infected in range(1, 400):
        spreading = 1 / (1 + 1000 / (0.8 * (1000 - infected)))
        for count in range(infected - 1, 0, -1):
            reach[count] += reach[count + 1] * (1 - spreading)
        reach = np.append([0.0, 0.0], reach[1:-1] * spreading)
    result = run(OUTBREAK)
    assert "one-way" in result.summary and math.isclose(result.value, reach.sum(), rel_tol=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        # Paths seldom get back to 0, so most hits come after a long wait, which steered paths would skip.
        ("state k in 0..inf = 1 | rate 14: k += 1 | rate k: k -= 1 | query q = P(k >= 40 before k == 0)", "do not end"),
        # A part that is never repaired leaves no state that paths keep returning to.
        (
            "state k in 0..3 = 0, worn in 0..1 = 0 | rate 1e-4: k += 1 | when k > 0 rate 1: k -= 1"
            " | rate 1e-12 * (k + 1): worn = 1 | when worn == 1 rate 1e-3: k += 1 | query q = E(t given ever k >= 3)",
            "do not end",
        ),
        ("state k in 0..inf = 0 | rate 1: k += Geometric(p=0.5) | query q = P(ever k > 99 within 1)", "a few values"),
        ("state k in 0..inf = 0 | rate 1: k += 1 | query q = P(k > 99 at 1)", "first hit"),
    ],
    ids=["lingering", "trap", "many outcomes", "fixed time"],
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        run("time continuous | " + text, "steering")


def test_a_state_that_leaves_its_range_is_the_models_fault():
    text = (
        "time continuous | state a in 0..20 = 1, b in 0..inf = 0 | rate 1: a += 1; b += 1 | rate 9 * a: a -= 1; b -= 1"
    )
    with pytest.raises(lundberg.ModelError, match="outside its range"):
        run(text + " | query q = P(b >= 30 before a + b == 0)", "steering")


def test_the_sampler_can_be_sent_to_a_worker():
    text = CREW.format(start=1, fail=1e-3) + "query q = P(ever k >= 4 within 5)"
    sampler = plan_query(program(text), "q", "steering", Budget()).spec.sampler
    batches = [
        own.sample(np.random.default_rng(1), 50, math.inf) for own in (sampler, pickle.loads(pickle.dumps(sampler)))
    ]
    assert np.array_equal(batches[0].log_weights, batches[1].log_weights)
