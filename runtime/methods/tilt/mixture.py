"""Chan and Lai's mixture: a path follows one of many tilts, and a hit is weighed by the whole mixture.

The weight is one over the sum of the martingales. It is computed only at the hit, so thousands of tilts cost little.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.tilt.martingales import BLOCK, Beginning, Martingales, impatience
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.block import Fates, Paths, Stretch
from lundberg.runtime.paths.walker import Walker
from lundberg.runtime.paths.watch import Watch

_RATIOS_PER_MOVE = 8  # martingales that count as one move of work, since they draw nothing


class Mixing(Protocol):
    """A law of tilts. Each path keeps the one that it drew at its start."""

    def start(self, rng: Generator, count: int) -> Paths: ...

    def stretch(self, rng: Generator, paths: Paths, moves: int) -> Stretch: ...

    def log_ratio(self, paths: Paths) -> Floats:
        """The likelihood of each path so far under the whole mixture, relative to the model's."""

    @property
    def size(self) -> int:
        """The cost of that ratio, in martingales."""


@dataclass(frozen=True)
class TiltTable:
    walker: Walker
    martingales: Martingales
    choice: AliasTable  # a row for each first state: the tilts, in proportion to their martingales there
    log_totals: Floats  # by first state: the log of the martingales' sum
    beginning: Beginning

    def start(self, rng: Generator, count: int) -> Paths:
        paths = self.beginning.paths(rng, count, memo_rows=2)
        states = paths.states[0].astype(np.intp)
        paths.memo[0], paths.memo[1] = self.choice.draw(rng, states, count), self.log_totals[states]
        return paths

    def stretch(self, rng: Generator, paths: Paths, moves: int) -> Stretch:
        return self.walker.stretch(rng, paths, paths.memo[0].astype(np.intp), moves)

    def log_ratio(self, paths: Paths) -> Floats:
        return np.asarray(log_sum(self.martingales.at(paths, slice(None)), 0) - paths.memo[1])

    @property
    def size(self) -> int:
        return len(self.martingales.coefficients)


@dataclass(frozen=True)
class Mixture:
    mixing: Mixing
    watch: Watch
    patience: float
    stride: int
    observed: bool = False

    def start(self, rng: Generator, count: int) -> Paths:
        return self.mixing.start(rng, count)

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        hit, lost = np.empty(len(paths), np.bool_), np.empty(len(paths), np.bool_)
        stretches = []
        for lanes in np.array_split(np.arange(len(paths)), -(-len(paths) * self.stride // BLOCK)):
            part = paths.take(lanes)
            stretch = self.mixing.stretch(rng, part, self.stride)
            fates = self.watch.settle(rng, part, stretch)
            paths.put(lanes, part)
            hit[lanes], lost[lanes] = fates.hit, fates.lost
            if self.observed:
                stretches.append((lanes, stretch))

        hits, size = np.flatnonzero(hit), self.mixing.size
        for lanes in np.array_split(hits, len(hits) * size // BLOCK + 1):
            paths.log_weight[lanes] -= self.mixing.log_ratio(paths.take(lanes))
        return Fates(hit, lost, len(paths) * self.stride + len(hits) * size // _RATIOS_PER_MOVE, stretches=stretches)

    def log_importance(self, paths: Paths) -> Floats:
        return impatience(paths.time, self.patience)

    def value(self, paths: Paths) -> Floats | None:
        return self.watch.value(paths)

    def for_an_observer(self) -> "Mixture":
        return replace(self, observed=True)
