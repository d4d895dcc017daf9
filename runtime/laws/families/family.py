"""What every named law provides: its arguments, their limits and its sampler.

Argument values carry a last axis over lanes, of length 1 where all lanes agree: a vector has the shape (k, lanes).
A method that takes `m` is a formula written once, with the functions of `m`: NumPy's, sympy's or mpmath's.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, Literal

import numpy as np

from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.numerics.arrays import Bools, Floats

Shape = tuple[int, ...]
Formula = Any  # a number, an array, or a symbolic expression
Maths = Any  # a namespace like `maths.NUMPY`

# How an argument moves or stretches the standard law. `end` is the location plus the scale.
Role = Literal["location", "scale", "rate", "log scale", "end"]

# Probabilities typed as decimals, or computed in doubles, may miss a sum of 1 by this much.
SLACK = 1e-9


@dataclass(frozen=True)
class Domain:
    """The values that each entry of an argument may take."""

    words: str
    low: float = -np.inf
    high: float = np.inf
    open_low: bool = False
    whole: bool = False

    def holds(self, values: Floats) -> Bools:
        above = values > self.low if self.open_low else values >= self.low
        inside: Bools = np.isfinite(values) & above & (values <= self.high)
        return inside & (np.floor(values) == values) if self.whole else inside


REAL = Domain("a finite number")
POSITIVE = Domain("positive and finite", 0, open_low=True)
NONNEGATIVE = Domain("finite and not negative", 0)
PROBABILITY = Domain("a probability from 0 to 1", 0, 1)


@dataclass(frozen=True)
class Parameter:
    """`axes` names each axis by a letter, and axes with one letter have one length. `?` is an optional last axis."""

    name: str
    range: Domain = REAL
    axes: str = ""
    default: int | None = None
    reciprocal: str | None = None  # another name, under which 1 / value is given
    broadcasts: bool = False  # a scalar stands for a vector of equal entries
    role: Role | None = None


@dataclass(frozen=True)
class Requirement:
    holds: Bools  # for each lane
    message: str
    hint: str


@dataclass(frozen=True)
class Violation:
    lane: int
    message: str
    hint: str


class Family(ABC):
    """A named law. Its name in models is the name of its class."""

    parameters: ClassVar[tuple[Parameter, ...]]

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def forms(self) -> tuple[str, ...]:
        """The ways to call it, for messages."""
        choices = [
            [f"{name}={'...' if p.default is None else p.default}" for name in (p.name, p.reciprocal) if name]
            for p in self.parameters
        ]
        return tuple(f"{self.name}({', '.join(names)})" for names in product(*choices))

    def written(self, arguments: Sequence[str]) -> str:
        """The call, given each argument as `name=value`."""
        return f"{self.name}({', '.join(arguments)})"

    def shape(self, shapes: Sequence[Shape]) -> Shape:
        """The shape of a draw, () or (d,), given the shapes of the arguments."""
        return ()

    def requirements(self, arguments: Sequence[Floats]) -> Iterator[Requirement]:
        """Conditions beyond each argument's own range, which holds by now."""
        return iter(())

    @abstractmethod
    def draw(self, rng: np.random.Generator, arguments: Sequence[Floats], count: int) -> Floats:
        """Values of the shape (count,) or (d, count)."""

    def violation(self, arguments: Sequence[Floats]) -> Violation | None:
        """The first thing wrong with the arguments' values."""
        for parameter, values in zip(self.parameters, arguments, strict=True):
            if (found := self.out_of_range(parameter, None, values)) is not None:
                return found
        for requirement in self.requirements(arguments):
            if not requirement.holds.all():
                return Violation(int(np.argmin(requirement.holds)), requirement.message, requirement.hint)
        return None

    def out_of_range(self, parameter: Parameter, name: str | None, values: Floats) -> Violation | None:
        """`name` is the one that the model used, or None once the argument may have been converted."""
        holds = parameter.range.holds(values)
        if holds.all():
            return None
        named = f"`{name or parameter.name}`"
        if name is None and parameter.reciprocal:
            named += f" (or 1 / `{parameter.reciprocal}`)"
        place = np.unravel_index(np.argmin(holds), holds.shape)
        subject = f"each entry of {named}" if values.ndim > 1 else named
        return Violation(
            int(place[-1]),
            f"{subject} of {self.name} must be {parameter.range.words}, but it is {values[place]:.12g}",
            f"change {named}, or the params and states it is computed from",
        )


class ScalarFamily(Family):
    """A law of numbers with a density, or with a probability for each whole number."""

    whole: ClassVar[bool] = False

    @abstractmethod
    def bounds(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        """The ends of the support."""

    @abstractmethod
    def moments(self, arguments: Sequence[Formula]) -> tuple[Formula, Formula]:
        """The mean and the variance. Either may be infinite, and an undefined mean is NaN."""

    @abstractmethod
    def log_density(self, m: Maths, x: Formula, arguments: Sequence[Formula]) -> Formula:
        """Inside the support."""


class TiltableFamily(ScalarFamily):
    """A law whose cumulant log E exp(sX) has a closed form, and is finite for every s below an edge."""

    finite_at_edge: ClassVar[bool] = False

    @abstractmethod
    def cumulant(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> Formula:
        """In a form that keeps its relative accuracy near s = 0."""

    @abstractmethod
    def tilted(self, m: Maths, s: Formula, arguments: Sequence[Formula]) -> tuple[Formula, ...]:
        """The arguments of the law with density proportional to exp(sx) f(x)."""

    def tilted_mean(self, s: Floats, arguments: Sequence[Floats]) -> Floats:
        """The cumulant's derivative."""
        return np.asarray(self.moments(self.tilted(NUMPY, s, arguments))[0])

    def edge(self, arguments: Sequence[Formula]) -> Formula:
        return np.inf

    def draw_tilted(self, rng: np.random.Generator, tilted: Sequence[Floats], count: int) -> Floats:
        """A law that leaves its family when tilted has further `tilted` arguments, and its own sampler here."""
        return self.draw(rng, tilted, count)


class TailedFamily(ScalarFamily):
    """A law whose upper tail has closed forms. They are for the standard law, which has only its shape left."""

    symmetric: ClassVar[bool] = False

    @abstractmethod
    def log_tail(self, x: Floats, shape: float) -> Floats:
        """log P(X > x), inside the support."""

    @abstractmethod
    def tail_quantile(self, log_tail: Floats, shape: float) -> Floats:
        """The inverse of `log_tail`."""

    @abstractmethod
    def log_integrated_tail(self, x: Floats, shape: float) -> Floats:
        """log E max(X - x, 0), inside the support."""


def compact(values: Floats) -> Any:
    """A plain number where all lanes agree, for which NumPy's samplers are much faster."""
    return values.item() if values.size == 1 else values
