"""Restates rules as a tree, each of whose branches takes the coordinate y to location(y) + scale(y) · shock.

Draws with few outcomes become branches of their own. What remains is peeled from the outside in, one draw at a time:
`max(x * A + 1 - B, 0)` is y → y A, then y → y + 1 − B, then y → max(y, 0).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

from lundberg.compiler.algebra import apply, linear_form, linear_sum, number, substitute, swapped
from lundberg.compiler.chains.dependence import choice_formulas, rule_with
from lundberg.compiler.grid.roots import HERE
from lundberg.compiler.grid.shocks import DrawLaw, LineShock, with_counts_inside
from lundberg.compiler.laws.rewriting import drawings_behind, fill, standardise
from lundberg.compiler.laws.single import finite_outcomes, law_name
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import ONE, ZERO, Const, Draw, Expr, Leaf, Op, State, Walk, leaves, nodes, uses
from lundberg.runtime.laws.arguments import law_leaves
from lundberg.runtime.process import Drawing, Named, Process, Row, Rule

INVALID = -1  # the mode after a move that takes a state out of its range
_FEW_OUTCOMES, _MOST_BRANCHES, _MOST_SHOCKS = (
    12,
    600,
    4,
)  # each branch with a shock costs a pass over all pairs of nodes
_NAN = Const(math.nan)


@dataclass(frozen=True, eq=False)
class MoveBranch:
    """The formulas are in `HERE`. The weight is a rate at the root of a tree in continuous time."""

    weight: Expr
    location: Expr
    scale: Expr
    shock: LineShock | None
    then: Move


Move = tuple[MoveBranch, ...] | int  # at a leaf, the mode in which the move ends
_Link = tuple[Expr, Expr, Expr | None]  # a location, a scale and a formula in one draw


@dataclass(frozen=True)
class _Case:
    weight: Expr
    drawings: tuple[Drawing, ...]
    place: Expr
    states: tuple[Expr, ...]

    def given(self, chance: Expr, values: Mapping[Leaf, Expr]) -> _Case:
        place, *states = (substitute(formula, values) for formula in (self.place, *self.states))
        drawings = drawings_behind([place, *states], [fill(drawing, values) for drawing in self.drawings])
        return _Case(
            apply("where", apply("eq", chance, ZERO), ZERO, apply("mul", self.weight, chance)),
            drawings,
            place,
            tuple(states),
        )


class Mover:
    """`modes` lists the values of `states`, which with `coordinate` are all that steers any of them."""

    def __init__(
        self,
        process: Process,
        coordinate: State | Walk,
        states: Sequence[State],
        modes: Sequence[tuple[float, ...]],
        source_of: Callable[[Drawing], DrawLaw],
    ) -> None:
        self._process, self._coordinate, self._states, self._modes = process, coordinate, states, modes
        self._numbers, self._branches = {mode: place for place, mode in enumerate(modes)}, 0
        self._stages = [stage for stage in process.stages if any(map(self._moves, stage))]
        self._source, self._shock = cache(source_of), cache(self._new_shock)
        self._from_stage = cache(self._stage)

    def known(self, mode: int) -> dict[Leaf, Expr]:
        """Turns the model's formulas into those of one mode."""
        return {self._coordinate: HERE, **dict(zip(self._states, map(number, self._modes[mode]), strict=True))}

    def move(self, mode: int) -> Move:
        """A whole step in discrete time, and all jumps in continuous time."""
        return self._from_stage(mode, 0) if self._stages or not self._process.continuous else ()

    def by_rule(self, rule: Rule, mode: int) -> Move:
        return tuple(self._of_rule(rule, mode, ONE, len(self._stages)))

    def _moves(self, rule: Rule) -> bool:
        changed = {*(State(c.index, not self._process.states[c.index].real) for c in rule.states)}
        changed_walks = {Walk(change.index) for change in rule.increments}
        return any(leaf in changed or leaf in changed_walks for leaf in (self._coordinate, *self._states))

    def _stage(self, mode: int, stage: int) -> Move:
        if stage == len(self._stages) or mode == INVALID:
            return mode
        known, continuous = self.known(mode), self._process.continuous
        rules = [rule for rule in self._stages[stage] if self._moves(rule) or not continuous]
        if not leaves(*(formula for rule in rules for formula in choice_formulas(rule))) <= known.keys():
            rules = [
                *filter(self._moves, rules),
                replace(next(r for r in rules if not self._moves(r)), guard=ONE, weight=None),
            ]
        weights = [substitute(apply("where", rule.guard, rule.weight or ZERO, ZERO), known) for rule in rules]
        rest = apply("sub", ONE, apply("add", *weights))
        rest = apply("where", apply("eq", apply("add", *weights), ONE), ZERO, rest)
        for place, rule in enumerate(rules):
            if rule.weight is None:
                weights[place] = apply("where", substitute(rule.guard, known), rest, ZERO)
        pairs = [(rule, weight) for rule, weight in zip(rules, weights, strict=True) if weight != ZERO]
        return tuple(branch for rule, weight in pairs for branch in self._of_rule(rule, mode, weight, stage + 1))

    def _of_rule(self, rule: Rule, mode: int, weight: Expr, stage: int) -> Iterator[MoveBranch]:
        known = self.known(mode)
        rule = rule_with(rule, known)
        changes = {change.index: change.value for change in rule.states}
        states = tuple(changes.get(state.index, known[state]) for state in self._states)
        if isinstance(self._coordinate, State):
            place = changes.get(self._coordinate.index, HERE)
        else:
            place = apply("add", HERE, *(c.value for c in rule.increments if c.index == self._coordinate.index))
        for case in _cases(_Case(weight, with_counts_inside([place, *states], rule.drawings), place, states)):
            drawings = {drawing.key: drawing for drawing in case.drawings}
            links = _peeled(case.place)
            drawn = [leaf for *_, term in links if term for leaf in leaves(term)]
            if len(drawn) > len({leaf.key for leaf in drawn if isinstance(leaf, Draw)}) or len(drawn) > _MOST_SHOCKS:
                raise NotApplicable(f"a step reads a draw in several places, or has more than {_MOST_SHOCKS} draws")
            for chance, after in self._destinations(case.states):
                self._branches += 1
                if self._branches > _MOST_BRANCHES:
                    raise NotApplicable(f"the rules branch in more than {_MOST_BRANCHES} ways")
                move = self._from_stage(after, stage)
                for location, scale, term in reversed(links):
                    move = (MoveBranch(ONE, location, scale, self._shock_of(term, drawings) if term else None, move),)
                assert isinstance(move, tuple)
                yield replace(move[0], weight=apply("where", chance, case.weight, ZERO))

    def _destinations(self, states: tuple[Expr, ...]) -> Iterator[tuple[Expr, int]]:
        """The modes that may follow, each with the condition on which it does."""
        if any(uses(state, Draw) for state in states):
            raise NotApplicable("a state is set by a continuous draw")
        conditions: list[Expr] = []
        for place, mode in enumerate(self._modes):
            tests = (apply("eq", state, number(value)) for state, value in zip(states, mode, strict=True))
            if (condition := apply("and", ONE, *tests)) != ZERO:
                conditions.append(condition)
                yield condition, place
        if (elsewhere := apply("not", apply("or", ZERO, *conditions))) != ZERO:
            yield elsewhere, INVALID

    def _shock_of(self, term: Expr, drawings: Mapping[int, Drawing]) -> LineShock:
        draw, *others = leaves(term)
        assert isinstance(draw, Draw)
        if others:
            raise NotApplicable("a step joins several draws in one formula that does not read the coordinate")
        if law_leaves((drawing := drawings[draw.key]).law):
            raise NotApplicable(f"the shape of {law_name(drawing)} changes with the coordinate or with another draw")
        return self._shock(Drawing(0, drawing.law, drawing.site), substitute(term, {draw: HERE}))

    def _new_shock(self, drawing: Drawing, formula: Expr) -> LineShock:
        return LineShock(self._source(drawing), formula)


