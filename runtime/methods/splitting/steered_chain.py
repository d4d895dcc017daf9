"""Paths on a listed chain, whose moves are drawn from a table that leans towards the target."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.plain.by_rules import ByRules
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.block import Fates, Paths, Stretch

_STRIDE = 8  # the moves between two looks by the weight window


@dataclass(frozen=True)
class ListedImportance:
    """Looks a path's state up by a key, which is a sum of its variables with random factors."""

    factors: Floats  # 0 for the variables that the chain leaves out
    borders: Floats  # between the sorted keys
    log_values: Floats

    @staticmethod
    def of(factors: Floats, keys: Floats, log_values: Floats) -> ListedImportance:
        order = np.argsort(keys)
        return ListedImportance(factors, (keys[order[1:]] + keys[order[:-1]]) / 2, log_values[order])

    def log_value(self, paths: Paths) -> Floats:
        return self.log_values[np.searchsorted(self.borders, self.factors @ paths.states)]


@dataclass(frozen=True)
class PathTiming:
    """What turns a sequence of states' numbers into a whole path."""

    states: Floats  # (variables, states)
    mean_waits: Floats  # 0 where paths end
    continuous: bool


@dataclass(frozen=True)
class SteeredChain:
    """A target's only move leads to itself. One more row, the last, holds the law of the start.

    Its paths hold only a state's number, so an observer needs `whole_paths`: a timetable if the chain is the whole
    model, and otherwise paths that follow the rules.
    """

    table: AliasTable
    destinations: Ints  # (states + 1, columns)
    log_ratios: Floats
    targets: Bools
    log_importances: Floats
    values: Floats | None  # in each state, the formula of a conditional mean
    whole_paths: PathTiming | ByRules

    def start(self, rng: Generator, count: int) -> Paths:
        paths = Paths.at_start(np.full((1, count), float(len(self.targets))), np.empty(0))
        self.move(rng, paths, 1)
        return paths

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        self.move(rng, paths, _STRIDE)
        return Fates(self.targets[_numbers(paths)], np.zeros(len(paths), dtype=np.bool_), _STRIDE * len(paths))

    def log_importance(self, paths: Paths) -> Floats:
        return self.log_importances[_numbers(paths)]

    def value(self, paths: Paths) -> Floats | None:
        return None if self.values is None else self.values[_numbers(paths)]

    def for_an_observer(self) -> TimedChain | ByRules:
        if isinstance(self.whole_paths, PathTiming):
            return TimedChain(self, self.whole_paths)
        return self.whole_paths.for_an_observer()

    def move(self, rng: Generator, paths: Paths, moves: int) -> None:
        states = _numbers(paths)
        for _ in range(moves):
            cells = states * self.destinations.shape[1] + self.table.draw(rng, states, len(states))
            paths.log_weight += self.log_ratios.take(cells)
            states = self.destinations.take(cells)
        paths.states[0] = states


@dataclass(frozen=True)
class TimedChain:
    """The paths of a steered chain with their times and states. A state's number is kept in the memo."""

    chain: SteeredChain
    timetable: PathTiming

    def start(self, rng: Generator, count: int) -> Paths:
        numbered = self.chain.start(rng, count)
        return replace(numbered, states=self.timetable.states[:, _numbers(numbered)], memo=numbered.states)

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        numbered = replace(paths, states=paths.memo)  # it shares the weights and the numbers with `paths`
        visited = [_numbers(numbered)]
        for _ in range(_STRIDE):
            self.chain.move(rng, numbered, 1)
            visited.append(_numbers(numbered))
        waits = self.timetable.mean_waits[np.array(visited[:-1])]
        if self.timetable.continuous:
            waits *= rng.standard_exponential(waits.shape)
        time, states = np.vstack([paths.time, waits]).cumsum(axis=0), self.timetable.states[:, np.array(visited)]
        paths.time, paths.states = time[-1], states[:, -1]
        hit, walks = self.chain.targets[visited[-1]], np.empty((0, *time.shape))
        stretch = Stretch(time, states, walks, walks[:, 1:] if self.timetable.continuous else None)
        return Fates(hit, np.zeros_like(hit), waits.size, stretches=((slice(None), stretch),))

    def log_importance(self, paths: Paths) -> Floats:
        return self.chain.log_importance(replace(paths, states=paths.memo))

    def value(self, paths: Paths) -> Floats | None:
        return self.chain.value(replace(paths, states=paths.memo))

    def for_an_observer(self) -> TimedChain:
        return self


def _numbers(paths: Paths) -> Ints:
    numbers: Ints = paths.states[0].astype(np.intp)
    return numbers
