"""Walks that an infinite chain, a season or their own past drives."""

import math
import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import assert_agrees, load, program, run

import lundberg
from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget
from studies.hunt.kinds.driven import hawkes_tail, volatility_tail

SERIES = "time discrete | state y in real = 0 | walk S = 0 | "
RUIN = " | param b = {} | query p = P(ever S > b) | query d = decay(p, b)"
ENERGY = SERIES + "step: y = y / 2 + Normal(sd=1); S += y^2 - 2.5" + RUIN.format(150)
SOURCES = "time continuous | state n in 0..inf = 2 | walk S = 0 | rate 2: n += 1 | rate n: n -= 1 | "
FLUID = SOURCES + "drift S = n - 4" + RUIN.format(60)
VOLATILITY = SERIES + "step: y = 0.8 * y + Normal(sd=0.6); S += Normal(mean={}, sd=0.5 + 1 / (1 + exp(-y)))"
HAWKES = (
    "time continuous | walk e = 0, N = 0 | drift e = -2 * e | rate 1 + e: e += 1; N += 1 | query p = P(N >= 30 at 3)"
)
CLAIMS = "time continuous | walk S = 0 | drift S = -14 | "
BRIEF = CLAIMS + "rate 10 + {}: S += Exponential(mean=1)" + RUIN.format(50)
STATIONARY = SERIES.replace(" = 0 | walk", " | start stationary | walk") + "step: e ~ Exponential(mean=1); "
AVERAGE = STATIONARY + "S += 3 * y - 2 * e - 2; y = e" + RUIN.format(90)
STATE = "time discrete | state y in real = 0 | step: y = 0.8 * y + Normal(sd=1) | query p = P(y > 12 at 20)"


def energy_cumulant(theta):
    """From the spectral density, by Szegő's theorem."""
    density = 1 / (1.25 - np.cos((np.arange(4000) + 0.5) * math.pi / 4000))
    return -np.log(1 - 2 * theta * density).mean() / 2 - 2.5 * theta


@pytest.mark.parametrize(("model", "level", "truth"), [(ENERGY, 150, 5.35716e-10), (FLUID, 60, 1.25955e-15)], ids="EF")
def test_the_variance_stays_bounded_at_ten_times_the_level(model, level, truth):
    """The truths are from long simulations written without Lundberg."""
    near, far = (load(model, b=b).run("p", method="tilt", seed=1, jobs=1, paths=3000) for b in (level, 10 * level))
    assert_agrees(near, truth, 0.0013)
    assert far.rel_error**2 < 2 * near.rel_error**2


def test_a_grid_tilts_a_volatility():
    level, log_tail = volatility_tail(0.8, lambda y: 0.5 + special.expit(y), 30, 1.2)
    result = run(VOLATILITY.format(0) + f" | query p = P(S > {level} at 30)", "tilt", paths=4000)
    assert "on a grid" in result.summary
    assert_agrees(result, math.exp(log_tail))


def test_a_target_on_the_state_itself():
    assert_agrees(run(STATE, "tilt", paths=4000), special.ndtr(-12 / math.sqrt((1 - 0.64**20) / 0.36)))


def test_a_stationary_start_is_tilted_too():
    model = STATE.replace(" = 0 |", " | start stationary |").replace("at 20", "at 2")
    assert_agrees(run(model, "tilt", paths=4000), special.ndtr(-12 * 0.6))


def test_a_mixture_covers_a_circle():
    """Given the total V of the variances, A² + B² is V times a chi-square with two degrees."""
    sources, totals = np.arange(40), np.zeros((40, 500))
    moves = stats.binom.pmf(sources, sources[:, None], 0.5) @ stats.poisson.pmf(sources - sources[:, None], 1)
    totals[2, 0] = 1
    for _ in range(12):
        totals = np.array([np.append(np.zeros(n + 1), row[: -n - 1]) for n, row in enumerate(moves.T @ totals)])
    model = """time discrete | state n in 0..inf = 2 | walk A = 0, B = 0
        step: n = Binomial(n=n, p=0.5) + Poisson(mean=1); A += Normal(sd=sqrt(n + 1)); B += Normal(sd=sqrt(n + 1))
        query p = P(A^2 + B^2 > 2000 at 12)"""
    assert_agrees(run(model, "tilt", paths=4000), totals.sum(axis=0)[1:] @ np.exp(-1000 / np.arange(1, 500)))


def test_a_mixture_covers_a_curve_on_a_grid():
    level, log_tail = volatility_tail(0.8, lambda y: 0.5 + special.expit(y), 30, 1.2)
    result = run(VOLATILITY.format(0) + f" | query p = P(S^2 + cos(S) / 10^6 > {level}^2 at 30)", "tilt", paths=4000)
    assert "curved target" in result.summary
    assert_agrees(result, 2 * math.exp(log_tail))


