"""Evaluates a formula as a sign and a logarithm, so that a density such as exp(-x) lives on beyond x = 745."""

from functools import reduce
from typing import Any

import numpy as np

from lundberg.runtime.formulas.evaluate import Frame, evaluate, holds
from lundberg.runtime.formulas.expr import Expr, Op
from lundberg.runtime.laws.maths import log_difference

Signed = tuple[Any, Any]  # the sign, and the log of the absolute value


def signed_log(expr: Expr, frame: Frame) -> Signed:
    """An undefined value has the logarithm NaN. The caller silences NumPy's warnings."""
    known: dict[int, Signed] = {}

    def visit(node: Expr) -> Signed:
        if id(node) not in known:
            known[id(node)] = compute(node)
        return known[id(node)]

    def compute(node: Expr) -> Signed:
        match node:
            case Op("mul", operands):
                return reduce(_multiply, map(visit, operands))
            case Op("div", (top, bottom)):
                return _multiply(visit(top), _power(visit(bottom), -1.0))
            case Op("add", operands):
                return reduce(_add, map(visit, operands))
            case Op("sub", (left, right)):
                return _add(visit(left), _multiply(visit(right), (-1.0, 0.0)))
            case Op("neg", (operand,)):
                return _multiply(visit(operand), (-1.0, 0.0))
            case Op("exp", (operand,)):
                return 1.0, evaluate(operand, frame)
            case Op("normal_cdf", (operand,)):
                from scipy.special import log_ndtr

                return 1.0, log_ndtr(evaluate(operand, frame))
            case Op("pow", (base, exponent)):
                return _power(visit(base), evaluate(exponent, frame))
            case Op("sqrt", (operand,)):
                return _power(visit(operand), 0.5)
            case Op("abs", (operand,)):
                return np.abs(visit(operand)[0]), visit(operand)[1]
            case Op("min" | "max" as name, operands):
                side = 1 if name == "max" else -1
                return reduce(lambda a, b: _choose(side * _add(a, (-b[0], b[1]))[0] > 0, a, b), map(visit, operands))
            case Op("where", (condition, then, otherwise)):
                return _choose(holds(condition, frame), visit(then), visit(otherwise))
        value = evaluate(node, frame)
        return np.sign(value), np.log(np.abs(value))

    return visit(expr)


def _choose(condition: Any, a: Signed, b: Signed) -> Signed:
    return np.where(condition, a[0], b[0]), np.where(condition, a[1], b[1])


def _multiply(a: Signed, b: Signed) -> Signed:
    return a[0] * b[0], a[1] + b[1]


def _power(base: Signed, exponent: Any) -> Signed:
    sign = np.where(base[0] < 0, np.power(-1.0, exponent), 1.0)
    return sign, np.where(exponent == 0, 0.0, exponent * base[1]) + 0 * sign


def _add(a: Signed, b: Signed) -> Signed:
    larger, smaller = np.maximum(a[1], b[1]), np.minimum(a[1], b[1])
    size = np.where(a[0] * b[0] < 0, log_difference(larger, smaller), np.logaddexp(larger, smaller))
    return np.where(a[1] >= b[1], a[0], b[0]), np.where(np.isnan(larger), np.nan, size)
