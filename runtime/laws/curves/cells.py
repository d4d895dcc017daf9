"""Adaptive Gauss quadrature along a curve, in logs.

A cell is an interval of v on one ray. It is halved until a Gauss rule and a Lobatto rule agree on it, for each of a set
of integrands. A peak that is far narrower than the scan's step, and also hidden under another, can be missed; the total
mass then falls short of 1, which callers check.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from lundberg.runtime.laws.curves.curve import Curve
from lundberg.runtime.laws.curves.kinks import find_kinks
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

INSET = 1e-6  # points at a cell's ends stand this far inside, to stay on its side of a jump
DEPTH = 6000.0  # the density is followed accurately down to exp(-DEPTH)

_ORDER = 10  # Gauss points in a cell: more need fewer cells where the integrand is smooth, and are wasted elsewhere
_TOLERANCE = 1e-12  # a cell's error as a share of the whole, so that their sum leaves about ten digits
_NARROWEST = 1e-9  # halving ends here at a jump that was not located
_MAX_NEW_CELLS = 1000  # in one refinement, so that a formula that oscillates cannot go on for ever
_SCAN_STEP = 1 / 16  # in v, so about 6 % in x; a finer scan sees narrower peaks, and costs more
_INWARD = 50  # e-folds of mass by which the first cell reaches past the scan, toward the anchor
_MOST_MODES = 20  # that get an edge of their own; the lower ones are left to halving
_SLIVER = 1e-13  # a narrower cell lies between two edges that differ by rounding
_IGNORABLE = 35  # in logs: a formula may fail this far below the peak, where the mass is lost in rounding
_ABSURD = 1e9  # in logs: cells end where the density has fallen this far, past the reach of any plausible tilt


def _rules() -> tuple[Floats, Floats, Floats, Floats]:
    gauss, gauss_weights = legendre.leggauss(_ORDER)
    inner = legendre.Legendre.basis(_ORDER).deriv().roots().real
    lobatto = np.concatenate([[-1 + 2 * INSET], inner, [1 - 2 * INSET]])
    lobatto_weights = np.linalg.solve(legendre.legvander(lobatto, _ORDER).T, np.eye(_ORDER + 1)[0])
    return (gauss + 1) / 2, gauss_weights / 2, (lobatto + 1) / 2, np.asarray(lobatto_weights, np.float64)


GAUSS, GAUSS_WEIGHTS, _LOBATTO, _LOBATTO_WEIGHTS = _rules()


class UndefinedValue(Exception):
    """A formula has no finite value at a point that the variable is likely enough to reach."""

    def __init__(self, x: float, overflow: bool) -> None:
        super().__init__(x, overflow)
        self.x, self.overflow = x, overflow


@dataclass(frozen=True)
class Cells:
    ray: Ints
    low: Floats
    width: Floats

    def __len__(self) -> int:
        return len(self.ray)

    def __getitem__(self, which: Bools | Ints) -> Cells:
        return Cells(self.ray[which], self.low[which], self.width[which])

    def halved(self) -> Cells:
        half = self.width / 2
        return Cells(np.tile(self.ray, 2), np.concatenate([self.low, self.low + half]), np.tile(half, 2))

    def at(self, curve: Curve, fractions: Floats) -> tuple[Floats, Floats]:
        """The log density (cells, points) and the values (components, cells, points) at fractions of each width."""
        return curve.at(self.ray[:, None], self.low[:, None] + self.width[:, None] * fractions)

    def nodes(self, curve: Curve) -> tuple[Floats, Floats]:
        """The quadrature's log weights (n,) and values (components, n)."""
        logs, values = self.at(curve, GAUSS)
        return (logs + np.log(self.width[:, None] * GAUSS_WEIGHTS)).ravel(), values.reshape(len(values), -1)

    @staticmethod
    def join(parts: Sequence[Cells]) -> Cells:
        return Cells(
            np.concatenate([part.ray for part in parts]),
            np.concatenate([part.low for part in parts]),
            np.concatenate([part.width for part in parts]),
        )


def scan_grid(curve: Curve, ray: int) -> Floats:
    floor, end = curve.rays.floors[ray], curve.rays.ends[ray]
    return np.linspace(min(floor, end - 1), end, int(max(end - floor, 1) / _SCAN_STEP) + 2)


