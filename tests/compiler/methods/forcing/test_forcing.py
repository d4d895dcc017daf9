"""Forced jumps in models with clocks, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats
from support import assert_agrees, load, program, run

import lundberg
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from lundberg.runtime.methods.forcing.quadrature import TanhSinh

MIRROR = """time continuous | state lost in 0..1 = 0 | walk left = 0 | when left > 0 drift left = -1
when left <= 0 rate 2e-7: left += 24 | when left > 0 rate 1e-7: lost = 1 | """
LOSS = MIRROR + "query p = P(ever lost == 1 within 87600)"
RENEWED = """time continuous | walk age = [0, 0], left = [0, 0]
for i in 0..1 when left[i] <= 0 drift age[i] = 1 | for i in 0..1 when left[i] > 0 drift left[i] = -1
for i in 0..1 when left[i] <= 0 rate 2 * age[i] / 1e8: left[i] += 1; age[i] -= age[i]
query p = P(ever left[0] > 0 and left[1] > 0 within 100)"""


def k_of_n(query: str) -> str:
    return f"""time continuous | walk left = {[0] * 8} | for i in 0..7 when left[i] > 0 drift left[i] = -1
for i in 0..7 when left[i] <= 0 rate 1e-9: left[i] += 24 | query p = {query}"""


def weibull(shape: float, scale: float, parts: int, failed: int) -> tuple[str, float]:
    rule = f"rate ({parts} - k) * {shape} / {scale} * (age / {scale})^({shape} - 1): k += 1"
    text = f"time continuous | state k in 0..{parts} = 0 | walk age = 0 | drift age = 1 | {rule}"
    chance = -math.expm1(-((100 / scale) ** shape))
    return f"{text} | query p = P(ever k >= {failed} within 100)", stats.binom.sf(failed - 1, parts, chance)


def three_parts(repair: str, mean: float) -> tuple[str, float]:
    """The rate at which all are down depends on the repair's law only through its mean."""
    text = f"""time continuous | walk left = [0, 0, 0] | for i in 0..2 when left[i] > 0 drift left[i] = -1
    for i in 0..2 when left[i] <= 0 rate 1e-12: left[i] += {repair} | query p = E(t given ever sum(left > 0) >= 3)"""
    return text, 1 / (3e-36 * mean**2)


FOUR_DOWN = math.comb(8, 4) * 4 * 1e-36 * 24**3  # their rate, as repairs are rare
CASES = {
    "mirror": (LOSS, 4.204198689e-8),
    "mean time by cycles": (
        MIRROR + "query m = E(t / 10 given ever lost == 1)",
        (5e6 / -math.expm1(-24e-7) + 1e7) / 10,
    ),
    "four of eight": (k_of_n("P(ever sum(left > 0) >= 4 within 1000)"), FOUR_DOWN * (1000 - 18)),
    "a due time in place of a clock": (
        """time continuous | state lost in 0..1 = 0, due in real = 0 | when t >= due rate 2e-7: due = t + 24
        when t < due rate 1e-7: lost = 1 | query p = P(ever lost == 1 within 87600)""",
        4.204198689e-8,
    ),
    "a rare long repair": (LOSS.replace("+= 24", "+= 1e-3 + 24 * Bernoulli(p=4e-5)"), 2e-14 * 87600 * 1.96e-3),
    "a rare outcome of a failure": (
        LOSS.replace("left += 24", "left += 24; lost = Bernoulli(p=1e-6)"),
        4.204198689e-8 + 1.752e-8,
    ),
    "a rare start": (
        LOSS.replace("lost in 0..1 = 0", "lost in 0..1 = 0, bad in 0..1 = Bernoulli(p=1e-7)").replace(
            "rate 1e-7", "rate 1e-16 + 1e-9 * bad"
        ),
        4.204198689e-8 * 2e-9,
    ),
    "falling hazard": weibull(0.5, 1e6, 10, 5),
    "age from a time stamp": (
        """time continuous | state k in 0..2 = 0 | walk born = 0
        when k < 2 rate 0.5e-6 / sqrt(t - born): k += 1; born += t - born | query p = P(ever k == 2 within 100)""",
        1e-10 * math.pi / 4,
    ),
}
SLOWER = {
    "rising hazard": weibull(3, 1000, 30, 12),
    "many failures that are hardly rare": weibull(0.2, 1e6, 40, 25),
    "mean time of four of eight": (k_of_n("E(t given ever sum(left > 0) >= 4)"), 1 / FOUR_DOWN),
    "two down at one time": (k_of_n("P(sum(left > 0) >= 2 at 100)"), 28 * 24e-9**2),
    "repairs with a long tail": three_parts("Lomax(shape=2, scale=1)", 1),
    "renewed parts": (RENEWED, 8e-16 * (1e6 / 3 - 1e4 / 4)),
}


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_closed_forms(name):
    assert_agrees(run(CASES[name][0], "forcing", paths=3000), CASES[name][1], 1e-4)


