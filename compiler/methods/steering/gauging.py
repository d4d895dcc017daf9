"""Restates a chain and its conditions in gauges."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product

import numpy as np

from lundberg.compiler.algebra import apply, linear_form, linear_sum, number, substitute
from lundberg.compiler.chains.successors import listed_drawings
from lundberg.compiler.laws.outcomes import outcomes
from lundberg.compiler.laws.rewriting import law_formulas
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import (
    CONDITIONS,
    FALSE,
    TRUE,
    ZERO,
    Const,
    Draw,
    Expr,
    Leaf,
    Lookup,
    Op,
    State,
    leaves,
    nodes,
    uses,
)
from lundberg.runtime.formulas.folding import fold
from lundberg.runtime.formulas.ties import TIE
from lundberg.runtime.methods.steering.gauges import GaugedChain
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.paths.rules import fold_weights
from lundberg.runtime.process import Process, Rule

_MOST_OUTCOMES = 64  # of one rule's draws; each is weighed at every move of every path
_WHOLE = ("add", "sub", "neg", "mul", "min", "max", "abs")
_ALWAYS_WHOLE = (*CONDITIONS, "floor")

_Sum = frozenset[tuple[Expr, int]]  # terms with their factors


@dataclass(frozen=True)
class Gauged:
    chain: GaugedChain
    formulas: tuple[Expr, ...]  # of the gauges

    def at(self, states: Floats) -> Floats:
        return np.array([evaluate(formula, Frame(states)) for formula in self.formulas])

    def borders(self) -> list[list[float]]:
        """For each gauge, the ends of its range and the levels with which the conditions compare it."""
        found = [[state.low, state.high] for state in self.chain.process.states]
        found += [[] for _ in self.formulas[len(found) :]]
        for node in nodes(self.chain.goal, self.chain.stop):
            match node:
                case Op("le", (Const(level), State(place)) | (State(place), Const(level))):
                    found[self.chain.watched[place]].append(float(level))
        return found

    def reach(self, gauges: Floats) -> float:
        """How far the goal's farthest level is from this point."""
        sides = [node.operands for node in nodes(self.chain.goal) if isinstance(node, Op) and node.name == "le"]
        frame = Frame(gauges[self.chain.watched])
        return max(abs(float(evaluate(left, frame) - evaluate(right, frame))) for left, right in sides)


def gauged(process: Process, goal: Expr, stop: Expr) -> Gauged:
    """Raises `NotApplicable` unless the moves can be listed, and the conditions compare whole numbers."""
    gauges = _Gauges(process)
    goal, stop = gauges.restated(goal), gauges.restated(stop)
    if isinstance(goal, Const):
        raise NotApplicable("the target holds in all states, or in none")
    every = [(place, *move) for place, rule in enumerate(process.stages[0]) for move in _moves(rule)]
    listed = [(*move, changes) for move in every if (changes := gauges.changes(move[1]))]
    if not listed:
        raise NotApplicable("no rule changes the states")
    distinct = dict.fromkeys(pair for *_, changes in listed for pair in changes.items())
    readings: list[tuple[int, Expr]] = [(gauge, ZERO) for gauge in range(len(gauges.sums))]
    readings += sorted(distinct, key=lambda pair: not isinstance(pair[1], Const))
    places = {pair: place for place, pair in enumerate(readings)}
    after = np.repeat(np.arange(len(gauges.sums))[:, None], len(listed), axis=1)
    for move, (*_, changes) in enumerate(listed):
        after[list(changes), move] = [places[pair] for pair in changes.items()]
    watched = sorted(leaf.index for leaf in leaves(goal, stop) if isinstance(leaf, State))
    renaming: dict[Leaf, Expr] = {State(gauge): State(place) for place, gauge in enumerate(watched)}
    chain = GaugedChain(
        process=process,
        folds=fold_weights(process.stages[0]),
        moves=tuple(move[1] for move in listed),
        rule_of=np.array([move[0] for move in listed]),
        chances=np.array([[move[2]] for move in listed]),
        ranges=np.array([[state.low, state.high] for state in process.states], dtype=float).T[:, :, None],
        gauge_of=np.array([gauge for gauge, _ in readings]),
        shifts=np.array([[float(added.value) if isinstance(added, Const) else 0.0] for _, added in readings]),
        formulas=fold([(added,) for _, added in readings if not isinstance(added, Const)]),
        after=after,
        watched=np.array(watched, dtype=np.intp),
        goal=substitute(goal, renaming),
        stop=substitute(stop, renaming),
    )
    return Gauged(chain, tuple(map(_total, gauges.sums)))


