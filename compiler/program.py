"""A lowered model: its process, and what each query asks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Event, Process, Site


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
    process: Process
    queries: Mapping[str, Query]
    params: Mapping[str, float | Floats]


# Lowers the model again with some params replaced, for queries that ask how an answer moves with a param.
Rebuild = Callable[[Mapping[str, float]], Program]
