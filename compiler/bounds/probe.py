"""What the probes share: a block of paths on the kernel, each followed for its own number of moves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.compiler.problem import Problem
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths, Stretch
from lundberg.runtime.paths.walker import Walker
from lundberg.runtime.spec import check_deadline

MOST_MOVES = 10_000  # of a path; longer ones would cost more than a bound is worth
_BLOCK = 100_000  # moves sampled in one call


class Troop:
    """`going` marks the paths that have neither hit, been stopped nor passed the horizon."""

    def __init__(self, problem: Problem, rng: Generator, count: int, deadline: float) -> None:
        kernel = problem.kernel
        states = rng.choice(kernel.graph.states, count, p=kernel.start / kernel.start.sum())
        self.paths = Paths.at_start(states[None].astype(np.float64), kernel.origin)
        self.rng, self.hit, self.going = rng, np.zeros(count, np.bool_), np.ones(count, np.bool_)
        self._watch, self._deadline = problem.kernel_watch, deadline

    @property
    def states(self) -> Ints:
        return np.asarray(self.paths.states[0], dtype=np.intp)

    def follow(self, walker: Walker, moves: Ints | int) -> None:
        left = moves * self.going
        while len(lanes := np.flatnonzero(self.going & (left > 0))):
            check_deadline(self._deadline)
            length = min(int(left[lanes].max()), max(_BLOCK // len(lanes), 1))
            stretch = walker.stretch(self.rng, self.paths.take(lanes), None, length)
            self.settle(lanes, stretch, np.minimum(left[lanes], length))
            left -= length

    def settle(self, lanes: Ints, stretch: Stretch, limit: Ints | None = None) -> None:
        moved = self.paths.take(lanes)
        fates = self._watch.settle(self.rng, moved, stretch, limit)
        self.paths.put(lanes, moved)
        self.hit[lanes], self.going[lanes] = fates.hit, ~(fates.hit | fates.lost)


@dataclass(frozen=True)
class Probe:
    """The mean weight of the paths that hit, less exp(`log_overlap`), is at most the probability."""

    way: str  # which paths it counts
    moves: int  # about how many a path makes
    lead: Callable[[Troop], Floats]  # moves a fresh troop, and returns its log weights
    log_overlap: float = -np.inf
