"""Chooses among the grids."""

from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem


def plan(problem: Problem) -> Plan:
    raise NotApplicable("no grid serves this model")
