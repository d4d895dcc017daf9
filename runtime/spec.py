"""What the compiler hands to the runtime, and what comes back. Every spec is frozen and picklable."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats


class OutOfTime(Exception):
    """The deadline passed inside a batch or a solve. An unfinished batch favours short paths, so it is dropped."""


def check_deadline(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise OutOfTime


@dataclass(frozen=True)
class Batch:
    """Independent roots. The mean weight estimates a probability, and the weighted mean of `values` a ratio."""

    log_weights: Floats  # -inf for a root with no hit
    steps: int  # the work done, by which chunks are sized without a clock
    values: Floats | None = None
    log_unit: float = 0.0  # of the values
    scores: Floats | None = None  # (any, roots): further values, each with a weighted mean of its own


@dataclass(frozen=True)
class Estimate:
    """The number `sign * exp(log_value)`, with its standard or numerical error as a share of it."""

    log_value: float
    rel_error: float = 0.0
    sign: int = 1
    warnings: tuple[str, ...] = ()
    extras: Mapping[str, float] = field(default_factory=dict)


class Sampler(Protocol):
    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        """Runs that many roots. Raises `OutOfTime` once `time.monotonic()` passes the deadline."""


class Solver(Protocol):
    def solve(self, deadline: float) -> Estimate: ...


@dataclass(frozen=True)
class Simulation:
    """An answer by sampling: the mean weight, or the weighted mean of the values if batches have them."""

    sampler: Sampler
    extras: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Computation:
    solver: Solver


@dataclass(frozen=True)
class Known:
    """A solver for a value that the compiler has found already."""

    estimate: Estimate

    def solve(self, deadline: float) -> Estimate:
        return self.estimate


Spec = Simulation | Computation
