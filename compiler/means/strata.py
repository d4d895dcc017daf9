"""A stratum of an event, and the derived problem whose sampler is aimed at it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lundberg.compiler.algebra import apply, number
from lundberg.compiler.means.formula import SumRay
from lundberg.compiler.means.last_jump import overshoot_of, with_last_jump
from lundberg.compiler.means.survey import Survey
from lundberg.compiler.methods import evident
from lundberg.compiler.methods.choice import choose
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.targets.conditions import Clause, TooManyPieces, clauses_of
from lundberg.compiler.targets.regions import targets_of
from lundberg.runtime.formulas.expr import FALSE, TRUE, ZERO, Const, Expr, State, Time, Walk, uses
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.numerics.logs import log, log_sum
from lundberg.runtime.process import Event, ModelFault

# The conditions at the hit toward which paths are steered. A cut along a ray replaces the one before it on that ray.
Heading = Mapping[SumRay | Expr, Expr]


@dataclass(frozen=True, eq=False)
class Stratum:
    """The hits that meet all the conditions. Those of the heading are among them."""

    formula: Expr
    heading: Heading
    conditions: tuple[Expr, ...]
    survey: Survey  # of the heading
    plan: Plan | None  # None if the stratum has been cut since it was made
    failures: Mapping[SumRay | Expr, int] = field(default_factory=dict)  # cuts that no sampler reached

    @cached_property
    def inside(self) -> Expr:
        return apply("and", TRUE, *self.conditions)

    @cached_property
    def value(self) -> Expr:
        return apply("where", self.inside, self.formula, ZERO)

    @cached_property
    def log_sizes(self) -> Floats:
        """Of the value at the pilot's hits."""
        return log(np.abs(self.survey.values(self.value)))

    def log_moment(self, order: int) -> float:
        """P × E[|value|^order given the heading]^(1 / order), as the pilot saw it."""
        return self.survey.log_probability + float(log_sum(log(self.survey.shares) + order * self.log_sizes)) / order


def is_impossible(problem: Problem, stratum: Stratum, condition: Expr) -> bool:
    """Whether it is proved that no hit in the stratum meets the condition."""
    try:
        if (excess := overshoot_of(problem, condition)) and not excess.possible:
            return True
        event = narrowed(problem, [*stratum.conditions, condition])
        if any(all(map(_contradicts_itself, clauses_of(goal))) for goal in event.goals):
            return True
        return evident.why_impossible(replace(problem, event=event)) is not None
    except (NotApplicable, ModelFault, TooManyPieces):
        return False


def _contradicts_itself(clause: Clause) -> bool:
    """Whether it wants one sum both above a level and below a lower one, which no model can give."""
    floors: dict[frozenset[tuple[Expr, float]], float] = {}
    for row in clause.rows:
        if isinstance(row.level, Const):
            size = max(abs(float(factor.value)) for _, factor in row.coefficients)
            along = frozenset[tuple[Expr, float]]((leaf, float(c.value / size)) for leaf, c in row.coefficients)
            floors[along] = max(float(row.level.value / size), floors.get(along, -math.inf))
    return any(
        floor > -floors.get(frozenset((leaf, -factor) for leaf, factor in along), -math.inf)
        for along, floor in floors.items()
    )


def plan_toward(problem: Problem, heading: Heading, conditions: tuple[Expr, ...], method: str) -> Plan:
    """A plan for the mean's part in one stratum. Raises `NotApplicable` if no method can be aimed there."""
    assert problem.event.value is not None
    value = apply("where", apply("and", TRUE, *conditions), problem.event.value, ZERO)
    overshoots = {c: found for c in heading.values() if (found := overshoot_of(problem, c))}

    def meeting(steered: list[Expr]) -> Problem:
        return replace(problem, event=replace(narrowed(problem, steered), value=value))

    if overshoots:
        with suppress(NotApplicable):
            shallow = meeting([condition for condition in heading.values() if condition not in overshoots])
            return with_last_jump(choose(shallow, method), shallow, overshoots)
    return (choose if heading else plan_event)(meeting(list(heading.values())), method)


def plan_event(problem: Problem, method: str) -> Plan:
    """For a sure event at a fixed time, plain paths stand in for methods that need a level or a pilot."""
    event = problem.event
    pieces = problem.targets.goals[0] if len(event.goals) == 1 and event.stop is None else ()
    sure = event.first == event.last and any(not p.levels and p.guard == p.curve == TRUE for p in pieces)
    if sure and method in ("tilt", "big-jump", "factors"):
        return choose(problem, "plain")
    plan = choose(problem, method)
    return choose(problem, "plain") if sure and method != plan.method in ("draws", "splitting") else plan


def narrowed(problem: Problem, conditions: list[Expr]) -> Event:
    """The event that the hit comes, and that the conditions hold at it."""
    event = problem.event
    later = []
    for condition in conditions:
        last = _deadline(problem, condition)
        if last is None:
            later.append(condition)
        else:
            event = replace(event, last=last if event.last > last else event.last)
    if not later:
        return event
    goals = tuple(apply("and", goal, *later) for goal in event.goals)
    if problem.event.first == problem.event.last:
        return replace(event, goals=goals)
    if len(goals) > 1:
        raise NotApplicable("paths are not steered to a place at the last of several hits")
    # A hit that misses the conditions ends the path. Where both hold at once the goal counts, and not the stop.
    begun = apply("le", number(event.first), Time()) if event.first > 0 else TRUE
    return replace(event, goals=goals, stop=apply("or", event.stop or FALSE, apply("and", event.goals[0], begun)))


def _deadline(problem: Problem, condition: Expr) -> float | None:
    """The time until which the condition holds, if it says no more than that."""
    if uses(condition, State, Walk):
        return None
    match targets_of(problem.process, Event((condition,))).goals[0]:
        case (piece,) if piece.first == 0 and piece.curve == TRUE and problem.event.first < piece.last < math.inf:
            return piece.last
    return None
