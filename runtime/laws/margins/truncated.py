"""A named law, given that it lies from `low` to `high`, ends included.

The mass of an interval is a difference of whichever tails are the smaller, so it keeps its digits however far out the
interval lies. An interval narrower than about 1e-8 of the law's scale loses half of them, and so does the variance of a
count that is cut thousands of deviations out.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from lundberg.runtime.laws.families.family import (
    NONNEGATIVE,
    POSITIVE,
    Domain,
    Formula,
    Maths,
    Parameter,
    Requirement,
    ScalarFamily,
)
from lundberg.runtime.laws.margins.chances import Place, balanced, log_between, log_rest
from lundberg.runtime.laws.margins.closed import Forms
from lundberg.runtime.laws.margins.named import DerivedFamily, NamedMargin
from lundberg.runtime.numerics.arrays import Bools, Floats

PREFIX = "truncated "  # of the name

# Moments are integrals over the depth into each tail, by Gauss's rule on these panels, as far as doubles reach.
_PANELS, _NODES = np.concatenate([math.log(2) * 1.5 ** np.arange(9), np.arange(24.0, 700, 8)]), 16
_LARGEST = 1e150  # of a value that can be squared
_SIZE_BIAS = {"Binomial": -1, "Poisson": 0, "NegativeBinomial": 1}  # what weighing by the count adds to `n`


class _End(Domain):
    def holds(self, values: Floats) -> Bools:
        return ~np.isnan(values)


@dataclass(frozen=True)
class TruncatedFamily(DerivedFamily):
    """Its arguments are those of the base, and then the two ends."""

    base: ScalarFamily

    def __post_init__(self) -> None:
        own = [
            replace(p, role=None, range=POSITIVE if p.range == NONNEGATIVE else p.range) for p in self.base.parameters
        ]
        ends = [Parameter(name, _End("a number")) for name in ("low", "high")]
        vars(self).update(parameters=(*own, *ends), whole=self.base.whole)

    @property
    def name(self) -> str:
        return PREFIX + self.base.name

    @property
    def forms_of_cdf(self) -> Forms:
        return Forms(self._place, None if self.whole else self._value)

    def written(self, arguments: Sequence[str]) -> str:
        return f"Truncated(law={self.base.written(arguments[:-2])}, {', '.join(arguments[-2:])})"

    def requirements(self, arguments: Sequence[Floats]) -> Iterator[Requirement]:
        message = f"{self.base.name} is never from `low` to `high` of Truncated"
        yield Requirement(self._log_mass(*arguments) > -np.inf, message, "give a range that the law can reach")

    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        """A draw of the base that falls inside has the right law already, and is cheaper than a quantile."""
        *own, low, high = arguments
        values = self.base.draw(rng, own, count)
        outside = np.flatnonzero(~((low <= values) & (values <= high)))
        upper = -rng.standard_exponential(len(outside))
        with np.errstate(all="ignore"):
            lanes = [np.broadcast_to(argument, count)[outside] for argument in arguments]
            values[outside] = NamedMargin(self).at(log_rest(upper), upper, lanes)
        return values

    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        *own, low, high = arguments
        least, most = self.base.bounds(own)
        low, high = (np.ceil(low), np.floor(high)) if self.whole else (low, high)
        return np.maximum(least, low), np.minimum(most, high)

    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        constant = not any(map(np.ndim, arguments))
        log_mass = _log_mass(self, *map(float, arguments)) if constant else self._log_mass(*arguments)
        return self.base.log_density(m, x, arguments[:-2]) - log_mass

    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        with np.errstate(all="ignore"):
            if not self.whole:
                return self._integrated_moments([np.asarray(argument).item() for argument in arguments])
            mean, variance = self._count_moments(*np.broadcast_arrays(*map(np.atleast_1d, arguments)))
        return (mean, variance) if any(map(np.ndim, arguments)) else (mean.item(), variance.item())

    def _ends(self, *arguments: Floats) -> tuple[Place, Place]:
        """The base's places just below the range and at its top. Constant arguments are read once."""
        arrays = np.broadcast_arrays(*map(np.atleast_1d, arguments))
        constant = all((array == array[:1]).all() for array in arrays)
        *own, low, high = (array[:1] if constant else array for array in arrays)
        base = NamedMargin(self.base)
        return base.place(np.ceil(low) - 1 if self.whole else low, own), base.place(high, own)

    def _log_mass(self, *arguments: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.broadcast_to(log_between(*self._ends(*arguments)), np.broadcast(*arguments, [0]).shape)

    def _place(self, x: Floats, *arguments: Floats) -> Place:
        (bottom, top), here = self._ends(*arguments), NamedMargin(self.base).place(x, arguments[:-2])
        log_mass = log_between(bottom, top)
        return balanced(log_between(bottom, here) - log_mass, log_between(here, top) - log_mass)

    def _value(self, lower: Floats, upper: Floats, *arguments: Floats) -> Floats:
        bottom, top = self._ends(*arguments)
        log_mass = log_between(bottom, top)
        place = balanced(np.logaddexp(bottom[0], lower + log_mass), np.logaddexp(top[1], upper + log_mass))
        return NamedMargin(self.base).at(*place, arguments[:-2])

    def _integrated_moments(self, arguments: list[float]) -> tuple[float, float]:
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        halves = np.diff(_PANELS)[:, None] / 2
        depths = (_PANELS[:-1, None] + halves * (1 + nodes)).ravel()
        weights, lanes = (halves * weights).ravel(), [np.full(len(depths), argument) for argument in arguments]
        margin, rest = NamedMargin(self), log_rest(-depths)
        sides = margin.at(-depths, rest, lanes), margin.at(rest, -depths, lanes)
        centre = float(sides[0][0])
        first, second = (sum(_to_infinity(x - centre, power, depths, weights) for x in sides) for power in (1, 2))
        return centre + first, second - first * first if math.isfinite(first) else math.inf

    def _count_moments(self, *arguments: Floats) -> tuple[Floats, Floats]:
        """k P(k) is the mean times the chance of k - 1 under another law of the family."""
        low, high = self.bounds(arguments)
        own, factor, factorial = list(arguments[:-2]), np.exp(0 * low), []
        for order in (1, 2):
            factor = factor * self.base.moments(own)[0]
            own[0] = np.maximum(own[0] + _SIZE_BIAS[self.base.name], 0)
            share = np.exp(self._log_mass(*own, low - order, high - order) - self._log_mass(*arguments))
            factorial.append(np.where(factor > 0, factor * share, 0.0))
        mean = np.clip(factorial[0], low, high)
        varies = (low < high) & (self.base.moments(arguments[:-2])[1] > 0)
        return mean, np.where(varies, np.maximum(factorial[1] + mean - mean * mean, 1e-300), 0.0)


@lru_cache(maxsize=64)  # a density is read again and again at the same arguments
def _log_mass(family: TruncatedFamily, *arguments: float) -> float:
    return float(family._log_mass(*map(np.array, arguments))[0])


def _to_infinity(x: Floats, power: int, depths: Floats, weights: Floats) -> float:
    """The integral of x^power exp(-depth). A power tail is an exponential in the depth, and is continued as one."""
    count = max(int((np.abs(x) < _LARGEST).sum()) // _NODES, 1) * _NODES
    terms = x[:count] ** power * np.exp(-depths[:count])
    decay = np.log(terms[-_NODES] / terms[-1]) / (depths[count - 1] - depths[count - _NODES])
    if not abs(terms[-1]) > 1e-17 * np.abs(terms).max():
        return float(weights[:count] @ terms)
    if not decay > 1e-9:
        return math.copysign(math.inf, terms[-1])
    beyond = terms[-1] * np.exp(-decay * (_PANELS[count // _NODES] - depths[count - 1])) / decay
    return float(weights[:count] @ terms + beyond)
