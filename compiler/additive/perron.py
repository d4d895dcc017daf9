"""The Perron root and eigenvector of a kernel transform, with the eigenvector in logs.

With r the eigenvector, the entries K(x, y) r(y) / r(x) have equal row sums. Newton's method on log r makes them so
(it is policy iteration for an ergodic control problem). Every entry of r is then accurate relative to itself, also
where r spans e^1000, and the likelihood ratio along a path telescopes to within 1e-12 a move.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lundberg.runtime.numerics.arrays import Floats, Ints

_TOLERANCE = 1e-12  # on the spread of the row sums, which is the likelihood ratio's error in a move
_ITERATIONS = 150  # damped steps need many where log r spans hundreds; after these there is taken to be no root
_DENSE_STATES = 120  # up to here one batched dense solve is cheaper than a sparse factorisation for each matrix
_SPARSE_BELOW = 20  # with more than one entry in this many, sparse factors would fill in
_LOG_ROUNDING = 1e-3  # widens the tolerance with the size of log r, whose differences lose digits
_STEP, _STEP_OF_RATES = 30, 3  # the most that a step changes a move's log; rates, summed without logs, bear less
_LARGEST_LOG = 600  # exp overflows at 709, and the entries are still to be summed


@dataclass(frozen=True)
class Graph:
    """Moves sorted by source. Every state has at least one."""

    states: int
    source: Ints
    destination: Ints

    def by_state(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        starts = np.searchsorted(self.source, np.arange(self.states))
        return np.asarray(combine.reduceat(values, starts, axis=1))


@dataclass(frozen=True)
class Perron:
    """One row for each matrix. `root` is in logs in discrete time, and inf where no positive eigenvector was found."""

    root: Floats
    log_right: Floats
    weights: Floats  # the moves' probabilities or rates under the tilt
    stationary: Floats  # of the tilted chain


def perron(graph: Graph, log_entries: Floats, diagonal: Floats | None, guess: Floats) -> Perron:
    """Solves a batch of matrices. `diagonal` is added to them in continuous time, and is None in discrete time."""
    count = len(log_entries)
    log_right = np.broadcast_to(guess, (count, graph.states)).copy()
    root, weights = np.full(count, np.inf), np.ones_like(log_entries)
    open_ = np.arange(count)
    for _ in range(_ITERATIONS):
        scaled = log_entries[open_] + log_right[open_][:, graph.destination] - log_right[open_][:, graph.source]
        entries, rows, sizes = _row_sums(graph, scaled, None if diagonal is None else diagonal[open_])
        sizes = sizes * (1 + _LOG_ROUNDING * np.abs(log_right[open_]).max(axis=1))
        done = np.ptp(rows, axis=1) <= _TOLERANCE * sizes
        root[open_[done]], weights[open_[done]] = rows[done].mean(axis=1), entries[done]
        going = ~done & np.isfinite(rows).all(axis=1)
        open_ = open_[going]
        if not len(open_):
            break
        step = solve_poisson(graph, entries[going], rows[going])
        largest = np.abs(step[:, graph.destination] - step[:, graph.source]).max(axis=1, keepdims=True)
        log_right[open_] += step / np.maximum(1, largest / (_STEP if diagonal is None else _STEP_OF_RATES))
    return Perron(root, log_right, weights, stationary_law(graph, weights))


def _row_sums(graph: Graph, scaled: Floats, diagonal: Floats | None) -> tuple[Floats, Floats, Floats]:
    if diagonal is None:
        top = graph.by_state(scaled, np.maximum)
        rows = top + np.log(graph.by_state(np.exp(scaled - top[:, graph.source])))
        return np.exp(scaled - rows[:, graph.source]), rows, 1 + np.abs(rows).max(axis=1)
    entries = np.exp(np.minimum(scaled, _LARGEST_LOG))
    flow = graph.by_state(entries)
    return entries, flow + diagonal, (flow + np.abs(diagonal)).max(axis=1)


def solve_poisson(graph: Graph, weights: Floats, values: Floats) -> Floats:
    """The h with h[0] = 0 that makes values[x] + Σ weight · (h[y] − h[x]) the same in every state x."""
    solution = _solve_bordered(graph, weights, -values, transposed=False)
    solution[:, 0] = 0.0
    return solution


def stationary_law(graph: Graph, weights: Floats) -> Floats:
    target = np.zeros((len(weights), graph.states))
    target[:, 0] = -1.0
    law = np.maximum(_solve_bordered(graph, weights, target, transposed=True), 0.0)
    return np.asarray(law / law.sum(axis=1, keepdims=True))


def _solve_bordered(graph: Graph, weights: Floats, right: Floats, transposed: bool) -> Floats:
    """Solves with the generator of the weights, whose first column gives way to −1s for the unknown constant."""
    states, every = graph.states, np.arange(graph.states)
    weights = np.where(graph.source == graph.destination, 0.0, weights)
    leaving = graph.by_state(weights)
    unit = leaving.max(axis=1, keepdims=True) + 1e-200
    # The slight leak keeps the matrix regular when a strong tilt all but cuts the chain in two.
    entries = np.hstack([weights / unit, -(leaving / unit) * (1 + 4e-16) - 1e-100])
    rows, columns = np.append(graph.source, every), np.append(graph.destination, every)
    inner = columns != 0
    entries = np.hstack([entries[:, inner], np.full((len(weights), states), -1.0)])
    rows, columns = np.append(rows[inner], every), np.append(columns[inner], 0 * every)
    if transposed:
        rows, columns = columns, rows
    else:
        right = right / unit

    if states <= _DENSE_STATES or len(rows) > states * states / _SPARSE_BELOW:
        cells = np.arange(len(weights))[:, None] * states**2 + rows * states + columns
        matrices = np.bincount(cells.ravel(), entries.ravel(), len(weights) * states**2).reshape(-1, states, states)
        return np.asarray(np.linalg.solve(matrices, right[..., None])[..., 0], dtype=np.float64)

    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    if transposed:  # a dense column is harmless to the factors, and a dense row is not
        rows, columns = columns, rows
    factors = (splu(csc_array((row, (rows, columns)), shape=(states, states))) for row in entries)
    solvers: Iterator[Callable[..., Floats]] = (lu.solve for lu in factors)  # SciPy's stubs lack the argument `trans`
    return np.array([solve(b, trans="T" if transposed else "N") for solve, b in zip(solvers, right, strict=True)])
