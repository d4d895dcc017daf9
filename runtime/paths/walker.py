"""Samples stretches of a Markov additive process under any of a table of tilts, many moves at a call."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.tilted import TiltedIncrements
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.variates import exponentials
from lundberg.runtime.paths.block import Paths, Stretch
from lundberg.runtime.paths.leaps import Leaps

_LEAP, _LONG_STRETCH = 4, 32  # moves drawn in one go, in stretches that are long enough to repay their table
_MOST_LEAPS = 200_000  # in that table, which takes time to make and should stay in the cache
_WIDE = 200  # from this many paths on, adding whole rows beats `np.cumsum`


class Stretcher(Protocol):
    def stretch(self, rng: Generator, paths: Paths, tilt: Ints | None, moves: int) -> Stretch:
        """`tilt` picks each path's tilt; None means the first."""


@dataclass(frozen=True)
class BetweenJumps:
    """What happens between jumps. The last axis of the first two is `tilt * states + state`."""

    mean_stay: Floats
    drift: Floats | None  # (walks, tilts * states)
    noise: Floats | None  # (walks, walks, states)
    noise_roots: Floats | None


@dataclass(frozen=True)
class Walker:
    """A state's moves are the columns of one row of `destinations` and `laws`. Paths hold the state's number."""

    choice: AliasTable  # one row for each tilt and state
    destinations: Ints  # (states, columns)
    laws: Ints | None  # which increment a move adds; None if there is only one
    increments: TiltedIncrements | None  # None if no move changes a walk
    flow: BetweenJumps | None  # None in discrete time
    carry: Floats | None = None  # a linear recursion: each step multiplies the walks by this matrix first

    def stretch(self, rng: Generator, paths: Paths, tilt: Ints | None, moves: int) -> Stretch:
        walks, count = paths.walks.shape
        rows, laws = self._move_states(rng, paths, tilt, moves)
        states = rows if tilt is None else rows - tilt * len(self.destinations)
        if len(self.destinations) == 1:
            rows, states = rows[:1], np.broadcast_to(0, (moves + 1, count))
        else:
            rows = rows[:-1]

        points = np.empty((walks + 1, moves + 1, count))
        points[:-1, 0], points[-1, 0] = paths.walks, paths.time
        changes = points[:-1, 1:]
        jumps = self.increments.sample(rng, tilt, laws, (moves, count)) if self.increments else None
        noise = None
        if self.flow is None:
            changes[:], points[-1, 1:] = 0.0 if jumps is None else jumps, 1.0
        else:
            noise = _flow(rng, self.flow, rows, states[: len(rows)], points[:, 1:])
            if jumps is not None:
                changes += jumps
        self._accumulate(points)

        flowed = None
        if self.flow is not None:
            flowed = changes if jumps is None else np.subtract(changes, jumps, out=jumps)
        return Stretch(points[-1], states[None], points[:-1], flowed, noise, laws)

    def _move_states(self, rng: Generator, paths: Paths, tilt: Ints | None, moves: int) -> tuple[Ints, Ints | None]:
        """The row of the alias table at each point, and the law of each move."""
        states = len(self.destinations)
        if states == 1:
            row = np.zeros((1, 1), dtype=np.intp) if tilt is None else tilt[None]
            if self.laws is None:
                return row, None
            return row, self.laws.take(self.choice.draw(rng, tilt, (moves, len(paths))))

        first_row = 0 if tilt is None else tilt * states
        rows = np.empty((moves + 1, len(paths)), dtype=np.intp)
        rows[0] = paths.states[0] + first_row
        leaps = self._leaps if moves % _LEAP == 0 and moves >= _LONG_STRETCH else self.single_moves
        uniforms, outcomes = leaps.lots(rng, moves // leaps.length, len(paths))
        for leap, move in enumerate(range(0, moves, leaps.length)):
            leaps.follow(rows[move], uniforms[leap], outcomes[leap], rows[move + leaps.length])
        for move, passed in enumerate(leaps.passed, 1):
            rows[move :: leaps.length] = passed.take(outcomes, mode="clip")
        return rows, leaps.laws_of(outcomes)

    @cached_property
    def single_moves(self) -> Leaps:
        return Leaps.of(self.choice, self.destinations, self.laws, 1)

    @cached_property
    def _leaps(self) -> Leaps:
        rows, columns = self.choice.edges.shape
        lengths = [length for length in (_LEAP, _LEAP // 2) if rows * columns**length <= _MOST_LEAPS]
        return Leaps.of(self.choice, self.destinations, self.laws, lengths[0]) if lengths else self.single_moves

    def _accumulate(self, points: Floats) -> None:
        if self.carry is not None:
            for move in range(1, points.shape[1]):
                points[:-1, move] += self.carry @ points[:-1, move - 1]
            np.cumsum(points[-1], axis=0, out=points[-1])
        else:
            accumulate(points)


def accumulate(points: Floats) -> Floats:
    """Turns changes (coordinates, moves, paths) into their running sums, in place."""
    if points.shape[2] < _WIDE:
        return np.cumsum(points, axis=1, out=points)
    for before, after in pairwise(points.swapaxes(0, 1)):
        after += before
    return points


def _flow(rng: Generator, flow: BetweenJumps, rows: Ints, states: Ints, changes: Floats) -> Floats | None:
    """Fills in each flow's change of the walks and of time, and returns its noise."""
    stay = changes[-1]
    exponentials(rng, stay)
    stay *= flow.mean_stay.take(rows, mode="clip")
    if flow.drift is None:
        changes[:-1] = 0.0
    else:
        for change, drift in zip(changes[:-1], flow.drift, strict=True):
            np.multiply(stay, drift.take(rows, mode="clip"), out=change)
    return add_noise(rng, flow, states, changes)


def add_noise(rng: Generator, flow: BetweenJumps, states: Ints, changes: Floats) -> Floats | None:
    """To the walks' changes, whose last row is that of time. Returns its covariance in a unit of time."""
    if flow.noise is None or flow.noise_roots is None:
        return None
    if flow.noise.shape[-1] == 1:
        states = np.zeros((1, 1), dtype=np.intp)
    shocks = rng.standard_normal(changes[:-1].shape) * np.sqrt(changes[-1])
    changes[:-1] += np.einsum("wv...,v...->w...", flow.noise_roots[..., states], shocks)
    return flow.noise[..., states]
