"""Stretches of walks that independent chains feed. A path holds one state of each, numbered as in one `Walker`."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.variates import exponentials
from lundberg.runtime.paths.block import Paths, Stretch
from lundberg.runtime.paths.walker import Walker, accumulate, add_noise

_CELLS = 200_000  # moves of sources made in one call, which should stay in the cache


@dataclass(frozen=True)
class SteppingSources:
    """Every source moves at every step."""

    walker: Walker

    def stretch(self, rng: Generator, paths: Paths, tilt: Ints | None, moves: int) -> Stretch:
        (sources, count), walks = paths.states.shape, len(paths.walks)
        states = np.empty((sources, moves + 1, count), np.min_scalar_type(len(self.walker.destinations)))
        points = np.repeat(paths.walks[:, None], moves + 1, axis=1)
        for first in range(0, sources, size := max(_CELLS // (count * moves), 1)):
            some = paths.states[first : first + size]
            lanes = Paths.at_start(some.reshape(1, -1), np.zeros(walks))
            own = self.walker.stretch(rng, lanes, None if tilt is None else np.tile(tilt, len(some)), moves)
            states[first : first + size] = own.states.reshape(moves + 1, -1, count).swapaxes(0, 1)
            points += own.walks.reshape(walks, moves + 1, -1, count).sum(axis=2)
        return Stretch(paths.time + np.arange(moves + 1)[:, None], states, points)

    def with_sums(
        self, rng: Generator, paths: Paths, tilt: Ints, moves: int, table: Floats, rows: Ints
    ) -> tuple[Stretch, Floats]:
        """With the sum of each path's row of the table over the states in which each move begins."""
        stretch = self.stretch(rng, paths, tilt, moves)
        return stretch, table.take(stretch.states[:, :-1].astype(np.intp) + rows * table.shape[1]).sum(axis=0)


@dataclass(frozen=True)
class FlowingSources:
    """One source moves at a time, so a move costs the same however many there are."""

    walker: Walker  # in which a source has one rate in all its states
    turns: AliasTable  # by tilt: the sources, in proportion to their rates
    mean_stay: Floats  # by tilt
    noisy: int  # the one source that has any noise

    def stretch(self, rng: Generator, paths: Paths, tilt: Ints | None, moves: int) -> Stretch:
        return self.with_sums(rng, paths, tilt, moves)[0]

    def with_sums(
        self,
        rng: Generator,
        paths: Paths,
        tilt: Ints | None,
        moves: int,
        table: Floats | None = None,
        rows: Ints | int = 0,
    ) -> tuple[Stretch, Floats]:
        """With the sum of each path's row of the table over the states in which each move begins."""
        walker, (walks, count) = self.walker, paths.walks.shape
        assert walker.flow is not None
        first_row = 0 if tilt is None else tilt * len(walker.destinations)
        states = np.empty((moves + 1, *paths.states.shape), np.min_scalar_type(len(walker.destinations)))
        states[0] = paths.states
        cells = self.turns.draw(rng, tilt, (moves, count)) * count + np.arange(count)
        before, after = np.empty((2, moves, count), np.intp)
        uniforms, outcomes = walker.single_moves.lots(rng, moves, count)
        for move in range(moves):
            np.add(states[move].take(cells[move]), first_row, out=before[move])
            walker.single_moves.follow(before[move], uniforms[move], outcomes[move], after[move])
            states[move + 1] = states[move]
            states[move + 1].put(cells[move], after[move] - first_row)

        def sums(tables: Floats, start: Ints | int) -> Floats:
            first = tables.take(states[0].astype(np.intp) + start, axis=1).sum(axis=1, keepdims=True)
            new, old = (tables.take(places[:-1] + (start - first_row), axis=1) for places in (after, before))
            return accumulate(np.hstack([first, new - old]))

        points = np.zeros((walks + 1, moves + 1, count))
        points[:-1, 0], points[-1, 0] = paths.walks, paths.time
        changes, stay = points[:-1, 1:], exponentials(rng, points[-1, 1:])
        stay *= self.mean_stay[0] if tilt is None else self.mean_stay.take(tilt)
        if walker.flow.drift is not None:
            np.multiply(sums(walker.flow.drift, first_row), stay, out=changes)
        noise = add_noise(rng, walker.flow, states[:-1, self.noisy].astype(np.intp), points[:, 1:])
        jumps, laws = None, walker.single_moves.laws_of(outcomes)
        if walker.increments:
            changes += (jumps := walker.increments.sample(rng, tilt, laws, (moves, count)))
        accumulate(points)
        flowed = changes if jumps is None else changes - jumps
        stretch = Stretch(points[-1], states.swapaxes(0, 1), points[:-1], flowed, noise, laws)
        return stretch, np.empty(0) if table is None else sums(table.reshape(1, -1), rows * table.shape[1])[0]
