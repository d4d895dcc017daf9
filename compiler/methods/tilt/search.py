"""Searches a curved piece for the points that paths are likeliest to hit.

Under the tilt θ a path is near t ∇Λ(θ) at time t, and getting there costs the exponent t (θ·∇Λ − Λ). So the search
runs over tilts and times. Rays in many directions find where they first meet the piece. Then a crowd of walkers,
some started on those points and some anywhere, climbs into the piece and down in cost, to find what lies between
the rays. None of this is a proof: a region can be too small for both.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from numpy.random import Generator

from lundberg.compiler.additive.aims import Aims
from lundberg.compiler.additive.cumulant import Cumulant
from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.plan import NotApplicable, NoValidMethod
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import TRUE, Expr, Op, State, Walk, leaves, uses
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_RADII = np.append(0.0, np.geomspace(2e-3, 300, 39))  # whitened tilts, from a long path's to a single move's
_TIMES = 32  # on a grid, which is then laid again round the cheap points
_LATEST = 1e8  # moves; later hits could not be simulated
_CLIMBS = 120  # more find smaller regions, and each costs a cumulant for the whole crowd
_RESTARTS = 6  # of a descent that ends without success
_POLISHED = 4  # regions at most, as each takes a local search
_DEAR = 25.0  # a point whose exponent is this far above the least adds nothing
_NEAR = 12  # times whose cost is within this of the least still matter, and get the finer grid
_EARLIEST = 1e-2  # of a move, in continuous time, where a hit may come before the first
_NOT_RANDOM = 1e-12  # a direction with less variance, in squared spreads, has only rounding
_WILD = 25.0  # the log boost of a rate, beyond making the rarest move usual, that no likely path needs
_STATES_TRIED = 6  # for a curve that depends on the state, as each costs an evaluation

_CROWD = 48  # times the squared dimension, since directions multiply with it
_LEAST_CROWD, _MOST_CROWD, _CROWD_STATES = 16, 600, 6000  # coverage against time; the last bounds crowd × states
_EDGE_HALVINGS, _CROSSING_HALVINGS = 12, 9  # each costs a cumulant; the climb refines a crossing further
_CROSSINGS = 12  # kept for each of the crowd, which bounds the cost of halving
_LEAST_CLIMBERS = 64  # also on a line, since they search the times too
_LOG_SPREAD = 3  # the range of the log size of their first tilts, as the target's rarity is unknown
_SEED_POOL, _INWARD = 4, 1.01  # seeds come from this many cheap points a climber, and start just inside the piece
_GREEDY = 30  # the last climbs only descend, to end near the dominating points

_TIED = 1.05  # costs within this ratio may change places when they are polished
_APART = 0.5  # of a tilt's length: a nearer one belongs to the same region
_PROBE = 0.9  # of the start, where the margins' change gives them a scale
_SOONER, _LATER, _BOX = 1e-3, 1e3, 2.0  # multiples of the time and the tilt that keep a descent near its start
_TOLERANCE, _ITERATIONS = 1e-12, 30  # tight, as `decay` takes differences of costs; a good start needs few steps
_OUTSIDE, _MOST_RISE = 1e-7, 1.1  # a descent that ends further outside, or dearer by more, has failed


@dataclass(frozen=True)
class Candidates:
    """Tilts in whitened coordinates, each with a time and the cost of its point."""

    tilt: Floats
    time: Floats
    cost: Floats

    def __len__(self) -> int:
        return len(self.time)

    def take(self, which: Ints | Bools) -> Candidates:
        return Candidates(*(getattr(self, f.name)[which] for f in fields(self)))

    @staticmethod
    def joined(parts: list[Candidates]) -> Candidates:
        return Candidates(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Candidates)))


@dataclass(frozen=True)
class _Rays:
    """The last three have a row for each direction."""

    directions: Floats
    radii: Floats
    drifts: Floats
    costs: Floats  # in a unit of time


def tilt_basis(aims: Aims) -> Floats:
    """Rows that span the tilts of the walks in the target, scaled so that a move has unit variance along each."""
    pieces, kernel = aims.reachable[0], aims.kernel
    used = {leaf.index for piece in pieces for leaf in leaves(piece.curve) if isinstance(leaf, Walk)}
    used |= {int(walk) for piece in pieces for walk in np.flatnonzero(piece.normals.any(axis=0))}
    axes = kernel.lifted(np.eye(len(aims.origin))[sorted(used)])
    spreads = np.abs(axes) @ kernel.spreads
    axes = axes / np.where(spreads > 0, spreads, 1.0)[:, None]
    covariance = np.where(np.isfinite(kernel.covariance), kernel.covariance, np.diag(kernel.spreads**2 * kernel.pace))
    values, vectors = np.linalg.eigh(axes @ covariance @ axes.T / kernel.pace)
    return np.asarray((vectors[:, values > _NOT_RANDOM] / np.sqrt(values[values > _NOT_RANDOM])).T @ axes)


def margins_of(condition: Expr) -> list[Expr]:
    """Formulas that are all at least 0 where the condition holds, and rise toward it elsewhere."""
    match condition:
        case Op("lt" | "le", (left, right)):
            return [apply("sub", right, left)]
        case Op("and", operands):
            return [margin for operand in operands for margin in margins_of(operand)]
    return [number(1e300 if condition == TRUE else -math.inf)]


class PointSearch:
    def __init__(self, aims: Aims, piece: Polyhedron, basis: Floats, rng: Generator) -> None:
        self.aims, self.rows, self.basis, self.rng = aims, aims.timely_rows(piece), basis, rng
        self.normals = piece.normals
        # The eigenvector takes long to find at wild tilts, and most tilts tried here are wild.
        self.cumulant = Cumulant(
            aims.cumulant.kernel, most_log_boost=_WILD + max(-math.log(aims.kernel.weight.min() / aims.kernel.pace), 0)
        )
        self.curves = [substitute(margin, aims.kernel.leaves) for margin in margins_of(piece.curve)]
        allowed = np.flatnonzero(self.rows.allowed)
        varies = any(uses(curve, State) for curve in self.curves)
        self.states = allowed[
            np.unique(np.linspace(0, len(allowed) - 1, _STATES_TRIED if varies else 1).astype(np.intp))
        ]
        # The cumulant costs more with more states, and a line needs only two rays.
        self.crowd = max(
            _LEAST_CROWD, min(_CROWD * len(basis) ** 2, _MOST_CROWD, _CROWD_STATES // aims.kernel.graph.states)
        )

    def run(self) -> Candidates:
        """Points in the piece, the cheapest of them near its dominating points."""
        rays = self._rays(self._directions())
        times = self.times(self.rows.first, self.rows.last)
        found = self._crossings(rays, times)
        if len(found) and len(times) > 1:
            near = found.time[found.cost <= found.cost.min() + _NEAR]
            if self.rows.last == math.inf and near.max() >= times[-1]:
                raise NoValidMethod(
                    "the target does not grow much rarer with time, so hits too late to simulate may carry its "
                    "probability, or make it certain; give the query a horizon with `within`"
                )
            before, after = times[times < near.min()], times[times > near.max()]
            finer = self.times(before.max(initial=times[0]), after.min(initial=times[-1]))
            found = Candidates.joined([found, self._crossings(rays, finer)])
        return Candidates.joined([found, self._climb(found, times)])

    def polish(self, points: Candidates) -> float:
        """The least cost, to many digits. Regions whose costs the search cannot tell apart are each polished."""
        points = points.take(np.argsort(points.cost))
        least, points = math.inf, points.take(points.cost < _TIED * points.cost[0])
        for _ in range(_POLISHED):
            if len(points):
                least = min(least, self._descend(points.tilt[0], float(points.time[0]), float(points.cost[0])))
                apart = np.linalg.norm(points.tilt - points.tilt[0], axis=1) > _APART * np.linalg.norm(points.tilt[0])
                points = points.take(apart)
        return least

    def _descend(self, tilt: Floats, time: float, cost: float) -> float:
        """The least cost near one point, by a local method. The unknowns are the tilt and the log of the time."""
        from scipy.optimize import Bounds, NonlinearConstraint, minimize

        size = float(np.linalg.norm(tilt))

        def margins_and_cost(x: Floats) -> tuple[Floats, float]:
            drift, pace = self.velocities(size * x[None, :-1])
            margins = self._each_margin(drift, time * np.exp(x[-1:]))[..., 0]
            return margins[margins.min(axis=1).argmax()], float(pace[0] * time * np.exp(x[-1]) / cost)

        def share_of_cost(x: Floats) -> float:
            return margins_and_cost(x)[1]

        start = np.append(tilt / size, 0.0)
        units = np.abs(margins_and_cost(_PROBE * start)[0] - margins_and_cost(start)[0])
        units[~((units > 0) & (units < np.inf))] = 1.0
        span = (
            math.log(max(self.rows.first, _SOONER * time) / time),
            math.log(min(self.rows.last, _LATER * time) / time),
        )
        descend = partial(
            minimize,
            share_of_cost,
            method="SLSQP",
            bounds=Bounds(*np.array([(-_BOX, _BOX)] * len(self.basis) + [span]).T),
            constraints=[NonlinearConstraint(lambda x: margins_and_cost(x)[0] / units, 0.0, math.inf)],
            tol=_TOLERANCE,
            options={"maxiter": _ITERATIONS},
        )
        before = math.inf
        for _ in range(_RESTARTS):
            best = descend(start)
            (margins, share), start = margins_and_cost(best.x), best.x
            inside = (margins > -_OUTSIDE * units).all() and share < _MOST_RISE
            # Rounding can keep the solver from reporting success, but then a fresh start gains nothing either.
            if inside and (best.success or abs(share - before) < _OUTSIDE):
                return cost * share
            before = share
        raise NotApplicable("the search for the cheapest point of the curved target does not converge")

    def velocities(self, tilts: Floats) -> tuple[Floats, Floats]:
        """The drift under each tilt, and its cost in a unit of time; NaN outside the cumulant's domain."""
        found = self.cumulant.at(tilts @ self.basis)
        usable = np.isfinite(found.value) & (np.abs(found.drift) < 1e100).all(axis=1)
        drift = np.where(usable[:, None], found.drift, np.nan)
        cost = np.maximum(np.einsum("jw,jw->j", found.theta, drift) - np.where(usable, found.value, 0.0), 0.0)
        return self.aims.kernel.in_walks(drift), cost

    def margins(self, drifts: Floats, time: Floats | float) -> Floats:
        """How far inside the piece paths with these drifts (..., walks) are at that time; -inf where undefined."""
        return np.asarray(self._each_margin(drifts, time).min(axis=1).max(axis=0))

    def _each_margin(self, drifts: Floats, time: Floats | float) -> Floats:
        """(states, conditions, ...)."""
        moved = np.moveaxis(drifts, -1, 0) * time
        walks = moved + self.aims.origin.reshape(-1, *[1] * (moved.ndim - 1))
        planes = [
            np.tensordot(normal, moved, 1) + slope * time - gap
            for normal, slope, gap in zip(self.normals, self.rows.slopes, self.rows.gaps, strict=True)
        ]
        frames = (Frame(np.array([float(state)]), walks, time) for state in self.states)
        margins = np.array([[evaluate(c, frame) + 0 * moved[0] for c in self.curves] + planes for frame in frames])
        return np.where(np.isnan(margins), -np.inf, margins)

    def _directions(self) -> Floats:
        axes = np.eye(len(self.basis))
        scattered = self.rng.standard_normal((self.crowd // 2 * (len(axes) > 1), len(axes)))
        half = np.vstack([axes, scattered / np.linalg.norm(scattered, axis=1, keepdims=True)])
        return np.vstack([half, -half])

    def times(self, first: float, last: float) -> Floats:
        move = 1 / self.aims.kernel.pace
        high = last if last < math.inf else first + _LATEST * move
        low = min(max(first, _EARLIEST * min(move, high) if self.aims.kernel.continuous else 1.0), high)
        return np.unique(self.allowed_times(np.geomspace(low, high, _TIMES) if low > 0 else np.zeros(1)))

    def allowed_times(self, times: Floats) -> Floats:
        rounded = times if self.aims.kernel.continuous else np.maximum(np.round(times), 1.0)
        return np.clip(rounded, self.rows.first, self.rows.last)

    def _rays(self, directions: Floats) -> _Rays:
        """Where the cumulant's domain ends, the radii crowd toward that edge, since the drift may explode there."""

        def along(radii: Floats) -> _Rays:
            drifts, costs = self.velocities((directions[:, None] * radii[..., None]).reshape(-1, len(self.basis)))
            return _Rays(directions, radii, drifts.reshape(*radii.shape, -1), costs.reshape(radii.shape))

        rays = along(np.tile(_RADII, (len(directions), 1)))
        ending = np.isnan(rays.costs).any(axis=1)
        if not ending.any():
            return rays
        beyond = np.maximum(np.isnan(rays.costs[ending]).argmax(axis=1), 1)
        inner, outer = _RADII[beyond - 1], _RADII[beyond]
        for _ in range(_EDGE_HALVINGS):
            middle = (inner + outer) / 2
            outside = np.isnan(self.velocities(directions[ending] * middle[:, None])[1])
            inner, outer = np.where(outside, inner, middle), np.where(outside, middle, outer)
        rays.radii[ending] = _RADII * inner[:, None] / (_RADII + inner[:, None] + 1e-300)
        return along(rays.radii)

    def _crossings(self, rays: _Rays, times: Floats) -> Candidates:
        """For each ray and time, the first point in the piece. Those too dear to matter are left out."""
        inside = np.array([self.margins(rays.drifts, time) >= 0 for time in times])
        moment, ray = np.nonzero(inside.any(axis=2))
        time, beyond = times[moment], inside[moment, ray].argmax(axis=1)
        short = np.maximum(beyond - 1, 0)
        least, cost = time * rays.costs[ray, short], time * rays.costs[ray, beyond]
        kept = np.flatnonzero(least <= cost.min(initial=np.inf) + _DEAR)
        kept = kept[np.argsort((least + cost)[kept])[: _CROSSINGS * self.crowd]]
        directions, time, cost = rays.directions[ray[kept]], time[kept], cost[kept]
        inner, outer = rays.radii[ray, short][kept], rays.radii[ray, beyond][kept]
        for _ in range(_CROSSING_HALVINGS * bool(len(kept))):
            middle = (inner + outer) / 2
            drift, pace = self.velocities(directions * middle[:, None])
            met = self.margins(drift, time) >= 0
            inner, outer = np.where(met, inner, middle), np.where(met, middle, outer)
            cost = np.where(met, pace * time, cost)
        return Candidates(directions * outer[:, None], time, cost)

    def _climb(self, found: Candidates, times: Floats) -> Candidates:
        """Outside the piece a walker takes any step that brings it nearer; inside, it samples exp(−cost)."""
        rng, count = self.rng, max(self.crowd, _LEAST_CLIMBERS)
        time = rng.choice(times, count)
        tilt = rng.standard_normal((count, len(self.basis))) * np.exp(rng.uniform(0, _LOG_SPREAD, (count, 1)))
        tilt /= np.sqrt(1 + time * self.aims.kernel.pace * len(self.basis))[:, None]
        if len(found):
            seeds = found.take(rng.choice(np.argsort(found.cost)[: _SEED_POOL * count], count // 2))
            tilt[: len(seeds)], time[: len(seeds)] = seeds.tilt * _INWARD, seeds.time
        margin, cost, visited = np.full(count, -np.inf), np.full(count, np.inf), []
        new_tilt, new_time = tilt, time
        for climb in range(_CLIMBS):
            drift, pace = self.velocities(new_tilt)
            new_margin, new_cost = self.margins(drift, new_time), pace * new_time
            cheaper = (new_margin >= 0) & (
                new_cost < cost + rng.standard_exponential(count) * (climb < _CLIMBS - _GREEDY)
            )
            moves = np.where(margin >= 0, cheaper, new_margin > margin)
            tilt, time = np.where(moves[:, None], new_tilt, tilt), np.where(moves, new_time, time)
            margin, cost = np.where(moves, new_margin, margin), np.where(moves, new_cost, cost)
            if climb % 15 == 14:  # seldom enough that the points differ
                visited.append(Candidates(tilt, time, cost).take(margin >= 0))
            new_tilt, new_time = self._step(tilt, time)
        return Candidates.joined(visited)

    def _step(self, tilt: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Turns, stretches and delays, each by a size drawn from three orders of magnitude."""
        rng = self.rng
        turn, stretch, delay = 10 ** rng.uniform(-3, 0, (3, len(time))) * rng.standard_normal((3, len(time)))
        size = np.linalg.norm(tilt, axis=1)
        turned = tilt + (turn * size)[:, None] * rng.standard_normal(tilt.shape)
        later = self.allowed_times(np.minimum(time * np.exp(delay), self.rows.first + _LATEST / self.aims.kernel.pace))
        size = size * np.exp(stretch) * np.sqrt(time / np.maximum(later, 1e-300))
        return turned * (size / (np.linalg.norm(turned, axis=1) + 1e-300))[:, None], later
