"""One sampler for a sum over starts, each of which has a sampler or a value of its own."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.spec import Batch, Sampler


@dataclass(frozen=True)
class ByStarts:
    """A root takes one part by `chances`, so roots stay independent and alike."""

    samplers: tuple[Sampler | None, ...]  # None for a part whose value is known, and is in its factor
    log_factors: Floats
    chances: Floats

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        chosen, steps = rng.choice(len(self.chances), roots, p=self.chances), roots
        log_weights = (self.log_factors - np.log(self.chances))[chosen]
        for part in np.unique(chosen):
            if sampler := self.samplers[part]:
                batch = sampler.sample(rng, int((chosen == part).sum()), deadline)
                log_weights[chosen == part] += batch.log_weights
                steps += batch.steps
        return Batch(log_weights, steps)
