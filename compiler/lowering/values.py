"""What an expression comes to: a scalar formula, or an array of them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lundberg.dsl import limits
from lundberg.runtime.formulas.expr import Const, Expr, Table
from lundberg.runtime.numerics.arrays import Floats

Shape = tuple[int, ...]


class Array:
    """A vector or a matrix. `entries` holds formulas, or doubles if it is constant and large."""

    def __init__(self, entries: NDArray[Any]) -> None:
        self.entries = entries
        if self.in_doubles and entries.size <= limits.EXACT_ENTRIES:
            self.entries = self.formulas
        elif entries.size > limits.EXACT_ENTRIES and self.constant:
            self.entries = self.table.values

    @classmethod
    def of(cls, formulas: Iterable[Expr], shape: Shape = (-1,)) -> Array:
        return cls(np.fromiter(formulas, dtype=object).reshape(shape))

    @property
    def shape(self) -> Shape:
        return self.entries.shape

    @property
    def in_doubles(self) -> bool:
        return self.entries.dtype != object

    @cached_property
    def constant(self) -> bool:
        return self.in_doubles or all(isinstance(entry, Const) for entry in self.entries.flat)

    @cached_property
    def table(self) -> Table:
        """The values of a constant array. There is one table for each array, so equal lookups compare equal."""
        if self.in_doubles:
            return Table(self.entries)
        return Table(np.array([float(entry.value) for entry in self.entries.flat]).reshape(self.shape))

    @cached_property
    def formulas(self) -> NDArray[Any]:
        if not self.in_doubles:
            return self.entries
        return np.fromiter(map(decimal, self.entries.ravel().tolist()), dtype=object).reshape(self.shape)


Value = Expr | Array


def decimal(value: float) -> Const:
    """The shortest decimal that rounds to this double, which is what its author typed."""
    return Const(Fraction(repr(float(value))) if math.isfinite(value) else float(value))


def shape_of(value: Value) -> Shape:
    return value.shape if isinstance(value, Array) else ()


def is_constant(value: Value) -> bool:
    return value.constant if isinstance(value, Array) else isinstance(value, Const)


def doubles(value: Value) -> Floats:
    """The numbers in a constant."""
    if isinstance(value, Array):
        return value.table.values
    assert isinstance(value, Const)
    return np.array(float(value.value))


def describe(shape: Shape) -> str:
    if len(shape) == 2:
        return f"a {shape[0]} × {shape[1]} matrix"
    return f"a vector of length {shape[0]}" if shape else "a number"


def show(value: Fraction | float) -> str:
    return f"{float(value):.12g}"
