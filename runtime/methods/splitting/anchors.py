"""One window for all roots, where their starts are weighed."""

from dataclasses import dataclass

import numpy as np

from lundberg.runtime.methods.plain.by_rules import Importance, age
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.block import Paths


@dataclass(frozen=True)
class Anchored:
    """Every root has the same weight × importance, so one whose start can add little soon plays roulette."""

    importance: Importance
    log_mean: float

    def log_value(self, paths: Paths) -> Floats:
        return np.where(age(paths) == 0, self.log_mean - paths.log_weight, self.importance.log_value(paths))