@pytest.mark.parametrize("name", SLOWER)
def test_it_agrees_on_harder_models(name):
    assert_agrees(run(SLOWER[name][0], "forcing", paths=8000), SLOWER[name][1], 1e-4)


def test_a_repair_that_ties_with_zero_does_not_last_for_ever():
    text = """time continuous | walk left = [0, 0] | for i in 0..1 when left[i] > 0 drift left[i] = -1
    for i in 0..1 when left[i] <= 0 rate 1e-8: left[i] += max(Gamma(shape=0.1, rate=0.1), {least})
    query p = P(ever left[0] > 0 and left[1] > 0 within 1e5)"""
    tied = run(text.replace("max(Gamma(shape=0.1, rate=0.1), {least})", "Gamma(shape=0.1, rate=0.1)"), "forcing")
    assert 1.6e-11 < tied.value < 2.2e-11 and any("count as 0" in warning for warning in tied.warnings)
    assert_agrees(run(text.format(least=1e-9), "forcing", paths=8000), 2e-11, 1e-4)


@pytest.mark.parametrize("name", ["four of eight", "falling hazard"])
def test_it_is_chosen_for_clocks_and_can_go_to_a_worker(name):
    text = CASES[name][0]
    plan = plan_query(program(text), "p", "simulate", Budget())
    assert plan.method == "forcing" and [finding.name for finding in plan.findings] == ["clocks"]
    samplers = plan.spec.sampler, pickle.loads(pickle.dumps(plan.spec.sampler))
    assert np.array_equal(*(each.sample(np.random.default_rng(1), 50, math.inf).log_weights for each in samplers))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "time continuous | state k in 0..9 = 0 | rate 1: k = min(k + 1, 9) | query p = P(k == 9 at 1)",
            "no rule reads",
        ),
        (
            "time continuous | walk U = 5 | drift U = 2 | when U > 0 rate 1: U -= Exponential(mean=1) | "
            "query p = P(ever U < 0 within 9)",
            "`U` is no clock",
        ),
        (weibull(0.02, 1e6, 3, 3)[0], "too steeply"),
        (LOSS.replace("rate 1e-7", "rate 1e-7 * (left - 1)"), "negative"),
    ],
)
def test_it_refuses_with_the_cause(text, cause):
    with pytest.raises(lundberg.LundbergError, match=cause):
        load(text).run(method="forcing", jobs=1)


@pytest.mark.parametrize("shape", [0.2, 1, 4])
def test_the_density_through_the_nodes_is_exact_for_a_weibull_hazard(shape):
    grid, shares = TanhSinh.of(0.3), np.array([0.01, 0.5, 0.99])
    hazard = np.repeat(shape * grid.nodes ** (shape - 1), 3, axis=1)
    points, density = grid.quantiles(hazard, shares)
    assert grid.weights @ hazard == pytest.approx(1, rel=1e-6)
    assert points == pytest.approx(shares ** (1 / shape), rel=1e-5)
    assert density == pytest.approx(shape * points ** (shape - 1), rel=1e-5)
