"""A probability as a sum over the outcomes of the random starts: P = Σ P(start) · P(event | start).

Given its start, a model with a few scenarios for a parameter or for a capital is an ordinary one, with an exact value
or a tilt of its own. The starts are taken from the likeliest on, until the mass of the rest is negligible against the
sum. Paths go to each start as the root of its second moment, which a pilot measures, and a few go to all alike.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lundberg.compiler.algebra import number, substitute
from lundberg.compiler.chains.chain import LOG_NEAR_UNDERFLOW, UNDERFLOW
from lundberg.compiler.chains.dependence import event_formulas, part_moving, rule_with
from lundberg.compiler.chains.stationary import drawn_law, start_warnings
from lundberg.compiler.laws.starts import drawn_variables, opening_rule
from lundberg.compiler.methods import evident
from lundberg.compiler.methods.choice import choose
from lundberg.compiler.plan import Finding, NotApplicable, NoValidMethod, Plan, first_plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import relevant_variables
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.words import count, first_few
from lundberg.runtime.formulas.expr import Expr, Leaf, State
from lundberg.runtime.methods.by_starts import ByStarts
from lundberg.runtime.numerics.logs import log_sum
from lundberg.runtime.process import Drawn, Process, Rule, StateVariable
from lundberg.runtime.spec import Computation, Estimate, Known, Simulation, check_deadline

_QUICK = ("exact", "tilt", "big-jump")  # the others need long pilots, and draw the starts themselves
_MOST_STARTS = 200  # each is planned as a query of its own
_NEGLIGIBLE = math.log(1e-9)  # the mass of the starts that are left out, as a share of the sum
_MATTERS = math.log(1e-3)  # a start whose whole mass is below this share of the sum passes on no warnings
_PILOT_ROOTS = 128  # a rough second moment costs only variance
_EVEN = 0.03  # of the paths, in case a pilot has misjudged a start


@dataclass(frozen=True)
class _Part:
    log_mass: float
    plan: Plan
    estimate: Estimate  # given the start; from a pilot if the plan simulates
    log_root_square: float  # of the mean square of a root's weight


def plan(problem: Problem, method: str) -> Plan | None:
    """None if the methods need no such help, or if some start has no quick plan."""
    opening = opening_rule(problem.process)
    if opening is None or method not in ("auto", "simulate", *_QUICK) or _is_one_chain(problem, opening):
        return None
    try:
        parts = _parts(problem, opening, method)
    except NotApplicable:
        return None
    found = _assembled(problem, parts)
    return None if method == "simulate" and isinstance(found.spec, Computation) else found


def in_the_long_run(problem: Problem, method: str, plan_by: Callable[[str], Plan]) -> Plan:
    """Paths never forget a drawn state that does not move, and only a listed chain can weigh its rare values."""
    process, moving = problem.process, _moving(problem.process)
    read = relevant_variables(process, *event_formulas(problem.event))
    states = [process.states[leaf.index] for leaf in read if isinstance(leaf, State) and leaf.index not in moving]
    if not (kept := [state.name for state in states if isinstance(state.start, Drawn)]):
        return plan_by(method)
    with suppress(NotApplicable):
        if method in ("auto", "exact"):
            return plan_by("exact")
    what = "a long-run law" if problem.event.long_run else "an exponent"
    raise NoValidMethod(
        f"`{kept[0]}` keeps its random start for ever, so each of its values has {what} of its own; "
        "make it a param and sweep it, or ask at a fixed time"
    )


def _is_one_chain(problem: Problem, opening: Rule) -> bool:
    """Whether the drawn starts are no more than the first law of a chain that the methods can take whole."""
    process, drawn = problem.process, {change.index for change in opening.states}
    free = [index for index, state in enumerate(process.states) if state.start is None]
    if opening.increments or any(process.states[i].real for i in drawn) or drawn & set(part_moving(process, free).kept):
        return False
    return not problem.has_walks_to_tilt or drawn <= _moving(process)


def _moving(process: Process) -> set[int]:
    return {change.index for rule in process.rules for change in rule.states}


def _parts(problem: Problem, opening: Rule, method: str) -> list[_Part]:
    law = drawn_law(problem.process, opening)
    order = np.argsort(-law.log_probabilities, kind="stable")
    left = np.logaddexp.accumulate(law.log_probabilities[order[::-1]])[::-1]  # the mass from each start on
    if law.size > _MOST_STARTS and left[_MOST_STARTS] > _NEGLIGIBLE:
        raise NotApplicable("there are too many starts")
    parts, log_total = list[_Part](), -math.inf
    for place, log_left in zip(order, left, strict=True):
        if log_left < log_total + _NEGLIGIBLE:
            break
        if len(parts) == _MOST_STARTS:
            raise NotApplicable("too many starts matter")
        check_deadline(problem.budget.deadline)
        given = _given(problem, opening, law.values[:, place].tolist())
        parts.append(_part(given, float(law.log_probabilities[place]), method))
        log_total = float(np.logaddexp(log_total, parts[-1].log_mass + parts[-1].estimate.log_value))
    if law.lossy and log_total < LOG_NEAR_UNDERFLOW:
        raise NotApplicable(UNDERFLOW)
    return parts


def _given(problem: Problem, opening: Rule, values: list[float]) -> Problem:
    """The problem from one start. A real state that never moves becomes a constant, and leaves a label in its place."""
    process, event, moving = problem.process, problem.event, _moving(problem.process)
    states, walks, constants = list(process.states), list(process.walks), dict[Leaf, Expr]()
    for change, value in zip(opening.states, values, strict=False):
        states[change.index] = state = replace(states[change.index], start=value)
        if state.real and change.index not in moving:
            states[change.index] = StateVariable(state.name, 0, 0, 0.0, state.site, labels=(f"{value:.12g}",))
            constants[State(change.index, whole=False)] = number(value)
    for change, value in zip(opening.increments, values[len(opening.states) :], strict=True):
        walks[change.index] = replace(walks[change.index], start=number(value))

    def filled(formulas: tuple[Expr, ...]) -> tuple[Expr, ...]:
        return tuple(substitute(formula, constants) for formula in formulas)

    process = replace(
        process,
        states=tuple(states),
        walks=tuple(walks),
        stages=tuple(tuple(rule_with(rule, constants) for rule in stage) for stage in process.stages),
        drift=filled(process.drift),
        noise=process.noise and tuple(map(filled, process.noise)),
    )
    event = replace(event, goals=filled(event.goals), stop=event.stop and substitute(event.stop, constants))
    return replace(problem, process=process, event=event)


def _part(given: Problem, log_mass: float, method: str) -> _Part:
    allowed = {"auto": _QUICK, "simulate": _QUICK[1:]}.get(method, (method,))
    found = evident.plan(given) or first_plan(*(partial(choose, given, name) for name in allowed))
    if isinstance(found.spec, Computation):
        estimate = found.spec.solver.solve(given.budget.deadline)
        return _Part(log_mass, found, estimate, estimate.log_value)
    logs = found.spec.sampler.sample(pilot_generator(given.budget), _PILOT_ROOTS, given.budget.deadline).log_weights
    log_mean, log_square = (float(log_sum(power * logs)) - math.log(_PILOT_ROOTS) for power in (1, 2))
    found = replace(found, warnings=(*found.warnings, *start_warnings(given.process)))
    return _Part(log_mass, found, Estimate(log_mean), log_square / 2)


def _assembled(problem: Problem, parts: list[_Part]) -> Plan:
    logs = np.array([part.log_mass + part.estimate.log_value for part in parts])
    log_total = float(log_sum(logs))
    shares = np.exp(logs - log_total) if log_total > -math.inf else np.zeros(len(parts))
    simulated = [place for place, part in enumerate(parts) if isinstance(part.plan.spec, Simulation)]
    main = parts[max(simulated or range(len(parts)), key=logs.__getitem__)].plan
    names = first_few([f"`{variable.name}`" for variable in drawn_variables(problem.process)], " and ")
    relevant = [part for part in parts if part.log_mass > log_total + _MATTERS]
    warnings = (warning for part in relevant for warning in (*part.plan.warnings, *part.estimate.warnings))
    error = float(shares @ [part.estimate.rel_error for part in parts])
    detail = f"the query is answered for each of {count(len(parts), 'start')}, and no other has a mass that counts"
    return Plan(
        main.method,
        f"a sum over {count(len(parts), 'start')} of {names}; for the {'main simulated' if simulated else 'largest'} "
        f"term, {main.summary}",
        Simulation(_sampler(parts)) if simulated else Computation(Known(Estimate(log_total, error))),
        source=main.source,
        findings=(Finding("every start", "holds", detail),),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _sampler(parts: list[_Part]) -> ByStarts:
    known = [part for part in parts if isinstance(part.plan.spec, Computation)]
    log_known = float(log_sum(np.array([part.log_mass + part.estimate.log_value for part in known])))
    rows = [
        (part.plan.spec.sampler, part.log_mass, part.log_mass + part.log_root_square)
        for part in parts
        if isinstance(part.plan.spec, Simulation)
    ]
    samplers, log_factors, log_needs = zip(
        *rows, *[(None, log_known, log_known)] * (log_known > -math.inf), strict=True
    )
    needs = np.exp(np.array(log_needs) - max(*log_needs, -1e300))
    chances = (1 - _EVEN) * needs / max(needs.sum(), 1.0) + _EVEN / len(needs)
    return ByStarts(samplers, np.array(log_factors), chances / chances.sum())
