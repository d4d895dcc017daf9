"""Searches a curved piece for the points at which heavy-tailed paths are likeliest to be in it.

At the time t a path lies at its drift, plus a light deviation, plus a few jumps from different sources. The deviation
costs its tilt's exponent, and a jump of the size s costs −log(rate · t · P(size > s)). A crowd of such sketches climbs
into the piece and down in cost, and each scales its jumps until they first land inside. None of this is a proof.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.random import Generator

from lundberg.compiler.additive.aims import Aims
from lundberg.compiler.laws.radial.atom import Radial
from lundberg.compiler.methods.big_jump.proposal import Design
from lundberg.compiler.methods.big_jump.skeleton import Shock
from lundberg.compiler.methods.tilt.search import PointSearch, tilt_basis
from lundberg.compiler.targets.regions import Polyhedron
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.spec import check_deadline

_MOST_JUMPS = 3  # in a sketch; with more, a path is seldom forced into the piece
_HEADINGS = 2048  # large draws of each source, which stand for its directions
_LARGE = np.geomspace(10, 1e4, _HEADINGS)  # in spreads: their sizes
_CROWD = 8  # times the light-tailed search's, as the sketches differ in their sources too
_CLIMBS, _HEAT = 20, 1.5  # a sketch may grow dearer by about the heat, so that the dear parts of the piece are seen too
_SCAN, _ZOOM, _ZOOMS = np.linspace(-2, 40, 22), np.linspace(0, 1, 7), 4  # the log of the jumps' scale, in spreads
_REDRAWN = 0.3  # of the headings in a climb; they cannot be turned, as a law may allow only some
_LOG_SPREAD = 2.0  # of the sizes of two jumps, and of a first tilt around one deviation
_STRETCH = 1.01  # of a size, to read the slope of its tail


@dataclass(frozen=True)
class Landings:
    """Points of the piece, with how each is reached. A jump that is not made has the size and the cost 0."""

    time: Floats
    moved: Floats  # (points, walks): from the line of the drift
    theta: Floats  # (points, walks): the light part's tilt
    light_cost: Floats
    source: Ints  # (points, jumps)
    jump: Floats  # (points, jumps, walks)
    jump_cost: Floats  # (points, jumps)
    scale: Floats  # (points, jumps): the share of its size over which a jump's tail falls by a factor e

    @property
    def cost(self) -> Floats:
        return np.asarray(self.light_cost + self.jump_cost.sum(axis=1))

    def take(self, which: Ints | Bools | int) -> Landings:
        return Landings(*(getattr(self, f.name)[which] for f in fields(self)))

    @staticmethod
    def joined(parts: list[Landings]) -> Landings:
        return Landings(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Landings)))


@dataclass(frozen=True)
class _Sketches:
    time: Floats
    tilt: Floats  # (sketches, basis), in deviations of the whole path
    source: Ints  # (sketches, jumps)
    heading: Ints
    size: Floats  # in the source's spreads, up to a common scale


class LandingSearch:
    """`design` has as its shocks all the draws that are heavy along some walk of the target."""

    def __init__(self, design: Design, piece: Polyhedron, rng: Generator) -> None:
        problem, shocks = design.problem, design.skeleton.shocks
        light = Aims(design.light, problem.targets, problem.aims.origin, problem.budget)
        self._design, self._rng, self._light = design, rng, PointSearch(light, piece, tilt_basis(problem.aims), rng)
        self._sizes: list[tuple[Projection, float, float]] = []  # each with its spread and its rate
        pools = [self._pool(shock) for shock in shocks]
        self.headings, self._kinds = (np.array(column) for column in zip(*pools, strict=True))
        self._moderate = sum(map(_moderate_covariance, shocks), np.zeros((design.kernel.dimension,) * 2))

    def run(self) -> Landings:
        sketches, found = self._first(), []
        standing = np.full((2, len(sketches.time)), -np.inf)  # the margin up to 0, and minus the cost
        tried = sketches
        for _ in range(_CLIMBS):
            check_deadline(self._design.problem.budget.deadline)
            landings, margin = self._land(tried)
            inside = (margin >= 0) & (landings.cost < np.inf)
            found.append(landings.take(inside))
            cheaper = landings.cost < _HEAT * self._rng.standard_exponential(len(margin)) - standing[1]
            moves = np.where(standing[0] >= 0, inside & cheaper, margin >= standing[0])
            standing[:, moves] = np.minimum(margin, 0.0)[moves], -landings.cost[moves]
            for field in fields(sketches):
                getattr(sketches, field.name)[moves] = getattr(tried, field.name)[moves]
            tried = self._step(sketches)
        return Landings.joined(found)

    def costs(self, source: Ints, heading: Ints, sizes: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Of jumps that are these multiples of their headings, with the scales of their tails."""
        cost, scale, times = np.zeros(sizes.shape), np.ones(sizes.shape), np.broadcast_to(time, sizes.shape)
        for kind, (size, spread, rate) in enumerate(self._sizes):
            own = (self._kinds[source, heading] == kind) & (sizes > 0)
            tail, further = (size.log_tail(spread * sizes[own] * stretch) for stretch in (1.0, _STRETCH))
            cost[own] = np.maximum(-np.log(rate * times[own]) - tail, 0.0)
            scale[own] = 1 / np.fmax((tail - further) / np.log(_STRETCH), 1.0)
        return cost, scale

    def _pool(self, shock: Shock) -> tuple[Floats, Ints]:
        """Jumps of the walks by large draws that are scaled to one spread, and the law of each one's size."""
        units, kinds = [], []
        for size, spread, draws in _large_draws(shock, self._rng):
            units.append(spread * (shock.term.loading @ draws).T)
            kinds.append(np.full(_HEADINGS, len(self._sizes)))
            self._sizes.append((size, spread, shock.rate))
        kept = self._rng.permutation(len(units) * _HEADINGS)[:_HEADINGS]
        return np.vstack(units)[kept], np.concatenate(kinds)[kept]

    def _first(self) -> _Sketches:
        rng, light, count = self._rng, self._light, _CROWD * self._light.crowd
        source = np.argsort(rng.random((count, len(self.headings))), axis=1)[:, :_MOST_JUMPS]
        # One sketch in several has no jump, and the others have each number of jumps equally often.
        made = np.arange(source.shape[1]) < np.ceil(rng.uniform(-0.2, 1, (count, 1)) * source.shape[1])
        tilt = rng.standard_normal((count, len(light.basis))) * np.exp(rng.uniform(-1, 1, (count, 1)) * _LOG_SPREAD)
        return _Sketches(
            rng.choice(light.times(light.rows.first, light.rows.last), count),
            np.where(made[:, :1], tilt / np.exp(_LOG_SPREAD), tilt),
            source,
            rng.integers(_HEADINGS, size=source.shape),
            made * np.exp(_LOG_SPREAD * rng.random((count, 1)) * rng.standard_normal(source.shape)),
        )

    def _step(self, old: _Sketches) -> _Sketches:
        """Each part changes by a size drawn from two orders of magnitude."""
        rng, count = self._rng, len(old.time)
        delay, turn, stretch, resize = 10 ** rng.uniform(-1.5, 0.5, (4, count, 1))
        length = np.linalg.norm(old.tilt, axis=1, keepdims=True)
        turned = old.tilt + turn * length / 4 * rng.standard_normal(old.tilt.shape)
        redrawn = rng.random(old.size.shape) < _REDRAWN
        return replace(
            old,
            time=self._light.allowed_times(old.time * np.exp(delay[:, 0] * rng.standard_normal(count))),
            tilt=turned * np.exp(stretch / 4 * rng.standard_normal((count, 1))),
            heading=np.where(redrawn, rng.integers(_HEADINGS, size=redrawn.shape), old.heading),
            size=old.size * np.exp(resize / 2 * rng.standard_normal(old.size.shape)),
        )

    def _land(self, sketches: _Sketches) -> tuple[Landings, Floats]:
        """With the margin there, which is below 0 if no scale of the jumps lands inside."""
        design, time = self._design, sketches.time
        tilt = sketches.tilt / np.sqrt(time * design.kernel.pace)[:, None]
        (drift, pace), theta = self._light.velocities(tilt), tilt @ self._light.basis
        pull = theta @ self._moderate
        deviation = (drift - self._light.velocities(0 * tilt[:1])[0] + pull) * time[:, None]
        jumps = self.headings[sketches.source, sketches.heading] * sketches.size[..., None]
        factor, margin = self._scale(design.drift + deviation / time[:, None], jumps.sum(axis=1) / time[:, None], time)
        sizes, jumps = sketches.size * factor[:, None], jumps * factor[:, None, None]
        cost, scale = self.costs(sketches.source, sketches.heading, sizes, time[:, None])
        light_cost = np.nan_to_num((pace + (theta * pull).sum(axis=1) / 2) * time, nan=np.inf)
        moved = deviation + jumps.sum(axis=1)
        return Landings(time, moved, theta, light_cost, sketches.source, jumps, cost, scale), margin

    def _scale(self, drifts: Floats, jumps: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Closes in on the least factor that lands inside, or else on the best margin, which may hide a thin piece."""
        logs, lanes = np.repeat(_SCAN[:, None], len(time), axis=1), np.arange(len(time))
        for _ in range(_ZOOMS + 1):
            margins = self._light.margins(drifts + np.exp(logs)[..., None] * jumps, time)
            best = np.minimum(margins, 0.0).argmax(axis=0)
            found, margin = logs[best, lanes], margins[best, lanes]
            low, high = logs[np.maximum(best - 1, 0), lanes], logs[np.minimum(best + 1, len(logs) - 1), lanes]
            logs = low + _ZOOM[:, None] * (np.where(margin >= 0, found, high) - low)
        return np.exp(found), margin


def _large_draws(shock: Shock, rng: Generator) -> Iterator[tuple[Projection, float, Floats]]:
    """For each axis along which the shock is heavy: the law along it, its spread, and large draws over their size."""
    whole = shock.term.atom
    atom, angles = (whole.radius, whole.angles[:, :_HEADINGS]) if isinstance(whole, Radial) else (whole, 1.0)
    axes = np.eye(len(atom.moments.spread))
    for axis in (*axes, *-axes):
        if atom.tail(axis).heavy:
            size, spread = atom.projection(axis), float(np.abs(axis) @ atom.moments.spread)
            lows = spread * np.where(size.log_tail(spread * _LARGE) > -np.inf, _LARGE, 0.0)
            draws = size.draw_between(rng, lows)
            yield size, spread, draws / np.linalg.norm(draws, axis=0) * angles


def _moderate_covariance(shock: Shock) -> Floats:
    """The usual draws of a shock add up like a Brownian motion, which the light part lacks."""
    moments = shock.term.atom.moments
    covariance = moments.covariance if np.isfinite(moments.covariance).all() else np.diag(moments.spread**2)
    return np.asarray(shock.rate * shock.term.loading @ covariance @ shock.term.loading.T)
