"""Draws where a path is at a given time, inside an orthant, with a weight whose mean is the chance of being there.

The jumps that rows share come first, from `shocks`. What each row then still needs is found in one of two ways.

`NormalEnds` draws the Gaussian part row by row, each beyond its bound given those before, and shifted toward what the
later ones need (Botev, 2017).

`PooledEnds` is for rows with their own draws, of any law. A row makes M first and M second halves of its path, tilted
by λ. Each of the M² pairs has the weight exp(−λ · sum) if it suffices. One is kept in proportion, with the mean weight
of all. Rows are independent, so these means multiply, and the relative variance is near exp(rows / 3M) − 1.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, ndtri_exp

from lundberg.runtime.laws.families.finite import pick
from lundberg.runtime.methods.tilt.corners.motion import JumpSizes, Ticks, places_in_runs, sums_of_runs
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log
from lundberg.runtime.numerics.variates import normals


class Ends(Protocol):
    def draw(self, rng: Generator, times: Floats, needs: Floats, ticks: list[Ticks]) -> tuple[Floats, Floats]:
        """The log weights, and the Gaussian part's totals. Any further jumps are added to `ticks`."""


@dataclass(frozen=True)
class NormalEnds:
    root: Floats  # (rows, rank): column j is 0 in the pivots before the j-th
    pivots: Ints
    times: Floats  # from each of these but the first, the next column of shifts applies
    shifts: Floats  # (rank, times)

    def draw(self, rng: Generator, times: Floats, needs: Floats, ticks: list[Ticks]) -> tuple[Floats, Floats]:
        shifts, scales = self.shifts.take(np.searchsorted(self.times[1:], times, "right"), axis=1), np.sqrt(times)
        scores, log_weights = np.empty_like(shifts), np.zeros(len(times))
        for column, (row, shift) in enumerate(zip(self.pivots, shifts, strict=True)):
            bound = (needs[row] / scales - self.root[row, :column] @ scores[:column]) / self.root[row, column]
            log_tail = log_ndtr(shift - bound)
            scores[column] = shift - ndtri_exp(log_tail - rng.standard_exponential(len(times)))
            log_weights += log_tail + shift * (shift / 2 - scores[column])
        totals = self.root @ scores * scales
        following = np.delete(np.arange(len(needs)), self.pivots)
        return np.where((totals[following] >= needs[following]).all(axis=0), log_weights, -np.inf), totals


@dataclass(frozen=True)
class OwnJumps:
    """Of one row: at the ticks of the shared clock with this number, or else at a rate of their own."""

    law: JumpSizes
    clock: int | None
    rate: float = 0.0


@dataclass(frozen=True)
class PooledEnds:
    tilt: Floats
    root: Floats  # (rows, rank), of the Gaussian part that rows share
    deviations: Floats  # of each row's own Gaussian part
    jumps: tuple[tuple[OwnJumps, ...], ...]  # by row
    size: int  # M

    def draw(self, rng: Generator, times: Floats, needs: Floats, ticks: list[Ticks]) -> tuple[Floats, Floats]:
        shift = self.tilt @ self.root
        scores = normals(rng, len(shift), len(times)) * np.sqrt(times) + np.outer(shift, times)
        totals = self.root @ scores
        log_weights = (shift @ shift + np.square(self.tilt * self.deviations).sum()) / 2 * times - shift @ scores
        for row, need in enumerate(needs - totals):
            if self.jumps[row] or self.deviations[row]:
                log_weight, noise = self._pooled(rng, row, times, need, ticks)
                log_weights += log_weight
                totals[row] += noise
            else:
                log_weights[need > 0] = -np.inf
        return log_weights, totals

    def _pooled(
        self, rng: Generator, row: int, times: Floats, need: Floats, ticks: list[Ticks]
    ) -> tuple[Floats, Floats]:
        tilt, deviation, halves = float(self.tilt[row]), float(self.deviations[row]), times[:, None] / 2
        # A single step has no first half, so it needs about as many draws as there would be pairs.
        pools = (1, self.size**2) if (times == 1).all() else (self.size, self.size)
        shape = (len(times), sum(pools))
        noise = np.zeros(shape)
        if deviation:
            noise = deviation * (normals(rng, *shape) * np.sqrt(halves) + tilt * deviation * halves)
        sums, drawn = noise.copy(), []
        for own in self.jumps[row]:
            if own.clock is None:
                counts = rng.poisson(own.rate * halves, shape).ravel()
            else:
                counts = np.repeat((ticks[own.clock].counts[:, None] + np.arange(2)) // 2, pools, axis=1).ravel()
            sizes = own.law.draw(rng, int(counts.sum()))
            sums += sums_of_runs(sizes[0], counts).reshape(shape)
            drawn.append((own, counts, sizes))

        log_means, kept = _kept_pairs(rng, sums, pools[0], need, tilt)
        for own, counts, sizes in drawn:
            lengths = counts[kept]
            places = np.repeat((np.cumsum(counts) - counts)[kept], lengths) + places_in_runs(lengths)
            if own.clock is None:
                ticks.append(Ticks(lengths[::2] + lengths[1::2]))
            ticks[-1 if own.clock is None else own.clock].jumps.append((own.law.rows, sizes[:, places]))
        return log_means, noise.take(kept).reshape(-1, 2).sum(axis=1)


def _kept_pairs(rng: Generator, sums: Floats, size: int, need: Floats, tilt: float) -> tuple[Floats, Ints]:
    """The log of each path's mean weight over its pairs, and the flat places in `sums` of the pair that is kept.

    A path's first `size` sums are of first halves.
    """
    first, second = np.split(sums.T.copy(), [size])
    first -= need

    def weights(excess: Floats) -> Floats:
        enough = excess >= 0
        np.abs(excess, out=excess)
        excess *= -tilt
        return np.asarray(np.multiply(np.exp(excess, out=excess), enough, out=excess))

    lanes = np.arange(len(need))
    by_first = np.array([weights(second + half).sum(axis=0) for half in first])
    one = pick(rng, by_first, len(lanes))
    other = pick(rng, weights(second + first[one, lanes]), len(lanes))
    kept = np.c_[one, size + other] + sums.shape[1] * lanes[:, None]
    return log(by_first.sum(axis=0) / (size * len(second))) - tilt * need, kept.ravel()