class _Gauges:
    def __init__(self, process: Process) -> None:
        self.process = process
        self.sums: dict[_Sum, int] = {frozenset({(State(index), 1)}): index for index in range(len(process.states))}
        self.terms: list[tuple[int, Expr, int, set[Leaf]]] = []

    def restated(self, condition: Expr, negated: bool = False) -> Expr:
        """As `and` and `or` of `level <= gauge` and `gauge <= level`."""
        match condition:
            case Const(value):
                return TRUE if bool(value) != negated else FALSE
            case Op("not", (operand,)):
                return self.restated(operand, not negated)
            case Op("and" | "or" as name, operands):
                parts = [self.restated(operand, negated) for operand in operands]
                return apply("and" if (name == "and") != negated else "or", *parts)
            case Op("lt" | "le" as name, (left, right)):
                return self._below(right, left, name == "le") if negated else self._below(left, right, name == "lt")
            case Op("eq" | "ne" as name, (left, right)):
                differs = (name == "ne") != negated
                sides = self._below(left, right, differs), self._below(right, left, differs)
                return apply("or" if differs else "and", *sides)
        return self.restated(Op("ne", (condition, ZERO)), negated)

    def _below(self, left: Expr, right: Expr, strict: bool) -> Expr:
        if isinstance(right, Op) and right.name in ("max", "min"):
            parts = [self._below(left, operand, strict) for operand in right.operands]
            return apply("or" if right.name == "max" else "and", *parts)
        if isinstance(left, Op) and left.name in ("max", "min"):
            parts = [self._below(operand, right, strict) for operand in left.operands]
            return apply("and" if left.name == "max" else "or", *parts)
        constant, terms = linear_form(apply("sub", right, left), _varies)
        assert isinstance(constant, Const)
        if not terms or not math.isfinite(constant.value):
            return apply("lt" if strict else "le", ZERO, constant)
        factors = [c.value for c in terms.values() if isinstance(c, Const) and isinstance(c.value, Fraction)]
        if len(factors) < len(terms) or not all(map(_is_whole, terms)):
            raise NotApplicable("the query compares a formula that is no sum of whole numbers with rational factors")
        unit = Fraction(math.gcd(*(f.numerator for f in factors)), math.lcm(*(f.denominator for f in factors)))
        sign = 1 if factors[0] > 0 else -1
        own = frozenset((term, int(factor / unit) * sign) for term, factor in zip(terms, factors, strict=True))
        gauge, level = self.sums.setdefault(own, len(self.sums)), -constant.value / unit
        slack = 0 if isinstance(level, Fraction) else TIE * abs(level)
        least = math.floor(level + slack) + 1 if strict else math.ceil(level - slack)
        return self._passing(gauge, sign, least * sign)

    def _passing(self, gauge: int, sign: int, level: int) -> Expr:
        """A state's range may settle it, and `x == 1` is then one comparison."""
        if gauge < len(self.process.states):
            near, far = (self.process.states[gauge].low, self.process.states[gauge].high)[::sign]
            if sign * near >= sign * level or sign * far < sign * level:
                return TRUE if sign * near >= sign * level else FALSE
        return Op("le", (number(level), State(gauge))[::sign])

    def changes(self, move: Rule) -> dict[int, Expr]:
        """What the move adds to each gauge that it changes. A guard such as `x == 0` makes `x = 1` add a constant."""
        self.terms = self.terms or [(g, t, factor, leaves(t)) for own, g in self.sums.items() for t, factor in own]
        known = dict(_equalities(move.guard))
        updates: dict[Leaf, Expr] = {State(change.index): change.value for change in move.states}
        added: dict[int, list[tuple[Expr, int]]] = {}
        for gauge, term, factor, read in self.terms:
            if not read.isdisjoint(updates):
                added.setdefault(gauge, []).extend([(substitute(term, updates), factor), (term, -factor)])
        changes = {}
        for gauge, parts in sorted(added.items()):
            constant, terms = linear_form(substitute(_total(parts), known), _varies)
            changes[gauge] = linear_sum(constant, terms)
        return {gauge: change for gauge, change in changes.items() if change != ZERO}


def _moves(rule: Rule) -> list[tuple[Rule, float]]:
    """The rule with each outcome of its draws, and that outcome's chance."""
    moves = [(rule, 1.0)]
    for drawing in listed_drawings(rule):
        listing = None if leaves(*law_formulas(drawing.law)) else outcomes(drawing, Frame(), 1)
        if listing is None or len(listing[0]) * len(moves) > _MOST_OUTCOMES:
            raise NotApplicable(f"the draw on line {drawing.site[0]} is not from a fixed law with a few values")
        filled = []
        for (move, chance), (values, share) in product(moves, zip(listing[1].T.tolist(), listing[2], strict=True)):
            drawn: dict[Leaf, Expr] = {Draw(drawing.key, place): number(value) for place, value in enumerate(values)}
            changes = tuple(replace(change, value=substitute(change.value, drawn)) for change in move.states)
            filled.append((replace(move, states=changes), chance * float(share)))
        moves = filled
    return moves


def _equalities(guard: Expr) -> Iterator[tuple[Leaf, Expr]]:
    match guard:
        case Op("and", operands):
            for operand in operands:
                yield from _equalities(operand)
        case Op("eq", (State() as state, Const() as value)):
            yield state, value


def _total(terms: _Sum | list[tuple[Expr, int]]) -> Expr:
    return apply("add", ZERO, *(apply("mul", number(factor), term) for term, factor in terms))


def _varies(formula: Expr) -> bool:
    return uses(formula, State)


def _is_whole(formula: Expr) -> bool:
    match formula:
        case Const(value):
            return value % 1 == 0
        case Lookup(table, _):
            return bool(np.all(table.values % 1 == 0))
        case Op("where" | "select", (_, *options)):
            return all(map(_is_whole, options))
        case Op("pow", (base, Const(power))):
            return power >= 0 and power % 1 == 0 and _is_whole(base)
        case Op(name, operands):
            return name in _ALWAYS_WHOLE or (name in _WHOLE and all(map(_is_whole, operands)))
    return isinstance(formula, State)
