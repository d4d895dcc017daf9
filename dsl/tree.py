"""The syntax tree. Runs of one operator are flat, so that a long sum is wide and not deep."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

from lundberg.dsl.source import Source, Span

# Expressions


@dataclass(frozen=True)
class Number:
    value: Fraction
    span: Span


@dataclass(frozen=True)
class Text:
    value: str
    span: Span


@dataclass(frozen=True)
class Name:
    """A user's name, `t` or `inf`."""

    text: str
    span: Span


@dataclass(frozen=True)
class Unary:
    operator: str  # + - not
    operand: Expression
    span: Span


@dataclass(frozen=True)
class Operators:
    """Operands with an operator between each pair."""

    operands: tuple[Expression, ...]
    operators: tuple[str, ...]
    span: Span


class Sum(Operators):
    """+ and -"""


class Product(Operators):
    """*, / and @"""


class Comparison(Operators):
    """<, <=, >, >=, == and !="""


class Logic(Operators):
    """All `and`, or all `or`."""


@dataclass(frozen=True)
class Power:
    base: Expression
    exponent: Expression
    span: Span


@dataclass(frozen=True)
class Conditional:
    then: Expression
    condition: Expression
    otherwise: Expression
    span: Span


@dataclass(frozen=True)
class Vector:
    items: tuple[Expression, ...]
    span: Span


@dataclass(frozen=True)
class Index:
    """Both `m[i, j]` and `m[i][j]`."""

    array: Expression
    indices: tuple[Expression, ...]
    span: Span


@dataclass(frozen=True)
class Argument:
    name: Name | None
    value: Expression


@dataclass(frozen=True)
class Call:
    function: Name
    arguments: tuple[Argument, ...]
    span: Span


@dataclass(frozen=True)
class Comprehension:
    """`[item for i in 0..9]`"""

    item: Expression
    loop: Loop
    span: Span


Expression = Number | Text | Name | Unary | Operators | Power | Conditional | Vector | Comprehension | Index | Call


@dataclass(frozen=True)
class Range:
    low: Expression
    high: Expression
    span: Span


@dataclass(frozen=True)
class Loop:
    """`for index in range`"""

    index: Name
    range: Range


# Declarations. A line that declares several names gives one statement for each.


@dataclass(frozen=True)
class Clock:
    continuous: bool
    span: Span


@dataclass(frozen=True)
class Binding:
    name: Name
    value: Expression


class Param(Binding):
    pass


class Let(Binding):
    pass


class Law(Binding):
    pass


@dataclass(frozen=True)
class Walk(Binding):
    ends: Range | None = None  # between which it is held


class Target(Binding):
    pass


@dataclass(frozen=True)
class Density:
    name: Name
    formula: Expression
    variable: Name
    range: Range


@dataclass(frozen=True)
class State:
    name: Name
    values: Range | tuple[Name, ...] | None  # None for `real`
    start: Expression | None
    size: Expression | None = None  # the `n` of `x[n]`


@dataclass(frozen=True)
class Stationary:
    span: Span


# Dynamics


@dataclass(frozen=True)
class Place:
    """What an update changes: `x` or `S[0]`."""

    name: Name
    index: Expression | None


@dataclass(frozen=True)
class Change:
    place: Place
    operator: str  # = += -=
    value: Expression


@dataclass(frozen=True)
class Sample:
    name: Name
    law: Expression


@dataclass(frozen=True)
class Rule:
    keyword: Name  # rate, prob or step
    guard: Expression | None
    weight: Expression | None  # None for a step
    updates: tuple[Change | Sample, ...]


@dataclass(frozen=True)
class FlowRule:
    keyword: Name  # drift or noise
    guard: Expression | None
    place: Place
    value: Expression


@dataclass(frozen=True)
class Repeated:
    loop: Loop
    rule: Rule | FlowRule | Repeated


@dataclass(frozen=True)
class Transitions:
    state: Name
    matrix: Expression
    span: Span


# Queries


@dataclass(frozen=True)
class TimeClause:
    keyword: Name  # within, during, before or at
    value: Expression | Range


@dataclass(frozen=True)
class Goal:
    ever: bool
    condition: Expression
    clauses: tuple[TimeClause, ...]


@dataclass(frozen=True)
class Event:
    """`P(goals)`, or `E(value given goals)`."""

    goals: tuple[Goal, ...]
    value: Expression | None


@dataclass(frozen=True)
class Decay:
    query: Name
    param: Name


@dataclass(frozen=True)
class Exponent:
    target: Expression


@dataclass(frozen=True)
class Solve:
    query: Name
    level: Expression
    param: Name


@dataclass(frozen=True)
class Elasticity:
    query: Name
    param: Name


@dataclass(frozen=True)
class Calculation:
    """A formula in earlier queries and params."""

    value: Expression


Question = Event | Decay | Exponent | Solve | Elasticity | Calculation


@dataclass(frozen=True)
class Query:
    name: Name
    question: Question
    wording: str = ""  # the question as it is written, on one line


Statement = Clock | Binding | Density | State | Stationary | Rule | FlowRule | Repeated | Transitions | Query


@dataclass(frozen=True)
class Model:
    source: Source
    statements: tuple[Statement, ...]
