"""A mixture of tilts that change from step to step, for walks that a linear recursion z' = M z + noise feeds.

Each schedule's tilts obey α(k − 1) = Mᵀ α(k). The sum of α(k) · noise(k) is then α(t) · z(t) less a constant, so
every schedule's likelihood ratio can be read from where a path is.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.block import Paths, Stretch
from lundberg.runtime.paths.walker import Walker


@dataclass(frozen=True)
class Schedules:
    """Column `warm_up + t` of a table is for the step that ends at time t. The last column holds from then on."""

    walker: Walker
    origin: Floats
    walks: int  # the rest of z are real states
    warm_up: int
    tilts: Ints  # (schedules, columns): rows of the next two
    thetas: Floats
    cumulants: Floats
    offsets: Floats  # (schedules, columns): the log ratio is θ · z less this
    ends: Floats  # a schedule's paths are given up after this time, and it has no part in later hits
    log_shares: Floats

    def start(self, rng: Generator, count: int) -> Paths:
        paths = Paths.at_start(np.zeros((1, count)), self.origin, 1)
        paths.memo[0] = chosen = rng.choice(self.size, count, p=np.exp(self.log_shares))
        for column in range(1, self.warm_up + 1):
            stretch = self.walker.stretch(rng, paths, self.tilts[chosen, column], 1)
            paths.walks[self.walks :] = stretch.walks[self.walks :, -1]
        return paths

    def stretch(self, rng: Generator, paths: Paths, moves: int) -> Stretch:
        assert moves == 1
        chosen = paths.memo[0].astype(np.intp)
        paths.log_weight[paths.time >= self.ends[chosen]] = -np.inf
        return self.walker.stretch(rng, paths, self.tilts[chosen, self._columns(paths.time + 1)], 1)

    def log_ratio(self, paths: Paths) -> Floats:
        columns = self._columns(paths.time)
        tilts, overtime = self.tilts[:, columns], self.warm_up + paths.time - columns
        logs = np.einsum("jpw,wp->jp", self.thetas[tilts], paths.walks) - overtime * self.cumulants[tilts]
        logs += self.log_shares[:, None] - self.offsets[:, columns]
        return np.asarray(log_sum(np.where(paths.time <= self.ends[:, None], logs, -np.inf), 0))

    @property
    def size(self) -> int:
        return len(self.ends)

    def _columns(self, time: Floats) -> Ints:
        return np.asarray(np.minimum(self.warm_up + time, self.tilts.shape[1] - 1), np.intp)
