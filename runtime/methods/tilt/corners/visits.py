"""Fills in a path whose end is known, and gives the share a(t) of its hit that falls to the end's time t.

With τ the first hit, only times within a short span after τ have a share, so no path is followed for ever.

In discrete time the visits in that span share equally. In continuous time one over the time spent inside would have an
infinite variance. There the end is drawn in a slightly larger orthant B, and a(t) = 1 / (span · P(S(t) in B | S(τ))).
The number of fresh continuations from S(τ), up to the first that ends in B, has that reciprocal for its mean.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.tilt.corners.motion import RowMotion, Ticks, places_in_runs
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.block import Paths, Stretch
from lundberg.runtime.paths.walker import accumulate
from lundberg.runtime.paths.watch import Watch

_PARTS = 16  # of a path, of which those far from the corner are not laid out; a power of 2, so that none is rounded


class Visits(Protocol):
    def shares(self, rng: Generator, times: Floats, noise: Floats, ticks: list[Ticks]) -> Floats:
        """For paths with these Gaussian totals and these jumps."""


@dataclass(frozen=True)
class StepVisits:
    motion: RowMotion
    gaps: Floats
    first: float
    last: float
    span: int

    def shares(self, rng: Generator, times: Floats, noise: Floats, ticks: list[Ticks]) -> Floats:
        count, ends = len(times), times.astype(np.intp)
        steps = np.arange(1, ends.max() + self.span)[:, None]
        points = accumulate(self.motion.noise(rng, len(steps), count))
        if self.motion.root.size:
            missing, passed = noise - points[:, ends - 1, np.arange(count)], np.minimum(steps / times, 1.0)
            for row, lack in zip(points, missing, strict=True):
                row += passed * lack
        if ticks:
            jumps, later = np.zeros_like(points), self.motion.clocks[0].run(rng, np.full(count, self.span - 1.0))
            for some, before in ((ticks[0], 0 * ends), (later, ends)):
                lanes = some.lanes
                cells = (before[lanes] + places_in_runs(some.counts)) * count + lanes
                for rows, sizes in some.jumps:
                    jumps.reshape(len(jumps), -1)[rows[:, None], cells] += sizes
            points += accumulate(jumps)

        inside = np.asarray((points >= self.gaps[:, None, None] - self.motion.drift[:, None, None] * steps).all(axis=0))
        inside[((steps < self.first) | (steps > self.last))[:, 0]] = False
        lanes, hits = np.arange(count), inside.argmax(axis=0)
        counted = np.minimum(hits + np.arange(self.span)[:, None], len(steps) - 1)
        sharing = inside[ends - 1, lanes] & (ends <= hits + self.span)
        return np.asarray(sharing / np.maximum(inside[counted, lanes].sum(axis=0), 1))


@dataclass(frozen=True)
class FlowVisits:
    motion: RowMotion
    watch: Watch
    wider: Floats  # the gaps to B
    span: float

    def shares(self, rng: Generator, times: Floats, noise: Floats, ticks: list[Ticks]) -> Floats:
        paths = Paths.at_start(np.zeros((1, len(times))), 0 * self.wider)
        hit = self.watch.settle(rng, paths, self._stretch(rng, times, noise, ticks)).hit
        left, trials = np.maximum(times - paths.time, 0.0), np.zeros(len(times))
        trying = np.flatnonzero(hit & (left < self.span))
        while len(trying):
            trials[trying] += 1
            ends = paths.walks[:, trying] + self.motion.over(rng, left[trying])
            trying = trying[(ends < self.wider[:, None]).any(axis=0)]
        return trials / self.span

    def _stretch(self, rng: Generator, times: Floats, noise: Floats, ticks: list[Ticks]) -> Stretch:
        """Given their numbers, the ticks fall evenly in time. Paths with fewer of them end in moves of no length."""
        count, rows, drift = len(times), len(self.wider), self.motion.drift[:, None, None]
        timed = [(some, rng.random(some.counts.sum())) for some in ticks]
        skipped, start = np.zeros(count), np.zeros((rows, count))
        if not self.motion.root.size:
            skipped, start = self._far_part(times, timed)
            timed = [(some.only(kept), at[kept]) for some, at in timed for kept in [at >= skipped[some.lanes]]]

        moves = int(sum((some.counts for some, _ in timed), np.zeros(count, np.intp)).max()) + 1
        instants, jumps, filled = np.ones((moves, count)), np.zeros((rows, moves * count)), np.zeros(count, np.intp)
        for some, at in timed:
            cells = (filled[some.lanes] + places_in_runs(some.counts)) * count + some.lanes
            instants.put(cells, at)
            for jumping, sizes in some.jumps:
                jumps[jumping[:, None], cells] += sizes
            filled += some.counts
        order = instants.argsort(axis=0) * count + np.arange(count)
        passed, jumps = np.vstack([skipped, instants.take(order)]), jumps.take(order, axis=1)

        time, covariance = passed * times, None
        walks = np.concatenate([start[:, None], jumps + drift * np.diff(time, axis=0)], axis=1)
        if self.motion.root.size:
            shocks = self.motion.noise(rng, moves, count) * np.sqrt(np.diff(time, axis=0))
            walks[:, 1:] += shocks + (noise - shocks.sum(axis=1))[:, None] * np.diff(passed, axis=0)
            covariance = (self.motion.root @ self.motion.root.T)[:, :, None, None]
        accumulate(walks)
        return Stretch(time, np.broadcast_to(0, (1, *time.shape)), walks, walks[:, 1:] - jumps, covariance)

    def _far_part(self, times: Floats, timed: list[tuple[Ticks, Floats]]) -> tuple[Floats, Floats]:
        """The share of each path in which some row falls short even if its rises come first, and where that ends."""
        count = len(times)
        changes = np.repeat(np.outer(self.motion.drift, times / _PARTS), _PARTS, axis=0).reshape(-1, _PARTS, count)
        falls = np.minimum(changes, 0.0)
        for some, at in timed:
            cells = (at * _PARTS).astype(np.intp) * count + some.lanes
            for rows, jumps in some.jumps:
                for row, sizes in zip(rows, jumps, strict=True):
                    np.add.at(changes[row].ravel(), cells, sizes)
                    np.add.at(falls[row].ravel(), cells, np.minimum(sizes, 0.0))
        ends = accumulate(changes)
        first = (ends - falls >= self.wider[:, None, None]).all(axis=0).argmax(axis=0)
        return first / _PARTS, ends[:, first - 1, np.arange(count)] * (first > 0)
