"""The one loop that runs every path simulation.

A proposal moves a block of paths and weighs them by the likelihood ratio of what it really sampled. Its importance
is a rough guess at the probability of the event from here. A weight window keeps weight × importance near the value
that it had at the root: a path far below plays Russian roulette, and one far above splits. Both keep the mean, so a
poor importance costs variance and never bias. Descendants add into their root, and roots are independent.

That variance can hide. Under an importance that is only a bound, far above the probability, roulette ends the very
paths that carry the answer. A method must show that its importance is near the chance, or open the window downward.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats, Ints, keep_freed_memory
from lundberg.runtime.paths.block import Fates, Paths
from lundberg.runtime.spec import Batch, check_deadline

_MOST_LANES = 400_000  # splitting pauses here, which bounds the memory
_LANES = 4096  # enough paths to hide NumPy's cost for each call, and few enough to stay in the cache
_CELLS, _MOST_CELLS = 1 << 17, 1 << 21  # the same two for wide paths, in numbers held
_FEWEST_LANES = 64  # however wide the paths, fewer would spend their time in Python
_LEAST_ROOM = 4  # times the lanes, to which splitting may always take them
_REFILL_BELOW = 0.75  # of the lanes; a refill copies every array, so it waits until it is worth that


class Proposal(Protocol):
    def start(self, rng: Generator, count: int) -> Paths: ...

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        """Moves the paths in place by one or more steps. A path that hits is left where it hit."""

    def log_importance(self, paths: Paths) -> Floats:
        """Finite wherever the event is still possible: a path at -inf is dropped."""

    def value(self, paths: Paths) -> Floats | None:
        """The formula of a conditional mean, for paths that have hit; None if a probability is asked."""

    def for_an_observer(self) -> "Proposal":
        """The same proposal for one who draws whole paths: it hands over its stretches, and weighs what they show."""


@dataclass(frozen=True)
class Window:
    """Bounds on weight × importance, as multiples of its value at the root. Narrow is even, but copies more."""

    low: float = 0.25
    high: float = 4.0
    most_copies: int = 16


@dataclass(frozen=True)
class Turn:
    """One pass of the loop, as an observer sees it. `parents` gives each path's lane in the pass before, or -1."""

    paths: Paths
    fates: Fates
    parents: Ints
    roots: Ints  # the number of each path's root


@dataclass(frozen=True)
class PathSampler:
    proposal: Proposal
    window: Window = Window()
    lanes: int = _LANES  # wide paths get fewer, but for an observer, who may need all its roots in one block

    def sample(
        self, rng: Generator, roots: int, deadline: float, observe: Callable[[Turn], None] | None = None
    ) -> Batch:
        keep_freed_memory()
        proposal, hits = self.proposal, _Hits()
        anchors = np.empty(roots)
        paths, root, parents = proposal.start(rng, 0), np.empty(0, np.intp), np.empty(0, np.intp)
        lanes = self.lanes if observe else min(self.lanes, max(_CELLS // paths.width, _FEWEST_LANES))
        most_lanes = min(_MOST_LANES, max(_MOST_CELLS // paths.width, _LEAST_ROOM * lanes))
        started = steps = 0
        while started < roots or len(paths):
            check_deadline(deadline)
            if started < roots and len(paths) <= _REFILL_BELOW * lanes:
                new = np.arange(started, min(roots, started + lanes - len(paths)))
                fresh = proposal.start(rng, len(new))
                anchors[new] = np.nan_to_num(fresh.log_weight + proposal.log_importance(fresh), neginf=0.0)
                paths, root, started = paths.join(fresh), np.append(root, new), started + len(new)
                parents = np.append(parents, np.full(len(new), -1))

            fates = proposal.advance(rng, paths)
            steps += fates.steps
            if observe:
                observe(Turn(paths, fates, parents, root))
            if fates.hit.any():
                done = paths.take(np.flatnonzero(fates.hit))
                hits.add(root[fates.hit], done.log_weight, proposal.value(done))

            parents = np.flatnonzero(~(fates.hit | fates.lost))
            if len(parents) < len(paths):
                paths, root = paths.take(parents), root[parents]
            if len(paths):
                kept = self._apply_window(rng, paths, anchors[root], most_lanes)
                if kept is not None:
                    paths, root, parents = paths.take(kept), root[kept], parents[kept]
        return hits.by_root(roots, steps, has_values=proposal.value(paths) is not None)

    def _apply_window(self, rng: Generator, paths: Paths, anchors: Floats, most_lanes: int) -> Ints | None:
        """Reweighs the paths outside the window, and returns the lanes that go on; None if all do, once each."""
        window = self.window
        excess = paths.log_weight + self.proposal.log_importance(paths) - anchors
        if np.isnan(excess).any():
            raise FloatingPointError("a path's weight or importance is not a number")
        high = math.log(window.high) if len(paths) < most_lanes else math.inf
        outside = np.flatnonzero((excess < math.log(window.low)) | (excess > high))
        if not len(outside):
            return None
        # A whole number of copies adds no noise of its own, as a random number would.
        split = np.log(np.round(np.exp(np.clip(excess[outside], 0.0, math.log(window.most_copies)))))
        log_copies = np.where(excess[outside] > 0, split, excess[outside])
        copies = np.ones(len(paths), dtype=np.intp)
        copies[outside] = np.where(log_copies < 0, rng.random(len(outside)) < np.exp(log_copies), np.exp(split) + 0.5)
        paths.log_weight[outside] -= np.where(copies[outside] > 0, log_copies, 0.0)
        return np.repeat(np.arange(len(paths)), copies)


class _Hits:
    def __init__(self) -> None:
        self.roots: list[Ints] = [np.empty(0, np.intp)]
        self.log_weights: list[Floats] = [np.empty(0)]
        self.values: list[Floats] = [np.empty(0)]

    def add(self, roots: Ints, log_weights: Floats, values: Floats | None) -> None:
        self.roots.append(roots)
        self.log_weights.append(log_weights)
        if values is not None:
            self.values.append(np.broadcast_to(values, roots.shape))

    def by_root(self, count: int, steps: int, has_values: bool) -> Batch:
        roots, log_weights = np.concatenate(self.roots), np.concatenate(self.log_weights)
        if np.isnan(log_weights).any():
            raise FloatingPointError("a path's weight is not a number")
        shift = float(log_weights.max(initial=-1e300))
        weights = np.exp(log_weights - shift)
        totals = np.bincount(roots, weights, count)
        values = None
        if has_values:
            values = np.bincount(roots, weights * np.concatenate(self.values), count) / np.where(totals > 0, totals, 1)
        with np.errstate(divide="ignore"):
            return Batch(np.log(totals) + shift, steps, values)
