"""Chooses between ladder heights, which are faster but make no paths, and the general mixture."""

from lundberg.compiler.methods.big_jump import ladder, mixture
from lundberg.compiler.plan import Plan, first_plan
from lundberg.compiler.problem import Problem


def plan(problem: Problem) -> Plan:
    if problem.request == "paths":
        return mixture.plan(problem)
    return first_plan(lambda: ladder.plan(problem), lambda: mixture.plan(problem))
