"""Walks that are held in a range, in terms of what the language can say anyway.

A jump is clamped, and a drift is switched off at the end that it would pass. Both then read the walk, so whatever needs
a free walk declines. A Brownian noise has no such form, and `laws/reflection.py` declines it.
"""

from dataclasses import replace

from lundberg.compiler.algebra import number
from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.compiler.lowering.expressions import Evaluator
from lundberg.compiler.lowering.scope import WalkSymbol
from lundberg.compiler.lowering.values import Array, describe, shape_of, show
from lundberg.dsl import tree
from lundberg.dsl.source import Mistake
from lundberg.runtime.formulas.expr import ZERO, Const, Expr, Walk
from lundberg.runtime.process import WalkVariable


def set_range(evaluator: Evaluator, node: tree.Walk) -> None:
    """For a walk that has just been declared. An end is one number, or one for each entry."""
    if node.ends is None:
        return
    scope, symbol = evaluator.scope, evaluator.scope.find(node.name)
    assert isinstance(symbol, WalkSymbol)
    lows, highs = (_end(evaluator, node.name, symbol, end) for end in (node.ends.low, node.ends.high))
    for index, low, high in zip(symbol.indices, lows, highs, strict=True):
        walk, shown = scope.walks[index], f"{show(low)}..{show(high)}"
        if not low < high:
            raise Mistake(node.ends.span, f"the range {shown} leaves `{walk.name}` no room", "put the lower end first")
        if isinstance(walk.start, Const) and not low <= float(walk.start.value) <= high:
            message = f"`{walk.name}` starts at {show(walk.start.value)}, outside its range {shown}"
            raise Mistake(node.value.span, message, "start it at a number inside the range")
        scope.walks[index] = replace(walk, low=low, high=high)


def _end(evaluator: Evaluator, name: tree.Name, symbol: WalkSymbol, node: tree.Expression) -> list[float]:
    end = evaluator.value(node)
    evaluator.require_constant(end, node, "the end of a walk's range")
    if shape_of(end) not in ((), shape_of(symbol.value)):
        message = f"`{name.text}` is {describe(shape_of(symbol.value))}, but this end is {describe(shape_of(end))}"
        raise Mistake(node.span, message, "give one number for all entries, or a list with one for each")
    ends = [float(entry.value) for entry in evaluator.arithmetic.entries(end) if isinstance(entry, Const)]
    return ends if isinstance(end, Array) else ends * len(symbol.indices)


def clamped(arithmetic: Arithmetic, walk: WalkVariable, index: int, total: Expr, amount: Expr) -> Expr:
    """What a rule has added to the walk so far, if `total` is that with the latest `amount` in full."""
    for sign, end in walk.ends:
        if not _leads_inward(amount, sign):
            room = arithmetic.apply("sub", number(end), Walk(index))
            total = arithmetic.apply("max" if sign > 0 else "min", total, room)
    return total


def stopped(arithmetic: Arithmetic, walk: WalkVariable, index: int, drift: Expr) -> Expr:
    """`drift` is the sum of all the walk's drifts, since one may make up for another."""
    held = drift
    for sign, end in walk.ends:
        if not _leads_inward(drift, sign):
            at_end = arithmetic.apply("le", *(Walk(index), number(end))[::sign])
            held = arithmetic.apply("where", at_end, arithmetic.apply("max" if sign > 0 else "min", drift, ZERO), held)
    return held


def _leads_inward(change: Expr, sign: int) -> bool:
    return isinstance(change, Const) and sign * change.value >= 0
