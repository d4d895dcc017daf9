"""A lowered model: its process, and what each query asks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from numpy.typing import ArrayLike

from lundberg.dsl import tree
from lundberg.dsl.source import Span
from lundberg.runtime.formulas.expr import Expr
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


# An `Event` without a value asks for its probability, and one with a value for a conditional mean.
Query = Event | Decay | Exponent | Solve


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
        asked = self.queries[query]
        return isinstance(asked, Event) and asked.value is None
