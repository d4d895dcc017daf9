"""Chooses among the exact solvers."""

from lundberg.compiler.methods.exact import chain, exponent, one_way, parts, walk
from lundberg.compiler.methods.exact.question import question_of, varying_in_time
from lundberg.compiler.plan import Plan, first_plan
from lundberg.compiler.problem import Problem


def plan(problem: Problem) -> Plan:
    if problem.request == "exponent":
        return exponent.plan(problem)
    return first_plan(lambda: _by_states(problem), lambda: walk.plan(problem))


def _by_states(problem: Problem) -> Plan:
    if timed_part := varying_in_time(problem.process, problem.event):
        from lundberg.compiler.methods.exact import timed  # SciPy's integrators are slow to import

        return timed.plan(*timed_part, problem.budget.deadline)
    question, deadline = question_of(problem.process, problem.event), problem.budget.deadline
    return parts.plan(question, deadline) or one_way.plan(question, deadline) or chain.plan(question, deadline)