def cover(curve: Curve) -> tuple[Cells, list[Floats]]:
    """Cells that integrate the density, and the kinks on each ray."""
    grids = [scan_grid(curve, ray) for ray in range(len(curve.rays.anchors))]
    scans = [curve.at(ray, grid) for ray, grid in enumerate(grids)]
    peak = max(float(logs.max()) for logs, _ in scans)
    parts = [_first_cells(curve, ray, grid, *scans[ray], peak) for ray, grid in enumerate(grids)]
    cells = Cells.join([cells for cells, _ in parts])
    for _ in range(2):  # the second round knows the total
        cells = refine(curve, cells, lambda values: np.zeros((1, *values.shape[1:])))
    return cells, [kinks for _, kinks in parts]


def refine(curve: Curve, cells: Cells, exponents: Callable[[Floats], Floats]) -> Cells:
    """Cells that integrate the density times exp(e), for each row e of `exponents(values)`."""
    done: list[Cells] = []
    settled, room = np.array(-np.inf), _MAX_NEW_CELLS
    while len(cells):
        masses, errors = _integrate(curve, cells, exponents)
        with np.errstate(invalid="ignore"):
            total = np.logaddexp(settled, log_sum(masses))
            rough = (errors > total[:, None] + np.log(_TOLERANCE)).any(axis=0) & (cells.width > _NARROWEST)
        room -= int(rough.sum())
        rough &= room >= 0
        settled = np.logaddexp(settled, log_sum(masses[:, ~rough]))
        done.append(cells[~rough & (np.maximum(masses, errors) > -np.inf).any(axis=0)])
        cells = cells[rough].halved()
    return Cells.join(done) if done else cells


def _integrate(curve: Curve, cells: Cells, exponents: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """The logs of each integral over each cell, and of its error."""
    density, values = cells.at(curve, np.concatenate([GAUSS, _LOBATTO]))
    with np.errstate(all="ignore"):
        logs = np.where(density > -np.inf, density + exponents(values), -np.inf)
        top = logs.max(axis=-1).clip(-1e300)
        heights = np.exp(logs - top[..., None])
        gauss, lobatto = heights[..., :_ORDER] @ GAUSS_WEIGHTS, heights[..., _ORDER:] @ _LOBATTO_WEIGHTS
        # Large exponents carry rounding errors that no halving removes.
        error = np.maximum(np.abs(gauss - lobatto) - gauss * 1e-15 * np.abs(top).clip(max=1e9), 0)
        return top + np.log(gauss * cells.width), top + np.log(error * cells.width)


def _first_cells(
    curve: Curve, ray: int, grid: Floats, logs: Floats, values: Floats, peak: float
) -> tuple[Cells, Floats]:
    """Cells that double in width away from the ray's mode, cut at other modes and at kinks."""
    first, last = _usable(curve, ray, grid, logs, values, peak)
    start = grid[first] if first else grid[0] - _INWARD / (1 + curve.rays.powers[ray])
    grid, logs = grid[first : last + 1], logs[first : last + 1]
    near = np.flatnonzero(logs >= peak - DEPTH)
    kinks = find_kinks(curve, ray, grid[max(near[0] - 1, 0) : near[-1] + 2]) if len(near) else np.empty(0)
    tops = 1 + np.flatnonzero((logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:]))
    modes = grid[tops[np.argsort(-logs[tops])[:_MOST_MODES]]]
    steps = 2.0 ** np.arange(-1, 32)
    ladder = grid[np.argmax(logs)] + np.concatenate([-steps, steps])
    edges = np.unique(np.concatenate([[start, grid[-1]], ladder, modes, kinks]).clip(start, grid[-1]))
    cells = Cells(np.full(len(edges) - 1, ray), edges[:-1], np.diff(edges))
    return cells[cells.width > _SLIVER], kinks


def _usable(curve: Curve, ray: int, grid: Floats, logs: Floats, values: Floats, peak: float) -> tuple[int, int]:
    """The stretch of the grid around the ray's mode on which the formulas are finite and the density is not absurd."""
    broken = np.flatnonzero(~(np.abs(values) < 1e300).all(axis=0) & (logs > -np.inf))
    if len(broken) and logs[broken].max() > peak - _IGNORABLE:
        worst = broken[np.argmax(logs[broken])]
        raise UndefinedValue(float(curve.place(ray, grid[worst])), not np.isnan(values[:, worst]).any())
    mode = int(np.argmax(logs))
    alive = np.flatnonzero((logs >= logs[mode] - _ABSURD) & (logs > -np.inf))
    if not len(alive):
        return 0, len(grid) - 1
    first = max(alive[0] - 1, broken[broken < mode].max(initial=-1) + 1)
    last = min(alive[-1] + 1, broken[broken >= mode].min(initial=len(grid)) - 1)
    return int(first), int(max(first, last))
