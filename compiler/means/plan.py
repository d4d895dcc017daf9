"""The plan for a conditional mean: the event's own, or one sampler for each stratum."""

import math
from dataclasses import replace

import numpy as np

from lundberg.compiler.algebra import substitute
from lundberg.compiler.means.cuts import NEGLIGIBLE
from lundberg.compiler.means.formula import SumRay
from lundberg.compiler.means.last_jump import on_the_border
from lundberg.compiler.means.refinement import Refinement
from lundberg.compiler.means.strata import Stratum, plan_event, plan_toward
from lundberg.compiler.means.survey import sampler_of, survey
from lundberg.compiler.methods.lingering import lingering_warnings
from lundberg.compiler.plan import Finding, NotApplicable, Plan, Status
from lundberg.compiler.problem import Problem
from lundberg.compiler.words import combination, count, first_few
from lundberg.compiler.writing import Unwritable, Writer
from lundberg.runtime.formulas.expr import TRUE, Const, Expr, Time
from lundberg.runtime.means.stratified import Share, StratifiedMean
from lundberg.runtime.spec import Computation, Estimate, Known, Simulation

_FINDING = "aimed at value × event"
_LEAST_RATE, _MOST_RATE = 1 / 64, 8.0  # a stratum's paths for each root; the least allows for a pilot that misjudged it
_ORDINARY = 100.0  # squares of values within exp(±this) are far from the ends of doubles


def plan_mean(problem: Problem, method: str) -> Plan:
    event = problem.event
    assert event.value is not None
    if event.first == event.last:
        value = substitute(event.value, {Time(): Const(event.last)})
    else:
        value = on_the_border(problem, event.value)
    if value != event.value:
        problem = replace(problem, event=replace(event, value=value))
    base = plan_event(problem, method)
    if isinstance(base.spec, Computation):
        return base
    base = replace(base, warnings=(*base.warnings, *lingering_warnings(problem)))
    try:
        whole = Stratum(problem.event.value or TRUE, {}, (), survey(problem, base), base)
    except NotApplicable as obstacle:
        return _judged(base, "unknown", f"the formula's mass was not looked for, as {obstacle}")
    if isinstance(whole.formula, Const):  # the pilot has shown that the event is possible
        return _known(float(whole.formula.value), "the formula is the same at every hit")
    refinement = Refinement(problem, "simulate" if method == "auto" else method, whole)
    if method != "plain":  # which is aimed nowhere
        refinement.refine()
    if not refinement.strata:
        return _known(0.0, "no mix of the model's moves reaches a hit at which the formula is anything else")
    found = _assembled(refinement, whole)
    if method not in ("auto", "simulate", found.method):
        raise NotApplicable(f"{method} does not apply: the event is sure, and the mean has no rare part to aim at")
    if detail := _doubt(refinement):
        return replace(_judged(found, "fails", detail), warnings=(*found.warnings, f"do not trust the value: {detail}"))
    return _judged(found, "holds", _division(refinement))


def _doubt(refinement: Refinement) -> str | None:
    cause = "time ran out before the pilots had looked" if refinement.late else "no sampler could be aimed"
    if missed := refinement.out_of_reach():
        places = first_few([_place(refinement.problem, along) for along in missed], " or ")
        return f"much of the mean may lie {places}, and {cause} there"
    if unsearched := refinement.unsearched():
        places = first_few([_place(refinement.problem, ray) for ray in unsearched], " or ")
        return f"a rare move may carry much of the mean to {places}, and {cause} there"
    for stratum, bound in refinement.refuted():
        places = " and ".join(_place(refinement.problem, along) for along in stratum.heading)
        return f"part of the mean lies {places}, and its sampler misses a way there ({bound.source})"
    return None


def _known(value: float, reason: str) -> Plan:
    estimate = Estimate(math.log(abs(value)) if value else -math.inf, sign=-1 if value < 0 else 1)
    return Plan("exact", f"{value:.6g}, because {reason}", Computation(Known(estimate)))


def _judged(plan: Plan, status: Status, detail: str) -> Plan:
    return replace(plan, findings=(*plan.findings, Finding(_FINDING, status, detail)), notes=(*plan.notes, detail))


def _assembled(refinement: Refinement, whole: Stratum) -> Plan:
    base, strata, problem = whole.plan, refinement.strata, refinement.problem
    assert base is not None
    log_unit = refinement.log_mean - whole.survey.log_probability if refinement.log_mean > -math.inf else 0.0
    if strata[0].plan is base and abs(log_unit) < _ORDINARY:
        return base
    plans = {s: s.plan or plan_toward(problem, s.heading, s.conditions, refinement.method) for s in strata}
    shares = [Share(sampler_of(plans[stratum]), rate) for stratum, rate in _rates(refinement, whole).items()]
    own = next((plans[stratum] for stratum in strata if not stratum.heading), None)
    sampler = StratifiedMean(sampler_of(own or base), own is not None, tuple(shares), log_unit)
    main = plans[max(strata, key=lambda stratum: stratum.log_moment(1))]
    relevant = [base, *(plans[s] for s in strata if s.log_moment(2) > refinement.log_mean + NEGLIGIBLE)]
    return replace(
        base,
        method=main.method,
        summary=main.summary + f", for the largest of {len(strata)} strata" * (len(strata) > 1),
        source=main.source,
        passed_over=main.passed_over,
        spec=Simulation(sampler),
        warnings=tuple(dict.fromkeys(warning for part in relevant for warning in part.warnings)),
    )


def _rates(refinement: Refinement, whole: Stratum) -> dict[Stratum, float]:
    """Neyman's allocation: paths go as the standard deviation, relative to the mean, over the root of their cost."""
    log_mean, event = refinement.log_mean, whole.survey
    variances = {
        s: math.exp(2 * (s.log_moment(2) - log_mean)) * s.survey.second_moment if log_mean > -math.inf else 1.0
        for s in refinement.strata
    }
    own = event.second_moment - 1 + sum(variance for s, variance in variances.items() if not s.heading)
    needs = {s: math.sqrt(variance / s.survey.cost) for s, variance in variances.items() if s.heading}
    unit = max(math.sqrt(max(own, 0.0) / event.cost), max(needs.values(), default=0.0) / _MOST_RATE)
    rates = {stratum: max(need / unit, _LEAST_RATE) for stratum, need in needs.items()}
    return {stratum: round(rate) if rate > 1 else rate for stratum, rate in rates.items()}


def _division(refinement: Refinement) -> str:
    aims = dict.fromkeys(along for stratum in refinement.strata for along in stratum.heading)
    if not aims:
        return "a pilot finds the mass of value × event among the usual hits, so the same paths give both parts"
    places = first_few([_place(refinement.problem, along) for along in aims], " and ")
    samplers = count(sum(bool(stratum.heading) for stratum in refinement.strata), "further sampler")
    return f"the usual hits would miss much of value × event, so the numerator has {samplers}, aimed {places}"


def _place(problem: Problem, along: SumRay | Expr) -> str:
    writer = Writer(problem.process)
    try:
        if not isinstance(along, SumRay):
            return f"where {writer.formula(along)}"
    except Unwritable:
        return "in a rare branch of the formula"
    factors = np.array([factor for _, factor in along.terms])
    sum_of = combination(factors * np.sign(factors[0]), [writer.formula(leaf) for leaf, _ in along.terms])
    return f"where {sum_of} is unusually {'high' if factors[0] > 0 else 'low'}"
