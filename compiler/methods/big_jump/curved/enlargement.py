"""Enlarges a curved target to a union of polyhedra, toward which the mixture can force its jumps.

The points that the search found are taken cheapest first, and one that is still uncovered gets a polyhedron: a plane
for each of its jumps, and one for a light deviation that no jump could replace. So a point that takes two jumps is not
covered by a half-space that one jump passes. The planes are those on which the point's cost is level, in space and
time, moved in by a slack. A dearer point matters less, and is allowed more slack.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lundberg.compiler.additive.aims import Aims
from lundberg.compiler.additive.kernel import Kernel
from lundberg.compiler.algebra import number
from lundberg.compiler.methods.big_jump.curved.landings import Landings, LandingSearch
from lundberg.compiler.methods.big_jump.proposal import Design
from lundberg.compiler.methods.evident import recurrent_states
from lundberg.compiler.methods.tilt.search import tilt_basis
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.formulas.expr import TRUE
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_MOST_PLANES = 24  # each has tables to build, and is read at every stride
_FIRST_SLACK, _SLACK_GROWTH, _MOST_SLACK = 0.3, 1.4, 12.0  # in logs: what a polyhedron adds to its point's chance
_DEAR = 10.0  # a point whose cost is this far above the least adds nothing
_USUAL = 0.5  # a point that costs less is reached with no rare move
_SLOWEST, _FASTEST, _MOST_RECEDED = 0.5, 2.0, 0.8  # of the level cost's speed; and of the gap, by the point's time
_LATE = 3  # from one such part of the horizon on, a plane need not recede
_RIVAL, _MOST_RIVALS = 1.0, 3  # in logs, the least lead of a source that gets a plane; more planes make too many ways
_KEPT = 0.5  # of a light deviation, which a plane must still see once it is turned away from the rivals
_APART = 0.01  # the squared sine of an angle within which two sources point the same way
_ROUNDING = 1e-9  # of a normal's largest entry; anything above 0 would let another source's jumps count


@dataclass(frozen=True)
class Enlarged(Problem):
    """Its `aims` are at the polyhedra, while its watch keeps to the true target."""

    whole: Problem = field(kw_only=True)
    pieces: tuple[Polyhedron, ...] = field(kw_only=True)
    points: int = field(kw_only=True)  # of the target, as the search found them

    @property
    def kernel(self) -> Kernel:
        return self.whole.kernel

    @cached_property
    def aims(self) -> Aims:
        return Aims(self.kernel, replace(self.targets, goals=(self.pieces,)), self.whole.aims.origin, self.budget)


def enlarged(problem: Problem) -> Enlarged:
    if len(problem.event.goals) > 1:
        raise NotApplicable("forcing jumps toward several targets needs each of them to be linear")
    _ = problem.kernel_watch  # refuses noise at a curved boundary before any search
    recurrent_states(problem.kernel)
    used = np.asarray(tilt_basis(problem.aims).any(axis=0))
    axes = np.eye(len(used))[used]
    design = Design(problem, np.vstack([axes, -axes]))
    if not design.skeleton.shocks:
        raise NotApplicable("no jump toward the target has a heavy tail")
    flat = [piece for piece in problem.aims.reachable[0] if piece.curve == TRUE]
    curved = [piece for piece in problem.aims.reachable[0] if piece.curve != TRUE]
    with np.errstate(all="ignore"):
        cover, points = _cover(design, curved, used) if curved else ([], 0)
    parts = problem.process, problem.event, problem.budget, problem.request
    return Enlarged(*parts, whole=problem, pieces=(*flat, *cover), points=points)


def _cover(design: Design, pieces: list[Polyhedron], used: Bools) -> tuple[list[Polyhedron], int]:
    """With the number of points that were found."""
    searches = [LandingSearch(design, piece, np.random.default_rng(0)) for piece in pieces]
    found = [search.run() for search in searches]
    least = min(points.cost.min(initial=math.inf) for points in found)
    if least == math.inf:
        raise NotApplicable("a search from many starts found no jumps that lead into the curved target")
    if least < _USUAL:
        raise NotApplicable("usual paths reach the curved target, so no jump is needed")
    near = [(piece, points.take(points.cost < least + _DEAR)) for piece, points in zip(pieces, found, strict=True)]
    coverer, slack = _Coverer(design, searches[0], used, least), _FIRST_SLACK
    while (cover := coverer.cover(near, slack)) is None:
        if (slack := slack * _SLACK_GROWTH) > _MOST_SLACK:
            raise NotApplicable(f"the curved target cannot be covered with {_MOST_PLANES} planes")
    return cover, sum(len(points.time) for points in found)


@dataclass(frozen=True)
class _Leap:
    """One part of the way to a point. Its chance falls by a factor e over the share `scale` of its length."""

    normal: Floats
    cost: float
    scale: float
    pace: float  # the share of its length by which the plane of level cost has receded from the drift by then


class _Coverer:
    def __init__(self, design: Design, search: LandingSearch, used: Bools, least: float) -> None:
        self._design, self._search, self._least = design, search, least
        self._units = used / np.where(design.kernel.spreads > 0, design.kernel.spreads, 1.0)
        # In this metric the jumps point all ways alike, so a plane that is normal to one is nearest along it.
        self._headings = search.headings * self._units
        shapes = self._headings.mT @ self._headings
        self._shapes = shapes / np.einsum("sww->s", shapes)[:, None, None]
        self._metric = np.linalg.pinv(self._shapes.sum(axis=0), _ROUNDING, hermitian=True)
        self._turning = np.linalg.matrix_rank(self._shapes, _ROUNDING) > 1

    def cover(self, found: list[tuple[Polyhedron, Landings]], slack: float) -> list[Polyhedron] | None:
        """None if that takes too many planes."""
        cover: list[Polyhedron] = []
        for piece, points in found:
            points = points.take(np.argsort(points.cost))
            places = self._design.kernel.origin + np.outer(points.time, self._design.drift) + points.moved
            waiting = np.arange(len(places))
            while len(waiting):
                point, waiting = points.take(waiting[0]), waiting[1:]
                cost = float(point.light_cost + point.jump_cost.sum())
                normals, slopes, levels = self._planes(point, piece, slack + (cost - self._least) / 2)
                waiting = waiting[
                    (places[waiting] @ normals.T + np.outer(points.time[waiting], slopes) < levels).any(1)
                ]
                rows = tuple(map(number, levels.tolist()))
                cover.append(Polyhedron(piece.guard, normals, slopes, rows, slopes > np.inf, piece.first, piece.last))
                if sum(len(part.levels) for part in cover) > _MOST_PLANES:
                    return None
        return cover

    def _planes(self, point: Landings, piece: Polyhedron, slack: float) -> tuple[Floats, Floats, Floats]:
        design, time, leaps = self._design, float(point.time), self._leaps(point, slack)
        leaps = [leap for leap in leaps if leap.cost > slack] or [max(leaps, key=lambda leap: leap.cost)]
        normals = np.array([leap.normal for leap in leaps])
        normals[np.abs(normals) < _ROUNDING * np.abs(normals).max(axis=1, keepdims=True)] = 0.0
        normals *= self._units
        normals /= np.abs(normals).max(axis=1, keepdims=True)
        scales, paces = np.array([(leap.scale, leap.pace) for leap in leaps]).T
        gaps, away = normals @ point.moved * np.exp(-slack / len(leaps) * scales), -normals @ design.drift
        # A plane stands still if it can. Without a horizon the drift must lead away from it, so it may have to move.
        slowest = _SLOWEST * paces * (_LATE * time < design.problem.aims.timely_rows(piece).last)
        speeds = np.clip(away, slowest * gaps / time, np.minimum(_FASTEST * paces, _MOST_RECEDED) * gaps / time)
        speeds = away if piece.first == piece.last else speeds
        return normals, away - speeds, normals @ design.kernel.origin + gaps - speeds * time

    def _leaps(self, point: Landings, slack: float) -> list[_Leap]:
        """In units of the walks' spreads. Each normal sees its own part of the way, and none of the other jumps."""
        rare = point.jump_cost >= min(max(slack, _USUAL), point.jump_cost.max())
        moved, made = point.moved * self._units, np.flatnonzero(rare & (point.jump * self._units).any(axis=1))
        jumps, light = point.jump[made] * self._units, moved - point.jump.sum(axis=0) * self._units
        if turning := len(made) == 1 and bool(self._turning[point.source[made[0]]]):
            jumps = moved[None]
        directions = jumps / np.linalg.norm(jumps, axis=1, keepdims=True)
        duals = np.linalg.pinv(directions @ self._metric @ directions.T, _ROUNDING) @ directions @ self._metric
        leaps = [
            _Leap(dual, float(point.jump_cost[jump]), float(point.scale[jump]), float(point.scale[jump]))
            for dual, jump in zip(duals, made, strict=True)
            if dual @ moved > 0
        ]
        if len(made) == len(leaps) == 1 and not turning:
            leaps = self._past_rivals(leaps[0], directions[0], point) or leaps
        theta = np.divide(point.theta, self._units, out=0 * moved, where=self._units > 0)
        rest = theta - (directions @ theta) @ duals
        cost = float(point.light_cost * (rest @ light) / (theta @ light))
        if not leaps or (not turning and cost > _USUAL and rest @ moved > 0):
            leap = _Leap(rest if leaps else theta, cost, 1 / max(2 * cost, 1.0), 0.5)
            leaps.append(self._clear_of_rivals(leap, directions, point))
        return leaps

    def _rivals(self, leap: _Leap, point: Landings) -> Ints:
        """The sources that pass the leap's plane more cheaply, from the cheapest."""
        reaches = self._headings @ leap.normal
        sizes = np.where(reaches.max(axis=1) > 0, leap.normal @ (point.moved * self._units) / reaches.max(axis=1), 0.0)
        costs = self._search.costs(np.arange(len(reaches)), reaches.argmax(axis=1), sizes, point.time)[0]
        order = np.argsort(costs)
        return order[((sizes > 0) & (costs < leap.cost - _RIVAL))[order]]

    def _past_rivals(self, leap: _Leap, direction: Floats, point: Landings) -> list[_Leap]:
        """For a jump: a plane for each rival that points elsewhere, which that rival misses."""
        rivals = [source for source in self._rivals(leap, point) if not self._turning[source]][:_MOST_RIVALS]
        normals = [_off(self._shapes[source], direction) for source in rivals]
        normals = [n for n in normals if n @ direction > _APART and n @ (point.moved * self._units) > 0]
        return [replace(leap, normal=normal, scale=leap.scale * len(normals)) for normal in normals]

    def _clear_of_rivals(self, leap: _Leap, directions: Floats, point: Landings) -> _Leap:
        """For a light deviation: one plane that all rivals miss, as its tilt may lean their way only by chance."""
        normal = _off(self._shapes[self._rivals(leap, point)].sum(axis=0) + directions.T @ directions, leap.normal)
        moved = point.moved * self._units
        return replace(leap, normal=normal) if normal @ moved > _KEPT * leap.normal @ moved else leap


def _off(shape: Floats, vector: Floats) -> Floats:
    """The part of the vector that is normal to the range of a symmetric matrix."""
    return np.asarray(vector - shape @ np.linalg.pinv(shape, _ROUNDING, hermitian=True) @ vector)
