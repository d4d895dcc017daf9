"""A lowered model: its process, and what each query asks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from lundberg.dsl import tree
from lundberg.dsl.source import Span
from lundberg.runtime.formulas.expr import Expr, Variable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event, Process, Site

Override = str | float | Fraction | ArrayLike  # a str is a formula, as in `--set`


@dataclass(frozen=True)
class Decay:
    query: str
    param: str
    site: Site


@dataclass(frozen=True)
class Exponent:
    target: Expr
    site: Site


@dataclass(frozen=True)
class Solve:
    query: str
    log_level: float
    param: str
    site: Site


@dataclass(frozen=True)
class Elasticity:
    query: str
    param: str
    site: Site


@dataclass(frozen=True)
class Reply(Variable):
    """Stands in a formula for the value of an earlier query."""

    query: str


@dataclass(frozen=True)
class Calculation:
    formula: Expr  # in `Reply` leaves
    inputs: tuple[str, ...]
    site: Site


@dataclass(frozen=True)
class Deferred:
    """A question in which earlier queries stand for their values. `given` lowers it once they are known.

    `outline` is the question with `Reply` leaves, or None where a value is needed first, as for a time limit.
    """

    inputs: tuple[str, ...]
    about: str | None  # the query that a `solve` varies
    outline: Query | None
    is_probability: bool
    given: Callable[[Mapping[str, Fraction]], Query] = field(repr=False, compare=False)
    site: Site


# An `Event` without a value asks for its probability, and one with a value for a conditional mean.
Query = Event | Decay | Exponent | Solve | Elasticity | Calculation | Deferred


def is_probability(query: Query) -> bool:
    return query.is_probability if isinstance(query, Deferred) else isinstance(query, Event) and query.value is None


def named_by(query: Query) -> tuple[str, ...]:
    """The earlier queries that this one names."""
    match query:
        case Decay() | Solve() | Elasticity():
            return (query.query,)
        case Deferred(about=str(about)):
            return (*query.inputs, about)
        case Calculation() | Deferred():
            return query.inputs
    return ()


@dataclass(frozen=True)
class Program:
    """`syntax` and `overrides` are what it was lowered from, so that it can be lowered again at other params."""

    process: Process
    queries: Mapping[str, Query]
    params: Mapping[str, float | Floats]
    syntax: tree.Model = field(repr=False, compare=False)
    overrides: Mapping[str, Override] = field(repr=False, compare=False)
    cautions: Mapping[Span, str] = field(default_factory=dict)  # warnings about the model's text, by their places

    def is_probability(self, query: str) -> bool:
        return is_probability(self.queries[query])

    def is_direct(self, query: str) -> bool:
        """Whether one plan answers the query, or for a `solve` each value that it tries."""
        asked = self.queries[query]
        return self.is_direct(asked.query) if isinstance(asked, Solve) else isinstance(asked, Event | Decay | Exponent)

    def behind(self, query: str) -> list[str]:
        """The query and all that it rests on, in the model's order."""
        found = {query}
        for name in reversed(list(self.queries)):
            if name in found:
                found.update(named_by(self.queries[name]))
        return [name for name in self.queries if name in found]

    def asking(self, name: str, query: Query) -> Program:
        return replace(self, queries={**self.queries, name: query})


def alike(a: object, b: object) -> bool:
    """Like `==`, but tables count by their entries, and a part that formulas share is compared once."""
    seen: set[tuple[int, int]] = set()

    def equal(a: object, b: object) -> bool:
        if type(a) is not type(b):
            return False
        if isinstance(a, tuple) and isinstance(b, tuple):
            return len(a) == len(b) and all(map(equal, a, b))
        if not is_dataclass(a):
            return bool(np.array_equal(a, b) if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) else a == b)
        if (id(a), id(b)) in seen:
            return True
        seen.add((id(a), id(b)))
        return all(equal(getattr(a, f.name), getattr(b, f.name)) for f in fields(a) if f.compare)

    return equal(a, b)
