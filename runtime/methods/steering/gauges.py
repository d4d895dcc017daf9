"""A chain seen through *gauges*: its states, and then each sum that the query compares with a level.

A move changes few gauges, and many moves change one in the same way. So the states that can come next are never written
out. A short list of *readings* holds the gauges as they are, and then each distinct value that one can take next.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lundberg.runtime.formulas.evaluate import AllMembers, Frame, evaluate, holds
from lundberg.runtime.formulas.expr import Expr
from lundberg.runtime.formulas.folding import Fold
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.rules import check_range, stage_weights, within_range
from lundberg.runtime.process import Process, Rule


@dataclass(frozen=True)
class NextMoves:
    """What each lane can do next."""

    readings: Floats  # (readings, lanes)
    rates: Floats  # (moves, lanes); chances in discrete time
    hits: Bools  # (moves, lanes): the move meets the goal
    stops: Bools  # it ends the path without that


@dataclass(frozen=True)
class GaugedChain:
    """A move is a rule with one outcome of its draws. Those that change nothing are left out."""

    process: Process
    folds: tuple[Fold, ...]  # of the rules' weights
    moves: tuple[Rule, ...]  # with the outcomes filled in
    rule_of: Ints
    chances: Floats  # (moves, 1): of the outcome, once the rule fires
    ranges: Floats  # (2, states, 1)
    gauge_of: Ints  # for each reading
    shifts: Floats  # (readings, 1): what it adds to its gauge, if that is constant
    formulas: tuple[Fold, ...]  # what the last readings add
    after: Ints  # (gauges, moves): the reading that the gauge then has
    watched: Ints  # the gauges that the conditions read, as their states
    goal: Expr
    stop: Expr

    def options(self, gauges: Floats) -> NextMoves:
        frame, lanes = Frame(gauges[: len(self.process.states)]), gauges.shape[1]
        rates = stage_weights(self.process, self.process.stages[0], frame, lanes, self.folds)
        rates = rates[self.rule_of] * self.chances
        readings = gauges[self.gauge_of] + self.shifts
        first = len(readings) - sum(len(alike.places) for alike in self.formulas)
        for alike in self.formulas:  # a rule that is off may have no valid update
            added = AllMembers(frame, alike).read("value", alike.templates[0])
            readings[first + alike.places] += np.nan_to_num(added, nan=0.5, posinf=0.5, neginf=0.5)
        ahead = Frame(readings[self.after[self.watched]])
        hits = np.broadcast_to(holds(self.goal, ahead), rates.shape)
        return NextMoves(readings, rates, hits, holds(self.stop, ahead) & ~hits)

    def moved(self, options: NextMoves, chosen: Ints, alive: Bools) -> Floats:
        """The gauges after the chosen moves. Raises `ModelFault` if a lane that is `alive` leaves a state's range."""
        lanes, size = len(chosen), len(self.process.states)
        gauges = options.readings.take(self.after[:, chosen] * lanes + np.arange(lanes))
        if not (valid := within_range(gauges[:size], *self.ranges).all(axis=0) | ~alive).all():
            lane = int(valid.argmin())
            frame = Frame(options.readings[:size, [lane]])
            for change in self.moves[chosen[lane]].states:
                check_range(self.process, change, evaluate(change.value, frame), frame)
        return np.rint(gauges) if self.formulas else gauges


def choose(weights: Floats, uniforms: Floats) -> Ints:
    """A row for each lane, in proportion to its weight."""
    totals = weights.copy()
    for before, row in pairwise(totals):  # several times faster than `cumsum` along this axis
        row += before
    chosen: Ints = (totals[:-1] <= uniforms * totals[-1]).sum(axis=0)
    return chosen
