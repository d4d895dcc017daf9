"""The built-in functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from lundberg.compiler.algebra import number
from lundberg.compiler.lowering.arithmetic import Arithmetic
from lundberg.compiler.lowering.conditions import as_truth
from lundberg.compiler.lowering.values import Array, Value, describe, doubles, shape_of
from lundberg.dsl import limits
from lundberg.dsl.diagnostics import Unplaced
from lundberg.runtime.formulas.expr import ZERO, Const, Operator
from lundberg.runtime.formulas.ties import ROUNDING


@dataclass(frozen=True)
class Function:
    form: str
    arguments: int | None  # None: one or more
    compute: Callable[..., Value]


def _each(name: Operator) -> Function:
    return Function(f"{name}(x)", 1, lambda arithmetic, x: arithmetic.elementwise(name, x))


def _extreme(name: Operator) -> Function:
    def compute(arithmetic: Arithmetic, *values: Value) -> Value:
        return arithmetic.reduce(name, values[0]) if len(values) == 1 else arithmetic.elementwise(name, *values)

    return Function(f"{name}(a, b)", None, compute)


def _ceil(arithmetic: Arithmetic, x: Value) -> Value:
    return arithmetic.elementwise("neg", arithmetic.elementwise("floor", arithmetic.elementwise("neg", x)))


def _mod(arithmetic: Arithmetic, a: Value, b: Value) -> Value:
    """Written with `floor`, whose steps every analysis knows."""
    turns = arithmetic.elementwise("floor", arithmetic.elementwise("div", a, b))
    left = arithmetic.elementwise("sub", a, arithmetic.elementwise("mul", b, turns))
    if isinstance(left, Array) and left.in_doubles:  # a later comparison could not see the terms that cancelled
        return Array(np.where(np.abs(left.entries) < ROUNDING * np.abs(doubles(a)), 0.0, left.entries))
    return left


def _connective(function: str, name: Operator) -> Function:
    def compute(arithmetic: Arithmetic, x: Value) -> Value:
        return arithmetic.apply(name, *arithmetic.entries(as_truth(arithmetic, x, f"the argument of `{function}`")))

    return Function(f"{function}(v > 0)", 1, compute)


def _sum(arithmetic: Arithmetic, x: Value) -> Value:
    return arithmetic.reduce("add", x)


def _mean(arithmetic: Arithmetic, x: Value) -> Value:
    return arithmetic.apply("div", arithmetic.reduce("add", x), number(math.prod(shape_of(x))))


def _len(arithmetic: Arithmetic, x: Value) -> Value:
    return number(_array("len", x, 1, 2).shape[0])


def _dot(arithmetic: Arithmetic, left: Value, right: Value) -> Value:
    if len(shape_of(left)) < 2 and len(shape_of(right)) < 2 and shape_of(left) != shape_of(right):
        message = f"`dot` cannot take {describe(shape_of(left))} and {describe(shape_of(right))}"
        raise Unplaced(message, "give it two vectors of one length")
    return arithmetic.matmul(left, right) if shape_of(left) else arithmetic.elementwise("mul", left, right)


def _norm(arithmetic: Arithmetic, x: Value) -> Value:
    if not isinstance(x, Array):
        return arithmetic.apply("abs", x)
    return arithmetic.elementwise("sqrt", arithmetic.matmul(_array("norm", x, 1), x))


def _identity(arithmetic: Arithmetic, size: Value) -> Value:
    if not isinstance(size, Const) or not 1 <= size.value < limits.WHOLE or size.value % 1:
        raise Unplaced("the size of `identity` must be a constant whole number from 1", "write `identity(2)`")
    arithmetic.reserve((int(size.value),) * 2)
    arithmetic.spend(min(int(size.value) ** 2, limits.EXACT_ENTRIES) / 4)
    return Array(np.eye(int(size.value)))


def _diag(arithmetic: Arithmetic, x: Value) -> Value:
    array = _array("diag", x, 1, 2)
    if len(array.shape) == 2:
        return Array(array.entries.diagonal())
    size = array.shape[0]
    arithmetic.reserve((size, size))
    if array.constant and size**2 > limits.EXACT_ENTRIES:
        return Array(np.diag(doubles(array)))
    arithmetic.spend(size**2 / 4)
    return Array.of((array.entries[i] if i == j else ZERO for i in range(size) for j in range(size)), (size, size))


def _transpose(arithmetic: Arithmetic, x: Value) -> Value:
    arithmetic.reserve(shape_of(x))
    return Array(_array("transpose", x, 2).entries.T.copy())


def _array(function: str, value: Value, *ranks: int) -> Array:
    if not isinstance(value, Array) or len(value.shape) not in ranks:
        wanted = " or ".join(("a vector", "a matrix")[rank - 1] for rank in ranks)
        message = f"`{function}` takes {wanted}, but this is {describe(shape_of(value))}"
        raise Unplaced(message, "a vector is written `[1, 2]`, and a matrix `[[1, 2], [3, 4]]`")
    return value


FUNCTIONS: Mapping[str, Function] = MappingProxyType(
    {
        "exp": _each("exp"),
        "log": _each("log"),
        "sqrt": _each("sqrt"),
        "abs": _each("abs"),
        "floor": _each("floor"),
        "sin": _each("sin"),
        "cos": _each("cos"),
        "tan": _each("tan"),
        "ceil": Function("ceil(x)", 1, _ceil),
        "mod": Function("mod(a, b)", 2, _mod),
        "all": _connective("all", "and"),
        "any": _connective("any", "or"),
        "min": _extreme("min"),
        "max": _extreme("max"),
        "sum": Function("sum([a, b])", 1, _sum),
        "mean": Function("mean([a, b])", 1, _mean),
        "len": Function("len(v)", 1, _len),
        "dot": Function("dot(v, w)", 2, _dot),
        "norm": Function("norm(v)", 1, _norm),
        "identity": Function("identity(n)", 1, _identity),
        "diag": Function("diag(v)", 1, _diag),
        "transpose": Function("transpose(M)", 1, _transpose),
    }
)
