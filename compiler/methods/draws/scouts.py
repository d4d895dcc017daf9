"""Looks for the event's design points, those that are nearer to the origin than their neighbours.

Rising levels follow the margin, and so pass by a way that pays off late: a wild risk beside a steady one, or a rare
shock. Scouts start far out instead, with a few draws or all of them extreme, or just past a jump of the margin. Each
turns to where the margin's gradient points, as in Hasofer and Lind's search, but keeps any jump that it stands on.
Among few scores, a blind sweep also looks for islands of the event to which no gradient leads.
"""

import numpy as np
from numpy.random import Generator

from lundberg.compiler.methods.draws.space import Space
from lundberg.runtime.numerics.arrays import Bools, Floats
from lundberg.runtime.numerics.normal_mixture import Bell, NormalMixture
from lundberg.runtime.numerics.variates import normals

_GRID = 12  # points along a ray, in each of the two passes of a search
_BACK = np.linspace(1, 0, _GRID)
_TURNS = 5  # of a scout; a bell of unit spread forgives what is left
_SHIFT = 0.01  # of a difference quotient: too short to meet many jumps
_WORK = 4e6  # scores that the probes of several draws may take, and as many for each turn of the scouts
_MOST_PROBES, _MOST_SCOUTS, _LEAST_SCOUTS = 1500, 96, 4
_JUMP = 4.0  # times the changes on either side, from which a change of the margin is a jump
_COMMON = 1.5  # a jump at a smaller score is one that particles cross often
_BASE = 0.3  # jumps are sought from a point about this far from each median, at which a product would be 0
_ALIKE = 0.7  # design points nearer to each other than this share a bell
_MOST_POINTS = 600
_WIDTHS = 0.1 ** np.arange(1.0, 14)  # of the bells at a pole, down to where doubles run out
_INFLATED, _RAYS_A_SCOUT = 0.8, 4  # a far draw's spread, in radii: one ray in ten passes a plane at the radius
_SWEEP, _MOST_SWEPT = 8192, 32  # points, which meet a disc of radius 0.2 at the distance 5 about five times; and scores
FARTHEST = 37.0  # the score at which the laws' tails leave the doubles
BEYOND = 7.0  # design points count that are up to this many e-folds rarer than the event


