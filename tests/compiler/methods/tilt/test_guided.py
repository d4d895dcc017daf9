"""Several routes into one target, against sums over the number of rare moves."""

import math
import pickle

import numpy as np
import pytest
from heavy_models import LOGNORMAL, LOMAX, insurer, ruin, walk
from scipy import integrate, stats
from support import assert_agrees, load, program, run

from lundberg.compiler.pipeline import plan_query
from lundberg.compiler.plan import Budget

FLOW = "time continuous | walk S = 0 | "
SHOCK = "Normal(sd=1) + 300 * Bernoulli(p=1e-10)"
PAIR = "time discrete | walk A = 0, B = 0 | step: z ~ Bernoulli(p=1e-10); A += Normal(sd=1) + 300 * z; B += {} | "


def with_shocks(level, p=1e-10, size=300, steps=20, widening=0):
    """Given the number of rare moves, the sum is normal."""
    count = np.arange(steps + 1)
    return stats.binom.pmf(count, steps, p) @ stats.norm.sf((level - count * size) / np.sqrt(steps + count * widening))


def in_regime(level, steps=30, enter=1e-13, leave=0.05):
    mass = np.zeros((2, steps + 1))
    mass[0, 0] = 1
    for _ in range(steps):
        mass = np.array([[1 - enter, leave], [enter, 1 - leave]]) @ mass
        mass[1] = np.roll(mass[1], 1)
    return mass.sum(axis=0) @ stats.norm.sf((level - 2 * np.arange(steps + 1)) / math.sqrt(steps))


def lomax_pair(level, cap):
    """Two draws of index 3, each capped below the level."""
    law = stats.lomax(3)
    uncapped = integrate.quad(lambda x: law.pdf(x) * law.sf(level - x), level - cap, cap, epsabs=0)[0]
    return uncapped + law.sf(cap) * law.sf(level - cap)


def passing_lattice(level, steps, moves):
    """The chance of ever reaching the level, by the law of the paths that have not."""
    alive, passed = {0: 1.0}, 0.0
    for _ in range(steps):
        later = {}
        for place, mass in alive.items():
            for move, chance in moves.items():
                later[place + move] = later.get(place + move, 0.0) + mass * chance
        passed += sum(mass for place, mass in later.items() if place >= level)
        alive = {place: mass for place, mass in later.items() if place < level}
    return passed


