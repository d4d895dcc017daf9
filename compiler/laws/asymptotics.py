"""Classifies the tail of Y = direction·g(X) from the growth of g against the density of X.

Toward each end of X's range, the density and g are evaluated in 700-digit arithmetic at distances from 1e20 to 1e300
(or 1e-20 to 1e-300 from a finite end), where nothing underflows or cancels. With h the negative log density of log|x|:
if dh/dy settles at c, the tail is light with the edge c; if it grows, every moment exists; if it falls, the tail is
heavy, and regularly varying where dh/d log y settles. A sine or cosine that turns for ever is probed at its
crest, at its trough and at 0. Any other formula that oscillates without bound can mislead this.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from itertools import pairwise, product

import numpy as np

from lundberg.compiler.laws import far_scores, precise
from lundberg.compiler.laws.precise import LARGEST_EXPONENT, Precise
from lundberg.compiler.laws.tails import BOUNDED, Tail, heavy_tail
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import Const, Expr, Lookup, Op, Variable, nodes, uses
from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.laws.curves.curve import LOG_HUGE, Curve, NamedBase
from lundberg.runtime.numerics.arrays import Bools, Floats

_DECADES = (20, 40, 100, 200, 300)  # so far out that only a formula's leading terms are left
_NUDGE = 1e-6  # the step in log|x| for a derivative
# g is unbounded if it grows by the first factor, or its steps shrink by less than the second
_SOARS, _CREEPS = 1e50, 1e-3
_MOST_LOG = 1e6  # a g with a larger log might rival a density whose exponent was capped
# over equal spans of decades, a power of log x takes steps within this factor, and a power of x does not
_LOG_GROWTH = 10
_SAME_RATE, _SAME_LOG_RATE = 1e-9, 1e-2  # rates that count as equal; under logarithmic growth they settle slowly
_SPARE_DECAY = 0.01  # in logs: what the density must fall beyond its rate, for a finite moment at the edge
_DOUBTFUL = 1e-11  # a balance this near 0 may be rounding, so the exact tail decides
_LESS, _MORE = 0.95, 1.05  # a slope that changes by more between two spans is no power's
_NEAR_ONE, _LEAST_BETA, _MOST_BETA = 1e-3, 1.01, 1e3  # at the index 1, a power β > 1 of the log gives a mean
_TURNING, _MOST_WAVES = 1e6, 3  # an angle past this goes on turning; each such wave triples the probes
_RIGHT_ANGLES = {k * math.pi / 2: k for k in (-4, -2, -1, 1, 2, 4)}  # taken exactly, so that `tan` has its pole
_ROUNDED_POLE = 1e15  # a larger limit may be a pole that rounding has capped, as tan(pi / 2) is
_INWARD, _SETTLED = 5.0, 1e-9  # g has a limit at an anchor if so many e-folds of distance change it by this share


@dataclass(frozen=True)
class End:
    """Probes along one ray, in the order of approach to the end."""

    name: str
    ray: int
    outer: bool  # infinity, rather than the ray's anchor
    costs: tuple[Precise, ...]  # h
    values: tuple[tuple[Precise, ...], ...]  # g
    nudged: tuple[tuple[Precise, ...], ...]  # g a little farther on

    def tail(self, direction: Floats) -> Tail:
        y, h = self._project(self.values, direction), self.costs
        steps = [b - a for a, b in pairwise(y)]
        if not (y[-1] > _SOARS * abs(y[0]) > 0 or (min(steps) >= 0 and steps[-1] > _CREEPS * steps[-2] > 0)):
            return BOUNDED
        if h[-1] >= LARGEST_EXPONENT // 2:
            if precise.context().log(abs(y[-1])) > _MOST_LOG:
                raise NotApplicable(f"{self.name} and its density grow too fast for its tail to be classified")
            return Tail("light", self.name)
        if min(steps[-2:]) <= 0:  # past the largest exponent
            return heavy_tail(self.name, 0.0)
        before, rate = (h[3] - h[2]) / steps[2], (h[4] - h[3]) / steps[3]
        logarithmic = steps[3] < _LOG_GROWTH * steps[2]
        tolerance = _SAME_LOG_RATE if logarithmic else _SAME_RATE
        if rate > before * (1 + tolerance):
            return Tail("light", self.name)
        if rate < before * (1 - tolerance):
            return heavy_tail(self.name, self._index(y, self._project(self.nudged, direction)))
        closed = not logarithmic and rate * steps[0] - (h[1] - h[0]) < -_SPARE_DECAY
        return Tail("light", self.name, float(rate), bool(closed))

    def admits(self, s: Floats) -> Bools:
        """Whether exp(s·g) is integrable at this end, for each row of s."""
        rates, signs, sizes = self._growth
        balance = s @ rates - 1
        doubtful = np.abs(balance) < _DOUBTFUL
        if signs.any():  # the heavy component that grows fastest decides
            logs = np.where((s != 0) & (signs != 0), sizes, -np.inf)
            top = logs.max(axis=1, keepdims=True)
            parts = s * signs * np.exp(logs - top.clip(-1e300))
            heavy = top[:, 0] > -np.inf
            balance = np.where(heavy, parts.sum(axis=1), balance)
            doubtful = np.where(heavy, np.abs(balance) < _DOUBTFUL * np.abs(parts).sum(axis=1), doubtful)
        inside = balance < 0
        for row in np.flatnonzero(doubtful):
            inside[row] = self.tail(s[row]).admits(1.0)
        return inside

    @cached_property
    def unbounded(self) -> bool:
        return any(tail.kind != "bounded" for pair in self.axis_tails for tail in pair)

    @cached_property
    def axis_tails(self) -> list[tuple[Tail, Tail]]:
        """The upper and the lower tail of each component."""
        return [(self.tail(axis), self.tail(-axis)) for axis in np.eye(len(self.values[0]))]

    @cached_property
    def heading(self) -> Floats:
        """The direction in which g leaves, if it ends as a straight line."""
        steps = [b - a for a, b in zip(self.values[-2], self.values[-1], strict=True)]
        longest = max(map(abs, steps))
        return np.array([float(step / longest) for step in steps])

    @cached_property
    def _growth(self) -> tuple[Floats, Floats, Floats]:
        """By component: the limit of g / h where it is finite; else the sign of g and the log of its size."""
        rows = []
        for (upper, lower), last in zip(self.axis_tails, self.values[-1], strict=True):
            if upper.heavy or lower.heavy:
                rows.append((0.0, 1.0 if upper.heavy else -1.0, min(float(precise.context().log(abs(last))), 1e299)))
            else:
                rows.append((1 / upper.edge - 1 / lower.edge, 0.0, 0.0))
        rates, signs, sizes = np.array(rows).T
        return rates, signs, sizes

    def _project(self, values: tuple[tuple[Precise, ...], ...], direction: Floats) -> list[Precise]:
        return [sum(float(weight) * value for weight, value in zip(direction, row, strict=True)) for row in values]

    def _index(self, y: list[Precise], nudged: list[Precise]) -> float:
        """Fits α L + β log L + c to the negative log density of L = log y, and gives α; inf if that is no fit."""
        log = precise.context().log
        if y[2] <= 1:
            return math.inf
        logs = [log(value) for value in y[2:]]
        slopes = [log(abs(b / a)) / _NUDGE for a, b in zip(y[2:], nudged[2:], strict=True)]
        costs = [h + (log(slope) if slope > 0 else 0) for h, slope in zip(self.costs[2:], slopes, strict=True)]
        (l1, l2), (h1, h2), (k1, k2) = ([b - a for a, b in pairwise(row)] for row in (logs, costs, map(log, logs)))
        if not _LESS * h1 / l1 <= h2 / l2 <= _MORE * h1 / l1:
            return math.inf if h2 / l2 > h1 / l1 else 0.0
        index, beta = (float(top / (l1 * k2 - l2 * k1)) for top in (h1 * k2 - h2 * k1, l1 * h2 - l2 * h1))
        if abs(index - 1) < _NEAR_ONE and _LEAST_BETA < beta < _MOST_BETA:
            raise NotApplicable(f"the mean of {self.name} exists only through a logarithmic factor in its tail")
        return max(float(f"{index:.9g}"), 0.0)


def unbounded_ends(curve: Curve, name: str) -> tuple[End, ...]:
    """The ends of X's range toward which g grows without bound."""
    rays, ends = curve.rays, []
    for ray in range(len(rays.anchors)):
        near = curve.values(curve.place(ray, rays.floors[ray] + np.array([0.0, _INWARD])))
        with np.errstate(invalid="ignore"):
            settles = (np.abs(near[:, 1] - near[:, 0]) <= _SETTLED * np.abs(near[:, 0]) + 1e-100).all()
        settles &= not (np.abs(near) > _ROUNDED_POLE).any()
        whole = isinstance(curve.base, NamedBase) and curve.base.family.whole
        places = [True] * bool(rays.ends[ray] == LOG_HUGE) + [False] * (not settles and not whole)
        ends += [end for outer in places for end in _probe(curve, name, ray, outer)]
    return tuple(end for end in ends if end.unbounded)


