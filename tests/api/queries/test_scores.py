"""Elasticities by the score of the likelihood ratio, against the slopes of formulas."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import lundberg


class Case(NamedTuple):
    text: str
    method: str
    chance: Callable[..., float]  # of the params
    by_differences: int = 0  # params


def ruin_within(u, c, m, rate, horizon):
    """Takács's integral for exponential claims."""
    load, time, level = rate * m / c, horizon * c / m, u / m
    root = math.sqrt(load)

    def term(x):
        size = load * math.exp(2 * root * time * math.cos(x) - (1 + load) * time + level * (root * math.cos(x) - 1))
        phase = level * root * math.sin(x)
        return size * (math.cos(phase) - math.cos(phase + 2 * x)) / (1 + load - 2 * root * math.cos(x))

    return load * math.exp((load - 1) * level) - integrate.quad(term, 0, math.pi, epsabs=1e-13)[0] / math.pi


def renewal_ruin(u, c, rate):
    """The ladder height is exponential too."""
    root = max(np.roots([-(c**2), rate * c**2 - 4 * c, 4 * c * rate - 4]))
    return (1 - root / rate) * math.exp(-root * u)


def brownian_within(b, mu, sd, horizon):
    spread = sd * math.sqrt(horizon)
    mirror = math.exp(-2 * mu * b / sd**2) * stats.norm.sf((b - mu * horizon) / spread)
    return stats.norm.sf((b + mu * horizon) / spread) + mirror


def switched_count(up, down, busy, horizon):
    """At least 12 events of a Poisson process that a stationary switch speeds up."""
    switch, rates = np.array([[-up, up], [down, -down]]), np.diag([1, busy])
    generator = np.kron(np.eye(12), switch - rates) + np.kron(np.eye(12, k=1), rates)
    return 1 - (np.array([down, up]) / (up + down) @ linalg.expm(generator * horizon)[:2]).sum()


def two_claims(x, shape, scale):
    law = stats.pareto(shape, scale=scale)
    return 2 * integrate.quad(lambda y: law.pdf(y) * law.sf(x - y), scale, x / 2, epsabs=0)[0] + law.sf(x / 2) ** 2


def shock_or_bulk(x, p, sd):
    return sum(stats.binom.pmf(k, 10, p) * stats.norm.sf(x, 12 * k, sd * math.sqrt(10)) for k in range(11))


def two_sizes(x, share, small):
    counts = np.arange(6)
    parts = (stats.gamma.sf(x, small * k + 3 * (5 - k)) for k in counts)
    return stats.binom.pmf(counts, 5, share) @ list(parts)


