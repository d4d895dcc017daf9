"""One step of a chain as formulas, for states that are too many to list.

States with few values make up the *phase*, and each phase has its own formulas. The others are *wide*. They are
written as walks, which is what interval arithmetic lets vary.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, linear_sum, number, substitute
from lundberg.compiler.chains.dependence import rule_with
from lundberg.compiler.chains.successors import listed_drawings
from lundberg.compiler.laws.catalogue import FAMILIES
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.laws.rewriting import law_formulas
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import FALSE, ONE, ZERO, Draw, Expr, Leaf, Op, Operator, State, Walk, leaves
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.laws.families.family import ScalarFamily
from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Drawing, ModelFault, Named, Process, Rule

FAR = 2.0**53  # past this, doubles do not hold every whole number
_MOST_PHASES, _MOST_WIDE = 32, 4  # each phase is proved apart, and each wide state multiplies the boxes
_MOST_BRANCHES, _MOST_OUTCOMES = 64, 50_000  # of one phase: each branch is a formula, and each outcome a lane


@dataclass(frozen=True)
class Branch:
    """One rule of each stage, with a lane for each outcome of its draws.

    A draw whose law reads a wide state cannot be listed. The jumps hold its mean, and `noises` its variance, with the
    factor by which it enters each jump.
    """

    weight: Expr
    jumps: tuple[Expr, ...]
    phase: Expr  # the number of the next one
    draws: dict[int, Floats]
    chances: Floats
    noises: tuple[tuple[Expr, tuple[Expr, ...]], ...]

    def enclose(self, formula: Expr, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Bounds on the mean of weight × formula, in each of the boxes."""
        frames = (Frame(walks=corner[:, :, None], draws=self.draws) for corner in (low, high))
        least, most = bounds(Op("mul", (self.weight, formula)), *frames)
        shape = low.shape[1], len(self.chances)
        return np.broadcast_to(least, shape) @ self.chances, np.broadcast_to(most, shape) @ self.chances


@dataclass(frozen=True)
class SampleMoves:
    """The moves from some states, to which a function is fitted."""

    points: Floats  # (wide, n)
    phases: Ints
    origin: Ints
    weight: Floats
    jumps: Floats  # (wide, m)
    next_phase: Ints

    def totals(self, values: Floats) -> Floats:
        return np.bincount(self.origin, self.weight * values, len(self.phases)).astype(np.float64)