def design_points(space: Space, radius: float, leads: Floats, rng: Generator) -> Floats:
    """Those within the radius, the nearest first. `leads` are further starts, which come before the others."""
    directions = space.directions()
    directions = np.hstack([directions, -directions])
    margins, hits = space.read(radius * directions)
    room = int(np.clip(_WORK / space.dimension**2, _LEAST_SCOUTS, _MOST_SCOUTS))
    ends = np.hstack([radius * directions[:, hits], _far_hits(space, radius, room // 2, rng)])
    direct, far = np.hsplit(_nearest_on_rays(space, np.zeros_like(ends), _unit(ends), _norms(ends))[0], [hits.sum()])
    joint = _joint_hits(space, radius, rng)
    jumps = _jumps(space, directions[:, ~hits], radius, rng)
    free = np.hstack([leads, radius * directions[:, np.argsort(-margins)[:room]], joint[:, : room // 3]])[:, : 2 * room]
    free = np.hstack([free, far[:, _firsts(far, _ALIKE / 4)]])
    anchors = np.hstack([np.zeros_like(free), jumps[:, : 4 * room]])
    turned = _descend(space, np.hstack([free, jumps[:, : 4 * room]]), anchors, radius)
    designs = _distinct(np.hstack([turned, direct, joint]), radius)
    return _distinct(np.hstack([designs, _islands(space, designs, radius, rng)]), radius)


def scouted(space: Space, designs: Floats, radius: float) -> NormalMixture | None:
    """A bell at each design point, and ever narrower ones at each pole or window of a formula, which no margin shows.

    Shares go as the root of the density, which is a poor guess at the mass, and none has more mass than the event.
    """
    designs = _distinct(space.folded(designs), radius)
    bells = [Bell.at(point) for point in designs.T]
    for coordinate, score in space.slits():
        axis = np.eye(1, space.dimension, coordinate)
        for width in _WIDTHS[score**2 - 2 * np.log(_WIDTHS) < radius**2]:
            bells.append(Bell(score * axis[0], axis, np.array([width])))
    rarities = np.zeros(len(bells))
    rarities[: designs.shape[1]] = (np.square(designs).sum(axis=0) - radius**2) / 2 + BEYOND
    return NormalMixture.of(bells, np.exp(-rarities.clip(0) / 2)) if bells else None


def _descend(space: Space, points: Floats, anchors: Floats, radius: float) -> Floats:
    """The nearest hit that each scout has met. It moves on rays from its anchor, at right angles to that."""
    best, fixed = np.full_like(points, np.inf), _unit(anchors)
    lanes, steps = np.arange(points.shape[1]), np.hstack([np.zeros((len(points), 1)), _SHIFT * np.eye(len(points))])
    for turn in range(_TURNS):
        margins = space.read_around(points, steps)[0]
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = np.nan_to_num((margins[:, 1:] - margins[:, :1]).T, posinf=0.0, neginf=0.0)
        slopes = _unit(slopes - fixed * (fixed * slopes).sum(axis=0))
        heading = _unit(slopes + _unit(points - anchors) * (turn >= 2))  # which ends a swing from side to side
        moved, hits = _nearest_on_rays(space, anchors, heading, radius)
        nearer = hits & (_norms(moved) < _norms(best[:, lanes]))
        best[:, lanes[nearer]] = moved[:, nearer]
        going = (_norms(moved - points) > _ALIKE / 4) & slopes.any(axis=0)
        going &= _firsts(moved, _ALIKE / 4)
        points, anchors, fixed, lanes = moved[:, going], anchors[:, going], fixed[:, going], lanes[going]
        if not len(lanes):
            break
    return best[:, np.isfinite(best[0])]


def _nearest_on_rays(space: Space, origins: Floats, headings: Floats, reach: Floats | float) -> tuple[Floats, Bools]:
    """The first hit on each ray, or else its point of the greatest margin, and which of the two it is."""
    lanes = np.arange(origins.shape[1])
    chosen = span = np.broadcast_to(reach, len(lanes))
    for _ in range(2):
        lengths = chosen[:, None] - span[:, None] * _BACK
        margins, hits = space.read_along(origins, headings, lengths)
        found = np.asarray(hits.any(axis=1))
        chosen = lengths[lanes, np.where(found, hits.argmax(axis=1), _GRID - 1 - margins[:, ::-1].argmax(axis=1))]
        span = np.minimum(span / (_GRID - 1), chosen)
    return origins + headings * chosen, found


def _far_hits(space: Space, radius: float, most: int, rng: Generator) -> Floats:
    """Hits at the ends of random rays along which all draws grow. They meet a plane whichever way it faces."""
    ends = (radius * _INFLATED * rng.standard_normal((space.dimension, _RAYS_A_SCOUT * most))).clip(-FARTHEST, FARTHEST)
    return ends[:, space.read(ends)[1]][:, :most]


def _islands(space: Space, designs: Floats, radius: float, rng: Generator) -> Floats:
    """Hits of a blind sweep that lie behind no design point, each with its needless scores at their medians.

    An island that is bounded in two scores is met as often whatever the number of the others.
    """
    size = space.dimension
    if size > _MOST_SWEPT:
        return np.empty((size, 0))
    points = (radius / 2 * normals(rng, size, _SWEEP)).clip(-radius, radius)
    points = points[:, (_unit(designs).T @ points < _norms(designs)[:, None] - _ALIKE).all(axis=0)]
    points = points[:, space.read(points)[1]]
    points = points[:, np.argsort(_norms(points))[:_MOST_SCOUTS]]
    for row in range(size) if points.size else ():
        own, points[row] = points[row].copy(), 0.0
        points[row] = np.where(space.read(points)[1], 0.0, own)
    return points


def _joint_hits(space: Space, radius: float, rng: Generator) -> Floats:
    """Hits with two or three draws extreme, each then brought as near to its median as the hit allows."""
    size = space.dimension
    count = int(min(_MOST_PROBES, _WORK / size / _GRID, 8 * size**2))
    if size < 2:
        return np.empty((size, 0))
    points, lanes = np.zeros((size, count)), np.arange(count)
    first = rng.integers(size, size=count)
    near = (first + rng.geometric(0.4, count)) % size  # draws of one step are the likeliest to act together
    chosen = np.array(
        [rng.integers(size, size=count), first, np.where(lanes % 2, near, rng.integers(size, size=count))]
    )
    chosen[0] = np.where(lanes % 3, first, chosen[0])
    points[chosen, lanes] = radius * rng.choice([-1.0, 1.0], chosen.shape)
    lanes = np.unique(rng.random(size) @ points, return_index=True)[1]
    lanes = rng.permutation(lanes[space.read(points[:, lanes])[1]])[: 4 * _MOST_SCOUTS]
    points = points[:, lanes]
    for axes in chosen[:, lanes]:
        own = np.where(np.arange(size)[:, None] == axes, points, 0.0)
        points = _nearest_on_rays(space, points - own, _unit(own), _norms(own))[0]
    return _distinct(points[:, np.count_nonzero(points, axis=0) > 1], 2 * radius)


def _jumps(space: Space, directions: Floats, radius: float, rng: Generator) -> Floats:
    """Points just past a jump of the margin along one direction: the first jumps of all, and then the second."""
    depths = np.linspace(_COMMON - 0.5, radius, _GRID + 4)
    base = np.broadcast_to(_BASE * rng.uniform(0.5, 1.5, (space.dimension, 1)), directions.shape)
    base = base - directions * (directions * base).sum(axis=0)
    margins = space.read_along(base, directions, np.tile(depths, (directions.shape[1], 1)))[0]
    with np.errstate(invalid="ignore", over="ignore"):
        changes = np.pad(np.nan_to_num(np.abs(np.diff(margins)), posinf=0.0), ((0, 0), (1, 1)), mode="edge")
        sudden = changes[:, 1:-1] > _JUMP * np.maximum(changes[:, :-2], changes[:, 2:]) + 1e-9 * np.abs(margins[:, 1:])
    lanes, places = np.nonzero(sudden)
    order = np.argsort(sudden.cumsum(axis=1)[lanes, places], kind="stable")
    return (directions[:, lanes] * depths[places + 1])[:, order]


def _distinct(points: Floats, radius: float) -> Floats:
    points = points[:, np.argsort(_norms(points), kind="stable")]
    points = points[:, _norms(points) <= radius][:, : 2 * _MOST_POINTS]
    return points[:, _firsts(points, _ALIKE)][:, :_MOST_POINTS]


def _firsts(points: Floats, distance: float) -> Bools:
    """Whether each point is this far from all that were kept before it."""
    squares = np.square(points).sum(axis=0)
    near, kept = squares[:, None] + squares - 2 * points.T @ points < distance**2, np.ones(len(squares), bool)
    for place in np.flatnonzero(near.sum(axis=1) > 1):
        if kept[place]:
            kept[place + 1 :] &= ~near[place, place + 1 :]
    return kept


def _norms(vectors: Floats) -> Floats:
    return np.asarray(np.linalg.norm(vectors, axis=0))


def _unit(vectors: Floats) -> Floats:
    """A zero stays as it is."""
    scaled = vectors / np.abs(vectors).max(axis=0, initial=1e-300)
    return np.asarray(scaled / _norms(scaled).clip(1))
