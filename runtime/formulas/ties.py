"""When doubles that differ by rounding count as equal.

Sums of decimals such as 0.1 drift by about 1e-16 a step, and on a lattice that drift would otherwise decide between
> and >=, or between two steps of a `floor`. The allowance is a share of a formula's *size*: that of the terms which
were added up in it, carried through products and quotients to first order. Other functions hide their terms' size.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

from lundberg.runtime.formulas.expr import Const, Expr, Op, State, Walk
from lundberg.runtime.formulas.folding import MANY, Column, Shared, folded_operands

TIE = 1e-11  # two sides closer than this share of their sizes are equal
ROUNDING = 1e-14  # the share that one formula can lose: 0.3 / 0.1 falls just short of 3
SUMS = ("add", "sub", "neg", "abs")
_CHOOSING = ("min", "max", "where")
_PASSING = ("mul", "div", *_CHOOSING)
_MOST_SHORT = 1e-4  # of a whole number, so that half of a large odd one is still rounded down
_LARGEST_WHOLE = 2**53

Measure = Callable[[Expr], Any]


def floor(x: Any, slack: Any) -> Any:
    return np.floor(x + np.fmin(slack, _MOST_SHORT))


def floor_share(operand: Expr) -> float:
    """Of the operand's size. Only walks and real states gather rounding from step to step."""
    return TIE if _gathers(operand) else ROUNDING


def size_through(op: Op, magnitude: Measure, size: Measure) -> Any:
    """The size of an operation that is no sum, from the absolute values and the sizes of its operands."""
    whole, operands = magnitude(op), op.operands
    if op.name not in _PASSING or len(operands) >= MANY:
        return whole
    if op.name == "where":
        operands = operands[1:]
    for place, part in enumerate(operands[:1] if op.name == "div" else operands):
        if _may_cancel(part):
            others = map(magnitude, operands[:place] + operands[place + 1 :])
            if op.name in _CHOOSING:
                whole = np.fmax(whole, np.where(magnitude(part) == magnitude(op), size(part), 0.0))
            else:
                whole = np.fmax(whole, reduce(np.divide if op.name == "div" else np.multiply, others, size(part)))
    return whole


def is_whole(expr: Expr) -> bool:
    """Whether the formula is made of integers, which need no allowance for rounding."""
    match expr:
        case Const(value):
            return value % 1 == 0 and value <= _LARGEST_WHOLE and -value <= _LARGEST_WHOLE
        case State(_, whole):
            return whole
        case Column(part) | Shared(part):
            return is_whole(part)
        case Op("add" | "sub" | "neg" | "mul"):
            return all(map(is_whole, _shapes(expr)))
    return isinstance(expr, Op) and expr.name == "floor"


def adds_to_a_state(expr: Expr) -> bool:
    """Whether a real state is a bare term, as in `max(y - 0.1, 0)`. Only such an update can keep to a lattice."""
    match expr:
        case Column(part) | Shared(part):
            return adds_to_a_state(part)
        case Op(name) if name in (*SUMS, *_CHOOSING):
            return any(map(adds_to_a_state, _shapes(expr)))
    return isinstance(expr, State) and not expr.whole


def _may_cancel(expr: Expr) -> bool:
    """Whether its size can exceed its absolute value."""
    if isinstance(expr, Column | Shared):
        return _may_cancel(expr.first if isinstance(expr, Column) else expr.formula)
    return isinstance(expr, Walk) or (isinstance(expr, Op) and expr.name in (*SUMS, *_PASSING))


def _gathers(expr: Expr) -> bool:
    match expr:
        case State(_, whole):
            return not whole
        case Column(part) | Shared(part):
            return _gathers(part)
        case Op():
            return any(map(_gathers, _shapes(expr)))
    return isinstance(expr, Walk)


def _shapes(op: Op) -> Iterable[Expr]:
    """The operands, or one of each shape if they have been folded."""
    return (fold.templates[0] for fold in folded_operands(op)) if "folds" in vars(op) else op.operands
