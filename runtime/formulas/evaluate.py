"""Evaluates a formula for many paths at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Literal

import numpy as np

from lundberg.runtime.formulas import ties
from lundberg.runtime.formulas.draws import gathered, lane_axes
from lundberg.runtime.formulas.expr import Const, Draw, Expr, Lookup, Op, State, Time, Variable, Walk
from lundberg.runtime.formulas.folding import MANY, Column, Fold, Shared, folded_operands
from lundberg.runtime.formulas.margin import OfLaw, normal_cdf, normal_quantile
from lundberg.runtime.numerics.arrays import Bools, Floats, Ints

_NONE = np.empty((0, 1))
_Reading = Literal["value", "settled", "truth", "_size"]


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


def settled(expr: Expr, frame: Frame) -> Floats:
    """The values to store in a real state."""
    with np.errstate(all="ignore"):
        return np.asarray(_Evaluator(frame).settled(expr), dtype=np.float64)


def evaluate_all(formulas: Sequence[Expr], frame: Frame) -> list[Floats]:
    """The parts that they share are evaluated once."""
    with np.errstate(all="ignore"):
        return [np.asarray(value, dtype=np.float64) for value in map(_Evaluator(frame).value, formulas)]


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
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "normal_cdf": normal_cdf,
    "normal_quantile": normal_quantile,
    "floor": lambda x: ties.floor(x, ties.ROUNDING * np.abs(x)),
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

    def settled(self, expr: Expr) -> Any:
        """With 0 for a tie with 0, since a later comparison could not see the terms that cancelled."""
        value = self.value(expr)
        if not ties.adds_to_a_state(expr):
            return value
        return np.where(np.abs(value) < ties.TIE * self._size(expr), 0.0, value)

    def truth(self, expr: Expr) -> Any:
        match expr:
            case Op("and"):
                return self._joined(np.logical_and, "truth", expr)
            case Op("or"):
                return self._joined(np.logical_or, "truth", expr)
            case Op("not", (operand,)):
                return np.logical_not(self.truth(operand))
            case Op("lt" | "le" | "eq" | "ne" as name, (left, right)):
                return self._compare(name, left, right)
        return np.not_equal(self.value(expr), 0)

    def _apply(self, op: Op) -> Any:
        if isinstance(op.name, OfLaw):
            return op.name(*map(self.value, op.operands))
        if op.name in ("add", "mul", "min", "max"):
            return self._joined(ARITHMETIC[op.name], "value", op)
        if op.name == "floor":
            (operand,) = op.operands
            return ties.floor(self.value(operand), ties.floor_share(operand) * self._size(operand))
        if op.name in ARITHMETIC:
            function, values = ARITHMETIC[op.name], [self.value(operand) for operand in op.operands]
            return function(values[0]) if len(values) == 1 else reduce(function, values)
        if op.name == "where":
            return np.where(self.truth(op.operands[0]), *map(self.value, op.operands[1:]))
        if op.name == "select":
            return self._select(op)
        return self.truth(op) * 1.0

    def _joined(self, join: Any, reading: _Reading, op: Op) -> Any:
        """The operands, each read in this way, joined by a ufunc."""
        if len(op.operands) < MANY:
            return reduce(join, map(getattr(self, reading), op.operands))
        return reduce(join, self._in_groups(join, reading, op))

    def _in_groups(self, join: Any, reading: _Reading, op: Op) -> Iterator[Any]:
        for fold in folded_operands(op):
            yield join.reduce(AllMembers(self, fold).read(reading, fold.templates[0]), axis=0)

    def _select(self, op: Op) -> Any:
        index, size = np.asarray(self.value(op.operands[0])), len(op.operands) - 1
        if size < MANY or isinstance(self, _Members):
            options = [self.value(option) for option in op.operands[1:]]
            return np.select([np.equal(index, place) for place in range(size)], options, np.nan)
        chosen: Any = np.nan
        for fold in folded_operands(op):
            member = np.minimum(np.searchsorted(fold.places, index), len(fold.places) - 1)
            rows = AllMembers(self, fold).read("value", fold.templates[0])
            axes = max(rows.ndim - 1, index.ndim)
            picked = np.take_along_axis(_padded(rows, axes), _padded(np.asarray(member)[None], axes), axis=0)[0]
            chosen = np.where(fold.places[member] == index, picked, chosen)
        return chosen

    def _look_up(self, lookup: Lookup) -> Any:
        table = lookup.table.values
        indices = [np.asarray(self.value(index)) for index in lookup.indices]
        places = tuple(np.clip(i.astype(np.intp), 0, size - 1) for i, size in zip(indices, table.shape, strict=True))
        valid = reduce(np.logical_and, map(np.equal, places, indices))
        return table[places] if np.all(valid) else np.where(valid, table[places], np.nan)

    def _compare(self, name: str, left: Expr, right: Expr) -> Any:
        a, b = self.value(left), self.value(right)
        if ties.is_whole(left) and ties.is_whole(right):
            return {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}[name](a, b)
        slack = ties.TIE * (self._size(left) + self._size(right))
        slack = np.where(np.isfinite(slack), slack, 0.0)
        if name in ("lt", "le"):
            return np.less(a, b - slack) if name == "lt" else np.less_equal(a, b + slack)
        tied = np.less_equal(np.abs(np.subtract(a, b)), slack)
        return tied if name == "eq" else ~tied

    def _size(self, expr: Expr) -> Any:
        """The size of the terms that were added up, which bounds the rounding error."""
        if isinstance(expr, Op):
            if expr.name in ties.SUMS:
                return self._joined(np.add, "_size", expr)
            return ties.size_through(expr, lambda part: np.abs(self.value(part)), self._size)
        if isinstance(expr, Walk) and self.frame.walk_scales is not None:
            return np.abs(self.value(expr)) + self.frame.walk_scales[expr.index]
        return np.abs(self.value(expr))


class _Members(_Evaluator):
    """Evaluates the templates of a fold."""

    def __init__(self, base: _Evaluator) -> None:
        super().__init__(base.frame)
        self.base = base

    def _in_groups(self, join: Any, reading: _Reading, op: Op) -> Iterator[Any]:
        for operand in op.operands:
            yield getattr(self, reading)(operand)
            self.known.clear()  # or a product with an n × n matrix would hold n arrays of n rows

    def value(self, expr: Expr) -> Any:
        if isinstance(expr, Column):
            return self._column(expr)
        if isinstance(expr, Op | Lookup):
            return super().value(expr)
        return self._spread(self.base.value(expr.formula if isinstance(expr, Shared) else expr))

    def _size(self, expr: Expr) -> Any:
        if isinstance(expr, Shared | Walk):
            return self._spread(self.base._size(expr.formula if isinstance(expr, Shared) else expr))
        if isinstance(expr, Column) and isinstance(expr.first, Walk) and self.frame.walk_scales is not None:
            return np.abs(self.value(expr)) + self._of_members(self.frame.walk_scales[expr.numbers.astype(np.intp)])
        return super()._size(expr)

    def _column(self, column: Column) -> Any:
        raise NotImplementedError

    def _of_members(self, values: Any) -> Any:
        """What differs between members and not between lanes, in the shape of the results."""
        raise NotImplementedError

    def _spread(self, values: Any) -> Any:
        """What differs between lanes and not between members, in the shape of the results."""
        return values


class AllMembers(_Members):
    """Every member of a fold in every lane. The members lie along a new first axis."""

    def __init__(self, source: Frame | _Evaluator, fold: Fold) -> None:
        super().__init__(_Evaluator(source) if isinstance(source, Frame) else source)
        frame = self.frame
        axes = {State: np.ndim(frame.states) - 1, Walk: np.ndim(frame.walks) - 1, Time: np.ndim(frame.time)}
        axes |= {Variable: np.ndim(frame.variable), Draw: lane_axes(frame.draws) if Draw in fold.kinds else 0}
        self.axes = max((count for kind, count in axes.items() if kind in fold.kinds), default=0)
        self.shape = (len(fold.places),) + (1,) * self.axes

    def read(self, reading: _Reading, template: Expr) -> Any:
        with np.errstate(all="ignore"):
            values = getattr(self, reading)(template)
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), self.shape))

    def _column(self, column: Column) -> Any:
        if isinstance(column.first, Const):
            return self._of_members(column.numbers)
        if isinstance(column.first, Draw):
            return self._of_members(gathered(self.frame.draws, column))
        rows = self.frame.states if isinstance(column.first, State) else self.frame.walks
        return self._of_members(np.asarray(rows)[column.rows])

    def _of_members(self, values: Any) -> Any:
        return _padded(values, self.axes)


class SomeMembers(_Members):
    """The member `members[k]` in the lane `lanes[k]`, for each k. `draws` are theirs, under the first member's keys."""

    def __init__(self, frame: Frame, members: Ints, lanes: Ints) -> None:
        super().__init__(_Evaluator(frame))
        self.members, self.lanes = members, lanes
        self.draws: dict[int, Floats] = {}

    def read(self, template: Expr, reading: _Reading = "value") -> Floats:
        with np.errstate(all="ignore"):
            return np.atleast_1d(np.asarray(getattr(self, reading)(template), dtype=np.float64))

    def _column(self, column: Column) -> Any:
        if isinstance(column.first, Const):
            return self._of_members(column.numbers)
        if isinstance(column.first, Draw):
            return self.draws[column.first.key][column.first.component]
        rows = self.frame.states if isinstance(column.first, State) else self.frame.walks
        return rows[self._of_members(column.numbers), self.lanes]

    def _of_members(self, values: Any) -> Any:
        return values[self.members]

    def _spread(self, values: Any) -> Any:
        return values[self.lanes] if np.size(values) > 1 else values


def _padded(rows: Any, axes: int) -> Any:
    """With so many axes after the first."""
    return rows.reshape(rows.shape[:1] + (1,) * (axes + 1 - rows.ndim) + rows.shape[1:])
