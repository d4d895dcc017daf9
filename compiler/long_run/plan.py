"""Takes the first form of a long-run average that applies."""

from collections.abc import Callable

from lundberg.compiler.long_run import listed
from lundberg.compiler.long_run.subject import average_of
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem


def plan_long_run(problem: Problem, method: str, plan_event: Callable[[Problem], Plan]) -> Plan:
    """`plan_event` plans an ordinary event by the method that was asked for."""
    average = average_of(problem)
    if method not in ("auto", "exact"):
        raise NotApplicable(f"the method {method} does not answer this kind of query; use exact")
    return listed.plan(average)
