"""Values with their errors, and formulas in them.

A quantity is a value plus Σ part · Z over independent standard normal Z, one for each run that it rests on. So one
answer that is used twice is correlated with itself. A formula's parts come from moving each run's Z by ±2: half of the
rise gives the delta method, and the bend is added in quadrature, which keeps an error where the slope is 0 or the
formula jumps. Arithmetic has enough digits for 1 − (1 − q)^n at q = 1e-400.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any

import mpmath

from lundberg.api.answer import Answer
from lundberg.api.errors import Refused
from lundberg.api.writing.digits import from_log
from lundberg.compiler import algebra
from lundberg.compiler.program import Reply
from lundberg.runtime.formulas.expr import Const, Expr, Lookup, Op, nodes
from lundberg.runtime.spec import Estimate

Number = Any  # an mpmath number

_REACH = 2  # standard errors over which a slope is taken: about the width of an interval
_DIGITS, _MOST_DIGITS = 40, 10_000  # a logarithm to more digits takes seconds
_ROUNDING = 2e-16  # of a logarithm that is held in a double
_LARGEST_EXPONENT = 1e15  # beyond it a double holds no digit of exp(x)
_LARGEST_FRACTION = 5000  # in decades; the model's own constants end sooner

_WIDE = mpmath.MPContext()
_WIDE.dps = _DIGITS


@dataclass(frozen=True)
class Quantity:
    value: Number
    parts: Mapping[str, Number]  # by the query whose run causes them

    @staticmethod
    def of(name: str, answer: Answer, z: float) -> Quantity:
        """The error is infinite where the answer does not know it. `z` is that of the answer's interval."""
        estimate = answer.estimate
        assert estimate is not None
        size, share = _WIDE.exp(estimate.log_value), estimate.rel_error
        if not share and math.isfinite(estimate.log_value):
            # A value such as 5 comes back from its logarithm a little off, which a comparison would notice.
            short = _WIDE.mpf(str(from_log(estimate.log_value)))
            if abs(short - size) <= 4 * _ROUNDING * abs(estimate.log_value) * size:
                return Quantity(estimate.sign * short, {})
        if not math.isfinite(estimate.log_value):
            error = (answer.bounds[1] - answer.bounds[0]) / 2 / z if answer.bounds else share
        else:
            error = size * max(share, _ROUNDING * abs(estimate.log_value))
        return Quantity(estimate.sign * size, {name: _WIDE.mpf(error)} if error else {})

    @property
    def error(self) -> Number:
        return _WIDE.sqrt(_WIDE.fsum(part**2 for part in self.parts.values()))

    @property
    def fraction(self) -> Fraction:
        """To the 14 digits that a logarithm holds, so that a whole value is whole."""
        if self.value and not abs(_WIDE.log10(abs(self.value))) < _LARGEST_FRACTION:
            raise Refused(f"a value of {_WIDE.nstr(self.value, 3)} cannot stand inside a question")
        return Fraction(_WIDE.nstr(self.value, 14))

    def __str__(self) -> str:
        return str(_WIDE.nstr(self.value, 6)).removesuffix(".0")

    def estimate(self) -> Estimate:
        if not self.value or _WIDE.isinf(self.value):
            error = math.inf if self.error and not self.value else 0.0
            return Estimate(math.inf if self.value else -math.inf, error, -1 if self.value < 0 else 1)
        size = abs(self.value)
        return Estimate(float(_WIDE.log(size)), float(self.error / size), 1 if self.value > 0 else -1)


def spread(centre: Number, below: Number, above: Number, reach: Number = _REACH) -> Number:
    """The part of an error that a run causes, from the values at ± `reach` of its standard errors."""
    slope, bend = (above - below) / (2 * reach), (above + below - 2 * centre) / (math.sqrt(2) * reach**2)
    return _WIDE.hypot(slope, bend) * (-1 if slope < 0 else 1)


