"""Ruin with Poisson claims and a steady drift, from ladder heights.

By Pollaczek and Khinchine the walk's maximum is a sum of heights, each of which comes with the defective density
g(y) = Σ rate · P(claim > y) / drift. Let G(y) be its mass above y, ρ = G(0), and r = ρ − G(u/2). The heights above u/2
divide the probability that the sum exceeds u into three parts:

    two or more   (G(u/2) / (1 − r))², exactly;
    one           (1 − ρ) Σ (k + 1) E[w_k G(max(u/2, u − S_k))], given all but the largest, as in Asmussen–Kroese;
    none          (1 − ρ) / (1 − r) · E w_τ, where τ is the first k with S_k > u.

S_k sums k heights below u/2, and w_k is their likelihood ratio. They are drawn under the tilt γ that makes their law
proper, so w_k is close to exp(−γ S_k). That bounds every term, also where many moderate claims matter more than a large
one, and it leaves no geometric count to draw. A path takes up to u / (mean height) draws, which grows with the load.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.projections import Projection
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import Batch, check_deadline

_LANES = 2048  # paths summed together: few enough that each gets a stride of several heights from a block
_BLOCK = 32_768  # heights drawn at once: enough to hide Python's overhead, and few enough for the cache
# The share of G(u) that is summed in closed form. With all of it, only rare heights would be left to vary, and the
# estimated error would be too small until they came.
_CONTROL = 0.9


@dataclass(frozen=True)
class Claim:
    """`offset + size` arrives at a rate that is `exp(log_rate)` times the drift."""

    log_rate: float
    offset: float
    size: Projection


@dataclass(frozen=True)
class Heights:
    claims: tuple[Claim, ...]

    def log_density(self, y: Floats) -> Floats:
        return np.asarray(np.logaddexp.reduce([c.log_rate + c.size.log_tail(y - c.offset) for c in self.claims]))

    def log_tail(self, y: Floats) -> Floats:
        logs = [c.log_rate + c.size.log_integrated_tail(y - c.offset) for c in self.claims]
        return np.asarray(np.logaddexp.reduce(logs))


@dataclass(frozen=True)
class LadderSampler:
    """A height is drawn uniformly from a cell of `edges`, which end at half the level."""

    heights: Heights
    level: float
    tilt: float
    edges: Floats
    cells: AliasTable
    log_densities: Floats  # of the law that is sampled, by cell
    stride: int

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        log_load, log_half, log_whole = self._log_tails
        below = math.exp(log_load) - math.exp(log_half)
        totals, steps = np.empty(roots), 0
        for first in range(0, roots, _LANES):
            steps += self._add_up(rng, totals[first : first + _LANES], below, deadline)
        totals += _CONTROL * math.exp(log_whole - self._log_unit) / (1 - below) ** 2
        with np.errstate(divide="ignore"):
            at_most_one = np.log(totals * -math.expm1(log_load)) + self._log_unit
        return Batch(np.logaddexp(at_most_one, 2 * (log_half - math.log1p(-below))), steps)

    @cached_property
    def _log_tails(self) -> list[float]:
        return list(map(float, self.heights.log_tail(np.array([0, 0.5, 1]) * self.level)))

    @cached_property
    def _log_unit(self) -> float:
        return max(self._log_tails[2], -self.tilt * self.level)

    def _add_up(self, rng: Generator, totals: Floats, below: float, deadline: float) -> int:
        """Fills in the parts with at most one large height, less the control and without their factor 1 − ρ."""
        lanes, made, steps = np.arange(len(totals)), 0, 0
        sums, log_weights = np.zeros(len(lanes)), np.full(len(lanes), -self._log_unit)
        totals[:] = self._one_large(sums[:1], log_weights[:1])
        while len(lanes):
            check_deadline(deadline)
            moves = min(self.stride, _BLOCK // len(lanes))
            heights, log_ratios = self._draw(rng, (len(lanes), moves))
            points = heights.cumsum(axis=1) + sums[:, None]
            logs = log_ratios.cumsum(axis=1) + log_weights[:, None]
            short = points <= self.level
            terms = np.zeros(points.shape)
            terms[short] = self._one_large(points[short], logs[short])
            totals[lanes] += terms @ np.arange(made + 2.0, made + 2 + moves)

            over = np.flatnonzero(~short[:, -1])
            last = short[over].sum(axis=1)
            later = (made + last + 2 + below / (1 - below)) * self._one_large(points[over, last], logs[over, last])
            totals[lanes[over]] += (later + np.exp(logs[over, last])) / (1 - below)
            going = short[:, -1]
            lanes, sums, log_weights = lanes[going], points[going, -1], logs[going, -1]
            made, steps = made + moves, steps + points.size
        return steps

    def _draw(self, rng: Generator, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        cell = self.cells.draw(rng, None, shape).ravel()
        low = self.edges.take(cell)
        heights = low + rng.random(len(cell)) * (self.edges.take(cell + 1) - low)
        log_ratios = self.heights.log_density(heights) - self.log_densities.take(cell)
        return heights.reshape(shape), log_ratios.reshape(shape)

    def _one_large(self, sums: Floats, log_weights: Floats) -> Floats:
        _, log_half, log_whole = self._log_tails
        logs, early = np.full(len(sums), log_half), sums < self.level / 2
        logs[early] = self.heights.log_tail(self.level - sums[early])
        return np.asarray(np.exp(log_weights + logs) * (1 - _CONTROL * np.exp(log_whole - logs)))
