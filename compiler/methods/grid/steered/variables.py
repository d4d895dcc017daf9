"""The variables on which a query rests."""

from lundberg.compiler.algebra import substitute
from lundberg.compiler.chains.dependence import event_formulas
from lundberg.compiler.plan import NotApplicable
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import relevant_variables
from lundberg.runtime.formulas.expr import FALSE, ONE, State, Time, Walk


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
