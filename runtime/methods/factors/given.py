"""Summands in numbers, given the factors of a block of paths: their cumulants, and their draws under a tilt.

Arrays have the axes (members, cells, lanes). A draw with no closed cumulant is tilted by its value at the centre of
its cell, and then drawn within that cell by its own law. The weight uses the same centres, so it is exact.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import AllMembers, Frame, SomeMembers
from lundberg.runtime.laws.drawers import random_sums
from lundberg.runtime.laws.families.family import TiltableFamily
from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.methods.factors.terms import Cohort, Summand
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.counts import binomial, poisson

Tilt = Mapping[int, Floats]  # for some outputs, θ in each lane

_LARGEST = 1e100  # a cell's value is cut here, so that its square is finite
_TIED = 1e-9  # two cells whose values are this close are equally large
_UNDEFINED = 1e-12  # a formula may have no value on this much of its draw's law


def _negative_binomial(rng: Generator, n: Floats, p: Floats) -> Floats:
    return poisson(rng, rng.standard_gamma(n) * ((1 - p) / p), len(n))


# The sum of k draws of each family that has a closed cumulant and a closed sum.
SUMS: Mapping[str, Callable[..., Floats]] = {
    "Bernoulli": lambda rng, k, p: rng.random(len(k)) < k * p if k.max() <= 1 else binomial(rng, k, p, len(k)),
    "Binomial": lambda rng, k, n, p: binomial(rng, k * n, p, len(k)),
    "Poisson": lambda rng, k, mean: poisson(rng, k * mean, len(k)),
    "Geometric": _negative_binomial,
    "NegativeBinomial": lambda rng, k, n, p: _negative_binomial(rng, k * n, p),
    "Exponential": lambda rng, k, rate: rng.standard_gamma(k) / rate,
    "Gamma": lambda rng, k, shape, rate: rng.standard_gamma(k * shape) / rate,
    "Normal": lambda rng, k, mean, sd: k * mean + np.sqrt(k) * sd * rng.standard_normal(len(k)),
}


class Tilted(NamedTuple):
    """The cumulant, and one output's mean and variance under the tilt. They are not finite beyond its domain."""

    cumulant: Any
    mean: Any
    variance: Any


@dataclass
class Takings:
    """What the draws of a block have added up to."""

    outputs: Floats
    exponent: Floats  # θ · outputs, with cells at their centres
    ties: Floats  # wide draws as large as the ceiling
    draws: int = 0  # those made one by one


class Node(Protocol):
    def tilted(self, tilt: Tilt, output: int, with_cumulant: bool = True) -> Tilted: ...

    def draw(self, rng: Generator, tilt: Tilt, copies: Floats, takings: Takings) -> None:
        """Adds so many copies of each member in each lane."""


class Binding:
    """Makes a cohort's nodes. Wide draws keep to the cells whose largest value in `rows` is at most `ceiling`."""

    def __init__(self, cohort: Cohort, factors: Floats, rows: Sequence[int], ceiling: Floats) -> None:
        self.cohort, self.factors, self.rows, self.ceiling = cohort, factors, rows, ceiling
        self.valid = np.ones(factors.shape[1], np.bool_)  # whether each lane's laws and values are defined
        self._members = AllMembers(Frame(factors[:, None], variable=cohort.cells.centres[:, None]), cohort.fold)

    def node(self, summand: Summand) -> Node:
        values = [self._members.read("value", formula) for formula in summand.formulas]
        parts = [self.node(part) for part in summand.parts]
        match summand.kind:
            case "cells" | "wide":
                return _Cells(self, summand, values)
            case "total":
                return _Total(parts)
            case "fixed":
                self.require(*map(np.isfinite, values))
                return _Fixed(values)
            case "copies":
                self.require(values[0] >= 0, values[0] % 1 == 0)
                return _Copies(values[0], parts[0])
            case "choice":
                self.require(*(chance >= 0 for chance in values), np.abs(sum(values) - 1) < 1e-8)
                return _Choice(values, parts)
            case family:
                self.require(*(p.range.holds(v) for p, v in zip(family.parameters, values, strict=True)))
                return _Counted(family, values, parts[0])

    def require(self, *conditions: Any) -> None:
        for condition in conditions:
            self.valid &= condition.all(axis=(0, 1))


