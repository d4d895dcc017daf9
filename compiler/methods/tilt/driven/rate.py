"""The decay rate of a driven walk: that of the walk without states which has its cumulant.

That holds if the param leaves the chain's start alone, the paths grow long with it, and neither the start nor the last
moves offer a cheaper way than the steady tilt. On a grid, the error comes from finer and wider ones.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lundberg.compiler.chains.dependence import event_formulas
from lundberg.compiler.chains.stationary import drawn_law
from lundberg.compiler.driven.analysis import DrivenModel, LongRun
from lundberg.compiler.driven.averaged import averaged_problem
from lundberg.compiler.driven.seasons import Seasons
from lundberg.compiler.laws.starts import opening_rule
from lundberg.compiler.methods.tilt.driven.outset import require_steady_ends
from lundberg.compiler.plan import NotApplicable, Plan
from lundberg.compiler.problem import Problem
from lundberg.runtime.formulas.expr import State, leaves
from lundberg.runtime.spec import Computation, Estimate, Known

At = Callable[[float], Problem]

_REFINEMENTS = ((1.25, 2), (1.5, 4))  # the reach, as a multiple of the least that serves, and the fineness
_CLOSE = 1e-7  # two grids that agree to this need no third
_SAFETY, _ROUGH = 3, 0.02  # the error is this many times the last change; and one that is refused
_FAR = 1000  # times the param, where the tilt has all but reached its limit


def driven_rate(problem: Problem, at: At, base: float, name: str, rate_of: Callable[[At], Plan]) -> Plan:
    """`rate_of` finds the rate of a walk without states, given its problem at each value of the param."""
    model, doubled = DrivenModel(problem), at(2 * base)
    if not leaves(*event_formulas(problem.event)).isdisjoint(model.drivers):
        raise NotApplicable("the rate is known only where the query reads nothing that drives the walks")
    if problem.event.last == doubled.event.last < math.inf:
        raise NotApplicable(f"the horizon does not grow with {name}, so the chain's long run does not set the rate")
    if _starts(model, problem) != _starts(model, doubled):
        raise NotApplicable(f"{name} moves the start of what drives the walks, which adds to the rate")
    long_run, same = model.light_long_run(), _rules(problem) == _rules(doubled)

    if long_run.reach and problem.targets.curved:
        raise NotApplicable("the rate at a curved target needs an eigenfunction in closed form")

    def on(grid: Callable[[DrivenModel], LongRun]) -> tuple[Plan, Estimate]:
        kernel = grid(model).problem.kernel

        def averaged(value: float) -> Problem:
            far = at(value)
            return averaged_problem(far, kernel, model.habits.usual) if same else grid(DrivenModel(far)).problem

        plan = rate_of(averaged)
        aims = averaged(base * (_FAR if same else 1)).aims
        require_steady_ends(model, np.array([aims.at(p).tilt.theta[0] for goal in aims.reachable for p in goal]))
        assert isinstance(plan.spec, Computation)
        return plan, plan.spec.solver.solve(problem.budget.deadline)

    plan, found = on(DrivenModel.light_long_run)
    summed = long_run.reach or (isinstance(long_run.transfer, Seasons) and problem.process.continuous)
    if not summed or found.log_value == -math.inf:
        return plan
    change = math.inf
    for wider, fineness in _REFINEMENTS:
        try:
            plan, finer = on(lambda each: each.refined(wider * long_run.reach, fineness))  # noqa: B023
        except NotApplicable:
            break
        change, found = abs(math.expm1(finer.log_value - found.log_value)), finer
        if change < _CLOSE:
            break
    if not _SAFETY * change < _ROUGH:
        raise NotApplicable("the rate does not settle on the grids that can be afforded")
    spec = Computation(Known(replace(found, rel_error=found.rel_error + _SAFETY * change)))
    return replace(
        plan, summary=f"{plan.summary}, with the {'chain' if long_run.reach else 'seasons'} on a grid", spec=spec
    )


def _rules(problem: Problem) -> object:
    process = problem.process
    return process.states, process.stages, process.drift, process.noise


def _starts(model: DrivenModel, problem: Problem) -> list[object]:
    process = problem.process
    starts = ((process.states if isinstance(x, State) else process.walks)[x.index].start for x in model.drivers)
    found: list[object] = [getattr(start, "value", start) for start in starts]
    if opening := opening_rule(process):
        law = drawn_law(process, opening)
        found += [law.values.tolist(), law.log_probabilities.tolist()]
    return found
