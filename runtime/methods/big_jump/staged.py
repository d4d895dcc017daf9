"""Hands each path from one big-jump proposal to the next as it ages.

Under a tail of index α, the share of hits that come after the time t falls only like t^(1 − α). Each later stage runs a
coarser model, which has one state, so a path costs about the same for each power of ten in its age.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.big_jump.mixture import BigJump
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Fates, Paths, Stretch


@dataclass(frozen=True)
class Staged:
    stages: tuple[BigJump, ...]
    ages: Floats  # at which each stage but the first begins

    def start(self, rng: Generator, count: int) -> Paths:
        return self.stages[0].start(rng, count)

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        hit, lost, steps = np.empty(len(paths), np.bool_), np.empty(len(paths), np.bool_), 0
        stretches: list[tuple[Ints | slice, Stretch]] = []
        before = np.searchsorted(self.ages, paths.time)
        for number in np.unique(before):
            lanes = np.flatnonzero(before == number)
            part = paths.take(lanes)
            fates = self.stages[number].advance(rng, part)
            paths.put(lanes, part)
            paths.memo[:, lanes] = part.memo
            hit[lanes], lost[lanes], steps = fates.hit, fates.lost, steps + fates.steps
            stretches += [(lanes[own], stretch) for own, stretch in fates.stretches]
        after = np.where(hit, before, np.searchsorted(self.ages, paths.time))
        for number in np.unique(after[after > before]):
            lanes = np.flatnonzero((after == number) & (after > before))
            paths.states[:, lanes] = 0
            part = paths.take(lanes)
            self.stages[number].look_ahead(part)
            paths.memo[:, lanes] = part.memo
        return Fates(hit, lost, steps, stretches=stretches)

    def log_importance(self, paths: Paths) -> Floats:
        return self.stages[0].log_importance(paths)

    def value(self, paths: Paths) -> Floats | None:
        return self.stages[0].value(paths)

    def for_an_observer(self) -> "Staged":
        return replace(self, stages=tuple(stage.for_an_observer() for stage in self.stages))
