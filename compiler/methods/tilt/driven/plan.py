"""Chooses between the steady and the timed members, by a pilot."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lundberg.compiler.driven.analysis import DrivenModel
from lundberg.compiler.driven.flows import fitted_flow
from lundberg.compiler.driven.twist import noisy_walks, twisted, widened
from lundberg.compiler.methods.tilt.driven.members import Members, steady_members
from lundberg.compiler.methods.tilt.driven.outset import Starts
from lundberg.compiler.methods.tilt.driven.timed import timed_members
from lundberg.compiler.plan import Finding, NotApplicable, NoValidMethod, Plan
from lundberg.compiler.problem import Problem
from lundberg.compiler.stepping.motion import approximations
from lundberg.compiler.stepping.pilots import pilot_generator
from lundberg.compiler.targets.regions import watch_for
from lundberg.runtime.formulas.expr import Time, Walk, uses
from lundberg.runtime.loop import PathSampler
from lundberg.runtime.methods.tilt.even_flow import EvenFlow
from lundberg.runtime.methods.tilt.twisted import Twisted
from lundberg.runtime.numerics.logs import effective_size, log_sum
from lundberg.runtime.paths.flow import CHORD_ERROR
from lundberg.runtime.spec import Simulation

_SOURCE = "Collamore (2002), Importance sampling techniques for the multidimensional ruin problem"
_PILOT = 1000  # paths, for each plane that meets at the dominating point
_LEAST_SHARE, _SHARE_OF_A_PLANE = 1 / 300, 1 / 15  # of the bound, as for a finite chain; a corner takes more off it
_GOOD, _FEWEST_HITS = 10.0, 3.0  # a relative variance that ends the search; and equal hits that a pilot must be worth
_LOOKS, _LONGEST_STRIDE = 10, 16  # at the target in a usual path; fewer would run further past the hit
_FLOW_SHARE = 0.03  # of the wanted error; a relative error in the rates moves the value by the exponent times it
_LANES = 8192  # a twisted rule is many small formulas, whose calls a wide block repays
_RATES_SUMMED = (
    "the weights integrate a rate that changes between events, by Runge–Kutta steps that stay within about "
    f"{CHORD_ERROR:g} of its integral; the interval leaves this error out"
)
_TIMED = "The tilt that runs has the form below, with coefficients that change with the time left until the hit"
_FAR_BELOW = "tilted paths find the probability far below its bound, so they may miss a way into the target"


@dataclass(frozen=True)
class _Tried:
    members: Members
    sampler: PathSampler
    log_bound: float
    log_value: float
    variance: float  # relative


def plan_driven(problem: Problem) -> Plan:
    if len(problem.event.goals) > 1:
        raise NotApplicable("tilting toward several targets needs a finite chain")
    model, reasons, tried = DrivenModel(problem), list[str](), list[_Tried]()
    for members in _candidates(model, reasons):
        try:
            tried.append(_piloted(model, members))
        except NotApplicable as refusal:
            reasons.append(str(refusal))
        if tried and (tried[-1].variance < _GOOD or problem.event.first == problem.event.last):
            break
    if not tried:
        raise NotApplicable(", and ".join(dict.fromkeys(reasons)))
    best = min(tried, key=lambda each: each.variance)
    proposal, below = best.sampler.proposal, max(math.exp(best.log_bound - best.log_value), 1)
    assert isinstance(proposal, Twisted)
    near = f"a pilot finds the probability at 1/{below:.0f} of its Chernoff bound"
    return Plan(
        "tilt",
        best.members.summary,
        Simulation(best.sampler),
        source=_SOURCE,
        findings=(Finding("near its bound", "holds", f"{near}, so little is left for another route"),),
        warnings=_warnings(problem, proposal),
        notes=(_TIMED,) if np.isfinite(best.members.potentials.ends).any() else (),
        log_asymptote=best.log_bound,
        likeliest=best.members.likeliest,
    )


def _warnings(problem: Problem, proposal: Twisted) -> tuple[str, ...]:
    found = () if isinstance(proposal.interpreter.flow, EvenFlow) else approximations(proposal.interpreter)
    if found and not any(uses(drift, Walk, Time) for drift in problem.process.drift):
        return (_RATES_SUMMED,)
    return found


def _candidates(model: DrivenModel, reasons: list[str]) -> Iterator[Members]:
    """The likelier kind first. Steady members know nothing of a target on the chain, and then only cover late hits."""
    event, steady = model.problem.event, None
    for kind in ("timed", "steady") if event.first == event.last else ("steady", "timed"):
        try:
            if kind == "timed":
                yield timed_members(model, steady)
            elif (steady := steady_members(model)) and not model.aims_at_drivers:
                yield steady
        except NoValidMethod:
            raise
        except NotApplicable as refusal:
            reasons.append(str(refusal))


def _piloted(model: DrivenModel, members: Members) -> _Tried:
    problem, transfer = model.problem, members.transfer
    watch = watch_for(problem.process, problem.event, problem.targets)
    outset, log_bounds = Starts(model, transfer).outset(members.potentials, watch)
    interpreter = twisted(transfer.form, members.leanings, members.thetas, members.columns, watch)
    if interpreter.flow:
        point = np.r_[outset.states[:, 0], log_bounds.argmax(), 0.0, model.origin + watch.walk_scales, 0.0]
        error = _FLOW_SHARE * problem.budget.rel_error / max(-float(log_bounds.max()), 1.0)
        flow = fitted_flow(interpreter.flow, widened(watch), point, members.time or 1.0, error)
        interpreter = replace(interpreter, flow=flow)
    proposal = Twisted(
        interpreter=interpreter,
        watch=widened(watch),
        outset=outset,
        potentials=members.potentials,
        pulls=(members.thetas * noisy_walks(problem.process)).T,
        patience=members.patience,
        stride=int(np.clip(members.moves / _LOOKS, 1, _LONGEST_STRIDE)),
    )
    sampler, planes = PathSampler(proposal, lanes=_LANES), max(members.planes, 1)
    logs = sampler.sample(pilot_generator(problem.budget), _PILOT * planes, problem.budget.deadline).log_weights
    total, log_bound = float(log_sum(logs)), min(float(log_bounds.max()), 0.0)
    log_value, hits = total - math.log(len(logs)), effective_size(logs)
    if hits < _FEWEST_HITS or log_value < log_bound + math.log(_LEAST_SHARE * _SHARE_OF_A_PLANE ** (planes - 1)):
        raise NotApplicable(_FAR_BELOW)
    return _Tried(members, sampler, log_bound, log_value, len(logs) / hits - 1)
