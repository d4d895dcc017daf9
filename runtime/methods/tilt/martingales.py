"""What the tilting proposals share: a table of likelihood ratios, and the start that goes with them."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.families.finite import pick
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.paths.walker import Walker

BLOCK = 100_000  # moves sampled in one call: enough to repay the call, and few enough to stay in the cache
_WARM_UP_STRIDE = 32  # steps in a call, which bounds the memory of a long warm-up


@dataclass(frozen=True)
class Martingales:
    """The logs θ·(S − origin) − t Λ(θ) + log r(X) + offset, one for each tilt."""

    origin: Floats
    coefficients: Floats  # (tilts, walks + 2): θ, then −Λ, then the offset
    log_right: Floats  # (tilts, states)

    def at(self, paths: Paths, lanes: slice | Ints) -> Floats:
        """(tilts, lanes)."""
        time = paths.time[lanes]
        logs: Floats = self.coefficients @ np.vstack([paths.walks[:, lanes] - self.origin[:, None], time, time * 0 + 1])
        if len(paths.states) > 1:  # one state for each of many independent sources
            occupied = np.zeros((self.log_right.shape[1], len(time)))
            occupied[paths.states[:, lanes].astype(np.intp), np.arange(len(time))] = 1.0
            logs += self.log_right @ occupied
        elif self.log_right.shape[1] > 1:
            logs += self.log_right.take(paths.states[0, lanes].astype(np.intp), axis=1, mode="clip")
        return logs


@dataclass(frozen=True)
class Beginning:
    """Draws the first state with probabilities `chosen` in place of the model's, and weighs the path for it."""

    origin: Floats
    chosen: Floats
    log_ratio: Floats
    warm_up: tuple[Walker, int, Ints] | None = None  # untilted steps, and the walks that they bring to stationarity
    firsts: tuple[int, ...] = (0,)  # where the states of each independent source begin

    def paths(self, rng: Generator, count: int, memo_rows: int) -> Paths:
        laws = zip(self.firsts, np.split(self.chosen, self.firsts[1:]), strict=True)
        states = np.array([first + rng.choice(len(law), count, p=law) for first, law in laws])
        paths = Paths.at_start(states.astype(np.float64), self.origin, memo_rows)
        paths.log_weight = self.log_ratio[states].sum(axis=0)
        if self.warm_up and count:
            walker, steps, series = self.warm_up
            for _ in range(0, steps, _WARM_UP_STRIDE):
                stretch = walker.stretch(rng, paths, None, _WARM_UP_STRIDE)
                paths.states, paths.walks[series] = stretch.states[:, -1].astype(np.float64), stretch.walks[series, -1]
        return paths


def draw_by_logs(rng: Generator, logs: Floats) -> Ints:
    """For each column, a row with probability in proportion to exp(log)."""
    return pick(rng, np.exp(logs - logs.max(axis=0)), logs.shape[1])


def impatience(time: Floats, patience: float) -> Floats:
    """The log of a factor on the importance that falls like t⁻² once paths are overdue, so that roulette ends them."""
    return np.asarray(-2 * np.log(np.maximum(time / patience, 1.0)))
