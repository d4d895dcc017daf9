"""Where a forced shock lands.

Above a floor, the sizes of a shock toward a plane are cut into layers that are geometric from both ends: from the floor
up, for paths that take several moderate jumps, and from the distance down, for those that land just short. A layer is
forced in proportion to its probability times the share by which it raises the path's chance. With the true chance and
thin layers, that is the law of the shock given a hit.

Under a tail that is nearly exponential, the chance can rise by many powers of e across one layer. Such a layer is cut
again into equal slices, whose shares form a geometric series, so only the slice that is drawn needs its probability.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.maths import log_difference, log_mean_exp
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.laws.radial import in_lanes
from lundberg.runtime.methods.big_jump.chances import Chances
from lundberg.runtime.methods.tilt.martingales import draw_by_logs
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

# more layers follow the chance better, but each costs a tail for every shock
_FROM_FLOOR = np.linspace(0, 1, 8)[:, None]
_FROM_TOP = np.linspace(0, 1, 6)[1:, None]
_EVEN = 0.03  # the share of forced shocks that is spread evenly over the layers, in case the table is wrong
_SLICE = 0.7  # the most by which the log chance rises across a slice
_LEAST_RISE = -20.0  # in logs, so that a layer that the table finds useless keeps a share
_FLAT = 1e-6  # the least growth across a layer, as the geometric series is 0 / 0 without any
_STEEPEST = 600  # and the most, whose exponential is still a double
_NEAR_PARTS = 4  # the top layer takes at most one such part of the span, which leaves room for the others


@dataclass(frozen=True)
class Layers:
    """Layer j holds the sizes above `edges[j]`, up to the next edge. The second axis is over lanes."""

    size: Projection
    edges: Floats
    log_masses: Floats
    log_gains: Floats  # of the mass times the relative rise in the chance
    falls: Floats  # of the log tail across the layer
    climbs: Floats  # of the log chance; 0 in the last layer, which has no end

    @staticmethod
    def toward(
        chances: Chances, size: Projection, distance: Floats, row: Floats, floor: Floats, usual: float
    ) -> Layers:
        """`distance` is without the shock, and the rise is counted from where a shock of the `usual` size leads."""
        span = np.maximum(distance - floor, floor)
        top, near = floor + span, np.minimum(chances.near.take((row + 0.5).astype(np.intp)), span / _NEAR_PARTS)
        lower, upper = floor * (1 + span / 2 / floor) ** _FROM_FLOOR, top - span / 2 * (2 * near / span) ** _FROM_TOP
        edges = np.vstack([lower, upper, top])
        tails, logs = size.log_tail(edges.ravel()).reshape(edges.shape), chances.log_at(distance - edges, row)
        masses = np.vstack([log_difference(tails[:-1], tails[1:]), tails[-1:]])
        falls = -np.diff(np.maximum(tails, -1e9), axis=0, append=-1e9)
        climbs = np.diff(logs, axis=0, append=logs[-1:])
        after = logs + log_mean_exp(climbs - falls) - log_mean_exp(-falls)
        after[-1] = 0.0
        rise = log_difference(after - chances.log_at(distance - usual, row), np.full(1, -1e-9))
        return Layers(size, edges, masses, masses + np.maximum(rise, _LEAST_RISE), falls, climbs)

    def log_shares(self) -> Floats:
        """The probability with which a forced shock takes each layer."""
        possible = self.log_masses > -np.inf
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (1 - _EVEN) * np.exp(self.log_gains - log_sum(self.log_gains, 0))
            return np.where(possible.any(axis=0), np.log(shares + _EVEN * possible / possible.sum(0)), 0.0)

    def draw(self, rng: Generator, log_shares: Floats) -> tuple[Floats, Bools]:
        """The shocks, and the lanes whose layer or slice falls in a gap of the law. Those must get the weight 0."""
        layer, lanes = draw_by_logs(rng, log_shares), np.arange(log_shares.shape[1])
        low = self.edges[layer, lanes]
        high = np.where(layer + 1 < len(self.edges), self.edges[(layer + 1) % len(self.edges), lanes], np.inf)
        void = self.log_masses[layer, lanes] == -np.inf
        if len(cut := np.flatnonzero(self.climbs[layer, lanes] > _SLICE)):
            slices = self._slices(layer[cut], cut)
            number = slices.draw(rng)
            void[cut] = slices.log_mass(number) == -np.inf
            low[cut] = np.where(void[cut], slices.low, slices.edge(number))
            high[cut] = np.where(void[cut], slices.high, slices.edge(number + 1))
        return self.size.draw_between(rng, low, high), void

    def log_density(self, log_shares: Floats, sizes: Floats) -> Floats:
        """Of a forced shock at these sizes, relative to the shock's own law."""
        layer, lanes = (sizes > self.edges).sum(axis=0) - 1, np.arange(len(sizes))
        shares, masses = log_shares[layer, lanes], self.log_masses[layer, lanes]
        if len(cut := np.flatnonzero(self.climbs[layer, lanes] > _SLICE)):
            slices = self._slices(layer[cut], cut)
            number = slices.holding(sizes[cut])
            shares[cut] += slices.log_share(number)
            masses[cut] = slices.log_mass(number)
        inside = (layer >= 0) & (masses > -np.inf)
        return np.where(inside, shares - np.where(inside, masses, 0.0), -np.inf)

    def _slices(self, layer: Ints, lanes: Ints) -> _Slices:
        climbs = self.climbs[layer, lanes]
        growth = np.clip(climbs - self.falls[layer, lanes], -_STEEPEST, _STEEPEST)
        growth[np.abs(growth) < _FLAT] = _FLAT
        low, high = self.edges[layer, lanes], self.edges[layer + 1, lanes]
        return _Slices(in_lanes(self.size, lanes), low, high, np.ceil(climbs / _SLICE), growth)


@dataclass(frozen=True)
class _Slices:
    """One layer in each lane, as `count` slices whose log share rises by `growth` from `low` to `high`."""

    size: Projection
    low: Floats
    high: Floats
    count: Floats
    growth: Floats

    def edge(self, number: Floats) -> Floats:
        return np.where(number < self.count, self.low + number / self.count * (self.high - self.low), self.high)

    def draw(self, rng: Generator) -> Floats:
        place = np.log1p(rng.random(len(self.low)) * np.expm1(self.growth)) / self.growth
        return np.asarray(np.minimum(np.floor(place * self.count), self.count - 1))

    def holding(self, sizes: Floats) -> Floats:
        nearest = np.rint((sizes - self.low) / (self.high - self.low) * self.count)
        return np.asarray(nearest - (sizes <= self.edge(nearest)))

    def log_share(self, number: Floats) -> Floats:
        step = self.growth / self.count
        return np.asarray(number * step + np.log(np.expm1(step) / np.expm1(self.growth)))

    def log_mass(self, number: Floats) -> Floats:
        return log_difference(self.size.log_tail(self.edge(number)), self.size.log_tail(self.edge(number + 1)))
