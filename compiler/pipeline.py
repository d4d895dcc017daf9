"""The compiler's entry points, from a lowered program to a plan, a list of findings, a derivation or a script.

Checks, derivations and bounds are imported only when asked for, since many runs need none.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from lundberg.compiler.assumptions.moments import has_infinite_mean, moment_warnings
from lundberg.compiler.chains.stationary import start_warnings
from lundberg.compiler.chains.structure import validate
from lundberg.compiler.lowering import cautions
from lundberg.compiler.lowering.model import with_params
from lundberg.compiler.methods import by_starts, evident
from lundberg.compiler.methods.choice import choose
from lundberg.compiler.plan import Bound, Budget, Finding, NotApplicable, NoValidMethod, Outcome, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.program import Decay, Exponent, Program, Solve
from lundberg.compiler.targets.regions import tie_warnings
from lundberg.runtime.cutoff import within
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.process import Event
from lundberg.runtime.spec import Estimate, OutOfTime, Simulation

if TYPE_CHECKING:
    from lundberg.compiler.derivation.record import Derivation

_PATIENCE = 30  # seconds that `check`, `explain` and `compile` give to each of their searches


def problem_of(program: Program, name: str, budget: Budget) -> Problem:
    """The event that a query is about, whatever it asks of it."""
    match query := program.queries[name]:
        case Decay() | Solve():
            return problem_of(program, query.query, budget)
        case Exponent():
            return Problem(program.process, Event((query.target,), site=query.site), budget, "exponent")
    if not isinstance(query, Event):
        raise NotApplicable(f"`{name}` rests on other answers, so it has no event of its own")
    return Problem(program.process, query, budget)


def plan_query(program: Program, name: str, method: str, budget: Budget, proofs: bool = True) -> Plan:
    """Raises `NotApplicable` if no method is valid, `ModelFault` for a bad model, `OutOfTime` past the deadline.

    For a `solve` this is the plan of the query inside it, at the model's own params. Without `proofs`, the
    method is used even where the probability is evidently 0 or 1.
    """
    plan = within(budget.deadline, partial(_plan, program, name, method, budget, proofs))
    return replace(plan, warnings=(*cautions.about_query(program, name), *plan.warnings))


def _plan(program: Program, name: str, method: str, budget: Budget, proofs: bool) -> Plan:
    query, problem = program.queries[name], problem_of(program, name, budget)
    if isinstance(query, Solve):
        return _plan(program, query.query, method, budget, proofs)
    if not problem.of_sources:  # whose states were all listed, source by source
        validate(problem.process, problem.event)
    if isinstance(query, Exponent):
        return by_starts.in_the_long_run(problem, method, partial(choose, problem))
    if isinstance(query, Decay):
        return _plan_decay(program, name, query, problem)
    if problem.event.long_run:
        from lundberg.compiler.long_run.plan import plan_long_run

        return by_starts.in_the_long_run(
            problem, method, lambda way: plan_long_run(problem, way, lambda event: _plan_event(event, way, proofs))
        )
    return _plan_event(problem, method, proofs)


def _plan_decay(program: Program, name: str, query: Decay, problem: Problem) -> Plan:
    """From large-deviation exponents or a chain. A coordinate that steers itself has neither, and takes the grid."""
    from lundberg.compiler.methods.decay import plan_decay
    from lundberg.compiler.methods.grid.steered.plan import steers_itself

    def at(value: float) -> Problem:
        return problem_of(with_params(program, {query.param: value}), name, problem.budget)

    try:
        return plan_decay(_as_event(problem), lambda value: _as_event(at(value)), program, query)
    except NoValidMethod:
        raise
    except NotApplicable as refusal:
        if not steers_itself(problem):
            raise
        from lundberg.compiler.methods.grid.steered import decay

        try:
            return decay.plan_decay(problem, at, abs(float(program.params[query.param])) or 1.0, query.param)
        except NotApplicable as second:
            raise type(second)(f"{refusal}, and {second}") from None


def _as_event(problem: Problem) -> Problem:
    if not problem.event.long_run:
        return problem
    from lundberg.compiler.long_run.plan import as_ruin

    return as_ruin(problem)


def _plan_event(problem: Problem, method: str, proofs: bool) -> Plan:
    return _with_guards(problem, (_by_a_proof(problem) if proofs else None) or _by_a_method(problem, method))


def _with_guards(problem: Problem, plan: Plan) -> Plan:
    sampled = isinstance(plan.spec, Simulation)
    of_paths = (*start_warnings(problem.process), *tie_warnings(problem.process, problem.event)) if sampled else ()
    return replace(
        plan, warnings=(*plan.warnings, *of_paths, *moment_warnings(problem, sampled)), bounds=partial(_bounds, problem)
    )


def _by_a_proof(problem: Problem) -> Plan | None:
    if not any(walk.ends for walk in problem.process.walks):
        return evident.plan(problem)
    from lundberg.compiler.long_run import certain

    return evident.plan(problem) or certain.plan(problem)


def _by_a_method(problem: Problem, method: str) -> Plan:
    if problem.event.value is None:
        return by_starts.plan(problem, method) or choose(problem, method)
    if has_infinite_mean(problem):
        return choose(problem, method)
    from lundberg.compiler.means.plan import plan_mean

    return plan_mean(problem, method)


def _bounds(problem: Problem, log_claim: float, deadline: float) -> tuple[Bound, ...]:
    from lundberg.compiler.bounds.search import bounds_of

    try:
        return within(deadline, partial(bounds_of, problem, log_claim, deadline))
    except OutOfTime:
        return ()


def plan_with_tilt(program: Program, name: str, tilt: tuple[float, ...], budget: Budget) -> Plan:
    """The plain estimator under the user's own tilt. A `decay`, and an evident 0 or 1, need no paths and ignore it."""
    from lundberg.compiler.assumptions.rating import warnings_on
    from lundberg.compiler.methods.tilt.fixed import plan_fixed

    query, problem = program.queries[name], problem_of(program, name, budget)
    if isinstance(query, Decay):
        return plan_query(program, name, "auto", budget)
    try:
        if problem.request == "exponent" or problem.event.long_run:
            raise NotApplicable("the query is about the long run, and has no hit to tilt toward")
        validate(problem.process, problem.event)
        if not (plan := _by_a_proof(problem)):
            plan = replace(plan_fixed(problem, tilt), warnings=warnings_on(problem, tilt))
    except NotApplicable as refusal:
        raise NotApplicable(f"a tilt of your own does not apply: {refusal}") from None
    return _with_guards(problem, replace(plan, warnings=(*cautions.about_query(program, name), *plan.warnings)))


