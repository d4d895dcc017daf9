"""The law from which a root's time is drawn: in proportion to the root mean square of the weights at that time.

A pilot measures that at a ladder of times, outward from the likeliest until it is negligible. A shock may serve
only early, so with shocks it measures all earlier rungs. Every allowed time keeps a share, so a poor pilot costs
variance and never bias.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.compiler.plan import Budget, NotApplicable
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.runtime.methods.tilt.corners.sampler import Arrivals, TimeLaw
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.spec import check_deadline

_WIDENING = 1.15  # of the rungs, in logs, from one to the next
_REACH = 6.0  # the ladder ends this far from the likeliest time, in logs
_NEGLIGIBLE = 8.0  # below the highest rung, in logs
_LOWEST = 30.0  # likewise, for a rung at which no path arrived
_CELLS, _MOST_CELLS = 6, 20_000  # between two rungs; and in all, where they follow a lattice
_SPARE = 0.02  # of the roots are spread evenly over the cells, in case the pilot errs
_EARLY_AND_LATE = 0.004  # and this share goes beyond each end of the ladder


@dataclass(frozen=True)
class Lattices:
    """Rows whose jumps are whole multiples of a span. Each must overshoot by a known amount, which varies with time."""

    spans: Floats
    speeds: Floats
    gaps: Floats
    tilt: Floats

    def cost(self, times: Floats) -> Floats:
        """What that takes from the log of the weights."""
        return np.asarray((np.outer(times, self.speeds) - self.gaps) % self.spans @ self.tilt)


@dataclass(frozen=True)
class Timing:
    first: float
    last: float
    likeliest: float
    fineness: float  # the share by which the rungs beside the likeliest time differ
    whole: bool
    grain: float  # the time within which the lattices' cost changes little
    lattices: Lattices

    @cached_property
    def rungs(self) -> Floats:
        count = math.ceil(math.log1p(_REACH * (_WIDENING - 1) / self.fineness) / math.log(_WIDENING))
        offsets = self.fineness * (_WIDENING ** np.arange(count + 1) - 1) / (_WIDENING - 1)
        times = self.likeliest * np.exp(np.append(-offsets, offsets))
        return np.unique(np.clip(np.round(times) if self.whole else times, self.first, self.last))

    def law(self, arrivals: Arrivals, roots: int, budget: Budget) -> TimeLaw:
        times, heights = self._pilot(arrivals, roots, budget)
        edges = np.interp(np.arange(_CELLS * (len(times) - 1) + 1) / _CELLS, np.arange(len(times)), times)
        if resolved := len(self.lattices.spans) and np.ptp(times) < _MOST_CELLS * self.grain:
            edges = np.union1d(times, np.arange(times[0], times[-1], self.grain))
        if self.whole:
            edges = np.unique(np.append(np.round(edges), times[-1] + 1))
        middles = (edges[1:] + edges[:-1] - self.whole) / 2
        logs = np.interp(middles, times, heights) - (self.lattices.cost(middles) if resolved else 0.0)
        shares = np.diff(edges) * np.exp(logs - logs.max())
        shares = shares / shares.sum() + _SPARE / len(shares)
        if edges[0] > self.first:
            edges, shares = np.append(self.first, edges), np.append(_EARLY_AND_LATE, shares)
        if endless := bool(edges[-1] < self.last + self.whole):
            edges = np.append(edges, 2 * edges[-1] - times[heights.argmax()])
            shares = np.append(shares, _EARLY_AND_LATE)
        return TimeLaw(edges, shares / shares.sum(), self.whole, endless)

    def _pilot(self, arrivals: Arrivals, roots: int, budget: Budget) -> tuple[Floats, Floats]:
        """Some rungs, and the logs of their weights' sizes relative to the largest, but for the lattices' cost."""
        rng, heights, top = pilot_generator(budget), dict[float, float](), -math.inf
        middle = int(np.abs(self.rungs - self.likeliest).argmin())
        shocked = any(len(shocks.shares) > 1 for shocks in arrivals.shocks)
        for side in (self.rungs[:middle][::-1], self.rungs[middle:]):
            low = False
            for time, cost in zip(side.tolist(), self.lattices.cost(side), strict=True):
                check_deadline(budget.deadline)
                heights[time] = height = float(log_sum(2 * arrivals.at(rng, np.full(roots, time))[0]) / 2 + cost)
                top, was_low = max(top, height), low
                low = height < top - _NEGLIGIBLE or (top == -math.inf and time > 2 * self.likeliest)
                if shocked and time < self.rungs[middle]:
                    continue
                if low and (was_low or height > -math.inf):  # that no path arrives may be chance, once
                    break
        if top == -math.inf or not (low or time == self.last):
            raise NotApplicable("a pilot does not find the times at which paths are in the corner")
        times = np.array(sorted(heights))
        return times, np.maximum([heights[time] - top for time in times], -_LOWEST)