def _probe(curve: Curve, name: str, ray: int, outer: bool) -> list[End]:
    context, base = precise.context(), curve.base
    anchor, sign = _exact_anchor(curve, float(curve.rays.anchors[ray])), int(curve.rays.signs[ray])
    # No probe of a continuous variable is a whole number, which `floor` would leave as it is.
    factor = 1 if isinstance(base, NamedBase) and base.family.whole else context.pi / 3
    gaps = [(factor * context.mpf(10) ** decade) ** (1 if outer else -1) for decade in _DECADES]
    try:
        logs = [_log_density(curve, anchor + sign * gap) + context.log(gap) for gap in gaps]
        if logs[-1] == -context.inf:
            return []
        moves, costs, ends = (1, context.exp(_NUDGE if outer else -_NUDGE)), tuple(-log for log in logs), []
        for held in _held_waves(curve, name, anchor + sign * gaps[-1]):
            values, nudged = (
                tuple(tuple(_value(g, anchor + sign * gap * move, held) for g in curve.formulas) for gap in gaps)
                for move in moves
            )
            ends.append(End(name, ray, outer, costs, values, nudged))
    except (ArithmeticError, ValueError) as error:
        raise NotApplicable(f"{name} is undefined toward an end of its range") from error
    return ends


def _held_waves(curve: Curve, name: str, x: Precise) -> list[dict[Expr, int]]:
    """Each way to hold the waves that are still turning at x."""
    found = (node for node in nodes(*curve.formulas) if isinstance(node, Op) and node.name in ("sin", "cos", "tan"))
    waves = {wave for wave in found if uses(wave, Variable) and abs(_value(wave.operands[0], x)) > _TURNING}
    if len(waves) > _MOST_WAVES or any(wave.name == "tan" for wave in waves):
        raise NotApplicable(f"{name} oscillates too wildly for its tail to be classified")
    return [dict(zip(waves, heights, strict=True)) for heights in product((-1, 0, 1), repeat=len(waves))]


