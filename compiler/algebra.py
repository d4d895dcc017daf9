"""Builds, rewrites and takes apart formulas. Constants fold as they meet, exactly where they are rational."""

import math
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce

from lundberg.runtime.formulas.evaluate import Frame, evaluate
from lundberg.runtime.formulas.expr import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Const,
    Expr,
    Leaf,
    Lookup,
    Op,
    Operator,
    Table,
    children,
)
from lundberg.runtime.formulas.margin import OfLaw

# Beyond this many bits a fraction becomes a double, so that a tower of powers cannot exhaust the memory.
_EXACT_BITS = 4096
_SURE_SCORE = 5  # the chance of a higher one is so near 1 that comparisons would take it for a tie

_EXACT: dict[str, Callable[..., Fraction | int]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "min": min,
    "max": max,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
    "neg": operator.neg,
    "abs": abs,
    "floor": math.floor,
}


def number(value: float | Fraction) -> Const:
    return Const(Fraction(int(value)) if isinstance(value, int | float) and value % 1 == 0 else value)


def apply(name: Operator, *operands: Expr) -> Expr:
    """The operation, simplified. An undefined or overflowing constant comes out as NaN or infinity."""
    if name in ("and", "or"):
        return _connective(name, operands)
    if name in ("add", "mul", "min", "max") and len(operands) == 1:
        return operands[0]
    first = operands[0]
    if name == "where" and isinstance(first, Const):
        return operands[1] if first.value else operands[2]
    if name == "select" and isinstance(first, Const):
        return operands[1 + int(first.value)] if first.value in range(len(operands) - 1) else Const(math.nan)
    if (simpler := _in_scores(name, operands)) is not None:
        return simpler
    op = Op(name, operands)
    constants = [operand for operand in operands if isinstance(operand, Const)]
    if len(constants) == len(operands):
        traced = name == "normal_cdf" or any(c.origin for c in constants)  # a rounded chance remembers its score
        return Const(_fold(op, [c.value for c in constants]), op if traced else None)
    return _without_identities(op)


def look_up(table: Table, *indices: Expr) -> Expr:
    lookup = Lookup(table, indices)
    return number(float(evaluate(lookup, Frame()))) if all(isinstance(i, Const) for i in indices) else lookup


def substitute(expr: Expr, values: Mapping[Leaf, Expr]) -> Expr:
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if not isinstance(node, Op | Lookup):
            return node if isinstance(node, Const) else values.get(node, node)
        if id(node) not in done:
            parts = [visit(child) for child in children(node)]
            done[id(node)] = apply(node.name, *parts) if isinstance(node, Op) else look_up(node.table, *parts)
        return done[id(node)]

    return visit(expr)


def swapped(expr: Expr, parts: Mapping[Expr, Expr]) -> Expr:
    """As `substitute`, but slower, for parts that need not be leaves."""
    if expr in parts:
        return parts[expr]
    inner = (swapped(child, parts) for child in children(expr))
    if isinstance(expr, Op):
        return apply(expr.name, *inner)
    return look_up(expr.table, *inner) if isinstance(expr, Lookup) else expr


def linear_sum(constant: Expr, terms: Mapping[Expr, Expr]) -> Expr:
    """Puts together what `linear_form` takes apart."""
    return apply("add", constant, *(apply("mul", coefficient, term) for term, coefficient in terms.items()))


def linear_form(expr: Expr, varies: Callable[[Expr], bool]) -> tuple[Expr, dict[Expr, Expr]]:
    """Splits a formula into `constant + sum(coefficient * term)`, where only the terms vary.

    A term is a leaf, or a part that cannot be split further, such as `min(X, 5)`.
    """
    if not varies(expr):
        return expr, {}
    match expr:
        case Op("add", operands):
            return _combine([(ONE, operand) for operand in operands], varies)
        case Op("sub", (left, right)):
            return _combine([(ONE, left), (number(-1), right)], varies)
        case Op("neg", (operand,)):
            return _combine([(number(-1), operand)], varies)
        case Op("div", (top, bottom)) if not varies(bottom):
            return _combine([(apply("div", ONE, bottom), top)], varies)
        case Op("mul", operands) if sum(map(varies, operands)) == 1:
            factor = apply("mul", *(operand for operand in operands if not varies(operand)))
            return _combine([(factor, next(filter(varies, operands)))], varies)
    return ZERO, {expr: ONE}


def _combine(parts: list[tuple[Expr, Expr]], varies: Callable[[Expr], bool]) -> tuple[Expr, dict[Expr, Expr]]:
    constants: list[Expr] = []
    terms: dict[Expr, Expr] = {}
    for factor, part in parts:
        constant, coefficients = linear_form(part, varies)
        constants.append(apply("mul", factor, constant))
        for term, coefficient in coefficients.items():
            terms[term] = apply("add", terms.get(term, ZERO), apply("mul", factor, coefficient))
    return apply("add", *constants), {term: c for term, c in terms.items() if c != ZERO}


