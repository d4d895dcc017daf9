"""What the pilot runs of the simulating methods share. They are seeded, and sized by counts and never by the clock."""

import numpy as np
from numpy.random import Generator

from lundberg.compiler.plan import Budget
from lundberg.runtime.numerics.arrays import Floats


def pilot_generator(budget: Budget) -> Generator:
    """A stream apart from those of the run's chunks, whose keys are single numbers."""
    return np.random.default_rng(np.random.SeedSequence(budget.seed, spawn_key=(0, 0)))


def weighted_quantile(values: Floats, log_weights: Floats, shares: float | Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(np.quantile(values, shares, weights=weights, method="inverted_cdf"))
