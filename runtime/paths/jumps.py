"""Chooses and fires rules for a block of paths."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import ONE, TRUE
from lundberg.runtime.laws.drawers import Drawer
from lundberg.runtime.laws.far.forcing import situated
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.rules import check_range, stage_weights
from lundberg.runtime.process import Assignment, ModelFault, Process, Rule

T = TypeVar("T")


class Doubt(Exception):
    """A fault in some of `lanes`. It is the model's only if one of them had not yet hit or stopped."""

    def __init__(self, fault: ModelFault, action: Callable[[Frame, int], object], frame: Frame, lanes: Ints) -> None:
        super().__init__()
        self.fault, self.action, self.frame, self.lanes = fault, action, frame, lanes

    def confirm(self, going: Bools) -> None:
        """Raises the `ModelFault` again if it remains among the paths that go on."""
        kept = np.flatnonzero(going[self.lanes])
        if len(kept) == len(self.lanes):
            raise self.fault from None
        if len(kept):
            self.action(narrowed(self.frame, kept), len(kept))


def checked(action: Callable[[Frame, int], T], frame: Frame, lanes: Ints) -> T:
    """Runs an action on a frame that holds these lanes of the block."""
    try:
        return action(frame, len(lanes))
    except ModelFault as fault:
        raise Doubt(fault, action, frame, lanes) from None


def narrowed(frame: Frame, lanes: Ints) -> Frame:
    draws = {key: values.take(lanes, axis=1) for key, values in frame.draws.items()}
    states, walks = frame.states.take(lanes, axis=1), frame.walks.take(lanes, axis=1)
    return Frame(states, walks, np.take(frame.time, lanes), draws, walk_scales=frame.walk_scales)


@dataclass(frozen=True)
class Jumps:
    """An enabled rule is tried with a chance of at least about `least_share`, and the weight makes up for it.

    The drawers whose keys are `weighed` give a log likelihood ratio as their last component. They may force their
    draws by each lane's `situation`.
    """

    process: Process
    drawers: Mapping[int, Drawer]
    least_share: float = 0.0
    weighed: frozenset[int] = frozenset()
    situation: Callable[[Frame, int], Ints] | None = None

    def situated(self, frame: Frame, lanes: Ints) -> Frame:
        return situated(frame, self.situation(frame, len(lanes)), lanes) if self.situation else frame

    def weights(self, stage: tuple[Rule, ...], frame: Frame, lanes: Ints) -> Floats:
        return checked(partial(stage_weights, self.process, stage), frame, lanes)

    def step(self, rng: Generator, frame: Frame, lanes: Ints) -> tuple[Frame, Floats | float]:
        """One step in discrete time, and the log likelihood ratio of its choices."""
        log_ratio: Floats | float = 0.0
        for stage in self.process.stages:
            if len(stage) == 1 and stage[0].guard == TRUE and stage[0].weight in (ONE, None):
                chosen = np.zeros(len(lanes), dtype=np.intp)
            else:
                weights = self.weights(stage, frame, lanes)
                chosen, ratio = self.choose(rng, weights, weights.sum(axis=0))
                log_ratio = log_ratio + ratio
            frame, ratio = self.fire(rng, stage, chosen, frame, lanes)
            log_ratio = log_ratio + ratio
        return replace(frame, time=frame.time + 1), log_ratio

    def choose(self, rng: Generator, weights: Floats, ceiling: Floats) -> tuple[Ints, Floats | float]:
        """Each lane's rule, with the chance `weights / ceiling`. What is left goes to a number past the last rule."""
        floor = self.least_share * ceiling
        if not self.least_share or not np.any((weights > 0) & (weights < floor)):
            return _pick(rng, weights, ceiling), 0.0
        raised = np.where(weights > 0, np.maximum(weights, floor), 0.0)
        total = ceiling + (raised - weights).sum(axis=0)
        chosen = _pick(rng, raised, total)
        cell = np.minimum(chosen, len(weights) - 1), np.arange(len(chosen))
        share = np.divide(weights[cell], raised[cell], out=np.ones(len(chosen)), where=chosen < len(weights))
        return chosen, np.log(share * np.divide(total, ceiling, out=np.ones(len(chosen)), where=ceiling > 0))

    def fire(
        self, rng: Generator, stage: tuple[Rule, ...], chosen: Ints, frame: Frame, lanes: Ints
    ) -> tuple[Frame, Floats]:
        """The frame after the chosen rules, and the log likelihood ratio of their draws."""
        states, walks, log_ratio = frame.states.copy(), frame.walks.copy(), np.zeros(len(lanes))
        for number, rule in enumerate(stage):
            if not (rule.states or rule.increments):
                continue
            places = np.flatnonzero(chosen == number)
            if not len(places):
                continue
            where = slice(None) if len(places) == len(lanes) else places
            own = lanes[where]
            drawn = self._draw(rng, rule, frame if len(places) == len(lanes) else narrowed(frame, places), own)
            for drawing in rule.drawings:
                if drawing.key in self.weighed:
                    log_ratio[where] += drawn.draws[drawing.key][-1]
            for assignment in rule.states:
                states[assignment.index, where] = checked(partial(self._new_value, assignment), drawn, own)
            for increment in rule.increments:
                walks[increment.index, where] += checked(partial(self._amount, increment), drawn, own)
        return replace(frame, states=states, walks=walks), log_ratio

    def _draw(self, rng: Generator, rule: Rule, frame: Frame, lanes: Ints) -> Frame:
        if rule.drawings:
            frame = self.situated(frame, lanes)
        for drawing in rule.drawings:
            values = checked(partial(self.drawers[drawing.key].draw, rng), frame, lanes)
            frame = replace(frame, draws={**frame.draws, drawing.key: values})
        return frame

    def _new_value(self, assignment: Assignment, frame: Frame, count: int) -> Floats:
        values = evaluate(assignment.value, frame)
        check_range(self.process, assignment, values, frame)
        return values if self.process.states[assignment.index].real else np.rint(values)

    def _amount(self, increment: Assignment, frame: Frame, count: int) -> Floats:
        values = evaluate(increment.value, frame)
        if not np.isfinite(values).all():
            raise undefined(increment.site, f"the change of `{self.process.walks[increment.index].name}`")
        return values


def undefined(site: tuple[int, int], subject: str) -> ModelFault:
    hint = "look for a division by 0, an overflow, the log or root of a negative number, or an index out of range"
    return ModelFault(site, f"{subject} is undefined or infinite on some path", hint)


def _pick(rng: Generator, weights: Floats, ceiling: Floats) -> Ints:
    left = rng.random(len(ceiling)) * ceiling
    chosen = np.zeros(len(ceiling), dtype=np.intp)
    for row in weights:
        left -= row
        chosen += left >= 0
    return chosen
