"""A root is a time, an end inside the corner at that time, and its share of the hit."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lundberg.runtime.methods.tilt.corners.ends import Ends
from lundberg.runtime.methods.tilt.corners.motion import Ticks
from lundberg.runtime.methods.tilt.corners.shocks import SharedShocks
from lundberg.runtime.methods.tilt.corners.visits import Visits
from lundberg.runtime.numerics.arrays import Floats, keep_freed_memory
from lundberg.runtime.numerics.logs import log
from lundberg.runtime.spec import Batch, check_deadline

_CELLS = 200_000  # numbers in a block's arrays: enough to repay the calls, and few enough to stay in the cache
_MOST_CELLS, _COMPANY = 2_000_000, 512  # wide paths leave the cache, up to this, so that this many share a call
_DRAWS_A_STEP = 3  # the driver's step is a move of a path, with its aiming and watching


@dataclass(frozen=True)
class Arrivals:
    """Paths that are inside the orthant at given times."""

    gaps: Floats
    drift: Floats
    tilt: Floats
    shocks: tuple[SharedShocks, ...]
    growth: float  # the cumulant of all the jumps
    ends: Ends

    def at(self, rng: Generator, times: Floats) -> tuple[Floats, Floats, list[Ticks]]:
        """The log weights, the Gaussian part's totals, and the jumps."""
        runs, shared = [each.run(rng, times) for each in self.shocks], np.zeros((len(self.gaps), len(times)))
        ticks, log_ratios = [some for some, _ in runs], sum(logs for _, logs in runs)
        for some in ticks:
            some.add_totals(shared)
        needs = self.gaps[:, None] - np.outer(self.drift, times) - shared
        log_weights, noise = self.ends.draw(rng, times, needs, ticks)
        return log_weights + log_ratios + self.growth * times - self.tilt @ shared, noise, ticks


@dataclass(frozen=True)
class TimeLaw:
    """Even within each cell. If `endless`, the last cell repeats for ever, each time with half of what is left."""

    edges: Floats
    shares: Floats
    whole: bool
    endless: bool

    def draw(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """Times that rise from cell to cell, and the logs of their densities or probabilities."""
        counts, widths = rng.multinomial(count, self.shares), np.diff(self.edges)
        starts, logs, scales = (np.repeat(x, counts) for x in (self.edges[:-1], np.log(self.shares / widths), widths))
        offsets, late = rng.random(count), slice(count - counts[-1] * self.endless, count)
        periods = rng.geometric(0.5, len(offsets[late])) - 1
        offsets[late] += periods
        logs[late] -= np.log(2) * (periods + 1)
        offsets *= scales
        return starts + (np.floor(offsets) if self.whole else offsets), logs


@dataclass(frozen=True)
class CornerSampler:
    times: TimeLaw | float
    arrivals: Arrivals
    visits: Visits | None  # None at a fixed time
    # For a root, as a fixed part and a part for each unit of time:
    cells: tuple[float, float]  # the numbers in its largest array
    draws: tuple[float, float]  # its work

    def sample(self, rng: Generator, roots: int, deadline: float) -> Batch:
        keep_freed_memory()
        times, logs = (
            self.times.draw(rng, roots)
            if isinstance(self.times, TimeLaw)
            else (np.full(roots, self.times), np.zeros(roots))
        )
        cells = self.cells[0] + self.cells[1] * np.maximum.accumulate(times)
        blocks = np.cumsum(np.maximum(np.minimum(cells / _CELLS, 1 / _COMPANY), cells / _MOST_CELLS)).astype(np.intp)
        # Short paths are padded to the longest of their block, and single steps are drawn in a way of their own.
        blocks += np.log2(cells).astype(np.intp) + (times != 1)
        log_weights = []
        for part in np.split(times, np.flatnonzero(np.diff(blocks)) + 1):
            check_deadline(deadline)
            log_weight, noise, ticks = self.arrivals.at(rng, part)
            log_weights.append(log_weight + (log(self.visits.shares(rng, part, noise, ticks)) if self.visits else 0.0))
        work = (self.draws[0] * roots + self.draws[1] * times.sum()) / _DRAWS_A_STEP
        return Batch(np.concatenate(log_weights) - logs, int(work))
