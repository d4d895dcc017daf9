import math
import pickle

import numpy as np
import pytest
from scipy import stats

import lundberg
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from tests.support import assert_agrees, load, program, run

N = stats.norm
COUNT = "time continuous | state g in real = Gamma(shape=3, rate=3) | walk S = 0 | rate 2 * g: S += 1"
RUIN = "drift U = 1.5 | rate g: U -= Exponential(mean=1) | query p = P(ever U < 0)"
FROZEN = """time discrete | state n in 0..inf = Poisson(mean=2) | walk S = 0
step: S += Normal(mean=0.1 * n, sd=1) | query p = P(S > 150 at 100)"""
STATIC = """time discrete | state R in real = Normal(mean=10, sd=1), L in real = Normal(sd=1)
query p = P(L > R at 0)"""
SCORES = np.linspace(0, 12, 4001)


def ruin(capital, rate):
    return rate / 1.5 * math.exp(-(1 - rate / 1.5) * capital)


@pytest.mark.parametrize(
    ("text", "method", "truth"),
    [
        (f"{COUNT} | query p = P(S >= 6 at 1)", "plain", stats.nbinom.sf(5, 3, 0.6)),
        (f"{COUNT} | query p = E(S at 1)", "plain", 2),
        (f"{COUNT} | query p = P(S >= 30 at 1)", "auto", stats.nbinom.sf(29, 3, 0.6)),
        (f"time continuous | param g = 0.5 | walk U = Exponential(mean=3) | {RUIN}", "plain", ruin(0, 0.5) / 3),
        ("time discrete | walk S = Normal(sd=3) | step: S += Normal(sd=2) | query p = P(S > 35 at 4)", "auto", N.sf(7)),
        (STATIC, "auto", N.sf(10 / 2**0.5)),
        (
            """time discrete | state z in real = Normal(sd=1) | walk L = 0
            step: L += Binomial(n=1000, p=cdf(Normal(sd=1), -2.4 + 0.3 * z)) | query p = P(L >= 350 at 1)""",
            "auto",
            np.trapezoid(N.pdf(SCORES) * stats.binom.sf(349, 1000, N.cdf(-2.4 + 0.3 * SCORES)), SCORES),
        ),
        (FROZEN, "tilt", stats.poisson.pmf(range(80), 2) @ N.sf(15 - np.arange(80))),
        (
            """time discrete | start stationary | state bad in 0..1 | state y in real = 0
            transitions bad = [[1 - 1e-15, 1e-15], [1e-6, 1 - 1e-6]]
            step: y += Normal(mean=4 * bad, sd=1) | query p = P(y > 16 at 4)""",
            "splitting",
            0.5e-9,
        ),
    ],
    ids=["count", "mean", "rare count", "capital", "normal", "time 0", "factor", "frozen", "rare stationary start"],
)
def test_a_simulation_gives_each_start_its_due(text, method, truth):
    result = run(text, method, rel_error=0.03)
    assert_agrees(result, truth)
    assert not result.warnings


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (
            "time continuous | state n in 0..inf = Poisson(mean=3) | rate n: n -= 1 | query p = P(n >= 20 at 1)",
            stats.poisson.sf(19, 3 / math.e),
        ),
        (
            f"time continuous | state g in real = 1.3 if Bernoulli(p=1e-6) else 1 | walk U = 100 * g | {RUIN}",
            (1 - 1e-6) * ruin(100, 1) + 1e-6 * ruin(130, 1.3),
        ),
        (
            """time continuous | state w in {calm, storm} = storm if Bernoulli(p=0.25) else calm | state up in 0..1 = 0
            when up == 0 rate 1 + 2 * w: up = 1 | when up == 1 rate 1: up = 0 | query p = P(up == 1 at inf)""",
            0.75 * 0.5 + 0.25 * 0.75,
        ),
    ],
    ids=["thinned", "scenarios", "long run"],
)
def test_countable_starts_stay_exact(text, truth):
    result = run(text)
    assert result.method == "exact"
    assert_agrees(result, truth)


def test_what_needs_one_start_declines_by_name():
    with pytest.raises(lundberg.LundbergError, match="the walk `U` has a random start"):
        run(f"time continuous | param g = 1 | walk U = Exponential(mean=3) | {RUIN}", "tilt")
    with pytest.raises(lundberg.LundbergError, match="`g` keeps its random start for ever"):
        run(f"{COUNT} | state up in 0..1 = 0 | rate g: up = 1 - up | query p = P(up == 1 at inf)")


@pytest.mark.parametrize("text", [STATIC, FROZEN], ids=["drawn", "summed"])
def test_workers_check_and_explain_take_random_starts(text):
    sampler = plan_query(program(text), "p", "auto", Budget()).spec.sampler
    own, copied = (
        s.sample(np.random.default_rng(1), 50, math.inf) for s in (sampler, pickle.loads(pickle.dumps(sampler)))
    )
    assert (own.log_weights == copied.log_weights).all() and own.log_weights.max() > -np.inf
    assert "start" in str(load(text).explain()) and "method" in str(load(text).check())


FAILING = "state k in 0..2 = 0 | when k == 0 rate g: k = 1 | when k == 1 rate 1: k = 2 * Bernoulli(p=0.01)"


def test_an_exponent_is_not_taken_from_the_usual_start_alone():
    slow = "state g in real = Discrete(values=[1, 0.1], probs=[1 - 1e-6, 1e-6])"
    with pytest.raises(lundberg.Refused, match="each of its values has an exponent of its own"):
        run(f"time continuous | {slow} | {FAILING} | query x = exponent(k == 2)")


def test_cycles_do_not_miss_a_trap_in_which_a_rare_start_lies():
    text = """time discrete | state y in real = 100 * Bernoulli(p=1e-9) | query p = P(y > 1 at inf)
    step: y = y if y > 50 else max(y + Normal(mean=-1, sd=1), 0)"""
    with pytest.raises(lundberg.Refused, match="no state was found to which all paths keep returning"):
        run(text, "regenerative")


def test_a_rare_start_carries_a_mean_at_a_first_hit():
    text = """time discrete | state g in real = Mixture(weights=[1 - 1e-6, 1e-6], laws=[Uniform(low=1, high=2), 1e8])
    walk X = 0 | step: X += g | query m = E(X / t given ever t >= 2)"""
    assert_agrees(run(text, rel_error=0.05), 101.5)
