"""The interpreter's jumps, with every draw and every choice of a rule read off a score.

The scores of one step stand in the frame as further walks, after the model's own. They then follow their lanes through
the interpreter, and draws of one shape are still made as one array.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ONE
from lundberg.runtime.laws.families.family import Family, Parameter, ScalarFamily, Violation
from lundberg.runtime.laws.scores import ScoreMap, outcome_at, quantile_at
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.jumps import Jumps
from lundberg.runtime.process import Rule


def is_a_choice(stage: Sequence[Rule]) -> bool:
    """Whether chance, and not only the guards, picks the rule."""
    return any(rule.weight not in (ONE, None) for rule in stage)


@dataclass(frozen=True)
class ScoredFamily(Family):
    """Its arguments are a score, and then those of the base."""

    base: ScalarFamily
    checked: bool  # its arguments are constants, which the compiler has found valid

    def __post_init__(self) -> None:
        vars(self).update(parameters=(Parameter("score"), *self.base.parameters))

    def violation(self, arguments: Sequence[Floats]) -> Violation | None:
        return None if self.checked else self.base.violation(arguments[1:])

    def draw(self, rng: Generator, arguments: Sequence[Floats], count: int) -> Floats:
        return quantile_at(self.base, arguments[0], arguments[1:])


@dataclass(frozen=True)
class ScoredDrawer:
    law: ScoreMap
    first: int  # of its scores, among the frame's walks

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        return self.law.values(frame.walks[self.first : self.first + self.law.width], frame)


@dataclass(frozen=True)
class ScoredJumps(Jumps):
    """A step takes `width` scores, of which the first are those of the stages that are a choice."""

    width: int = 0

    def step(self, rng: Generator, frame: Frame, lanes: Ints) -> tuple[Frame, float]:
        row = len(self.process.walks)
        for stage in self._stages:
            if stage.together:
                frame, _ = self._fire_all(rng, stage, frame, lanes)
                continue
            chosen = np.zeros(len(lanes), dtype=np.intp)
            if is_a_choice(stage.rules):
                chosen, row = outcome_at(frame.walks[row], self._weights(stage, frame, lanes)), row + 1
            elif not stage.certain:
                chosen = self._weights(stage, frame, lanes).argmax(axis=0)
            frame, _ = self._fire_chosen(rng, stage, chosen, frame, lanes)
        return replace(frame, time=frame.time + 1), 0.0