class Steps:
    """Raises `NotApplicable` if the rules cannot be written in this way. Nothing is asked where `stop` holds."""

    def __init__(self, process: Process, stop: Expr = FALSE) -> None:
        self.process, states = process, process.states
        self.narrow = _narrow_states(process)
        self.wide = [index for index in range(len(states)) if index not in self.narrow]
        if not 0 < len(self.wide) <= _MOST_WIDE:
            raise NotApplicable(f"more than {_MOST_WIDE} states have many values")
        self.low, self.high = np.clip([[states[i].low, states[i].high] for i in self.wide], -FAR, FAR).T
        self.origin: Floats = np.clip(0.0, self.low, self.high)
        self.phases = list(product(*(range(int(states[i].low), int(states[i].high) + 1) for i in self.narrow)))
        self.stops = [self.in_phase(stop, phase) for phase in range(len(self.phases))]
        try:
            self.branches = [self._branches(phase) for phase in range(len(self.phases))]
        except ModelFault as fault:  # in a phase that may never occur
            raise NotApplicable(f"the rule on line {fault.site[0]} is not valid in all states") from None
        self.lanes = max(sum(len(branch.chances) for branch in branches) for branches in self.branches)

    def in_phase(self, formula: Expr, phase: int) -> Expr:
        return substitute(formula, self._values(phase))

    def states_at(self, points: Floats, phase: int) -> Floats:
        values = np.empty((len(self.process.states), points.shape[1]))
        values[self.wide], values[self.narrow] = points, np.array(self.phases[phase], dtype=float)[:, None]
        return values

    def phase_of(self, values: Floats) -> Ints:
        numbers = evaluate(self._number([State(index) for index in range(len(values))]), Frame(values))
        return np.broadcast_to(numbers, values.shape[1]).astype(np.intp)

    def grid(self, distances: Sequence[float]) -> Floats:
        """All points whose coordinates lie at one of these distances from the origin, as far as the ranges allow."""
        offsets = np.concatenate([distances, np.negative(distances)])
        axes = [np.unique(np.clip(o + offsets, a, b)) for o, a, b in zip(self.origin, self.low, self.high, strict=True)]
        return np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)

    def sample(self, points: Floats) -> SampleMoves:
        """The moves from these points in every phase."""
        kept, phases, moves, known = [], [], [np.empty((len(self.wide) + 3, 0))], 0
        for phase, stop in enumerate(self.stops):
            here = points[:, ~np.broadcast_to(holds(stop, Frame(walks=points)), points.shape[1])]
            origin = known + np.arange(here.shape[1])[:, None]
            for branch in self.branches[phase]:
                frame = Frame(walks=here[:, :, None], draws=branch.draws)
                weight, *rest = (evaluate(formula, frame) for formula in (branch.weight, branch.phase, *branch.jumps))
                rows = np.array(np.broadcast_arrays(origin, weight * branch.chances, *rest)).reshape(len(rest) + 2, -1)
                valid = np.isfinite(rows).all(axis=0) & (rows[2] >= 0) & (rows[2] < len(self.phases))
                moves.append(rows[:, valid & (rows[1] > 0)])
            kept.append(here)
            phases.append(np.full(here.shape[1], phase))
            known += here.shape[1]
        table = np.hstack(moves)
        origins, next_phase = table[[0, 2]].astype(np.intp)
        return SampleMoves(np.hstack(kept), np.concatenate(phases), origins, table[1], table[3:], next_phase)

    def _values(self, phase: int) -> dict[Leaf, Expr]:
        fixed = zip(self.narrow, self.phases[phase], strict=True)
        values: dict[Leaf, Expr] = {State(index): number(value) for index, value in fixed}
        return values | {State(index): Walk(place) for place, index in enumerate(self.wide)}

    def _number(self, values: Sequence[Expr]) -> Expr:
        total: Expr = ZERO
        for index in self.narrow:
            state = self.process.states[index]
            earlier = apply("mul", total, number(state.high - state.low + 1))
            total = apply("add", earlier, apply("sub", values[index], number(state.low)))
        return total

    def _branches(self, phase: int) -> list[Branch]:
        ways = [_Way(ONE, self._values(phase))]
        for stage in self.process.stages:
            ways = [after for way in ways for after in way.through(stage)]
            if len(ways) > _MOST_BRANCHES:
                raise NotApplicable(f"a step can go in more than {_MOST_BRANCHES} ways")
        return [self._branch(way) for way in ways]

    def _branch(self, way: _Way) -> Branch:
        def is_loose(formula: Expr) -> bool:
            return not leaves(formula).isdisjoint(way.loose)

        after = [way.values[State(index)] for index in range(len(self.process.states))]
        factors = [linear_form(after[index], is_loose)[1] for index in self.wide]
        phase, terms = self._number(after), {term for found in factors for term in found}
        if is_loose(way.weight) or is_loose(phase) or not terms <= set(way.loose):
            raise NotApplicable("a draw whose law depends on the states is not simply added to them")
        means: dict[Leaf, Expr] = {draw: mean for draw, (mean, _) in way.loose.items()}
        jumps = tuple(change_of(substitute(after[index], means), Walk(place)) for place, index in enumerate(self.wide))
        noises = tuple((var, tuple(each.get(draw, ZERO) for each in factors)) for draw, (_, var) in way.loose.items())
        return Branch(way.weight, jumps, phase, way.draws, way.chances, noises)