def calculated(formula: Expr, inputs: Mapping[str, Quantity]) -> Quantity:
    """Raises `Refused` where the formula is undefined. A part is infinite if it is undefined within that error."""
    values = {name: quantity.value for name, quantity in inputs.items()}
    constants = [_number(_WIDE, node.value) for node in nodes(formula) if isinstance(node, Const)]
    decades = [abs(_WIDE.log10(abs(x))) for x in (*values.values(), *constants) if x and _WIDE.isfinite(x)]
    needed = _DIGITS + 2 * int(max(decades, default=0))
    context = mpmath.MPContext()
    context.dps = min(needed, _MOST_DIGITS)
    centre = _evaluate(context, formula, values)
    where = ", ".join(f"{name} = {quantity}" for name, quantity in inputs.items())
    if context.isnan(centre):
        raise Refused(f"the formula is undefined at {where}; look for a division by 0, or a log or root below 0")
    if needed > _MOST_DIGITS and not centre:
        raise Refused(f"the formula loses all of its {_MOST_DIGITS:,} digits at {where}; write it without a difference")
    parts = {}
    for run in dict.fromkeys(run for quantity in inputs.values() for run in quantity.parts):
        moved = (
            {name: context.mpf(q.value) + side * q.parts.get(run, 0) for name, q in inputs.items()}
            for side in (-_REACH, _REACH)
        )
        below, above = (_evaluate(context, formula, point) for point in moved)
        if not below == centre == above:
            part = spread(centre, below, above)
            parts[run] = _WIDE.inf if _WIDE.isnan(part) else part
    return Quantity(_WIDE.mpf(centre), parts)


def _number(context: Any, value: Fraction | float) -> Number:
    return context.mpf(value.numerator) / value.denominator if isinstance(value, Fraction) else context.mpf(value)


def _evaluate(context: Any, formula: Expr, values: Mapping[str, Number]) -> Number:
    """NaN where it is undefined."""
    operations, done = _operations(context), dict[int, Number]()

    def visit(node: Expr) -> Number:
        if id(node) not in done:
            try:
                value = compute(node)
            except (ZeroDivisionError, OverflowError):
                value = math.nan
            done[id(node)] = context.nan if isinstance(value, context.mpc) else context.mpf(value)
        return done[id(node)]

    def compute(node: Expr) -> Number:
        match node:
            case Const(value):
                return _number(context, value)
            case Reply(query):
                return values[query]
            case Op("where", (condition, then, otherwise)):
                return math.nan if context.isnan(visit(condition)) else visit(then if visit(condition) else otherwise)
            case Op("and" | "or" as name, operands):
                return next((x for x in map(visit, operands) if x != (name == "and")), name == "and")
            case Op("select", (index, *options)):
                return visit(options[int(visit(index))]) if visit(index) in range(len(options)) else math.nan
            case Op(name, operands):
                numbers = [visit(operand) for operand in operands]
                if any(map(context.isnan, numbers)):
                    return math.nan
                if name in operations:
                    return operations[name](*numbers)
                return compute(algebra.apply(name, *(Const(float(x)) for x in numbers)))
        assert isinstance(node, Lookup)
        return compute(algebra.look_up(node.table, *(algebra.number(float(visit(i))) for i in node.indices)))

    return visit(formula)


def _operations(context: Any) -> dict[str, Callable[..., Number]]:
    """Those that must keep the range and the digits. The others are done in doubles."""

    def exp(x: Number) -> Number:
        return context.exp(x) if abs(x) < _LARGEST_EXPONENT or context.isinf(x) else math.nan

    def power(base: Number, exponent: Number) -> Number:
        return base**exponent if not base or abs(exponent * context.log(abs(base))) < _LARGEST_EXPONENT else math.nan

    def normal_quantile(p: Number) -> Number:
        from scipy.special import ndtri_exp

        if not 0 <= p <= 1:
            return math.nan
        return float(ndtri_exp(float(context.log(min(p, 1 - p))))) * (1 if 2 * p < 1 else -1)

    return {
        "add": lambda *terms: context.fsum(terms),
        "mul": lambda *factors: reduce(lambda a, b: a * b, factors),
        "sub": lambda a, b: a - b,
        "div": lambda a, b: a / b,
        "neg": lambda x: -x,
        "lt": lambda a, b: a < b,
        "le": lambda a, b: a <= b,
        "eq": lambda a, b: a == b,
        "ne": lambda a, b: a != b,
        "log": lambda x: context.log(x) if x > 0 else math.nan,
        "sin": lambda x: context.sin(x) if abs(x) < _LARGEST_EXPONENT else math.nan,
        "tan": lambda x: context.tan(x) if abs(x) < _LARGEST_EXPONENT else math.nan,
        "cos": lambda x: context.cos(x) if abs(x) < _LARGEST_EXPONENT else math.nan,
        "normal_cdf": lambda x: context.ncdf(x) if x**2 < _LARGEST_EXPONENT else x > 0,
        "normal_quantile": normal_quantile,
        "pow": power,
        "exp": exp,
        "sqrt": context.sqrt,
        "floor": context.floor,
        "abs": abs,
        "min": min,
        "max": max,
    }
