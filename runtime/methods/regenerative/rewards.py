"""A long-run average as a ratio over cycles: E[the formula's integral over a cycle] / E[the cycle's length].

The last walk of the cycles' process adds up the integral. Where few cycles get to where the formula is not 0, the
numerator has paths of its own: a sampler of rare events takes them there, and the model's rules take them home.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.loop import PathSampler, Turn
from lundberg.runtime.methods.plain.by_rules import ByRules, age
from lundberg.runtime.methods.regenerative.cycles import Endless
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.spec import Batch, check_deadline

_CELLS = 1 << 17  # numbers held by the paths that are moved together
_FEWEST_LONG_PATHS = 80  # one path may take this part of the moves allowed, as its moves cost far more than a block's


def run_out(
    rules: ByRules, rng: Generator, paths: Paths, deadline: float, most_steps: float = math.inf
) -> tuple[Paths, int]:
    """Moves the paths in place to where each meets the goal, and counts the moves. No path is thinned or split."""
    steps, lanes = 0, max(_CELLS // paths.width, 1)
    for first in range(0, len(paths), lanes):
        going = np.arange(first, min(first + lanes, len(paths)))
        block = paths.take(going)
        block.memo[:], block.met[:] = 0.0, 0
        while len(going):
            check_deadline(deadline)
            fates = rules.advance(rng, block)
            steps += fates.steps
            if steps > most_steps or age(block).max() > most_steps / _FEWEST_LONG_PATHS:
                raise Endless
            done = fates.hit | fates.lost
            paths.put(going[done], block.take(np.flatnonzero(done)))
            going, block = going[~done], block.take(np.flatnonzero(~done))
    return paths, steps


@dataclass(frozen=True)
class CycleRatio:
    """`entries` samples the paths that get to the rare set within a cycle, with weights of about `exp(log_unit)`."""

    cycles: ByRules
    entries: PathSampler | None = None
    log_unit: float = 0.0

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        ended, steps = run_out(self.cycles, rng, self.cycles.start(rng, roots), deadline)
        integrals = ended.walks[-1]
        if self.entries:
            integrals, more = self._from_entries(self.entries, rng, roots, deadline)
            steps += more
        return Batch(np.log(ended.time), steps, integrals / ended.time, self.log_unit)

    def _from_entries(self, entries: PathSampler, rng: Generator, roots: int, deadline: float) -> tuple[Floats, int]:
        hits: list[tuple[Ints, Paths]] = []

        def collect(turn: Turn) -> None:
            hits.append((turn.roots[turn.fates.hit], turn.paths.take(np.flatnonzero(turn.fates.hit))))

        steps = entries.sample(rng, roots, deadline, collect).steps
        owners = np.concatenate([owner for owner, _ in hits])
        states, walks, log_weights = (
            np.concatenate([getattr(paths, name) for _, paths in hits], axis=-1)
            for name in ("states", "walks", "log_weight")
        )
        size = len(self.cycles.interpreter.start.states) - 1  # the last says that the path has moved
        states = np.vstack([states[:size], np.ones(len(owners))])
        entered = replace(Paths.at_start(states, np.zeros(1), 1), walks=np.vstack([walks, np.zeros(len(owners))]))
        ended, more = run_out(self.cycles, rng, entered, deadline)
        weighed = np.exp(log_weights - self.log_unit) * ended.walks[-1]
        return np.bincount(owners, weighed, roots).astype(np.float64), steps + more