@dataclass(frozen=True)
class _Way:
    """The stages so far. `loose` holds the mean and the variance of each draw that is not listed."""

    weight: Expr
    values: dict[Leaf, Expr]
    draws: dict[int, Floats] = field(default_factory=dict)
    chances: Floats = field(default_factory=lambda: np.ones(1))
    loose: dict[Draw, tuple[Expr, Expr]] = field(default_factory=dict)

    def through(self, stage: Sequence[Rule]) -> Iterator[_Way]:
        rules = [rule_with(rule, self.values) for rule in stage]
        rest = apply("sub", ONE, apply("add", ZERO, *(_enabled(rule, rule.weight) for rule in rules if rule.weight)))
        for rule in rules:
            if (weight := _enabled(rule, rule.weight or rest)) != ZERO:
                values = self.values | {State(change.index): change.value for change in rule.states}
                way = replace(self, weight=apply("mul", self.weight, weight), values=values)
                for drawing in listed_drawings(rule):
                    way = way._drawn(drawing)
                yield way

    def _drawn(self, drawing: Drawing) -> _Way:
        law, read = drawing.law, leaves(*law_formulas(drawing.law))
        if read.isdisjoint(self.loose):
            if not any(isinstance(leaf, Walk) for leaf in read):
                listing = outcomes(drawing, Frame(draws=self.draws), len(self.chances))
                if listing is not None and len(listing[0]) <= _MOST_OUTCOMES:
                    lanes, values, chances = listing
                    chances = self.chances[lanes] * chances
                    draws = {key: drawn[:, lanes] for key, drawn in self.draws.items()} | {drawing.key: values}
                    draws = {key: drawn[:, chances > 0] for key, drawn in draws.items()}
                    return replace(self, draws=draws, chances=chances[chances > 0])
            if isinstance(law, Named) and isinstance(family := FAMILIES[law.family], ScalarFamily):
                mean, variance = family.moments([_Term(argument) for argument in law_formulas(law)])
                return replace(self, loose=self.loose | {Draw(drawing.key): (mean.expr, variance.expr)})
        raise NotApplicable(f"the mean of the draw on line {drawing.site[0]} is no formula in the states")


@dataclass(frozen=True)
class _Term:
    """A formula with the operators that the moments of counts use."""

    expr: Expr

    def _with(self, name: Operator, other: _Term) -> _Term:
        return _Term(apply(name, self.expr, other.expr))

    def __mul__(self, other: _Term) -> _Term:
        return self._with("mul", other)

    def __truediv__(self, other: _Term) -> _Term:
        return self._with("div", other)

    def __rsub__(self, other: float) -> _Term:
        return _Term(number(other))._with("sub", self)


def _narrow_states(process: Process) -> list[int]:
    sizes = [state.high - state.low + 1 for state in process.states]
    order = sorted(range(len(sizes)), key=sizes.__getitem__)
    return sorted(i for n, i in enumerate(order, 1) if math.prod(sizes[j] for j in order[:n]) <= _MOST_PHASES)


def _enabled(rule: Rule, weight: Expr) -> Expr:
    return apply("where", rule.guard, apply("max", weight, ZERO), ZERO)


def change_of(value: Expr, state: Expr) -> Expr:
    """`value - state` with the state cancelled, even inside `max(q - 1, 0)`, as intervals cannot cancel it."""
    constant, terms = linear_form(Op("sub", (value, state)), lambda formula: state in leaves(formula))
    for term, factor in terms.items():
        if factor == ONE and state in terms and isinstance(term, Op) and term.name in ("min", "max", "where"):
            kept = int(term.name == "where")
            own = apply("mul", apply("neg", terms.pop(state)), state)
            options = (
                change_of(apply("add", apply("sub", option, own), state), state) for option in term.operands[kept:]
            )
            del terms[term]
            constant = apply("add", constant, apply(term.name, *term.operands[:kept], *options))
            break
    return linear_sum(constant, terms)
