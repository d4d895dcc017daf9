"""Tilting against formulas from outside the project, far in the tail."""

import math
from decimal import Decimal

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import assert_agrees, run

INSURER = "time continuous | walk U = {u} | drift U = {c} | rate 1: U -= Exponential(mean={mean}) | "
BROWNIAN = "time continuous | walk X = 0 | drift X = -1 | noise X = Normal(sd=2) | "
PAIR = "time continuous | walk X = [0, 0] | drift X = [-1, -0.5] | noise X = MvNormal(cov=[[1, 0], [0, 1]]) | "
COIN = "time discrete | walk S = 0 | step: S += 2 * Bernoulli(p=0.4) - 1 | "
NORMAL = "time discrete | walk S = 0 | step: S += Normal(sd=1) | "


def ruin(u, c):
    return Decimal(-(1 - 1 / c) * u).exp() / Decimal(c)


def brownian_by(level, time, drift=-1.0, sd=2.0):
    """The reflection formula for the maximum up to a time."""
    spread = sd * math.sqrt(time)
    mirrored = 2 * drift * level / sd**2 + special.log_ndtr((-level - drift * time) / spread)
    return special.ndtr((drift * time - level) / spread) + math.exp(mirrored)


def brownian_during(level, first, last):
    law = stats.norm(-first, 2 * math.sqrt(first))
    below, _ = integrate.quad(lambda x: law.pdf(x) * brownian_by(level - x, last - first), -80, level, epsabs=0)
    return law.sf(level) + below


def gambler(up, down, odds=1.5):
    return (odds**down - 1) / (odds ** (up + down) - 1)


CASES = {
    "ruin": (INSURER.format(u=30, c=1.25, mean=1) + "query p = P(ever U < 0)", ruin(30, 1.25)),
    "ruin from nothing": (INSURER.format(u=0, c=1.25, mean=1) + "query p = P(ever U < 0)", 0.8),
    "a return to the start": (INSURER.format(u=0, c=1.25, mean=1) + "query p = P(ever U <= 0 and t > 0)", 0.8),
    "a return to a curve": (
        INSURER.format(u=0, c=2, mean=1) + "query p = P(ever U^3 + U <= 0 and t > 0 within 100)",
        0.5,
    ),
    "an excursion": (
        INSURER.format(u=0, c=2, mean=1) + "query p = P(U >= 3 before U <= 0 and t > 0)",
        (1 - ruin(0, 2)) / (1 - ruin(3, 2)),
    ),
    "a return from a random state": (
        "time continuous | state x in 0..1 | start stationary | transitions x = [[-1e-9, 1e-9], [1e-9, -1e-9]] | "
        "walk U = 0 | drift U = 2 * x | rate 1: U -= Exponential(mean=1) | "
        "query p = P(ever U <= 0 and t > 0 within 100)",
        0.5 + 0.5 * 0.5,
    ),
    "a slow fluid's return": (
        "time continuous | state x in 0..1 = 0 | transitions x = [[-1, 1], [3, -3]] | walk A = 0 | "
        "drift A = (2 * x - 1) / 100 | query p = P(ever A >= 0 and t > 0)",
        1 / 3,
    ),
    "ruin below a double": (INSURER.format(u=1200, c=5, mean=1) + "query p = P(ever U < 0)", ruin(1200, 5)),
    "ruin in large units": (INSURER.format(u=3e9, c=2e8, mean=1e8) + "query p = P(ever U < 0)", ruin(30, 2)),
    "ruin in small units": (INSURER.format(u=3e-8, c=2e-9, mean=1e-9) + "query p = P(ever U < 0)", ruin(30, 2)),
    "ruin before a surplus": (
        INSURER.format(u=20, c=2, mean=1) + "query p = P(U < 0 before U >= 22)",
        (ruin(20, 2) - ruin(22, 2)) / (1 - ruin(22, 2)),
    ),
    "a moving line": (
        "time continuous | walk L = 0 | rate 1: L += Exponential(mean=1) | query p = P(ever L > 30 + 2 * t)",
        ruin(30, 2),
    ),
    "brownian": (BROWNIAN + "query p = P(ever X > 40)", math.exp(-20)),
    "brownian within": (BROWNIAN + "query p = P(ever X > 40 within 10)", brownian_by(40, 10)),
    "brownian during": (BROWNIAN + "query p = P(ever X > 20 during 60..90)", brownian_during(20, 60, 90)),
    "brownian at": (BROWNIAN + "query p = P(X > 40 at 10)", special.ndtr(-50 / math.sqrt(40))),
    "brownian before": (BROWNIAN + "query p = P(X > 30 before X < -1)", math.expm1(0.5) / math.expm1(15.5)),
    "a price meets a growing debt": (
        BROWNIAN + "query p = P(ever exp(X) > 1e6 * exp(t / 2))",
        1e6**-0.75,
    ),
    "a long survival": (
        BROWNIAN + "query p = P(t >= 80 before X < -3)",
        special.ndtr(-77 / math.sqrt(320)) - math.exp(1.5) * special.ndtr(-83 / math.sqrt(320)),
    ),
    "brownian union": (PAIR + "query p = P(ever X[0] > 10 or X[1] > 20)", 2 * math.exp(-20)),
    "brownian each": (PAIR + "query p = P(ever X[0] > 5, ever X[1] > 12)", math.exp(-22)),
    "brownian each, by a deadline": (
        PAIR + "query p = P(ever X[0] > 10 within 5, ever X[1] > 3 within 5)",
        brownian_by(10, 5, -1, 1) * brownian_by(3, 5, -0.5, 1),
    ),
    "lattice, reached": (COIN + "query p = P(ever S >= 40)", 1.5**-40),
    "lattice, passed": (COIN + "query p = P(ever S > 40)", 1.5**-41),
    "lattice, one point": (COIN + "query p = P(ever S == 40)", 1.5**-40),
    "lattice of decimals": (
        "time discrete | walk S = 0 | step: S += 0.2 * Bernoulli(p=0.4) - 0.1 | query p = P(ever S >= 3)",
        1.5**-30,
    ),
    "gambler": (COIN + "query p = P(S >= 30 before S <= -3)", gambler(30, 3)),
    "binomial": (COIN + "query p = P(S >= 60 at 100)", stats.binom.sf(79, 100, 0.4)),
    "the only path": (COIN + "query p = P(S >= 50 at 50)", 0.4**50),
    "poisson": ("time continuous | walk N = 0 | rate 2: N += 1 | query p = P(N >= 60 at 10)", stats.poisson.sf(59, 20)),
    "too few": ("time continuous | walk N = 0 | rate 2: N += 1 | query p = P(N <= 3 at 20)", stats.poisson.cdf(3, 40)),
    "gamma": (
        "time discrete | walk S = 0 | step: S += Gamma(shape=0.5, rate=1) | query p = P(S > 60 at 20)",
        stats.gamma.sf(60, 10),
    ),
    "a sum of squares": (
        "time discrete | walk Q = 0 | step: Q += Normal(sd=1)^2 | query p = P(Q > 100 at 20)",
        stats.chi2.sf(100, 20),
    ),
    "a rare failure": (
        "time continuous | state down in 0..1 = 0 | transitions down = [[-1e-9, 1e-9], [2, -2]] | "
        "walk A = 0 | drift A = 4 * down - 1 | query p = P(ever A > 30)",
        1.5e-9 * math.exp(-(2 / 3 - 1e-9) * 30),
    ),
    "normal tails": (NORMAL + "query p = P(abs(S) > 30 at 16)", 2 * special.ndtr(-7.5)),
    "a narrow window": (NORMAL + "query p = P(30 < S < 30.1 at 16)", special.ndtr(-7.5) - special.ndtr(-7.525)),
    "an infinite level": (NORMAL + "query p = P(30 < S < inf at 16)", special.ndtr(-7.5)),
    "an orthant of four": (
        "time discrete | walk S = [0, 0, 0, 0] | step: S += MvNormal(cov=identity(4)) | query p = P(min(S) > 12 at 16)",
        special.ndtr(-3) ** 4,
    ),
    "autoregression": (
        "time discrete | state y in real = 0 | walk S = 0 | step: y = 0.5 * y + Normal(sd=1); S += y | "
        "query p = P(S > 60 at 20)",
        special.ndtr(-60 / np.linalg.norm(2 * (1 - 0.5 ** np.arange(1, 21)))),
    ),
    "a clock that kills": (
        "time continuous | state alive in 0..1 = 1 | when alive == 1 rate 0.5: alive = 0 | walk X = 0 | "
        "noise X = Normal(sd=1) | query p = P(X > 20 before alive == 0)",
        math.exp(-20),
    ),
}


