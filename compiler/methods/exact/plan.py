"""Chooses among the exact solvers."""

from lundberg.compiler.methods.exact import chain, exponent, walk
from lundberg.compiler.plan import Plan, first_plan
from lundberg.compiler.problem import Problem


def plan(problem: Problem) -> Plan:
    if problem.request == "exponent":
        return exponent.plan(problem)
    return first_plan(lambda: chain.plan(problem), lambda: walk.plan(problem))