LATTICE = (
    "time discrete | walk S = 0 | prob 1e-9: S += 12 | prob 0.1: S += 1 | prob rest: S -= 1 | query q = P({} within 25)"
)
MOVES = {12: 1e-9, 1: 0.1, -1: 0.9 - 1e-9}
CASES = {
    "a shock as likely as the bulk": (walk(SHOCK, "P(S > 26 at 20)"), with_shocks(26)),
    "three shocks, or two and the bulk": (
        walk("Normal(sd=1) + 1e6 * Bernoulli(p=1e-9)", "P(S > 2e6 + 25 at 20)"),
        with_shocks(2e6 + 25, 1e-9, 1e6),
    ),
    "a shock that carries the mean": (
        walk("Normal(sd=1) + 1e14 * Bernoulli(p=1e-9)", "P(S > 25 at 20)"),
        with_shocks(25, 1e-9, 1e14),
    ),
    "a wide component": (
        walk("Mixture(weights=[1 - 1e-13, 1e-13], laws=[Normal(sd=1), Normal(sd=50)])", "P(S > 31 at 20)"),
        with_shocks(31, 1e-13, 0, widening=2499),
    ),
    "both tails": (walk(SHOCK, "P(abs(S) > 26 at 20)"), with_shocks(26) + stats.norm.sf(26 / math.sqrt(20))),
    "a strip": (walk(SHOCK, "P(26 < S < 301 at 20)"), with_shocks(26) - with_shocks(301)),
    "a window that the drift ends": (
        walk(f"100 + {SHOCK}", "P(ever S > 2026 during 10..20)"),
        with_shocks(26),
    ),
    "a regime": (
        "time discrete | state r in 0..1 = 0 | transitions r = [[1 - 1e-13, 1e-13], [0.05, 0.95]] | walk S = 0 | "
        "step: S += Normal(mean=2 * r, sd=1) | query q = P(S > 39 at 30)",
        in_regime(39),
    ),
    # The calm steps alone give 5e-12. A regime that begins at step k all but surely has 8 − k wide steps.
    "a wide regime that the tilt hardly favours": (
        "time discrete | state r in 0..1 = 0 | transitions r = [[1 - 3e-7, 3e-7], [1e-3, 1 - 1e-3]] | walk S = 0 | "
        "step: S += Normal(sd=1 + 37 * r) | query q = P(S > 18 at 7)",
        3e-7 * stats.norm.sf(18 / np.sqrt(7 + (38**2 - 1) * np.arange(1, 8))).sum(),
    ),
    "a lattice that must reach the level": (LATTICE.format("ever S >= 12"), passing_lattice(12, 25, MOVES)),
    "a lattice that must pass it": (LATTICE.format("ever S > 12"), passing_lattice(13, 25, MOVES)),
    # It needs two shocks in three steps, and the first step may end on the wall, which does not stop it.
    "a lattice that may touch its wall": (
        "time discrete | walk S = 0 | prob 1e-9: S += 12 | prob rest: S -= 1 | "
        "query q = P(S > 20 before S < -1 within 3)",
        3e-18,
    ),
    "a cap below the level": (walk("min(Lomax(shape=3, scale=1), 1e4)", "P(S > 10030 at 2)"), lomax_pair(10030, 1e4)),
    "a shock from a start on the plane": (FLOW + "rate 1e-9: S += 1e10 | query q = P(S > 0 at 1)", -math.expm1(-1e-9)),
    "an instant": (insurer("Exponential(mean=1)", 10, "P(ever U < 0 within 1e-12)"), 1e-12 * math.exp(-10)),
    "Brownian noise": (
        FLOW + "noise S = Normal(sd=1) | rate 1e-9: S += 1000 | query q = P(ever S > 6 within 1)",
        2 * stats.norm.sf(6) + 1e-9,
    ),
    # By Wald's identity, a fall at the speed 1 to −5 takes the time 5; the noise alone all but never rises by 20.
    "before a fall": (
        FLOW + "drift S = -1 | noise S = Normal(sd=1) | rate 1e-10: S += 100 | query q = P(S > 20 before S < -5)",
        5e-10,
    ),
    "ruin by a catastrophe": (
        insurer("Exponential(mean=1)", 40, premium=2, more="rate 1e-10: U -= 60"),
        ruin(lambda x: np.exp(-x) + 1e-10 * (x < 60), 40, premium=2, cells=600),
    ),
    "a catastrophe beside heavy claims": (
        insurer(LOGNORMAL, 60, premium=3, more="rate 1e-5: U -= 90 | noise U = Normal(sd=1e-6)"),
        ruin(lambda x: stats.lognorm.sf(x, 1, scale=math.exp(-0.5)) + 1e-5 * (x < 90), 60, premium=3, cells=600),
    ),
    "one long outage": (
        FLOW + "state down in 0..1 = 0 | transitions down = [[-1e-13, 1e-13], [5, -5]] | drift S = 2 if down else -1 | "
        "query q = P(ever S > 10)",
        1e-13 * math.exp(-25) / 2.5,
    ),
    # An outage must begin before the time 1800 and last for 200. The truth is by quadrature over its length.
    "a backlog whose front outruns the noise": (
        FLOW + "state down in 0..1 = 0 | transitions down = [[-1e-10, 1e-10], [0.001, -0.001]] | drift S = down | "
        "rate 1: S += Normal(sd=0.5) | query q = P(S > 200 at 2000)",
        1.474493301e-7,
    ),
    "no mean": (walk("Lomax(shape=0.8, scale=1)", "P(S > 1e12 at 10)"), 10 * 1e12**-0.8),
    "a strength less a load": (
        walk("LogNormal(mu=5.7, sigma=0.15) - LogNormal(mu=4.6, sigma=0.1)", "P(S < 0 at 1)"),
        stats.norm.sf(1.1 / math.hypot(0.15, 0.1)),
    ),
    "a compound": (
        walk("Compound(count=Poisson(mean=20), size=Exponential(mean=1)) + 500 * Bernoulli(p=1e-9)", "P(S > 75 at 1)"),
        1e-9 + stats.poisson.pmf(np.arange(1, 300), 20) @ stats.gamma.sf(75, np.arange(1, 300)),
    ),
    "heavy claims in a rare regime": (
        insurer(
            "Exponential(mean=1)",
            1e6,
            "P(ever U < 0 within 10)",
            head="state w in 0..1 = 0 | transitions w = [[-0.001, 0.001], [1, -1]]",
            more=f"when w == 1 rate 1: U -= {LOMAX}",
        ),
        0.001 / 1.001 * (10 + math.expm1(-10.01) / 1.001) * (1e6 / 1.5) ** -2.5,
    ),
    "heavy claims in a state that ends": (
        FLOW + f"state x in 0..1 = 0 | when x == 0 rate 0.1: x = 1 | drift S = -1 | when x == 0 rate 1: S += {LOMAX} | "
        "query q = P(ever S > 1e8)",
        10 * (1e8 / 1.5) ** -2.5,
    ),
}


