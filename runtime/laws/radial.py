"""Draws and tails of R·A + B, for a heavy-tailed radius R and an angle (A, B) of any law.

Along a direction the draw is c·R + d, so given the angle its tail is the radius's own. No integral over the angle is
needed to force a large draw. Its angle is joined by some fresh ones, and given that *bank* it is equally likely to be
any of them. The draw's law given the bank is a finite mixture, whose tails are exact, and so are the weights.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.laws.drawers import Drawer
from lundberg.runtime.laws.maths import log_difference
from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.laws.tilted import AtomSampler
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum

_LEAST_REACH, _LARGEST = 1e-150, 1e150  # stand for an angle that is normal to the direction, and for no bound
_PLACES = np.linspace(-160, 160, 5001)  # asinh of a size in spreads, past any level that a model may have
_NEVER = -1e9  # in logs, as -inf cannot be interpolated


@dataclass(frozen=True)
class AngleDrawer:
    drawers: tuple[tuple[int, Drawer], ...]
    formulas: tuple[Expr, ...]  # of A, and then of B

    def draw(self, rng: Generator, count: int) -> Floats:
        draws: dict[int, Floats] = {}
        frame, angles = Frame(draws=draws), np.empty((len(self.formulas), count))
        for key, drawer in self.drawers:
            draws[key] = drawer.draw(rng, frame, count)
        for row, formula in zip(angles, self.formulas, strict=True):
            row[:] = evaluate(formula, frame)
        return angles


@dataclass(frozen=True)
class RadialSampler:
    radius: AtomSampler
    angle: AngleDrawer
    with_angle: bool = False  # each draw has its angle below it, for one who may want to force it

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        radii, angles = self.radius.draw(rng, None, count)[0], self.angle.draw(rng, count)
        return np.vstack([_value(radii, angles), angles]) if self.with_angle else _value(radii, angles)

    def bank(self, rng: Generator, draws: Floats, size: int) -> Floats:
        """(rows of an angle, size, lanes): each draw's own angle, and fresh ones."""
        own = draws[len(draws) // 3 :, None]
        fresh = self.angle.draw(rng, (size - 1) * draws.shape[1])
        return np.hstack([own, fresh.reshape(len(own), size - 1, draws.shape[1])])


@dataclass(frozen=True)
class ScaledRadius:
    """The law of c·R, from those of R and of −R."""

    upper: Projection
    lower: Projection

    def log_tail(self, reach: Floats, y: Floats, integrated: bool = False) -> Floats:
        sizes, logs = _radii(reach, y), np.empty(np.broadcast_shapes(reach.shape, y.shape))
        rising = np.broadcast_to(reach >= 0, logs.shape)
        for side, lanes in ((self.upper, rising), (self.lower, ~rising)):
            if lanes.any():
                logs[lanes] = (side.log_integrated_tail if integrated else side.log_tail)(sizes[lanes])
        return logs + np.log(np.maximum(np.abs(reach), _LEAST_REACH)) if integrated else logs

    def draw_between(self, rng: Generator, reach: Floats, low: Floats, high: Floats) -> Floats:
        radii = np.empty(len(reach))
        for side, lanes in ((self.upper, reach >= 0), (self.lower, reach < 0)):
            if lanes.any():
                radii[lanes] = side.draw_between(rng, *(_radii(reach[lanes], y[lanes]) for y in (low, high)))[0]
        return radii


@dataclass(frozen=True)
class BankProjection:
    """The exact law along a direction, given each lane's bank. Thresholds may go through the lanes several times."""

    radius: ScaledRadius
    bank: Floats
    reach: Floats  # (size of the bank, lanes), as is the next
    offset: Floats

    def log_tail(self, y: Floats) -> Floats:
        return self._mean(y, integrated=False)

    def log_integrated_tail(self, y: Floats) -> Floats:
        return self._mean(y, integrated=True)

    def draw_between(self, rng: Generator, low: Floats, high: Floats | None = None) -> Floats:
        """Where no angle of the bank has such a draw, the radius is 0."""
        lows, highs = low - self.offset, (np.inf if high is None else high) - self.offset
        masses = log_difference(self.radius.log_tail(self.reach, lows), self.radius.log_tail(self.reach, highs))
        chosen = (masses + rng.gumbel(size=masses.shape)).argmax(axis=0)
        lanes, radii = np.flatnonzero(masses.max(axis=0) > -np.inf), np.zeros(len(low))
        radii[lanes] = self.radius.draw_between(rng, *(x[chosen[lanes], lanes] for x in (self.reach, lows, highs)))
        angles = self.bank[:, chosen, np.arange(len(low))]
        return np.vstack([_value(radii, angles), angles])

    def _mean(self, y: Floats, integrated: bool) -> Floats:
        rows = y.reshape(-1, self.reach.shape[1])  # one at a time, as a bank may be large
        logs = [log_sum(self.radius.log_tail(self.reach, row - self.offset, integrated), 0) for row in rows]
        return np.asarray(np.concatenate(logs) - np.log(len(self.reach)))


@dataclass(frozen=True)
class RoughProjection:
    """The law along a direction, from groups of sampled angles. It only steers; draws come from `given` a bank."""

    radius: ScaledRadius
    direction: Floats
    reach: Floats
    offset: Floats
    log_shares: Floats
    unit: float

    def log_tail(self, y: Floats) -> Floats:
        return np.asarray(np.interp(np.arcsinh(y / self.unit), _PLACES, self._table))

    def log_integrated_tail(self, y: Floats) -> Floats:
        return log_sum(self._by_group(y, integrated=True) + self.log_shares)

    def draw_between(self, rng: Generator, low: Floats, high: Floats | None = None) -> Floats:
        raise TypeError("a radius is drawn given a bank of angles")

    def evenness(self, y: float) -> float:
        """The effective share of the angles in the tail beyond y; 0 if none has any."""
        logs = self._by_group(np.array([y]))[0]
        first, second = (float(log_sum(power * logs + self.log_shares)) for power in (1, 2))
        return float(np.exp(2 * first - second)) if second > -np.inf else 0.0

    def given(self, bank: Floats) -> BankProjection:
        reach, offset = (np.tensordot(self.direction, part, 1) for part in np.split(bank, 2))
        return BankProjection(self.radius, bank, reach, offset)

    @cached_property
    def _table(self) -> Floats:
        logs = log_sum(self._by_group(self.unit * np.sinh(_PLACES)) + self.log_shares)
        return np.asarray(logs.clip(_NEVER, 0.0))

    def _by_group(self, y: Floats, integrated: bool = False) -> Floats:
        return self.radius.log_tail(self.reach, y[:, None] - self.offset, integrated)


def in_lanes(size: Projection, lanes: Ints) -> Projection:
    """Only a law that is given a bank differs from lane to lane."""
    if not isinstance(size, BankProjection):
        return size
    return replace(size, bank=size.bank[..., lanes], reach=size.reach[:, lanes], offset=size.offset[:, lanes])


def _radii(reach: Floats, y: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(np.maximum(y / np.maximum(np.abs(reach), _LEAST_REACH), -_LARGEST))


def _value(radii: Floats, angles: Floats) -> Floats:
    return np.asarray(radii * angles[: len(angles) // 2] + angles[len(angles) // 2 :])
