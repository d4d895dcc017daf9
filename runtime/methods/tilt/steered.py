"""Exponential tilting toward a union of polyhedra, aimed anew as the path goes.

A route is one piece of the target, or one order of hitting several targets. It has a table of tilts, and each
tilt's martingale bounds the route's probability from where the path is. For every stride a path takes each route's
tightest bound, and follows one of those tilts, drawn in proportion to the bounds. Its weight changes by the
likelihood ratio of that whole mixture, so a weight never exceeds the sum of the bounds at the start, times the
eigenvectors' spread. With one tilt to a route this is the fixed mixture of Sadowsky and Bucklew. With more, it
steers paths back toward a corner or a deadline, where a fixed tilt lets them stray.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.tilt.martingales import BLOCK, Beginning, Martingales, draw_by_logs, impatience
from lundberg.runtime.methods.tilt.overshoot import Overshoot
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.block import Fates, Paths
from lundberg.runtime.paths.walker import Stretcher
from lundberg.runtime.paths.watch import STOP, Watch

_IMPORTANCE, _STRIDE, _AIMS = 0, 1, 2  # rows of the memo; then come each route's tilt, and each route's bound
_LEAST_BLOCK, _STRAGGLER_STRIDE = 1024, 32  # moves that repay a call, and the longest stride taken to fill one
_LEAST_WIDTH = 256  # paths aimed in one call, however many tilts there are, so that the call is repaid
_FIRST_STRIDE = 4  # moves, where paths can be stopped; it then grows with their age
_UNTILTED_MOVES = 8  # guessed to be left at time 0, when the time gone by says nothing yet


@dataclass(frozen=True)
class Routes:
    """Tilt j of route i is number `i * tilts + j`."""

    met: Ints  # the goals that a path has met when the route applies
    first: Floats  # no hit counts earlier
    climb: Floats  # by tilt: how fast the bound's log rises under it
    pace: Floats  # by tilt: moves in a unit of time


@dataclass(frozen=True)
class Steered:
    walker: Stretcher
    watch: Watch
    martingales: Martingales
    routes: Routes
    beginning: Beginning
    patience: float
    overshoot: Overshoot | None = None
    stride_share: float = 0.7  # of the moves that are left
    # The importance is the bound over (width + √(moves left + finish))^narrowing, as a local limit theorem has it.
    # So paths split as they near the target, where moves cost little and weights vary most.
    finish: float = 3.0
    width: float = 0.0
    narrowing: int = 1
    shortest_stride: int = 8  # short strides steer better and waste fewer moves past the hit; long ones save calls
    longest_stride: int = 64
    observed: bool = False

    def start(self, rng: Generator, count: int) -> Paths:
        paths = self.beginning.paths(rng, count, _AIMS + 2 * len(self.routes.met))
        if len(self.beginning.chosen) == 1 and not self.beginning.warm_up:
            alike = paths.take(np.arange(min(count, 1)))
            self._aim(alike)
            paths.memo[:] = alike.memo
        else:
            self._aim(paths)
        return paths

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        routes = len(self.routes.met)
        aims, before = paths.memo[_AIMS : _AIMS + routes].astype(np.intp), paths.memo[_AIMS + routes :].copy()
        followed = aims[0] if routes == 1 else aims[self.choose_route(rng, before), np.arange(len(paths))]
        fates = self._move(rng, paths, followed)
        after = self._aim(paths)
        paths.log_weight += self.log_ratio(before, np.where(before > -np.inf, after, -np.inf) if routes > 1 else after)
        return fates

    def log_importance(self, paths: Paths) -> Floats:
        return np.asarray(paths.memo[_IMPORTANCE])

    def value(self, paths: Paths) -> Floats | None:
        return self.watch.value(paths)

    def for_an_observer(self) -> "Steered":
        return replace(self, observed=True, overshoot=None)

    def choose_route(self, rng: Generator, bounds: Floats) -> Ints:
        return draw_by_logs(rng, bounds)

    def log_ratio(self, before: Floats, after: Floats) -> Floats:
        return log_sum(before, 0) - log_sum(after, 0)

    def _move(self, rng: Generator, paths: Paths, tilt: Ints) -> Fates:
        # The last few paths take long strides, or the calls would cost more than the moves.
        shortest = min(1 << (_LEAST_BLOCK // len(paths)).bit_length() >> 1, _STRAGGLER_STRIDE, self.longest_stride)
        strides = np.maximum(1 << paths.memo[_STRIDE].astype(np.intp), shortest)
        hit, lost, steps = np.empty(len(paths), np.bool_), np.empty(len(paths), np.bool_), 0
        stretches = []
        for stride in np.flatnonzero(np.bincount(strides)).tolist():
            group = np.flatnonzero(strides == stride)
            for lanes in np.array_split(group, max(1, round(len(group) * stride / BLOCK))):
                part, tilts = paths.take(lanes), tilt[lanes] if len(self.routes.pace) > 1 else None
                stretch = self.walker.stretch(rng, part, tilts, stride)
                fates = self.watch.settle(rng, part, stretch)
                if self.overshoot:
                    steps += self.overshoot.reweigh(rng, part, stretch, fates, tilts)
                paths.put(lanes, part)
                hit[lanes], lost[lanes], steps = fates.hit, fates.lost, steps + fates.steps
                if self.observed:
                    stretches.append((lanes, stretch))
        return Fates(hit, lost, steps, stretches=stretches)

    def _aim(self, paths: Paths) -> Floats:
        """Notes each route's tightest bound and its tilt. Returns the bounds of the tilts that were noted before."""
        routes = len(self.routes.met)
        aims, tightest = paths.memo[_AIMS : _AIMS + routes], paths.memo[_AIMS + routes :]
        former, width = np.empty_like(tightest), max(BLOCK // len(self.routes.pace), _LEAST_WIDTH)
        for first in range(0, len(paths), width):
            lanes = slice(first, first + width)
            bounds = self.martingales.at(paths, lanes)
            if len(bounds) == routes:
                former[:, lanes], aims[:, lanes], tightest[:, lanes] = bounds, np.arange(routes)[:, None], bounds
                continue
            columns = np.arange(bounds.shape[1])
            former[:, lanes] = bounds.take(aims[:, lanes].astype(np.intp) * len(columns) + columns)
            aims[:, lanes], tightest[:, lanes] = _least(bounds, routes)
        if self.watch.goals > 1:
            going = np.where(paths.met == (1 << self.watch.goals) - 1, 0, paths.met)
            tightest[self.routes.met[:, None] != going] = -np.inf
        self._pace(paths, aims, tightest)
        return former

    def _pace(self, paths: Paths, aims: Floats, bounds: Floats) -> None:
        """Notes the importance and the next stride, from the route that is likeliest."""
        lead = (bounds.argmax(axis=0), np.arange(len(paths))) if len(aims) > 1 else (0, slice(None))
        tilt = aims[lead].astype(np.intp)
        left = self._moves_left(paths.time, tilt, bounds[lead], self.routes.first[lead[0]])
        lost_share = self.narrowing * np.log(self.width + np.sqrt(left + self.finish))
        importance = np.minimum(log_sum(bounds, 0), 0.0) - lost_share
        paths.memo[_IMPORTANCE] = importance + impatience(paths.time, self.patience)
        wanted = left * self.stride_share
        if STOP in self.watch.roles:  # most paths that are stopped at all are stopped early
            wanted = np.minimum(wanted, _FIRST_STRIDE + paths.time * self.routes.pace.take(tilt))
        paths.memo[_STRIDE] = np.log2(
            np.clip(wanted, min(self.shortest_stride, self.longest_stride), self.longest_stride)
        )

    def _moves_left(self, time: Floats, tilt: Ints, bound: Floats, first: Floats) -> Floats:
        climb, pace = self.routes.climb.take(tilt), self.routes.pace.take(tilt)
        # Without a tilt nothing says how far the hit is, and the time gone by is the best guess.
        left = np.where(climb > 0, -bound / np.maximum(climb, 1e-300), time + _UNTILTED_MOVES / pace)
        return np.asarray(np.maximum(np.minimum(np.maximum(left, first - time), self.watch.last - time), 0.0) * pace)


def _least(values: Floats, groups: int) -> tuple[Ints, Floats]:
    """The row and the value of each column's least entry, in each group of rows. It overwrites the values.

    Each row's number rides in the last bits of its values, which moves them by 1e-13 at most. That is several times
    faster than `argmin` along a short axis.
    """
    mask, bits = (1 << len(values).bit_length()) - 1, values.view(np.intp)
    bits &= ~mask
    bits |= np.arange(len(values))[:, None]
    least = values.reshape(groups, -1, values.shape[1]).min(axis=1)
    return least.view(np.intp) & mask, least