def test_a_rare_shock_beside_the_tilt_is_not_missed():
    """One shock in the 40 steps is enough, and without one the level is out of reach."""
    rules = "step: y = y / 2 + Normal(sd=1); S += y^2 + 1000 * Bernoulli(p=1e-12) | query p = P(S > 500 at 40)"
    assert_agrees(run(SERIES + rules, rel_error=0.05), 4e-11)


def test_claims_that_excite_themselves():
    assert_agrees(run(HAWKES, "tilt", paths=2500), math.exp(hawkes_tail(1, 1, 2, 3, 30)))


@pytest.mark.parametrize(
    ("rules", "mean"),
    [
        ("continuous | walk N = 0 | rate 1 + t: N += 1", 12),
        ("continuous | walk N = 0 | rate 4 - t / 2: N += 1", 12),  # which is no rate long after the horizon
        ("continuous | walk N = 0 | rate (5 if t - floor(t) < 0.25 else 1): N += 1", 8),
        ("discrete | walk N = 0 | step: N += Poisson(mean=2 + cos(pi * t / 2))", 8),
    ],
    ids=["trend", "fall", "summer", "steps"],
)
def test_a_count_with_a_changing_rate_is_poisson(rules, mean):
    assert_agrees(run(f"time {rules} | query p = P(N >= 35 at 4)", "tilt", paths=2000), special.gammainc(35, mean))


def test_seasons_without_a_horizon():
    """A premium that follows the season only changes the clock."""
    model = "time continuous | walk S = 0 | let season = 1 + 0.8 * sin(2 * pi * t) | drift S = -4 * season"
    model += " | rate 2 * season: S += Exponential(mean=1)" + RUIN.format(8)
    assert_agrees(run(model, "tilt", "p", paths=500), math.exp(-4) / 2)


@pytest.mark.parametrize(
    ("model", "truth", "error"),
    [
        (ENERGY, optimize.brentq(energy_cumulant, 0.01, 0.1249, xtol=1e-14), 0),
        (FLUID, 0.5, 0),
        (VOLATILITY.format(-0.5) + RUIN.format(60), 0.7773064, 1e-6),  # from an integral equation on 300 nodes
        (CLAIMS + "rate 10 + 8 * sin(t): S += Exponential(mean=1)" + RUIN.format(50), 2 / 7, 0),
        (CLAIMS + "rate (25 if t - floor(t) < 0.25 else 5): S += Exponential(mean=1)" + RUIN.format(50), 2 / 7, 0),
        (BRIEF.format("4380 * (200 <= mod(t, 8760) < 204)"), 1 / 7, 0),
    ],
    ids=["energy", "sources", "volatility", "season", "summer", "four hours"],
)
def test_decay_rates(model, truth, error):
    assert_agrees(run(model, "auto", "d"), truth, error)


@pytest.mark.parametrize(
    "model",
    [
        SERIES + "step: y = 0.8 * y + Normal(sd=0.03); S += Normal(mean=-0.5, sd=exp(y))",
        SERIES + "step: y = y / 2 + StudentT(df=40); S += abs(y) - 1.2",
        SERIES + "step: y = sqrt(1 + y^2 / 200) * Normal(sd=1); S += abs(y) - 1",
        SOURCES + "drift S = 10^6 if n > 500 else min(n, 6) - 4",
    ],
    ids=["lognormal volatility", "Student", "ARCH", "far regime"],
)
def test_a_grid_gives_no_rate_that_far_states_would_overturn(model):
    with pytest.raises(lundberg.Refused, match="far excursion"):
        run(model + RUIN.format(50), "auto", "d")


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (FLUID.replace("= 2 |", "= Geometric(p=0.2) |"), "rare start"),  # the rate is 0.2, and the steady tilt 0.5
        ("param b = 60 | " + FLUID.replace("= 2 |", "= Poisson(mean=b) |").replace("param b = 60 |", ""), "b moves"),
        (AVERAGE, "rare start"),  # 1/3, and not 0.797
        (AVERAGE.replace("S > b", "S > b + sin(S) / 1000"), "rare start"),
        (AVERAGE.replace("S > b", "S > b, ever S < -1"), "rare start"),
        (
            STATIONARY + "S += 5 * (y / 2 - e) + min(y, 1) - Normal(mean=1.5, sd=1); y = y / 2 + e" + RUIN.format(60),
            "far excursion",
        ),
        (
            SERIES.replace("= 0 |", "= Exponential(mean=20) |", 1)
            + "step: y = y / 2 + Normal(sd=1); S += abs(y) - 1.5"
            + RUIN.format(60),
            "cannot be listed",
        ),
    ],
    ids=["count", "moved", "linear", "curved", "two targets", "stationary on a grid", "drawn on a grid"],
)
def test_no_rate_is_given_where_the_start_sets_it(model, cause):
    with pytest.raises(lundberg.Refused, match=cause):
        run(model, "auto", "d")


def test_no_steady_tilt_runs_where_the_start_is_the_way():
    with pytest.raises(lundberg.Refused, match="rare start"):
        run(AVERAGE, "tilt", "p")
    assert "one tilt" not in [check.name for check in load(AVERAGE).check("d")]


