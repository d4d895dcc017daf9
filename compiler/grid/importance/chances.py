"""Tabulates v(time left, state, gap), the chance that the walks pass one plane.

With S the law of a stride of length L and its last state y, and hit(y, g) the event's indicator:

    before the event can count:  v(τ + L, x, g) = E v(τ, y, g − S),
    while it counts:             v(τ + L, x, g) = v(L, x, g) + E (1 − hit) v(τ, y, g − S).

The first is exact. The second counts twice a path that crosses, returns and crosses again, and sees a `before` only at
the ends of strides; both leave it too high by a modest factor. Strides are powers of 2, so any horizon costs its
logarithm, and `ever` is the limit. The chance has a floor, well below its value at the start, so it is never 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from lundberg.compiler.grid.importance.axis import Axis, Stride, Strides
from lundberg.compiler.grid.importance.knots import fitted
from lundberg.compiler.grid.importance.strata import Slicer, Strata
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.numerics.profiles import FAR, ChanceTable, GapProfile
from lundberg.runtime.spec import check_deadline

Row = tuple[GapProfile, ...]  # by state

_MARGIN = 10.0  # how far the floor lies below the log chance at the start
_FIRST_DEPTH, _MOST_DEPTH = 40.0, 320.0  # of the floor. A product of two masses must still be a double
_JUMPS_IN_TICK = 1 / 64  # the share of the counts' variance that a tick with at most one jump loses
_FINEST = 1024  # no row is shorter than a span of time over this, and no tick longer
_ROWS, _ROWS_PER_LEVEL = 32, 0.5  # at least, in a span of time; the log chance then moves by 2 at most within one
_EARLY_ROWS = 3  # halvings toward a span's start, where a regime that must last to its end has to begin
_MOST_DOUBLINGS = 80  # of a tick, toward `ever`
_ENDLESS = 2.0**30  # ticks, for the depth of a table without a horizon
_GONE, _LINGERING = 30.0, 0.05  # `ever` has settled when all but this share of paths are this many gaps away
_FARTHEST = 1e9  # gaps: a larger jump could only help paths that are too long to run
_LATE = 0.003  # the share of hits that may come after the latest time, when roulette thins the paths out
_FEW_SPANS = 8  # of a lattice, within one row
_FOREIGN = 4  # of the knots of a state that a stride seldom ends in, one in this many is tried


@dataclass(frozen=True)
class Tabulation:
    axis: Axis
    table: ChanceTable
    laws: dict[int, Strata]  # by the kernel's increment
    log_chance: float  # at the start
    life: float  # the mean time to a hit, or the horizon
    latest: float  # the time by which nearly all hits have come


def tabulated(axis: Axis, exponent: float, deadline: float) -> Tabulation:
    """`exponent` is a guess at minus the log chance. Raises `NotApplicable` for a chance too small for the table."""
    depth = max(_FIRST_DEPTH, exponent + 2 * _MARGIN)
    while True:
        backward = _Backward(axis, min(depth, _MOST_DEPTH), deadline)
        exponent = -backward.log_at_start(backward.first_row)
        if exponent < backward.depth - _MARGIN:
            life, latest = (axis.rows.first + time for time in backward.open.lives)
            return Tabulation(axis, backward.table(exponent), backward.laws, -exponent, life, latest)
        if depth >= _MOST_DEPTH:
            raise NotApplicable(f"the table of chances ends at 1e-{(_MOST_DEPTH - _MARGIN) / math.log(10):.0f}")
        depth = exponent + 2 * _MARGIN if exponent < depth - 1 else 2 * depth


class _Backward:
    def __init__(self, axis: Axis, depth: float, deadline: float) -> None:
        self.axis, self.depth, self.deadline, self.floor = axis, depth, deadline, math.exp(-depth)
        kernel, first, last = axis.kernel, axis.rows.first, axis.rows.last
        pace = float(kernel.leaving.max())
        self.slicer = Slicer(axis.normal, depth + math.log1p(min(last * pace, _ENDLESS)))
        self.laws = {law: self.slicer.of(kernel.increments[law]) for law in np.unique(kernel.law).tolist()}
        self.hit = tuple(self._indicator(edge) for edge in axis.edges)
        self.open = _Span(self, last - first, self.hit, counts=True)
        self.waiting = _Span(self, first, self.open.whole, counts=False)
        self.first_row = self.waiting.whole

    def log_at_start(self, row: Row) -> float:
        logs = np.array([profile.at(np.array(self.axis.gap)) for profile in row])
        return float(log_sum(self.axis.kernel.log_start + logs))

    def table(self, exponent: float) -> ChanceTable:
        first, last = self.axis.rows.first, self.axis.rows.last
        rows = max(_ROWS, _ROWS_PER_LEVEL * exponent)
        listed = [*self.waiting.rows(0.0, rows), *self.open.rows(first, rows)]
        listed.append((last, self.open.whole if last == math.inf else self.hit))
        speeds = [np.zeros(len(self.hit))]
        for (time, row), (later, after) in pairwise(listed):
            speeds.append(_speeds(self.axis, row, after, later - time, speeds[-1], -exponent))
        times, profiles = zip(*listed, strict=True)
        return ChanceTable(np.array(times), profiles, np.array(speeds[1:]))

    def earlier(self, stride: Stride, row: Row, passing: Row | None) -> Row:
        """The chances one stride before `row`. `passing` are those of a hit within the stride, where hits count."""
        check_deadline(self.deadline)
        return tuple(self._profile(state, stride, row, passing) for state in range(len(row)))

    def _profile(self, state: int, stride: Stride, row: Row, passing: Row | None) -> GapProfile:
        axis, ends, wall = self.axis, stride[state], self.axis.wall
        counted = passing is not None and row is not self.hit  # whether `passing` holds the hits at the stride's end

        def log_chance(gaps: Floats) -> Floats:
            chance = np.zeros(len(gaps)) if passing is None else np.exp(passing[state].at(gaps)) - self.floor
            for end, cloud in ends.items():
                after = gaps - cloud.points[:, None]
                rest = np.exp(row[end].at(after)) - self.floor
                chance += cloud.masses @ (rest * (after >= axis.edges[end]) if counted else rest)
            return np.log(np.where(gaps < wall, chance.clip(0, 1), 0.0) + self.floor)

        guesses = [self.hit[state].knots[1:-1], *([passing[state].knots[1:-1]] if passing else [])]
        guesses.append(wall + np.array([-axis.resolution, 0.0]) if wall < math.inf else np.empty(0))
        usual = max(ends, key=lambda end: ends[end].masses.sum(), default=None)
        for end, cloud in ends.items():
            knots, every = row[end].knots[1:-1], 1 if end == usual else _FOREIGN
            outermost = knots[[0, -1]] + cloud.points[[0, -1]]
            guesses += [knots[::every] + cloud.median, cloud.points[:: 2 * every] + _front(row[end]), outermost]
        return fitted(log_chance, np.concatenate(guesses), axis.gap, axis.resolution)

    def _indicator(self, edge: float) -> GapProfile:
        if edge == -math.inf:
            return GapProfile(np.array([-FAR, 0.0, FAR]), np.full(3, -self.depth))
        knots = np.array([-FAR, edge - self.axis.resolution, edge + self.axis.resolution, FAR])
        return GapProfile(knots, np.array([0.0, 0.0, -self.depth, -self.depth]))


class _Span:
    """A span of time in which hits count throughout, or not at all. Rows are numbered by the ticks left."""

    def __init__(self, backward: _Backward, length: float, end: Row, counts: bool) -> None:
        self.backward, self.length, self.counts = backward, length, counts
        self.tick = self._tick() if backward.axis.kernel.continuous and length else 1.0
        self._rows = {0: end}

    @cached_property
    def ticks(self) -> int:
        return round(self.length / self.tick) if self.length < math.inf else self._settled()

    @property
    def whole(self) -> Row:
        return self.row(self.ticks)

    @cached_property
    def lives(self) -> tuple[float, float]:
        """The mean time to a hit, and a time by which nearly all have come."""
        if self.length < math.inf:
            return self.length, self.length
        ticks = 2.0 ** np.arange(self.ticks.bit_length())
        logs = np.array([self.backward.log_at_start(self.row(int(left))) for left in ticks])
        later = np.append(1.0, -np.expm1(logs - logs.max()))
        last = int(np.argmax(later[1:] < _LATE))
        return self.tick * float(later[: last + 1] @ np.diff(ticks[: last + 1], prepend=0)), self.tick * ticks[last]

    def row(self, left: int) -> Row:
        if left not in self._rows:
            # A stride no longer than the rest of the time finds a profile that is smooth on the scale of its points.
            length = min(left & -left, _power_below(max(left // 2, 1)))
            stride, passing = self._strides.of(length.bit_length() - 1), None
            if self.counts:
                passing = self.row(length if left > 1 else 0)
            self._rows[left] = self.backward.earlier(stride, self.row(left - length), passing)
        return self._rows[left]

    def rows(self, start: float, count: float) -> list[tuple[float, Row]]:
        """With their times, rising. They are even, but closer toward both ends."""
        if self.length in (0, math.inf):
            return [(start, self.whole)] if self.length else []
        longest, left = _power_below(max(self.ticks / count, 1)), _power_below(max(self.ticks / _FINEST, 1))
        lefts = {self.ticks}
        while left < self.ticks:
            lefts.add(left)
            left += min(longest, _power_below(max(left / 2, 1)))
        for halvings in range(1, _EARLY_ROWS + 1):
            step = max(longest >> halvings, 1)
            lefts.add((self.ticks - 1) // step * step)
        return [(start + (self.ticks - n) * self.tick, self.row(n)) for n in sorted(lefts - {0}, reverse=True)]

    @cached_property
    def _strides(self) -> Strides:
        backward = self.backward
        depth = backward.depth + math.log(self.length / self.tick if self.length < math.inf else _ENDLESS)
        return Strides(backward.axis, backward.slicer, backward.laws, self.tick, depth)

    def _tick(self) -> float:
        axis, length = self.backward.axis, self.length
        jumps = _JUMPS_IN_TICK / float(axis.kernel.leaving.max())
        if length < math.inf:
            return float(length / 2 ** math.ceil(math.log2(max(length / jumps, _FINEST))))
        crossings = np.abs(axis.drifts).max() / axis.length + axis.variances.max() / axis.length**2
        return float(1 / max(1 / jumps, _FINEST * crossings))

    def _settled(self) -> int:
        """The ticks after which paths are too far from the plane for any jump, and the chance has stopped growing."""
        axis, at_start = self.backward.axis, self.backward.log_at_start
        largest = max((cloud.points[-1] for ends in self._strides.of(0) for cloud in ends.values()), default=0.0)
        reach = min(_GONE * axis.length + np.clip(largest, 0, _FARTHEST * axis.length), axis.room)
        for doublings in range(_MOST_DOUBLINGS):
            stride, ticks = self._strides.of(doublings), 1 << doublings
            near = max(sum(c.masses[np.abs(c.points) < reach].sum() for c in ends.values()) for ends in stride)
            if near < _LINGERING and at_start(self.row(2 * ticks)) - at_start(self.row(ticks)) < _LATE / 4:
                return 2 * ticks
        raise NotApplicable("hits go on coming for ever, so a table of chances does not settle")


def _power_below(number: float) -> int:
    return 1 << int(number).bit_length() - 1


def _front(profile: GapProfile) -> float:
    """The gap at which the chance has fallen to half of its greatest."""
    return float(np.interp(math.log(2) - profile.logs[0], -profile.logs[1:-1], profile.knots[1:-1]))


def _speeds(axis: Axis, row: Row, after: Row, time: float, former: Floats, log_start: float) -> Floats:
    """For each state, the speed that best carries its profile into the later one. Its own front alone may leap.

    A profile may have several fronts. Paths seldom fall below their chance at the start, so lower ones have no say.
    """
    if time == math.inf:
        return np.zeros(len(row))
    fronts = [(_front(early) - _front(late)) / time for early, late in zip(row, after, strict=True)]
    # Never another state's speed: paths that stay in this one would then see their own front in the wrong place.
    speeds = np.column_stack([np.zeros(len(row)), former, axis.drifts, fronts])
    if axis.span:  # a shift by part of a span would put paths on the wrong side of a cliff
        few = np.abs(speeds) * time < _FEW_SPANS * axis.span
        whole = np.rint(speeds / axis.span) * axis.span
        speeds = np.where(few, 0.0 if axis.kernel.continuous else whole, speeds)
    misfits = [
        np.abs(late.at(early.knots[1:-1] - time * own[:, None]) - early.logs[1:-1]) @ (early.logs[1:-1] > log_start)
        for early, late, own in zip(row, after, speeds, strict=True)
    ]
    return np.asarray(speeds[np.arange(len(row)), np.argmin(misfits, axis=1)])
