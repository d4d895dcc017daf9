"""Tails of sums of positive amounts, on a grid from 0 to the level.

Each law is put on the grid so that its mean is kept: T(k) = P(X > k) is the mean of its tail over the cell k. Then
T of X + Y is T_X + p_X * T_Y, a direct convolution of positive terms, and nothing beyond the level is needed.
The error falls as the square of the cell. It is judged from three grids, and fails where the level lies on an atom.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from studies.hunt.question import Truth, Unsettled

Floats = NDArray[np.float64]
_CELLS = (512, 1024, 2048)
_SPARE = 8  # cells beyond the level, to see whether the tail is smooth there
_LEAST_ERROR = 1e-3  # what is finer than a cell may be missed by every grid alike
_HALVINGS = 12  # of a Poisson mean, after which four terms of its series do
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True)
class Tail:
    """P(X > x) for x > 0, and where it is not smooth."""

    at: Callable[[Floats], Floats]
    kinks: tuple[float, ...] = ()

    def capped(self, cap: float) -> "Tail":
        return Tail(lambda x: np.where(x < cap, self.at(x), 0), (*self.kinks, cap))

    def shifted(self, by: float) -> "Tail":
        # The law may be far narrower than its shift, so the quadrature's pieces must shrink toward the new start.
        kinks = (by, *(by + kink for kink in self.kinks), *(by * (1 + np.geomspace(1e-6, 1, 40))))
        return Tail(lambda x: np.where(x > by, self.at(np.maximum(x - by, 1e-300)), 1), kinks)

    def mixed(self, other: "Tail", share: float) -> "Tail":
        """The other law has this share."""
        return Tail(lambda x: (1 - share) * self.at(x) + share * other.at(x), self.kinks + other.kinks)

    def mean(self) -> float:
        return float(self.pieces(np.geomspace(1e-20, 1e60, 2000))[1].sum())

    def pieces(self, ends: Floats) -> tuple[Floats, Floats, Floats]:
        """Pieces from 0 to the last end: their own ends, the tail's integrals, and its moments about their starts."""
        ends = np.unique([0, *ends, *(kink for kink in self.kinks if kink < ends.max())])
        widths = np.diff(ends)[:, None]
        offsets = widths * (_NODES + 1) / 2
        masses = self.at(ends[:-1, None] + offsets) * widths * _WEIGHTS / 2
        return ends, masses.sum(axis=1), (masses * offsets).sum(axis=1)


@dataclass(frozen=True)
class Grid:
    """The level is half-way between the points `cells` and `cells + 1`."""

    level: float
    cells: int

    @property
    def width(self) -> float:
        return self.level / (self.cells + 0.5)

    def of(self, tail: Tail, extra: int = 0) -> Floats:
        points, near = self._points(extra)
        ends, integrals, _ = tail.pieces(np.concatenate([points, near]))
        return self._means(points, ends, integrals)

    def ladder_height(self, tail: Tail) -> Floats:
        """The law with the density P(X > x) / E X."""
        points, near = self._points(0)
        far = points[-1] * np.concatenate([np.geomspace(1, 4, 100), np.geomspace(4, 1e40, 400)])
        ends, integrals, moments = tail.pieces(np.concatenate([points, near, far]))
        beyond = np.append(np.cumsum(integrals[::-1])[::-1], 0)
        return self._means(points, ends, (beyond[1:] * np.diff(ends) + moments) / beyond[0])

    def highest(self, tail: Tail, fall: float, steps: int) -> Floats:
        """The largest of the first partial sums of X - fall, by Lindley's recursion."""
        back = math.ceil(fall / self.width)
        if back * steps > 4 * self.cells:  # too slow
            raise Unsettled
        step = self.of(tail.shifted(back * self.width - fall), back * steps)
        highest = step[back:]
        for _ in range(steps - 1):
            highest = plus(highest, step[: len(highest)])[back:]
        return highest

    def _points(self, extra: int) -> tuple[Floats, Floats]:
        return self.width * np.arange(self.cells + _SPARE + extra + 1.0), self.width * np.geomspace(1e-16, 16, 200)

    def _means(self, points: Floats, ends: Floats, integrals: Floats) -> Floats:
        cell = np.searchsorted(points, ends[:-1], side="right") - 1
        return np.asarray(np.bincount(cell, integrals)[: len(points) - 1] / self.width)


def plus(first: Floats, second: Floats) -> Floats:
    return first + np.convolve(_masses(first), second)[: len(first)]


def times(tail: Floats, count: int) -> Floats:
    if count == 1:
        return tail
    half = times(tail, count // 2)
    return plus(plus(half, half), tail) if count % 2 else plus(half, half)


def poisson_sum(tail: Floats, mean: float) -> Floats:
    small = mean / 2**_HALVINGS
    total = np.zeros_like(tail)
    for count in (4, 3, 2, 1):
        weight = math.exp(-small) * small**count / math.factorial(count)
        total += weight * times(tail, count)
    return times(total, 2**_HALVINGS)


def geometric_sum(tail: Floats, ratio: float) -> Floats:
    """Of N terms, where P(N ≥ n) = ratio^n."""
    feedback = -ratio * _masses(tail)
    feedback[0] += 1
    return np.asarray(signal.lfilter([ratio], feedback, tail), dtype=float)


def _masses(tail: Floats) -> Floats:
    return np.maximum(-np.diff(tail, prepend=1), 0)


def rough(total: Callable[[Grid], Floats], level: float) -> float:
    """log P(total > level) from a coarse grid, to choose a level by."""
    grid = Grid(level, 200)
    return math.log(max(total(grid)[grid.cells], 1e-300))


def settled(total: Callable[[Grid], Floats], level: float) -> Truth:
    """P(total > level), by Richardson's rule."""
    tails = [total(Grid(level, cells))[cells - 4 : cells + 5] for cells in _CELLS]
    if not np.min(tails) > 1e-250:
        raise Unsettled
    logs = np.log(tails)
    coarse, fine = logs[1:, 4] + np.diff(logs[:, 4]) / 3
    atom = (logs[-1, 2] - logs[-1, 6]) - (logs[-1, 0] - logs[-1, 8]) / 2
    error = _LEAST_ERROR + abs(fine - coarse) + abs(atom)
    return Truth(min(float(fine), 0.0), float(error))