@pytest.mark.parametrize(("text", "truth"), CASES.values(), ids=CASES)
def test_tilting_agrees(text, truth):
    result = run(text, "tilt", rel_error=0.03)
    assert result.method == "tilt"
    assert_agrees(result, truth)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [("-U", 1.0), ("U^2", 2.0), ("t", (30 + 2) / (2 * (2 - 1)))],
)
def test_conditional_means_at_ruin(formula, truth):
    text = INSURER.format(u=30, c=2, mean=1) + f"query m = E({formula} given ever U < 0)"
    assert_agrees(run(text, "tilt", paths=20_000), truth)


def test_the_overshoot_is_integrated_out():
    """Siegmund's estimator has a relative variance of 1/24 here."""
    result = run(INSURER.format(u=30, c=1.25, mean=1) + "query p = P(ever U < 0)", "tilt", paths=4000)
    assert result.rel_error**2 * result.paths < 1 / 240


def test_a_corner_of_many_rows_keeps_a_modest_variance():
    """Without splitting on the way to the corner, the relative variance here is about 100."""
    cov = (0.5 * np.eye(10) + 0.5).tolist()
    text = f"time discrete | walk S = {[0] * 10} | step: S += MvNormal(mean=-0.5, cov={cov}) | "
    result = run(text + "query p = P(ever min(S) > 15)", "tilt", paths=5000)
    assert result.rel_error**2 * result.paths < 15


def test_a_union_is_not_tilted_toward_one_piece_alone():
    """With the likelier piece's tilt alone, the relative variance here is in the thousands."""
    text = (
        "time discrete | walk A = 0, B = 0 | step: A += Normal(mean=-0.5, sd=1); B += Normal(mean=-0.55, sd=1) | "
        "query p = P(ever A > 15 or B > 15)"
    )
    result = run(text, "tilt", paths=4000)
    assert result.rel_error**2 * result.paths < 1
