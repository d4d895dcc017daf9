"""An order of elimination by nested dissection (George, 1973): a separator goes after the parts that it separates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lundberg.runtime.numerics.arrays import Bools, Ints
from lundberg.runtime.solvers.network import Network
from lundberg.runtime.spec import check_deadline

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LEAF = 240  # a part this small is eliminated as one dense block
_SMALL_PART = 2000  # a second search for its separator would cost more than a better one saves
_HUB = 8  # a hub has this many times the usual moves, and touches one such part of all states: no level avoids it
_WIDEST_SEPARATOR = 0.45  # as a share of the states; a wider one saves too little over one dense block


@dataclass(frozen=True)
class Front:
    """States that are eliminated together, and the later states that they touch by then.

    In a list of fronts, each takes over what is left by the latest `children` fronts that nothing has taken over yet.
    """

    pivots: Ints
    border: Ints
    children: int


def dissect(network: Network, deadline: float) -> list[Front]:
    everything = np.arange(network.size)
    if network.size <= LEAF:
        return [Front(everything, everything[:0], 0)]
    from scipy.sparse import csr_array

    pattern = network.pattern()
    graph = (pattern + pattern.T).tocsr()
    fronts: list[Front] = []
    pending, places = [everything], np.full(network.size, -1, dtype=np.int32)
    while pending:
        check_deadline(deadline)
        states = pending.pop()
        neighbours, row_starts = _rows(graph, states)
        places[states] = np.arange(len(states))
        inner = places[neighbours]
        places[states] = -1
        separator, parts = np.ones(len(states), dtype=bool), list[Bools]()
        if len(states) > LEAF:
            starts = np.append(0, np.cumsum(inner >= 0))[row_starts].astype(np.int32)
            separator, parts = _split(csr_array((np.ones(starts[-1]), inner[inner >= 0], starts), (len(states),) * 2))
        fronts.append(Front(states[separator], np.unique(neighbours[inner < 0]).astype(np.intp), len(parts)))
        pending += [states[part] for part in parts]
    return fronts[::-1]


def _rows(graph: csr_array[np.float64], states: Ints) -> tuple[Ints, Ints]:
    """The states' neighbours end to end, and where those of each begin. SciPy's indexing costs several times more."""
    counts = graph.indptr[states + 1] - graph.indptr[states]
    starts = np.append(0, np.cumsum(counts))
    return graph.indices[np.repeat(graph.indptr[states] - starts[:-1], counts) + np.arange(starts[-1])], starts


def _split(graph: csr_array[np.float64]) -> tuple[Bools, list[Bools]]:
    """A separator and the parts on its sides."""
    from scipy.sparse.csgraph import connected_components, dijkstra

    size, degrees = graph.shape[0], np.diff(graph.indptr)
    levels = dijkstra(graph, indices=np.array([degrees.argmin()]), unweighted=True, min_only=True)
    if np.isinf(levels).any():
        count, labels = connected_components(graph, connection="strong")
        first = labels <= min(int(np.searchsorted(np.cumsum(np.bincount(labels)), size / 2)), count - 2)
        return np.zeros(size, dtype=bool), [first, ~first]
    hubs = degrees > max(_HUB * np.median(degrees), size / _HUB)  # such as a state to which every other can reset
    if hubs.any():
        return hubs, [~hubs]
    options = []
    for _ in range(1 if size <= _SMALL_PART else 2):
        levels = dijkstra(graph, indices=np.array([levels.argmax()]), unweighted=True, min_only=True)
        options.append(_best_level(graph, levels.astype(np.intp)))
    _, separator, near = min(options, key=lambda option: option[0])
    if separator.sum() > _WIDEST_SEPARATOR * size:
        return np.ones(size, dtype=bool), []
    return separator, [part for part in (near, ~near & ~separator) if part.any()]


def _best_level(graph: csr_array[np.float64], levels: Ints) -> tuple[float, Bools, Bools]:
    """The level of a breadth-first search that cuts off most for its width: its cost, its states, those before it."""
    touches_next = np.maximum.reduceat(levels[graph.indices], graph.indptr[:-1]) > levels
    widths = np.bincount(levels[touches_next])
    upto = np.cumsum(np.bincount(levels))[:-1]
    balance = (upto - widths) * (len(levels) - upto)
    if not balance.any():
        return np.inf, np.ones(len(levels), dtype=bool), np.zeros(len(levels), dtype=bool)
    costs = widths / np.maximum(balance, 1e-9)
    level = int(costs.argmin())
    separator = touches_next & (levels == level)
    return float(costs[level]), separator, (levels <= level) & ~separator
