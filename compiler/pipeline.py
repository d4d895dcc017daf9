"""The compiler's entry points, from a lowered program to a plan or a list of findings."""

from dataclasses import replace

from lundberg.compiler.assumptions.moments import moment_warnings
from lundberg.compiler.chains.structure import validate
from lundberg.compiler.methods import evident
from lundberg.compiler.methods.table import FOR_EVENTS, FOR_EXPONENTS, choose
from lundberg.compiler.plan import Budget, Finding, NoValidMethod, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import Decay, Exponent, Program, Rebuild, Solve
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.process import Event
from lundberg.runtime.spec import Simulation


def problem_of(program: Program, name: str, budget: Budget) -> Problem:
    """The event that a query is about, whatever it asks of it."""
    match query := program.queries[name]:
        case Decay() | Solve():
            return problem_of(program, query.query, budget)
        case Exponent():
            return Problem(program.process, Event((query.target,), site=query.site), budget)
    return Problem(program.process, query, budget)


def plan_query(program: Program, name: str, rebuild: Rebuild, method: str, budget: Budget) -> Plan:
    """Raises `NotApplicable` if no method is valid, `ModelFault` for a bad model, `OutOfTime` past the deadline.

    For a `solve` this is the plan of the query inside it, at the model's own params.
    """
    query, problem = program.queries[name], problem_of(program, name, budget)
    if isinstance(query, Solve):
        return plan_query(program, query.query, rebuild, method, budget)
    validate(problem.process, problem.event)
    if isinstance(query, Exponent):
        return choose(FOR_EXPONENTS, problem, method)
    if isinstance(query, Decay):
        from lundberg.compiler.methods.decay import plan_decay

        return plan_decay(
            problem, lambda value: problem_of(rebuild({query.param: value}), name, budget), program, query
        )
    return plan_event(problem, method)


def plan_event(problem: Problem, method: str) -> Plan:
    plan = evident.plan(problem) or choose(FOR_EVENTS, problem, method)
    return replace(plan, warnings=(*plan.warnings, *moment_warnings(problem)))


def plan_paths(program: Program, name: str, budget: Budget) -> Plan:
    """A plan whose sampler runs the one loop so that an observer sees whole paths."""
    problem = problem_of(program, name, budget)
    problem = replace(problem, event=replace(problem.event, value=None))
    validate(problem.process, problem.event)
    if reason := evident.why_impossible(problem):
        raise NoValidMethod(f"there are no such paths, because {reason}")
    plan = choose([method for method in FOR_EVENTS if method.draws_paths], problem, "auto")
    assert isinstance(plan.spec, Simulation) and isinstance(plan.spec.sampler, PathSampler)
    sampler = replace(plan.spec.sampler, proposal=plan.spec.sampler.proposal.for_an_observer())
    return replace(plan, spec=Simulation(sampler))


def check_query(program: Program, name: str, rebuild: Rebuild, method: str = "auto") -> list[Finding]:
    from lundberg.compiler.assumptions.checks import check

    problem = problem_of(program, name, Budget.of_seconds(30))
    return check(problem, program.queries[name], lambda: plan_query(program, name, rebuild, method, problem.budget))
