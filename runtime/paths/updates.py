"""Makes one rule's draws and updates. Where it has many of one shape, as for a vector of loans, they are one array."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.draws import Draws
from lundberg.runtime.formulas.evaluate import AllMembers, Frame, evaluate, settled
from lundberg.runtime.formulas.expr import Draw, Expr, Table, leaves
from lundberg.runtime.formulas.folding import MANY, Fold, Shapes, fold_alike, groups
from lundberg.runtime.laws.arguments import law_leaves
from lundberg.runtime.laws.drawers import Drawer, NamedDrawer
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints
from lundberg.runtime.paths.doubts import checked, undefined
from lundberg.runtime.paths.rules import check_range, within_range
from lundberg.runtime.process import Assignment, Drawing, ModelFault, Process, Rule


def scalar_arguments(drawer: Drawer) -> tuple[Expr, ...] | None:
    """Those of a named law of numbers. Only such draws can be made together."""
    if type(drawer) is not NamedDrawer or any(parameter.axes for parameter in drawer.family.parameters):
        return None
    arguments = tuple(argument for argument in drawer.arguments if not isinstance(argument, tuple | Table))
    return arguments if len(arguments) == len(drawer.arguments) else None


@dataclass(frozen=True)
class Slots:
    """The states or the walks that assignments of one shape change."""

    indices: Ints
    ranges: Floats | None  # (2, assignments), for integer states
    real: bool  # whether they are real states

    @staticmethod
    def of(process: Process, changes: Sequence[Assignment], of_states: bool) -> Slots:
        states = [process.states[change.index] for change in changes] if of_states else []
        ranges = np.array([(state.low, state.high) for state in states]).T if states and not states[0].real else None
        return Slots(np.array([change.index for change in changes]), ranges, bool(states) and ranges is None)

    def admit(self, values: Floats, members: Ints) -> Bools:
        return np.isfinite(values) if self.ranges is None else within_range(values, *self.ranges[:, members])

    @property
    def reading(self) -> Literal["value", "settled"]:
        return "settled" if self.real else "value"

    def stored(self, values: Floats) -> Floats:
        return values if self.ranges is None else np.rint(values)


def check_change(process: Process, change: Assignment, of_state: bool, values: Floats, frame: Frame) -> None:
    if of_state:
        check_range(process, change, values, frame)
    elif not np.isfinite(values).all():
        raise undefined(change.site, f"the change of `{process.walks[change.index].name}`")


@dataclass(frozen=True)
class _Change:
    """One assignment, or with a `fold` many of one shape."""

    process: Process
    changes: tuple[Assignment, ...]
    of_states: bool
    slots: Slots
    fold: Fold | None

    def values(self, frame: Frame, count: int) -> Floats:
        if self.fold is None:
            values = (settled if self.slots.real else evaluate)(self.changes[0].value, frame)
            check_change(self.process, self.changes[0], self.of_states, values, frame)
            return self.slots.stored(values)
        values = AllMembers(frame, self.fold).read(self.slots.reading, self.fold.templates[0])
        values = values.reshape(len(self.changes), -1)
        valid = self.slots.admit(values, np.arange(len(values))[:, None]).all(axis=1)
        if not valid.all():
            member = int(valid.argmin())
            check_change(self.process, self.changes[member], self.of_states, values[member], frame)
        return self.slots.stored(values)

    def cells(self, lanes: Ints | slice) -> tuple[Ints | int, Ints | slice]:
        if self.fold is None:
            return self.changes[0].index, lanes
        return self.slots.indices if isinstance(lanes, slice) else self.slots.indices[:, None], lanes


@dataclass(frozen=True)
class _AlikeDraws:
    drawers: tuple[NamedDrawer, ...]
    fold: Fold
    rows: slice  # in the table of `Draws`

    def draw(self, rng: Generator, frame: Frame, count: int) -> Floats:
        members, family, shape = AllMembers(frame, self.fold), self.drawers[0].family, (len(self.drawers), count)
        arguments = [
            np.broadcast_to(members.read("value", template).reshape(shape[0], -1), shape).ravel()
            for template in self.fold.templates
        ]
        if self.fold.kinds and (violation := family.violation(arguments)):
            raise ModelFault(self.drawers[violation.lane // count].site, violation.message, violation.hint)
        with np.errstate(over="ignore", divide="ignore"):
            return family.draw(rng, arguments, shape[0] * count).reshape(shape)


class Updater:
    """The drawers whose keys are `weighed` give a log likelihood ratio as their last component."""

    def __init__(self, process: Process, rule: Rule, drawers: Mapping[int, Drawer], weighed: frozenset[int]) -> None:
        self.weighed = [drawing.key for drawing in rule.drawings if drawing.key in weighed]
        self.rows: dict[int, int] = {}
        self.draws = self._draws(rule.drawings, drawers)
        self.changes = [*_changes(process, rule.states, True), *_changes(process, rule.increments, False)]
        read = leaves(*rule.updates)
        self.width = max(len(rule.drawings), sum(isinstance(leaf, Draw) for leaf in read))  # numbers in a lane

    def drawn(self, rng: Generator, frame: Frame, lanes: Ints) -> tuple[Frame, Floats | float]:
        """The frame with the rule's draws, and their log likelihood ratio."""
        draws = Draws(frame.draws, self.rows, len(lanes))
        frame = replace(frame, draws=draws if self.rows else draws.others)
        for key, drawer in self.draws:
            values = checked(partial(drawer.draw, rng), frame, lanes)
            if isinstance(drawer, _AlikeDraws):
                draws.table[drawer.rows] = values
            else:
                draws.others[key] = values
        return frame, sum(draws[key][-1] for key in self.weighed)

    def apply(self, drawn: Frame, lanes: Ints, after: Frame, where: Ints | slice) -> None:
        """Writes into the lanes `where` of `after`."""
        for change in self.changes:
            values = checked(change.values, drawn, lanes)
            if change.of_states:
                after.states[change.cells(where)] = values
            else:
                after.walks[change.cells(where)] += values

    def _draws(self, drawings: Sequence[Drawing], drawers: Mapping[int, Drawer]) -> list[tuple[int, Drawer]]:
        """In an order in which each comes after those that its arguments read."""
        if len(drawings) < MANY:
            return [(drawing.key, drawers[drawing.key]) for drawing in drawings]
        levels: dict[int, int] = {}
        for drawing in drawings:
            read = (levels.get(leaf.key, 0) for leaf in law_leaves(drawing.law) if isinstance(leaf, Draw))
            levels[drawing.key] = 1 + max(read, default=0)
        keys, shapes = sorted(levels, key=levels.__getitem__), Shapes()
        rows = [scalar_arguments(drawers[key]) or () for key in keys]
        named = {key: drawer for key in keys if isinstance(drawer := drawers[key], NamedDrawer)}
        outlines = (
            (levels[key], named[key].family, *map(shapes.of, row)) if row else key
            for key, row in zip(keys, rows, strict=True)
        )
        ordered: list[tuple[int, Drawer]] = []
        for places in groups(outlines):
            own = [keys[place] for place in places]
            if not rows[places[0]]:
                ordered.append((own[0], drawers[own[0]]))
                continue
            span = slice(len(self.rows), len(self.rows) + len(own))
            self.rows |= {key: span.start + place for place, key in enumerate(own)}
            ordered.append((own[0], _AlikeDraws(tuple(named[key] for key in own), fold_alike(rows, places), span)))
        return ordered


def _changes(process: Process, changes: Sequence[Assignment], of_states: bool) -> list[_Change]:
    shapes, rows = Shapes(), [(change.value,) for change in changes]
    outlines: Iterable[Hashable] = range(len(changes))
    if len(changes) >= MANY:
        outlines = ((of_states and process.states[change.index].real, shapes.of(change.value)) for change in changes)
    found = []
    for places in groups(outlines):
        own = tuple(changes[place] for place in places)
        fold = fold_alike(rows, places) if len(places) > 1 else None
        found.append(_Change(process, own, of_states, Slots.of(process, own, of_states), fold))
    return found
