"""The mean time to a hit, for a process that keeps starting afresh: E[a cycle's length] / P(a cycle hits)."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.loop import PathSampler
from lundberg.runtime.spec import Batch

_LOG_LEAST = -300.0  # in logs; a hit so far below the usual one still carries its cycles' time


@dataclass(frozen=True)
class Lifetime:
    """A root runs cycles of both kinds until one of `hits` does hit. By Wald's identity the ratio keeps its value."""

    hits: PathSampler
    lengths: PathSampler
    log_chance: float  # of a hit in one cycle, roughly
    offset: float  # the mean is of `offset + factor × t`
    factor: float

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        log_weights, times, steps = np.full(roots, -np.inf), np.zeros(roots), 0
        while len(open_roots := np.flatnonzero(log_weights == -np.inf)):
            hits, cycles = (sampler.sample(rng, len(open_roots), deadline) for sampler in (self.hits, self.lengths))
            assert cycles.values is not None
            log_weights[open_roots] = hits.log_weights
            times[open_roots] += np.exp(cycles.log_weights) * cycles.values
            steps += hits.steps + cycles.steps
        log_weights = np.maximum(log_weights, self.log_chance + _LOG_LEAST)
        values = self.factor * times * np.exp(self.log_chance - log_weights) + self.offset * np.exp(self.log_chance)
        return Batch(log_weights, steps, values, -self.log_chance)
