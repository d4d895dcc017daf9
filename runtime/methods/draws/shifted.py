"""Paths whose scores come from a mixture q, with the weight φ / q."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.draws.replay import Outcomes, Replay
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.normal_mixture import NormalMixture
from lundberg.runtime.paths.block import Fates, Paths
from lundberg.runtime.paths.watch import Watch

_SCORES_A_STEP = 2  # these cost about as much as one step of another method's path
_HARMLESS = np.log(1e-3)  # faults whose weights are below this share of the probability cannot matter


def raise_if_faults_matter(found: Outcomes, log_weights: Floats, log_probability: float) -> None:
    """The mixture also goes where the model was never meant to, as to the root of a strength ten deviations low."""
    if found.fault and log_weights[found.faulty].max() > log_probability + _HARMLESS + np.log(len(log_weights)):
        raise found.fault


@dataclass(frozen=True)
class ShiftedScores:
    """A path is whole after one call, so no importance is needed, and the loop's window never acts."""

    replay: Replay
    mixture: NormalMixture
    watch: Watch
    log_probability: float  # by the pilot

    @property
    def work(self) -> int:
        """Of one path, in steps."""
        return max(self.replay.steps, self.replay.dimension // _SCORES_A_STEP, 1)

    def start(self, rng: Generator, count: int) -> Paths:
        origins = self.replay.origins
        return Paths.at_start(np.zeros((len(origins.states), count)), np.zeros(len(origins.walks)))

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        points = self.mixture.draw(rng, len(paths))
        found = self.replay.run(points, signs=rng)
        found.paths.log_weight = self.mixture.log_ratio(points) + self.replay.log_images
        raise_if_faults_matter(found, found.paths.log_weight, self.log_probability)
        order = rng.permutation(len(paths))
        vars(paths).update(vars(found.paths.take(order)))
        return Fates(found.hit[order], ~found.hit[order], self.work * len(paths))

    def log_importance(self, paths: Paths) -> Floats:
        return np.zeros(len(paths))

    def value(self, paths: Paths) -> Floats | None:
        return self.watch.value(paths)

    def for_an_observer(self) -> "ShiftedScores":
        return self
