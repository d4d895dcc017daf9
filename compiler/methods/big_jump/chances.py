"""Tabulates the chance that the walks pass one plane.

Along the plane's normal the process is taken for one with independent increments: its shocks, whose sum over each
doubling of the time comes from convolution, plus its skeleton, whose tail comes from the cumulant. Let T_t be the tail
of the whole at time t. A path that is past the plane at some time from `first` to `last` either is so at `last`, or has
drifted back across it, so by Beneš's formula the chance is about T_last(gap) + |speed| ∫ density_t(gap) dt.

Unlike the fluid approximation, this holds up where several moderate jumps or the light part matter more than one jump.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.methods.big_jump.sums import SinhGrid, depth
from lundberg.runtime.laws.maths import log_difference
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.methods.big_jump.chances import ROWS_PER_DOUBLING, Chances
from lundberg.runtime.numerics.arrays import Floats

_TABLE = 200.0  # the table reaches this many times as far as the start lies
_BEYOND = 20.0  # and sums follow the drift this many times farther still
_FINE = 3  # times in the integral, for each row of the table
_GRID_MARGIN = 5  # and the grid ends well past that, as sums are rough near its end
_NEAR_FALL = 0.3  # near the plane the log chance falls by less, so one layer of shocks is enough there
_UNITS_A_SPREAD = 4  # the grid must resolve the narrowest law
_LEAST_UNIT = 1e-9  # as a share of the gap, which bounds the number of points
_LEAST_REACH = 10  # units, so that a start on the plane still gets a table
_STEADY_INDEX = 1.5  # under a heavier tail, too much of the mean lies past the grid to centre sums by it
_TIME_MARGIN = 4  # interpolation in time reads two doublings ahead


@dataclass(frozen=True)
class Stream:
    """One source's shocks along the normal."""

    size: Projection
    rate: float
    centre: float
    excess: float  # the mean less the centre; 0 if there is no mean
    spread: float
    index: float  # of the heavier of its two tails
    least: float = 0.0  # no smaller shock is forced


@dataclass(frozen=True)
class Bulk:
    """The skeleton along the normal: its variance, and its cumulant less the mean's part at a ladder of tilts."""

    variance: float
    tilts: Floats
    cumulants: Floats

    def log_tail(self, x: Floats, time: float) -> Floats:
        from scipy.special import log_ndtr

        z = x / math.sqrt(self.variance * time)
        if len(self.tilts):
            exponents = (x[:, None] * self.tilts - time * self.cumulants).max(axis=1)
            z = np.where(x > self.tilts[0] * self.variance * time, np.sqrt(2 * np.maximum(exponents, 0.0)), z)
        return np.asarray(np.minimum.accumulate(log_ndtr(-z)))


