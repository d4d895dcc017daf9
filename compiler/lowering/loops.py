"""`for`, in rules and in lists. The body is lowered once for each index, and what no turn changes only once."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import TypeVar

from lundberg.compiler.lowering.context import Caller
from lundberg.compiler.lowering.scope import Undeclared
from lundberg.compiler.lowering.values import Value, show
from lundberg.dsl import limits, tree
from lundberg.dsl.diagnostics import Unplaced
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import Const
from lundberg.runtime.process import in_turn

T = TypeVar("T")

NODE_COST = 0.3  # operations for each name, number or sign that a turn reads again
_TURN_COST = 1
_FORECAST = 0.5  # of the work ahead at the pace so far; later turns may be cheaper, as in a triangle
_TURNS_TO_FORECAST = 20


def comprehension(evaluator: Caller, node: tree.Comprehension) -> Value:
    if is_empty_list(evaluator, node):
        hint = "put the lower end first; a range includes both its ends"
        raise Mistake(node.loop.range.span, "this range is empty, and a list needs an entry", hint)
    return evaluator.arithmetic.stack(repeat(evaluator, node.loop, lambda: evaluator.value(node.item)))


def is_empty_list(evaluator: Caller, node: tree.Expression) -> bool:
    """Whether this is a comprehension of no turns. If so, its names are checked."""
    if not isinstance(node, tree.Comprehension) or span_of(evaluator, node.loop):
        return False
    repeat(evaluator, node.loop, lambda: evaluator.unused(node.item))
    return True


def span_of(evaluator: Caller, loop: tree.Loop) -> range:
    low, high = (_end(evaluator, end) for end in (loop.range.low, loop.range.high))
    if high - low >= limits.PARTS:
        message = f"this `for` has {high - low + 1:,} turns, past the limit of {limits.PARTS:,}"
        raise Mistake(loop.range.span, message, "count alike parts in one state, or draw their total from one law")
    return range(low, high + 1)


def _end(evaluator: Caller, node: tree.Expression) -> int:
    with evaluator.within():
        end = evaluator.constant(node, "the end of a `for`").value
    if not math.isfinite(end) or end % 1:
        message = f"the end of a `for` must be a finite whole number, but it is {show(end)}"
        raise Mistake(node.span, message, "round it with `floor`" if math.isfinite(end) else "give a last index")
    return int(end)


def repeat(evaluator: Caller, loop: tree.Loop, body: Callable[[], T]) -> list[T]:
    """What `body` gives in each turn. Over an empty range it runs once, and only for its names to be checked."""
    turns, arithmetic, name = evaluator.turns, evaluator.arithmetic, loop.index.text
    evaluator.scope.require_new(loop.index)
    if name in turns.indices or name in evaluator.locals:
        kind = "the index of an outer `for`" if name in turns.indices else "the name of a draw"
        raise Mistake(loop.index.span, f"`{name}` is already {kind}", "choose another name")
    indices, outer = span_of(evaluator, loop), turns.text
    arithmetic.widen(len(indices))
    results: list[T] = []
    begun = arithmetic.spent
    try:
        for done, index in enumerate(indices or [indices.start]):
            turns.indices[name], turns.text = Const(Fraction(index)), f"{outer}{', ' * bool(outer)}{name} = {index}"
            arithmetic.spend(_TURN_COST)
            results.append(body())
            if not done:  # the first turn also pays for the invariants
                begun = arithmetic.spent
            elif done == _TURNS_TO_FORECAST:
                arithmetic.foresee(_FORECAST * (arithmetic.spent - begun) / done * (len(indices) - done - 1))
    except (Mistake, Unplaced) as problem:
        if not (isinstance(problem, Undeclared) or arithmetic.exhausted):
            problem.message = in_turn(problem.message, turns.text)
        raise
    finally:
        turns.indices.pop(name, None)
        turns.text = outer
        if not turns.indices:
            turns.invariants.clear()
    return results
