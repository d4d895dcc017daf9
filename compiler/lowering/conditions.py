"""Comparisons, `and`, `or` and `if`. On arrays they work entry by entry."""

from __future__ import annotations

import itertools
import math

from lundberg.compiler.lowering import drawings
from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.compiler.lowering.context import Caller
from lundberg.compiler.lowering.scope import StateSymbol
from lundberg.compiler.lowering.values import Array, Value, describe, shape_of
from lundberg.dsl import tree
from lundberg.dsl.diagnostics import Unplaced
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import CONDITIONS, FALSE, TRUE, ZERO, Const, Expr, Op, Operator, State, Time, Walk
from lundberg.runtime.process import StateVariable

_COMPARISONS: dict[str, Operator] = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "==": "eq", "!=": "ne"}


def as_truth(arithmetic: Arithmetic, value: Value, subject: str) -> Value:
    """Each entry as 0 or 1. A whole number that is not 0 counts as true."""

    def truth(entry: Expr) -> Expr:
        if entry in (TRUE, FALSE) or (isinstance(entry, Op) and entry.name in CONDITIONS):
            return entry
        chooses = isinstance(entry, Op) and entry.name in ("where", "select")
        real = isinstance(entry, Const) or (isinstance(entry, State) and not entry.whole)
        if real or (not chooses and arithmetic.kinds(entry) & {Walk, Time}):
            message = f"{subject} is {describe(shape_of(value))}, but a condition is needed here"
            raise Unplaced(message, "compare it with something, as in `U < 0`")
        return arithmetic.apply("ne", entry, ZERO)

    return Array.of(map(truth, arithmetic.entries(value)), value.shape) if isinstance(value, Array) else truth(value)


def each(evaluator: Caller, node: tree.Expression) -> Value:
    """A condition, or an array of them."""
    value = evaluator.value(node)
    try:
        return as_truth(evaluator.arithmetic, value, evaluator.text(node))
    except Unplaced as problem:
        raise Mistake(node.span, problem.message, problem.hint) from None


def single(evaluator: Caller, node: tree.Expression) -> Expr:
    value = each(evaluator, node)
    if isinstance(value, Array):
        message = f"{evaluator.text(node)} is {describe(value.shape)}, but one condition is needed here"
        raise Mistake(node.span, message, "write `all(...)` if every entry must hold, or `any(...)` if one is enough")
    return value


def compare(evaluator: Caller, node: tree.Comparison) -> Value:
    labelled = [state for operand in node.operands if (state := _labelled(evaluator, operand))]
    for first, second in itertools.pairwise(labelled):
        if first.labels[: len(second.labels)] != second.labels[: len(first.labels)]:
            message = f"`{first.name}` and `{second.name}` have different labels, so they cannot be compared"
            raise Unplaced(message, "give both the same labels in the same order")
    with evaluator.within(labels=labelled[0] if labelled else None):
        sides = [evaluator.value(operand) for operand in node.operands]
    links = [
        evaluator.arithmetic.elementwise(_COMPARISONS[sign], *(pair[::-1] if sign in (">", ">=") else pair))
        for sign, pair in zip(node.operators, itertools.pairwise(sides), strict=True)
    ]
    return evaluator.arithmetic.elementwise("and", *links) if links[1:] else links[0]


def _labelled(evaluator: Caller, node: tree.Expression) -> StateVariable | None:
    name = node.array if isinstance(node, tree.Index) else node
    symbol = evaluator.scope.symbols.get(name.text) if isinstance(name, tree.Name) else None
    return symbol.variable if isinstance(symbol, StateSymbol) and symbol.variable.labels else None


def connect(evaluator: Caller, node: tree.Operators) -> Value:
    name: Operator = "and" if node.operators[0] == "and" else "or"
    decisive = FALSE if name == "and" else TRUE
    parts: list[Value] = []
    with evaluator.within(protected=True):
        for operand in node.operands:
            if parts[-1:] != [decisive]:
                parts.append(each(evaluator, operand))
            elif shape := shape_of(evaluator.unused(operand) or decisive):
                parts.insert(0, Array.of([decisive] * math.prod(shape), shape))
    return evaluator.arithmetic.elementwise(name, *parts)


def choose(evaluator: Caller, node: tree.Conditional) -> Value:
    with evaluator.within():
        condition = each(evaluator, node.condition)
    if isinstance(condition, Const):
        taken, other = (node.then, node.otherwise) if condition.value else (node.otherwise, node.then)
        evaluator.unused(other)
        return evaluator.value(taken)
    then = _arm(evaluator, node.then, condition)
    otherwise = _arm(evaluator, node.otherwise, evaluator.arithmetic.elementwise("not", condition))
    return evaluator.arithmetic.elementwise("where", condition, then, otherwise)


def _arm(evaluator: Caller, node: tree.Expression, taken: Value) -> Value:
    arithmetic, first = evaluator.arithmetic, len(evaluator.drawings)
    with evaluator.within(labels=evaluator.setting.labels, protected=True):
        value = evaluator.value(node)
    made = evaluator.drawings[first:]
    if made and isinstance(taken, Array) and shape_of(value) == taken.shape:
        made = drawings.only_where_each(arithmetic.entries(taken), arithmetic.entries(value), made, arithmetic)
    elif made:
        anywhere = arithmetic.apply("or", *arithmetic.entries(taken))
        made = [drawings.only_where(anywhere, drawing, arithmetic) for drawing in made]
    evaluator.drawings[first:] = made
    return value
