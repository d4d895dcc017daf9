"""Rough tails of sums, as logs on a grid that is linear near 0 and geometric far from it.

P(A + B > x) = P(A ≤ x/2, B > x − A) + P(B ≤ x/2, A > x − B) + P(A > x/2) P(B > x/2). Each integral runs over the
smaller term, where the grid is fine enough for it. Tails are interpolated in log(−log tail), which is close to straight
for normal, Weibull and power tails alike. The log of a tail comes out right to a few per cent.
"""

from functools import cached_property

import numpy as np

from lundberg.runtime.laws.maths import log_difference, log_mean_exp
from lundberg.runtime.numerics.arrays import Floats, Ints

_DEEPEST = 1e5  # -log of the smallest tail: far below any answer, yet finite, so that it can be interpolated
_SHALLOWEST = 1e-15  # and of the largest, which is 1 but for rounding
_LEAST_POWER = 1.3  # of the tail past the grid, whose mean would blow up near the power 1
_LOG_NEGLIGIBLE = -50.0  # terms this far below the largest are lost in rounding


def depth(log_tail: Floats) -> Floats:
    return np.log(np.clip(-log_tail, _SHALLOWEST, _DEEPEST))


class SinhGrid:
    def __init__(self, unit: float, step: float, extent: float) -> None:
        self.unit, self.step, self.half = unit, step, int(np.arcsinh(extent / unit) / step) + 1
        self.x = unit * np.sinh(step * np.arange(-self.half, self.half + 1))

    def locate(self, x: Floats) -> tuple[Ints, Floats]:
        place = np.clip(np.arcsinh(x / self.unit) / self.step + self.half, 0, len(self.x) - 1 - 1e-9)
        return place.astype(np.intp), place % 1

    def at(self, log_tail: Floats, x: Floats) -> Floats:
        return _interpolate(log_tail, *self.locate(x))

    def add(self, a: Floats, b: Floats) -> Floats:
        """The log tail of the sum of two independent terms."""
        first = self._smaller(a, b)
        both = self.at(a, self.x / 2) + self.at(b, self.x / 2)
        total = np.logaddexp(np.logaddexp(first, first if a is b else self._smaller(b, a)), both)
        return np.minimum.accumulate(np.minimum(total, 0.0))

    def centred(self, log_tail: Floats) -> Floats:
        """Shifted to the mean 0, as doubling would double an error in the mean each time."""
        power = max((log_tail[-4] - log_tail[-1]) / (3 * self.step), _LEAST_POWER)
        beyond = np.exp(log_tail[-1]) * self.x[-1] * power / (power - 1)
        return self.at(log_tail, self.x + np.exp(self.log_masses(log_tail)) @ self.middles + beyond)

    def log_masses(self, log_tail: Floats) -> Floats:
        """Of the cell that ends at each point."""
        return log_difference(np.append(0.0, log_tail[:-1]), log_tail)

    @cached_property
    def middles(self) -> Floats:
        return np.append(self.x[0], self.unit * np.sinh(self.step * (np.arange(-self.half, self.half) + 0.5)))

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Ints, Floats, Ints]:
        """For each x and each whole cell below x/2: both numbers, where x less its top lies, and each x's first."""
        point, cell = np.nonzero(self.x <= self.x[:, None] / 2)
        firsts = np.searchsorted(point, np.arange(len(self.x)))
        return point, cell, *self.locate(self.x[point] - self.x[cell]), firsts

    def _smaller(self, a: Floats, b: Floats) -> Floats:
        """log P(A ≤ x/2, B > x − A)."""
        point, cell, place, share, firsts = self._pairs
        masses, at_top = np.maximum(self.log_masses(a), -_DEEPEST), _interpolate(b, place, share)
        # Both factors may change by many powers of e across a cell, so each is taken for an exponential there.
        falls, climbs = self._falls(masses), np.where(cell > 0, np.diff(at_top, prepend=0.0), 0.0)
        logs = (masses - log_mean_exp(falls)).take(cell) + at_top + log_mean_exp(falls.take(cell) - climbs)
        top = np.maximum.reduceat(logs, firsts)
        whole = top + np.log(np.add.reduceat(np.exp(np.maximum(logs - top.take(point), _LOG_NEGLIGIBLE)), firsts))
        last, part = self.locate(self.x / 2)
        a_half, b_half = self.at(a, self.x / 2), self.at(b, self.x / 2)
        fall = falls.take(last + 1, mode="clip") * part
        mean = b_half + log_mean_exp(fall - b_half + self.at(b, self.x - self.x[last])) - log_mean_exp(fall)
        return np.asarray(np.logaddexp(whole, log_difference(a[last], a_half) + mean))

    def _falls(self, log_masses: Floats) -> Floats:
        """Of the log density across each cell: the gentler of the steps to its neighbours, and 0 at a peak."""
        steps = -np.diff(log_masses[1:] - np.log(np.diff(self.x)))
        return np.pad(np.median([steps[:-1], steps[1:], np.zeros(len(steps) - 1)], axis=0), (2, 1))


def _interpolate(log_tail: Floats, place: Ints, share: Floats) -> Floats:
    depths = depth(log_tail)
    return -np.exp(depths.take(place) + share * np.diff(depths).take(place))
