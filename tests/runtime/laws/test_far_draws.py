"""Far draws, weighed by their ratios, must give each law's own tails."""

import numpy as np
import pytest
from scipy import stats
from support import program

from lundberg.compiler.methods.splitting.tails import FarDraws
from lundberg.compiler.stepping.motion import interpreter_for
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.methods.plain.by_rules import ByRules

COUNT = 200_000


def lowered(law):
    return program(f"""
        time discrete
        law Cauchy = density 1 / 3.14159265358979 / (1 + y^2) for y in -inf..inf
        law Hump = density 6 * y * (1 - y) for y in 0..1
        state s in real = 3, x in real = 0, k in 0..2 = 0
        transitions k = [[0.7, 0.3 - 1e-9, 1e-9], [0, 1, 0], [0, 0, 1]]
        step: x = {law}
        query p = P(x > 1e300 at 1)
    """)


def draws(law):
    model = lowered(law)
    watch = watch_for(model.process, model.queries["p"])
    proposal = FarDraws(share=0.9, after_far=0.5, deepest=28.0).on(
        ByRules(interpreter_for(model.process, watch), watch)
    )
    rng = np.random.default_rng(1)
    paths = proposal.start(rng, COUNT)
    proposal.advance(rng, paths)
    return paths.states[1], np.exp(paths.log_weight)


def assert_mean(terms, truth):
    error = terms.std() / COUNT**0.5
    assert error < 0.1 * truth and abs(terms.mean() - truth) < 4 * error


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("Normal(mean=-s, sd=2 * s)", stats.norm(-3, 6)),
        ("Laplace(loc=1, scale=s)", stats.laplace(1, 3)),
        ("StudentT(df=4, loc=s, scale=2)", stats.t(4, 3, 2)),
        ("sum(MvStudentT(df=1, loc=[s, 1], shape=[[s, -1], [-1, 3]]))", stats.t(1, 4, 2)),
        ("LogNormal(mu=s, sigma=0.5)", stats.lognorm(0.5, scale=np.exp(3))),
        ("Cauchy", stats.cauchy()),
        ("Gumbel(loc=s, scale=2)", stats.gumbel_r(3, 2)),
        ("GeneralizedPareto(shape=s / 10, scale=2)", stats.genpareto(0.3, scale=2)),
        ("Beta(a=0.5, b=1)", stats.powerlaw(0.5)),
        ("Truncated(law=Pareto(shape=2, scale=1), low=3)", stats.pareto(2, scale=3)),
        ("Hump", stats.beta(2, 2)),
        ("Uniform(low=0, high=s)", stats.uniform(0, 3)),
        ("sum(MvNormal(mean=[s, 1], cov=[[s, -1], [-1, 3]]))", stats.norm(4, 2)),
        ("Weibull(shape=s, scale=2)", stats.weibull_min(3, scale=2)),
        ("Gamma(shape=s, rate=1)", stats.gamma(3)),
        ("InverseGaussian(mean=1, shape=2)", stats.invgauss(0.5, scale=2)),
        ("Exponential(mean=s)", stats.expon(scale=3)),
        ("Gamma(shape=0.4, rate=s)", stats.gamma(0.4, scale=1 / 3)),
        ("Lomax(shape=2.5, scale=s)", stats.lomax(2.5, scale=3)),
        ("Pareto(shape=0.8, scale=s)", stats.pareto(0.8, scale=3)),
        ("Weibull(shape=0.5, scale=s)", stats.weibull_min(0.5, scale=3)),
    ],
)
def test_the_weighted_tails_are_the_laws_own(text, law):
    values, weights = draws(text)
    for chance in 0.9, 0.2, 0.05, 1e-4, 1e-10:
        assert_mean(weights * (values > law.isf(chance)), chance)
        assert_mean(weights * (values < law.ppf(chance)), chance)


@pytest.mark.parametrize(
    ("text", "chances"),
    [
        ("k", {0: 0.7, 1: 0.3, 2: 1e-9}),
        ("Bernoulli(p=1e-9 * s)", {0: 1, 1: 3e-9}),
        ("Discrete(values=[0, 5, 7], probs=[0.5, 0.5 - 1e-12, 1e-12])", {5: 0.5, 7: 1e-12}),
        ("Poisson(mean=2)", {k: stats.poisson.pmf(k, 2) for k in (0, 3, 4, 5, 12)}),
        ("Poisson(mean=7 * s)", {k: stats.poisson.pmf(k, 21) for k in (0, 1, 20, 21, 22, 50)}),
        ("Truncated(law=Poisson(mean=2), low=1)", {k: stats.poisson.pmf(k, 2) / (1 - np.exp(-2)) for k in (1, 3, 12)}),
        ("Binomial(n=s, p=1 - 1e-9)", {2: 3e-9, 3: 1}),
        ("Discrete(values=[0, 5, 7], probs=[0.5, s - 3, 0.5])", {0: 0.5, 7: 0.5}),
        ("Empirical(data=[4, 1, 2, 2, 9])", {1: 0.2, 2: 0.4, 4: 0.2, 9: 0.2}),
        ("Binomial(n=s, p=0.001)", {0: 0.999**3, 3: 1e-9}),
        ("Geometric(p=1 / s)", {k: stats.geom.pmf(k + 1, 1 / 3) for k in (0, 3, 30)}),
        ("NegativeBinomial(n=s, p=0.5)", {k: stats.nbinom.pmf(k, 3, 0.5) for k in (0, 4, 30)}),
    ],
)
def test_rare_outcomes_keep_their_chances(text, chances):
    values, weights = draws(text)
    for value, chance in chances.items():
        assert_mean(weights * (values == value), chance)


def test_a_compound_sum_multiplies_the_ratios_of_its_terms():
    values, weights = draws("Compound(count=Poisson(mean=1), size=Exponential(mean=s))")
    counts = np.arange(1, 60)
    for level in 1, 30:
        assert_mean(weights * (values > level), stats.poisson.pmf(counts, 1) @ stats.gamma.sf(level, counts, scale=3))


def test_a_law_of_no_spread_keeps_its_mass():
    values, weights = draws("Normal(mean=2, sd=s - 3)")
    assert_mean(weights * (values == 2), 1.0)
