"""Interval arithmetic: bounds on a formula while the walks and the time stay in a box.

The bounds enclose every defined value, up to rounding, and close in on it as the box shrinks. They are not tight
where a variable occurs twice, as in `x - x`. Where nothing can be said they are -inf and inf. Comparisons allow for
ties as `evaluate` does, so on a box of one point the two agree.
"""

from collections import Counter
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from lundberg.runtime.formulas import ties
from lundberg.runtime.formulas.evaluate import ARITHMETIC, Frame, evaluate
from lundberg.runtime.formulas.expr import Expr, Lookup, Op, Time, Walk, children
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.numerics.arrays import Floats

Span = tuple[Any, Any]


def bounds(expr: Expr, low: Frame, high: Frame) -> tuple[Floats, Floats]:
    """The least and greatest values, not broadcast. States and draws are points, read from `low`.

    A condition gives (0, 0) if it is false on the whole box, (1, 1) if it is true there, and otherwise (0, 1).
    """
    with np.errstate(all="ignore"):
        least, most = _Enclosure(low, high).span(expr)
    return np.asarray(least, dtype=np.float64), np.asarray(most, dtype=np.float64)


class _Enclosure:
    def __init__(self, low: Frame, high: Frame) -> None:
        self.low, self.high = low, high
        self.known: dict[int, Span] = {}
        self.varying: dict[int, bool] = {}

    def span(self, expr: Expr) -> Span:
        if id(expr) not in self.known:
            self.known[id(expr)] = self._enclose(expr)
        return self.known[id(expr)]

    def _varies(self, expr: Expr) -> bool:
        if id(expr) not in self.varying:
            self.varying[id(expr)] = isinstance(expr, Walk | Time) or any(map(self._varies, children(expr)))
        return self.varying[id(expr)]

    def _enclose(self, expr: Expr) -> Span:
        if isinstance(expr, Walk | Time):
            return evaluate(expr, self.low), evaluate(expr, self.high)
        if not isinstance(expr, Op | Lookup) or not self._varies(expr):
            point = evaluate(expr, self.low)
            return point, point
        least, most = self._look_up(expr) if isinstance(expr, Lookup) else self._apply(expr)
        return np.fmax(least, -np.inf), np.fmin(most, np.inf)  # NaN, as from inf - inf, becomes no bound

    def _apply(self, op: Op) -> Span:
        if op.name in ("lt", "le", "eq", "ne"):
            return self._compare(op)
        if op.name == "mul":
            return self._product(op.operands)
        spans = [self.span(operand) for operand in op.operands]
        if op.name in ("add", "min", "max"):
            return _sidewise(ARITHMETIC[op.name], spans)
        if op.name in ("and", "or"):
            return _sidewise(np.minimum if op.name == "and" else np.maximum, [_truth(span) for span in spans])
        if op.name == "floor":
            share, size = ties.floor_share(op.operands[0]), self._size(op.operands[0])
            least, most = (ties.floor(end, share * np.fmax(size, np.abs(end))) for end in spans[0])
            return least, most
        if op.name == "where":
            surely, maybe = _truth(spans[0])
            return _hull([maybe > 0, surely == 0], spans[1:])
        if op.name == "select":
            first, last = spans[0]
            return _hull([(first <= place) & (place <= last) for place in range(len(spans) - 1)], spans[1:])
        return _of_law(op.name, spans) if isinstance(op.name, OfLaw) else _RULES[op.name](*spans)

    def _product(self, operands: tuple[Expr, ...]) -> Span:
        """Equal factors make a power, which keeps a square from going below 0."""
        powers = [
            self.span(factor) if count == 1 else _whole_power(self.span(factor), count)
            for factor, count in Counter(operands).items()
        ]
        return reduce(_multiply, powers)

    def _compare(self, op: Op) -> Span:
        left, right = op.operands
        least, most = _subtract(self.span(left), self.span(right))
        slack = ties.TIE * (self._size(left) + self._size(right))
        slack = np.where(np.isfinite(slack), slack, 0.0)
        if op.name == "lt":
            return (most < -slack) * 1.0, ~(least >= -slack) * 1.0
        if op.name == "le":
            return (most <= slack) * 1.0, ~(least > slack) * 1.0
        equal = ((least >= -slack) & (most <= slack)) * 1.0, ~((least > slack) | (most < -slack)) * 1.0
        return equal if op.name == "eq" else _negate(equal)

    def _size(self, expr: Expr) -> Any:
        """The least size of the terms that were added up, so that a wide box does not widen the tie."""
        if isinstance(expr, Op):
            if expr.name in ties.SUMS:
                return sum(map(self._size, expr.operands))
            return ties.size_through(expr, lambda part: _absolute(self.span(part))[0], self._size)
        size = _absolute(self.span(expr))[0]
        if isinstance(expr, Walk) and self.low.walk_scales is not None:
            return size + self.low.walk_scales[expr.index]
        return size

    def _look_up(self, lookup: Lookup) -> Span:
        """The entry itself where the indices are settled, and otherwise the range of the whole table."""
        spans = [self.span(index) for index in lookup.indices]
        settled = reduce(np.logical_and, [least == most for least, most in spans])
        entry, table = evaluate(lookup, self.low), lookup.table.values
        return np.where(settled, entry, table.min()), np.where(settled, entry, table.max())


