"""Tilting toward a deadline, where a function h(t, state) takes the eigenvector's place.

A move is made with the h of the moment at which it begins, toward a piece that is drawn in proportion to the pieces'
bounds. It is weighed by the likelihood ratio of that mixture, which is exact whatever h is.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.tilt.martingales import Beginning, draw_by_logs
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.block import Fates, Paths
from lundberg.runtime.paths.walker import Walker
from lundberg.runtime.paths.watch import Watch


@dataclass(frozen=True)
class Deadlines:
    """The tables are (pieces, slots of time, states). The walker has a tilt for each piece and slot."""

    walker: Walker
    watch: Watch
    beginning: Beginning
    slot: float
    thetas: Floats
    log_right: Floats
    growth: Floats  # the cumulant's part in a move's likelihood ratio, for a unit of time
    log_bounds: Floats  # on the piece's probability, if the walks were still at their start

    def start(self, rng: Generator, count: int) -> Paths:
        return self.beginning.paths(rng, count, 0)

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        (slots, states), bounds = self._place(paths), self._bounds(paths)
        walks, time = paths.walks.copy(), paths.time.copy()
        stretch = self.walker.stretch(rng, paths, draw_by_logs(rng, bounds) * self.growth.shape[1] + slots, 1)
        fates = self.watch.settle(rng, paths, stretch)
        ratios = self.thetas @ (paths.walks - walks) - self.growth[:, slots, states] * (paths.time - time)
        ratios += self.log_right[:, slots, self._place(paths)[1]] - self.log_right[:, slots, states]
        paths.log_weight += log_sum(bounds, 0) - log_sum(bounds + ratios, 0)
        return Fates(fates.hit, fates.lost, fates.steps, stretches=[(np.arange(len(paths)), stretch)])

    def log_importance(self, paths: Paths) -> Floats:
        return np.asarray(np.minimum(log_sum(self._bounds(paths), 0), 0.0))

    def value(self, paths: Paths) -> Floats | None:
        return self.watch.value(paths)

    def for_an_observer(self) -> "Deadlines":
        return self

    def _place(self, paths: Paths) -> tuple[Ints, Ints]:
        slots = np.minimum(paths.time / self.slot, self.growth.shape[1] - 1)
        return slots.astype(np.intp), paths.states[0].astype(np.intp)

    def _bounds(self, paths: Paths) -> Floats:
        slots, states = self._place(paths)
        moved = paths.walks - self.beginning.origin[:, None]
        return np.asarray(self.thetas @ moved + self.log_bounds[:, slots, states])
