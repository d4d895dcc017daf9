"""Folds formulas of one shape into one formula over arrays.

A model of many parts has a formula for each part, and they differ only in their leaves: `0.1 * x[3]`, `0.2 * x[4]`.
Their template has a `Column` wherever they differ, so it takes as many NumPy calls as one of them.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lundberg.runtime.formulas.expr import Const, Draw, Expr, Lookup, Op, State, Variable, Walk, children, leaves
from lundberg.runtime.numerics.arrays import Floats, Ints

MANY = 12  # fewer formulas are as fast one by one


@dataclass(frozen=True, eq=False)
class Column(Variable):
    """A leaf for each member, all of the kind of `first`."""

    first: Const | State | Walk | Draw
    numbers: Floats | Ints  # the values of constants, the indices of states or walks, or the components of draws
    keys: tuple[int, ...] = ()  # of draws

    __eq__, __hash__ = object.__eq__, object.__hash__

    @cached_property
    def rows(self) -> Ints | slice:
        """The indices, as a slice where one will do, which spares a copy."""
        indices = self.numbers.astype(np.intp)
        return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


@dataclass(frozen=True)
class Shared(Variable):
    """A part that all members have in common, and that is evaluated once."""

    formula: Expr


@dataclass(frozen=True)
class Fold:
    places: Ints  # of the members, among the formulas that were folded
    templates: tuple[Expr, ...]
    kinds: frozenset[type]  # of the leaves that they read


class Shapes:
    """Numbers formulas so that those of one shape have one number.

    With `turns`, which gives each drawing's place in its rule, only draws in the same place are alike.
    """

    def __init__(self, turns: Mapping[int, int] | None = None) -> None:
        self._turns = turns
        self._numbers: dict[Hashable, int] = {}
        self._known: dict[int, int] = {}

    def of(self, expr: Expr) -> int:
        if id(expr) not in self._known:
            self._known[id(expr)] = self._numbers.setdefault(self._outline(expr), len(self._numbers))
        return self._known[id(expr)]

    def _outline(self, expr: Expr) -> Hashable:
        match expr:
            case Op(name, operands):
                return name, *map(self.of, operands)
            case Lookup(table, indices):
                return table, *map(self.of, indices)
            case Const(value):
                return Const, value % 1 == 0  # whole numbers are compared without ties
            case State(_, whole):
                return State, whole
            case Draw(key, component) if self._turns is not None:
                return Draw, self._turns.get(key, -key), component
        return type(expr).__name__


def fold(rows: Sequence[Sequence[Expr]]) -> tuple[Fold, ...]:
    """Folds the rows whose formulas have the same shapes, one by one."""
    shapes = Shapes()
    return tuple(fold_alike(rows, places) for places in groups(tuple(map(shapes.of, row)) for row in rows))


def groups(outlines: Iterable[Hashable]) -> list[list[int]]:
    """The places of equal outlines, in the order in which each first comes."""
    found: dict[Hashable, list[int]] = {}
    for place, outline in enumerate(outlines):
        found.setdefault(outline, []).append(place)
    return list(found.values())


def fold_alike(rows: Sequence[Sequence[Expr]], places: Sequence[int]) -> Fold:
    known: dict[tuple[int, ...], Expr] = {}

    def template(members: Sequence[Expr]) -> Expr:
        key = tuple(map(id, members))
        if key not in known:
            first = members[0]
            if not isinstance(first, Op | Lookup):
                known[key] = first if all(member == first for member in members) else _column(members)
            elif len(set(key)) == 1:
                known[key] = Shared(first)
            else:
                parts = tuple(map(template, zip(*map(children, members), strict=True)))
                known[key] = Op(first.name, parts) if isinstance(first, Op) else Lookup(first.table, parts)
        return known[key]

    templates = tuple(map(template, zip(*(rows[place] for place in places), strict=True)))
    return Fold(np.array(places), templates, frozenset(map(type, leaves(*rows[places[0]]))))


def _column(members: Sequence[Expr]) -> Column:
    first = members[0]
    assert isinstance(first, Const | State | Walk | Draw)
    if isinstance(first, Const):
        return Column(first, np.array([float(m.value) for m in members if isinstance(m, Const)]))
    if isinstance(first, Draw):
        draws = [m for m in members if isinstance(m, Draw)]
        return Column(first, np.array([draw.component for draw in draws]), tuple(draw.key for draw in draws))
    return Column(first, np.array([m.index for m in members if isinstance(m, State | Walk)]))


def folded_operands(op: Op) -> tuple[Fold, ...]:
    """The folds of a wide operation's operands, or of a `select`'s options. They are kept with the operation."""
    if "folds" not in vars(op):
        vars(op)["folds"] = fold([(operand,) for operand in op.operands[op.name == "select" :]])
    folds: tuple[Fold, ...] = vars(op)["folds"]
    return folds
