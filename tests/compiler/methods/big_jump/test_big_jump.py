"""The estimator on whole paths: against plain simulation where that reaches, and against formulas beyond."""

import math

import numpy as np
import pytest
from heavy_models import LOGNORMAL, LOMAX, WEATHER, WEIBULL, insurer, ruin, two_lines, walk
from scipy import integrate, stats
from support import assert_agrees, run

pytestmark = pytest.mark.usefixtures("without_tables")

LIGHT, NEARLY_LIGHT = "Exponential(mean=1)", "Weibull(shape=0.8, scale=0.88)"
BIVARIATE = "MvStudentT(df=3, loc=[-1, -0.5], shape=[[1, 0.5], [0.5, 1]])"
SOON = "P(ever U < 0 within 5)"
REACHABLE = {
    "within": insurer(LOMAX, 30, SOON),
    "during": insurer(WEIBULL, 26, "P(ever U < 0 during 3..5)"),
    "at": insurer(LOGNORMAL, 16, "P(U < 0 at 5)"),
    "before": insurer(LOMAX, 40, "P(U < 0 before U > u + 2)"),
    "before a state": insurer(LOMAX, 20, "P(U < 0 before w == storm)", head=WEATHER.replace("0.1", "0.4")),
    "a short horizon": insurer(LOMAX, 1, "P(ever U < 0 within 0.01)"),
    "Brownian noise": insurer(LOGNORMAL, 18, SOON, more="noise U = Normal(sd=2)"),
    "modulated shapes": insurer("Pareto(shape=4 - 2 * w, scale=0.5)", 8, SOON, head=WEATHER),
    "modulated and graded": insurer(f"(1 + w) * {NEARLY_LIGHT}", 20, SOON, head=WEATHER),
    "one jump to an orthant": walk(BIVARIATE, "P(ever min(S) > 7 within 5)", "[0, 0]"),
    "a jump for each line": two_lines(LOMAX, LOGNORMAL, 5, "P(ever A < 0 and B < 0 within 4)"),
    "several targets": two_lines(LOMAX, NEARLY_LIGHT, 5, "P(ever A < 0 within 4, ever B < 0 within 4)"),
    "heavy or light": two_lines(LOGNORMAL, LIGHT, 14, "P(ever A < 0 or B < 5 within 4)"),
    "heavy and light": two_lines(LOMAX, LIGHT, 4, "P(ever A < 0 and B < 0 within 4)"),
    "insurer and reinsurer": (
        "time continuous | walk A = 6, B = 6 | drift A = 1.1 | drift B = 0.3 | "
        f"rate 1: z ~ {LOMAX}; A -= min(z, 3); B -= max(z - 3, 0) | query q = P(ever A < 0 and B < 0 within 5)"
    ),
    "both tails": walk("StudentT(df=3)", "P(ever abs(S) > 20 within 5)"),
    "a compound": walk(f"Compound(count=Poisson(mean=4), size={NEARLY_LIGHT})", "P(S > 24 at 2)"),
    "a sum": walk(f"{LOMAX} + {WEIBULL}", "P(S > 40 at 4)"),
    "a lattice": walk("floor(Weibull(shape=0.7, scale=1))", "P(S >= 20 at 4)"),
    "no mean": insurer("Pareto(shape=0.8, scale=1)", 1e4, SOON),
}


def by_paths(text, paths=3000):
    result = run(text, "big-jump", paths=paths)
    assert "mixture" in result.summary
    return result


def relative_variance(result):
    return result.rel_error**2 * result.paths


@pytest.mark.parametrize("text", REACHABLE.values(), ids=REACHABLE)
def test_agrees_with_plain_simulation(text):
    paths = 20_000 if "before w" in text else 3000  # half of those paths start in the stop
    result, plain = by_paths(text, paths), run(text, "plain", paths=100_000)
    assert 1e-3 < plain.value < 1e-2
    assert_agrees(result, plain)
    assert relative_variance(result) < relative_variance(plain) / 20


@pytest.mark.parametrize(
    ("claim", "law", "u"),
    [
        (LOGNORMAL, stats.lognorm(1, scale=math.exp(-0.5)), 50),
        (WEIBULL, stats.weibull_min(0.5, scale=0.5), 300),
        ("Weibull(shape=0.7, scale=0.79)", stats.weibull_min(0.7, scale=0.79), 200),
        ("Lomax(shape=2, scale=1)", stats.lomax(2), 10),
    ],
    ids=["lognormal", "Weibull", "many moderate claims", "infinite variance"],
)
def test_solves_the_renewal_equation_under_a_chain_that_changes_nothing(claim, law, u):
    result = by_paths(insurer(claim, u, head=WEATHER), 1000)
    assert_agrees(result, ruin(law.sf, u))
    assert relative_variance(result) < 2


def test_two_stretched_exponentials_far_out():
    law, level = stats.weibull_min(0.8), 1000
    # One of the two is the smaller, and so below half the level unless both are above it.
    smaller = integrate.quad(lambda x: law.pdf(x) * math.exp(law.logsf(level - x) - law.logsf(level)), 0, level / 2)[0]
    result = by_paths(walk("Weibull(shape=0.8, scale=1)", f"P(S > {level} at 2)"))
    assert_agrees(result, 2 * smaller * law.sf(level) + law.sf(level / 2) ** 2)
    assert relative_variance(result) < 2


def test_independent_lines_multiply():
    result = by_paths(two_lines(LOMAX, LOMAX, 1e6, "P(ever A < 0 and B < 0 within 20)"))
    assert_agrees(result, (20 * (1e6 / 1.5) ** -2.5) ** 2)


def test_a_conditional_mean_far_out():
    """A Lomax claim's excess over u has the mean (u + scale) / (shape - 1)."""
    assert_agrees(by_paths(insurer("Lomax(shape=6, scale=5)", 1e6, "E(-U given ever U < 0 within 5)")), 1e6 / 5)


@pytest.mark.parametrize(("b", "most"), [(10, 5), (50, 1), (500, 1)])
def test_relative_variance_on_the_walk_of_blanchet_and_liu(b, most):
    step = "MvStudentT(df=4, loc=[-1, -1], shape=identity(2))"
    assert relative_variance(by_paths(walk(step, f"P(ever max(S) > {b})", "[0, 0]"))) < most


def test_a_ball_of_jumps_far_out_reaches_a_quadrant_in_proportion_to_its_angle():
    """A jump of radius r passes both levels b at the angles where r·min(cos, sin) > b."""
    share = integrate.quad(lambda angle: np.sin(angle) ** 3, 0, math.pi / 4)[0] / math.pi
    result = by_paths(walk("MvStudentT(df=3, shape=identity(2))", "P(min(S) > 1e9 at 3)", "[0, 0]"))
    assert_agrees(result, 3 * share * (1e18 / 3) ** -1.5)


def test_a_ratio_to_the_time_needs_no_table_of_its_first_instant():
    result = by_paths(insurer(LOMAX, 30, "P(ever U / t < 0)", premium=2))
    assert_agrees(result, ruin(stats.lomax(2.5, scale=1.5).sf, 30, premium=2))
