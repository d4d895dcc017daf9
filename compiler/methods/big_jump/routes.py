"""The ways into a target: which of its planes one jump can pass together, and which need a jump or a tilt each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from lundberg.compiler.additive.aims import Aim
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.methods.big_jump.skeleton import Shock, Skeleton
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.formulas.expr import TRUE
from lundberg.runtime.methods.big_jump.outlook import Deadline, Plane
from lundberg.runtime.numerics.arrays import Floats

_MOST_BLOCKS = 4  # every partition of the blocks is a way: 15 for four, and 52 for five
_MOST_ROUTES = 256  # each is weighed for every path at every stride
_EARLY = 4  # hits tend to come early, so a corner is placed at one such part of the time in which the gap drifts
_SWEEPS = 200  # of Hildreth's method; a corner only steers, so it need not have converged

Pushes = frozenset[tuple[int, float]]  # sources, each with the sign that a scalar draw needs


@dataclass(frozen=True, eq=False)
class Side:
    """A plane to pass from time `first` to `last`, and the sources whose shocks count toward it."""

    normal: Floats
    slope: float
    gap: float
    first: float
    last: float
    goal: int
    sources: tuple[int, ...] = ()
    deadlines: tuple[Deadline, ...] = ()

    def plane(self, origin: Floats) -> Plane:
        return Plane(self.normal, self.slope, self.gap + float(self.normal @ origin))


Way = tuple[tuple[Side, ...], ...]  # legs, each passed at one go


def ways_of(problem: Problem, skeleton: Skeleton, drift: Floats) -> list[Way]:
    """`drift` is the walks' mean change, with shocks that have no mean left out."""
    # A piece that counts only at time 0 needs no steering.
    later = [[piece for piece in goal if piece.last > 0] for goal in problem.aims.reachable]
    if not all(later):
        raise NotApplicable("a target counts only at time 0, before any jump")
    goals = [[_sides(problem, piece, n, drift) for piece in goal] for n, goal in enumerate(later)]
    ways: list[Way] = []
    for pieces in product(*goals):
        sides = [side for piece in pieces for side in piece]
        if not sides:
            raise NotApplicable("the drift does not lead away from a piece of the target, so no jump is needed")
        ways += _ways_through(sides, skeleton.shocks, drift, together=len(pieces) == 1)
        if len(ways) > _MOST_ROUTES:
            raise NotApplicable(f"jumps reach the target in more ways than the limit of {_MOST_ROUTES}")
    return ways


def _sides(problem: Problem, piece: Polyhedron, goal: int, drift: Floats) -> list[Side]:
    """Leaves out the planes that the drift passes in the end by itself."""
    kernel, rows = problem.kernel, problem.aims.rows(piece)
    walls = [problem.aims.rows(stop) for stop in problem.targets.stop if stop.curve == TRUE]
    last = min([rows.last, *(wall.first for wall in walls if not len(wall) and wall.allowed.all())])
    rows = replace(rows, last=max(rows.first, last))
    leaving = (rows.speeds(drift) < 0) & ~kernel.without_drift(rows.normals, rows.slopes)
    rows = rows.only(rows.normals.any(axis=1) & (leaving | (rows.last < math.inf)))
    heavy = problem.aims.heavy_rows(rows)
    sides = [_side(rows, weights, goal) for weights in np.eye(len(rows))]
    aim = problem.aims.at(piece) if not heavy.all() and len(rows) > 1 else None
    if (rows.first, rows.last) == (0, math.inf):
        stops = [d for wall in walls for d in _stop_deadlines(problem, wall, drift)]
        light = [] if aim is None else _light_deadlines(problem, rows.only(~heavy), aim, drift)
        sides = [replace(s, deadlines=(*stops, *light)) if h else s for s, h in zip(sides, heavy, strict=True)]
    if aim is not None and np.count_nonzero(aim.multipliers) > 1:
        corner = _side(replace(aim.rows, last=rows.last), aim.multipliers / aim.multipliers.max(), goal)
        if corner.last < math.inf or corner.normal @ drift + corner.slope < 0:
            sides.append(corner)
    return sides


def _side(rows: Rows, weights: Floats, goal: int) -> Side:
    return Side(
        weights @ rows.normals, float(weights @ rows.slopes), float(weights @ rows.gaps), rows.first, rows.last, goal
    )


