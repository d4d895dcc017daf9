"""Continuous laws with an exponential moment."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lundberg.runtime.laws.families.family import (
    NONNEGATIVE,
    POSITIVE,
    Formula,
    Maths,
    Parameter,
    Requirement,
    ScalarFamily,
    TiltableFamily,
    compact,
)
from lundberg.runtime.numerics.arrays import Floats

# Half of the gamma draws of shape 0.001 underflow. They are raised to this, which stays above 0 in any allowed unit.
LEAST_DRAW = 1e-200


class Normal(TiltableFamily):
    parameters = (Parameter("mean", default=0, role="location"), Parameter("sd", NONNEGATIVE, role="scale"))

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        mean, sd = arguments
        return mean + sd * rng.standard_normal(count)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return -math.inf, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        mean, sd = arguments
        return mean, sd * sd

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        mean, sd = arguments
        return -(((x - mean) / sd) ** 2) / 2 - math.log(sd * math.sqrt(math.tau))

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        mean, sd = arguments
        return mean * s + (sd * s) ** 2 / 2

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        mean, sd = arguments
        return mean + sd**2 * s, sd


class Exponential(TiltableFamily):
    parameters = (Parameter("rate", POSITIVE, reciprocal="mean", role="rate"),)

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        (rate,) = arguments
        values = rng.standard_exponential(count)
        values *= 1 / rate
        return values

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        (rate,) = arguments
        return 1 / rate, 1 / rate / rate

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        (rate,) = arguments
        return math.log(rate) - rate * x

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        (rate,) = arguments
        return -m.log1p(-s / rate)

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        (rate,) = arguments
        return (rate - s,)

    def edge(self, arguments: Sequence[Formula]) -> Formula:
        (rate,) = arguments
        return rate


class Gamma(TiltableFamily):
    parameters = (Parameter("shape", POSITIVE), Parameter("rate", POSITIVE, reciprocal="scale", role="rate"))

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        shape, rate = arguments
        return np.maximum(rng.standard_gamma(compact(shape), count), LEAST_DRAW) / rate

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        shape, rate = arguments
        return shape / rate, shape / rate / rate

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        shape, rate = arguments
        return (shape - 1) * m.log(rate * x) - rate * x + math.log(rate) - math.lgamma(shape)

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        shape, rate = arguments
        return -shape * m.log1p(-s / rate)

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        shape, rate = arguments
        return shape, rate - s

    def edge(self, arguments: Sequence[Formula]) -> Formula:
        _, rate = arguments
        return rate


class Uniform(TiltableFamily):
    """Tilted, it is an exponential law cut off at both ends, and the tilt is its third argument."""

    parameters = (Parameter("low", role="location"), Parameter("high", role="end"))

    def requirements(self, arguments: Sequence[Floats]) -> Iterator[Requirement]:
        low, high = arguments
        yield Requirement(low <= high, "`low` of Uniform is above `high`", "swap the two")

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        low, high = arguments
        return low + (high - low) * rng.random(count)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        low, high = arguments
        return low, high

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        low, high = arguments
        return (low + high) / 2, (high - low) ** 2 / 12

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        low, high = arguments
        return 0 * x - math.log(high - low)

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        low, high = arguments
        w = s * (high - low)
        # log(expm1(w) / w) cancels near 0 and overflows far out.
        series = w / 2 + w**2 / 24 - w**4 / 2880 + w**6 / 181440 - w**8 / 9676800
        rising = w + m.log(-m.expm1(-w) / w)
        return s * low + m.guarded(m.log(m.expm1(w) / w), (rising, w > 0.1), (series, w > -0.1))

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        low, high = arguments
        return low, high, s

    def tilted_mean(self, s: Floats, arguments: Sequence[Floats]) -> Floats:
        low, high = arguments
        w = s * (high - low)
        series = 1 / 2 + w / 12 - w**3 / 720 + w**5 / 30240 - w**7 / 1209600
        return np.asarray(low + (high - low) * np.where(np.abs(w) < 0.1, series, -1 / np.expm1(-w) - 1 / w))

    def draw_tilted(self, rng: np.random.Generator, tilted: Sequence[Floats], count: int) -> Floats:
        low, high, s = tilted
        decay = np.maximum(np.abs(s) * (high - low), 1e-100)
        inward = np.log1p(rng.random(count) * np.expm1(-decay)) * ((low - high) / decay)
        return np.where(s > 0, high - inward, low + inward)


class Laplace(ScalarFamily):
    """The difference of two exponential draws, and tilted as such."""

    parameters = (Parameter("loc", default=0, role="location"), Parameter("scale", POSITIVE, role="scale"))

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        loc, scale = arguments
        return loc + scale * rng.laplace(size=count)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return -math.inf, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        loc, scale = arguments
        return loc, 2 * scale * scale

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        loc, scale = arguments
        return -abs(x - loc) / scale - math.log(2 * scale)


class InverseGaussian(TiltableFamily):
    parameters = (Parameter("mean", POSITIVE), Parameter("shape", POSITIVE))
    finite_at_edge = True

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        mean, shape = arguments
        # Michael, Schucany and Haas's method, in 1 / mean: tilted to the edge, the law has an infinite mean.
        half = rng.standard_normal(count) ** 2 / (2 * shape)
        root = 1 / (1 / mean + half + np.sqrt(half * (half + 2 / mean)))
        return np.where(rng.random(count) * (1 + root / mean) <= 1, root, mean * mean / root)

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        return 0.0, math.inf

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        mean, shape = arguments
        return mean, mean * mean * mean / shape

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        mean, shape = arguments
        return (math.log(shape / math.tau) - 3 * m.log(x) - shape * (x / mean - 1) * (1 / mean - 1 / x)) / 2

    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        mean, _ = arguments
        return 2 * mean * s / (1 + m.sqrt(1 - s / self.edge(arguments)))

    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        mean, shape = arguments
        return mean / m.sqrt(1 - s / self.edge(arguments)), shape

    def edge(self, arguments: Sequence[Formula]) -> Formula:
        mean, shape = arguments
        return shape / (2 * mean**2)
