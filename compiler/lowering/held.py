"""Walks that are held in a range, in terms of what the language can say anyway.

A jump is clamped, and a drift is switched off at the end that it would pass. Both then read the walk, so whatever needs
a free walk declines. A Brownian noise has no such form, and `Process.reflected` names the walk that has one.
"""

from lundberg.compiler.algebra import number
from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.runtime.formulas.expr import ZERO, Const, Expr, Walk
from lundberg.runtime.process import WalkVariable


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
