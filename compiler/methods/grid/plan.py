"""Chooses among the grids."""

from lundberg.compiler.methods.grid.totals import plan as totals
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem


def plan(problem: Problem) -> Plan:
    if problem.budget.counts_paths and not problem.budget.alone:
        raise NotApplicable("a number of paths was asked for")
    return totals.plan(problem)
