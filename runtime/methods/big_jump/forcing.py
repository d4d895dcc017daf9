"""Forces shocks into a stretch that was drawn without them, and finds the likelihood ratio.

During a stride each shock of a source is forced with one probability h. The stride ends with the first move that has a
forced shock, or one that passed a floor by itself. Only those shocks need layers, which are laid where the path then
is, given the rest of that move. A shock y has the likelihood ratio 1 / (1 − h + h q(y)), where q is the density of a
forced shock relative to the shock's own law, and is 0 below the floors.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.laws.radial import RadialSampler, RoughProjection, in_lanes
from lundberg.runtime.methods.big_jump.chances import Chances
from lundberg.runtime.methods.big_jump.layers import Layers
from lundberg.runtime.methods.big_jump.outlook import Plane
from lundberg.runtime.methods.big_jump.shocks import Shocks, ShockSource
from lundberg.runtime.methods.tilt.martingales import draw_by_logs
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.block import Stretch

_MOST_ODDS = 20.0  # so that a shock that is not forced multiplies the weight by at most 21


@dataclass(frozen=True)
class Channel:
    """One source's shocks toward one face. `floors` and `odds` have an entry for each cell of the face's table."""

    face: int
    plane: Plane
    chances: Chances
    direction: Floats  # in the shock's own components
    size: Projection
    usual: float
    floors: Floats
    odds: Floats
    angles: int  # in the bank of a shock that has an angle


@dataclass(frozen=True)
class Pressure:
    """How one source is forced during a stride. The last axis is over lanes."""

    source: ShockSource
    channels: tuple[Channel, ...]
    hazard: Floats
    odds: Floats  # by channel
    floors: Floats  # by channel

    @staticmethod
    def on(source: ShockSource, channels: tuple[Channel, ...], cells: Ints, urges: Floats) -> "Pressure":
        odds = np.array([urges[c.face] * c.odds.take(cells[c.face]) for c in channels])
        floors = np.array([c.floors.take(cells[c.face]) for c in channels])
        total = np.minimum(odds.sum(axis=0), _MOST_ODDS)
        return Pressure(source, channels, total / (1 + total), odds, floors)

    def flag(self, rng: Generator, shocks: Shocks) -> tuple[Ints, Bools]:
        """The shocks that end a stride, and whether each is forced."""
        forced = rng.random(len(shocks.lane)) < self.hazard.take(shocks.lane)
        flagged = forced.copy()
        for channel, floor in zip(self.channels, np.where(self.odds > 0, self.floors, np.inf), strict=True):
            flagged |= np.dot(channel.direction, shocks.values) > floor.take(shocks.lane)
        found = np.flatnonzero(flagged)
        return found, forced[found]

    def redraw(self, rng: Generator, lanes: Ints, walks: Floats, time: Floats, values: Floats, forced: Bools) -> Floats:
        """Replaces the forced values. Returns the log likelihood ratio, less that of a shock below the floors."""
        with np.errstate(divide="ignore"):
            log_odds = np.log(self.odds[:, lanes] / self.odds[:, lanes].sum(axis=0))
        chosen, sizes = np.where(forced, draw_by_logs(rng, log_odds), -1), self._sizes(rng, values)
        void, densities = np.zeros(len(lanes), np.bool_), np.full(log_odds.shape, -np.inf)

        def lay(number: int, own: Ints, drawing: bool) -> None:
            channel, size, floor = self.channels[number], in_lanes(sizes[number], own), self.floors[number, lanes[own]]
            distance, row = channel.chances.place(channel.plane.gap(walks[:, own], time[own]), time[own])
            layers = Layers.toward(channel.chances, size, distance, row, floor, channel.usual)
            shares = layers.log_shares()
            if drawing:
                values[:, own], void[own] = layers.draw(rng, shares)
            densities[number, own] = layers.log_density(shares, channel.direction @ values[:, own])

        for number in np.unique(chosen[forced]).tolist():
            lay(number, np.flatnonzero(chosen == number), drawing=True)
        for number, channel in enumerate(self.channels):  # the others that could have forced each shock
            above = channel.direction @ values > self.floors[number, lanes]
            if len(own := np.flatnonzero(above & (chosen != number) & (log_odds[number] > -np.inf))):
                lay(number, own, drawing=False)
        hazard = self.hazard[lanes]
        with np.errstate(divide="ignore"):
            log_density = np.logaddexp.reduce(log_odds + densities, axis=0)
            return np.where(void, -np.inf, -np.logaddexp(0.0, np.log(hazard / (1 - hazard)) + log_density))

    def _sizes(self, rng: Generator, values: Floats) -> list[Projection]:
        """The shocks' laws along the channels. With an angle, those are given one bank, which all channels share."""
        sampler, sizes = self.source.sampler, [channel.size for channel in self.channels]
        if not isinstance(sampler, RadialSampler):
            return sizes
        bank = sampler.bank(rng, values, max(channel.angles for channel in self.channels))
        return [size.given(bank) if isinstance(size, RoughProjection) else size for size in sizes]


@dataclass(frozen=True)
class Cut:
    """Where each lane's stride ends, and what the flagged shocks of its last move changed."""

    limit: Ints
    log_ratio: Floats
    change: Floats  # (walks, lanes)


def force(rng: Generator, stretch: Stretch, drawn: list[Shocks], pressures: list[Pressure], strides: Ints) -> Cut:
    """Changes the stretch's point at the end of each stride. Later points are left as they were, and mean nothing."""
    limit, flags = strides.copy(), [pressures[shocks.source].flag(rng, shocks) for shocks in drawn]
    for shocks, (found, _) in zip(drawn, flags, strict=True):
        np.minimum.at(limit, shocks.lane[found], shocks.move[found] + 1)
    end = (limit, np.arange(len(limit)))
    before, time, log_ratio = stretch.walks[:, *end], stretch.time[end], np.zeros(len(limit))

    walks, last = before.copy(), []
    for shocks, (found, forced) in zip(drawn, flags, strict=True):
        kept = shocks.move[found] + 1 == limit[shocks.lane[found]]
        lanes, values = shocks.lane[found[kept]], shocks.values[:, found[kept]]
        np.subtract.at(walks.T, lanes, (pressures[shocks.source].source.loading @ values).T)
        last.append((pressures[shocks.source], lanes, values, forced[kept]))
    for pressure, lanes, values, forced in last:
        waiting = np.arange(len(lanes))
        while len(waiting):  # a compound may have several in one move, and each is laid out given those before it
            own, firsts = np.unique(lanes[waiting], return_index=True)
            turn, waiting = waiting[firsts], np.delete(waiting, firsts)
            new = values[:, turn]
            log_ratio[own] += pressure.redraw(rng, own, walks[:, own], time[own], new, forced[turn])
            walks[:, own] += pressure.source.loading @ new
    stretch.walks[:, *end] = walks
    return Cut(limit, log_ratio, walks - before)
