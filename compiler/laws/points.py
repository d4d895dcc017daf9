"""Atoms with finitely many values, and the sums over weighted points that quadrature shares with them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.laws.atom import Atom, Moments, Pack
from lundberg.compiler.laws.geometry import Hull, hull
from lundberg.compiler.laws.tails import BOUNDED, Tail
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.laws.projections import PointProjection, Projection
from lundberg.runtime.laws.samplers import PointSampler
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum

MAX_TABLE = 30_000_000  # entries of the alias tables, which every worker holds in memory
_ENTRIES_AT_ONCE = 1 << 17  # enough to hide Python's overhead, and few enough for the cache
_SMALL = 64  # atoms with at most this many points are packed together
_NEVER_DRAWN = 1e-25  # as a share of the likeliest point: far below what a uniform double can pick
_NEAR_ZERO = 1e-3  # a smaller cumulant would lose relative digits in the log of a sum near 1


@dataclass(frozen=True)
class Points:
    """Laws with equally many points. A single law serves any number of atoms."""

    values: Floats  # (laws, components, points)
    logs: Floats  # (laws, points): the log probabilities

    @staticmethod
    def merged(values: Floats, logs: Floats) -> Points:
        """One law, with equal points (components, n) made one and the probabilities scaled to a sum of 1."""
        values, logs = values[:, logs > -np.inf], logs[logs > -np.inf]
        order = np.lexsort(values[::-1])
        values, logs = values[:, order], logs[order]
        firsts = np.flatnonzero(np.append(True, (values[:, 1:] != values[:, :-1]).any(axis=0)))
        logs = np.logaddexp.reduceat(logs, firsts)
        return Points(values[None, :, firsts], (logs - log_sum(logs))[None])

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        step = max(_ENTRIES_AT_ONCE // (s.shape[1] * self.logs.shape[1]), 1)
        values, gradients = np.empty(s.shape[:2]), np.empty(s.shape)
        for first in range(0, len(s), step):
            part = slice(first, first + step)
            value, gradient = self._cumulants(s[part].swapaxes(0, 1))
            values[part], gradients[part] = value.T, gradient.swapaxes(0, 1)
        return values, gradients

    def sampler(self, s: Floats) -> PointSampler:
        if s.shape[0] * s.shape[1] * self.logs.shape[1] > MAX_TABLE:
            points = self.logs.shape[1]
            raise NotApplicable(f"a law with {points:,} values needs over {MAX_TABLE:,} table entries for these tilts")
        logs = (self._exponents(s.swapaxes(0, 1)) + self.logs[:, None]).swapaxes(0, 1).reshape(-1, self.logs.shape[1])
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        used = (weights > _NEVER_DRAWN).any(axis=0)
        values = self.values[:, :, used].swapaxes(0, 1).reshape(s.shape[2], -1)
        return PointSampler(AliasTable.from_weights(weights[:, used]), values, len(self.values))

    def moments(self) -> Moments:
        """Of the first law."""
        values, roots = self.values[0], np.exp(self.logs[0] / 2)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = values * roots @ roots
            centred = (values - mean[:, None]) * roots
            covariance = centred @ centred.T
            return Moments(mean, covariance, np.sqrt(covariance.diagonal()))

    def typical_deviations(self) -> Floats:
        """For each component of the first law, the median of its distances from its median that are not 0."""
        deviations = []
        for values in self.values[0]:
            distances = np.abs(values - _median(values, self.logs[0]))
            moved = distances > 0
            deviations.append(_median(distances[moved], self.logs[0, moved]) if moved.any() else 0.0)
        return np.array(deviations)

    def _exponents(self, s: Floats) -> Floats:
        return np.asarray((s * self.values if s.shape[2] == 1 else s @ self.values).clip(-1e300, 1e300))

    def _cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        exponents = self._exponents(s)
        weights = exponents + self.logs[:, None]
        top = weights.max(axis=2, keepdims=True)
        weights -= top
        np.exp(np.maximum(weights, -700, out=weights), out=weights)  # exp is many times slower where it underflows
        weights[weights < 1e-300] = 0
        totals = weights.sum(axis=2, keepdims=True)
        values = (np.log(totals) + top)[..., 0]
        law, row = np.nonzero(np.abs(values) < _NEAR_ZERO)
        if len(row):  # near 0, sum p (exp(sx) - 1) in place of p exp(sx)
            near, chances = exponents[law, row], np.exp(self.logs)[law % len(self.logs)]
            far = weights[law, row] * np.exp(top[law, row]) - chances
            values[law, row] = np.log1p(np.where(near < 1, chances * np.expm1(near.clip(-50, 1)), far).sum(axis=1))
        return values, weights @ self.values.mT / totals


@dataclass(frozen=True, eq=False)
class Finite(Atom):
    law: str
    points: Points

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Finite) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @cached_property
    def _content(self) -> tuple[bytes, bytes]:
        return self.points.values.tobytes(), self.points.logs.tobytes()

    @property
    def name(self) -> str:
        return self.law

    @property
    def kind(self) -> Hashable:
        return self.points.values.shape if self.points.logs.size <= _SMALL else self

    def pack(self, atoms: Sequence[Finite]) -> Pack:
        if all(atom == self for atom in atoms):
            return self.points
        return Points(np.vstack([a.points.values for a in atoms]), np.vstack([a.points.logs for a in atoms]))

    @cached_property
    def moments(self) -> Moments:
        return self.points.moments()

    @cached_property
    def support(self) -> Hull:
        vertices = hull(self.points.values[0].T)
        return Hull(vertices, vertices[:0])

    def tail(self, direction: Floats) -> Tail:
        return BOUNDED

    def lattice(self, direction: Floats) -> Floats:
        return steps_from_first(direction @ self.points.values[0])

    def projection(self, direction: Floats) -> Projection:
        return PointProjection.build(self.points.values[0], self.points.logs[0], direction)


def steps_from_first(levels: Floats) -> Floats:
    return np.append(levels[0], levels[1:] - levels[0])


def _median(values: Floats, logs: Floats) -> float:
    order = np.argsort(values)
    totals = np.exp(logs[order] - logs.max()).cumsum()
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])
