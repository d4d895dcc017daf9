"""Atoms whose cumulant has a closed form."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from lundberg.compiler.laws.atom import Atom, Moments, Pack
from lundberg.compiler.laws.geometry import Hull
from lundberg.compiler.laws.outcomes import LOG_SMALLEST, counts
from lundberg.compiler.laws.tabulated import tabulate
from lundberg.compiler.laws.tails import BOUNDED, Tail
from lundberg.runtime.formulas.expr import Variable
from lundberg.runtime.laws.curves.curve import Curve, NamedBase
from lundberg.runtime.laws.families.family import TiltableFamily
from lundberg.runtime.laws.maths import NUMPY
from lundberg.runtime.laws.projections import PointProjection, Projection
from lundberg.runtime.laws.samplers import FamilySampler
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.process import Site

_ON_EDGE = 1e-12  # a tilt that is past the edge by this share got there by rounding


@dataclass(frozen=True)
class Closed(Atom):
    family: TiltableFamily
    arguments: tuple[float, ...]
    site: Site = field(compare=False)

    @property
    def name(self) -> str:
        return self.family.name

    @property
    def kind(self) -> Hashable:
        return self.family

    def pack(self, atoms: Sequence[Closed]) -> Pack:
        arguments = tuple(np.array([atom.arguments for atom in atoms]).T)
        return _FamilyPack(self.family, arguments, np.asarray(self.family.edge(arguments)))

    @property
    def moments(self) -> Moments:
        mean, variance = self.family.moments(self.arguments)
        return Moments(np.array([mean]), np.array([[variance]]), np.sqrt([variance]))

    @property
    def support(self) -> Hull:
        low, high = self.family.bounds(self.arguments)
        if high == math.inf:
            return Hull(np.array([[low]]), np.ones((1, 1)))
        return Hull(np.array([[low], [high]]), np.empty((0, 1)))

    def tail(self, direction: Floats) -> Tail:
        if direction[0] < 0 or self.family.bounds(self.arguments)[1] < math.inf:
            return BOUNDED
        edge = float(self.family.edge(self.arguments) / direction[0])
        return Tail("light", self.name, edge, self.family.finite_at_edge)

    def lattice(self, direction: Floats) -> Floats | None:
        return np.array([0.0, direction[0]]) if self.family.whole else None

    def projection(self, direction: Floats) -> Projection:
        if self.family.whole and self.family.bounds(self.arguments)[1] < math.inf:
            _, values, logs = counts(self.family, list(np.array(self.arguments)[:, None]), LOG_SMALLEST)
            return PointProjection.build(values[None], logs, direction)
        return tabulate(Curve(NamedBase(self.family, self.arguments), (Variable(),)), self.site).projection(direction)


@dataclass(frozen=True)
class _FamilyPack:
    family: TiltableFamily
    arguments: tuple[Floats, ...]  # each by atom
    edges: Floats

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        tilts, inside = self._admitted(s[..., 0])
        with np.errstate(all="ignore"):
            values = self.family.cumulant(NUMPY, tilts, self.arguments)
            slopes = self.family.tilted_mean(tilts, self.arguments)
        return np.where(inside & ~np.isnan(values), values, np.inf), slopes[..., None]

    def sampler(self, s: Floats) -> FamilySampler:
        tilted = self.family.tilted(NUMPY, self._admitted(s[..., 0])[0], self.arguments)
        rows = (np.broadcast_to(values, s.shape[:2]).ravel() for values in tilted)
        return FamilySampler(self.family, tuple(row[:1] if (row == row[0]).all() else row for row in rows))

    def _admitted(self, s: Floats) -> tuple[Floats, Bools]:
        if self.family.finite_at_edge:  # a tilt that was put on the edge may have been rounded past it
            return np.minimum(s, self.edges * (1 - 4e-16)), s <= self.edges * (1 + _ON_EDGE)
        return s, s < self.edges
