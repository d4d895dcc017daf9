"""Chooses and fires rules for a block of paths."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import AllMembers, Frame
from lundberg.runtime.formulas.expr import ONE, TRUE
from lundberg.runtime.formulas.folding import MANY, fold
from lundberg.runtime.laws.drawers import Drawer
from lundberg.runtime.laws.far.forcing import situated
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.alike import find_alike, independent_steps
from lundberg.runtime.paths.doubts import checked, narrowed
from lundberg.runtime.paths.rules import fold_weights, stage_weights
from lundberg.runtime.paths.updates import Updater
from lundberg.runtime.process import Process, Rule

_CELLS = 1 << 18  # draws made at once by many rules or by a wide one: few enough to stay in the cache


class _Stage:
    """Rules of which one fires in each lane, or if `together` each one whose guard holds."""

    def __init__(self, jumps: "Jumps", rules: tuple[Rule, ...], together: bool = False) -> None:
        self.rules, self.together = rules, together
        self.certain = len(rules) == 1 and rules[0].guard == TRUE and rules[0].weight in (ONE, None)
        self.folds = fold([(rule.guard,) for rule in rules]) if together else fold_weights(rules)
        self.alike = find_alike(jumps.process, rules, jumps.drawers)
        # For each rule and for "none": its group and its place there, or -1.
        self.group, self.member = np.full((2, len(rules) + 1), -1)
        for number, alike in enumerate(self.alike):
            self.group[alike.places], self.member[alike.places] = number, np.arange(len(alike.places))
        self.updaters = {
            number: Updater(jumps.process, rule, jumps.drawers, jumps.weighed)
            for number, rule in enumerate(rules)
            if self.group[number] < 0 and (rule.states or rule.increments)
        }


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

    @cached_property
    def _stages(self) -> list[_Stage]:
        stages = self.process.stages
        prepared = []
        for run in independent_steps(stages) if len(stages) >= MANY else [stages]:
            if len(run) >= MANY:
                prepared.append(_Stage(self, tuple(stage[0] for stage in run), together=True))
            else:
                prepared += [_Stage(self, stage) for stage in run]
        return prepared

    def rates(self, frame: Frame, lanes: Ints) -> Floats:
        """Those of the rules in continuous time: shape (rules, lanes)."""
        return self._weights(self._stages[0], frame, lanes)

    def jump(self, rng: Generator, chosen: Ints, frame: Frame, lanes: Ints) -> tuple[Frame, Floats]:
        """The frame after the chosen rules in continuous time, and the log likelihood ratio of their draws."""
        return self._fire_chosen(rng, self._stages[0], chosen, frame, lanes)

    def step(self, rng: Generator, frame: Frame, lanes: Ints) -> tuple[Frame, Floats | float]:
        """One step in discrete time, and the log likelihood ratio of its choices."""
        log_ratio: Floats | float = 0.0
        for stage in self._stages:
            if stage.together:
                frame, drawn_ratio = self._fire_all(rng, stage, frame, lanes)
            elif stage.certain:
                frame, drawn_ratio = self._fire_chosen(rng, stage, np.zeros(len(lanes), dtype=np.intp), frame, lanes)
            else:
                weights = self._weights(stage, frame, lanes)
                chosen, ratio = self.choose(rng, weights, weights.sum(axis=0))
                log_ratio = log_ratio + ratio
                frame, drawn_ratio = self._fire_chosen(rng, stage, chosen, frame, lanes)
            log_ratio = log_ratio + drawn_ratio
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

    def _weights(self, stage: _Stage, frame: Frame, lanes: Ints) -> Floats:
        return checked(partial(stage_weights, self.process, stage.rules, folds=stage.folds), frame, lanes)

    def _fire_chosen(
        self, rng: Generator, stage: _Stage, chosen: Ints, frame: Frame, lanes: Ints
    ) -> tuple[Frame, Floats]:
        after, log_ratio = _copied(frame), np.zeros(len(lanes))
        for number, alike in enumerate(stage.alike):
            if len(where := np.flatnonzero(stage.group[chosen] == number)):
                alike.fire(rng, frame, lanes, stage.member[chosen[where]], where, after)
        for number, updater in stage.updaters.items():
            self._fire(rng, updater, np.flatnonzero(chosen == number), frame, lanes, after, log_ratio)
        return after, log_ratio

    def _fire_all(self, rng: Generator, stage: _Stage, frame: Frame, lanes: Ints) -> tuple[Frame, Floats]:
        after, log_ratio = _copied(frame), np.zeros(len(lanes))
        for block in _blocks(len(lanes), len(stage.rules)):
            part = narrowed(frame, np.arange(len(lanes))[block])
            target = Frame(after.states[:, block], after.walks[:, block])
            enabled = np.empty((len(stage.rules), len(lanes[block])), dtype=np.bool_)
            for guards in stage.folds:
                truths = AllMembers(part, guards).read("truth", guards.templates[0])
                enabled[guards.places] = truths.reshape(len(truths), -1)
            for alike in stage.alike:
                members, where = np.nonzero(enabled[alike.places])
                if len(where):
                    alike.fire(rng, part, lanes[block], members, where, target)
            for number, updater in stage.updaters.items():
                self._fire(rng, updater, np.flatnonzero(enabled[number]), part, lanes[block], target, log_ratio[block])
        return after, log_ratio

    def _fire(
        self, rng: Generator, updater: Updater, places: Ints, frame: Frame, lanes: Ints, after: Frame, log_ratio: Floats
    ) -> None:
        """Fires one rule in these places of the frame, and writes into `after` and `log_ratio`."""
        for block in _blocks(len(places), updater.width):
            where = slice(None) if len(places[block]) == len(lanes) else places[block]
            part, own = frame if isinstance(where, slice) else narrowed(frame, where), lanes[where]
            if updater.draws:
                part, ratio = updater.drawn(rng, self.situated(part, own), own)
                if updater.weighed:
                    log_ratio[where] += ratio
            updater.apply(part, own, after, where)


def _copied(frame: Frame) -> Frame:
    return replace(frame, states=frame.states.copy(), walks=frame.walks.copy())


def _blocks(lanes: int, width: int) -> Iterator[slice]:
    size = max(_CELLS // width if width >= MANY else lanes, 1)
    return (slice(first, first + size) for first in range(0, lanes, size))


def _pick(rng: Generator, weights: Floats, ceiling: Floats) -> Ints:
    left = rng.random(len(ceiling)) * ceiling
    if len(weights) >= MANY:
        return np.asarray(np.count_nonzero(weights.cumsum(axis=0) <= left, axis=0))
    chosen = np.zeros(len(ceiling), dtype=np.intp)
    for row in weights:
        left -= row
        chosen += left >= 0
    return chosen
