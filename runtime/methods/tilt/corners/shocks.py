"""Draws the jumps that come before the end, so that no shock to many rows at once goes unseen.

Under the tilt each row overshoots on its own, so the probability is below Chernoff's bound by a factor for every row.
One shock that lifts all rows in a short time loses far less. It can carry the answer while its tilted chance is 1e-9.
So a share of the paths *surge*: they expect at least one tick, and draw the common jump under one of a few stronger
tilts. Every path is weighed against that whole mixture, which costs little where the surges serve nothing.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.families.finite import pick
from lundberg.runtime.methods.tilt.corners.motion import Clock, JumpSizes, Ticks, sums_of_runs
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log, log_sum


@dataclass(frozen=True)
class SharedShocks:
    """The arrays are by way of drawing. The first way is the tilt itself, and the others are surges."""

    clock: Clock  # tilted, without the common jump
    common: JumpSizes | None  # with a tilt for each way
    shares: Floats
    extras: Floats  # (ways, the common jump's rows): those tilts, less the first
    cumulants: Floats  # of the common jump, likewise

    def run(self, rng: Generator, spans: Floats) -> tuple[Ticks, Floats]:
        """With the log of the likelihood ratio of the first way to the mixture."""
        ways, logs = pick(rng, self.shares[:, None], len(spans)), np.outer(np.log(self.shares), np.ones(len(spans)))
        if self.clock.rate is None:
            counts = spans.astype(np.intp)
        else:
            usual = np.maximum(self.clock.rate * spans, np.finfo(float).tiny)
            surged = np.maximum(usual, 1.0)
            counts = rng.poisson(np.where(ways > 0, surged, usual))
            logs[1:] += counts * log(surged / usual) - (surged - usual)
        ticks = self.clock.ticking(rng, counts)
        if self.common:
            sizes = self.common.draw(rng, len(ticks.lanes), ways[ticks.lanes])
            ticks.jumps.append((self.common.rows, sizes))
            logs += self.extras @ sums_of_runs(sizes, counts) - np.outer(self.cumulants, counts)
        return ticks, -log_sum(logs, 0)