@dataclass(frozen=True)
class Line:
    """The process along one normal. `tick` is the shortest time that is told apart, and `step` the grid's fineness."""

    streams: tuple[Stream, ...]
    bulk: Bulk
    speed: float
    gap: float
    first: float
    last: float
    tick: float
    step: float

    def chances(self) -> Chances:
        grid = self.grid
        shown = np.abs(grid.x) <= _TABLE * self._reach
        x = grid.x[shown]
        lefts = self._times(self.last - self.first) if self.last < math.inf else np.array([math.inf])
        opened = self._passing(x, 0.0, lefts)
        if self.speed <= 0:
            opened[:, x <= 0] = 0.0
        width = np.array([self.last - self.first])
        waiting = [self._passing(x, wait, width) for wait in self._times(self.first)] if self.first else []
        logs = np.minimum.accumulate(np.minimum(np.vstack([opened, *waiting]), 0.0), axis=1)
        ahead = logs[:, x > 0]
        near = x[x > 0][np.argmax(ahead < ahead[:, :1] - _NEAR_FALL, axis=1)]
        return Chances(logs, near, grid.unit, grid.step, self.tick, len(lefts), self.first, self.last, self.speed)

    def variance_below(self, sizes: Floats) -> Floats:
        """In a unit of time, of the skeleton and of the shocks up to each size."""
        squares = np.exp(self.grid.log_masses(self._shocks_in_beat)) * np.square(self.grid.middles) / self._beat
        half = self.grid.half
        below = np.cumsum(squares[half + 1 :] + squares[half:0:-1])
        return np.asarray(self.bulk.variance + np.interp(sizes, self.grid.x[half + 1 :], below))

    @cached_property
    def grid(self) -> SinhGrid:
        return SinhGrid(self._unit, self.step, _GRID_MARGIN * _BEYOND * _TABLE * self._reach)

    @cached_property
    def _unit(self) -> float:
        sizes = [stream.spread for stream in self.streams] + [math.sqrt(self.bulk.variance * self.tick)]
        return max(
            min((size for size in sizes if size > 0), default=1.0) / _UNITS_A_SPREAD, _LEAST_UNIT * abs(self.gap)
        )

    @cached_property
    def _reach(self) -> float:
        known = self.last if self.last < math.inf else self.first
        spread = math.sqrt(self.bulk.variance * known) + max((stream.spread for stream in self.streams), default=0.0)
        return abs(self.gap) + abs(self.speed) * (known + self.tick) + spread + _LEAST_REACH * self._unit

    @cached_property
    def _longest(self) -> float:
        return self.last if self.last < math.inf else self.first + _BEYOND * _TABLE * self._reach / -self.speed

    @cached_property
    def _beat(self) -> float:
        """A time within which there is at most one shock."""
        shocks = self.tick * sum(stream.rate for stream in self.streams)
        return float(self.tick / 2 ** math.ceil(math.log2(max(shocks, 1.0)) - 1e-9))

    @cached_property
    def _shocks_in_beat(self) -> Floats:
        x = self.grid.x + self._beat * sum(stream.rate * stream.excess for stream in self.streams)
        idle = max(1 - self._beat * sum(stream.rate for stream in self.streams), 1e-300)
        logs = [math.log(s.rate * self._beat) + s.size.log_tail(x + s.centre) for s in self.streams]
        return np.asarray(np.logaddexp.reduce([*logs, np.where(x < 0, math.log(idle), -1e6)]).clip(max=0))

    @cached_property
    def _depths(self) -> Floats:
        """Of the whole, less its mean, at `tick` and each doubling of it."""
        grid, shocks, time, rows = self.grid, self._shocks_in_beat, self._beat, []
        steady = all(stream.index > _STEADY_INDEX for stream in self.streams)
        while time < _TIME_MARGIN * max(self._longest, self.tick):
            if self.streams and steady and time > self._beat:
                shocks = grid.centred(shocks)
            if time >= self.tick:
                bulk = self.bulk.log_tail(grid.x, time) if self.bulk.variance else None
                rows.append(shocks if bulk is None else grid.add(shocks, bulk) if self.streams else bulk)
            shocks, time = grid.add(shocks, shocks) if self.streams else shocks, 2 * time
        return depth(np.array(rows))

    def _times(self, longest: float, per_doubling: int = ROWS_PER_DOUBLING) -> Floats:
        count = math.ceil(per_doubling * math.log2(max(longest / self.tick, 1.0))) + 1
        return np.asarray(self.tick * 2 ** (np.arange(count) / per_doubling))

    def _log_tails(self, x: Floats, times: Floats) -> Floats:
        """At the points x (times, points)."""
        place = np.clip(np.log2(np.maximum(times / self.tick, 1.0)), 0, len(self._depths) - 1 - 1e-9)
        row, later = place.astype(np.intp), (place % 1)[:, None]
        before, early, late, after = (self._depths.take(row + k, axis=0, mode="clip") for k in range(-1, 3))
        # Where one jump gives way to many, the depth has a corner between two rows, and their chord is too low.
        bends = 2 * early - before - late, 2 * late - early - after
        lift = np.minimum(later * bends[0], (1 - later) * bends[1]).clip(0)
        depths = (1 - later) * early + later * late + lift
        column, share = self.grid.locate(x)
        low, high = np.take_along_axis(depths, column, 1), np.take_along_axis(depths, column + 1, 1)
        return np.asarray(-np.exp(low + share * (high - low)))

    def _passing(self, x: Floats, wait: float, widths: Floats) -> Floats:
        """The log chance at each distance, for windows of these widths that open after the wait."""
        widths, away = np.minimum(widths, self._longest), max(-self.speed, 0.0)
        at_end = self._log_tails(x + away * widths[:, None], wait + widths)
        if not away:
            return at_end
        times = self._times(widths.max(), _FINE * ROWS_PER_DOUBLING)
        times = np.union1d(np.append(times[times < widths.max()], 0.0) if wait else times, widths)
        middles = wait + (times[1:] + times[:-1]) / 2
        ends = (self._log_tails(x + away * edge[:, None], middles) for edge in (times[:-1], times[1:]))
        returned = np.logaddexp.accumulate(np.vstack([np.full(len(x), -np.inf), log_difference(*ends)]), axis=0)
        return np.asarray(np.logaddexp(at_end, returned[np.searchsorted(times, widths)]))