def plan_paths(program: Program, name: str, budget: Budget) -> Plan:
    """A plan whose sampler runs the one loop so that an observer sees whole paths."""
    problem = problem_of(program, name, budget)
    if problem.event.long_run:
        raise NoValidMethod("an average over all time has no paths of its own; ask `at` a late time to see some")
    problem = replace(problem, event=replace(problem.event, value=None), request="paths")
    validate(problem.process, problem.event)
    if reason := evident.why_impossible(problem):
        raise NoValidMethod(f"there are no such paths, because {reason}")
    plan = within(budget.deadline, partial(choose, problem, "auto"))
    assert isinstance(plan.spec, Simulation) and isinstance(plan.spec.sampler, PathSampler)
    sampler = replace(plan.spec.sampler, proposal=plan.spec.sampler.proposal.for_an_observer())
    return replace(plan, spec=Simulation(sampler))


def check_query(program: Program, name: str, method: str = "auto") -> list[Finding]:
    from lundberg.compiler.assumptions.checks import check

    problem = problem_of(program, name, Budget.of_seconds(_PATIENCE))
    doubts = [Finding("meant as written", "unknown", text) for text in cautions.about_query(program, name)]
    return doubts + check(problem, program.queries[name], lambda: _outcome(program, name, method, problem.budget))


def explain_query(
    program: Program, name: str, estimate: Callable[[Plan], Estimate | None], tilt: tuple[float, ...] | None
) -> tuple[Derivation, Problem]:
    """`estimate` carries out a plan briefly. A `tilt` of the user's own is rated too."""
    from lundberg.compiler.derivation.derive import derive
    from lundberg.compiler.derivation.subject import Subject

    outcome = _outcome(program, name, "auto", Budget.of_seconds(_PATIENCE))
    problem = problem_of(program, name, Budget.of_seconds(_PATIENCE))
    subject = Subject(program, estimate, lambda: _outcome(program, name, "simulate", Budget.of_seconds(_PATIENCE)))
    return derive(subject, name, problem, outcome, tilt), problem


def compile_query(program: Program, name: str) -> str:
    """The source of a Python file. Raises `NotApplicable` unless the plain tilted estimator serves the query."""
    from lundberg.compiler.standalone.scope import require_event
    from lundberg.compiler.standalone.script import script_of

    try:
        require_event(program.queries[name])
        problem = problem_of(program, name, Budget.of_seconds(_PATIENCE))
        validate(problem.process, problem.event)
        return script_of(program, name, problem)
    except NotApplicable as refusal:
        scope = "`compile` covers the probability that a steady tilt reaches half-spaces or orthants; try `run`"
        raise NotApplicable(f"`{name}` cannot be compiled: {refusal}. {scope}") from None


def _outcome(program: Program, name: str, method: str, budget: Budget) -> Outcome:
    try:
        return plan_query(program, name, method, budget)
    except (NotApplicable, OutOfTime) as obstacle:
        return obstacle