@pytest.mark.parametrize("horizon", ["", " within 100000"])
def test_late_hits_by_the_chain_are_not_left_to_a_tilt_of_the_walk(horizon):
    """The values are 1 and 4e-6, and the early hits make up 3e-9."""
    with pytest.raises(lundberg.Refused, match="chain itself may reach"):
        run(ENERGY.replace("S > b", "S > b or y > 7.5" + horizon), "tilt", "p")


def test_a_level_that_the_chain_moves_is_tilted():
    model = ENERGY.replace("S > b", "S + y / 10^6 > b")
    assert_agrees(run(model, "tilt", "p", paths=3000), 5.35716e-10, 0.0013)


def test_a_season_that_comes_in_few_periods_counts():
    assert_agrees(run(BRIEF.format("200 * (mod(floor(t), 100) == 50)"), "auto", "d"), 1 / 7)


def test_check_does_not_judge_by_a_chain_that_settles_elsewhere():
    rules = "step: y = (y / 2 if y < 60 else 100) + Normal(sd=1); S += min(abs(y), 2) - 1.2"
    assert "drift" not in [check.name for check in load(SERIES + rules + RUIN.format(30)).check("d")]


@pytest.mark.parametrize(
    "rate", ["10 + t / 1000", "10 + sin(t) + (9 if t > 300 else 0)", "10 + sin(t) + 2000 * (mod(t, 1) < 0.001)"]
)
def test_a_rate_that_does_not_repeat_has_no_decay_rate(rate):
    with pytest.raises(lundberg.Refused, match="only if they repeat"):
        run(f"{CLAIMS}rate {rate}: S += Exponential(mean=1){RUIN.format(50)}", "auto", "d")


@pytest.mark.parametrize(
    ("model", "name", "status", "words"),
    [
        (ENERGY, "drift", "holds", "is -1.16667, which leads away"),
        (ENERGY, "tails", "holds", "tilts of size below 0.125"),
        (ENERGY.replace("2.5", "1"), "drift", "fails", "is 0.333333"),
        (ENERGY.replace("2.5", "4 + Lomax(shape=3, scale=1)"), "tails", "holds", "S is heavy"),
        (FLUID, "irreducible", "holds", "the rules show"),
        (ENERGY.replace("S > b", "S > b or y > 7"), "drift", "unknown", "also reads"),
        (FLUID.replace("= 2 |", "= Geometric(p=0.2) |"), "tails", "unknown", "rare start"),
        (
            SOURCES + "drift S = n - 4" + RUIN.format(60).replace("ever S > b", "S > b before abs(n - 2) > 1"),
            "irreducible",
            "holds",
            "query ends",
        ),
    ],
    ids=["drift", "edge", "wrong drift", "heavy", "classes", "on the chain", "start", "stops"],
)
def test_check(monkeypatch, model, name, status, words):
    monkeypatch.setattr("lundberg.compiler.chains.structure._THOROUGH_LIMIT", 100)
    check = next(check for check in load(model).check("d") if check.name == name)
    assert check.status == status and words in check.detail


@pytest.mark.parametrize(
    ("model", "lines"),
    [
        (FLUID, ["log r = c₁·n", "0 = θ + exp(-c₁) - 1", "= 0.693147", "θ = 0.5"]),
        (
            STATE.replace("y in real = 0", "y in real = 0, z in real = 0")
            .replace("sd=1)", "sd=1); z = z / 2 + y")
            .replace("y > 12", "z > 20"),
            ["c₂ a step before = c₂/2"],
        ),
        (HAWKES, ["log r = c₁·e"]),
        (VOLATILITY.format(-0.5) + RUIN.format(60), ["on a grid of 65 nodes", "θ = 0.7773"]),
    ],
    ids=["sources", "state", "Hawkes", "grid"],
)
def test_explain(model, lines):
    text = " ".join(str(load(model).explain("p")).split())
    assert [line for line in lines if line not in text] == []


def test_a_users_tilt_is_rated_by_the_chains_cumulant():
    assert load(ENERGY).explain("d", tilt=0.13).derivation.rating.verdict == "outside the domain"


def test_solve_and_paths_use_the_same_tilt():
    model = load(ENERGY + " | query c = solve(p == 5.35716e-10, b)", b=100)
    assert_agrees(model.run("c", seed=1, jobs=1, rel_error=0.01), 150)
    assert len(model.paths("p", 3, seed=1)) == 3


def test_the_sampler_travels_to_a_worker():
    sampler = plan_query(program(ENERGY), "p", "tilt", Budget()).spec.sampler
    here, there = (
        s.sample(np.random.default_rng(1), 50, math.inf) for s in (sampler, pickle.loads(pickle.dumps(sampler)))
    )
    assert np.array_equal(here.log_weights, there.log_weights) and np.isfinite(here.log_weights).any()
