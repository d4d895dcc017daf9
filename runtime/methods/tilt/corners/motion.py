"""Independent increments as a drift, a Gaussian part, and clocks at whose ticks some rows jump."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.tilted import TiltedIncrements
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.variates import normals


@dataclass(frozen=True)
class JumpSizes:
    rows: Ints
    sizes: TiltedIncrements

    def draw(self, rng: Generator, count: int, tilts: Ints | None = None) -> Floats:
        return self.sizes.sample(rng, tilts, None, (count,)) if count else np.empty((len(self.rows), 0))


@dataclass(frozen=True)
class Ticks:
    """Those of one clock, path after path. Each entry of `jumps` has some rows, and their jumps at every tick."""

    counts: Ints
    jumps: list[tuple[Ints, Floats]] = field(default_factory=list)

    @cached_property
    def lanes(self) -> Ints:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def only(self, kept: Bools) -> "Ticks":
        counts = np.bincount(self.lanes[kept], minlength=len(self.counts))
        return Ticks(counts, [(rows, sizes[:, kept]) for rows, sizes in self.jumps])

    def add_totals(self, points: Floats) -> None:
        for rows, sizes in self.jumps:
            points[rows] += sums_of_runs(sizes, self.counts)


@dataclass(frozen=True)
class Clock:
    rate: float | None  # None ticks at every step
    laws: tuple[JumpSizes, ...]

    def run(self, rng: Generator, spans: Floats) -> Ticks:
        return self.ticking(rng, spans.astype(np.intp) if self.rate is None else rng.poisson(self.rate * spans))

    def ticking(self, rng: Generator, counts: Ints) -> Ticks:
        return Ticks(counts, [(law.rows, law.draw(rng, int(counts.sum()))) for law in self.laws])


@dataclass(frozen=True)
class RowMotion:
    """The model's own law."""

    drift: Floats
    root: Floats  # (rows, rank), of the Gaussian part's covariance in a unit of time
    clocks: tuple[Clock, ...]

    def noise(self, rng: Generator, *shape: int) -> Floats:
        return (self.root @ normals(rng, self.root.shape[1], int(np.prod(shape)))).reshape(len(self.root), *shape)

    def over(self, rng: Generator, spans: Floats) -> Floats:
        changes = np.outer(self.drift, spans) + self.noise(rng, len(spans)) * np.sqrt(spans)
        for clock in self.clocks:
            clock.run(rng, spans).add_totals(changes)
        return changes


def sums_of_runs(values: Floats, counts: Ints) -> Floats:
    """Along the last axis, of consecutive runs with these lengths."""
    sums, filled = np.zeros((*values.shape[:-1], len(counts))), np.flatnonzero(counts)
    if len(filled):
        sums[..., filled] = np.add.reduceat(values, (np.cumsum(counts) - counts)[filled], axis=-1)
    return sums


def places_in_runs(counts: Ints) -> Ints:
    """0, 1, 2, … within each run."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
