"""The upper tail of Y = direction·X for an atom X, and draws of X given that Y is large.

Everything is in logs, and holds far below 1e-300. Thresholds are one-dimensional arrays, one entry a lane.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.families.family import TailedFamily
from lundberg.runtime.laws.families.heavy import StudentT
from lundberg.runtime.laws.maths import log_uniform_between
from lundberg.runtime.numerics.arrays import Floats


class Projection(Protocol):
    def log_tail(self, y: Floats) -> Floats:
        """log P(Y > y)."""

    def log_integrated_tail(self, y: Floats) -> Floats:
        """log E max(Y - y, 0), for finite y."""

    def draw_between(self, rng: Generator, low: Floats, high: Floats | None = None) -> Floats:
        """X (components, lanes) given low < Y <= high, which must have a positive probability in each lane."""


@dataclass(frozen=True)
class NamedProjection:
    """A standard law times `factor`, which is negative only for a symmetric law."""

    family: TailedFamily
    shape: float
    factor: float
    lowest: float  # of the standard law

    def log_tail(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.family.log_tail(np.maximum(y / abs(self.factor), self.lowest), self.shape)

    def log_integrated_tail(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            x = y / abs(self.factor)
            inside = np.maximum(x, self.lowest)
            logs = self.family.log_integrated_tail(inside, self.shape)
            if (x < inside).any():
                logs = np.logaddexp(logs, np.log(inside - x))
        return logs + math.log(abs(self.factor))

    def draw_between(self, rng: Generator, low: Floats, high: Floats | None = None) -> Floats:
        with np.errstate(all="ignore"):
            x = self.family.tail_quantile(_level(self, rng, low, high), self.shape)
            # Rounding must not carry a draw out of its interval.
            top = 1e300 if high is None else np.minimum(high / abs(self.factor), 1e300)
            x = x.clip(low / abs(self.factor) + 4e-16 * np.abs(np.nan_to_num(low / self.factor)), top)
        return np.asarray(x if self.factor > 0 else -x)[None]


@dataclass(frozen=True)
class StudentProjection:
    """A spherical t law. Given the value t along the direction, the rest is t with df + 1, scaled by √(df + t²)."""

    df: float
    direction: Floats

    @property
    def along(self) -> NamedProjection:
        return NamedProjection(StudentT(), self.df, math.hypot(*self.direction), -math.inf)

    def log_tail(self, y: Floats) -> Floats:
        return self.along.log_tail(y)

    def log_integrated_tail(self, y: Floats) -> Floats:
        return self.along.log_integrated_tail(y)

    def draw_between(self, rng: Generator, low: Floats, high: Floats | None = None) -> Floats:
        along = self.along
        unit, t = self.direction / along.factor, along.draw_between(rng, low, high)[0]
        rest = rng.standard_normal((len(unit), len(t)))
        rest *= np.hypot(math.sqrt(self.df), t) / np.sqrt(rng.chisquare(self.df + 1, len(t)))
        return np.asarray(rest + np.outer(unit, t - unit @ rest))


@dataclass(frozen=True)
class PointProjection:
    """A law on finitely many points, in the order of their projections `levels`."""

    values: Floats  # (components, points)
    levels: Floats
    tails: Floats  # log P(Y >= level), with a last entry of -inf
    integrals: Floats  # the log integrated tail at each level, likewise

    @staticmethod
    def build(values: Floats, logs: Floats, direction: Floats) -> PointProjection:
        order = np.argsort(direction @ values)
        levels = direction @ values[:, order]
        tails = sums_from_top(logs[order])
        with np.errstate(divide="ignore"):
            integrals = sums_from_top(np.append(np.log(np.diff(levels).clip(0)) + tails[1:-1], -np.inf))
        return PointProjection(values[:, order], levels, tails, integrals)

    def log_tail(self, y: Floats) -> Floats:
        return self.tails[np.searchsorted(self.levels, y, side="right")]

    def log_integrated_tail(self, y: Floats) -> Floats:
        above = np.searchsorted(self.levels, y, side="right")
        with np.errstate(divide="ignore"):
            gap = np.log((self.levels.take(above, mode="clip") - y).clip(0))
        return np.asarray(np.logaddexp(self.integrals[above], gap + self.tails[above]))

    def draw_between(self, rng: Generator, low: Floats, high: Floats | None = None) -> Floats:
        picks = np.searchsorted(-self.tails, -_level(self, rng, low, high), side="right") - 1
        return self.values.take(picks, axis=1, mode="clip")


def sums_from_top(logs: Floats) -> Floats:
    """The log of the sum from each entry on, and then -inf."""
    return np.append(np.logaddexp.accumulate(logs[::-1])[::-1], -np.inf)


def _level(projection: Projection, rng: Generator, low: Floats, high: Floats | None) -> Floats:
    """The log tail at a draw from the interval."""
    if high is None:
        return projection.log_tail(low) - rng.standard_exponential(len(low))
    return log_uniform_between(rng, projection.log_tail(low), projection.log_tail(high))
