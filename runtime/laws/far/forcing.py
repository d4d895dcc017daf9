"""When a draw is forced, and to where.

A law's range is cut into *slots*, each with a law of its own to draw from. In the situation r, a draw is forced into
the slot j with the chance c[r, j], and is otherwise left free. A value in the slot j has the likelihood ratio

    1 / (free[r] + c[r, j] · gain),

where the gain is the slot's density over the law's at that value. Any table keeps the mean, as long as some draws are
free. The ratio is at most 1 / free[r].

Each situation has two rows. The second is for a draw that follows a far one in the same move, as it may matter only
then: the size of a shock that seldom comes.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, ZERO, Expr
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.numerics.arrays import Floats, Ints

_SITUATION_KEY = -2  # among a frame's draws, so that it follows the lanes wherever they are narrowed or repeated
_FAR = -3.0  # the log ratio from which a draw counts as far


def situated(frame: Frame, situations: Ints, lanes: Ints) -> Frame:
    """The frame, telling each lane's situation to the draws that are made in it."""
    return replace(frame, draws={**frame.draws, _SITUATION_KEY: np.array([situations, lanes], dtype=np.float64)})


class Receipt(NamedTuple):
    """Where some draws fell."""

    lanes: Ints
    rows: Ints
    slots: Ints
    crowds: Floats


@dataclass(frozen=True)
class Forcing:
    """The number `slots` itself stands for a free draw, and for a value that lies in no slot."""

    chances: Floats  # (2 × situations, slots)
    earlier: Expr = ZERO  # the log ratio of the draws just before
    crowd: Expr = ONE  # the terms of a sum divide the chances among them
    receipts: list[Receipt] | None = field(default=None, compare=False)  # kept only while a table is learnt

    @property
    def slots(self) -> int:
        return int(self.chances.shape[1])

    def pick(self, rng: Generator, frame: Frame, count: int) -> Ints:
        picks = self._choice.draw(rng, self._rows(frame), count)
        if self.crowd != ONE:
            picks[rng.random(count) * evaluate(self.crowd, frame) > 1] = self.slots
        return picks

    def log_ratios(self, frame: Frame, slots: Ints, log_gains: Floats) -> Floats:
        rows, crowd = self._rows(frame), evaluate(self.crowd, frame)
        forced = self._padded.take(rows * (self.slots + 1) + slots) / crowd
        free = 1 - self.chances.sum(axis=1).take(rows) / crowd
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            log_ratios: Floats = -np.log(free + forced * np.exp(log_gains))
            if not np.isfinite(log_ratios).all():
                log_ratios = -np.logaddexp(np.log(free), np.log(forced) + log_gains)
        if self.receipts is not None:
            lanes = frame.draws[_SITUATION_KEY][1].astype(np.intp)
            self.receipts.append(Receipt(*np.broadcast_arrays(lanes, rows, slots, crowd)))
        return log_ratios

    def _rows(self, frame: Frame) -> Ints:
        situations = frame.draws[_SITUATION_KEY][0].astype(np.intp) if len(self.chances) > 2 else 0
        return np.asarray(2 * situations + (evaluate(self.earlier, frame) < _FAR))

    @cached_property
    def _choice(self) -> AliasTable:
        return AliasTable.from_weights(np.c_[self.chances, 1 - self.chances.sum(axis=1)])

    @cached_property
    def _padded(self) -> Floats:
        return np.pad(self.chances, ((0, 0), (0, 1)))
