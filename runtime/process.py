"""A model with its params filled in: what moves, and the event asked about."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from lundberg.runtime.formulas.expr import Const, Expr, Table

Site = tuple[int, int]  # line and column in the model's text, from 1
Argument = Expr | Table | tuple["Argument", ...]

_STATES_NAMED = 12  # in a description; of more, only those that have left their start


class LoopSite(Site):
    """A site inside `for` loops, with the turn that is meant: `i = 3, j = 0`."""

    turn: str


def from_one_rule(rules: Iterable[Rule]) -> bool:
    """Whether one statement, in one turn of any loops, made them all."""
    return len({(rule.site, rule.site.turn if isinstance(rule.site, LoopSite) else "") for rule in rules}) == 1


def in_turn(message: str, turn: str) -> str:
    return message if not turn or f" (for {turn}" in message else f"{message} (for {turn})"


class ModelFault(Exception):
    """A mistake in the model that shows only once its rules are run."""

    def __init__(self, site: Site, message: str, hint: str) -> None:
        super().__init__(site, message, hint)
        self.site, self.hint = site, hint
        self.message = in_turn(message, site.turn) if isinstance(site, LoopSite) else message


@dataclass(frozen=True)
class Named:
    """A law of the catalogue, with its arguments in the catalogue's order."""

    family: str
    arguments: tuple[Argument, ...]


@dataclass(frozen=True)
class Density:
    formula: Expr  # in `Variable`
    low: Expr
    high: Expr


@dataclass(frozen=True)
class Compound:
    """The sum of `count` copies of `size`, each with fresh values for `drawings`."""

    count: Expr
    drawings: tuple[Drawing, ...]
    size: tuple[Expr, ...]


@dataclass(frozen=True)
class Row:
    """A column's number from 0, drawn with the probabilities in one row of a stochastic matrix."""

    matrix: Table
    index: Expr


Law = Named | Density | Compound | Row


@dataclass(frozen=True)
class Drawing:
    """One random value. Its key is unique in the process, and its law may use earlier drawings of the same rule."""

    key: int
    law: Law
    site: Site


@dataclass(frozen=True)
class Assignment:
    index: int
    value: Expr
    site: Site


@dataclass(frozen=True)
class Rule:
    """A rule whose updates were run symbolically: each formula is in the values from before the rule, and its draws.

    `weight` is the rate or the probability; None stands for `prob rest`.
    """

    guard: Expr
    weight: Expr | None
    drawings: tuple[Drawing, ...]
    states: tuple[Assignment, ...]  # new values
    increments: tuple[Assignment, ...]  # amounts added to walks
    site: Site

    @property
    def updates(self) -> list[Expr]:
        return [change.value for change in self.states + self.increments]


@dataclass(frozen=True, eq=False)
class Drawn:
    """A start that is drawn once for each path. Starts that read one drawing get the same value of it."""

    value: Expr  # in draws alone
    drawings: tuple[Drawing, ...]  # those that it needs, and perhaps more


@dataclass(frozen=True)
class StateVariable:
    name: str  # "q", or "x[0]" for part of an array
    low: float
    high: float
    start: float | Drawn | None  # None: from the stationary law
    site: Site
    real: bool = False
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class WalkVariable:
    name: str  # "U", or "S[0]" for part of a vector
    start: Const | Drawn
    site: Site
    low: float = -math.inf  # jumps and drifts keep to the range by their own formulas, and a noise does not
    high: float = math.inf

    @property
    def ends(self) -> list[tuple[int, float]]:
        """The finite ones, each after the sign of the way inward."""
        return [(sign, end) for sign, end in ((1, self.low), (-1, self.high)) if math.isfinite(end)]


@dataclass(frozen=True)
class Process:
    """In discrete time a step runs the stages in order, and exactly one rule of each fires.

    In continuous time there is one stage, whose rules compete. A `transitions` matrix is a rule that draws a `Row`.
    """

    continuous: bool
    states: tuple[StateVariable, ...]
    walks: tuple[WalkVariable, ...]
    stages: tuple[tuple[Rule, ...], ...]
    drift: tuple[Expr, ...]  # one for each walk; zeros in discrete time
    noise: tuple[tuple[Expr, ...], ...] | None  # the Brownian covariance in a unit of time
    stationary_site: Site | None = None

    @property
    def rules(self) -> list[Rule]:
        return [rule for stage in self.stages for rule in stage]

    def describe(self, values: list[float] | tuple[float, ...]) -> str:
        """A state as users write it: `q = 3, weather = calm`."""
        pairs = list(zip(self.states, values, strict=True))
        shown = pairs if len(pairs) <= _STATES_NAMED else [pair for pair in pairs if pair[0].start != pair[1]]
        parts = [f"{s.name} = {s.labels[int(value)] if s.labels else f'{value:.12g}'}" for s, value in shown]
        if len(parts) > _STATES_NAMED:
            parts[_STATES_NAMED:] = ["..."]
        elif len(shown) < len(pairs):
            parts.append("the other states are as at the start" if parts else "the states are as at the start")
        return ", ".join(parts)


@dataclass(frozen=True)
class Event:
    """Each goal holds at some time from `first` to `last`, and no later than `stop` first holds.

    `at T` is `first == last`. `value` is the formula of an `E(... given ...)`, taken when the last goal is met.
    """

    goals: tuple[Expr, ...]
    stop: Expr | None = None
    first: float = 0.0
    last: float = math.inf
    value: Expr | None = None
    site: Site = (1, 1)

    @property
    def long_run(self) -> bool:
        """`at inf`, which asks for an average over all time and is no event on one path."""
        return self.first == math.inf
