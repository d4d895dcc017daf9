"""Laws that may lack an exponential moment."""

import math
from collections.abc import Sequence

import numpy as np

from lundberg.runtime.laws.families import student
from lundberg.runtime.laws.families.family import (
    POSITIVE,
    Formula,
    Maths,
    Parameter,
    TailedFamily,
    compact,
)
from lundberg.runtime.laws.families.light import LEAST_DRAW
from lundberg.runtime.laws.maths import log_difference
from lundberg.runtime.numerics.arrays import Floats

_SHAPE_AND_SCALE = (Parameter("shape", POSITIVE), Parameter("scale", POSITIVE, role="scale"))


class Lomax(TailedFamily):
    parameters = _SHAPE_AND_SCALE

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        shape, scale = arguments
        return scale * np.expm1(rng.standard_exponential(count) / shape)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        shape, scale = arguments
        mean = scale / (shape - 1) if shape > 1 else math.inf
        return mean, mean * mean * shape / (shape - 2) if shape > 2 else math.inf

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        shape, scale = arguments
        return math.log(shape / scale) - (shape + 1) * m.log1p(x / scale)

    def log_tail(self, x: Floats, shape: float) -> Floats:
        return -shape * np.log1p(x)

    def tail_quantile(self, log_tail: Floats, shape: float) -> Floats:
        return np.expm1(-log_tail / shape)

    def log_integrated_tail(self, x: Floats, shape: float) -> Floats:
        return (1 - shape) * np.log1p(x) - math.log(shape - 1) if shape > 1 else np.full_like(x, np.inf)


class Pareto(TailedFamily):
    parameters = _SHAPE_AND_SCALE

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        shape, scale = arguments
        return scale * np.exp(rng.standard_exponential(count) / shape)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        _, scale = arguments
        return scale, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        _, scale = arguments
        mean, variance = Lomax().moments(arguments)
        return mean + scale, variance

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        shape, scale = arguments
        return math.log(shape / scale) - (shape + 1) * m.log(x / scale)

    def log_tail(self, x: Floats, shape: float) -> Floats:
        return -shape * np.log(x)

    def tail_quantile(self, log_tail: Floats, shape: float) -> Floats:
        return np.exp(-log_tail / shape)

    def log_integrated_tail(self, x: Floats, shape: float) -> Floats:
        return Lomax().log_integrated_tail(x - 1, shape)


class LogNormal(TailedFamily):
    parameters = (Parameter("mu", role="log scale"), Parameter("sigma", POSITIVE))

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        mu, sigma = arguments
        return np.exp(mu + sigma * rng.standard_normal(count))

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        mu, sigma = arguments
        mean = np.exp(mu + sigma * sigma / 2)
        return mean, mean * mean * np.expm1(sigma * sigma)

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        mu, sigma = arguments
        return -(((m.log(x) - mu) / sigma) ** 2) / 2 - m.log(x) - math.log(sigma * math.sqrt(math.tau))

    def log_tail(self, x: Floats, shape: float) -> Floats:
        from scipy.special import log_ndtr

        return log_ndtr(-np.log(x) / shape)

    def tail_quantile(self, log_tail: Floats, shape: float) -> Floats:
        from scipy.special import ndtri_exp

        return np.exp(-shape * ndtri_exp(log_tail))

    def log_integrated_tail(self, x: Floats, shape: float) -> Floats:
        from scipy.special import log_ndtr

        z = np.log(x) / shape
        return log_difference(shape * shape / 2 + log_ndtr(shape - z), np.log(x) + log_ndtr(-z))


class Weibull(TailedFamily):
    parameters = _SHAPE_AND_SCALE

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        shape, scale = arguments
        return scale * np.maximum(rng.standard_exponential(count) ** (1 / shape), LEAST_DRAW)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        shape, scale = arguments
        first, second = math.lgamma(1 + 1 / shape), math.lgamma(1 + 2 / shape)
        mean = scale * np.exp(first)
        return mean, mean * mean * np.expm1(second - 2 * first)

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        shape, scale = arguments
        return math.log(shape / scale) + (shape - 1) * m.log(x / scale) - (x / scale) ** shape

    def log_tail(self, x: Floats, shape: float) -> Floats:
        return -(x**shape)

    def tail_quantile(self, log_tail: Floats, shape: float) -> Floats:
        return (-log_tail) ** (1 / shape)

    def log_integrated_tail(self, x: Floats, shape: float) -> Floats:
        from scipy.special import gammaincc

        a, z = 1 / shape, x**shape
        upper = gammaincc(a, z)
        # Where Γ(a, z) underflows, z is far above a, and its continued fraction ends at once.
        fraction = z + 17 - a
        for k in range(8, 0, -1):
            fraction = z + 2 * k - 1 - a - k * (k - a) / fraction
        far = np.where(z < np.inf, a * np.log(z) - z - np.log(fraction * shape), -np.inf)
        return np.where(upper > 1e-290, np.log(upper) + math.lgamma(1 + a), far)


class StudentT(TailedFamily):
    parameters = (
        Parameter("df", POSITIVE),
        Parameter("loc", default=0, role="location"),
        Parameter("scale", POSITIVE, default=1, role="scale"),
    )
    symmetric = True

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        df, loc, scale = arguments
        return loc + scale * rng.standard_t(compact(df), count)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return -math.inf, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        df, loc, scale = arguments
        return loc if df > 1 else math.nan, scale * scale * df / (df - 2) if df > 2 else math.inf

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        df, loc, scale = arguments
        return student.log_peak(df) - math.log(scale) - (df + 1) * m.log_hypot((x - loc) / scale / math.sqrt(df))

    def log_tail(self, x: Floats, shape: float) -> Floats:
        return student.log_tail(x, shape)

    def tail_quantile(self, log_tail: Floats, shape: float) -> Floats:
        return student.tail_quantile(log_tail, shape)

    def log_integrated_tail(self, x: Floats, shape: float) -> Floats:
        return student.log_integrated_tail(x, shape)
