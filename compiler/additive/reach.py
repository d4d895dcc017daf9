"""Whether a piece can be reached at all, by a linear programme.

The unknowns are how often each move is made, how long is spent in each state, and what each jump adds, within its
support. Moves into and out of a state must balance. Every real path gives a solution, so if there is none the
probability is exactly 0. The converse can fail: counts need not be whole, and a curved condition is left out.
"""

import math
from collections.abc import Iterable
from typing import cast

import numpy as np

from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.additive.rows import Rows
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_OPEN_END, _CLOSED_END = 1e-13, -1e-9  # rounding at a slab's ends; a point is let in more readily than shut out
_ROUNDING = 1e-14  # a smaller gain is a 0 that did not quite cancel
_LEAST_GAIN, _MOST_GAIN = 1e-8, 1e12  # the solver would round an entry beyond these, and might then prove a false 0
_LEAST_SLACK = 1e-10  # a strict row that is passed by less is only touched


def may_reach(kernel: Kernel, rows: Rows, strict: Bools) -> bool:
    if not rows.allowed.any() or _between_lattice_points(kernel, rows, strict):
        return False
    if kernel.recursion or not len(rows) or (len(rows) == 1 and rows.last > 0 and _unbounded(kernel, rows)):
        return True
    programme = _Programme(len(rows))
    balance = _add_moves(programme, kernel, rows)
    ends = np.flatnonzero(rows.allowed)
    programme.add(-rows.gaps_by_state[:, ends].T * rows.units, 0.0, (balance[ends], 1.0), (programme.equation(1), 1.0))
    starts = np.flatnonzero(kernel.log_start > -np.inf)
    programme.add(np.zeros((len(starts), len(rows))), 0.0, (balance[starts], -1.0), (programme.equation(1), 1.0))
    return programme.feasible(strict, rows.first * kernel.pace, rows.last * kernel.pace)


def _between_lattice_points(kernel: Kernel, rows: Rows, strict: Bools) -> bool:
    """Whether two opposite rows leave a slab that holds no multiple of the jumps' span."""
    if kernel.recursion or kernel.noise is not None:
        return False
    opposite = (rows.normals[:, None] == -rows.normals).all(axis=2) & (rows.slopes == 0) & (rows.slopes == 0)[:, None]
    for low, high in np.argwhere(np.triu(opposite, 1)):
        normal = rows.normals[low]
        if not (kernel.drift @ normal).any() and (span := kernel.table.lattice(normal)):
            ends = rows.gaps[[low, high]] / span
            if np.ceil(ends + np.where(strict[[low, high]], _OPEN_END, _CLOSED_END) * (1 + np.abs(ends))).sum() > 0:
                return True
    return False


def _unbounded(kernel: Kernel, rows: Rows) -> bool:
    normal = rows.normals[0]
    noisy = kernel.noise is not None and bool((normal @ kernel.noise @ normal > 0).any())
    return noisy or any((rays @ normal > 0).any() for parts in kernel.table.supports for _, rays in parts)


def _add_moves(programme: "_Programme", kernel: Kernel, rows: Rows) -> Ints:
    """Adds the moves, flows and jumps, and returns each state's equation of balance."""
    graph, normals, slopes = kernel.graph, rows.normals.T * rows.units, rows.slopes * rows.units
    balance = np.array([programme.equation(0) for _ in range(graph.states)])
    links: list[tuple[Ints | int, float]] = [(balance[graph.source], 1.0), (balance[graph.destination], -1.0)]
    parts = max(map(len, kernel.table.supports))
    shares = np.full((parts, len(kernel.increments)), -1)
    for law, support in enumerate(kernel.table.supports):
        for place, (vertices, rays) in enumerate(support):
            shares[place, law] = programme.equation(0)
            programme.add(vertices @ normals, 0.0, (int(shares[place, law]), 1.0))
            programme.add(_directions(rays @ normals), 0.0)
    links += [(equations[kernel.law], -1.0) for equations in shares]
    ticks = 0.0 if kernel.continuous else 1.0
    programme.add(np.tile(ticks * slopes, (len(kernel.law), 1)), ticks, *links)
    if kernel.continuous:
        programme.add((kernel.drift @ normals + slopes) / kernel.pace, 1.0)
    if kernel.noise is not None:
        shaken = _directions(kernel.noise.sum(axis=0) @ normals)
        programme.add(np.vstack([shaken, -shaken]), 0.0)
    return balance


def _directions(rays: Floats) -> Floats:
    return np.asarray(rays / (np.abs(rays).max(axis=1, keepdims=True, initial=0.0) + 1e-300))


class _Programme:
    """Unknowns ≥ 0, each with what it gains on every row, the time that it takes, and its place in some equations."""

    def __init__(self, rows: int) -> None:
        self.gains: list[Floats] = [np.empty((0, rows + 1))]
        self.totals: list[float] = []
        self.entries: list[Floats] = []
        self.count = 0

    def equation(self, total: float) -> int:
        self.totals.append(total)
        return len(self.totals) - 1

    def add(self, gains: Floats, time: float, *links: tuple[Ints | int, float]) -> None:
        """A link to equation -1 is left out."""
        unknowns = self.count + np.arange(len(gains))
        self.entries += [np.array(np.broadcast_arrays(weight, equations, unknowns)) for equations, weight in links]
        self.gains.append(np.c_[gains, np.full(len(gains), time)])
        self.count += len(gains)

    def feasible(self, strict: Bools, first: float, last: float) -> bool:
        from scipy.optimize import linprog
        from scipy.sparse import coo_array

        gains = np.vstack(self.gains).T
        sizes = np.abs(gains[np.abs(gains) > _ROUNDING])
        if sizes.min(initial=1) < _LEAST_GAIN or sizes.max(initial=1) > _MOST_GAIN:
            return True
        entries = np.hstack(self.entries)
        weights, equations, unknowns = entries[:, entries[1] >= 0]
        shape = (len(self.totals), self.count + 1)  # the last unknown is the slack of the strict rows
        limits: Iterable[tuple[Floats, float, float]] = [
            *((-gain, float(is_strict), 0.0) for gain, is_strict in zip(gains, strict, strict=False)),
            (-gains[-1], 0.0, -first),
            *([(gains[-1], 0.0, last)] if last < math.inf else []),
        ]
        equal = coo_array((weights, (equations.astype(np.intp), unknowns.astype(np.intp))), shape=shape)
        found = linprog(
            np.append(np.zeros(self.count), -1.0),
            A_ub=np.array([np.append(row, slack) for row, slack, _ in limits]),
            b_ub=[bound for _, _, bound in limits],
            A_eq=cast(Floats, equal),  # SciPy's stubs leave out sparse matrices
            b_eq=self.totals,
            bounds=[(0.0, math.inf)] * self.count + [(0.0, 1.0)],
        )
        return found.status != 2 and (found.x is None or found.status != 0 or bool(found.x[-1] > _LEAST_SLACK))