def _exponent(tilt: Tilt, values: Sequence[Floats]) -> Any:
    first, *others = (theta * values[output] for output, theta in tilt.items())
    return sum(others, first)


def _summed(values: Floats, copies: Floats) -> Floats:
    return np.asarray((values * copies).sum(axis=(0, 1)))


def _spread(*arrays: Floats) -> list[Floats]:
    return [array.reshape(-1) for array in np.broadcast_arrays(*arrays)]


@dataclass(frozen=True)
class _Fixed:
    values: Sequence[Floats]

    def tilted(self, tilt: Tilt, output: int, with_cumulant: bool = True) -> Tilted:
        return Tilted(_exponent(tilt, self.values), self.values[output], 0.0)

    def draw(self, rng: Generator, tilt: Tilt, copies: Floats, takings: Takings) -> None:
        sums = [_summed(value, copies) for value in self.values]
        takings.outputs += sums
        takings.exponent += _exponent(tilt, sums)


@dataclass(frozen=True)
class _Total:
    parts: Sequence[Node]

    def tilted(self, tilt: Tilt, output: int, with_cumulant: bool = True) -> Tilted:
        return Tilted(*map(sum, zip(*(part.tilted(tilt, output, with_cumulant) for part in self.parts), strict=True)))

    def draw(self, rng: Generator, tilt: Tilt, copies: Floats, takings: Takings) -> None:
        for part in self.parts:
            part.draw(rng, tilt, copies, takings)


@dataclass(frozen=True)
class _Copies:
    count: Floats
    part: Node

    def tilted(self, tilt: Tilt, output: int, with_cumulant: bool = True) -> Tilted:
        one = self.part.tilted(tilt, output, with_cumulant)
        return Tilted(*(np.where(self.count > 0, self.count * value, 0.0) for value in one))

    def draw(self, rng: Generator, tilt: Tilt, copies: Floats, takings: Takings) -> None:
        self.part.draw(rng, tilt, copies * self.count, takings)


@dataclass(frozen=True)
class _Counted:
    """K(θ) is the count's cumulant at the part's."""

    family: TiltableFamily
    arguments: Sequence[Floats]
    part: Node

    def tilted(self, tilt: Tilt, output: int, with_cumulant: bool = True) -> Tilted:
        s, size, spread = self.part.tilted(tilt, output)
        mean, variance = self.family.moments(self.family.tilted(NUMPY, s, self.arguments))
        if np.ndim(edge := self.family.edge(self.arguments)):
            mean = np.where(s < edge, mean, np.nan)
        cumulant = self.family.cumulant(NUMPY, s, self.arguments) if with_cumulant else 0.0
        variance = variance * (size * size)
        return Tilted(cumulant, mean * size, variance + mean * spread if np.ndim(spread) else variance)

    def draw(self, rng: Generator, tilt: Tilt, copies: Floats, takings: Takings) -> None:
        arguments = self.family.tilted(NUMPY, self.part.tilted(tilt, 0).cumulant, self.arguments)
        counts = SUMS[self.family.name](rng, *_spread(copies, *(np.where(copies, a, 1.0) for a in arguments)))
        self.part.draw(rng, tilt, counts.reshape(copies.shape), takings)


