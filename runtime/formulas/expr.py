"""Scalar formulas over states, walks, time and draws. Vectors are tuples of these."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal

from lundberg.runtime.formulas.margin import OfLaw
from lundberg.runtime.numerics.arrays import Floats

Operator = Literal[
    "add", "mul", "min", "max", "and", "or",  # two or more operands
    "sub", "div", "pow", "lt", "le", "eq", "ne",
    "neg", "not", "exp", "log", "sqrt", "abs", "floor", "sin", "cos", "tan", "normal_cdf", "normal_quantile",
    "where",  # condition, then, otherwise
    "select",  # index from 0, then the options
] | OfLaw  # fmt: skip

COMPARISONS = ("lt", "le", "eq", "ne")
CONDITIONS = (*COMPARISONS, "and", "or", "not")


@dataclass(frozen=True)
class Const:
    """A number, exact where it is rational. Conditions are 0 and 1.

    `origin` is the param's name, or the formula in params that gave the value, so that it can be shown in symbols.
    """

    value: Fraction | float
    origin: str | Op | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class State:
    index: int
    whole: bool = True  # false for a real state


@dataclass(frozen=True)
class Walk:
    """One coordinate of the walks, which are laid end to end in the order declared."""

    index: int


@dataclass(frozen=True)
class Time:
    pass


@dataclass(frozen=True)
class Draw:
    """One component of the value of the `Drawing` with this key."""

    key: int
    component: int = 0


@dataclass(frozen=True)
class Variable:
    """The variable of a density."""


@dataclass(frozen=True)
class Op:
    name: Operator
    operands: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """A constant array. It compares by identity, so that formulas stay hashable."""

    values: Floats


@dataclass(frozen=True)
class Lookup:
    """An entry of a table, with one index from 0 for each axis."""

    table: Table
    indices: tuple[Expr, ...]


Leaf = State | Walk | Time | Draw | Variable
Expr = Const | Leaf | Op | Lookup

ZERO = FALSE = Const(Fraction(0))
ONE = TRUE = Const(Fraction(1))


def children(expr: Expr) -> tuple[Expr, ...]:
    if isinstance(expr, Op):
        return expr.operands
    return expr.indices if isinstance(expr, Lookup) else ()


def nodes(*exprs: Expr, opaque: Callable[[Expr], bool] | None = None) -> Iterator[Expr]:
    """Every node of the formulas, but for those inside an opaque one. A shared part comes once."""
    seen: set[int] = set()
    pending = list(exprs)
    while pending:
        expr = pending.pop()
        if id(expr) not in seen:
            seen.add(id(expr))
            pending += () if opaque and opaque(expr) else children(expr)
            yield expr


def is_longer(most: int, *exprs: Expr) -> bool:
    """Written out in full, with a shared part counted at each use, which is what comparing or printing costs."""
    pending = list(exprs)
    for _ in range(most):
        if not pending:
            return False
        pending += children(pending.pop())
    return True


def operands_of(name: Operator, expr: Expr) -> list[Expr]:
    """Of a sum, a product or a connective, however it is bracketed."""
    if isinstance(expr, Op) and expr.name == name:
        return [part for operand in expr.operands for part in operands_of(name, operand)]
    return [expr]


def leaves(*exprs: Expr) -> set[Leaf]:
    return {node for node in nodes(*exprs) if isinstance(node, Leaf)}


def uses(expr: Expr, *kinds: type[Leaf]) -> bool:
    return any(isinstance(node, kinds) for node in nodes(expr))
