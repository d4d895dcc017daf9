"""A sparse non-negative matrix held in logs, and searches on its graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import group_sum

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SMALL = 200  # up to this size, searching level by level is quicker than importing scipy.sparse


@dataclass(frozen=True)
class Network:
    """The matrix W with W[source, destination] = exp(log_weight). Parallel moves add up."""

    size: int
    source: Ints
    destination: Ints
    log_weight: Floats

    def only(self, moves: Bools) -> Network:
        kept = np.flatnonzero(moves)  # which is quicker than a mask for each array
        return Network(self.size, self.source.take(kept), self.destination.take(kept), self.log_weight.take(kept))

    def within(self, states: Bools) -> Network:
        """The moves among these states, which are numbered afresh in their order."""
        inner, numbers = self.only(states[self.source] & states[self.destination]), np.cumsum(states) - 1
        return Network(int(states.sum()), numbers[inner.source], numbers[inner.destination], inner.log_weight)

    def reversed(self) -> Network:
        return Network(self.size, self.destination, self.source, self.log_weight)

    def without_loops(self) -> Network:
        return self.only(self.source != self.destination)

    def merged(self) -> Network:
        """The same matrix with no parallel moves, sorted by source."""
        pairs = self.source * self.size + self.destination
        order = np.argsort(pairs, kind="stable")  # which is quick on moves that come in sorted runs
        fresh = np.diff(pairs[order], prepend=-1) > 0
        kept, groups = order[fresh], np.cumsum(fresh) - 1
        weights = self.log_weight[order] if fresh.all() else group_sum(self.log_weight[order], groups, len(kept))
        return Network(self.size, self.source[kept], self.destination[kept], weights)

    def dense(self) -> Floats:
        cells = self.source * self.size + self.destination
        return group_sum(self.log_weight, cells, self.size**2).reshape(self.size, self.size)

    def row_sums(self) -> Floats:
        return group_sum(self.log_weight, self.source, self.size)

    def times(self, column: Floats) -> Floats:
        """W x, in logs."""
        return group_sum(self.log_weight + column[self.destination], self.source, self.size)

    def after(self, row: Floats) -> Floats:
        """x W, in logs."""
        return group_sum(self.log_weight + row[self.source], self.destination, self.size)

    def reachable(self, roots: Bools) -> Bools:
        return self.distances(roots) >= 0

    def distances(self, roots: Bools) -> Ints:
        """The fewest moves from one of the roots to each state, and -1 where there is no way."""
        if self.size > _SMALL and roots.any():
            from scipy.sparse.csgraph import dijkstra

            found = dijkstra(self.pattern(), indices=np.flatnonzero(roots), unweighted=True, min_only=True)
            return np.where(np.isfinite(found), found, -1).astype(np.intp)
        steps, level = np.where(roots, 0, -1), 0
        while len(fresh := self.destination[(steps[self.source] == level) & (steps[self.destination] < 0)]):
            level += 1
            steps[fresh] = level
        return steps

    def strong_components(self) -> Ints:
        """The number of each state's class. The search finishes a class after all it leads to, so moves go downward."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.pattern(), connection="strong")[1].astype(np.intp)

    def pattern(self) -> csr_array[np.float64]:
        from scipy.sparse import csr_array

        ends = (self.source.astype(np.int32), self.destination.astype(np.int32))
        return csr_array((np.ones(len(self.source)), ends), shape=(self.size, self.size))