def _exact_anchor(curve: Curve, anchor: float) -> Precise:
    ends = () if isinstance(curve.base, NamedBase) else (curve.base.law.low, curve.base.law.high)
    return _value(next((end for end in ends if evaluate(end, Frame()) == anchor), Const(anchor)), 0)


def _log_density(curve: Curve, x: Precise) -> Precise:
    if isinstance(curve.base, NamedBase):
        return curve.base.family.log_density(precise.maths(), x, curve.base.arguments)
    return precise.context().log(max(_value(curve.base.law.formula, x), 0))


def _value(expr: Expr, x: Precise, held: Mapping[Expr, int] | None = None) -> Precise:
    context, known = precise.context(), dict[int, Precise]()

    def visit(node: Expr) -> Precise:
        if id(node) not in known:
            known[id(node)] = context.mpf(compute(node))
        return known[id(node)]

    def compute(node: Expr) -> Precise:
        match node:
            case Const(float(value)) if value in _RIGHT_ANGLES:
                return context.pi * _RIGHT_ANGLES[value] / 2
            case Op("sin" | "cos") if held and node in held:
                return held[node]
            case Op("sin" | "cos" | "tan", (angle,)) if abs(visit(angle)) > LARGEST_EXPONENT:
                return 1  # no digit of the angle is left
            case Op("normal_cdf" | "normal_quantile" as name, (operand,)):
                return getattr(far_scores, name)(visit(operand))
            case Op(OfLaw() as law, (first, *arguments)):
                return far_scores.of_law(law, visit(first), [visit(argument) for argument in arguments], _value)
            case Const(value):
                return context.mpf(value.numerator) / value.denominator if isinstance(value, Fraction) else value
            case Lookup(table, indices):
                return float(evaluate(Lookup(table, tuple(Const(float(visit(i))) for i in indices)), Frame()))
            case Op("where", (condition, then, otherwise)):
                return visit(then if visit(condition) else otherwise)
            case Op("select", (index, *options)):
                return visit(options[int(min(max(visit(index), 0), len(options) - 1))])
            case Op(name, operands):
                function, values = precise.operations()[name], [visit(operand) for operand in operands]
                return function(values[0]) if len(values) == 1 else reduce(function, values)
        return x

    return visit(expr)
