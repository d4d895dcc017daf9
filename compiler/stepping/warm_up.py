"""A stationary start of real states, in discrete time: they run for a while before the query's clock starts.

The warm-up is part of each path, so splitting can act in it, as it must when the rare part of an event is the start.
Its length is a multiple of the states' memory, which a pilot measures. That is evidence, not a bound on the error.
"""

from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.algebra import apply, number, substitute
from lundberg.compiler.chains.dependence import part_moving, rule_with, steering_leaves
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import interpreter_for
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import ZERO, Expr, Leaf, State, Time, Walk
from lundberg.runtime.numerics.arrays import Floats
from lundberg.runtime.process import Process, Rule
from lundberg.runtime.spec import check_deadline

_PATHS, _LAGS = 1024, 64  # a correlation's standard error is then 1/32; each lag costs a sort
_LENGTHS = (128, 512, 2048, 8192)  # of the pilot's rounds
FORGOTTEN = 0.15  # a correlation of about exp(-2), and five standard errors above 0
_LAGS_A_ROUND = 20  # a round must be this many times the lag at which states forget, or the start may still show


@dataclass(frozen=True)
class Memory:
    steps: float  # in which the states' correlation falls by a factor e
    process: Process  # whose real states start at a typical point
    moving: tuple[int, ...]  # the states that move in the warm-up


def memory_of(problem: Problem) -> Memory | None:
    """None unless a real state starts in its stationary law."""
    process = problem.process
    free = [index for index, state in enumerate(process.states) if state.start is None]
    if not any(process.states[index].real for index in free):
        return None
    if process.continuous:
        raise NotApplicable("a real state has a stationary start in discrete time only; give it a start value")
    part = part_moving(process, free)
    read = {leaf for rule in part.process.rules for leaf in steering_leaves(rule)}
    if list(part.kept) != free or any(isinstance(leaf, Walk | Time) for leaf in read):
        raise NotApplicable(
            "a real state with a stationary start may depend on no walk, `t` or state with a start value"
        )
    steps, point = _measure(_started(part.process, dict.fromkeys(range(len(free)), 1.0)), problem)
    return Memory(steps, _started(process, dict(zip(free, point.tolist(), strict=True))), part.kept)


def warmed(problem: Problem, memory: Memory, memories: float) -> tuple[Problem, str]:
    """The problem with its time 0 after a warm-up of that many memories, and the warning that it calls for."""
    length, event = round(memories * memory.steps), problem.event
    begun = apply("le", number(length), Time())
    clock: dict[Leaf, Expr] = {Time(): apply("max", apply("sub", Time(), number(length)), ZERO)}
    late_clock: dict[Leaf, Expr] = {Time(): apply("sub", Time(), number(length))}

    def delayed(rule: Rule) -> Rule:
        rule, states = rule_with(rule, clock), []
        for change in rule.states:
            old = State(change.index, not memory.process.states[change.index].real)
            waits = change.index not in memory.moving
            states.append(replace(change, value=apply("where", begun, change.value, old)) if waits else change)
        increments = (replace(change, value=apply("where", begun, change.value, ZERO)) for change in rule.increments)
        return replace(rule, states=tuple(states), increments=tuple(increments))

    process = replace(memory.process, stages=tuple(tuple(map(delayed, stage)) for stage in memory.process.stages))
    event = replace(
        event,
        goals=tuple(substitute(goal, late_clock) for goal in event.goals),
        stop=event.stop and apply("and", begun, substitute(event.stop, late_clock)),
        first=event.first + length,
        last=event.last + length,
        value=event.value and substitute(event.value, late_clock),
    )
    warning = (
        f"real states reach their stationary start by a warm-up of {length:,} steps, with which each path begins; "
        "the interval leaves out what remains of their memory"
    )
    return Problem(process, event, problem.budget), warning


def _started(process: Process, starts: dict[int, float]) -> Process:
    states = (replace(s, start=starts[i]) if s.real and i in starts else s for i, s in enumerate(process.states))
    return replace(process, states=tuple(states))


def _measure(process: Process, problem: Problem) -> tuple[float, Floats]:
    """The memory, and each state's median. A round counts once it is forty memories long."""
    never = watch_for(process, replace(problem.event, goals=(ZERO,), stop=None, value=None))
    interpreter, rng = interpreter_for(process, never), pilot_generator(problem.budget)
    paths, real = interpreter.start.draw(rng, _PATHS), [state.real for state in process.states]
    frame = Frame(paths.states, paths.walks, paths.time)
    for length in _LENGTHS:
        gap, first, lag = length // 2 // _LAGS, ranks_of(frame.states[real]), 1
        for step in range(1, length + 1):
            check_deadline(problem.budget.deadline)
            frame, _ = interpreter.jumps.step(rng, frame, np.arange(_PATHS))
            if step == length // 2:
                first = ranks_of(frame.states[real])
            elif (
                step > length // 2
                and step % gap == 0
                and np.abs(first @ ranks_of(frame.states[real]).T).max() > FORGOTTEN
            ):
                lag = step - length // 2 + gap
        if not np.ptp(frame.states[real], axis=1).all():
            raise NotApplicable("a real state with a stationary start is not random; give it a start value")
        if _LAGS_A_ROUND * lag <= length:
            return max(lag / 2, 1.0), np.median(frame.states, axis=1)
    raise NotApplicable(
        f"the real states keep their memory for over {_LENGTHS[-1] // _LAGS_A_ROUND} steps, "
        "and may have no stationary law; give them start values"
    )


def ranks_of(states: Floats) -> Floats:
    """Unit rows for each state's rank and for its distance from the middle one, which shows a memory of volatility."""
    ranks = np.array([np.searchsorted(np.sort(row), row) for row in states], dtype=np.float64)
    rows = np.vstack([ranks, np.abs(ranks - _PATHS / 2)])
    rows -= rows.mean(axis=1, keepdims=True)
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1.0))