def plan_of(text, method="simulate"):
    return plan_query(program(text), "q", method, Budget())


@pytest.mark.parametrize(("text", "truth"), CASES.values(), ids=CASES)
def test_every_route_gets_its_due(text, truth):
    result = run(text, "simulate", paths=600)
    assert "table of the event's chance" in result.summary
    assert_agrees(result, truth)
    assert result.rel_error**2 * result.paths < 5


@pytest.mark.parametrize(
    "text",
    [
        insurer("Exponential(mean=1)", 100, "P(ever U < 0 within 20)"),
        walk("Normal(mean=-1, sd=1)", "P(ever S > 300)"),
        walk("Bernoulli(p=0.3)", "P(S > 60 at 100)"),
    ],
)
def test_one_route_keeps_the_steady_tilt(text):
    assert plan_of(text).summary.startswith("exponential tilting")


@pytest.mark.parametrize(
    "text",
    [
        PAIR.format("Normal(sd=1)") + "query q = P(A^2 + B^2 > 740 at 20)",
        PAIR.format("Normal(sd=1) + 200 * Bernoulli(p=1e-10)") + "query q = P(A > 26 and B > 26 at 20)",
        walk("Normal(sd=1) + 300 * Bernoulli(p=1e-6)", "P(26 < S < 200 at 20)"),
    ],
    ids=["a curve", "a shock for each plane", "a strip that the shock leaps"],
)
def test_routes_that_no_table_holds_are_warned_of(text):
    warnings = plan_of(text, "tilt").warnings
    assert any("cannot be trusted" in warning and "rare moves" in warning for warning in warnings)


def test_a_worker_draws_the_same_whatever_it_drew_before():
    sampler = plan_of(CASES["a shock as likely as the bulk"][0]).spec.sampler
    sampler.sample(np.random.default_rng(1), 50, math.inf)
    used, fresh = (
        s.sample(np.random.default_rng(2), 50, math.inf) for s in (sampler, pickle.loads(pickle.dumps(sampler)))
    )
    assert np.array_equal(used.log_weights, fresh.log_weights)


def test_check_and_explain_say_what_runs():
    model = load(CASES["a shock as likely as the bulk"][0])
    assert "paths follow a table" in str(model.check("q", method="tilt"))
    assert "is not the one that runs" in str(model.explain("q"))


def test_a_compound_counts_the_draws_that_stray_from_their_strata():
    """Two claims must share the level: one at the cap, or both below it. The rest add their mean."""
    law, cap = stats.pareto(3.91, scale=0.0158), 1580
    level = 1930 - 7 * law.mean()
    below = integrate.quad(lambda x: law.pdf(x) * law.sf(level - x), level - cap, cap, epsabs=0)[0]
    claims = "Compound(count=Poisson(mean=7), size=min(Pareto(shape=3.91, scale=0.0158), 1580))"
    result = run(walk(claims, "P(S > 1930 at 1)"), "simulate", paths=150_000)
    assert_agrees(result, 7**2 / 2 * (below + law.sf(cap) * law.sf(level - cap)))