def _connective(name: Operator, operands: tuple[Expr, ...]) -> Expr:
    neutral, decisive = (TRUE, FALSE) if name == "and" else (FALSE, TRUE)
    if any(isinstance(operand, Const) and bool(operand.value) == bool(decisive.value) for operand in operands):
        return decisive
    rest = tuple(operand for operand in operands if not isinstance(operand, Const))
    return Op(name, rest) if len(rest) > 1 else rest[0] if rest else neutral


def _in_scores(name: Operator, operands: tuple[Expr, ...]) -> Expr | None:
    """Keeps a chance as its normal score where it can, as the chance may round to 1 or to 0."""
    if name == "normal_quantile":
        match _traced(operands[0]):
            case Op("normal_cdf", (score,)):
                return score
            case Op("sub", (Const(1, None), chance)):
                return apply("neg", apply(name, chance))
    elif name == "sub" and isinstance(one := operands[0], Const) and one == ONE and not one.origin:
        match _traced(operands[1]):
            case Op("normal_cdf", (score,)):
                return apply("normal_cdf", apply("neg", score))
    elif name in ("lt", "le"):
        for side in (0, 1):
            if isinstance(level := operands[1 - side], Const) and isinstance(op := operands[side], Op):
                return _inverted(name, op, level, side)
    return None


def _traced(expr: Expr) -> Expr:
    return expr.origin if isinstance(expr, Const) and isinstance(expr.origin, Op) else expr


def _inverted(comparison: Operator, op: Op, level: Const, side: int) -> Expr | None:
    """Compares the operand of a `cdf` or a `quantile` instead. `side` is 0 if the function is on the left."""
    inner, *arguments = op.operands
    if op.name == "neg" and isinstance(inner, Op) and isinstance(inner.name, OfLaw):
        return _inverted(comparison, inner, Const(-level.value, level.origin and Op("neg", (level,))), 1 - side)
    if op.name == "normal_cdf":
        image = apply("normal_quantile", level)
    elif op.name == "normal_quantile" and level.value < _SURE_SCORE:
        image = apply("normal_cdf", level)
    elif isinstance(op.name, OfLaw) and not isinstance(inner, Const) and math.isfinite(level.value):
        # Where the law has steps, only this holds: value(z) <= x exactly if z <= score(x).
        if not op.name.margin.smooth and ((op.name.kind == "value") == (side == 0)) != (comparison == "le"):
            return None
        image = apply(op.name.inverse, level, *arguments)
    else:
        return None
    if isinstance(image, Const) and not math.isfinite(image.value):
        return None
    return apply(comparison, image, inner) if side else apply(comparison, inner, image)


def _fold(op: Op, values: list[Fraction | float]) -> Fraction | float:
    fractions = [value for value in values if isinstance(value, Fraction)]
    if op.name == "normal_quantile" and fractions and 2 * fractions[0] > 1:
        return -_fold(op, [1 - fractions[0]])
    exact = _fold_exactly(op.name, fractions) if len(fractions) == len(values) else None
    if exact is None:
        rounded = float(evaluate(Op(op.name, tuple(Const(_to_float(value)) for value in values)), Frame()))
        return (
            Fraction(int(rounded))
            if op.name in ("lt", "le", "eq", "ne", "not", "floor") and rounded % 1 == 0
            else rounded
        )
    return exact if _bits(exact) <= _EXACT_BITS and math.isfinite(_to_float(exact)) else _to_float(exact)


def _fold_exactly(name: str, values: list[Fraction]) -> Fraction | None:
    if name == "pow":
        base, power = values
        fits = power.denominator == 1 and abs(power) * _bits(base) <= _EXACT_BITS
        return base**power.numerator if fits and (base or power >= 0) else None
    if name == "sqrt" and values[0] >= 0:
        root = Fraction(math.isqrt(values[0].numerator), math.isqrt(values[0].denominator))
        return root if root * root == values[0] else None
    if name not in _EXACT or (name == "div" and values[1] == 0):
        return None
    operation = _EXACT[name]
    return (
        Fraction(operation(values[0])) if len(values) == 1 else reduce(lambda *two: Fraction(operation(*two)), values)
    )


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _to_float(value: Fraction | float) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _without_identities(op: Op) -> Expr:
    def is_literal(operand: Expr, value: int) -> bool:
        return isinstance(operand, Const) and operand.value == value and operand.origin is None

    if op.name == "mul" and any(is_literal(operand, 0) for operand in op.operands):
        return ZERO
    if op.name in ("add", "mul"):
        rest = tuple(operand for operand in op.operands if not is_literal(operand, int(op.name == "mul")))
        return rest[0] if len(rest) == 1 else Op(op.name, rest)
    if op.name in ("sub", "div", "pow") and is_literal(op.operands[1], int(op.name != "sub")):
        return op.operands[0]
    return op