CASES = {
    "premium, claims and capital": Case(
        """time continuous
        param u = 12, c = 1.5, m = 1, rate_ = 1
        walk U = u
        drift U = c
        rate rate_: U -= Exponential(mean=m)
        query q = P(ever U < 0)""",
        "tilt",
        lambda u, c, m, rate: rate * m / c * math.exp(-(1 / m - rate / c) * u),
    ),
    "a horizon too": Case(
        """time continuous
        param u = 8, c = 1.5, m = 1, rate_ = 1, horizon = 6
        walk U = u
        drift U = c
        rate rate_: U -= Exponential(mean=m)
        query q = P(ever U < 0 within horizon)""",
        "tilt",
        ruin_within,
        by_differences=1,
    ),
    "two draws in a step": Case(
        """time discrete
        param u = 10, c = 2, rate_ = 1.25
        walk S = 0
        step: S += Exponential(rate=rate_) - c * Gamma(shape=2, rate=2)
        query q = P(ever S > u)""",
        "tilt",
        renewal_ruin,
    ),
    "correlation": Case(
        """time discrete
        param x = 12, mu = 0.2, rho = 0.5
        walk S = [0, 0]
        step: S += MvNormal(mean=[mu, 0], cov=[[1, rho], [rho, 1]])
        query q = P(S[0] + S[1] > x at 4)""",
        "tilt",
        lambda x, mu, rho: stats.norm.sf(x, 4 * mu, math.sqrt(8 + 8 * rho)),
    ),
    "a ball": Case(
        """time discrete
        param sd = 1, mu = 0.3
        walk A = 0, B = 0
        step: A += Normal(mean=mu, sd=sd); B += Normal(sd=sd)
        query q = P(A^2 + B^2 > 60 at 3)""",
        "tilt",
        lambda sd, mu: stats.ncx2.sf(20 / sd**2, 2, 3 * mu**2 / sd**2),
    ),
    "a rare shock": Case(
        """time discrete
        param x = 14, p = 1e-6, sd = 1
        walk S = 0
        step: S += Normal(sd=sd) + 12 * Bernoulli(p=p)
        query q = P(S > x at 10)""",
        "tilt",
        shock_or_bulk,
    ),
    **{
        f"noise, {method}": Case(
            """time continuous
            param b = 2, mu = 0.5, sd = 1.3, horizon = 3
            walk S = 0
            drift S = -mu
            noise S = Normal(sd=sd)
            query q = P(ever S > b within horizon)""",
            method,
            brownian_within,
            by_differences=1,
        )
        for method in ("tilt", "plain")
    },
    **{
        f"a switch, {method}": Case(
            """time continuous
            param up = 0.5, down = 1, busy = 4, horizon = 3
            state x in 0..1
            transitions x = [[-up, up], [down, -down]]
            start stationary
            walk N = 0
            rate 1 + (busy - 1) * x: N += 1
            query q = P(N >= 12 at horizon)""",
            method,
            switched_count,
        )
        for method in ("tilt", "plain", "splitting")
    },
    "a mixture of shapes": Case(
        """time discrete
        param x = 14, share = 0.4, small = 0.8
        walk S = 0
        step: S += Mixture(weights=[share, 1 - share], laws=[Gamma(shape=small, rate=1), Gamma(shape=3, rate=1)])
        query q = P(S > x at 5)""",
        "plain",
        two_sizes,
    ),
    "counts": Case(
        """time discrete
        param mean = 2, p = 0.3
        walk A = 0, B = 0
        step: A += Poisson(mean=mean); B += Discrete(values=[0, 1], probs=[1 - p, p])
        query q = P(A >= 9 and B >= 2 at 4)""",
        "plain",
        lambda mean, p: stats.poisson.sf(8, 4 * mean) * stats.binom.sf(1, 4, p),
    ),
    "two edges": Case(
        """time discrete
        param x = 2.2, low = 0.1, high = 1
        walk S = 0
        step: S += Uniform(low=low, high=high)
        query q = P(S > x at 3)""",
        "plain",
        lambda x, low, high: ((3 * high - x) / (high - low)) ** 3 / 6,
        by_differences=1,
    ),
    "a power tail": Case(
        """time discrete
        param x = 1000, shape = 2.5, scale = 2
        walk S = 0
        step: S += Pareto(shape=shape, scale=scale)
        query q = P(S > x at 2)""",
        "big-jump",
        two_claims,
    ),
    "strength and load": Case(
        """time discrete
        param mu = 5.7, sigma = 0.15, load = 100
        walk margin = 0
        step: margin += LogNormal(mu=mu, sigma=sigma) - load * LogNormal(mu=0, sigma=0.2)
        query q = P(margin < 0 at 1)""",
        "big-jump",
        lambda mu, sigma, load: stats.norm.sf((mu - math.log(load)) / math.hypot(sigma, 0.2)),
    ),
    "a corner of Student's law": Case(
        """time discrete
        param b = 30, df = 3
        walk S = [0, 0]
        step: S += MvStudentT(df=df, loc=[0, 0], shape=identity(2))
        query q = P(S[0] > b and S[1] > 0 at 1)""",
        "big-jump",
        lambda b, df: stats.t.sf(b, df) / 2,
    ),
}


def slopes(chance, values):
    steps = 1e-4 * np.eye(len(values))
    return [math.log(chance(*values * np.exp(h)) / chance(*values * np.exp(-h))) / 2e-4 for h in steps]


@pytest.mark.parametrize("name", CASES)
def test_one_run_gives_every_elasticity(name):
    case = CASES[name]
    model = lundberg.loads(case.text)
    found = model.sensitivity("q", method=case.method, rel_error=0.03, seed=1, jobs=1)
    truths = dict(zip(model.params, slopes(case.chance, np.array(list(model.params.values()))), strict=True))
    for param, truth in truths.items():
        error = found[param].rel_error * abs(found[param].value)
        assert abs(found[param].value - truth) <= 4 * error
        assert error <= 0.035 * max(map(abs, truths.values()))
    assert sum("score" not in result.summary for result in found.values()) == case.by_differences


def test_a_grid_is_differentiated_without_paths():
    model = lundberg.loads(CASES["a power tail"].text)
    found = model.sensitivity("q", method="grid")
    for param, truth in zip(model.params, slopes(two_claims, np.array([1000, 2.5, 2])), strict=True):
        assert found[param].value == pytest.approx(truth, rel=1e-4)
        assert found[param].rel_error < 1e-3 and not found[param].paths


def many_defaults(threshold, rho):
    z = np.linspace(-12, 12, 2001)
    chances = stats.norm.cdf((threshold - math.sqrt(rho) * z) / math.sqrt(1 - rho))
    return integrate.trapezoid(stats.norm.pdf(z) * stats.binom.sf(149, 1000, chances), z)


@pytest.mark.parametrize("method", ["factors", "draws"])
def test_a_method_without_paths_to_score_takes_differences(method):
    model = lundberg.loads(
        """time discrete
        param threshold = -2.3, rho = 0.2
        walk L = 0
        step: z ~ Normal(sd=1); L += Binomial(n=1000, p=cdf(Normal(sd=1), (threshold - sqrt(rho) * z) / sqrt(1 - rho)))
        query q = P(L >= 150 at 1)"""
    )
    found = model.sensitivity("q", method=method, rel_error=0.03, seed=1, jobs=1)
    for param, truth in zip(model.params, slopes(many_defaults, np.array([-2.3, 0.2])), strict=True):
        error = found[param].rel_error * abs(found[param].value)
        assert abs(found[param].value - truth) <= 4 * error < abs(truth)
        assert "score" not in found[param].summary
