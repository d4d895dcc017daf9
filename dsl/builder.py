"""Builds the tree as the parser reduces each rule of the grammar. A method's name is its rule's."""

from __future__ import annotations

import sys
from dataclasses import replace
from fractions import Fraction
from typing import Any

from lark import Token, Transformer, v_args

from lundberg.dsl import limits, tree
from lundberg.dsl.diagnostics import quote
from lundberg.dsl.source import Mistake, Span
from lundberg.dsl.tokens import normal_name, span_of
from lundberg.dsl.tree import Expression, Name

_SPELLINGS = {"≤": "<=", "≥": ">=", "≠": "!="}
_LARGEST = int(sys.float_info.max)

Statements = list[tree.Statement]


def _between(first: Span, last: Span) -> Span:
    return Span(first.start, last.end)


def _word(token: Token) -> Name:
    return Name(normal_name(token), span_of(token))


def _chain(kind: type[tree.Operators], parts: tuple[Any, ...]) -> tree.Operators:
    operators = tuple(_SPELLINGS.get(token, str(token)) for token in parts[1::2])
    return kind(parts[::2], operators, _between(parts[0].span, parts[-1].span))


def _exact(token: Token) -> Fraction:
    if len(token) > limits.DIGITS:
        message = f"this number is longer than the limit of {limits.DIGITS} digits"
        raise Mistake(span_of(token), message, "round it, or write it with an exponent, as in `1e30`")
    if token.isdigit():
        return Fraction(int(token))
    if abs(int(token.lower().partition("e")[2] or 0)) > limits.EXPONENT:
        message = f"the exponent of {quote(token)} is beyond the limit of ±{limits.EXPONENT}"
        raise Mistake(span_of(token), message, "measure in other units")
    value = Fraction(str(token))
    if value > _LARGEST:
        message = f"{quote(token)} is too large: the limit is about 1.8e308"
        raise Mistake(span_of(token), message, "measure in larger units, or write `inf` for no bound")
    return value


