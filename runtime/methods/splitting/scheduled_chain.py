"""Paths on a listed chain that must hit in a window of time, with a table of steered moves for each slice of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.block import Fates, Paths, Stretch

_STRIDE = 16  # moves in a call: more hide the loop's overhead, but are wasted on paths that have ended


@dataclass(frozen=True)
class ScheduledChain:
    """A row of the tables is `slice * states + state`, and the memo holds a path's state and slice.

    The last slice, which has no length, is for paths at the horizon.
    """

    states: Floats  # (variables, states)
    starts: AliasTable
    log_start_ratios: Floats
    ends: Floats  # of the slices
    table: AliasTable
    destinations: Ints  # (states, columns)
    log_ratios: Floats  # (rows, columns)
    rates: tuple[Floats, Floats] | None  # of leaving each state, and the steered one of each row; None in discrete time
    hits: Bools  # by row
    formula: Expr | None

    def start(self, rng: Generator, count: int) -> Paths:
        numbers = self.starts.draw(rng, None, count)
        paths = Paths.at_start(self.states[:, numbers], np.empty(0), memo_rows=2)
        paths.memo[0], paths.log_weight = numbers, self.log_start_ratios[numbers]
        return paths

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        (size, columns), last = self.destinations.shape, len(self.ends) - 1
        numbers, slices = paths.memo.astype(np.intp)
        times, visited = [paths.time], [numbers]
        for _ in range(_STRIDE):
            rows, ends = slices * size + numbers, self.ends.take(slices)
            moving = ~self.hits.take(rows) & (slices < last)
            if self.rates:
                own, steered = self.rates[0].take(numbers), self.rates[1].take(rows)
                time = np.minimum(times[-1] + moving * rng.standard_exponential(len(rows)) / steered, ends)
                paths.log_weight += (steered - own) * (time - times[-1])
                jumping = moving & (time < ends)
            else:
                time, jumping = times[-1] + moving, moving
            column = self.table.draw(rng, rows, len(rows))
            paths.log_weight += np.where(jumping, self.log_ratios.take(rows * columns + column), 0.0)
            numbers = np.where(jumping, self.destinations.take(numbers * columns + column), numbers)
            slices += moving & (time >= ends)
            times.append(time)
            visited.append(numbers)
        paths.time, paths.states, paths.memo[:] = times[-1], self.states[:, numbers], (numbers, slices)
        hit, walks = self.hits[slices * size + numbers], np.empty((0, _STRIDE + 1, len(paths)))
        stretch = Stretch(np.array(times), self.states.take(visited, 1), walks, walks[:, 1:] if self.rates else None)
        return Fates(hit, ~hit & (slices == last), _STRIDE * len(paths), stretches=((slice(None), stretch),))

    def log_importance(self, paths: Paths) -> Floats:
        """The chance of a hit changes too much within a slice to judge a weight by, so no path leaves the window."""
        return -paths.log_weight

    def value(self, paths: Paths) -> Floats | None:
        if self.formula is None:
            return None
        return np.broadcast_to(evaluate(self.formula, Frame(paths.states, time=paths.time)), len(paths))

    def for_an_observer(self) -> ScheduledChain:
        return self
