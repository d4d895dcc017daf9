"""One sampler for a ratio whose numerator is a sum over strata.

A root is one path for the event, and a random number for each stratum. So roots stay independent and alike,
and the tally, the stopping rule and the diagnostics see an ordinary ratio.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log
from lundberg.runtime.spec import Batch, Sampler

_FAINT = 100.0  # a hit this far below the largest log weight takes over no parts, as they are divided by its weight


@dataclass(frozen=True)
class Share:
    sampler: Sampler  # its values are 0 outside its stratum
    rate: float  # the mean number of its paths in a root


@dataclass(frozen=True)
class StratifiedMean:
    event: Sampler
    event_counts: bool  # whether its values are a stratum's too
    shares: tuple[Share, ...]
    log_unit: float  # about the size of the mean, which may lie beyond doubles

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        """A root that misses the event hands its part of the numerator to the next that hits.

        Such runs of roots are independent too, and by Wald's identity their ratio is the same. So that the parts have
        somewhere to go, a batch with no hit is run again and added to.
        """
        parts, steps = [], 0
        while True:
            base = self.event.sample(rng, roots, deadline)
            steps += base.steps
            if self.event_counts:
                parts.append((np.arange(roots), base.log_weights, base.values))
            for share in self.shares:
                if len(chosen := np.repeat(np.arange(roots), (rng.random(roots) + share.rate).astype(np.intp))):
                    batch = share.sampler.sample(rng, len(chosen), deadline)
                    parts.append((chosen, batch.log_weights - math.log(share.rate), batch.values))
                    steps += batch.steps
            if (top := base.log_weights.max()) > -np.inf:
                break
        hits = np.flatnonzero(base.log_weights > top - _FAINT)
        heirs = hits[np.searchsorted(hits, np.arange(roots)) % len(hits)]
        totals: Floats = np.zeros(roots)
        for lanes, log_weights, values in parts:
            assert values is not None
            logs = log_weights + log(np.abs(values)) - base.log_weights[heirs[lanes]] - self.log_unit
            totals += np.bincount(heirs[lanes], np.sign(values) * np.exp(logs), roots)
        return Batch(base.log_weights, steps, totals, self.log_unit)
