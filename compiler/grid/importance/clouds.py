"""A law on the line as a few hundred weighted points, whose upper tail is right relative to itself at every depth.

Points are binned by the octave of the mass above them. A bin becomes its two Gauss nodes, which keep its mass and its
first three moments, so sums of many terms keep their mean, variance and cumulant. The edges are whole powers of 2: when
the time doubles, so does the mass of a rare shock, and it is binned as before. The tail is wrong by less than a factor
of 2 at any point. The lower tail keeps only its moments and a coarse shape.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lundberg.runtime.numerics.arrays import Floats

_LOWER_RATIO, _LOWER_BINS = 4.0, 7  # the lower tail cannot make a rare hit, so a few wide bins do
_LUMP = 0.3  # a point with this share of the mass from it upward keeps its place, as an atom at a cap must


@dataclass(frozen=True)
class Cloud:
    """`points` rise. The masses add up to less than 1 where the law is that of one move among several."""

    points: Floats
    masses: Floats

    @staticmethod
    def at(point: float) -> Cloud:
        return Cloud(np.array([point]), np.ones(1))

    @property
    def median(self) -> float:
        totals = self.masses.cumsum()
        return float(self.points[np.searchsorted(totals, totals[-1] / 2)])

    def moved(self, shift: float, factor: float = 1.0) -> Cloud:
        return Cloud(self.points + shift, self.masses * factor)


def sum_of_pairs(pairs: Sequence[tuple[Cloud, Cloud]], least: float) -> Cloud:
    """The sums of each pair's independent terms, as one measure. Masses below `least` are dropped."""
    points = np.concatenate([np.add.outer(a.points, b.points).ravel() for a, b in pairs])
    masses = np.concatenate([np.multiply.outer(a.masses, b.masses).ravel() for a, b in pairs])
    return gathered(points, masses, least)


def gathered(points: Floats, masses: Floats, least: float) -> Cloud:
    kept = masses > least
    points, masses = points[kept], masses[kept]
    if not len(points):
        return Cloud(points, masses)
    order = np.argsort(points)
    points, masses = points[order], masses[order]
    distinct = np.flatnonzero(np.append(True, points[1:] != points[:-1]))
    points, masses = points[distinct], np.add.reduceat(masses, distinct)

    above, below = masses[::-1].cumsum()[::-1], masses.cumsum()
    lower = np.maximum(np.floor(np.log(below / below[-1]) / np.log(_LOWER_RATIO)), -_LOWER_BINS)
    bins, lump = lower - np.frexp(above)[1], masses > _LUMP * above
    firsts = np.flatnonzero(np.append(True, (bins[1:] != bins[:-1]) | lump[1:] | lump[:-1]))
    sizes = np.diff(firsts, append=len(points))

    low, width = points[firsts], points[firsts + sizes - 1] - points[firsts]
    totals = np.add.reduceat(masses, firsts)
    shares = masses / totals.repeat(sizes)
    places = (points - low.repeat(sizes)) / np.where(width > 0, width, 1.0).repeat(sizes)
    mean = np.add.reduceat(shares * places, firsts)
    places -= mean.repeat(sizes)
    squares = shares * places * places
    nodes, weights = _gauss_nodes(mean, np.add.reduceat(squares, firsts), np.add.reduceat(squares * places, firsts))
    points, masses = (low + width * nodes).T.ravel(), (totals * weights).T.ravel()
    return Cloud(points[masses > 0], masses[masses > 0])


def _gauss_nodes(mean: Floats, variance: Floats, third: Floats) -> tuple[Floats, Floats]:
    """For laws on [0, 1]. The nodes, less the mean, are the roots of x² − x third / variance − variance."""
    spread = variance > 0
    half = third / np.where(spread, 2 * variance, 1.0)
    far = np.where(spread, np.abs(half) + np.sqrt(half * half + variance), 1.0)
    near = variance / far
    down, up = np.where(half < 0, far, near), np.where(half < 0, near, far)
    return np.array([mean - down, mean + up]).clip(0, 1), np.array([up, down]) / (up + down)
