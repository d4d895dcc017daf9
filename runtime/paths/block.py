"""A block of paths, and a stretch of their moves. Paths lie along the last axis of every array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from lundberg.runtime.formulas.folding import MANY
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints


@dataclass
class Paths:
    states: Floats  # (variables, paths); a proposal on a tabulated kernel keeps the state's number here
    walks: Floats  # (walks, paths)
    time: Floats
    log_weight: Floats
    met: Ints  # one bit for each goal that has held
    memo: Floats  # (any, paths): the proposal's own, copied when a path splits

    @staticmethod
    def at_start(states: Floats, walks: Floats, memo_rows: int = 0) -> Paths:
        """Paths of weight 1 at time 0, one for each column of `states`, all at the point `walks`."""
        count = states.shape[1]
        return Paths(
            states=states,
            walks=np.repeat(walks[:, None], count, axis=1),
            time=np.zeros(count),
            log_weight=np.zeros(count),
            met=np.zeros(count, dtype=np.intp),
            memo=np.zeros((memo_rows, count)),
        )

    def __len__(self) -> int:
        return len(self.time)

    @property
    def width(self) -> int:
        """How many numbers say where a path is."""
        return len(self.states) + len(self.walks) + 1

    def take(self, lanes: Ints) -> Paths:
        return Paths(*(getattr(self, f.name).take(lanes, axis=-1) for f in fields(self)))

    def put(self, lanes: Ints, moved: Paths) -> None:
        """Writes back where paths that were taken from these lanes have got to."""
        self.time[lanes], self.met[lanes], self.log_weight[lanes] = moved.time, moved.met, moved.log_weight
        if self.width > MANY:
            self.states[:, lanes], self.walks[:, lanes] = moved.states, moved.walks
            return
        for row, values in zip((*self.states, *self.walks), (*moved.states, *moved.walks), strict=True):
            row[lanes] = values  # several times faster than indexing both axes at once

    def join(self, other: Paths) -> Paths:
        return Paths(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)], axis=-1) for f in fields(self)))


@dataclass(frozen=True)
class Stretch:
    """The next k moves of each path. Point 0 is where the path is, and point j is just after move j.

    In continuous time, move j + 1 flows from point j to `flowed[:, j]`, along a line or a Brownian bridge, then jumps.
    """

    time: Floats  # (k + 1, paths)
    states: Floats | Ints  # (variables, k + 1, paths)
    walks: Floats  # (walks, k + 1, paths)
    flowed: Floats | None = None  # (walks, k, paths); None in discrete time
    noise: Floats | None = None  # (walks, walks, k, paths): the covariance in a unit of time; k and paths may be 1
    laws: Ints | None = None  # (k, paths): which of a kernel's increments each jump drew, if there are several


@dataclass(frozen=True)
class Fates:
    """What became of each path in one call of a proposal."""

    hit: Bools
    lost: Bools  # stopped, or past the horizon
    steps: int
    place: Floats | None = None  # where along one stretch each path entered a piece, as `Segments` counts
    stretches: Sequence[tuple[Ints | slice, Stretch]] = ()  # the moves of each block of lanes, for an observer
