"""The large draws of a law alone, made more probable by a constant factor, with 0 in place of all others."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class LargestSampler:
    """A draw is large if it passes `cut` along one of the `axes`. It comes along each with the probability `shares`."""

    axes: Floats  # (axes, components)
    sizes: tuple[Projection, ...]
    shares: Floats
    cut: float

    def draw(self, rng: Generator, rows: Ints | None, count: int) -> Floats:
        values, chosen = np.zeros((self.axes.shape[1], count)), np.searchsorted(self.shares.cumsum(), rng.random(count))
        for axis, size in enumerate(self.sizes):
            if len(lanes := np.flatnonzero(chosen == axis)):
                values[:, lanes] = size.draw_between(rng, np.full(len(lanes), self.cut))
        # A draw that is large along several axes comes that many times too often.
        return np.asarray(values * (rng.random(count) * (self.axes @ values > self.cut).sum(axis=0) < 1))


@dataclass(frozen=True)
class LargestProjection:
    """Exact from `least` up, where every draw is large. Below, the tails are only a guide and nothing may be drawn."""

    size: Projection
    opposite: Projection | None  # None if no large draw points away
    log_factor: float
    cut: float
    least: float

    def log_tail(self, y: Floats) -> Floats:
        sizes = np.maximum(np.abs(y), self.cut)
        below = np.log1p(-np.exp(self.log_factor + self.opposite.log_tail(sizes))) if self.opposite else 0.0
        return np.where(y < 0, below, self.log_factor + self.size.log_tail(sizes))

    def log_integrated_tail(self, y: Floats) -> Floats:
        return self.log_factor + self.size.log_integrated_tail(np.maximum(y, self.cut))

    def draw_between(self, rng: Generator, low: Floats, high: Floats | None = None) -> Floats:
        return self.size.draw_between(rng, low, high)