def _stop_deadlines(problem: Problem, wall: Rows, drift: Floats) -> Iterator[Deadline]:
    kernel, origin = problem.kernel, problem.kernel.origin
    if (wall.first, wall.last) != (0, math.inf):
        return
    if len(wall) == 1 and wall.allowed.all() and (speed := float(wall.speeds(drift)[0])) > 0:
        slack = min(1 / float(wall.units[0]) / speed, 1e300) / 2 + 0.5 / kernel.pace
        yield Deadline(_side(wall, np.ones(1), 0).plane(origin), 1 / speed, 0.0, slack)
    elif not len(wall):
        entering = kernel.flux[~wall.allowed[kernel.graph.source] & wall.allowed[kernel.graph.destination]].sum()
        if entering > 0:
            yield Deadline(Plane(0 * origin, 0.0, 0.0), 0.0, 0.0, kernel.stationary[~wall.allowed].sum() / entering)


def _light_deadlines(problem: Problem, rows: Rows, aim: Aim, drift: Floats) -> list[Deadline]:
    """A jump must come before a light row is passed and left again, since keeping to that row costs exponentially."""
    deadlines, pace = [], problem.kernel.pace
    closing = np.nan_to_num(rows.speeds(aim.tilt.drift[0]), nan=0.0, posinf=0.0)
    for weights, back, ahead, unit in zip(np.eye(len(rows)), -rows.speeds(drift), closing, rows.units, strict=True):
        lingering = (1 + (pace / unit / back) ** 2) / pace
        plane = _side(rows, weights, 0).plane(problem.kernel.origin)
        deadlines.append(Deadline(plane, 1 / (ahead if ahead > 0 else back), 1 / back, lingering))
    return deadlines


def _ways_through(sides: list[Side], shocks: list[Shock], drift: Floats, together: bool) -> Iterator[Way]:
    blocks: dict[Pushes, list[Side]] = {}
    for side in sides:
        blocks.setdefault(_pushes(side, shocks), []).append(side)
    light = tuple(blocks.pop(frozenset(), ()))
    if len(blocks) > _MOST_BLOCKS:
        raise NotApplicable(f"an intersection may need more separate jumps than the limit of {_MOST_BLOCKS}")
    for groups in _partitions(list(blocks)):
        legs = []
        for group in groups:
            sources = tuple(sorted(source for source, _ in frozenset.intersection(*group)))
            leg = [replace(side, sources=sources) for block in group for side in blocks[block]]
            legs.append((*leg, *(_corners(leg, shocks, drift) if together else ())))
        if all(leg[0].sources for leg in legs):
            yield (*legs, light) if light else tuple(legs)


def _pushes(side: Side, shocks: list[Shock]) -> Pushes:
    heavy = [(number, s.direction(side.normal)) for number, s in enumerate(shocks) if s.tail(side.normal).heavy]
    return frozenset((number, float(np.sign(way[0])) if len(way) == 1 else 0.0) for number, way in heavy)


def _partitions(items: list[Pushes]) -> Iterator[list[list[Pushes]]]:
    if not items:
        yield []
        return
    for rest in _partitions(items[1:]):
        yield [[items[0]], *rest]
        for place, group in enumerate(rest):
            yield [*rest[:place], [items[0], *group], *rest[place + 1 :]]


def _corners(leg: list[Side], shocks: list[Shock], drift: Floats) -> Iterator[Side]:
    """For a shock that can point anywhere, the plane that touches the intersection where it is nearest."""
    spherical = [shocks[source] for source in leg[0].sources if shocks[source].spherical or shocks[source].radial]
    if len(leg) == 1 or not spherical:
        return
    normals, slopes, gaps = (
        np.array(column) for column in zip(*((s.normal, s.slope, s.gap) for s in leg), strict=True)
    )
    speeds, (first, last) = normals @ drift + slopes, (leg[0].first, leg[0].last)
    time = np.clip(np.abs(gaps).max() / np.abs(speeds).max() / _EARLY if speeds.any() else last, first, last)
    felt, needed, weights = normals @ spherical[0].term.loading, gaps - speeds * time, np.zeros(len(leg))
    for row in np.tile(np.arange(len(leg)), _SWEEPS):  # Hildreth's method, for the least z with felt @ z >= needed
        weights[row] = max(weights[row] + (needed[row] - felt[row] @ (weights @ felt)) / (felt[row] @ felt[row]), 0.0)
    if np.count_nonzero(weights) > 1:
        weights /= weights.max()
        corner = replace(leg[0], normal=weights @ normals, slope=float(weights @ slopes), gap=float(weights @ gaps))
        yield replace(corner, sources=tuple(s for s in corner.sources if shocks[s].tail(corner.normal).heavy))