@v_args(inline=True)
class Builder(Transformer[Token, Any]):
    # Statements

    def clock(self, keyword: Token, kind: Token) -> Statements:
        return [tree.Clock(kind == "continuous", span_of(keyword))]

    def params(self, *bindings: tree.Binding) -> Statements:
        return [tree.Param(binding.name, binding.value) for binding in bindings]

    def lets(self, *bindings: tree.Binding) -> Statements:
        return [tree.Let(binding.name, binding.value) for binding in bindings]

    def laws(self, *bindings: tree.Binding) -> Statements:
        return [tree.Law(binding.name, binding.value) for binding in bindings]

    def walks(self, *walks: tree.Walk) -> Statements:
        return list(walks)

    def walk(self, name: Name, ends: tree.Range | None, start: Expression) -> tree.Walk:
        return tree.Walk(name, start, ends)

    def targets(self, *bindings: tree.Binding) -> Statements:
        return [tree.Target(binding.name, binding.value) for binding in bindings]

    def density(self, name: Name, formula: Expression, variable: Name, ends: tree.Range) -> Statements:
        return [tree.Density(name, formula, variable, ends)]

    def states(self, *states: tree.State) -> Statements:
        return list(states)

    def stationary(self, keyword: Token) -> Statements:
        return [tree.Stationary(span_of(keyword))]

    def transitions(self, keyword: Token, state: Name, matrix: Expression) -> Statements:
        return [tree.Transitions(state, matrix, span_of(keyword))]

    def rule(
        self,
        guard: Expression | None,
        keyword: Token,
        weight: Expression | None,
        updates: tuple[tree.Change | tree.Sample, ...],
    ) -> Statements:
        return [tree.Rule(_word(keyword), guard, weight, updates)]

    def step(
        self, guard: Expression | None, keyword: Token, updates: tuple[tree.Change | tree.Sample, ...]
    ) -> Statements:
        return [tree.Rule(_word(keyword), guard, None, updates)]

    def flows(self, guard: Expression | None, keyword: Token, *flows: tuple[tree.Place, Expression]) -> Statements:
        return [tree.FlowRule(_word(keyword), guard, place, value) for place, value in flows]

    def repeated(self, loop: tree.Loop, rules: list[tree.Rule | tree.FlowRule | tree.Repeated]) -> Statements:
        return [tree.Repeated(loop, rule) for rule in rules]

    def query(self, name: Name, question: tree.Question) -> Statements:
        return [tree.Query(name, question)]

    # Their parts

    def binding(self, name: Name, value: Expression) -> tree.Binding:
        return tree.Binding(name, value)

    def loop(self, index: Name, ends: tree.Range) -> tree.Loop:
        return tree.Loop(index, ends)

    def state(
        self,
        name: Name,
        size: Expression | None,
        values: tree.Range | tuple[Name, ...] | Token,
        start: Expression | None,
    ) -> tree.State:
        return tree.State(name, None if isinstance(values, Token) else values, start, size)

    def range(self, low: Expression, high: Expression) -> tree.Range:
        return tree.Range(low, high, _between(low.span, high.span))

    def labels(self, *names: Name) -> tuple[Name, ...]:
        return names

    def guard(self, condition: Expression) -> Expression:
        return condition

    def flow(self, place: tree.Place, value: Expression) -> tuple[tree.Place, Expression]:
        return place, value

    def updates(self, *updates: tree.Change | tree.Sample | None) -> tuple[tree.Change | tree.Sample, ...]:
        return tuple(update for update in updates if update is not None)

    def change(self, place: tree.Place, operator: Token, value: Expression) -> tree.Change:
        return tree.Change(place, str(operator), value)

    def sample(self, name: Name, law: Expression) -> tree.Sample:
        return tree.Sample(name, law)

    def skip(self) -> None:
        return None

    def place(self, name: Name, index: Expression | None) -> tree.Place:
        return tree.Place(name, index)

    def probability(self, *goals: tree.Goal) -> tree.Event:
        return tree.Event(goals, None)

    def expectation(self, value: Expression, *goals: tree.Goal) -> tree.Event:
        return tree.Event(goals, value)

    def mean_at(self, value: Expression, at: Token, time: Expression) -> tree.Event:
        """The mean given the sure event at that time."""
        clause = self.clause(at, time)
        return tree.Event((tree.Goal(False, tree.Number(Fraction(1), clause.keyword.span), (clause,)),), value)

    def decay(self, query: Name, param: Name) -> tree.Decay:
        return tree.Decay(query, param)

    def exponent(self, target: Expression) -> tree.Exponent:
        return tree.Exponent(target)

    def solve(self, query: Name, level: Expression, param: Name) -> tree.Solve:
        return tree.Solve(query, level, param)

    def elasticity(self, query: Name, param: Name) -> tree.Elasticity:
        return tree.Elasticity(query, param)

    def formula(self, value: Expression) -> tree.Calculation:
        return tree.Calculation(value)

    def goal(self, ever: Token | None, condition: Expression, *clauses: tree.TimeClause) -> tree.Goal:
        return tree.Goal(ever is not None, condition, clauses)

    def clause(self, keyword: Token, value: Expression | tree.Range) -> tree.TimeClause:
        return tree.TimeClause(_word(keyword), value)

    # Expressions

    def conditional(self, then: Expression, condition: Expression, otherwise: Expression) -> Expression:
        return tree.Conditional(then, condition, otherwise, _between(then.span, otherwise.span))

    def disjunction(self, *parts: Expression | Token) -> Expression:
        return _chain(tree.Logic, parts)

    def conjunction(self, *parts: Expression | Token) -> Expression:
        return _chain(tree.Logic, parts)

    def comparison(self, *parts: Expression | Token) -> Expression:
        return _chain(tree.Comparison, parts)

    def sum(self, *parts: Expression | Token) -> Expression:
        return _chain(tree.Sum, parts)

    def product(self, *parts: Expression | Token) -> Expression:
        return _chain(tree.Product, parts)

    def unary(self, operator: Token, operand: Expression) -> Expression:
        return tree.Unary(str(operator), operand, _between(span_of(operator), operand.span))

    def power(self, base: Expression, exponent: Expression) -> Expression:
        return tree.Power(base, exponent, _between(base.span, exponent.span))

    def number(self, token: Token) -> Expression:
        return tree.Number(_exact(token), span_of(token))

    def text(self, token: Token) -> Expression:
        return tree.Text(token[1:-1], span_of(token))

    def name(self, token: Token) -> Name:
        return _word(token)

    def group(self, opener: Token, inner: Expression, closer: Token) -> Expression:
        return replace(inner, span=_between(span_of(opener), span_of(closer)))

    def vector(self, *parts: Any) -> Expression:
        return tree.Vector(parts[1:-1], _between(span_of(parts[0]), span_of(parts[-1])))

    def comprehension(self, opener: Token, item: Expression, loop: tree.Loop, closer: Token) -> Expression:
        return tree.Comprehension(item, loop, _between(span_of(opener), span_of(closer)))

    def call(self, function: Name, *parts: Any) -> Expression:
        return tree.Call(function, parts[:-1], _between(function.span, span_of(parts[-1])))

    def index(self, array: Expression, *parts: Any) -> Expression:
        span = _between(array.span, span_of(parts[-1]))
        if isinstance(array, tree.Index) and len(array.indices) < limits.AXES:
            return tree.Index(array.array, array.indices + parts[:-1], span)
        return tree.Index(array, parts[:-1], span)

    def argument(self, name: Name | None, value: Expression) -> tree.Argument:
        return tree.Argument(name, value)
