"""Where paths begin: at one of a list of states, and with the starts that are laws drawn anew for each path."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.laws.drawers import Drawer
from lundberg.runtime.laws.far.forcing import Forcing, situated
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.paths.block import Paths
from lundberg.runtime.paths.doubts import Doubt
from lundberg.runtime.paths.rules import within_range
from lundberg.runtime.paths.updates import Updater
from lundberg.runtime.process import Assignment, ModelFault, Process, Rule, StateVariable, WalkVariable


@dataclass(frozen=True)
class Opening:
    """The draws of time 0, as a rule that sets the drawn states, and adds to the drawn walks from 0.

    The drawers whose keys are `weighed` give a log likelihood ratio as their last component.
    """

    process: Process
    rule: Rule
    drawers: Mapping[int, Drawer]
    weighed: frozenset[int] = frozenset()

    def fire(self, rng: Generator, paths: Paths) -> None:
        lanes, frame = np.arange(len(paths)), _frame(paths)
        paths.walks[[change.index for change in self.rule.increments]] = 0.0
        try:
            drawn, log_ratio = self._updater.drawn(rng, frame, lanes)
        except Doubt as doubt:
            raise doubt.fault from None
        try:
            self._updater.apply(drawn, lanes, frame, slice(None))
        except Doubt as doubt:
            checked_starts(self.process, self.rule, drawn, len(paths))
            raise doubt.fault from None
        if any(self.process.walks[change.index].ends for change in self.rule.increments):
            checked_starts(self.process, self.rule, drawn, len(paths))
        paths.log_weight += log_ratio

    @cached_property
    def _updater(self) -> Updater:
        return Updater(self.process, self.rule, self.drawers, self.weighed)


@dataclass(frozen=True)
class RaisedStart:
    """Chooses among listed starts, the rare ones more often than is their due. A slot is a set of them."""

    forcing: Forcing
    slots: Ints  # of each start

    def draw(self, rng: Generator, frame: Frame, probabilities: Floats, usual: Ints) -> tuple[Ints, Floats]:
        masses, order = np.bincount(self.slots, probabilities), np.argsort(self.slots, kind="stable")
        # The starts of the k-th slot share out the range from k to k + 1.
        edges, ends = (probabilities / masses[self.slots])[order].cumsum(), np.bincount(self.slots).cumsum()
        picks, chosen = self.forcing.pick(rng, frame, len(usual)), usual.copy()
        own = picks[forced := picks < len(masses)]
        places = np.searchsorted(edges, own + rng.random(len(own)))
        chosen[forced] = order[places.clip(np.append(0, ends)[own], ends[own] - 1)]
        return chosen, self.forcing.log_ratios(frame, self.slots[chosen], -np.log(masses)[self.slots[chosen]])


@dataclass(frozen=True)
class Origins:
    """A start that the opening draws is NaN in `states` and `walks`."""

    states: Floats  # (variables, choices)
    probabilities: Floats
    walks: Floats
    opening: Opening | None = None
    raised: RaisedStart | None = None

    def draw(self, rng: Generator, count: int, memo_rows: int = 0) -> Paths:
        choices = len(self.probabilities)
        chosen = rng.choice(choices, count, p=self.probabilities) if choices > 1 else np.zeros(count, dtype=np.intp)
        paths = Paths.at_start(self.states[:, chosen], self.walks, memo_rows)
        if self.raised and count:
            chosen, log_ratios = self.raised.draw(rng, _frame(paths), self.probabilities, chosen)
            paths = replace(paths, states=self.states[:, chosen], log_weight=log_ratios)
        if self.opening and count:
            self.opening.fire(rng, paths)
        return paths


def checked_starts(process: Process, opening: Rule, drawn: Frame, count: int) -> Floats:
    """The drawn states and then the drawn walks, for each lane of draws. Raises `ModelFault` if one is invalid."""

    rows = [_checked(process.states[change.index], change, drawn, count) for change in opening.states]
    return np.array(
        rows + [_checked(process.walks[change.index], change, drawn, count) for change in opening.increments]
    )


def _checked(variable: StateVariable | WalkVariable, change: Assignment, drawn: Frame, count: int) -> Floats:
    name, values = variable.name, np.broadcast_to(evaluate(change.value, drawn), count)
    if not np.isfinite(values).all():
        hint = "look for a division by 0, an overflow, or the log or root of a negative number"
        raise ModelFault(change.site, f"the start of `{name}` is undefined or infinite for some draws", hint)
    if isinstance(variable, StateVariable) and not variable.real:
        if not (whole := within_range(values, *np.array([-math.inf, math.inf]))).all():
            message = f"`{name}` can start at {values[whole.argmin()]:.6g}, which is not an integer"
            raise ModelFault(change.site, message, "round it with `floor(...)`, or declare the state `in real`")
        values = np.rint(values)
    if (outside := (values < variable.low) | (values > variable.high)).any():
        raise ModelFault(
            change.site,
            f"`{name}` can start at {values[outside.argmax()]:.12g}, "
            f"outside its range {variable.low:.12g}..{variable.high:.12g}",
            "widen the range, cap the start with `min` or `max`, or draw it from `Truncated(...)`",
        )
    return values


def _frame(paths: Paths) -> Frame:
    lanes = np.arange(len(paths))
    return situated(Frame(paths.states, paths.walks, paths.time), np.zeros_like(lanes), lanes)
