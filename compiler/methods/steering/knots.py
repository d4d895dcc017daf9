"""The logs of v's factors, as broken lines through a few knots along each gauge."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array

from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.methods.steering.gauges import GaugedChain
from lundberg.runtime.methods.steering.products import Products
from lundberg.runtime.numerics.arrays import Floats

_MOST_CELLS = 400_000  # of all the tables of one route
_MARGIN = 8  # a table goes on past its knots, by their range, by the reach, and by so many values more


@dataclass(frozen=True)
class GaugeKnots:
    """A route's *heights* are the logs of its factors at the knots, gauge after gauge."""

    chain: GaugedChain
    places: tuple[Floats, ...]  # for each gauge, two or more
    reach: float  # from the start to the goal

    @cached_property
    def spans(self) -> Floats:
        ends = np.array([[own[0], own[-1]] for own in self.places]).T
        spans = ends + np.array([[-1], [1]]) * (ends[1] - ends[0] + self.reach + _MARGIN)
        size = self.chain.ranges.shape[1]
        spans[:, :size] = np.clip(spans[:, :size], *self.chain.ranges[:, :, 0])
        if (spans[1] - spans[0]).sum() > _MOST_CELLS:
            raise NotApplicable(f"the states and the query's sums range over more than {_MOST_CELLS:,} values in all")
        return np.asarray(spans)

    @cached_property
    def spread(self) -> csr_array[np.float64]:
        """(cells, knots), which turns heights into tables."""
        return self._reading([np.arange(low, high + 1) for low, high in self.spans.T])

    def squares(self, order: int, factors: Floats) -> Floats:
        """The quadratic form in the heights that adds up their squared slopes (order 1) or squared bends (order 2).

        `factors` has one for each gauge and route.
        """
        slopes = [np.diff(np.eye(len(own)), axis=0) / np.diff(own)[:, None] for own in self.places]
        rows: csr_array[np.float64] = csr_array(block_diag([np.diff(own, order - 1, axis=0) for own in slopes]))
        form, routes = (rows.T @ rows).toarray(), factors.shape[1]
        by_heights = np.repeat(factors, [len(own) for own in self.places], axis=0).reshape(-1, 1)
        return np.asarray(np.kron(form, np.eye(routes)) * by_heights)

    def heights_from(self, other: GaugeKnots, heights: Floats) -> Floats:
        return np.asarray(other._reading(list(self.places)) @ heights)

    def tables(self, heights: Floats) -> Floats:
        return np.asarray(self.spread @ heights)

    def products(self, heights: Floats) -> Products:
        sizes, of = self.spans[1] - self.spans[0] + 1, self.chain.gauge_of
        offsets = np.cumsum(sizes) - sizes - self.spans[0]
        return Products(self.tables(heights), self.spans[:, of, None], offsets[of, None], self.changes, len(sizes))

    @cached_property
    def changes(self) -> csr_array[np.float64]:
        after = self.chain.after
        gauges, moves = np.nonzero(after >= len(after))
        entries = np.repeat([1.0, -1.0], len(moves)), (np.tile(moves, 2), np.append(after[gauges, moves], gauges))
        return csr_array(entries, shape=(after.shape[1], len(self.chain.gauge_of)))

    def _reading(self, points: list[Floats]) -> csr_array[np.float64]:
        """The matrix that takes heights to the lines' values at some points of each gauge. The lines go on straight."""
        lefts, shares, first = [], [], 0
        for own, at in zip(self.places, points, strict=True):
            left = np.clip(np.searchsorted(own, at, side="right") - 1, 0, len(own) - 2)
            lefts.append(first + left)
            shares.append((at - own[left]) / (own[left + 1] - own[left]))
            first += len(own)
        left, share = np.concatenate(lefts), np.concatenate(shares)
        entries = np.append(1 - share, share), (np.tile(np.arange(len(left)), 2), np.append(left, left + 1))
        matrix = csr_array(entries, shape=(len(left), first))
        matrix.eliminate_zeros()
        return matrix


def places_among(values: Floats, weights: Floats, ends: Floats, borders: list[float], most: int) -> Floats:
    """Close where paths linger, and toward an end that is one of the `borders`, as those bend v."""
    low, high = ends
    if high - low < most:
        return np.arange(low, max(high, low + 1) + 1)
    if high - low > _MOST_CELLS:
        return np.array([low, high])
    grid = np.arange(high - low + 1)
    visits = np.sqrt(np.bincount((values - low).astype(np.intp), weights, len(grid))).cumsum()
    sides = zip(ends, (np.log(grid + 0.5), -np.log(grid[::-1] + 0.5)), strict=True)
    near = [line for end, line in sides if any(abs(end - border) <= 1 for border in borders)]
    scale = np.sum([(line - line[0]) / max(line[-1] - line[0], 1e-300) for line in (visits, grid, *near)], axis=0)
    return np.asarray(low + np.unique(np.rint(np.interp(np.linspace(0, scale[-1], most), scale, grid))))
