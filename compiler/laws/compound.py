"""Atoms built from other increments: a finite mixture, and a sum of a random number of terms.

A compound's cumulant is κ_count(κ_size(s)). Tilted by s, its sizes are tilted by s and its count by κ_size(s).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lundberg.compiler.laws.atom import Atom, Increment, Mixture, Moments, Pack, times
from lundberg.compiler.laws.geometry import Hull, hull, minkowski_sum
from lundberg.compiler.laws.table import IncrementTable
from lundberg.compiler.laws.tails import BOUNDED, Tail, worst
from lundberg.runtime.laws.samplers import CompoundSampler, MixtureSampler
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Site

_NEAR_ZERO = 0.1  # a smaller cumulant is summed by expm1, which keeps its relative digits
_BISECTIONS = 80  # a double's bits, and more for an edge far below the first guess


@dataclass(frozen=True, eq=False)
class Blend(Atom):
    """The increment `increments[i]` with probability `weights[i]`."""

    weights: Floats
    increments: tuple[Increment, ...]

    @staticmethod
    def of(mixture: Mixture) -> Blend:
        return Blend(np.array([weight for weight, _ in mixture]), tuple(increment for _, increment in mixture))

    @property
    def name(self) -> str:
        return "Mixture"

    @cached_property
    def table(self) -> IncrementTable:
        return IncrementTable(self.increments)

    def pack(self, atoms: Sequence[Blend]) -> Pack:
        return self

    @cached_property
    def moments(self) -> Moments:
        table = self.table
        with np.errstate(invalid="ignore"):
            mean = self.weights @ table.means
            gaps = table.means - mean
            covariance = np.tensordot(self.weights, table.covariances + gaps[:, :, None] * gaps[:, None], 1)
        spread = np.sqrt(self.weights @ (table.spreads**2 + np.where(np.isfinite(gaps), gaps, 0) ** 2))
        return Moments(mean, np.where(np.isnan(covariance), np.inf, covariance), spread)

    @cached_property
    def support(self) -> Hull:
        parts = [minkowski_sum(parts) for parts in self.table.supports]
        rays = np.unique(np.vstack([part.rays for part in parts]), axis=0)
        return Hull(hull(np.vstack([part.vertices for part in parts])), rays)

    def tail(self, direction: Floats) -> Tail:
        return self.table.tail(direction)

    def lattice(self, direction: Floats) -> Floats | None:
        found = self.table.lattice_points(direction)
        if found is None:
            return None
        firsts, steps = found
        return np.concatenate([firsts[:1], firsts[1:] - firsts[0], steps])

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        parts, gradients = self.table.cumulants(s.reshape(-1, s.shape[2]))
        logs = parts + np.log(self.weights)
        values = log_sum(logs)
        values = np.where(np.abs(values) < _NEAR_ZERO, np.log1p(np.expm1(parts.clip(max=700)) @ self.weights), values)
        shares = np.nan_to_num(np.exp(logs - values[:, None]), posinf=0)
        return values.reshape(s.shape[:2]), times(shares[:, None], gradients).reshape(s.shape)

    def sampler(self, s: Floats) -> MixtureSampler:
        rows = s.reshape(-1, s.shape[2])
        logs = self.table.cumulants(rows)[0] + np.log(self.weights)
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        return MixtureSampler(
            AliasTable.from_weights(shares) if len(self.weights) > 1 else None, self.table.sampler(rows)
        )


@dataclass(frozen=True, eq=False)
class RandomSum(Atom):
    """The sum of `count` independent copies of `size`.

    It has no `projection`. To force a large sum, draw the count, and force one of that many sizes through the terms of
    `size.increments`; `count.sampler` and `size.sampler` at the tilt 0 draw the rest.
    """

    count: Blend
    size: Blend
    site: Site

    @property
    def name(self) -> str:
        return "Compound"

    def pack(self, atoms: Sequence[RandomSum]) -> Pack:
        return self

    @cached_property
    def moments(self) -> Moments:
        count, size = self.count.moments, self.size.moments
        mean = times(size.mean[:, None], count.mean[None])[:, 0]
        squares = times(size.mean[:, None], size.mean[None])
        parts = np.stack([size.covariance, squares], axis=-1)
        covariance = times(parts, np.array([count.mean, count.covariance[0]]))[..., 0]
        number = count.mean[0] if math.isfinite(count.mean[0]) else count.spread[0]
        spread = np.hypot(math.sqrt(number) * size.spread, count.spread * np.nan_to_num(size.mean, posinf=0, neginf=0))
        return Moments(mean, np.where(np.isnan(covariance), np.inf, covariance), spread)

    @cached_property
    def support(self) -> Hull:
        most, fewest = self.count.support.reach(np.array([[1.0, -1.0]])) * [1, -1]
        vertices, rays = self.size.support
        if most == math.inf:
            return Hull(hull(fewest * vertices), np.vstack([rays, vertices[vertices.any(axis=1)]]))
        return Hull(hull(np.vstack([fewest * vertices, most * vertices])), rays)

    def tail(self, direction: Floats) -> Tail:
        size, count = self.size.tail(direction), self.count.tail(np.ones(1))
        if size.kind == "bounded" and self.size.support.reach(direction[:, None])[0] <= 0:
            return BOUNDED
        rises = not times(direction[None], self.size.moments.mean[:, None]).item() < 0
        if count.kind == "bounded" or (count.heavy and rises):
            return worst([size, count])
        if size.heavy:
            return size
        if count.edge == math.inf:
            return size if size.kind == "light" else Tail("light", self.name)
        return self._edge(direction, size, count)

    def lattice(self, direction: Floats) -> Floats | None:
        size, count = self.size.lattice(direction), self.count.lattice(np.ones(1))
        return None if size is None or count is None else np.concatenate([count * size[0], size[1:]])

    def cumulants(self, s: Floats) -> tuple[Floats, Floats]:
        inner, gradients = self.size.cumulants(s)
        finite = inner < np.inf
        values, slopes = self.count.cumulants(np.where(finite, inner, 0.0)[..., None])
        return np.where(finite, values, np.inf), times(gradients[..., None], slopes[..., None])[..., 0]

    def sampler(self, s: Floats) -> CompoundSampler:
        count = self.count.sampler(self.size.cumulants(s)[0][..., None])
        return CompoundSampler(count, self.size.sampler(s), s.shape[2], self.site)

    def _edge(self, direction: Floats, size: Tail, count: Tail) -> Tail:
        """The domain ends where the size's cumulant reaches the count's edge, unless its own edge comes first."""

        def within(t: float) -> bool:
            with np.errstate(all="ignore"):
                return bool(self.size.cumulants(t * direction[None, None])[0].item() <= count.edge)

        if size.finite_at_edge and within(size.edge):
            return size
        moments = self.size.moments
        low, high = (
            0.0,
            float(1 / (np.abs(direction) @ (moments.spread + np.nan_to_num(np.abs(moments.mean), posinf=0)))),
        )
        while within(high) and high < 1e300:
            low, high = high, 2 * high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if within(middle) else (low, middle)
        return replace(count, kind="light", law=self.name, edge=low, index=math.inf)
