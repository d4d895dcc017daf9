"""The variables on which a query rests."""

from dataclasses import replace

from lundberg.compiler.algebra import substitute
from lundberg.compiler.chains.dependence import event_formulas
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import relevant_variables
from lundberg.runtime.formulas.expr import FALSE, ONE, ZERO, State, Time, Walk
from lundberg.runtime.process import Process


def variables_of(problem: Problem) -> tuple[State | Walk, list[State]]:
    """The one continuous coordinate, and the integer states beside it."""
    process, event = problem.process, problem.event
    if len(event.goals) > 1:
        raise NotApplicable("the query has several targets")
    value = [substitute(event.value, {Time(): ONE})] if event.value else []
    read = relevant_variables(process, *event_formulas(event)[: len(event.goals)], event.stop or FALSE, *value)
    if Time() in read:
        raise NotApplicable("the target or a rule depends on `t`")
    states = [leaf for leaf in read if isinstance(leaf, State) and leaf.whole]
    lines = [leaf for leaf in read if isinstance(leaf, State | Walk) and leaf not in states]
    if len(lines) != 1:
        raise NotApplicable(f"a grid needs one continuous coordinate, and the query rests on {len(lines) or 'none'}")
    return lines[0], states


def with_start_at_0(process: Process, own: State | Walk) -> Process:
    """For what does not depend on the coordinate's start."""
    walks = tuple(replace(walk, start=ZERO) if Walk(i) == own else walk for i, walk in enumerate(process.walks))
    index = -1 if isinstance(own, Walk) else own.index
    states = tuple(replace(state, start=0.0) if i == index else state for i, state in enumerate(process.states))
    return replace(process, walks=walks, states=states)
