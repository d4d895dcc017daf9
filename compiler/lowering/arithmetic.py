"""Operations on values, within the limits on a formula's size and on the work of building a model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np

from lundberg.compiler import algebra
from lundberg.compiler.lowering.values import Array, Shape, Value, decimal, describe, doubles, is_constant, shape_of
from lundberg.dsl import limits
from lundberg.dsl.diagnostics import Unplaced
from lundberg.runtime.formulas.evaluate import ARITHMETIC, Frame, evaluate
from lundberg.runtime.formulas.expr import (
    COMPARISONS,
    ZERO,
    Const,
    Expr,
    Leaf,
    Lookup,
    Op,
    Operator,
    Walk,
    children,
)
from lundberg.runtime.numerics.arrays import Floats

_DOUBLES_PER_OPERATION = 5_000  # NumPy does about this many in the time that one formula takes
_PRODUCTS_PER_OPERATION = 1_000_000
_LONGEST_ORIGIN = 200  # operations in a constant's formula in params; a longer one is shown as its value
_WIDEST_FOLD = 16  # exact fractions grow with each operand, and are only rounded between folds
_MANY_PARTS = 100  # fewer leave the limits at their round figures

_UNDEFINED = {
    "div": "this divides by zero",
    "log": "this takes the logarithm of a number that is not positive",
    "sqrt": "this takes the square root of a negative number",
    "pow": "this power is not defined: its base is zero or negative",
}


class _Measure(NamedTuple):
    formula: Expr  # held so that its id stays its own
    depth: int
    size: int
    kinds: frozenset[type]


class Arithmetic:
    def __init__(self) -> None:
        self.spent = 0.0
        self._parts = 0
        self._measures: dict[int, _Measure] = {}

    @property
    def exhausted(self) -> bool:
        return self.spent > self._widened(limits.OPERATIONS)

    def spend(self, operations: float) -> None:
        self.spent += operations
        if self.exhausted:
            raise Unplaced(
                f"building the model takes more than the limit of {self._widened(limits.OPERATIONS):,} operations",
                "use smaller vectors, matrices and loops, or compute them beforehand and pass them as params",
            )

    def foresee(self, operations: float) -> None:
        """Refuses at once what would be refused after this much more work."""
        if self.spent + operations > self._widened(limits.OPERATIONS):
            self.spend(operations)

    def widen(self, parts: int) -> None:
        """A model of many parts may take work in proportion to them."""
        if not self.exhausted:
            self._parts = max(self._parts, min(parts, limits.PARTS))

    def _widened(self, limit: int) -> int:
        return limit + limits.PER_PART * self._parts if self._parts >= _MANY_PARTS else limit

    def allow(self, operations: float) -> None:
        """Work that is written out is bounded by the size of the text, so it does not count."""
        if not self.exhausted:
            self.spent -= operations

    def size(self, formula: Expr) -> int:
        return self._measure(formula).size

    def reserve(self, shape: Shape) -> None:
        """Accounts for an array of doubles before it is made."""
        if math.prod(shape) > limits.ENTRIES:
            raise Unplaced(f"{describe(shape)} is past the limit of {limits.ENTRIES:,} entries", "use a smaller one")
        self.spend(math.prod(shape) / _DOUBLES_PER_OPERATION)

    def kinds(self, value: Value) -> frozenset[type]:
        """The kinds of leaf that the value depends on."""
        if is_constant(value):
            return frozenset()
        return frozenset().union(*(self._measure(entry).kinds for entry in self.entries(value)))

    def entries(self, value: Value) -> list[Expr]:
        if not isinstance(value, Array):
            return [value]
        self.spend(value.entries.size * (1 if value.in_doubles else 0.05))
        return list(value.formulas.flat)

    def apply(self, name: Operator, *operands: Expr) -> Expr:
        if name == "div" and operands[1] == ZERO:
            raise _undefined(name)
        if name in ("min", "max"):  # an infinite cap is no cap
            idle = Const(math.inf if name == "min" else -math.inf)
            operands = tuple(operand for operand in operands if operand != idle) or (idle,)
        if name in ("add", "mul") and len(operands) > _WIDEST_FOLD and all(isinstance(o, Const) for o in operands):
            groups = [operands[i : i + _WIDEST_FOLD] for i in range(0, len(operands), _WIDEST_FOLD)]
            return self.apply(name, *(self.apply(name, *group) for group in groups))
        self.spend(1 + len(operands) / 20)
        result = algebra.apply(name, *operands)
        if isinstance(result, Const) and not isinstance(result.value, Fraction) and name not in ("where", "select"):
            _check_defined(name, np.array(result.value), [doubles(o) for o in operands if isinstance(o, Const)])
        return self._admit(result)

    def elementwise(self, name: Operator, *values: Value) -> Value:
        """The operation on each entry. A number goes with every entry of an array."""
        arrays = [value for value in values if isinstance(value, Array)]
        if not arrays:
            return self.apply(name, *(value for value in values if not isinstance(value, Array)))
        shape = arrays[0].shape
        for other in arrays:
            if other.shape != shape:
                hint = "give both the same size" + (", or use `@` for a matrix product" if name == "mul" else "")
                raise Unplaced(f"{describe(shape)} does not go with {describe(other.shape)}", hint)
        if name in ARITHMETIC and any(array.in_doubles for array in arrays) and all(map(is_constant, values)):
            self.reserve(shape)
            self.spend((len(values) - 1) * math.prod(shape) / _DOUBLES_PER_OPERATION)
            return Array(_in_doubles(name, [doubles(value) for value in values]))
        if name in COMPARISONS and any(array.in_doubles for array in arrays) and all(map(is_constant, values)):
            self.reserve(shape)
            sides = Frame(walks=np.array([np.broadcast_to(doubles(value), shape) for value in values]))
            return Array(evaluate(Op(name, (Walk(0), Walk(1))), sides))
        self.widen(max(shape))
        self.foresee(math.prod(shape))
        self.spend(len(values) * math.prod(shape) * 0.05)
        columns = [self.entries(v) if isinstance(v, Array) else [v] * math.prod(shape) for v in values]
        return Array.of((self.apply(name, *operands) for operands in zip(*columns, strict=True)), shape)

    def reduce(self, name: Operator, value: Value) -> Expr:
        """The sum, least or greatest of all entries."""
        if not (isinstance(value, Array) and value.in_doubles):
            return self.apply(name, *self.entries(value))
        self.reserve(value.shape)
        with np.errstate(all="ignore"):
            result = value.entries.sum() if name == "add" else getattr(value.entries, name)()
        _check_defined(name, result, [value.entries])
        return decimal(result)

    def matmul(self, left: Value, right: Value) -> Value:
        if not (isinstance(left, Array) and isinstance(right, Array)) or left.shape[-1] != right.shape[0]:
            raise Unplaced(
                f"{describe(shape_of(left))} cannot be multiplied as a matrix by {describe(shape_of(right))}",
                "the left side needs as many columns as the right has rows; `*` multiplies by a number",
            )
        shape, inner = left.shape[:-1] + right.shape[1:], right.shape[0]
        self.reserve(shape)
        if left.constant and right.constant and math.prod(shape) * inner > limits.EXACT_ENTRIES:
            self.spend(math.prod(shape) * inner / _PRODUCTS_PER_OPERATION)
            self.spend((left.entries.size + right.entries.size) / _DOUBLES_PER_OPERATION)
            with np.errstate(all="ignore"):
                product = doubles(left) @ doubles(right)
            _check_defined("mul", product, [doubles(left), doubles(right)])
            return Array(product) if shape else decimal(float(product))
        self.widen(max(*left.shape, *right.shape))
        self.foresee(math.prod(shape) * inner)
        self.spend(math.prod(shape) * inner * 0.25 + left.entries.size * 0.25 + right.entries.size * 0.25)
        rows, columns = left.formulas.reshape(-1, inner), right.formulas.reshape(inner, -1).T
        sums = [self._dot(list(row), list(column)) for row in rows for column in columns]
        return Array.of(sums, shape) if shape else sums[0]

    def stack(self, items: Sequence[Value]) -> Array:
        shapes = {shape_of(item) for item in items}
        if len(shapes) > 1:
            first, other = shape_of(items[0]), next(s for s in map(shape_of, items) if s != shape_of(items[0]))
            message = f"this list mixes {describe(first)} with {describe(other)}"
            raise Unplaced(message, "give every row of a matrix the same length")
        shape = (len(items), *shapes.pop())
        if len(shape) > limits.AXES:
            raise Unplaced(f"this array is past the limit of {limits.AXES} axes", "use vectors and matrices")
        self.reserve(shape)
        if math.prod(shape) > limits.EXACT_ENTRIES and all(map(is_constant, items)):
            return Array(np.array([doubles(item) for item in items]))
        return Array.of((entry for item in items for entry in self.entries(item)), shape)

    def index(self, array: Array, indices: Sequence[Expr]) -> Value:
        """An entry or a row. Constant indices are in range; any other gives NaN where it is not."""
        if all(isinstance(index, Const) for index in indices):
            part = array.entries[tuple(int(doubles(index)) for index in indices)]
            if isinstance(part, np.ndarray):
                self.spend(part.size * (0.25 if part.size <= limits.EXACT_ENTRIES else 1 / _DOUBLES_PER_OPERATION))
                return Array(part)
            return decimal(part) if array.in_doubles else part
        if len(indices) < len(array.shape):
            return self.stack([self.index(array, [*indices, algebra.number(j)]) for j in range(array.shape[-1])])
        if array.constant:
            self.spend(1)
            return self._admit(algebra.look_up(array.table, *indices))
        if len(array.shape) == 1:
            return self.apply("select", indices[0], *self.entries(array))
        options = [self.index(array, [algebra.number(i)]) for i in range(array.shape[0])]
        if indices[1:]:
            options = [self.index(row, indices[1:]) for row in options if isinstance(row, Array)]
        return self.elementwise("select", indices[0], *options)

    def scatter(self, index: Expr, there: Sequence[Expr], elsewhere: Sequence[Expr]) -> list[Expr]:
        """For each place, `there` if the index points at it and otherwise `elsewhere`. A bad index gives a NaN."""
        size = len(there)

        def entry(place: int) -> Expr:
            if place and size > _WIDEST_FOLD:  # one entry is enough to check the index, and all would be quadratic
                return self.apply(
                    "where", self.apply("eq", index, algebra.number(place)), there[place], elsewhere[place]
                )
            return self.apply("select", index, *((there if j == place else elsewhere)[place] for j in range(size)))

        return [entry(place) for place in range(size)]

    def substitute(self, formula: Expr, values: Mapping[Leaf, Expr]) -> Expr:
        if not values or isinstance(formula, Const):
            return formula
        self.spend(self.size(formula) / 3)
        result = algebra.substitute(formula, values)
        if isinstance(result, Const) and not math.isfinite(result.value):
            raise Unplaced("this is not defined after the updates before it", "check the order of the updates")
        return self._admit(result)

    def _dot(self, row: list[Expr], column: list[Expr]) -> Expr:
        return self.apply("add", *(self.apply("mul", a, b) for a, b in zip(row, column, strict=True)))

    def _admit(self, formula: Expr) -> Expr:
        _, depth, size, _ = self._measure(formula)
        if isinstance(formula, Const):
            return formula if size <= _LONGEST_ORIGIN and depth <= limits.NESTING // 2 else Const(formula.value)
        hint = "simplify it: every `let`, law and earlier update that it uses is written out in full"
        if depth > limits.FORMULA_DEPTH:
            raise Unplaced(f"this formula is nested deeper than the limit of {limits.FORMULA_DEPTH}", hint)
        if size > (most := self._widened(limits.FORMULA_SIZE)):
            raise Unplaced(f"this formula has more than the limit of {most:,} terms", hint)
        return formula

    def _measure(self, formula: Expr) -> _Measure:
        """Depth and size as a tree: later stages recurse on formulas, and visit a shared part once for each use."""
        if isinstance(formula, Const):
            return self._measure(formula.origin) if isinstance(formula.origin, Op) else _Measure(formula, 1, 1, _NONE)
        if not isinstance(formula, Op | Lookup):
            return _Measure(formula, 1, 1, frozenset([type(formula)]))
        if id(formula) not in self._measures:
            _, depths, sizes, kinds = zip(*map(self._measure, children(formula)), strict=True)
            self._measures[id(formula)] = _Measure(formula, 1 + max(depths), 1 + sum(sizes), _NONE.union(*kinds))
        return self._measures[id(formula)]


_NONE: frozenset[type] = frozenset()


def _in_doubles(name: Operator, operands: list[Floats]) -> Floats:
    function = ARITHMETIC[name]
    with np.errstate(all="ignore"):
        unary = len(operands) == 1 and name not in ("add", "mul", "min", "max")
        result: Floats = function(operands[0]) if unary else reduce(function, operands)
    _check_defined(name, result, operands)
    return result


def _check_defined(name: Operator, result: Floats, operands: list[Floats]) -> None:
    """Infinity may come out only where it went in."""
    if np.isfinite(result).all():
        return
    if np.isnan(result).any():
        raise _undefined(name if all(np.isfinite(operand).all() for operand in operands) else None)
    if not all(np.isfinite(operand).all() for operand in operands):
        return
    if name in _UNDEFINED and (operands[-1 if name == "div" else 0] == 0).any():
        raise _undefined(name)
    raise Unplaced("this number is too large: the limit is about 1.8e308", "measure in larger units")


def _undefined(name: str | None) -> Unplaced:
    message = _UNDEFINED.get(name or "", "this is not defined for infinite values")
    return Unplaced(message, "check the formula, and the params that it uses")
