"""Whether keeping out of what follows `before` adds to an exponent.

A wall on one side of the likeliest path costs only a power of the time. Walls on both sides cost a share in every unit
of time. So an exponent stands only if there is room: some tube near the likeliest path, a standard deviation of its
end wide, stays clear of every stop. For a Brownian motion between two parallel walls, w apart, the cost is known:
the lowest eigenvalue π² σ² / (2 w²) in a unit of time, on top of holding the drift between them at 0.
"""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.aims import Aim, Aims, leg_of
from lundberg.compiler.additive.certificate import duality_gap
from lundberg.compiler.additive.dual import best_multipliers
from lundberg.compiler.additive.rows import Rows
from lundberg.compiler.algebra import substitute
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import TRUE
from lundberg.runtime.laws.maths import covariance_root
from lundberg.runtime.numerics.arrays import Bools, Floats

_SHARES = np.linspace(0, 1, 65)[1:-1]  # of the way, at which a tube is tested; a hit may lie on a wall
_TUBES = 200  # in random directions: enough to find the inside of a corner of several walls
_SHIFT = 8.0  # of a tube's end from the path's, in standard deviations; it adds no more to the cost than a constant
_MOST_STATES = 8  # in which a curved stop is tested


def has_room(aims: Aims, drift: Floats, time: float) -> bool:
    """For the path that follows this drift of the kernel's walks for this time."""
    stops = [stop for stop in aims.targets.stop if stop.normals.any() or stop.curve != TRUE]
    if not stops or not time:
        return True
    kernel = aims.kernel
    rough = np.diag(kernel.spreads**2 * kernel.pace)
    root = covariance_root(time * (kernel.covariance if np.isfinite(kernel.covariance).all() else rough))
    shifts = _SHIFT * np.random.default_rng(0).standard_normal((_TUBES, kernel.dimension))
    shifts[0] = 0.0
    outline = np.vstack([np.eye(kernel.dimension), -np.eye(kernel.dimension)])
    ends = np.where(np.isfinite(drift), drift, 0.0) * time + (shifts[:, None] + outline) @ root.T
    moved = kernel.in_walks(ends)[:, :, None] * _SHARES[:, None]
    blocked = np.any([_stops(aims, stop, moved, time * _SHARES) for stop in stops], axis=0)
    return not blocked.any(axis=(1, 2)).all()


def _stops(aims: Aims, stop: Polyhedron, moved: Floats, times: Floats) -> Bools:
    """Where the piece holds in some state. `moved` is (..., times, walks)."""
    rows = aims.rows(stop)
    inside = (moved @ stop.normals.T + np.outer(times, stop.slopes) > rows.gaps).all(axis=-1)
    inside &= (stop.first <= times) & (times <= stop.last) & rows.allowed.any()
    if stop.curve == TRUE or not inside.any():
        return np.asarray(inside)
    curve, allowed = substitute(stop.curve, aims.kernel.leaves), np.flatnonzero(rows.allowed)
    walks = np.moveaxis(moved + aims.origin, -1, 0)
    walks = np.concatenate([walks, np.zeros((aims.kernel.dimension - len(walks), *walks.shape[1:]))])
    states = allowed[:: 1 + len(allowed) // _MOST_STATES].astype(np.float64)
    found = [holds(curve, Frame(np.array([state]), walks, times)) for state in states]
    return np.asarray(inside & np.any(found, axis=0))


def in_brownian_corridor(aims: Aims, aim: Aim) -> tuple[float, float] | None:
    """The exponent and its duality gap, if the stops are two parallel walls and the walks one Brownian motion."""
    kernel = aims.kernel
    stops = [stop for stop in aims.targets.stop if stop.levels or stop.curve != TRUE]
    walls = [aims.rows(stop) for stop in stops]
    if not (kernel.continuous and kernel.gaussian) or kernel.noise is None or len(walls) != 2:
        return None
    if any(stop.curve != TRUE for stop in stops) or not all(map(_is_wall, walls)):
        return None
    one, other = (np.append(wall.normals[0], [wall.slopes[0], wall.gaps[0]]) for wall in walls)
    one, other = (plane / np.abs(plane[:-2]).max() for plane in (one, other))
    if not np.allclose(one[:-1], -other[:-1], rtol=1e-14, atol=0) or min(one[-1], other[-1]) <= 0:
        return None
    leak = math.pi**2 * float(one[:-2] @ kernel.noise[0] @ one[:-2]) / (2 * (one[-1] + other[-1]) ** 2)
    rows = aims.timely_rows(aim.piece).with_outside_of(walls[0]).with_outside_of(walls[1])
    legs = [replace(leg_of(rows), price=leak)]
    multipliers, exponent = best_multipliers(aims.cumulant, legs, rows.gaps, rows.units)
    return exponent, duality_gap(aims.cumulant, legs, rows.gaps, rows.units, multipliers)


def _is_wall(rows: Rows) -> bool:
    return (
        len(rows) == 1 and bool(rows.allowed.all() and rows.normals.any()) and (rows.first, rows.last) == (0, math.inf)
    )
