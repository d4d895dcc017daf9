"""Evaluates a formula for many paths at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from lundberg.runtime.formulas.expr import Const, Draw, Expr, Lookup, Op, State, Time, Variable, Walk
from lundberg.runtime.numerics.arrays import Bools, Floats

# Two sides closer than this share of their terms' sizes are equal. Sums of decimals such as 0.1 drift by
# about 1e-16 a step, and on a lattice that drift would otherwise decide between > and >=.
TIE = 1e-11

_NONE = np.empty((0, 1))


@dataclass(frozen=True)
class Frame:
    """Values of the leaves. The first axis picks the variable, and the others broadcast together.

    `walk_scales` holds each walk's usual size, against which a walk near 0 is judged to be tied with 0.
    """

    states: Floats = field(default_factory=lambda: _NONE)
    walks: Floats = field(default_factory=lambda: _NONE)
    time: Floats | float = 0.0
    draws: Mapping[int, Floats] = field(default_factory=dict)
    variable: Floats | float = 0.0
    walk_scales: Floats | None = None


def evaluate(expr: Expr, frame: Frame) -> Floats:
    """The values, not broadcast: a constant stays a scalar. An undefined value is NaN, for the caller to report."""
    with np.errstate(all="ignore"):
        return np.asarray(_Evaluator(frame).value(expr), dtype=np.float64)


def holds(condition: Expr, frame: Frame) -> Bools:
    with np.errstate(all="ignore"):
        return np.asarray(_Evaluator(frame).truth(condition))


ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "sub": np.subtract,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": lambda x: np.floor(x + 1e-14 * np.abs(x)),  # 0.3 / 0.1 falls just short of 3 in doubles
}


class _Evaluator:
    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.known: dict[int, Any] = {}

    def value(self, expr: Expr) -> Any:
        match expr:
            case Const(value):
                return float(value)
            case State(index):
                return self.frame.states[index]
            case Walk(index):
                return self.frame.walks[index]
            case Time():
                return self.frame.time
            case Draw(key, component):
                return self.frame.draws[key][component]
            case Variable():
                return self.frame.variable
        if id(expr) not in self.known:
            self.known[id(expr)] = self._look_up(expr) if isinstance(expr, Lookup) else self._apply(expr)
        return self.known[id(expr)]

    def truth(self, expr: Expr) -> Any:
        match expr:
            case Op("and", operands):
                return reduce(np.logical_and, map(self.truth, operands))
            case Op("or", operands):
                return reduce(np.logical_or, map(self.truth, operands))
            case Op("not", (operand,)):
                return np.logical_not(self.truth(operand))
            case Op("lt" | "le" | "eq" | "ne" as name, (left, right)):
                return self._compare(name, left, right)
        return np.not_equal(self.value(expr), 0)

    def _apply(self, op: Op) -> Any:
        if op.name in ARITHMETIC:
            function, values = ARITHMETIC[op.name], [self.value(operand) for operand in op.operands]
            return function(values[0]) if len(values) == 1 else reduce(function, values)
        if op.name == "where":
            return np.where(self.truth(op.operands[0]), *map(self.value, op.operands[1:]))
        if op.name == "select":
            index, *options = map(self.value, op.operands)
            return np.select([np.equal(index, place) for place in range(len(options))], options, np.nan)
        return self.truth(op) * 1.0

    def _look_up(self, lookup: Lookup) -> Any:
        table = lookup.table.values
        indices = [np.asarray(self.value(index)) for index in lookup.indices]
        places = tuple(np.clip(i.astype(np.intp), 0, size - 1) for i, size in zip(indices, table.shape, strict=True))
        valid = reduce(np.logical_and, map(np.equal, places, indices))
        return table[places] if np.all(valid) else np.where(valid, table[places], np.nan)

    def _compare(self, name: str, left: Expr, right: Expr) -> Any:
        a, b = self.value(left), self.value(right)
        if _is_whole(left) and _is_whole(right):
            return {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}[name](a, b)
        slack = TIE * (self._size(left) + self._size(right))
        slack = np.where(np.isfinite(slack), slack, 0.0)
        if name in ("lt", "le"):
            return np.less(a, b - slack) if name == "lt" else np.less_equal(a, b + slack)
        tied = np.less_equal(np.abs(np.subtract(a, b)), slack)
        return tied if name == "eq" else ~tied

    def _size(self, expr: Expr) -> Any:
        """The size of the terms that were added up, which bounds the rounding error."""
        if isinstance(expr, Op) and expr.name in ("add", "sub", "neg", "abs"):
            return sum(map(self._size, expr.operands))
        if isinstance(expr, Walk) and self.frame.walk_scales is not None:
            return np.abs(self.value(expr)) + self.frame.walk_scales[expr.index]
        return np.abs(self.value(expr))


def _is_whole(expr: Expr) -> bool:
    """Whether the formula is a sum of integers, which needs no allowance for rounding."""
    match expr:
        case Const(value):
            return value % 1 == 0
        case State(_, whole):
            return whole
        case Op("add" | "sub" | "neg", operands):
            return all(map(_is_whole, operands))
    return False
