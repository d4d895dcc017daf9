"""The laws of maxima and of excesses, and the beta law of a share."""

import math
from collections.abc import Sequence

import numpy as np

from lundberg.runtime.laws.families.family import (
    POSITIVE,
    Formula,
    Maths,
    Parameter,
    ScalarFamily,
    TailedFamily,
    compact,
)
from lundberg.runtime.numerics.arrays import Floats


class Beta(ScalarFamily):
    parameters = (Parameter("a", POSITIVE), Parameter("b", POSITIVE))

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        a, b = arguments
        return rng.beta(compact(a), compact(b), count)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, 1.0

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        a, b = arguments
        return a / (a + b), a / (a + b) * b / (a + b) / (a + b + 1)

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        from scipy.special import betaln

        a, b = arguments
        return (a - 1) * m.log(x) + (b - 1) * m.log1p(-x) - float(betaln(a, b))


class Gumbel(ScalarFamily):
    parameters = (Parameter("loc", default=0, role="location"), Parameter("scale", POSITIVE, role="scale"))

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        loc, scale = arguments
        return loc - scale * np.log(rng.standard_exponential(count))

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return -math.inf, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        loc, scale = arguments
        return loc + np.euler_gamma * scale, (math.pi * scale) ** 2 / 6

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        loc, scale = arguments
        return (loc - x) / scale - m.exp((loc - x) / scale) - math.log(scale)


class GeneralizedPareto(TailedFamily):
    """The standard law has the tail (1 + shape · x)^(-1 / shape), which is exp(-x) at the shape 0."""

    parameters = (
        Parameter("shape"),
        Parameter("scale", POSITIVE, role="scale"),
        Parameter("loc", default=0, role="location"),
    )

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        shape, scale, loc = arguments
        return loc + scale * self.tail_quantile(-rng.standard_exponential(count), shape)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        shape, scale, loc = arguments
        return loc, np.where(shape < 0, loc - scale / _not_zero(shape), np.inf)[()]

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        shape, scale, loc = arguments
        excess = scale / (1 - shape) if shape < 1 else math.inf
        return loc + excess, excess * excess / (1 - 2 * shape) if shape < 0.5 else math.inf

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        shape, scale, loc = arguments
        if shape in (0, -1):
            return (1 + shape) * (loc - x) / scale - math.log(scale)
        return -(1 + 1 / shape) * m.log1p((x - loc) / (scale / shape)) - math.log(scale)

    def log_tail(self, x: Floats, shape: float | Floats) -> Floats:
        return np.where(shape == 0, -x, -np.log1p(np.maximum(shape * x, -1)) / _not_zero(shape))

    def tail_quantile(self, log_tail: Floats, shape: float | Floats) -> Floats:
        return np.where(shape == 0, -log_tail, np.expm1(-shape * log_tail) / _not_zero(shape))

    def log_integrated_tail(self, x: Floats, shape: float) -> Floats:
        return (1 - shape) * self.log_tail(x, shape) - math.log1p(-shape) if shape < 1 else np.full_like(x, np.inf)


def _not_zero(shape: Formula) -> Formula:
    return np.where(shape == 0, 1.0, shape)[()]