def _shares(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    """The log of the sum, and each term's share of it. All are 0 if the sum is."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    terms = np.exp(logs - top)
    total = terms.sum(axis=axis, keepdims=True)
    terms /= np.maximum(total, 1.0)
    return top + np.log(total), terms


class _Choice:
    def __init__(self, chances: Sequence[Floats], parts: Sequence[Node]) -> None:
        self.logs, self.parts = [np.log(chance) for chance in chances], parts

    def _tilt(self, tilt: Tilt, output: int) -> tuple[list[Tilted], Floats, Floats]:
        parts = [part.tilted(tilt, output) for part in self.parts]
        logs = [np.where(log > -np.inf, log + part.cumulant, log) for log, part in zip(self.logs, parts, strict=True)]
        return parts, *_shares(np.stack(np.broadcast_arrays(*logs)), 0)

    def tilted(self, tilt: Tilt, output: int, with_cumulant: bool = True) -> Tilted:
        parts, cumulant, shares = self._tilt(tilt, output)
        pairs = list(zip(shares, parts, strict=True))
        mean = sum(np.where(share == 0, 0.0, share * part.mean) for share, part in pairs)
        variance = sum(np.where(share == 0, 0.0, share * (p.variance + (p.mean - mean) ** 2)) for share, p in pairs)
        return Tilted(cumulant[0], mean, variance)

    def draw(self, rng: Generator, tilt: Tilt, copies: Floats, takings: Takings) -> None:
        shares = self._tilt(tilt, 0)[2]
        for part, share, left in zip(self.parts, shares, shares[::-1].cumsum(axis=0)[::-1], strict=True):
            chosen = SUMS["Bernoulli"](rng, *_spread(copies, np.where(left > 0, share / left, 0.0)))
            part.draw(rng, tilt, chosen.reshape(copies.shape), takings)
            copies = 1.0 * copies - chosen.reshape(copies.shape)


class _Cells:
    def __init__(self, binding: Binding, summand: Summand, values: Sequence[Floats]) -> None:
        self.binding, self.summand, self.cells = binding, summand, binding.cohort.cells
        masses = self.cells.tails[2][:, None]
        values = [value + 0 * masses for value in values]
        allowed = ~np.isnan(sum(map(np.abs, values)))
        binding.require((masses * ~allowed).sum(axis=1, keepdims=True) < _UNDEFINED)
        self.values = [np.nan_to_num(value).clip(-_LARGEST, _LARGEST) for value in values]
        self.tied = np.zeros((1, 1, 1))
        if summand.kind == "wide":
            size = np.max(np.broadcast_arrays(*(self.values[row] for row in binding.rows)), axis=0)
            self.tied = np.isclose(size, binding.ceiling, rtol=_TIED, atol=0)
            allowed = allowed & (self.tied | (size < binding.ceiling))
        self.logs = np.where(allowed, np.log(masses), -np.inf)
        self.blurs = {row: np.gradient(self.values[row], axis=1) ** 2 / 12 for row in binding.rows}

    def tilted(self, tilt: Tilt, output: int, with_cumulant: bool = True) -> Tilted:
        """The variance within the cells counts as a normal noise, so that θ stays too small to resolve them."""
        cumulant, shares = _shares(self.logs + _exponent(tilt, self.values), 1)
        if output not in tilt:
            return Tilted(cumulant, 0.0, 0.0)
        values = self.values[output]
        mean, blur = ((shares * part).sum(axis=1, keepdims=True) for part in (values, self.blurs[output]))
        variance = (shares * (values - mean) ** 2).sum(axis=1, keepdims=True)
        return Tilted(cumulant, mean + tilt[output] * blur, variance + blur)

    def draw(self, rng: Generator, tilt: Tilt, copies: Floats, takings: Takings) -> None:
        exponents = _exponent(tilt, self.values)
        shape = (len(copies), len(self.cells.centres), copies.shape[2])
        ladder = _shares(self.logs + exponents, 1)[1].cumsum(axis=1)
        ladder = np.where(ladder[:, -1:] > 0, ladder / ladder[:, -1:], 1.0)

        def flat(values: Floats) -> Floats:
            return np.broadcast_to(values, shape).transpose(0, 2, 1).reshape(-1)

        ladder = flat(ladder + np.arange(copies.size).reshape(copies.shape))  # each row above the one before
        exponents, tied = flat(exponents), flat(self.tied)

        def terms(rows: Ints) -> Floats:
            places = np.searchsorted(ladder, rows + rng.random(len(rows)) * (1 - 1e-10), side="right")
            members, lanes = np.divmod(rows, shape[2])
            frame = Frame(self.binding.factors[:, lanes], variable=self.cells.draw(rng, places - rows * shape[1]))
            own = SomeMembers(frame, members, np.arange(len(rows)))
            return np.array(np.broadcast_arrays(exponents[places], tied[places], *map(own.read, self.summand.formulas)))

        sums = random_sums(1.0 * copies.reshape(-1), 2 + len(self.values), terms, self.summand.site)
        sums = sums.reshape(len(sums), len(copies), -1).sum(axis=1)
        takings.exponent += sums[0]
        takings.ties += sums[1]
        takings.draws += int(copies.sum())
        takings.outputs += sums[2:]
