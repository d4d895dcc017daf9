"""What a range says about hits: none lies outside it, and a buffer that can rise passes every level in the end."""

import math

import numpy as np

from lundberg.compiler.long_run.buffer import Unstable, buffer_of
from lundberg.compiler.long_run.dual import is_a_tail
from lundberg.compiler.long_run.subject import average_of
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.evaluate import Frame
from lundberg.runtime.formulas.expr import State, uses
from lundberg.runtime.formulas.ranges import bounds
from lundberg.runtime.spec import Computation, Estimate, Known

_ROUNDING = 1e-9  # in spreads; a smaller rise may be a 0 with rounding


def plan(problem: Problem) -> Plan | None:
    if problem.event.value is None and _is_outside(problem):
        reason = "the target lies outside the range in which the walks are held"
        return Plan("exact", f"exactly 0: {reason}", Computation(Known(Estimate(-math.inf))))
    if problem.event.value is None and _keeps_trying(problem):
        reason = "the walk is held at its end, from which it can climb to any level"
        return Plan("exact", f"exactly 1: {reason}", Computation(Known(Estimate(0.0))))
    return None


def _is_outside(problem: Problem) -> bool:
    event, ends = problem.event, np.array([[walk.low, walk.high] for walk in problem.process.walks])
    low, high = Frame(walks=ends[:, :1], time=event.first), Frame(walks=ends[:, 1:], time=event.last)
    return any(not uses(goal, State) and not bounds(goal, low, high)[1].any() for goal in event.goals)


def _keeps_trying(problem: Problem) -> bool:
    """With independent inputs of which some lead away from the end, a long enough run of those is bound to come."""
    event = problem.event
    if len(event.goals) > 1 or event.stop is not None or event.last < math.inf:
        return False
    try:
        buffer = buffer_of(average_of(problem))
    except Unstable as runaway:
        buffer = runaway.buffer
    except NotApplicable:
        return False
    if buffer is None or buffer.kernel.process.states or len(buffer.walk.ends) > 1:
        return False
    kernel, ((sign, _),) = buffer.kernel, buffer.walk.ends
    rising = kernel.noise is not None or sign * kernel.drift[0, 0] > 0
    for hulls in (kernel.table.supports[law] for law in kernel.law):
        rising |= sum((sign * hull.vertices).max() for hull in hulls) > _ROUNDING * kernel.spreads[0]
        rising |= any((sign * hull.rays > 0).any() for hull in hulls)
    return bool(rising) and is_a_tail(buffer.average.condition, sign)