def _cases(case: _Case) -> Iterator[_Case]:
    """Lists the draws that have few outcomes, and takes out the locations and scales that vary."""
    if case.weight == ZERO:
        return
    steering = {drawing.key for drawing in drawings_behind(case.states, case.drawings)}
    for drawing in case.drawings:
        if listed := _listed(drawing, drawing.key in steering):
            for chance, values in listed:
                yield from _cases(case.given(chance, {Draw(drawing.key, i): value for i, value in enumerate(values)}))
            return
    for drawing in case.drawings:
        if isinstance(drawing.law, Named) and law_leaves(drawing.law):
            standard, location, scale = standardise(drawing.law)
            if standard != drawing.law and len(location) < 2:
                draw = Draw(drawing.key)
                valid = ONE if uses(scale, Draw) else apply("where", apply("le", ZERO, scale), ONE, _NAN)
                moved = case.given(ONE, {draw: apply("add", *location, apply("mul", valid, scale, draw))})
                place = substitute(case.place, {draw: apply("add", *location, apply("mul", valid, scale, draw))})
                others = (replace(d, law=standard) if d.key == drawing.key else d for d in moved.drawings)
                yield from _cases(replace(moved, place=place, drawings=tuple(others)))
                return
    for node in nodes(case.place):
        if isinstance(node, Op) and node.name == "where" and uses(node, Draw) and not uses(node.operands[0], Draw):
            for arm, test in zip(node.operands[1:], (node.operands[0], apply("not", node.operands[0])), strict=True):
                chosen = replace(
                    case, weight=apply("where", test, case.weight, ZERO), place=swapped(case.place, {node: arm})
                )
                yield from _cases(chosen.given(ONE, {}))
            return
    yield case


