"""Takes the first method of the table that applies, unless a short pilot shows that a later one does better.

A computed value, and a tilt that is efficient by a theorem, need no pilot. Nor does a query without a horizon, where
the later methods are only fallbacks. Otherwise a later method is planned too if that takes less work than the best run
so far would, or if that run is in doubt.
"""

import math
import time
from dataclasses import replace
from importlib import import_module

from lundberg.compiler.methods.audition import Audition, audition
from lundberg.compiler.methods.table import METHODS, Method
from lundberg.compiler.plan import NotApplicable, NoValidMethod, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.process import ModelFault
from lundberg.runtime.spec import Computation, OutOfTime, Simulation

OTHER_KIND = "does not answer this kind of query"
_RIVALS_SHARE = 0.5  # of the time that is left, so that the plan in hand can still run
_USUAL_DRAWS = 20  # of a path, for which the table gives the work of planning
_HANDICAP = 3  # of a later method, whose weights are less even, so that a short pilot flatters it
_DOUBTED = 1e9  # steps that it is worth to be rid of a doubt: about half of the default time limit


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
    for place, method in enumerate(candidates):
        try:
            plan = _plan_by(method, problem)
            if asked == "simulate" and isinstance(plan.spec, Computation):
                raise NotApplicable("it would compute the value, and a simulation was asked for")
        except NoValidMethod:
            raise
        except NotApplicable as refusal:
            refusals.setdefault(str(refusal), []).append(method.name)
        else:
            rivals = [rival for rival in candidates[place + 1 :] if rival.planning < math.inf]
            plan = _best_of(plan, rivals, problem) if rivals and _needs_a_pilot(plan, problem) else plan
            return replace(plan, passed_over=(*_lines(refusals), *plan.passed_over))
    raise NotApplicable("; ".join(_lines(refusals)))


def _needs_a_pilot(plan: Plan, problem: Problem) -> bool:
    if isinstance(plan.spec, Computation) or problem.request != "event" or problem.event.last == math.inf:
        return False
    if plan.method != "tilt" or plan.findings or plan.warnings:
        return True
    return any(len(piece.levels) > 1 for goal in problem.targets.goals for piece in goal)


def _best_of(first: Plan, rivals: list[Method], problem: Problem) -> Plan:
    """Its `passed_over` says what became of the others."""
    budget, now = problem.budget, time.monotonic()
    hurried = replace(budget, deadline=now + _RIVALS_SHARE * (budget.deadline - now))
    size = _size(problem)
    tried, refusals = list[Audition](), dict[str, list[str]]()
    try:
        tried.append(audition(first, hurried))
        for method in rivals:
            if min(_cost(own, tried) for own in tried) > method.planning * size:
                try:
                    plan = _plan_by(method, replace(problem, budget=hurried))
                    tried += [audition(plan, hurried)] if isinstance(plan.spec, Simulation) else []
                except (NotApplicable, ModelFault) as refusal:
                    reason = refusal.message if isinstance(refusal, ModelFault) else str(refusal)
                    refusals.setdefault(reason, []).append(method.name)
    except OutOfTime:
        if not tried:
            return first
    best = min(tried, key=lambda own: _cost(own, tried))
    losers = [f"{own.plan.method} applies, but {_flaw(own, tried)}" for own in tried if own is not best]
    note = f"a pilot shows that {_outlook(best)}" + ", too little to repay planning another method" * (
        _cost(best, tried) <= size * min(method.planning for method in rivals)
    )
    return replace(best.plan, notes=(*best.plan.notes, note), passed_over=(*losers, *_lines(refusals)))


def _size(problem: Problem) -> float:
    """By which planning takes more work than usual, as each pilot's path has more draws."""
    draws = sum(len(rule.drawings) for rule in problem.process.rules)
    return max(draws * (1 if problem.process.continuous else problem.event.last) / _USUAL_DRAWS, 1.0)


def _cost(own: Audition, tried: list[Audition]) -> float:
    if any(other.refutes(own) for other in tried):
        return math.inf
    return own.work * (1 if own is tried[0] else _HANDICAP) + _DOUBTED * _is_doubted(own.plan)


def _is_doubted(plan: Plan) -> bool:
    return any("trust" in warning or "too low" in warning for warning in plan.warnings)


def _flaw(own: Audition, tried: list[Audition]) -> str:
    for other in tried:
        if other.refutes(own):
            factor = math.exp(min(other.log_value - own.log_value, 700))
            return f"it misses a way into the target, as the pilot of {other.plan.method} is {factor:.2g} times higher"
    return "its value would be in doubt" if _is_doubted(own.plan) else f"a pilot shows that {_outlook(own)}"


def _outlook(own: Audition) -> str:
    return f"its run takes about {float(f'{own.work:.1g}'):,.0f} steps of paths" if own.hits else "its paths seldom hit"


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
