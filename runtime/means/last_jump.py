"""Draws the jump that enters the target anew, so that it lands in a rarer part of it.

Given the path up to its last jump, a hit is worth h / p, where p is the probability that a jump enters the target and h
that it lands in the wanted part. Both are estimated from n draws of a mixture q of tilts, with weights u = f / q:

    h / p ≈ Σ u(y) [y is wanted] / Σ u(y′) [y′ enters],

where the y are fresh, and the y′ are the path's own jump and n − 1 further fresh ones. Because the path's own jump is
one of them, the ratio's mean is exactly h / p times the probability that some of n draws enter. If none of the y
enters, the path keeps its own jump, which supplies the rest. The path ends at one wanted y, drawn in proportion to u.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, holds
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.laws.tilted import TiltedIncrements
from lundberg.runtime.loop import Proposal
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.paths.block import Fates, Paths, Stretch

_DRAWS = 48  # n; several for each tilt
_BLOCK = 512  # hits at a time, which bounds the memory


@dataclass(frozen=True)
class JumpMenu:
    """The kernel's moves, by their ascending places `keys` in an array (source, destination, law) of this shape."""

    shape: tuple[int, int, int]
    keys: Ints
    log_weights: Floats
    increments: TiltedIncrements
    thetas: Floats  # (tilts, walks)
    cumulants: Floats  # (tilts, laws)

    def redraw(self, rng: Generator, key: Ints, own: Floats, draws: int) -> tuple[Floats, Floats]:
        """Jumps (walks, draws, paths) between the same states as `own`, which comes last, and their log weights."""
        laws, shape = self.shape[2], (draws, len(key))
        first, end = (np.searchsorted(self.keys, key - key % laws + offset) for offset in (0, laws))
        moves = rng.integers(first, end, shape)
        law = self.keys[moves] % laws if laws > 1 else None
        jumps = self.increments.sample(rng, rng.integers(len(self.thetas), size=shape), law, shape)
        jumps[:, -1], moves[-1] = own, np.searchsorted(self.keys, key)
        tilted = np.tensordot(self.thetas, jumps, 1) - self.cumulants[:, self.keys[moves] % laws]
        return jumps, self.log_weights[moves] - log_sum(tilted, 0)


@dataclass(frozen=True)
class LastJump:
    proposal: Proposal  # it hands over its stretches
    menu: JumpMenu
    goal: Expr
    wanted: Expr
    walk_scales: Floats

    def start(self, rng: Generator, count: int) -> Paths:
        return self.proposal.start(rng, count)

    def advance(self, rng: Generator, paths: Paths) -> Fates:
        fates = self.proposal.advance(rng, paths)
        for block, stretch in fates.stretches:
            lanes = np.arange(len(paths))[block]
            columns = np.flatnonzero(fates.hit[lanes])
            for first in range(0, len(columns), _BLOCK):
                some = columns[first : first + _BLOCK]
                self._redraw(rng, paths, lanes[some], stretch, some)
        hit = fates.hit & self._holds(self.wanted, paths.states, paths.walks, paths.time) & (paths.log_weight > -np.inf)
        steps = fates.steps + 2 * _DRAWS * int(fates.hit.sum())
        return replace(fates, hit=hit, lost=fates.lost | (fates.hit & ~hit), steps=steps)

    def log_importance(self, paths: Paths) -> Floats:
        return self.proposal.log_importance(paths)

    def value(self, paths: Paths) -> Floats | None:
        return self.proposal.value(paths)

    def for_an_observer(self) -> "LastJump":
        return self

    def _redraw(self, rng: Generator, paths: Paths, lanes: Ints, stretch: Stretch, columns: Ints) -> None:
        """A path that flowed into the target ends at no point of its stretch, and is left as it is."""
        ends = stretch.time[1:, columns] == paths.time[lanes]
        ends &= (stretch.walks[:, 1:, columns] == paths.walks[:, None, lanes]).all(axis=0)
        jumped = ends.any(axis=0)
        move, lanes, columns = ends.argmax(axis=0)[jumped], lanes[jumped], columns[jumped]
        if not len(lanes):
            return
        before = (stretch.walks if stretch.flowed is None else stretch.flowed)[:, move, columns]
        source, destination = (stretch.states[0, point, columns].astype(np.intp) for point in (move, move + 1))
        law = 0 * move if stretch.laws is None else stretch.laws[move, columns]
        key = np.ravel_multi_index((source, destination, law), self.menu.shape)
        jumps, logs = self.menu.redraw(rng, key, paths.walks[:, lanes] - before, 2 * _DRAWS)
        where = paths.states[:, None, lanes], jumps + before[:, None], paths.time[lanes]
        enters = self._holds(self.goal, *where).copy()
        enters[-1] = True
        above = np.where(enters & self._holds(self.wanted, *where), logs, -np.inf)[:_DRAWS]
        below = np.where(enters, logs, -np.inf)[_DRAWS:]
        fresh = np.flatnonzero(enters[:_DRAWS].any(axis=0))
        chosen = (above + rng.gumbel(size=above.shape)).argmax(axis=0)
        paths.walks[:, lanes[fresh]] = where[1][:, chosen[fresh], fresh]
        paths.log_weight[lanes[fresh]] += (log_sum(above, 0) - log_sum(below, 0))[fresh]

    def _holds(self, condition: Expr, states: Floats, walks: Floats, time: Floats) -> Bools:
        frame = Frame(states, walks, time, walk_scales=self.walk_scales)
        return np.broadcast_to(holds(condition, frame), walks.shape[1:])
