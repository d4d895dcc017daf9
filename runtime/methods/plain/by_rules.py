"""Paths that follow the model's own rules. With a flat importance this is plain Monte Carlo."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.block import Fates, Paths
from lundberg.runtime.paths.interpreter import Interpreter
from lundberg.runtime.paths.watch import Watch

_YOUTH = 8  # a call makes at most about one move for so many of the paths' age
_CELLS, _MOST_MOVES = 16_384, 32  # lanes × moves in a call, and moves alone
_MOST_NUMBERS = 1 << 21  # in the stretch of a call, which bounds the memory for a model of many parts
_INDEPENDENT_GAIN = 16  # both grow by this factor where all moves are drawn at once


class Importance(Protocol):
    def log_value(self, paths: Paths) -> Floats: ...


@dataclass(frozen=True)
class Patience:
    """The importance `(moves / age)^power` for a path older than `moves`, so that roulette ends every path.

    The work is finite for a power above 1, and the variance if the number of moves to a hit has that moment.
    A lower power leaves a few very old paths, whose passes cost as much as those of a full block.
    Only pilots set a `limit`, past which paths are dropped.
    """

    moves: float = math.inf
    power: float = 5.0
    limit: float = math.inf

    def log_value(self, paths: Paths) -> Floats:
        ages = age(paths)
        return np.where(ages >= self.limit, -np.inf, -self.power * np.log(np.maximum(ages / self.moves, 1.0)))


def age(paths: Paths) -> Floats:
    """The number of moves made. Unlike time it has no unit, and it measures the work."""
    ages: Floats = paths.memo[0]
    return ages


@dataclass(frozen=True)
class ByRules:
    """The weight window looks after at most `stride` moves; with None, as seldom as speed asks."""

    interpreter: Interpreter
    watch: Watch
    patience: Patience = Patience()
    importance: Importance | None = None
    stride: int | None = None
    crux: float = math.inf  # the move that decides most, toward which the looks come ever sooner

    def start(self, rng: Generator, count: int) -> Paths:
        return self.interpreter.start.draw(rng, count, memo_rows=1)

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        moves = self._moves(paths)
        paths.memo[0] += moves
        return self.interpreter.advance(rng, paths, self.watch, moves)

    def log_importance(self, paths: Paths) -> Floats:
        patience = self.patience.log_value(paths)
        return patience + self.importance.log_value(paths) if self.importance else patience

    def value(self, paths: Paths) -> Floats | None:
        return self.watch.value(paths)

    def for_an_observer(self) -> "ByRules":
        return self

    def _moves(self, paths: Paths) -> int:
        """Few lanes make many moves in a call, but young paths few, as most of theirs might be past their end."""
        gain = _INDEPENDENT_GAIN if self.interpreter.independent else 1
        most = self.stride or gain * min(_CELLS / len(paths), _MOST_MOVES)
        most = min(most, _MOST_NUMBERS / (len(paths) * paths.width))
        ages = age(paths)
        return int(max(1, min(most, 1 + ages.mean() / _YOUTH, 1 + np.abs(self.crux - ages).min() / _YOUTH)))