def _sidewise(rising: Callable[..., Any], spans: list[Span]) -> Span:
    return reduce(rising, [least for least, _ in spans]), reduce(rising, [most for _, most in spans])


def _hull(possible: list[Any], spans: list[Span]) -> Span:
    pairs = list(zip(possible, spans, strict=True))
    least = reduce(np.minimum, [np.where(may, span[0], np.inf) for may, span in pairs])
    most = reduce(np.maximum, [np.where(may, span[1], -np.inf) for may, span in pairs])
    return np.where(least <= most, least, np.nan), np.where(least <= most, most, np.nan)


def _truth(x: Span) -> Span:
    return ((x[0] > 0) | (x[1] < 0)) * 1.0, ((x[0] != 0) | (x[1] != 0)) * 1.0


def _negate(x: Span) -> Span:
    surely, maybe = _truth(x)
    return 1.0 - maybe, 1.0 - surely


def _subtract(x: Span, y: Span) -> Span:
    return x[0] - y[1], x[1] - y[0]


def _multiply(x: Span, y: Span) -> Span:
    corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in x for b in y]  # 0 × inf is 0 for a bound
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


def _reciprocal(x: Span) -> Span:
    across = (x[0] < 0) & (x[1] > 0)
    return np.where(across | (x[1] == 0), -np.inf, 1 / x[1]), np.where(across | (x[0] == 0), np.inf, 1 / x[0])


def _absolute(x: Span) -> Span:
    return np.maximum(np.maximum(x[0], -x[1]), 0.0), np.maximum(-x[0], x[1])


def _whole_power(x: Span, power: int) -> Span:
    least, most = x if power % 2 else _absolute(x)
    raised = np.power(least, abs(power)), np.power(most, abs(power))
    return raised if power >= 0 else _reciprocal(raised)


def _power(x: Span, y: Span) -> Span:
    if np.ndim(y[0]) == 0 and y[0] is y[1] and y[0] % 1 == 0:
        return _whole_power(x, int(y[0]))
    corners = [np.power(np.maximum(base, 0.0), power) for base in x for power in y]
    signed = (x[0] < 0) & (np.ceil(y[0]) <= y[1])  # a negative base has values at whole powers only
    least, most = reduce(np.minimum, corners), reduce(np.maximum, corners)
    sizes = reduce(np.maximum, [np.power(base, power) for base in _absolute(x) for power in y])
    exact = np.power(x[0], y[0])
    point = (x[0] == x[1]) & (y[0] == y[1])
    return np.where(point, exact, np.where(signed, -sizes, least)), np.where(
        point, exact, np.where(signed, sizes, most)
    )


def _rising(name: str, start: float = -np.inf, end: float = np.inf) -> Callable[[Span], Span]:
    """The rule for an increasing function that is defined from `start` to `end`."""
    return lambda x: (ARITHMETIC[name](np.maximum(x[0], start)), ARITHMETIC[name](np.minimum(x[1], end)))


def _passes(x: Span, phase: float, period: float) -> Any:
    """Whether the span holds the phase, give or take whole periods."""
    return np.ceil((x[0] - phase) / period) <= np.floor((x[1] - phase) / period)


def _wave(name: str, crest: float) -> Callable[[Span], Span]:
    def rule(x: Span) -> Span:
        ends = ARITHMETIC[name](x[0]), ARITHMETIC[name](x[1])
        least = np.where(_passes(x, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
        return least, np.where(_passes(x, crest, 2 * np.pi), 1.0, np.maximum(*ends))

    return rule


def _tangent(x: Span) -> Span:
    least, most = np.tan(x[0]), np.tan(x[1])
    pole = (_passes(x, np.pi / 2, np.pi) & (x[0] < x[1])) | (least > most)
    return np.where(pole, -np.inf, least), np.where(pole, np.inf, most)


def _of_law(function: OfLaw, spans: list[Span]) -> Span:
    """A function that is monotone in each operand has its extremes at corners of the box."""
    (first, last), *arguments = spans
    settled = [low == high for low, high in arguments]
    corners = list(product(*(span[: 2 - bool(np.all(same))] for span, same in zip(arguments, settled, strict=True))))
    least = reduce(np.minimum, [function(first, *corner) for corner in corners])
    most = reduce(np.maximum, [function(last, *corner) for corner in corners])
    known = function.margin.ordered | reduce(np.logical_and, settled, np.True_)
    return np.where(known, least, -np.inf), np.where(known, most, np.inf)


_RULES: dict[str, Callable[..., Span]] = {
    "sub": _subtract,
    "div": lambda x, y: _multiply(x, _reciprocal(y)),
    "pow": _power,
    "neg": lambda x: (-x[1], -x[0]),
    "not": _negate,
    "abs": _absolute,
    "exp": _rising("exp"),
    "log": _rising("log", start=0.0),
    "sqrt": _rising("sqrt", start=0.0),
    "sin": _wave("sin", crest=np.pi / 2),
    "cos": _wave("cos", crest=0.0),
    "tan": _tangent,
    "normal_cdf": _rising("normal_cdf"),
    "normal_quantile": _rising("normal_quantile", start=0.0, end=1.0),
}
