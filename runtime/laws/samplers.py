"""The tilted sampler of each kind of atom, besides the tabulated ones in `rejection`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.curves.curve import Curve, NamedBase
from lundberg.runtime.laws.drawers import random_sums
from lundberg.runtime.laws.families.family import TiltableFamily
from lundberg.runtime.laws.families.phase_type import absorption_times
from lundberg.runtime.laws.tilted import AtomSampler, Noise, TiltedIncrements
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Site


@dataclass(frozen=True)
class FamilySampler:
    family: TiltableFamily
    tilted: tuple[Floats, ...]  # each argument by row, or with one entry where all rows agree

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        tilted = [values[:1] if rows is None or len(values) == 1 else values.take(rows) for values in self.tilted]
        return self.family.draw_tilted(rng, tilted, count)[None]


@dataclass(frozen=True)
class PointSampler:
    choice: AliasTable
    values: Floats  # (components, terms * points)
    terms: int

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        picks = self.choice.draw(rng, rows, count)
        if rows is not None and self.terms > 1:
            picks += rows % self.terms * (self.values.shape[1] // self.terms)
        return self.values.take(picks, axis=1)


@dataclass(frozen=True)
class UntiltedCurveSampler:
    curve: Curve
    base: NamedBase

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        with np.errstate(over="ignore"):
            return self.curve.values(self.base.family.draw(rng, list(np.array(self.base.arguments)[:, None]), count))


@dataclass(frozen=True)
class StudentSampler:
    """The standard spherical t law, which only the tilt 0 leaves finite."""

    df: float
    components: int

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        values = rng.standard_normal((self.components, count))
        values *= np.sqrt(self.df / rng.chisquare(self.df, count).clip(1e-300))
        return values


@dataclass(frozen=True)
class QuadraticSampler:
    """Quadratic forms in normals, whose means and covariance are those of the row's tilt."""

    means: Floats  # (normals, rows)
    noise: Noise
    squares: Floats  # (components, normals, normals), or only the diagonals
    slopes: Floats

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        z = self.noise.draw(rng, rows, count)
        z += self.means[:, :1] if rows is None else self.means.take(rows, axis=1)
        values = self.squares @ (z * z) if self.squares.ndim == 2 else np.einsum("cin,in->cn", self.squares @ z, z)
        return np.asarray(values + self.slopes @ z)


@dataclass(frozen=True)
class PhaseSampler:
    start: AliasTable
    jumps: Floats  # by (destination, phase, row)

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        chains = np.zeros(count, np.intp) if rows is None else rows
        return absorption_times(rng, self.start.draw(rng, rows, count), self.jumps, chains)[None]


@dataclass(frozen=True)
class MixtureSampler:
    choice: AliasTable | None  # None for a single increment
    increments: TiltedIncrements

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        which = None if self.choice is None else self.choice.draw(rng, rows, count)
        return self.increments.sample(rng, rows, which, (count,))


@dataclass(frozen=True)
class CompoundSampler:
    count: AtomSampler
    size: AtomSampler
    components: int
    site: Site

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        def terms(lanes: Ints) -> Floats:
            return self.size.draw(rng, None if rows is None else rows[lanes], len(lanes))

        return random_sums(np.rint(self.count.draw(rng, rows, count)[0]), self.components, terms, self.site)
