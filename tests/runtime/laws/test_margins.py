"""The cdfs and quantiles of the named laws: against SciPy, and against mpmath where doubles give out."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.laws.margins.named import NamedMargin

LAWS = [
    ("Normal", (1, 2), stats.norm(1, 2)),
    ("LogNormal", (1, 0.5), stats.lognorm(0.5, scale=np.e)),
    ("Uniform", (-1, 3), stats.uniform(-1, 4)),
    ("Laplace", (1, 2), stats.laplace(1, 2)),
    ("Exponential", (4,), stats.expon(scale=0.25)),
    ("Lomax", (3, 2), stats.lomax(3, scale=2)),
    ("Pareto", (2.5, 3), stats.pareto(2.5, scale=3)),
    ("GeneralizedPareto", (0.3, 2, 1), stats.genpareto(0.3, 1, 2)),
    ("GeneralizedPareto", (0, 2, 1), stats.genpareto(0, 1, 2)),
    ("GeneralizedPareto", (-0.2, 2, 1), stats.genpareto(-0.2, 1, 2)),
    ("Weibull", (0.5, 2), stats.weibull_min(0.5, scale=2)),
    ("Gumbel", (3, 0.5), stats.gumbel_r(3, 0.5)),
    ("Gamma", (2.5, 2), stats.gamma(2.5, scale=0.5)),
    ("Beta", (0.5, 5), stats.beta(0.5, 5)),
    ("StudentT", (5, 1, 2), stats.t(5, 1, 2)),
    ("InverseGaussian", (2, 3), stats.invgauss(2 / 3, scale=3)),
    ("Bernoulli", (0.3,), stats.bernoulli(0.3)),
    ("Binomial", (12, 0.3), stats.binom(12, 0.3)),
    ("Poisson", (300,), stats.poisson(300)),
    ("Geometric", (0.3,), stats.nbinom(1, 0.3)),
    ("NegativeBinomial", (2.5, 0.04), stats.nbinom(2.5, 0.04)),
    ("truncated Normal", (0, 1, 50, 51), stats.truncnorm(50, 51)),
    ("truncated Normal", (3, 1, 0, 9), stats.truncnorm(-3, 6, 3)),
    ("truncated Pareto", (2, 1, -5, 40), stats.truncpareto(2, 40)),
    ("truncated Exponential", (1, 2000, np.inf), stats.expon(2000)),
    ("truncated NegativeBinomial", (1, 0.3, 2499.5, np.inf), stats.nbinom(1, 0.3, loc=2500)),
]
each_law = pytest.mark.parametrize(("name", "arguments", "law"), LAWS, ids=[f"{name}{a}" for name, a, _ in LAWS])


def maps(name, arguments):
    score = OfLaw("score", NamedMargin(FAMILIES[name]))
    return (lambda x: score(x, *arguments)), (lambda z: score.inverse(z, *arguments))


def test_every_law_of_numbers_is_here():
    assert {name for name, family in FAMILIES.items() if isinstance(family, ScalarFamily)} <= {row[0] for row in LAWS}


@each_law
def test_against_scipy(name, arguments, law):
    (score, value), p = maps(name, arguments), np.array([1e-4, 0.01, 0.31, 0.52, 0.9, 0.9999])
    x = law.ppf(p)
    assert value(special.ndtri(p)) == pytest.approx(x, rel=1e-9, abs=0)
    assert special.ndtr(score(x)) == pytest.approx(law.cdf(x), rel=1e-7, abs=0)
    assert special.ndtr(-score(x)) == pytest.approx(law.sf(x), rel=1e-7, abs=0)
    assert value(score(x)) == pytest.approx(x, rel=1e-9, abs=0)
    assert list(value([-np.inf, np.inf])) == list(law.support())
    assert list(score([-np.inf, law.support()[0] - 1, law.support()[1], np.inf])) == [-np.inf] * 2 + [np.inf] * 2


@each_law
def test_draws_and_moments(name, arguments, law):
    family, count = FAMILIES[name], 4000
    assert np.ravel(family.moments(arguments)) == pytest.approx(law.stats(), rel=2e-5 if "trunc" in name else 1e-12)
    draws = family.draw(np.random.default_rng(1), [np.array([float(a)]) for a in arguments], count)
    for x in law.ppf([0.1, 0.5, 0.9]):
        assert abs((draws <= x).mean() - law.cdf(x)) <= 4 * np.sqrt(law.cdf(x) * law.sf(x) / count)


def gamma(a, low, high):
    return mpmath.gammainc(a, low, high, regularized=True)


def beta(a, b, x):
    return mpmath.betainc(a, b, 0, x, regularized=True)


@pytest.mark.parametrize(
    ("name", "arguments", "x", "side", "tail"),
    [
        ("Gamma", (2.5, 1), 5000, 1, lambda x: gamma(2.5, x, mpmath.inf)),
        ("Gamma", (5000, 1), 7000, 1, lambda x: gamma(5000, x, mpmath.inf)),
        ("Gamma", (5000, 1), 3500, -1, lambda x: gamma(5000, 0, x)),
        ("Gamma", (30, 1), 1e-20, -1, lambda x: gamma(30, 0, x)),
        ("Beta", (900, 700), 0.2, -1, lambda x: beta(900, 700, x)),
        ("Beta", (2, 3000), 0.5, 1, lambda x: beta(3000, 2, 1 - x)),
        ("StudentT", (5, 0, 1), -1e100, -1, lambda x: beta(2.5, 0.5, 5 / (5 + x * x)) / 2),
        ("Gumbel", (0, 1), 3000, 1, lambda x: -mpmath.expm1(-mpmath.exp(-x))),
        ("Gumbel", (0, 1), -9, -1, lambda x: mpmath.exp(-mpmath.exp(-x))),
        ("Weibull", (50, 1), 1e-9, -1, lambda x: -mpmath.expm1(-(x**50))),
        ("Poisson", (3,), 900, 1, lambda x: gamma(x + 1, 0, 3)),
        ("Poisson", (3000,), 90, -1, lambda x: gamma(x + 1, 3000, mpmath.inf)),
        ("Binomial", (1000, 0.01), 600, 1, lambda x: beta(x + 1, 1000 - x, 0.01)),
        ("NegativeBinomial", (2.5, 0.5), 2000, 1, lambda x: beta(x + 1, 2.5, 0.5)),
        *(
            (
                "InverseGaussian",
                (1, 1),
                x,
                1,
                lambda x: mpmath.ncdf((1 - x) / x**0.5) - mpmath.e**2 * mpmath.ncdf((-1 - x) / x**0.5),
            )
            for x in (3000, 1e7)
        ),
    ],
)
def test_far_past_underflow(name, arguments, x, side, tail):
    score, value = maps(name, arguments)
    with mpmath.workdps(40):
        truth = float(mpmath.log(tail(mpmath.mpf(x))))
    assert truth < -250
    assert special.log_ndtr(-side * score(x)) == pytest.approx(truth, rel=1e-12)
    assert value(score(x)) == pytest.approx(x, rel=1e-10, abs=0)


def test_the_moments_of_a_truncated_heavy_law():
    moments = FAMILIES["truncated Lomax"].moments
    assert moments((1.01, 1, 9, np.inf)) == (pytest.approx(9 + 10 / 0.01), np.inf)
    assert moments((1, 1, 9, np.inf)) == (np.inf, np.inf)
    assert moments((0.5, 1, 0, 99))[0] == pytest.approx(integrate.quad(lambda x: x * (1 + x) ** -1.5 / 1.8, 0, 99)[0])


@pytest.mark.parametrize(("name", "arguments"), [("Gamma", (-1, 1)), ("Uniform", (2, 1)), ("Poisson", (np.nan,))])
def test_invalid_arguments_give_no_number(name, arguments):
    assert all(np.isnan(function(0.5)) for function in maps(name, arguments))
