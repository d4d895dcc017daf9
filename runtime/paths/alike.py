"""Rules of one shape, as a `for` makes them, fired together: each in the lanes that chose it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from lundberg.runtime.formulas.evaluate import Frame, SomeMembers, evaluate
from lundberg.runtime.formulas.expr import ONE, TRUE, Expr, Leaf, State, Walk, leaves
from lundberg.runtime.formulas.folding import MANY, Shapes, fold_alike, groups
from lundberg.runtime.laws.arguments import law_leaves
from lundberg.runtime.laws.drawers import Drawer, NamedDrawer
from lundberg.runtime.numerics.arrays import Ints
from lundberg.runtime.paths.doubts import checked, narrowed
from lundberg.runtime.paths.updates import Slots, check_change, scalar_arguments
from lundberg.runtime.process import Assignment, Process, Rule


@dataclass(frozen=True)
class Alike:
    process: Process
    drawers: Mapping[int, Drawer]
    rules: tuple[Rule, ...]
    places: Ints  # of the rules, among those that were searched
    templates: tuple[Expr, ...]  # the laws' arguments, the new states, and the increments
    slots: tuple[Slots, ...]

    def fire(self, rng: Generator, frame: Frame, lanes: Ints, members: Ints, where: Ints, after: Frame) -> None:
        """Fires the rule `members[k]` in the lane `where[k]`. All read `frame` and write into `after`."""
        some, templates, first = SomeMembers(frame, members, where), iter(self.templates), self.rules[0]
        for turn, drawing in enumerate(first.drawings):
            drawer = self.drawers[drawing.key]
            assert isinstance(drawer, NamedDrawer)
            arguments = [some.read(next(templates)) for _ in drawer.arguments]
            if violation := drawer.family.violation(arguments):
                rule, alone, own = self._alone(some, violation.lane)
                checked(partial(self.drawers[rule.drawings[turn].key].draw, rng), alone, lanes[own])
            with np.errstate(over="ignore", divide="ignore"):
                some.draws[drawing.key] = drawer.family.draw(rng, arguments, len(members))[None]
        for turn, (slots, template) in enumerate(zip(self.slots, templates, strict=True)):
            values = np.broadcast_to(some.read(template, slots.reading), len(members))
            of_state = turn < len(first.states)
            if not (valid := slots.admit(values, members)).all():
                rule, alone, own = self._alone(some, int(valid.argmin()))
                checked(partial(self._check, (rule.states + rule.increments)[turn], of_state), alone, lanes[own])
            if of_state:
                after.states[slots.indices[members], where] = slots.stored(values)
            else:  # several rules may add to one walk in one lane
                cells = slots.indices[members] * after.walks.shape[1] + where
                after.walks[:] += np.bincount(cells, values, after.walks.size).reshape(after.walks.shape)

    def _alone(self, some: SomeMembers, pair: int) -> tuple[Rule, Frame, Ints]:
        """The rule that met a fault, with its own frame and lanes, so that it reports the fault as any rule does."""
        rule, own = self.rules[some.members[pair]], np.flatnonzero(some.members == some.members[pair])
        made = zip(rule.drawings, some.draws.values(), strict=False)
        draws = {drawing.key: values[:, own] for drawing, values in made}
        return rule, replace(narrowed(some.frame, some.lanes[own]), draws=draws), some.lanes[own]

    def _check(self, change: Assignment, of_state: bool, frame: Frame, count: int) -> None:
        check_change(self.process, change, of_state, evaluate(change.value, frame), frame)


def find_alike(process: Process, rules: Sequence[Rule], drawers: Mapping[int, Drawer]) -> list[Alike]:
    """Leaves out the rules that are like no other, or that draw from more than named laws of numbers."""
    if len(rules) < MANY:
        return []
    shapes = Shapes({drawing.key: turn for rule in rules for turn, drawing in enumerate(rule.drawings)})
    rows: list[list[Expr]] = []
    outlines: list[Hashable] = []
    for place, rule in enumerate(rules):
        own = [drawers[drawing.key] for drawing in rule.drawings]
        arguments = [scalar_arguments(drawer) for drawer in own]
        changes = rule.updates
        rows.append([*(argument for some in arguments for argument in some or ()), *changes])
        if None in arguments or not changes or len(changes) >= MANY:
            outlines.append(place)
        else:
            families = tuple(drawer.family for drawer in own if isinstance(drawer, NamedDrawer))
            kinds = tuple(process.states[change.index].real for change in rule.states)
            outlines.append((families, kinds, *map(shapes.of, rows[-1])))
    found = []
    for places in (places for places in groups(outlines) if len(places) > 1):
        members = tuple(rules[place] for place in places)
        columns = enumerate(zip(*(rule.states + rule.increments for rule in members), strict=True))
        slots = tuple(Slots.of(process, column, turn < len(members[0].states)) for turn, column in columns)
        found.append(Alike(process, drawers, members, np.array(places), fold_alike(rows, places).templates, slots))
    return found


def independent_steps(stages: Sequence[tuple[Rule, ...]]) -> Iterator[list[tuple[Rule, ...]]]:
    """Splits the stages into runs of `step` rules of which none reads or sets what an earlier one changes.

    Such rules give the same whether they run in turn or all at once. Any other stage is a run of its own.
    """
    run: list[tuple[Rule, ...]] = []
    changed: set[tuple[type, int]] = set()
    for stage in stages:
        rule = stage[0]
        sets = {(State, change.index) for change in rule.states}
        if run and not (_is_step(stage) and _is_step(run[0]) and changed.isdisjoint(sets | _reads(rule))):
            yield run
            run, changed = [], set()
        run.append(stage)
        changed |= sets | {(Walk, change.index) for change in rule.increments}
    yield run


def _is_step(stage: tuple[Rule, ...]) -> bool:
    """One rule that fires wherever its guard holds, and nothing happens elsewhere."""
    rule, *others = stage
    idle = [other for other in others if other.weight is None and other.guard == TRUE]
    moves = any(other.states or other.increments for other in others)
    return rule.weight == ONE and not moves and (len(idle) == len(others) == 1 if others else rule.guard == TRUE)


def _reads(rule: Rule) -> set[tuple[type, int]]:
    read: set[Leaf] = leaves(rule.guard, *rule.updates)
    read = read.union(*(law_leaves(drawing.law) for drawing in rule.drawings))
    return {(type(leaf), leaf.index) for leaf in read if isinstance(leaf, State | Walk)}
