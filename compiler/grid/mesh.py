"""Nodes on a line, between which a function is taken to be linear.

A function may jump at a *mark*. So a mark is three nodes: the limit from below, the point itself and the limit from
above. Mass that lands between two nodes is shared between them so that its mean is kept.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.runtime.formulas.ties import TIE
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_HAIR = 100 * TIE  # of a mark's size: formulas are read this far from it to get their limits, clear of any tie
_ON_MARK = 1e-3  # of a hair: what lands this near a mark has missed it only by rounding
CLEARANCE = 300  # hairs between two edges, so that the finest cells are still wider than a hair
_WIDENING = np.cumsum(np.cumprod([1, 1.3, 1.3, 1.5, 1.5, 2, 2, 3, 4, 8, 16, 64]))  # edges, in widths of the cell before
_STENCIL = 6  # nodes, so that reading between them errs less than the grids do
_ABRUPT = 4.0  # a cell that is this many times as wide as its neighbour is graded


def hairs(points: Floats, unit: float) -> Floats:
    """`unit` is a length that is small for the model, and stands in for the size of a point near 0."""
    return np.asarray(_HAIR * np.maximum(np.abs(points), unit))


def apart(points: Floats, others: Floats, unit: float) -> Floats:
    """The points in order, without those that crowd an earlier one or any of the others."""
    points = np.unique(points[np.isfinite(points)])
    room = CLEARANCE * hairs(points, unit)
    clear = np.append(True, np.diff(points) > room[1:])[: len(points)]
    return np.asarray(points[clear & (np.abs(points[:, None] - others).min(axis=1, initial=np.inf) > room)])


@dataclass(frozen=True)
class Partition:
    """Coarse cells. Every grid cuts each of them evenly, which gives the errors their regular series."""

    edges: Floats
    marked: Bools  # never the first or the last
    unit: float

    @staticmethod
    def of(plain: Floats, marks: Floats, unit: float) -> Partition:
        """Marks beyond the plain edges are left out."""
        marks = marks[(plain.min() < marks) & (marks < plain.max())]
        edges = np.union1d(apart(plain, marks, unit), marks)
        return Partition(edges, np.isin(edges, marks) & (edges > edges[0]) & (edges < edges[-1]), unit)

    @property
    def marks(self) -> Floats:
        return self.edges[self.marked]

    def graded(self) -> Partition:
        """With cells that widen by degrees where a wide one lies beside a narrow one."""
        widths, added = np.diff(self.edges), [self.edges]
        for way, wide, narrow, edge in ((1, widths[1:], widths[:-1], self.edges[1:-1]),
                                        (-1, widths[:-1], widths[1:], self.edges[1:-1])):  # fmt: skip
            steps = np.outer(narrow, _WIDENING)
            added.append(
                (edge[:, None] + way * steps)[(wide > _ABRUPT * narrow)[:, None] & (steps < wide[:, None] / 2)]
            )
        return Partition.of(np.concatenate(added), self.marks, self.unit)

    def cut(self, parts: int) -> Mesh:
        cells = len(self.edges) - 1
        points = np.append(
            self.edges[:-1, None] + np.outer(np.diff(self.edges), np.arange(parts) / parts), self.edges[-1]
        )
        copies = np.ones(len(points), np.intp)
        copies[::parts] += 2 * self.marked
        firsts = np.cumsum(copies) - copies
        sides = np.zeros(copies.sum(), np.intp)
        sides[firsts[copies > 1]], sides[firsts[copies > 1] + 2] = -1, 1
        starts = (firsts + copies - 1)[: cells * parts : parts]
        return Mesh(points.repeat(copies), sides, starts[:, None] + np.arange(parts + 1), self.unit)


@dataclass(frozen=True)
class Mesh:
    points: Floats
    sides: Ints  # -1 and 1 for the limits at a mark, and otherwise 0
    members: Ints  # (coarse cells, parts + 1): their nodes
    unit: float

    def __len__(self) -> int:
        return len(self.points)

    @property
    def parts(self) -> int:
        return int(self.members.shape[1]) - 1

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.points)

    @cached_property
    def readings(self) -> Floats:
        """Where formulas are read for each node."""
        return np.asarray(self.points + self.sides * hairs(self.points, self.unit))

    def locate(self, places: Floats) -> tuple[Ints, Floats]:
        """The node below each place, and the share of the next. Places beyond the ends go to them."""
        below = (np.searchsorted(self.readings, places, side="right") - 1).clip(0, len(self) - 2)
        low, high = self.readings[below], self.readings[below + 1]
        share = ((places - low) / (high - low)).clip(0, 1)
        beside = np.where(self.sides[below] < 0, share > 1 - _ON_MARK, share > _ON_MARK)
        return below, np.where(self.widths[below] > 0, share, beside)

    def interpolated(self, values: Floats, place: float) -> Floats:
        """Values that are never negative, from the nodes to a place, by a polynomial in their logs within its cell."""
        nearest = int(np.argmin(np.abs(self.readings - place)))
        if abs(self.points[nearest] - place) <= hairs(self.points[nearest], self.unit):
            return values[..., nearest]
        if not self.points[0] < place < self.points[-1]:
            return np.full(values.shape[:-1], np.nan)
        nodes = self.members[np.searchsorted(self.points[self.members[:, -1]], place)]
        nodes = nodes[np.argsort(np.abs(self.points[nodes] - place))[:_STENCIL]]
        gaps = self.points[nodes] - place
        weights = np.linalg.solve(np.vander(gaps / np.abs(gaps).max(), increasing=True).T, np.eye(len(nodes))[0])
        own = values[..., nodes]
        return np.where((own > 0).all(axis=-1), np.exp(np.log(own.clip(1e-300)) @ weights), np.abs(own @ weights))
