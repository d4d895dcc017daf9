"""Takes the first method of the table that applies."""

from dataclasses import replace
from importlib import import_module

from lundberg.compiler.methods.table import METHODS, Method
from lundberg.compiler.plan import NotApplicable, NoValidMethod, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.spec import Computation

OTHER_KIND = "does not answer this kind of query"


def choose(problem: Problem, asked: str) -> Plan:
    """The plan's `passed_over` says why each method before it did not apply."""
    serving = [method for method in METHODS if problem.request in method.serves]
    candidates = [method for method in serving if _allows(asked, method)]
    if not candidates:
        names = " or ".join(method.name for method in serving)
        raise NotApplicable(f"the method {asked} {OTHER_KIND}; use {names}")
    if len(candidates) == 1:
        problem = replace(problem, budget=replace(problem.budget, alone=True))
    refusals: dict[str, list[str]] = {}
    for method in candidates:
        try:
            plan = _plan_by(method, problem)
            if asked == "simulate" and isinstance(plan.spec, Computation):
                raise NotApplicable("it would compute the value, and a simulation was asked for")
            return replace(plan, passed_over=tuple(_lines(refusals)))
        except NoValidMethod:
            raise
        except NotApplicable as refusal:
            refusals.setdefault(str(refusal), []).append(method.name)
    raise NotApplicable("; ".join(_lines(refusals)))


def _allows(asked: str, method: Method) -> bool:
    return method.simulates if asked == "simulate" else asked in ("auto", method.name)


def _plan_by(method: Method, problem: Problem) -> Plan:
    """A method is imported only when its turn comes, which keeps the start of a run short."""
    plan: Plan = import_module(f"{__package__}.{method.name.replace('-', '_')}.plan").plan(problem)
    return plan


def _lines(refusals: dict[str, list[str]]) -> list[str]:
    """One for each reason, with the methods that give it."""
    return [
        f"{' and '.join(names)} {'does' if len(names) == 1 else 'do'} not apply: {reason}"
        for reason, names in refusals.items()
    ]
