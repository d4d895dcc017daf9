import math

import numpy as np
import pytest
from heavy_models import LOGNORMAL, LOMAX, WEIBULL, insurer, ruin, walk
from scipy import stats
from support import assert_agrees, run

lomax, lognormal = stats.lomax(2.5, scale=1.5).sf, stats.lognorm(1, scale=math.exp(-0.5)).sf
CLAIMS = {
    "Lomax": (LOMAX, lomax, 100),
    "infinite variance": ("Lomax(shape=1.2, scale=0.2)", stats.lomax(1.2, scale=0.2).sf, 20),
    "Pareto": ("Pareto(shape=3, scale=0.6)", stats.pareto(3, scale=0.6).sf, 60),
    "lognormal": (LOGNORMAL, lognormal, 300),
    "Weibull": (WEIBULL, stats.weibull_min(0.5, scale=0.5).sf, 100),
    "nearly exponential": ("Weibull(shape=0.9, scale=0.95)", stats.weibull_min(0.9, scale=0.95).sf, 150),
    "excess of loss": (f"4 * max({LOMAX} - 3, 0)", lambda x: lomax(x / 4 + 3), 100),
    "inverted uniform": ("0.6 * Uniform(low=0, high=1)^(-1/3)", stats.pareto(3, scale=0.6).sf, 60),
    "mixture": (
        f"Mixture(weights=[0.999, 0.001], laws=[Exponential(mean=1), {LOMAX}])",
        lambda x: 0.999 * np.exp(-x) + 0.001 * lomax(x),
        60,
    ),
}


def by_ladder(text):
    result = run(text, "big-jump", paths=4000)
    assert "ladder" in result.summary and not result.warnings
    return result


@pytest.mark.parametrize(("claim", "survival", "u"), CLAIMS.values(), ids=CLAIMS)
def test_solves_the_renewal_equation(claim, survival, u):
    assert_agrees(by_ladder(insurer(claim, u)), ruin(survival, u))


def test_a_density():
    head = "law X = density 6 * x / (1 + x^2)^4 for x in 0..inf"
    assert_agrees(by_ladder(insurer("X", 10, head=head)), ruin(lambda x: np.hypot(1, x) ** -6.0, 10))


def test_a_claim_less_an_exponential_is_the_same_process():
    assert_agrees(by_ladder(walk(f"{LOMAX} - 1.25 * Exponential(mean=1)", "P(ever S > 100)")), ruin(lomax, 100))


def test_the_currency_does_not_matter():
    assert_agrees(by_ladder(insurer("Lomax(shape=2.5, scale=1.5e8)", 1e10, premium=1.25e8)), ruin(lomax, 100))


@pytest.mark.parametrize(("power", "u"), [(1.5, 1e20), (6, 1e50)])
def test_far_out_it_is_the_integrated_tail_over_the_net_drift(power, u):
    assert_agrees(by_ladder(insurer(f"Lomax(shape={power + 1}, scale={power})", u)), (u / power) ** -power / 0.25)


def test_from_the_border_it_is_the_load():
    assert run(insurer(LOMAX, 0), "big-jump").value == pytest.approx(0.8, rel=1e-12)


def test_a_tiny_load_keeps_its_digits():
    claims = "rate 1e-20: U -= Lomax(shape=3, scale=2)"
    result = run(f"time continuous | walk U = 0 | drift U = 4 | {claims} | query p = P(ever U < 0)", "big-jump")
    assert_agrees(result, 2.5e-21)
