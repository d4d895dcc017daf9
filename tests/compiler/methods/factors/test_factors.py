import math
import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import assert_agrees, load, program, run

import lundberg
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from studies.growth import BOOK
from studies.hunt.truths.books import loss_law

N = stats.norm
SCORES, STEP = np.linspace(-12, 12, 2401, retstep=True)
MASSES = N.pdf(SCORES) * STEP
FREQUENCY = """time continuous | param x = 400 | state g in real = Gamma(shape=10, rate=10) | walk S = 0
rate 100 * g: S += Exponential(mean=1) | query p = P(S > x at 1)"""
COUNTS = np.arange(1, 2000)
CHANCES = stats.nbinom.pmf(COUNTS, 10, 1 / 11)
LOGNORMALS = "time discrete | walk S = 0 | step: z ~ MvNormal(cov=0.4 + 0.6 * identity(10)); S += sum(exp(z))"
DEFAULTS = "time discrete | state z in real = Normal(sd=1) | walk L = 0"


def beyond(level):
    return CHANCES @ special.gammaincc(COUNTS, level)


def defaults(least, count, scores):
    return stats.binom.sf(least - 1, count, N.cdf(scores))


def student_defaults():
    scales = np.sqrt(stats.chi2.ppf(N.cdf(SCORES[:1900:10]), 5) / 5)[:, None]
    return 100 * MASSES[:1900:10] @ defaults(35, 40, (-4 * scales + 0.2**0.5 * SCORES[::10]) / 0.8**0.5) @ MASSES[::10]


CASES = {
    "an uncertain frequency": (FREQUENCY, beyond(400)),
    "a first hit of a total that never falls": (FREQUENCY.replace("S > x at 1", "ever S > x within 1"), beyond(400)),
    "one loan a step": (
        f"{DEFAULTS} | step: L += 0.5 * z + Normal(sd=1) < -3 | query p = P(L >= 300 at 1000)",
        MASSES @ defaults(300, 1000, -3 - 0.5 * SCORES),
    ),
    "a factor that harms at both ends": (
        f"""{DEFAULTS} | query p = P(L >= 60 at 1)
        step: L += Binomial(n=100, p=cdf(Normal(sd=1), max(0.6 * z - 3, -3 * z - 16)))""",
        MASSES @ defaults(60, 100, np.maximum(0.6 * SCORES - 3, -3 * SCORES - 16)),
    ),
    "one very large loan": (
        f"""{DEFAULTS} | query p = P(L >= 90 at 1)
        step: L += Binomial(n=200, p=cdf(Normal(sd=1), 0.4 * z - 2.5)) + 500 * Bernoulli(p=1e-9)""",
        1e-9 + MASSES @ defaults(90, 200, 0.4 * SCORES - 2.5),
    ),
    "a Student copula": (
        """time discrete | walk L = 0 | query p = P(L >= 35 at 1)
        step: y ~ MvStudentT(df=5, shape=0.2 + 0.8 * identity(40)); L += sum(y < -4)""",
        student_defaults(),
    ),
    # By a convolution on a grid, and by a separate simulation.
    "lognormals, high": (f"{LOGNORMALS} | query p = P(S > 1000 at 1)", 3.39283e-10),
    "lognormals, low": (f"{LOGNORMALS} | query p = P(S < 0.3 at 1)", 2.0761e-8),
}


@pytest.mark.parametrize(("text", "truth"), CASES.values(), ids=CASES)
def test_a_total_given_its_factors(text, truth):
    result = run(text, "factors", rel_error=0.03)
    assert result.method == "factors" and not result.warnings
    assert_agrees(result, truth, 0.003)


def test_a_thousand_unequal_loans_in_two_sectors():
    model = load(BOOK)
    law = loss_law(model.params["exposure"].astype(int), model.params["threshold"], 0.2, 0.3)
    result = model.run(seed=1, jobs=1)
    assert result.method == "factors" and result.paths < 30_000
    assert_agrees(result, law[int(model.params["x"]) :].sum(), 1e-4)


def test_auto_takes_an_inflation_shock_as_a_factor():
    text = """time discrete | walk S = 0 | query p = P(S > 400 at 1)
    step: S += LogNormal(mu=0, sigma=0.1) * Compound(count=Poisson(mean=100), size=LogNormal(mu=0, sigma=1))"""
    result = run(text, rel_error=0.05)
    assert result.method == "factors"
    assert_agrees(result, 7.2186e-6, 0.001)  # by a convolution


def test_a_mean_and_a_root():
    model = load(f"{FREQUENCY} | query m = E(S given S > x at 1) | query root = solve(p == 1e-9, x)")
    mean = (CHANCES * COUNTS) @ special.gammaincc(COUNTS + 1, 400) / beyond(400)
    for query, truth in (("m", mean), ("root", optimize.brentq(lambda x: math.log(beyond(x) / 1e-9), 300, 600))):
        result = model.run(query, seed=1, jobs=1, rel_error=0.03)
        assert result.method == "factors"
        assert_agrees(result, truth)


def test_check_explain_and_workers():
    model = load(FREQUENCY)
    findings = {finding.name: finding for finding in model.check()}
    assert "1 draw of Gamma" in findings["independent given the factors"].detail
    assert "fails" not in {finding.status for finding in findings.values()}
    assert "K(θ | Z) = " in str(model.explain())
    sampler = plan_query(program(FREQUENCY), "p", "auto", Budget()).spec.sampler
    own, copied = (
        s.sample(np.random.default_rng(1), 50, math.inf) for s in (sampler, pickle.loads(pickle.dumps(sampler)))
    )
    assert (own.log_weights == copied.log_weights).all() and own.log_weights.max() > -np.inf


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (f"{DEFAULTS} | step: L += z + Normal(sd=1) | query p = P(ever L > 50 within 5)", "first hit"),
        ("time discrete | walk L = 0 | step: L += Normal(sd=1) | query p = P(L > 9 at 4)", "share no draw"),
        (
            """time discrete | state v in real = 1 | query p = P(v > 50 at 35)
            step: v = 0.05 + 0.1 * v * Normal(sd=1)^2 + 0.85 * v""",
            "a long run of draws",
        ),
    ],
)
def test_other_models_are_refused(text, reason):
    with pytest.raises(lundberg.Refused, match=reason):
        run(text, "factors")


def test_an_island_among_the_factors():
    chance = "cdf(Normal(sd=1), -3 + 0.3 * z + 4 * exp(-20 * ((z + 3)^2 + (y - 3)^2)))"
    text = f"{DEFAULTS} | state y in real = Normal(sd=1) | step: L += Binomial(n=100, p={chance})"
    near, width = np.linspace(-1, 1, 201, retstep=True)  # all but 1e-17 of the probability lies on the island
    scores = -3 + 0.3 * (near - 3) + 4 * np.exp(-20 * (near[:, None] ** 2 + near**2))
    truth = width**2 * N.pdf(near + 3) @ stats.binom.sf(40, 100, N.cdf(scores)) @ N.pdf(near - 3)
    assert_agrees(run(f"{text} | query p = P(L > 40 at 1)", "auto", rel_error=0.03), truth)


def test_a_narrow_window_in_a_factor_is_left_to_another_method():
    step = "step: L += Poisson(mean=exp(0.3 * z) + 60 * (abs(z - 2.2) < 1e-4))"
    text = f"{DEFAULTS} | {step} | query p = P(L > 30 at 1)"
    with pytest.raises(lundberg.Refused, match=r"very near 2\.2"):
        run(text, "factors")
    assert_agrees(run(text, "auto", rel_error=0.03), 2e-4 * N.pdf(2.2), 1e-4)
