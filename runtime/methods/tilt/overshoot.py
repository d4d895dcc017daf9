"""Integrates out the jump that enters the target.

Under a tilt θ a hit weighs exp(−θ · jump) times what came before, and for a half-space that factor is all of the
variance. Given the path up to its last jump, every further draw of that jump which also enters has the same law as the
first. So their mean factor has the same expectation, and varies less. No formula for the law's tail is needed.

Where a share q of the draws enters, the best number of them goes like 1 / √q. That is judged from the counts alone,
which are independent of the factors, so it adds no bias.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.random import Generator

from lundberg.runtime.laws.tilted import TiltedIncrements
from lundberg.runtime.methods.tilt.martingales import BLOCK
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Fates, Paths, Stretch
from lundberg.runtime.paths.region import Piece

_DRAWS_PER_ROUND = 32  # a further round is allowed for each this many, as it repays its call only with many
_MOST_ROUNDS = 4  # each is larger than the last, so this bounds the work on a jump that seldom enters


@dataclass(frozen=True)
class _LastJumps:
    """The last axis is over paths. `laws` and `tilt` are None where there is only one."""

    before: Floats
    after: Floats
    time: Floats
    levels: Floats
    laws: Ints | None
    tilt: Ints | None

    def take(self, lanes: Ints) -> "_LastJumps":
        laws, tilt = (None if index is None else index[lanes] for index in (self.laws, self.tilt))
        return _LastJumps(
            self.before[:, lanes], self.after[:, lanes], self.time[lanes], self.levels[:, lanes], laws, tilt
        )


@dataclass(frozen=True)
class Overshoot:
    """For a target of one polyhedron."""

    piece: Piece
    increments: TiltedIncrements
    thetas: Floats  # (walks, tilts)
    draws: int  # at least, for each hit

    def reweigh(self, rng: Generator, paths: Paths, stretch: Stretch, fates: Fates, tilt: Ints | None) -> int:
        """Corrects the weights of the paths that have just jumped into the piece, and returns the draws made."""
        assert fates.place is not None
        lanes = np.flatnonzero(fates.hit)
        lanes = lanes[(fates.place[lanes] % 1 == 0) & (fates.place[lanes] > 0)]
        if not len(lanes):
            return 0
        cells = (fates.place[lanes].astype(np.intp) - 1) * len(paths) + lanes
        levels = self.piece.levels_in(paths.states[:, lanes])
        jumps = _LastJumps(
            before=np.array([w.take(cells) for w in (stretch.walks if stretch.flowed is None else stretch.flowed)]),
            after=paths.walks[:, lanes],
            time=paths.time[lanes],
            levels=np.broadcast_to(levels, (len(levels), len(lanes))),
            laws=None if stretch.laws is None else stretch.laws.take(cells),
            tilt=None if tilt is None else tilt[lanes],
        )
        log_sums, entered = np.zeros(len(lanes)), np.ones(len(lanes))
        wanting, made, steps = np.arange(len(lanes)), 0, 0
        for _ in range(min(1 + self.draws // _DRAWS_PER_ROUND, _MOST_ROUNDS)):
            draws = max(made * 3 // 2, self.draws)
            for first in range(0, len(wanting), width := BLOCK // draws):
                some = wanting[first : first + width]
                log_sum, count = self._redraw(rng, jumps.take(some), draws)
                log_sums[some], entered[some] = np.logaddexp(log_sums[some], log_sum), entered[some] + count
            made, steps = made + draws, steps + draws * len(wanting)
            wanting = wanting[entered[wanting] * made < self.draws**2 / 4]
        paths.log_weight[lanes] += log_sums - np.log(entered)
        return steps // 2  # a draw costs half a move or less

    def _redraw(self, rng: Generator, jumps: _LastJumps, draws: int) -> tuple[Floats, Ints]:
        """Of the draws that enter: the log of their factors' sum, relative to the first one's, and their number."""
        points = self.increments.sample(rng, jumps.tilt, jumps.laws, (draws, len(jumps.time)))
        points += jumps.before[:, None]
        inside = reduce(np.logical_and, self.piece.rows_met(points, jumps.time[None], jumps.levels))
        thetas = self.thetas[:, :1] if jumps.tilt is None else self.thetas[:, jumps.tilt]
        points -= jumps.after[:, None]
        points *= -thetas[:, None]
        logs = reduce(np.add, points)
        logs *= inside
        top = logs.max(axis=0)
        logs -= top
        factors = np.exp(logs, out=logs)
        factors *= inside
        with np.errstate(divide="ignore"):
            return np.log(factors.sum(axis=0)) + top, inside.sum(axis=0, dtype=np.int16)
