"""Laws on the whole numbers from 0."""

import math
from collections.abc import Sequence

import numpy as np

from lundberg.runtime.laws.families.family import (
    POSITIVE,
    PROBABILITY,
    Domain,
    Formula,
    Maths,
    Parameter,
    TiltableFamily,
    compact,
)
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.counts import binomial, poisson

_SUCCESS = Domain("above 0 and at most 1", 0, 1, open_low=True)


class Binomial(TiltableFamily):
    parameters = (
        Parameter("n", Domain("a whole number from 0 to 2^53", 0, 2**53, whole=True)),
        Parameter("p", PROBABILITY),
    )
    whole = True

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        n, p = arguments
        return binomial(rng, n, p, count)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        n, _ = arguments
        return 0.0, n

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        n, p = arguments
        return n * p, n * p * (1 - p)

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        n, p = arguments
        return m.log_choose(x, n - x) + m.xlogy(x, p) + m.xlog1py(n - x, -p)

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        n, p = arguments
        return n * Bernoulli().cumulant(m, s, (p,))

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        n, p = arguments
        return n, *Bernoulli().tilted(m, s, (p,))


class Bernoulli(TiltableFamily):
    parameters = (Parameter("p", PROBABILITY),)
    whole = True

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        (p,) = arguments
        return (rng.random(count) < p).astype(np.float64)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, 1.0

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        (p,) = arguments
        return p, p * (1 - p)

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        (p,) = arguments
        return m.xlogy(x, p) + m.xlog1py(1 - x, -p)

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        (p,) = arguments
        return m.guarded(m.log1p(p * m.expm1(s)), (s + m.log(p + (1 - p) * m.exp(-s)), s > 700))

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        (p,) = arguments
        return (p / (p + (1 - p) * m.exp(-s)),)


class Poisson(TiltableFamily):
    parameters = (Parameter("mean", Domain("from 0 to 1e18", 0, 1e18)),)
    whole = True

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        (mean,) = arguments
        return poisson(rng, mean, count)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        (mean,) = arguments
        return mean, mean

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        (mean,) = arguments
        return m.xlogy(x, mean) - mean - m.gammaln(x + 1)

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        (mean,) = arguments
        return mean * m.expm1(s)

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        (mean,) = arguments
        return (mean * m.exp(s),)


class Geometric(TiltableFamily):
    parameters = (Parameter("p", _SUCCESS),)
    whole = True

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        return np.asarray(np.floor(rng.standard_exponential(count) / self.edge(arguments)))

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        (p,) = arguments
        return (1 - p) / p, (1 - p) / p / p

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        (p,) = arguments
        return m.log(p) + m.xlog1py(x, -p)

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        (p,) = arguments
        return -m.log1p(-(1 - p) / p * m.expm1(s))

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        (p,) = arguments
        return (-m.expm1(s + m.log1p(-p)),)

    def edge(self, arguments: Sequence[Formula]) -> Formula:
        (p,) = arguments
        with np.errstate(divide="ignore"):
            return -np.log1p(-p)


class NegativeBinomial(TiltableFamily):
    parameters = (Parameter("n", POSITIVE), Parameter("p", _SUCCESS))
    whole = True

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        n, p = arguments
        return poisson(rng, rng.standard_gamma(compact(n), count) * ((1 - p) / p), count)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        n, p = arguments
        return n * (1 - p) / p, n * (1 - p) / p / p

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        n, p = arguments
        return m.log_choose(x, n) - m.log1p(x / n) + n * m.log(p) + m.xlog1py(x, -p)

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        n, p = arguments
        return n * Geometric().cumulant(m, s, (p,))

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        n, p = arguments
        return n, *Geometric().tilted(m, s, (p,))

    def edge(self, arguments: Sequence[Formula]) -> Formula:
        _, p = arguments
        return Geometric().edge((p,))
