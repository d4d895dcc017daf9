"""Restates an event as one about a chain: only the states that bear on it, with `t` as a state where it must be."""

import math
from dataclasses import dataclass, replace

from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.chains.dependence import (
    choice_formulas,
    event_formulas,
    part_moving,
    require_chain,
    rule_with,
    state_indices,
    steering_leaves,
)
from lundberg.compiler.chains.parts.alike import counted
from lundberg.compiler.plan import NotApplicable
from lundberg.runtime.formulas.expr import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Const,
    Expr,
    Leaf,
    Op,
    State,
    Time,
    Walk,
    leaves,
    uses,
)
from lundberg.runtime.process import Assignment, Event, Process, Rule, StateVariable

MOST_GOALS = 8  # each state is paired with the set of goals met, so every goal doubles the chain


@dataclass(frozen=True)
class Question:
    """The event's conditions use only states, and its value is the sum of `coefficients[k] * t^k`."""

    process: Process
    event: Event
    coefficients: tuple[Expr, ...]
    timed: bool  # the last state counts the steps
    counted: bool = False  # parts that are alike have given way to their counts

    @property
    def bounded(self) -> bool:
        return all(math.isfinite(state.high - state.low) for state in self.process.states)


def question_of(process: Process, event: Event) -> Question:
    """Raises `NotApplicable` unless states that form a chain decide the event."""
    process, event = _relevant(process, event)
    if not process.continuous:
        event = replace(
            event, first=math.ceil(event.first), last=event.last // 1 if event.last < math.inf else math.inf
        )
    if event.first == event.last:
        event = _rewritten(replace(event, stop=None), {Time(): number(event.first)}, event.stop)
    coefficients = () if event.value is None else polynomial_in_time(event.value)
    in_conditions = any(uses(condition, Time) for condition in (*event.goals, event.stop or FALSE))
    in_rules = any(Time() in steering_leaves(rule) for rule in process.rules)
    timed = not process.continuous and (in_conditions or in_rules or coefficients is None)
    if timed:
        process, event = _with_clock(process, event)
        coefficients = () if event.value is None else (event.value,)
    elif in_conditions:
        raise NotApplicable("the target depends on `t` in continuous time; use `within` or `during` for a horizon")
    elif coefficients is None:
        raise NotApplicable("the mean is of a formula in `t` that is no polynomial of degree 2 or less")
    require_chain(process)
    if len(event.goals) > MOST_GOALS:
        raise NotApplicable(f"the query has {len(event.goals)} targets, and the limit is {MOST_GOALS}")
    return Question(process, event, coefficients or (), timed)


def varying_in_time(process: Process, event: Event) -> tuple[Process, Event] | None:
    """The part that bears on the event, if in continuous time `t` enters in a way that no `Question` can hold."""
    read = (
        [*event_formulas(event), *(formula for rule in process.stages[0] for formula in choice_formulas(rule))]
        if process.continuous and process.stages
        else []
    )
    if Time() not in leaves(*read):
        return None
    process, event = _relevant(process, event)
    varying = [event.stop or FALSE, *(formula for rule in process.stages[0] for formula in choice_formulas(rule))]
    if event.first < event.last:
        varying += [*event.goals, Time() if event.value and polynomial_in_time(event.value) is None else ZERO]
    return (process, event) if Time() in leaves(*varying) else None


def with_counts(question: Question) -> Question:
    event = question.event
    conditions = [*event.goals, event.stop or FALSE]
    if (found := counted(question.process, [*conditions, *question.coefficients])) is None:
        return question
    process, translate = found
    coefficients = tuple(map(translate, question.coefficients))
    event = replace(event, goals=tuple(map(translate, event.goals)), stop=event.stop and translate(event.stop))
    return Question(process, event, coefficients, question.timed, counted=True)


def _relevant(process: Process, event: Event) -> tuple[Process, Event]:
    used = leaves(*event_formulas(event))
    if walks := sorted(leaf.index for leaf in used if isinstance(leaf, Walk)):
        raise NotApplicable(f"the query depends on the walk `{process.walks[walks[0]].name}`, not on states alone")
    part = part_moving(process, state_indices(used))
    stop = None if event.stop is None else part.translate(event.stop)
    return part.process, _rewritten(event, dict(part.renaming), stop)


def _rewritten(event: Event, values: dict[Leaf, Expr], stop: Expr | None) -> Event:
    goals = tuple(substitute(goal, values) for goal in event.goals)
    return replace(event, goals=goals, stop=stop, value=event.value and substitute(event.value, values))


def _with_clock(process: Process, event: Event) -> tuple[Process, Event]:
    """A new state counts the steps, and the window of time becomes part of the conditions."""
    clock = State(len(process.states))
    values: dict[Leaf, Expr] = {Time(): clock}
    tick = Rule(TRUE, ONE, (), (Assignment(clock.index, apply("add", clock, ONE), event.site),), (), event.site)
    process = replace(
        process,
        states=(*process.states, StateVariable("t", 0, math.inf, 0, event.site)),
        stages=(*(tuple(rule_with(rule, values) for rule in stage) for stage in process.stages), (tick,)),
    )
    over = apply("le", number(event.last), clock) if event.last < math.inf else FALSE
    begun = apply("le", number(event.first), clock)
    event = _rewritten(event, values, apply("or", substitute(event.stop or FALSE, values), over))
    return process, replace(
        event, goals=tuple(apply("and", goal, begun) for goal in event.goals), first=0, last=math.inf
    )


def polynomial_in_time(expr: Expr) -> tuple[Expr, ...] | None:
    """The coefficients of 1, t and t², as far as they are used; None for any other formula in t."""
    if not uses(expr, Time):
        return (expr,)
    match expr:
        case Time():
            return (ZERO, ONE)
        case Op("neg", (operand,)):
            return polynomial_in_time(Op("mul", (number(-1), operand)))
        case Op("sub", (left, right)):
            return polynomial_in_time(Op("add", (left, Op("neg", (right,)))))
        case Op("div", (top, bottom)) if not uses(bottom, Time):
            return polynomial_in_time(Op("mul", (top, apply("div", ONE, bottom))))
        case Op("pow", (base, Const(power))) if power in (1, 2):
            return polynomial_in_time(Op("mul", (base,) * int(power)))
        case Op("add" | "mul" as name, operands):
            return _combined(name == "mul", [polynomial_in_time(operand) for operand in operands])
    return None


def _combined(multiply: bool, parts: list[tuple[Expr, ...] | None]) -> tuple[Expr, ...] | None:
    total: tuple[Expr, ...] = (ONE if multiply else ZERO,)
    for part in parts:
        if part is None:
            return None
        if multiply:
            terms = [(i + j, apply("mul", a, b)) for i, a in enumerate(total) for j, b in enumerate(part)]
        else:
            terms = [*enumerate(total), *enumerate(part)]
        powers = range(max(power for power, _ in terms) + 1)
        total = tuple(apply("add", *(term for power, term in terms if power == wanted)) for wanted in powers)
    return total if len(total) <= 3 else None