def _listed(drawing: Drawing, needed: bool) -> list[tuple[Expr, list[Expr]]]:
    law, read = drawing.law, law_leaves(drawing.law)
    if not read and isinstance(law, Named | Row) and (found := finite_outcomes(drawing)) is not None:
        if len(found[1]) <= (_MOST_BRANCHES if needed else _FEW_OUTCOMES):
            return [
                (number(math.exp(log)), list(map(number, values)))
                for values, log in zip(found[0].T.tolist(), found[1], strict=True)
            ]
    elif (
        read == {HERE}
        and isinstance(law, Named)
        and law.family == "Bernoulli"
        and isinstance(p := law.arguments[0], Expr)
    ):
        return [(p, [ONE]), (apply("sub", ONE, p), [ZERO])]
    return []


def _peeled(place: Expr) -> list[_Link]:
    constant, terms = linear_form(place, lambda part: uses(part, Draw))
    constant = _tidied(constant)
    mixed = [term for term in terms if uses(term, Walk)]
    if not mixed:
        return _sum(constant, terms)
    term, factor = mixed[0], terms.pop(mixed[0])
    if len(mixed) > 1 or any(uses(other, Walk) for other in terms.values()):
        raise _tangled()
    if uses(constant, Walk) or uses(factor, Walk):
        links = _peeled(_distributed(term, factor, constant))
        return links + (_sum(HERE, terms) if terms else [])
    inner, outer = _split(term)
    return [*_peeled(inner), *outer, *_sum(apply("add", apply("mul", factor, HERE), constant), terms)]


def _sum(location: Expr, terms: Mapping[Expr, Expr]) -> list[_Link]:
    """Terms in the same draw go together, and one whose size varies goes first."""
    groups: dict[frozenset[Leaf], list[Expr]] = {}
    for term in sorted(terms, key=lambda term: not uses(terms[term], Walk)):
        groups.setdefault(frozenset(leaves(term)), []).append(term)
    links: list[_Link] = []
    for group in groups.values():
        scale, term = terms[group[0]], group[0]
        if len(group) > 1:
            scale, term = ONE, apply("add", *(apply("mul", terms[term], term) for term in group))
        if uses(term, Walk) or (links and uses(scale, Walk)):
            raise _tangled()
        links.append((HERE if links else location, scale, term))
    return links or [(location, ZERO, None)]


def _split(term: Expr) -> tuple[Expr, list[_Link]]:
    """An inner formula, and the links that turn its value into the term's."""
    if isinstance(term, Op) and term.name in ("mul", "div"):
        first, *others = sorted(term.operands, key=lambda part: not uses(part, Walk))
        if not any(uses(other, Walk) for other in others) and (term.name == "mul" or first is term.operands[0]):
            return first, [(ZERO, HERE, apply(term.name, ONE, *others))]
    stand_in = Walk(1)
    for inner in nodes(term):
        if inner is not term and uses(inner, Draw) and leaves(outer := swapped(term, {inner: stand_in})) == {stand_in}:
            return inner, [(substitute(outer, {stand_in: HERE}), ZERO, None)]
    raise _tangled()


def _distributed(term: Expr, factor: Expr, constant: Expr) -> Expr:
    """A held walk adds max(z, end − x) to x, which is max(x + z, end)."""
    if not (isinstance(term, Op) and term.name in ("min", "max") and isinstance(factor, Const)):
        raise _tangled()
    arms = [_tidied(apply("add", constant, apply("mul", factor, arm))) for arm in term.operands]
    return apply("min" if (term.name == "min") == (factor.value > 0) else "max", *arms)


def _tidied(formula: Expr) -> Expr:
    """With x − x cancelled."""
    constant, terms = linear_form(formula, lambda part: uses(part, Walk, Draw))
    bounded = [term for term in terms if isinstance(term, Op) and term.name in ("min", "max")]
    if len(bounded) == 1 and terms.keys() == {HERE, bounded[0]} and not uses(formula, Draw):
        return _distributed(bounded[0], terms[bounded[0]], apply("add", constant, apply("mul", terms[HERE], HERE)))
    return linear_sum(constant, terms)


def _tangled() -> NotApplicable:
    return NotApplicable("a step mixes the coordinate with its draws in a way that cannot be taken one draw at a time")


def modes_of(process: Process, states: Sequence[State], most: int) -> list[tuple[float, ...]]:
    ranges = [(process.states[state.index].low, process.states[state.index].high) for state in states]
    if not math.prod(high - low + 1 for low, high in ranges) <= most:
        raise NotApplicable(f"the integer states that bear on the query have more than {most} values together")
    return list(product(*(range(int(low), int(high) + 1) for low, high in ranges)))
