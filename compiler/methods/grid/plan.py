"""Chooses among the grids."""

from lundberg.compiler.methods.grid.steered import plan as steered
from lundberg.compiler.methods.grid.totals import plan as totals
from lundberg.compiler.plan import NotApplicable, Plan, first_plan
from lundberg.compiler.problem import Problem


def plan(problem: Problem) -> Plan:
    if problem.budget.counts_paths and not problem.budget.alone:
        raise NotApplicable("a number of paths was asked for")
    if steered.steers_itself(problem):
        return steered.plan(problem)
    return first_plan(lambda: totals.plan(problem), lambda: steered.plan(problem))
