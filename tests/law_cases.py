"""Laws and formulas of laws, each with an independent description from SciPy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import integrate, special, stats
from support import program

from lundberg.compiler.laws.compound import Blend
from lundberg.compiler.laws.drawers import drawers
from lundberg.compiler.laws.increments import decompose
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.ties import TIE

INF = math.inf


def process_of(step, head="", walks="S = 0"):
    return program(f"time discrete\n{head}\nwalk {walks}\nstep: {step}\nquery q = P(ever t > 5)").process


@cache
def blend_of(step, head="", walks="S = 0"):
    """The law of one step."""
    (rule,) = process_of(step, head, walks).stages[-1]
    return Blend.of(decompose(rule.drawings, tuple(increment.value for increment in rule.increments)))


def plain_draws(process, count, seed=1, states=None):
    """Steps as the rule interpreter makes them."""
    (rule,), samplers, rng, draws = process.stages[-1], drawers(process), np.random.default_rng(seed), {}
    frame = Frame(draws=draws) if states is None else Frame(states=states, draws=draws)
    for drawing in rule.drawings:
        draws[drawing.key] = samplers[drawing.key].draw(rng, frame, count)
    return np.array([np.broadcast_to(evaluate(increment.value, frame), count) for increment in rule.increments])


def cumulant(blend, theta):
    with np.errstate(all="ignore"):
        value, gradient = blend.cumulants(np.array(theta, float).reshape(1, 1, -1))
    return value.item(), gradient.ravel()


def tilted_draws(blend, theta, count, seed=2):
    sampler = blend.sampler(np.array(theta, float).reshape(1, 1, -1))
    return sampler.draw(np.random.default_rng(seed), None, count)


def assert_mean(samples, expected, sigmas=4.5):
    assert abs(samples.mean() - expected) <= sigmas * samples.std() / math.sqrt(samples.size) + 1e-12 * abs(expected)


@dataclass(frozen=True)
class Case:
    """The step is g(X), where X follows `law`. `upper` is its tail: an edge, an index or the name of its class."""

    step: str
    law: object
    tilts: tuple[float, ...]
    upper: object
    g: Callable = lambda x: x
    breaks: tuple[float, ...] = ()
    head: str = ""

    @property
    def text(self):
        return self.step if "+=" in self.step else f"S += {self.step}"

    @property
    def blend(self):
        return blend_of(self.text, self.head)

    def expect(self, s, f=lambda y: 1.0):
        """E f(Y) exp(sY)."""
        with np.errstate(all="ignore"):
            if hasattr(self.law, "logpmf"):
                x = self.law.xk if hasattr(self.law, "xk") else np.arange(3000.0)
                return float(np.sum(f(self.g(x)) * np.exp(s * self.g(x) + self.law.logpmf(x))))

            def integrand(x):
                weight = np.exp(s * self.g(x) + self.law.logpdf(x))
                return np.where((weight > 0) & (weight < INF), weight * f(self.g(x)), 0.0)

            edges = np.unique([*self.law.support(), *self.breaks, self.law.median()])
            return float(integrate.tanhsinh(integrand, edges[:-1], edges[1:], rtol=1e-13, minlevel=6).integral.sum())


@dataclass(frozen=True)
class Index:
    value: float


class Hypoexponential:
    """The sum of exponentials with the rates 1 and 3."""

    def logpdf(self, x):
        return math.log(1.5) - x + np.log(-np.expm1(-2 * x))

    def support(self):
        return 0, INF

    def median(self):
        return 1.0


def listed(values, probs):
    return stats.rv_discrete(values=(values, probs))


def density(formula, low, high):
    return f"law X = density {formula} for x in {low}..{high}"


NORMAL, LOMAX = stats.norm(), stats.lomax(2)
NAMED = {
    "Normal": Case("Normal(mean=-1, sd=2)", stats.norm(-1, 2), (-1, 0.7), INF),
    "MvNormal": Case("dot([1, 2], MvNormal(mean=[1, 0], cov=[[2, -1], [-1, 3]]))", stats.norm(1, 10**0.5), (0.5,), INF),
    "Exponential": Case("Exponential(mean=4)", stats.expon(scale=4), (-3, 0.2), 0.25),
    "Gamma": Case("Gamma(shape=2.5, scale=0.5)", stats.gamma(2.5, scale=0.5), (-3, 1.5), 2),
    "Uniform": Case("Uniform(low=-1, high=3)", stats.uniform(-1, 4), (-40, -0.026, 0.024, 2, 100), "bounded"),
    "Laplace": Case("Laplace(loc=1, scale=2)", stats.laplace(1, 2), (-0.4, 0.3), 0.5),
    "InverseGaussian": Case("InverseGaussian(mean=2, shape=3)", stats.invgauss(2 / 3, scale=3), (-2, 0.3), 3 / 8),
    "PhaseType": Case("PhaseType(start=[1, 0], rates=[[-3, 3], [0, -1]])", Hypoexponential(), (-9, 0.8), 1),
    "Bernoulli": Case("2 * Bernoulli(p=0.45) - 1", stats.bernoulli(0.45), (-2, 1), "bounded", lambda x: 2 * x - 1),
    "Binomial": Case("Binomial(n=12, p=0.3)", stats.binom(12, 0.3), (-2, 3), "bounded"),
    "Poisson": Case("Poisson(mean=3)", stats.poisson(3), (-1, 2), INF),
    "Geometric": Case("Geometric(p=0.3)", stats.nbinom(1, 0.3), (-1, 0.3), -math.log(0.7)),
    "NegativeBinomial": Case("NegativeBinomial(n=2.5, p=0.4)", stats.nbinom(2.5, 0.4), (-1, 0.4), -math.log(0.6)),
    "Discrete": Case(
        "Discrete(values=[-1, 0, 4], probs=[0.7, 0.2, 0.1])", listed([-1, 0, 4], [0.7, 0.2, 0.1]), (-2, 1), "bounded"
    ),
    "Empirical": Case("Empirical(data=[1, 5, 1, 2])", listed([1, 2, 5], [0.5, 0.25, 0.25]), (-2, 1), "bounded"),
    "Pareto": Case("Pareto(shape=2.5, scale=3)", stats.pareto(2.5, scale=3), (-0.01, -5), Index(2.5)),
    "Lomax": Case("Lomax(shape=3, scale=2)", stats.lomax(3, scale=2), (-0.01, -50), Index(3)),
    "LogNormal": Case("LogNormal(mu=1, sigma=0.8)", stats.lognorm(0.8, scale=math.e), (-0.01, -9), "subexponential"),
    "Weibull": Case("Weibull(shape=0.5, scale=2)", stats.weibull_min(0.5, scale=2), (-0.01, -9), "subexponential"),
    "StudentT": Case("StudentT(df=5, loc=1, scale=2)", stats.t(5, 1, 2), (), Index(5)),
    "Beta": Case("Beta(a=0.5, b=5)", stats.beta(0.5, 5), (-30, 2, 60), "bounded"),
    "Gumbel": Case("Gumbel(loc=3, scale=0.5)", stats.gumbel_r(3, 0.5), (-9, 1.5), 2),
    "GeneralizedPareto": Case(
        "GeneralizedPareto(shape=0.25, scale=2, loc=1)", stats.genpareto(0.25, 1, 2), (-0.01, -5), Index(4)
    ),
    "MvStudentT": Case("sum(MvStudentT(df=5, loc=[1, 2], shape=[[2, 1], [1, 5]]))", stats.t(5, 3, 3), (), Index(5)),
}
FORMULAS = {
    "light Weibull": Case("Weibull(shape=2, scale=3)", stats.weibull_min(2, scale=3), (-4, 1, 8), INF, breaks=(36,)),
    "retention": Case(
        "min(Lomax(shape=2, scale=1), 50)", LOMAX, (-1, 0.1, 3), "bounded", lambda x: x.clip(0, 50), (50,)
    ),
    "excess": Case("max(Lomax(shape=2, scale=1) - 3, 0)", LOMAX, (-1,), Index(2), lambda x: (x - 3).clip(0), (3,)),
    "square": Case("Normal(sd=1)^2", NORMAL, (-300, 0.49), 0.5, np.square),
    "shifted square": Case("(Normal(sd=1) - 1)^2", NORMAL, (-50, 0.3), 0.5, lambda x: (x - 1) ** 2, (1,)),
    "chi-square": Case(
        "z ~ MvNormal(mean=[1, 2, 0], cov=identity(3)); S += dot(z, z)", stats.ncx2(3, 5), (-3, 0.3), 0.5, breaks=(40,)
    ),
    "two products": Case(
        "Normal(sd=1) * Normal(sd=2) + Normal(sd=4) * Normal(sd=0.5)", stats.laplace(0, 2), (-0.4, 0.3), 0.5
    ),
    "positive part": Case("max(Normal(sd=1), 0)", NORMAL, (-2, 25), INF, lambda x: x.clip(0), (25,)),
    "exp of normal": Case("exp(Normal(sd=1))", NORMAL, (-2,), "subexponential", lambda x: np.exp(x.clip(max=700))),
    "exp of exponential": Case("exp(Exponential(rate=3))", stats.pareto(3), (-2,), Index(3)),
    "log of Pareto": Case("log(Pareto(shape=2, scale=1))", stats.expon(scale=0.5), (-2, 1.5), 2),
    "log of uniform": Case("-log(Uniform(low=0, high=1))", stats.expon(), (-2, 0.9), 1),
    "power of uniform": Case("Uniform(low=0, high=1)^(-1/3)", stats.pareto(3), (-2,), Index(3)),
    "root of Lomax": Case("sqrt(Lomax(shape=2, scale=1))", LOMAX, (-2,), Index(4), np.sqrt),
    "absolute t": Case("abs(StudentT(df=3))", stats.t(3), (-2,), Index(3), np.abs),
    "floor": Case("floor(Exponential(rate=1))", stats.nbinom(1, 1 - 1 / math.e), (-2, 0.9), 1),
    "indicator": Case("(1 if Normal(sd=1) > 3 else 0)", stats.bernoulli(special.ndtr(-3)), (-2, 6), "bounded"),
    "narrow window": Case(  # less the allowance for ties at its two ends
        "(1 if abs(Uniform(low=0, high=1) - 0.3) < 0.0005 else 0)", stats.bernoulli(0.001 - 1.2 * TIE), (7,), "bounded"
    ),
    "capped count": Case("min(Poisson(mean=3), 5)", stats.poisson(3), (-1, 2), "bounded", lambda x: x.clip(0, 5)),
    "count above": Case(
        "max(Geometric(p=0.5) - 2, 0)", stats.nbinom(1, 0.5), (0.6,), math.log(2), lambda x: (x - 2).clip(0)
    ),
    "capped data": Case("min(Empirical(data=[1, 5, 1, 2]), 3)", listed([1, 2, 3], [0.5, 0.25, 0.25]), (1,), "bounded"),
    "singular Gamma": Case(
        "min(Gamma(shape=0.2, rate=1), 2)", stats.gamma(0.2), (-30, 2), "bounded", lambda x: x.clip(0, 2), (2,)
    ),
    "beta density": Case("X", stats.beta(2, 2), (-200, 1, 200), "bounded", head=density("6 * x * (1 - x)", 0, 1)),
    "exponential density": Case(
        "X", stats.gamma(2), (-5, 0.99), 1, breaks=(200,), head=density("x * exp(-x)", 0, "inf")
    ),
    "logistic density": Case(
        "X", stats.logistic(), (-0.9, 0.5), 1, head=density("exp(-x) / (1 + exp(-x))^2", "-inf", "inf")
    ),
    "Gumbel density": Case("X", stats.gumbel_r(), (-9, 0.5), 1, head=density("exp(-x - exp(-x))", "-inf", "inf")),
    "power density": Case("X", stats.pareto(3), (-1,), Index(3), head=density("3 / x^4", 1, "inf")),
    "triangle density": Case(
        "X", stats.triang(0.5, -1, 2), (-9, 2), "bounded", head=density("max(1 - abs(x), 0)", -5, "inf")
    ),
    "sum": Case("Exponential(rate=1) + Exponential(rate=3)", Hypoexponential(), (-2, 0.5), 1),
    "random location": Case("z ~ Normal(sd=3); S += Normal(mean=z, sd=4)", stats.norm(0, 5), (0.3,), INF),
    "thinned count": Case("Compound(count=Poisson(mean=5), size=Bernoulli(p=0.4))", stats.poisson(2), (-1, 1), INF),
    "geometric sum": Case(
        "Compound(count=1 + Geometric(p=0.25), size=Exponential(rate=2))", stats.expon(scale=2), (-3, 0.4), 0.5
    ),
    "mixture": Case(
        "Mixture(weights=[0.5, 0.5], laws=[Exponential(rate=1), -Exponential(rate=1)])", stats.laplace(), (-0.5, 0.8), 1
    ),
    "random sign": Case("(2 * Bernoulli(p=0.5) - 1) * Exponential(rate=1)", stats.laplace(), (0.8,), 1),
    "bounded excess": Case(
        "GeneralizedPareto(shape=-0.1, scale=0.8)", stats.genpareto(-0.1, 0, 0.8), (-2, 4), "bounded"
    ),
    "exponential excess": Case("GeneralizedPareto(shape=0, scale=2)", stats.expon(scale=2), (-2, 0.4), 0.5),
    "sine": Case("sin(Normal(mean=1, sd=1))", stats.norm(1), (-3, 2), "bounded", np.sin, (-4, 5)),
    "growing wave": Case(
        "z ~ Exponential(rate=1); S += z * (2 + cos(z))",
        stats.expon(),
        (-1, 0.1),
        1 / 3,
        lambda x: x * (2 + np.cos(x)),
        (5, 20, 50),
    ),
    "truncated normal": Case(
        "Truncated(law=Normal(mean=3, sd=1), low=0, high=9)", stats.truncnorm(-3, 6, 3), (-4, 7), "bounded"
    ),
    "truncated far out": Case("Truncated(law=Exponential(rate=50), low=20)", stats.expon(20, 0.02), (-9, 9), 50),
    "truncated heavy": Case("Truncated(law=Lomax(shape=3, scale=1), low=4)", stats.lomax(3, 4, 5), (-1,), Index(3)),
    "truncated count": Case(
        "Truncated(law=Geometric(p=0.3), low=2.5)", stats.nbinom(1, 0.3, 3), (-1, 0.3), -math.log(0.7)
    ),
    "count in a range": Case(
        "Truncated(law=1 + Poisson(mean=2), low=2, high=4)",
        listed([2, 3, 4], [3 / 8, 3 / 8, 1 / 4]),
        (-2, 1),
        "bounded",
    ),
    "truncated formula": Case(
        "Truncated(law=exp(Exponential(rate=3)), low=2)", stats.pareto(3, scale=2), (-2,), Index(3)
    ),
    "heavy margin": Case(
        "quantile(Lomax(shape=3, scale=2), cdf(Normal(sd=1), Normal(sd=1)))", stats.lomax(3, scale=2), (-2,), Index(3)
    ),
    "light margin": Case(
        "quantile(Gamma(shape=2.5, rate=2), cdf(Normal(sd=2), Normal(sd=2)))", stats.gamma(2.5, scale=0.5), (-3, 1.5), 2
    ),
    "margin of a t": Case(
        "quantile(Gumbel(scale=1), cdf(StudentT(df=4), StudentT(df=4)))", stats.gumbel_r(), (-3, 0.5), 1
    ),
}
CASES = NAMED | FORMULAS
